import json

import numpy as np
import pytest

import rot_net
from tests.helpers import CASES, EXPECTED, PAPER, near

WAYS = {
    "splitting": lambda problem: rot_net.solve(problem, method="splitting"),
    "conic": lambda problem: rot_net.solve(problem, method="conic"),
    "lossy": lambda problem: rot_net.negotiate(problem, runtime="virtual", loss="30%"),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("case", EXPECTED)
def test_case_gives_its_expected_outcome(case, way):
    result = WAYS[way](CASES / case)
    assert result.status == EXPECTED[case]["status"]
    if result.status == "solved":
        assert result.value == near(EXPECTED[case]["value"])
        assert max(result.gap, result.violation) <= 1e-6


def test_paper_case_has_the_known_attack_and_utilities():
    result = rot_net.solve("paper")
    assert result.attack.toarray()[:, [1, 4]] == pytest.approx(np.array([[-3.728, -3.263], [-1.051, -2.086]]), abs=1e-3)
    assert (result.under_attack, result.without_attack) == pytest.approx((194.897, 204.335), abs=1e-3)
    assert result.value <= PAPER + 1e-6 <= result.bound + 2e-6


def test_attacker_inflates_costs_in_a_cost_problem():
    result = rot_net.solve(CASES / "cannery-attacked.toml")
    assert result.attack.min() == 0 < result.attack.max()
    assert result.without_attack < result.value < result.under_attack


def test_algorithm_1_solves_the_paper_case_with_eta_5():
    result = rot_net.negotiate("paper", runtime="virtual", method="paper", eta=5, loss=0.2)
    assert (result.status, result.value) == ("solved", near(PAPER))


@pytest.mark.moderate
def test_algorithm_1_admits_that_it_cycles_with_eta_1():
    result = rot_net.negotiate("paper", runtime="virtual", method="paper", eta=1)
    assert result.status == "not_converged"
    assert "--eta" in result.reason
    assert result.value < PAPER < result.bound


def test_algorithm_1_handles_shapes_without_an_attacker():
    problem = rot_net.load(CASES / "shape-capacity.toml").without_attack()
    assert rot_net.solve(problem, method="paper", eta=3).value == near(rot_net.solve(problem, method="conic").value)


@pytest.mark.parametrize("name", ["cap41", "cap41-attacked", "allegheny-attacked", "capa-attacked", "assign100"])
def test_public_problem_across_real_processes_with_loss(public, name):
    expected = json.loads((public / "expected.json").read_text())[f"{name}.toml"]
    result = rot_net.negotiate(public / f"{name}.toml", loss="10%")
    assert (result.status, result.value) == ("solved", near(expected["value"]))
    assert result.messages["dropped"] > 0
