"""Shortest paths, and cycles that gain. A small graph is searched in Python, which is quicker than importing SciPy."""

from collections import deque
from heapq import heappop, heappush
from math import inf
from typing import Any

import numpy as np

from rot_net.jit import Floats, Ints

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


def _disassemble(root: int, parent: list[int], children: list[list[int]], in_tree: list[bool]) -> list[int]:
    """Take the root's descendants out of the tree. Returns them, and the root."""
    subtree = [root]
    for node in subtree:
        for child in children[node]:
            if parent[child] == node and in_tree[child]:
                in_tree[child] = False
                subtree.append(child)
        children[node].clear()
    return subtree


def gaining_cycle(tails: Ints, heads: Ints, gain: Floats, count: int) -> list[int]:
    """The nodes of a cycle whose arcs gain in all, or none.

    It is Bellman and Ford's search with Tarjan's subtree disassembly: when a node improves, its descendants leave the
    tree of best paths, and are not scanned until the improvement reaches them. So a long path is walked about once,
    and a cycle is seen as it closes. SciPy's search always makes a pass for each node, and names no cycle.
    """
    if not (gain > 0).any():
        return []
    order = np.argsort(tails, kind="stable")
    first = np.searchsorted(tails[order], np.arange(count + 1)).tolist()
    arcs = list(zip(heads[order].tolist(), gain[order].tolist(), strict=True))
    best = [0.0] * count
    parent = [-1] * count
    children: list[list[int]] = [[] for _ in range(count)]  # Some may have found another parent since.
    in_tree = [True] * count
    queue = deque(np.unique(tails[gain > 0]).tolist())
    queued = set(queue)
    while queue:
        tail = queue.popleft()
        queued.remove(tail)
        if not in_tree[tail]:
            continue
        for head, arc_gain in arcs[first[tail] : first[tail + 1]]:
            offered = best[tail] + arc_gain
            # A sum's rounding grows along a path. A node that left the tree must return even if that hides its gain.
            rounding = 4e-15 * (best[tail] + abs(arc_gain))
            if offered < best[head] or (in_tree[head] and offered - best[head] <= rounding):
                continue
            if tail in _disassemble(head, parent, children, in_tree):
                cycle = [tail]
                while cycle[-1] != head:
                    cycle.append(parent[cycle[-1]])
                return cycle[::-1]
            best[head] = offered
            parent[head] = tail
            children[tail].append(head)
            in_tree[head] = True
            if head not in queued:
                queued.add(head)
                queue.append(head)
    return []
