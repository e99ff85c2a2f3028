"""A text file, or a workbook's sheet, as numbered rows of cells. `book.xlsx#Costs` names one sheet.

A long list is read in bulk, if it is as plain as programs write them.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice, zip_longest
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from rot_net.files.excel.book import OLD_MARK, ZIP_MARK, Book, Formula, open_book
from rot_net.files.excel.calculator import Calculator
from rot_net.files.excel.syntax import Area, column_name
from rot_net.files.tables.cells import Covered, is_blank, is_number
from rot_net.files.tables.table import Coded, parse_floats
from rot_net.files.text import Reading, decode, read_bytes
from rot_net.model.errors import InputError, listing, pasteable, unknown
from rot_net.model.game import MOST_EDGES

CHUNK = 4 << 20  # characters
MOST_TEXT_BYTES = 8 << 30
MOST_COLUMNS = 1_000_000
LONGEST_LINE = 32 * MOST_COLUMNS  # characters
LONG_FROM = 200_000  # characters; from here on a plain list is read in bulk
_REPORT = re.compile(r"(answer|sensitivity|limits|feasibility|linearity|population|structure) report", re.IGNORECASE)
DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
NumberedRow = tuple[int, Sequence[Any]]


class _Codes(dict[str, int]):
    def __missing__(self, key: str) -> int:
        self[key] = code = len(self)
        return code


def _cells(chunk: str, delimiter: str, width: int) -> list[str]:
    if '"' in chunk:
        rows = list(csv.reader(chunk.split("\n"), delimiter=delimiter, skipinitialspace=delimiter != "\t", strict=True))
        if {*map(len, rows)} != {width} or len(rows) != chunk.count("\n") + 1:
            raise ValueError("ragged rows")
        return [cell for row in rows for cell in row]
    marks = np.frombuffer((chunk + "\n").encode(), np.uint8)
    marks = marks[(marks == 10) | (marks == ord(delimiter))]
    if len(marks) % width or not (marks.reshape(-1, width) == [*[ord(delimiter)] * (width - 1), 10]).all():
        raise ValueError("ragged rows")
    return chunk.replace("\n", delimiter).split(delimiter)


def plain_columns(
    text: str, first: int, delimiter: str, width: int, kinds: Mapping[int, type]
) -> tuple[int, list[Any]] | None:
    """The number of rows from the character `first` on, and the wanted columns: Coded text, or masked numbers."""
    codes = {at: _Codes() for at, kind in kinds.items() if kind is str}
    pieces: dict[int, list[Any]] = {at: [] for at in kinds}
    last = len(text)
    rows = 0
    while last > first and text[last - 1] in "\r\n":
        last -= 1
    try:
        while first < last:
            end = text.find("\n", first + CHUNK, last)
            end = last if end < 0 else end
            chunk = text[first:end].replace("\r\n", "\n").removesuffix("\r")
            if "\r" in chunk:
                return None
            cells = _cells(chunk, delimiter, width)
            first = end + 1
            rows += len(cells) // width
            for at, found in pieces.items():
                column = cells[at::width]
                found.append(
                    np.fromiter(map(codes[at].__getitem__, column), np.int32, len(column))
                    if at in codes
                    else parse_floats(column)
                )
        joined = {at: np.concatenate(found) for at, found in pieces.items()}
    except (ValueError, csv.Error):
        return None
    columns = {
        at: Coded(one, list(codes[at])) if at in codes else np.ma.masked_invalid(one) for at, one in joined.items()
    }
    return rows, [columns.get(at) for at in range(width)]


class Sheet:
    delimiter = ""

    def __init__(self, place: str, rows: list[NumberedRow]) -> None:
        self.place = place
        self._rows = rows

    def rows(self) -> Iterator[NumberedRow]:
        """Every row that is not empty."""
        return iter(self._rows)

    def columns_below(
        self, header: int, width: int, kinds: Mapping[int, type] | None = None
    ) -> tuple[Sequence[int], list[Any]]:
        """The numbers of the rows under the header row, and their cells column by column.

        `kinds` says which columns are wanted, and whether as str or as float. It is only a hint.
        """
        rows = [row for row in self.rows() if row[0] > header]
        columns = [list(column) for column in zip_longest(*(cells for _, cells in rows))]
        return [number for number, _ in rows], columns + [[None] * len(rows)] * (width - len(columns))


class TextSheet(Sheet):
    def __init__(self, place: str, text: str) -> None:
        if text.startswith("```"):  # A code fence, from a chat or a README. Its lines stay, so rows keep their numbers.
            text = re.sub(r"(?m)^```\w*", "", text)
        self.place = place
        self._text = text
        if text.count("\n") > MOST_EDGES + 100:
            raise InputError(f"{place}: the file has more rows than the limit of {MOST_EDGES:,}.")
        declared = re.match(r'"?sep=(.)"?[^\w\r\n]*(?=[\r\n])', text, re.IGNORECASE)
        if declared:
            self._text = text[declared.end() :]
        self.delimiter = declared[1] if declared else _delimiter(text[:200_000])
        self._check_width()

    def _check_width(self) -> None:
        """A line that is too wide must lie across one of these places, so the short ones need no look."""
        text = self._text
        line_end = "\n" if "\n" in text else "\r"
        end = 0
        for place in range(MOST_COLUMNS, len(text), MOST_COLUMNS):
            if place >= end:
                start = text.rfind(line_end, 0, place) + 1
                end = text.find(line_end, place) % (len(text) + 1)
                if end - start > LONGEST_LINE or text.count(self.delimiter, start, end) >= MOST_COLUMNS:
                    raise InputError(
                        f"{self.place}, row {text.count(line_end, 0, start) + 1}: it is past the limit of "
                        f"{MOST_COLUMNS:,} columns or {LONGEST_LINE:,} characters. Put one route on each line."
                    )

    def _lines(self) -> Iterator[str]:
        return (line[0] for line in re.finditer(r"[^\r\n]*(?:\r*\n|\r)|[^\r\n]+", self._text))

    def rows(self) -> Iterator[NumberedRow]:
        lines = self._lines()
        if self.delimiter == " ":
            lines = (" ".join(line.split()) for line in lines)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=self.delimiter != "\t")
        try:
            yield from ((reader.line_num, cells) for cells in reader if "".join(cells).strip())
        except csv.Error as error:
            raise InputError(f"{self.place}, row {reader.line_num}: {error}. Is a quote left open?") from error

    def columns_below(
        self, header: int, width: int, kinds: Mapping[int, type] | None = None
    ) -> tuple[Sequence[int], list[Any]]:
        if kinds and len(self._text) >= LONG_FROM and self.delimiter != " ":
            first = sum(map(len, islice(self._lines(), header)))
            if found := plain_columns(self._text, first, self.delimiter, width, kinds):
                return range(header + 1, header + 1 + found[0]), found[1]
        return super().columns_below(header, width)


def _delimiter(sample: str) -> str:
    """The one that cuts the most rows into the same number of cells. Commas lose a tie: they may be decimal."""

    def evenness(delimiter: str) -> int:
        try:
            rows = islice(csv.reader(io.StringIO(sample, newline=""), delimiter=delimiter), 60)
            widths = Counter(len(row) for row in rows if len(row) > 1)
        except csv.Error:
            return 0
        return widths.total() + max(widths.values(), default=0)

    best = max(DELIMITERS, key=evenness)
    if evenness(best):
        return best
    return " " if re.search(r"\d +\d.* +\d", sample) else ","


def _repeat_name(rows: dict[int, list[Any]], merge: Area, name: Any) -> None:
    """A name that is merged down several rows of a list is each one's. A header over units is left as it is."""
    numbered = [rows[number] for number in range(merge.top, merge.bottom + 1) if number in rows]
    if merge.left == merge.right and all(any(map(is_number, cells)) for cells in numbered):
        for cells in numbered:
            cells += [None] * (merge.left - len(cells))
            cells[merge.left - 1] = name


