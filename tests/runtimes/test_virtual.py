import numpy as np
import pytest

import rot_net
from rot_net.files.formats.results import read_trace
from rot_net.model.generate import generate
from tests.helpers import CASES, PAPER, THIRTY, cli, near, problem_of, simulate, within_maximums


@pytest.mark.parametrize("seed", range(5))
def test_30_percent_loss_costs_at_most_twice_the_time(seed):
    clean, lossy = (simulate(delay="20ms", jitter="10ms", loss=loss, seed=seed) for loss in (0, 0.3))
    assert clean.seconds < lossy.seconds <= 2 * clean.seconds


def test_lockstep_plan_is_unchanged_by_every_link_fault():
    faults = {
        "delay": "9ms",
        "jitter": "8ms",
        "loss": 0.3,
        "burst": 3,
        "duplicate": 0.2,
        "reorder": 0.3,
        "corrupt": 0.1,
    }
    result = simulate(network=faults | {"rate": "1mbit", "queue": 5})
    assert result.amounts.tobytes() == simulate().amounts.tobytes()
    assert 0 < result.messages["rejected"]["malformed"] <= result.messages["corrupted"]


@pytest.mark.slow
@pytest.mark.parametrize("pacing", ["lockstep", "free"])
def test_thirty_solves_at_90_percent_loss(pacing):
    result = simulate("thirty", loss="90%", delay="5ms", pacing=pacing)
    assert (result.status, result.value) == ("solved", near(THIRTY))


@pytest.mark.slow
@pytest.mark.parametrize("link", [["s1", "t1"], ["s2", "t8"]])
def test_free_pacing_is_four_times_quicker_past_one_slow_link(link):
    network = {"delay": "5ms", "links": [{"between": link, "delay": "100ms"}]}
    lockstep, free = (simulate("thirty", network=network, pacing=pacing) for pacing in ("lockstep", "free"))
    assert free.value == near(THIRTY)
    assert 4 * free.seconds <= lockstep.seconds


@pytest.mark.slow
def test_same_seed_gives_the_same_trace_in_a_new_interpreter(tmp_path, monkeypatch):
    traces = []
    for index, seed in enumerate((3, 3, 4)):
        monkeypatch.setenv("PYTHONHASHSEED", str(index))
        trace = tmp_path / f"{index}.jsonl"
        assert cli("run", "partition", "--runtime", "virtual", "--seed", seed, "--trace", trace).returncode == 0
        traces.append(trace.read_bytes())
    assert traces[0] == traces[1] != traces[2]


@pytest.mark.parametrize("pacing", ["lockstep", "free"])
@pytest.mark.parametrize("node", ["s1", "t2"])
@pytest.mark.parametrize("action", ["crash", "pause", "partition"])
@pytest.mark.slow
def test_outage_longer_than_the_usual_patience_is_survived(action, node, pacing):
    result = simulate(events=[{"at": "400ms", "action": action, "node": node, "for": "12s"}], pacing=pacing)
    assert (result.status, result.value) == ("solved", near(PAPER))
    assert result.seconds > 12


@pytest.mark.parametrize(
    ("event", "named"),
    [
        ({"action": "leave", "node": "t4"}, ["t4"]),
        ({"action": "partition", "node": "s1"}, ["s1"]),
        ({"action": "partition", "from": "s2", "to": "t3"}, ["s2", "t3"]),
    ],
)
def test_silence_for_good_is_unreachable_by_name_with_a_plan(event, named):
    result = simulate(events=[{"at": "700ms"} | event])
    assert result.status == "unreachable"
    assert all(name in result.reason for name in named)
    assert set(result.lost) <= set(named)
    assert result.value <= PAPER <= result.bound
    assert rot_net.assess("paper", result.rows)[2]["guarantee"] == pytest.approx(result.value)


def test_total_loss_ends_without_a_plan():
    result = simulate(loss="100%")
    assert (result.status, result.value, result.rows) == ("unreachable", None, [])


