"""A node's own problem: to choose amounts π on its edges, within its bounds and capacities, for the most

    Σ δ·φ(π) − α·π  +  f(T)

where δ are its utilities, φ its utility curves, and α the prices that it pays. A source is paid them instead. f is
the curve of its total T, if it has one.

The splitting, the audit, the conic program, rounding and shadow prices all take a node's mathematics from here.
`verify` does not: it has its own in `audit/bracket.py`, so that one mistake cannot both make a result and pass it.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rot_net.jit import Floats, Index, Ints, Mask, Sizes, bind, take
from rot_net.model import prox_kernels, shapes
from rot_net.model.active import ActiveEdges
from rot_net.model.cones import Cone, ConicForm, Constraint, Term
from rot_net.model.hubs import IDLE_SHARE
from rot_net.model.node_curves import NodeCurves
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
    shortage: TotalBound | None = None  # It is the last of the bounds.


class _TotalChoice(NamedTuple):
    """Per node, which totals it may have and what they are worth."""

    low: Floats
    high: Floats
    curves: NodeCurves | None = None
    constant: Floats | float = 0.0

    def best(self, multiplier: Floats) -> Floats:
        """The T with the largest f(T) + θ·T."""
        if self.curves is None:
            return np.where(multiplier > 0, self.high, self.low)
        return np.clip(self.curves.peak(multiplier), self.low, self.high)

    def value(self, multiplier: Floats) -> Floats:
        """The most that f(T) + θ·T can be."""
        total = self.best(multiplier)
        return (
            total * multiplier if self.curves is None else total * multiplier + self.curves.value(total) + self.constant
        )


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

    def violation(self, edges: Ints, node: Ints, amounts: Floats) -> float:
        """The largest share of a min that is not met. For half of a hub it is a share of what passes through."""
        data = self.data
        missed = 0.0
        if data.floor.any():
            carried = np.zeros(len(data.floor))
            carried[edges] = amounts
            needy = data.floor > 0
            missed = max(1.0 - float((carried[needy] / data.floor[needy]).min()), 0.0)
        if not data.low.any():
            return missed
        needy = data.low > 0
        total = self.totals(node, amounts)
        lack = 1.0 - total[needy] / data.low[needy]
        if data.free.any():
            through = np.maximum(self.totals(node, data.shipped(amounts, edges)), IDLE_SHARE * data.low)
            is_hub = data.totals(data.free) > 0
            lack = np.where(is_hub[needy], (data.low - total)[needy] / through[needy], lack)
        return min(max(float(lack.max()), missed), 1.0)

    def imbalance(self, edges: Ints, node: Ints, amounts: Floats) -> tuple[Floats, Floats]:
        """For each half of a hub: by how much it misses its total, beyond rounding, and the goods that it handles."""
        data = self.data
        halves = data.node[data.free]
        lack = data.low * (1 - 1e-15) - self.totals(node, amounts)
        return np.maximum(lack[halves], 0.0), self.totals(node, data.shipped(amounts, edges))[halves]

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

    def value_of_totals(self, edges: Ints, node: Ints, amounts: Floats) -> Floats:
        """Per node, f(T). It is empty if no node has a curve."""
        curves = self.data.node_curves
        return curves.value(self.totals(node, self.data.shipped(amounts, edges))) if curves else np.empty(0)

    def slope_of_totals(self, amounts: Floats) -> Floats:
        """Per node, f′(T)."""
        data = self.data
        curves = data.node_curves
        return curves.slope(data.totals(data.shipped(amounts))) if curves else np.zeros(len(data.nodes))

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
            amounts = shapes.best_amounts(data.shape, data.threshold, data.utility, unit_cost, most)
        else:
            amounts = np.where(data.utility > unit_cost, most, 0.0)
        return np.maximum(amounts, data.floor) if len(data.floor) else amounts

    def surplus(self, unit_cost: Floats) -> Floats:
        """Per edge, the most that δ·φ(π) − unit_cost·π can be."""
        amounts = self.demand(unit_cost)
        if self.data.curved:
            return self.value(amounts) - unit_cost * amounts
        return (self.data.utility - unit_cost) * amounts

    def _total_choice(self, unit_cost: Floats) -> tuple[_TotalChoice, Floats]:
        """With it come the edges' costs. Beside a curve, a hub's free edge is no choice of its own: it takes B − T."""
        data = self.data
        curves = data.node_curves
        if curves is None or data.role == "source" or not data.free.any():
            return _TotalChoice(data.low, data.reach, curves), unit_cost
        hubs = data.node[data.free]
        saved = self.totals(hubs, unit_cost[data.free])
        low = data.low.copy()
        low[hubs] = np.maximum(low[hubs] - np.minimum(data.capacity, data.size)[data.free], 0.0)
        curves = curves._replace(unit_value=curves.unit_value + saved)
        return _TotalChoice(low, data.reach, curves, -saved * data.reach), np.where(data.free, NEVER, unit_cost)

    def _clearing_multipliers(self, choice: _TotalChoice, unit_cost: Floats) -> Floats:
        """Per node, the θ that, added to its costs, brings its edges' demand to the total that it then wants."""
        data = self.data
        unbounded = data.totals(self.demand(unit_cost))
        wanted = np.clip(unbounded, choice.low, choice.high)
        span = np.maximum(self.largest(np.abs(data.utility) + np.abs(unit_cost)), 0.0) * 2
        if curves := choice.curves:
            wanted = choice.best(np.zeros(len(span)))
            span += 2 * (curves.magnitude + curves.curvature * choice.high)
        sign = np.where(unbounded < wanted, -1.0, 1.0)
        # The bisection is over the bits of a float, so that a huge cost on one edge costs the others no digits.
        lower = np.zeros(len(span), np.int64)
        upper = span.view(np.int64)
        for _ in range(63):
            middle = lower + (upper - lower) // 2
            theta = sign * middle.view(np.float64)
            total = data.totals(self.demand(unit_cost + theta[data.node]))
            further = sign * total > sign * (choice.best(theta) if curves else wanted)
            lower = np.where(further, middle, lower)
            upper = np.where(further, upper, middle)
        # At one of the two ends, a rounding error may be gained on all of a generous limit.
        near, far = (sign * end.view(np.float64) for end in (lower, upper))
        return np.where(self._dual(choice, unit_cost, near) < self._dual(choice, unit_cost, far), near, far)

    def _dual(self, choice: _TotalChoice, unit_cost: Floats, multiplier: Floats) -> Floats:
        """Per node, the bound on its gain that this θ gives."""
        surplus = self.surplus(unit_cost + take(multiplier, self.data.node))
        return choice.value(multiplier) + self.data.totals(surplus)

    def _unit_cost(self, prices: Floats) -> Floats:
        return np.negative(prices) if self.data.role == "source" else prices

    def multipliers(self, prices: Floats, hint: Floats | None) -> Floats:
        """Per node, the Lagrange multiplier θ of its bounds at these prices. A `hint` saves a search."""
        unit_cost = self._unit_cost(prices)
        if self.data.shaped:
            return self._clearing_multipliers(*self._total_choice(unit_cost)) if hint is None else hint
        best = self.largest(self.data.utility - unit_cost).clip(min=-1e60)
        return np.where(self.data.low > 0, best, np.maximum(best, 0.0))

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

        For any θ a node gains at most  max over T of [f(T) + θ·T]  +  Σ max over π of [δ·φ(π) − (α + θ)·π].
        Its best margin is the exact θ if its edges are linear with no bounds. Otherwise `hint` is tried too, or θ is
        searched for.
        """
        data = self.data
        margin = self._margins(prices, perturbation)
        if not data.needs_multipliers:
            multiplier = self.largest(margin)
            return BestResponse(float(_TotalChoice(data.low, data.reach).value(multiplier).sum()), margin, multiplier)
        problem = self
        if perturbation and len(perturbation.edges):
            cuts = np.zeros(len(margin))
            cuts[perturbation.edges] = perturbation.cuts
            problem = self.perturbed(cuts)
        choice, unit_cost = self._total_choice(self._unit_cost(prices))
        best_margin = self.largest(np.where(unit_cost < NEVER, margin, -NEVER) if choice.curves else margin)
        multiplier = problem._clearing_multipliers(choice, unit_cost) if hint is None else hint
        gain = np.minimum(choice.value(best_margin), problem._dual(choice, unit_cost, multiplier))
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
        high = np.minimum(data.high, 2 * data.reach) if data.node_curves else data.high  # A curve may rise for ever.
        nodes = prox_kernels.Nodes(active.start, take(data.low, order), take(high, order), take(start, order))
        (utility,) = active.by_node(data.utility)
        amounts = np.zeros(len(active))
        edges = prox_kernels.Edges(
            active.slot, coupling.slot, utility, take(steps, active.slot), coupling.pull, amounts
        )
        arguments = (nodes, edges, buffers, float(data.attack_cost))
        if not data.shaped:
            return Prox(bind(prox_kernels.trade, data.compiled, *arguments), amounts, nodes.price)
        curves = self._kernel_curves(active)
        return Prox(bind(prox_kernels.trade_shaped, data.compiled, curves, *arguments), amounts, nodes.price)

    def _kernel_curves(self, active: ActiveEdges) -> prox_kernels.Curves:
        data = self.data
        (shape,) = active.by_node(data.shape)
        threshold, capacity = active.by_node(data.threshold, data.capacity)
        floor = active.by_node(data.floor)[0] if len(data.floor) else np.zeros(len(active))
        free = np.zeros(len(active), np.bool_)
        curves = data.node_curves
        if curves and len(data.free):
            (free,) = active.by_node(data.free & curves.present[data.node])
        of_nodes = curves.at(active.order) if curves else NodeCurves(np.empty(0), np.empty(0), np.empty(0))
        return prox_kernels.Curves(shape, threshold, capacity, np.empty(len(active)), floor, free, *of_nodes)

    # The conic form.

    def add_to(self, form: ConicForm, columns: Ints) -> ConicRows:
        """Write the nodes' bounds and utilities into a program. `columns` hold the amounts. It bounds no edge."""
        bounds = self._add_bounds(form, columns)
        data = self.data
        if data.node_curves:
            bounds.append(self._add_node_curves(form, columns, data.node_curves))
        shortage = self._add_shortage(form, columns) if len(data.shortage_cost) else None
        curve_columns = columns.copy()
        linear = np.flatnonzero(data.shape == shapes.LINEAR) if data.shaped else np.arange(len(columns))
        form.add_utility(columns[linear], data.utility[linear])
        hypographs = []
        for shape, hypograph in shapes.HYPOGRAPHS.items():
            edges = np.flatnonzero(data.shape == shape)
            if len(edges):
                curve_columns[edges] = form.add_variables(data.utility[edges])
                thresholds = data.threshold[edges]
                hypographs.append(_add_hypograph(form, hypograph, columns[edges], curve_columns[edges], thresholds))
        return ConicRows(curve_columns, [*bounds, *filter(None, [shortage])], hypographs, shortage)

    def sums(self, nodes: Mask, columns: Ints, coefficient: float, shipped: bool = False) -> Term:
        """A row for each of these nodes, with its total. That of what is `shipped` leaves a free edge out."""
        data = self.data
        counted = nodes[data.node].astype(np.float64)
        edges = np.flatnonzero(data.shipped(counted) if shipped else counted)
        return Term((np.cumsum(nodes) - 1)[data.node[edges]], columns[edges], coefficient)

    def _add_shortage(self, form: ConicForm, columns: Ints) -> TotalBound:
        """A variable holds what is unmet. The source half of a hub ships the goods that it would have kept last."""
        data = self.data
        receives = data.role == "target"
        nodes = (data.wanted if receives else data.kept) > 0
        sign, level = (-1.0, data.wanted) if receives else (1.0, data.high - data.kept)
        unmet = form.add_variables(-data.shortage_cost[nodes])
        form.require_nonnegative(unmet)
        terms = [Term(np.arange(len(unmet)), unmet, 1.0), self.sums(nodes, columns, -sign, shipped=receives)]
        return TotalBound(form.require("nonnegative", terms, sign * level[nodes] / form.amount_unit), nodes, sign)

    def _add_bounds(self, form: ConicForm, columns: Ints) -> list[TotalBound]:
        data = self.data
        reach = data.totals(data.size)
        # A max that no best plan comes near would only spoil the conditioning.
        high = np.minimum(data.high, 2 * np.maximum(reach, data.low))
        fixed = data.low == high

        def add(cone: Cone, nodes: Mask, bound: Floats, sign: float) -> TotalBound:
            """sign·(bound − total) lies in the cone."""
            nodes = nodes & (reach > 0)
            constraint = form.require(cone, [self.sums(nodes, columns, -sign)], sign * bound[nodes] / form.amount_unit)
            return TotalBound(constraint, nodes, sign)

        return [
            add("zero", fixed, high, 1.0),
            add("nonnegative", ~fixed, high, 1.0),
            add("nonnegative", ~fixed & (data.low > 0), data.low, -1.0),
        ]

    def _add_node_curves(self, form: ConicForm, columns: Ints, curves: NodeCurves) -> TotalBound:
        """A variable holds each total T. The multiplier of the row that defines it is −f′(T)."""
        nodes = curves.present
        curves = curves.at(np.flatnonzero(nodes))
        totals = form.add_variables(curves.unit_value)
        terms = [Term(np.arange(len(totals)), totals, 1.0), self.sums(nodes, columns, -1.0, shipped=True)]
        definition = form.require("zero", terms, np.zeros(len(totals)))
        form.add_squares(totals, curves.curvature)
        # ω·log(1 + T) = ω·log(1/U + t) + a constant, where t is T in the program's unit U.
        fair = np.flatnonzero(curves.fairness)
        logs = form.add_variables(curves.fairness[fair] / form.amount_unit)
        rows = 3 * np.arange(len(fair))
        constant = np.tile([0.0, 1.0, 1.0 / form.amount_unit], len(fair))
        form.require("exponential", [Term(rows, logs, 1.0), Term(rows + 2, totals[fair], 1.0)], constant)
        return TotalBound(definition, nodes, 1.0)


def _add_hypograph(
    form: ConicForm, hypograph: shapes.Hypograph, amounts: Ints, heights: Ints, thresholds: Floats
) -> Constraint:
    terms = []
    constant = np.zeros((len(amounts), len(hypograph.rows)))
    for offset, (of_height, of_amount, of_threshold, plain) in enumerate(hypograph.rows):
        rows = len(hypograph.rows) * np.arange(len(amounts)) + offset
        terms += [Term(rows, heights, of_height), Term(rows, amounts, of_amount)]
        constant[:, offset] = of_threshold * thresholds + plain
    return form.require(hypograph.cone, terms, constant.ravel())
