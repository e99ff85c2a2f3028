"""The audit's terms for a party with its own model.

The solver's duals price its inner edges, its hubs and its shortages. At those prices each node is on its own, and has
the terms of `terms.py`. By weak duality they bound the party whatever the duals are, so a poor solve cannot close the
gap.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rot_net.audit import exchange, terms
from rot_net.audit.exchange import LEEWAY, Settlement, Statement
from rot_net.audit.referee import NEGLIGIBLE, power_of_two
from rot_net.audit.tally import CONTRADICTION, Census, Share, Tally, shortage_share, total
from rot_net.jit import Floats
from rot_net.model.active import ActiveEdges
from rot_net.model.local_problem import LocalProblem
from rot_net.model.node_curves import CURVE_COLUMNS
from rot_net.model.node_data import NEVER, NodeData, PartyData, fineness
from rot_net.model.party_problem import Choice, PartyProblem, edge_limits, gain_of_price, shared_edges

COARSENESS = 4  # The census gives amounts only to a power of 2 to this power.


def coarse_log(amount: float) -> float:
    return COARSENESS * float(np.round(np.log2(amount) / COARSENESS))


def _minimums(data: PartyData) -> Floats:
    incoming = data.sides[1]
    return np.concatenate([data.column("low"), edge_limits(data)[0], incoming.wanted, incoming.demand])


def census(data: PartyData) -> Census:
    """It gives the order of magnitude of the party's amounts, for the first step, and none of its limits."""
    sides = [terms.census(_within(side, 1.0)) for side in data.sides]
    amounts = _minimums(data)
    if not amounts.any():
        amounts = np.concatenate([data.column("high"), edge_limits(data)[1]])
    amounts = amounts[(amounts > 0) & (amounts < np.inf)]
    finest = max(side.amount_fineness for side in data.sides)
    return Census(
        edges=float(len(amounts) > 0),
        log_size=coarse_log(float(np.median(amounts))) if len(amounts) else 0.0,
        choosers=sum(side.choosers for side in sides),
        log_utility=round(sum(side.log_utility for side in sides)),
        links=len(data.links) / 2,
        fineness=_fineness(data),
        amount_fineness=finest and 2.0 ** (coarse_log(finest) + COARSENESS / 2),
        curvature=max(side.curvature for side in sides),
    )


def _fineness(data: PartyData) -> float:
    finest = max(fineness(np.sqrt(data.sides[1].budget)), *(side.fineness for side in data.sides))
    return finest and power_of_two(finest)


def _within(side: NodeData, largest_size: float) -> NodeData:
    return replace(side, size=np.minimum(side.size, np.float32(power_of_two(largest_size))))


def _node_prices(data: PartyData, prices: Floats, choice: Choice) -> list[Floats]:
    """For each side, the prices that its edges have for its nodes taken one by one."""
    outgoing, incoming = data.sides
    going, coming = data.by_side(np.where(shared_edges(data), prices, choice.inner_prices))
    worth = choice.hub_prices + choice.shortage_prices
    return [going - choice.hub_prices[outgoing.node], coming - worth[incoming.node]]


def _gain_within_nodes(data: PartyData, choice: Choice, largest_size: float) -> Floats:
    """Per node, the most that its own supply, its demand and its shortage add at these prices."""
    outgoing, incoming = data.sides
    prices = choice.hub_prices
    useful = incoming.demand + outgoing.totals(_within(outgoing, largest_size).size)
    kept = incoming.kept if len(incoming.kept) else 0.0
    gain: Floats = np.minimum(incoming.supply - kept, useful) * np.maximum(prices, 0.0) - incoming.demand * prices
    if len(incoming.kept):
        gain += kept * np.maximum(prices - incoming.shortage_cost, 0.0) - choice.shortage_prices * incoming.wanted
    return gain


def _unmet(data: PartyData, plan: Floats) -> tuple[Floats, Floats]:
    """Per node, how much of its min and of its demand goes unmet at a cost."""
    incoming = data.sides[1]
    going, coming = (side.totals(own) for side, own in zip(data.sides, data.by_side(plan), strict=True))
    beyond_supply = going + incoming.demand - coming - (incoming.supply - incoming.kept)
    return np.maximum(incoming.wanted - coming, 0.0), np.clip(beyond_supply, 0.0, incoming.kept)


