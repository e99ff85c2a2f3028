"""The observer, given reports directly."""

from dataclasses import replace

import pytest

from rot_net.audit.tally import Action, Verdict
from rot_net.hooks import Hooks
from rot_net.model.settings import Settings
from rot_net.observer.observer import RESEND_AFTER, SUSPICIOUS_ROUNDS, Observer, Progress
from rot_net.protocol.peers.peer import State
from rot_net.service.config import ObserverConfig
from rot_net.service.reports import LinkCounts, Report, pack, read_report
from tests.helpers import game_of, simulate

LAYOUT = game_of("cannery").layout
SERVICES = [{"name": "s", "role": "source", "nodes": 2}, {"name": "t", "role": "target", "nodes": 3}]
GOING = Report(incarnation=1, generation=0, state=State.NEGOTIATING)
FINISHED = replace(GOING, state=State.FINISHED, entries=[])
VERDICT = Verdict(Action.GO_ON, eta=1.0, next_rounds=8, rounds=8, value=1.0, bound=2.0)


@pytest.fixture
def observer():
    return Observer(ObserverConfig(LAYOUT, Settings(), SERVICES, {"s": ["t"], "t": ["s"]}), Hooks())


def test_services_get_the_word_to_start_and_their_neighbours_addresses(observer):
    observer.receive("t", replace(GOING, state=State.WAITING, address="127.0.0.1:7"), 10.0)
    assert (observer.not_up, observer.orders("s", 10.0).seconds) == ({"s"}, None)
    observer.start(11.0)
    orders = observer.orders("s", 12.5)
    assert (orders.seconds, orders.addresses) == (1.5, {"t": "127.0.0.1:7"})


def test_run_is_done_only_when_neighbours_have_finished_the_same_epoch(observer):
    observer.receive("s", FINISHED, 1.0)
    assert not observer.done
    observer.receive("t", replace(FINISHED, epoch=1), 1.0)
    assert not observer.done
    observer.receive("s", replace(FINISHED, epoch=1), 1.0)
    assert observer.done


def test_audit_log_that_did_not_come_is_asked_for_again_but_not_at_every_turn(observer):
    observer.receive("s", replace(FINISHED, entries=None), 10.0)
    asked = [observer.orders("s", now).resend for now in (10.0, 10.1, 10.1 + RESEND_AFTER)]
    assert asked == [True, False, True]


def test_counts_of_a_restarted_service_add_to_those_of_its_last_life(observer):
    for incarnation, sent in [(1, 3), (1, 5), (2, 4)]:
        observer.receive("s", replace(GOING, incarnation=incarnation, links={"t": LinkCounts(sent=sent)}), 1.0)
    assert observer.details()["messages"]["sent"] == 9


def test_report_of_an_earlier_run_is_ignored(observer):
    observer.again()
    observer.receive("s", replace(GOING, judged=[(0.5, VERDICT)]), 1.0)
    assert observer.history == []
    observer.receive("s", replace(GOING, generation=1, judged=[(0.5, VERDICT)]), 1.0)
    assert [row["rounds"] for row in observer.history] == [8]


def test_service_that_stops_reporting_is_named(observer):
    observer.receive("s", GOING, 1.0)
    observer.receive("t", replace(FINISHED, state=State.HALTED, silent=["s"]), 20.0)
    observer.give_up_on_silent(before=10.0)
    outcome = observer.outcome()
    assert (observer.done, outcome.status, outcome.lost) == (True, "unreachable", ["s"])


@pytest.mark.parametrize(("gap", "stalls"), [(1.0, True), (0.1, False)])
def test_run_has_stalled_if_its_duality_gap_does_not_halve(gap, stalls):
    progress = Progress(minimize=False)
    progress.add("s", VERDICT, 0.0)
    progress.add("s", VERDICT._replace(rounds=9 + SUSPICIOUS_ROUNDS, bound=1.0 + gap), 1.0)
    assert [progress.take_stall(), progress.take_stall()] == [stalls, False]


def test_report_reads_back_as_it_was_sent():
    report = replace(FINISHED, verdict=VERDICT, links={"t": LinkCounts(sent=2)}, record=[("deliver", "t", 5, b"x")])
    assert read_report(pack(report), LAYOUT) == report


@pytest.mark.parametrize("example", ["paper", "liar"])
def test_every_report_of_a_run_passes_the_checks_of_the_wire(monkeypatch, example):
    receive = Observer.receive

    def through_the_wire(observer, name, report, now):
        receive(observer, name, read_report(pack(report), observer.config.layout), now)

    monkeypatch.setattr(Observer, "receive", through_the_wire)
    assert simulate(example, on_lost="replan").status == "solved"
