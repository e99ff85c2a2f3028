"""A party's own spreadsheet: a utility or cost for each partner, and rows such as `supply` for its nodes."""

from collections.abc import Callable, Mapping
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rot_net.files.tables.build import look_up
from rot_net.files.tables.cells import is_blank, is_number, spelled
from rot_net.files.tables.headers import (
    CURVE_WORDS,
    EDGE_BOUND_WORDS,
    EDGE_WORDS,
    HEADER_WITHIN,
    SOURCE_WORDS,
    TARGET_WORDS,
    header_word,
    hinted,
    limit_in,
    vocabulary,
)
from rot_net.files.tables.lists import Inferring, find_list
from rot_net.files.tables.sheets import Sheet, open_sheet
from rot_net.files.tables.table import TARGET_KEYS, Table
from rot_net.files.text import Reading
from rot_net.jit import Floats, Ints
from rot_net.model.errors import InputError, check_known, listing, pasteable
from rot_net.model.node_curves import CURVE_COLUMNS, NodeCurves
from rot_net.model.node_data import EdgeName, PartyData

_WORTH = {
    word: "cost" if key == "cost" else "value"
    for word, key in EDGE_WORDS.items()
    if key in ("cost", "value") or "utility" in key
}
_PARTNERS = {word: key for word, key in (SOURCE_WORDS | TARGET_WORDS).items() if key == "name"} | vocabulary(
    name="partner"
)


NODE_ROWS = vocabulary(**dict.fromkeys(TARGET_KEYS[TARGET_KEYS.index("min") :], "")) | vocabulary(
    min="minimum", max="maximum, capacity"
)
EDGE_LIMITS = {word: key.replace("max", "capacity") for word, key in EDGE_BOUND_WORDS.items() if len(word) > 1} | {
    word: key for word, key in EDGE_WORDS.items() if key in ("capacity", "attack_limit")
}


class SheetOwner(NamedTuple):
    """What is known of a party before its sheet is read."""

    name: str
    nodes: list[str]
    role: str  # "target" if any edge comes in, and else "source"
    edges: list[EdgeName]  # that need a number
    minimize: bool

    @property
    def partners(self) -> list[str]:
        return [source if target in self.nodes and self.role == "target" else target for source, target in self.edges]


class OwnNumbers(NamedTuple):
    edges: Table  # a row for each of the owner's edges, in their order. It has no rows if the sheet gives only a curve.
    utility: Floats  # per edge; minus the cost
    nodes: dict[str, dict[str, float]]  # by name, and then by a topology's key
    summary: str


def _table(sheet: Sheet, data: SheetOwner, limits: dict[str, str]) -> tuple[Table, str]:
    """The rows, and the key of their partners' names. With an own node on each row, they have a source and a target."""
    rows = [(at, [cell for cell in cells if not is_blank(cell)]) for at, cells in sheet.rows()]
    partner = "target" if data.role == "source" else "source"
    ends = {word: key for word, key in EDGE_WORDS.items() if key in ("source", "target")}
    own = {word: key for word, key in _WORTH.items() if not word.startswith(partner)}  # not its partner's utility
    table = find_list(
        sheet, ends | own | limits, ("source", "target"), Reading(), strict=False, inferring=Inferring([])
    )
    key = partner
    if table is None and len(data.nodes) == 1:
        is_wide = len(rows) == 2 and not is_number(rows[0][1][-1]) and len(rows[1][1]) > 2
        if is_wide and not any(header_word(cell) in own for cell in rows[0][1][1:]):  # partners along a row
            label, *numbers = ["value", *rows[1][1]][not is_number(rows[1][1][0]) :]
            sheet = Sheet(
                sheet.place,
                list(enumerate([("partner", label), *zip(rows[0][1][-len(numbers) :], numbers, strict=False)])),
            )
        elif len(rows[0][1]) == 2 and is_number(rows[0][1][1]):
            sheet = Sheet(sheet.place, [(0, ("partner", "value")), *rows])
        longer = {
            header_word(cell): min(found)
            for _, cells in rows[:40]
            for cell in cells
            if not is_number(cell) and (found := hinted(cell, own)) and partner not in header_word(cell)
        }
        table = find_list(
            sheet,
            longer | _PARTNERS | own | limits | vocabulary(value=""),
            ("name",),
            Reading(),
            strict=False,
            inferring=Inferring(["value"], names=True),
        )
        key = "name"
    if table is None or len(table.columns.keys() & {"cost", "value"}) != 1:
        wanted = "a partner's name" if len(data.nodes) == 1 else "a source, a target"
        raise InputError(f"{sheet.place}: each row needs {wanted} and one utility or cost, under a header.")
    if key == "name":
        table.rename("name", partner)
    return table, partner


