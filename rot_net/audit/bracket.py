"""Both ends of the duality gap, worked out again from the whole game. `verify` and the central solvers rest on it.

    value = Σ δ·φ(π) + γ·ψ(π)  −  Σ over targets of max over A of u·(φ(π) − c)
    bound = Σ over nodes of the most that each could gain alone, at the prices α and under the attack u,  + c·Σu

It repeats the mathematics of `LocalProblem` and `UncertaintySet` on purpose, in plain NumPy, and must import none
of it: a mistake there would otherwise pass its own check.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from rot_net.audit.duality_gap import score
from rot_net.audit.tally import Census, Tally, Verdict
from rot_net.audit.worst_case import Victims, worst_perturbation, worst_threshold_attack
from rot_net.model.features import Feature
from rot_net.model.game import Game, Side
from rot_net.model.jit import Floats, Ints, take
from rot_net.model.shapes import NAMES

SUPPORTS = frozenset(
    {Feature.MINIMUMS, Feature.CAPACITIES, Feature.UTILITY_CURVES, Feature.ATTACK, Feature.THRESHOLD_ATTACK}
)
HUGE = 1e100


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


@dataclass(frozen=True, eq=False)
class _Nodes:
    """One side of the game."""

    side: Side
    most: Floats  # per edge: what some best plan does not exceed
    reach: Floats  # the same for each node's total
    curves: dict[str, Ints]  # the edges that have each curve; empty if all are linear
    best_edge_takes_all: bool  # No capacity or curve stops a node from putting all on one edge.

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
        return cls(side, most, reach, curves, side.shape is None and game.capacity is None and not narrow)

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

    def violation(self, plan: Floats) -> float:
        """The largest share of a min that is not met."""
        needy = self.side.low > 0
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
        return amounts

    def _largest(self, values: Floats) -> Floats:
        largest = np.full(len(self.reach), -HUGE)
        np.maximum.at(largest, self.side.node, values)
        return largest

    def _best_multipliers(self, cost: Floats) -> Floats:
        """Per node, the θ that makes the Lagrangian least, by bisection on the bits of |θ|."""
        side = self.side
        wanted = self.totals(self._best_amounts(cost))
        short = wanted < side.low
        sign = np.where(short, -1.0, 1.0)
        inner = np.zeros(len(wanted), np.int64)
        outer = (2 * np.maximum(self._largest(np.abs(side.utility) + np.abs(cost)), 0.0)).view(np.int64)
        for _ in range(63):
            middle = inner + (outer - inner) // 2
            wanted = self.totals(self._best_amounts(cost + (sign * middle.view(np.float64))[side.node]))
            outside = np.where(short, wanted < side.low, wanted > self.reach)
            inner = np.where(outside, middle, inner)
            outer = np.where(outside, outer, middle)
        return sign * outer.view(np.float64)

    def _priced_total(self, theta: Floats) -> Floats:
        return np.maximum(theta * self.side.low, theta * self.reach)

    def most_gained(self, cost: Floats, hint: Floats | None) -> float:
        """An upper bound on Σ δ·φ(π) − cost·π within the bounds. By weak duality it is one whatever the `hint` is."""
        # With θ at a node's best margin, no edge has a surplus.
        gained = self._priced_total(self._largest(self._first_unit() - cost))
        if not self.best_edge_takes_all:
            theta = self._best_multipliers(cost) if hint is None else hint
            cost = cost + take(theta, self.side.node)
            amounts = self._best_amounts(cost)
            surplus = self.worth(amounts) - cost * amounts if self.curves else (self.side.utility - cost) * amounts
            gained = np.minimum(gained, self._priced_total(theta) + self.totals(surplus))
        return float(gained.sum())


class Bracket:
    """Judges answers to one game."""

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
        guarantee = float(worth.sum())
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
        return Exposure(worth, loss, guarantee, gross)

    def _attacked(self, answer: Answer) -> _Nodes:
        return self._targets.under(answer) if self._victims else self._targets

    def bound(self, answer: Answer) -> float:
        """The dual bound: no plan that meets every min guarantees more."""
        source_hint, target_hint = answer.hints or (None, None)
        bound = self._sources.most_gained(-answer.prices, source_hint)
        bound += self._attacked(answer).most_gained(answer.prices, target_hint)
        if self._victims:
            spent = answer.cuts.sum() + (0.0 if answer.drops is None else answer.drops.sum())
            bound += float(self.game.attack_cost * spent)
        return bound

    @cached_property
    def _census(self) -> Census:
        """What the scale of the gap needs to know of the game."""
        game = self.game
        columns = (game.sources.utility, game.targets.utility, np.sqrt(game.budget))
        smallest = min(float(np.abs(column).min(where=column != 0, initial=np.inf)) for column in columns)
        log_size = float(np.log2(game.size).sum(dtype=np.float64))
        return Census(edges=game.edge_count, log_size=log_size, fineness=min(1.0 / smallest, HUGE))

    def judge(self, answer: Answer) -> Verdict:
        """The duality gap of a plan that exceeds no max, against an attack that is allowed."""
        plan = answer.plan
        exposure = self.exposure(plan)
        utility = float(exposure.worth.sum())
        loss = float((self._targets.worth(plan) - self._attacked(answer).worth(plan)).sum()) if self._victims else 0.0
        tally = Tally(
            utility=utility,
            damage=utility - exposure.guarantee,
            loss=loss,
            bound=self.bound(answer),
            gross=exposure.gross,
            flow=float(plan.sum()),
            violation=max(self._sources.violation(plan), self._targets.violation(plan)),
        )
        verdict = score(tally, Census(fineness=HUGE))
        if verdict.gap < 1e-11 or not self.game.edge_count:  # The census could only make the gap smaller.
            return verdict
        return score(tally, self._census)
