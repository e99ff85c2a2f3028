"""Drafts an agreement from a topology, and a file for each of its parties."""

from collections import defaultdict
from collections.abc import Callable, Collection
from pathlib import Path
from typing import NamedTuple

import tomli_w

from rot_net.files.formats.agreement import Document, check_address, check_key, party_named
from rot_net.files.formats.writer import inline, rows_of, tables_of
from rot_net.files.staging import staged
from rot_net.files.tables.table import PRICES
from rot_net.files.text import as_text, refuse_existing, slugs, write_file
from rot_net.model.errors import InputError, listing
from rot_net.model.game import Game, Owners
from rot_net.model.node_data import PartyData
from rot_net.model.owners import owners_of, partition_by_owner
from rot_net.network.permissions import PRIVATE
from rot_net.prepare.compatibility import Capability, capabilities_of, check_compatible

AGREEMENT = "agreement.toml"
_OWN_HEADING = "# Drafted by `rot-net draft --private`. Only its own party needs this file.\n"
_HEADING = "# Drafted by `rot-net draft`. It holds no utilities or costs. Every party needs the same agreement.\n"


def _rows(game: Game) -> dict[str, list[Document]]:
    if game.models:
        raise InputError(
            "draft splits a topology among parties. These have their own models, and their agreement already."
        )
    return {key: rows_of(columns) for key, columns in tables_of(game).items()}


def _without(row: Document, keys: Collection[str]) -> Document:
    return {key: value for key, value in row.items() if key not in keys}


def _text(document: Document) -> str:
    """With each row of a table on one line."""
    tables = {key: rows for key, rows in document.items() if isinstance(rows, list)}
    lines = [f"{key} = {inline(rows)}\n" for key, rows in tables.items()]
    return tomli_w.dumps(_without(document, tables)) + "".join(lines)


def _ends(game: Game, owners: Owners) -> list[tuple[str, str]]:
    """The parties at the two ends of each edge."""
    nodes = zip(game.sources.node.tolist(), game.targets.node.tolist(), strict=True)
    return [(owners.sources[source], owners.targets[target]) for source, target in nodes]


def _public_tables(game: Game, owners: Owners, private: bool) -> Document:
    tables = _rows(game)
    if not private:
        return {key: [_without(row, (*PRICES, "owner")) for row in rows] for key, rows in tables.items()}
    on_both_sides = set(game.sources.names).intersection(game.targets.names).difference(game.layout.hub_names)
    listed = {
        key: [{"name": name} for name in sorted(on_both_sides)] for key in ("sources", "targets") if on_both_sides
    }
    edges = zip(tables["edges"], _ends(game, owners), strict=True)
    public = ("source", "target", "capacity", "min")
    return listed | {
        "edges": [{key: row[key] for key in public if key in row} for row, ends in edges if len(set(ends)) > 1]
    }


def _own_files(game: Game, owners: Owners) -> dict[str, str]:
    """A topology for each party, with its own nodes and its own end of each edge."""
    tables = _rows(game)
    hubs = game.hubs_in(game.targets)
    holders = {"sources": owners.sources, "targets": owners.targets, "hubs": owners.targets[hubs]}
    own: dict[str, dict[str, list[Document]]] = defaultdict(lambda: defaultdict(list))
    for key, parties in holders.items():
        for row, party in zip(tables.get(key, ()), parties, strict=False):
            own[party][key].append(_without(row, ["owner"]))
    for row, (sender, receiver) in zip(tables["edges"], _ends(game, owners), strict=True):
        if sender == receiver:
            own[sender]["edges"].append(row)
            continue
        for party, other in ((sender, "target"), (receiver, "source")):
            theirs = [key for key in row if key.startswith(f"{other}_") or (key, other) == ("attack_limit", "target")]
            edge = _without(row, [*theirs, "capacity", "min", "source_cost"])
            own[party]["edges"].append(
                edge | ({"cost": row.get("source_cost", 0.0)} if game.minimize and party == sender else {})
            )
    return {party: _OWN_HEADING + _text(tables) for party, tables in own.items()}


