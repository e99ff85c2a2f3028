"""The whole game, as flat arrays:  max over π, min over u, of  (δ − u)·φ(π) + γ·ψ(π) + c·Σu.

A cost problem is held as δ = −cost and γ = 0, with `minimize` set. Nodes' curves add Σ f(T): see
node_curves.py. A hub is among the sources for the edges that leave it, and among the targets for those that come in.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from rot_net.jit import Floats, Ints, Mask, Sizes, take
from rot_net.model import shapes
from rot_net.model.convex import ConvexModel
from rot_net.model.errors import InputError
from rot_net.model.flow_bound import flow_bound
from rot_net.model.node_curves import CURVE_COLUMNS, NodeCurves
from rot_net.model.stealth import Stealth

# The columns of a `Side` that have a number for each node. A service is given each that is there, by the same name.
NODE_COLUMNS = ("low", "high", "privacy", "sensitivity", "attack_total", *CURVE_COLUMNS)
MOST_EDGES = 100_000_000
LARGEST_NUMBER = 1e30  # Products of four such numbers are still finite.


def next_powers_of_two(values: Floats) -> Sizes:
    """It writes over `values`. Adding a full mantissa, and then clearing it, rounds up."""
    mantissa = (1 << 52) - 1
    bits = values.view(np.int64)
    bits += mantissa
    bits &= ~mantissa
    return values.astype(np.float32)


def perturbation_limit(utility: Floats, minimize: bool, free: Mask | None, stated: Floats | None) -> Floats:
    """L: an attacker can take a utility down to 0, and a cost up without limit. It cannot touch a hub's free edge."""
    limit = np.full(len(utility), np.inf) if minimize else np.maximum(utility, 0.0)
    limit = limit if stated is None else np.minimum(limit, stated)
    return limit if free is None else np.where(free, 0.0, limit)


class Hubs(NamedTuple):
    """Each has a number for each hub. The hubs are the last nodes of both sides, in this order."""

    low: Floats  # min, on what comes in
    high: Floats  # max, or infinity
    supply: Floats  # It may add up to this much.
    demand: Floats  # Exactly this much stays.


class Shortage(NamedTuple):
    """What may go unmet, at a cost. Each has a number for each target and hub.

    The bounds of the game allow for it: such a min is 0 there, and a hub's supply covers such a demand.
    """

    cost: Floats  # of a unit
    wanted: Floats  # the min on what comes in
    kept: Floats  # a hub's demand


class Owners(NamedTuple):
    """The party that each node belongs to. A node with "" is a party of its own."""

    sources: list[str]
    targets: list[str]
    # Where the two ends of an edge know different limits: a row for the source's, and one for the target's.
    capacity: Floats | None = None
    floor: Floats | None = None

    def on(self, edges: Mask | Ints) -> "Owners":
        if self.capacity is None or self.floor is None:
            return self
        return self._replace(capacity=self.capacity[:, edges], floor=self.floor[:, edges])


