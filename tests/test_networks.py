"""Hubs, minimums on edges and curves of a node's total, from the input to the certificate."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

import rot_net
from rot_net import InputError, Problem
from rot_net.model.generate import generate, network_game
from tests.helpers import ROOT, cli_json, game_of, near, problem_of, simulate
from tests.reference import reference_value

NETWORKS = ROOT / "tests/networks"
EXPECTED = json.loads((NETWORKS / "expected.json").read_text())
DEPOTS = EXPECTED["depots.toml"]["value"]
slow = pytest.mark.slow


def chain(hub=(), first=(), last=(), supply=10, demand=4):
    edges = [{"source": "s", "target": "h", "cost": 1, **dict(first)}]
    edges += [{"source": "h", "target": "t", "cost": 2, **dict(last)}]
    return Problem.from_rows(edges, [("s", supply)], [("t", demand)], hubs=[{"name": "h", **dict(hub)}])


@pytest.mark.parametrize("method", ["auto", "splitting", "conic", "lossy"])
@pytest.mark.parametrize("case", [pytest.param(one, marks=[slow] * ("large" in one)) for one in EXPECTED])
@pytest.mark.moderate
def test_case_has_its_value_and_reads_back_verified(case, method, tmp_path):
    path = NETWORKS / case
    result = simulate(path, delay="10ms", loss=0.2) if method == "lossy" else rot_net.solve(path, method=method)
    assert (result.status, result.value) == ("solved", near(EXPECTED[case]["value"]))
    result.save(tmp_path)
    assert rot_net.verify(path, tmp_path).failures == []
    assert len(result.amounts) == game_of(path).edge_count


@pytest.mark.parametrize("seed", [*range(12), *(pytest.param(seed, marks=slow) for seed in range(12, 80))])
@pytest.mark.moderate
def test_every_method_agrees_with_a_reference_that_does_not_halve_hubs(seed):
    problem = problem_of(network_game(seed))
    value = reference_value(game_of(problem))
    for result in (*(rot_net.solve(problem, method=one) for one in ("auto", "splitting", "conic")), simulate(problem)):
        assert (result.status, result.value) == ("solved", pytest.approx(value, rel=2e-5, abs=1e-4))
        assert rot_net.verify(problem, result).failures == []


@pytest.mark.parametrize("seed", range(12))
def test_whole_plan_keeps_every_bound(seed):
    problem = problem_of(network_game(seed))
    try:
        result = rot_net.solve(problem, whole=True)
    except InputError as error:
        assert "--whole needs each hub's" in str(error)
        return
    assert result.status in ("solved", "rounded", "infeasible")
    assert rot_net.verify(problem, result).failures == []


@pytest.mark.parametrize("edges", [200, pytest.param(60_000, marks=slow)])
def test_saved_network_reads_back_the_same(edges, tmp_path):
    game = generate("depots", edges)
    game = game_of(problem_of(replace(game, floor=np.full(game.edge_count, 0.01))).with_fairness(2))
    problem_of(game).save(tmp_path / "saved.toml")
    again = game_of(tmp_path / "saved.toml")
    assert np.array_equal(again.hubs, game.hubs)
    assert np.array_equal(again.floor, game.floor)
    assert np.array_equal(again.budget, game.budget)
    assert np.array_equal(again.targets.node_curves, game.targets.node_curves)


def test_verify_rejects_a_hub_that_makes_goods_however_large_its_max_is():
    problem = chain({"max": 1e12}, supply=1e12)
    result = rot_net.solve(problem)
    forged = replace(result, amounts=result.amounts - [0.001, 0], value=result.value - 0.001)
    assert "h takes in 3.999 and ships 4, so it makes 0.001 from nothing" in rot_net.verify(problem, forged).failures


def test_plan_that_was_cut_short_says_how_far_it_is_from_balance():
    result = simulate("depots", max_rounds=3)
    assert result.status == "not_converged" and result.violation > 1e-3
    assert rot_net.verify("depots", result).failures == []
    assert not rot_net.verify("depots", replace(result, violation=0.0))


@pytest.mark.moderate
def test_hub_is_one_service_and_survives_a_crash():
    result = simulate("depots", [{"at": "0.3s", "for": "0.5s", "action": "crash", "node": "h0"}])
    assert (result.status, result.value) == ("solved", near(DEPOTS))
    assert [row.name for row in result.services if row.role == "hub"] == ["h0", "h1", "h2"]
    assert all(link.sender != link.receiver for link in result.links)


@pytest.mark.moderate
def test_hub_that_lies_is_named():
    result = simulate("depots", [{"at": "0.1s", "action": "lie", "node": "h1", "how": "noise"}])
    assert (result.status, result.accused) == ("disputed", ["h1"])


def test_shadow_prices_pass_through_a_hub_and_leave_its_halves_out():
    assert rot_net.solve(chain()).shadow_prices == {"sources": {"s": 0.0}, "targets": {"t": near(3)}}


def test_shadow_price_counts_a_curve():
    problem = Problem(target_utility=[[0.0]], supply=2, target_unit_value=10, target_curvature=1)
    assert rot_net.solve(problem).shadow_prices["sources"] == {problem.sources[0]: pytest.approx(8, rel=1e-3)}


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (chain({"max": 3}), "too little can reach t .* The shortfall is 1[.]"),
        (chain({"demand": 7}), "too little can reach .*h.* The shortfall is 1[.]"),
        (chain(last={"min": 5}), "t lacks room for the minimums of its edges, by 1[.]"),
        (chain({"min": 5}), "too little can be shipped from h .* The shortfall is 1[.]"),
    ],
)
def test_network_with_no_plan_says_why(problem, reason):
    result = rot_net.solve(problem)
    assert result.status == "infeasible" and re.search(reason, result.reason)
    assert rot_net.verify(problem, result)


def test_cycle_that_gains_is_refused_by_name_unless_something_limits_it():
    edges = [("s", "a", 1), ("a", "b", -3), ("b", "a", 1), ("b", "t", 1)]
    tables = edges, [("s", 1)], [("t", 1)]
    with pytest.raises(InputError, match=r'the cycle from ("a" to "b" to "a"|"b" to "a" to "b") gains'):
        rot_net.solve(Problem.from_rows(*tables, hubs=[("a", None), ("b", None)]))
    assert rot_net.solve(Problem.from_rows(*tables, hubs=[("a", None), ("b", 50)])).value == near(2 - 150 + 49)


def test_method_that_cannot_pass_goods_on_is_refused():
    with pytest.raises(InputError, match="does not support hubs"):
        simulate("depots", method="paper")


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: chain({"name": "t"}, {"target": "t"}, {"source": "t"}), '"t" is a target too'),
        (lambda: chain(last={"target": "h"}), "from a hub to itself"),
        (lambda: chain({"curvature": -1}), "curvature cannot be negative"),
        (lambda: chain(first={"min": 3, "capacity": 2}), "min 3 is above capacity 2"),
    ],
)
def test_bad_network_is_refused(make, said):
    with pytest.raises(InputError, match=said):
        make()


@pytest.mark.moderate
def test_fairness_flag_sets_every_target():
    assert cli_json("solve", "fair", "--fairness", 1)["value"] == near(49.806662)


@pytest.mark.moderate
def test_assessment_says_what_fairness_costs_and_who_gains():
    fairness = cli_json("assess", "fair")["fairness"]
    assert fairness["cost"] > 0
    assert any(row["with"] > row["without"] + 0.1 for row in fairness["targets"])


def test_assessment_scores_a_plan_through_hubs():
    resilient, _, yours = rot_net.assess(chain(), [("s", "h", 3), ("h", "t", 4)])
    assert resilient["guarantee"] == near(12)
    assert yours["breaches"] == ["h takes in 3 and ships 4, so it makes 1 from nothing"]


@pytest.mark.parametrize("seed", [55, 60])
def test_curved_node_whose_edges_are_all_at_their_min_converges(seed):
    assert rot_net.solve(problem_of(network_game(seed)), method="splitting", max_rounds=1500).status == "solved"


def test_fair_is_negotiated_in_few_rounds():
    assert simulate("fair").rounds <= 80


@pytest.mark.parametrize("seed", [*range(6), *(pytest.param(seed, marks=slow) for seed in range(6, 40))])
def test_shadow_price_is_what_a_little_more_of_the_bound_brings(seed):
    game = network_game(seed).without_attack()
    result = rot_net.solve(problem_of(game), tol=1e-9)
    binds = result.pricing.found.binds["sources"].get("s1", "max")
    little = 1e-3 * (np.arange(len(game.sources.names)) == 0)
    low = game.sources.low + little * (binds != "max")
    high = game.sources.high + little * (binds != "min")
    more = rot_net.solve(problem_of(replace(game, sources=replace(game.sources, low=low, high=high))), tol=1e-9)
    price = result.shadow_prices["sources"]["s1"]
    if more.status == "infeasible":
        assert price is None
    else:
        assert price == pytest.approx((more.value - result.value) / 1e-3, abs=0.05)
