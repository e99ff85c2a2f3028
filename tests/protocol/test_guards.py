"""Each check on what a neighbour sends, given a message that only that check refuses."""

from dataclasses import replace
from zlib import crc32

import msgpack
import numpy as np
import pytest

import rot_net
from rot_net.audit.exchange import Statement
from rot_net.audit.referee import Referee, fault_in
from rot_net.audit.tally import Action, Census, Tally, Verdict, merged_length
from rot_net.methods.splitting.steps import Splitting
from rot_net.model.node_data import NEVER
from rot_net.model.settings import Settings
from rot_net.model.split import partition
from rot_net.protocol.links.wire import MORE, BadPacket, Piece, decode, encode
from rot_net.protocol.negotiation.attacker import AttackerMachine, terms_of
from rot_net.protocol.negotiation.confirmation import Confirmation
from rot_net.protocol.negotiation.driver import SourceDriver
from rot_net.protocol.negotiation.election import Election, Tree
from rot_net.protocol.negotiation.guard import Failure
from rot_net.protocol.negotiation.guard import pair as checked_pair
from rot_net.protocol.negotiation.messages import Dispute, Kind, check_sums, numbers, packed
from rot_net.protocol.negotiation.negotiator import Negotiator
from rot_net.protocol.negotiation.state_machine import Setup
from rot_net.protocol.negotiation.tasks import MOST_WAVES, Tasks
from rot_net.protocol.peers.defender import EPOCHS_PER_EVICTION
from rot_net.protocol.peers.peer import Cause
from rot_net.protocol.peers.timers import LONGEST_WAIT
from rot_net.service.reports import read_orders
from tests.helpers import game_of, simulate
from tests.protocol.test_peer import Pair, altered

PARTS = {data.name: data for data in partition(game_of("paper"), 99)}
OPENING = Verdict(Action.RESTART, eta=1.0, next_rounds=8)
SOLVED = Verdict(Action.SOLVED, eta=1.0, next_rounds=8, rounds=8, value=5.0, bound=5.0, scale=5.0)


def nowhere(*message):
    pass


def fault(verdict, before=OPENING, **settings):
    return fault_in(verdict, before, 8, Settings(**settings), Splitting)


def test_true_verdicts_pass():
    assert fault(OPENING, before=None) is None
    assert fault(SOLVED) is None


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"lag": 0.5}, "makes no sense"),
        ({"eta": 100.0}, "the rules do not allow"),
        ({"rounds": 7}, "another round"),
        ({"rounds": 9}, "another round"),
        ({"action": Action.GO_ON, "next_rounds": 0}, "for ever"),
        ({"action": Action.OUT_OF_ROUNDS}, "its own figures deny"),
        ({"bound": 5.1}, "its own figures deny"),
        ({"violation": 0.1}, "its own figures deny"),
    ],
)
def test_verdict_that_no_referee_gives_is_refused(changes, said):
    assert said in fault(SOLVED._replace(**changes))


def test_opening_step_must_be_in_range():
    assert "the rules do not allow" in fault(OPENING._replace(eta=1e-200), before=None)


def test_verdict_must_follow_an_audit_and_keep_to_the_limit_of_rounds():
    assert "before any audit" in fault(SOLVED, before=None)
    assert "for ever" in fault(SOLVED._replace(action=Action.GO_ON), max_rounds=8)


@pytest.mark.parametrize("flaw", [{}, {"bound": 5.1}, {"violation": 0.1}, {"regret": 0.1}, {"objection": 1.0}])
def test_referee_says_solved_only_of_a_flawless_tally(flaw):
    referee = Referee(Settings(), Splitting, Census(edges=1), networked=True)
    verdict = referee.judge(Tally(utility=5.0, bound=5.0, rounds=8)._replace(**flaw))
    assert (verdict.action == Action.SOLVED) == (not flaw)


