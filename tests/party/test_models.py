"""Parties that bring their own CVXPY models."""

import asyncio
import json
import os
import subprocess
import sys
from dataclasses import replace
from textwrap import dedent

import cvxpy as cp
import numpy as np
import pytest

import rot_net
from rot_net.model.cones import RepeatedSolver
from tests.deployments import read_until
from tests.helpers import cli, near, simulate
from tests.parties import PrivateParties
from tests.party.random_models import RandomAgreement

AGREEMENT = """objective = "maximize"
edges = [{ source = "mill", target = "bakery" }, { source = "mill", target = "cafe" }]
parties = { mill = {}, bakery = {}, cafe = {} }
"""
HEAD = """import cvxpy as cp, numpy as np, rot_net
def model(amounts):
    bakery, cafe = amounts["mill", "bakery"], amounts["mill", "cafe"]
"""  # so a body begins on line 4
MILL = """ground = cp.Variable(nonneg=True)
return cp.Problem(cp.Minimize(ground), [bakery + cafe <= 0.5 * ground, ground <= 20])"""
SEEDS = int(os.environ.get("MODEL_SEEDS", 21))  # `make soak` tries more.
AT_FIRST = 8 * 3 + 2 * 1


def flour(folder, body=MILL, agreement=AGREEMENT, cafe="max,6"):
    """A mill with a model supplies a bakery and a cafe that have sheets."""
    (folder / "agreement.toml").write_text(agreement)
    (folder / "mill.py").write_text(HEAD + "".join(f"    {line}\n" for line in dedent(body).strip().splitlines()))
    (folder / "bakery.csv").write_text("partner,utility\nmill,5\nmax,8\n")
    (folder / "cafe.csv").write_text(f"partner,utility\nmill,3\n{cafe}\n")
    return folder / "agreement.toml"


def both_ways(agreement):
    results = [rot_net.solve(agreement), simulate(agreement)]
    assert all(rot_net.verify(agreement, result).ok for result in results)
    return results


@pytest.mark.parametrize("seed", [6, *(pytest.param(seed, marks=pytest.mark.moderate) for seed in range(7, 7 + SEEDS))])
def test_random_models_agree_with_the_pooled_problem(seed, tmp_path):
    agreement = RandomAgreement(seed)
    best = agreement.best_cost()
    for result in both_ways(agreement.write(tmp_path)):
        assert (result.status, result.value) == (("infeasible", None) if best is None else ("solved", near(best)))


@pytest.mark.parametrize(
    ("goal", "limit", "best"),
    [
        ("cp.power(bakery + cafe, 1.5, approx=False)", "cafe <= 0", 5 * 8 - 8**1.5),
        ("bakery + cafe", "cp.bmat([[4 - bakery, cafe], [cafe, 4 + bakery]]) >> 0", 4 * 20**0.5),
        ("cp.exp(bakery) + 9 * cafe + 1e6", "cafe >= 0", 5 * np.log(5) - 5 - 1e6),
        ("2 * bakery + 2 * cafe", "bakery + cafe <= np.inf", 30),
    ],
)
def test_each_kind_of_cone_is_taken(tmp_path, goal, limit, best):
    for result in both_ways(flour(tmp_path, f"return cp.Problem(cp.Minimize({goal}), [{limit}])")):
        assert (result.status, result.value) == ("solved", near(best))
        assert best > -1e5 or result.value - best == pytest.approx(0, abs=5e-3)  # A constant loosens nothing.


def test_variables_are_named_as_in_the_function_and_kept_in_a_result(tmp_path):
    body = """
    ground = cp.Variable(nonneg=True)
    bran = 0.5 * ground
    _private = 2 * ground
    limits = [bakery + cafe <= 0.5 * ground, ground <= 20]
    limits.append(cp.Variable((2, 3), name="stock") == np.arange(1, 7).reshape(2, 3))
    return cp.Problem(cp.Minimize(ground + cp.square(cp.Variable() - 7)), limits)
    """
    for result in both_ways(flour(tmp_path, body)):
        result.save(tmp_path / "out")
        variables = rot_net.Result.load(tmp_path / "out").variables["mill"]
        assert np.array(variables.pop("stock")) == near(np.array([[1, 2, 3], [4, 5, 6]]))
        assert variables == pytest.approx({"ground": 20, "bran": 10, "variable_1": 7}, rel=1e-4)


