"""Rewrites each hub as two halves, a target and a source, which a free edge joins.

Let B be a total that the hub's intake need not exceed. The target half takes exactly B: what comes in, and the rest by
the free edge. The source half ships B, less the hub's demand, plus whatever it adds of its supply: what goes out, and
the same free edge. So goods are conserved, and solvers, methods and the audit need no third kind of node.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from rot_net.jit import Floats, Ints, Mask
from rot_net.model.errors import InputError
from rot_net.model.feasibility import rounded_inwards
from rot_net.model.flow_bound import flow_bound
from rot_net.model.game import Game, Hubs, Owners, Side
from rot_net.model.shortest_paths import gaining_cycle

HEADROOM = 1.05  # B is kept from binding, where it would distort the prices.
TIGHTENINGS = 8
IDLE_SHARE = 1e-3  # A hub's balance is measured against what passes through it, or this share of B if that is more.


class _Intake:
    """Finds B. A best plan is a sum of paths and cycles, each of which gains or else serves a minimum."""

    def __init__(self, game: Game, hubs: Hubs, by_bounds: bool = False) -> None:
        """`by_bounds` takes any route to gain, unless nothing limits it: the problem would then be unbounded."""
        self.game = game
        self.by_bounds = by_bounds
        self.hubs = hubs
        self.senders = game.hubs_in(game.sources)
        self.receivers = game.hubs_in(game.targets)
        self.names = game.targets.names[self.receivers]
        self.capacity = np.full(game.edge_count, np.inf) if game.capacity is None else game.capacity
        floors = 0.0 if game.floor is None else float(game.floor.sum())
        self.forced = floors + float(hubs.low.sum())  # the minimums that a cycle can serve

    def most_delivered(self) -> float:
        game = self.game
        sources = game.sources
        targets = game.targets
        sent = np.minimum(sources.high, sources.totals(self.capacity))[: self.senders.start]
        taken = np.minimum(targets.high, targets.totals(self.capacity))[: self.receivers.start]
        return float(min(sent.sum() + self.hubs.supply.sum(), taken.sum() + self.hubs.demand.sum()))

    def _on_paths(self) -> float:
        sources = self.game.sources
        targets = self.game.targets
        most = self.most_delivered()
        needed = self.forced + float(sources.low.sum() + targets.low.sum() + self.hubs.demand.sum())
        if self.by_bounds:
            limits = np.concatenate([sources.high, targets.high, self.capacity, self.hubs.high, self.hubs.supply])
            return min(most, needed + float(limits[np.isfinite(limits)].sum()))
        worths = [
            sources.utility,
            targets.utility,
            sources.curves_or_flat().first_unit,
            targets.curves_or_flat().first_unit,
        ]
        return most if any((worth > 0).any() for worth in worths) else min(most, needed)

    def edges_on_cycles(self) -> tuple[Ints, Ints, Ints, Floats]:
        """Their numbers, the hubs at their two ends, and the limit on each."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components

        count = self.game.hub_count
        tails = self.game.sources.node - self.senders.start
        heads = self.game.targets.node - self.receivers.start
        edges = np.flatnonzero((tails >= 0) & (heads >= 0))
        graph: Any = csr_array((np.ones(len(edges)), (tails[edges], heads[edges])), shape=(count, count))
        _, group = connected_components(graph, connection="strong")
        edges = edges[group[tails[edges]] == group[heads[edges]]]
        return edges, tails[edges], heads[edges], np.minimum(self.capacity[edges], self.hubs.high[heads[edges]])

    def _on_cycles(self) -> Floats:
        """Per hub. It refuses a cycle that gains without limit."""
        game = self.game
        count = game.hub_count
        edges, tails, heads, limit = self.edges_on_cycles()
        on_cycle = np.bincount(heads, minlength=count) > 0
        gain = game.sources.utility + game.targets.utility + game.targets.curves_or_flat().first_unit[game.targets.node]
        if not self.by_bounds and not gaining_cycle(tails, heads, gain[edges], count):
            return np.where(on_cycle, self.forced, 0.0)
        endless = np.isinf(limit)
        if cycle := gaining_cycle(tails[endless], heads[endless], gain[edges[endless]], count):
            route = " to ".join(f'"{self.names[hub]}"' for hub in [*cycle, cycle[0]])
            raise InputError(
                f"the problem is unbounded: the cycle from {route} gains, and nothing limits how much goes round it. "
                "Give one of those hubs a max, or one of its edges a capacity."
            )
        return np.where(on_cycle, self.forced + limit[~endless].sum(), 0.0)

    def _tightened(self, most: Floats) -> Floats:
        """A hub takes in no more than its neighbours can send, nor than it can keep and pass on."""
        sources = self.game.sources
        targets = self.game.targets
        sent = sources.high.copy()
        taken = targets.high.copy()
        for _ in range(TIGHTENINGS):
            sent[self.senders] = np.maximum(most + self.hubs.supply - self.hubs.demand, 0.0)
            taken[self.receivers] = most
            coming = targets.totals(np.minimum(self.capacity, sent[sources.node]))[self.receivers]
            going = sources.totals(np.minimum(self.capacity, taken[targets.node]))[self.senders]
            most = np.minimum(most, np.minimum(coming, going + self.hubs.demand))
        return most

    def _useful_flow(self, known: float) -> float:
        """Beside hubs, the only numbers that parties may bring themselves are costs that are not negative."""
        game = self.game
        if not (game.sized_by_bounds and game.minimize):
            return flow_bound(game, known)
        sources = replace(game.sources, utility=np.maximum(game.sources.utility, 0.0))
        targets = replace(game.targets, utility=np.maximum(game.targets.utility, 0.0))
        return flow_bound(replace(game, sources=sources, targets=targets).without_attack(), known)

    def bounds(self) -> Floats:
        hubs = self.hubs
        most = self._tightened(np.minimum(hubs.high, self._on_paths() + self._on_cycles()))
        if not self.by_bounds:
            most = np.minimum(most, self._useful_flow(float(most.max())))
        elif not limits_every_route(self.game):  # Curves or an attack may end a gain only beyond every limit.
            most[_Intake(self.game, hubs).bounds() > np.ceil(HEADROOM * np.maximum(most, hubs.demand + hubs.low))] = (
                np.inf
            )
        for hub in np.flatnonzero(np.isinf(most))[:1]:
            raise InputError(f'nothing limits how much passes through the hub "{self.names[hub]}". Give it a max.')
        most = HEADROOM * np.maximum(most, np.maximum(hubs.low, hubs.demand))
        # An integer B keeps integer plans integer.
        return np.minimum(np.ceil(most) if most.max() >= 1 else most, hubs.high)


