"""From the user's problem to the game that is played, and back."""

from dataclasses import replace

import numpy as np

import rot_net
from rot_net.model.feasibility import NoIntegerTotal, UnmetMinimums
from rot_net.model.losses import Losses
from rot_net.model.reduction import reduce_problem
from tests.helpers import game_of


def game(supply, demand):
    return game_of(rot_net.Problem([[1, 2]], supply=supply, demand=demand))


def test_game_that_has_a_plan_is_played_as_it_is():
    asked = game(5, [2, 3])
    reduction = reduce_problem(asked, 1e-6)
    assert reduction.game is asked
    assert (reduction.refusal, reduction.note) == (None, None)


def test_refusal_is_a_record_that_words_itself_for_the_network_that_is_left():
    refusal = reduce_problem(game(4, [2, 3]), 1e-6).refusal
    assert isinstance(refusal, UnmetMinimums)
    assert (refusal.need, refusal.available) == (5, 4)
    assert str(refusal).endswith("add --allow-shortfall.")
    after_loss = str(replace(refusal, without=Losses(["s9"])))
    assert after_loss.startswith("No plan exists without s9: ")
    assert after_loss.endswith("The shortfall is 1.")


def test_total_that_is_no_integer_is_refused_only_for_an_integer_plan():
    asked = game(9, [2.5, 3])
    assert reduce_problem(asked, 1e-6).refusal is None
    assert reduce_problem(asked, 1e-6, integer=True).refusal == NoIntegerTotal(asked.targets.names[0], 2.5, 2.5)


def test_shortfall_is_measured_against_the_users_minimums():
    asked = game(4, [2, 3])
    reduction = reduce_problem(asked, 1e-6, allow_shortfall=True)
    assert reduction.wanted == dict(zip(asked.targets.names, [2, 3], strict=True))


def test_edge_that_was_not_played_carries_nothing():
    asked = game(5, [2, 3])
    reduction = replace(reduce_problem(asked, 1e-6), game=asked.on(np.array([1])))
    assert reduction.restore(np.array([3.0]), asked.layout).tolist() == [0, 3]
