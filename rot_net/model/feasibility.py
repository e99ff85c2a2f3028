"""Whether any plan meets every minimum, and what can be shipped if none does.

In a bipartite network it is enough that the targets' minimums can be met within the sources' maximums,
and the other way round (Mendelsohn and Dulmage). Each is a maximum flow, and its cut names the culprits.

The capacities are real, and SciPy's maximum flow works in 32-bit integers. So it is run on what is left of each
capacity, rounded down to a unit, and again with a finer unit, until the cut that it finds has no room left. This is
capacity scaling. A unit is a power of two, so the subtractions that fill an arc are exact, and a tiny need is not lost
beside a huge one.
"""

from dataclasses import dataclass, field, replace
from math import frexp, ldexp, ulp
from typing import NamedTuple

import numpy as np

from rot_net.jit import Floats, Ints, Mask, take
from rot_net.model.errors import listing
from rot_net.model.game import Game, Side
from rot_net.model.losses import Losses

NOISE = 1e-12  # A need is met once less than this share of it is lacking.
_BITS = 29  # An arc carries less than 2^29 units in one pass.
_UNLIMITED = 2**30 - 1  # An arc and its reverse together must fit in 32 bits.
ROUNDING = 1e-9  # a shortfall below this share of the need is taken for rounding


class Cut(NamedTuple):
    """Where a flow falls short."""

    needy: Mask  # the nodes that lack something, and those that compete with them
    received: Floats  # per node