def _cover(rows: dict[int, list[Any]], merge: Area, width: int) -> None:
    """Mark the cells that a merged number lies over, which would otherwise be read as no route or no limit."""
    first = rows.get(merge.top, [])[merge.left - 1 : merge.left]
    if not first or is_blank(first[0]):
        return
    if not is_number(first[0]):
        _repeat_name(rows, merge, first[0])
        return
    covered = Covered()
    covered.number = first[0]
    covered.merged = f"{column_name(merge.left)}{merge.top}:{column_name(merge.right)}{merge.bottom}"
    right = min(merge.right, width)
    for number in filter(rows.__contains__, range(merge.top, merge.bottom + 1)):
        cells = rows[number]
        cells += [None] * (right - len(cells))
        cells[merge.left - 1 : right] = [covered] * (right - merge.left + 1)
    rows[merge.top][merge.left - 1] = covered.number


def sheet_of(book: Book, title: str) -> Sheet:
    """With each formula's value: the saved one, unless that may be a placeholder."""
    calculator = Calculator(book)
    rows = {
        number: [
            calculator.shown((title, number, at)) if isinstance(cell, Formula) else cell
            for at, cell in enumerate(cells, 1)
        ]
        for number, cells in sorted(book.sheets[title].items())
    }
    height, width = book.extent(title)
    for merge in book.merges:
        if merge.sheet == title:
            _cover(rows, merge._replace(bottom=min(merge.bottom, height)), width)
    named = len(table_titles(book)) > 1 and "#" not in book.place
    place = f"{book.place}#{title}" if named else book.place
    return Sheet(place, [row for row in rows.items() if not all(map(is_blank, row[1]))])


