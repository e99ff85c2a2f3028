"""A general flow network, as DIMACS and some Solver models give it, turned into sources, hubs, targets and edges."""

from collections import Counter
from dataclasses import dataclass, field
from math import inf
from typing import Any, NamedTuple

from rot_net.files.tables.build import build_game
from rot_net.files.tables.table import Table
from rot_net.model.errors import listing
from rot_net.model.game import Game


class FlowNode(NamedTuple):
    """`least` and `most` bound what goes out less what comes in."""

    name: str
    place: str  # in the file
    least: float
    most: float
    through: tuple[float, float] = (0.0, inf)  # bounds on what comes in


class Arc(NamedTuple):
    tail: str
    head: str
    place: str
    worth: float  # a unit's cost or utility
    low: float = 0.0
    high: float = inf


def _finite(number: float) -> float | None:
    return number if number < inf else None


@dataclass
class _Rows:
    """A table as it is built."""

    keys: tuple[str, ...]
    rows: list[tuple[Any, ...]] = field(default_factory=list)
    places: list[str] = field(default_factory=list)

    def add(self, place: str, *cells: Any) -> None:
        self.places.append(place)
        self.rows.append(cells)

    def table(self, file: str) -> Table:
        columns = {key: [row[index] for row in self.rows] for index, key in enumerate(self.keys)}
        return Table(file, columns, len(self.rows), self.places.__getitem__)


class FlowNetwork:
    """Where our own kinds of node cannot say what the file does, it adds a node, and `notes` names that."""

    def __init__(self, nodes: list[FlowNode], arcs: list[Arc], maximize: bool) -> None:
        self._sources = _Rows(("name", "min", "max"))
        self._targets = _Rows(("name", "min", "max"))
        self._hubs = _Rows(("name", "min", "max", "supply", "demand"))
        self._edges = _Rows(("source", "target", "target_utility" if maximize else "cost", "min", "capacity"))
        self._added: list[str] = []
        self._parallel: list[str] = []
        sending = {arc.tail for arc in arcs}
        receiving = {arc.head for arc in arcs}
        is_forced = any(arc.low for arc in arcs) or any(node.least > 0 or node.through[0] for node in nodes)
        # Unless goods gain by moving or are forced to, no best plan brings a node more than it needs.
        self._may_overflow = is_forced or any(arc.worth > 0 if maximize else arc.worth < 0 for arc in arcs)
        self._add_arcs(arcs)
        for node in nodes:
            if node.name not in receiving and node.most >= 0 and node.through == (0.0, inf):
                self._sources.add(node.place, node.name, max(node.least, 0.0), _finite(node.most))
            elif node.name not in sending and node.least <= 0 and node.most <= 0 and node.through == (0.0, inf):
                self._targets.add(node.place, node.name, 0.0 - node.most, _finite(0.0 - node.least))
            else:
                self._add_hub(node)

    def _add_arcs(self, arcs: list[Arc]) -> None:
        seen = Counter[tuple[str, str]]()
        for arc in arcs:
            seen[arc.tail, arc.head] += 1
            count = seen[arc.tail, arc.head]
            tail = arc.tail
            if count > 1 or arc.tail == arc.head:  # Two nodes have one edge at most, so this one makes a detour.
                tail = f"{arc.tail} to {arc.head} ({count})"
                self._parallel.append(tail)
                self._hubs.add(arc.place, tail, 0.0, None, 0.0, 0.0)
                self._edges.add(arc.place, arc.tail, tail, 0.0, 0.0, _finite(arc.high))
            self._edges.add(arc.place, tail, arc.head, arc.worth, arc.low, _finite(arc.high))

    def _add_hub(self, node: FlowNode) -> None:
        least = node.least
        most = node.most
        if least == -inf and not self._may_overflow:
            least = min(most, 0.0)
        if least > 0 or most == inf:  # A hub may add goods of its own, but is never obliged to.
            helper = f"{node.name} (own supply)"
            self._sources.add(node.place, helper, max(least, 0.0), _finite(most))
            self._edges.add(node.place, helper, node.name, 0.0, 0.0, None)
            self._added.append(helper)
            least = min(least, 0.0)
            most = 0.0
        if least == -inf:
            helper = f"{node.name} (left over)"
            self._targets.add(node.place, helper, 0.0, None)
            self._edges.add(node.place, node.name, helper, 0.0, 0.0, None)
            self._added.append(helper)
            least = min(most, 0.0)
        self._hubs.add(node.place, node.name, node.through[0], _finite(node.through[1]), most - least, 0.0 - least)

    @property
    def notes(self) -> list[str]:
        notes = [f"{listing(self._added, most=3)} added, for what a hub must ship or may keep"] if self._added else []
        if self._parallel:
            notes.append(f"parallel arcs lead through hubs of their own: {listing(self._parallel, most=3)}")
        return notes

    def game(self, file: str) -> Game:
        tables = (rows.table(file) for rows in (self._edges, self._sources, self._targets, self._hubs))
        return build_game(*tables)
