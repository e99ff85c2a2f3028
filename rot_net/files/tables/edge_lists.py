"""What a list of edges can leave in doubt: whose limits its columns are, its hubs, and its parallel lanes."""

import numpy as np

from rot_net.files.tables.build import REPEATED, implied_nodes
from rot_net.files.tables.cells import folded, is_number
from rot_net.files.tables.flows import lanes_of, node_numbers, repeats
from rot_net.files.tables.headers import header_word
from rot_net.files.tables.lists import column_flag, refuse_limit
from rot_net.files.tables.table import PRICES, Table
from rot_net.files.text import Reading
from rot_net.jit import Ints, Mask
from rot_net.model.errors import listing

_AMOUNTS = {"source": "supply", "target": "demand"}
_OF_ANY_KIND = {"min", "max", "minimum", "maximum"}  # headers that do not say what they bound


def _is_each_nodes(edges: Table, key: str, role: str) -> bool:
    """Whether every node of this side has one number in the column, on however many rows."""
    numbers = edges.numbers(key)
    node = edges.text(role).codes
    given = ~np.isnan(numbers)
    return len(np.unique(np.stack([node[given], numbers[given]]), axis=1).T) == len(np.unique(node))


def _refuse_doubtful_bounds(edges: Table, reading: Reading, open_sides: list[str]) -> None:
    """A lone "min" may be minutes, and a bound that repeats with each node may be that node's."""
    for key in ("min", "max"):
        if key not in edges or key in map(header_word, reading.columns):
            continue
        header = edges.headers[key]
        numbers = edges.numbers(key)
        is_paired = "max" in edges or ("capacity" in edges and not (numbers > 0).all())
        if header_word(header) in ("min", "lb", "low", "lo", "l") and not is_paired:
            refuse_limit(edges, header, [key])
        for role in open_sides if header_word(header) in _OF_ANY_KIND and len(np.unique(numbers)) > 1 else ():
            if repeats(edges.text(role).codes).any() and _is_each_nodes(edges, key, role):
                refuse_limit(edges, header, [f"{role}_{key}", key])


def _settle_capacity(edges: Table, reading: Reading, sources_are_open: bool) -> None:
    """Where nothing else limits the sources, a "capacity" that repeats with each of them is their supply."""
    if "capacity" not in edges:
        reading.overruled(f'{edges.place} has no column "capacity" for its edges', "capacity_of")
        return
    if not sources_are_open:
        if reading.capacity_of == "sources":
            reading.overruled("the sources have limits of their own, so a capacity is an edge's", "capacity_of")
        return
    if reading.capacity_of is None:
        if not _is_each_nodes(edges, "capacity", "source"):
            edges.notes.append("capacity taken as each edge's (else --capacity-of sources)")
            return
        edges.notes.append("capacity taken as each source's supply (else --capacity-of edges)")
    if reading.capacity_of != "edges":
        edges.rename("capacity", "supply")


def with_limits_settled(edges: Table, reading: Reading, sides_with_tables: list[str], strict: bool) -> Table:
    """Each edge's upper limits become its "capacity"."""
    open_sides = [role for role in _AMOUNTS if role not in sides_with_tables]
    open_sides = [
        role for role in open_sides if not edges.columns.keys() & {_AMOUNTS[role], f"{role}_min", f"{role}_max"}
    ]
    if not strict:
        _refuse_doubtful_bounds(edges, reading, open_sides)
    _settle_capacity(edges, reading, "source" in open_sides)
    if "max" not in edges:
        return edges
    edges.notes.append(f'"{edges.headers["max"]}" taken as each edge\'s capacity')
    return edges.with_columns(capacity=np.fmin(edges.numbers("capacity"), edges.numbers("max")), max=None)


