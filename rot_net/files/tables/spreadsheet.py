"""A problem straight from a user's tables, in whichever layout they have."""

from itertools import islice, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rot_net.files.tables.build import REPEATED, build_game, look_up, refuse_duplicates
from rot_net.files.tables.cells import folded, is_blank, is_number, name_of
from rot_net.files.tables.grid import is_units
from rot_net.files.tables.headers import (
    CURVE_WORDS,
    EDGE_MIN_WORDS,
    EDGE_WORDS,
    HEADER_WITHIN,
    HUB_WORDS,
    PLAN_WORDS,
    SOURCE_WORDS,
    TARGET_WORDS,
    header_word,
    hinted,
)
from rot_net.files.tables.lists import WORTH, Inferring, find_list
from rot_net.files.tables.matrix import as_assignment, read_bare, read_labelled
from rot_net.files.tables.out_of_scope import refuse_charges_in_margins
from rot_net.files.tables.sheets import DELIMITERS, Sheet, open_sheet
from rot_net.files.tables.table import Table
from rot_net.files.tables.tableau import read_tableau
from rot_net.files.tables.wrapped import unwrapped
from rot_net.files.text import Reading
from rot_net.model.errors import InputError, listing, unknown
from rot_net.model.game import Game, Layout
from rot_net.model.jit import Floats

_ENDS = ("source", "target")
# The headers of a table of nodes, and what a column of numbers with no header is.
_NODE_WORDS = {"source": (SOURCE_WORDS, "supply"), "target": (TARGET_WORDS, "demand"), "hub": (HUB_WORDS, "max")}
_LIST = "an edge list"


class Found(NamedTuple):
    """The tables that a sheet was read into."""

    layout: str  # in words
    edges: Table
    sources: Table | None
    targets: Table | None
    hubs: Table | None = None


def _missing_header(sheet: Sheet, wanted: str, advice: str = "") -> InputError:
    number, cells = next((row for row in islice(sheet.rows(), 20) if len(row[1]) > 1), next(sheet.rows()))
    found = ", ".join(name_of(cell) for cell in cells[:8])[:200]
    return InputError(f"{sheet.place}: found no header with {wanted}. Row {number} has: {found}.{advice}")


def read_nodes(sheet: Sheet, role: str, reading: Reading, strict: bool) -> Table:
    words, key = _NODE_WORDS[role]
    words = words | CURVE_WORDS if strict else words
    rows = [[cell for cell in cells if not is_blank(cell)] for _, cells in islice(sheet.rows(), 3)]
    if role == "hub" and all(len(cells) == 1 for cells in rows):  # names alone, under a header or not
        listed = list(sheet.rows())[words.get(header_word(rows[0][0])) == "name" :]
        cells = [cell for _, row in listed for cell in row if not is_blank(cell)]
        if len(cells) == len(listed):
            return Table(sheet.place, {"name": cells}, len(cells), lambda row: f"row {listed[row][0]}", from_sheet=True)
    if not strict and len(rows) == 2 and len(rows[1]) > 2 and all(map(is_number, rows[1][1:])):  # names along a row
        names, amounts = (cells[-len(rows[1]) + (not is_number(rows[1][0])) :] for cells in rows)
        if len(names) == len(amounts) and words.get(header_word(names[-1])) is None:
            sheet = Sheet(sheet.place, list(enumerate([("name", key), *zip(names, amounts, strict=True)])))
    elif not strict and len(rows[0]) == 2 and is_number(rows[0][1]):  # no header
        sheet = Sheet(
            sheet.place,
            [(0, ("name", key)), *((at, [one for one in cells if not is_blank(one)]) for at, cells in sheet.rows())],
        )
    table = find_list(sheet, words, ("name",), reading, strict, Inferring([key], names=not strict))
    if table is None or (not strict and len(table.columns) < 2):
        raise _missing_header(sheet, f"a name and a {key} (or min and max)")
    other = "demand" if role == "source" else "supply"
    if not strict and role != "hub" and any(header_word(cell) == other for cell in rows[0]) and key not in table:
        reading.note(f'{sheet.place} is read as the {role}s, but its header says "{other}". Are two files swapped?')
    return table


def _settle_capacity(edges: Table, reading: Reading, has_sources: bool) -> None:
    """Where nothing else limits the sources, a "capacity" that repeats with each of them is their supply."""
    if "capacity" not in edges or has_sources or any(column in edges for column in REPEATED["source"]):
        if "capacity" not in edges:
            reading.overruled(f'{edges.place} has no column "capacity" for its edges', "capacity_of")
        elif reading.capacity_of == "sources":
            reading.overruled("the sources have limits of their own, so a capacity is an edge's", "capacity_of")
        return
    if reading.capacity_of is None:
        capacity = edges.numbers("capacity")
        source = edges.text("source").codes
        given = ~np.isnan(capacity)
        if len(np.unique(np.stack([source[given], capacity[given]]), axis=1).T) != len(np.unique(source)):
            edges.notes.append("capacity taken as each edge's (else --capacity-of sources)")
            return
        edges.notes.append("capacity taken as each source's supply (else --capacity-of edges)")
    if reading.capacity_of != "edges":
        edges.rename("capacity", "supply")


