"""The words around a Solver model: what its nodes are called, and what their limits are headed."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from rot_net.files.excel.solver import Model
from rot_net.files.excel.values import Cell, Linear
from rot_net.files.tables.cells import folded, is_number, name_of
from rot_net.model.errors import InputError

REACH = 40  # rows or columns from the variables, within which labels are looked for
HEADING_REACH = 3  # rows or columns from a run of cells, within which its heading is looked for


class LabelRange(NamedTuple):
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


def lines_around(model: Model) -> Iterator[LabelRange]:
    """The lines around the variables. Those to the left and above come first, nearest first."""
    rows, columns = ([cell[axis] for cell in model.variables] for axis in (1, 2))
    for away in (*range(-1, -REACH, -1), *range(1, REACH)):
        row, column = ((min(places) if away < 0 else max(places)) + away for places in (rows, columns))
        if column > 0:
            yield LabelRange(None, column)
        if row > 0:
            yield LabelRange(row, None)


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


class Labels:
    """The labels of each variable cell by itself, for variables that are not one block with labels along its sides."""

    def __init__(self, model: Model, with_captions: bool = False) -> None:
        self._model = model
        self._with_captions = with_captions
        self._variables = set(model.variables)
        self._known: dict[Cell, dict[str, int]] = {}
        self._above: dict[Cell, Cell | None] = {}

    def _is_label(self, cell: Cell) -> bool:
        return cell not in self._variables and any(map(str.isalpha, label_in(self._model, cell)))

    def _label_above(self, cell: Cell) -> Cell | None:
        """The cells of one run share it, so a long list is walked only once."""
        sheet, row, column = cell
        run = []
        while (sheet, row, column) in self._variables and (sheet, row, column) not in self._above:
            run.append((sheet, row, column))
            row -= 1
        if (sheet, row, column) in self._above:
            found = self._above[sheet, row, column]
        else:
            cells = ((sheet, at, column) for at in range(row, max(row - REACH, 0), -1))
            found = next(filter(self._is_label, cells), None)
        self._above |= dict.fromkeys(run, found)
        return found

    def _ranked(self, cell: Cell) -> dict[str, int]:
        """Nearest first. A label's rank is its column, and those above the cell rank last."""
        if cell not in self._known:
            sheet, row, column = cell
            to_left = ((sheet, row, at) for at in range(column - 1, 0, -1) if (sheet, row, at) not in self._variables)
            left = list(filter(self._is_label, islice(to_left, REACH)))
            above = self._label_above(cell)
            captions = []
            if self._with_captions and above and left:  # A matrix's corner, and the cells over that.
                captions = [(sheet, above[1] - away, left[0][2]) for away in range(min(HEADING_REACH, above[1]))]
            places = [*left[:1], *filter(None, [above]), *filter(self._is_label, captions), *left[1:]]
            ranked = self._known[cell] = {}
            for place in places:
                ranked.setdefault(label_in(self._model, place), place[2] if place[1] == row else column)
        return self._known[cell]

    def of(self, cell: Cell) -> list[str]:
        return list(self._ranked(cell))

    def rank(self, cell: Cell, label: str) -> int:
        """An arc's start is written to the left of its end, or beside it where the end is above."""
        return self._ranked(cell).get(label, 0)

    def shared_by(self, cells: frozenset[Cell]) -> list[str]:
        return [label for label in self.of(min(cells)) if all(label in self._ranked(cell) for cell in cells)]

    def compound_names(self, nodes: list[frozenset[Cell]]) -> list[str]:
        """Such as "Alder (Monday)", where the same labels come again for each day. Empty if that does not part them."""
        shared = [self.shared_by(node) for node in nodes]
        common = set.intersection(*map(set, shared))
        own = [[label for label in labels if label not in common] for labels in shared]
        for count in range(1, 4) if all(own) else ():
            names = [f"{first} ({', '.join(rest[: count - 1])})".removesuffix(" ()") for first, *rest in own]
            if len(set(map(folded, names))) == len(names):
                return names
        return []
