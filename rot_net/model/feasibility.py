"""Whether any plan meets every minimum, and what can be shipped if none does.

In a bipartite network it is enough that the targets' minimums can be met within the sources' maximums,
and the other way round (Mendelsohn and Dulmage). Each is a maximum flow, and its cut names the culprits.
"""

from dataclasses import dataclass, replace

import numpy as np

from rot_net.model.errors import listing
from rot_net.model.game import Game, Side
from rot_net.model.jit import Floats, Mask, take

ROUNDING = 1e-9  # a shortfall below this share of the need is taken for rounding
SHIP_ALL = " To ship all there is, add --allow-shortfall."
_UNITS = 2**30  # SciPy's maximum flow works in 32-bit integers


@dataclass(frozen=True)
class Shortage:
    """Some nodes need more than can reach them."""

    of_targets: bool
    needy: Mask  # on their side
    drained: Mask  # on the other side: the nodes whose max is in the way
    need: float
    available: float
    most: Floats | None  # per node of the needy side: what it gets in some largest flow

    def explain(self, game: Game) -> str:
        own, other = (game.targets, game.sources) if self.of_targets else (game.sources, game.targets)
        names = [own.names[node] for node in np.flatnonzero(self.needy & (own.low > 0))]
        partners = [other.names[node] for node in np.unique(other.node[self.needy[own.node]])]
        one = len(names) == 1
        wants = ("needs" if one else "need") if self.of_targets else "must ship"
        role, can = ("sources", "send") if self.of_targets else ("targets", "take")
        limit = f"{'its' if one else 'their'} {role} ({listing(partners)}) can {can} at most {self.available:.10g}"
        if not partners:
            limit = f"{'it has' if one else 'they have'} no edge"
        said = (
            f"No plan exists: {listing(names)} {wants} at least {self.need:.10g}, but {limit}. "
            f"The shortfall is {self.need - self.available:.10g}."
        )
        return said + SHIP_ALL if self.of_targets else said


def _check(game: Game, own: Side, other: Side, needy: Mask, most: Floats | None = None) -> Shortage | None:
    """Test one set of nodes, in floating point."""
    into = needy[own.node]
    capacity = np.inf if game.capacity is None else game.capacity[into]
    through = np.bincount(other.node[into], np.broadcast_to(capacity, int(into.sum())), len(other.names))
    need, available = float(own.low[needy].sum()), float(np.minimum(through, other.high).sum())
    if need - available <= ROUNDING * need:
        return None
    return Shortage(own is game.targets, needy, (through > 0) & (through >= other.high), need, available, most)


def _equal_shares_do(game: Game, own: Side, other: Side) -> bool:
    """Whether each node's min can simply be spread evenly over its edges."""
    degree = np.bincount(own.node, minlength=len(own.names))
    share = take(own.low / np.maximum(degree, 1), own.node)
    if own.low[degree == 0].any() or (game.capacity is not None and (share > game.capacity).any()):
        return False
    return bool((np.bincount(other.node, share, len(other.names)) <= other.high).all())


def _shortage(game: Game, own: Side, other: Side) -> Shortage | None:
    if not own.low.any():
        return None
    if game.capacity is None and game.edge_count == len(own.names) * len(other.names):
        return _check(game, own, other, own.low > 0)
    if _equal_shares_do(game, own, other):
        return None

    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import breadth_first_order, maximum_flow

    wanted = own.low[own.node] if game.capacity is None else np.minimum(own.low[own.node], game.capacity)
    supply = np.minimum(other.high, np.bincount(other.node, wanted, len(other.names)))
    unit = max(own.low.max(), supply.max()) / _UNITS
    needs, givers = len(own.names), len(other.names)
    start, end = needs + givers, needs + givers + 1
    tails = np.concatenate([np.full(needs, start), own.node, needs + np.arange(givers)])
    heads = np.concatenate([np.arange(needs), needs + other.node, np.full(givers, end)])
    # Needs are rounded down and room is rounded up, so a shortage found here is real.
    room = np.full(game.edge_count, np.inf) if game.capacity is None else game.capacity
    limits = np.concatenate([np.floor(own.low / unit), np.ceil(room / unit), np.ceil(supply / unit)])
    graph = csr_array((np.minimum(limits, _UNITS + 1).astype(np.int32), (tails, heads)), shape=(end + 1, end + 1))
    flow = maximum_flow(graph, start, end).flow
    needy = np.zeros(end + 1, np.bool_)
    needy[breadth_first_order((graph - flow) > 0, start, return_predecessors=False)] = True
    # A need too small for the integers to see is tested on its own.
    alone = own.low * (1 - ROUNDING) > np.bincount(own.node, np.minimum(wanted, other.high[other.node]), needs)
    most = unit * flow[[start]].toarray()[0, :needs]
    return _check(game, own, other, needy[:needs] | alone, most) or _check(game, own, other, alone, most)