def has_parallel_lanes(edges: Table) -> bool:
    """Rows between the same two nodes are lanes if their modes differ, or if each has a price for its own capacity.

    Any other such row is a mistake, or stands for another day or product.
    """
    lanes = lanes_of(edges)
    if np.diff(np.sort(lanes)).all():
        return False
    varied = {header: set(cells()) for header, cells in edges.ignored.items()}
    ways = sorted(
        (any(map(is_number, cells)), len(cells), header) for header, cells in varied.items() if len(cells) > 1
    )
    if ways and "mode" not in edges:
        way_out = f"If they are modes of one lane, name their column, as in {column_flag('mode', ways[0][-1])}."
        _refuse_repeat(edges, lanes, way_out)
    columns = [lanes, edges.text("mode").codes]
    if "capacity" in edges:
        columns += [np.nan_to_num(edges.numbers(key, signed=True), nan=-1.0) for key in ("capacity", "min", *PRICES)]
    rows = np.unique(np.stack(columns), axis=1, return_inverse=True)[1]
    _refuse_repeat(edges, rows.ravel(), 'If they are modes of one lane, tell them apart in a column "mode".')
    return True


def _refuse_repeat(edges: Table, keys: Ints, way_out: str) -> None:
    def cause(row: int) -> str:
        earlier = int(np.argmax(keys == keys[row]))
        source, target = (edges.names(role)[earlier] for role in _AMOUNTS)
        return f'duplicate edge from "{source}" to "{target}": it is in {edges.locate(earlier)} too. {way_out}'

    edges.refuse(repeats(keys), cause)


def _has_amount(edges: Table, role: str, table: Table | None) -> Mask:
    """Per row, whether the file gives this end an amount, or lists it in that side's table."""
    if table is not None:
        listed = set(map(folded, table.names("name")))
        codes, values = edges.text(role)
        return np.array([folded(value) in listed for value in values], np.bool_)[codes]
    keys = (_AMOUNTS[role], f"{role}_min", f"{role}_max")
    found: Mask = np.logical_or.reduce([edges.numbers(key) > 0 for key in keys])
    return found


def _shown_hubs(edges: Table, sources: Table | None, targets: Table | None) -> Ints:
    """The numbers of the nodes on both sides, if a stage on each row or one with no amounts shows them to be hubs."""
    tail, head = node_numbers(edges)
    on_both_sides: Ints = np.intersect1d(np.flatnonzero(np.bincount(tail)), np.flatnonzero(np.bincount(head)))
    if not len(on_both_sides) or (tail == head).any():
        return on_both_sides[:0]
    stage = edges.text("stage").codes
    if len(np.unique(stage)) > 1:
        is_within_a_stage = np.intersect1d(tail * edges.length + stage, head * edges.length + stage)
        if len(is_within_a_stage) < len(on_both_sides) or not np.isin(tail, head).all():
            return on_both_sides
    supplied = _has_amount(edges, "source", sources)
    with_amounts = np.union1d(tail[supplied], head[_has_amount(edges, "target", targets)])
    is_layered = len(with_amounts) and not np.isin(tail, head).all()
    return on_both_sides if is_layered and not np.isin(on_both_sides, with_amounts).all() else on_both_sides[:0]


def with_hubs_shown(edges: Table, sources: Table | None, targets: Table | None) -> tuple[Table, Table | None]:
    """The list without what it says of its hubs, and their table, if the file shows that it has hubs."""
    shown = _shown_hubs(edges, sources, targets)
    if not len(shown):
        return edges, None
    at_hub = {role: np.isin(end, shown) for role, end in zip(_AMOUNTS, node_numbers(edges), strict=True)}
    sending, hubs = (implied_nodes(edges.only(at_hub[role]), role) for role in _AMOUNTS)
    place = {folded(name): row for row, name in enumerate(sending.names("name"))}
    sending = sending.take(np.array([place[folded(name)] for name in hubs.names("name")]))
    columns = {key: np.fmin(sending.numbers(key), hubs.numbers(key)) for key in ("max", "supply")}
    columns["min"] = np.fmax(sending.numbers("min"), hubs.numbers("min"))
    if "capacity" in header_word(edges.headers.get("supply")):  # A depot's capacity is what may pass through it.
        columns["max"] = np.fmin(columns["max"], columns.pop("supply"))
    cleared = {
        key: np.where(at_hub[role], np.nan, edges.numbers(key))
        for role, keys in REPEATED.items()
        for key in keys
        if key in edges
    }
    edges.notes.append(f"{listing(hubs.names('name'), most=3)} taken to pass goods on")
    return edges.with_columns(**cleared), hubs.with_columns(**columns)
