"""Reads a sheet in the way that suits it: by the ranges given, as a known layout, or by its blocks of numbers.

Blocks are found wherever they sit, and their captions and sizes tell the costs, the supplies and the demands.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import islice, pairwise, permutations, product
from math import fsum, isclose
from shlex import quote
from typing import Any, NamedTuple

import numpy as np

from rot_net.files.excel.book import Book
from rot_net.files.tables.cells import Covered, folded, is_blank, is_no_route, is_number, spelled
from rot_net.files.tables.headers import (
    DEMAND_WORDS,
    EDGE_WORDS,
    SUPPLY_WORDS,
    header_word,
    hinted,
    is_total,
    vocabulary,
)
from rot_net.files.tables.lists import WORTH
from rot_net.files.tables.ranges import Block, Blocks, Canvas, Place, given_blocks, orient, tables_of
from rot_net.files.tables.sheets import Sheet, chosen_title, sheet_of, table_titles
from rot_net.files.tables.spreadsheet import Found, SeparateTables, game_from, read_edges
from rot_net.files.text import Reading
from rot_net.model.errors import InputError, listing
from rot_net.model.game import Game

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
            if is_total(way.heading(line)) and not _role(way.heading(line)):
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


def _pattern(cells: Any) -> dict[int, bool]:
    """For each cell that is filled, whether it is a number."""
    return {column: is_number(cell) for column, cell in enumerate(cells) if not is_blank(cell)}


def stray_rows(sheet: Sheet) -> list[int]:
    """The single empty rows between two rows that have labels and numbers in the same places."""
    found = []
    for (above, upper), (below, lower) in pairwise(sheet.rows()):
        pattern = _pattern(upper)
        if below == above + 2 and pattern == _pattern(lower) and len(set(pattern.values())) == 2:
            found.append(above + 1)
    return found


def closed_up(sheet: Sheet, empty: list[int]) -> Sheet:
    """The sheet without those rows. The rows below them move up."""
    rows = [(number - sum(gap < number for gap in empty), cells) for number, cells in sheet.rows()]
    return Sheet(sheet.place, rows)


MOST_ROWS_SEARCHED = 2000  # A longer sheet is a list, or was written by a program.
MOST_CELLS_SEARCHED = 100_000


def read_ranges(opened: Book | Sheet, title: str | None, reading: Reading, given: SeparateTables) -> Game:
    @cache
    def canvas_of(wanted: str) -> Canvas:
        if isinstance(opened, Book):
            return Canvas(sheet_of(opened, chosen_title(opened, wanted or title, table_titles(opened))))
        if wanted:
            raise InputError(f'{opened.place}: a text file has no sheets, so a range cannot name "{wanted}".')
        return Canvas(opened)

    named = (reading.costs or "").rpartition("!")[0].strip("'")  # The amounts are on the costs' sheet by default.
    blocks = given_blocks(reading, lambda wanted: canvas_of(wanted or named))
    edges, *in_ranges = tables_of(blocks, reading)
    if any(one and other for one, other in zip(in_ranges, given.sides, strict=True)):
        raise InputError(
            "--supply and --sources say the same thing, and so do --demand and --targets. Give one of each."
        )
    given = given._replace(sources=in_ranges[0] or given.sources, targets=in_ranges[1] or given.targets)
    reading.overruled("ranges were given", "columns", "ignore_solver")
    return game_from(blocks.costs.canvas.sheet, Found("ranges", edges, given), reading)


def _is_searchable(sheet: Sheet, reading: Reading) -> bool:
    rows = [cells for _, cells in islice(sheet.rows(), MOST_ROWS_SEARCHED + 1)]
    if len(rows) > MOST_ROWS_SEARCHED or sum(map(len, rows)) > MOST_CELLS_SEARCHED:
        return False
    headers = (
        {EDGE_WORDS.get(header_word(cell)) for cell in cells[:50] if isinstance(cell, str)} for cells in rows[:40]
    )
    is_list = any(keys >= {"source", "target"} and keys & WORTH for keys in headers)
    return not (
        is_list or reading.amounts or reading.table or reading.columns or reading.ignore_columns or reading.assign
    )


def _by_blocks(sheet: Sheet, found: Candidate, reading: Reading) -> Game:
    edges, sources, targets = tables_of(found.blocks, reading)
    if found.unused:
        edges.notes.append(f"ignored {listing(list(map(str, found.unused)))}")
    return game_from(sheet, Found("blocks", edges, SeparateTables(sources, targets)), reading)


def _without_stray_rows(sheet: Sheet, reading: Reading) -> Game | None:
    """None unless captions prove a reading, once the empty rows within its tables are closed up."""
    empty = stray_rows(sheet)
    closed = closed_up(sheet, empty)
    certain = proven(candidates(find_blocks(Canvas(closed)))) if empty else None
    if certain is None:
        return None
    aside = f"rows are counted without the empty row {listing(list(map(str, empty)))}"
    try:
        return _by_blocks(closed, certain, replace(reading, note=lambda note: reading.note(f"{note} ({aside})")))
    except InputError:  # Its message would name the wrong row.
        return None


def _same_numbers(one: Game, other: Game) -> bool:
    def numbers(game: Game) -> list[np.ndarray]:
        return [np.sort(column) for column in (game.targets.utility, game.sources.high, game.targets.low)]

    return all(map(np.array_equal, numbers(one), numbers(other)))


def read_sheet(sheet: Sheet, reading: Reading, limits: Mapping[str, Sheet]) -> Game:
    """A sheet that holds a whole problem. Where captions prove a reading, no guess from the layout overrules it."""
    if limits or not _is_searchable(sheet, reading):
        return read_edges(sheet, reading, SeparateTables(limits=limits))
    blocks = find_blocks(Canvas(sheet))
    readings = candidates(blocks)
    certain = proven(readings)
    notes: list[str] = []
    try:
        game = read_edges(sheet, replace(reading, note=notes.append), SeparateTables(limits=limits))
    except InputError as refusal:
        if "--ignore-column" in str(refusal):  # No other reading may leave that column out.
            raise
        if certain:
            try:
                return _by_blocks(sheet, certain, reading)
            except InputError:  # The layout is clear, and a cell is wrong.
                raise refusal from None
        if not blocks or str(refusal).startswith("--"):
            raise
        if closed := _without_stray_rows(sheet, reading):
            return closed
        raise InputError(f"{refusal} {advice(blocks, readings, sheet.place, reading)}") from None
    if certain and not _same_numbers(game, _by_blocks(sheet, certain, replace(reading, note=lambda _: None))):
        return _by_blocks(sheet, certain, reading)
    for note in notes:
        reading.note(note)
    return game
