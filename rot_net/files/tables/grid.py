"""A sheet as a rectangle of cells, and a matrix of edges in it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rot_net.files.excel.syntax import column_name
from rot_net.files.tables.cells import decimal_mark, is_blank, is_no_route, is_number, is_unlimited, name_of
from rot_net.files.tables.sheets import Sheet
from rot_net.files.tables.table import Coded, Table
from rot_net.files.text import Reading
from rot_net.model.errors import InputError
from rot_net.model.game import MOST_EDGES


@dataclass(frozen=True)
class Grid:
    cells: np.ndarray  # of objects
    rows: list[str]  # where each row is, in words
    columns: list[str]

    @property
    def flipped(self) -> "Grid":
        return Grid(self.cells.T, self.columns, self.rows)

    def keep_rows(self, rows: Sequence[int]) -> Self:
        return type(self)(self.cells[list(rows)], [self.rows[row] for row in rows], self.columns)

    def filled(self, row: int) -> list[Any]:
        return [cell for cell in self.cells[row] if not is_blank(cell)]

    def dense(self) -> "Grid":
        """Without titles, notes and empty columns."""
        return self.keep_rows(
            [row for row in range(len(self.rows)) if len(self.filled(row)) > 1]
        ).without_empty_columns()

    def without_empty_columns(self) -> "Grid":
        flipped = self.flipped
        return flipped.keep_rows(
            [row for row, cells in enumerate(flipped.cells) if not all(map(is_blank, cells))]
        ).flipped


@dataclass(frozen=True)
class Axis:
    """One side's nodes: where they are among the grid's rows (or columns), and where their labels and amounts are."""

    nodes: list[int]
    labels: int | None
    amounts: int | None = None

    def names(self, grid: Grid, prefix: str) -> list[Any]:
        numbered = [f"{prefix}{number}" for number in range(1, len(self.nodes) + 1)]
        return numbered if self.labels is None else list(grid.cells[self.nodes, self.labels])


def grid_of(sheet: Sheet) -> Grid:
    rows = list(sheet.rows())
    width = max(len(cells) for _, cells in rows)
    if width * len(rows) > 1.1 * MOST_EDGES:
        raise InputError(f"{sheet.place}: the tableau has more cells than the limit of {MOST_EDGES:,}.")
    cells = np.full((len(rows), width), None, object)
    for index, (_, row) in enumerate(rows):
        cells[index, : len(row)] = row
    return Grid(cells, [f"row {number}" for number, _ in rows], [f"column {index + 1}" for index in range(width)])


def label_row(grid: Grid) -> int | None:
    """Of the first two rows, one that holds names only. Its first two cells may be the corner."""
    for row in range(min(2, len(grid.rows))):
        cells = grid.filled(row)
        if cells and not any(map(is_number, cells)) and not all(map(is_no_route, cells)):
            return row
    return None


def counts_up(cells: Any) -> bool:
    """Whether these are 1, 2, 3 and so on, or the same from 0."""
    names = list(map(name_of, cells))
    return len(names) > 1 and any(names == [str(first + at) for at in range(len(names))] for first in (0, 1))


def is_units(cells: Any) -> bool:
    """Whether a row's cells are words such as "$/crate", and none a number."""
    return not any(map(is_number, cells)) and not all(is_no_route(cell) or is_unlimited(cell) for cell in cells)


@dataclass(frozen=True)
class Matrix:
    """Sources are down the grid, and targets across it."""

    grid: Grid
    down: Axis
    across: Axis

    @property
    def body(self) -> np.ndarray:
        return self.grid.cells[np.ix_(self.down.nodes, self.across.nodes)]

    def decimal(self, sheet: Sheet, reading: Reading, more: Sequence[Any] = ()) -> tuple[str, list[str]]:
        if reading.decimal:
            return reading.decimal, []
        rows = [*zip((self.grid.rows[row] for row in self.down.nodes), self.body, strict=True), ("the amounts", more)]
        written = {cell: place for place, cells in rows for cell in cells if isinstance(cell, str)}
        marked = ((f"{sheet.place}, {row}", cell) for cell, row in written.items() if "." in cell or "," in cell)
        mark, doubt = decimal_mark(marked, sheet.delimiter)
        return mark, [doubt] if doubt else []

    def edges(self, sheet: Sheet, decimal: str, notes: list[str]) -> Table:
        grid = self.grid
        down = self.down
        across = self.across
        source, target = (index.ravel().astype(np.int32) for index in np.indices((len(down.nodes), len(across.nodes))))
        columns = {
            "source": Coded(source, down.names(grid, "s")),
            "target": Coded(target, across.names(grid.flipped, "t")),
            "value": self.body.ravel().tolist(),
        }

        def locate(edge: int) -> str:
            row, column = sorted((grid.rows[down.nodes[source[edge]]], grid.columns[across.nodes[target[edge]]]))[::-1]
            if sheet.delimiter:
                return f"{row}, {column}"
            return f"cell {column_name(int(column.removeprefix('column ')))}{row.removeprefix('row ')}"

        return Table(
            sheet.place, columns, len(source), locate, True, decimal=decimal, notes=notes, raw={"source", "target"}
        )
