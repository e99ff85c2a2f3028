"""An agreement: the edges between parties, and each party's nodes, key and address. See docs/parties.md.

It may also hold anything else of a topology that all may know, except utilities and costs.
"""

import json
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from hashlib import sha256
from math import inf
from pathlib import Path
from typing import Any

import numpy as np

from rot_net.files.formats.topology import FORMAT, KEYS, SHEET_SUFFIXES, Topology, topology_of
from rot_net.files.keys import AGREEMENT, PARTY
from rot_net.files.tables.cells import is_blank, name_of
from rot_net.files.tables.sheets import open_sheet, split_sheet
from rot_net.files.tables.table import PRICES, TEXT_KEYS
from rot_net.files.text import Reading, check_format, from_text, read_toml
from rot_net.model import shapes
from rot_net.model.errors import InputError, check_known, listing, unknown
from rot_net.model.game import Game, Owners, Side
from rot_net.model.owners import held_nodes, owners_of
from rot_net.model.settings import Settings
from rot_net.model.split import node_labels
from rot_net.network.addresses import Address
from rot_net.network.keys import Contact, is_key
from rot_net.network.units import duration

OBJECTIVES = ("maximize", "minimize")
_SETTINGS = ("tol", "pacing")
_OWN_KEYS = tuple(AGREEMENT)
MOST_PARTIES = 1000  # with absent_after, since a confirmation says of each whether it is there
_NOT_TAKEN = {
    "constant": "it changes no plan, and is no party's own",
    "models": "each party keeps its own to itself",
    "network": "it describes an emulated network. `join` takes --delay, --jitter and --loss",
}
NODE_TABLES = ("sources", "targets", "hubs")
Document = dict[str, Any]
_NO_SHORTAGE_COST = -1.0
# These are part of the wire format. Any other key's default is 0, false or empty.
_DEFAULTS = {
    "tol": 1e-6,
    "pacing": "lockstep",
    "max": inf,
    "capacity": inf,
    "attack_limit": inf,
    "false_alarm": 0.05,
    "shortage_cost": _NO_SHORTAGE_COST,
    "source_shape": "linear",
    "target_shape": "linear",
}


