from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

import rot_net
from rot_net.model.feasibility import find_shortage
from rot_net.model.generate import random_game
from tests.helpers import CASES, near


def test_bottleneck_names_the_nodes_and_the_shortfall():
    reason = rot_net.negotiate(CASES / "bottleneck.toml").reason
    assert "t2 and t3 need at least 25, but their sources (s1) can send at most 15" in reason
    assert "shortfall is 10" in reason
    assert "--allow-shortfall" in reason


def test_source_minimum_that_nobody_can_take_is_named():
    result = rot_net.solve(rot_net.Problem([[1, 2]], source_min=9, target_max=[3, 4]))
    assert "s1 must ship at least 9, but its targets (t1 and t2) can take at most 7" in result.reason


def test_tiny_need_with_no_edge_is_not_lost_in_rounding():
    problem = rot_net.Problem([[1, np.inf]], supply=1e9, demand=[1e9, 1e-6])
    assert "t2 needs at least 1e-06, but it has no edge" in rot_net.solve(problem).reason


@pytest.mark.parametrize("seed", range(60))
def test_verdict_agrees_with_a_linear_program(seed):
    game = random_game(seed, shaped=seed % 2 == 0)
    squeezed = np.maximum(game.sources.high * 0.5, game.sources.low)
    game = replace(game, sources=replace(game.sources, high=squeezed))
    rows = [side.node == np.arange(len(side.names))[:, None] for side in (game.sources, game.targets)]
    limits = np.concatenate([np.minimum(squeezed, 1e9), game.targets.high, -game.sources.low, -game.targets.low])
    bounds = (0, None) if game.capacity is None else [(0, most) for most in game.capacity]
    found = linprog(np.zeros(game.edge_count), np.vstack([*rows, *(-1.0 * row for row in rows)]), limits, bounds=bounds)
    assert (find_shortage(game) is None) == found.success


def test_allow_shortfall_ships_all_there_is_at_least_cost():
    result = rot_net.solve(CASES / "bottleneck.toml", allow_shortfall=True)
    assert (result.status, result.value) == ("solved", near(12 * 2 + 3 * 3 + 10 * 2))
    assert [(row["target"], round(row["shortfall"], 3)) for row in result.shortfall] == [("t3", 10)]


def test_allow_shortfall_fills_capped_edges():
    problem = rot_net.Problem([[1, 5], [2, 3]], supply=[4, 100], demand=[10, 10], capacity=[[9, 9], [3, 3]])
    assert rot_net.solve(problem, allow_shortfall=True).plan.sum() == near(10)


def test_edges_without_limits_are_fine_when_they_only_lose():
    assert rot_net.solve(rot_net.Problem([[3, 4], [5, 1]], source_min=[10, 0], target_min=[2, 6])).value == near(36)


def test_logarithm_against_a_linear_loss_is_bounded():
    problem = rot_net.Problem(target_utility=[[6.0]], source_utility=[[-1.0]], target_shape="log")
    assert rot_net.solve(problem).value == near(6 * np.log(6) - 5)
