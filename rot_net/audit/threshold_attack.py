"""The paper's second attack: from one budget, cut δ by u and lower the threshold ζ by v.

An edge is then worth (δ − u)·min(ζ − v, π) + c(u + v), which is not convex in (u, v). Pricing the budget
at ν ≥ 0 separates the edges and gives a guarantee that holds for every ν:

    G(π) = max over ν of  Σ min(A(π, ν), B(ν)) − νκ
    A = min over u of (δ − u)·π + cu + νu²              the attacker leaves the threshold alone
    B = min over u, v of (δ − u)(ζ − v) + c(u + v) + ν(u² + v²)      it pulls the threshold below π

where (u, v) keeps to u² + v² ≤ κ on each edge alone.

G is concave, so the splitting can maximise it. The attacker's step holds the whole of G, and the target's
step treats those edges as worth 0; the "cut" that it sends is minus the marginal value of G.

G is what an attacker could do if it could toss a coin between A and B. The bound needs one real attack, so
it uses the coin's average, stretched to the full budget. Where the two differ, no audit can close the gap.
"""

from dataclasses import replace
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from rot_net.audit.tally import Share, Tally
from rot_net.audit.terms import Attack, AttackOffer
from rot_net.jit import Floats, Index, bind, helper
from rot_net.model.active import ActiveEdges
from rot_net.model.local_problem import LocalProblem
from rot_net.model.node_data import NodeData
from rot_net.model.shapes import LINEAR, THRESHOLD, Shapes, edge_amount, height, slope


class _Edges(NamedTuple):
    """In the order of the links."""

    shape: Shapes
    threshold: Floats
    utility: Floats
    most: Floats
    least: Floats  # see _least_prices


class Relaxed(NamedTuple):
    """A plan, the coin's average attack on it, and each node's G."""

    amount: Floats
    cut: Floats
    drop: Floats
    guarantee: Floats


@helper
def _leave(shape: int, utility: float, limit: float, cost: float, nu: float, amount: float) -> tuple[float, float]:
    """A, and its u."""
    curve = height(shape, inf, amount)
    cut = min(max((curve - cost) / (2.0 * nu), 0.0), limit)
    return (utility - cut) * curve + cost * cut + nu * cut * cut, cut


@helper
def _pull_in_box(utility: float, threshold: float, cost: float, nu: float) -> tuple[float, float, float]:
    """B, and its u and v: the best of the four sides of the box, and of the stationary point within."""
    best = inf
    best_cut = 0.0
    best_drop = 0.0
    for side in range(5):
        if side < 2:
            cut = side * utility
            drop = min(max((utility - cut - cost) / (2.0 * nu), 0.0), threshold)
        else:
            drop = (side - 2) * threshold
            if side == 4:
                curvature = 4.0 * nu * nu - 1.0
                drop = (2.0 * nu * (utility - cost) - threshold + cost) / curvature if curvature > 0.0 else 0.0
                drop = min(max(drop, 0.0), threshold)
            cut = min(max((threshold - drop - cost) / (2.0 * nu), 0.0), utility)
        worth = (utility - cut) * (threshold - drop) + cost * (cut + drop) + nu * (cut * cut + drop * drop)
        if worth < best:
            best = worth
            best_cut = cut
            best_drop = drop
    return best, best_cut, best_drop


def _least_prices(utility: Floats, threshold: Floats, budget: Floats, cost: float, least: Floats) -> None:
    """Per edge, the ν below which `_pull_in_box` would spend more than the whole budget on it."""
    for e in range(len(least)):
        size = (abs(utility[e]) + threshold[e] + sqrt(budget[e])) / sqrt(budget[e])
        lower = 1e-14 * size
        upper = size
        for _trial in range(52):
            nu = sqrt(lower * upper)
            _, cut, drop = _pull_in_box(abs(utility[e]), threshold[e], cost, nu)
            if cut * cut + drop * drop > budget[e]:
                lower = nu
            else:
                upper = nu
        least[e] = upper


@helper
def _propose(  # noqa: PLR0913 (a kernel, which takes plain numbers and arrays)
    shape: int,
    utility: float,
    limit: float,
    most: float,
    cost: float,
    nu: float,
    pulled: float,
    heard: float,
    sigma: float,
) -> tuple[float, float]:
    """The π in [0, most] with the largest min(A, B) + m·π − σ(π − c)²/2, and the coin's weight on A."""
    floor = -heard - sigma * cost
    curve = THRESHOLD if shape == LINEAR else shape
    upper, _ = edge_amount(curve, inf, most, utility, sigma, floor, -cost / (2.0 * nu), 1.0 / (2.0 * nu), limit)
    if _leave(shape, utility, limit, cost, nu, upper)[0] <= pulled:
        return upper, 1.0
    amount = min(max(-floor / sigma, 0.0), most)
    rise = 0.0
    for trial in range(60):  # Newton climbs to where A = B, from below, since A is concave.
        left, cut = _leave(shape, utility, limit, cost, nu, amount)
        if trial == 0 and left >= pulled:
            return amount, 0.0
        rise = (utility - cut) * slope(shape, inf, amount)
        if rise <= 0.0 or pulled - left <= 1e-15 * pulled:
            break
        amount = min(amount + (pulled - left) / rise, upper)
    return amount, min(max((floor + sigma * amount) / rise, 0.0), 1.0) if rise > 0.0 else 0.0


