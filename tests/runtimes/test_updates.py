"""A problem that changes during the run."""

import json
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pytest

import rot_net
from examples.own_method import PrimalDual, Source, Target
from rot_net.model.generate import generate
from rot_net.network.scenario import read_scenario
from rot_net.network.timeline import plan_timeline
from tests.helpers import PAPER, ROOT, cli, game_of, near, problem_of, simulate

CHANGING = ROOT / "tests/networks/changing"
VALUES = [one["value"] for one in json.loads((CHANGING / "expected.json").read_text()).values()]


def update(at, topology):
    return {"at": at, "action": "update", "topology": topology}


def shop(supply=10, demand=4, more=()):
    edges = [("mill", "shop", 2), *(("mill", name, 3) for name in more)]
    return rot_net.Problem.from_rows(edges, [("mill", supply)], [("shop", demand), *((name, 1) for name in more)])


def with_supplies_times(factor, problem="paper"):
    game = game_of(problem)
    return problem_of(replace(game, sources=replace(game.sources, high=game.sources.high * factor)))


def statuses(result):
    return [phase.status for phase in result.phases]


@pytest.mark.parametrize(
    "options",
    [
        {"runtime": "virtual", "loss": "30%"},
        {"runtime": "virtual", "pacing": "free"},
        {"runtime": "virtual", "services": 2},
        pytest.param({"runtime": "processes"}, marks=pytest.mark.slow),
        pytest.param({"runtime": "local", "pacing": "free", "loss": "5%"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_online_case_gives_its_three_optima(options):
    result = rot_net.negotiate(CHANGING / "start.toml", **options)
    assert [(phase.at, phase.status, phase.value) for phase in result.phases] == [
        (at, "solved", near(value)) for at, value in zip((0, 10, 20), VALUES, strict=True)
    ]
    assert [phase.moved for phase in result.phases] == pytest.approx([15, 21, 24], abs=0.05)
    assert (result.status, result.version, result.value, result.targets) == ("solved", 3, near(VALUES[2]), ["t2", "t3"])
    assert (result.accused, result.evidence) == ([], [])
    assert result.seconds == pytest.approx(20 + result.phases[2].seconds)
    assert {row.version for row in result.history} == {1, 2, 3}


def test_example_is_the_online_case():
    assert [phase.value for phase in simulate("changing").phases] == [*map(near, VALUES)]


def test_run_with_no_update_has_one_phase():
    [phase] = simulate().phases
    assert (phase.version, phase.at, phase.status, phase.value) == (1, 0, "solved", near(PAPER))


def test_same_seed_gives_the_same_trace(tmp_path):
    for name in "ab":
        simulate("changing", loss="20%", trace=tmp_path / name)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def test_traffic_of_a_service_that_has_left_is_still_counted(tmp_path):
    result = simulate("changing", trace=tmp_path / "trace")
    assert result.messages.sent == len((tmp_path / "trace").read_text().splitlines()) - 1
    assert {"t1", "s3"} <= {link.sender for link in result.links if link.sent}


def test_simulated_clock_leaps_over_a_long_wait_with_a_restart_in_it():
    restart = {"at": "500h", "action": "restart", "node": "shop"}
    result = simulate(shop(), [restart, update("1000h", shop(demand=6))])
    assert (statuses(result), result.value) == (["solved", "solved"], near(12))
    assert result.messages.sent < 1000


# Going on from where it was


@pytest.mark.parametrize("problem", ["paper", "thirty", "depots", "fair"])
def test_update_that_changes_nothing_is_solved_within_two_audits(problem):
    first, second = simulate(problem, [update("60s", rot_net.load(problem))], tol=1e-4).phases
    assert second.status == "solved"
    assert second.rounds <= 16 < first.rounds


def test_amounts_and_prices_are_matched_by_names_and_not_by_places():
    game = game_of("thirty")
    reversed_edges = problem_of(game.on(np.arange(game.edge_count)[::-1].astype(np.int32)))
    first, second = simulate("thirty", [update("60s", reversed_edges)], tol=1e-4, services=3).phases
    assert second.rounds <= 16 < first.rounds
    assert second.moved < 0.01 * first.moved


@pytest.mark.slow
def test_small_change_takes_a_third_of_a_cold_start_at_the_median():
    cold = []
    warm = []
    for seed in range(7):
        game = generate("sparse", 1500, seed)
        high = game.sources.high.copy()
        high[0] *= 1.1
        later = problem_of(replace(game, sources=replace(game.sources, high=high)))
        cold.append(simulate(later, tol=1e-3).rounds)
        warm.append(simulate(problem_of(game), [update("60s", later)], tol=1e-3).rounds)
    assert 3 * np.median(warm) <= np.median(cold)


def test_larger_bounds_are_reached_though_they_exceed_the_old_sizes():
    result = simulate(shop(), [update("5s", shop(supply=1e4, demand=4e3))])
    assert [phase.value for phase in result.phases] == [near(8), near(8e3)]


def test_node_may_become_a_hub_and_attackers_may_come_and_go():
    edges = [("mill", "shop", 2), ("shop", "home", 1)]
    through = rot_net.Problem.from_rows(edges, [("mill", 10)], [("home", 3)], hubs=[("shop", 9)])
    problems = [shop(), through.with_attack({"home": 4}), shop().with_attack({"shop": 1}), shop()]
    result = simulate(problems[0], [update(f"{10 * at}s", one) for at, one in enumerate(problems[1:], 1)])
    assert [phase.value for phase in result.phases] == [near(rot_net.solve(one).value) for one in problems]


# Phases that are not solved


def test_overtaken_and_infeasible_phases_say_so_and_the_run_goes_on():
    events = [update("15ms", shop(supply=1)), update("5s", shop(demand=6))]
    result = simulate(shop(), events)
    assert statuses(result) == ["overtaken", "infeasible", "solved"]
    assert "shop" in result.phases[1].reason
    assert [phase.moved for phase in result.phases] == [None, None, near(6)]


@pytest.mark.parametrize("runtime", ["virtual", "local"])
def test_first_problem_or_the_last_may_have_no_plan(runtime):
    def run(first, last):
        return rot_net.negotiate(first, runtime=runtime, network={"events": [update("0.2s", last)]})

    assert statuses(run(shop(supply=1), shop())) == ["infeasible", "solved"]
    result = run(shop(), shop(supply=1))
    assert (result.status, result.value, result.version) == ("infeasible", None, 2)
    assert rot_net.verify(shop(supply=1), result)


@pytest.mark.parametrize("runtime", ["virtual", "local"])
@pytest.mark.moderate
def test_run_that_is_cut_short_before_an_update_is_not_solved(runtime):
    network = {"events": [update("1h", shop(demand=6))]}
    result = rot_net.negotiate(shop(), runtime=runtime, network=network, timeout=2)
    assert (result.status, result.version, statuses(result)[1]) == ("not_converged", 1, "not_reached")
    assert "before the update at 3600s" in result.reason


# With faults and liars


@pytest.mark.parametrize(
    "fault",
    [
        {"at": "4s", "action": "partition", "node": "s1", "for": "3s"},
        {"at": "4s", "action": "crash", "node": "t2", "for": "3s"},
        {"at": "4s", "action": "pause", "node": "s2", "for": "3s"},
    ],
    ids=lambda fault: fault["action"],
)
def test_update_during_an_outage_is_settled_after_it(fault):
    later = with_supplies_times(0.8)
    result = simulate(events=[fault, update("5s", later)])
    assert (result.status, result.value, result.evidence) == ("solved", near(rot_net.solve(later).value), [])
    assert result.seconds > 7


@pytest.mark.slow
def test_process_that_is_down_at_an_update_gets_it_when_it_is_back():
    events = [{"at": "0.2s", "action": "crash", "node": "mill", "for": "1s"}, update("0.5s", shop(more=["cafe"]))]
    result = rot_net.negotiate(shop(), network={"events": events})
    assert (result.status, result.value) == ("solved", near(11))


def test_event_may_name_a_node_that_joins_later():
    events = [{"at": "0s", "action": "partition", "node": "cafe", "for": "8s"}, update("5s", shop(more=["cafe"]))]
    first, second = simulate(shop(), events).phases
    assert first.seconds < 1 and second.seconds > 3


def test_pattern_reaches_every_group_that_an_update_moves_a_node_through():
    members = {"mill": ["mill"], "targets:1": ["shop", "cafe"], "shop": ["shop"], "cafe": ["cafe"]}
    neighbours = {"mill": ["targets:1", "shop", "cafe"]}
    timeline = plan_timeline(read_scenario({"links": [{"from": "mill", "delay": "1s"}]}), members, neighbours)
    assert [peer for _, peer, _ in timeline.schedules["mill"].changes] == neighbours["mill"]


def test_service_that_has_left_for_good_stays_out_of_later_versions():
    events = [{"at": "0s", "action": "leave", "node": "t3"}, update("60s", with_supplies_times(0.8))]
    simulator = rot_net.Simulator("paper", network={"events": events}, on_lost="replan", timeout=600)
    result = simulator.finish()
    assert simulator.seconds < 100
    assert (statuses(result), result.lost) == (["solved", "solved"], ["t3"])


def test_services_start_afresh_after_a_proven_lie():
    lie = {"at": "0s", "action": "lie", "node": "t1", "how": "inflate", "by": 3, "for": "20s"}
    result = simulate(events=[lie, update("30s", rot_net.load("paper"))])
    assert statuses(result) == ["disputed", "solved"]
    assert (result.amounts == simulate().amounts).all()


def test_lie_after_an_update_is_proved_against_the_liar_alone():
    lie = {"at": "5s", "action": "lie", "node": "t1", "how": "inflate", "by": 3}
    result = simulate(events=[update("5s", with_supplies_times(0.8)), lie])
    assert (statuses(result), result.accused) == (["solved", "disputed"], ["t1"])


@pytest.mark.moderate
def test_evicted_liar_stays_out_and_the_result_keeps_the_proof():
    lie = {"at": "0s", "action": "lie", "node": "t1", "how": "noise", "for": "20s"}
    result = simulate(events=[lie, update("30s", with_supplies_times(0.8))], on_lost="replan")
    assert (statuses(result), result.lost, result.accused) == (["solved", "solved"], ["t1"], ["t1"])
    assert {row["version"] for row in result.evidence} == {1}


def test_each_change_to_private_utilities_spends_epsilon_again():
    game = game_of("private")
    changed = problem_of(replace(game, targets=replace(game.targets, utility=game.targets.utility + 1)))
    options = {"privacy": 10, "sensitivity": 2}
    assert simulate("private", [update("9s", with_supplies_times(0.9, "private"))], **options).privacy.epsilon == 10
    assert simulate("private", [update("9s", changed)], **options).privacy.epsilon == 20


def worth(utility):
    return rot_net.Problem(target_utility=[[utility]], supply=1, demand=1)


def test_update_back_to_the_first_utilities_draws_new_noise_and_spends_epsilon():
    options = {"privacy": 1, "sensitivity": 1, "noise_seed": 1}
    events = [update("1s", worth(60)), update("2s", worth(50))]
    first = simulate(worth(50), **options)
    back = simulate(worth(50), events, **options)
    assert (back.status, back.privacy.epsilon) == ("solved", 3)
    assert back.value != near(first.value)


@pytest.mark.slow
def test_process_that_is_restarted_after_an_update_keeps_that_updates_noise():
    options = {"privacy": 1, "sensitivity": 1, "noise_seed": 1}
    events = [update("1s", worth(60)), update("3s", worth(60))]
    restart = {"at": "2s", "action": "restart", "node": "t1"}
    restarted = rot_net.negotiate(worth(50), runtime="processes", network={"events": [*events, restart]}, **options)
    assert (restarted.value, restarted.privacy.epsilon) == (near(simulate(worth(50), events, **options).value), 2)


@pytest.mark.parametrize("is_first_private", [True, False])
def test_node_cannot_have_privacy_in_only_some_versions(is_first_private):
    targets = [{"name": "shop", "demand": 4, "privacy": 1, "sensitivity": 1}]
    private = rot_net.Problem.from_rows([("mill", "shop", 2)], [("mill", 10)], targets)
    first, later = (private, shop()) if is_first_private else (shop(), private)
    with pytest.raises(rot_net.InputError, match="privacy for shop in only some versions"):
        simulate(first, [update("1s", later)])


# Users' methods


class KeepingSource(Source):
    def carry_over(self, before, kept):
        self.amounts[kept.now] = before.amounts[kept.before]


class KeepingTarget(Target):
    def carry_over(self, before, kept):
        for name in ("amounts", "prices"):
            getattr(self, name)[kept.now] = getattr(before, name)[kept.before]


class Keeping(PrimalDual):
    source: ClassVar = KeepingSource
    target: ClassVar = KeepingTarget


@pytest.mark.moderate
def test_method_with_the_hook_goes_on_and_one_without_starts_afresh():
    problem = rot_net.load("paper").without_attack()
    events = [update("60s", problem)]
    first, second = simulate(problem, events, method=PrimalDual, tol=1e-4).phases
    assert (second.status, second.rounds) == ("solved", first.rounds)
    first, second = simulate(problem, events, method=Keeping, tol=1e-4).phases
    assert (second.status, 2 * second.rounds < first.rounds) == ("solved", True)


def test_error_in_the_hook_is_reported_like_a_steps():
    class Broken(Source):
        def carry_over(self, before, kept):
            raise ValueError("no luck")

    method = type("Method", (PrimalDual,), {"source": Broken})
    result = simulate(events=[update("60s", rot_net.load("paper"))], method=method, tol=1e-3)
    assert (result.status, "no luck" in result.reason) == ("failed", True)


@pytest.mark.moderate
def test_agents_follow_an_update():
    later = with_supplies_times(0.8)
    result = simulate(events=[update("1s", later)], method=ROOT / "examples/event_triggered.py", tol=1e-3)
    assert (result.status, result.value) == ("solved", pytest.approx(rot_net.solve(later).value, rel=1e-3))


# Files, flags and checks


def test_verify_checks_the_version_that_the_result_is_for(tmp_path):
    start = CHANGING / "start.toml"
    simulate(start).save(tmp_path)
    assert rot_net.Result.load(tmp_path).phases == simulate(start).phases
    found = rot_net.verify(start, tmp_path)
    assert (found.ok, found.value, "after update 2 of 2" in found.notes[0]) == (True, near(VALUES[2]), True)
    assert rot_net.verify(CHANGING / "left.toml", tmp_path)
    assert not rot_net.verify(CHANGING / "joined.toml", tmp_path)
    assert rot_net.verify(start, rot_net.solve(start)).value == near(VALUES[0])

    document = json.loads((tmp_path / "result.json").read_text())
    (tmp_path / "result.json").write_text(json.dumps(document | {"version": 2}))
    assert not rot_net.verify(start, tmp_path)
    (tmp_path / "result.json").write_text(json.dumps(document | {"version": 4}))
    with pytest.raises(rot_net.InputError, match="its version is not"):
        rot_net.verify(start, tmp_path)


def test_saved_problem_keeps_its_updates(tmp_path):
    rot_net.load("changing").save(tmp_path / "copy.toml")
    assert [phase.value for phase in simulate(tmp_path / "copy.toml").phases] == [*map(near, VALUES)]


def test_run_with_updates_can_be_repeated():
    result = simulate("changing", loss="10%")
    assert result.repeat("changing").phases == result.phases
    from_python = simulate(shop(), [update("1s", shop(demand=6))])
    assert from_python.options["network"]["events"][0]["topology"] == "<a Problem>"
    with pytest.raises(rot_net.InputError, match="Give the events again"):
        from_python.repeat(shop())


@pytest.mark.moderate
def test_flags_change_every_version():
    done = cli("run", "changing", "--runtime", "virtual", "--attack", "t1=4", "--fairness", 1, "--json")
    fair = [rot_net.load(CHANGING / f"{name}.toml").with_fairness(1) for name in ("start", "joined", "left")]
    problems = [fair[0].with_attack({"t1": 4}), fair[1].with_attack({"t1": 4}), fair[2]]
    assert [phase["value"] for phase in json.loads(done.stdout)["phases"]] == [
        near(rot_net.solve(one).value) for one in problems
    ]


def test_whole_is_asked_for_by_each_version_or_by_the_flag_for_all():
    fractional = rot_net.Problem(target_utility=[[1.0]], supply=2.5)
    whole = problem_of(replace(game_of(fractional), whole=True))
    events = [update("5s", fractional), update("10s", whole)]
    assert [phase.value for phase in simulate(whole, events).phases] == [2, near(2.5), 2]
    assert [phase.value for phase in simulate(whole, events, whole=True).phases] == [2, 2, 2]


def test_solve_says_that_it_takes_the_problem_at_the_start():
    done = cli("solve", "changing")
    assert ("189.3139" in done.stdout, "Only a negotiation follows its updates" in done.stderr) == (True, True)


def test_sweep_gives_the_last_version():
    [row] = rot_net.sweep("changing", seeds=1, progress=False)
    assert (row["status"], row["value"]) == ("solved", near(VALUES[2]))


@pytest.mark.parametrize(
    ("event", "options", "said"),
    [
        (update("1s", "nowhere.toml"), {}, "entry 1: nowhere.toml: there is no such file"),
        (update("1s", 3), {}, "topology must name a file"),
        ({"at": "1s", "action": "update"}, {}, '"topology" is missing'),
        (update("1s", "paper") | {"node": "s1"}, {}, 'and no "node"'),
        ({"at": "1s", "action": "heal", "topology": "paper"}, {}, 'goes with action = "update"'),
        (update("1s", "cannery"), {}, "it has costs, and the run starts with utilities"),
        (update("1s", rot_net.Problem(target_utility=[[1.0]])), {}, "entry 1, update: the problem is unbounded"),
        (update("1s", "fair"), {"method": "paper"}, "update to fair: .*paper"),
    ],
)
def test_bad_update_is_refused_before_anything_starts(event, options, said):
    with pytest.raises(rot_net.InputError, match=said):
        rot_net.Simulator("paper", network={"events": [event]}, **options)
