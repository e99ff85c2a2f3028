"""Both ends of the duality gap, worked out again from the whole game. `verify` and the central solvers rest on it.

    value = Σ δ·φ(π) + γ·ψ(π) + Σ f(T)  −  Σ over targets of max over A of u·(φ(π) − c)
    bound = Σ over nodes of the most that each could gain alone, at the prices α and under the attack u,  + c·Σu

It repeats the mathematics of `LocalProblem` and `UncertaintySet` on purpose, in plain NumPy, and must import none
of it: a mistake there would otherwise pass its own check.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from rot_net.audit.tally import Action, Verdict
from rot_net.jit import Floats, Ints, Mask, take
from rot_net.model.features import GENERAL
from rot_net.model.game import Game, Hubs, Side
from rot_net.model.shapes import NAMES, THRESHOLD

IDLE = 1e-3  # A hub is idle if less than this share of the plan's largest amount passes through it.


# The units in which a plan that is all but empty is measured
SUPPORTS = GENERAL
HUGE = 1e100


def _smallest(columns: list[Floats]) -> float:
    return min(float(np.abs(column).min(where=column != 0, initial=np.inf)) for column in columns)


def _taking_part(side: Side) -> Mask:
    """A node with no edge is in no part of the network, so its numbers are the unit of none."""
    return np.bincount(side.node, minlength=len(side.names)) > 0


def least_utility(game: Game) -> float:
    """The smallest worth of a unit that the problem names. It is infinite if there is none."""
    columns = [game.sources.utility, game.targets.utility, np.sqrt(game.budget[_taking_part(game.targets)])]
    for side in (game.sources, game.targets):
        if curves := side.node_curves:
            columns.append(curves.magnitude[_taking_part(side)])
        if side.attack_limit is not None:
            columns.append(side.attack_limit[game.budget[side.node] > 0])
    return _smallest(columns)


def least_amount(game: Game) -> float:
    """The smallest amount that the user's problem names, or over which a curve falls by the least utility."""
    columns = [game.shipped(column) for column in (game.capacity, game.floor) if column is not None]
    columns += game.hubs or ()
    columns += [game.shortage.wanted] if game.shortage else []
    for side in (game.sources, game.targets):
        plain = slice(game.hubs_in(side).start)
        columns += [side.low[plain], side.high[plain]]
        if side.threshold is not None:
            columns.append(side.threshold[side.shape == THRESHOLD])
        if side.curvature is not None:
            columns.append(least_utility(game) / side.curvature[(side.curvature > 0) & _taking_part(side)])
    return _smallest(columns)


def useful_part(game: Game, plan: Floats) -> Floats:
    """The plan without the flow that no best plan needs, such as a free cycle's, which a generous limit allows."""
    return np.minimum(game.shipped(plan), game.size)


class Balance(NamedTuple):
    """Whether goods are conserved at the hubs. Each has a number for each hub.

    It reads the plan and the user's own numbers. A hub's total B and an edge's size can only make a tolerance stricter.
    """

    coming: Floats
    going: Floats
    made: Floats  # from nothing, beyond its supply
    lost: Floats
    off: Floats  # the larger of those two, as a share of what passes through
    short: Floats  # the share of its min that does not come in

    @staticmethod
    def of(game: Game, hubs: Hubs, plan: Floats) -> "Balance":
        """`game` is one that is played."""
        shipped = game.shipped(plan)
        receivers = game.hubs_in(game.targets)
        coming = game.targets.totals(shipped)[receivers]
        going = game.sources.totals(shipped)[game.hubs_in(game.sources)]
        added = going + hubs.demand - coming
        made = np.maximum(added - hubs.supply, 0.0)
        lost = np.maximum(-added, 0.0)
        least = least_amount(game)
        largest = max(float(useful_part(game, plan).max(initial=0.0)), min(least, 1.0))
        idle = min(IDLE * largest, least / IDLE)
        # Under a shortfall, a hub that must ship all of its supply has that as a negative demand.
        forced = np.maximum(-hubs.demand, 0.0)
        useful = game.targets.high[receivers] + np.clip(added, 0.0, hubs.supply) + forced
        through = np.maximum(np.minimum(np.maximum(coming, going + hubs.demand + forced), useful), idle)
        short = np.maximum(hubs.low - coming, 0.0) / np.maximum(hubs.low, idle)
        return Balance(coming, going, made, lost, np.maximum(made, lost) / through, short)


