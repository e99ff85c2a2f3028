"""Finds the header row of a list, and knows the words that people put in it."""

import re
from collections.abc import Mapping
from difflib import get_close_matches
from itertools import islice
from typing import Any

import numpy as np

from rot_net.files.cells import folded, is_blank, name_of
from rot_net.files.sheets import Sheet
from rot_net.files.table import Table
from rot_net.files.text import Reading
from rot_net.model.errors import InputError, listing, unknown

HEADER_WITHIN = 40  # rows that are not empty

_SOURCE = "source, origin, from, supplier, warehouse, plant, factory, depot, sender, shipper, facility, vendor, src"
_TARGET = "target, destination, to, customer, receiver, market, store, client, sink, recipient, retailer, dest, dst"
SUPPLY_WORDS = "supply, capacity, available, availability, stock, production, inventory"
DEMAND_WORDS = "demand, requirement, required, need, order, request"
_COST = "cost, price, rate, freight, freight rate, distance, tariff"
_BUDGET = "attack budget, budget"


def header_word(cell: Any) -> str:
    """A header without its case, punctuation, units, plural and filler words."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|ID)", " ", name_of(cell))
    words = re.findall(r"[^\W_]+", re.sub(r"\(.*?\)|\[.*?\]|(?:\bper\b|/).+", " ", folded(text)))
    filler = {
        "id",
        "name",
        "code",
        "node",
        "unit",
        "units",
        "total",
        "shipping",
        "transport",
        "transportation",
        "usd",
        "eur",
    }
    return " ".join(
        re.sub(r"(?<=\w{3})(ies|s)$", lambda end: "y" * (end[1] == "ies"), word)
        for word in [w for w in words if w not in filler] or words[-1:]
    )


def vocabulary(**words: str) -> dict[str, str]:
    return {header_word(word): key for key, listed in words.items() for word in [key, *listed.split(",")] if word}


def _of(owners: str, things: str) -> str:
    return ",".join(f"{owner} {thing}" for owner in owners.split(",") for thing in things.split(","))


EDGE_WORDS = vocabulary(
    source=_SOURCE,
    target=_TARGET,
    cost=_COST,
    value="weight",
    target_utility="utility, profit, benefit, revenue",
    source_utility="",
    capacity="cap, edge capacity, route capacity, lane capacity, limit",
    target_shape="",
    source_shape="",
    target_threshold="",
    source_threshold="",
    attack_budget=_BUDGET,
    supply=SUPPLY_WORDS.replace("capacity,", "") + "," + _of(_SOURCE, "supply, capacity"),
    demand=DEMAND_WORDS + "," + _of(_TARGET, "demand"),
    source_min="",
    source_max="",
    target_min="",
    target_max="",
)
_BOUNDS = {"min": "minimum, lower, lower bound", "max": "maximum, upper, upper bound, limit"}
_ANY_NAME = "id, code, node, location, city, site"
SOURCE_WORDS = vocabulary(
    name=f"{_SOURCE},{_ANY_NAME}", supply=f"{SUPPLY_WORDS},amount,quantity,qty", demand="", **_BOUNDS
)
TARGET_WORDS = vocabulary(
    name=f"{_TARGET},{_ANY_NAME}",
    demand=f"{DEMAND_WORDS},amount,quantity,qty",
    supply="capacity",
    attack_budget=_BUDGET,
    **_BOUNDS,
)
PLAN_WORDS = vocabulary(source=_SOURCE, target=_TARGET, amount="quantity, qty, flow, shipped, shipment, volume")


def _keys(
    sheet: Sheet, number: int, cells: list[Any], words: Mapping[str, str], strict: bool
) -> tuple[dict[str, int], list[str]]:
    """Each known column's place, and the headers of the others."""
    places: dict[str, int] = {}
    ignored = []
    for index, cell in enumerate(cells):
        key = words.get(header_word(cell))
        if key in places:
            twin = name_of(cells[places[key]])
            raise InputError(
                f'{sheet.place}, row {number}: "{twin}" and "{name_of(cell)}" both mean {key}. Rename or remove one.'
            )
        if key:
            places[key] = index
        elif not is_blank(cell):
            near = get_close_matches(header_word(cell), words, n=1, cutoff=0.75)
            if near and (strict or words[near[0]] not in {words.get(header_word(other)) for other in cells}):
                raise InputError(
                    f'{sheet.place}, row {number}: unknown column "{name_of(cell)}". Did you mean "{words[near[0]]}"?'
                )
            if strict:
                raise InputError(f"{sheet.place}, row {number}: {unknown('column', name_of(cell), words.values())}")
            ignored.append(f'"{name_of(cell)}"')
    return places, ignored


def find_list(
    sheet: Sheet, words: Mapping[str, str], needed: tuple[str, ...], reading: Reading, strict: bool
) -> Table | None:
    """The table under the first row that has the `needed` headers. Unless `strict`, other columns are ignored."""
    rows = list(islice(sheet.rows(), HEADER_WITHIN))
    meanings = [[words.get(header_word(cell)) for cell in cells[:200]] for _, cells in rows]
    # A title such as "Warehouses" has the one needed header too, but the real header row has more.
    found = [index for index, keys in enumerate(meanings) if all(key in keys for key in needed)]
    if not found:
        return None
    index = next((index for index in found if sum(map(bool, meanings[index])) > 1), found[0])
    number, header = rows[index]
    places, ignored = _keys(sheet, number, list(header), words, strict)
    numbers, columns = sheet.columns_below(number, len(header))
    table = Table(
        sheet.place,
        {key: columns[place] for key, place in places.items()},
        len(numbers),
        lambda row: f"row {numbers[row]}",
        True,
        sheet.delimiter,
        reading.decimal,
        [f"ignored {listing(ignored)}"] if ignored else [],
    )
    for beyond in columns[len(header) :]:
        table.refuse(
            ~np.array(list(map(is_blank, beyond))), "this row has more cells than the header. Is a comma not quoted?"
        )
    return _without_trimmings(table, needed, header[places[needed[0]]])


def _without_trimmings(table: Table, needed: tuple[str, ...], first_header: Any) -> Table:
    """Drop empty rows, repeated headers, a row of totals, and a note under the table."""
    names = [table.text(key) for key in needed]
    blank = [np.array([not value for value in values])[codes] for codes, values in names if table.length]
    keep = np.ones(table.length, np.bool_)
    if not table.length:
        return table
    codes, values = names[0]
    header = name_of(first_header)
    suspects = np.logical_or.reduce([*blank, codes == (values.index(header) if header in values else -1)])
    suspects[-3:] = True
    others = [key for key in table.columns if key not in needed]
    for row in np.flatnonzero(suspects).tolist():
        label = values[codes[row]]
        cells = [str(table.columns[key][row] or "") for key in others if not isinstance(table.columns[key], tuple)]
        unnamed, empty = all(one[row] for one in blank[1:]), not "".join(cells).strip()
        if unnamed and empty and (not label or (len(needed) > 1 and row >= table.length - 3)):
            keep[row] = False
        elif (
            unnamed
            and folded(label).rstrip(":") in ("total", "totals", "sum", "grand total")
            and row >= table.length - 3
        ):
            keep[row] = False
            table.notes.append(f"skipped the totals in {table.locate(row)}")
        elif label == header and cells and not any(character.isdigit() for character in "".join(cells)) and not empty:
            keep[row] = False
    return table.only(keep)