def find_shortage(game: Game) -> Shortage | None:
    return _shortage(game, game.targets, game.sources) or _shortage(game, game.sources, game.targets)


def ship_all(game: Game, shortage: Shortage) -> Game:
    """The game whose plans meet as much of the targets' minimums as can be met.

    In each such plan the drained sources send all they have to the needy targets, which take no more
    than their minimums. The plan is still free to choose who goes short.
    """
    sources, targets, needy = game.sources, game.targets, shortage.needy
    low = np.where(needy, 0.0, targets.low)
    into = needy[targets.node]
    if shortage.most is not None and (into & ~shortage.drained[sources.node]).any():
        # Edge capacities are in the way too, and no bound on a node can keep an edge full.
        low = np.where(needy, shortage.most * (1 - 1e-7), low)
    bounded = replace(
        game,
        sources=replace(sources, low=np.where(shortage.drained, sources.high, sources.low)),
        targets=replace(targets, low=low, high=np.where(needy, targets.low, targets.high)),
    )
    return bounded.on(into | ~shortage.drained[sources.node])


@dataclass(frozen=True)
class Admitted:
    asked: Game
    game: Game  # the one to play
    refusal: str | None = None  # why no plan exists
    note: str | None = None
    short: bool = False  # `game` ships all there is


def admit(game: Game, tol: float, allow_shortfall: bool = False) -> Admitted:
    """Check that a plan exists. Minimums that are out of reach by less than `tol` are lowered by that much."""
    _ = game.size  # refuses an unbounded game
    played, note, short, shortage = game, None, False, find_shortage(game)
    for _ in range(20):
        if shortage is None:
            break
        key = "targets" if shortage.of_targets else "sources"
        side, asked = getattr(played, key), getattr(game, key).low
        low = np.where(shortage.needy, side.low * (shortage.available / shortage.need), side.low)
        if not short and (low >= asked * (1 - tol)).all():
            played = replace(played, **{key: replace(side, low=low)})
            note = note or (
                f"The {key} need {shortage.need:.10g} and {shortage.available:.10g} is there for them. "
                "That is within the tolerance, so the totals are taken as balanced."
            )
        elif allow_shortfall and shortage.of_targets and not short:
            played, short = ship_all(played, shortage), True
        else:
            break
        shortage = find_shortage(played)
    return Admitted(game, played, shortage.explain(played) if shortage else None, note, short)


def rounded_inwards(game: Game) -> Game:
    """The game with the same whole plans, and whole bounds."""

    def down(values: Floats) -> Floats:
        return np.floor(values + ROUNDING)

    sources, targets = (
        replace(side, low=0.0 - down(-side.low), high=down(side.high)) for side in (game.sources, game.targets)
    )
    return replace(
        game, sources=sources, targets=targets, capacity=None if game.capacity is None else down(game.capacity)
    )


def why_not_whole(game: Game) -> str | None:
    """With whole bounds, a network that has a plan has a whole one."""
    tight = rounded_inwards(game)
    for side, asked in ((tight.sources, game.sources), (tight.targets, game.targets)):
        for node in np.flatnonzero(side.low > side.high)[:1]:
            low, high = asked.low[node], asked.high[node]
            total = f"exactly {low:.10g}" if low == high else f"between {low:.10g} and {high:.10g}"
            return f"No whole plan exists: the total of {side.names[node]} must be {total}, which no whole number is."
    shortage = find_shortage(tight)
    if shortage is None:
        return None
    said = shortage.explain(tight).removesuffix(SHIP_ALL)
    return said.replace("No plan exists:", "No whole plan exists: in whole units,")
