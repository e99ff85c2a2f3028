"""A table of named columns, wherever it came from, that can say which row a bad value is in."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from rot_net.files.keys import EDGE, NODE, TARGET_ONLY
from rot_net.files.tables.cells import Covered, decimal_mark, is_blank, is_no_route, is_unlimited, name_of, spelled
from rot_net.files.tables.headers import refuse_out_of_scope
from rot_net.files.text import from_text
from rot_net.jit import Floats, Ints, Mask
from rot_net.model.errors import InputError, unknown
from rot_net.model.game import LARGEST_NUMBER

PRICES = ("cost", "target_utility", "source_utility", "source_cost")
EDGE_NUMBERS = (*PRICES, "capacity", "target_threshold", "source_threshold", "attack_limit")
EDGE_KEYS = tuple(EDGE)
SOURCE_KEYS = tuple(NODE)
SHARES = ("detection", "false_alarm")  # These may be written as percentages.
TARGET_KEYS = (*NODE, *TARGET_ONLY)
HUB_KEYS = TARGET_KEYS
TEXT_KEYS = ("name", "owner", "source", "target", "target_shape", "source_shape", "mode", "stage", "type")
MAXIMUMS = ("capacity", "max", "supply", "source_max", "target_max", "amount")  # A sheet may give these as Inf.


class Coded(NamedTuple):
    """A column of text: its distinct values, and which one each row has."""

    codes: Ints
    values: list[str]


def _cells(column: Any) -> Sequence[Any]:
    return column.tolist() if isinstance(column, np.ndarray) else column  # type: ignore[no-any-return]


def parse_floats(cells: list[str]) -> Floats:
    """Blanks become NaN. Raises ValueError for anything but plain, finite numbers."""
    blanks = cells.count("")
    found = np.fromiter(map(float, [cell or "nan" for cell in cells] if blanks else cells), np.float64, len(cells))
    if np.isfinite(found).sum() != len(cells) - blanks or "_" in "".join(cells):
        raise ValueError("not plain numbers")
    return found


def _plain_numbers(column: Any) -> Floats | None:
    """The whole column at once, if it has only finite numbers, written as programs write them. Blanks are NaN."""
    try:
        if np.ma.isMaskedArray(column):
            return column.filled(np.nan)
        if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
            numbers = column.astype(np.float64)
        elif {*map(type, column)} <= {int, float}:
            numbers = np.array(column, np.float64)
        elif {*map(type, column)} == {str}:
            return parse_floats(list(column))
        else:
            return None
    except (ValueError, OverflowError):
        return None
    return numbers if np.isfinite(numbers).all() else None


@dataclass
class Table:
    place: str
    columns: dict[str, Any]  # each a list of cells, a NumPy array, or Coded
    length: int
    locate: Callable[[int], str]  # a row's index to words such as "row 14"
    from_sheet: bool = False  # A blank or a dash in a value column then means "no route".
    delimiter: str = ","
    decimal: str | None = None
    notes: list[str] = field(default_factory=list)
    raw: set[str] = field(default_factory=set)  # Coded columns whose values are still as the file has them
    headers: dict[str, str] = field(default_factory=dict, kw_only=True)  # of a list's columns, by their keys
    letters: dict[str, str] = field(default_factory=dict, kw_only=True)  # the same, in a workbook
    all_headers: list[str] = field(default_factory=list, kw_only=True)
    # By header, a way to go through the cells of each column that has no meaning, and that the user has not dismissed.
    ignored: dict[str, Callable[[], Iterator[Any]]] = field(default_factory=dict, kw_only=True)
    merged: dict[str, None] = field(default_factory=dict)  # ranges whose number was taken for each of their cells
    _plain: dict[str, Floats | None] = field(default_factory=dict)

    def __contains__(self, key: str) -> bool:
        return key in self.columns

    def at(self, row: int | np.integer[Any]) -> str:
        return f"{self.place}, {self.locate(int(row))}"

    def refuse(self, rows: Mask, cause: str | Callable[[int], str]) -> None:
        """Raise an error about the first of these rows, if there is one."""
        if rows.any():
            row = int(rows.argmax())
            raise InputError(f"{self.at(row)}: {cause if isinstance(cause, str) else cause(row)}")

    def rename(self, old: str, new: str) -> None:
        self.columns[new] = self.columns.pop(old)
        self.headers[new] = self.headers.get(old, old)
        self.letters[new] = self.letters.get(old, "")
        self._plain = {}

    def only(self, keep: Mask) -> Self:
        return self if keep.all() else self.take(np.flatnonzero(keep))

    def take(self, rows: Ints) -> Self:
        def chosen(column: Any) -> Any:
            if isinstance(column, Coded):
                return Coded(column.codes[rows], column.values)
            return [column[row] for row in rows.tolist()] if isinstance(column, list) else column.take(rows)

        columns = {key: chosen(column) for key, column in self.columns.items()}
        return replace(
            self,
            columns=columns,
            length=len(rows),
            locate=lambda row: self.locate(int(rows[row])),
            raw=set(self.raw),
            _plain={},
        )

    def with_columns(self, **columns: Any) -> Self:
        """Each is a list of names, or an array with NaN for a blank. None removes a column."""
        parsed = {key: self.text(key) if key in TEXT_KEYS else self.numbers(key, signed=True) for key in self.columns}
        changed = {
            key: np.ma.masked_array(column, np.isnan(column)) if isinstance(column, np.ndarray) else column
            for key, column in (parsed | columns).items()
            if column is not None
        }
        return replace(self, columns=changed, decimal="point", raw=set(), _plain={})

    def followed_by(self, other: "Table") -> Self:
        """The rows of both. A column that one of them lacks is blank there."""
        columns: dict[str, Any] = {}
        for key in self.columns | other.columns:
            if key in TEXT_KEYS:
                first = self.text(key)
                second = other.text(key)
                codes = np.concatenate([first.codes, second.codes + len(first.values)])
                columns[key] = Coded(codes, first.values + second.values)
            else:
                columns[key] = np.concatenate([one.numbers(key, signed=True) for one in (self, other)])

        def locate(row: int) -> str:
            return self.locate(row) if row < self.length else other.locate(row - self.length)

        return replace(self.with_columns(**columns), length=self.length + other.length, locate=locate)

    def rows(self) -> list[dict[str, Any]]:
        """With its numbers read, and its blank cells left out."""
        columns = {
            key: self.names(key) if key in TEXT_KEYS else self.numbers(key, signed=True).tolist()
            for key in list(self.columns)
        }
        rows = (zip(columns, row, strict=True) for row in zip(*columns.values(), strict=True))
        return [{key: cell for key, cell in row if cell == cell and cell not in ("", np.inf)} for row in rows]

    def names(self, key: str) -> list[str]:
        codes, values = self.text(key)
        return [values[code] for code in codes.tolist()]

    def text(self, key: str) -> Coded:
        """Two values may come out equal, where cells differ only in spacing."""
        column = self.columns.get(key)
        if column is None:
            return Coded(np.zeros(self.length, np.int32), [""])
        if not isinstance(column, Coded) or key in self.raw:
            self.raw.discard(key)
            if isinstance(column, Coded):
                codes, values = column
            else:
                cells = _cells(column)
                if not self.from_sheet:
                    odd = np.array([isinstance(cell, bool | list | dict | set) for cell in cells], np.bool_)
                    self.refuse(odd, f"{key} must be text.")
                index: dict[Any, int] = {}
                codes = np.array([index.setdefault(cell, len(index)) for cell in cells], np.int32)
                values = list(index)
            names = list(map(name_of, values))
            column = Coded(
                codes, [from_text(name) if name[:1] == "'" else name for name in names] if self.from_sheet else names
            )
            self.columns[key] = column
        return column

    def _written_numbers(self) -> Iterator[tuple[str, str]]:
        for key, column in self.columns.items():
            if key not in TEXT_KEYS:
                seen = set()
                for row, cell in enumerate(_cells(column)):
                    if isinstance(cell, str) and ("." in cell or "," in cell) and cell not in seen:
                        seen.add(cell)
                        yield self.at(row), cell

    def _settle_decimal(self) -> str:
        if not self._plain:
            self._plain = {key: _plain_numbers(column) for key, column in self.columns.items() if key not in TEXT_KEYS}
        if self.decimal is None:
            if self.delimiter != ";" and all(found is not None for found in self._plain.values()):
                self.decimal = "point"
            else:
                self.decimal, note = decimal_mark(self._written_numbers(), self.delimiter)
                self.notes += [note] if note else []
        return self.decimal

    def _uncovered(self, key: str, row: int, cell: Covered) -> Any:
        """A merged price holds for each of its cells. A merged limit may be shared, unless it is all one node's."""
        owner = "source" if key in ("supply", "capacity") or key.startswith("source") else "target"
        names = self.text(owner).codes if owner in self else None
        is_one_nodes = names is not None and row > 0 and names[row] == names[row - 1]
        if key not in PRICES and not is_one_nodes:
            raise InputError(
                f"{self.at(row)}: the {key} is in the merged cells {cell.merged}, so it could be each one's or shared. "
                "Unmerge them, and give each its own."
            )
        self.merged[cell.merged] = None
        return cell.number

    def _number(self, key: str, row: int, cell: Any, mark: str) -> float:
        if isinstance(cell, Covered):
            cell = self._uncovered(key, row, cell)
        if is_no_route(cell) if self.from_sheet and key in (*EDGE_NUMBERS, "min", "max") else is_blank(cell):
            return np.nan
        if self.headers and cell == "NA":  # as R writes a blank
            return np.nan
        if self.from_sheet and is_unlimited(cell) and key in (*MAXIMUMS, "cost"):
            return np.nan if key == "cost" else np.inf
        number = None
        if isinstance(cell, str):
            percent = key in SHARES and cell.strip().endswith("%")
            number = spelled(cell.strip()[:-1] if percent else cell, mark)
            number = number / 100 if number and percent else number
        elif isinstance(cell, Real | Decimal) and not isinstance(cell, bool):
            number = float(cell) if not isinstance(cell, int) or cell.bit_length() < 1000 else np.inf
        if number is None or not np.isfinite(number):
            hint = (
                " For no limit, leave it out."
                if key in ("max", "supply", "capacity") and "inf" in str(cell).lower()
                else ""
            )
            shown = f'"{cell}"' if isinstance(cell, str) else cell
            if letter := self.letters.get(key):
                shown = f"{shown}, in {letter}{self.locate(row).removeprefix('row ')}"
            raise InputError(f"{self.at(row)}: {key} must be a finite number, not {shown}.{hint}")
        return number

    def numbers(self, key: str, signed: bool = False) -> Floats:
        """NaN where the cell is blank or the column absent."""
        if key not in self.columns:
            return np.full(self.length, np.nan)
        mark = self._settle_decimal()
        found = self._plain[key] if mark == "point" else None
        if found is None:
            cells = enumerate(_cells(self.columns[key]))
            found = np.array([self._number(key, row, cell, mark) for row, cell in cells], np.float64)
        values = found
        self.refuse(
            (np.abs(values) > LARGEST_NUMBER) & (values != np.inf),
            lambda row: f"{key} {values[row]:g} is past the limit of {LARGEST_NUMBER:g}.",
        )
        if not signed:
            self.refuse(values < 0, lambda row: f"{key} cannot be negative, and is {values[row]:g}.")
        return values


def table_of_rows(rows: Iterable[Any], place: str, known: Sequence[str], positions: Sequence[str] = ()) -> Table:
    """From mappings, or from sequences whose items are `positions`."""
    records = []
    for number, row in enumerate(rows, 1):
        if positions and isinstance(row, list | tuple | np.ndarray) and len(row) == len(positions):
            row = dict(zip(positions, row, strict=True))
        if not isinstance(row, Mapping):
            raise InputError(f"{place}, entry {number}: expected keys and values, such as {known[0]}, not {row!r}.")
        for key in row:
            if key not in known:
                refuse_out_of_scope(f"{place}, entry {number}", key)
                raise InputError(f"{place}, entry {number}: {unknown('key', key, known)}")
        records.append(row)
    keys = dict.fromkeys(key for row in records for key in row)

    def locate(index: int) -> str:
        named = [str(records[index][key]) for key in ("name", "source", "target") if key in records[index]]
        return f"entry {index + 1}" + (f" ({' to '.join(named)})" if named else "")

    return Table(place, {key: [row.get(key) for row in records] for key in keys}, len(records), locate)
