"""What a scenario does to one service: faults on its outgoing links, slow steps and lies.

Times are from the run's start.
"""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache
from math import inf
from random import Random
from typing import Any

from rot_net.audit.result import Row
from rot_net.methods.plugin import Plugin
from rot_net.network.faults import Changes, Channel, Faults, Transmitter, at_time
from rot_net.network.scenario import Compute
from rot_net.network.timeline import Schedule
from rot_net.protocol.byzantine.liars import Liar, built_in_liar
from rot_net.protocol.links.wire import ASK, MORE, Packet
from rot_net.protocol.negotiation.guard import call, lend
from rot_net.protocol.negotiation.messages import Kind
from rot_net.protocol.peers.peer import Peer
from rot_net.protocol.peers.timers import StepTime

Lie = tuple[float, float, str, float]  # from, until, how, by
HasPassed = Callable[[float], bool]  # whether a moment of the run has come


@lru_cache(maxsize=256)
def _shared_faults(changes: tuple[tuple[str, Any], ...]) -> Faults:
    """Thousands of links have the same faults, so they share one object."""
    return Faults(**dict(changes))


def _faults(changes: Changes) -> Faults:
    hashable = ((key, tuple(value) if isinstance(value, list) else value) for key, value in changes.items())
    return _shared_faults(tuple(hashable))


class EmulatedLinks:
    """A channel to each neighbour. Its faults are the defaults, then the scenario's changes, then the live page's."""

    def __init__(self, schedule: Schedule, neighbours: Iterable[str], random: Random) -> None:
        at_start = _faults(at_time(schedule.defaults, 0.0)[0])
        uplink = Transmitter(schedule.rate) if schedule.rate else None
        self.channels = {name: Channel(at_start, random, uplink) for name in neighbours}
        self._defaults = schedule.defaults
        self._to_come = deque(schedule.changes)
        self._scheduled: dict[str, Changes] = {}
        self._live: Mapping[str, Changes] = {}
        self._refresh_at = 0.0  # when a recorded link next changes, or 0 if anything else has

    def set_live(self, faults: Mapping[str, Changes]) -> bool:
        """Returns whether that is a change."""
        if faults == self._live:
            return False
        self._live = faults
        self._refresh_at = 0.0
        return True

    def follow(self, seconds: float, has_passed: HasPassed) -> float:
        """Bring the faults up to date. Returns when they next change."""
        while self._to_come and has_passed(self._to_come[0][0]):
            _, name, changes = self._to_come.popleft()
            self._scheduled[name] = changes
            self._refresh_at = 0.0
        if has_passed(self._refresh_at):
            self._refresh_at = min([self._refresh(name, seconds) for name in self.channels], default=inf)
        return min(self._to_come[0][0] if self._to_come else inf, self._refresh_at)

    def _refresh(self, name: str, seconds: float) -> float:
        changes = self._defaults | self._scheduled.get(name, {}) | self._live.get(name, {})
        settled, until = at_time(changes, seconds)
        self.channels[name].set(_faults(settled))
        return until


def bottleneck(channel: Channel, now: float) -> Transmitter | None:
    """The link's own transmitter or its sender's uplink, whichever is congested and holds packets longer."""
    congested = [one for one in (channel.transmitter, channel.uplink) if one and one.congested_for(now)]
    return max(congested, key=lambda one: one.wait, default=None)


def describe_congestion(sender: str, channels: Mapping[str, Channel], now: float) -> str:
    """A sentence on the most congested of a service's links, or nothing."""
    congested = {name: found for name, channel in channels.items() if (found := bottleneck(channel, now))}
    if not congested:
        return ""
    receiver = max(congested, key=lambda name: congested[name].congested_for(now))
    worst = congested[receiver]
    link = f"uplink of {sender}" if worst is channels[receiver].uplink else f"link {sender} → {receiver}"
    return (
        f"The {link} is congested: it was sent more than its {worst.rate / 1e3:,g} kbit/s "
        f"for {worst.congested_for(now):.3g}s, and a packet waits {worst.wait:.3g}s in its queue."
    )


def step_time(compute: Compute, random: Random) -> StepTime | None:
    """None for a node whose steps take no time."""
    if not any(compute):
        return None
    return lambda: max(compute.seconds + random.uniform(-compute.jitter, compute.jitter), 0.0)


class ScheduledLies:
    """Hands a service to its liars, and takes it back, as the scenario and the observer say."""

    def __init__(self, scheduled: Iterable[Lie], own: Plugin[Liar] | None, random: Random) -> None:
        self.has_lied = False  # by a scenario or an order
        self._scheduled = list(scheduled)
        self.lies = self._scheduled
        self._own = own
        self._random = random
        self._liars: dict[object, Liar] = {}

    def __bool__(self) -> bool:
        return bool(self.lies or self._own)

    def set_live(self, ordered: Iterable[Lie]) -> bool:
        """Returns whether that is a change."""
        before = self.lies
        self.lies = [*self._scheduled, *ordered]
        return self.lies != before

    def follow(self, peer: Peer, has_passed: HasPassed) -> None:
        data = peer.machine.true_data.as_one_side
        liars: dict[object, Liar] = {}
        for lie in self.lies:
            begin, end, how, by = lie
            if has_passed(begin) and not has_passed(end):
                liars[lie] = self._liars.get(lie) or built_in_liar(how, by, data, self._random)
                self.has_lied = True
        if own := self._own:
            liars[own.name] = self._liars.get(own.name) or call(own.kind, lend(data, own.kind), self._random)
        if liars != self._liars:
            self._liars = liars
            peer.takeover.set_liars(peer.machine, liars.values())


def install_link_hooks(peer: Peer, plugins: Mapping[str, Plugin[Liar]], seed: str) -> None:
    """Each link has its own instance, and its own random numbers."""
    data = peer.machine.true_data.as_one_side
    peer.link_hooks.hooks = {
        name: call(plugin.kind, lend(data, plugin.kind), Random(f"{seed}/link/{name}"))
        for name, plugin in plugins.items()
    }


def trace_row(packet: Packet, size: int, copies: list[tuple[float, int]], rounds: int) -> Row:
    """What a trace says of a packet, and of the copies that its link let through."""
    kinds = [_kind_name(piece.kind) for piece in packet.pieces] or ["ask" if packet.flags & ASK else "ping"]
    fate = "dropped"
    if copies:
        _, flipped_bit = copies[0]
        fate = "delivered" if flipped_bit < 0 else "corrupted"
    return {
        "kind": kinds[0],
        "kinds": kinds,
        "epoch": packet.epoch,
        "sequence": packet.pieces[0].sequence if packet.pieces else 0,
        "round": rounds,
        "bytes": size,
        "fate": fate,
        "delays": [round(delay, 9) for delay, _ in copies],
    }


def _kind_name(kind: int) -> str:
    known = Kind(kind & ~MORE)
    return "proposal" if known is Kind.CUTS else sys.intern(known.name.lower())
