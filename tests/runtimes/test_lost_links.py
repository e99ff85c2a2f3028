"""Under `--on-lost replan`, a link that stays cut is given up, and its two ends are not."""

import json

import pytest

import rot_net
from rot_net.studies.schedules import Mix
from rot_net.studies.soak import trial
from tests.helpers import ROOT, cli, cli_json, game_of, near, problem_of, simulate

CUT = {"at": "100ms", "action": "partition", "between": ["s2", "t3"]}


def optimum_without(source, target):
    game = game_of("paper")
    at_source = game.sources.node == game.sources.names.index(source)
    at_target = game.targets.node == game.targets.names.index(target)
    return rot_net.solve(problem_of(game.on(~(at_source & at_target)))).value


@pytest.mark.parametrize("pacing", ["lockstep", "free"])
@pytest.mark.parametrize("ends", [{"between": ["s2", "t3"]}, {"from": "s2", "to": "t3"}, {"from": "t3", "to": "s2"}])
@pytest.mark.moderate
def test_network_is_solved_without_the_links_edges(ends, pacing):
    result = simulate(events=[{"at": "100ms", "action": "partition", **ends}], on_lost="replan", pacing=pacing)
    assert (result.status, result.lost) == ("solved", [])
    assert result.lost_links == [["s2", "t3"]]
    assert result.value == near(optimum_without("s2", "t3"))
    assert rot_net.verify("paper", result).ok


@pytest.mark.moderate
def test_link_that_is_cut_as_the_run_ends_is_either_given_up_or_not_needed():
    length = simulate(network={"delay": "10ms"}).seconds
    for earlier in range(0, 80, 10):
        result = simulate(events=[CUT | {"at": f"{1000 * length - earlier:.0f}ms"}], on_lost="replan")
        expected = optimum_without("s2", "t3") if result.lost_links else rot_net.solve("paper").value
        assert (result.status, result.lost, result.value) == ("solved", [], near(expected))


def test_node_is_lost_once_it_has_no_link_left():
    result = simulate(events=[CUT, CUT | {"between": ["s1", "t3"]}], on_lost="replan")
    assert (result.status, result.lost, result.lost_links) == ("solved", ["t3"], [])


def test_minimum_that_needed_the_link_makes_the_rest_infeasible(tmp_path):
    (tmp_path / "t.toml").write_text(
        """
        sources = [{ name = "s2", max = 5 }, { name = "s1", max = 1 }]
        targets = [{ name = "t3", min = 3, max = 4 }, { name = "t4", max = 4 }]
        edges = [
          { source = "s2", target = "t3", target_utility = 1 }, { source = "s1", target = "t3", target_utility = 2 },
          { source = "s2", target = "t4", target_utility = 3 }, { source = "s1", target = "t4", target_utility = 1 },
        ]
        """
    )
    result = simulate(tmp_path / "t.toml", events=[CUT | {"at": "0s"}], on_lost="replan")
    assert result.status == "infeasible"
    assert "without the link from s2 to t3" in result.reason


@pytest.mark.slow
def test_lost_link_is_saved_and_verified_across_processes(tmp_path):
    event = '\n[[network.events]]\nat = "0s"\naction = "partition"\nbetween = ["s2", "t3"]\n'
    (tmp_path / "t.toml").write_text((ROOT / "topologies/paper.toml").read_text() + event)
    saved = cli_json("run", tmp_path / "t.toml", "--on-lost", "replan", "--patience", "5s", "--out", tmp_path / "out")
    assert (saved["status"], saved["lost"], saved["lost_links"]) == ("solved", [], [["s2", "t3"]])
    file = tmp_path / "out/result.json"
    assert cli("verify", "paper", file).returncode == 0
    file.write_text(json.dumps(json.loads(file.read_text()) | {"lost_links": []}))
    assert cli("verify", "paper", file).returncode == 1


def test_restarted_service_gives_up_a_finished_partner_that_cannot_hear_it():
    assert trial(1776, Mix(cut_links=True)).failure is None