@pytest.mark.parametrize(("budget", "cost"), [(4, 0), (200, 0.5)])
def test_attack_on_a_model_is_the_papers(tmp_path, budget, cost):
    sources = [{"name": "a", "max": 3}, {"name": "b", "max": 9}]
    edges = [{"source": name, "target": "t", "target_utility": worth} for name, worth in (("a", 14), ("b", 5))]
    targets = [{"name": "t", "max": 8, "attack_budget": budget}]
    best = rot_net.solve(rot_net.Problem.from_rows(edges, sources, targets, attack_cost=cost)).value
    (tmp_path / "agreement.toml").write_text(
        'objective = "maximize"\nedges = [{ source = "a", target = "t" }, { source = "b", target = "t" }]\n'
        "parties = { a = {}, b = {}, t = {} }\n"
    )
    for source in sources:
        (tmp_path / f"{source['name']}.csv").write_text(f"partner,utility\nt,0\nsupply,{source['max']}\n")
    (tmp_path / "t.py").write_text(
        "import cvxpy as cp, numpy as np, rot_net\ndef model(amounts):\n    x = amounts.vector(amounts.incoming)\n"
        f"    loss = rot_net.attack_loss(x, {budget}, cost={cost}, limits=[14, 5])\n"
        "    return cp.Problem(cp.Maximize(np.array([14, 5]) @ x - loss), [cp.sum(x) <= 8])\n"
    )
    assert [result.value for result in both_ways(tmp_path / "agreement.toml")] == near([best, best])


def test_public_terms_hold_for_a_models_nodes(tmp_path):
    public = 'sources = [{ name = "mill", max = 9, curvature = 0.02 }]\n' + AGREEMENT.replace(
        'y" }', 'y", capacity = 7 }'
    )
    for result in both_ways(flour(tmp_path, agreement=public)):
        assert result.value == near(7 * 3 + 2 * 1 - 0.01 * 81)


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (
            "cost = bakery\ncost += cp.sqrt(cafe) * bakery\nreturn cp.Problem(cp.Minimize(cost))",
            "line 5: .* not convex",
        ),
        ("cost = cp.sqrt(bakery + cafe)\nreturn cp.Problem(cp.Minimize(cost))", "line 4: .* not convex"),
        ("limits = [cp.square(cafe) == 1]\nreturn cp.Problem(cp.Minimize(bakery), limits)", "line 4: .* not convex"),
        (
            "\nn = 1\nk = cp.Variable(integer=True)\nreturn cp.Problem(cp.Minimize(k), [k >= bakery + cafe])",
            "line 5: .* integer",
        ),
        (
            "a = bakery >= 3\nb = cafe <= 9\nc = bakery + cafe <= 2\nreturn cp.Problem(cp.Minimize(0), [a, b, c])",
            "lines 4 and 6: .* infeasible",
        ),
        ("return cp.Problem(cp.Minimize(bakery + cafe - cp.Variable()))", "unbounded"),
        ("return cp.Problem(cp.Maximize(bakery - cafe))", "unbounded"),
        ("return cp.Problem(cp.Minimize(bakery))", "ignores the amount on mill -> cafe"),
        ("x = 1\nreturn 1 / 0", r"(?s)raised an error.*line 5.*ZeroDivisionError"),
        ("return amounts['mill', 'caffe']", r"(?s)line 4.*mill -> cafe"),
        ("return bakery", "must return a cvxpy.Problem"),
        ("return cp.Problem(cp.Minimize(cp.Parameter() + bakery + cafe))", "line 4: .* no value"),
        ("return cp.Problem(cp.Minimize(np.nan * bakery + cafe))", "cannot be compiled"),
        ("return (", r"(?s)cannot be loaded.*SyntaxError"),
    ],
)
def test_mistake_is_named(tmp_path, body, words):
    with pytest.raises(rot_net.InputError, match=words):
        rot_net.load(flour(tmp_path, body))


