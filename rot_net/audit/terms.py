"""Each node's terms of the audit. They hold for any plan, prices and attack, whatever made them.

    value = Σ utility(π) − Σ_x max over A_x of u·(φ(π) − c)
    bound = Σ_x max over F_x of [(δ − u)·φ(π) − α·π] + Σ_y max over F_y of [γ·ψ(π) + α·π] + c·Σu

The game's value lies between the two, provided that π meets every minimum. Their difference is the duality gap.
The same prices say which edges belong in the active set. The attack's terms are computed by its victim.
"""

from typing import NamedTuple

import numpy as np

from rot_net.audit.tally import Census, Share, Tally
from rot_net.jit import Floats, Ints, Mask, take
from rot_net.model.active import ActiveEdges
from rot_net.model.local_problem import BestResponse, LocalProblem
from rot_net.model.node_data import NEVER, NodeData, fineness
from rot_net.model.uncertainty import UncertaintySet

MOST_TRIES = 8
STEEPEST = 64  # For the first η, a curve's slope counts up to this many times what it is near 0.
RATIONS_FROM = 20_000  # edges
SAMPLE = 1000
GOLDEN = 0.6180339887  # Steps of this share spread a sample evenly, whatever pattern the edges have.

Gain = BestResponse


def best_gain(data: NodeData, prices: Floats, hint: Floats | None) -> Gain:
    """The term of the dual bound of a service that is not attacked."""
    return LocalProblem(data).best_response(prices, hint)


