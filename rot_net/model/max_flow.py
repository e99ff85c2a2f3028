"""A maximum flow with real capacities, from the nodes of one side that need goods to those that can give them.

SciPy's maximum flow works in 32-bit integers. So it is run on what is left of each capacity, rounded down to a unit,
and again with a finer unit, until the cut that it finds has no room left. This is capacity scaling. A unit is a power
of two, so the subtractions that fill an arc are exact, and a tiny need is not lost beside a huge one.
"""

from math import frexp, ldexp, ulp
from typing import NamedTuple

import numpy as np

from rot_net.jit import Floats, Ints, Mask
from rot_net.model.game import Side

NOISE = 1e-12  # A need is met once less than this share of it is lacking.
_BITS = 29  # An arc carries less than 2^29 units in one pass.
_UNLIMITED = 2**30 - 1  # An arc and its reverse together must fit in 32 bits.


class Cut(NamedTuple):
    """Where a flow falls short."""

    needy: Mask  # the nodes that lack something, and those that compete with them
    received: Floats  # per node


class _Residual:
    """The room that a flow leaves. It runs from `start` to the needy, over the edges to the givers, and on to `end`."""

    def __init__(self, needs: Floats, own: Side, other: Side, capacity: Floats | None) -> None:
        self.needs = needs
        self.needer: Ints = own.node
        self.giver: Ints = other.node
        self.start = len(needs) + len(other.high)
        self.end = self.start + 1
        self.lacking = needs.copy()
        self.carried = np.zeros(len(own.node))
        self.spare = np.full(len(own.node), np.inf) if capacity is None else capacity.astype(np.float64)
        self.stock = other.high.astype(np.float64)
        self.reached = np.zeros(self.end + 1, np.bool_)  # from the start, in the last pass

    def _arcs(self) -> tuple[Ints, Ints, Floats]:
        """The tail, the head and the room of each arc. The needs come first."""
        needers = np.arange(len(self.needs), dtype=np.int32)
        givers = np.arange(len(needers), self.start, dtype=np.int32)
        edge_givers = len(needers) + self.giver
        used = np.flatnonzero(self.carried)
        tails = [np.full_like(needers, self.start), self.needer, edge_givers[used], givers]
        heads = [needers, edge_givers, self.needer[used], np.full_like(givers, self.end)]
        room = [self.lacking, self.spare, self.carried[used], self.stock]
        return np.concatenate(tails), np.concatenate(heads), np.concatenate(room)

    def augment(self, most: float, round_needs_up: bool = False) -> None:
        """Add a maximum flow in integer units, given that no arc need carry more than `most`."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import breadth_first_order, maximum_flow

        unit = max(ldexp(1.0, frexp(most)[1] - _BITS), ulp(0.0))
        tails, heads, room = self._arcs()
        units = np.minimum(room, _UNLIMITED * unit) / unit
        count = len(self.needs)
        if round_needs_up:
            units[:count] = np.ceil(units[:count])
        graph = csr_array((units.astype(np.int32), (tails, heads)), shape=(self.end + 1, self.end + 1))
        flow = maximum_flow(graph, self.start, self.end).flow
        self.lacking -= unit * flow[[self.start]].toarray()[0, :count]
        self.lacking[self.lacking <= NOISE * self.needs] = 0.0
        if not self.lacking.any():
            return
        moved = unit * flow[self.needer, count + self.giver] if len(self.needer) else self.carried
        self._carry(moved)
        self.reached[:] = False
        self.reached[breadth_first_order((graph - flow) > 0, self.start, return_predecessors=False)] = True

    def _carry(self, moved: Floats) -> None:
        self.carried += moved
        self.spare -= moved
        self.stock -= np.bincount(self.giver, moved, len(self.stock))

    def received(self) -> Floats:
        return np.bincount(self.needer, self.carried, len(self.needs)).astype(np.float64)

    def give_back_excess(self) -> None:
        """Take from each node what it got only because its need was rounded up."""
        received = self.received()
        excess = np.maximum(received - self.needs, 0.0)
        share = np.divide(excess, received, out=excess, where=excess > 0)
        self._carry(-share[self.needer] * self.carried)

    def room_across_cut(self) -> float:
        """No more than this can be added to the flow."""
        tails, heads, room = self._arcs()
        return float(room[self.reached[tails] & ~self.reached[heads]].sum())


def find_cut(needs: Floats, own: Side, other: Side, capacity: Floats | None, worst: bool) -> Cut | None:
    """None if each node of `own` can get its need, within the capacities and the maximums of `other`.

    Unless the `worst` cut and a maximum flow are asked for, it stops at the first cut that proves a shortage.
    """
    residual = _Residual(needs, own, other, capacity)
    asked = np.bincount(other.node, np.minimum(needs[own.node], residual.spare), len(other.high))
    largest = max(needs.max(), np.minimum(asked, other.high).max(initial=0.0))
    # With the needs rounded up, one pass settles nearly every problem that has a plan.
    residual.augment(largest, round_needs_up=True)
    if residual.lacking.any():
        residual.give_back_excess()
    while residual.lacking.any():
        room = residual.room_across_cut()
        lacking = float(residual.lacking.sum())
        is_maximum = room <= NOISE * needs[residual.lacking > 0].min()
        if is_maximum or (not worst and room < lacking / 1000):
            return Cut(residual.reached[: len(needs)], residual.received())
        residual.augment(min(room, lacking))
    return None
