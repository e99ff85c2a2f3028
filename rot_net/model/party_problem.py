"""A party's whole problem as one conic program: its nodes, its inner edges, its hubs, its attackers and its model.

There is a variable for each edge of each side, so an inner edge has two, and a row that makes them equal. The dual of
that row is the edge's price. With such prices, and those of its hubs, the problem falls apart into its nodes' own,
which is how the audit bounds it without trusting the solver.
"""

from typing import NamedTuple

import numpy as np

from rot_net.jit import Floats, Ints, Mask
from rot_net.model.cones import (
    CEILING,
    ConicForm,
    ConicProgram,
    Constraint,
    RepeatedSolver,
    Solution,
    Term,
    may_be_feasible,
)
from rot_net.model.convex import ConvexModel
from rot_net.model.local_problem import ConicRows, LocalProblem
from rot_net.model.node_data import PartyData, spans
from rot_net.model.uncertainty import UncertaintySet

UNSEEN = 1e-2  # A gain is too small for the solver if this share of its variable's terms is left unexplained.
STRIDES = (None, 0.5, 0.85)  # The solver may stall short of its tolerance, and seldom does so on another path.
ACCURATE = 1e-9
DUST = 1e-3  # An amount is the solver's dust if its bound's dual outweighs it by the inverse of this.


class Choice(NamedTuple):
    """What a party would do, and the duals that show it to be best. Edges are those of each side in turn."""

    amounts: Floats
    inner_prices: Floats  # per edge; 0 on a shared one
    hub_prices: Floats  # per node: what a unit is worth in it
    shortage_prices: Floats  # per node: what a unit more is worth towards its min
    cuts: Floats  # per attacked edge
    feasible: bool = True  # If not, the duals prove that its own limits contradict each other.


def inner_edges(data: PartyData) -> tuple[Ints, Ints]:
    """Their places among all the party's edges: as they go out, and as they come in."""
    outgoing, incoming = (np.arange(len(side.edges))[spans(side.links).get(data.name, slice(0))] for side in data.sides)
    return outgoing, len(data.sides[0].edges) + incoming


def shared_edges(data: PartyData) -> Mask:
    is_shared = np.ones(len(data.edges), np.bool_)
    is_shared[np.concatenate(inner_edges(data))] = False
    return is_shared


def edge_limits(data: PartyData) -> tuple[Floats, Floats]:
    """Each edge's min and its capacity."""
    floors = [side.floor if len(side.floor) else np.zeros(len(side.edges)) for side in data.sides]
    capacities = [side.capacity if side.shaped else np.full(len(side.edges), np.inf) for side in data.sides]
    return np.concatenate(floors), np.concatenate(capacities)


def gain_of_price(data: PartyData) -> Floats:
    """Per edge, what a price of 1 adds to the party's gain on a unit."""
    return np.repeat([1.0, -1.0], [len(side.edges) for side in data.sides])


def within_maximums(data: PartyData, amounts: Floats) -> Floats:
    parts = zip(data.sides, data.by_side(np.minimum(amounts, edge_limits(data)[1])), strict=True)
    return np.concatenate([LocalProblem(side).scaled_to_fit(side.node, own) for side, own in parts])


def attacker_of(data: PartyData) -> UncertaintySet | None:
    incoming = data.sides[1]
    return UncertaintySet(incoming.threat(data.name)) if len(incoming.attacked) else None


class Maximum(NamedTuple):
    """What a party can gain lies between `least` and `most`."""

    variables: Floats
    least: float
    most: float
    infeasibility: float  # see `Bounds`
    holds_for_any_size: bool  # `most` does, whatever `limit_amounts` was given


