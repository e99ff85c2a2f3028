"""Finds the flow network in a Solver model that passes goods on: a matrix for each stage, or a list with net flows.

Each variable is an arc. Each balance is a node, and so is each sum that is not just one side of a balance. An arc
leaves one node and enters another, which tells how the nodes' constraints are signed, but for reversing the whole.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from math import inf
from typing import Self

import numpy as np

from rot_net.files.excel.solver import Labels, Limit, Model, heading, label_in
from rot_net.files.excel.transport import account_for_idle_constraints, merged_limits
from rot_net.files.excel.values import Cell
from rot_net.files.tables.cells import folded, is_number
from rot_net.files.tables.flows import Arc, FlowNetwork, FlowNode, table_of_arcs
from rot_net.files.tables.headers import leaning
from rot_net.model.errors import InputError, listing, unknown
from rot_net.model.game import Game

_NO_NETWORK = "as fixed charges or several products do. So the model is not a flow network."


@dataclass(eq=False)
class _Node:
    """least ≤ Σ outgoing − Σ incoming ≤ most."""

    outgoing: frozenset[Cell]
    incoming: frozenset[Cell]
    least: float
    most: float
    cell: Cell
    right: Cell | None = None
    totals: list[Limit] = field(default_factory=list)  # on all that goes out, or all that comes in
    name: str = ""

    @classmethod
    def of_sum(cls, limit: Limit) -> Self:
        return cls(limit.variables, frozenset(), limit.low, limit.high, limit.cell, limit.right)

    @property
    def variables(self) -> frozenset[Cell]:
        return self.outgoing | self.incoming

    def reverse(self) -> None:
        self.outgoing, self.incoming = self.incoming, self.outgoing
        self.least, self.most = 0.0 - self.most, 0.0 - self.least


def _balances(model: Model) -> list[_Node]:
    """Two inequalities on one balance make one node."""
    found: dict[frozenset[frozenset[Cell]], _Node] = {}
    for balance in model.balances:
        node = _Node(balance.plus, balance.minus, balance.low, balance.high, balance.cell)
        first = found.setdefault(frozenset([balance.plus, balance.minus]), node)
        if first.outgoing != node.outgoing:
            node.reverse()
        first.least = max(first.least, node.least)
        first.most = min(first.most, node.most)
        if first.least > first.most:
            raise model.refusal(balance.cell, "its constraints contradict each other.")
    return list(found.values())


def _sort_limits(model: Model, nodes: list[_Node]) -> dict[Cell, Limit]:
    """Each limit is on a hub's total, a node of its own, or on one arc. Returns the last kind."""
    hubs = {side: node for node in nodes for side in (node.outgoing, node.incoming)}
    ends = Counter(cell for node in nodes for cell in node.variables)
    on_arcs = {}
    for limit in sorted(merged_limits(model), key=lambda one: (len(one.variables) == 1, one.variables in hubs)):
        has_room = all(ends[cell] < 2 for cell in limit.variables)
        is_single = len(limit.variables) == 1
        if is_single and not (has_room and limit.cell not in limit.variables):
            on_arcs[min(limit.variables)] = limit
        elif not is_single and limit.variables in hubs and not has_room:
            hubs[limit.variables].totals.append(limit)
        elif has_room:
            nodes.append(_Node.of_sum(limit))
            ends.update(limit.variables)
        else:
            raise model.refusal(limit.cell, f"its constraint overlaps those of the nodes, {_NO_NETWORK}")
    return on_arcs


def _sign_alike(model: Model, nodes: list[_Node]) -> list[list[_Node]]:
    """Reverse nodes until every arc leaves one and enters the other. Returns the connected parts."""
    at_ends = defaultdict(list)
    for node in nodes:
        for cell in node.variables:
            at_ends[cell].append(node)
    placed: set[_Node] = set()
    parts = []
    for first in (node for node in nodes if node not in placed):
        placed.add(first)
        parts.append(part := [first])
        for node in part:
            for cell, other in [(arc, one) for arc in node.variables for one in at_ends[arc] if one is not node]:
                clashes = (cell in node.outgoing) == (cell in other.outgoing)
                if len(at_ends[cell]) > 2 or (clashes and other in placed):
                    raise model.refusal(other.cell, f"its constraint counts a variable once too often, {_NO_NETWORK}")
                if clashes:
                    other.reverse()
                if other not in placed:
                    placed.add(other)
                    part.append(other)
    return parts


def _name(model: Model, nodes: list[_Node], labels: Labels) -> None:
    """By the label that its arcs share and no other has, or the one beside its constraint, or their nearest."""
    uses = Counter(label for cell in model.variables for label in set(labels.of(cell)))
    for node in nodes:
        own = [label for label in labels.shared_by(node.variables) if uses[label] == len(node.variables)]
        sheet, row, column = node.cell
        node.name = own[0] if own else label_in(model, (sheet, row, column - 1))
        nearest = {next(iter(labels.of(cell)), "") for cell in node.variables}
        if not node.name and len(nearest) == 1:  # With stages side by side, a row's label is left of both.
            node.name = nearest.pop()
    counts = Counter(folded(node.name) for node in nodes)
    for node in nodes:
        if not node.name or counts[folded(node.name)] > 1:
            node.name = f"{node.name} {model.calculator.name_of(node.cell)}".strip()


