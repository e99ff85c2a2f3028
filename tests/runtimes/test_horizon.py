"""`horizon` is simulated time alone, and `timeout` says when it was the wall clock."""

from itertools import count

import pytest

import rot_net
from tests.helpers import simulate


@pytest.fixture
def busy_machine(monkeypatch):
    """Ten seconds pass between any two looks at the wall clock."""
    monkeypatch.setattr("rot_net.runtimes.virtual.monotonic", count(0, 10).__next__)


def test_horizon_gives_the_same_result_on_a_busy_machine(request):
    quiet = simulate(delay="20ms", loss="10%", horizon="1s")
    request.getfixturevalue("busy_machine")
    busy = simulate(delay="20ms", loss="10%", horizon="1s")
    assert (busy.status, busy.reason) == ("not_converged", "Stopped at the horizon of 1s on the simulated clock.")
    assert (busy.seconds, busy.options["horizon"]) == (1, 1)
    assert (busy.history, busy.messages) == (quiet.history, quiet.messages)


def test_timeout_says_when_the_wall_clock_ended_the_run(busy_machine):
    result = simulate(delay="20ms", timeout="5s", horizon="60s")
    assert result.status == "not_converged"
    assert "timeout of 5s by the wall clock" in result.reason


def test_simulator_stops_at_the_horizon():
    simulator = rot_net.Simulator("paper", delay="20ms", horizon=0.5)
    simulator.run_for("10s")
    assert (simulator.done, simulator.seconds) == (True, 0.5)


def test_horizon_needs_a_simulated_clock():
    with pytest.raises(rot_net.InputError, match="Add --runtime virtual"):
        rot_net.negotiate("paper", runtime="local", horizon=1)
