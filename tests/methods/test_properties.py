import os
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog, minimize

import rot_net
from rot_net.audit import referee
from rot_net.audit.bracket import Answer, Bracket
from rot_net.audit.verify import verify
from rot_net.hooks import Hooks
from rot_net.model import active, node_data
from rot_net.model.generate import generate, mixed_game, random_game
from rot_net.model.split import LocalProblems
from rot_net.prepare.config import RunConfig
from rot_net.runtimes.run import solve
from rot_net.solvers import exact
from rot_net.solvers.solve import allowed
from tests.helpers import cli, game_of, near, problem_of, within_maximums


def solved(game, method="splitting"):
    outcome = solve(game, RunConfig(method=method), Hooks())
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
    bounds = None if game.capacity is None else [(0, most) for most in game.capacity]
    return -linprog(-worth, np.vstack(rows), np.concatenate(limits), bounds=bounds).fun + game.attack_cost * cuts.sum()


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
    hints = noise(1, 5, len(game.sources.names)), noise(1, 5, len(game.targets.names))
    verdict = Bracket(game).judge(allowed(LocalProblems(game), Answer(*noise(1, 5, (3, game.edge_count)), None, hints)))
    assert verdict.value - 1e-5 * abs(value) - 1e-9 <= value <= verdict.bound + 1e-5 * abs(value) + 1e-9


@pytest.mark.parametrize("shaped", [False, True])
@pytest.mark.moderate
def test_compiled_and_interpreted_kernels_give_the_same_bits(monkeypatch, shaped):
    game = random_game(3, shaped=shaped)
    interpreted = solved(game)
    monkeypatch.setattr(node_data.NodeData, "compiled", True)
    assert solved(game).amounts.tobytes() == interpreted.amounts.tobytes()


def test_edges_set_aside_do_not_change_the_optimum():
    game = generate("dense", 3600, seed=4)
    ours = solved(game)
    assert ours.value == pytest.approx(solved(game, "conic").value, rel=1e-5)
    assert np.count_nonzero(ours.amounts) < game.edge_count / 4


@pytest.mark.parametrize("kind", ["utilities", "costs", "balanced"])
def test_auto_hands_an_honest_problem_to_the_simplex(kind):
    game = generate("dense", 2000).without_attack()
    if kind != "utilities":
        sources, demand = game.sources, game.targets.high * game.sources.high.sum() / game.targets.high.sum()
        demand *= 1 if kind == "balanced" else 0.7
        sources = replace(sources, utility=0 * sources.utility, low=sources.high * (kind == "balanced"))
        targets = replace(game.targets, utility=-game.targets.utility, low=demand, high=demand)
        game = replace(game, sources=sources, targets=targets, minimize=True)
    notes = []
    outcome = solve(game, RunConfig(method="auto"), Hooks(on_note=notes.append))
    assert (outcome.options["method"], "LEMON" in notes[0]) == ("simplex", True)
    assert outcome.value == pytest.approx(solved(game).value, rel=1e-5)


@pytest.mark.parametrize("lowered", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("seed", range(60))
@pytest.mark.moderate
def test_any_mix_of_features_is_solved(monkeypatch, seed, lowered):
    """With the thresholds lowered, a small game is compiled, cut over threads, and opens with no edge in play."""
    if lowered:
        monkeypatch.setattr(node_data.NodeData, "compiled", True)
        monkeypatch.setattr(active, "EDGES_PER_THREAD", 2)
    if lowered or seed % 2:
        monkeypatch.setattr(referee, "CHOOSY_FROM", 0)
        monkeypatch.setattr("rot_net.audit.terms.RATIONS_FROM", 1)
        monkeypatch.setattr(referee, "SETS_ASIDE_FROM", 0)
    game = mixed_game(seed)
    ours, auto = solved(game), solved(game, "auto")
    sign, room = -1 if game.minimize else 1, slack(game, ours) + 1e-5 * np.abs(ours.edge_prices) @ ours.amounts
    reference = (
        sign * best_plan_against(game, 0 * ours.shifts)
        if exact.applies(game)
        else solve(game, RunConfig(method="conic"), Hooks()).value
    )
    assert (ours.value, auto.value) == pytest.approx((reference, reference), abs=room)
    assert verify(game, ours).failures == verify(game, auto).failures == []


@pytest.mark.parametrize("edges", [2000, pytest.param(30_000, marks=pytest.mark.slow)])
def test_capacitated_family_is_solved_exactly(edges):
    game = generate("capacitated", edges, seed=1)
    [(_, highs)] = [answer for answer in exact.answers(game) if answer[0] == "highs"]
    assert solved(game).value == solved(game, "auto").value == round(-game.targets.utility @ highs.plan)


@pytest.mark.slow
def test_two_gaussians_take_a_fifth_of_the_rounds_that_one_step_for_all_edges_took():
    bins = np.arange(100.0)
    supply, demand = (np.exp(-0.5 * ((bins - mean) / spread) ** 2) for mean, spread in ((20, 5), (60, 10)))
    game = game_of(
        rot_net.Problem((bins[:, None] - bins) ** 2, supply=supply / supply.sum(), demand=demand / demand.sum())
    )
    ours, auto = solved(game), solved(game, "auto")
    assert (ours.value, auto.options["method"], ours.rounds <= 10_201 / 5) == (near(auto.value), "simplex", True)


def test_auto_falls_back_when_its_first_method_stalls(monkeypatch):
    monkeypatch.setattr("rot_net.solvers.solve.PATIENT_ROUNDS", 10)
    monkeypatch.setattr("rot_net.methods.splitting.steps.Source.step", lambda self, inbox: 0 * inbox)
    assert solved(game_of("paper"), "auto").options["method"] == "conic"


@pytest.mark.parametrize("error", ["ImportError", "OSError"])
@pytest.mark.moderate
def test_broken_numba_gets_one_warning_and_another_solver(tmp_path, error):
    (tmp_path / "numba.py").write_text(f"raise {error}('too new a NumPy')")
    problem_of(generate("sparse", 3000)).save(tmp_path / "t.toml")
    done = cli("solve", tmp_path / "t.toml", env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert (done.returncode, done.stderr.count("Numba cannot be loaded (too new"), "of conic" in done.stdout) == (
        0,
        1,
        True,
    )
