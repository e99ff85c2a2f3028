"""The words around a Solver model: what its nodes are called, and what their limits are headed."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from rot_net.files.excel.solver import Model
from rot_net.files.excel.values import Cell, Linear
from rot_net.files.tables.cells import folded, is_number, name_of
from rot_net.model.errors import InputError

REACH = 40  # rows or columns from the variables, within which labels are looked for
HEADING_REACH = 3  # rows or columns from a run of cells, within which its heading is looked for


class Line(NamedTuple):
    """A row or a column that may hold labels."""

    row: int | None
    column: int | None

    def beside(self, cell: Cell) -> Cell:
        return cell[0], self.row or cell[1], self.column or cell[2]


def label_in(model: Model, cell: Cell) -> str:
    with suppress(InputError):  # A formula that cannot be followed is no label.
        value = model.calculator.shown(cell)
        return "" if isinstance(value, Linear | bool) else name_of(value)
    return ""


def lines_around(model: Model) -> Iterator[Line]:
    """The lines around the variables. Those to the left and above come first, nearest first."""
    rows, columns = ([cell[axis] for cell in model.variables] for axis in (1, 2))
    for away in (*range(-1, -REACH, -1), *range(1, REACH)):
        row, column = ((min(places) if away < 0 else max(places)) + away for places in (rows, columns))
        if column > 0:
            yield Line(None, column)
        if row > 0:
            yield Line(row, None)


def naming_cells(model: Model, nodes: list[frozenset[Cell]]) -> list[Cell]:
    """The nearest labels that each node's variables share and no other node's do. Text comes before numbers."""
    numeric: list[Cell] = []
    for index, line in enumerate(lines_around(model)):
        cells = [line.beside(min(node)) for node in nodes]
        names = [label_in(model, cell) for cell in cells]
        if not all(names) or len(set(map(folded, names))) < len(names):
            continue
        pairs = zip(nodes, names, strict=True)
        if any(label_in(model, line.beside(cell)) != name for node, name in pairs for cell in node):
            continue
        if not any(map(is_number, names)) and any(character.isalnum() for character in names[0]):
            return cells
        if not numeric and index < 4 and all(map(str.isdigit, names)):
            numeric = cells
    return numeric


def heading(model: Model, cells: Sequence[Cell]) -> str:
    """The text above cells that stand in one column, or to the left of cells that stand in one row."""
    if not cells:
        return ""
    sheet, top, left = min(cells)
    distances = range(1, HEADING_REACH + 1)
    ways = []
    if all(cell[2] == left for cell in cells):
        ways.append([(sheet, top - away, left) for away in distances if away < top])
    if all(cell[1] == top for cell in cells):
        ways.append([(sheet, top, left - away) for away in distances if away < left])
    for way in ways:
        nearest = next((cell for cell in way if model.calculator.book.cell(cell) not in (None, "")), None)
        label = label_in(model, nearest) if nearest else ""
        if any(map(str.isalpha, label)):
            return label
    return ""
