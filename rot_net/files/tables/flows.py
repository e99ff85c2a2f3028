"""A general flow network, with any nodes and with parallel arcs, turned into sources, hubs, targets and edges."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Any, NamedTuple

import numpy as np

from rot_net.files.tables.build import build_game, is_route
from rot_net.files.tables.cells import folded
from rot_net.files.tables.table import PRICES, TEXT_KEYS, Coded, Table
from rot_net.jit import Ints, Mask
from rot_net.model.errors import listing
from rot_net.model.game import Game


class FlowNode(NamedTuple):
    """`least` and `most` bound what goes out less what comes in."""

    name: str
    place: str  # in the file
    least: float
    most: float
    through: tuple[float, float] = (0.0, inf)  # bounds on what comes in
    more: Mapping[str, float] = {}  # its other columns, such as an attack budget


class Arc(NamedTuple):
    tail: str
    head: str
    place: str
    worth: float  # a unit's cost or utility
    low: float = 0.0
    high: float = inf


@dataclass
class _Rows:
    """A table as it is built. An infinite limit is a blank."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    places: list[str] = field(default_factory=list)

    def add(self, place: str, **cells: Any) -> None:
        self.places.append(place)
        self.rows.append({key: cell for key, cell in cells.items() if cell != inf or key in PRICES})

    def table(self, file: str) -> Table:
        keys = dict.fromkeys(key for row in self.rows for key in row)
        columns = {key: [row.get(key) for row in self.rows] for key in keys}
        return Table(file, columns, len(self.rows), self.places.__getitem__)


def table_of_arcs(file: str, arcs: list[Arc], maximize: bool) -> Table:
    rows = _Rows()
    worth = "target_utility" if maximize else "cost"
    for arc in arcs:
        rows.add(arc.place, source=arc.tail, target=arc.head, **{worth: arc.worth}, min=arc.low, capacity=arc.high)
    return rows.table(file)


def node_numbers(edges: Table) -> tuple[Ints, Ints]:
    """Each row's two ends. A name has one number, on whichever side it is."""
    spell = folded if edges.from_sheet else str
    numbers: dict[str, int] = {}

    def numbered(role: str) -> Ints:
        codes, values = edges.text(role)
        return np.array([numbers.setdefault(spell(value), len(numbers)) for value in values], np.int64)[codes]

    return numbered("source"), numbered("target")


def lanes_of(edges: Table) -> Ints:
    """A number that the routes between the same two nodes share."""
    tail, head = node_numbers(edges)
    return np.where(is_route(edges), tail * (head.max(initial=0) + 1) + head, -1 - np.arange(edges.length))


def repeats(keys: Ints) -> Mask:
    """Per row, whether an earlier one has its key."""
    is_repeat = np.ones(len(keys), np.bool_)
    is_repeat[np.unique(keys, return_index=True)[1]] = False
    return is_repeat


def detour_name(tail: str, head: str, label: str) -> str:
    return f"{tail} to {head} ({label})"


def _detour_names(edges: Table, rows: Ints, first_count: Ints) -> list[str]:
    """Like `3 to 4 (2)` for the second arc between two nodes, or `mill to shop (rail)` if the arcs have modes."""
    chosen = edges.take(rows)
    seen = Counter[tuple[str, str, str]]()
    names = []
    for tail, head, mode, first in zip(*map(chosen.names, ("source", "target", "mode")), first_count, strict=True):
        key = tail, head, mode
        count = first + seen[key]
        seen[key] += 1
        label = mode if mode and count == 1 else f"{mode} {count}".strip()
        names.append(detour_name(tail, head, label))
    return names


def with_detours(edges: Table, with_loops: bool) -> tuple[Table, Table | None]:
    """Two nodes have one edge at most, so a parallel arc leads through a hub of its own. Returns those hubs too."""
    lanes = lanes_of(edges)
    is_parallel = repeats(lanes)
    if "mode" in edges:  # The plan is to name the mode of a lane's first arc too.
        is_parallel = np.isin(lanes, lanes[is_parallel])
    is_loop = np.equal(*node_numbers(edges)) & (lanes >= 0) & with_loops
    detours = np.flatnonzero(is_parallel | is_loop)
    if not len(detours):
        return edges, None
    names = _detour_names(edges, detours, np.where(is_loop[detours] | ("mode" in edges), 1, 2))
    legs = edges.take(np.sort(np.concatenate([np.arange(edges.length), detours])))
    first_legs = detours + np.arange(len(detours))
    columns = {key: _split_in_legs(legs, key, first_legs, names) for key in legs.columns}
    hubs = Table(edges.place, {"name": names}, len(names), edges.take(detours).locate)
    edges.notes.append(f"parallel arcs lead through hubs of their own: {listing(names, most=3)}")
    return legs.with_columns(**columns), hubs


