"""A method's parameters, and its chance."""

from typing import ClassVar

import numpy as np
import pytest

import rot_net
from rot_net.methods.registry import find_method
from tests.helpers import PAPER, ROOT, cli, cli_json, simulate

EXAMPLE = ROOT / "examples" / "own_method.py"
Base = find_method(EXAMPLE).kind


def gaps(result):
    return [row["gap"] for row in result.history]


@pytest.mark.moderate
def test_a_parameter_changes_the_run_and_is_recorded():
    default = simulate(method=EXAMPLE, max_rounds=40)
    changed = simulate(method=EXAMPLE, max_rounds=40, parameters={"step": 0.05})
    assert gaps(changed) != gaps(default)
    assert gaps(simulate(method=EXAMPLE, max_rounds=40, parameters={"step": 0.2})) == gaps(default)
    assert changed.options["parameters"] == {"step": 0.05}


@pytest.mark.slow
def test_a_parameter_reaches_processes_from_the_command():
    found = cli_json("run", "paper", "--method", EXAMPLE, "--param", "step=0.1", "--tol", "1e-4")
    same = simulate(method=EXAMPLE, parameters={"step": 0.1}, tol=1e-4)
    assert (found["rounds"], found["value"]) == (same.rounds, same.value)
    assert found["value"] == pytest.approx(PAPER, rel=1e-3)
    refused = cli("solve", "paper", "--param", "step=0.1")
    assert (refused.returncode, "has no parameters" in refused.stderr) == (2, True)


def test_values_take_their_defaults_types_before_a_step_is_built():
    seen = []

    class Source(Base.source):
        def __init__(self, data):
            seen.append(dict(self.parameters))
            super().__init__(data)

    class Typed(Base):
        source = Source
        parameters: ClassVar = {**Base.parameters, "bits": 8, "eager": False, "rule": "sum"}

    simulate(method=Typed, max_rounds=1, parameters={"step": "1", "bits": "4", "eager": "True", "rule": "max"})
    assert repr(seen[0]) == repr({"step": 1.0, "price_step": 1.5, "bits": 4, "eager": True, "rule": "max"})
    for name, value in (("bits", 2.5), ("eager", "maybe"), ("step", "nan"), ("step", [1, 2])):
        with pytest.raises(rot_net.InputError, match=f"{name} must be"):
            simulate(method=Typed, parameters={name: value})


@pytest.mark.parametrize("call", [simulate, rot_net.solve])
def test_an_unknown_parameter_is_refused(call):
    with pytest.raises(rot_net.InputError, match=r'"stpe".*step'):
        call("paper", method=EXAMPLE, parameters={"stpe": 0.1})
    with pytest.raises(rot_net.InputError, match="has no parameters"):
        call("paper", parameters={"step": 0.1})


def test_a_step_may_use_these_names_for_its_own_things():
    class Source(Base.source):
        parameters: ClassVar = {"step": 0.2}  # and no price_step

        def __init__(self, data):
            super().__init__(data)
            self.random = "mine"
            assert "price_step" not in self.parameters

    class Older(Base):
        source = Source

    assert gaps(simulate(method=Older, max_rounds=20)) == gaps(simulate(method=Base, max_rounds=20))


@pytest.mark.moderate
def test_chance_follows_the_seed_and_differs_between_services():
    draws = []

    class Source(Base.source):
        def __init__(self, data):
            super().__init__(data)
            draws.append(self.random.random())

        def step(self, inbox):
            return super().step(inbox + self.random.normal(0, 0.1, len(inbox)))

    class Attacker(rot_net.AttackerStep):
        def step(self, inbox):
            return super().step(inbox * self.random.uniform(0.9, 1.1))

    class Noisy(Base):
        source = Source
        attacker = Attacker

    first, again, other = (simulate(method=Noisy, max_rounds=30, seed=seed) for seed in (1, 1, -1))
    assert gaps(first) == gaps(again) != gaps(other)
    assert len(np.unique(draws)) == 4
    assert not first.evidence  # A victim's copy of its attacker drew what the attacker drew.
