"""Estimates each solver's time from the network's graph, so that `solve` can choose among them.

No clock is read, so a problem gets the same plan on a busy machine. The constants are seconds on the machine of
docs/performance.md, fitted to chains, grids and plans over time. Only their ratios matter.
"""

from functools import cached_property
from math import sqrt
from typing import Any

import numpy as np

from rot_net.jit import Ints, Mask
from rot_net.model.game import Game
from rot_net.model.node_data import COMPILE_FROM, NodeData
from rot_net.solvers.exact import total_depth
from rot_net.solvers.rounding import is_naturally_whole

LONG_FROM = 16  # steps from a source to a target and on to another source
SMALL_LONG_FROM = 6  # the same, for when to stop rounds that are not compiled, and cost far more
ROUNDS_A_LEVEL = 5  # of the splitting, for each level of a breadth-first search. A chain of hubs takes more.
WIDE_PATIENCE = 3  # Rounds may take this many times the conic method's time.
LOAD_NUMBA = 1.5
LOAD_CLARABEL = 0.3
BEYOND_SCIPY = 1 / 6  # the share of that which is left with hubs, since they have loaded SciPy
CONIC_EDGE = 30e-6  # over all its iterations
CONIC_SEPARATOR = 2e-9  # the same, for the cube of a separator's nodes
SPLITTING_ROUND = 100e-6
COMPILED_EDGE = 20e-9  # in one side's step
INTERPRETED_EDGE = 0.8e-6
NEWTON_EDGE = 25e-9  # in one step
NEWTON_SOURCE = 500e-9
SIMPLEX_HOP = 25e-9  # for each hub, and each edge between it and the nearest supply


def _dense_nodes(game: Game) -> tuple[Mask, Mask]:
    """Such as one supplier for all the days. Little of a price passes through one, and it is factorised last."""
    most = 2 * sqrt(game.edge_count)
    sources, targets = (np.bincount(side.node, minlength=len(side.names)) for side in (game.sources, game.targets))
    return sources > most, targets > most


def _has_long_path(source: Ints, target: Ints, steps: int) -> bool:
    """Whether some component's first source takes so many steps to reach the others. It needs no SciPy."""
    if len(source) < steps:
        return False
    label = np.arange(source.max() + 1, dtype=np.int32)
    lowest = np.full(target.max() + 1, len(label), np.int32)
    for _ in range(steps):
        before = label.copy()
        np.minimum.at(lowest, target, label[source])
        np.minimum.at(label, source, lowest[target])
        if (label == before).all():
            return False
    return True


def splitting_round(parts: list[NodeData]) -> float:
    steps = (len(data.edges) * (COMPILED_EDGE if data.compiled else INTERPRETED_EDGE) for data in parts)
    return SPLITTING_ROUND + sum(steps)


def newton_step(game: Game) -> float:
    return NEWTON_EDGE * game.edge_count + NEWTON_SOURCE * len(game.sources.names)


class CostModel:
    """It looks at the graph only when the number of edges does not settle a question."""

    def __init__(self, game: Game) -> None:
        self.game = game
        self.spent = 0.0  # by the methods that work in rounds
        self._least_conic = LOAD_CLARABEL * (BEYOND_SCIPY if game.hubs else 1.0) + CONIC_EDGE * game.edge_count

    @cached_property
    def _sparse_edges(self) -> tuple[Ints, Ints]:
        source = self.game.sources.node
        target = self.game.targets.node
        dense_sources, dense_targets = _dense_nodes(self.game)
        kept = ~(dense_sources[source] | dense_targets[target])
        return source[kept], target[kept]

    @cached_property
    def _is_long(self) -> bool:
        return _has_long_path(*self._sparse_edges, LONG_FROM)

    @cached_property
    def _patience(self) -> float:
        """On a wide network, rounds that have taken the conic method's time are most likely near their end."""
        steps = LONG_FROM if self.game.edge_count >= COMPILE_FROM else SMALL_LONG_FROM
        return 1.0 if _has_long_path(*self._sparse_edges, steps) else WIDE_PATIENCE

    @cached_property
    def has_long_route(self) -> bool:
        """Whether it is long by its edges between hubs alone."""
        game = self.game
        if game.hubs is None:
            return False
        source = game.sources.node
        target = game.targets.node
        kept = (source >= game.hubs_in(game.sources).start) & (target >= game.hubs_in(game.targets).start)
        return _has_long_path(source[kept], target[kept], LONG_FROM)

    @cached_property
    def _levels(self) -> tuple[Ints, Ints]:
        """Per node, its component, and its level in a breadth-first search of that."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import connected_components, dijkstra

        source, target = self._sparse_edges
        first_target = len(self.game.sources.names)
        count = first_target + len(self.game.targets.names)
        graph: Any = csr_array((np.ones(len(source)), (source, first_target + target)), shape=(count, count))
        _, component = connected_components(graph, directed=False)
        roots = np.unique(component, return_index=True)[1]
        level = dijkstra(graph, directed=False, indices=roots, min_only=True)
        return component.astype(np.int64), level.astype(np.int64)

    @cached_property
    def _conic(self) -> float:
        """Each level separates the network, and a sparse factorisation is dense on a separator."""
        component, level = self._levels
        widths = np.unique(component * len(level) + level, return_counts=True)[1].astype(np.float64)
        # Levels are of sources and of targets in turn. The wider kind is eliminated first, at little cost.
        separators = np.minimum(widths[:-1], widths[1:])
        dense = sum(int(mask.sum()) for mask in _dense_nodes(self.game))
        return self._least_conic + CONIC_SEPARATOR * (float((separators**3).sum()) + dense**3)

    def _conic_is_within(self, seconds: float) -> bool:
        return seconds >= self._least_conic and seconds >= self._conic

    def conic_beats_loading_numba(self) -> bool:
        """Only of a long network. On others Numba's methods are far quicker once a program has loaded it."""
        return self._least_conic <= LOAD_NUMBA and self._is_long and self._conic_is_within(LOAD_NUMBA)

    def conic_beats_splitting(self) -> bool:
        """Prices cross a few edges in a round, so rounds grow with a network's length."""
        if not self._is_long:
            return False
        rounds = ROUNDS_A_LEVEL * int(self._levels[1].max())
        each_round = SPLITTING_ROUND + 2 * COMPILED_EDGE * self.game.edge_count
        return self._conic_is_within(LOAD_NUMBA + rounds * each_round)

    def conic_beats_simplex(self) -> bool:
        """Each pivot walks along a route. With integer bounds the conic plan would need a simplex to round it."""
        game = self.game
        if game.hubs is None or is_naturally_whole(game):
            return False
        return self._conic_is_within(SIMPLEX_HOP * total_depth(game))

    def is_spent(self) -> bool:
        """Whether the rounds so far have taken as long as the conic method would, so that it should take over.

        Whichever is quicker, the whole then takes at most about twice its time, as in the ski rental problem.
        """
        return self.spent >= self._least_conic and self._conic_is_within(self.spent / self._patience)
