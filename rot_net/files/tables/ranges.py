"""A problem from three blocks: a matrix of costs, and vectors of supplies and demands. Ranges may name them.

A block is read with the labels and the caption that stand near it.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from rot_net.files.excel.syntax import column_name, read_area
from rot_net.files.tables.cells import Covered, decimal_mark, folded, is_blank, is_no_route, is_number, name_of
from rot_net.files.tables.sheets import Sheet
from rot_net.files.tables.table import Coded, Table
from rot_net.files.text import Reading
from rot_net.model.errors import InputError, listing
from rot_net.model.game import MOST_EDGES

LABEL_REACH = 12  # rows or columns from a block
CAPTION_REACH = 3
Place = tuple[int, int]  # a row and a column, counted from 1
_RANGE = re.compile(r"(.+!)?\$?[A-Z]{1,3}\$?[1-9]\d{0,6}(:\$?[A-Z]{1,3}\$?[1-9]\d{0,6})?", re.IGNORECASE)
_ROLES = {"supply": "source", "demand": "target"}


class Canvas:
    """A sheet's cells by their addresses."""

    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        self.rows = dict(sheet.rows())

    def at(self, row: int, column: int) -> Any:
        cells = self.rows.get(row, ())
        return cells[column - 1] if 0 < column <= len(cells) else None


def _is_word(cell: Any) -> bool:
    return not is_blank(cell) and not is_number(cell)


@dataclass(frozen=True)
class Block:
    """It can be `flipped`, so that one piece of code serves rows and columns. Its `lines` are then columns."""

    canvas: Canvas
    lines: range
    across: range
    is_flipped: bool = False

    @property
    def flipped(self) -> Self:
        return replace(self, lines=self.across, across=self.lines, is_flipped=not self.is_flipped)

    @property
    def upright(self) -> Self:
        return self.flipped if self.is_flipped else self

    @property
    def size(self) -> int:
        return len(self.lines) * len(self.across)

    @property
    def is_vector(self) -> bool:
        return len(self.lines) == 1 or len(self.across) == 1

    @property
    def lengthwise(self) -> Self:
        """A vector, with a line for each of its cells."""
        return self if len(self.across) == 1 else self.flipped

    def place(self, line: int, across: int) -> Place:
        return (across, line) if self.is_flipped else (line, across)

    def at(self, line: int, across: int) -> Any:
        return self.canvas.at(*self.place(line, across))

    def address(self, line: int, across: int) -> str:
        row, column = self.place(line, across)
        return f"{column_name(column)}{row}"

    def __str__(self) -> str:
        first = self.address(self.lines[0], self.across[0])
        return first if self.size == 1 else f"{first}:{self.address(self.lines[-1], self.across[-1])}"

    def cells(self) -> list[Any]:
        return [self.at(line, across) for line in self.lines for across in self.across]

    def holds(self, canvas: Canvas, place: Place) -> bool:
        upright = self.upright
        return canvas is self.canvas and place[0] in upright.lines and place[1] in upright.across

    def _beside(self, others: Iterable["Block"]) -> Iterator[tuple[int, list[Any]]]:
        """The runs of cells that could label its lines: those before it, nearest first, and then those after."""
        before = range(self.across[0] - 1, max(self.across[0] - 1 - LABEL_REACH, 0), -1)
        for across in (*before, self.across[-1] + 1, self.across[-1] + 2):
            if not any(other.holds(self.canvas, self.place(self.lines[0], across)) for other in others):
                yield across, [self.at(line, across) for line in self.lines]

    def label_line(self, others: Iterable["Block"] = (), numbered: bool = False) -> int | None:
        """Where its lines' labels stand. With `numbered`, whole numbers right beside it will do."""
        numbers = None
        for across, cells in self._beside(list(others)):
            names = [name_of(cell) for cell in cells]
            if not all(names) or len(set(map(folded, names))) < len(names):
                continue
            if (
                not all(map(is_number, cells))
                and not all(map(is_no_route, cells))
                and any(map(_is_word, cells[1:] or cells))
            ):
                return across
            if numbered and across == self.across[0] - 1 and all(map(str.isdigit, names)):
                numbers = across
        return numbers

    def labels(self, others: Iterable["Block"] = (), numbered: bool = False) -> list[str]:
        across = self.label_line(others, numbered)
        return [] if across is None else [name_of(self.at(line, across)) for line in self.lines]

    def captions(self) -> list[str]:
        """For a vector: the words that stand before its first cell, nearest first."""
        first = self.lines[0]
        own = self.across[0]
        near = [(ahead, aside) for ahead in range(1, CAPTION_REACH + 1) for aside in (0, -1, -2)]
        near += [(0, -1), (0, -2)]
        labels = self.label_line()
        places = [(first - ahead, own + aside) for ahead, aside in sorted(near, key=lambda way: way[0] - 1.5 * way[1])]
        places = [(line, across) for line, across in places if line < first or across != labels]
        return [name_of(self.at(*place)) for place in places if _is_word(self.at(*place))]

    def heading(self, line: int) -> str:
        """The nearest word before one of its lines."""
        cells = (self.at(line, self.across[0] - away) for away in range(1, CAPTION_REACH + 1))
        return name_of(next(filter(_is_word, cells), None))


