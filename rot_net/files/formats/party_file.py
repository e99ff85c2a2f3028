"""A party's own file: a topology of its own nodes and edges, a sheet, or a model. It is checked against the agreement.

The result is rows under a topology's keys, with the agreement's public numbers merged in. Each edge has only this
party's part of its cost or utility.
"""

from collections.abc import Iterable, Mapping
from math import inf
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rot_net.files.formats.agreement import NODE_TABLES, Agreement, Document
from rot_net.files.formats.model_file import ModelFunction, SharedEdges, compile_model, read_model
from rot_net.files.formats.topology import FORMAT
from rot_net.files.tables.amend import plain_number
from rot_net.files.tables.build import bounds_of, node_names
from rot_net.files.tables.cells import is_number
from rot_net.files.tables.headers import EDGE_WORDS, vocabulary
from rot_net.files.tables.lists import find_list, missing_header
from rot_net.files.tables.nodes import read_nodes
from rot_net.files.tables.own_data import EDGE_LIMITS, SheetOwner, read_own_sheet
from rot_net.files.tables.sheets import Sheet, open_sheet
from rot_net.files.tables.table import EDGE_KEYS, PRICES, SOURCE_KEYS, TARGET_KEYS, Table, table_of_rows
from rot_net.files.text import Reading, check_format, read_toml
from rot_net.model.convex import ConvexModel
from rot_net.model.errors import InputError, check_known, listing, unknown
from rot_net.model.node_curves import CURVE_COLUMNS
from rot_net.model.node_data import EdgeName

# A file, a topology's tables, a sheet's rows, or the function of a model
PartyInput = str | PathLike[str] | Mapping[str, Any] | Iterable[Any] | ModelFunction
IN_MEMORY = Path("data")
_KEYS = ("format", "attack_cost", *NODE_TABLES, "edges")
_AGREED_KEYS = ("objective", "whole", "tol", "pacing", "attack_thresholds", "parties")
_NODE_KEYS = {"sources": SOURCE_KEYS, "targets": TARGET_KEYS, "hubs": TARGET_KEYS}
_ROLES = ("source", "target")
_EDGE_WORDS = (
    {word: "utility" if key == "target_utility" else key for word, key in EDGE_WORDS.items() if key in EDGE_KEYS}
    | EDGE_LIMITS
    | vocabulary(target_utility="", source_cost="")
)


class Entry(NamedTuple):
    place: str
    row: Document


class OwnTables(NamedTuple):
    nodes: dict[str, dict[str, Entry]]  # by the name of a table, and then of a node
    edges: dict[EdgeName, Entry]
    attack_cost: float | None = None
    model: ConvexModel | None = None


def _entries(table: Table) -> list[Entry]:
    return [Entry(table.at(number), row) for number, row in enumerate(table.rows())]


def _end_of(key: str) -> str:
    """Of an edge, the end that a key is about, or "" if it is about both."""
    if key == "attack_limit":
        return "target"
    role, underscore, _ = key.partition("_")
    return role if underscore and role in _ROLES else ""


