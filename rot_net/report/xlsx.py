"""Writes rows to a workbook, in which users' text stays text."""

import io
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from rot_net.files.text import write_file
from rot_net.report.words import printable

AUTHOR = "rot-net"


def write_sheets(path: Path, sheets: Mapping[str, Iterable[list[Any]]], mode: int = 0o666) -> None:
    """Each sheet's first row is its heading."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.styles import Font

    book: Any = Workbook(write_only=True)
    book.properties.creator = book.properties.lastModifiedBy = AUTHOR
    bold = Font(bold=True)

    def cell(sheet: Any, value: Any, heading: bool) -> Any:
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, printable(value)[:32_767])
        text.data_type = "s"  # never a formula or an error, whatever it starts with
        if value[:1] in "=+-@":
            text.quotePrefix = True
        if heading:
            text.font = bold
        return text

    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        sheet.freeze_panes = "A2"
        sheet.column_dimensions["A"].width = 18
        for number, row in enumerate(rows):
            sheet.append([cell(sheet, value, number == 0) for value in row])
    book.save(content := io.BytesIO())
    write_file(path, content.getvalue(), mode)
