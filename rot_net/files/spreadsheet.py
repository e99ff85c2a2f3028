"""A problem straight from a user's tables, in whichever layout they have."""

from itertools import islice
from pathlib import Path

import numpy as np

from rot_net.files.build import REPEATED, build_game, look_up, refuse_duplicates
from rot_net.files.cells import is_number, name_of
from rot_net.files.headers import EDGE_WORDS, PLAN_WORDS, SOURCE_WORDS, TARGET_WORDS, find_list, header_word
from rot_net.files.sheets import DELIMITERS, Sheet, open_sheet
from rot_net.files.table import Table
from rot_net.files.tableau import read_tableau
from rot_net.files.text import Reading
from rot_net.model.errors import InputError
from rot_net.model.game import Game, Layout
from rot_net.model.jit import Floats

_WORTH = {"cost", "value", "target_utility", "source_utility"}


def _missing_header(sheet: Sheet, wanted: str) -> InputError:
    number, cells = next((row for row in islice(sheet.rows(), 20) if len(row[1]) > 1), next(sheet.rows()))
    found = ", ".join(name_of(cell) for cell in cells[:8])[:200]
    return InputError(f"{sheet.place}: found no header with {wanted}. Row {number} has: {found}")


def read_nodes(path: Path, role: str, reading: Reading, strict: bool) -> Table:
    sheet = open_sheet(path, reading)
    table = find_list(sheet, SOURCE_WORDS if role == "source" else TARGET_WORDS, ("name",), reading, strict)
    if table is None or (not strict and len(table.columns) < 2):
        raise _missing_header(sheet, f"a name and a {'supply' if role == 'source' else 'demand'} (or min and max)")
    return table


def _settle_capacity(edges: Table, reading: Reading, has_sources: bool) -> None:
    """Where nothing else limits the sources, a "capacity" that repeats with each of them is their supply."""
    if "capacity" not in edges or has_sources or any(column in edges for column in REPEATED["source"]):
        return
    if reading.capacity_of is None:
        capacity, source = edges.numbers("capacity"), edges.text("source").codes
        given = ~np.isnan(capacity)
        if len(np.unique(np.stack([source[given], capacity[given]]), axis=1).T) != len(np.unique(source)):
            edges.notes.append("capacity taken as each edge's (else --capacity-of sources)")
            return
        edges.notes.append("capacity taken as each source's supply (else --capacity-of edges)")
    if reading.capacity_of != "edges":
        edges.rename("capacity", "supply")


def read_edges(path: Path, reading: Reading, sources: Table | None, targets: Table | None, strict: bool) -> Game:
    """An edge list or a tableau, with the tables of nodes that came separately."""
    sheet = open_sheet(path, reading)
    layout, edges = "an edge list", find_list(sheet, EDGE_WORDS, ("source", "target"), reading, strict)
    # A tableau may have "From" and "To" over its labels.
    if edges is None or not edges.columns.keys() & _WORTH:
        apart, first_row = sources is not None or targets is not None, next(sheet.rows())[1]
        listed = apart and len(first_row) <= 4 and not any(map(is_number, first_row))
        # A header with a cost in it belongs to a list that lacks a column, unless the margins say otherwise.
        priced = any(EDGE_WORDS.get(header_word(cell)) in _WORTH for cell in first_row[1:200])
        tables = None if listed else read_tableau(sheet, reading, labelled_only=apart or priced or edges is not None)
        if tables and apart:
            raise InputError(f"{sheet.place}: a tableau has its own supplies and demands, so it takes no other tables.")
        if tables:
            layout, (edges, sources, targets) = "a tableau", tables
        elif edges is None:
            raise _missing_header(sheet, "source, target and cost (or utilities)")
    if "value" in edges:
        if edges.columns.keys() & {"cost", "target_utility"}:
            raise InputError(f"{sheet.place}: two columns could be what an edge is worth. Rename or remove one.")
        edges.rename("value", "target_utility" if reading.maximize else "cost")
    elif reading.maximize and "cost" in edges:
        raise InputError(f'{sheet.place}: --maximize was given, but the file holds costs. Call the column "utility".')
    _settle_capacity(edges, reading, sources is not None)
    game = build_game(edges, sources, targets)
    if closed := edges.length - game.edge_count:
        edges.notes.append(f"{closed:,} blank or marked as no route")
    notes = dict.fromkeys(note for table in (edges, sources, targets) if table for note in table.notes)
    counts = f"{len(game.sources.names):,} sources, {len(game.targets.names):,} targets, {game.edge_count:,} edges"
    separated = [f"separated by {DELIMITERS.get(sheet.delimiter, 'spaces')}"] if sheet.delimiter else []
    aim = "costs to minimise" if game.minimize else "utilities to maximise"
    reading.note("; ".join([f"{sheet.place}: read as {layout} of {aim}: {counts}", *separated, *notes]) + ".")
    return game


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
        source, target = look_up(table, "source", layout.sources), look_up(table, "target", layout.targets)
        refuse_duplicates(table, source, target, layout.sources, layout.targets)
        amount, width = np.nan_to_num(table.numbers(key, signed)), len(layout.targets)
        known, wanted = layout.source.astype(np.int64) * width + layout.target, source.astype(np.int64) * width + target
        order = np.argsort(known)
        edge = order[np.searchsorted(known, wanted, sorter=order).clip(max=len(known) - 1)]
        exists = known[edge] == wanted
        table.refuse(
            ~exists & (amount != 0),
            lambda row: f'there is no edge from "{layout.sources[source[row]]}" to "{layout.targets[target[row]]}".',
        )
        values[edge[exists]] = amount[exists]
    return values
