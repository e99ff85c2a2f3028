"""What an attacker may do: the uncertainty set  A = {u : 0 ≤ u ≤ L, ‖u‖² ≤ κ}  of each compromised target.

The perturbation u is taken off the target's utilities, and the attacker pays c for each unit of it. `verify` has its
own copy of this in `audit/bracket.py`, on purpose.
"""

from collections.abc import Callable
from functools import cached_property
from math import sqrt
from typing import NamedTuple

import numpy as np

from rot_net.jit import Floats, Index, Ints, bind, in_pieces, take
from rot_net.model.active import ActiveEdges
from rot_net.model.cones import ConicForm, Constraint, Term
from rot_net.model.node_data import NodeData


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
    def _sets(self) -> _Sets:
        active = self.active
        return _Sets(active.start, active.slot, take(self.data.budget, active.order), *active.by_node(self.data.limit))

    def projector(self, inbox: Floats, outbox: Floats, cuts: Floats) -> Callable[..., None]:
        """`project`, tied to buffers for use in every round. It also writes the reflection to the outbox."""
        return bind(_stretch, self.data.compiled, self._sets, _Buffers(inbox, outbox, cuts), 1.0)

    def _stretched(self, direction: Floats, most: float) -> Floats:
        buffers = _Buffers(direction, np.empty(len(direction)), np.empty(len(direction)))
        in_pieces(bind(_stretch, self.data.compiled, self._sets, buffers, most), self.active.cuts)
        return self.active.by_link(buffers.cut)

    def project(self, perturbation: Floats) -> Floats:
        """The nearest perturbation that is allowed."""
        return self._stretched(perturbation, 1.0)

    def best_response(self, curve: Floats) -> Floats:
        """The worst perturbation for a plan, given its utility curve φ(π)."""
        return self._stretched(curve - self.data.attack_cost, np.inf)

    def harm(self, curve: Floats, changed: Floats) -> Floats:
        """Per edge, about what the worst attack takes from it if it alone goes from φ(π) = `curve` to `changed`."""
        data = self.data
        before = np.maximum(curve - data.attack_cost, 0.0)
        after = np.maximum(changed - data.attack_cost, 0.0)
        # The attack takes √κ·‖φ(π) − c‖, but from no edge more than its limit allows.
        rest = np.maximum(data.totals(before**2)[data.node] - before**2, 0.0)
        cuts = self.best_response(curve)
        harm = np.minimum(self.radius * (np.sqrt(rest + after**2) - np.sqrt(rest)), self.limit * after)
        return np.where((cuts >= data.limit) & (before > 0), cuts * after, harm)

    def scaled_to_fit(self, perturbation: Floats) -> Floats:
        """An allowed perturbation on every edge, for one that is outside only by a solver's error."""
        data = self.data
        within = np.clip(perturbation, 0.0, data.limit)
        factor = np.sqrt(data.budget / np.maximum(data.totals(within**2), data.budget))
        return within * factor[data.node]

    def add_to(self, form: ConicForm, curve_columns: Ints) -> tuple[Constraint, Ints]:
        """Take the worst attack off a conic program's objective. `curve_columns` hold φ(π) on the attacker's edges.

            max over A of u·m  =  min over s ≥ 0 of √κ·‖(m − s)₊‖ + L·s,   with m = φ(π) − c

        So the variables are a slack s, an excess y ≥ m − s and a norm r ≥ ‖y‖. The perturbation is the multiplier of
        y ≥ m − s: this returns that constraint, and the edge of each of its rows.
        """
        data = self.data
        edges = np.argsort(data.node, kind="stable")
        victims, first, degree = np.unique(data.node[edges], return_index=True, return_counts=True)
        limited = np.flatnonzero(data.limit[edges] < self.radius[edges])
        excess = form.add_variables(np.zeros(len(edges)))
        norm = form.add_variables(-np.sqrt(data.budget[victims]))
        slack = form.add_variables(-data.limit[edges[limited]])
        rows = np.arange(len(edges))
        terms = [Term(rows, excess, 1.0), Term(limited, slack, 1.0), Term(rows, curve_columns[edges], -1.0)]
        covers = form.require("nonnegative", terms, np.full(len(edges), data.attack_cost / form.amount_unit))
        form.require_nonnegative(slack)
        cones = np.arange(len(victims))  # Each has a row for its norm, and then one for each of its edges.
        terms = [Term(first + cones, norm, 1.0), Term(rows + np.repeat(cones, degree) + 1, excess, 1.0)]
        form.require("second_order", terms, np.zeros(len(edges) + len(victims)), (degree + 1).tolist())
        return covers, edges
