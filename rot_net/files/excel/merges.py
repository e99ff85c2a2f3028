"""Where a workbook's cells are merged. Of each merged range only the first cell holds a value."""

import io
import re
from xml.etree.ElementTree import iterparse

from rot_net.files.excel.syntax import Area, read_area

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"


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
