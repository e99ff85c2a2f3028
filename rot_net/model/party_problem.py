"""A party's whole problem as one conic program: its nodes, its inner edges, its hubs and its own attackers.

There is a variable for each edge of each side, so an inner edge has two, and a row that makes them equal. The dual of
that row is the edge's price. With such prices, and those of its hubs, the problem falls apart into its nodes' own,
which is how the audit bounds it without trusting the solver.
"""

from typing import NamedTuple

import numpy as np

from rot_net.jit import Floats, Ints, Mask
from rot_net.model.cones import ConicForm, ConicProgram, Constraint, RepeatedSolver, Solution, Term
from rot_net.model.local_problem import ConicRows, LocalProblem
from rot_net.model.node_data import PartyData, spans
from rot_net.model.uncertainty import UncertaintySet

CEILING = 64.0  # times the unit of amounts. A limit above it is left out of the program until it binds.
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


def attacker_of(data: PartyData) -> UncertaintySet | None:
    incoming = data.sides[1]
    return UncertaintySet(incoming.threat(data.name)) if len(incoming.attacked) else None


class PartyProblem:
    """For any prices p, the amounts x with the largest  f(x) + p·x − Σ penalty·x²/2,  where f is their worth."""

    def __init__(self, data: PartyData, penalty: Floats, amount_unit: float, utility_unit: float) -> None:
        self.data = data
        self._count = len(data.edges)
        self._weight = amount_unit / utility_unit
        is_curved = any(side.curved for side in data.sides)  # The edges' curves are written in the user's units.
        form = self._form = ConicForm(self._count, 1.0 if is_curved else amount_unit, utility_unit)
        columns = np.arange(self._count)
        form.add_squares(columns, penalty)
        self._floor, capacity = edge_limits(data)
        self._floors = self._require_between(columns, self._floor, capacity)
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
        program = ConicProgram(form)
        self._rows = program.rows
        ceiling = CEILING * amount_unit / form.amount_unit if penalty.all() else np.inf
        self._solver = RepeatedSolver(program, ceiling)

    def _require_between(self, columns: Ints, low: Floats, high: Floats) -> Constraint:
        """Returns the rows of the lower bounds."""
        form = self._form
        limited = np.isfinite(high)
        rows = np.arange(len(columns))
        terms = [Term(rows[: limited.sum()], columns[limited], -1.0)]
        form.require("nonnegative", terms, high[limited] / form.amount_unit)
        return form.require("nonnegative", [Term(rows, columns, 1.0)], -low / form.amount_unit)

    def _add_attack(self, incoming: ConicRows) -> tuple[Constraint, Ints] | None:
        attacker = attacker_of(self.data)
        return attacker.add_to(self._form, incoming.curve_columns[self.data.sides[1].attacked]) if attacker else None

    def _add_hubs(self) -> Constraint:
        """What comes in, and what a hub adds of its own supply or fails to keep, is its demand and what goes out."""
        form = self._form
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
            self._require_between(added, np.zeros(len(rows)), most[hubs][rows])
            terms.append(Term(rows, added, 1.0))
        return form.require("zero", terms, -data.demand[hubs] / form.amount_unit)

    def solve(self, prices: Floats) -> Choice | None:
        """`prices` are what it gains on a unit of each edge, on top of its utility. None if the solver fails."""
        cost = self._form.cost.copy()
        cost[: self._count] -= prices / self._form.utility_unit
        found = self._solver.solve(cost)
        return found and self._choice(found)

    def _choice(self, found: Solution) -> Choice:
        data = self.data.sides[1]
        duals = found.duals * self._form.utility_unit
        amounts = np.maximum(found.x[: self._count] * self._form.amount_unit, self._floor)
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
