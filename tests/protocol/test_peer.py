"""Two peers, joined in memory."""

from collections import deque
from zlib import crc32

import pytest
from msgspec.structs import replace

from rot_net.methods.splitting.steps import Splitting
from rot_net.model.settings import Settings
from rot_net.model.split import partition
from rot_net.protocol.links.wire import BadPacket, encode
from rot_net.protocol.negotiation.messages import Kind
from rot_net.protocol.peers.defender import DefenderPeer
from rot_net.protocol.peers.peer import Cause, PeerConfig, State
from rot_net.service.reports import Report, pack, read_report
from tests.helpers import game_of


class Pair:
    def __init__(self):
        self.wire = deque()
        self.source, self.target = (self.peer(data, 5) for data in partition(game_of("cannery"), 2))
        for peer in (self.source, self.target):
            peer.start(1.0)

    def peer(self, data, incarnation):
        config = PeerConfig(data, Splitting, Settings(), run=7, incarnation=incarnation)
        return DefenderPeer(config, lambda _, packet, __: self.wire.append((data.name, packet)))

    def run(self, tamper=lambda packet: [], most=10_000):
        """`tamper` gives extra packets to slip in before each of the source's proposals."""
        self.tampered = 0
        while self.wire and (most := most - 1):
            sender, packet = self.wire.popleft()
            receiver = self.target if sender == "sources:1" else self.source
            proposes = receiver is self.target and [piece.kind for piece in packet.pieces] == [Kind.PROPOSAL]
            self.tampered += proposes
            for data in (*(tamper(packet) if proposes else ()), encode(packet)):
                receiver.receive(sender, data, len(data), 1.0)
        return self.target.machine.verdict


def altered(packet, payload=None, **changes):
    if payload is not None:
        changes["pieces"] = [replace(packet.pieces[0], payload=payload)]
    return encode(replace(packet, **changes))


def in_version(number, data):
    body = bytes([number]) + data[1:-4]
    return body + crc32(body).to_bytes(4, "little")


BAD = {
    "malformed": lambda packet: encode(packet)[:30] + b"?" + encode(packet)[31:],
    "oversized": lambda packet: altered(packet, bytes(80_000)),
    "not_finite": lambda packet: altered(packet, sent=float("nan")),
    "stale": lambda packet: altered(packet, bytes(48), incarnation=4),
    "other_run": lambda packet: altered(packet, run=8),
    "other_version": lambda packet: in_version(9, encode(packet)),
    "forged": lambda packet: altered(packet, sender=1),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_packet_is_counted_and_changes_nothing(cause):
    pair = Pair()
    assert pair.run(lambda packet: [BAD[cause](packet)]) == Pair().run()
    assert pair.target.rejected == {cause: pair.tampered}


@pytest.mark.parametrize(("payload", "said"), [(b"\xff" * 48, "not finite"), (bytes(56), "56 bytes, where 48")])
def test_message_that_no_honest_peer_sends_is_disputed_at_both_ends(payload, said):
    pair = Pair()
    assert pair.run(lambda packet: [altered(packet, payload)]) is None
    pair.target.wake(1.0)
    pair.run()
    [evidence] = pair.target.evidence
    assert (evidence["link"], said in evidence["what"]) == (["targets:1", "sources:1"], True)
    assert pair.source.cause == pair.target.cause == Cause.DISPUTE


def test_duplicates_change_nothing():
    pair = Pair()
    verdict = pair.run(lambda packet: [encode(packet)] * 2)
    assert pair.tampered > 0
    assert verdict.value == pytest.approx(-153.675, rel=1e-5)
    assert verdict == Pair().run()


def test_restarted_peer_rejoins_in_a_new_epoch():
    pair = Pair()
    pair.run(most=30)
    pair.source = pair.peer(pair.source.machine.data, 6)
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
        read_report(data, game_of("cannery").layout)