class Blocks(NamedTuple):
    costs: Block
    supply: Block | None
    demand: Block | None

    @property
    def amounts(self) -> dict[str, Block]:
        given = {"supply": self.supply, "demand": self.demand}
        return {key: block.lengthwise for key, block in given.items() if block}

    @property
    def flags(self) -> str:
        return " ".join(f"--{key} {block}" for key, block in self._asdict().items() if block)

    def labels(self, block: Block) -> list[str]:
        return block.labels([one for one in self if one], numbered=True)


def given_blocks(reading: Reading, canvas_of: Callable[[str], Canvas]) -> Blocks:
    """`canvas_of` opens a sheet by its title, or the usual one for ""."""

    def block(key: str, text: str) -> Block:
        if not _RANGE.fullmatch(text.strip()):
            raise InputError(f'--{key}: "{text}" is no range of cells. Write it as B2:E4, or as Sheet1!B2:E4.')
        area = read_area(text.strip(), "")
        found = Block(canvas_of(area.sheet), range(area.top, area.bottom + 1), range(area.left, area.right + 1))
        if found.size > MOST_EDGES:
            raise InputError(f"--{key}: {text} has more cells than the limit of {MOST_EDGES:,}.")
        if key != "costs" and not found.is_vector:
            raise InputError(f"--{key}: {text} must be part of one row or of one column.")
        return found

    if not reading.costs:
        raise InputError("--supply and --demand need --costs, the range of the matrix.")
    costs = block("costs", reading.costs)
    amounts = {key: block(key, text) for key in _ROLES if (text := getattr(reading, key))}
    for key, vector in amounts.items():
        corners = [vector.place(vector.lines[end], vector.across[end]) for end in (0, -1)]
        if any(costs.holds(vector.canvas, corner) for corner in corners):
            raise InputError(f"--{key}: {vector} overlaps the costs, {costs}.")
    return Blocks(costs, amounts.get("supply"), amounts.get("demand"))


class Fit(NamedTuple):
    """How well the amounts fit the matrix one way round. The earlier fields count for more."""

    labels: int  # vectors whose labels are those of their side
    in_line: int  # vectors that lie along the matrix, each cell beside its own line
    parallel: int  # vectors that at least run the same way


def _fit(blocks: Blocks, matrix: Block) -> Fit | None:
    """With the sources as the lines of `matrix`. None if the lengths forbid that."""
    scores = []
    for key, vector in blocks.amounts.items():
        side = matrix if key == "supply" else matrix.flipped
        if len(vector.lines) != len(side.lines):
            return None
        names = set(map(folded, blocks.labels(vector)))
        is_parallel = vector.is_flipped == side.is_flipped
        is_in_line = is_parallel and vector.lines == side.lines and vector.canvas is side.canvas
        scores.append((bool(names) and names == set(map(folded, blocks.labels(side))), is_in_line, is_parallel))
    return Fit(*(sum(score[index] for score in scores) for index in range(len(Fit._fields))))


