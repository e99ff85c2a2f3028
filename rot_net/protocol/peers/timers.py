"""The parts of a service that watch the clock: its failure detector, and the emulation of a slow processor.

A neighbour from which no packet has come for `patience` seconds is taken to be gone. Idle links send pings, so silence
means something. A slow node is busy for a time after each step, and what it sends leaves in order once it is free.
"""

from collections import Counter, deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from math import inf
from statistics import median
from typing import NamedTuple

from rot_net.protocol.links.link import Link

DEAF_AFTER = 3  # times the patience
LONGEST_WAIT = 30  # times the patience, with partners that are alive and say nothing new


class FailureDetector:
    def __init__(self, patience: float, grace: float = 0.0) -> None:
        """A neighbour that has never spoken may still be starting, and gets `grace` seconds more, or less."""
        self._patience = patience
        self._grace = grace

    def is_silent(self, link: Link, now: float) -> bool:
        if not link.incarnation:
            return link.activity.heard < now - self._patience - self._grace
        return link.activity.heard < now - self._patience or self._is_deaf(link, now)

    def _is_deaf(self, link: Link, now: float) -> bool:
        """Nothing of ours reaches it. It would normally give us up first, but not if it has already finished."""
        return max(link.activity.reached, link.activity.advanced) < now - DEAF_AFTER * self._patience

    def is_suspect(self, link: Link, now: float) -> bool:
        """Links that broke together do not all run out of patience at the same instant."""
        return link.activity.heard < now - self._patience / 2

    def are_stuck(self, links: Collection[Link], now: float) -> bool:
        """Whether these neighbours have sent packets, but no new message, for far too long."""
        advanced = max((link.activity.advanced for link in links), default=now)
        return now - advanced > LONGEST_WAIT * self._patience + max(self._grace, 0.0)


SHORTEST_TICK = 0.002  # seconds
ATTACKERS_SHARE = 0.1  # of the patience: how long an attacker may hold its victim up, beyond doubling the run's time


class TickInbox:
    """The ticks of free pacing that come on one link. One that is older than the newest is ignored."""

    __slots__ = ("serial", "time")

    def __init__(self) -> None:
        self.serial = 0  # of the packet with the last tick that counted
        self.time = 0.0

    def share(self, link: Link, now: float) -> float:
        """Many ticks at once are in flight on a slow link. In full, they would add up to no damping at all."""
        round_trip = link.recovery.round_trip.smoothed
        return min(4 * (now - self.time) / round_trip, 1.0) if round_trip else 1.0


def tick_length(links: Iterable[Link]) -> float:
    """About the time that a message takes on a service's typical link."""
    trips = [trip for link in links if (trip := link.recovery.round_trip.smoothed)]
    return max(median(trips) / 2 if trips else 0.0, SHORTEST_TICK)


class AttackerAllowance:
    """How long a target in lockstep goes on waiting for its attackers, before it fails over."""

    def __init__(self, patience: float, began: float) -> None:
        self.is_waiting = False
        self._allowed = ATTACKERS_SHARE * patience
        self._began = began
        self._waiting_since = inf
        self._waited = 0.0  # for attackers alone, before the present wait

    def toggle(self, now: float) -> None:
        """A wait has begun, or ended."""
        self._waited += max(now - self._waiting_since, 0.0)
        self.is_waiting = not self.is_waiting
        self._waiting_since = now if self.is_waiting else inf

    def excuse(self, seconds: float) -> None:
        self._waiting_since += seconds

    def deadline(self) -> float:
        if not self.is_waiting:
            return inf
        useful = self._waiting_since - self._began - self._waited
        left = self._allowed + useful - self._waited
        return self._waiting_since + min(max(left, 0.0), 2 * self._allowed)


class StragglerRequests:
    """On a lossy network, asks the few neighbours that a round still waits for to retransmit."""

    def __init__(self, links: Mapping[str, Link]) -> None:
        self.asking: list[str] = []
        self._links = links

    def update(self, stragglers: list[str], round_moved_on: bool, now: float) -> float:
        """Returns when the first new request is due."""
        if stragglers == self.asking and not round_moved_on:
            return inf
        for name in self.asking:
            # Once the round has moved on, the same neighbour is late for another message.
            if round_moved_on or name not in stragglers:
                self._links[name].stop_asking()
        self.asking = stragglers
        soonest = inf
        for name in stragglers:
            soonest = min(soonest, self._links[name].ask_when_overdue(now))
        return soonest


StepTime = Callable[[], float]  # draws the seconds that a step takes


class Held(NamedTuple):
    due: float
    link: Link
    stream: int  # which of the link's streams it was meant for
    kind: int
    payload: bytes


class Processor:
    def __init__(self, step_time: StepTime | None, least_wait: float = 0.0) -> None:
        self.busy_until = -inf
        self._step_time = step_time
        self._least_wait = least_wait
        self._step: object = None
        self._held = deque[Held]()
        self._counts = Counter[str]()

    @property
    def next_due(self) -> float:
        return self._held[0].due if self._held else inf

    def waiting_for(self, name: str) -> int:
        return self._counts[name]

    def note_step(self, step: object, now: float) -> None:
        """All the messages of one step name it alike, so that it counts once."""
        if self._step_time and step != self._step:
            self._step = step
            self.busy_until = max(self.busy_until, now) + self._step_time()

    def hold(self, link: Link, kind: int, payload: bytes, now: float) -> None:
        self._held.append(Held(max(self.busy_until, now + self._least_wait), link, link.streams, kind, payload))
        self._counts[link.name] += 1

    def release(self, now: float) -> Iterator[Held]:
        """What is due. A message for a stream that has since been dropped goes with that stream."""
        while self.next_due <= now:
            held = self._held.popleft()
            self._counts[held.link.name] -= 1
            if held.stream == held.link.streams:
                yield held
