"""Columns and keys that ask for what the model does not have: fixed charges, and several products."""

from collections.abc import Iterable, Sequence
from itertools import takewhile
from typing import Any

from rot_net.files.tables.cells import folded, is_no_route, is_number, name_of, spelled
from rot_net.files.tables.headers import header_word, vocabulary
from rot_net.model.errors import InputError

_WORDS = vocabulary(
    fixed_charge="fixed cost, fixed fee, opening cost, open cost, setup cost, set up cost, startup cost",
    product="commodity, sku, product type",
)
_CAUSES = {
    "fixed_charge": "is a fixed charge, and rot-net has no fixed charges. To plan without them, remove it.",
    "product": "stands for several products, and rot-net plans one. If they share no limit, solve each by itself.",
}


def _has_effect(meaning: str, cells: Iterable[Any]) -> bool:
    values = {folded(name_of(cell)) for cell in cells if not is_no_route(cell)}
    if meaning == "product":
        return len(values) > 1
    return any(spelled(value, "point") != 0 for value in values)


def refuse_out_of_scope(place: str, header: Any, cells: Iterable[Any] | None = None) -> None:
    """With the column's `cells`, one product and charges of 0 pass, since leaving those out changes nothing."""
    meaning = _WORDS.get(header_word(header))
    if meaning and (cells is None or _has_effect(meaning, cells)):
        raise InputError(f'{place}: "{name_of(header)}" {_CAUSES[meaning]}')


def refuse_charges_in_margins(place: str, rows: Sequence[tuple[int, Sequence[Any]]]) -> None:
    """A tableau's column or row of fixed charges. One number alone is an overhead, which changes no plan."""
    for index, (number, cells) in enumerate(rows):
        for column, cell in enumerate(cells):
            if isinstance(cell, str) and not cell[:1].isdigit() and _WORDS.get(header_word(cell)) == "fixed_charge":
                below = [row[column] for _, row in rows[index + 1 :] if column < len(row)]
                for run in (below, cells[column + 1 :]):
                    if len(charges := list(takewhile(is_number, run))) > 1:
                        refuse_out_of_scope(f"{place}, row {number}", cell, charges)
