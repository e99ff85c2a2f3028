"""Finds the blocks of numbers on a sheet, wherever they sit, and which are the costs, the supplies and the demands."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import permutations, product
from math import fsum, isclose
from shlex import quote
from typing import Any, NamedTuple

from rot_net.files.tables.blocks import Block, Canvas, Place
from rot_net.files.tables.cells import Covered, folded, is_blank, is_no_route, is_number, spelled
from rot_net.files.tables.headers import DEMAND_WORDS, SUPPLY_WORDS, hinted, vocabulary
from rot_net.files.tables.ranges import Blocks, orient
from rot_net.files.text import Reading
from rot_net.model.errors import InputError, listing

MOST_BLOCKS = 12  # A sheet with more is not searched for a reading.
_AMOUNTS = vocabulary(supply=SUPPLY_WORDS, demand=DEMAND_WORDS + ", wants, needed")


def _role(caption: str) -> str | None:
    roles = hinted(caption, _AMOUNTS)
    return roles.pop() if len(roles) == 1 else None


def role_of(vector: Block) -> str | None:
    """Whether its nearest telling caption says supply or demand."""
    ways = [vector, vector.flipped] if vector.size == 1 else [vector.lengthwise]
    return next(filter(None, (_role(caption) for way in ways for caption in way.captions())), None)


def _has_number(cell: Any) -> bool:
    return is_number(cell) or isinstance(cell, Covered)


def _is_filled(cell: Any) -> bool:
    return _has_number(cell) or (is_no_route(cell) and not is_blank(cell))


def _islands(canvas: Canvas) -> Iterator[Block]:
    """The rectangle around each group of numbers that touch."""
    left = {(row, at) for row, cells in canvas.rows.items() for at, cell in enumerate(cells, 1) if _is_filled(cell)}
    for start in sorted(left):
        island: list[Place] = [start] if start in left else []
        left.discard(start)
        for row, column in island:
            touching = left & {(row - 1, column), (row + 1, column), (row, column - 1), (row, column + 1)}
            left -= touching
            island += touching
        if any(is_number(canvas.at(*place)) for place in island):
            rows, columns = zip(*island, strict=True)
            yield Block(canvas, range(min(rows), max(rows) + 1), range(min(columns), max(columns) + 1))


def _value(cell: Any) -> float:
    return (spelled(cell, "point") or 0.0) if isinstance(cell, str) else float(cell or 0.0)


def _ends_in_totals(block: Block) -> bool:
    """Whether its last line adds up the others."""
    return len(block.lines) > 2 and all(
        isclose(
            fsum(_value(block.at(line, across)) for line in block.lines[:-1]), _value(block.at(block.lines[-1], across))
        )
        for across in block.across
    )


def _trimmed(block: Block) -> Block | None:
    """Without the lines at its ends that have no number."""
    for _ in range(2):
        lines = [line for line in block.lines if any(_has_number(block.at(line, across)) for across in block.across)]
        if not lines:
            return None
        block = replace(block, lines=range(lines[0], lines[-1] + 1)).flipped
    return block


def _peeled(block: Block | None) -> list[Block]:
    """An island may be a matrix with amounts or totals along its sides. This parts them, and drops the totals."""
    if block is None:
        return []
    for way in (block, block.flipped):
        for end, rest in ((-1, way.lines[:-1]), (0, way.lines[1:])) if len(way.lines) > 1 else ():
            line = way.lines[end]
            if way.is_headed_total(line) and not _role(way.heading(line)):
                return _peeled(_trimmed(replace(way, lines=rest)))
            if _role(way.heading(line)) and len(way.across) > 1:
                edge = replace(way, lines=range(line, line + 1))
                return [*_peeled(_trimmed(replace(way, lines=rest))), *_peeled(_trimmed(edge))]
    return [block.upright]


def find_blocks(canvas: Canvas) -> list[Block]:
    return [block for island in _islands(canvas) for block in _peeled(_trimmed(island))]


def _variants(block: Block) -> list[Block]:
    """As it is, and without any last line that adds up the others."""
    found = [block]
    for _ in range(2):
        found += [replace(one, lines=one.lines[:-1]) for one in found if _ends_in_totals(one)]
        found = [one.flipped for one in found]
    return found


class Candidate(NamedTuple):
    blocks: Blocks
    captioned: int  # how many of the two amounts a caption names
    is_clear: bool  # which way round it is, and which amount is whose
    unused: list[Block]


def _is_matched(blocks: Blocks, matrix: Block) -> bool:
    """Whether no amount has labels that name other nodes than the matrix does."""
    for vector, side in zip(blocks.amounts.values(), (matrix, matrix.flipped), strict=True):
        own, theirs = (set(map(folded, blocks.labels(one))) for one in (vector, side))
        is_in_line = vector.is_flipped == side.is_flipped and vector.lines == side.lines
        if own and theirs and own != theirs and not is_in_line:
            return False
    return True


def _is_check(block: Block, blocks: Blocks) -> bool:
    """Whether it only adds up the amounts."""
    totals = [fsum(map(_value, vector.cells())) for vector in blocks.amounts.values()]
    return all(any(isclose(_value(cell), total) for total in totals) for cell in block.cells())


def _candidate(blocks: Blocks, captioned: int, others: list[Block]) -> Iterator[Candidate]:
    with suppress(InputError):  # The lengths do not fit.
        matrix, doubt = orient(blocks)
        side_by_side = all(vector.lines == matrix.lines for vector in blocks.amounts.values())
        is_clear = (not doubt or side_by_side) and _is_matched(blocks, matrix)
        yield Candidate(blocks, captioned, is_clear, [block for block in others if not _is_check(block, blocks)])


def candidates(found: list[Block]) -> list[Candidate]:
    """Every way to read three of the blocks, the likeliest first."""
    if len(found) > MOST_BLOCKS:
        return []
    roles = {block: role_of(block) for block in found if block.is_vector}
    variants = {block: _variants(block) for block in found}
    readings: list[Candidate] = []
    for supply, demand in permutations(roles, 2):
        if roles[supply] == "demand" or roles[demand] == "supply":
            continue
        captioned = bool(roles[supply]) + bool(roles[demand])
        for costs in (block for block in found if block not in (supply, demand) and block.size > 1):
            others = [block for block in found if block not in (costs, supply, demand)]
            for three in product(variants[costs], variants[supply], variants[demand]):
                readings += _candidate(Blocks(*three), captioned, others)
    return sorted(readings, key=lambda one: (-one.captioned, not one.is_clear, len(one.unused), -one.blocks.costs.size))


def proven(readings: list[Candidate]) -> Candidate | None:
    """The one reading whose amounts both have captions, if it leaves no numbers unexplained but lone ones."""
    captioned = [one for one in readings if one.captioned == 2]
    if len(captioned) != 1 or not captioned[0].is_clear or any(block.size > 1 for block in captioned[0].unused):
        return None
    return captioned[0]


def advice(found: list[Block], readings: list[Candidate], file: str, reading: Reading) -> str:
    """For a refusal: what was found, and the ranges that would most likely read it."""
    shown = [f"{block} ({len(block.lines)}×{len(block.across)})" for block in found]
    ranges = readings[0].blocks.flags if readings else "--costs RANGE --supply RANGE --demand RANGE"
    lead = "If the ranges are right, this reads it" if readings else "Say where things are"
    answers = [f"--{name} {quote(value)}" for name in ("encoding", "decimal") if (value := getattr(reading, name))]
    command = ["rot-net solve", quote(file), ranges, *answers, *(["--maximize"] if reading.maximize else [])]
    return f"The blocks of numbers are {listing(shown, most=8)}. {lead}: {' '.join(command)}"