def _split_in_legs(legs: Table, key: str, first_legs: Ints, hubs: list[str]) -> Any:
    """What is a source's own stays on the leg to the hub, and the rest on the leg from it. Both have the capacity."""
    cleared = first_legs + 1 if key == "supply" or key.startswith("source") else first_legs
    if key in TEXT_KEYS:
        codes, values = legs.text(key)
        codes = codes.copy()
        codes[cleared] = len(values) + np.arange(len(hubs))
        return Coded(codes, values + (hubs if key in ("source", "target") else [""] * len(hubs)))
    numbers = legs.numbers(key, signed=True).copy()
    if key != "capacity":
        numbers[cleared] = 0.0 if key in PRICES else np.nan
    return numbers


class FlowNetwork:
    """Where our own kinds of node cannot say what the file does, it adds a node, and the arcs' notes name that."""

    def __init__(self, nodes: list[FlowNode], arcs: Table, place_of_nodes: str | None = None) -> None:
        self._arcs = arcs
        self._place = place_of_nodes or arcs.place
        self._sources = _Rows()
        self._targets = _Rows()
        self._hubs = _Rows()
        self._edges = _Rows()  # to and from the nodes that were added
        self._added: list[str] = []
        self._no_worth = {key: 0.0 for key in PRICES if key in arcs}
        sending = set(arcs.names("source"))
        receiving = set(arcs.names("target"))
        is_forced = (arcs.numbers("min") > 0).any() or any(node.least > 0 or node.through[0] for node in nodes)
        gains = [(-1 if key.endswith("cost") else 1) * arcs.numbers(key, signed=True) > 0 for key in PRICES]
        # Unless goods gain by moving or are forced to, no best plan brings a node more than it needs.
        self._may_overflow = is_forced or np.any(gains)
        for node in nodes:
            is_plain = node.through == (0.0, inf)
            if node.name not in receiving and node.most >= 0 and is_plain:
                self._sources.add(node.place, name=node.name, min=max(node.least, 0.0), max=node.most, **node.more)
            elif node.name not in sending and node.least <= 0 and node.most <= 0 and is_plain:
                self._targets.add(node.place, name=node.name, min=0.0 - node.most, max=0.0 - node.least, **node.more)
            else:
                self._add_hub(node)

    def _add_hub(self, node: FlowNode) -> None:
        least = node.least
        most = node.most
        if least == -inf and not self._may_overflow:
            least = min(most, 0.0)
        if least > 0 or most == inf:  # A hub may add goods of its own, but is never obliged to.
            helper = f"{node.name} (own supply)"
            self._sources.add(node.place, name=helper, min=max(least, 0.0), max=most)
            self._edges.add(node.place, source=helper, target=node.name, **self._no_worth)
            self._added.append(helper)
            least = min(least, 0.0)
            most = 0.0
        if least == -inf:
            helper = f"{node.name} (left over)"
            self._targets.add(node.place, name=helper)
            self._edges.add(node.place, source=node.name, target=helper, **self._no_worth)
            self._added.append(helper)
            least = min(most, 0.0)
        low, high = node.through
        own = {"supply": most - least, "demand": 0.0 - least}
        self._hubs.add(node.place, name=node.name, min=low, max=high, **own, **node.more)

    def game(self) -> Game:
        edges, detours = with_detours(self._arcs, with_loops=True)
        sources, targets, hubs = (rows.table(self._place) for rows in (self._sources, self._targets, self._hubs))
        if self._added:
            edges = edges.followed_by(self._edges.table(self._place))
            edges.notes.append(f"{listing(self._added, most=3)} added, for what a hub must ship or may keep")
        return build_game(edges, sources, targets, detours.followed_by(hubs) if detours else hubs)
