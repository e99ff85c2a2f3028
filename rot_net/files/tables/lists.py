"""Finds a list in a sheet: its header row, and what each column means, by its header and by its data."""

from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches
from functools import partial
from itertools import islice, takewhile
from typing import Any, NamedTuple

import numpy as np

from rot_net.files.excel.syntax import column_name
from rot_net.files.tables.cells import folded, is_blank, is_no_route, is_number, is_unlimited, name_of
from rot_net.files.tables.grid import counts_up
from rot_net.files.tables.headers import (
    HEADER_WITHIN,
    header_word,
    hinted,
    is_quantity,
    is_total,
    limit_in,
    may_be_amount,
    meaning_of,
    refuse_out_of_scope,
)
from rot_net.files.tables.sheets import Sheet
from rot_net.files.tables.table import TEXT_KEYS, Coded, Table
from rot_net.files.text import Reading
from rot_net.model.errors import InputError, listing, pasteable, unknown

SAMPLE = 2000  # rows from which a column's meaning is inferred
WORTH = {"cost", "value", "target_utility", "source_utility"}
MOST_WORDS_IN_NAME = 4  # in most of a column's cells
_REMARKS = {"remark", "note", "comment", "description", "memo", "detail", "explanation"}
_AMOUNTS = {"supply": "source", "demand": "target"}
_OF_GOODS = {"amount", "quantity", "qty", "volume", "size", "ton", "tonne", "kg", "pallet", "crate", "load"}
# A column of names is found by its data however it is headed, and a limit that is not understood stops the run.
_NEVER_MISSPELT = {"source", "target", "min", "max", "mode", "stage", "type"}
Places = dict[str, int]  # each meaning's column


def as_typed(header: Any) -> str:
    """The same for a header and for what a user types to name it, who may write a line break as a backslash and n."""
    return folded(name_of(header).replace("\\r", " ").replace("\\n", " ").replace("\\t", " "))


def column_flag(key: str, header: Any) -> str:
    return pasteable("--column", f"{key.replace('value', 'cost')}={name_of(header)}")


def _named_by_user(cells: Sequence[Any], words: Mapping[str, str], reading: Reading) -> Places:
    if not reading.columns:
        return {}
    headers = list(map(as_typed, cells))
    given = {words.get(header_word(key), ""): as_typed(header) for key, header in reading.columns.items()}
    return {key: headers.index(header) for key, header in given.items() if key and header in headers}


def _cells_below(sheet: Sheet, number: int, column: int) -> Iterator[Any]:
    """Without a header that is repeated."""
    header = None
    for at, cells in sheet.rows():
        cell = cells[column] if column < len(cells) else None
        if at == number:
            header = cell
        elif at > number and cell != header:
            yield cell


