"""The edges in play, arranged for the message buffers (link by link) and for the kernels (node by node)."""

from collections.abc import Collection, Mapping
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from rot_net.model.jit import Floats, Index, Ints, Item, Mask, bind, cores, take
from rot_net.model.split import NodeData

Spans = dict[str, slice]
EDGES_PER_THREAD = 20_000  # With fewer, handing work to another thread takes longer than doing it.
BLOCK = 2048  # Nodes are reordered only within blocks of this many, which keeps their buffers in the cache.
KINDS = 64


def spans(counts: Mapping[str, int]) -> Spans:
    ends = list(accumulate(counts.values(), initial=0))
    return {peer: slice(ends[i], ends[i + 1]) for i, peer in enumerate(counts)}


def spans_within(chosen: Ints, whole: Spans, lost: Collection[str], offset: int = 0) -> Spans:
    """Each link's place in a buffer that lists only the `chosen` positions."""
    ends = np.searchsorted(chosen, np.array([0, *(span.stop for span in whole.values())], np.int32)).tolist()
    return {peer: slice(offset + ends[i], offset + ends[i + 1]) for i, peer in enumerate(whole) if peer not in lost}


def _arrange(node: Ints, attacked: Mask, degree: Index, order: Index, start: Index, slot: Index, tally: Index) -> int:
    """Two counting sorts: the nodes by degree, so that the kernels' loops are predictable; the slots by node.

    Returns how many nodes have an edge.
    """
    for e in range(len(node)):
        degree[node[e]] += 1
    seated = 0
    for block in range(0, len(degree), BLOCK):
        end = min(block + BLOCK, len(degree))
        for kind in range(KINDS):
            tally[kind] = 0
        for n in range(block, end):
            tally[2 * min(degree[n], KINDS // 2 - 1) + attacked[n]] += 1
        for kind in range(2, KINDS):
            tally[kind], seated = seated, seated + tally[kind]
        for n in range(block, end):
            if degree[n]:
                kind = 2 * min(degree[n], KINDS // 2 - 1) + attacked[n]
                order[tally[kind]] = n
                tally[kind] += 1
    for i in range(seated):
        start[i + 1] = start[i] + degree[order[i]]
        degree[order[i]] = start[i]
    for e in range(len(node)):
        slot[degree[node[e]]] = e
        degree[node[e]] += 1
    return seated


def _scatter(values: Floats, slot: Index, out: Floats) -> None:
    for e in range(len(slot)):
        out[slot[e]] = values[e]


class ActiveEdges:
    def __init__(self, part: NodeData, in_play: Mask, attacked: Mask) -> None:
        """`attacked` is per node."""
        self._compiled = compiled = part.compiled
        self.playing: Ints = np.flatnonzero(in_play).astype(np.int32)  # by link, as is `node`
        self.node = take(part.node, self.playing, compiled)
        degree, order = np.zeros(len(part.nodes), np.uint32), np.empty(len(part.nodes), np.uint32)
        start, self.slot = np.zeros(len(part.nodes) + 1, np.uint32), np.empty(len(self.playing), np.uint32)
        seated = bind(
            _arrange, compiled, self.node, attacked, degree, order, start, self.slot, np.empty(KINDS, np.uint32)
        )()
        self.order: Index = order[:seated]  # the nodes with an edge in play, as the kernels list them
        self.start: Index = start[: seated + 1]
        self.cuts = [0, seated]  # each thread's range of nodes
        if compiled and (threads := min(cores(), len(self) // EDGES_PER_THREAD)) > 1:
            shares = (np.arange(threads + 1) * len(self) // threads).astype(np.uint32)
            self.cuts = np.searchsorted(self.start, shares).tolist()

    def __len__(self) -> int:
        return len(self.playing)

    def by_node(self, *columns: NDArray[Item]) -> list[NDArray[Item]]:
        """Of columns over all the part's edges, those in play."""
        edges = take(self.playing, self.slot, self._compiled)
        return [take(column, edges, self._compiled) for column in columns]

    def by_link(self, values: Floats) -> Floats:
        out = np.empty(len(values))
        bind(_scatter, self._compiled, values, self.slot, out)()
        return out
