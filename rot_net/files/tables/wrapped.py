"""Text files of nothing but numbers, whose lines need not be a matrix's rows, as in OR-Library's assignment files."""

from itertools import chain
from math import prod
from typing import Any

from rot_net.files.tables.cells import is_blank, is_number
from rot_net.files.tables.sheets import NumberedRow, Sheet
from rot_net.files.text import Reading
from rot_net.model.errors import InputError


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
    """The matrix that a file's first line declares, or else the sheet as it is."""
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
