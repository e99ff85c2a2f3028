from itertools import pairwise

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import NegativeCycleError, bellman_ford

from rot_net.model import shortest_paths
from rot_net.model.shortest_paths import gaining_cycle


def scipy_finds_one(tails, heads, gain, count):
    try:
        bellman_ford(csr_array((-gain, (tails, heads)), shape=(count, count)))
    except NegativeCycleError:
        return True
    return False


def chain(forward, back, order):
    """The arcs both ways between neighbours in this order."""
    return np.append(order[:-1], order[1:]), np.append(order[1:], order[:-1]), np.append(forward, back), len(order)


@pytest.mark.parametrize("seed", range(4))
def test_a_cycle_is_named_exactly_when_scipy_finds_one(seed):
    random = np.random.default_rng(seed)
    answers = set()
    for _ in range(100):
        tails, heads = np.nonzero((random.random((20, 20)) < 0.15) & ~np.eye(20, dtype=bool))
        height = random.integers(0, 50, 20)
        gain = height[heads] - height[tails] - random.integers(-1, 7, len(tails)) * 1.0
        cycle = gaining_cycle(tails, heads, gain, 20)
        assert bool(cycle) == scipy_finds_one(tails, heads, gain, 20)
        gains = dict(zip(zip(tails, heads, strict=True), gain, strict=True))
        assert not cycle or sum(gains[arc] for arc in pairwise([*cycle, cycle[0]])) > 0
        answers.add(bool(cycle))
    assert answers == {True, False}


@pytest.mark.parametrize("order", [np.arange(2000), np.arange(2000)[::-1], np.random.default_rng(0).permutation(2000)])
@pytest.mark.parametrize("last_back", [-2.0, 0.0])
def test_each_node_of_a_chain_improves_only_a_few_times(order, last_back, monkeypatch):
    improved = []
    disassemble = shortest_paths._disassemble
    monkeypatch.setattr(shortest_paths, "_disassemble", lambda *given: improved.append(0) or disassemble(*given))
    cycle = gaining_cycle(*chain(np.ones(1999), [*[-2.0] * 1998, last_back], order))
    assert sorted(cycle) == ([] if last_back else sorted(order[-2:]))
    assert len(improved) < 10 * len(order)


def test_rounding_along_a_long_path_is_not_taken_for_a_gain():
    forward = np.random.default_rng(0).uniform(0.9, 1.0, 39_999)
    assert gaining_cycle(*chain(forward, -forward, np.arange(40_000))) == []