@pytest.mark.parametrize("flaw", [{}, {"violation": 0.1}, {"regret": 0.1}, {"objection": 1.0}])
def test_service_objects_to_a_plan_that_is_wrong_for_itself(flaw):
    assert bool(Statement([Tally(**flaw)], {}).objection(SOLVED, 1e-6)) == bool(flaw)


def begun(name):
    negotiator = Negotiator(PARTS[name], Setup(Splitting, Settings(), nowhere))
    negotiator.begin(0, [])
    return negotiator


@pytest.mark.parametrize(("kind", "said"), [(Kind.VERDICT, "not the parent"), (99, "no known kind")])
def test_negotiator_refuses_a_message_that_is_not_this_neighbours_to_send(kind, said):
    with pytest.raises(Dispute, match=said):
        begun("t2").deliver("s1", kind, packed(SOLVED))


def test_attacker_that_speaks_out_of_turn_is_replaced():
    target = begun("t2")
    target.deliver("attacker:t2", Kind.TALLY, bytes(8))
    assert target.failed_over == {"attacker:t2": (0, "wrong")}


def test_unasked_messages_do_not_pile_up():
    tasks = Tasks()
    for _ in range(4):
        tasks.deliver("s1", Kind.PLAN, bytes(8))
    with pytest.raises(Dispute, match="nobody had asked for"):
        tasks.deliver("s1", Kind.PLAN, bytes(8))


def test_sums_must_be_finite_and_possible():
    with pytest.raises(Dispute, match="not finite"):
        numbers("s1", packed([float("nan")]))
    with pytest.raises(Dispute, match="nothing adds up to"):
        check_sums("s1", Census, [-1.0] + [0.0] * (merged_length(Census) - 1))


@pytest.mark.parametrize(("wave", "allowed"), [(2, 0), (0, MOST_WAVES)], ids=["verdict too soon", "endless waves"])
def test_election_keeps_its_rules(wave, allowed):
    tasks = Tasks()
    tasks.run(Election(Tree(1.0), ["s1"], nowhere).run([Census()]))
    payload = packed([2.0, wave] + [0.0] * merged_length(Census))
    for _ in range(allowed):
        tasks.deliver("s1", Kind.WAVE, payload)
    with pytest.raises(Dispute, match="rules of the election"):
        tasks.deliver("s1", Kind.WAVE, payload)


def test_source_refuses_a_choice_of_edges_of_the_wrong_length(monkeypatch):
    side = SourceDriver(*PARTS["s1"].sides, Setup(Splitting, Settings(), nowhere))
    monkeypatch.setattr(SourceDriver, "chooses_active_set", lambda self: True)
    script = side.restart(OPENING)
    next(script)
    with pytest.raises(Dispute, match="choice of edges of the wrong length"):
        script.send(dict.fromkeys(side.data.links, b"\x80"))


def test_source_refuses_a_tick_of_the_wrong_length():
    side = SourceDriver(*PARTS["s1"].sides, Setup(Splitting, Settings(pacing="free"), nowhere))
    side.restart_step(Verdict(Action.RESTART, 1.0, 0.0), None, None)
    with pytest.raises(Dispute, match="proposal of the wrong length"):
        side.relax("t1", 1.0, packed([side.restarts, 1, 0.5, 0.5]))


THREAT = PARTS["t2"].sides[0].threat("attacker:t2")
TERMS = Kind.TERMS, bytes(terms_of(THREAT))
RESTART = Kind.EDGES, packed([1.0, 8.0, 12.0])
TO_AN_ATTACKER = {
    "terms of the wrong length": [(Kind.TERMS, TERMS[1] + bytes(8))],
    "terms that no attacker can have": [(Kind.TERMS, terms_of(replace(THREAT, budget=-THREAT.budget)))],
    "edges that it does not have": [(Kind.TERMS, terms_of(replace(THREAT, edges=THREAT.edges + 99)))],
    "restart that makes no sense": [TERMS, (Kind.EDGES, packed([0.0, 8.0, 12.0]))],
    "out of turn": [TERMS, (Kind.PROPOSAL, bytes(16))],
    "proposal of the wrong length": [TERMS, RESTART, (Kind.PROPOSAL, bytes(8))],
    "absurdly large": [TERMS, RESTART, (Kind.PROPOSAL, np.full(2, NEVER * NEVER).tobytes())],
}


