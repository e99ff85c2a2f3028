"""An agreement: a topology with no utilities or costs, and with each party's key and address. See docs/parties.md."""

import json
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from math import inf
from pathlib import Path
from typing import Any

import numpy as np

from rot_net.files.formats.topology import FORMAT, KEYS, Topology, topology_of
from rot_net.files.tables.cells import is_blank, name_of
from rot_net.files.tables.sheets import open_sheet, split_sheet
from rot_net.files.tables.table import PRICES, TEXT_KEYS
from rot_net.files.text import Reading, check_format, from_text, read_toml
from rot_net.model import shapes
from rot_net.model.errors import InputError, check_known, listing, unknown
from rot_net.model.game import Game, Side
from rot_net.model.settings import Settings
from rot_net.model.split import node_labels
from rot_net.network.addresses import Address
from rot_net.network.keys import Contact, is_key

OBJECTIVES = ("maximize", "minimize")
_SETTINGS = ("tol", "pacing")
_OWN_KEYS = ("objective", "parties", *_SETTINGS)
_NOT_TAKEN = {
    "constant": "it changes no plan, and is no party's own",
    "network": "it describes an emulated network. `join` takes --delay, --jitter and --loss",
}
Document = dict[str, Any]
# These are part of the wire format. Any other key's default is 0, false or empty.
_DEFAULTS = {
    "tol": 1e-6,
    "pacing": "lockstep",
    "max": inf,
    "capacity": inf,
    "false_alarm": 0.05,
    "source_shape": "linear",
    "target_shape": "linear",
}


@dataclass(frozen=True)
class Agreement:
    game: Game  # Its utilities are all 0.
    settings: Settings
    parties: dict[str, Contact]  # by the name of each one's service

    def terms(self) -> Document:
        """What the parties have agreed, under the file's keys. A key at its default is left out."""
        game = self.game
        terms = {
            "objective": "minimize" if game.minimize else "maximize",
            "attack_cost": float(game.attack_cost),
            "attack_thresholds": game.attack_thresholds,
            "tol": self.settings.tol,
            "pacing": self.settings.pacing,
            **_node_tables(game),
            "edges": _edge_table(game),
            "parties": {
                name: _without_defaults({"key": party.key, "address": party.address})
                for name, party in self.parties.items()
            },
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


def _node_tables(game: Game) -> Document:
    targets = _node_columns(game.targets) | {"attack_budget": game.budget}
    if stealth := game.stealth:
        targets |= {
            "report_noise": stealth.report_noise,
            "false_alarm": stealth.false_alarm,
            "detection": stealth.detection,
            # A budget that follows from these is no term, and its last digit may differ between machines.
            "attack_budget": np.where(stealth.detection > 0, 0.0, game.budget),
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
    columns: Document = {"min": game.floor, "capacity": game.capacity}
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


def _contact(written: Any, place: str) -> Contact:
    if not isinstance(written, dict):
        raise InputError(f"{place}: expected a table with a key, and an address if it can be dialled.")
    check_known("key", written, ["key", "address"], place)
    key = check_key(written.get("key"), place)
    return Contact(key, address=check_address(written["address"], f"{place}.address") if "address" in written else "")


def party_named(name: str, services: list[str], place: str) -> str:
    """A node's service has the node's name, with its role in front where that alone would not do."""
    found = [service for service in services if name in (service, service.partition(":")[2])]
    if name in found or len(found) == 1:
        return name if name in found else found[0]
    if found:
        raise InputError(f'{place}: "{name}" is more than one node. Write {listing(found)}.')
    raise InputError(f"{place}: {unknown('party', name, services)}")


def _parties(written: Any, game: Game, path: Path) -> dict[str, Contact]:
    if not isinstance(written, dict):
        raise InputError(f"{path}: it needs a table [parties.NAME] for each node, with that party's key.")
    if blank := [name for name, table in written.items() if isinstance(table, dict) and table.get("key") == ""]:
        raise InputError(
            f"{path}: the key is still blank for {listing(blank)}. Fill in what `rot-net keygen` printed for each."
        )
    services = [name for role, names in node_labels(game).items() if role != "attacker" for name in names]
    parties: dict[str, Contact] = {}
    holders: dict[str, str] = {}
    for name, table in written.items():
        place = f"{path}, parties.{name}"
        service = party_named(name, services, place)
        if service in parties:
            raise InputError(f"{place}: this party is listed twice.")
        contact = parties[service] = _contact(table, place)
        for what, value in (("key", contact.key), ("address", contact.address)):
            if value and holders.setdefault(value, name) != name:
                raise InputError(f"{place}: {holders[value]} has the same {what}. Each party needs its own.")
    if missing := [name for name in services if name not in parties]:
        raise InputError(f"{path}: there is no table [parties.NAME] for {listing(missing)}.")
    return parties


def _check_keys(document: Document, path: Path) -> None:
    for key in document:
        if key in _NOT_TAKEN and document[key]:
            raise InputError(f'{path}: an agreement cannot have "{key}": {_NOT_TAKEN[key]}.')
        check_known("key", [key], [*KEYS, *_OWN_KEYS], path)
    if not isinstance(document.get("tol", 0.5), float):
        raise InputError(f"{path}: tol must be a number above 0 and below 1.")


def read_agreement(path: Path, reading: Reading) -> Agreement:
    document = read_toml(path, reading)
    check_format(document, path, FORMAT)
    _check_keys(document, path)
    as_topology = _as_topology(document, path, reading)
    topology_of(as_topology, path, reading)  # An error must name the row as it was written.
    game = topology_of(_in_order_of_names(as_topology), path, Reading()).game
    settings = Settings(**{key: document[key] for key in _SETTINGS if key in document})
    return Agreement(game, settings, _parties(document.get("parties"), game, path))


def read_unpriced(path: Path, reading: Reading) -> Topology | None:
    """A topology with an `objective` in place of utilities or costs, or None if the file is of any other kind."""
    if path.suffix.lower() != ".toml" or not path.is_file():
        return None
    document = read_toml(path, reading)
    edges = document.get("edges")
    is_priced = not isinstance(edges, list) or any(isinstance(row, dict) and row.keys() & set(PRICES) for row in edges)
    if is_priced and "objective" not in document:
        return None
    if unused := [key for key in ("parties", *_SETTINGS) if key in document]:
        reading.note(f"{path}: only `rot-net join` reads {listing(unused)}, which has no effect here.")
    return topology_of(_as_topology(document, path, reading), path, reading)


def files_of(path: Path) -> list[Path]:
    """An agreement's own file, and those that it names for its tables."""
    try:
        document = read_toml(path, Reading())
    except InputError:
        return [path]
    tables = [document.get(key) for key in ("sources", "targets", "hubs", "edges")]
    return [path, *(split_sheet(path.parent / table)[0] for table in tables if isinstance(table, str))]