@dataclass(frozen=True, eq=False)
class Side:
    """What the sources know, or what the targets know."""

    names: list[str]
    low: Floats  # per node: min
    high: Floats  # per node: max, or infinity
    node: Ints  # per edge: its end on this side
    utility: Floats  # per edge: γ or δ
    shape: NDArray[np.int8] | None = None  # per edge; None when all are linear
    threshold: Floats | None = None  # per edge: ζ; present whenever `shape` is
    privacy: Floats | None = None  # per node: ε, or 0 for no noise
    sensitivity: Floats | None = None  # per node: ρ; present whenever `privacy` is
    # Per node: the curve of its total. All three are present, or none.
    unit_value: Floats | None = None
    curvature: Floats | None = None
    fairness: Floats | None = None
    # Only targets have these two. See uncertainty.py.
    attack_total: Floats | None = None  # per node: Γ; 0 if it has a budget or is honest; infinity if only limits hold
    attack_limit: Floats | None = None  # per edge, or infinity

    @property
    def node_curves(self) -> NodeCurves | None:
        if self.unit_value is None or self.curvature is None or self.fairness is None:
            return None
        return NodeCurves(self.unit_value, self.curvature, self.fairness)

    def with_curves(self, curves: NodeCurves) -> Self:
        return replace(self, **(curves._asdict() if curves.present.any() else dict.fromkeys(CURVE_COLUMNS)))

    def curves_or_flat(self) -> NodeCurves:
        return self.node_curves or NodeCurves(*np.zeros((3, len(self.names))))

    def totals(self, amounts: Floats) -> Floats:
        return np.bincount(self.node, amounts, len(self.names)).astype(np.float64, copy=False)

    def on(self, edges: Mask | Ints) -> Self:
        """The same nodes, with only these edges."""
        return replace(
            self,
            node=self.node[edges],
            utility=self.utility[edges],
            shape=None if self.shape is None else self.shape[edges],
            threshold=None if self.threshold is None else self.threshold[edges],
            attack_limit=None if self.attack_limit is None else self.attack_limit[edges],
        )

    def shift_limits(self, edges: Ints | slice) -> Floats | None:
        """How far these edges may be shifted. At a target that has only limits, an edge with none is not attacked."""
        if self.attack_limit is None:
            return None
        limit = self.attack_limit[edges]
        if self.attack_total is None:
            return limit
        return np.where(np.isinf(limit) & np.isinf(self.attack_total[self.node[edges]]), 0.0, limit)

    def marginal(self, edge: int, amount: float) -> float:
        """The most that one more unit on an edge is worth to this side, whatever the node's other edges carry."""
        worth = float(self.utility[edge])
        if self.shape is not None and self.threshold is not None:
            worth *= float(shapes.slope(self.shape[edge], self.threshold[edge], amount))
        if curves := self.node_curves:
            worth += float(curves.at(self.node[edge : edge + 1]).slope(np.array([amount]))[0])
        return worth


@dataclass(frozen=True, eq=False)
class Layout:
    """Who may ship to whom. It holds no party's numbers."""

    sources: list[str]
    targets: list[str]
    source: Ints
    target: Ints
    minimize: bool
    hubs: int = 0  # how many of the last sources, and of the last targets, are hubs

    def ends(self, edge: int) -> tuple[str, str]:
        """The names of its source and its target."""
        return self.sources[self.source[edge]], self.targets[self.target[edge]]

    @property
    def edges_played(self) -> int:
        """Services number each hub's free edge too, after the others."""
        return len(self.source) + self.hubs

    @property
    def hub_names(self) -> list[str]:
        return self.targets[len(self.targets) - self.hubs :]