class PartyProgram:
    """A party's worth and its constraints, as a `form` that may be added to. Its first columns are the amounts."""

    def __init__(self, data: PartyData, amount_unit: float, utility_unit: float) -> None:
        self.data = data
        self._count = len(data.edges)
        amount_unit = max([amount_unit, *(model.scales.forced for model in data.models)])
        self._weight = amount_unit / utility_unit
        is_curved = any(side.curved for side in data.sides)  # The edges' curves are written in the user's units.
        form = self.form = ConicForm(self._count, 1.0 if is_curved else amount_unit, utility_unit)
        self._ceiling = CEILING * amount_unit / form.amount_unit
        columns = np.arange(self._count)
        self._limit: Constraint | None = None
        self._floor, capacity = edge_limits(data)
        self._floors = form.require_between(columns, self._floor, capacity)
        self._sides = [LocalProblem(side) for side in data.sides]
        self._columns = np.split(columns, [len(data.sides[0].edges)])
        rows = [side.add_to(form, own) for side, own in zip(self._sides, self._columns, strict=True)]
        self._shortage = rows[1].shortage
        self._attack = self._add_attack(rows[1])
        self._inner = inner_edges(data)
        equal = np.arange(len(self._inner[0]))
        terms = [Term(equal, self._inner[0], 1.0), Term(equal, self._inner[1], -1.0)]
        self._equal = form.require("zero", terms, np.zeros(len(equal)))
        self._balance = self._add_hubs()
        self.model_columns = [model.add_to(form, self._columns_of(model)) for model in data.models]
        # A node's fairness is written with its total in the program's unit, which leaves out a constant.
        fairness = sum(float(side.fairness.sum()) for side in data.sides)
        self._constant = fairness * float(np.log(form.amount_unit)) - sum(model.constant for model in data.models)

    def _columns_of(self, model: ConvexModel) -> Ints:
        """Of its amounts, or −1 for an edge that has been lost."""
        outgoing, incoming = (
            dict(zip(side.edge_names, own.tolist(), strict=True))
            for side, own in zip(self.data.sides, self._columns, strict=True)
        )
        ends = zip(model.edges, model.sends, strict=True)
        return np.array([(outgoing if sends else incoming).get(edge, -1) for edge, sends in ends], np.int64)

    def limit_amounts(self, most: float) -> None:
        edges = np.arange(self._count)
        limits = np.full(len(edges), most / self.form.amount_unit)
        self._limit = self.form.require("nonnegative", [Term(edges, edges, -1.0)], limits)

    def drop_objective(self) -> None:
        self.form.drop_objective()
        self._constant = 0.0

    def _cost(self, prices: Floats) -> Floats:
        cost = self.form.cost.copy()
        cost[: self._count] -= prices / self.form.utility_unit
        return cost

    def maximize(self, prices: Floats) -> Maximum | None:
        """Its worth, and what it gains at these prices. None if the solver fails, or nothing is feasible."""
        tries: list[Maximum] = []
        for stride in STRIDES:
            tries += filter(None, [self._maximum(prices, stride)])
            if not tries or self._error(tries[-1]) < ACCURATE:
                break
        return min(tries, key=self._error, default=None)

    def _error(self, found: Maximum) -> float:
        unit = self.form.amount_unit * self.form.utility_unit
        return max(abs(found.most - found.least) / (unit + abs(found.least - self._constant)), found.infeasibility)

    def _maximum(self, prices: Floats, stride: float | None) -> Maximum | None:
        program = ConicProgram(self.form)
        solver = RepeatedSolver(program, self._ceiling, stride)
        found = solver.solve(self._cost(prices))
        if found is None or not found.feasible:
            return None
        bounds = solver.bounds(found)
        unit = self.form.amount_unit * self.form.utility_unit
        least, most = (self._constant - unit * bound for bound in (bounds.upper, bounds.lower))
        if not np.isfinite([least, most]).all():
            return None
        # A tiny gain on each unit may add up over a huge amount. So it is measured against its own variable.
        unexplained = bounds.unexplained * (program.q != 0)
        is_near_limit = False
        if self._limit:
            unexplained[: self._count] += found.duals[program.rows[self._limit]]
            is_near_limit = bool((found.x[: self._count] > self._limit.constant / 4).any())
        holds = not is_near_limit and bool((unexplained <= UNSEEN * bounds.dual_terms).all())
        return Maximum(found.x * self.form.amount_unit, least, most, bounds.infeasibility, holds)

    def may_be_feasible(self) -> bool:
        return may_be_feasible(self.form, self._ceiling)

    def _add_attack(self, incoming: ConicRows) -> tuple[Constraint, Ints] | None:
        attacker = attacker_of(self.data)
        return attacker.add_to(self.form, incoming.curve_columns[self.data.sides[1].attacked]) if attacker else None

    def _add_hubs(self) -> Constraint:
        """What comes in, and what a hub adds of its own supply or fails to keep, is its demand and what goes out."""
        form = self.form
        data = self.data.sides[1]
        hubs = data.is_hub
        terms = [
            side.sums(hubs, own, sign) for side, own, sign in zip(self._sides, self._columns, (-1, 1), strict=True)
        ]
        free_of_cost = np.zeros(len(hubs))
        supplies = [(data.supply, free_of_cost)]
        if len(data.kept):
            supplies = [(data.supply - data.kept, free_of_cost), (data.kept, data.shortage_cost)]
        for most, cost in supplies:
            rows = np.flatnonzero(most[hubs] > 0)
            added = form.add_variables(-cost[hubs][rows])
            form.require_between(added, np.zeros(len(rows)), most[hubs][rows])
            terms.append(Term(rows, added, 1.0))
        return form.require("zero", terms, -data.demand[hubs] / form.amount_unit)


class PartyProblem(PartyProgram):
    """For any prices p, the amounts x with the largest  f(x) + p·x − Σ penalty·x²/2,  where f is their worth."""

    def __init__(self, data: PartyData, penalty: Floats, amount_unit: float, utility_unit: float) -> None:
        super().__init__(data, amount_unit, utility_unit)
        self.form.add_squares(np.arange(self._count), penalty)
        program = ConicProgram(self.form)
        self._rows = program.rows
        self._solver = RepeatedSolver(program, self._ceiling if penalty.all() or data.models else np.inf)

    def solve(self, prices: Floats) -> Choice | None:
        """`prices` are what it gains on a unit of each edge, on top of its utility. None if the solver fails."""
        found = self._solver.solve(self._cost(prices))
        return found and self._choice(found)

    def _choice(self, found: Solution) -> Choice:
        data = self.data.sides[1]
        duals = found.duals * self.form.utility_unit
        amounts = np.maximum(found.x[: self._count] * self.form.amount_unit, self._floor)
        is_dust = amounts - self._floor < DUST * self._weight * duals[self._rows[self._floors]]
        inner_prices = np.zeros(self._count)
        for edges in self._inner:
            inner_prices[edges] = duals[self._rows[self._equal]]
        hub_prices, shortage_prices = np.zeros((2, len(data.nodes)))
        hub_prices[data.is_hub] = duals[self._rows[self._balance]]
        if shortage := self._shortage:
            shortage_prices[shortage.nodes] = duals[self._rows[shortage.constraint]]
            shortage_prices = np.clip(shortage_prices, 0.0, data.shortage_cost)
        cuts = np.zeros(len(data.attacked))
        if self._attack:
            constraint, order = self._attack
            cuts[order] = duals[self._rows[constraint]]
        amounts = np.where(is_dust, self._floor, amounts)
        return Choice(amounts, inner_prices, hub_prices, shortage_prices, cuts, found.feasible)
