"""Two peers, joined in memory."""

import struct
from collections import deque

import pytest

import rot_net
from rot_net.methods.registry import party_for
from rot_net.model.settings import Settings
from rot_net.model.split import split
from rot_net.protocol.audit_log import AuditLog
from rot_net.protocol.peer import Peer, State
from rot_net.protocol.reports import Report, pack, read_report
from rot_net.protocol.wire import HEADER, BadPacket, Kind, number, seal

FIELDS = "version kind halted loss epoch run sender incarnation sequence ack serial sent echo"


class Pair:
    def __init__(self):
        game = rot_net.load("cannery")._topology.game
        self.wire = deque()
        self.source, self.target = (self.peer(part, 5) for part in split(game))
        for peer in (self.source, self.target):
            peer.start(1.0)

    def peer(self, part, incarnation):
        def emit(_, packet):
            self.wire.append((part.name, packet))

        return Peer(party_for(part), Settings(), AuditLog(lambda *_: None), emit, 7, incarnation)

    def run(self, tamper=lambda packet: [], most=10_000):
        """`tamper` gives extra packets to slip in before each of the source's proposals."""
        while self.wire and (most := most - 1):
            sender, packet = self.wire.popleft()
            receiver = self.target if sender == "sources:1" else self.source
            for extra in tamper(packet) if receiver is self.target and packet[1] == Kind.PROPOSAL else ():
                receiver.receive(sender, extra, 1.0)
            receiver.receive(sender, packet, 1.0)
        return self.target.verdict


def altered(packet, payload=None, **changes):
    header = dict(zip(FIELDS.split(), HEADER.unpack_from(packet), strict=True)) | changes
    return seal(HEADER.pack(*header.values()), packet[HEADER.size : -4] if payload is None else payload)


BAD = {
    "malformed": lambda packet: packet[:70] + bytes([packet[70] ^ 1]) + packet[71:],
    "oversized": lambda packet: altered(packet, bytes(80_000)),
    "not_finite": lambda packet: altered(packet, packet[HEADER.size : -12] + struct.pack("<d", float("nan"))),
    "wrong_length": lambda packet: altered(packet, packet[HEADER.size : -4] + bytes(8)),
    "stale": lambda packet: altered(packet, bytes(len(packet) - HEADER.size - 4), incarnation=4),
    "other_run": lambda packet: altered(packet, run=8),
    "other_version": lambda packet: altered(packet, version=2),
    "forged": lambda packet: altered(packet, sender=number("someone else")),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_packet_is_counted_and_changes_nothing(cause):
    pair = Pair()
    verdict = pair.run(lambda packet: [BAD[cause](packet)])
    assert verdict == Pair().run()
    assert pair.target.rejected == {cause: verdict.rounds}


def test_duplicates_change_nothing():
    assert Pair().run(lambda packet: [packet, packet]) == Pair().run()


def test_restarted_peer_rejoins_in_a_new_epoch():
    pair = Pair()
    pair.run(most=30)
    pair.source = pair.peer(pair.source.party.part, 6)
    pair.source.start(1.0)
    assert pair.run().value == pytest.approx(-153.675, rel=1e-5)
    assert pair.source.epoch == pair.target.epoch == 1


def test_silent_peer_is_asked_ever_less_often_then_given_up():
    pair, times = Pair(), []
    while pair.target.state is State.NEGOTIATING:
        times.append(pair.target.next_wake)
        pair.target.wake(times[-1])
    assert (pair.target.state, pair.target.silent) == (State.HALTED, {"sources:1"})
    assert times[-1] - times[-2] > 2 * (times[1] - times[0])


@pytest.mark.parametrize("data", [b"", b"\xc1", pack([1, 2]), pack({"state": 1}), pack(Report(1, 0, "x", verdict=[1]))])
def test_malformed_report_is_refused(data):
    with pytest.raises(BadPacket):
        read_report(data, 10)
