"""An audit between the two ends of each edge, and each service's own statement on it.

Targets send a request (`welcome`), sources `declare` offers and prices, and targets `settle` on a plan.
The duality gap then splits into one regret for each service: what it could gain by itself at those prices. A target's
includes what the worst attack would do beyond the attack on offer.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from rot_net.audit import terms as audit
from rot_net.audit.tally import Share, Tally, Verdict, total
from rot_net.audit.terms import Attack, AttackOffer
from rot_net.jit import Floats, Ints, take
from rot_net.model.active import ActiveEdges
from rot_net.model.local_problem import LocalProblem, Perturbation
from rot_net.model.node_data import NodeData
from rot_net.model.shapes import LINEAR

STRETCH = 1.2  # how much more than it asked for a target with room will request
HAIR = 2e-4  # of the tolerance, as a share of what a source asks beyond its own cost
LEEWAY = 100.0  # A service accepts a regret of this many times the tolerance of what it has at stake.


class Settlement(NamedTuple):
    """What the two ends of a service's edges have settled on."""

    plan: Floats  # on the active set
    prices: Floats  # on every edge
    hint: Floats | None  # each node's multiplier, if the method gives them
    perturbation: Perturbation | None = None  # behind a target's term of the bound


class Statement(NamedTuple):
    """One service's own account of an audit."""

    terms: list[Tally]
    share: Share

    def objection(self, verdict: Verdict, tol: float) -> str | None:
        """Why this service cannot take the plan as solved. It rests on no other service's numbers."""
        own = self.terms[0]
        if own.violation > tol:
            return f"it misses a minimum by {100 * own.violation:.3g}%"
        if own.objection or own.regret > tol * verdict.scale:
            return f"another would be better by {own.regret:.3g}"
        return None


def _objects(data: NodeData, regret: float, stake: float, price_error: Callable[[float], float], tol: float) -> bool:
    """Whether a regret is large beside what the service has at stake in the plan.

    One that has next to nothing in the plan lets pass what a small error in its prices would explain.
    `price_error(e)` is how much less it could gain if each price were worse for it by e.
    """
    if not data.fineness:
        return False
    error = LEEWAY * tol / data.fineness
    unexplained = regret - LEEWAY * tol * stake - error / max(data.amount_fineness, 1.0)
    if unexplained <= 0:
        return False
    return unexplained > error * float(data.reach.sum()) or unexplained > price_error(error)


def _statement(
    data: NodeData, active: ActiveEdges, terms: list[Tally], settled: Settlement, share: Share, tol: float
) -> Statement:
    own = total(terms) if len(terms) > 1 else terms[0]
    sign = 1.0 if data.role == "source" else -1.0
    paid = sign * take(settled.prices, active.playing) * settled.plan
    regret = own.bound - max(own.duality, 0.0) - (own.utility - own.damage + float(paid.sum()))
    stake = own.gross + abs(own.damage) + float(np.abs(data.shipped(paid, active.playing)).sum())
    if data.own_model and data.fineness:  # Its prices may be off by the subsidy, even on an edge that costs it nothing.
        stake += float(settled.plan.sum()) / data.fineness

    def price_error(error: float) -> float:
        worse = settled.prices - data.shipped(np.full(len(settled.prices), sign * error))
        return terms[0].bound - LocalProblem(data).best_response(worse, None, settled.perturbation).total

    terms[0] = terms[0]._replace(regret=regret, objection=float(_objects(data, regret, stake, price_error, tol)))
    return Statement(terms, share)


def _hints(data: NodeData, gain: audit.Gain) -> Share:
    nodes = np.arange(data.first_node, data.first_node + len(data.nodes), dtype=np.int32)
    return {f"{data.role}_price": (nodes, gain.multiplier)} if data.needs_multipliers else {}


def welcome(data: NodeData, active: ActiveEdges, asked: Floats) -> Floats:
    """A target's request to each source, stretched a little if it has room. It is negative if a min depends on it."""
    asked_in_all = LocalProblem(data).totals(active.node, asked)
    room = np.minimum(data.high, STRETCH * asked_in_all)
    needed = asked_in_all <= data.low * (1 + 1e-9)
    stretch = np.divide(room, asked_in_all, out=np.ones(len(room)), where=asked_in_all > 0)
    requested: Floats = asked * take(np.where(needed, 1.0, stretch), active.node)
    requested = np.minimum(requested, take(data.capacity, active.playing)) if data.shaped else requested
    return np.where(take(needed, active.node), -requested, requested) if data.low.any() else requested


def _shares(part: Floats, whole: Floats, node: Ints) -> Floats:
    """Per edge, its node's part over its node's whole."""
    return take(np.divide(part, whole, out=np.zeros(len(part)), where=(part > 0) & (whole > 0)), node)


