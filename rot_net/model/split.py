"""Partitions a game into the data of each service."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rot_net.jit import Floats, Ints, take
from rot_net.model.errors import InputError
from rot_net.model.game import NODE_COLUMNS, Game, Side
from rot_net.model.local_problem import LocalProblem
from rot_net.model.node_data import ROLES, NodeData, PartyData, Role
from rot_net.model.uncertainty import UncertaintySet


def _node_counts(game: Game) -> dict[Role, int]:
    hubs = game.hub_count
    attacked = int(np.count_nonzero(game.budget))
    return dict(
        zip(ROLES, (len(game.sources.names) - hubs, len(game.targets.names) - hubs, attacked, hubs), strict=True)
    )


def fewest_services(game: Game) -> int:
    return sum(count > 0 for count in _node_counts(game).values())


def node_count(game: Game) -> int:
    return sum(_node_counts(game).values())


def node_labels(game: Game) -> dict[Role, list[str]]:
    """A name for every node that no other has, even where a source and a target share theirs."""
    counts = _node_counts(game)
    sources = game.sources.names[: counts["source"]]
    targets = game.targets.names[: counts["target"]]
    shared = set(sources).intersection(targets)

    def labels(role: Role, names: list[str]) -> list[str]:
        return [f"{role}:{name}" if name in shared or ":" in name else name for name in names]

    return {
        "source": labels("source", sources),
        "target": labels("target", targets),
        "attacker": [f"attacker:{game.targets.names[node]}" for node in np.flatnonzero(game.budget)],
        "hub": labels("hub", game.targets.names[counts["target"] :]),
    }


def _group_counts(game: Game, services: int, edges: int) -> dict[Role, int]:
    """Give each further service to the role that has most work per service."""
    if services < fewest_services(game):
        raise InputError(
            f"--services {services} is too few: each role needs its own, so at least {fewest_services(game)}."
        )
    nodes = _node_counts(game)
    work = {role: 4 * count + edges for role, count in nodes.items()}
    work["attacker"] = work["target"] * nodes["attacker"] // (2 * len(game.targets.names))
    groups = {role: min(count, 1) for role, count in nodes.items()}
    for _ in range(min(services, sum(nodes.values())) - sum(groups.values())):
        roomy = [role for role in ROLES if groups[role] < nodes[role]]
        groups[max(roomy, key=lambda role: work[role] / groups[role])] += 1
    return groups


@dataclass(frozen=True)
class _Grouping:
    """One role's nodes, cut into consecutive groups."""

    services: list[str]
    first: Ints  # group g holds the nodes first[g]:first[g + 1]

    def nodes(self, group: int) -> slice:
        return slice(int(self.first[group]), int(self.first[group + 1]))

    def of(self, nodes: Ints) -> Ints:
        """The group of each of these nodes."""
        return np.repeat(np.arange(len(self.services), dtype=np.int32), np.diff(self.first))[nodes]

    def then(self, other: "_Grouping") -> "_Grouping":
        """With the other's nodes after its own."""
        return _Grouping(self.services + other.services, np.concatenate([self.first, self.first[-1] + other.first[1:]]))


def _groupings(game: Game, services: int, edges: int) -> dict[Role, _Grouping]:
    counts = _group_counts(game, services, edges)
    groupings = {}
    labels = None
    for role, nodes in _node_counts(game).items():
        if counts[role] == nodes > 0:
            labels = labels or node_labels(game)
            names = labels[role]
        else:
            names = [f"{role}s:{group + 1}" for group in range(counts[role])]
        first = np.arange(counts[role] + 1) * nodes // max(counts[role], 1)
        groupings[role] = _Grouping(names, first.astype(np.int32))
    return groupings


