"""What one service knows. It is a party, with edges that go out and edges that come in, and either set may be empty.

Each set is a side, and a method's step sees one side and no more. A side lists its edges link by link, and both ends of
a link list its edges in the same order. So a message is a slice of a flat array, and needs no index.
"""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, compress
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from rot_net.jit import Floats, Ints, Item, Mask, Sizes
from rot_net.model import shapes
from rot_net.model.convex import ConvexModel
from rot_net.model.game import perturbation_limit
from rot_net.model.node_curves import NodeCurves

Role = Literal["source", "target", "attacker", "hub"]
ROLES: tuple[Role, ...] = ("source", "target", "attacker", "hub")
EdgeName = tuple[str, str]  # its source and its target
Spans = dict[str, slice]
NEVER = 1e100  # stands for infinity wherever a number must cross a link

# Below this many edges, loading Numba costs more time than it saves. Shaped edges count several times.
COMPILE_FROM = 2500
SHAPED_WEIGHT = 10
_PER_EDGE = ("edges", "node", "size", "utility", "shape", "threshold", "capacity", "limit")


def spans(counts: Mapping[str, int]) -> Spans:
    ends = list(accumulate(counts.values(), initial=0))
    return {peer: slice(ends[i], ends[i + 1]) for i, peer in enumerate(counts)}


def fineness(values: Floats) -> float:
    """1 / the smallest that is not 0."""
    return min(1.0 / float(np.abs(values).min(where=values != 0, initial=np.inf)), NEVER)