class Victims(NamedTuple):
    """The edges into compromised targets."""

    edges: Ints
    node: Ints  # per edge: its target, counted among the compromised ones
    limit: Floats  # per edge: L
    budget: Floats  # per compromised target: κ
    is_summed: Mask  # per compromised target: whether Σu ≤ √κ holds, in place of Σu² ≤ κ

    @staticmethod
    def of(game: Game) -> "Victims":
        compromised = game.budget > 0
        edges = np.flatnonzero(take(compromised, game.targets.node))
        node = take(np.cumsum(compromised) - 1, take(game.targets.node, edges))
        return Victims(edges, node, game.cut_limit(edges), game.budget[compromised], game.is_summed[compromised])

    def totals(self, values: Floats) -> Floats:
        return np.bincount(self.node, values, len(self.budget)).astype(np.float64, copy=False)


def worst_perturbation(victims: Victims, gain: Floats) -> Floats:
    """The u with the largest u·gain."""
    gain = np.maximum(gain, 0.0) + 0.0
    cuts = _worst_within_budget(victims, gain)
    if victims.is_summed.any():
        cuts = np.where(victims.is_summed[victims.node], _worst_within_total(victims, gain), cuts)
    return cuts


def _worst_within_total(victims: Victims, gain: Floats) -> Floats:
    """It is L where the gain is above a level, and what is left of the total where it is at that level.

    The level is the least at which the total is kept, by bisection on its bits.
    """
    total = np.sqrt(victims.budget)
    limit = np.minimum(victims.limit, total[victims.node])

    def above(level: Ints) -> Floats:
        return np.where(gain.view(np.int64) > level[victims.node], limit, 0.0)

    too_low = np.zeros(len(total), np.int64)
    enough = np.full(len(total), np.inf).view(np.int64)
    for _ in range(63):
        middle = too_low + (enough - too_low) // 2
        overspends = victims.totals(above(middle)) > total
        too_low = np.where(overspends, middle, too_low)
        enough = np.where(overspends, enough, middle)
    full = above(enough)
    tied = above(too_low) - full
    share = np.minimum(total - victims.totals(full), victims.totals(tied)) / np.maximum(victims.totals(tied), 1e-300)
    return full + tied * share[victims.node]


def _worst_within_budget(victims: Victims, gain: Floats) -> Floats:
    """It is min(L, t·gain), with each target's t as large as its budget allows."""
    capped = np.zeros(len(gain), np.bool_)
    while True:
        left = np.maximum(victims.budget - victims.totals(np.where(capped, victims.limit, 0.0) ** 2), 0.0)
        free = np.sqrt(victims.totals(np.where(capped, 0.0, gain) ** 2))
        stretch = np.divide(np.sqrt(left), free, out=np.zeros(len(free)), where=free > 0)
        cuts = gain * stretch[victims.node]
        beyond = (cuts > victims.limit) & ~capped
        if not beyond.any():
            return np.where(capped, victims.limit, cuts)
        capped |= beyond


class _Move(NamedTuple):
    """Per edge, what an attacker does when a unit of its budget has the price ν."""

    left: Floats  # the edge's worth, plus what the attacker pays, counting ν·spent
    cut: Floats
    drop: Floats
    spent: Floats


def _least_price(overspends: Callable[[Floats], Mask], lower: Floats, upper: Floats) -> Floats:
    """The least ν at which the budget is kept, by bisection on its logarithm."""
    for _ in range(52):
        middle = np.sqrt(lower) * np.sqrt(upper)
        over = overspends(middle)
        lower = np.where(over, middle, lower)
        upper = np.where(over, upper, middle)
    return upper


