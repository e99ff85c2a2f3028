"""What one end of a link measures: the round trip, and the loss and pace of the packets that reach it."""

from math import inf, sqrt

UNMEASURED_ROUND_TRIP = 0.1  # seconds
MEMORY = 600  # packets over which loss is measured
LONGEST_GAP = 32  # A longer run of losses is an outage, and says little of the loss rate.
OWN_WEIGHT = 150  # packets after which a link's own losses count for as much as its service's
LOSS_SCALE = 255  # A header gives the loss as so many parts of this.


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

    def restart(self) -> None:
        """The peer counts its packets from 1 again."""
        self.largest = 0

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
            self._recently_lost += 1
            self._service.lost += 1
        if self._recently_seen + self._recently_lost > MEMORY:
            self._recently_seen /= 2
            self._recently_lost /= 2
        lost = self._recently_lost + OWN_WEIGHT * self._service.share()
        self.loss = round(LOSS_SCALE * lost / (self._recently_lost + self._recently_seen + OWN_WEIGHT))
