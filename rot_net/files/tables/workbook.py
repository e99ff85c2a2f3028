"""A problem from a user's own file: Solver's model, or else a sheet with any sheets of amounts beside it."""

from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

from rot_net.files.excel.book import Book
from rot_net.files.excel.reading import game_of
from rot_net.files.excel.solver import read_model, sheets_with_models
from rot_net.files.tables.cells import is_blank, is_number
from rot_net.files.tables.headers import DEMAND_WORDS, EDGE_WORDS, SUPPLY_WORDS, hinted, vocabulary
from rot_net.files.tables.layouts import read_ranges, read_sheet
from rot_net.files.tables.sheets import Sheet, chosen_title, not_empty, open_file, sheet_of, split_sheet, table_titles
from rot_net.files.tables.spreadsheet import described, read_edges, read_nodes
from rot_net.files.tables.table import Table
from rot_net.files.text import LAYOUT_ANSWERS, Reading
from rot_net.model.errors import InputError
from rot_net.model.game import Game

_ROLES = EDGE_WORDS | vocabulary(source=SUPPLY_WORDS, target=DEMAND_WORDS)
_WAY_OUT = "To read the sheet as a plain table instead, give --ignore-solver."


def _solver_game(book: Book, title: str, reading: Reading) -> Game:
    try:
        model = read_model(book, title)
        game = game_of(model, reading.supplier)
    except InputError as error:
        if str(error).startswith("--"):  # The fault is a flag's, not the model's.
            raise
        raise InputError(f"{error} {_WAY_OUT}") from None
    reading.overruled(f"{book.place} is read by its Solver model (else --ignore-solver)", *LAYOUT_ANSWERS)
    if reading.maximize and game.minimize:
        raise InputError(f"{book.place}: --maximize was given, but Solver's model minimises. {_WAY_OUT}")
    if not book.is_calculated:
        model.notes.append("not checked against saved values, since no calculated plan is saved")
    notes = [f"{book.place}: read Solver's model on {title}, of {described(game)}"]
    if game.whole:
        notes.append("whole amounts")
    notes += model.notes
    reading.note("; ".join(notes) + ".")
    return game


def _role_of(book: Book, title: str) -> str | None:
    """Of a sheet that lists nodes with their amounts, by its title and its header."""
    rows = [[cell for cell in cells if not is_blank(cell)] for cells in islice(book.sheets[title].values(), 40)]
    rows = [cells for cells in rows if len(cells) > 1]
    if not rows or (
        len(rows) > 2 and max(sum(not isinstance(cell, str) or is_number(cell) for cell in cells) for cells in rows) > 4
    ):
        return None
    meanings = set().union(*(hinted(cell, _ROLES) for cell in (title, *rows[0], rows[-1][0]) if isinstance(cell, str)))
    roles = meanings & {"source", "target"}
    return roles.pop() if len(roles) == 1 and not meanings & {"cost", "target_utility"} else None


def read_own_file(
    path: Path, reading: Reading, sources: Table | None, targets: Table | None, hubs: Table | None = None
) -> Game:
    opened = open_file(path, reading)
    if reading.costs or reading.supply or reading.demand:
        return read_ranges(opened, split_sheet(path)[1], reading, [sources, targets, hubs])
    if isinstance(opened, Book) and not (sources or targets or hubs):
        return _read_book(opened, path, reading)
    sheet = opened if isinstance(opened, Sheet) else _sheet_for_tables(opened, path, reading)
    if sources or targets or hubs:
        return read_edges(not_empty(sheet), reading, sources, targets, False, hubs)
    return read_sheet(not_empty(sheet), reading)


def _note_unread_model(book: Book, reading: Reading, why: str) -> None:
    if not reading.ignore_solver and (book.hides_a_model or sheets_with_models(book)):
        reading.note(f"{book.place}: its Solver model is not read, since {why}.")


def _sheet_for_tables(book: Book, path: Path, reading: Reading) -> Sheet:
    _note_unread_model(book, reading, "tables of amounts were given")
    return sheet_of(book, chosen_title(book, split_sheet(path)[1], table_titles(book)))


def _read_book(book: Book, path: Path, reading: Reading) -> Game:
    wanted = split_sheet(path)[1]
    if not reading.ignore_solver:
        if book.hides_a_model:
            raise InputError(
                f"{path}: it has a Solver model, which is read from XLSX only. Save it as XLSX. {_WAY_OUT}"
            )
        if (models := sheets_with_models(book)) and (
            title := chosen_title(book, wanted, models, "Solver models")
        ) in models:
            return _solver_game(book, title, reading)
    _note_unread_model(book, reading, "another sheet was asked for")
    titles = table_titles(book)
    roles = {title: _role_of(book, title) for title in titles if len(titles) > 2 and title != book.title(wanted or "")}
    beside = {role: [title for title in roles if roles[title] == role] for role in ("source", "target")}
    if not all(len(found) == 1 for found in beside.values()):
        return read_sheet(not_empty(sheet_of(book, chosen_title(book, wanted, titles))), reading)
    sheet = not_empty(sheet_of(book, chosen_title(book, wanted, [title for title in titles if not roles.get(title)])))
    with suppress(InputError):  # The sheet that was asked for may have amounts of its own.
        quiet = replace(reading, note=lambda _: None)
        if wanted and read_edges(sheet, quiet, None, None, strict=False).targets.low.any():
            return read_edges(sheet, reading, None, None, strict=False)
    sources, targets = (
        read_nodes(sheet_of(book, found[0]), role, reading, strict=False) for role, found in beside.items()
    )
    game = read_edges(sheet, reading, sources, targets, strict=False)
    reading.note(f"Its supplies are from the sheet {beside['source'][0]}, and its demands from {beside['target'][0]}.")
    return game
