"""The asyncio service: a core, its connections and its timers."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from math import inf

from rot_net.network.sockets import Sockets
from rot_net.network.switchboard import Connections, Switchboard
from rot_net.protocol.links.link import SMALL_PACKET
from rot_net.protocol.links.wire import Packet, Payload, encode
from rot_net.service.config import ServiceConfig
from rot_net.service.core import ServiceCore
from rot_net.service.reports import Orders, Report

# Steady, yet comparable between processes, so that a receiver can tell how long a packet took.
_WALL_CLOCK = time.time() - time.monotonic()
WATCHED_REPORT_EVERY = 0.25  # seconds


def clock() -> float:
    return time.monotonic() + _WALL_CLOCK


class Service:
    def __init__(
        self,
        config: ServiceConfig,
        connections: Connections,
        sockets: Sockets,
        send_report: Callable[[Report], None],
        wait: float | None = None,
    ) -> None:
        """A neighbour that has never spoken is waited for until `wait` seconds from now, or else for the patience."""
        self.config = config
        self._send_report = send_report
        self._loop = sockets.loop
        self._timer: asyncio.TimerHandle | None = None
        self._armed = inf
        self._closed = False
        self._wait_until = None if wait is None else clock() + wait
        self._renew(0)
        longest = self.core.peer.longest_packet
        self.switchboard = Switchboard(sockets, connections, self._receive, longest, config.settings.patience)
        self.switchboard.on_connected = self._on_connected
        self._loop.call_soon(self._housekeep)

    def _renew(self, generation: int) -> None:
        self.core = ServiceCore(self.config, time.time_ns(), self._carry, generation)
        self.core.urgent = True
        self._neighbour_has_begun = False
        self._last_large: dict[str, int] = {}  # for each neighbour, the serial of the last packet that was not small

    def start(self, seconds: float = 0.0) -> None:
        """Begin, unless it has already."""
        now = clock()
        grace = 0.0
        if self._wait_until is not None and self._wait_until > now:
            grace = self._wait_until - now - self.config.settings.patience
        self.core.start(now, seconds, grace)
        self._attend()

    @property
    def is_overdue(self) -> bool:
        """A neighbour has begun, so the word to start is only late. But timed faults need the time that it brings."""
        schedule = self.config.schedule
        return self._neighbour_has_begun and not (schedule.changes or schedule.pauses or schedule.lies)

    def resume(self) -> None:
        """Negotiate again, if it halted for the silence of partners that have since come back."""
        self.core.resume(clock())
        self._attend()

    def obey(self, orders: Orders) -> None:
        if orders.generation > self.core.generation:
            self._renew(orders.generation)
        for name, address in orders.addresses.items():
            self.switchboard.move(name, address)
        self.core.obey(orders, clock())
        if orders.seconds is not None:
            self.start(orders.seconds)
        self._attend()

    def report(self) -> None:
        report = self.core.report(clock(), self.switchboard.address)
        rejected = dict(Counter(report.rejected) + self.switchboard.rejected())
        self._send_report(replace(report, rejected=rejected, real_traffic=self.switchboard.real_traffic()))

    def _carry(self, peer: str, delay: float, packet: Packet | bytes, size: int) -> None:
        link = self.core.peer.links[peer]
        if size > SMALL_PACKET:
            self._last_large[peer] = link.serial
        # A datagram that overtook a large packet would make loss recovery take that for lost.
        in_stream = link.recovery.largest_reported < self._last_large.get(peer, 0)
        data = packet if isinstance(packet, bytes) else encode(packet)
        if delay:
            self._loop.call_at(self.core.peer.now - _WALL_CLOCK + delay, self._send_late, peer, data, in_stream)
        else:
            self.switchboard.send(peer, data, in_stream)

    def _send_late(self, peer: str, packet: bytes, in_stream: bool) -> None:
        if not self._closed:
            self.switchboard.send(peer, packet, in_stream)

    def _on_connected(self, name: str) -> None:
        self.core.connected(name, clock())
        self._attend()

    def _receive(self, sender: str, packet: Payload) -> bool:
        core = self.core
        self._neighbour_has_begun |= not core.started and sender in self.config.data.links
        valid = core.receive(sender, bytes(packet), len(packet), clock())
        if core.next_wake < self._armed or core.urgent:
            self._attend()
        return valid

    def _wake(self) -> None:
        now = max(clock(), self._armed)
        self._armed = inf
        self.core.wake(now)
        self._attend()

    def _attend(self) -> None:
        if self.core.next_wake < self._armed:
            if self._timer:
                self._timer.cancel()
            self._armed = self.core.next_wake
            self._timer = self._loop.call_at(self._armed - _WALL_CLOCK, self._wake)
        if self.core.urgent:
            self.report()

    def _housekeep(self) -> None:
        if not self._closed:
            self.switchboard.maintain()
            pause = WATCHED_REPORT_EVERY if self.config.watch else self.config.settings.patience / 40
            self._loop.call_later(pause, self._housekeep)
            self.report()

    def close(self) -> None:
        self._closed = True
        if self._timer:
            self._timer.cancel()
        self.switchboard.close()
