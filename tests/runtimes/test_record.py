"""Data for plots: `--record`, `log`, `--audit-every` and the last iterate."""

import json

import numpy as np
import ot
import pytest

import rot_net
from rot_net.audit import iterates
from rot_net.methods.splitting.steps import Attacker, Splitting, Target
from tests.helpers import ROOT, cli_json, near, simulate


class CountingTarget(Target):
    def step(self, from_sources, from_attacker):
        sent = super().step(from_sources, from_attacker)
        self.log(asked=self.offer().sum())
        return sent


class CountingAttacker(Attacker):
    def step(self, inbox):
        self.log(edges=len(inbox))
        return super().step(inbox)


class Counting(Splitting):
    target = CountingTarget
    attacker = CountingAttacker


@pytest.mark.parametrize("example", ["paper", "depots"])
@pytest.mark.parametrize("way", [rot_net.solve, simulate])
@pytest.mark.moderate
def test_every_round_is_recorded_and_the_plan_is_the_same(example, way):
    result = way(example, method="splitting", record=True)
    assert (result.amounts == way(example, method="splitting").amounts).all()
    assert result.iterates.amounts.shape == (result.rounds, len(result.amounts))
    assert result.iterates.amounts[-1] == pytest.approx(result.amounts, abs=1e-2)
    assert (result.iterates.prices[-1] == result.edge_prices).all()
    assert result.history[-1].distance < result.history[0].distance / 100


def test_distance_is_to_the_best_plan():
    result = rot_net.solve("paper", record=True, audit_every=1)
    assert [row.rounds for row in result.history] == list(range(1, result.rounds + 1))
    best = rot_net.solve("paper", method="conic", tol=1e-9).amounts
    distances = np.linalg.norm(result.iterates.amounts - best, axis=1)
    assert [row.distance for row in result.history] == pytest.approx(distances, abs=1e-3)


def test_distance_is_on_the_network_that_is_left():
    result = simulate(events=[{"at": "0.2s", "action": "crash", "node": "t3"}], on_lost="replan", record=True)
    assert result.history[-1].distance < 0.05
    assert np.isnan(result.iterates.amounts[-1]).sum() == 2


def test_history_counts_the_bytes_that_the_trace_shows(tmp_path):
    result = simulate(delay="10ms", loss=0.1, record=True, trace=tmp_path / "trace")
    packets = [json.loads(line) for line in (tmp_path / "trace").read_text().splitlines()[1:]]
    for row in result.history:
        least, most = (sum(one["bytes"] for one in packets if one["time"] <= row.seconds * x) for x in (0.999, 1.002))
        assert 0 < least <= row.bytes <= most


@pytest.mark.slow
def test_processes_record_what_the_simulation_does():
    written = cli_json("run", "paper", "--record", "--audit-every", 5)
    assert written["iterates"]["amounts"] == simulate(record=True, audit_every=5).iterates.amounts.tolist()
    assert 0 < written["history"][0]["bytes"] < written["history"][-1]["bytes"] <= written["messages"]["bytes"]


@pytest.mark.parametrize("options", [{"runtime": "local"}, {"runtime": "virtual", "pacing": "free", "delay": "5ms"}])
def test_logged_numbers_are_kept_and_saved(tmp_path, options):
    result = rot_net.negotiate("paper", method=Counting, record=True, **options)
    logged = result.iterates.logged
    asked = sum(row.value for row in logged if (row.round, row.name) == (3, "asked"))
    assert asked == near(result.iterates.amounts[2].sum())
    assert {row.service for row in logged if row.name == "edges"} == {"attacker:t2", "attacker:t5"}
    result.save(tmp_path)
    loaded = rot_net.Result.load(tmp_path)
    assert (loaded.iterates.logged, loaded.history) == (logged, result.history)
    np.testing.assert_array_equal(loaded.iterates.prices, result.iterates.prices)


def test_nothing_is_recorded_unless_asked():
    assert simulate(method=Counting).iterates is None


def test_limit_on_recording_is_noted(monkeypatch):
    monkeypatch.setattr(iterates, "MOST_AMOUNTS", 100)
    result = simulate(record=True)
    assert len(result.iterates.amounts) == 10
    assert "Only the first 10 rounds" in result.notes[0]
    assert result.history[-1].distance is None


@pytest.mark.parametrize("way", [rot_net.solve, simulate])
def test_last_iterate_is_kept_beside_the_best(tmp_path, way):
    gaps = [row.gap for row in way("paper", audit_every=1).history]
    worse = next(number for number in range(10, len(gaps)) if gaps[number - 1] > min(gaps[:number]))
    result = way("paper", audit_every=1, max_rounds=worse)
    last = result.last
    assert last.gap > result.gap
    assert (last.rounds, last.value) == (worse, result.history[-1].value)
    assert rot_net.assess("paper", last.rows)[-1]["guarantee"] == near(last.value)
    result.save(tmp_path)
    assert rot_net.Result.load(tmp_path).last.rows == last.rows != result.rows


@pytest.mark.moderate
def test_sinkhorns_last_iterate_is_pots():
    cost = np.random.default_rng(1).uniform(1, 5, (3, 4))
    supply = np.array([3.0, 4.0, 5.0])
    demand = np.array([2.0, 2.0, 3.0, 5.0])
    problem = rot_net.Problem(cost, supply=supply, demand=demand)
    result = simulate(problem, method=ROOT / "examples/sinkhorn.py", delay="2ms", loss=0.1, max_rounds=600, record=True)
    expected = ot.sinkhorn(supply, demand, cost, 1.0)
    assert result.last.plan.toarray() == pytest.approx(expected, abs=1e-6)
    assert result.iterates.amounts[500] == pytest.approx(expected.ravel(), abs=1e-6)


def test_solved_result_is_its_own_last():
    result = simulate()
    assert result.last is result


def test_audit_every_needs_a_number_of_rounds():
    with pytest.raises(rot_net.InputError, match="from 1 up"):
        simulate(audit_every=0)
