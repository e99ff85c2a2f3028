"""A user's step or liar that writes to its data changes neither the caller's problem nor the audit."""

import pickle
import runpy

import pytest

import rot_net
from tests.helpers import PAPER, ROOT, near

EXAMPLE = next(
    item
    for item in runpy.run_path(str(ROOT / "examples/own_method.py")).values()
    if isinstance(item, type) and issubclass(item, rot_net.Method) and item is not rot_net.Method
)
WAYS = {
    "solve": rot_net.solve,
    "virtual": lambda problem, **options: rot_net.negotiate(problem, runtime="virtual", **options),
    "grouped": lambda problem, **options: rot_net.negotiate(problem, runtime="virtual", services=3, **options),
    "local": lambda problem, **options: rot_net.negotiate(problem, runtime="local", services=3, **options),
}


def editing(role, column):
    class Slip(getattr(EXAMPLE, role)):
        def __init__(self, data):
            values = getattr(data, column)
            values *= 0.9
            super().__init__(data)

    return type("Editing", (EXAMPLE,), {role: Slip})


@pytest.mark.parametrize("way", ["solve", *(pytest.param(way, marks=pytest.mark.slow) for way in list(WAYS)[1:])])
@pytest.mark.parametrize(("role", "column"), [("source", "high"), ("target", "utility"), ("target", "budget")])
@pytest.mark.moderate
def test_step_that_edits_its_data_is_never_solved_wrongly_and_leaves_the_problem_alone(way, role, column):
    problem = rot_net.load("paper")
    rot_net.solve(problem)
    before = pickle.dumps(problem._topology.game)
    result = WAYS[way](problem, method=editing(role, column), tol=1e-3, max_rounds=400)
    assert pickle.dumps(problem._topology.game) == before
    assert result.status != "solved" or result.value == pytest.approx(PAPER, rel=1e-3)
    assert rot_net.verify(problem, result).ok


@pytest.mark.moderate
def test_step_that_edits_what_a_restart_hands_it_does_not_reach_the_audit():
    class Target(EXAMPLE.target):
        def restart(self, how):
            how.active.playing[:] = 0
            how.active.spans.clear()

    result = WAYS["virtual"]("paper", method=type("Editing", (EXAMPLE,), {"target": Target}), tol=1e-3)
    assert (result.status, result.value) == ("solved", pytest.approx(PAPER, rel=1e-3))


def test_liar_that_edits_its_data_changes_nothing():
    class Vandal(rot_net.Liar):
        def __init__(self, data, random):
            data.high[:] = 1.0

    problem = rot_net.load("paper")
    assert WAYS["virtual"](problem, liars={"s1": Vandal}).value == near(PAPER)
    assert rot_net.solve(problem).value == near(PAPER)