def test_generous_limit_is_not_called_unbounded(tmp_path):
    body = "return cp.Problem(cp.Maximize(bakery + cafe), [bakery + cafe <= 1e15])"
    assert [result.value for result in both_ways(flour(tmp_path, body))] == near([72, 72])


def test_small_yield_is_not_called_infeasible(tmp_path):
    """The farm must ship ten thousand times what the shop asks for."""
    (tmp_path / "agreement.toml").write_text(
        'objective = "minimize"\n'
        'edges = [{ source = "farm", target = "still" }, { source = "still", target = "shop" }]\n'
        "parties = { farm = {}, still = {}, shop = {} }\n"
    )
    (tmp_path / "farm.csv").write_text("partner,cost\nstill,0.01\n")
    (tmp_path / "shop.csv").write_text("partner,cost\nstill,0\ndemand,2\n")
    (tmp_path / "still.py").write_text(
        "import cvxpy as cp\ndef model(x):\n"
        "    return cp.Problem(cp.Minimize(0), [x['still', 'shop'] <= 1e-4 * x['farm', 'still']])\n"
    )
    assert [result.value for result in both_ways(tmp_path / "agreement.toml")] == near([200, 200])


@pytest.mark.parametrize("fault", ["fails", "is off in its point", "is off in its duals"])
def test_solver_that_fails_or_is_inaccurate_is_never_solved(tmp_path, monkeypatch, fault):
    problem = rot_net.load(flour(tmp_path))
    bounds = RepeatedSolver.bounds
    if fault == "fails":
        monkeypatch.setattr("rot_net.model.party_problem.PartyProgram.maximize", lambda *_: None)
    else:
        key = "x" if "point" in fault else "duals"
        spoilt = lambda found: found._replace(**{key: 0.999 * getattr(found, key)})  # noqa: E731
        monkeypatch.setattr(RepeatedSolver, "bounds", lambda solver, found: bounds(solver, spoilt(found)))
    assert simulate(problem, max_rounds=120).status == "not_converged"
    assert rot_net.solve(problem, method="conic").status == "not_converged"


def test_verify_refutes_what_a_model_does_not_support(tmp_path):
    agreement = flour(tmp_path)
    result = rot_net.solve(agreement)
    for words, changes in {
        "the model of mill allows": {"amounts": np.array([8, 2.01])},
        "the value is given as": {"value": result.value + 1e-3},
        "its prices prove only": {"edge_prices": result.edge_prices + 0.01},
        "but one does": {"status": rot_net.Status.INFEASIBLE},
    }.items():
        assert words in str(rot_net.verify(agreement, replace(result, **changes)).failures)


def test_plan_is_made_without_a_lost_partner(tmp_path):
    events = [{"at": "30ms", "action": "partition", "node": "bakery"}]
    result = simulate(flour(tmp_path), events, on_lost="replan", patience="2s")
    assert (result.status, result.lost, result.value) == ("solved", ["bakery"], near(6))


@pytest.mark.moderate
def test_liar_with_a_model_is_named(tmp_path):
    lie = {"at": "0s", "action": "lie", "node": "mill", "how": "noise"}
    assert simulate(flour(tmp_path), [lie]).accused == ["mill"]
    with pytest.raises(rot_net.InputError, match="has a model instead"):
        simulate(flour(tmp_path), [lie | {"how": "inflate"}])


def test_partner_of_a_model_may_have_privacy(tmp_path):
    result = simulate(flour(tmp_path, cafe="max,6\nprivacy,1e7\nsensitivity,1"))
    assert (result.status, result.privacy.true_value) == ("solved", pytest.approx(AT_FIRST, rel=1e-4))


