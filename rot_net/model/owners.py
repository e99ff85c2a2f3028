"""Partitions a game by who owns each node, into parties that are told nothing of each other's numbers.

Such a party solves its whole problem in each step, so its hubs need no total and its edges no common size. It has a
side for the edges that go out and one for those that come in. An inner edge is on both, in a link to the party itself.
"""

from collections import Counter, defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from rot_net.jit import Floats, Ints
from rot_net.model.game import LARGEST_NUMBER, Game, Owners, Side, next_powers_of_two
from rot_net.model.node_curves import CURVE_COLUMNS
from rot_net.model.node_data import NodeData, PartyData, Role
from rot_net.model.split import node_labels, service_names


def owners_of(game: Game, services: int | None = None) -> Owners:
    """With a party for every node. If no node names an owner, the nodes may be grouped into so many `services`."""
    if game.owners is None and services is not None:
        return Owners(*service_names(game.without_attack(), services))
    labels = node_labels(game)
    named = game.owners or Owners([""] * len(game.sources.names), [""] * len(game.targets.names))
    return named._replace(
        sources=[own or label for own, label in zip(named.sources, labels["source"] + labels["hub"], strict=True)],
        targets=[own or label for own, label in zip(named.targets, labels["target"] + labels["hub"], strict=True)],
    )


def _by_party(parties: list[str]) -> dict[str, Ints]:
    """The places at which each party is named."""
    places = defaultdict(list)
    for place, party in enumerate(parties):
        places[party].append(place)
    return defaultdict(lambda: np.empty(0, np.int32), {name: np.array(own, np.int32) for name, own in places.items()})


def _node_columns(game: Game, side: Side) -> dict[str, Floats]:
    """Of one side of the whole game. A hub's own bounds are on what comes in, and limit what can go out."""
    columns = {"low": side.low.copy(), "high": side.high.copy()}
    columns |= side.curves_or_flat()._asdict()
    receives = side is game.targets
    if hubs := game.hubs:
        rows = game.hubs_in(side)
        columns["low"][rows] = hubs.low if receives else 0.0
        columns["high"][rows] = hubs.high if receives else np.maximum(hubs.high + hubs.supply - hubs.demand, 0.0)
    if receives:
        plain = len(side.names) - game.hub_count
        columns["budget"] = game.budget
        columns["attack_total"] = 0 * game.budget if side.attack_total is None else side.attack_total
        for key in ("supply", "demand"):
            columns[key] = np.pad(getattr(game.hubs, key), (plain, 0)) if game.hubs else np.zeros(plain)
        if shortage := game.shortage:
            columns |= {"shortage_cost": shortage.cost, "wanted": shortage.wanted, "kept": shortage.kept}
    return columns