def _refuse_utilities(sheet: Sheet) -> None:
    """Read as costs, they would have the opposite sign."""
    for number, cells in islice(sheet.rows(), HEADER_WITHIN):
        for cell in cells:
            if EDGE_WORDS.get(header_word(cell), "").endswith("utility"):
                raise InputError(
                    f'{sheet.place}, row {number}: "{cell}" is a gain, but costs are minimised here. '
                    'Give costs, under the header "cost".'
                )


def _node_rows(table: Table, owner: SheetOwner, words: Mapping[str, str]) -> tuple[Table, dict[str, dict[str, float]]]:
    """Rows that have one of the `words` in place of a partner give a node's own number. Returns the other rows too."""
    names = {name for edge in owner.edges for name in edge}.union(owner.nodes)
    ends = [table.names(role) for role in ("source", "target") if role in table]
    numbers = table.numbers("cost" if "cost" in table else "value", signed=True)
    nodes: dict[str, dict[str, float]] = {}
    is_edge = np.ones(table.length, np.bool_)
    for row, cells in enumerate(zip(*ends, strict=True)):
        key = next((words[header_word(one)] for one in cells if one not in names and header_word(one) in words), None)
        if key is None:
            continue
        is_edge[row] = False
        number = float(numbers[row])
        other = next((one for one in cells if one in names or header_word(one) not in words), "")
        if np.isnan(number) and other not in names and is_number(other):  # as in "max,35" under three headers
            number, other = spelled(other, table.decimal or "point") or 0.0, ""
        node = other or (owner.nodes[0] if len(owner.nodes) == 1 else "")
        check_known("own node", [node], owner.nodes, table.at(row))
        if np.isnan(number):
            raise InputError(f"{table.at(row)}: the number is missing.")
        if number < 0 and key != "unit_value":
            what = "a curvature or a fairness" if key in CURVE_COLUMNS else key
            raise InputError(f"{table.at(row)}: {what} cannot be negative.")
        if key in nodes.setdefault(node, {}):
            raise InputError(f"{table.at(row)}: this is given twice.")
        nodes[node][key] = number
    return table.only(is_edge), nodes


def _edges_of_rows(table: Table, partner: str, owner: SheetOwner) -> Ints:
    """Each row's place among the owner's edges."""
    has_both_ends = "source" in table and "target" in table
    keys = owner.edges if has_both_ends else [(name,) for name in owner.partners]
    place = {key: edge for edge, key in enumerate(keys)}
    if len(place) < len(keys):
        raise InputError(
            f"{table.place}: {owner.name} trades both ways with a partner. Give each row a source and a target."
        )
    ends = []
    for end, role in enumerate(("source", "target") if has_both_ends else (partner,)):
        known = list(dict.fromkeys(key[end] for key in keys))
        ends.append([known[node] for node in look_up(table, role, known)])
    return np.array([place.get(key, -1) for key in zip(*ends, strict=True)], np.int64)