def table_titles(book: Book) -> list[str]:
    """A cover sheet of notes is no table, and nor is a report of Solver's."""
    shown = [
        title for title, rows in book.sheets.items() if rows and title not in book.hidden and not _REPORT.match(title)
    ]
    return [
        title
        for title in shown
        if any(sum(not is_blank(cell) for cell in row) > 1 for row in book.sheets[title].values())
    ] or shown[:1]


def chosen_title(book: Book, wanted: str | None, titles: list[str], what: str = "sheets") -> str:
    if wanted:
        if (title := book.title(wanted)) is None:
            raise InputError(f"{book.place}: {unknown('sheet', wanted, book.sheets)}")
        return title
    if len(titles) > 1:
        raise InputError(
            f"{book.place}: the workbook has several {what}: {listing(titles)}. "
            f"Choose with {pasteable('--sheet', titles[0])} or another, or as FILE#SHEET."
        )
    if not titles:
        raise InputError(f"{book.place}: the file is empty.")
    return titles[0]


def split_sheet(path: Path) -> tuple[Path, str | None]:
    found = re.fullmatch(r"(.*\.(?:xls[xm]?|ods))#(.+)", str(path), re.IGNORECASE)
    return (Path(found[1]), found[2]) if found else (path, None)


def open_file(path: Path, reading: Reading) -> Book | Sheet:
    place = str(path)
    data = read_bytes(split_sheet(path)[0], MOST_TEXT_BYTES)
    return (
        open_book(place, data)
        if data.startswith((OLD_MARK, ZIP_MARK))
        else TextSheet(place, decode(data, place, reading))
    )


def not_empty(sheet: Sheet) -> Sheet:
    if next(sheet.rows(), None) is None:
        raise InputError(f"{sheet.place}: the file is empty.")
    return sheet


def open_sheet(path: Path, reading: Reading) -> Sheet:
    opened = open_file(path, reading)
    if isinstance(opened, Book):
        opened = sheet_of(opened, chosen_title(opened, split_sheet(path)[1], table_titles(opened)))
    return not_empty(opened)