class _End:
    """One side of the whole game, from which each party's own side is cut."""

    def __init__(self, game: Game, role: Role, owners: Owners) -> None:
        self.game = game
        self.role = role
        is_source = role == "source"
        self.side, self._other = (game.sources, game.targets) if is_source else (game.targets, game.sources)
        own, theirs = (owners.sources, owners.targets) if is_source else (owners.targets, owners.sources)
        self.nodes = _by_party(own)
        self._edges = _by_party([own[node] for node in self.side.node.tolist()])
        self._partner = [theirs[node] for node in self._other.node.tolist()]
        self._columns = _node_columns(game, self.side)
        row = 0 if is_source else 1
        self._capacity = game.capacity if owners.capacity is None else owners.capacity[row]
        self._floor = game.floor if owners.floor is None else owners.floor[row]

    def spread(self, column: Floats, party: str, names: list[str], usual: float = 0.0) -> Floats:
        """From a number for each node of this side, to one for each of the party's `names`."""
        own = self.nodes[party].tolist()
        given = {self.side.names[node]: column[node] for node in own}
        return np.array([given.get(name, usual) for name in names], np.float64)

    def _edge_columns(self, edges: Ints) -> dict[str, Any]:
        side = self.side
        limit = side.shift_limits(edges)
        return {
            "limit": np.empty(0) if limit is None else limit,
            "utility": side.utility[edges],
            "shape": np.zeros(len(edges), np.int8) if side.shape is None else side.shape[edges],
            "threshold": np.zeros(len(edges)) if side.threshold is None else side.threshold[edges],
            "capacity": np.full(len(edges), np.inf) if self._capacity is None else self._capacity[edges],
            "floor": np.zeros(len(edges)) if self._floor is None else self._floor[edges],
        }

    def cut(self, party: str, names: list[str]) -> NodeData:
        links = Counter(self._partner[edge] for edge in self._edges[party].tolist())
        order = {peer: place for place, peer in enumerate(links)}
        edges = np.array(sorted(self._edges[party].tolist(), key=lambda edge: order[self._partner[edge]]), np.int32)
        place = {name: index for index, name in enumerate(names)}
        columns: dict[str, Any] = {
            key: self.spread(column, party, names, np.inf if key == "high" else 0.0)
            for key, column in self._columns.items()
        }
        data = NodeData(
            party,
            self.role,
            names,
            dict(links),
            edges,
            node=np.array([place[self.side.names[node]] for node in self.side.node[edges].tolist()], np.int32),
            partners=[self._other.names[node] for node in self._other.node[edges].tolist()],
            minimize=self.game.minimize,
            own_model=True,
            whole=self.game.whole,
            **columns,
            **self._edge_columns(edges),
        )
        return sized(_without_unused_columns(data))


def _without_unused_columns(data: NodeData) -> NodeData:
    """What a party is given must not depend on what other parties have. Plain edges are also quicker to audit."""
    unused: list[str] = []
    if not any(getattr(data, key).any() for key in CURVE_COLUMNS):
        unused += CURVE_COLUMNS
        if not (data.curved or data.floor.any() or np.isfinite(data.capacity).any()):
            unused += ["shape", "threshold", "capacity", "floor"]
    if not (data.wanted.any() or data.kept.any()):
        unused += ["shortage_cost", "wanted", "kept"]
    unused += [] if data.attack_total.any() else ["attack_total"]
    unused += [] if np.isfinite(data.limit).any() else ["limit"]
    nothing: dict[str, Any] = {key: getattr(data, key)[:0] for key in unused}
    return replace(data, **nothing)


def sized(data: NodeData) -> NodeData:
    """Each edge's size follows from the party's own limits alone, and is told to nobody."""
    most = np.minimum(data.high[data.node], data.capacity if data.shaped else np.inf)
    return replace(data, size=next_powers_of_two(np.clip(most, 1 / LARGEST_NUMBER, LARGEST_NUMBER)))


def _party(game: Game, ends: list[_End], party: str) -> PartyData:
    names = list(dict.fromkeys(end.side.names[node] for end in ends for node in end.nodes[party].tolist()))
    outgoing, incoming = (end.cut(party, names) for end in ends)
    hub_edges = np.full(len(game.targets.names), -1.0)
    hub_edges[game.hubs_in(game.targets)] = game.edge_count + np.arange(game.hub_count)
    shared: dict[str, Any] = {"hub_edge": ends[1].spread(hub_edges, party, names, -1).astype(np.int32)}
    for key in ("privacy", "sensitivity"):
        given = [end.spread(column, party, names) for end in ends if (column := getattr(end.side, key)) is not None]
        if given and np.any(given):
            shared[key] = np.where(given[-1] > 0, given[-1], given[0])
    attacked = np.flatnonzero(incoming.budget[incoming.node]).astype(np.int32)
    attacked = attacked[np.argsort(incoming.edges[attacked])]
    if len(attacked):
        incoming = replace(incoming, attack_links={party: len(attacked)}, attacked=attacked)
    models = tuple(model for model in game.models if model.party == party)
    incoming = replace(incoming, attack_cost=game.attack_cost, models=models)
    return PartyData(replace(outgoing, **shared), replace(incoming, **shared))