def _pulling_below(utility: Floats, threshold: Floats, cost: float, nu: Floats) -> _Move:
    """The least (δ − u)(ζ − v) + c(u + v) + ν(u² + v²) for u ≤ δ and v ≤ ζ: on a side of that box, or within it."""

    def best_cut(drop: Floats) -> Floats:
        return np.clip((threshold - drop - cost) / (2 * nu), 0.0, utility)

    def best_drop(cut: Floats) -> Floats:
        return np.clip((utility - cut - cost) / (2 * nu), 0.0, threshold)

    none = np.zeros(len(nu))
    curvature = 4 * nu * nu - 1
    inner = np.divide(2 * nu * (utility - cost) - threshold + cost, curvature, out=none.copy(), where=curvature > 0)
    inner = np.clip(inner, 0.0, threshold)
    cuts = np.stack([none, utility, best_cut(none), best_cut(threshold), best_cut(inner)])
    drops = np.stack([best_drop(none), best_drop(utility), none, threshold, inner])
    spent = cuts * cuts + drops * drops
    left = (utility - cuts) * (threshold - drops) + cost * (cuts + drops) + nu * spent
    best = (left.argmin(axis=0), np.arange(len(nu)))
    return _Move(left[best], cuts[best], drops[best], spent[best])


def worst_threshold_attack(game: Game, victims: Victims, plan: Floats, curve: Floats) -> tuple[Floats, Floats, float]:
    """The attack (u, v) on the victims' edges, and the guarantee G of `threshold_attack.py`.

    G is a lower bound on what those edges are worth, for any price ν of each budget. `curve` is φ(π).
    """
    assert game.targets.shape is not None and game.targets.threshold is not None
    edges = victims.edges
    cost = game.attack_cost
    utility = game.targets.utility[edges]
    threshold = game.targets.threshold[edges]
    lowerable = game.targets.shape[edges] == THRESHOLD
    uncapped = np.where(lowerable, plan[edges], curve[edges])
    budget = victims.budget[victims.node]
    radius = np.sqrt(budget)
    deepest = np.clip(utility, 0.0, radius)
    # Below its own price, one edge alone would take more than the whole budget.
    scale = (np.abs(utility) + threshold + radius) / radius
    own_price = _least_price(
        lambda nu: _pulling_below(np.abs(utility), threshold, cost, nu).spent > budget, 1e-14 * scale, scale
    )

    def best_move(prices: Floats) -> _Move:
        nu = prices[victims.node]
        cut = np.clip((uncapped - cost) / (2 * nu), 0.0, deepest)
        cutting = _Move((utility - cut) * uncapped + cost * cut + nu * cut * cut, cut, 0 * cut, cut * cut)
        pulling = _pulling_below(np.abs(utility), threshold, cost, np.maximum(nu, own_price))
        pulling = pulling._replace(
            left=pulling.left - np.maximum(own_price - nu, 0.0) * budget,
            spent=np.where(nu < own_price, budget, pulling.spent),
        )
        return _Move(*np.where(lowerable & (pulling.left < cutting.left), pulling, cutting))

    largest = np.full(len(victims.budget), max(cost, 1e-100))
    np.maximum.at(largest, victims.node, np.maximum(plan[edges], np.abs(utility)))
    scale = largest / np.sqrt(victims.budget)
    prices = _least_price(
        lambda nu: victims.totals(best_move(nu).spent) > victims.budget * (1 + 1e-14), 1e-14 * scale, 1e6 * scale
    )
    move = best_move(prices)
    return move.cut, move.drop, float(move.left.sum() - (prices * victims.budget).sum())


class Answer(NamedTuple):
    """A claim, per edge. None of it is taken on trust."""

    plan: Floats
    prices: Floats  # α
    cuts: Floats  # u, the perturbation of utilities
    drops: Floats | None = None  # v, that of thresholds
    hints: tuple[Floats, Floats] | None = None  # each source's and target's multiplier
    rounds: int = 0

    def on(self, edges: Ints) -> "Answer":
        drops = None if self.drops is None else self.drops[edges]
        return Answer(self.plan[edges], self.prices[edges], self.cuts[edges], drops)


