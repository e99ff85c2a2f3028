"""A problem straight from a user's tables, in whichever layout they have."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import islice, zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rot_net.files.tables.build import REPEATED, build_game, is_route, look_up, refuse_duplicates
from rot_net.files.tables.cells import folded, is_blank, is_number, name_of
from rot_net.files.tables.edge_lists import has_parallel_lanes, with_hubs_shown, with_limits_settled
from rot_net.files.tables.flows import with_detours
from rot_net.files.tables.grid import is_units
from rot_net.files.tables.headers import (
    EDGE_BOUND_WORDS,
    EDGE_WORDS,
    HEADER_WITHIN,
    LIST_WORDS,
    NODE_WORDS,
    PLAN_WORDS,
    TYPE_WORDS,
    header_word,
    hinted,
    refuse_charges_in_margins,
    vocabulary,
    with_other_ends,
)
from rot_net.files.tables.lists import (
    WORTH,
    Inferring,
    as_typed,
    find_list,
    missing_header,
    refuse_ignored_limits,
    refuse_limit,
)
from rot_net.files.tables.matrix import (
    as_assignment,
    only_arcs,
    read_bare,
    read_labelled,
    refuse_absent_nodes,
    with_limits,
)
from rot_net.files.tables.nodes import network_game
from rot_net.files.tables.sheets import DELIMITERS, Sheet, open_sheet, unwrapped
from rot_net.files.tables.table import Table
from rot_net.files.tables.tableau import read_tableau
from rot_net.files.text import Reading
from rot_net.jit import Floats
from rot_net.model.errors import InputError, listing, unknown
from rot_net.model.game import Game, Layout
from rot_net.model.start import shared_edges

_ENDS = ("source", "target")
_LIST = "an edge list"


class SeparateTables(NamedTuple):
    """What comes beside the table of edges."""

    sources: Table | None = None
    targets: Table | None = None
    hubs: Table | None = None
    nodes: Table | None = None  # in place of those three
    limits: Mapping[str, Sheet] = {}  # matrices of the edges' "capacity" and "min"

    @property
    def of_nodes(self) -> list[Table]:
        return [table for table in (self.sources, self.targets, self.hubs, self.nodes) if table]

    @property
    def sides(self) -> tuple[Table | None, Table | None]:
        """The tables that name the sources and the targets."""
        return self.sources or self.nodes, self.targets or self.nodes


class Found(NamedTuple):
    """The tables that a sheet was read into."""

    layout: str  # in words
    edges: Table
    tables: SeparateTables


def _headers(sheet: Sheet) -> list[str]:
    """All that could be a header."""
    cells = (cell for _, row in islice(sheet.rows(), HEADER_WITHIN) for cell in row[:200])
    return [name_of(cell) for cell in cells if not is_number(cell) and not is_blank(cell)]


def _matrix_between(sheet: Sheet, reading: Reading, nodes: Table | None) -> Table | None:
    """Nodes may have names such as "mill" and "shop", which would otherwise be taken for a list's headers."""
    labels = next((cells[1:] for _, cells in islice(sheet.rows(), HEADER_WITHIN) if len(cells) > 2), ())
    names = {folded(name_of(cell)) for cell in labels if not is_blank(cell)}
    is_matrix = nodes and names and names <= set(map(folded, nodes.names("name")))
    return read_labelled(sheet, reading, nodes, nodes, sure=True) if is_matrix else None


