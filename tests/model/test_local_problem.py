"""A node's own problem and the attacker's set, each against the conditions that define its answer."""

import numpy as np
import pytest

from rot_net.jit import in_pieces
from rot_net.model.active import ActiveEdges
from rot_net.model.generate import random_game
from rot_net.model.local_problem import LocalProblem
from rot_net.model.node_data import NodeData
from rot_net.model.prox_kernels import Buffers
from rot_net.model.shapes import LOG
from rot_net.model.split import LocalProblems
from tests.helpers import game_of


def one_target(utility, low, high, **curves):
    count = len(utility)
    bounds = {"low": np.array([low]), "high": np.array([high]), "size": np.full(count, 16, np.float32)}
    edges = np.arange(count)
    data = NodeData("t", "target", ["t"], {"s": count}, edges, 0 * edges, utility=np.array(utility), **bounds, **curves)
    return LocalProblem(data)


@pytest.mark.parametrize(("prices", "gain"), [([1.0, 1.0], 4 * 4.0), ([9.0, 7.0], 2 * -2.0)], ids=["max", "min"])
def test_linear_node_puts_all_on_its_best_edge(prices, gain):
    assert one_target([3.0, 5.0], low=2.0, high=4.0).best_response(np.array(prices)).total == gain


def test_node_with_equal_log_utilities_shares_its_max_equally():
    curves = {"shape": np.full(2, LOG, np.int8), "threshold": np.zeros(2), "capacity": np.full(2, np.inf)}
    found = one_target([6.0, 6.0], low=0.0, high=4.0, **curves).best_response(np.ones(2))
    assert found.total == pytest.approx(12 * np.log(3) - 4)
    assert found.multiplier == pytest.approx([6 / 3 - 1])


@pytest.mark.parametrize("seed", range(5))
def test_prox_of_linear_utilities_is_a_projected_step(seed):
    problem = LocalProblems(random_game(seed)).sources
    active = ActiveEdges(problem.data)
    point = np.random.default_rng(seed).normal(0, 3, len(active))
    buffers = Buffers(point, point, np.zeros(len(point)))
    prox = problem.prox(active, np.ones(len(point)), buffers, np.zeros(len(problem.data.nodes)))
    in_pieces(prox.run, active.cuts, 0.5, 0.0)
    amounts = active.by_link(prox.amounts)
    assert amounts == pytest.approx(problem.data.project(point + 0.5 * problem.data.utility), abs=1e-6)
    assert buffers.outbox == pytest.approx(2 * amounts - point)


@pytest.mark.parametrize("seed", range(5))
def test_no_allowed_perturbation_is_nearer_than_the_projection_or_worse_than_the_best_response(seed):
    attacker = LocalProblems(game_of("paper")).attacker
    random = np.random.default_rng(seed)
    point = random.normal(2, 4, len(attacker.limit))
    nearest = attacker.project(point)
    worst = attacker.best_response(point)
    for found in (nearest, worst):
        assert attacker.scaled_to_fit(found) == pytest.approx(found)
    for other in map(attacker.scaled_to_fit, random.normal(2, 4, (200, len(point)))):
        assert (point - nearest) @ (other - nearest) <= 1e-9
        assert (other - worst) @ (point - attacker.data.attack_cost) <= 1e-9
