"""What an attacker may do: the uncertainty set  A = {u : 0 ≤ u ≤ L, ‖u‖² ≤ κ}  of each compromised target.

The norm is the Euclidean one, or the sum of u where the target has an `attack_total` Γ. Then κ = Γ².

The perturbation u is taken off the target's utilities, and the attacker pays c for each unit of it. `verify` has its
own copy of this in `audit/bracket.py`, on purpose.
"""

from collections.abc import Callable
from functools import cached_property
from math import sqrt
from typing import NamedTuple

import numpy as np

from rot_net.jit import Floats, Index, Ints, Mask, bind, in_pieces, take
from rot_net.model.active import ActiveEdges
from rot_net.model.cones import ConicForm, Constraint, Term
from rot_net.model.node_data import NodeData

MOST_STEPS = 200  # of the search for θ


class _Sets(NamedTuple):
    """Node n's edges are start[n]:start[n + 1], and `slot[e]` is edge e's place in the buffers."""

    start: Index
    slot: Index
    budget: Floats
    limit: Floats


class _Buffers(NamedTuple):
    inbox: Floats
    outbox: Floats
    cut: Floats  # in the order of the nodes


def _stretch(sets: _Sets, buffers: _Buffers, most: float, first: int, last: int) -> None:
    """u = min(L, t·m₊), for the largest t ≤ `most` with ‖u‖² ≤ κ. The inbox holds m, and the outbox gets 2u − m.

    With most = 1 this is the projection onto A; with most = ∞ and m = φ(π) − c, the best response.
    """
    start, slot, budget, limit = sets
    inbox, outbox, cut = buffers
    for n in range(first, last):
        begin = start[n]
        end = start[n + 1]
        stretch = 0.0
        left = budget[n]  # for the edges that are not at their limit
        free = 0.0  # ‖m₊‖² on those
        capped = 0
        capped_before = -1
        for e in range(begin, end):
            cut[e] = max(inbox[slot[e]], 0.0)
            free += cut[e] * cut[e]
        while capped > capped_before and free > 0.0:
            stretch = max(stretch, min(most, sqrt(max(left, 0.0)) / sqrt(free)))
            capped_before = capped
            capped = 0
            left = budget[n]
            free = 0.0
            for e in range(begin, end):
                full = stretch * cut[e] >= limit[e]
                left -= limit[e] * limit[e] if full else 0.0
                free += 0.0 if full else cut[e] * cut[e]
                capped += 1 if full else 0
        for e in range(begin, end):
            cut[e] = min(limit[e], stretch * cut[e])
            outbox[slot[e]] = 2.0 * cut[e] - inbox[slot[e]]


def _lower_evenly(sets: _Sets, buffers: _Buffers, totals: Floats, first: int, last: int) -> None:
    """The projection for each node with a total Γ: u = min(L, (m − θ)₊), for the least θ ≥ 0 with Σu ≤ Γ.

    Σu is piecewise linear in θ, so Newton's steps end exactly. Bisection keeps them within a bracket.
    """
    start, slot, _, limit = sets
    inbox, outbox, cut = buffers
    for n in range(first, last):
        total = totals[n]
        if total == 0.0:
            continue
        low = 0.0
        high = 0.0
        for e in range(start[n], start[n + 1]):
            high = max(high, inbox[slot[e]])
        theta = 0.0
        spent = 0.0
        for _ in range(MOST_STEPS):
            spent = 0.0
            sloping = 0
            for e in range(start[n], start[n + 1]):
                cut[e] = min(limit[e], max(inbox[slot[e]] - theta, 0.0))
                spent += cut[e]
                sloping += 1 if 0.0 < cut[e] < limit[e] else 0
            if abs(spent - total) <= 1e-14 * total or (theta == 0.0 and spent < total):
                break
            if spent > total:
                low = theta
            else:
                high = theta
            theta += (spent - total) / max(sloping, 1)
            theta = theta if sloping > 0 and low < theta < high else 0.5 * (low + high)
            if not low < theta < high:
                break
        for e in range(start[n], start[n + 1]):
            cut[e] *= total / max(spent, total)
            outbox[slot[e]] = 2.0 * cut[e] - inbox[slot[e]]


