"""Feasibility with capacities, against HiGHS and against exact arithmetic."""

from dataclasses import replace
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
from scipy.optimize import linprog

import rot_net
from rot_net.model.feasibility import find_shortage
from rot_net.model.game import Game, Side
from tests.helpers import INPUTS, cli, near, problem_of

NO_PLAN = INPUTS / "no-plan.toml"


def capacitated(seed, decades=0):
    """A small cost problem. Its amounts are spread over so many powers of ten."""
    random = np.random.default_rng(seed)
    counts = random.integers(1, 6, 2)
    present = random.random(counts) < random.choice([0.7, 1.0])
    present[0, 0] = True
    source, target = (ends.astype(np.int32) for ends in np.nonzero(present))

    def amounts(count, most):
        drawn = random.uniform(0, most, count) * 10.0 ** random.integers(0, decades + 1, count)
        return np.ceil(drawn) if seed % 5 == 0 else drawn

    supply = amounts(counts[0], 800)
    demand = amounts(counts[1], 300)
    least = supply * random.random(counts[0]) * (seed % 4 == 0)
    sources = Side([f"s{n}" for n in range(counts[0])], least, supply, source, np.zeros(len(source)))
    costs = random.uniform(1, 9, len(source))
    targets = Side([f"t{n}" for n in range(counts[1])], demand, demand * random.choice([1, 2]), target, -costs)
    return Game(sources, targets, np.zeros(counts[1]), capacity=amounts(len(source), 350), minimize=True)


def totals(side):
    return 1.0 * (side.node == np.arange(len(side.names))[:, None])


def highs_finds_a_plan(game):
    sides = game.sources, game.targets
    rows = np.vstack([sign * totals(side) for side in sides for sign in (1, -1)])
    limits = np.concatenate([limit for side in sides for limit in (side.high, -side.low)])
    found = linprog(np.zeros(game.edge_count), rows, limits, bounds=[(0, most) for most in game.capacity])
    assert found.status in (0, 2)
    return found.success


@pytest.mark.parametrize("seeds", [range(400), pytest.param(range(400, 5400), marks=pytest.mark.slow)])
@pytest.mark.moderate
def test_verdict_with_capacities_agrees_with_highs(seeds):
    verdicts = {seed: highs_finds_a_plan(capacitated(seed)) for seed in seeds}
    assert 0.2 < np.mean(list(verdicts.values())) < 0.8
    assert [seed for seed in seeds if (find_shortage(capacitated(seed)) is None) != verdicts[seed]] == []


def worst_shortfall(game):
    """The largest share of its need that any set of targets must lack, in fractions."""
    sources, targets = game.sources, game.targets
    shares = []
    for size in range(1, len(targets.names) + 1):
        for needy in combinations(range(len(targets.names)), size):
            into = np.isin(targets.node, needy)
            available = sum(
                min(Fraction(most), sum(map(Fraction, game.capacity[into & (sources.node == node)])))
                for node, most in enumerate(sources.high)
            )
            shares.append(1 - available / sum(map(Fraction, targets.low[list(needy)])))
    return max(shares)


@pytest.mark.parametrize("decades", [0, 8, 24])
def test_shortfall_just_above_rounding_is_found_whatever_the_spread_of_the_amounts(decades):
    for seed in range(1, 120, 2):
        game = capacitated(seed, decades)
        reachable = float(1 - worst_shortfall(game))
        for factor, has_plan in ((1.0, True), (1 + 3e-9, False)) if reachable else ():
            targets = replace(game.targets, low=game.targets.low * reachable * factor)
            assert (find_shortage(replace(game, targets=targets)) is None) == has_plan, seed


@pytest.mark.parametrize("method", ["auto", "conic", "splitting", "paper"])
def test_every_method_says_that_no_plan_exists_and_verify_agrees(method):
    result = rot_net.solve(NO_PLAN, method=method, max_rounds=50)
    assert result.status == "infeasible"
    assert "t1 and t2 need at least 439.4714002" in result.reason
    assert rot_net.verify(NO_PLAN, result).ok


@pytest.mark.moderate
def test_run_says_that_no_plan_exists_and_verify_agrees(tmp_path):
    assert cli("run", NO_PLAN, "--max-rounds", 50, "--out", tmp_path).returncode == 1
    assert rot_net.Result.load(tmp_path).status == "infeasible"
    assert cli("verify", NO_PLAN, tmp_path).returncode == 0


def test_verify_agrees_that_a_fractional_demand_has_no_whole_plan():
    problem = rot_net.Problem([[1]], supply=9, demand=2.5)
    result = rot_net.solve(problem, whole=True)
    assert (result.status, rot_net.verify(problem, result).ok) == ("infeasible", True)


def most_at_least_cost(game):
    rows = np.vstack([totals(game.sources), totals(game.targets)])
    limits = np.concatenate([game.sources.high, game.targets.low])
    bounds = [(0, most) for most in game.capacity]
    ones = np.ones(game.edge_count)
    most = -linprog(-ones, rows, limits, bounds=bounds).fun
    return most, linprog(-game.targets.utility, rows, limits, [ones], [most], bounds=bounds).fun


@pytest.mark.moderate
def test_allow_shortfall_with_capacities_ships_the_most_at_the_least_cost():
    games = [rot_net.load(NO_PLAN)._topology.game, *(capacitated(seed) for seed in range(1, 160, 2))]
    for game in filter(find_shortage, games):
        problem = problem_of(game)
        result = rot_net.solve(problem, allow_shortfall=True)
        most, cost = most_at_least_cost(game)
        assert (result.status, result.amounts.sum(), result.value) == ("solved", near(most), near(cost))
        assert rot_net.verify(problem, result, allow_shortfall=True).ok
