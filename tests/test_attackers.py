"""`attack_total` and `attack_limit`, against CVXPY on the dual form that robust optimisation gives."""

import json
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import rot_net
from rot_net.model import node_data
from rot_net.model.game import Owners
from rot_net.model.generate import generate, mixed_game, network_game, with_other_attackers
from rot_net.report.words import sentences
from rot_net.solvers.newton import stages
from tests.helpers import ROOT, cli, cli_json, game_of, near, problem_of, simulate
from tests.parties import PrivateParties

FOLDER = ROOT / "tests/networks/attackers"
EXPECTED = {FOLDER / name: row["value"] for name, row in json.loads((FOLDER / "expected.json").read_text()).items()}


@pytest.mark.parametrize("file", EXPECTED, ids=lambda file: file.stem)
def test_file_gets_its_value_in_every_way(file, tmp_path):
    results = [rot_net.solve(file, method=method) for method in ("auto", "conic", "splitting")]
    results += [simulate(file, loss="10%"), simulate(file, pacing="free", delay="5ms")]
    assert [(result.status, result.value) for result in results] == [("solved", near(EXPECTED[file]))] * 5
    assert all(rot_net.verify(file, result).ok for result in results)
    assert rot_net.assess(file)[0]["guarantee"] == near(EXPECTED[file])
    rot_net.load(file).save(tmp_path / "saved.toml")
    assert rot_net.solve(tmp_path / "saved.toml").value == near(EXPECTED[file])


def random_rows(seed):
    random = np.random.default_rng(seed)
    key = ("cost", "target_utility")[seed % 2]
    sources = [{"name": f"s{n}", "supply": float(random.uniform(5, 9))} for n in range(4)]
    targets = [{"name": f"t{n}", "demand" if key == "cost" else "max": float(random.uniform(1, 5))} for n in range(4)]
    for target in targets:
        target |= [{}, {"attack_total": random.uniform(0, 9)}, {"attack_budget": random.uniform(0, 40)}][
            random.integers(3)
        ]
    edges = [{"source": s["name"], "target": t["name"], key: random.uniform(1, 9)} for s in sources for t in targets]
    for edge in edges:
        edge |= (
            {"attack_limit": random.choice([0, 1, 3, 1e12 if key != "cost" else 7])} if random.random() < 0.6 else {}
        )
    return edges, sources, targets, float(random.choice([0, 0.5]))


def oracle(edges, sources, targets, cost):
    x = cp.Variable((4, 4), nonneg=True)
    is_cost = "cost" in edges[0]
    worth = np.array([-edge["cost"] if is_cost else edge["target_utility"] for edge in edges]).reshape(4, 4)
    value = cp.sum(cp.multiply(worth, x))
    limits = [cp.sum(x, axis=1) <= [row["supply"] for row in sources]]
    for n, target in enumerate(targets):
        limits += [cp.sum(x[:, n]) == target["demand"] if is_cost else cp.sum(x[:, n]) <= target["max"]]
        has_norm = len(target) > 2
        deepest = np.array([edge.get("attack_limit", 1e3 * has_norm) for edge in edges[n::4]])
        at_limit = cp.Variable(4, nonneg=True)
        excess = cp.pos(x[:, n] - cost - at_limit)
        value -= (deepest if is_cost else np.minimum(deepest, worth[:, n])) @ at_limit
        value -= target.get("attack_total", 0) * cp.max(excess) + target.get("attack_budget", 0) ** 0.5 * cp.norm(
            excess
        )
        limits += [] if has_norm else [excess <= 0]
    return cp.Problem(cp.Maximize(value), limits).solve(cp.CLARABEL) * (-1 if is_cost else 1)


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.moderate) for seed in range(2, 24))])
def test_random_sets_agree_with_the_oracle(seed):
    *rows, cost = random_rows(seed)
    problem = rot_net.Problem.from_rows(*rows, attack_cost=cost)
    owned = problem_of(replace(game_of(problem), owners=Owners(["a", "a", "b", ""], ["a", "c", "c", ""])))
    results = [rot_net.solve(problem, method="conic"), simulate(problem), simulate(owned)]
    assert [(result.status, result.value) for result in results] == [("solved", near(oracle(*rows, cost)))] * 3


@pytest.mark.moderate
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("family", [mixed_game, network_game])
def test_other_attackers_go_with_the_other_features(family, seed):
    problem = problem_of(with_other_attackers(family(seed), seed))
    negotiated = rot_net.solve(problem, method="splitting")
    assert (negotiated.status, negotiated.value) == ("solved", near(rot_net.solve(problem, method="conic").value))