class Exposure(NamedTuple):
    """What a plan is worth, per edge, and in all under its own worst attack."""

    worth: Floats
    loss: Floats  # to that attack
    guarantee: float  # counting what the attacker pays
    gross: float  # Σ |utility|
    utility: float  # with no attack, counting the nodes' curves


class _Curve(NamedTuple):
    height: Callable[[Floats, Floats], Floats]  # φ(π), from π and ζ
    peak: Callable[[Floats, Floats, Floats], Floats]  # from δ, a cost p < δ, and ζ: where δ·φ′(π) has fallen to p


# Each starts with a slope of 1. A curve that is missing here is an error, and is never taken for linear.
_CURVES = {
    "linear": _Curve(
        height=lambda amount, threshold: amount,
        peak=lambda utility, cost, threshold: np.full(len(cost), np.inf),
    ),
    "log": _Curve(
        height=lambda amount, threshold: np.log1p(np.abs(amount)),
        peak=lambda utility, cost, threshold: np.where(cost > 1e-200, utility / np.maximum(cost, 1e-200) - 1, np.inf),
    ),
    "threshold": _Curve(
        height=np.minimum,
        peak=lambda utility, cost, threshold: np.where(cost >= 0.0, threshold, np.inf),
    ),
}


class _Kink(NamedTuple):
    """A shortage cost. Per node, a total T is also worth the lesser of  below·(T − at)  and  above·(T − at)."""

    at: Floats
    below: Floats
    above: Floats

    @classmethod
    def of(cls, game: Game, side: Side) -> "_Kink | None":
        if game.shortage is None:
            return None
        cost, wanted, kept = game.shortage
        if side is game.targets:
            return cls(wanted, cost * (wanted > 0), 0 * cost)
        at, above = np.zeros((2, len(side.names)))
        hubs = game.hubs_in(side)
        at[hubs] = side.high[hubs] - kept[game.hubs_in(game.targets)]
        above[hubs] = -(cost * (kept > 0))[game.hubs_in(game.targets)]
        return cls(at, 0 * at, above)


class _Totals(NamedTuple):
    """Per node, a total T between `low` and `high` is worth  constant + b·T − a·T²/2 + ω·log(1 + T)."""

    low: Floats
    high: Floats
    curve: tuple[Floats, Floats, Floats] | None = None  # b, a and ω
    constant: Floats | float = 0.0
    kink: "_Kink | None" = None

    def worth(self, total: Floats) -> Floats:
        assert self.curve is not None
        linear, square, log = self.curve
        return self.constant + linear * total - square * total**2 / 2 + log * np.log1p(total)

    def wanted(self, theta: Floats) -> Floats:
        """Where the worth, plus θ·T, is largest."""
        if kink := self.kink:
            return np.clip(kink.at, self._peak(theta + kink.above), self._peak(theta + kink.below))
        return self._peak(theta)

    def _peak(self, theta: Floats) -> Floats:
        """The same with no kink. The slope is 0 where a·T² + (a − b − θ)·T = b + θ + ω."""
        assert self.curve is not None
        linear, square, log = self.curve
        half = (square - linear - theta) / 2
        right = np.maximum(linear + theta + log, 0.0)
        with np.errstate(all="ignore"):
            root = np.sqrt(half**2 + square * right)
            level = np.where(half > 0, right / (half + root), np.where(square > 0, (root - half) / square, np.inf))
        return np.clip(np.where(right > 0, level, 0.0), self.low, self.high)

    def priced(self, theta: Floats) -> Floats:
        if self.curve is None:
            return np.maximum(theta * self.low, theta * self.high)
        total = self.wanted(theta)
        priced = self.worth(total) + theta * total
        if kink := self.kink:
            priced += np.minimum(kink.below * (total - kink.at), kink.above * (total - kink.at))
        return priced


