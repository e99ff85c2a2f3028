"""A problem from three blocks: a matrix of costs, and vectors of supplies and demands. Ranges may name them."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rot_net.files.excel.syntax import read_area
from rot_net.files.tables.blocks import Block, Canvas
from rot_net.files.tables.cells import Covered, decimal_mark, folded, is_blank
from rot_net.files.tables.table import Coded, Table
from rot_net.files.text import Reading
from rot_net.model.errors import InputError, listing
from rot_net.model.game import MOST_EDGES

_RANGE = re.compile(r"(.+!)?\$?[A-Z]{1,3}\$?[1-9]\d{0,6}(:\$?[A-Z]{1,3}\$?[1-9]\d{0,6})?", re.IGNORECASE)
_ROLES = {"supply": "source", "demand": "target"}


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
