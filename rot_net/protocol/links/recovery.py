"""Loss recovery for one link: what is in flight, when it is lost, and how much may be sent. The words are RFC 9002's.

A piece is repeated on evidence only: the peer has had a later packet, or asks for what it lacks. The probe
timeout sends a small probe, which queues behind the data and fetches that evidence. So nothing is repeated
while it is still queued.

A round waits for the slowest of all its messages, so on a lossy link a small packet goes out in spare copies:
enough that most rounds lose nothing, and no more than the link carries in half a round trip.

Packets that leave together arrive one transmission time apart. That gives the link's `pace`, which limits the
copies, the window and the pieces that a long message is cut into. Loss does not shrink the window.
"""

from math import ceil, inf, log, sqrt

from rot_net.protocol.links.wire import OVERHEAD

INITIAL_PROBE_TIMEOUT = 0.1
GRANULARITY = 0.001
TIME_THRESHOLD = 9 / 8
SMALL = 4096  # bytes: no larger packet gets spare copies
MOST_COPIES = 24
SPOILT_ROUNDS = 0.4  # the losses in a round, over the whole network, that spare copies may leave
SMALLEST_PIECE = 512
LARGEST_PIECE = 1 << 20
PIECES_PER_WINDOW = 8
INITIAL_WINDOW = PIECES_PER_WINDOW * SMALLEST_PIECE
SHORTEST_HORIZON = 0.1  # The window holds three round trips, or this many seconds.
PINGS_PER_PATIENCE = 16
MEMORY = 600  # packets over which loss is measured
LONGEST_GAP = 32  # A longer run of losses is an outage, and says little of the loss rate.
OWN_WEIGHT = 150  # packets after which a link's own losses count for as much as its service's


class Sent:
    """A piece in flight. `cut` says that its message has other pieces; `time` and `serial` are of its last copy."""

    __slots__ = ("cut", "kind", "payload", "serial", "time")

    def __init__(self, kind: int, payload: bytes | memoryview, cut: bool, time: float = 0.0, serial: int = 0) -> None:
        self.kind = kind
        self.payload = payload
        self.cut = cut
        self.time = time
        self.serial = serial


class Shared:
    """What a service's links learn together."""

    __slots__ = ("lost", "messages", "patience", "seen")

    def __init__(self, patience: float, messages: float) -> None:
        self.patience, self.messages = patience, messages  # in one round, over the whole network
        self.lost = self.seen = 0.0


