"""From the user's problem to the game that is played, and back."""

from dataclasses import replace

import numpy as np

import rot_net
from rot_net.model.feasibility import NoIntegerTotal, UnmetMinimums
from rot_net.model.losses import Losses
from rot_net.model.start import on_layout
from rot_net.prepare.compile import CompileOptions, compile_problem
from tests.helpers import game_of


def game(supply, demand):
    return game_of(rot_net.Problem([[1, 2]], supply=supply, demand=demand))


def test_game_that_has_a_plan_is_played_as_it_is():
    asked = game(5, [2, 3])
    problem = compile_problem(asked, CompileOptions())
    assert problem.game is asked
    assert (problem.refusal, problem.note) == (None, None)


def test_refusal_is_a_record_that_words_itself_for_the_network_that_is_left():
    refusal = compile_problem(game(4, [2, 3]), CompileOptions()).refusal
    assert isinstance(refusal, UnmetMinimums)
    assert (refusal.need, refusal.available) == (5, 4)
    assert str(refusal).endswith("add --allow-shortfall.")
    after_loss = str(replace(refusal, without=Losses(["s9"])))
    assert after_loss.startswith("No plan exists without s9: ")
    assert after_loss.endswith("The shortfall is 1.")


def test_total_that_is_no_integer_is_refused_only_for_an_integer_plan():
    asked = game(9, [2.5, 3])
    assert compile_problem(asked, CompileOptions()).refusal is None
    assert compile_problem(asked, CompileOptions(whole=True)).refusal == NoIntegerTotal(
        asked.targets.names[0], 2.5, 2.5
    )


def test_shortfall_is_measured_against_the_users_minimums():
    asked = game(4, [2, 3])
    problem = compile_problem(asked, CompileOptions(allow_shortfall=True))
    assert problem.wanted == dict(zip(asked.targets.names, [2, 3], strict=True))


def test_edge_that_was_not_played_carries_nothing():
    asked = game(5, [2, 3])
    assert on_layout(np.array([3.0]), asked.on(np.array([1])), asked.layout).tolist() == [0, 3]
