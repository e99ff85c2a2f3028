"""With nobody to verify the result, honest services must end alike."""

import re

import pytest

from rot_net.prepare import services as prepare
from rot_net.studies import soak
from rot_net.studies.schedules import Mix
from tests.deployments import logs_of, started
from tests.helpers import cli

SEEDS = (7, 13, 20)
CALLS_IT_SOLVED = """
import rot_net

class CallsItSolved(rot_net.Liar):
    def rewrite(self, message):
        if message.kind == "verdict":
            message["action"] = 2
            message["value"] = message["bound"]
            message["violation"] = 0
            message["best"] = 1
        return message
"""


@pytest.mark.slow
def test_no_service_ends_as_solved_when_a_relay_calls_every_verdict_solved(tmp_path):
    (tmp_path / "liar.py").write_text(CALLS_IT_SOLVED)
    assert cli("deploy", "paper", "--out", tmp_path).returncode == 0
    with started(tmp_path / "nodes", {"t2": ["--liar", tmp_path / "liar.py"]}) as nodes:
        logs = logs_of(nodes)
    honest = {host: logs[host] for host in ("s1", "s2", "t1", "t3", "t4", "t5")}
    assert [host for host, log in honest.items() if "solved after" in log] == []
    assert all("disputed" in log for log in honest.values())
    # A service's own check races with the news that its partner has accepted the false verdict.
    complaint = re.compile("called the plan solved|accepted (another|a final) verdict")
    complaints = [line for log in honest.values() for line in log.splitlines() if complaint.search(line)]
    assert complaints
    assert all("only passed it on" in line for line in complaints)


@pytest.mark.moderate
def test_soak_notices_a_disagreement_once_the_confirmation_is_taken_away(monkeypatch):
    def failures():
        return (soak.trial(seed, Mix(liars=True, no_observer=True)).failure for seed in SEEDS)

    assert not any(failures())
    monkeypatch.setattr(prepare, "confirmation_depth", lambda *_: 0)
    assert any("did not accept that" in (failure or "") for failure in failures())
