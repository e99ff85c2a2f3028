"""Makes a game of an agreement and of some parties' own tables: one party's to join, or all of them to pool."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from itertools import chain
from math import inf
from pathlib import Path
from typing import Any

import numpy as np

from rot_net.files.formats.agreement import NODE_TABLES, Agreement, Document, agreement_of
from rot_net.files.formats.party_file import Entry, OwnTables, read_party
from rot_net.files.formats.topology import SHEET_SUFFIXES, Topology, read_network
from rot_net.files.tables.build import build_game
from rot_net.files.tables.table import Table
from rot_net.files.text import Reading, slugs
from rot_net.model.errors import InputError, listing
from rot_net.model.game import Game
from rot_net.model.node_data import EdgeName

_ROLES = ("source", "target")
_ATTACK = {"attack_budget", "attack_total", "attack_limit", "detection"}


def _table(entries: list[Entry], keys: tuple[str, ...] = ("name",)) -> Table:
    """An error names the file and the row that a number came from."""
    columns = dict.fromkeys([*keys, *(key for entry in entries for key in entry.row)])
    cells = {key: [entry.row.get(key) for entry in entries] for key in columns}
    table = Table("the parties' files", cells, len(entries), lambda row: entries[row].place)
    table.at = lambda row: entries[row].place  # type: ignore[method-assign]
    return table


def _with_distinct_names(parties: Mapping[str, OwnTables]) -> dict[str, OwnTables]:
    """Two parties may have chosen one name for their inner nodes. Each then gets its party's name in front."""
    names = {party: {node for table in own.nodes.values() for node in table} for party, own in parties.items()}
    counts = Counter(node for held in names.values() for node in held)

    def renamed(party: str, own: OwnTables) -> OwnTables:
        new = {node: f"{party}/{node}" for node in names[party] if counts[node] > 1 and party.partition(":")[2] != node}

        def entry_of(entry: Entry) -> Entry:
            return entry._replace(
                row=entry.row | {key: new[entry.row[key]] for key in ("name", *_ROLES) if entry.row.get(key) in new}
            )

        nodes = {
            key: {new.get(node, node): entry_of(table[node]) for node in table} for key, table in own.nodes.items()
        }
        edges = {(entry.row["source"], entry.row["target"]): entry for entry in map(entry_of, own.edges.values())}
        return own._replace(nodes=nodes, edges=edges)

    return {party: renamed(party, own) for party, own in parties.items()}


def _node_entries(agreement: Agreement, parties: Mapping[str, OwnTables]) -> dict[str, list[Entry]]:
    """A partner's node whose numbers are not at hand has no bounds."""
    tables = {key: [entry for own in parties.values() for entry in own.nodes[key].values()] for key in NODE_TABLES}
    for end, role in enumerate(_ROLES):
        met = {edge[end] for own in parties.values() for edge in own.edges}
        for party in agreement.parties.keys() - parties.keys():
            names = met.intersection(agreement.held[party][role])
            tables[f"{role}s"] += [Entry("the agreement", {"name": name, "owner": party}) for name in names]
    return {key: sorted(entries, key=lambda entry: entry.row["name"]) for key, entries in tables.items()}


def _priced(row: Document, minimize: bool) -> Document:
    """Its limits are left out, since its two ends may know different ones."""
    row = {"target_utility": 0.0} | {key: value for key, value in row.items() if key not in ("capacity", "min")}
    if minimize:
        row["cost"] = 0.0 - row.pop("target_utility")
        row["source_cost"] = 0.0 - row.pop("source_utility", 0.0)
    return row


def _attack_cost(agreement: Agreement, parties: Mapping[str, OwnTables]) -> float:
    costs = {
        party: agreement.game.attack_cost if own.attack_cost is None else own.attack_cost
        for party, own in parties.items()
        if any(_ATTACK & entry.row.keys() for entry in chain(own.edges.values(), *map(dict.values, own.nodes.values())))
    }
    if len(set(costs.values())) > 1:
        raise InputError(f"{listing(list(costs))} give different values of attack_cost, and a pooled problem has one.")
    return next(iter(costs.values()), agreement.game.attack_cost)


def game_of(agreement: Agreement, parties: Mapping[str, OwnTables]) -> Game:
    """Its edges are in the order of their names, so both ends of a link list them alike."""
    parties = _with_distinct_names(parties)
    known: dict[EdgeName, list[Entry]] = {}
    for own in parties.values():
        for edge, entry in own.edges.items():
            known.setdefault(edge, []).append(entry)
    rows = []
    limits = []
    for edge in sorted(known):
        entries = known[edge]
        merged = {key: value for entry in entries for key, value in entry.row.items()}
        rows.append(Entry(" or ".join(entry.place for entry in entries), _priced(merged, agreement.game.minimize)))
        ends = [next((one.row for one in entries if f"{role}_utility" in one.row), {}) for role in _ROLES]
        limits.append([[end.get("capacity", inf) for end in ends], [end.get("min", 0.0) for end in ends]])
    sources, targets, hubs = map(_table, _node_entries(agreement, parties).values())
    game = build_game(_table(rows, _ROLES), sources, targets, hubs)
    capacity, floor = np.array(limits).transpose(1, 2, 0)
    assert game.owners is not None
    return replace(
        game,
        owners=game.owners._replace(capacity=capacity, floor=floor),
        capacity=capacity.min(axis=0) if np.isfinite(capacity).any() else None,
        floor=floor.max(axis=0) if floor.any() else None,
        attack_cost=_attack_cost(agreement, parties),
        attack_thresholds=agreement.game.attack_thresholds,
        whole=agreement.game.whole,
        models=tuple(own.model for own in parties.values() if own.model),
    )


def _file_of(party: str, slug: str, path: Path) -> Path:
    names = [name for name in dict.fromkeys([party, slug]) if Path(name).name == name]
    files = [path.with_name(name + suffix) for name in names for suffix in (".toml", ".py", *SHEET_SUFFIXES)]
    found = [file for file in files if file.is_file() and file != path]
    if not found:
        raise InputError(
            f"{path}: this is an agreement, and there is no file of {party}'s beside it, such as {names[0]}.toml, "
            f"{names[0]}.py or {names[0]}.csv. To take part with your own file alone, use `rot-net join`."
        )
    rivals = [file for file in found if file.suffix in (".toml", ".py")] or found  # These may keep tables beside them.
    if len(rivals) > 1:
        raise InputError(f"{path}: {listing([file.name for file in rivals])} could each be {party}'s file. Keep one.")
    return rivals[0]


def pooled(document: dict[str, Any], path: Path, reading: Reading) -> Topology:
    """An agreement with each party's file beside it. Its `[network]` is for the emulator."""
    agreed = {key: value for key, value in document.items() if key != "network"}
    agreement = agreement_of(agreed, path, reading, needs_keys=False)
    files = {party: _file_of(party, slug, path) for party, slug in slugs(agreement.parties).items()}
    quietly = replace(reading, note=lambda line: None if ": read " in line and ";" not in line else reading.note(line))
    game = game_of(agreement, {party: read_party(file, agreement, party, quietly) for party, file in files.items()})
    reading.note(f"{path}: read the agreement, and beside it {listing([file.name for file in files.values()])}.")
    scenario, network = read_network(document.get("network", {}), path.parent, f"{path}, network", reading)
    settings: dict[str, object] = {key: document[key] for key in ("tol", "pacing") if key in document}
    if agreement.absent_after:
        settings |= {"on_lost": "replan", "patience": agreement.absent_after}
    return Topology(game, scenario, network, settings=settings)
