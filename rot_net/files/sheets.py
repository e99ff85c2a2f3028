"""A CSV, TSV or XLSX file as numbered rows of cells. `book.xlsx#Costs` names one sheet of a workbook."""

import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice, zip_longest
from pathlib import Path
from typing import Any

from rot_net.files.cells import folded, is_blank
from rot_net.files.text import Reading, decode, read_bytes
from rot_net.model.errors import InputError, listing, unknown
from rot_net.model.game import MOST_EDGES

MOST_TEXT_BYTES = 8 << 30
MOST_UNPACKED_BYTES = 2 << 30
MOST_COMPRESSION = 100  # of a workbook that unpacks to over 64 MiB; real ones reach about 20
ARROW_FROM = 3 << 20  # characters; below this, importing PyArrow takes longer than it saves
DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}

NumberedRow = tuple[int, Sequence[Any]]


class Sheet:
    delimiter = ""

    def __init__(self, place: str, rows: list[NumberedRow]) -> None:
        self.place, self._rows = place, rows

    def rows(self) -> Iterator[NumberedRow]:
        """Every row that is not empty."""
        return iter(self._rows)

    def columns_below(self, header: int, width: int) -> tuple[Sequence[int], list[Any]]:
        """The numbers of the rows under the header row, and their cells column by column."""
        rows = [row for row in self.rows() if row[0] > header]
        columns = [list(column) for column in zip_longest(*(cells for _, cells in rows))]
        return [number for number, _ in rows], columns + [[None] * len(rows)] * (width - len(columns))


class TextSheet(Sheet):
    def __init__(self, place: str, text: str) -> None:
        self.place, self._text = place, text
        if text.count("\n") > MOST_EDGES + 100:
            raise InputError(f"{place}: the file has more rows than the limit of {MOST_EDGES:,}.")
        declared = re.match(r'"?sep=(.)"?[^\w\r\n]*(?=[\r\n])', text, re.IGNORECASE)
        if declared:
            self._text = text[declared.end() :]
        self.delimiter = declared[1] if declared else _delimiter(text[:200_000])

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

    def columns_below(self, header: int, width: int) -> tuple[Sequence[int], list[Any]]:
        if len(self._text) >= ARROW_FROM and self.delimiter != " ":
            import pyarrow
            from pyarrow import csv as arrow

            names = [str(index) for index in range(width)]
            body = self._text[sum(map(len, islice(self._lines(), header))) :].rstrip("\r\n").encode()
            try:
                table = arrow.read_csv(
                    pyarrow.BufferReader(body),
                    arrow.ReadOptions(column_names=names),
                    arrow.ParseOptions(
                        delimiter=self.delimiter, ignore_empty_lines=False, newlines_in_values=b'"' in body
                    ),
                    arrow.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.string()), check_utf8=False),
                )
                if (self.delimiter + ' "').encode() not in body:  # Arrow would keep such quotes.
                    return range(header + 1, header + 1 + len(table)), list(table.columns)
            except pyarrow.ArrowInvalid:  # Ragged rows, which the slow way allows.
                pass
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
    return best if evenness(best) else " " if re.search(r"\d +\d.* +\d", sample) else ","


def _check_size(place: str, data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > min(MOST_UNPACKED_BYTES, max(64 << 20, MOST_COMPRESSION * len(data))):
        raise InputError(
            f"{place}: the workbook unpacks to {unpacked >> 20:,} MiB. The limits are "
            f"{MOST_UNPACKED_BYTES >> 20:,} MiB and {MOST_COMPRESSION} times its own size. Save the table as CSV."
        )


def _workbook_rows(data: bytes, wanted: str | None, cached: bool) -> dict[str, list[NumberedRow]]:
    from openpyxl import load_workbook

    with warnings.catch_warnings():  # about styles and extensions, which do not matter here
        warnings.simplefilter("ignore")
        book: Any = load_workbook(io.BytesIO(data), read_only=True, data_only=cached)
        sheets = {}
        for sheet in book.worksheets:
            if folded(sheet.title) == folded(wanted) if wanted else sheet.sheet_state == "visible":
                sheet.reset_dimensions()
                rows = enumerate(sheet.iter_rows(values_only=True), 1)
                sheets[sheet.title] = [row for row in rows if not all(map(is_blank, row[1]))]
        if wanted and not sheets:
            raise InputError(unknown("sheet", wanted, book.sheetnames))
    return {title: rows for title, rows in sheets.items() if rows}


def _refuse_uncomputed(place: str, data: bytes, title: str, rows: list[NumberedRow]) -> None:
    """A formula that was never computed reads as blank, and so would pass for "no route"."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        bare = re.compile(rb'<c (?![^>]*t="str")[^>]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>')
        if not any(bare.search(archive.read(name)) for name in archive.namelist() if "worksheets/" in name):
            return
    values = dict(rows)
    for number, cells in _workbook_rows(data, title, cached=False).get(title, []):
        for cell, value in zip_longest(cells, values.get(number, ())):
            if value is None and cell is not None:
                raise InputError(
                    f"{place}, row {number}: the formula {cell} has no saved value. Open and save the workbook."
                )


def _workbook(place: str, data: bytes, wanted: str | None) -> Sheet:
    try:
        _check_size(place, data)
        sheets = _workbook_rows(data, wanted, cached=True)
        # A cover sheet of notes is no table.
        tables = {
            title: rows
            for title, rows in sheets.items()
            if any(sum(not is_blank(c) for c in row) > 1 for _, row in rows)
        }
        if len(tables) > 1:
            raise InputError(
                f"the workbook has several sheets: {listing(list(tables))}. Choose with --sheet, or as FILE#SHEET."
            )
        title, rows = next(iter((tables or sheets).items()), ("", []))
        _refuse_uncomputed(place, data, title, rows)
    except InputError as error:
        raise InputError(str(error) if str(error).startswith(place) else f"{place}: {error}") from None
    except Exception as error:  # A damaged archive can fail in any of zipfile, zlib, the XML parser and openpyxl.
        raise InputError(
            f"{place}: this is not a readable XLSX workbook ({error}). Save it again as XLSX or CSV."
        ) from error
    return Sheet(place, rows)


def split_sheet(path: Path) -> tuple[Path, str | None]:
    found = re.fullmatch(r"(.*\.xls[xm])#(.+)", str(path), re.IGNORECASE)
    return (Path(found[1]), found[2]) if found else (path, None)


def open_sheet(path: Path, reading: Reading) -> Sheet:
    file, title = split_sheet(path)
    place, data = str(path), read_bytes(file, MOST_TEXT_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{place}: this is an old .xls workbook, or one with a password. Save it as plain XLSX or CSV."
        )
    sheet = (
        _workbook(place, data, title)
        if data.startswith(b"PK\x03\x04")
        else TextSheet(place, decode(data, place, reading))
    )
    if next(sheet.rows(), None) is None:
        raise InputError(f"{place}: the file is empty.")
    return sheet
