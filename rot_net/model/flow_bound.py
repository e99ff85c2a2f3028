"""A total flow that some best plan does not exceed, however generous the limits are.

A plan is a sum of paths and cycles. Choose a level, and call a node or an edge *tight* if its limit is at most that.
Suppose that no path or cycle of other nodes and edges gains, once each curve has been followed up to the level. Then
flow can be taken off every such path at no loss, until each path that is left touches a limit, a min or a curve at
the level. So those add up to a bound on the flow, and the lowest such level gives the least bound.
"""

from bisect import bisect_left
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rot_net.jit import Floats, Ints, Mask
from rot_net.model import shapes
from rot_net.model.shortest_paths import gaining_cycle

if TYPE_CHECKING:
    from rot_net.model.game import Game, Side

GENEROUS = 8  # A bound is sought only if it could be this many times below the one that is known.
LEVELS = [0.0, *(2.0**power for power in range(-100, 101))]
TIE = 1e-14  # A gain below this share of the utilities that make it up is their rounding.
LONGEST_GUESS = 32  # edges of a path whose gain the attacker is to take away
MOST_ARCS_SEARCHED = 5_000  # in all the tries to find an attack that leaves no path with a gain
OVERSHOOT = 1.8  # Projections that go beyond their target end in finitely many steps.
SHARES_SPENT = (0.75, 0.99)  # of the root of its budget. The more an attack leaves, the tighter is the bound.


class _Limits(NamedTuple):
    """Of each node of a side, or of each edge."""

    low: Floats | float
    high: Floats | float
    curved: Mask | bool = False

    def tight(self, level: float) -> Mask:
        return np.logical_or(np.less_equal(self.high, level), np.equal(self.low, self.high))

    def held(self, level: float) -> float:
        """The flow that these can account for."""
        return float(np.where(self.tight(level), self.high, np.maximum(self.low, level * self.curved)).sum())


class _Arcs(NamedTuple):
    """A graph of the hubs and one more vertex, the last, at which every path starts and ends."""

    tails: Ints
    heads: Ints
    gain: Floats
    vertices: int

    def gaining(self) -> Ints:
        """The arcs of a path or a cycle that gains. There are none if nothing does."""
        is_direct = self.tails == self.heads
        direct = np.where(is_direct, self.gain, 0.0)
        if direct.max(initial=0.0) > 0:
            return np.array([direct.argmax()])
        others = np.flatnonzero(~is_direct)
        cycle = gaining_cycle(self.tails[others], self.heads[others], self.gain[others], self.vertices)
        after = np.full(self.vertices, -1)
        after[cycle] = np.roll(cycle, -1)
        along = np.flatnonzero(after[self.tails] == self.heads)
        along = along[np.argsort(-self.gain[along])]  # Of parallel arcs, the best is on the cycle.
        return along[np.unique(self.tails[along], return_index=True)[1]]

    def best_gain_through(self) -> Floats:
        """Per arc, the gain of the best path that uses it. It is only a guess, since long paths are not followed."""

        def best_gain_to(tails: Ints, heads: Ints) -> Floats:
            best = np.full(self.vertices, -np.inf)
            best[-1] = 0.0
            for _ in range(min(self.vertices - 1, LONGEST_GUESS)):
                np.maximum.at(best, heads, best[tails] + self.gain)
                best[-1] = 0.0
            return best

        before = best_gain_to(self.tails, self.heads)[self.tails]
        after = best_gain_to(self.heads, self.tails)[self.heads]
        gain: Floats = before + self.gain + after
        return gain


def _node_limits(side: "Side") -> _Limits:
    curves = side.node_curves
    return _Limits(side.low, side.high, (curves.curvature > 0) | (curves.fairness > 0) if curves else False)


def _marginals(side: "Side", edges: Ints, amount: float) -> list[Floats]:
    """What one more unit on each edge is worth to a side, beyond this amount: by the edge's curve, and the node's."""
    marginals = [side.utility[edges]]
    if side.shape is not None and side.threshold is not None:
        marginals[0] *= shapes.slopes(side.shape[edges], side.threshold[edges], np.full(len(edges), amount))
    if curves := side.node_curves:
        marginals.append(curves.slope(np.full(len(side.names), amount))[side.node[edges]])
    return marginals


