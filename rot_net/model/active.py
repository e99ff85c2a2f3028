"""The active set: the edges that take part in the rounds. The others carry nothing, and only the audit sees them.

It is arranged for the message buffers (link by link) and for the kernels (node by node)."""

from collections.abc import Mapping
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rot_net.jit import Floats, Index, Ints, Item, Mask, Sizes, cores, take
from rot_net.model.node_data import NEVER, NodeData, Spans

Weights = NDArray[np.int8]
EDGES_PER_THREAD = 20_000  # With fewer, handing work to another thread takes longer than doing it.
BLOCK = 2048  # Nodes are reordered only within blocks of this many, which keeps their buffers in the cache.
KINDS = 64
GENEROUS = 64.0  # times the ceiling on sizes


def _spans_within(chosen: Ints, counts: Mapping[str, int]) -> Spans:
    """Each link's place in a buffer that lists only the `chosen` positions."""
    ends = chosen.searchsorted([0, *accumulate(counts.values())]).tolist() if counts else []
    return {peer: slice(ends[i], ends[i + 1]) for i, peer in enumerate(counts)}


def common(ours: Ints, theirs: Ints, length: int) -> tuple[Any, Ints]:
    """Where the numbers that two lists share are in each. All are below `length`."""
    place = np.full(length, -1, np.int32)
    place[theirs] = np.arange(len(theirs), dtype=np.int32)
    place = take(place, ours)
    shared = np.flatnonzero(place >= 0)
    return shared, take(place, shared)


def _stable_order(keys: Ints, below: int) -> Ints:
    """NumPy sorts 16 bits in linear time, so longer keys go in two passes."""
    order = keys.astype(np.uint16).argsort(kind="stable")
    if below > 1 << 16:
        return take(order, take((keys >> 16).astype(np.uint16), order).argsort(kind="stable"))
    return order


def _arrange(node: Ints, attacked: Mask) -> tuple[Ints, Index, Index]:
    """The nodes that have an edge, by degree so that the kernels' loops are predictable; each one's first place; and
    the edges in that order."""
    degree = np.bincount(node, minlength=len(attacked))
    listed = degree.nonzero()[0]
    if len(listed) > 1:
        block = listed // BLOCK
        capped_degree = np.minimum(take(degree, listed), KINDS // 2 - 1)
        kind = block * KINDS + 2 * capped_degree + np.where(take(attacked, listed), 1, 0)
        listed = take(listed, _stable_order(kind, (len(attacked) // BLOCK + 1) * KINDS))
    start = np.zeros(len(listed) + 1, np.uint32)
    rank = np.empty(len(attacked), np.int32)
    start[1:] = take(degree, listed).cumsum()
    rank[listed] = np.arange(len(listed))
    return listed, start, _stable_order(take(rank, node), len(listed)).astype(np.uint32)


class ActiveEdges:
    """`playing` lists the active edges, as places in the service's data. Messages hold a number for each."""

    def __init__(
        self, data: NodeData, in_play: Mask | None = None, weights: Weights | None = None, largest_size: float = NEVER
    ) -> None:
        self.largest_size = largest_size  # A size above this may come from a generous limit, and no step follows it.
        self.weights = weights  # per active edge: log₂ of a factor on its step
        self.playing: Ints = np.arange(len(data.node)) if in_play is None else np.flatnonzero(in_play)
        self.node = take(data.node, self.playing).astype(np.intp)  # NumPy would widen it at each use
        self.spans = _spans_within(self.playing, data.links)
        # For a target: which of `data.attacked` are active, and their places among the active edges.
        self.hit = self.playing[:0]
        self.hit_slot = self.playing[:0]
        victim = np.zeros(len(data.nodes), np.bool_)
        if len(data.attacked):
            place = np.full(len(data.node), -1, np.int32)
            place[self.playing] = np.arange(len(self.playing), dtype=np.int32)
            place = take(place, data.attacked)
            self.hit = np.flatnonzero(place >= 0)
            self.hit_slot = take(place, self.hit).astype(np.intp)
            victim = data.budget > 0
        self.attack_spans = _spans_within(self.hit, data.attack_links)

        self.order, self.start, self.slot = _arrange(self.node, victim)
        self.cuts = [0, len(self.order)]  # each thread's range of nodes
        if data.compiled and (threads := min(cores(), len(self) // EDGES_PER_THREAD)) > 1:
            shares = (np.arange(threads + 1) * len(self) // threads).astype(np.uint32)
            self.cuts = np.searchsorted(self.start, shares).tolist()

    def __len__(self) -> int:
        return len(self.playing)

    def sizes(self, size: Sizes) -> Floats:
        """Of the active edges, with their weights."""
        # A weight goes straight into the exponent.
        bits = np.minimum(take(size, self.playing), self.largest_size, dtype=np.float64).view(np.int64)
        return (bits if self.weights is None else bits + (self.weights.astype(np.int64) << 52)).view(np.float64)

    def generous(self, size: Sizes) -> Mask:
        """Of all the edges, those whose size is so far above the plan that it would magnify a price's least error."""
        return size > np.float32(min(GENEROUS * self.largest_size, 1e38))

    def by_node(self, *columns: NDArray[Item]) -> list[NDArray[Item]]:
        """Of columns over all the service's edges, the active ones."""
        edges = take(self.playing, self.slot)
        return [take(column, edges) for column in columns]

    def by_link(self, values: Floats) -> Floats:
        """Values in the order of the nodes, put in the order of the messages."""
        out = np.empty(len(values))
        out[self.slot.astype(np.intp)] = values
        return out
