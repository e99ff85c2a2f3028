"""The splitting between parties with their own models: see docs/method.md.

It is Douglas–Rachford splitting with Halpern's anchor, between the parties' problems and the rule that the two ends of
an edge agree. All step at once. Each end sends the reflection 2x − z of its proposal x, and what it hears is its next
z. The middle of the two reflections is the edge's amount, and half their difference is its price over its penalty.
"""

from typing import NamedTuple

import numpy as np

from rot_net.jit import Floats, Mask
from rot_net.model.node_data import PartyData
from rot_net.model.party_problem import Choice, PartyProblem, edge_limits, gain_of_price, shared_edges

MOST_WEIGHT = 3  # An edge's step is within 2 to this power of the common one, which keeps it from wandering.
# Edges may be counted in very different units. So that power grows at each restart that finds the plan still far off.
WIDEST_WEIGHT = 24
WIDENS_FROM = 32  # rounds
FAR_OFF = 0.5  # a violation
SLOW_FROM = 250  # rounds
SLOW_GAP = 1e-2
INNER_PENALTY = 1e-3  # times η. It holds an inner edge near its last amount, which settles ties.
TICKS_PER_ROUND = 3
# The anchor finds the last digits sooner, and a plain relaxed step the first ones.
RELAXED_RESTARTS = 10
RELAXATION = 0.8


class Point(NamedTuple):
    """A number for each of a party's edges."""

    amounts: Floats
    prices: Floats


class Units(NamedTuple):
    eta: float
    amount: float  # about the largest in the plan


class Consensus:
    """One party's state. Its arrays have a number for each edge, of which only the shared ones are sent."""

    adapts_eta = True
    sets_aside = False
    stall_rounds = 5000
    advice = "If amounts are huge, some route gains without limit and needs one. Otherwise allow a larger tol."

    def __init__(self, data: PartyData, start: Point, free: bool) -> None:
        self.is_shared: Mask = shared_edges(data)
        self.weights = np.zeros(len(data.edges))  # log₂ of a factor on each edge's step
        self.most_weight = MOST_WEIGHT
        self._paid = gain_of_price(data)
        self._per_round = TICKS_PER_ROUND if free else 1
        self._relaxed_restarts = 0 if free else RELAXED_RESTARTS + 1
        self._penalty = np.ones(len(data.edges))
        self._reference = start  # where the audit before the last restart found it
        self._put_at(start)
        nodes = np.zeros(len(data.nodes))
        self.choice = Choice(start.amounts, 0 * start.prices, nodes, nodes, np.zeros(len(data.sides[1].attacked)))

    def _put_at(self, point: Point) -> None:
        away = self._paid * point.prices / self._penalty
        self._anchor = point.amounts + away
        self._since_anchor = 0
        self._centre = self._anchor
        self.heard = self._anchor.copy()
        self.sent = point.amounts - away

    def point(self) -> Point:
        amounts = np.where(self.is_shared, (self.heard + self.sent) / 2, self.choice.amounts)
        return Point(amounts, self.is_shared * self._paid * self._penalty * (self.heard - self.sent) / 2)

    def restart(self, data: PartyData, units: Units, subsidy: Floats, audited: Point | None) -> None:
        point = self.point()
        self._reference = audited or point
        self._eta = units.eta
        self._relaxed_restarts -= 1
        self._penalty = units.eta * np.where(self.is_shared, 2.0**-self.weights, INNER_PENALTY)
        self._subsidy = subsidy
        self._limits = edge_limits(data)
        self._put_at(point)
        self._problem = PartyProblem(data, self._penalty, units.amount, self._utility_unit(data, units, point))

    def _utility_unit(self, data: PartyData, units: Units, point: Point) -> float:
        worths = np.abs(np.concatenate([data.utility, point.prices, [model.scales.utility for model in data.models]]))
        return (
            float(np.median(worths[worths > 0])) + 1e-3 * units.eta * units.amount
            if worths.any()
            else units.eta * units.amount
        )

    def step(self) -> None:
        """If the solver fails, or the party has no choice that is feasible, it proposes what it heard."""
        anchoring = self._per_round / (self._since_anchor + self._per_round)
        self._since_anchor += 1
        if self._relaxed_restarts > 0:
            centre = self._centre = self._centre + RELAXATION * (self.heard - self._centre)
        else:
            centre = self.heard + anchoring * (self._anchor - self.heard)
        choice = self._problem.solve(self._penalty * centre + self._subsidy)
        if choice is None or not choice.feasible:
            choice = self.choice._replace(amounts=np.maximum(np.minimum(centre, self._limits[1]), 0.0))
        self.choice = choice
        self.sent = 2 * choice.amounts - centre

    def movement(self, audited: Point) -> tuple[Floats, Floats]:
        """Per edge, Δamount² and (Δprice/η)² since the restart, each weighed by the edge's step."""
        steps = self._eta / self._penalty
        amounts, prices = (now - then for now, then in zip(audited, self._reference, strict=True))
        return amounts**2 / steps, self.is_shared * steps * (prices / self._eta) ** 2

    def widen_if_far_off(self, rounds: float, violation: float, gap: float) -> None:
        if (rounds >= WIDENS_FROM and violation > FAR_OFF) or (rounds >= SLOW_FROM and max(gap, violation) > SLOW_GAP):
            self.most_weight = min(self.most_weight + 2, WIDEST_WEIGHT)

    def balanced_weights(self, moved_amounts: Floats, moved_prices: Floats) -> Floats:
        """A longer step where the amount moves, and a shorter one where only the price does."""
        floor = 1e-3 * (moved_amounts.sum() + moved_prices.sum()) / max(len(moved_amounts), 1) + 1e-300
        change = np.rint(np.log2((moved_amounts + floor) / (moved_prices + floor)).clip(-8, 8) / 4)
        weights: Floats = (self.weights + change).clip(-self.most_weight, self.most_weight)
        return weights
