import itertools

import numpy as np
import pytest

import rot_net
from tests.helpers import cli, near, simulate


def attacked(seed):
    random = np.random.default_rng(seed)
    demand = random.integers(5, 13, 20)
    supply = np.full(5, np.ceil(1.15 * demand.sum() / 5))
    return rot_net.Problem(
        random.uniform(2, 20, (5, 20)), supply=supply, demand=demand, attack_budget=9.0 * (random.random(20) < 0.5)
    )


@pytest.mark.parametrize(
    "way", [rot_net.solve, lambda problem, **given: simulate(problem, loss="10%", services=4, **given)]
)
@pytest.mark.parametrize("seed", range(6))
def test_whole_plan_under_attack_costs_little_and_its_figures_are_true(seed, way):
    fractional, whole = rot_net.solve(attacked(seed)), way(attacked(seed), whole=True)
    assert (whole.status, (whole.amounts % 1).any(), whole.violation) == ("rounded", False, 0)
    assert whole.bound <= fractional.value * (1 + 1e-6) < whole.value < 1.005 * fractional.value
    assert rot_net.verify(attacked(seed), whole).failures == []


@pytest.mark.moderate
def test_rounded_plan_exits_0_and_says_what_it_cost():
    done = cli("solve", "paper", "--whole")
    assert (done.returncode, "rounded: " in done.stdout, "Rounding to whole amounts cost" in done.stdout) == (
        0,
        True,
        True,
    )


@pytest.mark.parametrize("method", ["auto", "splitting", "conic"])
def test_ties_give_a_whole_plan_with_no_flag(method):
    result = rot_net.solve(rot_net.Problem(np.ones((8, 8)), supply=1, demand=1), method=method)
    assert (result.status, result.value, sorted(result.amounts)[-9:]) == ("solved", 8, [0] + [1] * 8)


@pytest.mark.parametrize("seed", range(10))
def test_fractional_bounds_give_the_best_whole_plan(seed):
    random = np.random.default_rng(seed)
    worth, supply, room = random.uniform(1, 9, (2, 2)), random.uniform(0.5, 3.9, 2), random.uniform(0.5, 3.9, 2)
    result = rot_net.solve(rot_net.Problem(target_utility=worth, supply=supply, target_max=room), whole=True)
    plans = np.array(list(itertools.product(range(4), repeat=4))).reshape(-1, 2, 2)
    fits = (plans.sum(2) <= supply).all(1) & (plans.sum(1) <= room).all(1)
    assert result.value == near((plans[fits] * worth).sum((1, 2)).max())
    assert result.bound >= result.value


@pytest.mark.parametrize(
    ("bounds", "said"),
    [
        ({"supply": 9, "demand": 2.5}, "exactly 2.5"),
        ({"supply": 1.5, "demand": 3}, "in whole units, t1 needs at least 3"),
    ],
)
def test_bounds_that_admit_no_whole_plan_say_why(bounds, said):
    result = rot_net.solve(rot_net.Problem([[1], [2]], **bounds), whole=True)
    assert (result.status, said in result.reason) == ("infeasible", True)


@pytest.mark.parametrize(("tol", "status"), [(1e-6, "solved"), (1e-8, "infeasible")])
def test_totals_within_the_tolerance_are_balanced_with_a_note(tol, status):
    problem = rot_net.Problem([[1], [2], [3]], supply=33.33333, demand=100)
    for result in (rot_net.solve(problem, tol=tol), simulate(problem, tol=tol)):
        assert (result.status, "balanced" in " ".join(result.notes)) == (status, status == "solved")


def test_a_refusal_claims_no_rounds(tmp_path):
    rot_net.Problem([[1.0]], supply=[2], demand=[1.5]).save(tmp_path / "t.toml")
    done = cli("solve", tmp_path / "t.toml", "--whole")
    status, reason = done.stdout.splitlines()[:2]
    assert (done.returncode, status, reason.startswith("No whole plan exists")) == (1, "infeasible", True)
    assert "rounds" not in done.stdout