def declare(data: NodeData, active: ActiveEdges, offers: Floats, requested: Floats) -> Floats:
    """A source's offers, within its max.

    What a min depends on is met first, and all alike. Of the rest, what is offered past its request moves to edges
    with room: left where it was, it would be scaled away by its target, and the value would lag far behind the bound.
    """
    problem = LocalProblem(data)
    node = active.node
    needed = np.maximum(-requested, 0.0)
    if any_needed := needed.any():
        wanted = problem.totals(node, needed)
        spared = problem.totals(node, np.where(needed > 0, offers, 0.0)) - wanted  # It keeps its total, if it can.
        offers = np.where(needed > 0, 0.0, offers)
        requested = np.maximum(requested, 0.0)
    over = np.maximum(offers - requested, 0.0)
    under = over - (offers - requested)
    excess = problem.totals(node, over)
    room = problem.totals(node, under)
    filled = np.minimum(excess + np.maximum(spared, 0.0) if any_needed else excess, room)
    offers += _shares(filled, room, node) * under - _shares(np.minimum(excess, filled), excess, node) * over
    if any_needed:
        others = problem.totals(node, offers)
        offers *= _shares(np.minimum(data.high - wanted, others), others, node)
        offers += needed
    return problem.scaled_to_fit(node, np.maximum(offers, 0.0, out=offers))


def quote(data: NodeData, active: ActiveEdges, prices: Floats, tol: float) -> Floats:
    """A source's prices, raised by a hair on the edges whose size is far above the plan. It writes over them.

    The bound holds for any prices, but one that is too low by a rounding error counts for an edge's whole size.
    A source that asks exactly its own cost has no such error, and cannot ask more.
    """
    is_generous = active.generous(data.size)
    if data.curved:  # Beyond a threshold, any price would repay any amount.
        is_generous &= data.shape == LINEAR
    edges = np.flatnonzero(is_generous)
    premium = prices[edges] + data.utility[edges]
    if curves := data.node_curves:
        unit_value = curves.unit_value[data.node[edges]]
        premium += unit_value
        # Its cost is then a sum that is not exact. Where it asks that, it asks a rounding error less.
        rounding = np.where(unit_value != 0, 1e-15 * (np.abs(unit_value) + np.abs(prices[edges])), 0.0)
        prices[edges] -= np.where(np.abs(premium) < 1000 * rounding, premium + rounding, 0.0)
    prices[edges] += HAIR * tol * np.abs(premium)
    return prices


def settle(data: NodeData, active: ActiveEdges, offers: Floats) -> Floats:
    """Scale the offers down to a plan."""
    offers = np.clip(offers, 0.0, take(data.capacity, active.playing) if data.shaped else None)
    return LocalProblem(data).scaled_to_fit(active.node, offers)


def source_statement(
    data: NodeData, active: ActiveEdges, settled: Settlement, gain: audit.Gain, tol: float
) -> Statement:
    terms = audit.plan_terms(data, active.playing, active.node, settled.plan, tol)._replace(bound=gain.total)
    share: Share = {"shipped": (take(data.edges, active.playing), settled.plan)} | _hints(data, gain)
    return _statement(data, active, [terms], settled, share, tol)


def target_statement(
    data: NodeData, active: ActiveEdges, settled: Settlement, attacks: Sequence[tuple[Attack, AttackOffer]], tol: float
) -> tuple[Statement, audit.Gain]:
    """`attacks` has an entry for each link to an attacker."""
    plan, prices, hint, _ = settled
    cut_edges = take(data.attacked, active.hit)
    problem = LocalProblem(data)
    curve = problem.curve(take(plan, active.hit_slot), cut_edges)
    cuts = np.empty(len(cut_edges))
    terms = []
    share = {"amount": (take(data.edges, active.playing), plan), "price": (data.edges, prices)}
    for (attack, offer), span in zip(attacks, active.attack_spans.values(), strict=True):
        cuts[span], harm, reported = attack.terms(offer, curve[span])
        terms.append(harm)
        for key, (edges, values) in reported.items():
            before = share.get(key, (edges[:0], values[:0]))
            share[key] = np.concatenate([before[0], edges]), np.concatenate([before[1], values])
    own = audit.plan_terms(data, active.playing, active.node, plan, tol)
    own = own._replace(
        flow=float(data.shipped(plan, active.playing).sum()), playing=float(active.sizes(data.size).sum())
    )
    settled = settled._replace(perturbation=Perturbation(cut_edges, cuts) if len(cuts) else None)
    gain = problem.best_response(prices, hint, settled.perturbation)
    terms.insert(0, own._replace(bound=gain.total))
    return _statement(data, active, terms, settled, share | _hints(data, gain), tol), gain