@dataclass(frozen=True, eq=False)
class Game:
    sources: Side
    targets: Side
    budget: Floats  # per target: κ, the square of the deepest shift that its attacker can afford; 0 for an honest one
    attack_cost: float = 0.0  # c
    capacity: Floats | None = None  # per edge
    minimize: bool = False
    attack_thresholds: bool = False
    stealth: Stealth | None = None
    whole: bool = False  # only integer amounts will do
    sized_by_bounds: bool = False  # `size` ignores the utilities, so it holds for any
    constant: float = 0.0  # in the user's sign. It is added to the figures of a result, and no solver sees it.
    floor: Floats | None = None  # per edge: its min
    hubs: Hubs | None = None
    free: Mask | None = None  # per edge: whether it joins the halves of a hub; None until then. See hubs.py.
    shortage: Shortage | None = None
    owners: Owners | None = None
    models: tuple[ConvexModel, ...] = ()  # Each adds to the worth of one owner, and has constraints of its own.

    @property
    def has_own_models(self) -> bool:
        """Whether it is negotiated between parties that each solve a whole problem of their own: see owners.py."""
        return self.owners is not None or self.shortage is not None

    def unmet(self, plan: Floats) -> Shortage:
        """How much of each min, and of each hub's demand, a plan leaves unmet at a cost."""
        assert self.shortage is not None
        cost, wanted, kept = self.shortage
        coming = self.targets.totals(self.shipped(plan))
        not_kept = np.zeros(len(kept))
        if hubs := self.hubs:
            rows = self.hubs_in(self.targets)
            going = self.sources.totals(self.shipped(plan))[self.hubs_in(self.sources)]
            not_kept[rows] = going + hubs.demand - coming[rows] - (hubs.supply - kept[rows])
        return Shortage(cost, np.maximum(wanted - coming, 0.0), np.clip(not_kept, 0.0, kept))

    def with_shortage_costs(self, cost: Floats) -> Self:
        """`cost` has a number for each target and hub, or NaN where its min and its demand must be met."""
        is_soft = ~np.isnan(cost)
        if not is_soft.any():
            return self
        wanted = self.targets.low * is_soft
        kept = np.zeros(len(cost))
        if hubs := self.hubs:
            rows = self.hubs_in(self.targets)
            wanted[rows] = hubs.low * is_soft[rows]
            kept[rows] = hubs.demand * is_soft[rows]
            hubs = hubs._replace(low=hubs.low - wanted[rows], supply=hubs.supply + kept[rows])
        targets = replace(self.targets, low=self.targets.low * ~is_soft)
        return replace(self, targets=targets, hubs=hubs, shortage=Shortage(np.nan_to_num(cost), wanted, kept))

    def as_stated(self) -> tuple[Self, Floats]:
        """The inverse of `with_shortage_costs`: the game that it was given, and the costs."""
        if self.shortage is None:
            return self, np.full(len(self.budget), np.nan)
        cost, wanted, kept = self.shortage
        game = self.with_hard_minimums()
        hubs = game.hubs and game.hubs._replace(supply=game.hubs.supply - kept[self.hubs_in(self.targets)])
        return replace(game, hubs=hubs), np.where(wanted + kept > 0, cost, np.nan)

    def with_hard_minimums(self) -> Self:
        """No best plan ships more to avoid a shortage cost than it would if that min had to be met."""
        if self.shortage is None:
            return self
        wanted = self.shortage.wanted
        rows = self.hubs_in(self.targets)
        low = np.maximum(self.targets.low, wanted)
        low[rows] = self.targets.low[rows]
        hubs = self.hubs and self.hubs._replace(low=np.maximum(self.hubs.low, wanted[rows]))
        return replace(self, targets=replace(self.targets, low=low), hubs=hubs, shortage=None)

    @property
    def hub_count(self) -> int:
        return len(self.hubs.low) if self.hubs else 0

    @property
    def has_node_curves(self) -> bool:
        return bool(self.sources.node_curves or self.targets.node_curves)

    def size_in_words(self, number_format: str = "") -> str:
        """As in "1 source, 3 targets, 3 edges". Hubs are named only if there are some."""
        hubs = self.hub_count
        counts = {"source": len(self.sources.names) - hubs, "target": len(self.targets.names) - hubs}
        if hubs:
            counts["hub"] = hubs
        counts["edge"] = self.edge_count
        return ", ".join(f"{count:{number_format}} {noun}{'' if count == 1 else 's'}" for noun, count in counts.items())

    def hubs_in(self, side: Side) -> slice:
        return slice(len(side.names) - self.hub_count, None)

    def shipped(self, plan: Floats) -> Floats:
        """The plan with nothing on the free edges, which carry no goods."""
        return plan if self.free is None else np.where(self.free, 0.0, plan)

    @property
    def edge_count(self) -> int:
        return len(self.sources.node)

    @property
    def layout(self) -> Layout:
        """It never has the free edges."""
        game = self if self.free is None else self.on(~self.free)
        sources = game.sources
        targets = game.targets
        return Layout(sources.names, targets.names, sources.node, targets.node, self.minimize, self.hub_count)

    @property
    def lowers_thresholds(self) -> bool:
        """Whether some attacker has a threshold to lower."""
        if not self.attack_thresholds or self.targets.shape is None:
            return False
        return bool(self.budget[self.targets.node[self.targets.shape == shapes.THRESHOLD]].any())

    def without_attack(self) -> Self:
        targets = replace(self.targets, attack_total=None, attack_limit=None)
        return replace(self, targets=targets, budget=np.zeros_like(self.budget), stealth=None)

    def stated_attack(self) -> tuple[Floats, Floats, Floats]:
        """As a topology has it: each target's attack_budget and attack_total, or 0, and each edge's attack_limit."""
        targets = self.targets
        is_attacked = self.budget > 0
        total = np.zeros(len(is_attacked)) if targets.attack_total is None else targets.attack_total
        limit = np.inf if targets.attack_limit is None else targets.attack_limit
        return (
            np.where(total > 0, 0.0, self.budget),
            np.where(np.isfinite(total) & is_attacked, total, 0.0),
            np.where(is_attacked[targets.node], limit, np.inf),
        )

    def with_stated_attack(self, budget: Floats, total: Floats, limit: Floats) -> Self:
        """The inverse. A target whose `budget` is NaN has neither, so only its edges' limits bound its attacker."""
        is_limited = np.isfinite(limit)
        # Such a target gets a budget that never binds.
        of_limits = np.where(np.isnan(budget), 4 * self.targets.totals(np.where(is_limited, limit, 0.0) ** 2), 0.0)
        total = np.where(of_limits > 0, np.inf, total)
        targets = replace(
            self.targets, attack_total=total if total.any() else None, attack_limit=limit if is_limited.any() else None
        )
        budget = np.where(of_limits > 0, of_limits, np.where(total > 0, total**2, np.nan_to_num(budget)))
        return replace(self, targets=targets, budget=budget)

    @property
    def is_summed(self) -> Mask:
        """Per target, whether its attacker's shifts are bounded by their sum."""
        total = self.targets.attack_total
        return (
            np.zeros(len(self.budget), np.bool_)
            if total is None
            else (total > 0) & (total < np.inf) & (self.budget > 0)
        )

    @property
    def private(self) -> bool:
        return self.sources.privacy is not None or self.targets.privacy is not None

    def most(self) -> Floats:
        """Per edge, what the bounds allow."""
        most = np.minimum(take(self.sources.high, self.sources.node), take(self.targets.high, self.targets.node))
        return most if self.capacity is None else np.minimum(most, self.capacity, out=most)

    def for_any_utilities(self) -> Self:
        """The same game, with edge sizes that follow from the bounds alone, so they tell nothing that is private.

        A linear edge that nothing limits cannot gain, or the problem would be unbounded. So it is used only to meet
        a minimum, and that becomes its capacity. How far a shaped one gains depends on its utilities, so it needs
        a bound if they are private.
        """
        unlimited = np.isinf(self.most())
        if not unlimited.any():
            return replace(self, sized_by_bounds=True)
        shaped = np.zeros(self.edge_count, np.bool_)
        private = np.zeros(self.edge_count, np.bool_)
        for side in (self.sources, self.targets):
            if side.shape is not None:
                shaped |= side.shape != shapes.LINEAR
            if curves := side.node_curves:
                shaped |= curves.present[side.node]
            if side.privacy is not None:
                private |= side.privacy[side.node] > 0
        self.require_bounds(unlimited & shaped & private)
        _ = self.size  # This refuses an edge that gains without limit.
        enough = self.with_hard_minimums()._needed()
        for edge in np.flatnonzero(unlimited & shaped):
            enough[edge] = max(enough[edge], self._gains_until(int(edge), np.inf))
        capacity = np.where(unlimited, enough, np.inf if self.capacity is None else self.capacity)
        return replace(self, capacity=capacity, sized_by_bounds=True)

    def require_bounds(self, unlimited: Mask) -> None:
        """Refuse these edges, whose sizes could only come from utilities that their owners keep to themselves."""
        if unlimited.any():
            raise InputError(
                f"nothing limits the amount {self.describe_edge(int(np.argmax(unlimited)))}. Both ends are told "
                "an edge's size, and here it would have to come from utilities that are private. "
                "Give one of them a max, or the edge a capacity."
            )

    def describe_edge(self, edge: int) -> str:
        source = self.sources.names[self.sources.node[edge]]
        target = self.targets.names[self.targets.node[edge]]
        return f'from "{source}" to "{target}"'

    def _needed(self) -> Floats:
        """Per edge, the largest of its own min and its two ends'."""
        needed = np.maximum(take(self.sources.low, self.sources.node), take(self.targets.low, self.targets.node))
        return needed if self.floor is None else np.maximum(needed, self.floor)

    def on(self, edges: Mask | Ints) -> Self:
        """The same nodes, with only these edges."""
        optional = {"capacity": self.capacity, "floor": self.floor, "free": self.free}
        columns: dict[str, Any] = {key: column[edges] for key, column in optional.items() if column is not None}
        columns["owners"] = self.owners and self.owners.on(edges)
        return replace(self, sources=self.sources.on(edges), targets=self.targets.on(edges), **columns)

    def above_floors(self) -> Self:
        """The bounds on what is shipped beyond the edges' minimums. A max that those exceed becomes negative."""
        floor = self.floor
        if floor is None:
            return self

        def rest(side: Side) -> Side:
            base = side.totals(floor)
            dust = 1e-12 * base  # what rounding can leave of a bound that the minimums meet exactly
            low = side.low - base
            high = side.high - base
            return replace(side, low=np.where(low > dust, low, 0.0), high=np.where(np.abs(high) > dust, high, 0.0))

        capacity = None if self.capacity is None else self.capacity - floor
        return replace(self, sources=rest(self.sources), targets=rest(self.targets), capacity=capacity, floor=None)

    def components(self) -> Ints:
        """Per edge, a label that it shares with all the edges that a path joins it to."""
        source = self.sources.node
        target = self.targets.node
        label = np.arange(len(self.sources.names), dtype=np.int32)
        while True:
            lowest = np.full(len(self.targets.names), len(label), np.int32)
            before = label.copy()
            np.minimum.at(lowest, target, label[source])
            np.minimum.at(label, before[source], lowest[target])
            label = label[label]
            if (label == before).all():
                return label[source]

    def cut_limit(self, edges: Ints | slice) -> Floats:
        """L: how far the attacker may perturb these edges' utilities."""
        free = None if self.free is None else self.free[edges]
        return perturbation_limit(self.targets.utility[edges], self.minimize, free, self.targets.shift_limits(edges))

    @cached_property
    def size(self) -> Sizes:
        """Per edge, a power of two that some best plan does not exceed.

        It scales the edge's step and keeps the audit's bound finite when a node has no max. Both ends
        are told it, and the rounding keeps each one's exact limit from the other. The edges of a compromised
        target share one size, so that the attacker's step is a plain projection.
        """
        if self.shortage:
            return self.with_hard_minimums().size
        sources = self.sources
        targets = self.targets
        most = self.most()
        # Past the point where an edge stops gaining, it is used only to meet a minimum.
        if self.sized_by_bounds:
            gains_until = most
        elif sources.shape is None and targets.shape is None:
            gains_until = self._linear_edges_gain_until()
        else:
            gains_until = np.array([self._gains_until(edge, limit) for edge, limit in enumerate(most)])
        if (gains_until < most).any():
            np.minimum(most, np.maximum(gains_until, self._needed()), out=most)
        if np.isinf(most).any():
            raise InputError(
                f"the problem is unbounded: every unit {self.describe_edge(int(np.argmax(most)))} gains, "
                "and nothing limits how many. Give one of them a max, or the edge a capacity."
            )
        if not most.all():
            most[most == 0] = np.median(most[most > 0]) if most.any() else 1.0
        if self.budget.any() and not self.sized_by_bounds:  # An edge that gains may stop at the attack that it draws.
            np.minimum(most, flow_bound(self, float(most.max(initial=0.0))), out=most)
        if self.budget.any():
            largest = np.zeros(len(self.budget))
            np.maximum.at(largest, targets.node, most)
            np.maximum(most, np.where(self.budget > 0, largest, 0.0)[targets.node], out=most)
        return next_powers_of_two(np.maximum(most, 1 / LARGEST_NUMBER, out=most))

    def _linear_edges_gain_until(self) -> Floats:
        worth = self.sources.utility + self.targets.utility
        if not self.has_node_curves:
            return np.where(worth > 0, np.inf, 0.0)
        sending, receiving = (side.curves_or_flat().at(side.node) for side in (self.sources, self.targets))
        return NodeCurves(*np.add(sending, receiving)).peak(worth)

    def _gains_until(self, edge: int, limit: float) -> float:
        def gains(amount: float) -> bool:
            return self.sources.marginal(edge, amount) + self.targets.marginal(edge, amount) > 0

        amount = min(limit, LARGEST_NUMBER)
        if gains(amount):
            return np.inf
        if not gains(0.0):
            return 0.0
        while not gains(amount / 2):
            amount /= 2
        return amount
