"""A matrix of costs with no amounts: for an assignment, or with its amounts in other tables."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rot_net.files.tables.build import is_route, look_up
from rot_net.files.tables.cells import folded, is_blank, is_no_route, is_number, name_of
from rot_net.files.tables.flows import lanes_of, node_numbers, repeats
from rot_net.files.tables.grid import Axis, Grid, Matrix, counts_up, grid_of, is_units
from rot_net.files.tables.headers import HEADER_WITHIN, LIST_WORDS, is_total, meaning_of
from rot_net.files.tables.lists import find_list, refuse_ignored_limits
from rot_net.files.tables.sheets import Sheet
from rot_net.files.tables.table import PRICES, Table
from rot_net.files.text import Reading
from rot_net.model.errors import InputError, listing
from rot_net.model.game import Game
from rot_net.model.shortfall import ship_all, without_closed_edges

_ENDS = ("source", "target")
_BROKEN_NUMBER = re.compile(r"\d|^#|^[-+]?(nan|inf|infinity|∞)$", re.IGNORECASE)


def _matrix(grid: Grid, top: int | None, left: int | None) -> Matrix:
    """Totals, units and remarks are left out. The rows' labels may stand in any column."""

    def nodes(grid: Grid, rows: list[int], labels: int | None, columns: list[int]) -> Axis:
        def is_node(row: int) -> bool:
            if labels is None or top is None or left is None:
                return labels is None or not is_total(grid.cells[row, labels])
            label = grid.cells[row, labels]
            cells = grid.cells[row, columns]
            if is_blank(label):
                return any(map(is_number, cells))
            return not is_total(label) and not (len(cells) > 1 and is_units(cells) and not any(map(is_no_route, cells)))

        return Axis(list(filter(is_node, rows)), labels)

    rows = list(range(0 if top is None else top + 1, len(grid.rows)))
    columns = [column for column in range(len(grid.columns)) if column != left]
    columns = [at for at in columns if left is None or at > left or not is_units(grid.cells[rows, at])]
    return Matrix(grid, nodes(grid, rows, left, columns), nodes(grid.flipped, columns, top, rows))


def _edges(matrix: Matrix, sheet: Sheet, reading: Reading) -> Table:
    return matrix.edges(sheet, *matrix.decimal(sheet, reading))


def _without_titles(whole: Grid, place: str) -> Grid:
    """A row with one cell is a title or a note, unless that is a number: a row's only cost, or the matrix's size."""
    dense = whole.dense()
    if not dense.cells.size:
        return whole
    if any(is_units(cells) for cells in (dense.cells[0, 1:], dense.cells[1:, 0])):
        return dense
    rows = [row for row in range(len(whole.rows)) if len(whole.filled(row)) > 1 or is_number(whole.filled(row)[0])]
    if len(whole.filled(rows[0])) == 1 and is_number(whole.cells[rows[0], 0]):
        first = name_of(whole.cells[rows[0], 0])
        has_header = not is_number(dense.cells[0, 0]) and counts_up(dense.cells[0, 1:])
        if first != str(len(rows) - 1 - has_header):
            raise InputError(
                f"{place}, {whole.rows[rows[0]]}: {first} stands alone, and is not the number of rows under it. If it "
                'is a size, the matrix is cut short. If it is a cost, put "-" in the rest of its row.'
            )
        rows = rows[1:]
    return whole.keep_rows(rows).without_empty_columns()


def read_bare(sheet: Sheet, reading: Reading) -> Table:
    """Its first row and column may be labels."""
    grid = _without_titles(grid_of(sheet), sheet.place)
    corner = grid.cells[0, 0]
    firsts = (grid.cells[0, 1:], grid.cells[1:, 0])
    wordy = [is_units(cells) for cells in firsts]
    # Numbers are labels beside a corner that is no cost: if they count up, or the corner is spare.
    word = not (is_number(corner) or is_no_route(corner) or _BROKEN_NUMBER.search(name_of(corner)))
    spare = is_blank(corner) if any(wordy) else word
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
    if any(labelled) and not any(wordy):
        reading.note(f'{sheet.place}: the numbers beside and under "{name_of(corner)}" were taken as labels.')
    return _edges(_matrix(grid, top, left), sheet, reading)


def read_labelled(
    sheet: Sheet, reading: Reading, sources: Table | None, targets: Table | None, sure: bool
) -> Table | None:
    """Its labels are found by the names in the tables of nodes, so they may be numbers, and either way round.

    Unless it is `sure` to be a matrix, several names of each side must prove it one.
    """
    grid = grid_of(sheet).dense()
    names = [table.names("name") if table else [] for table in (sources, targets)]
    known = [set(map(folded, one)) for one in names]

    def best_row(grid: Grid, wanted: set[str]) -> tuple[int, int]:
        counts = [len(wanted & {folded(name_of(cell)) for cell in cells}) for cells in grid.cells[:HEADER_WITHIN]]
        return max(counts, default=0), int(np.argmax(counts or [0]))

    ways = [(one, best_row(one, known[1]), best_row(one.flipped, known[0])) for one in (grid, grid.flipped)]
    grid, (across, top), (down, left) = max(ways, key=lambda way: way[1][0] + way[2][0])
    if (known[0] and not down) or (known[1] and not across) or not (sure or min(down, across) > 1):
        return None
    return _edges(_matrix(grid, top, left), sheet, reading)


