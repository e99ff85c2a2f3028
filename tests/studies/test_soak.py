"""A few seeds of each kind of soak. `make soak` runs many more."""

import shlex
import tomllib
from dataclasses import replace

import pytest

import rot_net
from rot_net.observer import ending
from rot_net.prepare.config import RunConfig
from rot_net.runtimes import virtual
from rot_net.service.updates import Revision
from rot_net.studies import soak
from rot_net.studies.schedules import Mix, SoakCase, random_schedule
from rot_net.studies.soak import as_topology, trial
from tests.helpers import cli, game_of


@pytest.mark.parametrize("lying", [False, True])
@pytest.mark.parametrize(
    "seed",
    [*range(1, 9), *(pytest.param(seed, marks=pytest.mark.slow) for seed in (467, 730, 781, 905))],
)
@pytest.mark.moderate
def test_soak(seed, lying):
    assert trial(seed, Mix(lying)).failure is None, (
        f"replay with: rot-net soak --runs 1 --seed {seed}{' --liars' * lying}"
    )


@pytest.mark.parametrize("kind", [{"cut_links": True}, {"liars": True, "no_observer": True}], ids=str)
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_soak_with_links_that_stay_cut_and_with_no_observer(seed, kind):
    assert trial(seed, Mix(**kind)).failure is None


@pytest.mark.parametrize("kind", [{}, {"liars": True}, {"no_observer": True}], ids=str)
@pytest.mark.parametrize("seed", [1, 2])
def test_soak_with_hubs_curves_and_minimums_on_edges(seed, kind):
    assert trial(seed, Mix(networks=True, **kind)).failure is None


@pytest.mark.parametrize("kind", ["liars", "cut_links", "no_observer", "networks"])
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.moderate
def test_soak_with_updates(seed, kind):
    done = trial(seed, Mix(updates=True, **{kind: True}))
    assert done.failure is None
    assert len(done.phases) > 1


def test_soak_finds_a_phase_that_is_solved_for_the_wrong_version(monkeypatch):
    """Services that keep their first data, under an observer that does not verify."""
    monkeypatch.setattr(
        virtual, "ordered_revision", lambda first, orders: Revision(replace(first, version=orders.version))
    )
    monkeypatch.setattr(ending, "_doubt", lambda *_: None)
    game = game_of("paper")
    later = replace(game, sources=replace(game.sources, high=game.sources.high / 2))
    events = [{"at": f"{at}s", "action": "update", "topology": one} for at, one in ((1, later), (2, game))]
    schedule = SoakCase(game, {"events": events}, RunConfig(runtime="virtual"), heals=True, lies={})
    assert soak._observed(schedule, Mix())[1].startswith("in version 2: s1 ships")


def test_failure_is_shrunk_to_the_events_that_cause_it(monkeypatch):
    seed = next(seed for seed in range(99) if len(random_schedule(seed, Mix()).network["events"]) == 4)
    causes = random_schedule(seed, Mix()).network["events"][1::2]
    outcome = rot_net.solve("paper")

    def with_a_bug(schedule, mix):
        return outcome, "a bug" if all(event in schedule.network["events"] for event in causes) else None

    monkeypatch.setattr(soak, "_observed", with_a_bug)
    assert tomllib.loads(trial(seed, Mix()).topology)["network"]["events"] == causes


@pytest.mark.parametrize("networks", [False, True])
@pytest.mark.parametrize("seed", [1, 3])
@pytest.mark.moderate
def test_printed_topology_replays_the_schedule_exactly(seed, networks, tmp_path):
    schedule = random_schedule(seed, Mix(liars=seed % 3 == 0, networks=networks))
    text = as_topology(schedule)
    (tmp_path / "failure.toml").write_text(text)
    done = cli(*shlex.split(text.splitlines()[0])[2:], "--out", tmp_path, cwd=tmp_path)
    assert done.returncode < 2, done.stderr
    replayed = rot_net.Result.load(tmp_path)
    first, _ = soak._observed(schedule, Mix())
    assert (replayed.status, replayed.value, replayed.messages) == (first.status, first.value, first.messages)


@pytest.mark.moderate
def test_hub_with_a_flat_curve_is_not_accused_after_an_update():
    assert trial(55, Mix(liars=True, networks=True, updates=True)).failure is None


@pytest.mark.moderate
@pytest.mark.parametrize("seed", [1002, 1136, 1242], ids=["a hub ships all", "a node has no edge", "an edge is closed"])
def test_verify_is_no_stricter_than_the_services(seed):
    assert trial(seed, Mix(networks=True)).failure is None
