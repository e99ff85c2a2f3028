import shlex
import tomllib

import pytest

import rot_net
from rot_net.studies import soak
from rot_net.studies.schedules import random_schedule
from rot_net.studies.shrink import as_topology
from rot_net.studies.soak import trial
from tests.helpers import cli


@pytest.mark.parametrize("lying", [False, True])
@pytest.mark.parametrize(
    "seed",
    [*range(1, 9), *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 467, 730, 781, 905, *range(9, 40)))],
)
def test_soak(seed, lying):
    assert trial(seed, lying).failure is None, f"replay with: rot-net soak --runs 1 --seed {seed}{' --liars' * lying}"


@pytest.mark.parametrize("kind", [{"cutting": True}, {"lying": True, "observed": False}], ids=str)
@pytest.mark.parametrize("seed", [1, 2, 3, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(4, 16))])
def test_soak_with_links_that_stay_cut_and_with_no_observer(seed, kind):
    assert trial(seed, **kind).failure is None


@pytest.mark.parametrize("kind", [{}, {"lying": True}, {"observed": False}], ids=str)
@pytest.mark.parametrize("seed", [1, 2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 14))])
def test_soak_with_hubs_curves_and_minimums_on_edges(seed, kind):
    assert trial(seed, networks=True, **kind).failure is None


def test_failure_is_shrunk_to_the_events_that_cause_it(monkeypatch):
    seed = next(seed for seed in range(99) if len(random_schedule(seed, False, False, False).network["events"]) == 4)
    causes = random_schedule(seed, False, False, False).network["events"][1::2]
    outcome = rot_net.solve("paper")

    def with_a_bug(schedule, cutting):
        return outcome, "a bug" if all(event in schedule.network["events"] for event in causes) else None

    monkeypatch.setattr(soak, "_observed", with_a_bug)
    assert tomllib.loads(trial(seed).topology)["network"]["events"] == causes


@pytest.mark.parametrize("networks", [False, True])
@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 7))])
def test_printed_topology_replays_the_schedule_exactly(seed, networks, tmp_path):
    schedule = random_schedule(seed, lying=seed % 3 == 0, cutting=False, networks=networks)
    text = as_topology(schedule)
    (tmp_path / "failure.toml").write_text(text)
    done = cli(*shlex.split(text.splitlines()[0])[2:], "--out", tmp_path, cwd=tmp_path)
    assert done.returncode < 2, done.stderr
    replayed = rot_net.Result.load(tmp_path)
    first, _ = soak._observed(schedule, cutting=False)
    assert (replayed.status, replayed.value, replayed.messages) == (first.status, first.value, first.messages)
