"""A tableau: a matrix of costs, with the supplies down one side and the demands along another.

Its sheet may hold more tables like it, such as a plan or other costs.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rot_net.files.tables.cells import Covered, folded, is_blank, is_no_route, is_number, name_of, spelled
from rot_net.files.tables.grid import Axis, Grid, Matrix, counts_up, grid_of, is_units, label_row
from rot_net.files.tables.headers import DEMAND_WORDS, SUPPLY_WORDS, header_word, is_total, limit_in, vocabulary
from rot_net.files.tables.lists import as_typed
from rot_net.files.tables.sheets import Sheet
from rot_net.files.tables.table import Table
from rot_net.files.text import Reading
from rot_net.jit import Floats
from rot_net.model.errors import InputError, listing, pasteable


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


MOST_MARGINS = 50
_MARGINS = vocabulary(supply=SUPPLY_WORDS, demand=DEMAND_WORDS)
_BARE = "For a matrix with no amounts, give --assign, or --sources and --targets."
Place = tuple[int, int]


def _margins(grid: Grid) -> dict[str, list[Place]]:
    """The cells that say "Supply" or "Demand". Only if none is exactly that do longer headers count."""
    exact: dict[str, list[Place]] = {"supply": [], "demand": []}
    longer: dict[str, list[Place]] = {"supply": [], "demand": []}
    for row, cells in enumerate(grid.cells):
        texts = [(at, cell) for at, cell in enumerate(cells) if isinstance(cell, str) and cell[-1:].strip("0123456789")]
        for column, cell in texts if texts and len(grid.filled(row)) > 1 else ():
            words = header_word(cell).split()
            if key := _MARGINS.get(" ".join(words)):
                exact[key].append((row, column))
            elif 1 < len(words) < 4 and (key := _MARGINS.get(words[-1], _MARGINS.get(words[0]))):
                longer[key].append((row, column))
    for key, places in longer.items():
        if not exact[key] and len(places) == 1:
            exact[key] = places
    return {key: places[:MOST_MARGINS] for key, places in exact.items()}


def _heads_a_node(cell: Any) -> bool:
    return not (is_blank(cell) or is_total(cell) or header_word(cell) in _MARGINS)


def _has_units(grid: Grid, row: int, labels: int) -> bool:
    cells = grid.cells[row]
    return is_units(cells) or (is_blank(cells[labels]) and not any(map(is_number, cells)))


def _between(grid: Grid, first: Place, second: Place) -> Matrix:
    """`first` heads the column of amounts, and `second` labels the row of amounts."""
    (top, side) = first
    (margin, left) = second
    (height, width) = grid.cells.shape
    # Under a margin that comes last, anything further is a note.
    leads = all(is_units(grid.cells[row]) for row in range(top + 1, margin))
    last = height if leads else margin
    rows = [row for row in range(top + 1, last) if row != margin and len(grid.filled(row)) > 1]
    rows = [
        row
        for row in rows
        if not is_total(grid.cells[row, left]) and (row > top + 2 or not _has_units(grid, row, left))
    ]
    if leads:  # Another table may follow.
        rows = rows[: next((at for at, row in enumerate(rows) if is_units(grid.cells[row])), len(rows))]
    beside = width if side < left or all(map(is_blank, grid.cells[top, left + 1 : side])) else side
    start = left  # The labels may stand between columns of costs.
    for column in range(left - 1, -1, -1):
        if column == side or (is_number(grid.cells[margin, column]) and _heads_a_node(grid.cells[top, column])):
            start = column
        elif not all(map(is_blank, grid.cells[[top, *rows, margin], column])):
            break
    if (
        start < left
        and side > left
        and beside == width
        and any(is_number(cell) for cell in grid.cells[margin, start:left])
    ):
        beside = side
    used = [top, *rows, margin]
    columns = [
        column
        for column in range(start, beside)
        if column not in (side, left)
        and not all(map(is_blank, grid.cells[used, column]))
        and not is_total(grid.cells[top, column])
        and (is_number(grid.cells[margin, column]) or not is_units(grid.cells[rows, column]))
    ]
    return Matrix(grid, Axis(rows, left, side), Axis(columns, top, margin))


def _by_keywords(grid: Grid) -> list[Matrix]:
    """Rows are sources if "Supply" heads a column and "Demand" a row; the other way round, the grid is flipped."""
    margins = _margins(grid)
    found = []
    pairs = [
        (one, other)
        for one in margins["supply"]
        for other in margins["demand"]
        if one[0] != other[0] and one[1] != other[1]
    ]
    usual = [(one, other) for one, other in pairs if (one[0] - other[0]) * (one[1] - other[1]) < 0]
    taken: set[Place] = set()
    for supply, demand in sorted(
        usual or pairs, key=lambda pair: abs(pair[0][0] - pair[1][0]) + abs(pair[0][1] - pair[1][1])
    ):
        matrix = _between(grid, *sorted((supply, demand))) if taken.isdisjoint((supply, demand)) else None
        if matrix and matrix.body.size and any(map(is_number, grid.cells[matrix.down.nodes, matrix.down.amounts])):
            taken |= {supply, demand}
            found.append(matrix if supply < demand else Matrix(grid.flipped, matrix.across, matrix.down))
    return found


def _refuse_rows_after(grid: Grid, matrix: Matrix, others: list[Matrix]) -> None:
    down, across = (matrix.down, matrix.across) if matrix.grid is grid else (matrix.across, matrix.down)
    assert across.amounts is not None
    for row in range(max(*down.nodes, across.amounts) + 1, len(grid.rows) if len(others) == 1 else 0):
        cells = grid.cells[row]
        if (
            sum(map(is_number, cells[across.nodes])) > 1
            and not is_blank(cells[down.amounts])
            and not any(map(is_total, cells))
        ):
            raise InputError(
                f"{grid.rows[row]}: these numbers come after the last row of the tableau. Move or remove them."
            )


def _refuse_other_limits(matrix: Matrix, reading: Reading) -> None:
    """A further column or row of numbers, under a header such as "Minimum"."""
    dismissed = set(map(as_typed, reading.ignore_columns))
    for grid, down, across in (
        (matrix.grid, matrix.down, matrix.across),
        (matrix.grid.flipped, matrix.across, matrix.down),
    ):
        used = {*across.nodes, down.amounts, down.labels}
        for column, header in enumerate(grid.cells[across.labels]):
            cells = grid.cells[down.nodes, column]
            is_copy = cells.tolist() == grid.cells[down.nodes, down.amounts].tolist()
            is_unread = column not in used and not is_copy and as_typed(header) not in dismissed
            if is_unread and limit_in(header) and any(map(is_number, cells)):
                raise InputError(
                    f'{grid.columns[column]}: "{name_of(header)}" may be a limit, and a tableau has only supplies and '
                    "demands. Give the nodes' limits with --sources FILE and --targets FILE, and the edges' with "
                    f"--capacities FILE, or dismiss it with {pasteable('--ignore-column', name_of(header))}."
                )


def _is_corner(block: np.ndarray, end: int) -> bool:
    """Whether the cell where the margins would meet is blank, or the total of either."""
    corner = block[end, end]
    if is_no_route(corner):
        return True
    for mark in ("point", "comma"):
        for margin in (block[end], block[:, end]):
            values = [spelled(str(cell), mark) for cell in margin]
            # Two costs may well add up to a third by chance, so a total of two must also be the largest cell.
            if len(values) < 4 and any(
                (spelled(str(cell), mark) or 0.0) > (values[end] or 0.0)
                for cell in np.delete(np.delete(block, end, 0), end, 1).flat
            ):
                continue
            if None not in values and np.isclose(
                sum(one or 0.0 for one in values), 2 * (values[end] or 0.0), rtol=1e-9, atol=0
            ):
                return True
    return False


def _by_layout(grid: Grid, reading: Reading) -> tuple[Matrix, str]:
    grid = grid.dense()
    top, left = (label_row(grid), label_row(grid.flipped)) if grid.cells.size else (None, None)
    if grid.cells.size and top == 0 and len(grid.rows) > 3 and is_units(grid.cells[1]):
        grid = grid.keep_rows([0, *range(2, len(grid.rows))])
    if min(grid.cells.shape) > 2 and not is_number(grid.cells[0, 0]):
        # Numbers are labels where the amounts end short of them: amounts leave no such gap.
        top = 0 if top is None and is_blank(grid.cells[0, -1]) and reading.amounts != "first" else top
        left = 0 if left is None and is_blank(grid.cells[-1, 0]) and reading.amounts != "first" else left
    rows = [row for row in range(len(grid.rows)) if row != top]
    columns = [column for column in range(len(grid.columns)) if column != left]
    block = grid.cells[np.ix_(rows, columns)]
    if min(block.shape) < 2 or not all(is_number(cell) or is_no_route(cell) for cell in block[1:-1].flat):
        raise InputError(
            "found neither an edge list (source, target, cost) nor a tableau (a Supply column and a Demand row)."
        )
    ends = [where for where, end in (("first", 0), ("last", -1)) if _is_corner(block, end)]
    if counts_up(block[0, 1:]) and counts_up(block[1:, 0]):  # These may be labels just as well.
        ends = []
    if 1 in (top, left):  # Amounts outside the labels can be nothing else.
        ends = ["first"]
    where = reading.amounts or (ends[0] if len(ends) == 1 else None)
    if where is None:
        raise InputError(
            "no Supply column or Demand row is labelled, so the amounts could be in the first row and column or in the "
            f"last. Say which with --amounts first or --amounts last. {_BARE}"
        )
    end = 0 if where == "first" else -1
    side = columns.pop(end)
    margin = rows.pop(end)
    return _oriented(Matrix(grid, Axis(rows, left, side), Axis(columns, top, margin)), where)


def _headed(grid: Grid, axis: Axis, row: int | None) -> tuple[str, str | None]:
    """A row's label, and whether it says "supply" or "demand"."""
    label = "" if axis.labels is None or row is None else name_of(grid.cells[row, axis.labels])
    return label, _MARGINS.get(header_word(label))


