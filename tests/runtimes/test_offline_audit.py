"""An offline audit gives the same certificate, and the links carry only what the method sends."""

import json

import pytest

import rot_net
from tests.helpers import ROOT, simulate
from tests.prepare.test_compatibility import C, problem_with

AGENTS = {"method": ROOT / "examples/event_triggered.py", "tol": 1e-4}
PACINGS = {"lockstep": {}, "free": {"pacing": "free"}, "agents": AGENTS}
FAULTS = {
    "target crashes": {"action": "crash", "node": "t2", "for": "300ms"},
    "source restarts": {"action": "restart", "node": "s1"},
    "attacker restarts": {"action": "restart", "node": "attacker:t2"},
    "pause": {"action": "pause", "node": "s2", "for": "300ms"},
    "partition": {"action": "partition", "node": "t1", "for": "300ms"},
}


def check_traffic(problem, folder, **options):
    result = simulate(problem, audit="offline", delay="20ms", loss="30%", trace=folder / "t.jsonl", **options)
    assert result.status == "solved", result.reason
    assert not rot_net.verify(problem, result).failures
    packets = [row for row in map(json.loads, (folder / "t.jsonl").read_text().splitlines()) if "kinds" in row]
    assert len(packets) == result.messages["sent"]
    assert {kind for row in packets for kind in row["kinds"]} <= {"proposal", "tick", "own", "ping", "ask"}
    first = min(packets, key=lambda row: row["time"])
    assert first["kind"] in ("proposal", "tick", "own")
    assert first["time"] <= 0.0201  # In free pacing the first tick comes after a one-way delay.


@pytest.mark.moderate
@pytest.mark.parametrize("pacing", PACINGS)
def test_only_the_method_sends(pacing, tmp_path):
    check_traffic("paper", tmp_path, **PACINGS[pacing])


@pytest.mark.moderate
@pytest.mark.parametrize("pacing", ["lockstep", "free"])
@pytest.mark.parametrize("feature", [C.HUBS, C.OWNERS, C.MODELS])
def test_only_the_method_sends_between_hubs_and_parties(feature, pacing, tmp_path):
    check_traffic(problem_with({feature}, 0), tmp_path, pacing=pacing)


def test_lockstep_has_the_same_certificate_in_one_round_trip_for_each_round():
    online = simulate(delay="20ms")
    offline = simulate(delay="20ms", audit="offline")
    assert (offline.value, offline.bound, offline.rounds) == (online.value, online.bound, online.rounds)
    assert offline.seconds == pytest.approx(0.04 * offline.rounds)
    assert offline.options["audit"] == "offline"


@pytest.mark.moderate
@pytest.mark.parametrize("at", ["0s", "130ms"])
@pytest.mark.parametrize("pacing", PACINGS)
@pytest.mark.parametrize("fault", FAULTS)
def test_run_outlives_a_fault(fault, pacing, at):
    result = simulate(events=[{"at": at} | FAULTS[fault]], audit="offline", **PACINGS[pacing])
    assert result.status == "solved", result.reason
    assert result.value == pytest.approx(rot_net.solve("paper").value, rel=2e-4)


@pytest.mark.moderate
@pytest.mark.parametrize("pacing", PACINGS)
def test_link_that_is_cut_still_falls_silent(pacing):
    cut = [{"at": "30ms", "action": "partition", "node": "t1"}]
    result = simulate(events=cut, audit="offline", patience="1s", on_lost="replan", **PACINGS[pacing])
    assert (result.status, result.lost) == ("solved", ["t1"])


def test_unknown_audit_is_refused():
    with pytest.raises(rot_net.InputError, match='Did you mean "offline"'):
        simulate(audit="ofline")


def test_loss_does_not_stall_the_first_rounds():
    """Eight rounds take 0.32 s with no loss. Links that had yet to measure their loss took six times as long."""
    runs = [simulate(audit="offline", delay="20ms", loss="30%", seed=seed, max_rounds=8) for seed in range(5)]
    assert sorted(run.history[0].seconds for run in runs)[2] < 0.64