def limits_every_route(game: Game) -> bool:
    """Whether bounds alone limit every path and every cycle through the hubs."""
    assert game.hubs is not None
    intake = _Intake(game, game.hubs)
    _, tails, heads, limit = intake.edges_on_cycles()
    endless = np.isinf(limit)
    has_endless_cycle = gaining_cycle(tails[endless], heads[endless], np.ones(endless.sum()), game.hub_count)
    return not has_endless_cycle and min(intake.most_delivered(), game.hubs.high.sum()) < np.inf


def _is_whole(values: Floats) -> bool:
    return bool((values == np.floor(values)).all())


def has_whole_hubs(game: Game) -> bool:
    """Whether the bounds of the halves, and of the free edges, are integers."""
    bounds = [*(game.hubs or ()), game.targets.high[game.hubs_in(game.targets)]]
    return all(map(_is_whole, bounds))


def _appended(column: Any, count: int, value: object) -> Any:
    return None if column is None else np.concatenate([column, np.full(count, value, column.dtype)])


def _half(side: Side, hubs: slice, low: Floats, high: Floats) -> Side:
    return replace(
        side,
        low=np.concatenate([side.low[: hubs.start], low]),
        high=np.concatenate([side.high[: hubs.start], high]),
        node=np.concatenate([side.node, np.arange(hubs.start, len(side.names), dtype=np.int32)]),
        utility=_appended(side.utility, len(low), 0.0),
        shape=_appended(side.shape, len(low), 0),
        threshold=_appended(side.threshold, len(low), 0.0),
        attack_limit=_appended(side.attack_limit, len(low), np.inf),
    )


def halved(game: Game, by_bounds: bool = False, whole: bool = False, may_go_short: bool = False) -> Game:
    """The game to play. Its last edges are the free ones, in the order of the hubs.

    `by_bounds` keeps the utilities out of each hub's total, which its partners can tell from their edges' sizes.
    A `whole` plan meets mins that are rounded up, and a hub that `may_go_short` can pass on what it would have kept.
    Either may need more room.
    """
    hubs = game.hubs
    if hubs is None or game.free is not None:
        return game
    needy = game.with_hard_minimums()
    roomy = needy.hubs or hubs
    if may_go_short:
        roomy = roomy._replace(supply=hubs.supply + hubs.demand)
    intake = _Intake(replace(needy, hubs=roomy), roomy, by_bounds)
    total = intake.bounds()
    if whole:
        total = np.minimum(np.ceil(np.maximum(total, _Intake(rounded_inwards(intake.game), roomy).bounds())), hubs.high)
    passed_on = total - hubs.demand
    capacity = None
    if game.capacity is not None or hubs.low.any():
        capacity = np.concatenate([intake.capacity, np.where(hubs.low > 0, total - hubs.low, np.inf)])
    return replace(
        game,
        sources=_half(game.sources, intake.senders, np.maximum(passed_on, 0.0), passed_on + hubs.supply),
        targets=_half(game.targets, intake.receivers, total, total),
        capacity=capacity,
        floor=_appended(game.floor, len(total), 0.0),
        owners=game.owners and Owners(game.owners.sources, game.owners.targets),
        free=np.arange(game.edge_count + len(total)) >= game.edge_count,
    )


def with_free_amounts(game: Game, plan: Floats) -> Floats:
    """A plan on all the game's edges, with each free edge carrying what its hub does not take in."""
    if game.free is None:
        return plan
    shipped = game.shipped(plan)
    unused = np.maximum(game.targets.high - game.targets.totals(shipped), 0.0)
    return np.where(game.free, unused[game.targets.node], shipped)


def hub_mask(game: Game, side: Side) -> Mask:
    is_hub = np.zeros(len(side.names), np.bool_)
    is_hub[game.hubs_in(side)] = True
    return is_hub