class _Header:
    """A list's row of headers. `places` gathers what each column means."""

    def __init__(self, sheet: Sheet, number: int, cells: Sequence[Any], words: Mapping[str, str]) -> None:
        self.sheet = sheet
        self.number = number
        self.place = f"{sheet.place}, row {number}"
        self.cells = cells
        self.words = dict(words)
        self.places: Places = {}
        self.dismissed: list[int] = []

    @property
    def unknown(self) -> list[int]:
        """The columns that have a header and no meaning."""
        known = {*self.places.values(), *self.dismissed}
        return [at for at, cell in enumerate(self.cells) if at not in known and not is_blank(cell)]

    def cells_below(self, column: int) -> Iterator[Any]:
        return _cells_below(self.sheet, self.number, column)

    def read(self, reading: Reading, strict: bool) -> None:
        given = _named_by_user(self.cells, self.words, reading)
        dismissed = set(map(as_typed, reading.ignore_columns))
        self.places = dict(given)
        self.dismissed = [at for at, cell in enumerate(self.cells) if dismissed and as_typed(cell) in dismissed]
        for at in set(given.values()).intersection(self.dismissed):
            raise InputError(f'--column and --ignore-column both name "{name_of(self.cells[at])}".')
        for at in self.unknown:
            key = meaning_of(self.cells[at], self.words)
            if key in given or (key in WORTH and given.keys() & WORTH and key != "source_utility"):
                continue
            if key is None:
                self._refuse_if_misspelt(self.cells[at], strict)
            else:
                self.places[key] = self._one_of(key, self.places[key], at) if key in self.places else at

    def _one_of(self, key: str, first: int, second: int) -> int:
        """Of two columns whose headers mean the same, such as an "order" that holds ids and a "quantity"."""
        numeric = [at for at in (first, second) if any(map(is_number, islice(self.cells_below(at), SAMPLE)))]
        if key not in TEXT_KEYS and len(numeric) == 1:
            return numeric[0]
        if key in ("mode", "stage", "type"):
            return first
        one, other = (name_of(self.cells[at]) for at in (first, second))
        if limit_in(one) or limit_in(other):
            ways = [pasteable("--ignore-column", header) for header in (other, one)]
        else:
            ways = [column_flag(key, header) for header in (one, other)]
        way_out = "Rename one" if as_typed(one) == as_typed(other) else f"Say which with {' or '.join(ways)}"
        raise InputError(f'{self.place}: "{one}" and "{other}" both mean {key}. {way_out}.')

    def _refuse_if_misspelt(self, cell: Any, strict: bool) -> None:
        """If `strict`, any header that is not known is refused."""
        words = self.words
        if strict:
            refuse_out_of_scope(self.place, cell)
        word = header_word(cell)
        near = get_close_matches(word, words.keys() - {word}, n=1, cutoff=0.75)
        taken = _NEVER_MISSPELT | {words.get(header_word(other)) for other in self.cells}
        # "date" is no slip for "rate".
        is_misspelt = near and near[0][0] == word[0] and not hinted(cell, words) and words[near[0]] not in taken
        if near and (strict or is_misspelt):
            key = words[near[0]]
            raise InputError(
                f'{self.place}: unknown column "{name_of(cell)}". Did you mean "{key}"? '
                f"Give {column_flag(key, cell)} or {pasteable('--ignore-column', name_of(cell))}."
            )
        if strict:
            raise InputError(f"{self.place}: {unknown('column', name_of(cell), words.values())}")


