"""A party's own utilities or costs, from its own spreadsheet, matched by its partners' names."""

from collections.abc import Callable
from itertools import islice
from pathlib import Path

import numpy as np

from rot_net.files.tables.build import look_up
from rot_net.files.tables.cells import is_blank, is_number
from rot_net.files.tables.headers import (
    CURVE_WORDS,
    EDGE_WORDS,
    HEADER_WITHIN,
    SOURCE_WORDS,
    TARGET_WORDS,
    header_word,
    hinted,
    vocabulary,
)
from rot_net.files.tables.lists import Inferring, find_list
from rot_net.files.tables.sheets import Sheet, open_sheet
from rot_net.files.tables.table import Table
from rot_net.files.text import Reading
from rot_net.jit import Ints
from rot_net.model.errors import InputError, listing, pasteable
from rot_net.model.node_curves import CURVE_COLUMNS, NodeCurves
from rot_net.model.node_data import NodeData, PartyData

_WORTH = {
    word: "cost" if key == "cost" else "value"
    for word, key in EDGE_WORDS.items()
    if key in ("cost", "value") or "utility" in key
}
_PARTNERS = {word: key for word, key in (SOURCE_WORDS | TARGET_WORDS).items() if key == "name"} | vocabulary(
    name="partner"
)


def _table(sheet: Sheet, data: NodeData) -> tuple[Table, str]:
    """The rows, and the key of their partners' names. With an own node on each row, they have a source and a target."""
    rows = [(at, [cell for cell in cells if not is_blank(cell)]) for at, cells in sheet.rows()]
    partner = "target" if data.role == "source" else "source"
    ends = {word: key for word, key in EDGE_WORDS.items() if key in ("source", "target")}
    own = {word: key for word, key in _WORTH.items() if not word.startswith(partner)}  # not its partner's utility
    table = find_list(sheet, ends | own, ("source", "target"), Reading(), strict=False, inferring=Inferring([]))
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
            longer | _PARTNERS | own | vocabulary(value=""),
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


def _own_curve(table: Table, partner: str, data: NodeData, partners: list[str]) -> tuple[Table, NodeCurves | None]:
    """Rows that have a curve's word in place of a partner give that curve. Returns the other rows too."""
    codes, values = table.text(partner)
    words = np.array([CURVE_WORDS.get(header_word(one), "") if one not in partners else "" for one in values])[codes]
    rows = np.flatnonzero(words != "")
    if not len(rows):
        return table, None
    own = table.only(words != "")
    nodes = look_up(own, data.role, data.nodes) if data.role in own else np.zeros(own.length, np.int32)
    numbers = own.numbers("cost" if "cost" in own else "value", signed=True)
    column = np.array([CURVE_COLUMNS.index(word) for word in words[rows]])
    own.refuse(np.isnan(numbers), "the number is missing.")
    own.refuse((numbers < 0) & (column > 0), "a curvature or a fairness cannot be negative.")
    place = column * len(data.nodes) + nodes
    own.refuse(np.bincount(place)[place] > 1, "this is given twice.")
    columns = np.array(data.node_curves or np.zeros((3, len(data.nodes))))
    columns[column, nodes] = numbers
    return table.only(words == ""), NodeCurves(*columns)


def _edges_of_rows(table: Table, partner: str, party: PartyData) -> tuple[Ints, list[int]]:
    """Each row's edge, and all the edges that need a row. An edge within the party takes its number where it ends."""
    names = party.edge_names
    has_both_ends = "source" in table and "target" in table
    keys = names if has_both_ends else [(name,) for name in party.partners]
    place = {key: edge for edge, key in enumerate(keys)}
    if len(place) < len(set(names)):
        raise InputError(
            f"{table.place}: {party.name} trades both ways with a partner. Give each row a source and a target."
        )
    if len(free := party.column("free")):
        place = {key: edge for key, edge in place.items() if not free[edge]}
    ends = []
    for end, role in enumerate(("source", "target") if has_both_ends else (partner,)):
        known = list(dict.fromkeys(key[end] for key in keys))
        ends.append([known[node] for node in look_up(table, role, known)])
    return np.array([place.get(key, -1) for key in zip(*ends, strict=True)], np.int64), list(place.values())


def with_own_data(party: PartyData, any_utilities: bool, path: Path, note: Callable[[str], None]) -> PartyData:
    """A party with edges both ways has its curve on what comes in."""
    data = party.sides[-1]
    partners = party.partners
    if data.role == "attacker" or len(partners) != len(party.edges):
        raise InputError(
            f"--data: {data.name} has no utilities or costs of its own, or its file does not name its partners."
        )
    sheet = open_sheet(path, Reading(note=note))
    table, partner = _table(sheet, data)
    if data.minimize and "cost" not in table:
        _refuse_utilities(sheet)
    table, curves = _own_curve(table, partner, data, partners)
    if curves:
        if not any_utilities:
            raise InputError(
                f"{path}: a curve of your own needs a max at one end of every edge, or a capacity. "
                f"With those, deploy it again, and add {pasteable('--data', f'{data.name}={path.name}')}."
            )
        party = PartyData(*party.sides[:-1], data.with_curves(curves))
        note(f"{path}: read the curve of {data.name}.")
        if not table.length:
            return party.with_utility(np.zeros(len(partners)))
    edges, needed = _edges_of_rows(table, partner, party)
    table.refuse(edges < 0, "there is no such edge in this deployment.")
    table.refuse(np.bincount(edges)[edges] > 1, "this partner is given twice.")
    is_cost = "cost" in table or data.minimize
    utility = np.zeros(len(partners))
    utility[needed] = np.nan
    utility[edges] = (
        table.numbers("cost" if "cost" in table else "value", signed=True) * (-1.0 if is_cost else 1.0) + 0.0
    )
    if missing := [partners[edge] for edge in np.flatnonzero(np.isnan(utility))]:
        raise InputError(f"{path}: there is no number for {listing(missing)}. Each partner of {data.name} needs one.")
    party = party.with_utility(utility)
    if any(side.shaped and (side.utility[side.shape != 0] < 0).any() for side in party.sides):
        raise InputError(f"{path}: a utility with a shape cannot be negative: it would not be concave.")
    if not any_utilities and (utility.max(initial=0.0) > 0 or not data.minimize):
        raise InputError(
            f"{path}: the edges' sizes in this deployment may not hold for these numbers. "
            f"Deploy it again with no negative cost, and add {pasteable('--data', f'{data.name}={path.name}')}."
        )
    read = f"{path}: read {len(needed):,} {'costs' if is_cost else 'utilities'} of {data.name}"
    note("; ".join([read, *table.notes]) + ".")
    return party
