"""Excel's tables, and references to their parts, as in Routes[Cost]."""

import posixpath
import re
import zipfile
from typing import Any, NamedTuple

from rot_net.files.excel.syntax import Area, FormulaError, read_area


class NamedTable(NamedTuple):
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
