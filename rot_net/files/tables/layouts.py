"""Reads a sheet in whichever way suits it: by the ranges that were given, as a known layout, or by its blocks.

An empty row in the middle of a table would part it into two blocks.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache
from itertools import islice, pairwise
from typing import Any

import numpy as np

from rot_net.files.excel.book import Book
from rot_net.files.tables.blocks import Canvas
from rot_net.files.tables.cells import is_blank, is_number
from rot_net.files.tables.find_blocks import Candidate, advice, candidates, find_blocks, proven
from rot_net.files.tables.headers import EDGE_WORDS, header_word
from rot_net.files.tables.lists import WORTH
from rot_net.files.tables.ranges import given_blocks, tables_of
from rot_net.files.tables.sheets import Sheet, chosen_title, sheet_of, table_titles
from rot_net.files.tables.spreadsheet import Found, SeparateTables, game_from, read_edges
from rot_net.files.text import Reading
from rot_net.model.errors import InputError, listing
from rot_net.model.game import Game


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