def _is_free_text(header: Any, cells: list[Any]) -> bool:
    """Remarks, as opposed to names."""
    lengths = sorted(len(name_of(cell).split()) for cell in cells)
    return bool(set(header_word(header).split()) & _REMARKS) or lengths[len(lengths) // 2] > MOST_WORDS_IN_NAME


class _Inference:
    """Fills in the meanings that no header gives in full. Where two columns would do, it stops and says so."""

    def __init__(self, header: _Header) -> None:
        self.place = header.place
        self.header = header.cells
        self.words = header.words
        self.places = header.places
        self.dismissed = header.dismissed
        rows = [
            cells
            for at, cells in islice(header.sheet.rows(), SAMPLE)
            if at > header.number and any(map(is_number, cells)) and not any(map(is_total, cells))
        ]
        self.columns = [
            [cells[at] if at < len(cells) else None for cells in rows] for at in range(min(len(self.header), 200))
        ]
        self.notes: list[str] = []

    def _free(self, numeric: bool) -> list[int]:
        def holds(column: list[Any]) -> bool:
            filled = [is_number(cell) for cell in column if not is_no_route(cell) and not is_unlimited(cell)]
            return bool(filled) and (all(filled) if numeric else not all(filled))

        taken = {*self.places.values(), *self.dismissed}
        return [at for at, column in enumerate(self.columns) if at not in taken and holds(column)]

    def _quantities(self) -> list[int]:
        """The free columns of numbers, but for row numbers, ids and coordinates."""
        return [
            at
            for at in self._free(True)
            if is_quantity(self.header[at]) and not (is_blank(self.header[at]) and counts_up(self.columns[at]))
        ]

    def _amounts(self, key: str) -> list[int]:
        """Those of them whose headers say nothing against this meaning. A supply is a max, and a demand is exact."""
        allowed = (None, "max") if key in ("supply", "max") else (None,)
        headers = {at: self.header[at] for at in self._quantities()}
        return [at for at, cell in headers.items() if may_be_amount(cell) and limit_in(cell) in allowed]

    def _describes_both_ends(self, at: int) -> bool:
        """As "origin rainfall" does beside "destination rainfall". Only a word for goods makes that an amount."""

        def subject(column: int) -> set[str]:
            words = header_word(self.header[column]).split()
            return {word for word in words if self.words.get(word) not in ("source", "target")}

        others = [other for other in range(len(self.columns)) if other != at]
        return bool(subject(at)) and not subject(at) & _OF_GOODS and subject(at) in map(subject, others)

    def _settle(self, key: str, candidates: list[int]) -> None:
        if len(candidates) > 1:
            names = listing([f'"{name_of(self.header[at])}"' for at in candidates])
            way_out = f"Say which, as in {column_flag(key, self.header[candidates[0]])}."
            raise InputError(f"{self.place}: any of {names} could be the {key.replace('value', 'cost')}. {way_out}")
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
            numbered = [at for at in self._free(True) if not limit_in(self.header[at])]
            alone = [at for at in (*self._free(False), *numbered) if hinted(self.header[at], self.words) == {key}]
            self._settle(key, [at for at in alone if at in self._free(False)] or alone)
        missing = [key for key in needed if key not in self.places]
        texts = [at for at in self._free(False) if not _is_free_text(self.header[at], self.columns[at])]
        unheaded = [at for at in texts or self._free(True) if is_blank(self.header[at]) and at < len(needed)]
        if len(unheaded) == len(missing):  # the index of a data frame
            texts = unheaded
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
            fitting = [at for at in self._amounts(key) if self._repeats_with(at, role)]
            fitting = [at for at in fitting if not self._hinting([at], *WORTH)]
            if said := self._hinting(fitting, key, "capacity" if key == "supply" else ""):
                self._settle(key, said)
            elif by_data and (sure_of_worth or len(self._quantities()) > 1):
                fitting = [at for at in fitting if not (self._describes_both_ends(at) or limit_in(self.header[at]))]
                self._settle(key, [at for at in fitting if not self._repeats_with(at, other)])
        if not sure_of_worth:
            free = [at for at in self._quantities() if not limit_in(self.header[at])]
            hints = {key: self._hinting(free, key) for key in ("cost", "target_utility")}
            key = next((key for key in hints if hints[key]), "value")
            self._settle(key, [at for found in hints.values() for at in found] or free)

    def nodes(self, key: str) -> None:
        if not self.places.keys() & {"supply", "demand", "amount", "min", "max", *WORTH}:
            free = self._free(True) if key == "value" else self._amounts(key)
            self._settle(key, self._hinting(free, key) or free)


def _width(cells: Sequence[Any], below: Sequence[Any]) -> int:
    """Of a row of headers. pandas leaves those of its index empty."""
    unheaded = takewhile(lambda pair: is_blank(pair[0]), zip(cells, below, strict=False))
    return sum(not is_blank(cell) for cell in cells) + sum(not is_blank(cell) for _, cell in unheaded)


def _header_row(
    sheet: Sheet, words: Mapping[str, str], needed: tuple[str, ...], reading: Reading, infer: bool
) -> tuple[int, Sequence[Any]] | None:
    rows = list(islice(sheet.rows(), HEADER_WITHIN))
    meanings = [
        [*(meaning_of(cell, words) for cell in cells[:200]), *_named_by_user(cells, words, reading)]
        for _, cells in rows
    ]
    # A title such as "Warehouses" has the one needed header too, but the real header row has more.
    found = [index for index, keys in enumerate(meanings) if all(key in keys for key in needed)]
    if len(needed) > 1:  # A route from a "depot" to a "shop" is no header.
        found = [index for index in found if not index or not any(map(is_number, rows[index][1]))]
    full = [index for index in found if sum(map(bool, meanings[index])) > 1]
    if infer and not full:  # the first row of words that is as wide as a list must be
        following = [*(cells for _, cells in rows[1:]), ()]
        widths = [
            _width(cells, below if any(keys) else ())
            for (_, cells), below, keys in zip(rows, following, meanings, strict=True)
        ]
        full = [index for index, width in enumerate(widths) if width > len(needed)][:1]
        full = [index for index in full if not any(map(is_number, rows[index][1]))]
    return rows[(full or found)[0]] if full or found else None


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
    number, cells = row
    header = _Header(sheet, number, cells, words)
    header.read(reading, strict)
    places = header.places
    notes = []
    if inferring is not None and not strict and (guess_names or header.unknown):
        inference = _Inference(header)
        if not inference.names(needed):
            return None
        if len(needed) > 1:
            inference.edges(inferring.amounts)
        else:
            inference.nodes(inferring.amounts[0])
        notes = inference.notes
    if not places.keys() >= set(needed):
        return None
    for at in header.unknown:
        refuse_out_of_scope(header.place, cells[at], header.cells_below(at))
    if unread := sorted(header.unknown + header.dismissed):
        notes.append("ignored " + listing([f'"{name_of(cells[at])}"' for at in unread]))
    plain = sheet.delimiter != ";" and reading.decimal != "comma"
    kinds: dict[int, type] = {at: str if key in TEXT_KEYS else float for key, at in places.items() if plain}
    numbers, columns = sheet.columns_below(number, len(cells), kinds)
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
        headers={key: name_of(cells[at]) for key, at in places.items()},
        letters={} if sheet.delimiter else {key: column_name(at + 1) for key, at in places.items()},
        all_headers=list(map(name_of, cells)),
        ignored={name_of(cells[at]): partial(header.cells_below, at) for at in header.unknown},
    )
    for beyond in columns[len(cells) :]:
        advice = " Is a comma not quoted?" if sheet.delimiter else " Give each column a header."
        table.refuse(~np.array(list(map(is_blank, beyond))), f"this row has more cells than the header.{advice}")
    return _without_trimmings(table, needed, cells[places[needed[0]]])