@dataclass(frozen=True, eq=False)
class _Nodes:
    """One side of the game."""

    side: Side
    most: Floats  # per edge: what some best plan does not exceed
    reach: Floats  # the same for each node's total
    curves: dict[str, Ints]  # the edges that have each curve; empty if all are linear
    best_edge_takes_all: bool  # No capacity or curve stops a node from putting all on one edge.
    floor: Floats | None
    free: Ints  # the edges that join the halves of hubs
    kink: _Kink | None

    @classmethod
    def of(cls, game: Game, side: Side) -> Self:
        size = game.size.astype(np.float64)
        most = size if game.capacity is None else np.minimum(size, game.capacity)
        reach: Floats = np.clip(np.bincount(side.node, size, len(side.names)).astype(np.float64), side.low, side.high)
        curves = {}
        if side.shape is not None:
            curves = {NAMES[code]: np.flatnonzero(side.shape == code) for code in np.unique(side.shape)}
        # A tiny source limits its edge as a capacity would.
        narrow = side is game.targets and bool((1024 * size < take(reach, side.node)).any())
        plain = side.shape is None and game.capacity is None and game.floor is None and not side.node_curves
        free = np.flatnonzero(() if game.free is None else game.free)
        kink = _Kink.of(game, side)
        if kink:  # It is handled as part of a curve.
            side = replace(side, **side.curves_or_flat()._asdict())
        return cls(side, most, reach, curves, plain and not (narrow or kink), game.floor, free, kink)

    def under(self, answer: Answer) -> Self:
        side = self.side
        threshold = side.threshold
        if threshold is not None and answer.drops is not None:
            threshold = threshold - answer.drops
        return replace(self, side=replace(side, utility=side.utility - answer.cuts, threshold=threshold))

    def totals(self, values: Floats) -> Floats:
        return np.bincount(self.side.node, values, len(self.reach)).astype(np.float64, copy=False)

    def curve(self, plan: Floats) -> Floats:
        """φ(π)."""
        if self.side.threshold is None:
            return plan
        heights = plan.copy()
        for name, edges in self.curves.items():
            heights[edges] = _CURVES[name].height(plan[edges], self.side.threshold[edges])
        return heights

    def worth(self, plan: Floats) -> Floats:
        return self.side.utility * self.curve(plan)

    def worth_of_totals(self, shipped: Floats) -> Floats:
        """f(T), if any node has a curve."""
        curve = self.side.node_curves
        return _Totals(self.side.low, self.reach, curve).worth(self.totals(shipped)) if curve else np.empty(0)

    def violation(self, plan: Floats) -> float:
        """The largest share of a min that is not met, at the nodes that are not hubs."""
        needy = self.side.low > 0
        needy[self.side.node[self.free]] = False
        return float((1 - self.totals(plan)[needy] / self.side.low[needy]).max(initial=0.0)) if needy.any() else 0.0

    def _first_unit(self) -> Floats:
        """δ·φ′(0). A threshold that has been lowered to 0 leaves nothing."""
        side = self.side
        if side.threshold is None or "threshold" not in self.curves:
            return side.utility
        edges = self.curves["threshold"]
        worth = side.utility.copy()
        worth[edges[side.threshold[edges] <= 0]] = 0.0
        return worth

    def _best_amounts(self, cost: Floats) -> Floats:
        """Per edge, the π with the largest δ·φ(π) − cost·π."""
        side = self.side
        amounts = np.where(self._first_unit() > cost, self.most, 0.0)
        for name, edges in self.curves.items():
            assert side.threshold is not None
            peak = _CURVES[name].peak(side.utility[edges], cost[edges], side.threshold[edges])
            amounts[edges] = np.clip(peak, 0.0, amounts[edges])
        return amounts if self.floor is None else np.maximum(amounts, self.floor)

    def _largest(self, values: Floats) -> Floats:
        largest = np.full(len(self.reach), -HUGE)
        np.maximum.at(largest, self.side.node, values)
        return largest

    def _best_multipliers(self, totals: _Totals, cost: Floats) -> list[Floats]:
        """Per node, the two floats around the θ that makes the Lagrangian least, by bisection on the bits of |θ|."""

        def allowed(theta: Floats) -> tuple[Floats, Floats]:
            wanted = None if totals.curve is None else totals.wanted(theta)
            return (totals.low, totals.high) if wanted is None else (wanted, wanted)

        side = self.side
        short = self.totals(self._best_amounts(cost)) < allowed(np.zeros(len(self.reach)))[0]
        sign = np.where(short, -1.0, 1.0)
        steepest = np.maximum(self._largest(np.abs(side.utility) + np.abs(cost)), 0.0)
        if totals.curve:
            linear, square, log = totals.curve
            steepest += np.abs(linear) + square * totals.high + log
        if totals.kink:
            steepest += totals.kink.below - totals.kink.above
        inner = np.zeros(len(short), np.int64)
        outer = (2 * steepest).view(np.int64)
        for _ in range(63):
            middle = inner + (outer - inner) // 2
            theta = sign * middle.view(np.float64)
            wanted = self.totals(self._best_amounts(cost + theta[side.node]))
            least, most = allowed(theta)
            outside = np.where(short, wanted < least, wanted > most)
            inner = np.where(outside, middle, inner)
            outer = np.where(outside, outer, middle)
        return [sign * end.view(np.float64) for end in (inner, outer)]

    def _totals_at(self, cost: Floats) -> tuple[_Totals, Floats]:
        """With them come the edges' costs. A curve is of what is shipped, so the free edge is counted as B − T."""
        side = self.side
        curves = side.node_curves
        if curves is None:
            return _Totals(side.low, self.reach), cost
        hubs = side.node[self.free]
        low = side.low.copy()
        low[hubs] = np.maximum(low[hubs] - self.most[self.free], 0.0)
        rent = np.zeros(len(low))
        rent[hubs] = cost[self.free]
        cost = cost.copy()
        cost[self.free] = HUGE
        return _Totals(low, self.reach, (curves.unit_value + rent, *curves[1:]), -rent * self.reach, self.kink), cost

    def most_gained(self, cost: Floats, hint: Floats | None, receives: bool) -> float:
        """An upper bound on Σ δ·φ(π) − cost·π + f(T) within the bounds. By weak duality any `hint` gives one."""
        totals = _Totals(self.side.low, self.reach, self.side.node_curves, kink=self.kink)
        if receives:
            totals, cost = self._totals_at(cost)
        # With θ at a node's best margin, no edge has a surplus.
        gained = totals.priced(self._largest(self._first_unit() - cost))
        if self.best_edge_takes_all:
            return float(gained.sum())
        for theta in self._best_multipliers(totals, cost) if hint is None or self.kink else [hint]:
            priced = cost + take(theta, self.side.node)
            amounts = self._best_amounts(priced)
            surplus = self.worth(amounts) - priced * amounts if self.curves else (self.side.utility - priced) * amounts
            gained = np.minimum(gained, totals.priced(theta) + self.totals(surplus))
        return float(gained.sum())


