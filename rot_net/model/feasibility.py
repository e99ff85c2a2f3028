"""Whether any plan meets every minimum, and what can be shipped if none does.

In a bipartite network it is enough that the targets' minimums can be met within the sources' maximums,
and the other way round (Mendelsohn and Dulmage). Each is a maximum flow, and its cut names the culprits.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rot_net.model.errors import listing
from rot_net.model.game import Game, Side
from rot_net.model.jit import Floats, Mask, take
from rot_net.model.max_flow import find_cut

ROUNDING = 1e-9  # a shortfall below this share of the need is taken for rounding
MOST_EDGES_TO_CHOOSE = 200_000  # Past this, a linear program takes too long to choose who goes short.
SHIP_ALL = " To ship all there is, add --allow-shortfall."
CHOSEN_BEFOREHAND = (
    "Edge capacities limit what can be shipped, so how much each target goes short was fixed beforehand. "
    "The plan is the best for those amounts, and other amounts might do better."
)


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


def _best_totals(game: Game, shortage: Shortage, full: Mask, shared: Mask) -> Floats | None:
    """What each needy target gets when the `full` edges are full, and the `shared` ones are used to the best effect.

    It takes the utilities as linear and unattacked. None if the linear program does not ship all there is.
    """
    from scipy.optimize import linprog
    from scipy.sparse import csr_array

    assert game.capacity is not None
    part = game.on(shared)
    unit = shortage.need
    sources = part.sources
    targets = part.targets
    edges = np.arange(part.edge_count)
    by_source, by_target = (
        csr_array((np.ones(len(edges)), (side.node, edges)), shape=(len(side.names), len(edges)))
        for side in (sources, targets)
    )
    fixed = np.bincount(game.targets.node[full], game.capacity[full], len(targets.names))
    stock = np.where(shortage.drained, sources.high, 0.0)
    worth = sources.utility + targets.utility
    most = part.most()
    limits: Any = {
        "A_ub": by_target,
        "b_ub": np.maximum(targets.low - fixed, 0.0) / unit,
        "A_eq": by_source,
        "b_eq": stock / unit,
        "bounds": np.stack([np.zeros(len(edges)), most / unit], 1),
        "options": {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    }
    found: Any = linprog(-worth / (np.abs(worth).max() or 1.0), **limits)
    if not found.success:
        return None
    amounts = np.clip(found.x * unit, 0.0, most)
    if not np.allclose(by_source @ amounts, stock, rtol=ROUNDING, atol=0.0):
        return None
    totals: Floats = np.minimum(fixed + by_target @ amounts, targets.low)
    return totals


def _fixed_totals(game: Game, shortage: Shortage, full: Mask, shared: Mask) -> tuple[Floats, str | None]:
    """What each needy target gets in a plan that ships all there is, and a note unless no choice is better."""
    assert shortage.most is not None
    if np.bincount(game.sources.node[shared]).max(initial=0) <= 1:  # No source has a choice.
        return shortage.most, None
    # Bounds are told to others, so they must not depend on private utilities.
    best = None if game.private or shared.sum() > MOST_EDGES_TO_CHOOSE else _best_totals(game, shortage, full, shared)
    if best is None:
        return shortage.most, CHOSEN_BEFOREHAND
    linear = game.sources.shape is None and game.targets.shape is None
    return best, None if linear and not game.budget[shortage.needy].any() else CHOSEN_BEFOREHAND


def ship_all(game: Game, shortage: Shortage) -> tuple[Game, str | None]:
    """The game whose plans meet as much of the targets' minimums as can be met, and a note if it leaves some out.

    In each such plan the drained sources send all they have to the needy targets, which take no more than their
    minimums, and the other edges to those targets are full. If there are no others, the plan is still free to choose
    who goes short. No bound on a node can keep an edge full, so if there are, the choice is made here.
    """
    sources = game.sources
    targets = game.targets
    needy = shortage.needy
    low = np.where(needy, 0.0, targets.low)
    note = None
    into = needy[targets.node]
    from_drained = shortage.drained[sources.node]
    full = into & ~from_drained
    if game.capacity is not None and game.capacity[full].any():
        totals, note = _fixed_totals(game, shortage, full, into & from_drained)
        low = np.where(needy, totals * (1 - 1e-7), low)
    bounded = replace(
        game,
        sources=replace(sources, low=np.where(shortage.drained, sources.high, sources.low)),
        targets=replace(targets, low=low, high=np.where(needy, targets.low, targets.high)),
    )
    return bounded.on(into | ~from_drained), note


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
    played = game
    note = None
    short = False
    shortage = find_shortage(game, allow_shortfall)
    for _ in range(20):
        if shortage is None:
            break
        key = "targets" if shortage.of_targets else "sources"
        side = getattr(played, key)
        asked = getattr(game, key).low
        low = np.where(shortage.needy, side.low * (shortage.available / shortage.need), side.low)
        if not short and (low >= asked * (1 - tol)).all():
            played = replace(played, **{key: replace(side, low=low)})
            note = note or (
                f"The {key} need {shortage.need:.10g} and {shortage.available:.10g} is there for them. "
                "That is within the tolerance, so the totals are taken as balanced."
            )
        elif allow_shortfall and shortage.of_targets and not short:
            played, caveat = ship_all(played, shortage)
            note = " ".join(filter(None, [note, caveat])) or None
            short = True
        else:
            break
        shortage = find_shortage(played, allow_shortfall)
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
            low = asked.low[node]
            high = asked.high[node]
            total = f"exactly {low:.10g}" if low == high else f"between {low:.10g} and {high:.10g}"
            return f"No whole plan exists: the total of {side.names[node]} must be {total}, which no whole number is."
    shortage = find_shortage(tight)
    if shortage is None:
        return None
    said = shortage.explain(tight).removesuffix(SHIP_ALL)
    return said.replace("No plan exists:", "No whole plan exists: in whole units,")
