"""What one directed link does to each packet. Seeded and pure: every runtime uses this one model."""

from bisect import bisect_right
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from math import inf
from random import Random
from typing import Any

from rot_net.model.errors import InputError, check_known
from rot_net.network import units

DISTRIBUTIONS = ("uniform", "normal", "pareto")
# As netem's table: Pareto(3) less its mean of 1.5, scaled by 4/3, and ending at 4.
PARETO_SHAPE = 3.0
PARETO_SCALE = 4 / 3
PARETO_END = 4.0
LONG_WAIT = 1.0  # seconds in a queue, beyond which it counts as congested
TRACED = ("delay", "loss", "rate")

Changes = dict[str, Any]  # some fields of Faults. One that a trace sets is a table of times, values and period.


@dataclass(frozen=True, slots=True)
class Faults:
    delay: float = 0.0
    jitter: float = 0.0  # uniform: the half-width; normal: the standard deviation; pareto: the scale
    distribution: str = "uniform"
    loss: float = 0.0  # the long-run share of packets lost
    burst: float = 1.0  # the mean length of a run of losses; 1 for independent losses
    gilbert_elliott: tuple[float, ...] = ()  # p, r, bad_loss, good_loss; replaces the two above
    duplicate: float = 0.0
    reorder: float = 0.0  # the share that skips the delay
    corrupt: float = 0.0
    rate: float = 0.0  # bits a second; 0 for no limit
    queue: float = 1000.0  # packets that the link may hold, delayed ones included
    cut: bool = False

    @property
    def chain(self) -> tuple[float, ...]:
        """The Gilbert–Elliott chain, or nothing if losses are independent."""
        if self.gilbert_elliott or self.burst == 1 or self.loss == 1:
            return self.gilbert_elliott
        # A run of losses cannot be shorter, on average, than the loss rate allows.
        leave = min(1 / self.burst, (1 - self.loss) / self.loss) if self.loss else 1.0
        return leave * self.loss / (1 - self.loss), leave, 1.0, 0.0


def _distribution(value: object, place: str) -> object:
    check_known("distribution", [value], DISTRIBUTIONS, place)
    return value


def _chain(value: object, place: str) -> tuple[float, ...]:
    defaults = {"p": None, "r": None, "bad_loss": 1, "good_loss": 0}
    if not isinstance(value, Mapping) or not {"p", "r"} <= value.keys():
        raise InputError(f'{place}: needs p and r, as in {{ p = "5%", r = "25%" }}.')
    check_known("key", value, defaults, place)
    return tuple(units.share(value.get(key, default), f"{place}.{key}") for key, default in defaults.items())


def _trace(rows: object, place: str) -> Changes:
    """Each row holds until the next. The last holds as long as the one before it, and then the trace loops."""
    if (
        not isinstance(rows, list | tuple)
        or not rows
        or not all(isinstance(row, Mapping) and "time" in row for row in rows)
    ):
        raise InputError(f"{place}: a trace needs rows, each with a time and any of delay, loss and rate.")
    times: list[float] = []
    columns: dict[str, list[Any]] = {key: [] for key in TRACED if any(key in row for row in rows)}
    for number, row in enumerate(rows, 1):
        at = f"{place}, entry {number}"
        check_known("key", row, ["time", *TRACED], at)
        times.append(units.duration(row["time"], f"{at}, time", bare_seconds=True))
        if number > 1 and times[-1] < times[-2] + 1e-6:
            raise InputError(f"{at}: the times must rise.")
        for key, values in columns.items():
            if key not in row and not values:
                raise InputError(f"{at}: the first row needs a {key}.")
            values.append(READERS[key](row[key], f"{at}, {key}") if key in row else values[-1])
            if key == "rate" and not values[-1]:
                raise InputError(f"{at}: a rate of 0 would mean no limit. For an outage, give a loss of 100%.")
    if not columns:
        raise InputError(f"{place}: a trace needs one of delay, loss and rate.")
    if len(times) == 1:
        return {key: values[0] for key, values in columns.items()}
    shared = {"times": [time - times[0] for time in times], "period": 2 * times[-1] - times[-2] - times[0]}
    return {key: shared | {"values": values} for key, values in columns.items()}


def values_of(changes: Changes, key: str) -> list[float]:
    """Every value that a setting takes."""
    value = changes.get(key, 0.0)
    return value["values"] if isinstance(value, dict) else [value]


def at_time(changes: Changes, seconds: float) -> tuple[Changes, float]:
    """The settings so long after the start, and when a trace next changes them."""
    settled = dict(changes)
    until = inf
    for key in TRACED:
        if isinstance(trace := changes.get(key), dict):
            loops, within = divmod(seconds + 1e-7, trace["period"])
            row = bisect_right(trace["times"], within)
            settled[key] = trace["values"][row - 1]
            until = min(
                until, loops * trace["period"] + (trace["times"][row] if row < len(trace["times"]) else trace["period"])
            )
    return settled, until


READERS: dict[str, Callable[[object, str], object]] = {
    "delay": units.duration,
    "jitter": units.duration,
    "distribution": _distribution,
    "loss": units.share,
    "burst": units.count,
    "gilbert_elliott": _chain,
    "duplicate": units.share,
    "reorder": units.share,
    "corrupt": units.share,
    "rate": units.rate,
    "queue": units.count,
    "trace": _trace,
}