class Bracket:
    """Judges answers to one game."""

    repeatable = 0.0  # Its figures are exact. Those of a solver repeat only to this share of the gap's scale.
    misses: Mapping[str, float] = {}  # for each party with a model, the share by which the plan misses it

    def __init__(self, game: Game) -> None:
        self.game = game
        self._sources = _Nodes.of(game, game.sources)
        self._targets = _Nodes.of(game, game.targets)
        self._victims = Victims.of(game) if game.budget.any() else None

    def exposure(self, plan: Floats) -> Exposure:
        """The primal value, and what it is made of."""
        curve = self._targets.curve(plan)
        to_targets = self.game.targets.utility * curve
        to_sources = self._sources.worth(plan)
        worth = to_targets + to_sources
        gross = float(np.abs(to_targets).sum() + np.abs(to_sources).sum())
        utility = float(worth.sum())
        for nodes in (self._sources, self._targets) if self.game.has_node_curves else ():
            of_totals = nodes.worth_of_totals(self.game.shipped(plan))
            utility += float(of_totals.sum())
            gross += float(np.abs(of_totals).sum())
        if self.game.shortage:
            cost, not_received, not_kept = self.game.unmet(plan)
            penalty = float(cost @ (not_received + not_kept))
            utility -= penalty
            gross += penalty
        guarantee = utility
        loss = np.zeros(len(plan))
        victims = self._victims
        if victims and self.game.lowers_thresholds:
            edges = victims.edges
            cuts = np.zeros(len(plan))
            drops = np.zeros(len(plan))
            cuts[edges], drops[edges], left = worst_threshold_attack(self.game, victims, plan, curve)
            loss = to_targets - self._targets.under(Answer(plan, plan, cuts, drops)).worth(plan)
            guarantee += left - float(to_targets[edges].sum())
        elif victims:
            exposed = take(curve, victims.edges)
            gain = exposed - self.game.attack_cost
            cuts = worst_perturbation(victims, gain)
            loss[victims.edges] = cuts * exposed
            guarantee -= float((cuts * gain).sum())
        return Exposure(worth, loss, guarantee, gross, utility)

    def _attacked(self, answer: Answer) -> _Nodes:
        return self._targets.under(answer) if self._victims else self._targets

    def bound(self, answer: Answer) -> float:
        """The dual bound: no plan that meets every min guarantees more."""
        source_hint, target_hint = answer.hints or (None, None)
        bound = self._sources.most_gained(-answer.prices, source_hint, receives=False)
        bound += self._attacked(answer).most_gained(answer.prices, target_hint, receives=True)
        if self._victims:
            spent = answer.cuts.sum() + (0.0 if answer.drops is None else answer.drops.sum())
            bound += float(self.game.attack_cost * spent)
        return bound

    def _scale(self, plan: Floats, exposure: Exposure, gap: float) -> float:
        """What a gap is measured against: the value, or a thousandth of what is at stake in the plan."""
        game = self.game
        scale = max(abs(exposure.guarantee), 1e-200)
        if gap < 1e-11 * scale or not game.edge_count:  # The rest is slow, and could only make the gap smaller.
            return scale
        useful = useful_part(game, plan)
        if (useful < game.shipped(plan)).any():
            exposure = self.exposure(useful)
        damage = exposure.utility - exposure.guarantee
        scale = max(scale, 1e-3 * (exposure.gross + damage))
        flow = max(float(useful.sum()), min(least_amount(game), 1.0))
        utility = least_utility(game)
        return max(scale, 1e-3 * flow * (utility if utility < np.inf else 1.0))

    def scale_of_parts(self, answer: Answer) -> float:
        """Parts of a network that no edge joins are audited apart, so their values do not cancel in the gap's scale."""
        game = self.game
        component = np.full(game.edge_count, -1)  # An edge that a shortfall has closed joins nothing.
        is_open = component < 0 if game.capacity is None else game.capacity > 0
        component[is_open] = game.on(is_open).components()
        parts = (np.flatnonzero(component == label).astype(np.int32) for label in np.unique(component)[:1000])
        return sum(Bracket(game.on(edges)).judge(answer.on(edges)).scale for edges in parts)

    def _violation(self, plan: Floats) -> float:
        """The largest share by which a min, or a hub's balance, is missed."""
        game = self.game
        missed = [self._sources.violation(plan), self._targets.violation(plan)]
        if game.floor is not None:
            needy = game.floor > 0
            missed.append(float((1 - plan[needy] / game.floor[needy]).max(initial=0.0)))
        if game.hubs:
            balance = Balance.of(game, game.hubs, plan)
            missed += [float(balance.off.max()), float(balance.short.max())]
        return max(missed)

    def judge(self, answer: Answer) -> Verdict:
        """The duality gap of a plan that exceeds no max, against an attack that is allowed."""
        plan = answer.plan
        exposure = self.exposure(plan)
        utility = exposure.utility
        loss = float((self._targets.worth(plan) - self._attacked(answer).worth(plan)).sum()) if self._victims else 0.0
        bound = self.bound(answer)
        return Verdict(
            Action.GO_ON,
            eta=0.0,
            next_rounds=0,
            value=exposure.guarantee,
            bound=bound,
            scale=self._scale(plan, exposure, abs(bound - exposure.guarantee)),
            violation=self._violation(plan),
            without_attack=utility,
            under_attack=utility - loss,
        )