def _by_link(
    own: _Grouping, own_node: Ints, other: _Grouping, other_node: Ints
) -> Iterator[tuple[Ints | slice, dict[str, int]]]:
    """For each of `own`'s services: its edges, link by link, and how many each link has."""
    if len(own.services) == len(other.services) == 1:  # A slice shares the game's arrays.
        yield slice(None), {other.services[0]: len(own_node)} if len(own_node) else {}
        return
    mine = own.of(own_node)
    theirs = other.of(other_node)
    key = mine.astype(np.int64) * len(other.services) + theirs
    key = key.astype(np.min_scalar_type(len(own.services) * len(other.services)))  # for the radix sort
    order = np.argsort(key, kind="stable").astype(np.int32)
    for edges in np.split(order, np.cumsum(np.bincount(mine, minlength=len(own.services)))[:-1]):
        peers, counts = np.unique(theirs[edges], return_counts=True)
        yield edges, {other.services[peer]: int(count) for peer, count in zip(peers, counts, strict=True)}


def _utilities(game: Game, side: Side, edges: Ints | slice) -> dict[str, Any]:
    utility = side.utility[edges]
    columns: dict[str, Any] = {"utility": utility, "size": game.size[edges]}
    columns |= {key: column[edges] for key in ("floor", "free") if (column := getattr(game, key)) is not None}
    if (limit := side.shift_limits(edges)) is not None:
        columns["limit"] = limit
    if side.shape is not None or game.capacity is not None or game.floor is not None or side.node_curves:
        count = len(utility)
        columns["shape"] = np.zeros(count, np.int8) if side.shape is None else side.shape[edges]
        columns["threshold"] = np.zeros(count) if side.threshold is None else side.threshold[edges]
        columns["capacity"] = np.full(count, np.inf) if game.capacity is None else game.capacity[edges]
    return columns


class _Splitter:
    """Makes the sides of one game's services."""

    def __init__(self, game: Game, groups: dict[Role, _Grouping], names_partners: bool) -> None:
        self.game = game
        self.names_partners = names_partners
        self.source_groups = groups["source"].then(groups["hub"])
        self.target_groups = groups["target"].then(groups["hub"])
        self.attacker_groups = groups["attacker"]
        self.edge_numbers = np.arange(game.edge_count, dtype=np.int32)
        compromised = game.budget > 0
        self.victims = np.flatnonzero(compromised)
        self.attacked = np.flatnonzero(take(compromised, game.targets.node) if len(self.victims) else ()).astype(
            np.int32
        )
        # Per attacked edge: its target, and its attacker's number among the attackers.
        self.victim_of = game.targets.node[self.attacked]
        self.attacker_of = (np.cumsum(compromised, dtype=np.int32) - 1)[self.victim_of]
        self.attack_rules: dict[str, Any] = {
            "attack_cost": game.attack_cost,
            "lowers_thresholds": game.lowers_thresholds,
        }

    def _shortage(self, side: Side) -> dict[str, Floats]:
        """A target may miss its min, and the source half of a hub may ship what it was to keep."""
        game = self.game
        if game.shortage is None:
            return {}
        if side is game.targets:
            return {"shortage_cost": game.shortage.cost, "wanted": game.shortage.wanted}
        hubs = int(np.count_nonzero(game.free)) if game.free is not None else 0
        columns = {"shortage_cost": game.shortage.cost, "kept": game.shortage.kept}
        return {key: np.pad(one[len(one) - hubs :], (len(side.names) - hubs, 0)) for key, one in columns.items()}

    def _trader(self, side: Side, nodes: slice, edges: Ints | slice) -> dict[str, Any]:
        """The fields that sources and targets have alike."""
        columns = {key: column[nodes] for key in NODE_COLUMNS if (column := getattr(side, key)) is not None}
        columns |= {key: column[nodes] for key, column in self._shortage(side).items()}
        if self.names_partners:
            other = self.game.targets if side is self.game.sources else self.game.sources
            columns["partners"] = [other.names[node] for node in other.node[edges].tolist()]
        return {
            **columns,
            **_utilities(self.game, side, edges),
            "nodes": side.names[nodes],
            "first_node": nodes.start,
            "edges": self.edge_numbers[edges],
            "node": side.node[edges] - nodes.start if nodes.start else side.node[edges],
            "minimize": self.game.minimize,
        }

    def sources(self) -> Iterator[NodeData]:
        game = self.game
        groups = self.source_groups
        for group, (edges, links) in enumerate(
            _by_link(groups, game.sources.node, self.target_groups, game.targets.node)
        ):
            fields = self._trader(game.sources, groups.nodes(group), edges)
            yield NodeData(groups.services[group], "source", links=links, **fields)

    def targets(self) -> Iterator[NodeData]:
        game = self.game
        groups = self.target_groups
        position = np.empty_like(self.edge_numbers)  # of each edge in its target's service
        to_attackers = _by_link(groups, self.victim_of, self.attacker_groups, self.attacker_of)
        for group, (edges, links) in enumerate(
            _by_link(groups, game.targets.node, self.source_groups, game.sources.node)
        ):
            fields = self._trader(game.targets, groups.nodes(group), edges)
            hit, attack_links = next(to_attackers) if len(self.victims) else (slice(0), {})
            if attack_links:
                position[edges] = np.arange(len(fields["edges"]))
                fields |= self.attack_rules
                fields["attack_links"] = attack_links
                fields["attacked"] = position[self.attacked[hit]]
                fields["budget"] = game.budget[groups.nodes(group)]
            yield NodeData(groups.services[group], "target", links=links, **fields)

    def attackers(self) -> Iterator[NodeData]:
        game = self.game
        groups = self.attacker_groups
        if not groups.services:
            return
        totals = game.targets.attack_total
        for group, (hit, links) in enumerate(_by_link(groups, self.attacker_of, self.target_groups, self.victim_of)):
            victims = self.victims[groups.nodes(group)]
            edges = self.attacked[hit]
            yield NodeData(
                groups.services[group],
                "attacker",
                nodes=[game.targets.names[node] for node in victims.tolist()],
                links=links,
                edges=edges,
                node=self.attacker_of[hit] - groups.first[group],
                size=game.size[edges],
                budget=game.budget[victims],
                attack_total=np.empty(0) if totals is None else totals[victims],
                **self.attack_rules,
            )


