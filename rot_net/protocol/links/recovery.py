"""Loss recovery for one link: which pieces to retransmit, when to probe, and how many spare copies to send.

A piece is retransmitted on evidence only: the peer has had a later packet, or asks for what it lacks. The probe
timeout sends a small probe, which queues behind the data and fetches that evidence. So nothing is retransmitted
while it is still queued. The words are those of RFC 9002.

A round waits for the slowest of all its messages, so on a lossy link a small packet goes out in spare copies:
enough that most rounds lose nothing, and no more than the link carries in half a round trip.

The link's pace limits the copies, the window and the pieces that a long message is cut into. Random loss does
not shrink the window. Loss that our own sending causes does: see `congestion.py`.

All this rests on what one end measures: the round trip, and the loss and pace of the packets that reach it.
"""

from dataclasses import dataclass, field
from math import ceil, inf, log, sqrt

from rot_net.protocol.links.congestion import CongestionControl, Load
from rot_net.protocol.links.streams import SendQueue
from rot_net.protocol.links.wire import BLOCK, OVERHEAD, LossReport, Packet

UNMEASURED_ROUND_TRIP = 0.1  # seconds
MEMORY = 600  # packets over which loss is measured
LONGEST_GAP = 32  # A longer run of losses is an outage, and says little of the loss rate.
MOST_UNREPORTED = 4  # blocks. The peer would have forgotten older ones.
OWN_WEIGHT = 150  # packets after which a link's own losses count for as much as its service's
LOSS_SCALE = 255  # A header gives the loss as so many parts of this.
GRANULARITY = 0.001  # seconds
FIRST_PROBE_TIMEOUT = 0.02  # seconds, until there is a round trip. A probe is small, and the wait doubles.
PROOF_PACKETS = 20
TIME_THRESHOLD = 9 / 8
SMALL = 4096  # bytes: no larger packet gets spare copies
MOST_COPIES = 24
SPOILT_ROUNDS = 0.4  # the losses in a round, over the whole network, that spare copies may leave
SHORTEST_HORIZON = 0.1  # The window holds three round trips, or this many seconds.
PINGS_PER_PATIENCE = 16
QUIET = 1 / 5  # of the patience: a silence this long may be heavy loss that nobody has measured
FIRST_PACKETS = 60  # Until so many have come, the loss towards us stands in for the loss towards the peer.


class RoundTrip:
    """The estimator of RFC 9002, section 5. `smoothed` is 0 until there is a sample."""

    __slots__ = ("latest", "least", "smoothed", "variation")

    def __init__(self) -> None:
        self.smoothed = 0.0
        self.variation = 0.0
        self.latest = 0.0
        self.least = inf

    def add_sample(self, seconds: float) -> None:
        self.latest = seconds
        if seconds < self.least:
            self.least = seconds
        if self.smoothed:
            self.variation += (abs(self.smoothed - seconds) - self.variation) / 4
            self.smoothed += (seconds - self.smoothed) / 8
        else:
            self.smoothed = seconds
            self.variation = seconds / 4


class PaceMeter:
    """Packets that leave together arrive one transmission time apart. That gives the seconds for a byte."""

    __slots__ = ("_bytes", "_seconds", "_squares", "pace")

    def __init__(self) -> None:
        self.pace = 0.0  # 0 while the gaps are no more than chance
        self._seconds = 0.0
        self._bytes = 0.0
        self._squares = 0.0

    def add_pair(self, apart: float, size: int) -> None:
        """`apart` is negative if the two were swapped. Jitter swaps a pair as often as not, so it cancels out."""
        fading = 0.97
        self._seconds = fading * self._seconds + apart
        self._bytes = fading * self._bytes + size
        self._squares = fading**2 * self._squares + apart * apart
        self._estimate()

    def fade(self) -> None:
        """A packet came alone, so the old evidence counts for a little less."""
        self._seconds *= 0.995
        self._bytes *= 0.995
        self._estimate()

    def _estimate(self) -> None:
        beyond_chance = self._seconds > 2.5 * sqrt(self._squares)
        self.pace = self._seconds / self._bytes if beyond_chance else 0.0


