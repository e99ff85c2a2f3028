"""networkx's graphs, against networkx's own solver."""

from random import Random

import networkx as nx
import pytest

import rot_net
from rot_net import Problem
from tests.helpers import near, simulate


def random_graph(seed):
    """With loops, parallel edges, gaining cycles, missing attributes and any kind of label."""
    random = Random(seed)
    graph = nx.MultiDiGraph() if seed % 2 else nx.DiGraph()
    label = random.choice([int, str, lambda number: (number, "x")])
    nodes = [label(number) for number in range(random.randint(2, 8))]
    graph.add_nodes_from(nodes)
    for _ in range(3):
        amount = random.randint(0, 6)
        for node, sign in zip(random.sample(nodes, 2), (1, -1), strict=True):
            graph.nodes[node]["demand"] = graph.nodes[node].get("demand", 0) + sign * amount
    if seed % 20 == 0:
        graph.add_node("spare", demand=-1)
        graph.add_edge("spare", nodes[0])
    for _ in range(4 * len(nodes)):
        own = random.choice(
            [{}, {"weight": random.randint(0, 9)}, {"weight": random.randint(-3, 9), "capacity": random.randint(0, 9)}]
        )
        graph.add_edge(*random.choices(nodes, k=2), **own)
    return graph


@pytest.mark.parametrize("seed", [*range(30), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(30, 200))])
def test_random_graph_costs_what_networkx_says(seed):
    graph = random_graph(seed)
    try:
        best = nx.min_cost_flow_cost(graph)
    except nx.NetworkXUnfeasible:
        assert rot_net.solve(Problem.from_networkx(graph)).status == "infeasible"
        return
    result = rot_net.solve(Problem.from_networkx(graph))
    flows = result.to_networkx()
    assert (result.status, result.value) == ("solved", near(best))
    assert list(flows.edges) == list(graph.edges)
    assert sum(own["flow"] * own.get("weight", 0) for *_, own in flows.edges(data=True)) == near(best)
    assert all(own["flow"] <= own.get("capacity", float("inf")) for *_, own in flows.edges(data=True))
    for node, demand in graph.nodes(data="demand", default=0):
        assert flows.in_degree(node, "flow") - flows.out_degree(node, "flow") == near(demand)
    assert not any("flow" in own for *_, own in graph.edges(data=True))


def test_graph_with_other_attributes_and_an_attacker_is_negotiated():
    graph = nx.MultiDiGraph()
    graph.add_nodes_from([(1, {"need": -2}), (2, {"need": 2, "attack_budget": 2})])
    graph.add_edges_from([(1, 2, "rail", {"price": 1, "room": 1}), (1, 2, "road", {"price": 4})])
    result = simulate(Problem.from_networkx(graph, demand="need", capacity="room", weight="price"))
    assert (result.value, result.to_networkx()[1][2]["road"]["flow"]) == (near(7), near(1))


def test_any_result_becomes_a_graph():
    result = rot_net.solve("cannery")
    flows = {(tail, head): flow for tail, head, flow in result.to_networkx().edges(data="flow") if flow}
    assert flows == {(row.source, row.target): row.amount for row in result.rows}


@pytest.mark.parametrize(
    ("graph", "said"),
    [
        (nx.Graph([(1, 2)]), "expected a DiGraph"),
        (nx.DiGraph([(1, "1")]), '2 nodes are written "1"'),
        (nx.DiGraph([(1, 2, {"weight": "dear"})]), r"edge \(1, 2\): cost must be a finite number"),
        (nx.DiGraph([(1, 2, {"weight": -1}), (2, 1)]), "unbounded"),
        (nx.DiGraph(), "there are no edges"),
    ],
)
def test_mistake_in_a_graph_is_named(graph, said):
    with pytest.raises(rot_net.InputError, match=said):
        rot_net.solve(Problem.from_networkx(graph))