@pytest.mark.slow
def test_compiled_kernels_and_newtons_method_agree_with_the_conic_method(monkeypatch):
    monkeypatch.setattr(node_data, "COMPILE_FROM", 1)
    monkeypatch.setattr(stages, "NEWTON_FROM", 1)
    game = with_other_attackers(generate("sparse", 3000), 0)
    budget, total, limit = game.stated_attack()
    without_totals = game.with_stated_attack(
        np.where((budget == 0) & (game.budget > 0), np.nan, budget), 0 * total, limit
    )
    for one, method in ((game, "splitting"), (without_totals, "newton")):
        result = rot_net.solve(problem_of(one), method="auto" if method == "newton" else method, tol=1e-7)
        assert result.value == near(rot_net.solve(problem_of(one), method="conic").value)
        assert result.status == "solved"


def two_routes(**attack):
    return rot_net.Problem([[1], [1]], supply=9, demand=4, **attack)


@pytest.mark.parametrize(
    ("attack", "value"),
    [
        ({"attack_total": 3}, 4 + 3 * 2),
        ({"attack_total": 1e15, "attack_limit": [[1], [2]]}, 4 + 4),
        ({"attack_budget": 1e30, "attack_limit": 1e-3}, 4.004),
        ({"attack_limit": [[5], [np.inf]]}, 4),
        ({"attack_limit": 5, "attack_budget": 0}, 4),
        ({"attack_total": 1e-9}, 4),
    ],
)
def test_value_that_can_be_worked_by_hand(attack, value):
    problem = two_routes(**attack)
    assert [rot_net.solve(problem).value, simulate(problem).value] == near([value, value])


def test_budget_and_total_replace_each_other_and_never_stand_together():
    assert rot_net.solve(two_routes(attack_total=3).with_attack({"t1": 2})).value == near(8)
    assert rot_net.solve(two_routes(attack_budget=2).with_attack(totals={"*": 3})).value == near(10)
    assert rot_net.solve(two_routes(attack_limit=1).without_attack()).value == near(4)
    with pytest.raises(rot_net.InputError, match="in place of attack_budget"):
        two_routes(attack_total=3, attack_budget=1)


def test_verify_refutes_an_attack_beyond_its_set():
    problem = two_routes(attack_total=3, attack_limit=2)
    result = rot_net.solve(problem)
    for shifts, words in (([2, 2], "above its total of 3"), ([2.5, 0], "is not allowed")):
        assert words in str(rot_net.verify(problem, replace(result, shifts=np.array(shifts, float))).failures)


def test_method_that_has_not_declared_them_is_refused():
    with pytest.raises(rot_net.InputError, match="does not support attack_totals"):
        simulate(two_routes(attack_total=3), method=ROOT / "examples/own_method.py")


@pytest.mark.moderate
def test_sheet_and_flag_give_them(tmp_path):
    sheet = tmp_path / "routes.csv"
    sheet.write_text("From,To,Cost,Supply,Demand,Attack limit,Attack total\na,t,1,9,4,1,3\nb,t,1,9,4,,3\n")
    assert cli_json("solve", sheet)["value"] == near(8)
    assert cli_json("solve", sheet, "--attack-total", "t=0.5")["value"] == near(5)
    frontier = cli_json("assess", sheet)["frontier"]
    assert [(row["budget"], row["resilient"]) for row in frontier[:2]] == [(0, near(4)), (0.75, near(5.5))]


@pytest.mark.slow
@pytest.mark.parametrize("flags", [["--private"], []])
def test_parties_that_join_get_the_value(tmp_path, flags):
    file = FOLDER / "total-and-limits-utility.toml"
    assert cli("draft", file, *flags, "--out", tmp_path).returncode == 0
    assert ("attack_limit" in (tmp_path / "agreement.toml").read_text()) != bool(flags)
    game = game_of(file)
    for name in () if flags else (*game.sources.names, *game.targets.names):
        ends = map(game.layout.ends, range(game.edge_count))
        rows = [
            (s, u) if t == name else (t, 0)
            for (s, t), u in zip(ends, game.targets.utility, strict=True)
            if name in (s, t)
        ]
        (tmp_path / f"{name}.csv").write_text("partner,utility\n" + "".join(f"{one},{worth}\n" for one, worth in rows))
    with PrivateParties(tmp_path) as parties:
        assert parties.shares()["t1"]["value"] == near(EXPECTED[file])


def test_attack_beyond_an_edges_limit_is_not_put_down_to_a_budget():
    def limited(limit):
        edge = {"source": "s", "target": "t", "cost": 1, "attack_limit": limit}
        return rot_net.Problem.from_rows([edge], [{"name": "s", "supply": 1}], [{"name": "t", "demand": 1}])

    failures = " ".join(rot_net.verify(limited(0.2), rot_net.solve(limited(0.5))).failures)
    assert "is not allowed" in failures
    assert "budget" not in failures


def test_shortfall_of_an_unsolved_plan_is_not_put_down_to_the_supply():
    edges = [{"source": "s", "target": "t", "cost": 1}]
    wanted = [{"name": "t", "demand": 4, "shortage_cost": 50}]
    result = rot_net.solve(rot_net.Problem.from_rows(edges, [{"name": "s", "supply": 3}], wanted))
    assert "In this plan, targets are short by 1 in all." in sentences(result)
