"""An empty row in the middle of a table would part it into two blocks."""

from itertools import pairwise
from typing import Any

from rot_net.files.tables.cells import is_blank, is_number
from rot_net.files.tables.sheets import Sheet


def _pattern(cells: Any) -> dict[int, bool]:
    """For each cell that is filled, whether it is a number."""
    return {column: is_number(cell) for column, cell in enumerate(cells) if not is_blank(cell)}


def stray_rows(sheet: Sheet) -> list[int]:
    """The single empty rows between two rows that have labels and numbers in the same places."""
    found = []
    for (above, upper), (below, lower) in pairwise(sheet.rows()):
        pattern = _pattern(upper)
        if below == above + 2 and pattern == _pattern(lower) and len(set(pattern.values())) == 2:
            found.append(above + 1)
    return found


def closed_up(sheet: Sheet, empty: list[int]) -> Sheet:
    """The sheet without those rows. The rows below them move up."""
    rows = [(number - sum(gap < number for gap in empty), cells) for number, cells in sheet.rows()]
    return Sheet(sheet.place, rows)
