"""A workbook's sheets, cells, merged ranges, tables and defined names, from an XLSX, XLS or ODS file.

openpyxl reads XLSX, since it alone gives formulas and Solver's names. Of the other two only values are read.
"""

import io
import posixpath
import re
import warnings
import zipfile
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from functools import cached_property
from typing import Any, NamedTuple
from xml.etree.ElementTree import iterparse

from rot_net.files.excel.syntax import Area, FormulaError, read_area
from rot_net.files.excel.values import Cell, Days
from rot_net.files.tables.cells import folded, is_blank
from rot_net.model.errors import InputError

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
MOST_UNPACKED_BYTES = 2 << 30
MOST_COMPRESSION = 100  # of a workbook that unpacks to over 64 MiB; real ones reach about 20
MOST_ODS_CELLS = 20_000_000  # of the rectangle that holds a sheet, where a few bytes can repeat a row for ever
OLD_MARK = b"\xd0\xcf\x11\xe0"
ZIP_MARK = b"PK\x03\x04"
Rows = dict[int, list[Any]]  # by number


class NamedTable(NamedTuple):
    """One of Excel's tables, whose parts a formula refers to as in Routes[Cost]."""

    area: Area
    columns: list[str]  # in lower case
    header_rows: int
    totals_rows: int

    def part(self, specifier: str, row: int) -> Area:
        """`specifier` is what stands in the outer brackets, in a formula of this row."""
        items = re.findall(r"\[((?:'.|[^\[\]'])*)\]", specifier) or [specifier.removeprefix("@")]
        items = [item.strip().lower() for item in items if item.strip()]
        wanted = ["#this row"] if specifier.startswith("@") else [item for item in items if item.startswith("#")]
        area = self.area
        first = area.top + self.header_rows
        last = area.bottom - self.totals_rows
        spans = {
            "#all": (area.top, area.bottom),
            "#data": (first, last),
            "#headers": (area.top, first - 1),
            "#totals": (last + 1, area.bottom),
            "#this row": (max(row, first), min(row, last)),
        }
        names = [re.sub(r"'(.)", r"\1", item) for item in items if not item.startswith("#")]
        rows = [spans.get(item, (1, 0)) for item in wanted or ["#data"]]
        if any(top > bottom for top, bottom in rows) or not set(names) <= set(self.columns):
            raise FormulaError(f"refers to [{specifier}], which its table does not have")
        columns = [area.left + self.columns.index(name) for name in names] or [area.left, area.right]
        return Area(area.sheet, min(rows)[0], min(columns), max(rows)[1], max(columns))


def read_tables(archive: zipfile.ZipFile, sheet_path: str, title: str) -> dict[str, NamedTable]:
    """A sheet's tables, by name in lower case."""
    from openpyxl.packaging.relationship import get_dependents, get_rels_path
    from openpyxl.worksheet.table import Table
    from openpyxl.xml.functions import fromstring

    relations = get_rels_path(sheet_path)  # type: ignore[no-untyped-call]
    if relations not in archive.namelist():
        return {}
    found = {}
    for relation in get_dependents(archive, relations).find(Table._rel_type):  # type: ignore[attr-defined]
        element: Any = fromstring(archive.read(posixpath.normpath(relation.target)))
        table: Any = Table.from_tree(element)
        columns = [column.name.strip().lower() for column in table.tableColumns]
        header_rows = 1 if table.headerRowCount is None else table.headerRowCount
        found[table.displayName.lower()] = NamedTable(
            read_area(table.ref, title), columns, header_rows, table.totalsRowCount or 0
        )
    return found


def xlsx_merges(xml: bytes, title: str) -> list[Area]:
    ranges = re.findall(rb"""mergeCell\s+ref=["']([A-Z0-9:$]+)""", xml)
    return [read_area(written.decode(), title) for written in ranges]


def ods_merges(content: bytes) -> list[Area]:
    if b"-spanned=" not in content:
        return []
    merges = []
    title = ""
    row = column = 1
    for event, element in iterparse(io.BytesIO(content), ("start", "end")):
        tag = element.tag.removeprefix(_TABLE)
        if (event, tag) == ("start", "table"):
            title = element.get(f"{_TABLE}name", "")
            row = 1
        elif (event, tag) == ("end", "table-row"):
            row += int(element.get(f"{_TABLE}number-rows-repeated", 1))
            column = 1
            element.clear()
        elif event == "end" and tag in ("table-cell", "covered-table-cell"):
            height, width = (int(element.get(f"{_TABLE}number-{of}-spanned", 1)) for of in ("rows", "columns"))
            if height * width > 1:
                merges.append(Area(title, row, column, row + height - 1, column + width - 1))
            column += int(element.get(f"{_TABLE}number-columns-repeated", 1))
    return merges