class _Party:
    """What the agreement says of one party."""

    def __init__(self, agreement: Agreement, name: str, path: Path, reading: Reading) -> None:
        self.agreement = agreement
        self.name = name
        self.path = path
        self.reading = reading
        self.held = {role: set(names) for role, names in agreement.held[name].items()}
        self.nodes = agreement.nodes_of(name)
        self.public = {
            key: {row["name"]: row for row in agreement.tables.get(key, ()) if row["name"] in self.held[role]}
            for key, role in zip(NODE_TABLES, ("source", "target", "target"), strict=True)
        }
        self.agreed = {
            (row["source"], row["target"]): row
            for row in agreement.tables["edges"]
            if any(row[role] in self.held[role] for role in _ROLES)
        }

    def table_of(self, node: str) -> str:
        """The one that a node belongs in, if the party's file does not say."""
        for key in reversed(NODE_TABLES):
            if node in self.public[key]:
                return key
        sends, receives = (node in self.held[role] for role in _ROLES)
        return "hubs" if sends and receives else "sources" if sends else "targets"

    # Reading

    def from_sheet(self, sheet: Sheet) -> OwnTables:
        role = "target" if any(target in self.held["target"] for _, target in self.agreed) else "source"
        owner = SheetOwner(self.name, self.nodes, role, list(self.agreed), self.agreement.game.minimize)
        own = read_own_sheet(sheet, owner, has_limits=True)
        nodes: dict[str, dict[str, Entry]] = {key: {} for key in NODE_TABLES}
        for node in self.nodes:
            key = self.table_of(node)
            row = {"name": node} | own.nodes.get(node, {})
            for word in row.keys() - set(_NODE_KEYS[key]):
                raise InputError(f'{sheet.place}: nothing is shipped to "{node}", so it has no {word}.')
            nodes[key][node] = Entry(sheet.place, row)
        entries = _entries(own.edges) or [Entry(sheet.place, {})] * len(self.agreed)
        edges = {}
        for (source, target), (place, given), utility in zip(self.agreed, entries, own.utility.tolist(), strict=True):
            limits = {key: given[key] for key in ("capacity", "min", "attack_limit") if key in given}
            worth = {"cost": 0.0 - utility} if owner.minimize else {"utility": utility}
            edges[source, target] = Entry(place, {"source": source, "target": target} | worth | limits)
        self.reading.note(own.summary)
        return OwnTables(nodes, edges)

    def _table(self, document: Mapping[str, Any], key: str) -> Table:
        given = document.get(key, [])
        if not isinstance(given, str):
            if not isinstance(given, list | tuple):
                raise InputError(f"{self.path}, {key}: expected a list of rows or the name of a file.")
            return table_of_rows(given, f"{self.path}, {key}", _NODE_KEYS.get(key, (*EDGE_KEYS, "utility")))
        sheet = open_sheet(self.path.parent / given, self.reading)
        if key != "edges":
            return read_nodes(sheet, key[:-1], self.reading, strict=True)
        table = find_list(sheet, _EDGE_WORDS, _ROLES, self.reading, strict=True)
        if table is None:
            raise missing_header(sheet, "source, target and cost (or utility)")
        return table

    def from_topology(self, document: Mapping[str, Any]) -> OwnTables:
        check_format(dict(document), self.path, FORMAT)
        for key in document.keys() & set(_AGREED_KEYS):
            raise InputError(f'{self.path}: "{key}" is the same for all parties, so it belongs in the agreement.')
        check_known("key", document, _KEYS, self.path)
        nodes: dict[str, dict[str, Entry]] = {}
        for key in NODE_TABLES:
            table = self._table(document, key)
            nodes[key] = dict(zip(node_names(table, key[:-1]), _entries(table), strict=True)) if table.length else {}
        edges: dict[EdgeName, Entry] = {}
        for entry in _entries(self._table(document, "edges")):
            if not entry.row.keys() >= set(_ROLES):
                raise InputError(f"{entry.place}: an edge needs a source and a target.")
            if edges.setdefault((entry.row["source"], entry.row["target"]), entry) is not entry:
                raise InputError(f"{entry.place}: this edge is given twice.")
        cost = document.get("attack_cost")
        return OwnTables(nodes, edges, cost and plain_number(cost, str(self.path), "attack_cost"))

    def from_model(self, given: ModelFunction | Path) -> OwnTables:
        """Its nodes and edges have only what the agreement says of them. A node with edges both ways is no hub."""
        game = self.agreement.game
        most = dict(zip(map(game.layout.ends, range(game.edge_count)), game.most().tolist(), strict=True))
        names = sorted(self.agreed)
        sends = [source in self.held["source"] for source, _ in names]
        for (source, target), is_sent in zip(names, sends, strict=True):
            if is_sent and target in self.held["target"]:
                raise InputError(f"{self.path}: the agreement's edge {source} -> {target} belongs within this model.")
        shared = SharedEdges(self.name, names, sends, np.array([most[edge] for edge in names]))
        model = read_model(given, shared) if isinstance(given, Path) else compile_model(given, str(self.path), shared)
        nodes: dict[str, dict[str, Entry]] = {key: {} for key in NODE_TABLES}
        for role in _ROLES:
            for node in sorted(self.held[role]):
                key = "hubs" if node in self.public["hubs"] else f"{role}s"
                nodes[key][node] = Entry(str(self.path), {"name": node})
        edges = {edge: Entry(str(self.path), {"source": edge[0], "target": edge[1], "cost": 0.0}) for edge in names}
        self.reading.note(f"{self.path}: ran its code, and compiled the model of {self.name}.")
        return OwnTables(nodes, edges, model=model)

    # Its nodes

    def _check_node(self, key: str, node: str, entry: Entry) -> None:
        if entry.row.get("owner", self.name) != self.name:
            raise InputError(f"{entry.place}: its owner is {entry.row['owner']}, and this is the file of {self.name}.")
        if node not in self.nodes:
            for party, held in self.agreement.held.items():
                if any(node in names for names in held.values()):
                    raise InputError(
                        f'{entry.place}: "{node}" is a node of {party}. List only the nodes of {self.name}.'
                    )
        elif node not in self.agreement.unlisted and node not in self.public[key]:
            raise InputError(f'{entry.place}: the agreement lists "{node}" among its {self.table_of(node)}.')

    def _tightened(self, key: str, public: Document, entry: Entry) -> Entry:
        """A node's own row, within the bounds that all have agreed on."""
        place, own = entry
        if key != "hubs":
            table = table_of_rows([own], place, _NODE_KEYS[key])
            table.locate = lambda _: f'the node "{own["name"]}"'
            [low], [high] = bounds_of(table)
            is_needy = own.keys() & {"min", "demand"}
            own = {word: own[word] for word in own if word not in ("min", "max", "supply", "demand")}
            own |= ({"min": float(low)} if is_needy else {}) | ({"max": float(high)} if high < inf else {})
        if "shortage_cost" in own and "shortage_cost" not in public and public.keys() & {"min", "demand"}:
            raise InputError(f"{place}: its min is in the agreement, so a shortage_cost for it must be there too.")
        merged = public | own
        for word, tighter in (
            ("min", max),
            ("max", min),
            ("supply", min),
            ("attack_budget", max),
            ("attack_total", max),
        ):
            if word in public and word in own and (value := tighter(public[word], own[word])) != own[word]:
                self.reading.note(f"{place}: the agreement's {word} of {value:g} is tighter, so that holds.")
                merged[word] = value
        for word in ("demand", "privacy", "sensitivity"):
            if merged.get(word) != public.get(word, merged.get(word)):
                raise InputError(f"{place}: the agreement gives this node a {word} of {public[word]:g}.")
        if public and merged.get("min", 0.0) > merged.get("max", inf) and own.get("min", 0.0) <= own.get("max", inf):
            bounds = listing([f"a {word} of {public[word]:g}" for word in ("min", "max") if word in public])
            raise InputError(f"{place}: no total fits both its own bounds and the agreement's, which has {bounds}.")
        return Entry(place, merged | {"owner": self.name})

    def checked_nodes(self, own: OwnTables) -> dict[str, dict[str, Entry]]:
        nodes = {}
        for key in NODE_TABLES:
            for node, entry in own.nodes[key].items():
                self._check_node(key, node, entry)
            entries = {node: Entry(str(self.path), {"name": node}) for node in self.public[key]} | own.nodes[key]
            nodes[key] = {node: self._tightened(key, self.public[key].get(node, {}), entries[node]) for node in entries}
        if missing := [node for node in self.nodes if not any(node in table for table in nodes.values())]:
            raise InputError(
                f"{self.path}: {listing(missing)} of {self.name} is not among its sources, targets or hubs. "
                "Give each node a row, even if it has no bounds."
            )
        return nodes

    # Its edges

    def _own_ends(self, edge: EdgeName, place: str, nodes: dict[str, dict[str, Entry]]) -> list[str]:
        names = {name for table in nodes.values() for name in table}
        own = [role for role, end in zip(_ROLES, edge, strict=True) if end in nodes[f"{role}s"] or end in nodes["hubs"]]
        for role, end in zip(_ROLES, edge, strict=True):
            is_ours = end in self.held[role] or (end in names and edge not in self.agreed)
            if is_ours and role not in own:
                verb = "ships" if role == "source" else "receives"
                raise InputError(f'{place}: "{end}" {verb} on this edge, so list it among the {role}s or the hubs.')
        if edge in self.agreed:
            return [role for role, end in zip(_ROLES, edge, strict=True) if end in self.held[role]]
        if len(own) < len(_ROLES):
            known = names.union(*self.agreed)
            hint = "".join(f" It has an {unknown('node', end, known)}" for end in edge if end not in known)
            raise InputError(
                f'{place}: the agreement has no edge from "{edge[0]}" to "{edge[1]}" for {self.name}.{hint}'
            )
        return own

    def _own_worth(self, entry: Entry, ends: list[str], has_curves: bool) -> Document:
        """The utility of each of the party's own ends of an edge."""
        place, row = entry
        minimize = self.agreement.game.minimize
        given = [key for key in (*PRICES, "utility") if key in row]
        if not given and not has_curves:
            raise InputError(f"{place}: the {'cost' if minimize else 'utility'} is missing. If it has none, give 0.")
        worth = dict.fromkeys(ends, 0.0)
        for key in given:
            if minimize and key.endswith("utility"):
                raise InputError(f'{place}: "{key}" is a gain, but costs are minimised here. Give a cost.')
            role = key.partition("_")[0] if "_" in key else ends[-1]
            worth[role] = worth.get(role, 0.0) + (row[key] if key.endswith("utility") else -row[key])
        for key in row:
            if _end_of(key) not in ("", *ends):
                raise InputError(f"{place}: {key} is its partner's to give. Give only this party's own numbers.")
        return {f"{role}_utility": utility for role, utility in worth.items()}

    def checked_edges(self, own: OwnTables, nodes: dict[str, dict[str, Entry]]) -> dict[EdgeName, Entry]:
        entries = [entry for table in nodes.values() for entry in table.values()]
        has_curves = any(entry.row.keys() & set(CURVE_COLUMNS) for entry in entries)
        edges = {}
        for edge, entry in own.edges.items():
            ends = self._own_ends(edge, entry.place, nodes)
            public = self.agreed.get(edge, {})
            row = {key: value for key, value in (public | entry.row).items() if key not in (*PRICES, "utility")}
            row = {key: row[key] for key in row if _end_of(key) in ("", *ends)}
            if "attack_limit" in public and "attack_limit" in row:  # As with a budget, the bolder attacker holds.
                row["attack_limit"] = max(row["attack_limit"], public["attack_limit"])
            row["capacity"] = min(row.get("capacity", inf), public.get("capacity", inf))
            row["min"] = max(row.get("min", 0.0), public.get("min", 0.0))
            least = entry.row.get("min", row["min"])
            if least < 0 or row["min"] > row["capacity"]:
                limits = f"a min of {least:g} and a capacity of {row['capacity']:g}"
                raise InputError(f"{entry.place}: no amount fits {limits}.")
            edges[edge] = Entry(entry.place, row | self._own_worth(entry, ends, has_curves))
        if missing := [f"{source} to {target}" for source, target in self.agreed if (source, target) not in edges]:
            raise InputError(
                f"{self.path}: there is no row for the agreed edge from {listing(missing)}. "
                f"Each edge of {self.name} needs its own {'cost' if self.agreement.game.minimize else 'utility'}, or 0."
            )
        used = {end for edge in edges for end in edge}.union(self.nodes)
        for entry in entries:
            if entry.row["name"] not in used:
                raise InputError(f"{entry.place}: no edge has this node: {unknown('node', entry.row['name'], used)}")
        return edges