def _party_table(name: str, nodes: list[str], key: str | None, address: str | None) -> str:
    table = tomli_w.dumps({"parties": {name: {"key": key or ""} | ({"address": address} if address else {})}})
    if nodes not in ([name], [name.partition(":")[2]]):
        table += tomli_w.dumps({"nodes": nodes})
    if not key:
        table = table.replace('key = ""\n', 'key = ""  # what `rot-net keygen` printed for this party\n')
    return table if address else table + '# address = "HOST:PORT"  # only if it can be dialled\n'


def _by_party(given: dict[str, str], parties: list[str], flag: str, check: Callable[[str, str], str]) -> dict[str, str]:
    return {party_named(name, parties, flag): check(value, f"{flag} {name}") for name, value in given.items()}


def _blank_sheet(party: PartyData, minimize: bool) -> str:
    """A party with several nodes, or with edges both ways, names both ends of each edge."""
    has_both_ends = party.role == "hub" or len(party.nodes) > 1
    rows = dict.fromkeys(party.edge_names) if has_both_ends else zip(party.partners)
    header = ("source,target" if has_both_ends else "partner") + (",cost" if minimize else ",utility")
    return "".join(f"{line}\n" for line in [header, *(",".join(map(as_text, names)) + "," for names in rows)])


class Drafting(NamedTuple):
    keys: dict[str, str]
    addresses: dict[str, str]
    private: bool  # The agreement has only the edges between parties, and each party's file has all its numbers.


def _agreement_text(game: Game, owners: Owners, parts: dict[str, PartyData], how: Drafting) -> str:
    document: Document = {"objective": "minimize" if game.minimize else "maximize"}
    document |= {key: value for key in ("attack_cost", "attack_thresholds", "whole") if (value := getattr(game, key))}
    document |= _public_tables(game, owners, how.private)
    public = {row[role] for row in document["edges"] for role in ("source", "target")}
    tables = []
    for name, data in parts.items():
        nodes = [node for node in data.nodes if node in public or not how.private]
        if not nodes:
            raise InputError(f"{name} shares no edge with another party, so it has no part in an agreement. Remove it.")
        tables.append(_party_table(name, nodes, how.keys.get(name), how.addresses.get(name)))
    return "\n".join([_HEADING + _text(document), *tables])


def draft(game: Game, how: Drafting, folder: Path, overwrite: bool) -> list[str]:
    """Returns lines that say what was written, and what is left to fill in."""
    if game.constant:
        raise InputError("an agreement cannot have a constant, which is no party's own. Remove it from the topology.")
    check_compatible(
        {Capability.JOIN, *capabilities_of(game), *([Capability.OWNERS] if how.private else [])} - {Capability.WHOLE}
    )
    owners = owners_of(game)
    parts = {data.name: data for data in partition_by_owner(game, owners)}
    names = list(parts)
    keys = _by_party(how.keys, names, "--key", check_key)
    addresses = _by_party(how.addresses, names, "--address", check_address)
    agreement = _agreement_text(game, owners, parts, Drafting(keys, addresses, how.private))
    texts = (
        _own_files(game, owners) if how.private else {name: _blank_sheet(parts[name], game.minimize) for name in names}
    )
    files = {slug + (".toml" if how.private else ".csv"): texts[name] for name, slug in slugs(names).items()}
    refuse_existing((folder / file for file in (AGREEMENT, *files)), overwrite)
    with staged(folder) as stage:
        write_file(stage.draft / AGREEMENT, agreement)
        for file, text in files.items():  # A file keeps its mode when its party edits it.
            write_file(stage.draft / file, text, PRIVATE)
    kind = "a file with its own numbers" if how.private else "a blank data sheet"
    lines = [f"Wrote {folder / AGREEMENT}, and {kind} for each party: {listing(list(files))}."]
    if game.has_node_curves and not how.private:
        lines.append("Every party can read the curves in it. To keep one private, move it to that party's sheet.")
    if how.private and (game.capacity is not None or game.floor is not None):
        lines.append(
            "The limits of the shared edges are in the agreement. To keep one private, move it to a party's file."
        )
    if keyless := [name for name in names if name not in keys]:
        lines.append(f"Still to fill in: a key for {listing(keyless)}.")
    if apart := [name for name in names if name not in addresses and parts[name].links.keys() - addresses.keys()]:
        lines.append(f"Still to fill in: an address at one end of each edge between {listing(apart)}.")
    return lines
