"""`verify` shares no mathematics with the negotiation, so one mistake cannot both make a result and pass it."""

import ast
from dataclasses import replace

import numpy as np
import pytest

import rot_net
from rot_net.audit.bracket import Answer, Bracket
from rot_net.audit.threshold_attack import ThresholdAttack
from rot_net.model.active import ActiveEdges
from rot_net.model.generate import mixed_game, network_game, random_game
from rot_net.model.hubs import halved
from rot_net.model.local_problem import LocalProblem
from rot_net.model.split import LocalProblems
from rot_net.solvers.solve import allowed
from tests.helpers import ROOT, game_of

VERIFIER = ["verify", "bracket"]
# The problem as it was given and as it is played, whether it has a plan, and the records that hold a result.
MAY_IMPORT = {
    "rot_net.jit",
    *(f"rot_net.audit.{name}" for name in [*VERIFIER, "result", "records", "tally"]),
    *(f"rot_net.model.{name}" for name in ["errors", "feasibility", "features", "game", "hubs", "start"]),
}
NAMES_OF_CURVES = {"rot_net.model.shapes.NAMES", "rot_net.model.shapes.THRESHOLD"}


@pytest.mark.parametrize("module", VERIFIER)
def test_verifier_imports_none_of_the_negotiations_mathematics(module):
    imported = set()
    for node in ast.walk(ast.parse((ROOT / f"rot_net/audit/{module}.py").read_text())):
        if isinstance(node, ast.ImportFrom) and node.module not in MAY_IMPORT:
            imported |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            imported |= {alias.name for alias in node.names}
    assert {name for name in imported if name.startswith("rot_net")} <= NAMES_OF_CURVES


def test_bound_that_the_negotiation_gets_wrong_is_not_solved(monkeypatch):
    right = LocalProblem.best_response

    def too_low(self, *arguments):
        found = right(self, *arguments)
        return found._replace(total=found.total - 1e-4)

    monkeypatch.setattr(LocalProblem, "best_response", too_low)
    result = rot_net.solve("paper", method="splitting", tol=1e-3)
    assert result.status == "not_converged"
    assert "its prices prove only" in result.reason


@pytest.mark.parametrize("make", [random_game, mixed_game])
@pytest.mark.parametrize("seed", range(12))
def test_both_copies_give_the_same_value_and_bound_for_any_answer(make, seed):
    game = replace(make(seed), attack_thresholds=False)
    parties = LocalProblems(game)
    answer = allowed(parties, Answer(*np.random.default_rng(seed).uniform(0, 3, (3, game.edge_count))))
    bound = parties.sources.best_response(answer.prices).total + game.attack_cost * answer.cuts.sum()
    bound += parties.targets.perturbed(answer.cuts).best_response(answer.prices).total
    value = parties.sources.value(answer.plan).sum() + parties.targets.value(answer.plan).sum()
    if attacker := parties.attacker:
        curve = parties.targets.curve(answer.plan[attacker.data.edges], attacker.data.edges)
        value -= attacker.best_response(curve) @ (curve - game.attack_cost)
    verdict = Bracket(game).judge(answer)
    assert (verdict.value, verdict.bound) == pytest.approx((value, bound), rel=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_both_copies_give_the_same_guarantee_against_lowered_thresholds(seed):
    random = np.random.default_rng(seed)
    game = game_of(ROOT / "tests/cases/shape-threshold.toml")
    game = replace(game, attack_thresholds=True, budget=game.budget * 10 ** random.uniform(-3, 2))
    parties = LocalProblems(game)
    threat = parties.attacker.data
    plan = random.uniform(0, 3, game.edge_count)
    worth = parties.targets.value(plan)
    worth[threat.edges] = 0.0
    guarantee = ThresholdAttack(threat, ActiveEdges(threat)).relax(plan[threat.edges]).guarantee.sum()
    guarantee += worth.sum() + parties.sources.value(plan).sum()
    assert Bracket(game).exposure(plan).guarantee == pytest.approx(guarantee, rel=1e-11)


@pytest.mark.parametrize("seed", range(12))
def test_both_copies_give_the_same_bound_with_hubs_curves_and_minimums_on_edges(seed):
    game = halved(network_game(seed, shaped=seed % 2)).without_attack()
    parties = LocalProblems(game)
    prices = np.random.default_rng(seed).uniform(-3, 3, game.edge_count)
    bound = parties.sources.best_response(prices).total + parties.targets.best_response(prices).total
    assert Bracket(game).bound(Answer(0 * prices, prices, 0 * prices)) == pytest.approx(bound, rel=1e-9)
