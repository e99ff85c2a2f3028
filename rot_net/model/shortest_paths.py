"""Dijkstra's shortest paths. A small graph is searched in Python, which takes less time than importing SciPy."""

from heapq import heappop, heappush
from math import inf
from typing import Any

import numpy as np

from rot_net.model.jit import Floats, Ints

MOST_ARCS_IN_PYTHON = 20_000


def _in_python(tails: Ints, heads: Ints, weights: Floats, vertices: int, start: int) -> Floats:
    leaving: list[list[tuple[int, float]]] = [[] for _ in range(vertices)]
    for tail, head, weight in zip(tails.tolist(), heads.tolist(), weights.tolist(), strict=True):
        leaving[tail].append((head, weight))
    found = [inf] * vertices
    found[start] = 0.0
    frontier = [(0.0, start)]
    while frontier:
        distance, tail = heappop(frontier)
        if distance > found[tail]:
            continue
        for head, weight in leaving[tail]:
            if distance + weight < found[head]:
                found[head] = distance + weight
                heappush(frontier, (found[head], head))
    return np.array(found)


def distances(tails: Ints, heads: Ints, weights: Floats, vertices: int, start: int) -> Floats:
    """From `start` to each vertex. Weights are positive, and no two arcs have the same tail and head."""
    if len(tails) <= MOST_ARCS_IN_PYTHON:
        return _in_python(tails, heads, weights, vertices, start)
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    graph: Any = csr_array((weights, (tails, heads)), shape=(vertices, vertices))
    found: Floats = dijkstra(graph, indices=[start])[0]
    return found


def gaining_cycle(tails: Ints, heads: Ints, gain: Floats, count: int) -> list[int]:
    """The nodes of a cycle whose arcs gain in all, or none. It is Bellman and Ford's search."""
    best = np.zeros(count)
    came_from = np.full(count, -1)
    rounding = 1e-12 * np.abs(gain).max(initial=0.0)
    for _ in range(count + 1):
        offered = best[tails] + gain
        better = np.flatnonzero(offered > best[heads] + rounding)
        if not len(better):
            return []
        np.maximum.at(best, heads[better], offered[better])
        better = better[offered[better] == best[heads[better]]]
        came_from[heads[better]] = tails[better]
    walk = [int(heads[better[0]])]
    seen = {walk[0]: 0}
    while (node := int(came_from[walk[-1]])) not in seen:
        seen[node] = len(walk)
        walk.append(node)
    return walk[seen[node] :][::-1]