class ServiceLoss:
    """The recent loss over all of a service's links. A link that has seen few packets goes by this."""

    __slots__ = ("lost", "seen")

    def __init__(self) -> None:
        self.lost = 0.0
        self.seen = 0.0

    def share(self) -> float:
        if self.seen + self.lost > 4 * MEMORY:
            self.seen /= 2
            self.lost = self.lost / 2 if self.lost > 0.5 else 0.0
        return self.lost / (self.lost + self.seen)


class Arrivals:
    """The packets that reach this end. Gaps in their serial numbers show the loss."""

    def __init__(self, service: ServiceLoss, round_trip: RoundTrip) -> None:
        self.largest = 0  # the highest serial so far
        self.offset = 0.0  # the peer's clock minus ours, less the delay
        self.loss = 0  # out of LOSS_SCALE
        self.pace_meter = PaceMeter()
        self.count = 0
        self.delay_sum = 0.0
        self._service = service
        self._round_trip = round_trip
        self._last_serial = 0
        self._last_sent = 0.0
        self._recently_lost = 0.0
        self._recently_seen = 0.0
        self._missing: dict[int, float] = {}  # for each serial that was skipped: when
        self.unreported: dict[int, int] = {}  # for each block: a bit for each packet that was lost

    def restart(self) -> None:
        """The peer counts its packets from 1 again."""
        self.largest = 0
        self.unreported.clear()

    def assume_loss(self, share: float) -> None:
        """Begin as if the first packets had come already, and had shown this loss."""
        self._recently_lost = FIRST_PACKETS * share
        self._recently_seen = FIRST_PACKETS * (1 - share)
        self._service.lost += self._recently_lost
        self._service.seen += self._recently_seen
        self.loss = round(LOSS_SCALE * share)

    def take_loss_report(self) -> LossReport | None:
        """For the oldest block with a loss, once the fate of all its packets is known."""
        block = next(iter(self.unreported))
        first_unknown = next(iter(self._missing), self.largest + 1)
        if first_unknown < (block + 1) * BLOCK:
            return None
        return LossReport(block, self.unreported.pop(block))

    def _note_loss(self, serial: int) -> None:
        if serial > self.largest:  # The peer has restarted since.
            return
        block, place = divmod(serial, BLOCK)
        self.unreported[block] = self.unreported.get(block, 0) | 1 << place
        if len(self.unreported) > MOST_UNREPORTED:
            del self.unreported[next(iter(self.unreported))]

    def add(self, serial: int, sent: float, size: int, since_last: float, now: float) -> None:
        if sent == self._last_sent and serial != self._last_serial:
            self.pace_meter.add_pair(since_last if serial > self._last_serial else -since_last, size)
        elif self.pace_meter.pace:
            self.pace_meter.fade()
        self._last_sent = sent
        self._last_serial = serial
        self.count += 1
        self.delay_sum += now - sent
        self._recently_seen += 1
        self._service.seen += 1
        if serial > self.largest:
            if serial > self.largest + 1:
                self._note_gap(serial, now)
            self.largest = serial
            self.offset = sent - now
        elif self._missing:
            self._missing.pop(serial, None)
        if self._missing or self._service.lost:
            self._count_losses(now)

    def _note_gap(self, serial: int, now: float) -> None:
        if self.largest and len(self._missing) < MEMORY:
            skipped = range(max(self.largest + 1, serial - LONGEST_GAP), serial)
            self._missing.update(dict.fromkeys(skipped, now))

    def _count_losses(self, now: float) -> None:
        """A gap counts once it is too old to be reordering."""
        missing = self._missing
        settled = now - (self._round_trip.smoothed or UNMEASURED_ROUND_TRIP)
        while missing and missing[oldest := next(iter(missing))] <= settled:
            del missing[oldest]
            self._note_loss(oldest)
            self._recently_lost += 1
            self._service.lost += 1
        if self._recently_seen + self._recently_lost > MEMORY:
            self._recently_seen /= 2
            self._recently_lost /= 2
        lost = self._recently_lost + OWN_WEIGHT * self._service.share()
        self.loss = round(LOSS_SCALE * lost / (self._recently_lost + self._recently_seen + OWN_WEIGHT))


