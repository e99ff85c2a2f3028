"""A minimum-cost flow problem from a networkx graph, and a plan as one. networkx is imported only to make a graph."""

from collections import Counter
from importlib import import_module
from math import fsum, inf
from typing import Any

from rot_net.files.tables.amend import plain_number
from rot_net.files.tables.cells import name_of
from rot_net.files.tables.flows import Arc, FlowNetwork, FlowNode, detour_name, table_of_arcs
from rot_net.jit import Floats
from rot_net.model.errors import InputError
from rot_net.model.game import Game, Layout

_PLACE = "graph"


def _names(graph: Any) -> dict[Any, str]:
    names = {node: name_of(node) for node in graph}
    for name, count in Counter(names.values()).items():
        if count > 1:
            raise InputError(f'{_PLACE}: {count} nodes are written "{name}". Give each a name of its own.')
    return names


def _flow_node(graph: Any, node: Any, supply: float, is_exact: bool) -> FlowNode:
    place = f"node {node!r}"
    attack = {key: value for key in ("attack_budget", "attack_total") if (value := graph.nodes[node].get(key))}
    if attack and not graph.in_degree(node):
        raise InputError(f"{_PLACE}, {place}: nothing is shipped to this node, so it has no {min(attack)}.")
    least = supply if is_exact else min(supply, 0.0)
    return FlowNode(name_of(node), place, least, supply, more=attack)


def game_of_graph(graph: Any, demand: str, capacity: str, weight: str) -> Game:
    """The other arguments name the attributes. As in networkx, there is no plan unless the demands add up to 0."""
    if not hasattr(graph, "is_directed") or not graph.is_directed():
        raise InputError(f"{_PLACE}: expected a DiGraph or a MultiDiGraph. `graph.to_directed()` makes one.")
    names = _names(graph)
    supplies = {
        node: 0.0 - plain_number(amount, f"{_PLACE}, node {node!r}", "demand", signed=True)
        for node, amount in graph.nodes(data=demand, default=0)
    }
    # With balanced totals every supply is used up anyway, and a hub needs no source beside it to see to that.
    has_surplus = fsum(supplies.values()) > 1e-12 * fsum(map(abs, supplies.values()))
    nodes = [_flow_node(graph, node, supply, has_surplus) for node, supply in supplies.items()]
    arcs = [
        Arc(names[tail], names[head], f"edge {(tail, head)!r}", own.get(weight, 0), high=own.get(capacity, inf))
        for tail, head, own in graph.edges(data=True)
    ]
    table = table_of_arcs(_PLACE, arcs, maximize=False)
    limits = [limit for *_, limit in graph.edges(data="attack_limit")]
    if any(limit is not None for limit in limits):
        table.columns["attack_limit"] = limits
    return FlowNetwork(nodes, table).game()


def graph_with_flows(layout: Layout, amounts: Floats, original: Any) -> Any:
    ends = zip(layout.source.tolist(), layout.target.tolist(), amounts.tolist(), strict=True)
    flows = {(layout.sources[source], layout.targets[target]): amount for source, target, amount in ends}
    if original is None:
        try:
            graph = import_module("networkx").DiGraph()
        except ImportError as error:
            raise ImportError("Graphs need networkx: pip install networkx") from error
        graph.add_nodes_from([*layout.sources, *layout.targets])
        graph.add_weighted_edges_from(((*pair, amount) for pair, amount in flows.items()), weight="flow")
        return graph
    graph = original.copy()
    seen = Counter[tuple[str, str]]()
    for *nodes, own in graph.edges(data=True):
        tail, head = map(name_of, nodes)
        seen[tail, head] += 1
        count = seen[tail, head]
        last_stop = detour_name(tail, head, str(count)) if count > 1 or tail == head else tail
        own["flow"] = flows.get((last_stop, head), 0.0)
    return graph