def missing_header(sheet: Sheet, wanted: str, advice: str = "") -> InputError:
    number, cells = next((row for row in islice(sheet.rows(), 20) if len(row[1]) > 1), next(sheet.rows()))
    found = ", ".join(name_of(cell) for cell in cells[:8])[:200]
    return InputError(f"{sheet.place}: found no header with {wanted}. Row {number} has: {found}.{advice}")


def refuse_limit(table: Table, header: str, keys: Sequence[str]) -> None:
    """The column could have any of these meanings."""
    uses = " or ".join(column_flag(key, header) for key in keys)
    use = f"Use it with {uses}, or dismiss" if keys else "Dismiss"
    raise InputError(
        f'{table.place}: the column "{header}" may be a limit, and it is not clear on what. '
        f"{use} it with {pasteable('--ignore-column', header)}."
    )


def refuse_ignored_limits(table: Table, is_one_side: bool) -> None:
    """A plan that breaks a limit must not be certified with no more than a note."""
    taken = set(table.columns)
    if is_one_side:  # A supply is a max, and a demand is a min too.
        taken |= {"min", "max"} if "demand" in table else {"max"} if "supply" in table else set()
    for header, cells in table.ignored.items():
        if (kind := limit_in(header)) and any(map(is_number, cells())):
            keys = ["max", "min"] if kind == "limit" else [kind]
            refuse_limit(table, header, [key for key in keys if key not in taken])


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