def _tables(sheet: Sheet, reading: Reading, given: SeparateTables, strict: bool) -> Found:
    sources, targets = given.sides
    wanted = [key for key, table in (("supply", sources), ("demand", targets)) if table is None and not reading.assign]
    if matrix := _matrix_between(sheet, reading, given.nodes):
        return Found("a matrix", matrix, given)
    first_rows = [cells for _, cells in islice(sheet.rows(), HEADER_WITHIN) if not any(map(is_number, cells))]
    other_words = with_other_ends(LIST_WORDS, (name_of(cell) for cells in first_rows for cell in cells[:200]))
    words = EDGE_WORDS | EDGE_BOUND_WORDS | vocabulary(source_cost="") if strict else other_words
    # A tableau may have "From" and "To" over its labels.
    edges = find_list(sheet, words, _ENDS, reading, strict)
    if edges is None or not edges.columns.keys() & WORTH:
        apart = sources is not None or targets is not None
        first_row = next(sheet.rows())[1]
        # Two columns of names make a list, and so does a header with a cost in it, unless the margins say otherwise.
        rows = [cells for _, cells in islice(sheet.rows(), 40) if any(map(is_number, cells))]
        listed = sum(map(is_units, islice(zip_longest(*rows), 200))) > 1
        priced = any(EDGE_WORDS.get(header_word(cell)) in WORTH for cell in first_row[1:200])
        named_here = set(map(as_typed, reading.columns.values())) & set(map(as_typed, _headers(sheet)))
        listed = listed or priced or edges is not None or bool(named_here)
        if not listed:
            refuse_charges_in_margins(sheet.place, list(islice(sheet.rows(), HEADER_WITHIN)))
        tables = (
            None if listed and apart else read_tableau(sheet, reading, labelled_only=apart or listed or reading.assign)
        )
        if tables and apart:
            raise InputError(f"{sheet.place}: a tableau has its own supplies and demands, so it takes no other tables.")
        if tables:
            return Found("a tableau", tables[0], given._replace(sources=tables[1], targets=tables[2]))
        if not listed and not apart:
            return Found("a matrix", read_bare(sheet, reading), given)
        # A list may number its nodes, and then a row's numbers can look like labels.
        named = sources and targets and edges is None and not any(map(is_number, sources.text("name").values[:1]))
        if (not listed or named) and (matrix := read_labelled(sheet, reading, sources, targets, not listed)):
            refuse_absent_nodes(matrix, given.sources, given.targets)
            return Found("a matrix", matrix, given)
    elif strict or not edges.ignored:
        return Found(_LIST, edges, given)
    edges = find_list(sheet, words, _ENDS, reading, strict, Inferring(wanted, names=not strict))
    if edges is None:
        advice = " Name the columns with --column source=HEADER, and likewise target and cost."
        raise missing_header(sheet, "source, target and cost (or utilities)", advice)
    return Found(_LIST, edges, given)


def described(game: Game) -> str:
    return f"{'costs to minimise' if game.minimize else 'utilities to maximise'}: {game.size_in_words(',')}"


def _check_columns(sheet: Sheet, reading: Reading, given_tables: SeparateTables) -> None:
    """Each flag must name a header that is there. One that contradicts its header is noted."""
    headers = _headers(sheet) + [header for table in given_tables.of_nodes for header in table.all_headers]
    named = {"--column": list(reading.columns.values()), "--ignore-column": reading.ignore_columns}
    known = set(map(as_typed, headers))
    for flag, wanted in named.items():
        for header in (header for header in wanted if as_typed(header) not in known):
            raise InputError(f"{flag}: {sheet.place}: {unknown('header', header, headers)}")
    words = NODE_WORDS | TYPE_WORDS | LIST_WORDS
    for key, header in reading.columns.items():
        if header_word(key) not in words:
            raise InputError(f"--column: {unknown('meaning', key, dict.fromkeys(words.values()))}")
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
    minimums = {"demand", "amount", "min", "source_min", "target_min"}
    has_demands = game.targets.low.any() or (game.hubs and game.hubs.demand.any())
    has_minimums = has_demands or any(table.columns.keys() & minimums for table in tables)
    if game.minimize and (game.targets.utility <= 0).all() and not has_minimums:
        raise InputError(
            f"{tables[0].place}: there are costs but no demands, so the cheapest plan would ship nothing. Give the "
            "amounts with --sources FILE and --targets FILE, with --nodes FILE, or in columns headed supply and "
            "demand, or give --assign."
        )


def _note_reading(sheet: Sheet, found: Found, game: Game, reading: Reading) -> None:
    edges = found.edges
    if closed := np.count_nonzero(~is_route(edges)):
        edges.notes.append(f"{closed:,} blank or marked as no route")
    if edges.merged:
        edges.notes.append(f"the number in the merged cells {listing(list(edges.merged))} taken for each of them")
    if not reading.assign and np.isinf(game.sources.high).all() and not (game.hubs and game.hubs.supply.any()):
        edges.notes.append("no supply is limited (else --sources)")
    notes = dict.fromkeys(note for table in (edges, *found.tables.of_nodes) for note in table.notes)
    separated = [f"separated by {DELIMITERS.get(sheet.delimiter, 'spaces')}"] if sheet.delimiter else []
    reading.note("; ".join([f"{sheet.place}: read as {found.layout} of {described(game)}", *separated, *notes]) + ".")
    unused = ["columns"] if found.layout == "a tableau" else ["amounts", "table"]
    if not any(table.headers for table in found.tables.of_nodes):
        unused += ["sum"] if found.layout in (_LIST, "a tableau") else ["sum", "ignore_columns"]
    if found.layout == _LIST or not found.tables.nodes:
        unused.append("empty_cells")
    reading.overruled(f"{sheet.place} is read as {found.layout}", "supplier", *unused)


