"""Seeded random games, for benchmarks and soak tests."""

import numpy as np

from rot_net.model import shapes
from rot_net.model.errors import InputError, unknown
from rot_net.model.game import MOST_EDGES, Game, Side

FAMILIES = ("sparse", "dense", "study")
SOURCES_PER_TARGET, TARGETS_PER_SOURCE = 5, 10


def _names(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{number}" for number in range(1, count + 1)]


def generate(family: str, edges: int, seed: int = 0) -> Game:
    """A game of about that many edges.

    sparse: ten targets a source, five random sources a target. dense: complete and square. study: three
    sources, complete, with the ranges of the paper's 3×30 study.
    """
    if family not in FAMILIES:
        raise InputError(unknown("family", family, FAMILIES))
    if not 1 <= edges <= MOST_EDGES:
        raise InputError(f"the number of edges must be between 1 and {MOST_EDGES:,}, not {edges:,}.")
    random = np.random.default_rng(seed)
    if family == "sparse":
        targets = max(edges // SOURCES_PER_TARGET, 1)
        sources = max(targets // TARGETS_PER_SOURCE, SOURCES_PER_TARGET)
        # Sorted draws from a shorter range, spread out again, are distinct.
        draws = random.integers(0, sources - SOURCES_PER_TARGET + 1, (targets, SOURCES_PER_TARGET), np.int32)
        source = np.sort(draws) + np.arange(SOURCES_PER_TARGET, dtype=np.int32)
    else:
        sources = 3 if family == "study" else max(round(edges**0.5), 1)
        targets = max(edges // sources, 1)
        source = np.tile(np.arange(sources, dtype=np.int32), (targets, 1))
    target = np.repeat(np.arange(targets, dtype=np.int32), source.shape[1])

    def uniform(low: float, high: float, count: int) -> np.ndarray:
        return random.uniform(low, high, count).round(4)

    if family == "study":
        delta, gamma = uniform(6, 11, len(target)), uniform(7, 12, len(target))
        target_max, source_max = uniform(5, 10, targets), uniform(67, 75, sources) * targets / 30
        attacked, kappa = 0.1, 40.0
    else:
        delta, gamma = uniform(4, 16, len(target)), uniform(3, 12, len(target))
        target_max, source_max = uniform(2, 10, targets), random.uniform(0.5, 1.5, sources)
        source_max = (source_max * 0.8 * target_max.sum() / source_max.sum()).round(4)
        attacked, kappa = 0.3, 15.0
    budget = np.zeros(targets)
    budget[random.choice(targets, round(attacked * targets), replace=False)] = kappa
    return Game(
        Side(_names("s", sources), np.zeros(sources), source_max, source.ravel(), gamma),
        Side(_names("t", targets), np.zeros(targets), target_max, target, delta),
        budget,
        attack_cost=0.5,
    )


def random_game(seed: int, most_nodes: int = 6, shaped: bool = False) -> Game:
    """A small, sparse, feasible game of any kind: utilities or costs, minimums, missing maximums, any units."""
    random = np.random.default_rng(seed)
    counts = int(random.integers(1, most_nodes + 1)), int(random.integers(1, 2 * most_nodes + 1))
    linked = random.random(counts) < random.uniform(0.3, 0.9)
    linked[0, 0] = True
    ends = [end.astype(np.int32) for end in np.nonzero(linked)]
    edges, minimize = len(ends[0]), bool(random.random() < 0.35) and not shaped
    amount, money = 10.0 ** int(random.integers(-2, 4)), 10.0 ** int(random.integers(-2, 3))
    if shaped:
        amount = 1.0  # The logarithm fixes the unit.
    witness = amount * random.uniform(0, 3, edges) * (random.random(edges) < 0.7)  # a feasible plan

    def side(prefix: str, node: np.ndarray, count: int, is_target: bool) -> Side:
        total = np.bincount(node, witness, count).astype(np.float64)
        needy = random.random(count) < (0.9 if minimize and is_target else 0.3)
        low = total * needy * np.minimum(random.uniform(0.3, 1.3, count), 1.0)
        high = total + amount * np.maximum(random.uniform(-0.5, 3, count), 0.0)
        if not is_target:
            high[random.random(count) < 0.1] = np.inf
        utility = money * random.uniform(0 if shaped else -2, 12, edges).round(random.integers(0, 3))
        if minimize:
            utility = -utility * is_target
        if not shaped or random.random() < 0.2:
            return Side(_names(prefix, count), low, high, node, utility)
        shape = random.integers(0, len(shapes.NAMES), edges).astype(np.int8)
        return Side(_names(prefix, count), low, high, node, utility, shape, random.uniform(0.2, 3, edges))

    return Game(
        side("s", ends[0], counts[0], False),
        side("t", ends[1], counts[1], True),
        budget=money**2 * random.uniform(1, 60, counts[1]) * (random.random(counts[1]) < 0.4),
        attack_cost=float(amount * random.choice([0.0, 0.2, 0.5, 1.5])),
        capacity=witness + random.uniform(0, 2, edges) if shaped and random.random() < 0.6 else None,
        minimize=minimize,
    )