class Scales(NamedTuple):
    """What a party's terms are measured with."""

    largest_size: float  # The bound counts this much on an edge whose own limits allow more.
    largest_amount: float  # of the whole plan
    tol: float


def _balance(data: PartyData, going: Floats, coming: Floats, scales: Scales) -> Tally:
    """The referee measures an idle hub against the whole plan. The party's own check also does against its limits."""
    incoming = data.sides[1]
    added = going + incoming.demand - coming
    off = np.maximum(np.maximum(added - incoming.supply, -added), 0.0) * incoming.is_hub
    through = np.maximum(coming, going + incoming.demand)
    shares = off / np.maximum(through, 1e-300)
    least_amount = 1.0 / max(incoming.amount_fineness, 1.0 / NEVER)
    idle = min(NEGLIGIBLE * scales.largest_amount, least_amount / NEGLIGIBLE)
    return Tally(
        violation=float((off / np.maximum(through, idle)).max(initial=0.0)),
        imbalance=float(off.max(where=shares > scales.tol, initial=0.0)),
        imbalance_share=float(shares.max(where=shares > scales.tol, initial=0.0)),
    )


def _terms_within_nodes(data: PartyData, plan: Floats, choice: Choice, scales: Scales) -> Tally:
    incoming = data.sides[1]
    going, coming = (side.totals(own) for side, own in zip(data.sides, data.by_side(plan), strict=True))
    penalty = float(incoming.shortage_cost @ sum(_unmet(data, plan))) if len(incoming.wanted) else 0.0
    bound = float(_gain_within_nodes(data, choice, scales.largest_size).sum())
    regret = bound + penalty + float(choice.hub_prices @ (coming - going) + choice.shortage_prices @ coming)
    stake = penalty + float(np.abs(choice.hub_prices) @ (coming + going) + choice.shortage_prices @ coming)
    finest = max(_fineness(data), fineness(incoming.shortage_cost), 1.0 / NEVER)
    at_least = float(incoming.supply.sum() + incoming.wanted.sum() + coming.sum() + going.sum()) / finest
    objects = regret > LEEWAY * scales.tol * (stake + at_least)
    own: dict[str, Any] = {"utility": -penalty, "gross": penalty, "bound": bound, "regret": regret}
    return _balance(data, going, coming, scales)._replace(objection=float(objects), **own)


def statement(data: PartyData, plan: Floats, prices: Floats, choice: Choice, scales: Scales) -> Statement:
    """On the amounts and prices that both ends of each edge hold."""
    outgoing, incoming = (_within(side, scales.largest_size) for side in data.sides)
    shipped, received = data.by_side(plan)
    going, coming = _node_prices(data, prices, choice)
    gain = terms.best_gain(outgoing, going, None)
    sent = exchange.source_statement(
        outgoing, ActiveEdges(outgoing), Settlement(shipped, going, None), gain, scales.tol
    )
    threats = [incoming.threat(name) for name in incoming.attack_links]
    attacks = [(terms.Attack(threat, ActiveEdges(threat)), terms.AttackOffer(choice.cuts)) for threat in threats]
    settled = Settlement(received, coming, None)
    taken, _ = exchange.target_statement(incoming, ActiveEdges(incoming), settled, attacks, scales.tol)
    own = total([*sent.terms, *taken.terms, _terms_within_nodes(data, plan, choice, scales)])
    hubs = incoming.is_hub
    priced = np.concatenate([data.edges, incoming.hub_edge[hubs]])
    all_prices = np.concatenate([np.where(shared_edges(data), prices, choice.inner_prices), choice.hub_prices[hubs]])
    share = {key: column for key, column in (sent.share | taken.share).items() if key in ("shipped", "amount", "cut")}
    if len(incoming.wanted):
        share |= shortage_share([incoming.wanted, incoming.kept], _unmet(data, plan), scales.tol)
    return Statement([own._replace(playing=0.0)], share | {"price": (priced, all_prices)})


# A proof that there is no plan


