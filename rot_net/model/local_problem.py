"""A node's own problem: to choose amounts π on its edges, within its bounds and capacities, for the most

    Σ δ·φ(π) − α·π

where δ are its utilities, φ its utility curves, and α the prices that it pays. A source is paid them instead.

The splitting, the audit, the conic program, rounding and shadow prices all take a node's mathematics from here.
`verify` does not: it has its own in `audit/bracket.py`, so that one mistake cannot both make a result and pass it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rot_net.model import prox_kernels, shapes
from rot_net.model.active import ActiveEdges
from rot_net.model.cones import Cone, ConicForm, Constraint, Term
from rot_net.model.jit import Floats, Index, Ints, Mask, Sizes, bind, take
from rot_net.model.node_data import NEVER, NodeData
from rot_net.model.prox_kernels import Buffers


class BestResponse(NamedTuple):
    """What the nodes could gain by themselves at given prices."""

    total: float  # from above
    margin: Floats  # per edge: the gain on its first unit
    multiplier: Floats  # per node: the margin that an edge needs in order to be used


class Perturbation(NamedTuple):
    """What an attacker takes off the utilities of some edges."""

    edges: Ints
    cuts: Floats


class Coupling(NamedTuple):
    """How a target's proximal step answers its attacker's. Both are per active edge, in the order of the nodes."""

    slot: Index  # its place in the buffers on the attacker's link, or 0 if it is not attacked
    pull: Sizes  # σ/η


UNCOUPLED = Coupling(np.empty(0, np.uint32), np.empty(0, np.float32))


class Prox(NamedTuple):
    """A proximal operator that is tied to its buffers, and the arrays that each run of it writes."""

    run: Callable[..., None]  # run(1/η, anchoring, first node, last node)
    amounts: Floats  # per active edge, in the order of the nodes
    multipliers: Floats  # per node of `active.order`


class TotalBound(NamedTuple):
    """The rows of a conic program that hold some nodes' totals."""

    constraint: Constraint
    nodes: Mask
    sign: float  # A row's multiplier times this is its node's.


class ConicRows(NamedTuple):
    """Where the nodes' problems are in a conic program."""

    curve_columns: Ints  # per edge: the variable that holds φ(π)
    bounds: list[TotalBound]
    hypographs: list[Constraint]  # h ≤ φ(π)