@pytest.mark.parametrize("said", TO_AN_ATTACKER)
def test_attacker_checks_what_its_target_sends(said):
    attacker = AttackerMachine(PARTS["attacker:t2"], Setup(Splitting, Settings(), nowhere))
    *fine, wrong = TO_AN_ATTACKER[said]
    for message in fine:
        attacker.deliver("t2", *message)
    with pytest.raises(Dispute, match=said):
        attacker.deliver("t2", *wrong)


def opening_packet(pair):
    return next(packet for sender, packet in pair.wire if sender == "sources:1" and packet.pieces)


def test_packet_with_a_true_checksum_must_end_where_its_pieces_do():
    body = encode(opening_packet(Pair()))[:-4] + b"?"
    with pytest.raises(BadPacket, match="malformed"):
        decode(body + crc32(body).to_bytes(4, "little"), 10_000)


def test_message_in_pieces_cannot_grow_without_end():
    pair = Pair()
    packet = opening_packet(pair)
    for number in range(100):
        pieces = [Piece(packet.pieces[0].sequence + number, Kind.PLAN | MORE, bytes(100))]
        data = altered(packet, pieces=pieces, serial=number + 1)
        pair.target.receive("sources:1", data, len(data), 1.0)
    assert "oversized" in pair.target.rejected


def test_neighbour_that_keeps_starting_again_is_disputed():
    pair = Pair()
    data = altered(opening_packet(pair), epoch=EPOCHS_PER_EVICTION - 1)
    pair.target.receive("sources:1", data, len(data), 1.0)
    assert pair.target.cause == Cause.DISPUTE


def test_lost_neighbour_is_not_heard_again():
    pair = Pair()
    data = encode(opening_packet(pair))
    pair.target.lost.add("sources:1")
    pair.target.links["sources:1"].incarnation = 5
    pair.target.receive("sources:1", data, len(data), 1.0)
    assert pair.target.rejected == {"stale": 1}


def test_malformed_orders_are_refused():
    with pytest.raises(BadPacket, match="malformed"):
        read_orders(b"\xc1")


def test_orders_of_another_version_are_refused():
    with pytest.raises(BadPacket, match="other_version"):
        read_orders(msgpack.packb([1, {}]))


def test_neighbour_that_is_heard_but_never_moves_on_is_disputed():
    target = Pair().target
    late = 2 * LONGEST_WAIT * target.settings.patience
    target.links["sources:1"].activity.heard = target.links["sources:1"].activity.reached = late
    target.wake(late)
    assert "keeps the negotiation waiting" in target.complaint


def test_offer_that_is_no_pair_is_a_failure_of_the_method():
    with pytest.raises(Failure, match="must return a pair"):
        checked_pair(nowhere, [1, 2, 3])


def test_liar_that_returns_no_message_fails_the_run():
    class Garbler(rot_net.Liar):
        def rewrite(self, message):
            return replace(message, to="nobody")

    result = simulate(liars={"t3": Garbler})
    assert result.status == "failed"
    assert "returned what is no message" in result.reason


@pytest.mark.parametrize(("ours", "theirs"), [(SOLVED, SOLVED._replace(value=6.0)), (OPENING, OPENING)])
def test_partner_must_have_accepted_the_same_verdict_and_a_final_one(ours, theirs):
    confirmation = Confirmation(["s1"], 3, nowhere)
    confirmation.receive("s1", packed([*theirs, 0.0]))
    with pytest.raises(Dispute, match="accepted another verdict"):
        confirmation.judged(ours)