def orient(blocks: Blocks) -> tuple[Block, str]:
    """The matrix with the sources as its lines, and a note if nothing tells which those are."""
    ways = [(fit, matrix) for matrix in (blocks.costs, blocks.costs.flipped) if (fit := _fit(blocks, matrix))]
    if not ways:
        lengths = listing([f"{len(vector.lines)} in the {key} {vector}" for key, vector in blocks.amounts.items()])
        shape = f"{len(blocks.costs.lines)} rows and {len(blocks.costs.across)} columns"
        raise InputError(
            f"{blocks.costs.canvas.sheet.place}: the costs {blocks.costs} have {shape}, which do not fit {lengths}."
        )
    best, matrix = max(ways, key=lambda way: way[0])
    is_tied = bool(blocks.amounts) and [fit for fit, _ in ways] == [best, best]
    return matrix, "nothing says which way round the matrix is, so its rows are taken as the sources" * is_tied


def _names(blocks: Blocks, side: Block, vector: Block | None, role: str) -> tuple[list[str], list[str]]:
    """Of one side's nodes: in the order of the matrix, and in that of their amounts."""
    in_matrix = blocks.labels(side)
    beside = blocks.labels(vector) if vector else []
    shared = set(map(folded, in_matrix)) & set(map(folded, beside))
    if len(shared) == len(side.lines):
        return in_matrix, beside
    if shared and vector and not (vector.is_flipped == side.is_flipped and vector.lines == side.lines):
        odd = [name for name in (*in_matrix, *beside) if folded(name) not in shared]
        raise InputError(
            f"{side.canvas.sheet.place}: the labels of {vector} are not those of the costs {side}: "
            f"only one has {listing(odd, most=4)}. Make them agree."
        )
    names = in_matrix or beside or [f"{role[0]}{number}" for number in range(1, len(side.lines) + 1)]
    return names, names


def _decimal(blocks: Blocks, reading: Reading) -> tuple[str, str | None]:
    sheet = blocks.costs.canvas.sheet
    if reading.decimal:
        return reading.decimal, None
    written = ((f"{sheet.place}, {block}", cell) for block in blocks if block for cell in block.cells())
    marked = (one for one in written if isinstance(one[1], str) and ("." in one[1] or "," in one[1]))
    return decimal_mark(marked, sheet.delimiter)


def _node_table(vector: Block, key: str, names: list[str], decimal: str) -> Table:
    numbers = vector.cells()

    def locate(row: int) -> str:
        return f"cell {vector.address(vector.lines[row], vector.across[0])}"

    table = Table(vector.canvas.sheet.place, {"name": names, key: numbers}, len(names), locate, True, decimal=decimal)
    table.refuse(
        np.array([is_blank(one) and not isinstance(one, Covered) for one in numbers]), f"the {key} is missing."
    )
    return table


def tables_of(blocks: Blocks, reading: Reading) -> tuple[Table, Table | None, Table | None]:
    """The tables of edges, sources and targets."""
    matrix, doubt = orient(blocks)
    decimal, about_decimals = _decimal(blocks, reading)
    ends = [index.ravel().astype(np.int32) for index in np.indices((len(matrix.lines), len(matrix.across)))]
    columns: dict[str, object] = {"value": matrix.cells()}
    nodes: list[Table | None] = []
    for (key, role), side, end in zip(_ROLES.items(), (matrix, matrix.flipped), ends, strict=True):
        vector = blocks.amounts.get(key)
        in_matrix, beside = _names(blocks, side, vector, role)
        columns[role] = Coded(end, in_matrix)
        nodes.append(_node_table(vector, key, beside, decimal) if vector else None)

    def locate(edge: int) -> str:
        return f"cell {matrix.address(matrix.lines[ends[0][edge]], matrix.across[ends[1][edge]])}"

    sources = "columns" if matrix.is_flipped else "rows"
    notes = [blocks.flags, doubt or f"its {sources} are the sources", *filter(None, [about_decimals])]
    place = matrix.canvas.sheet.place
    edges = Table(place, columns, matrix.size, locate, True, decimal=decimal, notes=notes, raw={"source", "target"})
    return edges, nodes[0], nodes[1]