def _nothing() -> Floats:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class NodeData:
    """One side of a party. It may hold several nodes of one role. An array that it has no use for is empty."""

    name: str
    role: Role
    nodes: list[str]
    links: dict[str, int]  # how many edges it shares with each trading partner, or victim, in order
    edges: Ints  # per edge: its number in the whole network, to report by
    node: Ints  # per edge: which of `nodes` it belongs to
    size: Sizes = field(default_factory=lambda: np.empty(0, np.float32))  # per edge: see Game.size
    low: Floats = field(default_factory=_nothing)  # per node: min
    high: Floats = field(default_factory=_nothing)  # per node: max, or infinity
    utility: Floats = field(default_factory=_nothing)  # per edge: γ or δ; minus the cost, if `minimize`
    # These three are all empty when every edge is linear, with no capacity or min, and no node has a curve.
    shape: NDArray[np.int8] = field(default_factory=lambda: np.empty(0, np.int8))
    threshold: Floats = field(default_factory=_nothing)
    capacity: Floats = field(default_factory=_nothing)
    # A target's links to its attackers, and which of its edges they carry.
    attack_links: dict[str, int] = field(default_factory=dict)
    attacked: Ints = field(default_factory=lambda: np.empty(0, np.int32))
    attack_cost: float = 0.0
    lowers_thresholds: bool = False
    budget: Floats = field(default_factory=_nothing)  # per node: κ
    limit: Floats = field(default_factory=_nothing)  # per edge: an attacker's L; a target's `Side.shift_limits`
    attack_total: Floats = field(default_factory=_nothing)  # per node: see `Side`
    minimize: bool = False
    first_node: int = 0  # its number among all of its role, to report by
    privacy: Floats = field(default_factory=_nothing)  # per node: ε, or 0 for no noise
    sensitivity: Floats = field(default_factory=_nothing)  # per node: ρ
    in_compiled: bool = False  # It is part of a service that has loaded the compiler anyway.
    floor: Floats = field(default_factory=_nothing)  # per edge: its min
    # Per node: the curve of its total. See `node_curves`.
    unit_value: Floats = field(default_factory=_nothing)
    curvature: Floats = field(default_factory=_nothing)
    fairness: Floats = field(default_factory=_nothing)
    free: Mask = field(default_factory=lambda: np.empty(0, np.bool_))  # per edge: whether it joins a hub's halves
    partners: list[str] = field(default_factory=list)  # per edge: the node at its other end, where that is needed
    # Per edge: where `--start`, or the problem before an update, left off. Only a target has the perturbation.
    start_amounts: Floats = field(default_factory=_nothing)
    start_prices: Floats = field(default_factory=_nothing)
    start_perturbation: Floats = field(default_factory=_nothing)
    # Per node: see `Shortage`.
    shortage_cost: Floats = field(default_factory=_nothing)
    wanted: Floats = field(default_factory=_nothing)
    kept: Floats = field(default_factory=_nothing)
    # A party with its own model has two sides, which list the same nodes. Its hubs have no free edge: see owners.py.
    own_model: bool = False
    whole: bool = False
    hub_edge: Ints = field(default_factory=lambda: np.empty(0, np.int32))  # per node: see `Layout.edges_played`, or −1
    supply: Floats = field(default_factory=_nothing)  # per node: see `Hubs`
    demand: Floats = field(default_factory=_nothing)
    models: tuple[ConvexModel, ...] = ()  # on the incoming side alone, though they are of the edges of both

    @property
    def is_hub(self) -> Mask:
        return self.hub_edge >= 0

    @property
    def has_start(self) -> bool:
        return len(self.start_amounts) > 0

    @cached_property
    def edge_names(self) -> list[EdgeName]:
        """It needs `partners`."""
        own = [self.nodes[node] for node in self.node.tolist()]
        ends = (own, self.partners) if self.role == "source" else (self.partners, own)
        return list(zip(*ends, strict=False))

    @cached_property
    def node_curves(self) -> NodeCurves | None:
        return NodeCurves(self.unit_value, self.curvature, self.fairness) if len(self.fairness) else None

    def with_curves(self, curves: NodeCurves) -> Self:
        columns: dict[str, Any] = curves._asdict()
        if not self.shaped:
            count = len(self.node)
            columns |= {
                "shape": np.zeros(count, np.int8),
                "threshold": np.zeros(count),
                "capacity": np.full(count, np.inf),
            }
        return replace(self, **columns)

    def shipped(self, amounts: Floats, edges: Ints | slice = slice(None)) -> Floats:
        """The amounts on these edges, with nothing on the free ones, which carry no goods."""
        return np.where(self.free[edges], 0.0, amounts) if len(self.free) else amounts

    @property
    def neighbours(self) -> list[str]:
        return [*self.links, *self.attack_links]

    @cached_property
    def shaped(self) -> bool:
        return len(self.shape) > 0

    @cached_property
    def has_totals(self) -> bool:
        """Whether some attacker's shifts are bounded by their sum."""
        return bool(((self.attack_total > 0) & (self.attack_total < np.inf)).any())

    @cached_property
    def curved(self) -> bool:
        return bool(self.shape.any())

    @cached_property
    def needs_multipliers(self) -> bool:
        """Whether a node's best edge may be unable to take all: it is curved or capped, or comes from a tiny source."""
        if self.shaped:
            return True
        if self.role != "target" or 1024 * float(self.size.min(initial=np.inf)) >= self.reach.max(initial=0.0):
            return False
        return bool((self.size < self.reach[self.node] / 1024).any())

    @cached_property
    def compiled(self) -> bool:
        return self.in_compiled or len(self.edges) * (SHAPED_WEIGHT if self.shaped else 1) >= COMPILE_FROM

    @cached_property
    def fineness(self) -> float:
        curves = self.node_curves
        others = [fineness(self.limit), *(1.0 / model.scales.utility for model in self.models)]
        return max([fineness(np.concatenate([self.utility, curves.magnitude]) if curves else self.utility), *others])

    @cached_property
    def amount_fineness(self) -> float:
        """1 / the smallest of its limits, mins and thresholds."""
        thresholds = self.threshold[self.shape == shapes.THRESHOLD]
        of_nodes = self.low, self.high, self.wanted, self.supply, self.demand
        of_models = np.array([model.scales.amount for model in self.models])
        return max(map(fineness, (*of_nodes, self.capacity, self.floor, thresholds, of_models)))

    @cached_property
    def reach(self) -> Floats:
        """Per node, a finite total that some best plan does not exceed."""
        return self.high if (self.low == self.high).all() else np.clip(self.totals(self.size), self.low, self.high)

    def totals(self, amounts: NDArray[Any]) -> Floats:
        """Per node, the sum over its edges."""
        return np.bincount(self.node, amounts, len(self.nodes)).astype(np.float64, copy=False)

    def felt(self, amounts: Floats) -> Floats:
        """The utility curve φ(π): what a utility multiplies. On a linear edge it is the amount."""
        return shapes.heights(self.shape, self.threshold, amounts) if self.curved else amounts

    def slopes(self, amounts: Floats) -> Floats:
        """φ′(π), from the right. On a linear edge it is 1."""
        return shapes.slopes(self.shape, self.threshold, amounts) if self.curved else np.ones(len(amounts))

    def project(self, amounts: Floats) -> Floats:
        """The nearest amounts that meet this service's bounds and capacities."""
        most = self.capacity if self.shaped else np.inf
        least = self.floor if len(self.floor) else 0.0
        wanted = np.clip(self.totals(np.clip(amounts, least, most)), self.low, self.high)
        upper = np.full(len(self.nodes), np.abs(amounts).max(initial=0.0))
        lower = -upper - wanted
        for _ in range(60):
            middle = 0.5 * (lower + upper)
            over = self.totals(np.clip(amounts - middle[self.node], least, most)) > wanted
            lower = np.where(over, middle, lower)
            upper = np.where(over, upper, middle)
        nearest: Floats = np.clip(amounts - upper[self.node], least, most)
        return nearest

    def _on(self, edges: Ints | Mask | slice, *keys: str) -> dict[str, Any]:
        return {key: column[edges] for key in keys if len(column := getattr(self, key))}

    def without(self, lost: Collection[str]) -> Self:
        """The data that is left when these trading partners have gone."""
        if self.links.keys().isdisjoint(lost):
            return self
        kept = np.repeat([peer not in lost for peer in self.links], list(self.links.values()))
        hit = kept[self.attacked]
        return replace(
            self,
            links={peer: count for peer, count in self.links.items() if peer not in lost},
            attack_links={peer: int(hit[span].sum()) for peer, span in spans(self.attack_links).items()},
            partners=list(compress(self.partners, kept)),
            attacked=(np.cumsum(kept, dtype=np.int32) - 1)[self.attacked[hit]],
            **self._on(kept, *_PER_EDGE, "floor", "free", "start_amounts", "start_prices", "start_perturbation"),
        )

    def threat(self, peer: str) -> "NodeData":
        """The attacker's data on one link between a target and an attacker, from either end."""
        own = self.role == "attacker"
        edges = spans(self.links)[peer] if own else self.attacked[spans(self.attack_links)[peer]]
        present = np.zeros(len(self.nodes), np.bool_)
        present[self.node[edges]] = True
        victims = np.flatnonzero(present)
        node = (np.cumsum(present, dtype=np.int32) - 1)[self.node[edges]]
        columns = self._on(edges, "size", "limit", *(_PER_EDGE[3:] if self.lowers_thresholds else ()))
        if not own:
            free = self.free[edges] if len(self.free) else None
            columns["limit"] = perturbation_limit(self.utility[edges], self.minimize, free, columns.get("limit"))
        return NodeData(
            self.name if own else peer,
            "attacker",
            [self.nodes[one] for one in victims.tolist()],
            {peer if own else self.name: len(node)},
            self.edges[edges],
            node,
            attack_cost=self.attack_cost,
            lowers_thresholds=self.lowers_thresholds,
            budget=self.budget[victims],
            **self._on(victims, "attack_total"),
            in_compiled=self.compiled,
            **columns,
        )


