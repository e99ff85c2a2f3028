import numpy as np
import pytest
from scipy import stats

import rot_net
from tests.helpers import PAPER, ROOT, cli_json, game_of, near

NOISES = ["--report-noise", "t2=2.354607", "--report-noise", "t5=2.354607", "--detection", "50%"]


@pytest.fixture
def stealthy(tmp_path):
    text = (ROOT / "topologies/paper.toml").read_text()
    (tmp_path / "t.toml").write_text(text.replace("attack_budget = 15", "report_noise = 2.354607, detection = 0.5"))
    return rot_net.load(tmp_path / "t.toml")


@pytest.mark.moderate
def test_budget_follows_from_the_noise_in_a_file_from_flags_and_from_keywords(stealthy, tmp_path):
    stealthy.save(tmp_path / "again.toml")
    keywords = rot_net.load("paper").with_attack(report_noise={"t2": 2.354607, "t5": 2.354607}, detection=0.5)
    assert [rot_net.solve(one).value for one in (stealthy, tmp_path / "again.toml", keywords)] == [near(PAPER)] * 3
    result = cli_json("solve", "paper", *NOISES)
    assert (result["value"], result["detection"][0]) == (near(PAPER), {"target": "t2", "chance": near(0.5)})


@pytest.mark.parametrize(("detection", "false_alarm"), [(0.5, 0.05), (0.9, 0.01)])
def test_simulated_detector_catches_the_attack_as_often_as_reported(stealthy, detection, false_alarm):
    result = rot_net.solve(stealthy.with_attack(detection=detection, false_alarm=false_alarm))
    shift = result.attack.toarray()[:, 1]
    honest = np.random.default_rng(0).normal(0, 2.354607, (200_000, 2))
    alarm = stats.norm.isf(false_alarm) * 2.354607 * np.linalg.norm(shift)
    assert np.mean(honest @ shift > alarm) == pytest.approx(false_alarm, abs=0.003)
    assert np.mean((honest + shift) @ shift > alarm) == pytest.approx(result.detection[0]["chance"], abs=0.005)


def test_attacker_who_accepts_only_the_false_alarms_can_do_nothing(stealthy):
    assert not game_of(stealthy.with_attack(detection=0.05)).budget.any()


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"attack_budget": 1, "report_noise": 1, "detection": 0.5}, "not both"),
        ({"report_noise": 1}, "go together"),
        ({"report_noise": 1, "detection": 1}, "below 1"),
        ({"report_noise": 0, "detection": 0.5}, "above 0"),
    ],
)
def test_bad_stealth_is_refused(given, said):
    with pytest.raises(rot_net.InputError, match=said):
        rot_net.Problem([[1]], supply=1, demand=1, **given)


@pytest.mark.parametrize(("flags", "axis"), [(NOISES, "detection"), ([], "budget")])
@pytest.mark.moderate
def test_frontier_falls_as_the_attacker_grows_bolder(flags, axis):
    frontier = cli_json("assess", "paper", *flags)["frontier"]
    resilient, naive = (np.array([row[key] for row in frontier]) for key in ("resilient", "naive"))
    assert (axis in frontier[0], resilient[0], naive[0]) == (True, near(205.25), near(205.25))
    assert (np.diff(resilient) < 0).all()
    assert (resilient[1:] > naive[1:]).all()
