"""Matches the edges of two networks by the names at their ends."""

import numpy as np

from rot_net.jit import Floats, Ints
from rot_net.model.game import Layout


def _renumbered(nodes: Ints, names: list[str], new_names: list[str]) -> Ints:
    """−1 for a node that has gone."""
    place = {name: index for index, name in enumerate(new_names)}
    return np.array([place.get(name, -1) for name in names], np.int64)[nodes]


def shared_edges(now: Layout, then: Layout) -> tuple[Ints, Ints]:
    """Where the edges that both have are in each."""
    source = _renumbered(then.source, then.sources, now.sources)
    target = _renumbered(then.target, then.targets, now.targets)
    width = len(now.targets)
    keys_then = np.where((source < 0) | (target < 0), -1, source * width + target)
    keys_now = now.source.astype(np.int64) * width + now.target
    _, in_now, in_then = np.intersect1d(keys_now, keys_then, return_indices=True)
    return in_now, in_then


def distance_moved(now: Layout, amounts: Floats, then: Layout, amounts_then: Floats) -> float:
    """Σ |change in amount|, where an edge that one of the two plans lacks carries nothing in it."""
    in_now, in_then = shared_edges(now, then)
    on_shared = np.abs(amounts[in_now] - amounts_then[in_then]).sum()
    return float(on_shared + np.delete(amounts, in_now).sum() + np.delete(amounts_then, in_then).sum())
