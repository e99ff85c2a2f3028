"""A result's options are enough to run it again."""

import numpy as np
import pytest

import rot_net
from tests.helpers import CASES, ROOT, cli, simulate

EVENTS = [
    {"at": "100ms", "action": "partition", "between": ("s1", "t2"), "for": "300ms"},
    {"at": "200ms", "action": "lie", "node": "t3", "how": "noise"},
]
RUNS = {
    "faults": ("paper", {"delay": 0.02, "jitter": "5ms", "loss": 0.1, "seed": 7, "eta": 3.0, "max_rounds": 25}),
    "events": ("paper", {"events": EVENTS, "on_lost": "replan", "patience": "3s", "tol": 1e-4}),
    "the topology's events": ("partition", {"pacing": "free", "timeout": "30s"}),
    "privacy": ("paper", {"privacy": 5, "sensitivity": 2, "noise_seed": 3, "services": 4}),
    "whole": ("paper", {"whole": True, "faults": {"duplicate": "20%", "delay": "3ms"}}),
    "shortfall": (CASES / "short-supply.toml", {"allow_shortfall": True, "method": "paper", "max_rounds": 30}),
    "refusal": (CASES / "short-supply.toml", {"tol": 1e-9}),
}


def assert_same_run(again, first):
    for key in ("status", "value", "rounds", "messages", "lost"):
        assert getattr(again, key) == getattr(first, key), key
    assert np.array_equal(again.amounts, first.amounts)


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.moderate
def test_saved_negotiation_is_repeated_to_the_bit(tmp_path, name):
    problem, options = RUNS[name]
    simulate(problem, **options).save(tmp_path)
    first = rot_net.Result.load(tmp_path)
    again = first.repeat(problem)
    assert_same_run(again, first)
    assert (again.seconds, again.options) == (first.seconds, first.options)


@pytest.mark.parametrize(
    ("problem", "options"), [("cannery", {}), ("paper", {"method": "splitting", "eta": 9.0, "max_rounds": 12})]
)
def test_solve_is_repeated_with_the_method_that_was_asked_for(problem, options):
    first = rot_net.solve(problem, **options)
    assert_same_run(first.repeat(problem), first)


@pytest.mark.moderate
def test_command_is_repeated_with_its_flags_and_without_its_link_trace_file(tmp_path):
    (tmp_path / "link.csv").write_text("time,delay\n0s,5ms\n0.1s,40ms\n")
    flags = "--link-trace", tmp_path / "link.csv", "--loss", "9%", "--burst", 3, "--eta", 2, "--attack", "t3=5"
    assert cli("run", "paper", "--runtime", "virtual", *flags, "--out", tmp_path).returncode == 0
    (tmp_path / "link.csv").unlink()
    first = rot_net.Result.load(tmp_path)
    assert first.options["input"] == {"topology": "paper", "attack": ["t3=5"]}
    problem = rot_net.load("paper").with_attack({"t3": 5})
    assert_same_run(first.repeat(problem), first)
    assert first.repeat(problem, loss=0).messages["dropped"] == 0


@pytest.mark.parametrize("flags", [("--attack", "t3=5", "--attack-cost", "0.1"), ("--no-attack",)])
@pytest.mark.moderate
def test_attacker_of_the_flags_is_applied_to_a_file_and_required_of_a_problem(tmp_path, flags):
    assert cli("solve", "paper", *flags, "--out", tmp_path).returncode == 0
    first = rot_net.Result.load(tmp_path)
    assert_same_run(first.repeat("paper"), first)
    with pytest.raises(rot_net.InputError, match="with_attack"):
        first.repeat(rot_net.load("paper"))


@pytest.mark.parametrize(
    "own", [{"method": ROOT / "examples/own_method.py"}, {"liars": {"t3": ROOT / "examples/own_liar.py"}}]
)
def test_own_code_is_named_and_must_be_given_again(own):
    first = simulate(max_rounds=30, **own)
    with pytest.raises(rot_net.InputError, match=f"with {next(iter(own))}="):
        first.repeat("paper")
    assert_same_run(first.repeat("paper", **own), first)


def test_result_of_an_earlier_release_loads_and_says_why_it_cannot_be_repeated():
    with pytest.raises(rot_net.InputError, match="earlier release"):
        rot_net.Result.load(ROOT / "tests/stored/format-1").repeat("cannery")


def test_refusal_is_verified_at_its_own_tolerance():
    problem = rot_net.Problem([[1]], supply=1, demand=1 + 1e-7)
    for result in (rot_net.solve(problem, tol=1e-8), simulate(problem, tol=1e-8)):
        assert (result.status, rot_net.verify(problem, result).ok) == ("infeasible", True)
