"""Shortage costs and owners, against a linear program that shares no rule with the code."""

from random import Random

import numpy as np
import pytest
from scipy.optimize import linprog

import rot_net
from rot_net.model import party_problem
from tests.helpers import simulate


def random_tables(seed, unit=1.0):
    random = Random(seed)

    def some(**numbers):
        return {key: number for key, number in numbers.items() if random.random() < 0.7}

    def amount():
        return unit * random.randint(1, 12)

    sources = [{"name": f"s{n}", "supply": amount()} for n in range(2)]
    targets = [{"name": f"t{n}", "demand": amount()} | some(shortage_cost=random.randint(0, 25)) for n in range(3)]
    hubs = [
        {"name": f"h{n}", "demand": amount() / 2, "shortage_cost": random.randint(0, 25)}
        | some(min=amount(), supply=amount(), max=12 * unit + amount())
        for n in range(2)
    ]
    for node in [*sources, *targets, *hubs]:
        node["owner"] = random.choice("abcd")
    edges = [
        {"source": sender["name"], "target": receiver["name"], "cost": random.randint(1, 9)} | some(capacity=amount())
        for sender in sources + hubs
        for receiver in hubs + targets
        if sender is not receiver
    ]
    return edges, sources, targets, hubs


def least_cost(edges, sources, targets, hubs):
    """Each target and hub has three more variables: what it lacks of its min, of its demand, and what it adds."""
    receivers = targets + hubs
    count = len(edges) + 3 * len(receivers)
    cost = [edge["cost"] for edge in edges]
    bounds = [(0, edge.get("capacity")) for edge in edges]

    def total(role, node):
        return np.array([edge[role] == node["name"] for edge in edges] + [0] * 3 * len(receivers), float)

    at_most = [(total("source", node), node["supply"]) for node in sources]
    equal = []
    for node in receivers:
        lacks_min, lacks_demand, adds = np.eye(count)[len(cost) : len(cost) + 3]
        may_lack = "shortage_cost" in node
        cost += [node.get("shortage_cost", 0)] * 2 + [0]
        bounds += [(0, node.get("min", 0)), (0, node["demand"] * may_lack), (0, node.get("supply", 0))]
        coming = total("target", node)
        at_most += [(-coming - lacks_min, -node.get("min", 0))] + ([(coming, node["max"])] if "max" in node else [])
        equal.append((coming + lacks_demand + adds - total("source", node), node["demand"]))
    found = linprog(cost, *zip(*at_most, strict=True), *zip(*equal, strict=True), bounds)
    return found.fun if found.success else None


WAYS = {
    "auto": rot_net.solve,
    "splitting": lambda problem: rot_net.solve(problem, method="splitting"),
    "negotiated": simulate,
}


def check(seed, way, unit=1.0):
    edges, sources, targets, hubs = random_tables(seed, unit)
    problem = rot_net.Problem.from_rows(edges, sources, targets, hubs=hubs)
    best = least_cost(*random_tables(seed))
    result = way(problem)
    assert rot_net.verify(problem, result).ok
    if best is None:
        assert result.status == "infeasible"
        return
    assert (result.status, result.value) == ("solved", pytest.approx(unit * best, rel=1e-5))
    costs = {node["name"]: node.get("shortage_cost") for node in targets + hubs}
    shipping = sum(edge["cost"] * amount for edge, amount in zip(edges, result.amounts, strict=True))
    short = sum(costs[row.target] * row.shortfall for row in result.shortfall)
    assert shipping + short == pytest.approx(result.value, rel=1e-4)


@pytest.mark.parametrize("seed", range(30))
def test_solve_agrees_with_a_linear_program(seed):
    check(seed, rot_net.solve)


@pytest.mark.moderate
@pytest.mark.parametrize("way", ["splitting", "negotiated"])
@pytest.mark.parametrize("seed", range(6))
def test_negotiation_agrees_with_a_linear_program(seed, way):
    check(seed, WAYS[way])


@pytest.mark.moderate
@pytest.mark.parametrize("way", ["auto", "negotiated"])
@pytest.mark.parametrize("unit", [1e-7, 1e10])
def test_units_make_no_difference(unit, way):
    check(1, WAYS[way], unit)


@pytest.mark.moderate
def test_limit_that_was_left_out_of_a_step_is_put_back_when_it_binds(monkeypatch):
    monkeypatch.setattr(party_problem, "CEILING", 1e-3)
    check(1, simulate)


@pytest.mark.parametrize("way", [rot_net.solve, pytest.param(simulate, marks=pytest.mark.moderate)])
@pytest.mark.parametrize("seed", range(4))
def test_whole_plan_of_a_linear_problem_loses_nothing(seed, way):
    edges, sources, targets, hubs = random_tables(seed, 2.0)
    best = least_cost(edges, sources, targets, hubs)
    result = way(rot_net.Problem.from_rows(edges, sources, targets, hubs=hubs), whole=True)
    assert (result.status, result.value) == (("solved", pytest.approx(best)) if best else ("infeasible", None))
    assert not (result.amounts % 1).any()


@pytest.mark.moderate
def test_route_that_gains_without_limit_is_never_solved_and_a_vast_one_is_found():
    def problem(most):
        edges = [("s", "t", 5), ("spot", "market", -1e-3)]
        sources = [{"name": "s", "owner": "a"}, {"name": "spot", "owner": "b"}]
        return rot_net.Problem.from_rows(edges, sources, [{"name": "t", "demand": 4}, {"name": "market"} | most])

    assert simulate(problem({"max": 1e9})).value == pytest.approx(20 - 1e6, rel=1e-6)
    with pytest.raises(rot_net.InputError, match="unbounded"):
        simulate(problem({}))