def _oriented(matrix: Matrix, where: str) -> tuple[Matrix, str]:
    """The amounts were found by their place, but whatever labels there are must agree. One label tells the sides."""
    grid = matrix.grid
    down = matrix.down
    across = matrix.across
    for own, axis in ((grid, down), (grid.flipped, across)):
        for node in axis.nodes:
            label, meaning = _headed(own, axis, node)
            if meaning:
                raise InputError(
                    f'{own.rows[node]} is headed "{label}", but with --amounts {where} it would hold costs. A tableau '
                    "has its supply down one column and its demand along one row: lay it out so, or give the amounts "
                    "with --sources and --targets."
                )
    label, of_row = _headed(grid, down, across.amounts)
    _, of_column = _headed(grid.flipped, across, down.amounts)
    if of_row and of_row == of_column:
        raise InputError(f'both margins are headed "{label}". Head one Supply and the other Demand.')
    if of_row == "supply" or of_column == "demand":
        note = f"supplies taken from the {where} row and demands from the {where} column, as their label says"
        return Matrix(grid.flipped, across, down), note
    return matrix, f"supplies taken from the {where} column and demands from the {where} row (see --amounts)"


def read_tableau(sheet: Sheet, reading: Reading, labelled_only: bool = False) -> tuple[Table, Table, Table] | None:
    """The tables of edges, sources and targets."""
    grid = grid_of(sheet)
    try:
        if tableaux := _by_keywords(grid):
            amounts, costs, notes, blocks = choose_costs(grid, tableaux, reading)
            _refuse_rows_after(grid, amounts, blocks)
            _refuse_other_limits(amounts, reading)
            if reading.amounts != ("first" if (amounts.down.amounts or 0) < min(amounts.across.nodes) else "last"):
                reading.overruled(f"it contradicts the labels Supply and Demand in {sheet.place}", "amounts")
        elif labelled_only:
            return None
        else:
            amounts, note = _by_layout(grid, reading)
            costs = amounts
            notes = [note]
            reading.overruled(f"{sheet.place} is read as one table", "table")
    except InputError as error:
        raise InputError(f"{sheet.place}{',' if str(error).startswith(('row', 'column')) else ':'} {error}") from None
    sides = (amounts.grid, amounts.down, "s", "supply"), (amounts.grid.flipped, amounts.across, "t", "demand")
    given = [grid.cells[axis.nodes, axis.amounts].tolist() for grid, axis, _, _ in sides]
    decimal, doubts = costs.decimal(sheet, reading, given[0] + given[1])
    nodes = []
    for (grid, axis, prefix, key), numbers in zip(sides, given, strict=True):
        places = [grid.rows[node] for node in axis.nodes]
        nodes.append(
            Table(
                sheet.place,
                {"name": axis.names(grid, prefix), key: numbers},
                len(places),
                places.__getitem__,
                True,
                decimal=decimal,
            )
        )
        missing = [is_blank(cell) and not isinstance(cell, Covered) for cell in numbers]
        nodes[-1].refuse(np.array(missing, np.bool_), f"the {key} is missing.")
    edges = costs.edges(sheet, decimal, notes + doubts)
    if costs is not amounts:  # Its rows and columns are in the order of the tableau's, and may have no labels.
        named = amounts.edges(sheet, decimal, [])
        edges = replace(edges, columns=named.columns | {"value": edges.columns["value"]})
    return edges, nodes[0], nodes[1]
