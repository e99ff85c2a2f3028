"""One end of a link: an ordered, reliable stream of messages over packets that may be lost, doubled or reordered.

All that is due goes in one packet, and a long message in several. When to repeat is recovery's business.
"""

from collections import deque
from collections.abc import Callable
from math import inf

from rot_net.protocol.links.recovery import SMALLEST_PIECE, Recovery, Sent, Shared
from rot_net.protocol.links.wire import ASK, MORE, OVERHEAD, PIECE, PROBE, BadPacket, Packet, Payload, Piece
from rot_net.protocol.negotiation.messages import Kind

AHEAD = 32  # pieces that may wait for an earlier one
_TICK = int(Kind.TICK)
_PIECE = PIECE.size
Emit = Callable[[str, Packet, int], None]  # the peer, the packet and its size


class Link(Recovery):
    def __init__(self, name: str, shared: Shared, emit: Emit, stamp: tuple[int, int, int], longest: int) -> None:
        """`stamp` is our run, number and incarnation; `longest` is the most bytes in a message."""
        super().__init__(shared)
        self.name = name
        self._emit = emit
        self._stamp = stamp
        self._longest = longest
        self.number = self.incarnation = 0  # the peer's; the incarnation is 0 until it is first heard
        self.serial = 0  # packets sent, copies and pings included
        self.ending = 0  # flags for every packet
        self.received = 0
        self.delay_sum = 0.0
        self.ticked = self.advanced = 0.0  # when a tick last came, and a new piece
        self.tick_serial = 0
        self._tick_sent = -inf
        self.answered: object = None  # the last probe
        self.queue: deque[tuple[int, Payload, bool]] = deque()
        self._parked: dict[int, tuple[int, Payload]] = {}
        self.reset(0)

    def meet(self, incarnation: int) -> None:
        """The peer has started, or started again, and counts its packets from 1."""
        self.incarnation = incarnation
        self.largest = 0
        self.tick_serial = 0

    def reset(self, epoch: int) -> None:
        """Begin a new stream."""
        self.epoch = epoch
        self.ending = 0
        self.owes_ack = False
        self.ask_at = inf
        self._next = self._expected = self._later = self.in_flight = 0
        self._partial = bytearray()
        self.repeats: list[int] = []
        self.queue.clear()
        self.flight.clear()
        self._parked.clear()

    def take(self, sequence: int, kind: int, payload: Payload, messages: list[tuple[int, Payload]]) -> None:
        """Add the messages that this piece completes."""
        if sequence != self._expected:
            if 0 < sequence - self._expected <= AHEAD:
                self._parked[sequence] = kind, payload
                self._later |= 1 << (sequence - self._expected - 1)
            return
        self.advanced = self.heard
        while True:
            if kind & MORE or self._partial:
                if not payload or len(self._partial) + len(payload) > self._longest:
                    raise BadPacket("oversized")
                self._partial += payload
                if not kind & MORE:
                    messages.append((kind, memoryview(self._partial)))
                    self._partial = bytearray()
            else:
                messages.append((kind, payload))
            self._expected += 1
            if not self._later:
                return
            self._later >>= 1
            if self._expected not in self._parked:
                return
            kind, payload = self._parked.pop(self._expected)

    def flush(self, now: float, flags: int = 0) -> None:
        """Send the repeats, the new messages that the window allows, and an acknowledgement if one is owed."""
        flight = self.flight
        queue = self.queue
        due = self.repeats
        lossy = self.loss or self.loss_seen
        if len(queue) == 1 and not (lossy or flight or flags) and len(queue[0][1]) <= SMALLEST_PIECE:  # as most are
            kind, payload, cut = queue.pop()
            sequence = self._next
            self.probed = now
            self.in_flight = len(payload)
            flight[sequence] = Sent(kind, payload, cut, now, self.serial + 1)
            self._next = sequence + 1
            self.transmit([(sequence, kind, payload)], OVERHEAD + _PIECE + len(payload), PROBE * cut, now)
            return
        if lossy and flight and (queue or flags) and self.spare(self.in_flight):  # These ride along for nothing.
            due = list(flight)
        elif due:
            due = [sequence for sequence in due if sequence in flight]
        else:
            due = []
        if due or self.repeats:
            self.repeats = []
        most = SMALLEST_PIECE if self.window <= 8 * SMALLEST_PIECE else self.piece_size
        while queue and (not flight or (self.in_flight < self.window and self._next - next(iter(flight)) < AHEAD)):
            kind, payload, cut = queue.popleft()
            if len(payload) > most:
                queue.appendleft((kind, memoryview(payload)[most:], True))
                kind = kind | MORE
                payload = memoryview(payload)[:most]
                cut = True
            flight[self._next] = Sent(kind, payload, cut)
            due.append(self._next)
            self._next += 1
            self.in_flight += len(payload)
        if not due and not flags and not self.owes_ack:
            return
        pieces: list[Piece] = []
        size = OVERHEAD
        first = 0
        cut = False
        for index, sequence in enumerate(due):
            piece = flight[sequence]
            if pieces and size + len(piece.payload) > most + 2 * SMALLEST_PIECE * (not cut):
                self._send(pieces, due[first:index], size, flags, cut, now)
                pieces = []
                size = OVERHEAD
                first = index
                cut = False
            pieces.append((sequence, piece.kind, piece.payload))
            size += _PIECE + len(piece.payload)
            cut = cut or piece.cut
        self._send(pieces, due[first:] if first else due, size, flags, cut, now)

    def _send(self, pieces: list[Piece], sequences: list[int], size: int, flags: int, cut: bool, now: float) -> None:
        copies = 1
        if not cut and (self.loss or self.loss_seen or now - self.reached > self.shared.patience / 5):
            copies = self.copies(size, now)
            if not pieces:  # These come again soon if they are lost.
                copies = (copies + 1) // 2
        if flags & PROBE:
            self.on_probe_sent(copies)
        self.transmit(pieces, size, flags | PROBE * cut, now, copies)
        if sequences or flags & PROBE:
            self.probed = now
        for sequence in sequences:
            piece = self.flight[sequence]
            piece.time = now
            piece.serial = self.serial

    def transmit(self, pieces: list[Piece], size: int, flags: int, now: float, copies: int = 1) -> None:
        self.spoke = now
        self.owes_ack = False
        self.unanswered += size * copies
        run, number, incarnation = self._stamp
        echo = self.offset if self.largest else 0.0  # The peer's round trip is its clock, less `now`, less this.
        while copies:
            copies -= 1
            self.serial += 1
            packet = (
                flags | self.ending,
                self.loss_seen,
                self.epoch,
                run,
                number,
                incarnation,
                self.serial,
                self.largest,
                self._expected,
                self._later,
                now,
                echo,
                self.pace_seen,
                pieces,
            )
            self._emit(self.name, packet, size)

    def tick(self, payload: Payload, now: float) -> None:
        """Outside the stream: a tick is never repeated, and it is skipped if it would only wait in a queue."""
        queueing = self.smoothed_rtt - self.min_rtt
        if now < self._tick_sent + (self.smoothed_rtt if self.flight and self.pto_count > 1 else queueing / 3):
            return
        self._tick_sent = now
        self.transmit([(0, _TICK, payload)], OVERHEAD + _PIECE + len(payload), 0, now)

    def wake(self, now: float) -> float:
        """Do what is due, and return when more will be."""
        due = min(self.probe_time(), self.ask_at, self.loss_time() if self.flight else inf)
        if due > now:
            return due
        if self.flight and self.loss_time() <= now:
            self.repeats = self.detect_lost(now, False)
            self.flush(now)
        if self.ask_at <= now:
            self.ask_at = now + max(self.loss_delay(), min(now - self.advanced, self.shared.patience) / 8)
            self.flush(now, ASK)
        if self.probe_time() <= now:
            self.owes_ack = not self.flight
            self.flush(now, PROBE if self.flight or now - self.heard > self.shared.patience / 5 else 0)
        return min(self.probe_time(), self.ask_at, self.loss_time() if self.flight else inf)