class _Residual:
    """The room that a flow leaves. It runs from `start` to the needy, over the edges to the givers, and on to `end`."""

    def __init__(self, needs: Floats, own: Side, other: Side, capacity: Floats | None) -> None:
        self.needs = needs
        self.needer: Ints = own.node
        self.giver: Ints = other.node
        self.start = len(needs) + len(other.high)
        self.end = self.start + 1
        self.lacking = needs.copy()
        self.carried = np.zeros(len(own.node))
        self.spare = np.full(len(own.node), np.inf) if capacity is None else capacity.astype(np.float64)
        self.stock = other.high.astype(np.float64)
        self.reached = np.zeros(self.end + 1, np.bool_)  # from the start, in the last pass

    def _arcs(self) -> tuple[Ints, Ints, Floats]:
        """The tail, the head and the room of each arc. The needs come first."""
        needers = np.arange(len(self.needs), dtype=np.int32)
        givers = np.arange(len(needers), self.start, dtype=np.int32)
        edge_givers = len(needers) + self.giver
        used = np.flatnonzero(self.carried)
        tails = [np.full_like(needers, self.start), self.needer, edge_givers[used], givers]
        heads = [needers, edge_givers, self.needer[used], np.full_like(givers, self.end)]
        room = [self.lacking, self.spare, self.carried[used], self.stock]
        return np.concatenate(tails), np.concatenate(heads), np.concatenate(room)

    def augment(self, most: float, round_needs_up: bool = False) -> None:
        """Add a maximum flow in integer units, given that no arc need carry more than `most`."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import breadth_first_order, maximum_flow

        unit = max(ldexp(1.0, frexp(most)[1] - _BITS), ulp(0.0))
        tails, heads, room = self._arcs()
        units = np.minimum(room, _UNLIMITED * unit) / unit
        count = len(self.needs)
        if round_needs_up:
            units[:count] = np.ceil(units[:count])
        graph = csr_array((units.astype(np.int32), (tails, heads)), shape=(self.end + 1, self.end + 1))
        flow = maximum_flow(graph, self.start, self.end).flow
        self.lacking -= unit * flow[[self.start]].toarray()[0, :count]
        self.lacking[self.lacking <= NOISE * self.needs] = 0.0
        if not self.lacking.any():
            return
        moved = unit * flow[self.needer, count + self.giver] if len(self.needer) else self.carried
        self._carry(moved)
        self.reached[:] = False
        self.reached[breadth_first_order((graph - flow) > 0, self.start, return_predecessors=False)] = True

    def _carry(self, moved: Floats) -> None:
        self.carried += moved
        self.spare -= moved
        self.stock -= np.bincount(self.giver, moved, len(self.stock))

    def received(self) -> Floats:
        return np.bincount(self.needer, self.carried, len(self.needs)).astype(np.float64)

    def give_back_excess(self) -> None:
        """Take from each node what it got only because its need was rounded up."""
        received = self.received()
        excess = np.maximum(received - self.needs, 0.0)
        share = np.divide(excess, received, out=excess, where=excess > 0)
        self._carry(-share[self.needer] * self.carried)

    def room_across_cut(self) -> float:
        """No more than this can be added to the flow."""
        tails, heads, room = self._arcs()
        return float(room[self.reached[tails] & ~self.reached[heads]].sum())


def find_cut(needs: Floats, own: Side, other: Side, capacity: Floats | None, worst: bool) -> Cut | None:
    """None if each node of `own` can get its need, within the capacities and the maximums of `other`.

    Unless the `worst` cut and a maximum flow are asked for, it stops at the first cut that proves a shortage.
    """
    residual = _Residual(needs, own, other, capacity)
    asked = np.bincount(other.node, np.minimum(needs[own.node], residual.spare), len(other.high))
    largest = max(needs.max(), np.minimum(asked, other.high).max(initial=0.0))
    # With the needs rounded up, one pass settles nearly every problem that has a plan.
    residual.augment(largest, round_needs_up=True)
    if residual.lacking.any():
        residual.give_back_excess()
    while residual.lacking.any():
        room = residual.room_across_cut()
        lacking = float(residual.lacking.sum())
        is_maximum = room <= NOISE * needs[residual.lacking > 0].min()
        if is_maximum or (not worst and room < lacking / 1000):
            return Cut(residual.reached[: len(needs)], residual.received())
        residual.augment(min(room, lacking))
    return None


@dataclass(frozen=True)
class Refusal:
    """What every reason has."""

    without: Losses | None = field(default=None, kw_only=True)  # It is about the network that these losses left.

    def _opening(self, integer: bool) -> str:
        plan = "whole plan" if integer else "plan"
        return f"No {plan} exists without {self.without}:" if self.without else f"No {plan} exists:"


@dataclass(frozen=True)
class UnmetMinimums(Refusal):
    """The minimums of some nodes add up to more than their partners can trade with them."""

    of_targets: bool  # or else of sources
    nodes: list[str]
    partners: list[str]
    need: float
    available: float
    integer: bool = False  # The figures are those of the bounds rounded inwards.
    may_ship_all: bool = True  # The command has --allow-shortfall.

    def _need(self) -> str:
        needs = "needs" if len(self.nodes) == 1 else "need"
        verb = needs if self.of_targets else "must ship"
        return f"{listing(self.nodes)} {verb} at least {self.need:.10g}"

    def _limit(self) -> str:
        alone = len(self.nodes) == 1
        if not self.partners:
            return "it has no edge" if alone else "they have no edge"
        whose = "its" if alone else "their"
        role, verb = ("sources", "send") if self.of_targets else ("targets", "take")
        return f"{whose} {role} ({listing(self.partners)}) can {verb} at most {self.available:.10g}"

    def __str__(self) -> str:
        parts = [self._opening(self.integer)]
        if self.integer:
            parts.append("in whole units,")
        parts.append(f"{self._need()}, but {self._limit()}.")
        parts.append(f"The shortfall is {self.need - self.available:.10g}.")
        if self.of_targets and not self.integer and not self.without and self.may_ship_all:
            parts.append("To ship all there is, add --allow-shortfall.")
        return " ".join(parts)


@dataclass(frozen=True)
class NoIntegerTotal(Refusal):
    """No integer lies between a node's min and max."""

    node: str
    low: float
    high: float

    def __str__(self) -> str:
        total = f"exactly {self.low:.10g}" if self.low == self.high else f"between {self.low:.10g} and {self.high:.10g}"
        return f"{self._opening(integer=True)} the total of {self.node} must be {total}, which no whole number is."


@dataclass(frozen=True)
class Overloaded(Refusal):
    """What one node must handle is more than its own bounds allow."""

    node: str
    is_hub: bool
    excess: float

    def __str__(self) -> str:
        cause = "its demand and its edges' minimums" if self.is_hub else "the minimums of its edges"
        return f"{self._opening(integer=False)} {self.node} lacks room for {cause}, by {self.excess:.10g}."


@dataclass(frozen=True)
class UnmetInNetwork(Refusal):
    """As `UnmetMinimums`, where hubs or edges' minimums take part. Only the difference then has a meaning."""

    of_targets: bool
    nodes: list[str]
    shortfall: float
    integer: bool = False

    def __str__(self) -> str:
        cause = "too little can reach" if self.of_targets else "too little can be shipped from"
        return (
            f"{self._opening(self.integer)} {cause} {listing(self.nodes)} to meet every demand and min, "
            f"counting those of hubs and edges. The shortfall is {self.shortfall:.10g}."
        )


@dataclass(frozen=True)
class NoIntegerAmount(Refusal):
    """No integer lies between an edge's min and its capacity."""

    edge: str

    def __str__(self) -> str:
        return f"{self._opening(integer=True)} no whole amount {self.edge} is between its min and its capacity."