@pytest.mark.moderate
def test_saved_problem_and_a_sweep_keep_the_models(tmp_path):
    rot_net.load(flour(tmp_path)).save(tmp_path / "saved.toml")
    assert simulate(tmp_path / "saved.toml").value == near(AT_FIRST)
    done = cli("sweep", tmp_path / "agreement.toml", "--loss", "0,10%", "--seeds", 1, "--out", tmp_path / "sweep")
    assert "mill.py: ran its code" in done.stderr
    assert (tmp_path / "sweep/sweep.csv").read_text().count("solved") == 2


def without_cvxpy(*arguments):
    program = "import sys; sys.modules['cvxpy'] = None; from rot_net.cli.main import main; main()"
    return [sys.executable, "-c", program, *map(str, arguments)]


@pytest.mark.slow
def test_only_the_party_with_the_model_needs_cvxpy_and_only_it_runs_the_file(tmp_path):
    flour(tmp_path)
    with PrivateParties(tmp_path) as parties:
        refused = subprocess.run(without_cvxpy(*parties.arguments("mill")), cwd=tmp_path, capture_output=True)
        assert (refused.returncode, b"pip install 'rot-net[models]'" in refused.stderr) == (2, True)
        for name in ("bakery", "cafe"):
            command = without_cvxpy(*parties.arguments(name))
            parties.processes[name] = parties.enter_context(subprocess.Popen(command, cwd=tmp_path))
            parties.callback(parties.processes[name].kill)
        share = rot_net.join(**parties.in_python("mill", out=tmp_path / "mill"))
        parties.plan()
    assert (share.status, share.value, share.variables) == ("solved", near(AT_FIRST), near({"ground": 20}))
    assert json.loads((tmp_path / "mill/share.json").read_text())["variables"] == share.variables


def mill_with(wheat):
    def model(amounts):
        ground = cp.Variable(nonneg=True)
        return cp.Problem(cp.Minimize(ground), [cp.sum(amounts.vector()) <= 0.5 * ground, ground <= wheat])

    return model


@pytest.mark.slow
async def test_party_that_stays_up_takes_a_new_function_and_a_saved_file(tmp_path):
    flour(tmp_path)
    with PrivateParties(tmp_path) as parties:
        for name in ("bakery", "cafe"):
            parties.start(name, "--follow", stdout=subprocess.DEVNULL)
        async with asyncio.timeout(200), rot_net.Party(**parties.in_python("mill", data=mill_with(8))) as mill:
            assert (await anext(mill)).value == near(12)
            with pytest.raises(rot_net.InputError, match="infeasible by itself"):
                mill.update(mill_with(-1))
            (tmp_path / "stock.py").write_text("WHEAT = 20\n")
            flour_file = tmp_path / "mill.py"
            flour_file.write_text("from stock import WHEAT\n" + flour_file.read_text().replace("20", "WHEAT"))
            mill.update(flour_file)
            assert (await anext(mill)).value == near(AT_FIRST)
            (tmp_path / "stock.py").write_text("WHEAT = 18.0\n")
            flour_file.write_text(flour_file.read_text())
            assert (await anext(mill)).value == near(25)


@pytest.mark.slow
def test_solve_that_outlasts_the_patience_does_not_make_its_party_look_silent(tmp_path):
    flour(tmp_path)
    slow = """
import time
from rot_net.cli.main import main
from rot_net.methods.consensus import Consensus
step, steps = Consensus.step, []
Consensus.step = lambda state: (steps.append(1), time.sleep(10 * (len(steps) == 3)), step(state))[-1]
main()
"""
    with PrivateParties(tmp_path) as parties:
        command = [sys.executable, "-c", slow, *parties.arguments("mill"), "--patience", "3s"]
        parties.processes["mill"] = parties.enter_context(subprocess.Popen(command, cwd=tmp_path))
        parties.callback(parties.processes["mill"].kill)
        cafe, _ = (parties.start(name, "--patience", "3s") for name in ("cafe", "bakery"))
        assert "silent" not in read_until(cafe.stdout, "solved")
        parties.plan()