class Formula(NamedTuple):
    text: str
    saved: Any
    offset: tuple[int, int] | None = None  # within an array formula's range


@dataclass
class Book:
    place: str
    sheets: dict[str, Rows] = field(default_factory=dict)
    hidden: set[str] = field(default_factory=set)
    names: dict[tuple[str, str], str] = field(default_factory=dict)  # by sheet (or "") and name in lower case
    stale: bool = False  # It asks to be calculated when it is opened.
    hides_a_model: bool = False  # It has Solver's names, in a format whose formulas are not read.
    tables: dict[str, NamedTable] = field(default_factory=dict)
    merges: list[Area] = field(default_factory=list)
    in_excel: bool = False  # Excel saved it, so its formulas follow Excel's rules where LibreOffice's differ.
    epoch: datetime = datetime(1899, 12, 30)  # the day from which it counts dates

    def title(self, wanted: str) -> str | None:
        return (
            wanted
            if wanted in self.sheets
            else next((one for one in self.sheets if folded(one) == folded(wanted)), None)
        )

    def defined(self, sheet: str, name: str) -> str | None:
        return self.names.get((self.title(sheet) or "", name.lower()), self.names.get(("", name.lower())))

    def cell(self, cell: Cell) -> Any:
        row = self.sheets[cell[0]].get(cell[1], ())
        return row[cell[2] - 1] if 0 < cell[2] <= len(row) else None

    def extent(self, title: str) -> tuple[int, int]:
        return max(self.sheets[title], default=0), max(map(len, self.sheets[title].values()), default=0)

    def stored(self, value: Any) -> Any:
        """What a formula sees in a cell: a date or a time is a number of days, however it is shown."""
        if not isinstance(value, date | time | timedelta):
            return value
        from openpyxl.utils.datetime import to_excel

        days = Days(to_excel(value, self.epoch))  # type: ignore[no-untyped-call]
        days.shown = value
        return days

    @cached_property
    def is_calculated(self) -> bool:
        """Whether its saved values are a spreadsheet's own results, and so can test ours."""
        cells = (cell for rows in self.sheets.values() for row in rows.values() for cell in row)
        return any(isinstance(cell, Formula) and self.trusts(cell) for cell in cells)

    def trusts(self, formula: Formula) -> bool:
        """A program that writes formulas without calculating them saves a 0 or nothing, and marks the book stale."""
        return not self.stale and bool(formula.saved)

    def may_use(self, formula: Formula) -> bool:
        """Whether the saved value will do for a formula that cannot be computed here."""
        return bool(formula.saved) or (formula.saved is not None and not self.stale) or formula.saved == ""


def _numbered(rows: Any) -> Rows:
    return {number: list(cells) for number, cells in enumerate(rows, 1) if not all(map(is_blank, cells))}


def _read_xlsx(book: Book, data: bytes, archive: zipfile.ZipFile) -> None:
    from openpyxl import load_workbook

    written: Any = load_workbook(io.BytesIO(data), read_only=True)
    values: Any = None
    settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
    book.stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"|calcOnSave="(0|false)"', settings))
    book.in_excel = b'appName="xl"' in settings and not book.stale
    book.epoch = written.epoch
    book.names = {("", name.lower()): one.attr_text for name, one in written.defined_names.items()}
    for sheet in written.worksheets:
        sheet.reset_dimensions()
        book.merges += xlsx_merges(archive.read(sheet._worksheet_path), sheet.title)
        book.tables |= read_tables(archive, sheet._worksheet_path, sheet.title)
        book.names |= {(sheet.title, name.lower()): one.attr_text for name, one in sheet.defined_names.items()}
        book.hidden |= {sheet.title} if sheet.sheet_state != "visible" else set()
        formulas: dict[tuple[int, int], tuple[str, tuple[int, int] | None]] = {}
        rows = book.sheets[sheet.title] = {}
        for number, cells in enumerate(sheet.iter_rows(), 1):
            if not all(is_blank(cell.value) for cell in cells):
                rows[number] = [cell.value for cell in cells]
            for cell in filter(lambda cell: cell.data_type == "f", cells):
                if isinstance(cell.value, str):
                    formulas[number, cell.column] = cell.value, None
                else:  # An array formula is written once, for its whole range.
                    area = read_area(cell.value.ref, "")
                    text = getattr(cell.value, "text", None) or "=TABLE()"
                    offsets = (
                        (row, column)
                        for row in range(min(area.bottom - area.top + 1, 2000))
                        for column in range(min(area.right - area.left + 1, 500))
                    )
                    formulas |= {(area.top + row, area.left + column): (text, (row, column)) for row, column in offsets}
        if formulas:
            values = values or load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            values[sheet.title].reset_dimensions()
            _place_formulas(rows, formulas, values[sheet.title].iter_rows())


