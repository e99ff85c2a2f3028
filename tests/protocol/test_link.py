"""Two ends of a link, and their loss recovery, on a simulated wire."""

from heapq import heappop, heappush
from itertools import count
from math import inf
from random import Random

import pytest

from rot_net.protocol.links.link import Link, Stamp
from rot_net.protocol.links.recovery import MOST_COPIES, SMALL, Arrivals, Conditions, RoundTrip, ServiceLoss
from rot_net.protocol.links.streams import AHEAD, INITIAL_WINDOW, Reassembler, SendQueue
from rot_net.protocol.links.wire import MORE, PROBE, BadPacket, Piece, decode, encode

DELAY = 0.01
KIND = 5


class Wire:
    """`fate` gives the delay of each copy of a packet that arrives."""

    def __init__(self, fate=lambda packet: [DELAY]):
        self.now = 1.0
        self.fate = fate
        self.sent = []
        self.received = {"a": [], "b": []}
        self._agenda = []
        self._order = count()
        self.ends = {
            name: Link(peer, Conditions(10.0, 20.0), self._emit, Stamp(1, 1, 1), 1 << 20)
            for name, peer in (("a", "b"), ("b", "a"))
        }
        for link in self.ends.values():
            link.activity.begin(self.now)

    def _emit(self, to, packet, size):
        assert size == len(encode(packet))
        self.sent.append((self.now, to, packet))
        for delay in self.fate(packet):
            heappush(self._agenda, (self.now + delay, next(self._order), to, encode(packet)))

    def send(self, *payloads):
        for payload in payloads:
            self.ends["a"].post(KIND, payload)
        self.ends["a"].flush(self.now)

    def _arrive(self, to, data):
        link = self.ends[to]
        packet = decode(data, 1 << 21)
        link.recovery.on_packet_received(packet, len(data), self.now)
        link.acknowledge(packet, self.now)
        if packet.flags & PROBE:
            link.answer_probe(packet)
        for piece in packet.pieces:
            link.incoming.add(piece, self.received[to])
        link.flush(self.now)

    def run(self, seconds):
        end = self.now + seconds
        while self.now < end:
            timer = min(link.wake(self.now) for link in self.ends.values())
            arrival = self._agenda[0][0] if self._agenda else inf
            self.now = min(max(timer, self.now + 1e-6), arrival, end)
            if self.now == arrival:
                self._arrive(*heappop(self._agenda)[2:])

    def copies_of(self, sequence):
        return [at for at, _, packet in self.sent for piece in packet.pieces if piece.sequence == sequence]


@pytest.mark.parametrize("seed", range(10))
def test_messages_arrive_once_and_in_order_whatever_the_wire_does(seed):
    random = Random(seed)
    wire = Wire(lambda packet: [random.uniform(0.005, 0.05) for _ in range(random.choice([0, 1, 1, 2]))])
    payloads = [random.randbytes(random.choice([1, 40, 600, 9000])) for _ in range(30)]
    for payload in payloads:
        wire.send(payload)
        wire.run(0.01)
    wire.run(60)
    assert [bytes(message.payload) for message in wire.received["b"]] == payloads
    assert not wire.ends["a"].outgoing.flight


def test_nothing_is_retransmitted_on_a_wire_that_is_only_slow():
    wire = Wire(lambda packet: [2.0])
    wire.send(b"one")
    wire.run(9)
    assert len(wire.copies_of(0)) == 1


def test_lost_piece_is_retransmitted_once_a_probe_is_answered():
    wire = Wire(lambda packet: [] if packet.pieces and len(wire.copies_of(0)) == 1 else [DELAY])
    wire.send(b"one")
    wire.run(0.5)
    assert len(wire.copies_of(0)) == 2
    assert [bytes(message.payload) for message in wire.received["b"]] == [b"one"]


def test_probes_back_off_while_nothing_answers():
    wire = Wire(lambda packet: [])
    wire.send(b"one")
    wire.run(1.5)
    times = [at for at, to, packet in wire.sent if to == "b" and packet.flags & PROBE]
    assert times[2] - times[1] == pytest.approx(2 * (times[1] - times[0]))


def test_no_more_than_the_window_is_in_flight():
    wire = Wire(lambda packet: [])
    wire.send(bytes(100_000))
    assert wire.ends["a"].outgoing.bytes_in_flight == INITIAL_WINDOW


def test_reset_sends_nothing_of_the_old_stream():
    wire = Wire(lambda packet: [])
    wire.send(b"old")
    wire.ends["a"].reset(1)
    wire.fate = lambda packet: [DELAY]
    wire.send(b"new")
    wire.run(1)
    assert [bytes(message.payload) for message in wire.received["b"]] == [b"new"]


def test_small_packets_get_more_spare_copies_as_loss_rises_and_large_ones_none():
    recovery = Wire().ends["a"].recovery
    copies = []
    for loss in (0.0, 0.1, 0.5, 0.99):
        recovery.loss = loss
        copies.append(recovery.copies(100, 1.0))
    assert copies == [1, 2, 6, MOST_COPIES]
    assert recovery.copies(SMALL + 1, 1.0) == 1


def test_round_trip_is_measured_without_a_common_clock():
    wire = Wire()
    wire.send(bytes(2000))
    wire.run(0.1)
    assert wire.ends["a"].recovery.round_trip.least == pytest.approx(2 * DELAY)


@pytest.mark.parametrize(("late", "share"), [(False, 0.2), (True, 0.0)], ids=["lost", "only reordered"])
def test_gaps_in_the_serials_measure_the_loss(late, share):
    arrivals = Arrivals(ServiceLoss(), RoundTrip())
    for first in range(1, 1000, 5):
        for serial in (first, first + 1, first + 2, first + 4, *([first + 3] if late else [])):
            arrivals.add(serial, float(serial), 100, 1.0, float(first))
    assert arrivals.loss / 255 == pytest.approx(share, abs=0.01)


def test_selective_acknowledgement_frees_exactly_the_pieces_that_arrived():
    sender = SendQueue()
    sender.waiting.extend((KIND, b"x", False) for _ in range(5))
    pieces = [sender.launch_next(512).piece for _ in range(5)]
    receiver = Reassembler(100)
    for sequence in (0, 2, 4):
        receiver.add(pieces[sequence], [])
    assert sender.acknowledge(receiver.expected, receiver.later_acks, inf)
    assert list(sender.flight) == [1, 3]


def test_reassembler_keeps_only_a_bounded_amount():
    receiver = Reassembler(10)
    receiver.add(Piece(AHEAD + 1, KIND, b"far"), [])
    assert receiver.later_acks == 0
    receiver.add(Piece(0, KIND | MORE, bytes(6)), [])
    with pytest.raises(BadPacket, match="oversized"):
        receiver.add(Piece(1, KIND | MORE, bytes(6)), [])


def test_loss_report_survives_the_wire_and_names_exactly_the_lost_packets():
    wire = Wire(lambda packet: [] if packet.pieces and packet.serial in (17, 20, 31) else [DELAY])
    for _ in range(60):
        wire.send(b"one")
        wire.run(0.03)
    reports = [decode(encode(packet), 1 << 21).loss_report for _, to, packet in wire.sent if to == "a"]
    lost = [16 * one.block + place for one in reports if one for place in range(16) if one.lost >> place & 1]
    dropped = [one.serial for _, to, one in wire.sent if to == "b" and one.pieces and one.serial in (17, 20, 31)]
    assert lost == dropped != []
