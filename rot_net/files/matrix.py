"""A matrix of costs with no amounts: for an assignment, or with its amounts in other tables."""

from dataclasses import replace

import numpy as np

from rot_net.files.cells import folded, is_blank, is_no_route, is_number, name_of
from rot_net.files.grid import Axis, Grid, Matrix, counts_up, grid_of, is_units
from rot_net.files.headers import HEADER_WITHIN, is_total
from rot_net.files.sheets import Sheet
from rot_net.files.table import Table
from rot_net.files.text import Reading
from rot_net.model.errors import InputError, listing
from rot_net.model.feasibility import admit
from rot_net.model.game import Game


def _matrix(grid: Grid, top: int | None, left: int | None) -> Matrix:
    def nodes(grid: Grid, header: int | None, labels: int | None) -> Axis:
        rows = range(0 if header is None else header + 1, len(grid.rows))
        named = [row for row in rows if labels is None or not is_total(grid.cells[row, labels])]
        units = (
            header is not None
            and labels is not None
            and bool(named)
            and is_blank(grid.cells[named[0], labels])
            and is_units(grid.cells[named[0]])
        )
        return Axis(named[units:], labels)

    return Matrix(grid, nodes(grid, top, left), nodes(grid.flipped, left, top))


def _edges(matrix: Matrix, sheet: Sheet, reading: Reading) -> Table:
    return matrix.edges(sheet, *matrix.decimal(sheet, reading))


def read_bare(sheet: Sheet, reading: Reading) -> Table:
    """Its first row and column may be labels."""
    whole = grid_of(sheet)
    grid = whole.dense() if whole.dense().cells.size else whole
    corner, firsts = grid.cells[0, 0], (grid.cells[0, 1:], grid.cells[1:, 0])
    wordy = [is_units(cells) for cells in firsts]
    # Numbers are labels beside a corner that is no cost: if they count up, or the corner is spare.
    spare = (is_blank(corner) and any(wordy)) or not (is_number(corner) or is_no_route(corner) or any(wordy))
    labelled = [
        words or (not is_number(corner) and (spare or counts_up(cells)))
        for words, cells in zip(wordy, firsts, strict=True)
    ]
    if is_no_route(corner) and not all(labelled) and (is_blank(corner) or any(labelled)) and min(grid.cells.shape) > 1:
        raise InputError(
            f"{sheet.place}: the first row and column could be labels or costs. Put a word in the first cell for "
            "labels, or label the rows and columns with words."
        )
    top, left = (0 if one else None for one in labelled)
    return _edges(_matrix(grid, top, left), sheet, reading)


def read_labelled(sheet: Sheet, reading: Reading, sources: Table | None, targets: Table | None) -> Table | None:
    """Its labels are found by the names in the tables of nodes, so they may be numbers, and either way round."""
    grid = grid_of(sheet).dense()
    names = [[] if table is None else table.text("name").values for table in (sources, targets)]
    known = [set(map(folded, one)) for one in names]

    def best_row(grid: Grid, wanted: set[str]) -> tuple[int, int]:
        counts = [len(wanted & {folded(name_of(cell)) for cell in cells}) for cells in grid.cells[:HEADER_WITHIN]]
        return max(counts, default=0), int(np.argmax(counts or [0]))

    ways = [(one, best_row(one, known[1]), best_row(one.flipped, known[0])) for one in (grid, grid.flipped)]
    grid, (across, top), (down, left) = max(ways, key=lambda way: way[1][0] + way[2][0])
    if (known[0] and not down) or (known[1] and not across):
        return None
    matrix = _matrix(grid, top, left)
    edges = _edges(matrix, sheet, reading)
    for role, table, own in zip(("source", "target"), (sources, targets), names, strict=True):
        there = set(map(folded, edges.text(role).values))
        if table and there <= set(map(folded, own)) and (absent := [name for name in own if folded(name) not in there]):
            raise InputError(
                f"{sheet.place}: has no costs for the {role} {listing(absent, most=3)}, which {table.place} lists."
            )
    return edges


def as_assignment(game: Game, place: str) -> Game:
    """Each source and each target is used at most once, and as many pairs are made as can be."""
    if any(side.low.any() or np.isfinite(side.high).any() for side in (game.sources, game.targets)):
        raise InputError(f"{place}: --assign is for a bare matrix or list, and this has amounts of its own.")
    ones = np.ones(len(game.targets.names))
    sources, targets = (
        replace(game.sources, high=np.ones(len(game.sources.names))),
        replace(game.targets, low=ones, high=ones),
    )
    capacity = None if game.capacity is None else np.floor(game.capacity)
    played = admit(replace(game, sources=sources, targets=targets, capacity=capacity), 1e-12, allow_shortfall=True).game
    return replace(played, whole=True)
