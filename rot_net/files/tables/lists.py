"""Finds a list in a sheet: its header row, and what each column means, by its header and by its data."""

from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from rot_net.files.tables.cells import folded, is_blank, is_no_route, is_number, name_of
from rot_net.files.tables.headers import HEADER_WITHIN, header_word, hinted, is_total
from rot_net.files.tables.out_of_scope import refuse_out_of_scope
from rot_net.files.tables.sheets import Sheet
from rot_net.files.tables.table import TEXT_KEYS, Coded, Table
from rot_net.files.text import Reading
from rot_net.model.errors import InputError, listing, unknown

SAMPLE = 2000  # rows from which a column's meaning is inferred
WORTH = {"cost", "value", "target_utility", "source_utility"}
MOST_WORDS_IN_NAME = 4  # in most of a column's cells
_REMARKS = {"remark", "note", "comment", "description", "memo", "detail", "explanation"}
_AMOUNTS = {"supply": "source", "demand": "target"}
Places = dict[str, int]  # each meaning's column


def _named_by_user(cells: Sequence[Any], words: Mapping[str, str], reading: Reading) -> Places:
    headers = [folded(name_of(cell)) for cell in cells]
    given = {words.get(header_word(key), ""): folded(header) for key, header in reading.columns.items()}
    return {key: headers.index(header) for key, header in given.items() if key and header in headers}


def _by_header(
    sheet: Sheet, number: int, cells: Sequence[Any], words: Mapping[str, str], reading: Reading, strict: bool
) -> Places:
    given = _named_by_user(cells, words, reading)
    places = dict(given)
    for index, cell in enumerate(cells):
        key = words.get(header_word(cell))
        if (
            index in given.values()
            or key in given
            or (key in WORTH and given.keys() & WORTH and key != "source_utility")
        ):
            continue
        if key in places:
            twin = name_of(cells[places[key]])
            raise InputError(
                f'{sheet.place}, row {number}: "{twin}" and "{name_of(cell)}" both mean {key}. '
                f'Say which with --column "{key}={twin}", or rename one.'
            )
        if key:
            places[key] = index
        elif not is_blank(cell):
            if strict:
                refuse_out_of_scope(f"{sheet.place}, row {number}", cell)
            word = header_word(cell)
            near = get_close_matches(word, words, n=1, cutoff=0.75)
            # "date" is no slip for "rate", and a column of names is found by its data however it is headed.
            misspelt = (
                near
                and near[0][0] == word[0]
                and not hinted(cell, dict(words))
                and words[near[0]] not in {"source", "target", *(words.get(header_word(other)) for other in cells)}
            )
            if near and (strict or misspelt):
                raise InputError(
                    f'{sheet.place}, row {number}: unknown column "{name_of(cell)}". Did you mean "{words[near[0]]}"?'
                )
            if strict:
                raise InputError(f"{sheet.place}, row {number}: {unknown('column', name_of(cell), words.values())}")
    return places