def partition_by_owner(game: Game, owners: Owners, only: str | None = None) -> list[PartyData]:
    """One for each party, or for `only` that one. The game may have been halved: free edges are left out."""
    if game.free is not None:
        game = replace(game.on(~game.free), free=None)
    ends = [_End(game, "source", owners), _End(game, "target", owners)]
    parties = [only] if only else dict.fromkeys(owners.sources + owners.targets)
    return [_party(game, ends, party) for party in parties]


def as_one_party(game: Game) -> PartyData:
    owners = Owners(["all"] * len(game.sources.names), ["all"] * len(game.targets.names))
    models = tuple(replace(model, party="all") for model in game.models)
    return partition_by_owner(replace(game, models=models), owners)[0]


def held_nodes(game: Game, owners: Owners) -> dict[str, dict[str, list[str]]]:
    """For each party, the names that it holds among the sources and among the targets. A hub is among both."""
    held: dict[str, dict[str, list[str]]] = defaultdict(lambda: {"source": [], "target": []})
    for role, side, parties in (("source", game.sources, owners.sources), ("target", game.targets, owners.targets)):
        for name, party in zip(side.names, parties, strict=True):
            held[party][role].append(name)
    return dict(held)


def _by_name(names: list[Any], other_names: list[Any], column: Floats, usual: float) -> Floats:
    given = dict(zip(other_names, column.tolist(), strict=False))
    return np.array([given.get(name, usual) for name in names], np.float64)


def _tightened_side(side: NodeData, other: NodeData) -> NodeData:
    low = np.maximum(side.low, _by_name(side.nodes, other.nodes, other.low, 0.0))
    high = np.minimum(side.high, _by_name(side.nodes, other.nodes, other.high, np.inf))
    if side.role == "source" and side.own_model:  # What a hub may ship follows from what it may take in.
        high = np.where(side.is_hub, side.high, high)
    edges = side.edge_names
    count = len(edges)
    floor = _by_name(edges, other.edge_names, other.floor, 0.0)
    capacity = _by_name(edges, other.edge_names, other.capacity, np.inf)
    if side.shaped:
        floor = np.maximum(floor, side.floor) if len(side.floor) else floor
        capacity = np.minimum(capacity, side.capacity)
    elif floor.any() or np.isfinite(capacity).any():
        side = replace(side, shape=np.zeros(count, np.int8), threshold=np.zeros(count))
    side = replace(side, floor=floor, capacity=capacity) if side.shaped else side
    return replace(side, low=low, high=high)


def tightened(data: PartyData, other: PartyData, knows_hubs: bool) -> PartyData:
    """Within the limits that `other` has for the same nodes and edges. If it `knows_hubs`, their supplies count too."""
    if not (data.own_model and other.own_model):
        return PartyData(
            *(
                _tightened_side(side, other.side(side.role) or side) if not side.free.any() else side
                for side in data.sides
            )
        )
    outgoing, incoming = map(_tightened_side, data.sides, other.sides)
    theirs = other.sides[1]
    if knows_hubs:
        most = _by_name(data.nodes, theirs.nodes, np.where(theirs.is_hub, theirs.demand, np.inf), np.inf)
        least = _by_name(
            data.nodes, theirs.nodes, np.where(theirs.is_hub, theirs.demand - theirs.supply, -np.inf), -np.inf
        )
        demand = np.minimum(incoming.demand, most)
        supply = demand - np.maximum(incoming.demand - incoming.supply, least)
        kept = np.minimum(incoming.kept, supply.clip(0.0)) if len(incoming.kept) else incoming.kept
        incoming = replace(incoming, demand=demand, supply=supply, kept=kept)
    known = [model.document() for model in data.models]
    models = [model.constraints_alone() for model in other.models if model.document() not in known]
    return PartyData(outgoing, replace(incoming, models=(*data.models, *models)))


def has_same_limits(one: PartyData, other: PartyData) -> bool:
    keys = ("low", "high", "floor", "capacity", "supply", "demand")
    has_same_models = [model.document() for model in one.models] == [model.document() for model in other.models]
    return has_same_models and all(np.array_equal(one.column(key), other.column(key)) for key in keys)