@dataclass(slots=True)
class Conditions:
    """What all of a service's links have in common."""

    patience: float
    messages_per_round: float  # over the whole network
    loss: ServiceLoss = field(default_factory=ServiceLoss)
    load: Load = field(default_factory=Load)
    has_lost_packets: bool = False  # Until a peer says so, the load is not worth the time that it takes to measure.


class Activity:
    """When things last happened on a link."""

    __slots__ = ("advanced", "heard", "reached", "spoke")

    def __init__(self) -> None:
        self.heard = 0.0  # A packet came.
        self.advanced = 0.0  # A new piece came.
        self.reached = 0.0  # The peer told of a new packet of ours.
        self.spoke = 0.0  # We sent a packet.

    def begin(self, now: float) -> None:
        self.heard = self.advanced = self.reached = now

    def excuse(self, seconds: float) -> None:
        """We were not listening for so long, which is not the peer's fault."""
        self.heard += seconds
        self.advanced += seconds
        self.reached += seconds


class Recovery:
    def __init__(self, conditions: Conditions, outgoing: SendQueue, activity: Activity) -> None:
        self.round_trip = RoundTrip()
        self.arrivals = Arrivals(conditions.loss, self.round_trip)
        self.congestion = CongestionControl(conditions.load)
        # What the peer reports of our packets:
        self.loss = 0.0
        self.pace = 0.0  # seconds for a byte
        self.largest_reported = 0
        self.probed = 0.0  # when we last sent something that should draw an answer
        self.backoff = 0.0  # doublings of the probe timeout
        self._largest_acked = 0
        self._unanswered = 0  # bytes sent since the peer last told of a new packet
        self._conditions = conditions
        self._outgoing = outgoing
        self._activity = activity

    def on_packet_received(self, packet: Packet, size: int, now: float) -> None:
        activity = self._activity
        sample = now - packet.sent - packet.echo
        if packet.largest and 0 < sample < self._conditions.patience:
            self.round_trip.add_sample(sample)
        self.arrivals.add(packet.serial, packet.sent, size, now - activity.heard, now)
        activity.heard = now
        if packet.largest != self.largest_reported:
            self.largest_reported = packet.largest
            self._unanswered = 0
            activity.reached = now
        self.loss = packet.loss / LOSS_SCALE
        self.pace = packet.pace if packet.pace > 0 else 0.0
        if packet.loss:
            self._conditions.has_lost_packets = True
        if packet.loss_report:
            self.congestion.on_loss_report(packet.loss_report, now)
        if self.is_congested:
            self.congestion.recover(self._time_scale(), now)

    @property
    def is_congested(self) -> bool:
        return self.congestion.share < 1

    def _time_scale(self) -> float:
        return max(self.round_trip.smoothed or UNMEASURED_ROUND_TRIP, GRANULARITY)

    def on_ack_received(self, packet: Packet) -> None:
        widest_window = max(3 * self.round_trip.least, SHORTEST_HORIZON) / self.pace if self.pace else inf
        if self._outgoing.acknowledge(packet.ack, packet.later_acks, widest_window):
            self.backoff = 0.0

    def on_packet_sent(self, serial: int, size: int, now: float) -> None:
        self._unanswered += size
        self._activity.spoke = now
        if self._conditions.has_lost_packets:
            self.congestion.on_packet_sent(serial, self._time_scale(), now)

    def on_probe_sent(self, copies: int) -> None:
        """Back off only as far as random loss does not explain the silence."""
        all_lost = max(self.loss, self.arrivals.loss / LOSS_SCALE) ** copies
        self.backoff += 1.0 if self.is_congested else (1.0 - all_lost) ** 2

    def is_overtaken(self, largest: int, packets_sent: int) -> bool:
        """The peer has had packet `largest`. Was the oldest piece in flight sent before that?"""
        if self._largest_acked < largest <= packets_sent:
            self._largest_acked = largest
        oldest = next(iter(self._outgoing.flight.values()), None)
        return oldest is not None and oldest.serial < self._largest_acked

    def loss_delay(self) -> float:
        trip = self.round_trip
        return max(TIME_THRESHOLD * max(trip.smoothed, trip.latest) + trip.variation, GRANULARITY)

    def detect_lost(self, now: float, asked: bool) -> list[int]:
        """The sequence numbers of the pieces to retransmit."""
        outgoing = self._outgoing
        overtaken = now - self.loss_delay()
        overdue = -inf
        if asked and outgoing.bytes_in_flight <= SMALL:
            # What was sent a round trip ago would have been there when the peer asked.
            overdue = now - self.round_trip.smoothed - outgoing.bytes_in_flight * self.pace
        return [
            sequence
            for sequence, sent in outgoing.flight.items()
            if (sent.serial < self._largest_acked and sent.time <= overtaken) or sent.time <= overdue
        ]

    def loss_time(self) -> float:
        """When a piece that has been overtaken will count as lost."""
        flight = self._outgoing.flight
        if not flight:
            return inf
        overtaken = [sent.time for sent in flight.values() if sent.serial < self._largest_acked]
        return min(overtaken) + self.loss_delay() + 1e-6 if overtaken else inf

    def probe_timeout(self) -> float:
        """An answer normally does the acknowledging, and it waits for the rest of its round."""
        trip = self.round_trip
        if not trip.smoothed:
            return FIRST_PROBE_TIMEOUT
        max_ack_delay = 1.5 * trip.smoothed
        if self._has_proved_lossless():
            max_ack_delay = max(max_ack_delay, self._conditions.patience / 200)
        return trip.smoothed + 4 * trip.variation + max_ack_delay + GRANULARITY

    def _has_proved_lossless(self) -> bool:
        """Then a late answer is more likely a busy peer's than a lost one."""
        return self.arrivals.count >= PROOF_PACKETS and not (self.loss or self.arrivals.loss)

    def probe_time(self) -> float:
        """When to probe, or with nothing in flight to ping, so that silence means something."""
        idle = self._conditions.patience / PINGS_PER_PATIENCE
        if not self._outgoing.flight:
            return self._activity.spoke + max(idle, self.round_trip.smoothed)
        timeout = self.probe_timeout()
        return self.probed + min(timeout * 2.0 ** min(self.backoff, 20.0), max(idle, timeout))

    def ask_time(self, now: float) -> float:
        """Most of a round has come by `now`. When is this link's part overdue?"""
        trip = self.round_trip
        delay = max(2 * trip.variation + trip.smoothed / 8, GRANULARITY)
        return max(now + delay, self.probed + trip.smoothed)

    def can_spare(self, size: int) -> bool:
        """Whether so many bytes are small beside what the link carries in a round trip."""
        if self.is_congested:
            return False
        return size + self._unanswered <= SMALL and 4 * size * self.pace <= max(self.round_trip.least, GRANULARITY)

    def copies(self, size: int, now: float) -> int:
        """How many times to send a packet."""
        patience = self._conditions.patience
        if size > SMALL or now - self._activity.heard >= patience:
            return 1
        wanted = self._copies_for_loss()
        span = self.round_trip.least
        quiet = (now - self._activity.reached) / patience
        if quiet > QUIET:
            wanted = max(wanted, int(1.5 * MOST_COPIES * quiet))
            span = patience / PINGS_PER_PATIENCE
        room = span / (2 * size * self.pace) if self.pace else inf
        if size > OVERHEAD:  # The pace may be unknown, so only bare probes go on being copied with no answer.
            room = min(room, (SMALL - self._unanswered) / size)
        return max(int(self.congestion.share * min(wanted, room, MOST_COPIES)), 1)

    def _copies_for_loss(self) -> int:
        loss = self.loss
        if self.arrivals.largest < FIRST_PACKETS:
            loss = max(loss, self.arrivals.loss / LOSS_SCALE)
        messages = self._conditions.messages_per_round
        if loss * messages <= SPOILT_ROUNDS:
            return 1
        return ceil(log(SPOILT_ROUNDS / messages) / log(min(loss, 0.99)))