def _relaxed(  # noqa: PLR0913 (a kernel, which takes plain numbers and arrays)
    start: Index,
    slot: Index,
    budget: Floats,
    edges: _Edges,
    cost: float,
    sigma: Floats,
    heard: Floats,
    out: Relaxed,
    moves: bool,
) -> None:
    """Find each node's ν by bisection, and with it G. If `moves`, π takes its proximal step as well."""
    shape, threshold, utility, most, least = edges
    amount, cut, drop, guarantee = out
    for n in range(len(budget)):
        size = cost
        for i in range(start[n], start[n + 1]):
            size = max(size, most[slot[i]], abs(utility[slot[i]]))
        lower = 1e-14 * size / sqrt(budget[n])
        upper = 1e6 * size / sqrt(budget[n])
        for trial in range(53):
            nu = sqrt(lower) * sqrt(upper) if trial < 52 else upper
            total = -nu * budget[n]
            spent = 0.0
            for i in range(start[n], start[n + 1]):
                e = slot[i]
                limit = min(max(utility[e], 0.0), sqrt(budget[n]))
                pulled = inf
                pulled_cut = 0.0
                pulled_drop = 0.0
                pulled_spent = 0.0
                if shape[e] == THRESHOLD:
                    pulled, pulled_cut, pulled_drop = _pull_in_box(utility[e], threshold[e], cost, max(nu, least[e]))
                    pulled_spent = pulled_cut * pulled_cut + pulled_drop * pulled_drop
                    if nu < least[e]:  # No attack spends more than κ on one edge, so B falls no faster than that.
                        pulled = pulled - (least[e] - nu) * budget[n]
                        pulled_spent = budget[n]
                coin = 0.0
                if moves:
                    amount[e], coin = _propose(
                        shape[e], utility[e], limit, most[e], cost, nu, pulled, heard[e], sigma[e]
                    )
                left, left_cut = _leave(shape[e], utility[e], limit, cost, nu, amount[e])
                if not moves and left <= pulled:
                    coin = 1.0
                total += min(left, pulled)
                spent += coin * left_cut * left_cut + (1.0 - coin) * pulled_spent
                cut[e] = coin * left_cut + (1.0 - coin) * pulled_cut
                drop[e] = (1.0 - coin) * pulled_drop
            guarantee[n] = total
            if spent > budget[n] * (1.0 + 1e-14):
                lower = nu
            else:
                upper = nu


class ThresholdAttack(Attack):
    """All its edges are always in the active set."""

    def __init__(self, data: NodeData, active: ActiveEdges) -> None:
        super().__init__(data, active)
        least = np.zeros(len(active))
        most = np.minimum(data.capacity, data.size)
        arrays = data.utility, data.threshold, data.budget[data.node]
        bind(_least_prices, data.compiled, *arrays, float(data.attack_cost), least)()
        self._edges = _Edges(data.shape, data.threshold, data.utility, most, least)

    def relax(self, amount: Floats, sigma: Floats | None = None) -> Relaxed:
        """G at a plan. With `sigma`, `amount` is what was heard, and the plan is the proximal step from it."""
        data = self.data
        active = self.active
        found = Relaxed(amount.copy(), np.zeros(len(active)), np.zeros(len(active)), np.zeros(len(active.order)))
        fixed = active.start, active.slot, data.budget[active.order], self._edges, float(data.attack_cost)
        bind(_relaxed, data.compiled, *fixed, amount if sigma is None else sigma, amount, found, sigma is not None)()
        return found

    def _spending_all(self, cut: Floats, drop: Floats) -> tuple[Floats, Floats]:
        data = self.data
        spent = data.totals(cut * cut + drop * drop)
        factor = np.sqrt(data.budget / np.maximum(spent, 1e-12 * data.budget))[data.node] * (1 - 1e-15)
        return np.minimum(cut * factor, data.limit), np.minimum(drop * factor, data.threshold)

    def _term(self, slopes: Floats, cut: Floats, drop: Floats) -> Floats:
        """Per node: the most that its edges could gain under this attack, at the declared slopes."""
        data = self.data
        gains = LocalProblem(data).perturbed(cut, drop).surplus(-slopes)
        return data.totals(gains + data.attack_cost * (cut + drop))

    def terms(self, offer: AttackOffer, curve: Floats) -> tuple[Floats, Tally, Share]:
        assert offer.relaxed is not None
        plan = curve  # The target's step takes these edges for linear.
        answer = self.relax(plan)
        # Of two real attacks, each node takes the one with the lower bound.
        attacks = [self._spending_all(*offer.relaxed[:2]), (answer.cut, answer.drop)]
        bounds = [self._term(offer.cuts, *attack) for attack in attacks]
        first = (bounds[0] <= bounds[1])[self.data.node]
        cut, drop = (np.where(first, one, other) for one, other in zip(*attacks, strict=True))
        bound = float(np.minimum(bounds[0], bounds[1]).sum())
        problem = LocalProblem(self.data)
        worth = problem.value(plan)
        utility = float(worth.sum())
        terms = Tally(
            utility=utility,
            damage=utility - float(answer.guarantee.sum()),
            loss=utility - float(problem.perturbed(cut, drop).value(plan).sum()),
            bound=bound,
            gross=float(np.abs(worth).sum()),
            duality=bound - offer.relaxed[2],
        )
        return offer.cuts, terms, {"cut": (self.data.edges, cut), "drop": (self.data.edges, drop)}


def attack_on(data: NodeData, active: ActiveEdges) -> Attack:
    return (ThresholdAttack if data.lowers_thresholds and len(active) else Attack)(data, active)


def as_the_step_sees(data: NodeData) -> NodeData:
    """A target's data, without the utilities that G stands for."""
    if not data.lowers_thresholds or not len(data.attacked):
        return data
    utility = data.utility.copy()
    shape = data.shape.copy()
    utility[data.attacked] = 0.0
    shape[data.attacked] = LINEAR
    return replace(data, utility=utility, shape=shape)
