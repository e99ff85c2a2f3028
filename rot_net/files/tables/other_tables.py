"""A sheet may hold more tables like its tableau: a plan, or other costs. This finds which one holds the costs."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rot_net.files.tables.cells import folded, is_blank, is_no_route, is_number, name_of, spelled
from rot_net.files.tables.grid import Axis, Grid, Matrix, is_units
from rot_net.files.text import Reading
from rot_net.jit import Floats
from rot_net.model.errors import InputError, listing


def _labels(cells: Any) -> list[str]:
    return [folded(name_of(cell)) for cell in cells]


def _runs(cells: Any, wanted: list[str]) -> Iterator[list[int]]:
    """Each stretch of a row that has just these labels, in any order: where each of them is."""
    filled = [at for at, cell in enumerate(cells) if not is_blank(cell)]
    labels = _labels([cells[at] for at in filled])
    first = 0
    known = set(wanted)
    while first + len(wanted) <= len(labels):
        stretch = labels[first : first + len(wanted)] if labels[first] in known else []
        if found := len(known) == len(wanted) and set(stretch) == known:
            place = dict(zip(stretch, filled[first:], strict=False))
            yield [place[label] for label in wanted]
        first += len(wanted) if found else 1


def _blocks_under(grid: Grid, across: list[str], down: list[str]) -> Iterator[Matrix]:
    """Blocks of numbers under a row with the labels `across`. Their rows go by the labels `down`, if they have them."""
    for top, cells in enumerate(grid.cells):
        for columns in _runs(cells, across):
            rows = [
                row
                for row in range(top + 1, min(top + 2 * len(down) + 3, len(grid.rows)))
                if not is_units(grid.cells[row, columns])
            ][: len(down)]
            if len(rows) < len(down) or not all(
                is_number(cell) or is_no_route(cell) for cell in grid.cells[np.ix_(rows, columns)].flat
            ):
                continue
            labelled = (
                run for column in range(min(columns) - 1, -1, -1) for run in _runs(grid.cells[rows, column], down)
            )
            yield Matrix(grid, Axis([rows[at] for at in next(labelled, range(len(rows)))], None), Axis(columns, top))


def _cells_of(matrix: Matrix) -> frozenset[str]:
    return frozenset(matrix.grid.rows[row] for row in matrix.down.nodes) | {
        matrix.grid.columns[at] for at in matrix.across.nodes
    }


def _where(matrix: Matrix) -> tuple[int, ...]:
    firsts = sorted(
        (matrix.grid.rows[min(matrix.down.nodes)], matrix.grid.columns[min(matrix.across.nodes)]), reverse=True
    )
    return tuple(int(first.split()[1]) for first in firsts)


def _numbers(cells: np.ndarray) -> Floats:
    found = [spelled(str(cell), "point") or spelled(str(cell), "comma") or 0.0 for cell in cells.flat]
    return np.array(found).reshape(cells.shape)


def _amounts(tableau: Matrix) -> tuple[Floats, Floats]:
    cells = tableau.grid.cells
    down = tableau.down
    across = tableau.across
    return _numbers(cells[down.nodes, down.amounts]), _numbers(cells[across.amounts, across.nodes])


def _is_plan(block: Matrix, tableau: Matrix) -> bool:
    """Whether its sums fit the amounts, one side's exactly; or it is all zeros, as a plan that is yet to be made."""
    body = _numbers(block.body)
    limits = _amounts(tableau)
    sums = body.sum(axis=1), body.sum(axis=0)
    within = all((total <= limit * 1.001).all() for total, limit in zip(sums, limits, strict=True))
    exact = any(np.allclose(total, limit, rtol=1e-3) for total, limit in zip(sums, limits, strict=True))
    return not body.any() or bool((body >= 0).all() and within and exact)


def choose_costs(
    grid: Grid, tableaux: list[Matrix], reading: Reading
) -> tuple[Matrix, Matrix, list[str], list[Matrix]]:
    """The tableau that gives the amounts, the table that gives the costs, notes, and all the tables."""
    blocks = {_cells_of(tableau): (tableau, tableau) for tableau in tableaux}
    for tableau in tableaux:
        own = tableau.grid
        flipped = tableau.grid.flipped
        down = _labels(tableau.down.names(own, "s"))
        across = _labels(tableau.across.names(flipped, "t"))
        if 2 * tableau.body.size > grid.cells.size:
            continue  # There is no room for another.
        alike = [
            *_blocks_under(own, across, down),
            *(Matrix(own, one.across, one.down) for one in _blocks_under(flipped, down, across)),
        ]
        alike += (
            [
                *_blocks_under(flipped, across, down),
                *(Matrix(flipped, one.across, one.down) for one in _blocks_under(own, down, across)),
            ]
            if set(down) != set(across)
            else []
        )
        for block in alike:
            if not any(len(_cells_of(block) & cells) > len(cells) - min(len(down), len(across)) for cells in blocks):
                blocks[_cells_of(block)] = block, tableau
    found = sorted(blocks.values(), key=lambda pair: _where(pair[0]))
    tables = [block for block, _ in found]
    places = [
        f"{number} from row {row}, column {column}" for number, (row, column) in enumerate(map(_where, tables), 1)
    ]
    if reading.table is not None:
        if not 1 <= reading.table <= len(found):
            raise InputError(f"--table {reading.table}: the tables here are {listing(places)}.")
        return found[reading.table - 1][1], found[reading.table - 1][0], [], tables
    if len(found) == 1 and (
        tables[0].body.size > 10_000 or tables[0].body.size < 6 or not _numbers(tables[0].body).any()
    ):
        return found[0][1], found[0][0], [], tables
    costs = [pair for pair in found if not _is_plan(*pair)]
    if len(costs) == 1:
        chosen = next(place for place, pair in zip(places, found, strict=True) if pair is costs[0])
        note = f"costs taken from table {chosen}, as the other holds a plan (else --table)"
        return costs[0][1], costs[0][0], [note] if len(found) > 1 else [], tables
    if len(found) == 1:
        raise InputError(
            "the tableau's cells add up to its amounts, so they look like a plan. If they are costs, give --table 1."
        )
    raise InputError(f"more than one table could hold the costs: {listing(places)}. Say which, as in --table 1.")