class _Network:
    def __init__(self, game: "Game") -> None:
        self.game = game
        hubs = game.hubs if game.free is None else None  # Once they are halved, they are nodes like any other.
        self.hub_count = len(hubs.low) if hubs else 0
        self.sources = _node_limits(game.sources)
        self.targets = _node_limits(game.targets)
        self.supplies = _Limits(0.0, hubs.supply if hubs else np.empty(0))
        self.demand = float(hubs.demand.sum()) if hubs else 0.0
        if hubs:
            self.targets = self.targets._replace(
                low=np.concatenate([game.targets.low[: -self.hub_count], hubs.low]),
                high=np.concatenate([game.targets.high[: -self.hub_count], hubs.high]),
            )
        curved: Mask | bool = False
        for side in (game.sources, game.targets):
            if side.shape is not None:
                curved = curved | (side.shape != shapes.LINEAR)
        floor = 0.0 if game.floor is None else game.floor
        self.edges = _Limits(floor, np.inf if game.capacity is None else game.capacity, curved)

    def held(self, level: float) -> float:
        kinds = (self.sources, self.targets, self.supplies, self.edges)
        return self.demand + sum(limits.held(level) for limits in kinds)

    def _vertices(self, side: "Side", edges: Ints) -> Ints:
        hub = side.node[edges] - (len(side.names) - self.hub_count)
        return np.where(hub < 0, self.hub_count, hub)

    def _arcs(self, edges: Ints, level: float) -> _Arcs:
        """The edges are the first arcs. The others are hubs' own supplies."""
        game = self.game
        marginals = [*_marginals(game.sources, edges, level), *_marginals(game.targets, edges, level)]
        gain = sum(marginal - TIE * np.abs(marginal) for marginal in marginals)
        suppliers = np.flatnonzero(~self.supplies.tight(level))
        return _Arcs(
            tails=np.concatenate([self._vertices(game.sources, edges), np.full(len(suppliers), self.hub_count)]),
            heads=np.concatenate([self._vertices(game.targets, edges), suppliers]),
            gain=np.concatenate([gain, np.zeros(len(suppliers))]),
            vertices=self.hub_count + 1,
        )

    def bound(self, level: float) -> float:
        """It is infinite if some path gains."""
        game = self.game
        tight = self.sources.tight(level)[game.sources.node] | self.targets.tight(level)[game.targets.node]
        edges = np.flatnonzero(~(tight | self.edges.tight(level)))
        arcs = self._arcs(edges, level)
        if not len(arcs.gaining()):
            return self.held(level)
        for share in SHARES_SPENT if game.budget.any() and not game.lowers_thresholds else ():
            # The proof in `_under_attack` is for a budget of squares, so an attack_total deters nothing here.
            cuts = self._deterrent(edges, arcs, share * np.sqrt(game.budget) * ~game.is_summed)
            if cuts is not None:
                return self._under_attack(self.held(level), edges, cuts)
        return np.inf

    def _deterrent(self, edges: Ints, arcs: _Arcs, radius: Floats) -> Floats | None:
        """An attack that leaves no path with a gain, if one is found.

        From a first guess, it projects in turn onto the attacks that stop one more path, and onto the allowed ones.
        """
        deepest = np.minimum(radius[self.game.targets.node[edges]], self.game.cut_limit(edges))
        cuts = self._allowed(edges, arcs.best_gain_through()[: len(edges)].clip(0.0) * (1 + 1e-9), radius)
        for _ in range(1 + MOST_ARCS_SEARCHED // (len(edges) + 100)):
            left = arcs._replace(gain=arcs.gain - np.pad(cuts, (0, len(arcs.gain) - len(edges))))
            path = left.gaining()
            if not len(path):
                return cuts
            gain = float(left.gain[path].sum())
            path = path[path < len(edges)]
            path = path[cuts[path] < deepest[path]]
            if not len(path) or gain > (deepest - cuts)[path].sum():
                break
            cuts[path] += OVERSHOOT * gain / len(path)
            cuts = self._allowed(edges, cuts, radius)
        return None

    def _allowed(self, edges: Ints, wanted: Floats, radius: Floats) -> Floats:
        """The attack that is wanted on these edges, brought within each target's radius."""
        game = self.game
        targets = game.targets
        node = targets.node[edges]
        wanted = np.minimum(wanted, game.cut_limit(edges))
        if targets.shape is not None:
            wanted[targets.shape[edges] != shapes.LINEAR] = 0.0
        length = np.sqrt(np.bincount(node, wanted**2, len(game.budget)))
        cuts: Floats = wanted * np.divide(radius, length, out=np.ones(len(length)), where=length > radius)[node]
        return cuts

    def _under_attack(self, held: float, edges: Ints, cuts: Floats) -> float:
        """The bound where only the attack `cuts` keeps the paths from gaining.

        A worst attack is u = min(L, t·(φ(π) − c)) for some t. Say that the flow H is accounted for, and that `cuts`
        leaves S of a budget's root. If t ≤ S/H, H draws so little of the attack that the rest of the flow meets one
        as bad as `cuts`. If t > S/H, an edge meets its own cut once it carries c + cut·H/S. Where hubs are attacked,
        the flow that one node accounts for in this way adds to the H of the next.
        """
        game = self.game
        targets = game.targets
        node = targets.node[edges]
        count = len(game.budget)
        deterred = np.bincount(node, cuts, count) > 0
        watched = edges[deterred[node]]
        held += game.attack_cost * len(watched)
        if targets.shape is not None and targets.threshold is not None:
            curved = watched[targets.shape[watched] != shapes.LINEAR]
            highest = shapes.heights(targets.shape[curved], targets.threshold[curved], np.full(len(curved), LEVELS[-1]))
            held += float(highest.sum())
        spare = np.sqrt(game.budget) - np.sqrt(np.bincount(node, cuts**2, count))
        growth = np.bincount(node, cuts, count)[deterred] / spare[deterred]
        if deterred[count - self.hub_count :].any():
            return held * float(np.exp(min(np.log1p(growth).sum(), 200.0)))
        return held * (1.0 + float(growth.sum()))


def flow_bound(game: "Game", known: float) -> float:
    """A flow that no node or edge exceeds in some best plan, or else infinity. `known` is one that is had already."""
    network = _Network(game)
    if GENEROUS * network.held(0.0) > known:
        return np.inf
    highest = bisect_left(LEVELS, True, key=lambda level: GENEROUS * network.held(level) > known) - 1
    bounds = [network.bound(LEVELS[highest])]

    def is_bounded(level: float) -> bool:
        bounds.append(network.bound(level))
        return bounds[-1] < np.inf

    if bounds[0] < np.inf and not is_bounded(0.0):
        bisect_left(LEVELS, True, 1, highest, key=is_bounded)
    return min(bounds) or 1.0  # With nothing to ship, any bound will do.
