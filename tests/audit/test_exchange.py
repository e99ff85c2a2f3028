"""Whatever the steps offer, the audit's exchange must end in a plan that both ends can keep."""

import numpy as np
import pytest

import rot_net
from rot_net.audit import exchange
from rot_net.model.active import ActiveEdges
from rot_net.model.split import split
from tests.helpers import game_of, within_maximums


def settled(game, asked, offered):
    source, target = split(game.without_attack())
    requests = exchange.welcome(target, ActiveEdges(target, None), np.array(asked, float))
    offers = exchange.declare(source, ActiveEdges(source, None), np.array(offered, float), requests)
    return offers, exchange.settle(target, ActiveEdges(target, None), offers)


@pytest.mark.parametrize("case", ["paper", "cannery"])
@pytest.mark.parametrize("seed", range(10))
def test_plan_keeps_every_maximum_and_never_exceeds_an_offer(case, seed):
    game = game_of(case)
    asked, offered = np.random.default_rng(seed).exponential(game.sources.high.mean(), (2, game.edge_count))
    offers, plan = settled(game, asked, offered)
    assert within_maximums(game, plan)
    assert ((plan >= 0) & (plan <= offers)).all()
    assert plan.any()


def test_plan_that_both_ends_want_is_left_as_it_is():
    best = rot_net.solve("paper").amounts
    assert settled(game_of("paper"), best, best)[1] == pytest.approx(best, abs=1e-6)


def test_offer_that_a_target_does_not_want_moves_to_one_that_does():
    game = game_of(rot_net.Problem(target_utility=[[1, 1]], supply=4, target_max=[9, 9]))
    assert settled(game, asked=[0, 4], offered=[3, 1])[1] == pytest.approx([0, 4])


def test_what_a_minimum_depends_on_is_met_first():
    game = game_of(rot_net.Problem(target_utility=[[1, 1]], supply=4, target_min=[3, 0], target_max=[9, 9]))
    assert settled(game, asked=[3, 4], offered=[0, 4])[1] == pytest.approx([3, 1])
