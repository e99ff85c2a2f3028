from dataclasses import replace

import numpy as np
import pytest
from rot_net.audit.central import Answer, Auditor
from scipy.optimize import linprog, minimize

from rot_net.launch.run import solve
from rot_net.model import split as parts
from rot_net.model.generate import generate, random_game
from rot_net.model.settings import Settings
from rot_net.service.hooks import Hooks
from rot_net.solvers import exact
from tests.helpers import within_maximums


def solved(game, method="splitting"):
    outcome = solve(game, method, Settings(), Hooks())
    assert outcome.status == "solved"
    return outcome


def slack(game, outcome):
    return 1e-5 * (np.abs(game.sources.utility) + np.abs(game.targets.utility)) @ outcome.amounts + 1e-9


@pytest.mark.parametrize("shaped", [False, True])
@pytest.mark.parametrize("seed", range(40))
def test_splitting_agrees_with_the_conic_reference(seed, shaped):
    game = random_game(seed, shaped=shaped)
    ours, reference = solved(game), solved(game, "conic")
    assert ours.value == pytest.approx(reference.value, abs=slack(game, ours))
    assert within_maximums(game, ours.amounts)
    assert game.capacity is None or (ours.amounts <= game.capacity).all()


def best_plan_against(game, cuts):
    """By HiGHS, which shares nothing with the audit."""
    rows, limits = [], []
    for side in (game.sources, game.targets):
        incidence = side.node == np.arange(len(side.names))[:, None]
        rows += [1.0 * incidence[np.isfinite(side.high)], -1.0 * incidence]
        limits += [side.high[np.isfinite(side.high)], -side.low]
    worth = game.sources.utility + game.targets.utility - cuts
    return -linprog(-worth, np.vstack(rows), np.concatenate(limits)).fun + game.attack_cost * cuts.sum()


def worst_attack_on(game, plan):
    """By SLSQP, target by target."""
    value = (game.sources.utility + game.targets.utility) @ plan
    for target in np.flatnonzero(game.budget):
        edges = np.flatnonzero(game.targets.node == target)
        gain, radius = plan[edges] - game.attack_cost, game.budget[target] ** 0.5
        if len(edges) and gain.max() > 0:
            found = minimize(
                lambda u, gain=gain: -u @ gain / gain.max(),
                np.zeros(len(edges)),
                bounds=[(0, min(limit / radius, 1)) for limit in game.cut_limit(edges)],
                constraints={"type": "ineq", "fun": lambda u: 1 - u @ u},
                tol=1e-12,
            )
            value += found.fun * gain.max() * radius
    return value


@pytest.mark.parametrize("seed", range(100, 130))
def test_both_saddle_point_inequalities_hold(seed):
    game = random_game(seed)
    outcome = solved(game)
    cuts = np.abs(outcome.shifts)
    assert (cuts <= game.cut_limit(np.arange(game.edge_count))).all()
    assert (np.bincount(game.targets.node, cuts**2, len(game.budget)) <= game.budget * (1 + 1e-12)).all()
    middle = (game.sources.utility + game.targets.utility - cuts) @ outcome.amounts + game.attack_cost * cuts.sum()
    assert best_plan_against(game, cuts) <= middle + slack(game, outcome)
    assert worst_attack_on(game, outcome.amounts) >= middle - slack(game, outcome)


@pytest.mark.parametrize("seed", range(20))
def test_audit_brackets_the_value_whatever_the_answer(seed):
    game = random_game(seed, shaped=seed % 2 == 0)
    game = replace(
        game, **{key: replace(s, low=0 * s.low) for key, s in vars(game).items() if key in ("sources", "targets")}
    )
    value = solved(game, "conic").value * (-1 if game.minimize else 1)
    noise = np.random.default_rng(seed).normal
    lengths = [game.edge_count] * 3 + [len(game.sources.names), len(game.targets.names)]
    verdict, _ = Auditor(game).judge(Answer(*(noise(1, 5, length) for length in lengths)))
    assert verdict.value - 1e-5 * abs(value) - 1e-9 <= value <= verdict.bound + 1e-5 * abs(value) + 1e-9


@pytest.mark.parametrize("shaped", [False, True])
def test_compiled_and_interpreted_kernels_give_the_same_bits(monkeypatch, shaped):
    game = random_game(3, shaped=shaped)
    interpreted = solved(game)
    monkeypatch.setattr(parts.NodeData, "compiled", True)
    assert solved(game).amounts.tobytes() == interpreted.amounts.tobytes()


def test_edges_set_aside_do_not_change_the_optimum():
    game = generate("dense", 3600, seed=4)
    ours = solved(game)
    assert ours.value == pytest.approx(solved(game, "conic").value, rel=1e-5)
    assert np.count_nonzero(ours.amounts) < game.edge_count / 4


@pytest.mark.parametrize("kind", ["utilities", "costs", "balanced"])
def test_auto_hands_a_large_honest_problem_to_the_simplex(kind):
    game = generate("dense", exact.FEWEST_EDGES + 1000).without_attack()
    if kind != "utilities":
        sources, demand = game.sources, game.targets.high * game.sources.high.sum() / game.targets.high.sum()
        demand *= 1 if kind == "balanced" else 0.7
        sources = replace(sources, utility=0 * sources.utility, low=sources.high * (kind == "balanced"))
        targets = replace(game.targets, utility=-game.targets.utility, low=demand, high=demand)
        game = replace(game, sources=sources, targets=targets, minimize=True)
    notes = []
    outcome = solve(game, "auto", Settings(), Hooks(on_note=notes.append))
    assert (outcome.options["method"], "POT" in notes[0]) == ("simplex", True)
    assert outcome.value == pytest.approx(solved(game).value, rel=1e-5)