class PartyData:
    """One service's data. Its edges are those of each side in turn, and an attacker has a single side.

    A side whose `links` name the party itself has edges that stay within it, as a hub's free edge does.
    """

    def __init__(self, *sides: NodeData) -> None:
        """The edges that go out come first."""
        last = sides[-1]
        self.sides = sides
        self.name = last.name
        self.own_model = last.own_model
        self.models = last.models
        roles = [side.role for side in sides if len(side.edges) or not self.own_model] or [last.role]
        self.role: Role = roles[0] if len(roles) == 1 else "hub"
        self.nodes = last.nodes
        self.minimize = last.minimize
        self.privacy = last.privacy
        self.sensitivity = last.sensitivity
        self.attack_links = {} if self.own_model else last.attack_links  # Its attackers are part of its model.
        self.links: dict[str, int] = dict(sum((Counter(side.links) for side in sides), Counter()))
        self.links.pop(self.name, None)
        self.neighbours = [*self.links, *self.attack_links]
        self.edges: Ints = self.column("edges")
        self.utility: Floats = self.column("utility")

    def side(self, role: Role) -> NodeData | None:
        return next((side for side in self.sides if side.role == role), None)

    def column(self, key: str) -> Any:
        """One that has a value for each edge. A party with one side shares that side's array."""
        columns = [getattr(side, key) for side in self.sides]
        return columns[0] if len(columns) == 1 else np.concatenate(columns)

    def by_side(self, column: NDArray[Item]) -> list[NDArray[Item]]:
        return np.split(column, list(accumulate(len(side.edges) for side in self.sides[:-1])))

    @property
    def edge_names(self) -> list[EdgeName]:
        return [name for side in self.sides for name in side.edge_names]

    @property
    def partners(self) -> list[str]:
        return [name for side in self.sides for name in side.partners]

    @property
    def compiled(self) -> bool:
        return any(side.compiled for side in self.sides)

    @property
    def as_one_side(self) -> NodeData:
        """What a liar is shown: all the party's edges in flat arrays."""
        columns = {key: self.column(key) for key in _PER_EDGE[:4]}
        return replace(self.sides[-1], role=self.role, links=self.links, **columns)

    def with_utility(self, utility: Floats) -> "PartyData":
        parts = zip(self.sides, self.by_side(utility), strict=True)
        return PartyData(*(replace(side, utility=part) for side, part in parts))

    def without(self, lost: Collection[str]) -> "PartyData":
        return PartyData(*(side.without(lost) for side in self.sides))
