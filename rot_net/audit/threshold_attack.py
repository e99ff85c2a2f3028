"""The paper's second attack: from one budget, cut δ by u and lower the threshold ζ by v.

An edge is then worth (δ − u)·min(ζ − v, π) + c(u + v), which is not convex in (u, v). Pricing the budget
at ν ≥ 0 separates the edges and gives a guarantee that holds for every ν:

    G(π) = max over ν of  Σ min(A(π, ν), B(ν)) − νκ
    A = min over u of (δ − u)·π + cu + νu²              the attacker leaves the threshold alone
    B = min over u, v of (δ − u)(ζ − v) + c(u + v) + ν(u² + v²)      it pulls the threshold below π

where (u, v) keeps to u² + v² ≤ κ on each edge alone.

G is concave, so the splitting can maximise it. The attacker holds the whole of G, and its victim treats
those edges as worth 0; the "cut" that it sends is minus the marginal value of G.

G is what an attacker could do if it could toss a coin between A and B. The bound needs one real attack, so
it uses the coin's average, stretched to the full budget. Where the two differ, no audit can close the gap.
"""

from collections.abc import Mapping
from math import inf, sqrt

import numpy as np
from numpy.typing import NDArray

from rot_net.audit import terms as audit
from rot_net.audit.tally import Tally
from rot_net.methods.splitting.kernels import edge_amount
from rot_net.methods.splitting.steps import Attacker, joined
from rot_net.model.jit import Floats, Index, bind, helper
from rot_net.model.shapes import LINEAR, THRESHOLD, height, slope


@helper
def _leave(shape: int, utility: float, limit: float, cost: float, nu: float, amount: float) -> tuple[float, float]:
    """A, and its u."""
    felt = height(shape, inf, amount)
    cut = min(max((felt - cost) / (2.0 * nu), 0.0), limit)
    return (utility - cut) * felt + cost * cut + nu * cut * cut, cut


@helper
def _pull_in_box(utility: float, threshold: float, cost: float, nu: float) -> tuple[float, float, float]:
    """B, and its u and v: the best of the four sides of the box, and of the stationary point within."""
    best, best_cut, best_drop = inf, 0.0, 0.0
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
            best, best_cut, best_drop = worth, cut, drop
    return best, best_cut, best_drop


def _least_prices(utility: Floats, threshold: Floats, budget: Floats, cost: float, least: Floats) -> None:
    """Per edge, the ν below which `_pull_in_box` would spend more than the whole budget on it."""
    for e in range(len(least)):
        size = (abs(utility[e]) + threshold[e] + sqrt(budget[e])) / sqrt(budget[e])
        lower, upper = 1e-14 * size, size
        for _trial in range(52):
            nu = sqrt(lower * upper)
            _, cut, drop = _pull_in_box(abs(utility[e]), threshold[e], cost, nu)
            if cut * cut + drop * drop > budget[e]:
                lower = nu
            else:
                upper = nu
        least[e] = upper


@helper
def _propose(
    shape: int, utility: float, limit: float, most: float, cost: float, nu: float, pulled: float, heard: float,
    sigma: float,
) -> tuple[float, float]:  # fmt: skip
    """The π in [0, most] with the largest min(A, B) + m·π − σ(π − c)²/2, and the coin's weight on A."""
    floor, curve = -heard - sigma * cost, THRESHOLD if shape == LINEAR else shape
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


def _relaxed(
    start: Index, slot: Index, budget: Floats, sigma: Floats, shape: NDArray[np.int8], threshold: Floats,
    utility: Floats, most: Floats, least: Floats, cost: float, heard: Floats, amount: Floats, cut: Floats,
    drop: Floats, guarantee: Floats, moves: bool,
) -> None:  # fmt: skip
    """Find each node's ν by bisection, and with it G. If `moves`, π takes its proximal step as well.

    The arrays of edges are in the order of the links.
    """
    for n in range(len(budget)):
        size = cost
        for i in range(start[n], start[n + 1]):
            size = max(size, most[slot[i]], abs(utility[slot[i]]))
        lower, upper = 1e-14 * size / sqrt(budget[n]), 1e6 * size / sqrt(budget[n])
        for trial in range(53):
            nu = sqrt(lower) * sqrt(upper) if trial < 52 else upper
            total, spent = -nu * budget[n], 0.0
            for i in range(start[n], start[n + 1]):
                e = slot[i]
                limit = min(max(utility[e], 0.0), sqrt(budget[n]))
                pulled, pulled_cut, pulled_drop, pulled_spent = inf, 0.0, 0.0, 0.0
                if shape[e] == THRESHOLD:
                    pulled, pulled_cut, pulled_drop = _pull_in_box(utility[e], threshold[e], cost, max(nu, least[e]))
                    pulled_spent = pulled_cut * pulled_cut + pulled_drop * pulled_drop
                    if nu < least[e]:  # No attack spends more than κ on one edge, so B falls no faster than that.
                        pulled, pulled_spent = pulled - (least[e] - nu) * budget[n], budget[n]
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
                cut[e], drop[e] = coin * left_cut + (1.0 - coin) * pulled_cut, (1.0 - coin) * pulled_drop
            guarantee[n] = total
            if spent > budget[n] * (1.0 + 1e-14):
                lower = nu
            else:
                upper = nu


