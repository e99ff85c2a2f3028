"""Slow nodes."""

import pytest

import rot_net
from rot_net.deploy.service_file import read_service_file
from tests.helpers import cli, simulate


def test_steps_that_take_as_long_as_the_delay_double_the_time_and_change_no_plan():
    quick = simulate(delay="20ms")
    slow = simulate(delay="20ms", compute="20ms")
    assert slow.seconds / quick.seconds == pytest.approx(2, abs=0.2)
    assert (slow.rounds, slow.value) == (quick.rounds, quick.value)


def test_one_slow_node_holds_up_every_round_and_its_jitter_follows_the_seed():
    network = {"compute": "1ms", "nodes": [{"node": "s1", "compute": "100ms", "compute_jitter": "50ms"}]}
    first, again, other = (simulate(network=network, seed=seed) for seed in (1, 1, 2))
    assert first.seconds == again.seconds != other.seconds
    assert first.seconds / first.rounds == pytest.approx(0.1, abs=0.025)


def test_a_slow_node_ticks_no_faster_than_it_steps():
    result = simulate(pacing="free", compute="30ms", delay="1ms", max_rounds=60)
    assert result.seconds / result.rounds == pytest.approx(0.03, abs=0.005)


@pytest.mark.parametrize("node", ["s1", "t2", "attacker:t2"])
def test_what_a_slow_node_holds_is_dropped_when_its_partner_restarts(node):
    crash = {"at": "2s", "action": "restart", "node": node}
    result = simulate(events=[crash], compute="300ms")
    assert (result.status, result.evidence) == ("solved", [])


def test_a_step_longer_than_the_usual_patience_is_waited_for():
    assert simulate(compute="15s", max_rounds=3).status == "not_converged"


@pytest.mark.parametrize(
    ("entry", "told"),
    [({"node": "s1"}, "give a node and its time"), ({"node": "s9", "compute": "1ms"}, "s9"), ({"delay": 1}, "delay")],
)
def test_a_bad_entry_is_refused(entry, told):
    with pytest.raises(rot_net.InputError, match=told):
        simulate(network={"nodes": [entry]})


@pytest.mark.moderate
def test_a_deployment_carries_the_time(tmp_path):
    assert cli("deploy", "paper", "--compute", "20ms", "--out", tmp_path).returncode == 0
    assert read_service_file(tmp_path / "nodes" / "s1.toml").config.schedule.compute == (0.02, 0.0)
