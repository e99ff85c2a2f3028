"""What one directed link does to each packet. Seeded and pure: every runtime uses this one model."""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from random import Random
from typing import Any

from rot_net.model.errors import InputError, unknown
from rot_net.network import units

DISTRIBUTIONS = ("uniform", "normal", "pareto")
PARETO_SHAPE = 3.0  # as netem's table; Pareto(3) has mean 1.5 and standard deviation √0.75

Changes = dict[str, Any]  # some fields of Faults


@dataclass(frozen=True, slots=True)
class Faults:
    delay: float = 0.0
    jitter: float = 0.0  # uniform: the half-width; normal and pareto: the standard deviation
    distribution: str = "uniform"
    loss: float = 0.0  # the long-run share of packets lost
    burst: float = 1.0  # the mean length of a run of losses; 1 for independent losses
    gilbert_elliott: tuple[float, ...] = ()  # p, r, bad_loss, good_loss; replaces the two above
    duplicate: float = 0.0
    reorder: float = 0.0  # the share that skips the delay
    corrupt: float = 0.0
    rate: float = 0.0  # bits a second; 0 for no limit
    queue: float = 1000.0  # packets that may wait for the rate limit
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
    if value not in DISTRIBUTIONS:
        raise InputError(f"{place}: {unknown('distribution', value, DISTRIBUTIONS)}")
    return value


def _chain(value: object, place: str) -> tuple[float, ...]:
    defaults = {"p": None, "r": None, "bad_loss": 1, "good_loss": 0}
    if not isinstance(value, Mapping) or not {"p", "r"} <= value.keys():
        raise InputError(f'{place}: needs p and r, as in {{ p = "5%", r = "25%" }}.')
    for key in value.keys() - defaults.keys():
        raise InputError(f"{place}: {unknown('key', key, defaults)}")
    return tuple(units.share(value.get(key, default), f"{place}.{key}") for key, default in defaults.items())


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
}


def read_changes(written: Mapping[str, object], prefix: str) -> Changes:
    """The fault settings among `written`. An error's place is `prefix` followed by the key."""
    changes = {key: READERS[key](value, prefix + key) for key, value in written.items() if key in READERS}
    if "loss" in changes and "gilbert_elliott" in changes:
        raise InputError(f"{prefix}loss: gilbert_elliott sets the loss too. Keep one of them.")
    return {"gilbert_elliott": ()} | changes if "loss" in changes else changes


class Channel:
    """One directed link, with its counts."""

    __slots__ = (
        "_backlog",
        "_bad",
        "_chain",
        "_random",
        "bytes",
        "corrupted",
        "dropped",
        "duplicated",
        "faults",
        "perfect",
        "sent",
    )

    def __init__(self, faults: Faults, random: Random) -> None:
        self._random = random
        self._bad = False
        self._backlog: deque[float] | None = None  # when each waiting packet will have left
        self.sent = self.dropped = self.duplicated = self.corrupted = self.bytes = 0
        self.set(faults)

    def set(self, faults: Faults) -> None:
        self.faults, self._chain, self.perfect = faults, faults.chain, faults == _PERFECT

    def carry(self, packet: bytes, now: float) -> list[tuple[float, bytes]]:
        """The copies of a packet that arrive, each with its delay."""
        self.sent += 1
        self.bytes += len(packet)
        if self.perfect:
            return [(0.0, packet)]
        faults, chance = self.faults, self._random.random
        loss = faults.loss
        if self._chain:
            enter, leave, bad_loss, good_loss = self._chain
            self._bad = chance() >= leave if self._bad else chance() < enter
            loss = bad_loss if self._bad else good_loss
        if faults.cut or (loss and chance() < loss):
            self.dropped += 1
            return []
        wait = self._queue(len(packet), now) if faults.rate else 0.0
        if wait < 0:
            self.dropped += 1
            return []
        copies = [(wait + self._delay(), packet)]
        if faults.corrupt and chance() < faults.corrupt:
            self.corrupted += 1
            damaged = bytearray(packet)
            damaged[int(chance() * len(packet))] ^= 1 << int(chance() * 8)
            copies[0] = copies[0][0], bytes(damaged)
        if faults.duplicate and chance() < faults.duplicate:
            self.duplicated += 1
            copies.append((wait + self._delay(), packet))
        return copies

    def _queue(self, size: int, now: float) -> float:
        """How long until the rate limit has let the packet out; negative if the queue is full."""
        backlog = self._backlog = self._backlog or deque()
        while backlog and backlog[0] <= now:
            backlog.popleft()
        if len(backlog) >= self.faults.queue:
            return -1.0
        backlog.append((backlog[-1] if backlog else now) + 8 * size / self.faults.rate)
        return backlog[-1] - now

    def _delay(self) -> float:
        faults, random = self.faults, self._random
        if faults.reorder and random.random() < faults.reorder:
            return 0.0
        if not faults.jitter:
            return faults.delay
        if faults.distribution == "uniform":
            spread = 2 * random.random() - 1
        elif faults.distribution == "normal":
            spread = random.gauss(0.0, 1.0)
        else:
            spread = (random.paretovariate(PARETO_SHAPE) - 1.5) / 0.75**0.5
        delay = faults.delay + faults.jitter * spread
        return delay if delay > 0 else 0.0


_PERFECT = Faults()
