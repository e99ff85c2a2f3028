"""A node's links can share one rate, and an agent that overloads a link ends the run."""

import json
import re

import pytest

import rot_net
from rot_net.deploy.service_file import read_service_file
from tests.helpers import ROOT, cli, simulate

AGENTS = {"method": ROOT / "examples/event_triggered.py", "delay": "20ms"}


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"patience": "3s", "faults": {"queue": 100}}], ids=["long queue", "short queue"])
def test_overloaded_link_ends_the_run_and_is_named(more):
    simulator = rot_net.Simulator("paper", rate="24kbit", max_rounds=50, **AGENTS, **more)
    simulator.run_for("20s")
    assert simulator.done
    result = simulator.finish()
    assert result.status == "not_converged"
    assert re.search(r"link [st]\d → [st]\d is congested: it was sent more than its 24 kbit/s", result.reason)


@pytest.mark.moderate
def test_overloaded_uplink_is_named():
    result = simulate(network={"nodes": [{"node": "s2", "rate": "100kbit"}]}, patience="2s", horizon="30s", **AGENTS)
    assert result.reason.startswith("Stopped, since a link was overloaded")
    assert "The uplink of s2 is congested" in result.reason


@pytest.mark.moderate
def test_congestion_is_named_when_another_limit_comes_first():
    assert re.search("horizon.* is congested", simulate(rate="24kbit", horizon="2s", **AGENTS).reason)


@pytest.mark.moderate
def test_link_with_room_does_not_end_the_run():
    assert simulate(rate="200kbit", patience="1s", tol=1e-4, **AGENTS).status == "solved"


def test_links_of_a_node_share_its_rate(tmp_path):
    result = simulate(network={"nodes": [{"node": "s1", "rate": "80kbit"}]}, trace=tmp_path / "t.jsonl")
    assert result.status == "solved"
    packets = [row for row in map(json.loads, (tmp_path / "t.jsonl").read_text().splitlines()) if "delays" in row]
    assert {row["delays"][0] for row in packets if row["from"] != "s1"} == {0}
    free_at = 0.0
    for row in (row for row in packets if row["from"] == "s1"):  # One queue serves them, whatever the receiver.
        free_at = max(free_at, row["time"]) + 8 * row["bytes"] / 80e3
        assert row["time"] + row["delays"][0] == pytest.approx(free_at, abs=1e-6)
    assert free_at > 1


@pytest.mark.moderate
def test_deployment_keeps_the_rate_of_a_node(tmp_path):
    uplink = '\n[[network.nodes]]\nnode = "s1"\nrate = "2mbit"\n'
    (tmp_path / "t.toml").write_text((ROOT / "topologies/paper.toml").read_text() + uplink)
    assert cli("deploy", tmp_path / "t.toml", "--out", tmp_path).returncode == 0
    rates = [read_service_file(tmp_path / f"nodes/{name}.toml").config.schedule.rate for name in ("s1", "s2")]
    assert rates == [2e6, 0]
