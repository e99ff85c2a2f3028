"""A problem from a user's own file: Solver's model, or else a sheet with any sheets of amounts beside it."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from math import inf
from pathlib import Path

from rot_net.files.excel.book import Book
from rot_net.files.excel.network import network_of
from rot_net.files.excel.solver import Model, read_model, sheets_with_models
from rot_net.files.excel.transport import transport_of
from rot_net.files.tables.build import GuessedGame
from rot_net.files.tables.cells import is_blank, is_number
from rot_net.files.tables.headers import (
    DEMAND_WORDS,
    EDGE_WORDS,
    HUB_WORDS,
    NODE_WORDS,
    SUPPLY_WORDS,
    header_word,
    hinted,
    limit_in,
    meaning_of,
    node_type,
    vocabulary,
)
from rot_net.files.tables.layouts import read_ranges, read_sheet
from rot_net.files.tables.lists import WORTH, as_typed
from rot_net.files.tables.nodes import lists_all_nodes, read_nodes
from rot_net.files.tables.sheets import (
    Sheet,
    chosen_title,
    not_empty,
    open_file,
    open_sheet,
    sheet_of,
    split_sheet,
    table_titles,
)
from rot_net.files.tables.spreadsheet import SeparateTables, described, read_edges
from rot_net.files.text import LAYOUT_ANSWERS, Reading
from rot_net.model.errors import InputError, listing, pasteable
from rot_net.model.feasibility import rounded_inwards, why_not_whole
from rot_net.model.game import Game

_ROLES = EDGE_WORDS | vocabulary(source=SUPPLY_WORDS, target=DEMAND_WORDS)
_NODE_ROLES = ("source", "target", "hub", "node")
_LIMITS = ("capacity", "min")
_WAY_OUT = "To read the sheet as a plain table instead, give --ignore-solver."


def _made_whole(model: Model, game: Game) -> Game:
    bounds = [bound for limit in model.limits for bound in (limit.low, limit.high)]
    bounds += [bound for balance in model.balances for bound in (balance.low, balance.high)]
    has_fractions = any(bound % 1 for bound in bounds if abs(bound) < inf)
    if len(model.whole) < len(model.variables) and has_fractions:
        raise model.refusal(min(model.whole), "only some of the variables must be whole, which rot-net cannot solve.")
    return replace(game if why_not_whole(game) else rounded_inwards(game), whole=True)


def game_of(model: Model, supplier: str | None) -> Game:
    """`supplier` is a node that supplies, if the user has named one."""
    game, doubt = (network_of if model.balances else transport_of)(model, supplier)
    if model.whole:
        game = _made_whole(model, game)
    if model.constant:
        game = replace(game, constant=model.constant)
        model.notes.append(f"the goal's fixed {model.constant:.10g} is part of every value")
    if not doubt:
        return game
    model.notes.append(doubt)
    return GuessedGame.of(game, f"{model.calculator.book.place}: {doubt}")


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


def _lists_all_nodes(book: Book, title: str, reading: Reading) -> bool:
    sheet = sheet_of(book, title)
    headers = [{meaning_of(cell, EDGE_WORDS) for cell in cells[:50]} for _, cells in islice(sheet.rows(), 5)]
    if any(keys >= {"source", "target"} or keys & WORTH for keys in headers):
        return False
    if header_word(title) in ("node", "vertex", "vertice"):
        return True
    with suppress(InputError):
        table = read_nodes(sheet, "node", replace(reading, note=lambda _: None), strict=False)
        is_named = NODE_WORDS.get(header_word(table.headers["name"])) == "name"
        return table.columns.keys() >= {"supply", "demand"} or (is_named and lists_all_nodes(table))
    return False


def _role_of(book: Book, title: str, reading: Reading) -> str | None:
    """Of a sheet beside that of the edges, by its title and its header: which nodes it lists, or which limits."""
    if _lists_all_nodes(book, title, reading):
        return "node"
    if node_type(title) == "hub":
        return "hub"
    first_rows = [cells for _, cells in islice(sheet_of(book, title).rows(), 3)]
    keys = {meaning_of(cell, EDGE_WORDS) for cells in first_rows[:1] for cell in cells}
    is_of_nodes = any(meaning_of(cell, HUB_WORDS) not in (None, "name") for cells in first_rows for cell in cells[1:])
    is_matrix = len(first_rows) > 2 and max(map(len, first_rows)) > 2 and not is_of_nodes
    if (is_matrix or keys >= {"source", "target"}) and not keys & WORTH and (limit := limit_in(title, is_title=True)):
        return "min" if limit == "min" else "capacity"
    rows = [[cell for cell in cells if not is_blank(cell)] for cells in islice(book.sheets[title].values(), 40)]
    rows = [cells for cells in rows if len(cells) > 1]
    if not rows or (
        len(rows) > 2 and max(sum(not isinstance(cell, str) or is_number(cell) for cell in cells) for cells in rows) > 4
    ):
        return None
    meanings = set().union(*(hinted(cell, _ROLES) for cell in (title, *rows[0], rows[-1][0]) if isinstance(cell, str)))
    roles = meanings & {"source", "target"}
    return roles.pop() if len(roles) == 1 and not meanings & {"cost", "target_utility"} else None


def _separate_tables(sheets: Mapping[str, Sheet], reading: Reading) -> SeparateTables:
    """From a sheet for each role. A table of all the nodes is read as that, also if it was given as the hubs."""
    sheets = dict(sheets)
    if "hub" in sheets and sheets.keys().isdisjoint(("source", "target", "node")):
        with suppress(InputError):
            if lists_all_nodes(read_nodes(sheets["hub"], "node", reading, strict=False)):
                reading.note(f"{sheets['hub'].place} lists all the nodes, and is read as with --nodes.")
                sheets["node"] = sheets.pop("hub")
    if "node" in sheets and not sheets.keys().isdisjoint(("source", "target", "hub")):
        raise InputError("--nodes lists all the nodes, so it takes the place of --sources, --targets and --hubs.")
    sources, targets, hubs, nodes = (
        read_nodes(sheets[role], role, reading, strict=False) if role in sheets else None for role in _NODE_ROLES
    )
    return SeparateTables(sources, targets, hubs, nodes, {key: sheets[key] for key in _LIMITS if key in sheets})


def read_own_file(path: Path, reading: Reading, files: Mapping[str, Path]) -> Game:
    """`files` has the tables that come separately, by their roles. One may be the title of a sheet in `path`."""
    opened = open_file(path, reading)

    def sheet_in(file: Path) -> Sheet:
        title = opened.title(str(file)) if isinstance(opened, Book) and not file.exists() else None
        return open_sheet(Path(f"{split_sheet(path)[0]}#{title}") if title else file, reading)

    given = {role: sheet_in(file) for role, file in files.items()}
    if reading.costs or reading.supply or reading.demand:
        return read_ranges(opened, split_sheet(path)[1], reading, _separate_tables(given, reading))
    if isinstance(opened, Book):
        return _read_book(opened, path, reading, given)
    return _read_edges(not_empty(opened), reading, given)


def _read_edges(sheet: Sheet, reading: Reading, beside: Mapping[str, Sheet]) -> Game:
    tables = _separate_tables(beside, reading)
    return read_edges(sheet, reading, tables) if tables.of_nodes else read_sheet(sheet, reading, tables.limits)


def _note_unread_model(book: Book, reading: Reading, why: str) -> None:
    if not reading.ignore_solver and (book.hides_a_model or sheets_with_models(book)):
        reading.note(f"{book.place}: its Solver model is not read, since {why}.")


def _title_of_model(book: Book, wanted: str | None, reading: Reading) -> str | None:
    if reading.ignore_solver:
        return None
    if book.hides_a_model:
        raise InputError(
            f"{book.place}: it has a Solver model, which is read from XLSX only. Save it as XLSX. {_WAY_OUT}"
        )
    models = sheets_with_models(book)
    title = chosen_title(book, wanted, models, "Solver models") if models else None
    return title if title in models else None


def _has_own_amounts(sheet: Sheet, reading: Reading) -> bool:
    with suppress(InputError):
        return bool(read_edges(sheet, replace(reading, note=lambda _: None), SeparateTables()).targets.low.any())
    return False


def _titles_beside(book: Book, titles: list[str], reading: Reading) -> dict[str, str]:
    """For each role, the one sheet among these that has it. Tables of nodes count only if they name both sides."""
    roles = {title: _role_of(book, title, reading) for title in titles}
    counts = Counter(roles.values())
    for key in (key for key in _LIMITS if counts[key] > 1):
        twins = listing([title for title in roles if roles[title] == key])
        raise InputError(f"{book.place}: the sheets {twins} could each hold the edges' {key}. Rename all but one.")
    has_sides = counts["source"] == counts["target"] == 1
    usable = ("source", "target", "hub", *_LIMITS) if has_sides else ("node", *_LIMITS)
    return {role: title for title, role in roles.items() if role and role in usable and counts[role] == 1}


def _account_for_unread(book: Book, titles: list[str], reading: Reading) -> None:
    for title in filter(limit_in, titles):
        raise InputError(
            f'{book.place}: the sheet "{title}" may hold limits, and it is not clear on what. Move them to the table '
            f"of nodes or of edges, or dismiss it with {pasteable('--ignore-column', title)}."
        )
    if titles:
        reading.note(f"{book.place}: not read: the sheet {listing(titles)}.")


def _read_book(book: Book, path: Path, reading: Reading, given: Mapping[str, Sheet]) -> Game:
    wanted = split_sheet(path)[1]
    if not given and (title := _title_of_model(book, wanted, reading)):
        return _solver_game(book, title, reading)
    _note_unread_model(book, reading, "other tables were given" if given else "another sheet was asked for")
    taken = {split_sheet(Path(sheet.place)) for sheet in given.values()}
    titles = [title for title in table_titles(book) if (split_sheet(path)[0], title) not in taken]
    dismissed = {as_typed(title) for title in titles if limit_in(title, is_title=True)} & set(
        map(as_typed, reading.ignore_columns)
    )
    reading = replace(reading, ignore_columns=[one for one in reading.ignore_columns if as_typed(one) not in dismissed])
    titles = [title for title in titles if as_typed(title) not in dismissed]
    others = [title for title in titles if title != book.title(wanted or "")]
    beside = _titles_beside(book, others, reading) if len(titles) > 1 else {}
    if len(beside) == len(titles):  # One of them must be the edges'.
        beside = {}
    main = chosen_title(book, wanted, [title for title in titles if title not in beside.values()])
    sheet = not_empty(sheet_of(book, main))
    has_nodes = not given.keys().isdisjoint(_NODE_ROLES) or (wanted and _has_own_amounts(sheet, reading))
    beside = {role: title for role, title in beside.items() if role not in given and (role in _LIMITS or not has_nodes)}
    _account_for_unread(book, [title for title in titles if title not in (main, *beside.values())], reading)
    game = _read_edges(sheet, reading, {role: sheet_of(book, title) for role, title in beside.items()} | dict(given))
    if found := [f"its {role}s from the sheet {beside[role]}" for role in _NODE_ROLES if role in beside]:
        reading.note(f"{book.place} has {listing(found)}.")
    return game
