from dataclasses import replace

import numpy as np
import pytest

import rot_net
from rot_net.model.generate import generate, random_game
from rot_net.report.words import sentences
from tests.helpers import problem_of, simulate


def test_paper_case_has_the_known_price_in_words():
    result = rot_net.solve("paper")
    assert result.shadow_prices["sources"]["s2"] == pytest.approx(12.95, abs=0.01)
    assert result.shadow_prices["targets"]["t1"] == 0
    said = " ".join(sentences(result))
    assert "One more unit of s2's supply would raise the value by 12.95" in said
    assert "what the attacker pays: 194.8974 + 5.0641 = 199.9615" in said


@pytest.mark.parametrize("way", [rot_net.solve, simulate])
@pytest.mark.parametrize("seed", range(25))
@pytest.mark.moderate
def test_price_is_what_solving_again_finds(seed, way):
    game = random_game(seed, most_nodes=3, shaped=seed % 5 == 0)
    result, best = way(problem_of(game), tol=1e-9), rot_net.solve(problem_of(game), tol=1e-11).value
    step, usual = 1e-4 * float(np.median(game.size)), np.abs(game.sources.utility + game.targets.utility).max()
    for key, bounds in result.pricing.found.binds.items():
        side = getattr(game, key)
        for name, bound in bounds.items():
            more = step * (np.array(side.names) == name)
            moved = replace(side, low=side.low + more * (bound != "max"), high=side.high + more * (bound != "min"))
            again, price = (
                rot_net.solve(problem_of(replace(game, **{key: moved})), tol=1e-11),
                result.shadow_prices[key][name],
            )
            assert (price is None) == (again.status == "infeasible")
            assert price is None or price == pytest.approx((again.value - best) / step, abs=5e-3 * usual)


def test_price_that_is_not_unique_is_that_of_one_more_unit_and_is_flagged():
    result = rot_net.solve(rot_net.Problem([[1], [4]], supply=[2, 5], demand=2))
    assert result.shadow_prices == {"sources": {"s1": 0, "s2": 0}, "targets": {"t1": 4}}
    assert result.pricing.found.not_unique == {"sources": ["s1"], "targets": ["t1"]}


def test_reduced_cost_is_what_a_unit_on_an_unused_edge_costs():
    result = rot_net.solve(rot_net.Problem([[1, 9], [4, 2]], supply=5, demand=2))
    assert result.reduced_costs.tolist() == [0, 7, 3, 0]


@pytest.mark.moderate
def test_an_exact_demand_binds_even_when_a_loose_tolerance_leaves_it_short():
    result = rot_net.solve(problem_of(generate("geographic", 30_000)), tol=0.1)
    assert result.violation > 1e-3
    assert set(result.pricing.found.binds["targets"].values()) == {"demand"}
