"""LEMON and OR-Tools on a DIMACS minimum-cost flow with no lower bounds. Each returns the least cost."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Flow(NamedTuple):
    supply: NDArray[np.int64]
    tails: NDArray[np.int64]
    heads: NDArray[np.int64]
    capacities: NDArray[np.int64]
    costs: NDArray[np.int64]


def read_flow(path: Path) -> Flow:
    lines = [line.split() for line in path.read_text().splitlines() if line.strip()]
    supply = np.zeros(next(int(line[2]) for line in lines if line[0] == "p"), np.int64)
    for _, node, amount in (line for line in lines if line[0] == "n"):
        supply[int(node) - 1] = int(amount)
    arcs = np.array(sorted([int(word) for word in line[1:]] for line in lines if line[0] == "a"))
    tails, heads, least, capacities, costs = arcs.T.copy()
    assert not least.any()
    return Flow(supply, tails - 1, heads - 1, capacities, costs)


def lemon(flow: Flow) -> float:
    from pylmcf.graph import Graph

    graph = Graph(len(flow.supply), flow.tails, flow.heads)
    graph.set_node_supply(flow.supply)
    graph.set_edge_capacities(flow.capacities)
    graph.set_edge_costs(flow.costs)
    graph.solve()
    return float(graph.total_cost())


def or_tools(flow: Flow) -> float:
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    solver = SimpleMinCostFlow()
    solver.add_arcs_with_capacity_and_unit_cost(flow.tails, flow.heads, flow.capacities, flow.costs)
    solver.set_nodes_supplies(np.arange(len(flow.supply)), flow.supply)
    solver.solve()
    return float(solver.optimal_cost())