def _headers(sheet: Sheet) -> list[str]:
    """All that could be a header."""
    cells = (cell for _, row in islice(sheet.rows(), HEADER_WITHIN) for cell in row[:200])
    return [name_of(cell) for cell in cells if not is_number(cell) and not is_blank(cell)]


def _tables(
    sheet: Sheet, reading: Reading, sources: Table | None, targets: Table | None, strict: bool
) -> tuple[str, Table, Table | None, Table | None]:
    """The sheet's layout, in words, and the tables of edges, sources and targets."""
    wanted = [key for key, table in (("supply", sources), ("demand", targets)) if table is None and not reading.assign]
    # A tableau may have "From" and "To" over its labels.
    has_minimums = strict or folded(reading.columns.get("min", "")) in map(folded, _headers(sheet))
    words = EDGE_WORDS | EDGE_MIN_WORDS if has_minimums else EDGE_WORDS
    edges = find_list(sheet, words, _ENDS, reading, strict)
    if edges is None or not edges.columns.keys() & WORTH:
        apart = sources is not None or targets is not None
        first_row = next(sheet.rows())[1]
        # Two columns of names make a list, and so does a header with a cost in it, unless the margins say otherwise.
        rows = [cells for _, cells in islice(sheet.rows(), 40) if any(map(is_number, cells))]
        listed = sum(map(is_units, islice(zip_longest(*rows), 200))) > 1
        priced = any(EDGE_WORDS.get(header_word(cell)) in WORTH for cell in first_row[1:200])
        listed = listed or priced or edges is not None or bool(reading.columns)
        if not listed:
            refuse_charges_in_margins(sheet.place, list(islice(sheet.rows(), HEADER_WITHIN)))
        tables = (
            None if listed and apart else read_tableau(sheet, reading, labelled_only=apart or listed or reading.assign)
        )
        if tables and apart:
            raise InputError(f"{sheet.place}: a tableau has its own supplies and demands, so it takes no other tables.")
        if tables:
            return "a tableau", *tables
        if not listed and not apart:
            return "a matrix", read_bare(sheet, reading), None, None
        # A list may number its nodes, and then a row's numbers can look like labels.
        named = sources and targets and edges is None and not any(map(is_number, sources.text("name").values[:1]))
        if (not listed or named) and (matrix := read_labelled(sheet, reading, sources, targets, not listed)):
            return "a matrix", matrix, sources, targets
    elif strict or not edges.has_ignored_columns:
        return _LIST, edges, sources, targets
    edges = find_list(sheet, words, _ENDS, reading, strict, Inferring(wanted, names=not strict))
    if edges is None:
        raise _missing_header(
            sheet, "source, target and cost (or utilities)", " Name the columns, as in --column source=Depot."
        )
    return _LIST, edges, sources, targets


def described(game: Game) -> str:
    return f"{'costs to minimise' if game.minimize else 'utilities to maximise'}: {game.size_in_words(',')}"


def _check_columns(sheet: Sheet, reading: Reading, has_other_tables: bool) -> None:
    """Each --column must give a known meaning to a header that is there. A header that says otherwise is noted."""
    for key, header in reading.columns.items():
        if not any(header_word(key) in words for words in (EDGE_WORDS, SOURCE_WORDS)):
            raise InputError(f"--column: {unknown('meaning', key, [*EDGE_WORDS.values(), 'name'])}")
        headers = _headers(sheet)
        if folded(header) not in map(folded, headers) and not has_other_tables:
            raise InputError(f"--column: {sheet.place}: {unknown('header', header, headers)}")
        given, own = (EDGE_WORDS.get(header_word(word)) for word in (key, header))
        if given and own not in (None, "value", given):
            reading.note(f'--column {key}={header} contradicts the header, by which "{header}" is the {own}.')


def _settle_worth(edges: Table, reading: Reading) -> None:
    """Numbers that the file calls neither costs nor utilities are what --maximize says."""
    if "value" in edges:
        if edges.columns.keys() & {"cost", "target_utility"}:
            raise InputError(f"{edges.place}: two columns could be what an edge is worth. Rename or remove one.")
        edges.rename("value", "target_utility" if reading.maximize else "cost")
    elif reading.maximize and "cost" in edges:
        raise InputError(f'{edges.place}: --maximize was given, but the file holds costs. Call the column "utility".')


def _note_contrary_title(sheet: Sheet, reading: Reading) -> None:
    """A matrix's title or corner may say what its numbers are."""
    firsts = [next(cell for cell in cells if not is_blank(cell)) for _, cells in islice(sheet.rows(), 2)]
    for title in firsts:
        said = hinted(title, EDGE_WORDS) & {"cost", "target_utility"}
        if reading.maximize and said == {"cost"} and "price" not in header_word(title):
            reading.note(f'--maximize contradicts {sheet.place}, whose heading "{name_of(title)}" speaks of costs.')
        elif not reading.maximize and said == {"target_utility"}:
            reading.note(f'{sheet.place} is headed "{name_of(title)}", but is read as costs. Is --maximize missing?')


