"""A tableau: a matrix of costs, with the supplies down one side and the demands along another."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rot_net.files.cells import decimal_mark, is_blank, is_no_route, is_number, spelled
from rot_net.files.headers import DEMAND_WORDS, HEADER_WITHIN, SUPPLY_WORDS, header_word, vocabulary
from rot_net.files.sheets import Sheet
from rot_net.files.table import Coded, Table
from rot_net.files.text import Reading
from rot_net.model.errors import InputError
from rot_net.model.game import MOST_EDGES
from rot_net.model.jit import Ints

_MARGINS = vocabulary(supply=SUPPLY_WORDS, demand=DEMAND_WORDS)


@dataclass(frozen=True)
class _Grid:
    cells: np.ndarray  # of objects
    rows: list[str]  # where each row is, in words
    columns: list[str]

    @property
    def flipped(self) -> "_Grid":
        return _Grid(self.cells.T, self.columns, self.rows)

    def keep_rows(self, rows: Sequence[int]) -> Self:
        return type(self)(self.cells[list(rows)], [self.rows[row] for row in rows], self.columns)

    def filled(self, row: int) -> list[Any]:
        return [cell for cell in self.cells[row] if not is_blank(cell)]

    def without_empty_columns(self) -> "_Grid":
        flipped = self.flipped
        return flipped.keep_rows(
            [row for row, cells in enumerate(flipped.cells) if not all(map(is_blank, cells))]
        ).flipped


@dataclass(frozen=True)
class _Axis:
    """One side's nodes: where they are among the grid's rows (or columns), and where their labels and amounts are."""

    nodes: list[int]
    labels: int | None
    amounts: int


def _grid(sheet: Sheet) -> _Grid:
    rows = list(sheet.rows())
    width = max(len(cells) for _, cells in rows)
    if width * len(rows) > 1.1 * MOST_EDGES:
        raise InputError(f"{sheet.place}: the tableau has more cells than the limit of {MOST_EDGES:,}.")
    cells = np.full((len(rows), width), None, object)
    for index, (_, row) in enumerate(rows):
        cells[index, : len(row)] = row
    return _Grid(cells, [f"row {number}" for number, _ in rows], [f"column {index + 1}" for index in range(width)])


def _by_keywords(grid: _Grid) -> tuple[_Grid, _Axis, _Axis] | None:
    """Rows are sources if "Supply" heads a column and "Demand" a row; the other way round, the grid is flipped."""
    found: dict[str, list[tuple[int, int]]] = {"supply": [], "demand": []}
    for row, cells in enumerate(grid.cells):
        if len(grid.filled(row)) > 1:
            for column, cell in enumerate(cells if row < HEADER_WITHIN else cells[:HEADER_WITHIN]):
                if isinstance(cell, str) and cell[-1:].strip("0123456789") and (key := _MARGINS.get(header_word(cell))):
                    found[key].append((row, column))
    pairs = [
        (one, other)
        for one in found["supply"]
        for other in found["demand"]
        if (one[0] - other[0]) * (one[1] - other[1]) < 0
    ]
    if not pairs:
        return None
    supply, demand = pairs[-1]
    (top, side), (margin, left) = sorted((supply, demand))
    height, width = grid.cells.shape
    # Under a margin that comes last, anything further is a note.
    last = height if margin == top + 1 else margin
    rows = [row for row in range(top + 1, last) if row != margin and len(grid.filled(row)) > 1]
    beside = width if all(map(is_blank, grid.cells[top, left + 1 : side])) else side
    columns = [
        column
        for column in range(left + 1, beside)
        if column != side and not all(map(is_blank, grid.cells[top:, column]))
    ]
    for row in range(last + 1, height):
        if sum(map(is_number, grid.cells[row, columns])) > 1 and not is_blank(grid.cells[row, side]):
            raise InputError(
                f"{grid.rows[row]}: these numbers come after the last row of the tableau. Move or remove them."
            )
    down, across = _Axis(rows, left, side), _Axis(columns, top, margin)
    return (grid, down, across) if supply < demand else (grid.flipped, across, down)


def _label_row(grid: _Grid) -> int | None:
    """Of the first two rows, one that holds names only. Its first two cells may be the corner."""
    for row in range(min(2, len(grid.rows))):
        cells = grid.filled(row)
        if cells and not any(map(is_number, cells)) and not all(map(is_no_route, cells)):
            return row
    return None


def _is_corner(block: np.ndarray, end: int) -> bool:
    """Whether the cell where the margins would meet is blank, or the total of either."""
    corner = block[end, end]
    if is_no_route(corner):
        return True
    for mark in ("point", "comma"):
        for margin in (block[end], block[:, end]):
            values = [spelled(str(cell), mark) for cell in margin]
            if None not in values and np.isclose(
                sum(one or 0.0 for one in values), 2 * (values[end] or 0.0), rtol=1e-9, atol=0
            ):
                return True
    return False


def _by_layout(grid: _Grid, reading: Reading) -> tuple[_Grid, _Axis, _Axis, str]:
    grid = grid.keep_rows([row for row in range(len(grid.rows)) if len(grid.filled(row)) > 1]).without_empty_columns()
    top, left = (_label_row(grid), _label_row(grid.flipped)) if grid.cells.size else (None, None)
    rows = [row for row in range(len(grid.rows)) if row != top]
    columns = [column for column in range(len(grid.columns)) if column != left]
    block = grid.cells[np.ix_(rows, columns)]
    if min(block.shape) < 2 or not all(is_number(cell) or is_no_route(cell) for cell in block[1:-1].flat):
        raise InputError(
            "found neither an edge list (source, target, cost) nor a tableau (a Supply column and a Demand row)."
        )
    ends = [where for where, end in (("first", 0), ("last", -1)) if _is_corner(block, end)]
    # Amounts outside the labels can be nothing else.
    where = reading.amounts or ("first" if 1 in (top, left) else ends[0] if len(ends) == 1 else None)
    if where is None:
        raise InputError(
            "no Supply column or Demand row is labelled, so the amounts could be in the first row and column or in the "
            "last. Say which with --amounts first or --amounts last."
        )
    end = 0 if where == "first" else -1
    side, margin = columns.pop(end), rows.pop(end)
    note = f"supplies taken from the {where} column and demands from the {where} row (see --amounts)"
    return grid, _Axis(rows, left, side), _Axis(columns, top, margin), note


def read_tableau(sheet: Sheet, reading: Reading, labelled_only: bool = False) -> tuple[Table, Table, Table] | None:
    """The tables of edges, sources and targets."""
    grid, notes = _grid(sheet), []
    try:
        found = _by_keywords(grid)
        if found is None:
            if labelled_only:
                return None
            *layout, note = _by_layout(grid, reading)
            found, notes = (layout[0], layout[1], layout[2]), [note]  # type: ignore[assignment]
    except InputError as error:
        raise InputError(f"{sheet.place}{',' if str(error).startswith('row') else ':'} {error}") from None
    assert found is not None
    grid, down, across = found
    decimal = reading.decimal
    if decimal is None:
        rows, columns = [*down.nodes, across.amounts], [*across.nodes, down.amounts]
        written = {cell: grid.rows[row] for row in rows for cell in grid.cells[row, columns] if isinstance(cell, str)}
        marked = ((f"{sheet.place}, {row}", cell) for cell, row in written.items() if "." in cell or "," in cell)
        decimal, doubt = decimal_mark(marked, sheet.delimiter)
        notes += [doubt] if doubt else []

    def nodes(grid: _Grid, axis: _Axis, prefix: str, key: str) -> Table:
        count = len(axis.nodes)
        labels = (
            [f"{prefix}{n + 1}" for n in range(count)] if axis.labels is None else grid.cells[axis.nodes, axis.labels]
        )
        amounts = grid.cells[axis.nodes, axis.amounts].tolist()
        table = Table(
            sheet.place, {"name": list(labels), key: amounts}, count,
            lambda node: grid.rows[axis.nodes[node]], True, decimal=decimal,
        )  # fmt: skip
        table.refuse(np.array([is_blank(amount) for amount in amounts], np.bool_), f"the {key} is missing.")
        return table

    sources, targets = nodes(grid, down, "s", "supply"), nodes(grid.flipped, across, "t", "demand")
    source, target = (index.ravel().astype(np.int32) for index in np.indices((sources.length, targets.length)))

    def names(table: Table, node: Ints) -> Coded:
        codes, values = table.text("name")
        return Coded(codes[node], values)

    edges = {
        "source": names(sources, source),
        "target": names(targets, target),
        "value": grid.cells[np.ix_(down.nodes, across.nodes)].ravel().tolist(),
    }

    def locate(edge: int) -> str:
        return ", ".join(sorted((sources.locate(source[edge]), targets.locate(target[edge])), reverse=True))

    return Table(sheet.place, edges, len(source), locate, True, decimal=decimal, notes=notes), sources, targets
