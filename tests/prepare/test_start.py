"""`--start`: a run begins from an earlier result."""

import pytest

import rot_net
from rot_net.model.generate import generate
from tests.helpers import PAPER, ROOT, cli, cli_json, near, problem_of, simulate

COSTS = {"a": {"x": 4, "y": 6, "z": 9}, "b": {"x": 5, "y": 3, "z": 7}}
SUPPLY = {"a": 40, "b": 50}
DEMAND = {"x": 25, "y": 35, "z": 20}


@pytest.mark.slow
def test_paper_is_solved_within_16_rounds_of_solves_result(tmp_path):
    assert cli("solve", "paper", "--out", tmp_path).returncode == 0
    result = cli_json("run", "paper", "--start", tmp_path)
    assert result["value"] == near(PAPER)
    assert result["rounds"] <= 16


@pytest.mark.parametrize("example", ["paper", "cannery", "depots", "market", "thirty"])
@pytest.mark.parametrize("way", [rot_net.solve, simulate])
def test_run_from_the_optimum_ends_at_its_first_audit(example, way):
    best = rot_net.solve(example, tol=1e-11)
    result = way(example, start=best)
    assert (result.status, result.value, len(result.history)) == ("solved", near(best.value), 1)


def test_papers_method_starts_there_too():
    best = rot_net.solve("cannery")
    assert rot_net.solve("cannery", method="paper", start=best).rounds == 8


def test_edges_are_matched_by_names():
    earlier = rot_net.solve(rot_net.Problem(COSTS, supply=SUPPLY, demand=DEMAND))
    costs = {source: dict(reversed(row.items())) for source, row in reversed(COSTS.items())}
    reordered = rot_net.Problem(costs, supply=SUPPLY, demand=DEMAND)
    assert reordered.sources != earlier.sources
    assert rot_net.solve(reordered, start=earlier).rounds == 8
    changed = rot_net.Problem({"c": COSTS["a"], "b": COSTS["b"]}, supply={"c": 60, "b": 30}, demand=DEMAND)
    assert rot_net.solve(changed, start=earlier).value == near(rot_net.solve(changed).value)


@pytest.mark.slow
def test_large_network_keeps_its_start():
    problem = problem_of(generate("sparse", 25_000))
    assert rot_net.solve(problem, start=rot_net.solve(problem, tol=1e-9)).rounds <= 16


@pytest.mark.moderate
def test_only_the_liar_is_accused_after_a_start():
    early = rot_net.solve("liar", max_rounds=3)
    assert simulate("liar", start=early).accused == simulate("liar").accused != []


def test_start_that_cannot_be_honoured_is_refused():
    best = rot_net.solve("paper")
    for problem, options, cause in [
        ("cannery", {}, "none of this problem's edges"),
        ("paper", {"method": ROOT / "examples/own_method.py"}, "would ignore --start"),
    ]:
        for way in (rot_net.solve, simulate):
            with pytest.raises(rot_net.InputError, match=cause):
                way(problem, start=best, **options)
    with pytest.raises(rot_net.InputError, match="conic method takes no --start"):
        rot_net.solve("paper", start=best, method="conic")
    with pytest.raises(rot_net.InputError, match="does not go with privacy"):
        simulate(start=best, privacy=1, sensitivity=1)


def test_repeat_asks_for_the_start():
    early = rot_net.solve("paper", max_rounds=20)
    result = simulate(start=early)
    with pytest.raises(rot_net.InputError, match="with start="):
        result.repeat("paper")
    assert result.repeat("paper", start=early).history == result.history