class ThresholdAttacker(Attacker):
    def _bind(self) -> None:
        part, edges, count = self.part, self.active.playing, len(self.active.playing)
        self._sigma = self.eta / part.size[edges].astype(np.float64)
        self._data = (
            part.shape[edges],
            part.threshold[edges],
            part.utility[edges],
            np.minimum(part.capacity, part.size)[edges],
            np.zeros(count),
        )
        _, threshold, utility, _, least = self._data
        bind(
            _least_prices,
            part.compiled,
            utility,
            threshold,
            part.budget[self.active.node],
            float(part.attack_cost),
            least,
        )()
        self._step_result = np.zeros(count), np.zeros(count), np.zeros(count), np.zeros(len(self.active.order))
        self._slope = np.zeros(count)

    def retune(self, eta: float) -> None:
        self._sigma *= eta / self.eta
        super().retune(eta)

    def _solve(self, result: tuple[Floats, Floats, Floats, Floats], moves: bool) -> None:
        part, active = self.part, self.active
        fixed = active.start, active.slot, part.budget[active.order], self._sigma, *self._data, float(part.attack_cost)
        bind(_relaxed, part.compiled, *fixed, self.inbox, *result, moves)()

    def step(self) -> None:
        self.rounds += 1
        self._solve(self._step_result, moves=True)
        self._slope = self.inbox - self._sigma * (self._step_result[0] - self.part.attack_cost)
        self.outbox[:] = 2.0 * self._slope - self.inbox
        self.own[:] = self._slope[self.active.slot]

    def declare(self) -> dict[str, Floats]:
        amount, cut, drop, guarantee = self._step_result
        # The step's π maximises G(π) + slope·π, so this is the bound's term if the coin were allowed.
        self._relaxed_term = float(guarantee.sum() + (self._slope * amount).sum())
        self._attack = self._stretched(cut, drop)
        return super().declare()

    def _stretched(self, cut: Floats, drop: Floats) -> tuple[Floats, Floats]:
        part, edges = self.part, self.active.playing
        spent = np.bincount(self.active.node, cut * cut + drop * drop, len(part.nodes))
        factor = np.sqrt(part.budget / np.maximum(spent, 1e-12 * part.budget))[self.active.node] * (1 - 1e-15)
        return np.minimum(cut * factor, part.limit[edges]), np.minimum(drop * factor, part.threshold[edges])

    def guarantee(self, plan: Floats) -> tuple[float, Floats, Floats]:
        """G(π), and the attack (u, v) that it answers."""
        result = plan.copy(), np.zeros(len(plan)), np.zeros(len(plan)), np.zeros(len(self.active.order))
        self._solve(result, moves=False)
        return float(result[3].sum()), result[1], result[2]

    def _term(self, cut: Floats, drop: Floats) -> Floats:
        """Per node: the most that its edges could gain under this attack, at the declared slopes."""
        part, edges = self.part, self.active.playing
        threshold, weight, price = part.threshold.copy(), np.zeros(len(part.node)), np.zeros(len(part.node))
        threshold[edges] -= drop
        weight[edges], price[edges] = part.utility[edges] - cut, -self._cuts
        gains = audit.surplus(part, threshold, weight, price)[edges] + part.attack_cost * (cut + drop)
        return audit.totals(part, self.active.node, gains)

    def worth(self, plan: Floats, cut: Floats, drop: Floats) -> Floats:
        """(δ − u)·φ(π), with the thresholds lowered by v."""
        part, edges = self.part, self.active.playing
        lowered = np.where(part.shape[edges] == THRESHOLD, np.minimum(plan, part.threshold[edges] - drop), plan)
        return (part.utility[edges] - cut) * audit.heights(part, edges, lowered)

    def tally(self, plans: Mapping[str, Floats]) -> Tally:
        plan = joined([plans[peer] for peer in self.spans])
        guarantee, *answer = self.guarantee(plan)
        # Of two real attacks, each node takes the one with the lower bound.
        terms = self._term(*self._attack), self._term(*answer)
        first = (terms[0] <= terms[1])[self.active.node]
        cut, drop = (np.where(first, one, other) for one, other in zip(self._attack, answer, strict=True))
        bound, edges = float(np.minimum(*terms).sum()), self.part.edges[self.active.playing]
        self.share = {"cut": (edges, cut), "drop": (edges, drop)}
        worth = self.worth(plan, 0 * cut, 0 * drop)
        utility = float(worth.sum())
        return Tally(
            utility=utility,
            damage=utility - guarantee,
            loss=utility - float(self.worth(plan, cut, drop).sum()),
            bound=bound,
            gross=float(np.abs(worth).sum()),
            duality=bound - self._relaxed_term,
        )
