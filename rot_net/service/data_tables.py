"""A service's own data as the tables of its file, in the words of a topology."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from rot_net.jit import Ints
from rot_net.model import shapes
from rot_net.model.convex import ConvexModel
from rot_net.model.errors import unknown
from rot_net.model.game import LARGEST_NUMBER
from rot_net.model.node_curves import CURVE_COLUMNS
from rot_net.model.node_data import NEVER, ROLES, NodeData, PartyData, spans
from rot_net.model.privacy import check_privacy

Table = dict[str, Any]
SIDES = ("outgoing", "incoming")  # the sections of a party that has both
_SHORTAGE = ("shortage_cost", "wanted", "kept")
# A node's key, its column in NodeData, and what it is when left out.
_NODE_KEYS = {
    "min": ("low", 0.0),
    "max": ("high", np.inf),
    "attack_budget": ("budget", 0.0),
    "attack_total": ("attack_total", 0.0),
    "privacy": ("privacy", 0.0),
    "sensitivity": ("sensitivity", 0.0),
    "hub_edge": ("hub_edge", -1),
} | {key: (key, 0.0) for key in (*CURVE_COLUMNS, *_SHORTAGE, "supply", "demand")}
_EDGE_NUMBERS = ("size", "utility", "threshold", "capacity", "limit", "floor", "free")
_SERVICE_KEYS = ("name", "role", "attack_cost", "lowers_thresholds", "minimize", "first_node", "own_model", "whole")


def check_keys(table: Mapping[str, object], known: Iterable[str]) -> None:
    for key in table.keys() - set(known):
        raise ValueError(unknown("key", key, known).rstrip("."))


def tables_of(party: PartyData) -> Table:
    if len(party.sides) == 1:
        return _tables_of_side(party.sides[0])
    sides = dict(zip(SIDES, map(_tables_of_side, party.sides), strict=True))
    return {"service": {"name": party.name, "role": party.role}} | sides


def _tables_of_side(data: NodeData) -> Table:
    nodes: list[Table] = [{"name": name} for name in data.nodes]
    for key, (column, usual) in _NODE_KEYS.items():
        for row, value in zip(nodes, getattr(data, column).tolist(), strict=False):
            row |= {key: value} if value != usual else {}
    if data.node_curves:  # Even a flat one changes the arithmetic, which the check of a record must repeat.
        nodes[0].setdefault("fairness", 0.0)
    for peer, span in spans(data.attack_links).items():
        for node in np.unique(data.node[data.attacked[span]]).tolist():
            nodes[node]["attacker"] = peer
    edges = {"number": data.edges.tolist(), "node": [data.nodes[node] for node in data.node]}
    edges |= {"partner": data.partners} if data.partners else {}
    edges |= {key: getattr(data, key).tolist() for key in _EDGE_NUMBERS if len(getattr(data, key))}
    edges |= {"shape": [shapes.NAMES[code] for code in data.shape]} if data.shaped else {}
    if data.minimize and "utility" in edges:
        edges["cost"] = [0.0 - utility for utility in edges.pop("utility")]
    service = {key: getattr(data, key) for key in _SERVICE_KEYS if getattr(data, key)}
    models = {"models": [model.document() for model in data.models]} if data.models else {}
    return {"service": service, "nodes": nodes, "links": data.links, "edges": edges} | models


def _checked(key: str, written: Any, length: int) -> Any:
    """Compiled kernels check nothing, so an edited file is checked here."""
    values = np.array(written, np.float64)
    if values.shape != (length,):
        raise ValueError(f"{key} has {len(values)} values, and needs {length}")
    unlimited = (values == np.inf) & (key in ("max", "limit", "capacity", "attack_total"))
    largest = NEVER if key == "attack_budget" else 2 * LARGEST_NUMBER  # It may be the square of a total.
    if not ((np.abs(values) <= largest) | unlimited).all() or (
        key not in ("utility", "cost", "unit_value", "hub_edge") and (values < 0).any()
    ):
        raise ValueError(f"{key} has a value that is negative or not finite")
    return values


def _check_tables(service: Table, nodes: list[Table], edges: Table) -> None:
    check_keys(service, (*_SERVICE_KEYS, "listen", "secret_key_file", "publish_key_to"))
    check_keys(edges, ("number", "node", "partner", "cost", "shape", *_EDGE_NUMBERS))
    for row in nodes:
        check_keys(row, ("name", "attacker", *_NODE_KEYS))
        check_privacy(row.get("privacy"), row.get("sensitivity"), "")
    if service["role"] not in ROLES:
        raise ValueError(unknown("role", service["role"], ROLES))


def _edge_columns(edges: Table, count: int) -> Table:
    columns = {key: _checked(key, edges[key], count) for key in (*_EDGE_NUMBERS, "cost") if key in edges}
    columns["size"] = columns.get("size", np.empty(0)).astype(np.float32)
    if "free" in columns:
        columns["free"] = columns["free"] > 0
    if "floor" in columns and "shape" not in edges:
        raise ValueError("floor needs shape, threshold and capacity")
    if "cost" in columns:
        columns["utility"] = 0.0 - columns.pop("cost")
    if "shape" in edges:
        codes = [shapes.NAMES.index(name) for name in edges["shape"]]
        columns["shape"] = _checked("shape", codes, count).astype(np.int8)
        if not columns.keys() >= {"threshold", "capacity"}:
            raise ValueError("shape, threshold and capacity go together")
    return columns


def _node_columns(nodes: list[Table], service: Table) -> Table:
    always = [] if service["role"] == "attacker" else ["min", "max"]
    if service.get("own_model"):
        always += ["hub_edge", "attack_budget", "supply", "demand"] if service["role"] == "target" else ["hub_edge"]
    for together in (CURVE_COLUMNS, _SHORTAGE):
        if any(row.keys() & set(together) for row in nodes):
            always += together
    columns: Table = {
        column: _checked(key, [row.get(key, usual) for row in nodes], len(nodes))
        for key, (column, usual) in _NODE_KEYS.items()
        if key in always or any(key in row for row in nodes)
    }
    return columns | ({"hub_edge": columns["hub_edge"].astype(np.int32)} if "hub_edge" in columns else {})


def _attack_links(nodes: list[Table], node: Ints, number: Ints) -> Table:
    """On a link to an attacker the edges go in the order of their numbers."""
    attackers = dict.fromkeys(row["attacker"] for row in nodes if "attacker" in row)
    place = {peer: index for index, peer in enumerate(attackers)}
    link = np.array([place.get(row.get("attacker"), -1) for row in nodes], np.int32)[node]
    order = np.lexsort((number, link)).astype(np.int32)
    counts = Counter(link.tolist())
    return {"attacked": order[link[order] >= 0], "attack_links": {peer: counts[place[peer]] for peer in attackers}}


def _check_data(data: NodeData, partners: int) -> None:
    has_budgets = len(data.budget) > 0
    if data.role == "attacker":
        lacks_budget = not has_budgets or not data.budget.all()
    else:
        lacks_budget = has_budgets and not data.budget[data.node[data.attacked]].all()
    if (data.low > data.high).any() or not data.size.all() or lacks_budget:
        raise ValueError("a min is above its max, or a size or a budget is 0")
    if data.role != "attacker" and has_budgets and (data.budget[data.node] > 0).sum() != len(data.attacked):
        raise ValueError("a node with an attack_budget needs an attacker")
    edge_counts = {len(data.edges), sum(data.links.values()), len(data.size), partners}
    if len(edge_counts) > 1 or min(data.links.values(), default=1) < 1:
        raise ValueError("its links, nodes and edges do not add up")


def data_of(document: Table) -> PartyData:
    """The utilities may be left out, to come from --data."""
    if document["service"]["role"] != "hub" and SIDES[0] not in document:
        return PartyData(_side_of(document))
    outgoing, incoming = (_side_of(document[key]) for key in SIDES)
    name = document["service"]["name"]
    if (outgoing.role, incoming.role, outgoing.name, incoming.name) != ("source", "target", name, name):
        raise ValueError("a hub's outgoing and incoming tables must be a source's and a target's, with its own name")
    if outgoing.links.get(name) != incoming.links.get(name):
        raise ValueError("its links, nodes and edges do not add up")
    return PartyData(outgoing, incoming)


def _side_of(document: Table) -> NodeData:
    service = document["service"]
    nodes = document["nodes"]
    edges = document.get("edges", {})
    _check_tables(service, nodes, edges)
    names = [str(row["name"]) for row in nodes]
    place = {name: index for index, name in enumerate(names)}
    node = np.array([place[name] for name in edges.get("node", ())], np.int32)
    number = np.array(edges.get("number", ()), np.int32)
    data = NodeData(
        nodes=names,
        links=dict(document.get("links", {})),
        edges=number,
        node=node,
        partners=[str(name) for name in edges.get("partner", ())],
        models=tuple(map(ConvexModel.of, document.get("models", ()))),
        **service,
        **_edge_columns(edges, len(number)),
        **_node_columns(nodes, service),
        **_attack_links(nodes, node, number),
    )
    data = data.with_curves(data.node_curves) if data.node_curves else data
    _check_data(data, len(edges.get("partner", node)))
    return data