class UncertaintySet:
    """The sets of all the targets on one attacker's link. `data` is the attacker's: see `NodeData.threat`.

    `project`, `best_response` and `projector` work on the active set, which by default is every edge.
    """

    def __init__(self, data: NodeData, active: ActiveEdges | None = None) -> None:
        self.data = data
        self._active = active

    @cached_property
    def active(self) -> ActiveEdges:
        return ActiveEdges(self.data) if self._active is None else self._active

    @cached_property
    def radius(self) -> Floats:
        """Per edge, √κ of its target."""
        return np.sqrt(self.data.budget)[self.data.node]

    @property
    def limit(self) -> Floats:
        """Per edge, the deepest perturbation that any attack in the set makes."""
        return np.minimum(self.data.limit, self.radius)

    @cached_property
    def _totals(self) -> Floats:
        """Per node, Γ, or 0 where the norm is Euclidean."""
        data = self.data
        return np.where(np.isfinite(data.attack_total), data.attack_total, 0.0) if data.has_totals else 0 * data.budget

    @cached_property
    def _is_summed(self) -> Mask:
        """Per edge, whether its target has a total."""
        return self._totals[self.data.node] > 0

    @cached_property
    def _sets(self) -> _Sets:
        active = self.active
        return _Sets(active.start, active.slot, take(self.data.budget, active.order), *active.by_node(self.data.limit))

    def projector(self, inbox: Floats, outbox: Floats, cuts: Floats) -> Callable[..., None]:
        """`project`, tied to buffers for use in every round. It also writes the reflection to the outbox."""
        buffers = _Buffers(inbox, outbox, cuts)
        stretch = bind(_stretch, self.data.compiled, self._sets, buffers, 1.0)
        if not self.data.has_totals:
            return stretch
        lower = bind(_lower_evenly, self.data.compiled, self._sets, buffers, take(self._totals, self.active.order))

        def project(first: int, last: int) -> None:
            stretch(first, last)
            lower(first, last)

        return project

    def project(self, perturbation: Floats) -> Floats:
        """The nearest perturbation that is allowed."""
        outbox, cuts = np.empty((2, len(perturbation)))
        in_pieces(self.projector(perturbation, outbox, cuts), self.active.cuts)
        return self.active.by_link(cuts)

    def best_response(self, curve: Floats) -> Floats:
        """The worst perturbation for a plan, given its utility curve φ(π)."""
        gain = curve - self.data.attack_cost
        buffers = _Buffers(gain, np.empty(len(gain)), np.empty(len(gain)))
        in_pieces(bind(_stretch, self.data.compiled, self._sets, buffers, np.inf), self.active.cuts)
        cuts = self.active.by_link(buffers.cut)
        playing = self.active.playing
        return np.where(self._is_summed[playing], self._greedy(gain, playing), cuts) if self.data.has_totals else cuts

    def _greedy(self, gain: Floats, edges: Ints) -> Floats:
        """Spends each total on the edges that gain most, each up to its limit."""
        node = self.data.node[edges]
        order = np.lexsort((-gain, node))
        radius = self.radius[edges][order]
        shares = np.where(gain > 0, self.limit[edges], 0.0)[order] / radius
        before = np.cumsum(shares) - shares
        before -= before[np.searchsorted(node[order], node[order])]
        cuts = np.empty(len(gain))
        cuts[order] = np.clip(1.0 - before, 0.0, shares) * radius
        return cuts

    def harm(self, curve: Floats, changed: Floats) -> Floats:
        """Per edge, about what the worst attack takes from it if it alone goes from φ(π) = `curve` to `changed`."""
        data = self.data
        before = np.maximum(curve - data.attack_cost, 0.0)
        after = np.maximum(changed - data.attack_cost, 0.0)
        # The attack takes √κ·‖φ(π) − c‖, but from no edge more than its limit allows.
        rest = np.maximum(data.totals(before**2)[data.node] - before**2, 0.0)
        cuts = self.best_response(curve)
        harm = np.minimum(self.radius * (np.sqrt(rest + after**2) - np.sqrt(rest)), self.limit * after)
        harm = np.where((cuts >= data.limit) & (before > 0), cuts * after, harm)
        if not data.has_totals:
            return harm
        # A total moves to an edge once that carries more than the least that is attacked, or anything if some is left.
        least = np.where(data.totals(cuts) < (1 - 1e-9) * self._totals, 0.0, np.inf)
        np.minimum.at(least, data.node[cuts > 0], before[cuts > 0])
        moved = (self.limit - cuts) * np.maximum(after - least[data.node], 0.0)
        return np.where(self._is_summed, cuts * after + moved, harm)

    def scaled_to_fit(self, perturbation: Floats) -> Floats:
        """An allowed perturbation on every edge, for one that is outside only by a solver's error."""
        data = self.data
        within = np.clip(perturbation, 0.0, data.limit)
        squared_norm = np.where(self._totals > 0, data.totals(within) ** 2, data.totals(within**2))
        factor = np.sqrt(data.budget / np.maximum(squared_norm, data.budget))
        return within * factor[data.node]

    def add_to(self, form: ConicForm, curve_columns: Ints) -> tuple[Constraint, Ints]:
        """Take the worst attack off a conic program's objective. `curve_columns` hold φ(π) on the attacker's edges.

            max over A of u·m  =  min over s ≥ 0 of √κ·‖(m − s)₊‖ + L·s,   with m = φ(π) − c

        So the variables are a slack s, an excess y ≥ m − s and a norm r ≥ ‖y‖. For a total it is the dual norm, which
        is the largest y. The perturbation is the multiplier of y ≥ m − s: this returns that constraint, and the edge
        of each of its rows.
        """
        data = self.data
        edges = np.argsort(data.node, kind="stable")
        victims, victim_of = np.unique(data.node[edges], return_inverse=True)
        # A budget that the limits keep from binding would only spoil the conditioning.
        room = 2 * data.totals(data.limit)
        radius = np.minimum(np.sqrt(data.budget), np.where(room > 0, room, np.inf))[victims]
        limited = np.flatnonzero(data.limit[edges] < radius[victim_of])
        excess = form.add_variables(np.zeros(len(edges)))
        norm = form.add_variables(-radius)
        slack = form.add_variables(-data.limit[edges[limited]])
        rows = np.arange(len(edges))
        terms = [Term(rows, excess, 1.0), Term(limited, slack, 1.0), Term(rows, curve_columns[edges], -1.0)]
        covers = form.require("nonnegative", terms, np.full(len(edges), data.attack_cost / form.amount_unit))
        form.require_nonnegative(slack)
        is_summed = self._is_summed[edges]
        _require_euclidean_norms(form, norm, excess[~is_summed], victim_of[~is_summed])
        rows = rows[: is_summed.sum()]
        terms = [Term(rows, norm[victim_of[is_summed]], 1.0), Term(rows, excess[is_summed], -1.0)]
        form.require("nonnegative", terms, np.zeros(len(rows)))
        form.require_nonnegative(norm[self._totals[victims] > 0])
        return covers, edges


def _require_euclidean_norms(form: ConicForm, norms: Ints, entries: Ints, norm_of: Ints) -> None:
    """Each norm is at least that of its entries, which come in the norms' order."""
    used, first, degree = np.unique(norm_of, return_index=True, return_counts=True)
    cones = np.arange(len(used))  # Each has a row for its norm, and then one for each of its entries.
    rows = np.arange(len(entries)) + np.repeat(cones, degree) + 1
    terms = [Term(first + cones, norms[used], 1.0), Term(rows, entries, 1.0)]
    form.require("second_order", terms, np.zeros(len(entries) + len(used)), (degree + 1).tolist())
