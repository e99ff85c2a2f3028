"""Emulates a slow node. Each step keeps it busy for a time, and what it sends leaves, in order, once it is free."""

from collections import Counter, deque
from collections.abc import Callable, Iterator
from math import inf
from typing import NamedTuple

from rot_net.protocol.links.link import Link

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