@pytest.mark.parametrize("pacing", ["lockstep", "free"])
@pytest.mark.parametrize("action", ["leave", "partition"])
@pytest.mark.parametrize("node", ["s1", "s2", "t3", "t5"])
@pytest.mark.slow
def test_replan_finds_the_optimum_of_what_is_left(node, action, pacing):
    result = simulate(events=[{"at": "500ms", "action": action, "node": node}], on_lost="replan", pacing=pacing)
    game = rot_net.load("paper")._topology.game
    supply, room = (side.high * (np.array(side.names) != node) for side in (game.sources, game.targets))
    left = rot_net.Problem(
        target_utility=game.targets.utility.reshape(2, 5), source_utility=game.sources.utility.reshape(2, 5),
        supply=supply, target_max=room, attack_budget=game.budget, attack_cost=0.5,
    )  # fmt: skip
    assert (result.status, result.lost) == ("solved", [node])
    assert result.value == near(rot_net.solve(left, method="conic").value)


def test_replan_says_when_the_survivors_cannot_meet_their_minimums():
    result = simulate("cannery", [{"at": "100ms", "action": "leave", "node": "San Diego"}], on_lost="replan")
    assert (result.status, result.lost) == ("infeasible", ["San Diego"])


@pytest.mark.parametrize(("limit", "said"), [({"max_rounds": 12}, "12 rounds"), ({"timeout": 200}, "timeout of 200s")])
def test_run_cut_short_says_so_and_keeps_its_best_plan(limit, said):
    result = simulate(delay="3s", **limit)
    assert result.status == "not_converged"
    assert said in result.reason
    assert result.gap == min(row["gap"] for row in result.history) > 1e-6
    assert within_maximums(rot_net.load("paper")._topology.game, result.amounts)
    assert rot_net.assess("paper", result.rows)[2]["guarantee"] == pytest.approx(result.value)


@pytest.mark.parametrize("services", [3, 5, 8, 36])
def test_grouping_keeps_the_value(services):
    result = simulate("thirty", services=services)
    assert (len(result.services), result.value) == (services, near(THIRTY))


def test_components_are_audited_apart_and_added_up():
    result = simulate(CASES / "islands.toml", delay="1ms")
    assert result.history[-1]["value"] == result.value


@pytest.mark.parametrize("pacing", ["lockstep", "free"])
def test_80_percent_loss_is_survived(pacing):
    assert simulate(loss="80%", delay="20ms", pacing=pacing).value == near(PAPER)


def test_link_of_2_kbit_is_enough_and_nothing_is_repeated_on_it(tmp_path):
    result = simulate(network={"delay": "20ms", "rate": "2kbit"}, trace=tmp_path / "t.jsonl")
    assert (result.status, result.value) == ("solved", near(PAPER))
    data = [row for row in read_trace(tmp_path / "t.jsonl") if row["kind"] != "ping"]
    assert len({(row["from"], row["to"], row["sequence"]) for row in data}) == len(data)


@pytest.mark.moderate
def test_long_messages_are_repeated_only_when_lost():
    problem, network = problem_of(generate("sparse", 2000)), {"delay": "20ms", "rate": "1mbit"}
    clean, lossy = (simulate(problem, network=network, loss=loss, tol=1e-3) for loss in (0, 0.1))
    assert lossy.amounts.tobytes() == clean.amounts.tobytes()
    assert lossy.messages["bytes"] < 1.4 * clean.messages["bytes"]


def test_audits_add_almost_no_time_to_the_rounds():
    result = simulate(delay="20ms")
    assert result.seconds < 0.04 * result.rounds + 0.4
    assert result.messages["sent"] < 30 * result.rounds


def test_links_follow_a_trace_that_loops(tmp_path):
    (tmp_path / "link.csv").write_text("Time (s);delay_ms\n0;10\n0,5;30\n")
    simulate(network={"trace": tmp_path / "link.csv"}, trace=tmp_path / "t.jsonl")
    rows = [row for row in read_trace(tmp_path / "t.jsonl") if 1e-3 < row["time"] % 0.5 < 0.499]
    assert max(row["time"] for row in rows) > 1.5
    assert all(row["delays"] == [0.01 if row["time"] % 1 < 0.5 else 0.03] for row in rows)


@pytest.mark.moderate
def test_loss_costs_a_short_link_under_four_times_the_time():
    """On the simulated clock. The first timeouts matter most here, before any round trip or loss is measured."""
    lossy = sorted(simulate(delay="1ms", loss="30%", seed=seed).seconds for seed in range(5))
    assert lossy[2] < 4 * simulate(delay="1ms").seconds