@dataclass(frozen=True)
class Shortage:
    """Some nodes need more than can reach them."""

    of_targets: bool
    needy: Mask  # on their side
    drained: Mask  # on the other side: the nodes whose max is in the way
    need: float
    available: float
    most: Floats | None  # per node of the needy side: what it gets in some largest flow

    def refusal(self, game: Game) -> UnmetMinimums:
        """The same, by name."""
        own, other = (game.targets, game.sources) if self.of_targets else (game.sources, game.targets)
        return UnmetMinimums(
            of_targets=self.of_targets,
            nodes=[own.names[node] for node in np.flatnonzero(self.needy & (own.low > 0))],
            partners=[other.names[node] for node in np.unique(other.node[self.needy[own.node]])],
            need=self.need,
            available=self.available,
        )


def _balance(game: Game, own: Side, other: Side, needy: Mask, most: Floats | None = None) -> Shortage:
    """What one set of nodes needs, and what can reach it."""
    into = needy[own.node]
    capacity = np.inf if game.capacity is None else game.capacity[into]
    through = np.bincount(other.node[into], np.broadcast_to(capacity, int(into.sum())), len(other.names))
    need = float(own.low[needy].sum())
    available = float(np.minimum(through, other.high).sum())
    return Shortage(own is game.targets, needy, (through > 0) & (through >= other.high), need, available, most)


def _equal_shares_do(game: Game, own: Side, other: Side) -> bool:
    """Whether each node's min can simply be spread evenly over its edges."""
    degree = np.bincount(own.node, minlength=len(own.names))
    share = take(own.low / np.maximum(degree, 1), own.node)
    if own.low[degree == 0].any() or (game.capacity is not None and (share > game.capacity).any()):
        return False
    return bool((np.bincount(other.node, share, len(other.names)) <= other.high).all())


def _shortage(game: Game, own: Side, other: Side, worst: bool) -> Shortage | None:
    if not own.low.any():
        return None
    if game.capacity is None and game.edge_count == len(own.names) * len(other.names):
        found = _balance(game, own, other, own.low > 0)
        return found if found.need - found.available > ROUNDING * found.need else None
    if _equal_shares_do(game, own, other):
        return None
    cut = find_cut(own.low * (1 - ROUNDING), own, other, game.capacity, worst)
    return None if cut is None else _balance(game, own, other, cut.needy, cut.received)


def find_shortage(game: Game, worst: bool = False) -> Shortage | None:
    """Some nodes that cannot get their minimums, if there are any. `ship_all` needs the `worst` shortage."""
    return _shortage(game, game.targets, game.sources, worst) or _shortage(game, game.sources, game.targets, worst)


def why_no_plan(game: Game, integer: bool = False) -> Refusal | None:
    """Why no plan meets every min, if none does. `integer` says only how the bounds came about."""
    rest = game.above_floors()
    for side in (rest.sources, rest.targets):
        for node in np.flatnonzero(side.high < 0)[:1]:
            return Overloaded(side.names[node], bool(node >= game.hubs_in(side).start), -float(side.high[node]))
    shortage = find_shortage(rest)
    if shortage is None:
        return None
    unmet = replace(shortage.refusal(rest), integer=integer)
    if game.hubs is None and game.floor is None:
        return unmet
    return UnmetInNetwork(unmet.of_targets, unmet.nodes, unmet.need - unmet.available, integer)


def rounded_inwards(game: Game) -> Game:
    """The game with the same integer plans, and integer bounds."""

    def down(values: Floats) -> Floats:
        return np.floor(values + ROUNDING)

    def rounded(side: Side) -> Side:
        return replace(side, low=0.0 - down(-side.low), high=down(side.high))

    capacity = None if game.capacity is None else down(game.capacity)
    floor = None if game.floor is None else 0.0 - down(-game.floor)
    return replace(game, sources=rounded(game.sources), targets=rounded(game.targets), capacity=capacity, floor=floor)


def why_not_whole(game: Game) -> Refusal | None:
    """Why no integer plan exists, if none does. With integer bounds, a network that has a plan has an integer one."""
    tight = rounded_inwards(game)
    for side, asked in ((tight.sources, game.sources), (tight.targets, game.targets)):
        for node in np.flatnonzero(side.low > side.high)[:1]:
            return NoIntegerTotal(side.names[node], float(asked.low[node]), float(asked.high[node]))
    if tight.floor is not None and tight.capacity is not None:
        for edge in np.flatnonzero(tight.floor > tight.capacity)[:1]:
            return NoIntegerAmount(game.describe_edge(int(edge)))
    return why_no_plan(tight, integer=True)
