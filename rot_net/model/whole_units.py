"""Whole amounts near a fractional plan, for a party with its own model.

Each amount, and each node's total, is held between its floor and its ceiling, and is worth the secant between the two.
That is a network with integer bounds, which has a plan since the fractional one fits. A small random term on each edge
breaks the ties, so its only optimum is whole. Each party needs only its own numbers for this.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any
from zlib import crc32

import numpy as np

from rot_net.jit import Floats
from rot_net.model.feasibility import ROUNDING
from rot_net.model.local_problem import LocalProblem
from rot_net.model.node_curves import CURVE_COLUMNS
from rot_net.model.node_data import NodeData, PartyData
from rot_net.model.owners import sized
from rot_net.model.party_problem import PartyProblem, attacker_of, edge_limits, inner_edges

NEAR = 1e-3  # An amount this near an integer is taken for it.
TIE_BREAK = 0.02  # the largest random term, as a share of what a unit of the plan is worth
MOST_TRIES = 8
_NOT_LINEAR = (*CURVE_COLUMNS, "shortage_cost", "wanted", "kept", "attacked")


def _up(values: Floats) -> Floats:
    return np.ceil(values - ROUNDING) + 0.0


def _down(values: Floats) -> Floats:
    return np.floor(values + ROUNDING)


def rounded_inwards(data: PartyData) -> PartyData:
    """The party with the same whole plans, and integer bounds."""

    def rounded(side: NodeData) -> NodeData:
        demand = _down(side.demand)
        supply = demand - _up(side.demand - side.supply)
        kept = np.minimum(side.kept, supply) if len(side.kept) else side.kept
        side = replace(side, low=_up(side.low), high=_down(side.high), supply=supply, demand=demand, kept=kept)
        return replace(side, floor=_up(side.floor), capacity=_down(side.capacity))

    return PartyData(*map(rounded, data.sides))


def meets_every_bound(data: PartyData, plan: Floats) -> bool:
    """For a whole plan, whose sums are exact."""
    floor, capacity = edge_limits(data)
    going, coming = (side.totals(own) for side, own in zip(data.sides, data.by_side(plan), strict=True))
    incoming = data.sides[1]
    added = (going + incoming.demand - coming)[incoming.is_hub]
    ranges = [(floor, plan, capacity), (0 * added, added, incoming.supply[incoming.is_hub])]
    ranges += [(side.low, total, side.high) for side, total in zip(data.sides, (going, coming), strict=True)]
    return all(((low <= value) & (value <= high)).all() for low, value, high in ranges)


def _around(values: Floats, low: Floats, high: Floats, slack: int) -> tuple[Floats, Floats]:
    return np.clip(np.floor(values + NEAR) - slack, low, high), np.clip(np.ceil(values - NEAR) + slack, low, high)


def _secant(worth: Callable[[Floats], Floats], low: Floats, high: Floats) -> Floats:
    secant: Floats = (worth(high) - worth(low)) / np.maximum(high - low, 1.0)
    return secant


def _linear_side(data: PartyData, side: NodeData, plan: Floats, limits: list[Floats], slack: int) -> NodeData:
    problem = LocalProblem(side)
    attacker = attacker_of(data) if side.role == "target" else None

    def worth_of_amounts(amounts: Floats) -> Floats:
        worth = problem.value(amounts)
        if attacker:
            edges = side.attacked
            worth[edges] -= attacker.harm(*(problem.curve(one[edges], edges) for one in (plan, amounts)))
        return worth

    def worth_of_totals(totals: Floats) -> Floats:
        worth = side.node_curves.value(totals) if side.node_curves else 0 * totals
        return worth - side.shortage_cost * np.maximum(side.wanted - totals, 0.0) if len(side.wanted) else worth

    floor, capacity = _around(plan, limits[0], limits[1], slack)
    low, high = _around(side.totals(plan), side.low, side.high, slack)
    utility = _secant(worth_of_amounts, floor, capacity) + _secant(worth_of_totals, low, high)[side.node]
    columns: dict[str, Any] = {key: getattr(side, key)[:0] for key in _NOT_LINEAR}
    columns |= {"shape": np.zeros(len(plan), np.int8), "threshold": np.zeros(len(plan)), "attack_links": {}}
    return sized(replace(side, utility=utility, floor=floor, capacity=capacity, low=low, high=high, **columns))


def linear_near(data: PartyData, plan: Floats, tie_break: float, tries: int) -> PartyData:
    """The problem whose optimum is a whole plan near this one. `data` has integer bounds.

    A large plan may miss a min by more than a unit and still be within the tolerance. So later `tries` get more room.
    """
    slack = 2 ** (tries - 1) - 1
    plans = data.by_side(plan)
    limits = zip(*map(data.by_side, edge_limits(data)), strict=True)
    outgoing, incoming = (
        _linear_side(data, side, own, list(ends), slack)
        for side, own, ends in zip(data.sides, plans, limits, strict=True)
    )
    given = data.sides[1]
    staying = np.where(given.is_hub, given.totals(plans[1]) - outgoing.totals(plans[0]), 0.0)
    least, most = _around(staying, given.demand - given.supply, given.demand, slack)
    bonus = np.zeros(len(given.nodes))
    if len(given.kept):
        enough = given.demand - given.supply + given.kept
        bonus = _secant(lambda stays: given.shortage_cost * np.minimum(stays, enough), least, most)
    linear = PartyData(outgoing, replace(incoming, demand=most, supply=most - least))
    draw = np.random.default_rng([crc32(data.name.encode(errors="replace")), tries]).uniform(-1, 1, len(plan))
    return linear.with_utility(
        linear.utility + np.concatenate([-bonus[outgoing.node], bonus[incoming.node]]) + tie_break * draw
    )


def whole_plan_near(data: PartyData, plan: Floats) -> Floats | None:
    """For a party that holds the whole game, and so can solve that problem alone. `plan` is on the game's edges."""
    data = rounded_inwards(data)
    own = plan[data.edges]
    worth = float(np.abs(data.utility) @ own / max(own.sum(), 1.0)) or 1.0
    outgoing, _ = inner_edges(data)
    for tries in range(1, MOST_TRIES + 1):
        linear = linear_near(data, own, TIE_BREAK * worth, tries)
        choice = PartyProblem(linear, 0 * own, 1.0, worth).solve(0 * own)
        if choice and choice.feasible and meets_every_bound(data, np.round(choice.amounts)):
            whole = np.zeros(len(plan))
            whole[data.edges[outgoing]] = np.round(choice.amounts[outgoing])
            return whole
    return None
