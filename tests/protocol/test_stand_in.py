"""The certificate does not need the attacker."""

import pytest

import rot_net
from tests.helpers import CASES, EXPECTED, PAPER, near, simulate

PROBLEMS = {
    "paper": ("paper", PAPER, "attacker:t5"),
    "cannery": (CASES / "cannery-attacked.toml", EXPECTED["cannery-attacked.toml"]["value"], "attacker:Chicago"),
}


@pytest.mark.parametrize("on_lost", ["unreachable", "replan"])
@pytest.mark.parametrize("pacing", ["lockstep", "free"])
@pytest.mark.parametrize("at", ["0s", "300ms", "700ms"])
@pytest.mark.parametrize("everyone", [False, True])
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.moderate
def test_attackers_that_leave_change_nothing(name, everyone, at, pacing, on_lost):
    problem, value, one = PROBLEMS[name]
    events = [{"at": at, "action": "leave", "node": "attacker:*" if everyone else one}]
    result = simulate(problem, events, network={"delay": "20ms"}, pacing=pacing, on_lost=on_lost)
    assert (result.status, result.value, result.lost) == ("solved", near(value), [])
    assert one in {row["attacker"] for row in result.stood_in}
    assert len(result.stood_in) == (2 if everyone else 1)


@pytest.mark.parametrize("action", ["crash", "pause", "partition"])
def test_attacker_that_comes_back_late_is_not_waited_for_and_the_plan_keeps_its_bits(action):
    result = simulate(events=[{"at": "400ms", "action": action, "node": "attacker:t5", "for": "12s"}])
    assert result.amounts.tobytes() == simulate().amounts.tobytes()
    assert (result.seconds < 6, result.stood_in[0]["target"]) == (True, "t5")


def test_attacker_cannot_drag_a_run_out_by_answering_slowly():
    result = simulate(network={"delay": "5ms", "links": [{"node": "attacker:t2", "delay": "200ms"}]})
    assert (result.value, result.stood_in[0]["why"], result.seconds < 4) == (near(PAPER), "late", True)


@pytest.mark.parametrize("pacing", ["lockstep", "free"])
@pytest.mark.parametrize(
    ("case", "thresholds"), [("shape-log", False), ("shape-capacity", False), ("shape-threshold", True)]
)
@pytest.mark.slow
def test_every_shape_and_the_threshold_attack_need_no_attacker(case, thresholds, pacing):
    problem = rot_net.load(CASES / f"{case}.toml").with_attack(thresholds=thresholds)
    alone, result = (
        rot_net.solve(problem),
        simulate(problem, [{"at": "100ms", "action": "leave", "node": "attacker:*"}], pacing=pacing),
    )
    assert (result.status, result.value) == (alone.status, near(alone.value))
    assert rot_net.verify(problem, result).failures == []


def test_attacker_follows_its_target_when_a_source_is_lost():
    result = simulate(events=[{"at": "300ms", "action": "leave", "node": "s1"}], on_lost="replan")
    assert (result.status, result.stood_in, result.evidence) == ("solved", [], [])