def read_changes(written: Mapping[str, object], prefix: str) -> Changes:
    """The fault settings among `written`. An error's place is `prefix` followed by the key."""
    changes = {key: READERS[key](value, prefix + key) for key, value in written.items() if key in READERS}
    traced: Any = changes.pop("trace", {})
    for key in traced.keys() & changes.keys():
        raise InputError(f"{prefix}{key}: the trace sets the {key} too. Keep one of them.")
    changes |= traced
    if "loss" in changes and "gilbert_elliott" in changes:
        raise InputError(f"{prefix}loss: gilbert_elliott sets the loss too. Keep one of them.")
    return {"gilbert_elliott": ()} | changes if "loss" in changes else changes


class Transmitter:
    """Lets packets out one after another. A link with a rate has one, and so has a node whose links share a rate."""

    def __init__(self, rate: float = 0.0) -> None:
        self.rate = rate  # bits a second; 0 for no limit
        self.wait = 0.0  # of the latest packet, before it began to leave
        self._free_at = 0.0  # when it will have let out all that waits
        self._busy_since = 0.0
        self._has_overflowed = False  # since it was last idle

    def send(self, size: int, ready: float) -> float:
        """When the packet will have left. It starts once the one before it has, so jitter cannot reorder them."""
        if ready >= self._free_at:
            self._busy_since = ready
            self._has_overflowed = False
        start = max(ready, self._free_at)
        self.wait = start - ready
        self._free_at = start + 8 * size / self.rate
        return self._free_at

    def note_overflow(self) -> None:
        self._has_overflowed = True

    def congested_for(self, now: float) -> float:
        """How long it has been busy without a break, if its queue is long or has overflowed. Otherwise 0."""
        is_congested = self.rate and now < self._free_at and (self._has_overflowed or self.wait > LONG_WAIT)
        return max(now - self._busy_since, 0.0) if is_congested else 0.0


class Channel:
    """One directed link, with its counts. A packet first passes the `uplink`, which the sender's links share."""

    def __init__(self, faults: Faults, random: Random, uplink: Transmitter | None = None) -> None:
        self.transmitter = Transmitter()
        self.uplink = uplink
        self._random = random
        self._bad = False
        self._held: list[float] = []  # when each packet leaves; those that have left are cleared out when it is full
        self.sent = self.dropped = self.duplicated = self.corrupted = self.bytes = 0
        self.set(faults)

    def set(self, faults: Faults) -> None:
        self.faults = faults
        self._chain = faults.chain
        self.transmitter.rate = faults.rate
        self.perfect = faults == _PERFECT and self.uplink is None

    def carry(self, size: int, now: float) -> list[tuple[float, int]]:
        """The copies of a packet that arrive: each one's delay, and which of its bits is flipped, or -1."""
        self.sent += 1
        self.bytes += size
        if self.perfect:
            return [(0.0, -1)]
        faults = self.faults
        chance = self._random.random
        loss = faults.loss
        if self._chain:
            enter, leave, bad_loss, good_loss = self._chain
            self._bad = chance() >= leave if self._bad else chance() < enter
            loss = bad_loss if self._bad else good_loss
        if faults.cut or (loss and chance() < loss) or (delay := self._enqueue(size, now)) < 0:
            self.dropped += 1
            return []
        copies = [(delay, -1)]
        if faults.corrupt and chance() < faults.corrupt:
            self.corrupted += 1
            copies[0] = delay, int(chance() * 8 * size)
        if faults.duplicate and chance() < faults.duplicate and (delay := self._enqueue(size, now)) >= 0:
            self.duplicated += 1
            copies.append((delay, -1))
        return copies

    def _enqueue(self, size: int, now: float) -> float:
        """How long the link holds a packet; negative if it is full."""
        faults = self.faults
        random = self._random
        if len(self._held) >= faults.queue:
            self._held = [leaves for leaves in self._held if leaves > now]
            if len(self._held) >= faults.queue:
                self.transmitter.note_overflow()
                if self.uplink:
                    self.uplink.note_overflow()
                return -1.0
        in_uplink = self.uplink.send(size, now) - now if self.uplink else 0.0
        if faults.reorder and random.random() < faults.reorder:
            return in_uplink
        delay = faults.delay
        if faults.jitter:
            if faults.distribution == "uniform":
                spread = 2 * random.random() - 1
            elif faults.distribution == "normal":
                spread = random.gauss(0.0, 1.0)
            else:
                spread = min((random.paretovariate(PARETO_SHAPE) - 1.5) * PARETO_SCALE, PARETO_END)
            delay += faults.jitter * spread
            if delay < 0:
                delay = 0.0
        delay += in_uplink
        if faults.rate:
            delay = self.transmitter.send(size, now + delay) - now
        self._held.append(now + delay)
        return delay


def flipped(packet: bytes, bit: int) -> bytes:
    damaged = bytearray(packet)
    damaged[bit // 8] ^= 1 << bit % 8
    return bytes(damaged)


_PERFECT = Faults()
