"""Which method the default `solve` takes on chains, grids and plans over time, and that its value is right."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.long_networks import attacked, chain, curved, days, grid, lattice, shelf_life
from rot_net.audit.bracket import Bracket
from rot_net.hooks import Hooks
from rot_net.model.generate import generate
from rot_net.model.hubs import halved
from rot_net.prepare.config import RunConfig
from rot_net.runtimes.run import solve
from rot_net.solvers import conic, cost_model, exact
from rot_net.solvers.cost_model import CostModel
from tests.helpers import CASES, game_of, near
from tests.reference import reference_value

SLOW = "The {} method is slow here. Trying another."


def solved(game, **options):
    """The method, the value, and the notes of a change of method."""
    notes = []
    outcome = solve(game, RunConfig(method="auto", **options), Hooks(on_note=notes.append))
    assert outcome.status == "solved", outcome.reason
    return outcome.options["method"], outcome.value, [note for note in notes if "Trying another" in note]


def with_one_supplier_for_all(game):
    """The first source may also serve every target that it does not yet, at a high cost."""
    others = np.setdiff1d(np.arange(len(game.targets.names)), game.targets.node[game.sources.node == 0])
    zeros = np.zeros(len(others), np.int32)
    sources = replace(
        game.sources, node=np.append(game.sources.node, zeros), utility=np.append(game.sources.utility, zeros)
    )
    targets = replace(
        game.targets,
        node=np.append(game.targets.node, others).astype(np.int32),
        utility=np.append(game.targets.utility, zeros - 50),
    )
    return replace(game, sources=sources, targets=targets)


@pytest.mark.moderate
@pytest.mark.parametrize(
    "game",
    [
        attacked(days(20)),
        curved(days(20)),
        attacked(chain(40)),
        attacked(grid(17)),
        attacked(shelf_life(60)),
        attacked(with_one_supplier_for_all(shelf_life(60))),
    ],
)
def test_long_network_goes_straight_to_the_conic_method(game):
    assert solved(game) == ("conic", near(reference_value(game)), [])


@pytest.mark.moderate
def test_plan_over_500_days_goes_straight_to_the_conic_method():
    assert solved(game_of(CASES.parent / "networks/long/days.toml")) == ("conic", near(481687.54269133), [])


@pytest.mark.moderate
@pytest.mark.parametrize(
    ("game", "method"),
    [(attacked(days(30)), "conic"), (curved(shelf_life(60)), "conic"), (attacked(shelf_life(60)), "newton")],
)
def test_large_long_network_tries_newton_only_with_no_long_route_and_never_the_splitting(game, method, monkeypatch):
    monkeypatch.setattr("rot_net.solvers.newton.stages.NEWTON_FROM", 0)
    monkeypatch.setattr(cost_model, "LOAD_NUMBA", cost_model.LOAD_CLARABEL)
    assert solved(game) == (method, near(reference_value(game)), [])


@pytest.mark.slow
@pytest.mark.parametrize("family", ["sparse", "dense", "study", "geographic", "clustered", "depots"])
def test_wide_network_keeps_newtons_method_and_the_splitting(family):
    game = generate(family, 20_000)
    assert solved(game)[::2] == ("newton", [])
    assert solved(curved(game))[::2] == ("splitting", [])


def test_small_problem_keeps_the_splitting():
    assert solved(game_of("paper"))[::2] == solved(game_of("thirty"))[::2] == ("splitting", [])


@pytest.mark.moderate
@pytest.mark.parametrize(("method", "newton_from"), [("splitting", 10**9), ("newton", 0)])
def test_method_gives_way_once_it_has_taken_as_long_as_the_conic_one_would(method, newton_from, monkeypatch):
    monkeypatch.setattr("rot_net.solvers.newton.stages.NEWTON_FROM", newton_from)
    monkeypatch.setattr(cost_model, "LOAD_CLARABEL", 0.0)
    monkeypatch.setattr(cost_model, "CONIC_EDGE", 1e-6)
    game = attacked(lattice(4))
    assert solved(game) == ("conic", near(reference_value(game)), [SLOW.format(method)])


@pytest.mark.moderate
def test_rounds_get_longer_on_a_wide_network():
    costs = [CostModel(game) for game in (lattice(10), generate("dense", 400))]
    for one in costs:
        one.spent = 2 * cost_model.LOAD_CLARABEL
    assert [one.is_spent() for one in costs] == [True, False]


@pytest.mark.moderate
@pytest.mark.parametrize("game", [attacked(lattice(4)), attacked(days(20))])
def test_splitting_runs_to_the_end_if_the_conic_method_fails(game, monkeypatch):
    monkeypatch.setattr(cost_model, "LOAD_CLARABEL", 0.0)
    monkeypatch.setattr(conic, "attempts", lambda *_: iter(()))
    method, value, notes = solved(game)
    assert (method, value) == ("splitting", near(reference_value(game)))
    assert notes[-1].endswith("stalled. Trying another.")


@pytest.mark.moderate
def test_wide_separator_makes_the_conic_method_dear():
    thin = CostModel(shelf_life(25_000))
    wide = CostModel(generate("sparse", 100_000))
    thin.spent = wide.spent = 12.0
    assert (thin.is_spent(), wide.is_spent()) == (True, False)


@pytest.mark.moderate
@pytest.mark.parametrize(("supply", "method"), [(10.0, "simplex"), (10.5, "conic")])
def test_long_route_leaves_the_simplex_unless_the_plan_must_be_whole(supply, method, monkeypatch):
    monkeypatch.setattr(cost_model, "SIMPLEX_HOP", 1e-3)
    game = chain(50)
    game.sources.high[0] = supply
    assert solved(game) == (method, near(10 * (2 - 49)), [])


@pytest.fixture
def scaled(monkeypatch):
    """The calls of capacity scaling."""
    calls = []
    scaling = exact._capacity_scaling
    monkeypatch.setattr(exact, "SCALING_FROM", 0)
    monkeypatch.setattr(exact, "_capacity_scaling", lambda *arcs: calls.append(0) or scaling(*arcs))
    return calls


@pytest.mark.parametrize(
    ("game", "calls"), [(chain(50), 1), (chain(50, 2, -1), 1), (chain(50, 0.1, 0.1), 1), (days(50), 0), (grid(6), 0)]
)
def test_capacity_scaling_takes_only_few_long_routes(game, calls, scaled):
    assert solved(game) == ("simplex", near(reference_value(game)), [])
    assert len(scaled) == calls


@pytest.mark.moderate
def test_capacity_scaling_gives_a_best_plan_and_prices_that_prove_it(scaled, monkeypatch):
    monkeypatch.setattr(exact, "_has_few_long_routes", lambda *_: True)
    for seed in range(30):
        random = np.random.default_rng(seed)
        game = grid(4)
        utility = game.targets.utility + random.integers(0, 4, game.edge_count)
        capacity = random.integers(15, 20, game.edge_count) * 1.0
        game = replace(game, targets=replace(game.targets, utility=utility), capacity=capacity)
        played = halved(game)
        _, answer = next(exact.answers(played))
        assert Bracket(played).judge(answer).merit < 1e-9
        assert -played.targets.utility @ answer.plan == near(reference_value(game))
    assert len(scaled) == 30


@pytest.mark.moderate
def test_interruption_after_a_change_of_method_is_reported_as_one(monkeypatch):
    monkeypatch.setattr(cost_model, "LOAD_CLARABEL", 0.0)
    monkeypatch.setattr(conic, "attempts", lambda *_: iter(()))
    hooks = Hooks(on_note=lambda note: note == SLOW.format("splitting") and hooks.cancel.set())
    monkeypatch.setattr(CostModel, "is_spent", lambda self: self.spent > 0.02)
    assert solve(attacked(lattice(4)), RunConfig(method="auto"), hooks).status == "interrupted"