def _is_free_text(header: Any, cells: list[Any]) -> bool:
    """Remarks, as opposed to names."""
    lengths = sorted(len(name_of(cell).split()) for cell in cells)
    return bool(set(header_word(header).split()) & _REMARKS) or lengths[len(lengths) // 2] > MOST_WORDS_IN_NAME


class _Inference:
    """Fills in the meanings that no header gives in full. Where two columns would do, it stops and says so."""

    def __init__(
        self, sheet: Sheet, number: int, header: Sequence[Any], words: Mapping[str, str], places: Places
    ) -> None:
        self.place = f"{sheet.place}, row {number}"
        self.header = header
        self.words = dict(words)
        self.places = places
        rows = [
            cells
            for at, cells in islice(sheet.rows(), SAMPLE)
            if at > number and any(map(is_number, cells)) and not any(map(is_total, cells))
        ]
        self.columns = [
            [cells[at] if at < len(cells) else None for cells in rows] for at in range(min(len(header), 200))
        ]
        self.notes: list[str] = []

    def _free(self, numeric: bool) -> list[int]:
        def holds(column: list[Any]) -> bool:
            filled = [is_number(cell) for cell in column if not is_no_route(cell)]
            return bool(filled) and (all(filled) if numeric else not all(filled))

        return [at for at, column in enumerate(self.columns) if at not in self.places.values() and holds(column)]

    def _settle(self, key: str, candidates: list[int]) -> None:
        if len(candidates) > 1:
            names = [f'"{name_of(self.header[at])}"' for at in candidates]
            word = key.replace("value", "cost")
            way_out = f'Say which, as in --column "{word}={names[0][1:]}.'
            raise InputError(f"{self.place}: any of {listing(names)} could be the {word}. {way_out}")
        for at in candidates:
            self.places[key] = at
            self.notes.append(
                f'"{name_of(self.header[at])}" taken as the {key.replace("value", "worth of a unit")} (else --column)'
            )

    def _hinting(self, candidates: list[int], *keys: str) -> list[int]:
        return [at for at in candidates if hinted(self.header[at], self.words) & set(keys)]

    def _repeats_with(self, at: int, role: str) -> bool:
        pairs = {
            (folded(name_of(name)), name_of(cell))
            for name, cell in zip(self.columns[self.places[role]], self.columns[at], strict=True)
            if not is_blank(cell)
        }
        return len(pairs) == len({name for name, _ in pairs})

    def names(self, needed: tuple[str, ...]) -> bool:
        for key in (key for key in needed if key not in self.places):
            alone = [
                at for at in (*self._free(False), *self._free(True)) if hinted(self.header[at], self.words) == {key}
            ]
            self._settle(key, [at for at in alone if at in self._free(False)] or alone)
        missing = [key for key in needed if key not in self.places]
        texts = [at for at in self._free(False) if not _is_free_text(self.header[at], self.columns[at])]
        if len(texts) < len(missing) and self.places.keys() & WORTH:  # Nodes may be numbered.
            texts = sorted([*texts, *(at for at in self._free(True) if not hinted(self.header[at], self.words))])
        for key, at in zip(missing, texts, strict=True) if len(missing) == len(texts) else ():
            self._settle(key, [at])
        return all(key in self.places for key in needed)

    def edges(self, wanted: Sequence[str]) -> None:
        """`wanted` has the amounts that no other table gives. One that repeats with each source is its supply."""
        sure_of_worth = bool(self.places.keys() & WORTH)
        given = {"supply": {"source_max", "source_min", "capacity"}, "demand": {"target_max", "target_min"}}
        lacking = [key for key in wanted if not self.places.keys() & {key, *given[key]}]
        # Beside known headers, an unknown column is more likely a remark than a bound. But costs need a demand.
        by_data = not sure_of_worth or ("cost" in self.places and "demand" in lacking)
        for key in lacking:
            role = _AMOUNTS[key]
            other = _AMOUNTS["supply" if key == "demand" else "demand"]
            free = self._free(True)
            fitting = [at for at in free if self._repeats_with(at, role) and not self._hinting([at], *WORTH)]
            if said := self._hinting(fitting, key, "capacity" if key == "supply" else ""):
                self._settle(key, said)
            elif by_data and (sure_of_worth or len(free) > 1):
                self._settle(key, [at for at in fitting if not self._repeats_with(at, other)])
        if not sure_of_worth:
            free = self._free(True)
            hints = {key: self._hinting(free, key) for key in ("cost", "target_utility")}
            key = next((key for key in hints if hints[key]), "value")
            self._settle(key, [at for found in hints.values() for at in found] or free)

    def nodes(self, key: str) -> None:
        if not self.places.keys() & {"supply", "demand", "min", "max", *WORTH}:
            self._settle(key, self._hinting(self._free(True), key) or self._free(True))


def _header_row(
    sheet: Sheet, words: Mapping[str, str], needed: tuple[str, ...], reading: Reading, infer: bool
) -> tuple[int, Sequence[Any]] | None:
    rows = list(islice(sheet.rows(), HEADER_WITHIN))
    meanings = [
        [*(words.get(header_word(cell)) for cell in cells[:200]), *_named_by_user(cells, words, reading)]
        for _, cells in rows
    ]
    # A title such as "Warehouses" has the one needed header too, but the real header row has more.
    found = [index for index, keys in enumerate(meanings) if all(key in keys for key in needed)]
    full = [index for index in found if sum(map(bool, meanings[index])) > 1]
    if infer and not full:  # the first row of words that is as wide as a list must be
        full = [
            index for index, (_, cells) in enumerate(rows) if sum(not is_blank(cell) for cell in cells) > len(needed)
        ][:1]
        full = [index for index in full if not any(map(is_number, rows[index][1]))]
    return rows[(full or found)[0]] if full or found else None


def _cells_below(sheet: Sheet, number: int, column: int) -> Iterator[Any]:
    """Without a header that is repeated."""
    header = None
    for at, cells in sheet.rows():
        cell = cells[column] if column < len(cells) else None
        if at == number:
            header = cell
        elif at > number and cell != header:
            yield cell


def _ignored(sheet: Sheet, number: int, header: Sequence[Any], places: Places) -> list[str]:
    """The headers that have no meaning, in quotes. It refuses those that would make another problem."""
    columns = [at for at, cell in enumerate(header) if at not in places.values() and not is_blank(cell)]
    for at in columns:
        refuse_out_of_scope(f"{sheet.place}, row {number}", header[at], _cells_below(sheet, number, at))
    return [f'"{name_of(header[at])}"' for at in columns]


class Inferring(NamedTuple):
    """What may be inferred of a list whose headers are not all known words, beside the worth of an edge."""

    amounts: Sequence[str]  # the meanings to look for, such as "supply"
    names: bool = False  # whether the needed columns may be guessed too


def find_list(
    sheet: Sheet,
    words: Mapping[str, str],
    needed: tuple[str, ...],
    reading: Reading,
    strict: bool,
    inferring: Inferring | None = None,
) -> Table | None:
    """The table under the first row that has the `needed` headers. Unless `strict`, other columns are ignored."""
    guess_names = inferring is not None and inferring.names
    if (row := _header_row(sheet, words, needed, reading, guess_names)) is None:
        return None
    number, header = row
    places = _by_header(sheet, number, header, words, reading, strict)
    notes = []
    has_unknown_headers = len(places) < sum(not is_blank(cell) for cell in header)
    if inferring is not None and not strict and (guess_names or has_unknown_headers):
        inference = _Inference(sheet, number, header, words, places)
        if not inference.names(needed):
            return None
        if len(needed) > 1:
            inference.edges(inferring.amounts)
        else:
            inference.nodes(inferring.amounts[0])
        notes = inference.notes
    if not places.keys() >= set(needed):
        return None
    ignored = _ignored(sheet, number, header, places)
    if ignored:
        notes.append(f"ignored {listing(ignored)}")
    plain = sheet.delimiter != ";" and reading.decimal != "comma"
    kinds: dict[int, type] = {at: str if key in TEXT_KEYS else float for key, at in places.items() if plain}
    numbers, columns = sheet.columns_below(number, len(header), kinds)
    table = Table(
        sheet.place,
        {key: columns[at] for key, at in places.items()},
        len(numbers),
        lambda row: f"row {numbers[row]}",
        from_sheet=True,
        delimiter=sheet.delimiter,
        decimal=reading.decimal,
        notes=notes,
        raw={key for key, at in places.items() if isinstance(columns[at], Coded)},
        has_ignored_columns=bool(ignored),
    )
    for beyond in columns[len(header) :]:
        advice = " Is a comma not quoted?" if sheet.delimiter else " Give each column a header."
        table.refuse(~np.array(list(map(is_blank, beyond))), f"this row has more cells than the header.{advice}")
    return _without_trimmings(table, needed, header[places[needed[0]]])


def _without_trimmings(table: Table, needed: tuple[str, ...], first_header: Any) -> Table:
    """Drop empty rows, repeated headers, a row of units or of totals, and a note under the table."""
    names = [table.text(key) for key in needed]
    blank = [np.array([not value for value in values])[codes] for codes, values in names if table.length]
    keep = np.ones(table.length, np.bool_)
    if not table.length:
        return table
    codes, values = names[0]
    header = name_of(first_header)
    suspects = np.logical_or.reduce([*blank, codes == (values.index(header) if header in values else -1)])
    suspects[-3:] = suspects[0] = True
    others = [key for key in table.columns if key not in needed]
    for row in np.flatnonzero(suspects).tolist():
        label = values[codes[row]]
        cells = [str(table.columns[key][row] or "") for key in others if not isinstance(table.columns[key], tuple)]
        unnamed = all(one[row] for one in blank[1:])
        empty = not "".join(cells).strip()
        if unnamed and empty and (not label or (len(needed) > 1 and row >= table.length - 3)):
            keep[row] = False
        elif unnamed and is_total(label) and row >= table.length - 3:
            keep[row] = False
            table.notes.append(f"skipped the totals in {table.locate(row)}")
        elif row == 0 and all(one[0] for one in blank) and not any(map(is_number, cells)):
            keep[row] = False
            table.notes.append(f"skipped the units in {table.locate(row)}")
        elif label == header and cells and not any(character.isdigit() for character in "".join(cells)) and not empty:
            keep[row] = False
    return table.only(keep)