def contenders(data: NodeData, gain: Gain, margin: float) -> Mask:
    """The edges that come within `margin` of being used.

    A large service takes only the nearest: a quarter of its edges, or a twentieth more than those that are the best.
    """
    least = np.where(data.low > 0, gain.multiplier, np.maximum(gain.multiplier, 0.0))
    if data.node_curves:  # A curve can make an edge worth using at any margin, so each node keeps its best.
        least = np.minimum(gain.multiplier, LocalProblem(data).largest(gain.margin))
    if len(data.node) >= RATIONS_FROM:
        sample = (np.arange(SAMPLE) * (len(data.node) * GOLDEN)).astype(np.intp) % len(data.node)
        behind = np.sort(least[data.node[sample]] - gain.margin[sample])
        behind = behind[max(SAMPLE // 4, int((behind <= 0).sum()) + SAMPLE // 20) :]
        margin = min(margin, float(behind[0])) if len(behind) else margin
    return gain.margin >= take(least - margin, data.node)


def make_room(data: NodeData, gain: Gain, in_play: Mask) -> None:
    """Bring in a node's next best edges while its active ones are too narrow to go beyond its min."""
    problem = LocalProblem(data)
    left = np.flatnonzero(~in_play & take(data.low > 0, data.node)) if data.needs_multipliers else data.node[:0]
    have = problem.room(np.flatnonzero(in_play)) if len(left) else data.low
    for tries in range(MOST_TRIES + 1):
        left = left[take(have <= data.low, take(data.node, left))]
        if not len(left):
            return
        best = np.full(len(data.nodes), -np.inf)
        np.maximum.at(best, data.node[left], gain.margin[left])
        enters = (gain.margin[left] >= best[data.node[left]]) | (tries == MOST_TRIES)
        in_play[left[enters]] = True
        have = have + problem.room(left[enters])
        left = left[~enters]


def plan_terms(data: NodeData, playing: Ints, node: Ints, plan: Floats, tol: float) -> Tally:
    """What a plan is worth to a service's nodes, and how far it is from their minimums."""
    problem = LocalProblem(data)
    worth = problem.value(plan, playing)
    if data.node_curves:
        worth = np.concatenate([worth, problem.value_of_totals(playing, node, plan)])
    terms = Tally(
        utility=float(worth.sum()),
        gross=float(np.abs(worth).sum()),
        violation=problem.violation(playing, node, plan),
        amount=float(data.shipped(plan, playing).max(initial=0.0)),
    )
    if not data.free.any():
        return terms
    lack, through = problem.imbalance(playing, node, plan)
    shares = lack / np.maximum(np.maximum(through, lack), 1e-300)
    return terms._replace(
        violation=max(terms.violation, float(shares.max(where=shares <= tol, initial=0.0))),
        imbalance=float(lack.max(where=shares > tol, initial=0.0)),
        imbalance_share=float(shares.max(where=shares > tol, initial=0.0)),
    )


def _rounded_up(value: float) -> float:
    """To a power of two, which keeps the number itself from the other services."""
    return float(2.0 ** np.ceil(np.log2(value))) if value else 0.0


def _attackers_census(data: NodeData) -> Census:
    deepest = np.sqrt(data.budget)
    harm = deepest[data.node] - (np.minimum(data.utility, 0.0) if data.lowers_thresholds else 0.0)
    return Census(worst=-float((harm * data.size).sum()), fineness=fineness(np.concatenate([deepest, data.utility])))


def _leads(problem: LocalProblem, best: Floats) -> Floats:
    """Per node, how far its best utility is ahead of the next, or NEVER if it has no other."""
    behind = problem.data.utility - take(best, problem.data.node)
    behind[behind == 0] = -NEVER
    return -problem.largest(behind)


def census(data: NodeData) -> Census:
    """A service's terms for the first η, the scale of the duality gap and the test for infeasibility."""
    if data.role == "attacker":
        return _attackers_census(data)
    problem = LocalProblem(data)
    best = problem.largest(data.utility)
    leads = _leads(problem, best)
    stakes = np.where(leads < NEVER, leads, 0.0) + np.abs(best)
    worst = -np.maximum(problem.largest(-data.utility), 0.0) * data.reach
    if curves := data.node_curves:
        steepest = np.abs(curves.slope(data.reach / 2))  # The reach may be a generous limit.
        stakes += np.minimum(steepest, STEEPEST * (curves.magnitude + curves.curvature))
        worst += np.minimum(curves.value(data.reach), 0.0)
    stakes = stakes[(stakes > 0) & (stakes < NEVER)]
    counted = Census(
        choosers=len(stakes),
        log_utility=float(np.log2(stakes).sum()),
        worst=float(worst.sum()),
        fineness=data.fineness,
        amount_fineness=_rounded_up(data.amount_fineness),
        curvature=_rounded_up(float(data.curvature.max(initial=0.0))),
    )
    if data.role == "source":  # Each edge and link is counted once, at its target.
        return counted
    leads = leads[leads < NEVER]
    return counted._replace(
        edges=len(data.node),
        log_size=float(np.log2(data.size).sum(dtype=np.float64)),
        leaders=len(leads),
        log_lead=float(np.log2(leads).sum()),
        links=len(data.neighbours),
    )


class AttackOffer(NamedTuple):
    """What an attacker's step shows the audit, on the active set."""

    cuts: Floats  # the perturbation u
    # Only against thresholds: the relaxed attack (u, v) behind the cuts, and its term of the bound.
    relaxed: tuple[Floats, Floats, float] | None = None


class Attack:
    """The audit of one attacker who perturbs utilities."""

    def __init__(self, data: NodeData, active: ActiveEdges) -> None:
        self.data = data
        self.active = active
        self._uncertainty = UncertaintySet(data, active)

    def terms(self, offer: AttackOffer, curve: Floats) -> tuple[Floats, Tally, Share]:
        """Given φ(π): the perturbation at which the victim is to price its edges, its terms, and what to report."""
        cuts = self._uncertainty.project(offer.cuts)
        worst = self._uncertainty.best_response(curve)
        cost = self.data.attack_cost
        terms = Tally(
            damage=float((worst * (curve - cost)).sum()),
            loss=float((cuts * curve).sum()),
            bound=cost * float(cuts.sum()),
        )
        return cuts, terms, {"cut": (take(self.data.edges, self.active.playing), cuts)}
