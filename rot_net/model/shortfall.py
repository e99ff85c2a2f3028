"""Lower minimums for a game whose own cannot all be met: by a rounding error, or so that a plan ships all there is."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rot_net.jit import Floats
from rot_net.model.feasibility import Refusal, Shortage, find_shortage, why_no_plan
from rot_net.model.game import Game, Side
from rot_net.model.hubs import hub_mask

MOST_REPAIRS = 20  # Balancing one set of nodes can show that another is short.


class Balanced(NamedTuple):
    game: Game
    note: str | None  # if it has lower minimums
    refusal: Refusal | None  # if it still has no plan


def balanced(asked: Game, tol: float, worst: bool = False) -> Balanced:
    """Lower the minimums that are out of reach, unless one would end more than `tol` below the user's."""
    if asked.hubs or asked.floor is not None:  # A shortage there is not that of the minimums alone.
        return Balanced(asked, None, why_no_plan(asked))
    game = asked
    note = None
    shortage = find_shortage(game, worst)
    for _ in range(MOST_REPAIRS):
        if shortage is None:
            break
        role = "targets" if shortage.of_targets else "sources"
        side = getattr(game, role)
        low = np.where(shortage.needy, side.low * (shortage.available / shortage.need), side.low)
        if not (low >= getattr(asked, role).low * (1 - tol)).all():
            break
        note = note or (
            f"The {role} need {shortage.need:.10g} and {shortage.available:.10g} is there for them. "
            "That is within the tolerance, so the totals are taken as balanced."
        )
        game = replace(game, **{role: replace(side, low=low)})
        shortage = find_shortage(game, worst)
    return Balanced(game, note, shortage.refusal(game) if shortage else None)


def _worst_shortage(game: Game, demands: Floats) -> Shortage | None:
    """A hub's demand counts as a further target, after the others, which the hub alone serves."""
    if game.hubs is None:
        return find_shortage(game.above_floors(), worst=True)
    count = len(demands)
    senders = np.arange(len(game.sources.names))[game.hubs_in(game.sources)]
    sources = game.sources
    targets = game.targets
    room = sources.high + np.pad(demands, (len(sources.names) - count, 0))
    nothing = np.zeros(game.edge_count + count)
    with_demands = Game(
        Side(sources.names, 0 * sources.low, room, np.append(sources.node, senders), nothing),
        Side(
            targets.names + game.layout.hub_names,
            np.append(targets.low, demands),
            np.append(targets.high, demands),
            np.append(targets.node, len(targets.names) + np.arange(count)),
            nothing,
        ),
        np.zeros(len(targets.names) + count),
        capacity=None if game.capacity is None else np.pad(game.capacity, (0, count), constant_values=np.inf),
        floor=None if game.floor is None else np.pad(game.floor, (0, count)),
    )
    return find_shortage(with_demands.above_floors(), worst=True)


def ship_all(game: Game) -> Game:
    """The game whose plans meet as much of the demands as can be met. Its hubs have been halved.

    Every such plan fills one minimum cut. The drained sources send all they have to the needy targets, which take no
    more than their minimums, and the other edges to those targets are full. Edges from a drained source to any other
    target get no room beyond their min. That follows from bounds alone, and the plan still chooses who goes short.
    """
    demands = game.hubs.demand if game.hubs else np.empty(0)
    shortage = _worst_shortage(game, demands)
    if shortage is None or not shortage.of_targets:
        return game
    sources = game.sources
    targets = game.targets
    drained = shortage.drained
    needy, is_short_hub = np.split(shortage.needy, [len(targets.names)])
    floor = np.zeros(game.edge_count) if game.floor is None else game.floor
    capacity = np.full(game.edge_count, np.inf) if game.capacity is None else game.capacity
    is_full = needy[targets.node] & ~drained[sources.node]
    is_closed = drained[sources.node] & ~needy[targets.node]
    goes_short = needy & ~hub_mask(game, targets)
    target_low = np.where(goes_short, 0.0, targets.low)
    target_high = np.where(goes_short, np.maximum(targets.low, targets.totals(floor)), targets.high)
    source_low = np.where(drained, sources.high, sources.low)
    source_high = sources.high.copy()
    capacity, floor = np.where(is_closed, floor, capacity), np.where(is_full, capacity, floor)
    hubs = game.hubs
    if hubs and game.free is not None:
        senders = game.hubs_in(sources)
        unmet = np.where(is_short_hub, demands, 0.0)
        source_high[senders] += unmet
        # A drained hub adds all its supply, so only what it leaves of its demand is still open.
        hubs = hubs._replace(
            supply=np.where(drained[senders], unmet, hubs.supply),
            demand=demands - np.where(drained[senders], hubs.supply, 0.0),
        )
        # A full free edge keeps its hub at its min. A smaller total does the same, with no min on that edge.
        unused = floor[game.free]
        for bound, halves in ((source_low, senders), (source_high, senders)):
            bound[halves] = np.maximum(bound[halves] - unused, 0.0)
        for bound in (target_low, target_high):
            bound[game.hubs_in(targets)] -= unused
        capacity[game.free] -= unused
        floor[game.free] = 0.0
    return replace(
        game,
        sources=replace(sources, low=source_low, high=source_high),
        targets=replace(targets, low=target_low, high=target_high),
        capacity=capacity if np.isfinite(capacity).any() else None,
        floor=floor if floor.any() else None,
        hubs=hubs,
    )


def without_closed_edges(game: Game) -> Game:
    """A hub keeps its free edge."""
    if game.capacity is None:
        return game
    game = game.on((game.capacity > 0) | (game.free is not None and game.free))
    assert game.capacity is not None
    return game if np.isfinite(game.capacity).any() else replace(game, capacity=None)