def _note_names_on_both_sides(game: Game, edges: Table) -> None:
    targets = set(map(folded, game.targets.names[: game.hubs_in(game.targets).start]))
    if both := [name for name in game.sources.names if folded(name) in targets]:
        edges.notes.append(
            f"{listing(both, most=3)} on both sides, each taken as two nodes that pass nothing on (else --hubs FILE)"
        )


def _list_game(edges: Table, tables: SeparateTables, reading: Reading) -> Game:
    hubs = tables.hubs
    if hubs is None and not reading.assign:
        edges, hubs = with_hubs_shown(edges, tables.sources, tables.targets)
    if has_parallel_lanes(edges):
        edges, detours = with_detours(edges, with_loops=False)
        hubs = hubs.followed_by(detours) if hubs and detours else detours
    game = build_game(edges, tables.sources, tables.targets, hubs)
    _note_names_on_both_sides(game, edges)
    return game


def _network_game(found: Found, nodes: Table, reading: Reading) -> Game:
    edges = found.edges
    for column in edges.columns.keys() & {"attack_budget", "attack_total", "report_noise", "detection", "false_alarm"}:
        raise InputError(f"{edges.place}: {column} belongs in {nodes.place}, which lists the nodes.")
    for column in (column for columns in REPEATED.values() for column in columns if column in edges):
        refuse_limit(
            edges, edges.headers[column], ["max" if column in ("supply", "source_max", "target_max") else "min"]
        )
    if found.layout == _LIST:
        has_parallel_lanes(edges)  # This refuses rows that only repeat others.
        return network_game(nodes, edges.only(is_route(edges)), reading)
    return network_game(nodes, only_arcs(edges, reading), reading)


def game_from(sheet: Sheet, found: Found, reading: Reading, strict: bool = False) -> Game:
    """Build the game from the tables that were found in a sheet, and say how it was read."""
    layout, edges, tables = found
    for table in (edges, *tables.of_nodes):
        refuse_ignored_limits(table, is_one_side=table is tables.sources or table is tables.targets)
    if layout != _LIST:
        _note_contrary_title(sheet, reading)
    _settle_worth(edges, reading)
    edges = with_limits_settled(
        edges, reading, [role for role, side in zip(_ENDS, tables.sides, strict=True) if side], strict
    )
    for key, matrix in tables.limits.items():
        edges = with_limits(edges, key, matrix, reading)
    found = found._replace(edges=edges)
    if tables.nodes:
        game = _network_game(found, tables.nodes, reading)
    elif layout == _LIST and not strict:
        game = _list_game(edges, tables, reading)
    else:
        game = build_game(edges, tables.sources, tables.targets, tables.hubs)
        if layout == _LIST:
            _note_names_on_both_sides(game, edges)
    if not reading.assign and not (strict and any(tables.sides)):
        _refuse_without_amounts(game, [edges, *tables.of_nodes])
    _note_reading(sheet, found, game, reading)
    return as_assignment(game, sheet.place) if reading.assign else game


def read_edges(sheet: Sheet, reading: Reading, given: SeparateTables, strict: bool = False) -> Game:
    """An edge list, a tableau or a matrix, with the tables that came separately."""
    _check_columns(sheet, reading, given)
    if not any(given.sides):
        sheet = unwrapped(sheet, reading)
    return game_from(sheet, _tables(sheet, reading, given, strict), reading, strict)


def read_plan(path: Path, layout: Layout, reading: Reading) -> Floats:
    """The amount on each edge, from rows of source, target and amount."""
    sheet = open_sheet(path, reading)
    table = find_list(sheet, PLAN_WORDS, ("source", "target"), reading, strict=False)
    if table is None or "amount" not in table:
        raise missing_header(sheet, "source, target and amount")
    return amounts_on_edges(table, layout, "amount")


def amounts_on_edges(table: Table, layout: Layout, key: str, signed: bool = False) -> Floats:
    values = np.zeros(len(layout.source))
    if table.length:
        source = look_up(table, "source", layout.sources)
        target = look_up(table, "target", layout.targets)
        refuse_duplicates(table, source, target, layout.sources, layout.targets)
        amount = np.nan_to_num(table.numbers(key, signed))
        edges, rows = shared_edges(layout, replace(layout, source=source, target=target))
        exists = np.isin(np.arange(table.length), rows)
        table.refuse(
            ~exists & (amount != 0),
            lambda row: f'there is no edge from "{layout.sources[source[row]]}" to "{layout.targets[target[row]]}".',
        )
        values[edges] = amount[rows]
    return values
