"""The attack on utilities: the set A = {0 ≤ u ≤ L, ‖u‖² ≤ κ}, and its terms of the audit. Its victim computes them."""

from collections.abc import Callable
from math import sqrt
from typing import NamedTuple

import numpy as np

from rot_net.audit.tally import Share, Tally
from rot_net.model.active import ActiveEdges
from rot_net.model.jit import Floats, Index, bind, in_pieces, take
from rot_net.model.node_data import NodeData


class AttackOffer(NamedTuple):
    """What an attacker's step shows the audit, on the edges in play."""

    cuts: Floats
    # Only against thresholds: the relaxed attack (u, v) behind the cuts, and its term of the bound.
    relaxed: tuple[Floats, Floats, float] | None = None


class Limits(NamedTuple):
    """Node n's edges are start[n]:start[n + 1], and `slot[e]` is edge e's place in the buffers."""

    start: Index
    slot: Index
    budget: Floats
    limit: Floats


def _stretch(limits: Limits, most: float, inbox: Floats, outbox: Floats, cut: Floats, first: int, last: int) -> None:
    """u = min(L, t·m₊), for the largest t ≤ `most` with ‖u‖² ≤ κ. The outbox gets 2u − m.

    With most = 1 this is the projection onto A; with most = ∞ and m = φ(π) − c, the best response.
    """
    start, slot, budget, limit = limits
    for n in range(first, last):
        begin = start[n]
        end = start[n + 1]
        stretch = 0.0
        left = budget[n]
        free = 0.0
        capped = 0
        before = -1
        for e in range(begin, end):
            cut[e] = max(inbox[slot[e]], 0.0)
            free += cut[e] * cut[e]
        while capped > before and free > 0.0:
            stretch = max(stretch, min(most, sqrt(max(left, 0.0)) / sqrt(free)))
            left, free, capped, before = budget[n], 0.0, 0, capped
            for e in range(begin, end):
                full = stretch * cut[e] >= limit[e]
                left -= limit[e] * limit[e] if full else 0.0
                free += 0.0 if full else cut[e] * cut[e]
                capped += full
        for e in range(begin, end):
            cut[e] = min(limit[e], stretch * cut[e])
            outbox[slot[e]] = 2.0 * cut[e] - inbox[slot[e]]


class Attack:
    """What one attacker may do to the edges in play."""

    def __init__(self, data: NodeData, active: ActiveEdges) -> None:
        self.data = data
        self.active = active
        self._limits = Limits(active.start, active.slot, take(data.budget, active.order), *active.by_node(data.limit))

    def kernel(self, most: float, inbox: Floats, outbox: Floats, cuts: Floats) -> Callable[..., None]:
        return bind(_stretch, self.data.compiled, self._limits, most, inbox, outbox, cuts)

    def _stretched(self, direction: Floats, most: float) -> Floats:
        cuts = np.empty(len(direction))
        in_pieces(self.kernel(most, direction, np.empty(len(cuts)), cuts), self.active.cuts)
        return self.active.by_link(cuts)

    def project(self, cuts: Floats) -> Floats:
        """The nearest attack that is allowed."""
        return self._stretched(cuts, 1.0)

    def best_response(self, felt: Floats) -> Floats:
        """The worst attack on a plan, given φ(π)."""
        return self._stretched(felt - self.data.attack_cost, np.inf)

    def terms(self, offer: AttackOffer, felt: Floats) -> tuple[Floats, Tally, Share]:
        """The cuts at which the victim is to price its edges, the attack's terms, and the attack to report."""
        cuts = self.project(offer.cuts)
        cost = self.data.attack_cost
        terms = Tally(
            damage=float((self.best_response(felt) * (felt - cost)).sum()),
            loss=float((cuts * felt).sum()),
            bound=cost * float(cuts.sum()),
        )
        return cuts, terms, {"cut": (take(self.data.edges, self.active.playing), cuts)}