def _evidence(model: Model, part: list[_Node], labels: Labels) -> list[int]:
    """For the relations, the layout and the headings in turn: 1 if goods flow as signed, −1 if the other way, or 0."""
    relations = layout = headings = 0
    for node in part:
        direction = bool(node.outgoing) - bool(node.incoming)
        low, high = sorted([abs(node.least), abs(node.most)])
        if direction and (low > 0) != (high < inf):  # A supply is a most, and a demand a least.
            relations += direction if high < inf else -direction
        layout += sum(labels.rank(cell, node.name) for cell in node.incoming)
        layout -= sum(labels.rank(cell, node.name) for cell in node.outgoing)
    for direction, side in ((1, "incoming"), (-1, "outgoing")):
        ends = [node.right for node in part if node.right and not getattr(node, side)]
        headings += direction * leaning([heading(model, ends)]).plain
    return [int(np.sign(vote)) for vote in (relations, layout, headings)]


def _direct(model: Model, part: list[_Node], labels: Labels, supplier: str | None) -> bool:
    """Settle which way goods flow. Returns whether the file or the user proves it."""
    named = [node for node in part if supplier and folded(supplier) == folded(node.name)]
    if named and named[0].outgoing and named[0].incoming:
        raise InputError(f'--supplier: "{supplier}" passes goods on. Name a node that only supplies.')
    votes = _evidence(model, part, labels)
    _, by_layout, _ = votes
    is_backwards = bool(named[0].incoming) if named else (sum(votes) or by_layout) < 0
    if is_backwards:
        for node in part:
            node.reverse()
    return bool(named) or (any(votes) and abs(sum(votes)) == sum(map(abs, votes)))


def _add_loose_ends(model: Model, nodes: list[_Node], labels: Labels) -> list[_Node]:
    """An arc's end that no constraint limits is a node with no bounds."""
    taken = {node.name for node in nodes}
    added: list[_Node] = []
    for side in ("outgoing", "incoming"):
        limited = {cell for node in nodes for cell in getattr(node, side)}
        groups = defaultdict(list)
        for cell in (cell for cell in model.variables if cell not in limited):
            unused = [label for label in labels.of(cell) if label not in taken and not is_number(label)]
            groups[unused[0] if unused else f"{side} {model.calculator.name_of(cell)}"].append(cell)
        for name, cells in groups.items():
            added.append(node := _Node(frozenset(cells), frozenset(), 0.0, inf, cells[0], name=name))
            if side == "incoming":
                node.reverse()
        taken |= groups.keys()
    return added


def _pays_to_overflow(model: Model, nodes: list[_Node], on_arcs: dict[Cell, Limit]) -> bool:
    gains = any(worth > 0 if model.maximise else worth < 0 for worth in model.goal.values())
    totals = [limit for node in nodes for limit in node.totals]
    return gains or any(node.least > 0 for node in nodes) or any(one.low for one in (*on_arcs.values(), *totals))


def _through(model: Model, node: _Node, may_overflow: bool) -> tuple[float, float]:
    """The bounds on what comes in."""
    low = 0.0
    high = inf
    for limit in node.totals:
        is_outgoing = limit.variables == node.outgoing
        # A limit on what goes out is one on what comes in if the balance is exact, or if it never pays to keep goods.
        keeps_nothing = node.least == -inf and node.most == 0 and not may_overflow
        if node.least > 0 or node.most == inf or (is_outgoing and node.least != node.most and not keeps_nothing):
            raise model.refusal(
                limit.cell, "it limits the total of a node whose inflow need not equal its outflow. Make those equal."
            )
        added = node.most if is_outgoing else 0.0
        low = max(low, limit.low - added)
        high = min(high, limit.high - added)
    return low, high


def network_of(model: Model, supplier: str | None) -> tuple[Game, str]:
    """The game, and the doubt about which way goods flow if there is one."""
    nodes = _balances(model)
    on_arcs = _sort_limits(model, nodes)
    parts = _sign_alike(model, nodes)
    labels = Labels(model)
    _name(model, nodes, labels)
    if supplier and folded(supplier) not in {folded(node.name) for node in nodes}:
        raise InputError(f"--supplier: {unknown('node', supplier, [node.name for node in nodes])}")
    proven = [_direct(model, part, labels, supplier) for part in parts]
    loose = _add_loose_ends(model, nodes, labels)
    account_for_idle_constraints(model, bool(loose))
    nodes = sorted([*nodes, *loose], key=lambda node: min(node.outgoing or node.incoming))
    tails = {cell: node.name for node in nodes for cell in node.outgoing}
    heads = {cell: node.name for node in nodes for cell in node.incoming}

    def place(cell: Cell) -> str:
        return f"cell {model.calculator.name_of(cell)}"

    def arc(cell: Cell) -> Arc:
        bounds = (on_arcs[cell].low, on_arcs[cell].high) if cell in on_arcs else (0.0, inf)
        return Arc(tails[cell], heads[cell], place(cell), model.goal.get(cell, 0.0), *bounds)

    may_overflow = _pays_to_overflow(model, nodes, on_arcs)
    flow_nodes = [
        FlowNode(node.name, place(node.cell), node.least, node.most, _through(model, node, may_overflow))
        for node in nodes
    ]
    arcs = table_of_arcs(model.calculator.book.place, list(map(arc, model.variables)), model.maximise)
    game = FlowNetwork(flow_nodes, arcs).game()
    model.notes += arcs.notes
    starts = listing([node.name for node in nodes if not node.incoming], most=3)
    doubt = f"it is a guess that goods flow from {starts}. Settle it with --supplier and a node that only supplies"
    return game, "" if all(proven) else doubt
