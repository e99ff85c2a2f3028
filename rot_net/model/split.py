"""Splits a game into the data of each service."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rot_net.model.errors import InputError
from rot_net.model.game import Game, Side
from rot_net.model.jit import Ints, take
from rot_net.model.node_data import ROLES, NodeData, Role


def fewest_services(game: Game) -> int:
    return 3 if game.budget.any() else 2


def node_count(game: Game) -> int:
    return len(game.sources.names) + len(game.targets.names) + int(np.count_nonzero(game.budget))


def node_labels(game: Game) -> dict[Role, list[str]]:
    """A name for every node that no other has, even where a source and a target share theirs."""
    sources = game.sources.names
    targets = game.targets.names
    shared = set(sources).intersection(targets)

    def labels(role: Role, names: list[str]) -> list[str]:
        return [f"{role}:{name}" if name in shared or ":" in name else name for name in names]

    attackers = [f"attacker:{targets[node]}" for node in np.flatnonzero(game.budget)]
    return {"source": labels("source", sources), "target": labels("target", targets), "attacker": attackers}


def _group_counts(game: Game, services: int) -> dict[Role, int]:
    """Give each further service to the role that has most work per service."""
    if services < fewest_services(game):
        raise InputError(
            f"--services {services} is too few: each role needs its own, so at least {fewest_services(game)}."
        )
    attacked = int(np.count_nonzero(game.budget))
    nodes = dict(zip(ROLES, (len(game.sources.names), len(game.targets.names), attacked), strict=True))
    work = {role: 4 * count + game.edge_count for role, count in nodes.items()}
    work["attacker"] = work["target"] * attacked // (2 * nodes["target"])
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

    def of(self, nodes: Ints) -> Ints:
        return np.repeat(np.arange(len(self.services), dtype=np.int32), np.diff(self.first))[nodes]


def _groupings(game: Game, services: int) -> dict[Role, _Grouping]:
    counts = _group_counts(game, services)
    sizes = (len(game.sources.names), len(game.targets.names), int(np.count_nonzero(game.budget)))
    groupings = {}
    labels = None
    for role, nodes in zip(ROLES, sizes, strict=True):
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
    if side.shape is not None or game.capacity is not None:
        count = len(utility)
        columns["shape"] = np.zeros(count, np.int8) if side.shape is None else side.shape[edges]
        columns["threshold"] = np.zeros(count) if side.threshold is None else side.threshold[edges]
        columns["capacity"] = np.full(count, np.inf) if game.capacity is None else game.capacity[edges]
    return columns


def split(game: Game, services: int | None = None) -> list[NodeData]:
    """Split into that many services, or by default into one per role. Sources come first, then targets."""
    groups = _groupings(game, fewest_services(game) if services is None else services)
    numbers = np.arange(game.edge_count, dtype=np.int32)
    victims = np.flatnonzero(game.budget)
    attacked = np.flatnonzero(take(game.budget > 0, game.targets.node) if len(victims) else ()).astype(np.int32)
    victim = game.targets.node[attacked]
    attacker = (np.cumsum(game.budget > 0, dtype=np.int32) - 1)[victim]
    attack: dict[str, Any] = {"attack_cost": game.attack_cost, "lowers_thresholds": game.lowers_thresholds}
    parts = []

    def trader(role: Role, side: Side, group: int, edges: Ints | slice) -> dict[str, Any]:
        first, last = groups[role].first[group : group + 2]
        noise = {
            key: column[first:last] for key in ("privacy", "sensitivity") if (column := getattr(side, key)) is not None
        }
        return (
            _utilities(game, side, edges)
            | noise
            | {
                "name": groups[role].services[group],
                "nodes": side.names[first:last],
                "low": side.low[first:last],
                "high": side.high[first:last],
                "minimize": game.minimize,
                "first_node": int(first),
                "edges": numbers[edges],
                "node": side.node[edges] - first if first else side.node[edges],
            }
        )

    ends = (groups["source"], game.sources.node), (groups["target"], game.targets.node)
    for group, (edges, links) in enumerate(_by_link(*ends[0], *ends[1])):
        parts.append(NodeData(role="source", links=links, **trader("source", game.sources, group, edges)))

    position = np.empty_like(numbers)
    to_attackers = _by_link(groups["target"], victim, groups["attacker"], attacker)
    for group, (edges, links) in enumerate(_by_link(*ends[1], *ends[0])):
        data = trader("target", game.targets, group, edges)
        hit, attack_links = next(to_attackers) if len(victims) else (slice(0), {})
        if attack_links:
            position[edges] = np.arange(len(data["edges"]))
            data |= attack | {"attack_links": attack_links, "attacked": position[attacked[hit]]}
            data["budget"] = game.budget[slice(*groups["target"].first[group : group + 2])]
        parts.append(NodeData(role="target", links=links, **data))

    from_attackers = _by_link(groups["attacker"], attacker, groups["target"], victim)
    for group, (name, (hit, links)) in enumerate(zip(groups["attacker"].services, from_attackers, strict=False)):
        first, last = groups["attacker"].first[group : group + 2]
        edges = attacked[hit]
        data = attack | {"budget": game.budget[victims[first:last]], "size": game.size[edges]}
        nodes = [game.targets.names[node] for node in victims[first:last].tolist()]
        parts.append(NodeData(name, "attacker", nodes, links, edges, attacker[hit] - first, **data))
    return parts
