import itertools

import numpy as np
import pytest

import rot_net
from tests.helpers import CASES, EXPECTED, near


def small_game(seed):
    """Two sources and one compromised target."""
    random = np.random.default_rng(seed)
    return {
        "target_utility": random.uniform(1, 8, (2, 1)),
        "source_utility": random.uniform(-1, 2, (2, 1)),
        "target_threshold": random.uniform(0.5, 3, (2, 1)),
        "supply": random.uniform(1, 3, 2),
        "target_max": random.uniform(1, 4),
        "attack_budget": random.uniform(0.05, 3),
        "attack_cost": random.choice([0, 0.3, 1.0]),
    }


def payoff(data, plans, attacks):
    """One row for each plan, and one column for each attack (u1, u2, v1, v2)."""
    delta, gamma, zeta = (data[key].ravel() for key in ("target_utility", "source_utility", "target_threshold"))
    cut, drop, plans = attacks[None, :, :2], attacks[None, :, 2:], plans[:, None]
    return ((delta - cut) * np.minimum(zeta - drop, plans) + gamma * plans + data["attack_cost"] * (cut + drop)).sum(-1)


def all_attacks(data):
    directions = np.array(list(itertools.product(range(7), repeat=4))[1:], float)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    attacks = np.concatenate([directions * share for share in (0, 0.35, 0.7, 1)]) * data["attack_budget"] ** 0.5
    return np.minimum(attacks, np.concatenate([data["target_utility"].ravel(), data["target_threshold"].ravel()]))


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.moderate
def test_guarantee_and_bound_bracket_a_brute_force_search(seed):
    data = small_game(seed)
    result = rot_net.solve(rot_net.Problem(**data, target_shape="threshold", attack_thresholds=True))
    attacks = all_attacks(data)
    plans = np.array(list(itertools.product(*(np.linspace(0, most, 16) for most in data["supply"]))))
    plans *= np.minimum(1, data["target_max"] / np.maximum(plans.sum(1, keepdims=True), 1e-9))
    assert payoff(data, result.amounts[None], attacks).min() >= result.value - 1e-9

    ours = -np.concatenate([result.shifts, result.threshold_shifts])
    assert ours.min() >= 0
    assert ours @ ours <= data["attack_budget"] * (1 + 1e-9)
    assert payoff(data, plans, ours[None]).max() <= result.bound + 1e-9

    # The plan is not merely safe: it holds its own against the best that the search finds.
    best = payoff(data, plans, attacks).min(1).max()
    assert payoff(data, result.amounts[None], attacks).min() >= best - 0.05 * abs(best)
    assert (result.status == "solved") == (result.gap <= 1e-6)
    assert result.status == "solved" or "saddle point" in result.reason


@pytest.mark.slow
def test_lowering_thresholds_hurts_more_and_the_network_agrees():
    problem = rot_net.load(CASES / "shape-threshold.toml").with_attack(thresholds=True)
    alone = rot_net.solve(problem)
    networked = rot_net.negotiate(problem, runtime="virtual", loss="20%")
    assert alone.value < EXPECTED["shape-threshold.toml"]["value"]
    assert (networked.status, networked.value) == (alone.status, near(alone.value))
    assert rot_net.assess(problem)[0]["guarantee"] == near(alone.value)


def test_conic_method_refuses_the_threshold_attack():
    with pytest.raises(rot_net.InputError, match="lowers thresholds"):
        rot_net.solve(rot_net.load(CASES / "shape-threshold.toml").with_attack(thresholds=True), method="conic")