class Support(NamedTuple):
    """The most that a party can gain at some prices, if it has no utilities of its own, and the limits that bind."""

    terms: Floats
    multipliers: Floats  # per node, for each side in turn: above 0 for its max, and below 0 for its min
    hub_prices: Floats
    margins: Floats  # per edge: above 0 for its capacity, and below 0 for its min

    def share(self, direction: Floats) -> Share:
        columns = {"direction": direction, "multiplier": self.multipliers, "margin": self.margins}
        columns["hub_multiplier"] = self.hub_prices
        return {key: (np.arange(len(column)), column) for key, column in columns.items()}


def _bounds_alone(data: PartyData, largest_size: float) -> PartyData:
    """A limit above the largest size cannot be part of a proof, and would cost the solver its digits."""

    def bare(side: NodeData) -> NodeData:
        unused = (*CURVE_COLUMNS, "shortage_cost", "wanted", "kept", "attacked")
        columns: dict[str, Any] = {key: getattr(side, key)[:0] for key in unused}
        side = replace(side, utility=0 * side.utility, shape=0 * side.shape, attack_links={}, **columns)
        capacity = np.where(side.capacity > largest_size, np.inf, side.capacity)
        return _within(replace(side, capacity=capacity, supply=np.minimum(side.supply, largest_size)), largest_size)

    return PartyData(*map(bare, data.sides))


def plain_contradiction(data: PartyData) -> Support | None:
    """One that a single node or edge has by itself."""
    floor, capacity = edge_limits(data)
    multipliers = []
    margins = []
    for side, least, most in zip(data.sides, data.by_side(floor), data.by_side(capacity), strict=True):
        is_short = side.low > np.minimum(side.high, side.totals(most)) * (1 + 1e-12)
        multipliers.append(1.0 * (side.totals(least) > side.high * (1 + 1e-12)) - is_short)
        margins.append(np.where((side.low <= side.high)[side.node], -multipliers[-1][side.node], 0.0))
    columns = (
        np.concatenate(multipliers),
        -1.0 * (data.sides[1].supply < 0),
        np.where(floor > capacity, -1.0, np.concatenate(margins)),
    )
    if not any(column.any() for column in columns):
        return None
    return Support(np.array([-CONTRADICTION]), *(CONTRADICTION * column for column in columns))


def _support_at(bare: PartyData, direction: Floats, choice: Choice, largest_size: float) -> Support:
    prices = _node_prices(bare, direction, choice)
    gains = [LocalProblem(side).best_response(own) for side, own in zip(bare.sides, prices, strict=True)]
    binding = []
    margins = []
    for side, gain in zip(bare.sides, gains, strict=True):
        has_edges = side.totals(np.ones(len(side.edges))) > 0
        binding.append(np.where(has_edges & ((gain.multiplier > 0) | (side.low > 0)), gain.multiplier, 0.0))
        margins.append(gain.margin - binding[-1][side.node])
    own = np.concatenate([[gain.total for gain in gains], _gain_within_nodes(bare, choice, largest_size)])
    return Support(own, np.concatenate(binding), choice.hub_prices, np.concatenate(margins))


def support(data: PartyData, direction: Floats, proposed: float) -> Support | None:
    """At the prices `direction`. Where these add up to less than 0 over all parties, no plan exists (Farkas's lemma).

    If there is a plan, there is one in which no edge carries more than all the mins together. `proposed` covers those.
    """
    if contradiction := plain_contradiction(data):
        return contradiction
    bare = _bounds_alone(data, proposed)
    problem = PartyProblem(bare, 0 * direction, proposed, float(np.abs(direction).max(initial=0.0)) or 1.0)
    choice = problem.solve(gain_of_price(data) * direction)
    if choice is None:
        return None
    if choice.feasible:
        return _support_at(bare, direction, choice, proposed)
    found = _support_at(bare, 0 * direction, choice, proposed)
    if found.terms.sum() >= -1e-9 * np.abs(found.terms).sum():
        return None
    largest = max(float(np.abs(column).max(initial=0.0)) for column in found[1:])
    return Support(np.array([-CONTRADICTION]), *(CONTRADICTION / largest * column for column in found[1:]))


def proposed_in_all(data: PartyData, amounts: Floats) -> float:
    """It is at least the sum of the party's mins."""
    return power_of_two(max(4 * float(amounts.sum()), float(_minimums(data).sum())))