def _place_formulas(rows: Rows, formulas: dict[tuple[int, int], tuple[str, Any]], saved_rows: Any) -> None:
    """A cell of an array formula that was never calculated is not in the file at all."""
    saved = {
        (number, column): "" if cell.value is None and cell.data_type in ("str", "s") else cell.value
        for number, cells in enumerate(saved_rows, 1)
        for column, cell in enumerate(cells, 1)
        if (number, column) in formulas
    }
    for (number, column), (text, offset) in formulas.items():
        cells = rows.setdefault(number, [])
        cells += [None] * (column - len(cells))
        cells[column - 1] = Formula(text, saved.get((number, column)), offset)


def _xls_value(cell: Any, datemode: int) -> Any:
    """xlrd gives an error, a date and a truth value as numbers."""
    import xlrd

    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code.get(cell.value)
    if cell.ctype == xlrd.XL_CELL_DATE:
        return xlrd.xldate_as_datetime(cell.value, datemode)
    return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value


def _read_xls(book: Book, data: bytes) -> None:
    import xlrd

    old = xlrd.open_workbook(file_contents=data, ragged_rows=True, formatting_info=True, logfile=io.StringIO())
    book.hides_a_model = "solver_adj" in old.name_map
    for sheet in old.sheets():
        book.hidden |= {sheet.name} if sheet.visibility else set()
        book.merges += [Area(sheet.name, top + 1, left + 1, end, right) for top, end, left, right in sheet.merged_cells]
        book.sheets[sheet.name] = _numbered(
            [_xls_value(cell, old.datemode) for cell in row] for row in sheet.get_rows()
        )


def _read_ods(book: Book, data: bytes, archive: zipfile.ZipFile) -> None:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    content = archive.read("content.xml")
    book.hides_a_model = b"solver_adj" in content
    if bare := re.search(rb'<table:table-cell(?![^>]*office:value-type)[^>]*table:formula="(?:of:)?([^"]*)"', content):
        raise InputError(
            f"{book.place}: the formula {bare[1].decode()[:80]} has no saved value. Open and save the workbook."
        )
    height = width = below = 0
    for row in content.split(b"<table:table-row")[1:]:
        below += _repeats(row[: row.find(b">")], b"rows")
        if (last := row.rfind(b"office:value-type")) >= 0:
            height = below
            width = max(width, _repeats(row[: row.find(b">", last)], b"columns") + row.count(b"-cell", 0, last))
        below *= b"</table:table>" not in row
        if height * width > MOST_ODS_CELLS:
            raise InputError(f"{book.place}: a sheet spans more cells than the limit of {MOST_ODS_CELLS:,}.")
    book.merges = ods_merges(content)
    opened = CalamineWorkbook.from_filelike(io.BytesIO(data))
    for sheet in opened.sheets_metadata:
        book.hidden |= {sheet.name} if sheet.visible != SheetVisibleEnum.Visible else set()
        book.sheets[sheet.name] = _numbered(opened.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False))
    if error := re.search(rb'value-type="error"[^>]*>\s*<text:p>([^<]*)', content):  # It would read as blank: no route.
        raise InputError(f"{book.place}: a cell holds the error {error[1].decode()}. Mend or clear it.")


def _repeats(xml: bytes, of: bytes) -> int:
    return max(sum(map(int, re.findall(of + rb'-repeated="(\d{1,18})', xml))), 1)


def open_book(place: str, data: bytes) -> Book:
    book = Book(place)
    try:
        with warnings.catch_warnings():  # about styles and extensions, which do not matter here
            warnings.simplefilter("ignore")
            if data.startswith(OLD_MARK):
                _read_xls(book, data)
                return book
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                unpacked = sum(member.file_size for member in archive.infolist())
                if unpacked > min(MOST_UNPACKED_BYTES, max(64 << 20, MOST_COMPRESSION * len(data))):
                    raise InputError(
                        f"{place}: the workbook unpacks to {unpacked >> 20:,} MiB. The limits are "
                        f"{MOST_UNPACKED_BYTES >> 20:,} MiB and {MOST_COMPRESSION} times its own size. Save the "
                        "table as CSV."
                    )
                (_read_ods if "content.xml" in archive.namelist() else _read_xlsx)(book, data, archive)
    except InputError:
        raise
    except Exception as error:  # A damaged file can fail in any of zipfile, zlib, the XML parser and the reader.
        kind = "XLS workbook, or it has a password" if data.startswith(OLD_MARK) else "XLSX workbook"
        raise InputError(f"{place}: this is not a readable {kind} ({error}). Save it again as XLSX or CSV.") from error
    return book