def _lines_of_numbers(sheet: Sheet) -> list[NumberedRow]:
    """Every line's numbers, or no lines if the file holds anything else or has a gap in a line."""
    lines: list[NumberedRow] = []
    for number, written in sheet.rows():
        cells = list(written)
        while is_blank(cells[-1]):
            cells.pop()
        if not all(map(is_number, cells)):
            return []
        lines.append((number, cells))
    return lines


def _declared_shape(cells: Any) -> tuple[int, int] | None:
    """From a first line with the size of a square, or with the counts of rows and of columns."""
    sizes = [cell.strip() for cell in cells]
    if len(sizes) > 2 or not all(size.isdecimal() and 0 < float(size) < 1e9 for size in sizes):
        return None
    return int(sizes[0]), int(sizes[-1])


def _lists_pairs(lines: list[NumberedRow], shape: tuple[int, int]) -> bool:
    """Whether each line is a row's number, a column's number and a cost."""
    if any(len(cells) != 3 for _, cells in lines) or (len(lines), 3) == shape:
        return False
    ends = [pair for _, cells in lines for pair in zip(cells, shape, strict=False)]
    are_in_range = all(end.strip().isdecimal() and float(end) <= size for end, size in ends)
    return are_in_range and len({tuple(cells[:2]) for _, cells in lines}) == len(lines)


def _by_declared_shape(sheet: Sheet, lines: list[NumberedRow]) -> tuple[list[NumberedRow], str] | None:
    """The true rows, and how they were found."""
    (first, declared), *rest = lines
    shape = _declared_shape(declared)
    if shape is None or not rest or (len(declared) == 2 and all(len(cells) <= 2 for _, cells in rest)):
        return None
    if _lists_pairs(rest, shape):
        return [(first, ["source", "target", "value"]), *rest], "and each later one a row, a column and a cost"
    numbers = list(chain.from_iterable(cells for _, cells in rest))
    if len(numbers) != prod(shape):
        return None
    height, width = shape
    rows: list[NumberedRow] = [(row + 1, numbers[row * width : (row + 1) * width]) for row in range(height)]
    return rows, f"of a matrix of {height:,} by {width:,}"


def _refuse_ragged(sheet: Sheet, lines: list[NumberedRow], reading: Reading) -> None:
    """Spaces leave no mark where a cell is blank, so the numbers of a short line could be in any columns."""
    rows = lines[1:] if len(lines[0][1]) == 1 else lines
    width = max((len(cells) for _, cells in rows), default=0)
    for number, cells in rows:
        lacks_corner = number == rows[-1][0] and len(cells) == width - 1 and not reading.assign
        if len(cells) < width and not lacks_corner:
            raise InputError(
                f"{sheet.place}, row {number}: this line has {len(cells):,} numbers, and another has {width:,}. If "
                "rows run over several lines, the first line must give the matrix's size, and no number be missing."
            )


def unwrapped(sheet: Sheet, reading: Reading) -> Sheet:
    """The matrix that a file's first line declares, or else the sheet as it is.

    In a file of nothing but numbers, such as OR-Library's assignment files, the lines need not be the matrix's rows.
    """
    lines = _lines_of_numbers(sheet) if sheet.delimiter else []
    found = _by_declared_shape(sheet, lines) if lines else None
    if found is None:
        if lines and sheet.delimiter == " ":
            _refuse_ragged(sheet, lines, reading)
        return sheet
    rows, how = found
    if not reading.assign:
        raise InputError(f"{sheet.place}: its first line gives a size, and it has no amounts. Give --assign.")
    reading.note(f"{sheet.place}: its first line was taken as the size {how}.")
    matrix = Sheet(sheet.place, rows)
    matrix.delimiter = sheet.delimiter
    return matrix