def read_own_sheet(sheet: Sheet, owner: SheetOwner, has_limits: bool) -> OwnNumbers:
    """Unless it `has_limits` of its own, the party's only other numbers are its curves."""
    table, partner = _table(sheet, owner, EDGE_LIMITS if has_limits else {})
    if owner.minimize and "cost" not in table:
        _refuse_utilities(sheet)
    for header, cells in table.ignored.items() if has_limits else ():
        if limit_in(header) and any(map(is_number, cells())):
            raise InputError(
                f'{sheet.place}: the column "{header}" may be a limit, and it is not clear on what. Head it "capacity" '
                'or "min" for a limit on each edge, or give a row such as "supply,19" for a node, or remove it.'
            )
    table, nodes = _node_rows(table, owner, NODE_ROWS if has_limits else CURVE_WORDS)
    has_curve = any(row.keys() & set(CURVE_COLUMNS) for row in nodes.values())
    if has_curve and not table.length:
        return OwnNumbers(table, np.zeros(len(owner.edges)), nodes, f"{sheet.place}: read the curve of {owner.name}.")
    edges = _edges_of_rows(table, partner, owner)
    table.refuse(edges < 0, "there is no such edge. The parties must agree on an edge first.")
    table.refuse(np.bincount(edges)[edges] > 1, "this partner is given twice.")
    is_cost = "cost" in table or owner.minimize
    utility = np.full(len(owner.edges), np.nan)
    numbers = table.numbers("cost" if "cost" in table else "value", signed=True)
    utility[edges] = numbers * (-1.0 if is_cost else 1.0) + 0.0
    if missing := [owner.partners[edge] for edge in np.flatnonzero(np.isnan(utility))]:
        raise InputError(
            f"{sheet.place}: there is no number for {listing(missing)}. Each partner of {owner.name} needs one."
        )
    one, several = ("cost", "costs") if is_cost else ("utility", "utilities")
    read = f"{sheet.place}: read {len(utility):,} {one if len(utility) == 1 else several} of {owner.name}"
    if others := list(dict.fromkeys("curve" if key in CURVE_COLUMNS else key for row in nodes.values() for key in row)):
        read += f", and its {listing(others)}"
    return OwnNumbers(table.take(np.argsort(edges)), utility, nodes, "; ".join([read, *table.notes]) + ".")


def with_own_data(party: PartyData, any_utilities: bool, given: Path | Sheet, note: Callable[[str], None]) -> PartyData:
    """For a service whose bounds are given. A party with edges both ways has its curve on what comes in."""
    data = party.sides[0] if party.role == "source" else party.sides[-1]
    if data.role == "attacker" or len(party.partners) != len(party.edges):
        raise InputError(
            f"--data: {data.name} has no utilities or costs of its own, or its file does not name its partners."
        )
    sheet = given if isinstance(given, Sheet) else open_sheet(given, Reading(note=note))
    free = party.column("free")
    # An edge within the party takes its number where it ends.
    places = {name: edge for edge, name in enumerate(party.edge_names) if not (len(free) and free[edge])}
    own = read_own_sheet(sheet, SheetOwner(data.name, data.nodes, data.role, list(places), data.minimize), False)
    again = pasteable("--data", f"{data.name}={Path(sheet.place).name}")
    if own.nodes:
        if not any_utilities:
            raise InputError(
                f"{sheet.place}: a curve of your own needs a max at one end of every edge, or a capacity. "
                f"With those, deploy it again, and add {again}."
            )
        columns = np.array(data.node_curves or np.zeros((3, len(data.nodes))))
        for node, row in own.nodes.items():
            columns[[CURVE_COLUMNS.index(key) for key in row], data.nodes.index(node)] = list(row.values())
        party = PartyData(*(side.with_curves(NodeCurves(*columns)) if side is data else side for side in party.sides))
    utility = np.zeros(len(party.edges))
    utility[list(places.values())] = own.utility
    party = party.with_utility(utility)
    if any(side.shaped and (side.utility[side.shape != 0] < 0).any() for side in party.sides):
        raise InputError(f"{sheet.place}: a utility with a shape cannot be negative: it would not be concave.")
    if not any_utilities and (utility.max(initial=0.0) > 0 or not data.minimize):
        raise InputError(
            f"{sheet.place}: the edges' sizes in this deployment may not hold for these numbers. "
            f"Deploy it again with no negative cost, and add {again}."
        )
    note(own.summary)
    return party
