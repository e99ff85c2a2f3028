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