@dataclass(frozen=True)
class Agreement:
    game: Game  # Its utilities are all 0, and its nodes have owners. A node that no table lists has no bounds.
    settings: Settings
    parties: dict[str, Contact]  # by the name of each one's service
    unlisted: frozenset[str] = frozenset()  # nodes that only its edges name. Their parties say what they are.
    absent_after: float | None = None  # seconds

    @cached_property
    def owners(self) -> Owners:
        return owners_of(self.game)

    @cached_property
    def held(self) -> dict[str, dict[str, list[str]]]:
        return held_nodes(self.game, self.owners)

    def nodes_of(self, party: str) -> list[str]:
        return sorted({name for names in self.held[party].values() for name in names})

    @cached_property
    def tables(self) -> dict[str, list[Document]]:
        """Under a topology's keys, without the rows of unlisted nodes."""
        tables = _node_tables(self.game)
        listed = {key: [row for row in rows if row["name"] not in self.unlisted] for key, rows in tables.items()}
        return listed | {"edges": _edge_table(self.game)}

    def _party_terms(self, name: str) -> Document:
        nodes = self.nodes_of(name)
        is_usual = nodes in ([name], [name.partition(":")[2]])
        party = self.parties[name]
        return _without_defaults({"key": party.key, "address": party.address, "nodes": [] if is_usual else nodes})

    def terms(self) -> Document:
        """What the parties have agreed, under the file's keys. A key at its default is left out."""
        game = self.game
        terms = {
            "objective": "minimize" if game.minimize else "maximize",
            "attack_cost": float(game.attack_cost),
            "attack_thresholds": game.attack_thresholds,
            "tol": self.settings.tol,
            "pacing": self.settings.pacing,
            "whole": game.whole,
            "absent_after": self.absent_after or 0,
            **self.tables,
            "parties": {name: self._party_terms(name) for name in self.parties},
        }
        return _without_defaults(terms)

    @cached_property
    def fingerprint(self) -> str:
        """The same for any two agreements that mean the same. docs/wire-format.md has the rule."""
        return sha256(json.dumps(self.terms(), sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _without_defaults(terms: Document) -> Document:
    return {key: value for key, value in terms.items() if value not in (_DEFAULTS.get(key, 0), "", [])}


def _rows(columns: Document, rows: slice = slice(None)) -> list[Document]:
    """In the order of their names. A column that is None is left out."""
    cells = {
        key: (column[rows] + 0.0).tolist() if isinstance(column, np.ndarray) else column[rows]  # -0.0 becomes 0.0.
        for key, column in columns.items()
        if column is not None
    }
    table = [_without_defaults(dict(zip(cells, row, strict=True))) for row in zip(*cells.values(), strict=True)]
    return sorted(table, key=_names_in)


def _node_columns(side: Side) -> Document:
    return {
        "name": side.names,
        "min": side.low,
        "max": side.high,
        "privacy": side.privacy,
        "sensitivity": side.sensitivity,
        "unit_value": side.unit_value,
        "curvature": side.curvature,
        "fairness": side.fairness,
    }


def _node_tables(given: Game) -> Document:
    game, shortage_cost = given.as_stated()
    budget, total, _ = game.stated_attack()
    targets = _node_columns(game.targets) | {"attack_budget": budget, "attack_total": total}
    targets["shortage_cost"] = np.nan_to_num(shortage_cost, nan=_NO_SHORTAGE_COST)
    if stealth := game.stealth:
        targets |= {
            "report_noise": stealth.report_noise,
            "false_alarm": stealth.false_alarm,
            "detection": stealth.detection,
            # A budget that follows from these is no term, and its last digit may differ between machines.
            "attack_budget": np.where(stealth.detection > 0, 0.0, budget),
        }
    hub_rows = game.hubs_in(game.targets)
    tables = {
        "sources": _rows(_node_columns(game.sources), slice(game.hubs_in(game.sources).start)),
        "targets": _rows(targets, slice(hub_rows.start)),
    }
    if hubs := game.hubs:
        as_targets = {key: column[hub_rows] for key, column in targets.items() if column is not None}
        tables["hubs"] = _rows(
            as_targets | {"min": hubs.low, "max": hubs.high, "supply": hubs.supply, "demand": hubs.demand}
        )
    return tables


def _edge_table(game: Game) -> list[Document]:
    columns: Document = {"min": game.floor, "capacity": game.capacity, "attack_limit": game.stated_attack()[2]}
    for role, side in (("source", game.sources), ("target", game.targets)):
        columns[role] = [side.names[node] for node in side.node]
        if side.shape is not None and side.threshold is not None:
            columns[f"{role}_shape"] = [shapes.NAMES[shape] for shape in side.shape]
            columns[f"{role}_threshold"] = np.where(np.isin(side.shape, shapes.WITH_THRESHOLD), side.threshold, 0.0)
    return _rows(columns)


def _names_in(row: Document) -> list[str]:
    return [str(row.get(key, "")) for key in ("name", "source", "target")]


def table_rows(file: Path, reading: Reading) -> list[Document]:
    """A table in a file of its own, under a header of the topology's keys."""
    rows = [cells for _, cells in open_sheet(file, reading).rows() if not all(map(is_blank, cells))]
    header = [str(cell).strip().lower() for cell in rows[0]] if rows else []

    def value(key: str, cell: Any) -> Any:
        try:
            return from_text(name_of(cell)) if key in TEXT_KEYS else float(cell)
        except (TypeError, ValueError):
            return cell  # The table's own check names it.

    if any(not all(map(is_blank, cells[len(header) :])) for cells in rows):
        raise InputError(f"{file}: a row has more cells than the header.")
    return [
        {key: value(key, cell) for key, cell in zip(header, cells, strict=False) if not is_blank(cell)}
        for cells in rows[1:]
    ]


def _as_topology(document: Document, path: Path, reading: Reading) -> Document:
    """The same, with a price of 0 on every edge."""
    if document.get("objective") not in OBJECTIVES:
        raise InputError(f'{path}: it needs objective = "maximize" or "minimize", before any [section].')
    edges = document.get("edges")
    if isinstance(edges, str):
        edges = table_rows(path.parent / edges, reading)
    if not isinstance(edges, list) or not all(isinstance(row, dict) for row in edges):
        raise InputError(f'{path}: "edges" must be a list of rows, and come before any [section].')
    for number, row in enumerate(edges, 1):
        for key in row.keys() & set(PRICES):
            raise InputError(
                f"{path}, edges, row {number}: an agreement holds no {key}. Each party gives its own with --data. "
                "`rot-net draft` makes an agreement from a topology."
            )
    price = "cost" if document["objective"] == "minimize" else "target_utility"
    shared = {key: value for key, value in document.items() if key not in _OWN_KEYS}
    return shared | {"edges": [row | {price: 0} for row in edges]}


def _with_unlisted_nodes(document: Document, held: Collection[str]) -> tuple[Document, frozenset[str]]:
    """With a row for each node that a party holds and no table lists. One with edges both ways is on both sides."""
    tables = {key: document.get(key, []) for key in NODE_TABLES}
    if not all(isinstance(rows, list) for rows in tables.values()):
        return document, frozenset()
    listed = {str(row.get("name")) for rows in tables.values() for row in rows if isinstance(row, dict)}
    is_bare = not listed
    unlisted = set()
    for role in ("source", "target"):
        ends = dict.fromkeys(name_of(row.get(role)) for row in document["edges"])
        names = [name for name in ends if name and name not in listed and (is_bare or name in held)]
        tables[f"{role}s"] = [*tables[f"{role}s"], *({"name": name} for name in names)]
        unlisted.update(names)
    return document | {key: rows for key, rows in tables.items() if rows or key != "hubs"}, frozenset(unlisted)


def _in_order_of_names(document: Document) -> Document:
    """So that the order of the rows is no part of the meaning."""
    return {key: sorted(rows, key=_names_in) if isinstance(rows, list) else rows for key, rows in document.items()}


def check_key(written: Any, place: str) -> str:
    if not isinstance(written, str) or not is_key(written):
        raise InputError(f"{place}: needs a key: the 40 characters that `rot-net keygen` printed for this party.")
    return written


def check_address(written: Any, place: str) -> str:
    try:
        address = Address.parse(written)
    except ValueError as error:
        raise InputError(f"{place}: {error}.") from error
    if not address.port or address.host in ("0.0.0.0", "::", "*"):
        raise InputError(f"{place}: partners cannot dial {address}. Give the one that they can reach.")
    return str(address).lower()


def _contact(written: Document, place: str, needs_key: bool) -> Contact:
    key = check_key(written.get("key"), place) if needs_key or written.get("key") else ""
    return Contact(key, address=check_address(written["address"], f"{place}.address") if "address" in written else "")


def party_named(name: str, services: list[str], place: str, kind: str = "party") -> str:
    """A node's service has the node's name, with its role in front where that alone would not do."""
    found = [service for service in services if name in (service, service.partition(":")[2])]
    if name in found or len(found) == 1:
        return name if name in found else found[0]
    if found:
        raise InputError(f'{place}: "{name}" is more than one node. Write {listing(found)}.')
    raise InputError(f"{place}: {unknown(kind, name, services)}")


def _party_tables(written: Any, path: Path) -> dict[str, Document]:
    if not isinstance(written, dict):
        raise InputError(f"{path}: it needs a table [parties.NAME] for each party, with its key.")
    for name, table in written.items():
        place = f"{path}, parties.{name}"
        if not isinstance(table, dict):
            raise InputError(f"{place}: expected a table with a key, and an address if it can be dialled.")
        check_known("key", table, PARTY, place)
        nodes = table.get("nodes", [name])
        if not nodes or not isinstance(nodes, list) or not all(isinstance(node, str) for node in nodes):
            raise InputError(f'{place}: nodes must be a list of names, as in ["farm0", "farm1"].')
    return written


def _owners(tables: dict[str, Document], game: Game, unlisted: Collection[str], path: Path) -> tuple[Owners, list[str]]:
    """With them comes the name of each party's service."""
    labels = node_labels(game)
    sides = [labels["source"] + labels["hub"], labels["target"] + labels["hub"]]
    known = [label for side in sides for label in side if label.partition(":")[2] not in unlisted]
    known = list(dict.fromkeys([*known, *unlisted]))
    is_known = set(known)
    owner: dict[str, str] = {}
    services = []
    for name, table in tables.items():
        place = f"{path}, parties.{name}"
        if "nodes" in table:
            nodes = [node if node in is_known else party_named(node, known, place, "node") for node in table["nodes"]]
        else:
            nodes = [name if name in is_known else party_named(name, known, place)]
        services.append(name if "nodes" in table else nodes[0])
        for node in nodes:
            if node in owner:
                twice = f'"{node}" is a node of {owner[node]} too' if "nodes" in table else "this party is listed twice"
                raise InputError(f"{place}: {twice}.")
            owner[node] = services[-1]
    if missing := [name for name in known if name not in owner]:
        raise InputError(f"{path}: there is no table [parties.NAME] for {listing(missing)}.")
    sources, targets = ([owner.get(label) or owner[label.partition(":")[2]] for label in side] for side in sides)
    return Owners(sources, targets), services


def _contacts(tables: dict[str, Document], path: Path, needs_keys: bool) -> list[Contact]:
    if needs_keys and (blank := [name for name, table in tables.items() if table.get("key") == ""]):
        raise InputError(
            f"{path}: the key is still blank for {listing(blank)}. Fill in what `rot-net keygen` printed for each."
        )
    contacts = []
    holders: dict[str, str] = {}
    for name, table in tables.items():
        place = f"{path}, parties.{name}"
        contacts.append(_contact(table, place, needs_keys))
        for what, value in (("key", contacts[-1].key), ("address", contacts[-1].address)):
            if value and holders.setdefault(value, name) != name:
                raise InputError(f"{place}: {holders[value]} has the same {what}. Each party needs its own.")
    return contacts


def _check_keys(document: Document, path: Path) -> None:
    for key in document:
        if key in _NOT_TAKEN and document[key]:
            raise InputError(f'{path}: an agreement cannot have "{key}": {_NOT_TAKEN[key]}.')
        check_known("key", [key], [*KEYS, *_OWN_KEYS], path)
    if not isinstance(document.get("tol", 0.5), float):
        raise InputError(f"{path}: tol must be a number above 0 and below 1.")


def _absent_after(document: Document, path: Path) -> float | None:
    if "absent_after" not in document:
        return None
    seconds = duration(document["absent_after"], f"{path}, absent_after")
    if not 0 < seconds < inf:
        raise InputError(f'{path}: absent_after must be a time above 0, as in "10m".')
    if len(document["parties"]) > MOST_PARTIES:
        raise InputError(f"{path}: absent_after works for at most {MOST_PARTIES:,} parties.")
    return seconds


def agreement_of(document: Document, path: Path, reading: Reading, needs_keys: bool = True) -> Agreement:
    """From the content of the file at `path`. Only parties that meet over a network need keys."""
    check_format(document, path, FORMAT)
    _check_keys(document, path)
    as_topology = _as_topology(document, path, reading)
    tables = _party_tables(document.get("parties"), path)
    contacts = _contacts(tables, path, needs_keys)
    held = {node for name, table in tables.items() for node in table.get("nodes", [name])}
    as_topology, unlisted = _with_unlisted_nodes(as_topology, held)
    if topology_of(as_topology, path, reading).game.owners:  # An error must name the row as it was written.
        raise InputError(f"{path}: an agreement has no `owner`. List each party's `nodes` in its [parties.NAME].")
    game = topology_of(_in_order_of_names(as_topology), path, Reading()).game
    settings = Settings(**{key: document[key] for key in _SETTINGS if key in document})
    owners, services = _owners(tables, game, unlisted, path)
    parties = dict(zip(services, contacts, strict=True))
    return Agreement(replace(game, owners=owners), settings, parties, unlisted, _absent_after(document, path))


def read_agreement(path: Path, reading: Reading) -> Agreement:
    return agreement_of(read_toml(path, reading), path, reading)


def read_unpriced(path: Path, reading: Reading) -> Topology | None:
    """A topology with an `objective` in place of utilities or costs, or None if the file is of any other kind."""
    if path.suffix.lower() != ".toml" or not path.is_file():
        return None
    document = read_toml(path, reading)
    edges = document.get("edges")
    is_priced = not isinstance(edges, list) or any(isinstance(row, dict) and row.keys() & set(PRICES) for row in edges)
    if (is_priced and "objective" not in document) or (
        "parties" in document and not document.keys() & set(NODE_TABLES)
    ):
        return None
    if unused := [key for key in ("parties", "absent_after", *_SETTINGS) if key in document]:
        reading.note(f"{path}: only `rot-net join` reads {listing(unused)}, which has no effect here.")
    return topology_of(_as_topology(document, path, reading), path, reading)


def files_of(path: Path) -> list[Path]:
    """An agreement's or a party's own file, and those that it names for its tables."""
    if path.suffix.lower() == ".py":
        return [path]
    if path.suffix.lower() != ".toml" and (file := split_sheet(path)[0]).suffix.lower() in SHEET_SUFFIXES:
        return [file]
    try:
        document = read_toml(path, Reading())
    except InputError:
        return [path]
    tables = [document.get(key) for key in ("sources", "targets", "hubs", "edges")]
    return [path, *(split_sheet(path.parent / table)[0] for table in tables if isinstance(table, str))]