def partition(game: Game, services: int, names_partners: bool = False, edges: int | None = None) -> list[PartyData]:
    """Into that many services: the sources', and then those of the targets, the hubs and the attackers.

    A game that has lost some of its `edges` is grouped as it was with all of them.
    """
    splitter = _Splitter(game, _groupings(game, services, edges or game.edge_count), names_partners)
    sides: dict[str, list[NodeData]] = {}
    for side in (*splitter.sources(), *splitter.targets(), *splitter.attackers()):
        sides[side.name] = [*sides.pop(side.name, ()), side]
    return [PartyData(*own) for own in sides.values()]


def split(game: Game) -> list[NodeData]:
    """For code that holds the whole game: one side for all that ships, one for all that receives, and the attackers."""
    halves_as_nodes = game if game.hubs is None else replace(game, hubs=None)
    return [party.sides[0] for party in partition(halves_as_nodes, fewest_services(halves_as_nodes))]


class LocalProblems:
    """A whole game as its three parties, for code that holds all of it.

    The sources and the targets list their edges in the game's order. The attacker's are `attacker.data.edges`.
    """

    def __init__(self, game: Game) -> None:
        sources, targets, *_ = split(game)
        self.game = game
        self.sources = LocalProblem(sources)
        self.targets = LocalProblem(targets)
        self.attacker: UncertaintySet | None = None
        if len(targets.attacked):
            (link,) = targets.attack_links
            self.attacker = UncertaintySet(targets.threat(link))

    def multipliers(self, prices: Floats, hints: tuple[Floats, Floats] | None) -> tuple[Floats, Floats]:
        """Each source's and each target's θ at these prices."""
        source_hint, target_hint = hints or (None, None)
        return self.sources.multipliers(prices, source_hint), self.targets.multipliers(prices, target_hint)


def service_names(game: Game, services: int) -> tuple[list[str], list[str]]:
    """The service that `partition` gives each source, and each target."""
    groups = _groupings(game, services, game.edge_count)
    sides = (groups[role].then(groups["hub"]) for role in ("source", "target"))
    sources, targets = (np.repeat(side.services, np.diff(side.first)).tolist() for side in sides)
    return sources, targets