class Recovery:
    def __init__(self, shared: Shared) -> None:
        self.shared = shared
        self.smoothed_rtt = self.rttvar = self.latest_rtt = 0.0  # 0 until measured
        self.min_rtt = inf
        self.window, self.in_flight = float(INITIAL_WINDOW), 0  # bytes
        self.flight: dict[int, Sent] = {}
        self.probed = self.pto_count = 0.0  # when it last sent what should draw an answer; the back-off
        self.heard = self.spoke = self.reached = 0.0  # `reached`: when the peer last told of a new packet of ours
        # Towards the peer, as it reports them:
        self.loss = self.pace = 0.0  # a share; seconds a byte
        self.largest_acked = self.largest_told = 0
        self.unanswered = 0  # bytes sent since `reached`
        # Towards us:
        self.loss_seen, self.pace_seen = 0, 0.0  # out of 255; seconds a byte
        self.largest = self._last_serial = 0
        self.offset = self._last_sent = 0.0  # the peer's clock minus ours, less the delay
        self._lost = self._seen = self._pair_time = self._pair_bytes = self._pair_squares = 0.0
        self._missing: dict[int, float] = {}

    def on_packet_received(self, serial: int, sent: float, rtt: float, size: int, now: float) -> None:
        shared = self.shared
        if sent == self._last_sent and serial != self._last_serial:
            # Jitter swaps a pair as often as not, so with the sign it cancels out.
            self._measure_pace(0.97, now - self.heard if serial > self._last_serial else self.heard - now, size)
        elif self.pace_seen:
            self._measure_pace(0.995, 0.0, 0)
        self.heard = now
        self._last_sent = sent
        self._last_serial = serial
        self._seen += 1
        shared.seen += 1
        if serial > self.largest:
            if serial > self.largest + 1 and self.largest and len(self._missing) < MEMORY:
                self._missing.update(dict.fromkeys(range(max(self.largest + 1, serial - LONGEST_GAP), serial), now))
            self.largest = serial
            self.offset = sent - now
        elif self._missing:
            self._missing.pop(serial, None)
        if 0 < rtt < shared.patience:
            self.latest_rtt = rtt
            if rtt < self.min_rtt:
                self.min_rtt = rtt
            if self.smoothed_rtt:
                self.rttvar += (abs(self.smoothed_rtt - rtt) - self.rttvar) / 4
                self.smoothed_rtt += (rtt - self.smoothed_rtt) / 8
            else:
                self.smoothed_rtt = rtt
                self.rttvar = rtt / 4
        if self._missing or shared.lost:
            self._count_losses(now)

    def _measure_pace(self, fading: float, apart: float, size: int) -> None:
        self._pair_time = fading * self._pair_time + apart
        self._pair_bytes = fading * self._pair_bytes + size
        self._pair_squares = (fading if size else 1.0) ** 2 * self._pair_squares + apart * apart
        beyond_chance = self._pair_time > 2.5 * sqrt(self._pair_squares)
        self.pace_seen = self._pair_time / self._pair_bytes if beyond_chance else 0.0

    def _count_losses(self, now: float) -> None:
        """A gap counts once it is too old to be reordering."""
        shared = self.shared
        missing = self._missing
        settled = now - (self.smoothed_rtt or INITIAL_PROBE_TIMEOUT)
        while missing and missing[oldest := next(iter(missing))] <= settled:
            del missing[oldest]
            self._lost += 1
            shared.lost += 1
        if self._seen + self._lost > MEMORY:
            self._seen = self._seen / 2
            self._lost = self._lost / 2
        if shared.seen + shared.lost > 4 * MEMORY:
            shared.seen = shared.seen / 2
            shared.lost = shared.lost / 2 if shared.lost > 0.5 else 0.0
        usual = shared.lost / (shared.lost + shared.seen)
        self.loss_seen = round(255 * (self._lost + OWN_WEIGHT * usual) / (self._lost + self._seen + OWN_WEIGHT))

    def on_ack_received(self, ack: int, later: int) -> None:
        """All before `ack` has arrived, and piece ack + 1 + i has if bit i of `later` is set."""
        flight = self.flight
        for sequence in tuple(flight):
            if sequence >= ack and not (sequence > ack and later >> (sequence - ack - 1) & 1):
                continue
            piece = flight.pop(sequence)
            self.in_flight -= len(piece.payload)
            self.pto_count = 0.0
            if piece.cut:
                most = max(3 * self.min_rtt, SHORTEST_HORIZON) / self.pace if self.pace else inf
                grown = min(self.window + len(piece.payload), most, PIECES_PER_WINDOW * LARGEST_PIECE)
                self.window = max(grown, INITIAL_WINDOW / 2)

    @property
    def piece_size(self) -> int:
        return max(int(self.window) // PIECES_PER_WINDOW, SMALLEST_PIECE)

    @property
    def lossy(self) -> bool:
        return bool(self.loss or self.loss_seen)

    def loss_delay(self) -> float:
        return max(TIME_THRESHOLD * max(self.smoothed_rtt, self.latest_rtt) + self.rttvar, GRANULARITY)

    def detect_lost(self, now: float, asked: bool) -> list[int]:
        overtaken = now - self.loss_delay()
        # What was sent a round trip ago would have been there when the peer asked.
        overdue = now - self.smoothed_rtt - self.in_flight * self.pace if asked and self.in_flight <= SMALL else -inf
        return [
            sequence
            for sequence, piece in self.flight.items()
            if (piece.serial < self.largest_acked and piece.time <= overtaken) or piece.time <= overdue
        ]

    def loss_time(self) -> float:
        """When a piece that has been overtaken will count as lost."""
        overtaken = [piece.time for piece in self.flight.values() if piece.serial < self.largest_acked]
        return min(overtaken) + self.loss_delay() + 1e-6 if overtaken else inf

    def probe_timeout(self) -> float:
        """An answer normally does the acknowledging, and it waits for the rest of its round."""
        if not self.smoothed_rtt:
            return INITIAL_PROBE_TIMEOUT
        max_ack_delay = 1.5 * self.smoothed_rtt
        if not (self.loss or self.loss_seen) and max_ack_delay < self.shared.patience / 200:
            max_ack_delay = self.shared.patience / 200
        return self.smoothed_rtt + 4 * self.rttvar + max_ack_delay + GRANULARITY

    def probe_time(self) -> float:
        """When to probe, or with nothing in flight to ping, so that silence means something."""
        idle = self.shared.patience / PINGS_PER_PATIENCE
        if not self.flight:
            return self.spoke + max(idle, self.smoothed_rtt)
        timeout = self.probe_timeout()
        return self.probed + min(timeout * 2.0 ** min(self.pto_count, 20.0), max(idle, timeout))

    def on_probe_sent(self, copies: int) -> None:
        """Back off only as far as loss does not explain the silence."""
        self.pto_count += (1.0 - max(self.loss, self.loss_seen / 255) ** copies) ** 2

    def ask_delay(self) -> float:
        """How long after most of a round has come the rest is overdue."""
        return max(2 * self.rttvar + self.smoothed_rtt / 8, GRANULARITY)

    def spare(self, size: int) -> bool:
        """Whether so many bytes are small beside what the link carries in a round trip."""
        return size + self.unanswered <= SMALL and 4 * size * self.pace <= max(self.min_rtt, GRANULARITY)

    def copies(self, size: int, now: float) -> int:
        patience = self.shared.patience
        loss = max(self.loss, self.loss_seen / 255 if self.largest < 60 else 0.0)
        wanted = 1
        span = self.min_rtt
        if loss * self.shared.messages > SPOILT_ROUNDS:
            wanted = ceil(log(SPOILT_ROUNDS / self.shared.messages) / log(min(loss, 0.99)))
        if size > SMALL or now - self.heard >= patience:
            return 1
        if (quiet := (now - self.reached) / patience) > 1 / 5:  # It may be heavy loss that nobody has measured.
            wanted = max(wanted, int(1.5 * MOST_COPIES * quiet))
            span = patience / PINGS_PER_PATIENCE
        room = span / (2 * size * self.pace) if self.pace else inf
        if size > OVERHEAD:  # The pace may be unknown, so only bare probes go on being copied with no answer.
            room = min(room, (SMALL - self.unanswered) / size)
        return max(int(min(wanted, room, MOST_COPIES)), 1)