def two_models(folder, seller, buyer):
    """Each is the arguments of a cp.Problem in x, the amounts on three edges."""
    edges = ", ".join(f'{{ source = "a{n}", target = "b{n}" }}' for n in range(3))
    parties = "".join(f'parties.{one}.nodes = ["{one}0", "{one}1", "{one}2"]\n' for one in "ab")
    (folder / "agreement.toml").write_text(f'objective = "maximize"\nedges = [{edges}]\n{parties}')
    for name, problem in (("a", seller), ("b", buyer)):
        (folder / f"{name}.py").write_text(
            "import cvxpy as cp, numpy as np\nWORTH = np.array([3, 5, 8])\ndef model(amounts):\n"
            f"    x = amounts.vector()\n    y = cp.Variable(3, bounds=[0, 1e9])\n    return cp.Problem({problem})\n"
        )
    return folder / "agreement.toml"


BUYER = "cp.Maximize(WORTH @ x), [x <= 6]"


@pytest.mark.parametrize(
    ("seller", "buyer", "best"),
    [
        ("cp.Minimize(cp.sum_squares(y) / 2), [x <= y]", BUYER, 47),
        ("cp.Minimize(cp.sum_squares(x) / 2 + 1e9)", "cp.Maximize(WORTH @ x + 1e9), [x <= 6]", 47),
        ("cp.Minimize(cp.sum_squares(y) / 2 + 12 * cp.sum(x)), [x <= y]", BUYER, 0),
    ],
    ids=["generous limit", "constants that cancel", "no trade"],
)
def test_value_is_kept_beside_numbers_that_do_not_matter(tmp_path, seller, buyer, best):
    for result in both_ways(two_models(tmp_path, seller, buyer)):
        assert (result.status, result.value) == ("solved", pytest.approx(best, abs=1e-4))


def test_constant_does_not_loosen_the_gap(tmp_path):
    result = simulate(two_models(tmp_path, "cp.Minimize(cp.sum_squares(x) / 2 + 1e9)", BUYER))
    assert (result.status, result.bound - result.value < 1e-4) == ("solved", True)


@pytest.mark.moderate
@pytest.mark.parametrize("unit", [1e9, 1e12])
def test_gain_too_small_for_the_solver_is_not_proved_away(tmp_path, unit):
    """The third edge is counted in a tiny unit, and brings 42 of the best plan's 78."""
    x = f"(x / np.array([1, 1, {unit}]))"
    agreement = two_models(tmp_path, f"cp.Minimize(cp.sum{x}), [{x} <= 10]", f"cp.Maximize(WORTH @ {x}), [{x} <= 6]")
    for result in (rot_net.solve(agreement, method="conic"), simulate(agreement, max_rounds=100)):
        assert result.status != "solved" or result.value == near(78)
        assert result.bound is None or result.bound >= 78 - 1e-6


@pytest.mark.parametrize("limits", ["x[0] >= 1e9, x[1:] >= 1", "x[0] >= 1e6, x >= 1, x <= 2e6"])
def test_needs_of_very_different_sizes_are_no_contradiction(tmp_path, limits):
    agreement = two_models(tmp_path, "cp.Minimize(cp.sum(x))", f"cp.Minimize(0), [{limits}]")
    assert rot_net.solve(agreement).value == near(-(1e9 if "1e9" in limits else 1e6) - 2)


@pytest.mark.moderate
def test_cycle_that_loses_next_to_nothing_is_not_called_infeasible(tmp_path):
    seller = "cp.Minimize(cp.sum(x)), [x[1] == x[0]]"
    agreement = two_models(tmp_path, seller, "cp.Minimize(x[2]), [x[1] >= 1 + 0.99999 * x[0]]")
    assert simulate(agreement, max_rounds=200).status in ("solved", "not_converged")
