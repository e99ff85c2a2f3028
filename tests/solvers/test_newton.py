from dataclasses import replace

import numpy as np
import pytest

from rot_net.hooks import Hooks
from rot_net.model.generate import generate, mixed_game, random_game
from rot_net.model.split import LocalProblems
from rot_net.prepare.config import RunConfig
from rot_net.prepare.verifying import verify_asked
from rot_net.runtimes.run import solve
from rot_net.solvers import exact
from rot_net.solvers.newton import stages
from tests.helpers import PAPER, game_of, near, within_maximums


@pytest.fixture
def on_small_games(monkeypatch):
    monkeypatch.setattr(stages, "NEWTON_FROM", 1)
    monkeypatch.setattr(stages, "MOST_SOURCES_A_TARGET", 100)
    monkeypatch.setattr(exact, "MOST_NODES", 0)


def by_newton(game, tol=1e-6):
    outcome = solve(game, RunConfig(method="auto", tol=tol), Hooks())
    assert (outcome.status, outcome.options["method"]) == ("solved", "newton")
    assert verify_asked(game, outcome, None, allow_shortfall=False).failures == []
    return outcome


def linear(game):
    """And with no attack where a capacity may bind."""
    sources, targets = (replace(side, shape=None, threshold=None) for side in (game.sources, game.targets))
    game = replace(game, sources=sources, targets=targets)
    return replace(game, budget=game.budget * ~stages.capped_targets(game))


@pytest.mark.parametrize("make", [random_game, mixed_game])
@pytest.mark.parametrize("seed", range(30))
def test_newton_agrees_with_the_conic_reference(on_small_games, monkeypatch, make, seed):
    monkeypatch.setattr(stages, "TWO_THREADS_FROM", 1 if seed % 2 else 10**6)
    game = linear(make(seed))
    ours, reference = by_newton(game), solve(game, RunConfig(method="conic"), Hooks())
    room = 1e-5 * (np.abs(game.sources.utility) + np.abs(game.targets.utility) + np.abs(ours.edge_prices))
    assert ours.value == pytest.approx(reference.value, abs=room @ ours.amounts + 1e-9)
    assert within_maximums(game, ours.amounts)


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9])
def test_newton_certifies_the_papers_value_at_any_tolerance(on_small_games, tol):
    assert by_newton(game_of("paper"), tol).value == pytest.approx(PAPER, rel=max(tol, 1e-6))


@pytest.mark.parametrize("capacity", [None, 1e9, 2.0])
@pytest.mark.parametrize("seed", range(8))
def test_newton_gives_the_same_shadow_prices(on_small_games, seed, capacity):
    game = generate("sparse", 100, seed)
    game.targets.high[0] = game.sources.high[0] = 0
    game = linear(replace(game, capacity=capacity and np.full(game.edge_count, capacity)))
    ours, reference = (
        one.pricing.found.shadow_prices
        for one in (by_newton(game, 1e-9), solve(game, RunConfig(method="splitting", tol=1e-9), Hooks()))
    )
    assert all(ours[side] == pytest.approx(reference[side], abs=2e-3) for side in ours)


@pytest.mark.parametrize("capacity", [None, 2.5])
@pytest.mark.parametrize("seed", range(10))
def test_the_hessian_is_the_derivative_of_the_loads(seed, capacity):
    game = linear(replace(generate("sparse", 60, seed), capacity=capacity and np.full(60, capacity)))
    game = replace(game, targets=replace(game.targets, utility=game.targets.utility / (1 + seed)))  # so that L binds
    function, random = stages.Dual(LocalProblems(game)), np.random.default_rng(seed)
    prices, nudge = random.uniform(3, 9, 5), 1e-6 * random.normal(size=5)
    here, there = function.at(prices, 5.0, 1e-13), function.at(prices + nudge, 5.0, 1e-13)
    matrix = np.zeros((5, 5))
    np.add.at(matrix, (here.hessian.row, here.hessian.column), here.hessian.entry)
    matrix += matrix.T + np.diag(here.hessian.diagonal)
    assert here.excess - there.excess == pytest.approx(matrix @ nudge, abs=1e-9)
    assert here.value - there.value == pytest.approx(here.excess @ nudge, abs=1e-9)


def test_targets_that_spread_over_many_sources_are_solved(on_small_games):
    game = generate("dense", 26**2)
    sources, targets = (replace(side, utility=1 + side.utility / 1e3) for side in (game.sources, game.targets))
    game = replace(game, sources=sources, targets=targets, attack_cost=0.0, budget=np.full(len(game.budget), 0.5))
    amounts = by_newton(game).amounts
    assert np.bincount(targets.node, amounts > 0).max() > 20


def test_the_hessians_diagonal_will_do_when_there_is_no_room_for_more(on_small_games, monkeypatch):
    monkeypatch.setattr(stages, "PAIRS_AN_EDGE", 0)
    assert by_newton(game_of("paper")).value == near(PAPER)


@pytest.mark.parametrize("family", ["sparse", "dense", "study", "geographic", "clustered"])
def test_auto_takes_newton_for_a_large_attacked_game_in_any_order_of_edges(family):
    game = generate(family, 4000)
    shuffled = game.on(np.random.default_rng(0).permutation(game.edge_count).astype(np.int32))
    assert by_newton(shuffled).value == near(by_newton(game).value)


@pytest.mark.parametrize("seed", range(3))
def test_newton_gives_the_capacitated_family_its_exact_whole_plan(on_small_games, seed):
    game = generate("capacitated", 3000, seed)
    [(_, highs)] = [answer for answer in exact.answers(game) if answer[0] == "highs"]
    outcome = by_newton(game)
    assert (outcome.value, (outcome.amounts % 1).any()) == (round(-game.targets.utility @ highs.plan), False)


def test_a_capacity_on_an_attacked_edge_is_left_to_the_splitting(on_small_games):
    game = replace(game_of("paper"), capacity=np.full(10, 1.0))
    assert solve(game, RunConfig(method="auto"), Hooks()).options["method"] == "splitting"


def test_the_splitting_takes_over_when_newton_stalls(on_small_games, monkeypatch):
    monkeypatch.setattr(stages, "MOST_EVALUATIONS", 2)
    notes = []
    outcome = solve(game_of("paper"), RunConfig(method="auto"), Hooks(on_note=notes.append))
    assert (outcome.status, outcome.options["method"], outcome.value) == ("solved", "splitting", near(PAPER))
    assert "The newton method stalled. Trying another." in notes


def test_newton_cut_short_keeps_a_plan_within_the_maximums():
    game = generate("sparse", 4000)
    outcome = solve(game, RunConfig(method="auto", timeout=1e-9), Hooks())
    assert (outcome.status, outcome.options["method"], outcome.amounts.any()) == ("not_converged", "newton", True)
    assert within_maximums(game, outcome.amounts)
