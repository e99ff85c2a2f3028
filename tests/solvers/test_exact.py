"""LEMON counts in integers. Its first answer must still pass the audit, whatever the numbers are."""

from dataclasses import replace

import numpy as np
import pytest

import rot_net
from rot_net import Problem
from rot_net.model.generate import generate, network_game
from rot_net.model.hubs import halved
from rot_net.solvers import exact
from tests.helpers import game_of, near, problem_of
from tests.reference import reference_value


def by_lemon(problem):
    result = rot_net.solve(problem)
    assert (result.status, result.options["method"]) == ("solved", "simplex")
    assert rot_net.verify(problem, result).failures == []
    return result


@pytest.fixture
def calls(monkeypatch):
    """The arguments after the game, of each solve by LEMON."""
    made = []
    solver = exact._min_cost_flow

    def counted(game, *given, **named):
        made.append((*given, *named.values()))
        return solver(game, *given, **named)

    monkeypatch.setattr(exact, "_min_cost_flow", counted)
    return made


@pytest.mark.parametrize("lacking", [0.0, 5e-10])
def test_totals_that_only_rounding_keeps_apart_take_one_solve(lacking, calls):
    supply = np.full(3, (1 - lacking) / 3)
    assert by_lemon(Problem([[1, 2], [2, 1], [3, 3]], supply=supply, demand=[0.1, 0.9])).value == near(1.9)
    assert len(calls) == 1


def test_part_of_a_network_that_rounding_leaves_short_is_solved():
    edges = [("a", "x", 1), ("a", "y", 2), ("b", "z", 1)]
    targets = [{"name": "x", "demand": 0.1}, {"name": "y", "demand": 0.2}, {"name": "z", "demand": 1}]
    assert by_lemon(Problem.from_rows(edges, [("a", 0.3), ("b", 5)], targets)).value == near(1.5)


def test_generous_limits_cost_small_amounts_no_digits():
    result = by_lemon(Problem([[1, 5], [5, 1]], supply=1e15, demand=[0.1, 1 / 3]))
    assert result.amounts == pytest.approx([0.1, 0, 0, 1 / 3], rel=1e-15)


def test_forbidding_costs_take_no_digits_from_the_others():
    random = np.random.default_rng(0)
    cost = random.uniform(0.001, 0.002, (100, 100))
    forbidden = random.random(cost.shape) < 0.5
    dear, dearer = (by_lemon(Problem(np.where(forbidden, high, cost), supply=1, demand=1)) for high in (1, 1e12))
    assert dearer.value == pytest.approx(dear.value, rel=1e-12)


def test_source_with_nothing_gets_a_price_that_keeps_targets_away():
    game = game_of(Problem([[1, 1], [5, 6]], supply=[0, 9], demand=[2, 3]))
    assert next(exact.flows(game)).hints[0].tolist() == [5, 0]


@pytest.mark.parametrize("lopsided", [0, 10**9])
@pytest.mark.parametrize("shape", [(3, 40), (40, 3)])
def test_integer_bounds_give_a_best_plan_in_exact_integers(shape, lopsided, monkeypatch):
    monkeypatch.setattr(exact, "LOPSIDED", lopsided)
    random = np.random.default_rng(0)
    demand = random.integers(100, 800, shape[1])
    supply = int(demand.sum()) // shape[0] + 1  # It is scarce, so the sources' prices matter.
    problem = Problem(random.uniform(-3, 9, shape), supply=supply, demand=demand)
    result = by_lemon(problem)
    assert result.value == near(reference_value(game_of(problem)))
    assert (result.amounts == np.round(result.amounts)).all()


def test_cycle_that_breaks_even_overfills_no_hub():
    for seed in range(20):
        random = np.random.default_rng(seed)
        height = dict(zip("abcd", random.integers(0, 5, 4).tolist(), strict=True))
        cycles = [(tail, head, height[tail] - height[head]) for tail in height for head in height if tail != head]
        hubs = [{"name": name} for name in height]
        edges = [("s", "a", 5), ("d", "t", 1), *cycles]
        game = halved(game_of(Problem.from_rows(edges, [("s", 10)], [{"name": "t", "demand": 10}], hubs=hubs)))
        assert (game.targets.totals(next(exact.flows(game)).plan) <= game.targets.high).all(), seed


@pytest.mark.moderate
def test_networks_with_hubs_need_no_other_solver():
    games = [network_game(seed).without_attack() for seed in range(100)]
    linear = [game for game in games if game.hubs and exact.applies(game)]
    assert len(linear) > 15
    for game in linear:
        assert by_lemon(problem_of(game)).value == near(reference_value(game))


def test_capacities_do_not_count_against_the_simplex():
    game = generate("capacitated", 100_000)
    assert exact.is_quickest(game) == exact.is_quickest(replace(game, capacity=None)) is True
