"""One end of a link: an ordered, reliable stream of messages over packets that may be lost, doubled or reordered.

All that is due goes in one packet, and a long message in several. `Recovery` says which pieces are lost, and
`Link.flush` retransmits them.
"""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

from rot_net.protocol.links.recovery import QUIET, Activity, Conditions, Recovery
from rot_net.protocol.links.streams import SMALLEST_PIECE, InFlight, Reassembler, SendQueue
from rot_net.protocol.links.wire import (
    ASK,
    BUSY,
    HALT_SHIFT,
    LOSS_REPORT,
    OVERHEAD,
    PIECE_HEADER,
    PROBE,
    SMALL_PACKET,
    Packet,
    Payload,
    Piece,
)

Emit = Callable[[str, Packet, int], None]  # the peer, the packet and its size
_PIECE_OVERHEAD = PIECE_HEADER.size


class Stamp(NamedTuple):
    """What a service puts on every packet, so that the receiver knows who sent it."""

    run: int
    sender: int
    incarnation: int


class Link:
    def __init__(self, name: str, conditions: Conditions, emit: Emit, stamp: Stamp, longest_message: int) -> None:
        self.name = name  # the peer's
        self.incarnation = 0  # the peer's, or 0 until it is first heard
        self.serial = 0  # packets sent, copies and pings included
        self.streams = 0  # how many it has started
        self.activity = Activity()
        self.outgoing = SendQueue()
        self.recovery = Recovery(conditions, self.outgoing, self.activity)
        self._conditions = conditions
        self._emit = emit
        self._stamp = stamp
        self._longest_message = longest_message
        self._last_probe: object = None
        self._unreliable_sent = -inf
        self._last_bulk = 0  # the serial of the last packet that was too large for a datagram, or whose message was
        self.reset(0)

    def reset(self, epoch: int) -> None:
        """Start a new stream. Nothing that was queued or in flight is sent again."""
        self.epoch = epoch
        self.streams += 1
        self.outgoing.clear()
        self.incoming = Reassembler(self._longest_message)
        self._halt_flags = 0
        self._owes_ack = False
        self._ask_at = inf
        self._to_retransmit: list[int] = []

    def meet(self, incarnation: int, now: float) -> None:
        """The peer has started, or started again."""
        self.incarnation = incarnation
        self.recovery.arrivals.restart()
        self.activity.advanced = now

    def announce_halt(self, cause: int) -> None:
        """Drop the stream, and put the cause on every packet from now on. The first is due at once."""
        self.reset(self.epoch)
        self._halt_flags = cause << HALT_SHIFT
        self.activity.spoke = -inf

    def withdraw_halt(self) -> None:
        self._halt_flags = 0

    # Receiving

    def acknowledge(self, packet: Packet, now: float) -> float:
        """Take a packet's acknowledgement. Returns when `wake` is due for a piece that may be lost."""
        recovery = self.recovery
        outgoing = self.outgoing
        recovery.on_ack_received(packet)
        if not outgoing.flight and not outgoing.waiting:
            return inf
        asked = bool(packet.flags & ASK and outgoing.flight)
        if not (recovery.is_overtaken(packet.largest, self.serial) or asked):
            return inf
        self._to_retransmit = recovery.detect_lost(now, asked)
        return max(recovery.loss_time(), now + 1e-6)

    @property
    def has_data_due(self) -> bool:
        return bool(self._to_retransmit or self.outgoing.waiting)

    def answer_probe(self, packet: Packet) -> bool:
        """Owe the peer an acknowledgement, once for all the copies of its probe. Returns whether it is a new one."""
        probe = packet.sent, packet.pieces[:1]
        if probe == self._last_probe:
            return False
        self._last_probe = probe
        self._owes_ack = True
        return True

    def ask_when_overdue(self, now: float) -> float:
        """The round waits for this peer, so ask it to retransmit. Returns when that will be."""
        if self._ask_at == inf:
            self._ask_at = self.recovery.ask_time(now)
            return self._ask_at
        return inf

    def stop_asking(self) -> None:
        self._ask_at = inf

    # Sending

    @property
    def needs_stream(self) -> bool:
        """Whether the packet that is being emitted must go by TCP.

        Bulk does, and so does all behind it until it has arrived: if a datagram overtook it, it would count as lost.
        """
        return self.recovery.largest_reported < self._last_bulk

    def post(self, kind: int, payload: Payload) -> None:
        """Queue a message for the next `flush`."""
        self.outgoing.waiting.append((kind, payload, False))

    def retransmit_all(self) -> None:
        """Nothing in flight can have arrived, so the next `flush` sends it again."""
        self._to_retransmit = list(self.outgoing.flight)

    def send_unreliably(self, kind: int, payload: Payload, now: float) -> None:
        """Outside the stream: it is never retransmitted, and it is skipped if it would only wait in a queue."""
        trip = self.recovery.round_trip
        is_stalled = self.outgoing.flight and self.recovery.backoff > 1
        spacing = trip.smoothed if is_stalled else (trip.smoothed - trip.least) / 3
        if self.recovery.is_congested:  # A service usually ticks twice in a round trip.
            spacing = max(spacing, trip.smoothed / (2 * self.recovery.congestion.share))
        if now >= self._unreliable_sent + spacing:
            self._unreliable_sent = now
            self.send_once(kind, payload, now)

    def send_once(self, kind: int, payload: Payload, now: float) -> None:
        """In a packet of its own, outside the stream, with no spare copy."""
        self._transmit([Piece(0, kind, payload)], OVERHEAD + _PIECE_OVERHEAD + len(payload), 0, now)

    def say_busy(self, now: float) -> None:
        self._transmit([], OVERHEAD, BUSY, now)

    def flush(self, now: float, flags: int = 0) -> None:
        """Retransmit what is lost, send the new messages that the window allows, and acknowledge if that is owed."""
        outgoing = self.outgoing
        recovery = self.recovery
        is_lossy = recovery.loss or recovery.arrivals.loss
        is_alone = len(outgoing.waiting) == 1 and not (is_lossy or outgoing.flight or flags)
        if is_alone and len(outgoing.waiting[0][1]) <= SMALLEST_PIECE:  # Most flushes are this, so it is kept short.
            sent = outgoing.launch_next(SMALLEST_PIECE)
            sent.time = recovery.probed = now
            sent.serial = self.serial + 1
            size = OVERHEAD + _PIECE_OVERHEAD + outgoing.bytes_in_flight
            self._transmit([sent.piece], size, PROBE if sent.is_part else 0, now)
            return
        if is_lossy and (outgoing.waiting or flags) and recovery.can_spare(outgoing.bytes_in_flight):
            due = list(outgoing.flight.values())  # Whether lost or not, these ride along for nothing.
        else:
            due = [outgoing.flight[sequence] for sequence in self._to_retransmit if sequence in outgoing.flight]
        self._to_retransmit = []
        piece_size = outgoing.piece_size
        while outgoing.waiting and outgoing.has_room(recovery.congestion.share):
            due.append(outgoing.launch_next(piece_size))
        if due or flags or self._owes_ack:
            self._send_in_packets(due, piece_size, flags, now)

    def _send_in_packets(self, due: list[InFlight], piece_size: int, flags: int, now: float) -> None:
        """A packet holds a piece's worth of a long message, or as many short ones as fit a datagram."""
        batch: list[InFlight] = []
        size = OVERHEAD
        has_part = False
        for sent in due:
            length = len(sent.piece.payload)
            room = piece_size if has_part else max(piece_size, SMALL_PACKET - _PIECE_OVERHEAD)
            if batch and size + length > room:
                self._send_packet(batch, size, flags, has_part, now)
                batch = []
                size = OVERHEAD
                has_part = False
            batch.append(sent)
            size += _PIECE_OVERHEAD + length
            has_part = has_part or sent.is_part
        self._send_packet(batch, size, flags, has_part, now)

    def _send_packet(self, batch: list[InFlight], size: int, flags: int, has_part: bool, now: float) -> None:
        recovery = self.recovery
        copies = 1
        if not has_part and (recovery.loss or recovery.arrivals.loss or self._is_quiet(self.activity.reached, now)):
            copies = recovery.copies(size, now)
            if not batch:  # These come again soon if they are lost.
                copies = (copies + 1) // 2
        if flags & PROBE:
            recovery.on_probe_sent(copies)
        if batch or flags & PROBE:
            recovery.probed = now
        pieces = [sent.piece for sent in batch]
        is_bulk = any(sent.is_bulk for sent in batch)
        self._transmit(pieces, size, flags | PROBE if has_part else flags, now, copies, is_bulk)
        for sent in batch:
            sent.time = now
            sent.serial = self.serial

    def _transmit(
        self, pieces: list[Piece], size: int, flags: int, now: float, copies: int = 1, is_bulk: bool = False
    ) -> None:
        """Each copy has a serial number of its own, so that the peer can measure the loss."""
        arrivals = self.recovery.arrivals
        incoming = self.incoming
        run, sender, incarnation = self._stamp
        self._owes_ack = False
        while copies:
            copies -= 1
            self.serial += 1
            if is_bulk or size > SMALL_PACKET:
                self._last_bulk = self.serial
            report = None
            # A report never makes a packet too large for a datagram.
            if arrivals.unreported and not size <= SMALL_PACKET < size + LOSS_REPORT.size:
                report = arrivals.take_loss_report()
            self.recovery.on_packet_sent(self.serial, size, now)
            packet = Packet(
                flags | self._halt_flags,
                arrivals.loss,
                self.epoch,
                run,
                sender,
                incarnation,
                self.serial,
                arrivals.largest,
                incoming.expected,
                incoming.later_acks,
                now,
                arrivals.offset if arrivals.largest else 0.0,
                arrivals.pace_meter.pace,
                pieces,
                report,
            )
            self._emit(self.name, packet, size + LOSS_REPORT.size if report else size)

    # Timers

    def is_unanswered(self, now: float) -> bool:
        """Whether something in flight should long since have been acknowledged."""
        overdue = 1.0 + 2 * self.recovery.probe_timeout()
        return bool(self.outgoing.flight) and now - max(self.activity.reached, self.activity.advanced) > overdue

    def _is_quiet(self, since: float, now: float) -> bool:
        return now - since > QUIET * self._conditions.patience

    def _next_timer(self) -> float:
        return min(self.recovery.probe_time(), self._ask_at, self.recovery.loss_time())

    def wake(self, now: float) -> float:
        """Do what is due, and return when more will be."""
        due = self._next_timer()
        if due > now:
            return due
        recovery = self.recovery
        if recovery.loss_time() <= now:
            self._to_retransmit = recovery.detect_lost(now, asked=False)
            self.flush(now)
        if self._ask_at <= now:
            waited = min(now - self.activity.advanced, self._conditions.patience)
            self._ask_at = now + max(recovery.loss_delay(), waited / 8)
            self.flush(now, ASK)
        if recovery.probe_time() <= now:
            self._owes_ack = not self.outgoing.flight
            wants_answer = self.outgoing.flight or self._is_quiet(self.activity.heard, now)
            self.flush(now, PROBE if wants_answer else 0)
        return self._next_timer()