def refuse_absent_nodes(edges: Table, sources: Table | None, targets: Table | None) -> None:
    for role, table in zip(_ENDS, (sources, targets), strict=True):
        there = set(map(folded, edges.text(role).values))
        own = table.names("name") if table else []
        if table and there <= set(map(folded, own)) and (absent := [name for name in own if folded(name) not in there]):
            raise InputError(
                f"{edges.place}: has no costs for the {role} {listing(absent, most=3)}, which {table.place} lists."
            )


def _list_of_limits(sheet: Sheet, key: str, reading: Reading) -> Table | None:
    """If the sheet has rows of a source, a target and that limit. The limit's column is called "value"."""
    own = ("min",) if key == "min" else ("capacity", "max")
    words = {word: "value" if one in own else one for word, one in LIST_WORDS.items() if one in (*_ENDS, *own)}
    labels = next((cells for _, cells in sheet.rows() if len(cells) > 2), ())
    if "value" not in (meaning_of(cell, words) for cell in labels[1:]):
        return None
    table = find_list(sheet, words, _ENDS, replace(reading, columns={}), strict=False)
    if table:
        refuse_ignored_limits(table, is_one_side=False)
        table.refuse(repeats(lanes_of(table)), "this route is given twice.")
    return table


def with_limits(edges: Table, key: str, sheet: Sheet, reading: Reading) -> Table:
    """With each edge's "capacity" or "min" from a matrix or a list, which is matched by its labels."""
    ends = [list(dict.fromkeys(edges.names(role))) for role in _ENDS]
    sides = [Table(edges.place, {"name": names}, len(names), str) for names in ends]
    limits = _list_of_limits(sheet, key, reading) or read_labelled(sheet, reading, sides[0], sides[1], sure=True)
    if limits is None:
        raise InputError(f"{sheet.place}: its rows and columns do not have the labels of {edges.place}.")
    limits.rename("value", key)

    def pairs(table: Table) -> Iterator[tuple[str, ...]]:
        return zip(*(map(folded, table.names(role)) for role in _ENDS), strict=True)

    numbers = dict(zip(pairs(limits), limits.numbers(key).tolist(), strict=True))
    routes = set(pairs(edges.only(is_route(edges))))
    is_stray = np.array([pair not in routes and pair[0] != pair[1] for pair in pairs(limits)])
    limits.refuse(is_stray & (limits.numbers("min") > 0), f"{edges.place} has no route here, to carry this min.")
    for role, names in zip(_ENDS, ends, strict=True):
        look_up(limits.only(limits.numbers(key) > 0), role, names)  # A misspelt label would lose its limits.
    edges.notes.append(f"each edge's {key} from {sheet.place}")
    tighter = np.fmax if key == "min" else np.fmin
    return edges.with_columns(
        **{key: tighter(edges.numbers(key), [numbers.get(pair, np.nan) for pair in pairs(edges)])}
    )


def only_arcs(edges: Table, reading: Reading) -> Table:
    """The cells of a node-to-node matrix that are arcs. People mark the others with a blank, or else with a 0."""
    is_apart = np.not_equal(*node_numbers(edges))
    is_priced = is_route(edges)
    worth = edges.numbers(next(key for key in PRICES if key in edges), signed=True)
    capacity = edges.numbers("capacity")
    is_arc = is_apart & is_priced & ((capacity != 0) | (edges.numbers("min") > 0))
    if not is_priced[is_apart].all():
        return edges.only(is_arc)
    is_doubtful = is_arc & (np.isnan(capacity) if "capacity" in edges else worth == 0)
    if reading.empty_cells is None:
        doubt = "a blank capacity could be no limit" if "capacity" in edges else "a 0 could be a free route"
        edges.refuse(is_doubtful, f"{doubt}, or no route. Say which with --empty-cells open or --empty-cells closed.")
    return edges.only(is_arc & ~(is_doubtful & (reading.empty_cells == "closed")))


def as_assignment(game: Game, place: str) -> Game:
    """Each source and each target is used at most once, and as many pairs are made as can be."""
    if game.hubs or any(side.low.any() or np.isfinite(side.high).any() for side in (game.sources, game.targets)):
        raise InputError(f"{place}: --assign is for a bare matrix or list, and this has amounts of its own.")
    ones = np.ones(len(game.targets.names))
    sources = replace(game.sources, high=np.ones(len(game.sources.names)))
    targets = replace(game.targets, low=ones, high=ones)
    capacity = None if game.capacity is None else np.floor(game.capacity)
    played = ship_all(replace(game, sources=sources, targets=targets, capacity=capacity))
    return replace(without_closed_edges(played), whole=True)