class LocalProblem:
    """The problems of all the nodes of one service, side by side in arrays. No two of them share a variable.

    Where a method takes `edges` or `node`, the amounts are on those edges only, and the others carry nothing.
    """

    def __init__(self, data: NodeData) -> None:
        self.data = data

    def perturbed(self, cuts: Floats, drops: Floats | None = None) -> "LocalProblem":
        """The problem with its utilities lowered by `cuts`, and its thresholds by `drops`."""
        data = self.data
        threshold = data.threshold - drops if drops is not None and data.shaped else data.threshold
        return LocalProblem(replace(data, utility=data.utility - cuts, threshold=threshold))

    # The feasible set.

    def totals(self, node: Ints, amounts: Floats) -> Floats:
        """Per node, the sum of the amounts. `node` says whose each is."""
        return np.bincount(node, amounts, len(self.data.nodes)).astype(np.float64, copy=False)

    def largest(self, values: Floats) -> Floats:
        """Per node, the largest of its edges' values."""
        found = np.full(len(self.data.nodes), -NEVER)
        np.maximum.at(found, self.data.node, values)
        return found

    def room(self, edges: Ints) -> Floats:
        """Per node, the most that these edges can carry."""
        data = self.data
        capacity = take(data.capacity, edges) if data.shaped else np.full(len(edges), np.inf)
        return self.totals(take(data.node, edges), capacity)

    def scaled_to_fit(self, node: Ints, amounts: Floats) -> Floats:
        """Scale down the amounts of each node whose max they exceed."""
        total = self.totals(node, amounts)
        over = total > self.data.high
        if not over.any():
            return amounts
        factor = np.divide(self.data.high * (1 - 2.0**-51), total, out=np.ones(len(total)), where=over)
        scaled: Floats = amounts * take(factor, node)
        return scaled

    def violation(self, node: Ints, amounts: Floats) -> float:
        """The largest share of a min that is not met."""
        low = self.data.low
        if not low.any():
            return 0.0
        needy = low > 0
        met = self.totals(node, amounts)[needy] / low[needy]
        return max(1.0 - float(met.min()), 0.0)

    # The value.

    def curve(self, amounts: Floats, edges: Ints) -> Floats:
        """The utility curve φ(π)."""
        data = self.data
        return shapes.heights(take(data.shape, edges), take(data.threshold, edges), amounts) if data.curved else amounts

    def value(self, amounts: Floats, edges: Ints | None = None) -> Floats:
        """Per edge, δ·φ(π)."""
        if edges is None:
            return self.data.utility * self.data.felt(amounts)
        return take(self.data.utility, edges) * self.curve(amounts, edges)

    def marginal_value(self, amounts: Floats) -> Floats:
        """Per edge, δ·φ′(π), from the right."""
        return self.data.utility * self.data.slopes(amounts)

    def first_unit_value(self) -> Floats:
        """Per edge, δ·φ′(0). Do not write to it."""
        return self.marginal_value(np.zeros(len(self.data.node))) if self.data.curved else self.data.utility

    # The best response to prices.

    def demand(self, unit_cost: Floats) -> Floats:
        """Per edge, the π with the largest δ·φ(π) − unit_cost·π, whatever its node's bounds are."""
        data = self.data
        most = np.minimum(data.capacity, data.size) if data.shaped else data.size.astype(np.float64)
        if data.curved:
            return shapes.best_amounts(data.shape, data.threshold, data.utility, unit_cost, most)
        return np.where(data.utility > unit_cost, most, 0.0)

    def surplus(self, unit_cost: Floats) -> Floats:
        """Per edge, the most that δ·φ(π) − unit_cost·π can be."""
        amounts = self.demand(unit_cost)
        if self.data.curved:
            return self.value(amounts) - unit_cost * amounts
        return (self.data.utility - unit_cost) * amounts

    def _clearing_multipliers(self, unit_cost: Floats) -> Floats:
        """Per node, the θ that, added to its costs, brings its edges' demand within its bounds."""
        data = self.data
        unbounded = data.totals(self.demand(unit_cost))
        wanted = np.clip(unbounded, data.low, data.reach)
        sign = np.where(unbounded < data.low, -1.0, 1.0)
        span = np.maximum(self.largest(np.abs(data.utility) + np.abs(unit_cost)), 0.0) * 2
        # The bisection is over the bits of a float, so that a huge cost on one edge costs the others no digits.
        lower = np.zeros(len(span), np.int64)
        upper = span.view(np.int64)
        for _ in range(63):
            middle = lower + (upper - lower) // 2
            theta = sign * middle.view(np.float64)
            total = data.totals(self.demand(unit_cost + theta[data.node]))
            further = sign * total > sign * wanted
            lower = np.where(further, middle, lower)
            upper = np.where(further, upper, middle)
        return sign * upper.view(np.float64)

    def _unit_cost(self, prices: Floats) -> Floats:
        return np.negative(prices) if self.data.role == "source" else prices

    def multipliers(self, prices: Floats, hint: Floats | None) -> Floats:
        """Per node, the Lagrange multiplier θ of its bounds at these prices. A `hint` saves a search."""
        unit_cost = self._unit_cost(prices)
        if self.data.shaped:
            return self._clearing_multipliers(unit_cost) if hint is None else hint
        best = self.largest(self.data.utility - unit_cost).clip(min=-1e60)
        return np.where(self.data.low > 0, best, np.maximum(best, 0.0))

    def _value_of_total(self, multiplier: Floats) -> Floats:
        """Per node, the most that θ·T can be, for a total T within its bounds."""
        return np.where(multiplier > 0, self.data.reach, self.data.low) * multiplier

    def _margins(self, prices: Floats, perturbation: Perturbation | None) -> Floats:
        data = self.data
        margin = self.first_unit_value() + prices if data.role == "source" else self.first_unit_value() - prices
        if perturbation:
            edges, cuts = perturbation
            slopes = take(data.slopes(np.zeros(len(margin))), edges) if data.curved else 1.0
            margin[edges] = (take(data.utility, edges) - cuts) * slopes - take(prices, edges)
        return margin

    def best_response(
        self, prices: Floats, hint: Floats | None = None, perturbation: Perturbation | None = None
    ) -> BestResponse:
        """The most that the nodes could gain at these prices. It is their term of the dual bound.

        For any θ a node gains at most  max over T of θ·T  +  Σ max over π of [δ·φ(π) − (α + θ)·π].  Its best margin
        is the exact θ if its edges are linear with no capacity. Otherwise `hint` is tried too, or θ is searched for.
        """
        data = self.data
        margin = self._margins(prices, perturbation)
        multiplier = self.largest(margin)
        gain = self._value_of_total(multiplier)
        if data.needs_multipliers:
            problem = self
            if perturbation and len(perturbation.edges):
                cuts = np.zeros(len(margin))
                cuts[perturbation.edges] = perturbation.cuts
                problem = self.perturbed(cuts)
            unit_cost = self._unit_cost(prices)
            multiplier = problem._clearing_multipliers(unit_cost) if hint is None else hint
            surplus = problem.surplus(unit_cost + take(multiplier, data.node))
            gain = np.minimum(gain, self._value_of_total(multiplier) + data.totals(surplus))
        return BestResponse(float(gain.sum()), margin, multiplier)

    # The proximal operator.

    def prox(
        self, active: ActiveEdges, steps: Floats, buffers: Buffers, start: Floats, coupling: Coupling = UNCOUPLED
    ) -> Prox:
        """The map from z to the feasible a with the largest  Σ δ·φ(a) − η·(a − z)²/(2·step),  on the active set.

        A run reads z from the buffers, and writes the reflection 2a − z to their outbox. `steps` is per active edge,
        and `start` has a guess at each node's multiplier.
        """
        data = self.data
        order = active.order
        nodes = prox_kernels.Nodes(active.start, take(data.low, order), take(data.high, order), take(start, order))
        (utility,) = active.by_node(data.utility)
        amounts = np.zeros(len(active))
        edges = prox_kernels.Edges(
            active.slot, coupling.slot, utility, take(steps, active.slot), coupling.pull, amounts
        )
        arguments = (nodes, edges, buffers, float(data.attack_cost))
        if not data.shaped:
            return Prox(bind(prox_kernels.trade, data.compiled, *arguments), amounts, nodes.price)
        (shape,) = active.by_node(data.shape)
        threshold, capacity = active.by_node(data.threshold, data.capacity)
        curves = prox_kernels.Curves(shape, threshold, capacity, np.empty(len(active)))
        return Prox(bind(prox_kernels.trade_shaped, data.compiled, curves, *arguments), amounts, nodes.price)

    # The conic form.

    def add_to(self, form: ConicForm) -> ConicRows:
        """Write the nodes' bounds and utilities into a program over the same edges. Capacities are the edges' own."""
        bounds = self._add_bounds(form)
        data = self.data
        curve_columns = np.arange(len(data.node))
        linear = np.flatnonzero(data.shape == shapes.LINEAR) if data.shaped else curve_columns
        form.add_utility(linear, data.utility[linear])
        hypographs = []
        for shape, hypograph in shapes.HYPOGRAPHS.items():
            edges = np.flatnonzero(data.shape == shape)
            if len(edges):
                curve_columns[edges] = form.add_variables(data.utility[edges])
                hypographs.append(self._add_hypograph(form, hypograph, edges, curve_columns[edges]))
        return ConicRows(curve_columns, bounds, hypographs)

    def _add_bounds(self, form: ConicForm) -> list[TotalBound]:
        data = self.data
        reach = data.totals(data.size)
        # A max that no best plan comes near would only spoil the conditioning.
        high = np.minimum(data.high, 2 * np.maximum(reach, data.low))
        fixed = data.low == high

        def add(cone: Cone, nodes: Mask, bound: Floats, sign: float) -> TotalBound:
            """sign·(bound − total) lies in the cone."""
            nodes = nodes & (reach > 0)
            edges = np.flatnonzero(nodes[data.node])
            rows = (np.cumsum(nodes) - 1)[data.node[edges]]
            constraint = form.require(cone, [Term(rows, edges, -sign)], sign * bound[nodes] / form.amount_unit)
            return TotalBound(constraint, nodes, sign)

        return [
            add("zero", fixed, high, 1.0),
            add("nonnegative", ~fixed, high, 1.0),
            add("nonnegative", ~fixed & (data.low > 0), data.low, -1.0),
        ]

    def _add_hypograph(self, form: ConicForm, hypograph: shapes.Hypograph, edges: Ints, heights: Ints) -> Constraint:
        terms = []
        constant = np.zeros((len(edges), len(hypograph.rows)))
        for offset, (of_height, of_amount, of_threshold, plain) in enumerate(hypograph.rows):
            rows = len(hypograph.rows) * np.arange(len(edges)) + offset
            terms += [Term(rows, heights, of_height), Term(rows, edges, of_amount)]
            constant[:, offset] = of_threshold * self.data.threshold[edges] + plain
        return form.require(hypograph.cone, terms, constant.ravel())