def _sheet_of_rows(given: Any) -> Sheet:
    """From a mapping of partners to numbers, a data frame, or rows that are mappings or sequences."""
    if hasattr(given, "columns"):
        given = given.to_dict("records")
    try:
        rows: list[Any] = list(given.items() if isinstance(given, Mapping) else given)
        if rows and all(isinstance(row, Mapping) for row in rows):
            header = list(dict.fromkeys(key for row in rows for key in row))
            rows = [header, *([row.get(key) for key in header] for row in rows)]
        rows = [[*row[0], *row[1:]] if isinstance(row[0], tuple) else [*row] for row in rows]
        if is_number(rows[0][-1]):
            width = max(map(len, rows))
            rows = [["source", "target", "value"] if width > 2 else ["partner", "value"], *rows]
    except (TypeError, IndexError, KeyError) as error:
        raise InputError('data: expected a file, or rows such as [("bakery", 2), ("supply", 10)].') from error
    sheet = Sheet(str(IN_MEMORY), list(enumerate(rows)))
    sheet.delimiter = ","  # It is no workbook, so its cells have no letters.
    return sheet


def is_model(given: PartyInput) -> bool:
    return callable(given) or (isinstance(given, str | PathLike) and Path(given).suffix.lower() == ".py")


def sheet_of(given: PartyInput, reading: Reading) -> Sheet:
    return open_sheet(Path(given), reading) if isinstance(given, str | PathLike) else _sheet_of_rows(given)


def read_party(given: PartyInput, agreement: Agreement, name: str, reading: Reading) -> OwnTables:
    path = Path(given) if isinstance(given, str | PathLike) else IN_MEMORY
    party = _Party(agreement, name, path, reading)
    if is_model(given):
        own = party.from_model(given if callable(given) else path)
    elif path.suffix.lower() == ".toml":
        own = party.from_topology(read_toml(path, reading))
    elif isinstance(given, Mapping) and isinstance(given.get("edges"), list | tuple | str):
        own = party.from_topology(given)
    else:
        own = party.from_sheet(sheet_of(given, reading))
    nodes = party.checked_nodes(own)
    return own._replace(nodes=nodes, edges=party.checked_edges(own, nodes))
