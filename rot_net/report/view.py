"""What the page's script draws, as plain data. The live page and the report get the same."""

from collections.abc import Iterable, Mapping, Sequence
from heapq import nsmallest
from itertools import chain, groupby, islice, pairwise
from typing import Any

import numpy as np

from rot_net.audit.records import AuditRow, ServiceRow
from rot_net.audit.result import Outcome, Row
from rot_net.jit import Floats, Ints
from rot_net.model.game import Layout
from rot_net.report.words import effort, harm_of_attack, price_rows, provenance, sentences

MOST_ROWS = 500
MOST_POINTS = 1500
MOST_CELLS = 60  # along each side of the heat map
MOST_SERVICES_DRAWN = 48
MOST_HUB_STAGES = 3
MOST_LISTED = 8  # A larger party's nodes are dots, with no labels or edges of their own.
MOST_DOTS = 48
MOST_ARROWS = 5000


def _bands(names: list[str], node: Any) -> tuple[list[str], Any]:
    """Consecutive nodes share a row or column of the heat map, if there are too many."""
    count = min(len(names), MOST_CELLS)
    firsts = [-(-band * len(names) // count) for band in range(count + 1)]
    labels = [names[a] if b - a == 1 else f"{names[a]} to {names[b - 1]}" for a, b in pairwise(firsts)]
    return labels, node.astype(np.int64) * count // len(names)


def _heat(layout: Layout, amounts: Floats, attacked: Sequence[str]) -> Row:
    used = np.flatnonzero(amounts > 1e-6 * amounts.max(initial=0.0))
    (rows, row) = _bands(layout.sources, layout.source[used])
    (columns, column) = _bands(layout.targets, layout.target[used])
    cells = np.bincount(row * len(columns) + column, amounts[used], len(rows) * len(columns))
    victims = set(attacked)
    marked = (
        [index for index, name in enumerate(columns) if name in victims] if len(columns) == len(layout.targets) else []
    )
    return {"rows": rows, "columns": columns, "cells": cells.reshape(len(rows), -1).tolist(), "attacked": marked}


def _largest(layout: Layout, size: Floats, **columns: Floats) -> Row:
    edges = np.flatnonzero(size > 1e-6 * size.max(initial=0.0))
    shown = edges if len(edges) <= MOST_ROWS else edges[np.argpartition(-size[edges], MOST_ROWS)[:MOST_ROWS]]
    rows = [
        {"source": layout.sources[layout.source[edge]], "target": layout.targets[layout.target[edge]]}
        | {key: float(column[edge]) for key, column in columns.items()}
        for edge in np.sort(shown)
    ]
    return {"rows": rows, "count": len(edges)}


def _state(service: str, outcome: Outcome, states: Mapping[str, str]) -> str:
    if service in outcome.accused:
        return "accused"
    if service in outcome.lost:
        return "down"
    return states.get(service, "")


def _stages(nodes: list[Row], ends: list[tuple[int, int]]) -> list[int]:
    """Sources are stage 0, and a hub one more than the nearest that feeds it. Targets, then attackers, come last."""
    roles = [node["role"] for node in nodes]
    senders = {tail for tail, _ in ends}
    receivers = {head for _, head in ends}
    for index, node in enumerate(nodes):
        # A party of sources and targets stands between the others only if it both receives from them and ships to them.
        if node["members"] and index not in senders & receivers:
            roles[index] = "target" if index in receivers else "source"
    stages = {index: 0 for index, role in enumerate(roles) if role == "source"}
    hubs = [index for index, role in enumerate(roles) if role == "hub"]
    for stage in range(1, MOST_HUB_STAGES + 1):
        fed = {head for tail, head in ends if tail in stages}
        waiting = [hub for hub in hubs if hub not in stages]
        stages |= dict.fromkeys([hub for hub in waiting if hub in fed and stage < MOST_HUB_STAGES] or waiting, stage)
    last = max(stages.values(), default=0) + 1
    return [stages.get(index, last + (node["role"] == "attacker")) for index, node in enumerate(nodes)]


def _held_by(services: Sequence[ServiceRow], names: Mapping[str, list[str]]) -> list[Mapping[str, list[str]]]:
    """Each service's nodes, by role. Unless it names them, it holds the next ones of its role. A hub has both roles."""
    left = {role: iter(listed) for role, listed in names.items()}
    held: list[Mapping[str, list[str]]] = []
    for service in services:
        roles = ("source", "target") if service.role == "hub" else (service.role,)
        following = list(islice(left[service.role], service.nodes))
        held.append(service.holds or dict.fromkeys(roles, following))
    return held


def _members(service: ServiceRow, victims: set[str], hubs: set[str]) -> list[Row]:
    """The nodes to draw in a party's box. A party that is one node of its own name needs no box."""
    if not service.holds:
        return []
    members = [
        {"label": name, "role": "hub" if name in hubs else role, "attacked": role == "target" and name in victims}
        for role in ("source", "target")
        for name in service.holds[role]
        if role == "target" or name not in hubs
    ]
    members.sort(key=lambda member: ("source", "hub", "target").index(str(member["role"])))
    return [] if [member["label"] for member in members] == [service.name] else members


def _flows(outcome: Outcome, nodes: list[Row], homes: Mapping[str, Ints]) -> list[Row]:
    """What flows between the services at `ends`, from and to their `members`. Member 0 stands for an unlisted whole."""
    layout = outcome.layout
    places = {}
    for role, names in (("source", layout.sources), ("target", layout.targets)):
        member_of = {
            member["label"]: index
            for node in nodes
            if node["listed"]
            for index, member in enumerate(node["members"])
            if member["role"] in (role, "hub")
        }
        places[role] = homes[role] * MOST_LISTED + np.array([member_of.get(name, 0) for name in names], np.int64)
    size = len(nodes) * MOST_LISTED
    pair = places["source"][layout.source] * size + places["target"][layout.target]
    amounts = np.bincount(pair, outcome.amounts)
    flows = []
    for key in np.flatnonzero(np.bincount(pair)).tolist():
        tail, head = divmod(key, size)
        if tail != head:
            ends, members = zip(divmod(tail, MOST_LISTED), divmod(head, MOST_LISTED), strict=True)
            flows.append({"ends": ends, "members": members, "flow": float(amounts[key])})
    return flows


def _graph(outcome: Outcome, states: Mapping[str, str], faults: Mapping[tuple[str, str], Row]) -> Row | None:
    """The services, or with no network the nodes, and the flow between each pair."""
    layout = outcome.layout
    victims = set(outcome.attacked)
    names = {
        "source": layout.sources[: len(layout.sources) - layout.hubs],
        "target": layout.targets[: len(layout.targets) - layout.hubs],
        "hub": layout.hub_names,
        "attacker": outcome.attacked,
    }
    if (len(outcome.services) or sum(map(len, names.values()))) > MOST_SERVICES_DRAWN:
        return None
    services = outcome.services or [
        ServiceRow(name=f"{role}:{name}", role=role, nodes=1) for role, held in names.items() for name in held
    ]
    held = _held_by(services, names)
    homes = {}
    for role, listed in (("source", layout.sources), ("target", layout.targets), ("attacker", outcome.attacked)):
        home = {name: index for index, own in enumerate(held) for name in own.get(role, ())}
        homes[role] = np.array([home.get(name, 0) for name in listed], np.int64)
    nodes: list[Row] = []
    hubs = set(layout.hub_names)
    for service, own in zip(services, held, strict=True):
        label = f"{service.nodes:,} {service.role}s" if service.nodes > 1 else next(chain(*own.values()))
        members = _members(service, victims, hubs)
        nodes.append(
            {key: service[key] for key in ("name", "role", "nodes")}
            | {"label": service.name if service.holds else label, "state": _state(service.name, outcome, states)}
            | {"attacked": not victims.isdisjoint(own.get("target", ()))}
            | {"members": members[:MOST_DOTS], "listed": 0 < len(members) <= MOST_LISTED}
        )
    pair = homes["source"][layout.source] * len(nodes) + homes["target"][layout.target]
    flows = np.bincount(pair, outcome.amounts, len(nodes) ** 2)
    target_of = dict(zip(layout.targets, homes["target"].tolist(), strict=True))
    ends = [divmod(int(key), len(nodes)) for key in np.flatnonzero(np.bincount(pair))]
    if any(service.holds for service in services):  # Inner edges and attackers are within such a party.
        ends = [(one, other) for one, other in ends if one != other]
    else:
        attackers = zip(outcome.attacked, homes["attacker"], strict=True)
        ends += sorted({(target_of[name], int(home)) for name, home in attackers})
    counts = {(row["from"], row["to"]): row for row in outcome.links}
    links = []
    for one, other in ends:
        ways = [(nodes[one]["name"], nodes[other]["name"]), (nodes[other]["name"], nodes[one]["name"])]
        seen = max(counts[way]["dropped"] / max(counts[way]["sent"], 1) if way in counts else 0.0 for way in ways)
        loss = max(faults.get(way, {}).get("loss", 0.0) for way in ways) if faults else seen
        cut = any(faults.get(way, {}).get("cut", False) for way in ways)
        links.append({"ends": [one, other], "flow": float(flows[one * len(nodes) + other]), "loss": loss, "cut": cut})
    for node, stage in zip(nodes, _stages(nodes, ends), strict=True):
        node["stage"] = stage
    return {"nodes": nodes, "links": links, "flows": _flows(outcome, nodes, homes)}


def _thinned(history: list[AuditRow]) -> list[AuditRow]:
    """Each phase keeps its last audit."""
    stride = max(len(history) // MOST_POINTS, 1)
    phases = groupby(history, key=lambda row: row.version)
    return [row for _, rows in phases for row in list(rows)[::-stride][::-1]]


def view_of(
    outcome: Outcome, states: Mapping[str, str] | None = None, faults: Mapping[tuple[str, str], Row] | None = None
) -> Row:
    layout = outcome.layout
    prices = outcome.pricing.found
    binding = sum(map(len, prices.binds.values())) if prices else 0
    harm = harm_of_attack(outcome)
    shifts = {"shift": outcome.shifts, "threshold_shift": outcome.threshold_shifts}
    figures = (
        "without_attack",
        "under_attack",
        "value",
        "bound",
        "gap",
        "rounds",
        "seconds",
        "messages",
        "options",
        "events",
        "version",
    )
    shifted = np.maximum(np.abs(outcome.shifts), np.abs(outcome.threshold_shifts))
    links = sorted(outcome.links, key=lambda row: -row["dropped"]) if len(outcome.links) > MOST_ROWS else outcome.links
    return {key: getattr(outcome, key) for key in figures} | {
        "status": outcome.status.value,
        "sentences": sentences(outcome),
        "effort": effort(outcome),
        "minimize": layout.minimize,
        "history": _thinned(outcome.history),
        "phases": outcome.phases,
        "graph": _graph(outcome, states or {}, faults or {}),
        "heat": _heat(layout, outcome.amounts, outcome.attacked),
        "plan": _largest(layout, outcome.amounts, amount=outcome.amounts),
        "attack": _largest(layout, shifted, **shifts) if harm is None else _largest(layout, harm, harm=harm, **shifts),
        "attacked": bool(outcome.attacked),
        "provenance": provenance(outcome),
        "prices": {"rows": price_rows(outcome, MOST_ROWS), "count": binding},
        "evidence": {"rows": outcome.evidence[:MOST_ROWS], "count": len(outcome.evidence)},
        "services": [row["name"] for row in outcome.services[:MOST_ROWS]],
        "shortfall": {"rows": outcome.shortfall[:MOST_ROWS], "count": len(outcome.shortfall)},
        "links": {"rows": links[:MOST_ROWS], "count": len(links)},
    }


def stretch_of(trace: Iterable[Row], start: float) -> list[Row]:
    """The first messages sent from `start` on."""
    return nsmallest(MOST_ARROWS, (row for row in trace if row["time"] >= start), key=lambda row: row["time"])