def _refuse_without_amounts(game: Game, tables: list[Table]) -> None:
    """If nothing has to be shipped, the cheapest plan is to ship nothing, and that is never what was meant."""
    minimums = {"demand", "min", "source_min", "target_min"}
    if game.minimize and (game.targets.utility <= 0).all() and not any(one.columns.keys() & minimums for one in tables):
        raise InputError(
            f"{tables[0].place}: there are costs but no demands, so the cheapest plan would ship nothing. Give the "
            "amounts with --sources FILE and --targets FILE, or in columns headed supply and demand, or give --assign."
        )


def _note_reading(sheet: Sheet, layout: str, game: Game, tables: list[Table], reading: Reading) -> None:
    edges = tables[0]
    if closed := edges.length - game.edge_count:
        edges.notes.append(f"{closed:,} blank or marked as no route")
    if edges.merged:
        edges.notes.append(f"the number in the merged cells {listing(list(edges.merged))} taken for each of them")
    if not reading.assign and np.isinf(game.sources.high).all():
        edges.notes.append("no supply is limited (else --sources)")
    notes = dict.fromkeys(note for table in tables for note in table.notes)
    separated = [f"separated by {DELIMITERS.get(sheet.delimiter, 'spaces')}"] if sheet.delimiter else []
    reading.note("; ".join([f"{sheet.place}: read as {layout} of {described(game)}", *separated, *notes]) + ".")
    unused = ["columns"] if layout == "a tableau" else ["amounts", "table"]
    reading.overruled(f"{sheet.place} is read as {layout}", "supplier", *unused)


def game_from(sheet: Sheet, found: Found, reading: Reading, needs_amounts: bool = True) -> Game:
    """Build the game from the tables that were found in a sheet, and say how it was read."""
    edges = found.edges
    if found.layout != _LIST:
        _note_contrary_title(sheet, reading)
    _settle_worth(edges, reading)
    _settle_capacity(edges, reading, found.sources is not None)
    game = build_game(edges, found.sources, found.targets, found.hubs)
    tables = [table for table in (edges, found.sources, found.targets, found.hubs) if table]
    if needs_amounts and not reading.assign:
        _refuse_without_amounts(game, tables)
    if found.layout == _LIST and edges.has_ignored_columns and "min" not in edges:
        _note_possible_minimums(sheet, edges)
    if found.layout == _LIST and not found.hubs:
        _note_names_on_both_sides(game, edges)
    _note_reading(sheet, found.layout, game, tables, reading)
    return as_assignment(game, sheet.place) if reading.assign else game


def _note_possible_minimums(sheet: Sheet, edges: Table) -> None:
    """A column "min" may as well be minutes, or a node's minimum."""
    for header in _headers(sheet):
        if header_word(header) in EDGE_MIN_WORDS:
            edges.notes.append(f'no edge has a minimum (else --column "min={header}")')


def _note_names_on_both_sides(game: Game, edges: Table) -> None:
    targets = set(map(folded, game.targets.names))
    if both := [name for name in game.sources.names if folded(name) in targets]:
        edges.notes.append(
            f"{listing(both, most=3)} on both sides, each taken as two nodes that pass nothing on (else --hubs FILE)"
        )


def read_edges(
    sheet: Sheet,
    reading: Reading,
    sources: Table | None,
    targets: Table | None,
    strict: bool,
    hubs: Table | None = None,
) -> Game:
    """An edge list, a tableau or a matrix, with the tables of nodes that came separately."""
    has_other_tables = bool(sources or targets)
    _check_columns(sheet, reading, has_other_tables)
    if not has_other_tables:
        sheet = unwrapped(sheet, reading)
    found = Found(*_tables(sheet, reading, sources, targets, strict), hubs)
    return game_from(sheet, found, reading, needs_amounts=not (strict and has_other_tables))


def read_plan(path: Path, layout: Layout, reading: Reading) -> Floats:
    """The amount on each edge, from rows of source, target and amount."""
    sheet = open_sheet(path, reading)
    table = find_list(sheet, PLAN_WORDS, ("source", "target"), reading, strict=False)
    if table is None or "amount" not in table:
        raise _missing_header(sheet, "source, target and amount")
    return amounts_on_edges(table, layout, "amount")


def amounts_on_edges(table: Table, layout: Layout, key: str, signed: bool = False) -> Floats:
    values = np.zeros(len(layout.source))
    if table.length:
        source = look_up(table, "source", layout.sources)
        target = look_up(table, "target", layout.targets)
        refuse_duplicates(table, source, target, layout.sources, layout.targets)
        amount = np.nan_to_num(table.numbers(key, signed))
        width = len(layout.targets)
        known = layout.source.astype(np.int64) * width + layout.target
        wanted = source.astype(np.int64) * width + target
        order = np.argsort(known)
        edge = order[np.searchsorted(known, wanted, sorter=order).clip(max=len(known) - 1)]
        exists = known[edge] == wanted
        table.refuse(
            ~exists & (amount != 0),
            lambda row: f'there is no edge from "{layout.sources[source[row]]}" to "{layout.targets[target[row]]}".',
        )
        values[edge[exists]] = amount[exists]
    return values
