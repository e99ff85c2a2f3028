"""The asyncio service: a core, its connections and its timers."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from math import inf

from rot_net.network.connections import ConnectionManager, Connections
from rot_net.network.sockets import Sockets
from rot_net.protocol.links.wire import Packet, Payload, encode
from rot_net.service.config import NOT_YET, ServiceConfig
from rot_net.service.core import ServiceCore
from rot_net.service.reports import Orders, Report
from rot_net.service.updates import Revision, ordered_revision, updated_connections
from rot_net.service.worker import worker_of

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
        """A neighbour that has never spoken gets `wait` seconds to do so, or else the patience."""
        self._first = config, connections
        self._sockets = sockets
        self._send_report = send_report
        self._loop = sockets.loop
        self._timer: asyncio.TimerHandle | None = None
        self._armed = inf
        self._closed = False
        self._is_busy = False
        self._wait = wait
        self.worker = worker_of(self._loop)
        self._put_in_force(ServiceCore(config, time.time_ns(), self._carry))
        self._connect(connections)
        self.worker.on_busy.add(self._keep_alive)
        self._loop.call_soon(self._housekeep)

    @property
    def config(self) -> ServiceConfig:
        return self.core.config

    def _put_in_force(self, core: ServiceCore) -> None:
        self.core = core
        core.urgent = True
        core.peer.compute = self.worker.compute
        self._version = core.config.version  # NOT_YET once it is known that another is in force
        self._neighbour_has_begun = False

    def _connect(self, connections: Connections) -> None:
        longest = self.core.peer.longest_packet
        patience = self.config.settings.patience
        self.connection_manager = ConnectionManager(self._sockets, connections, self._receive, longest, patience)
        self.connection_manager.on_connected = self._on_connected
        self._wait_until = None if self._wait is None else clock() + self._wait

    def reconfigure(self, revision: Revision) -> None:
        """Become a new incarnation, which waits for `start`. An observer's order and a party's save both end here."""
        self.report()
        incarnation = max(time.time_ns(), self.core.peer.incarnation + 1)  # The clock may have been set back.
        self._put_in_force(revision.core(self.core, incarnation, self._carry))
        if revision.connections:
            self.connection_manager.close()
            self._connect(revision.connections)

    def start(self, seconds: float = 0.0) -> None:
        """Begin, unless it has already, or is to join with an update."""
        if self._version == NOT_YET:
            return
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
        """Raises BadPacket if an update makes no sense."""
        if not self._catch_up(orders):
            self._version = NOT_YET
            self.core.obey(Orders(stop=True), clock())
            self._attend()
            return
        for name, address in orders.addresses.items():
            self.connection_manager.move(name, address)
        self.core.obey(orders, clock())
        if orders.seconds is not None:
            self.start(orders.seconds)
        self._attend()

    def _catch_up(self, orders: Orders) -> bool:
        """Move to the orders' generation, and to their version of the problem. Returns whether it has that version."""
        is_new_generation = orders.generation > self.core.generation
        if not is_new_generation and orders.version == self._version:
            return True
        first_config, first_connections = self._first
        revision = ordered_revision(first_config, orders)
        if revision is None:
            return False
        if revision.config is not self.config:
            revision = replace(revision, connections=updated_connections(first_connections, revision.config.data))
        generation = max(orders.generation, self.core.generation)
        self.reconfigure(
            replace(revision, generation=generation, carries_over=revision.carries_over and not is_new_generation)
        )
        return True

    def report(self) -> None:
        report = self.core.report(clock(), self.connection_manager.address)
        rejected = dict(Counter(report.rejected) + self.connection_manager.rejected())
        self._send_report(
            replace(
                report, version=self._version, rejected=rejected, real_traffic=self.connection_manager.real_traffic()
            )
        )

    def _carry(self, peer: str, delay: float, packet: Packet | bytes, size: int) -> None:
        in_stream = self.core.peer.links[peer].needs_stream
        data = packet if isinstance(packet, bytes) else encode(packet)
        if delay and not self._is_busy:
            due = self.core.peer.now - _WALL_CLOCK + delay
            self._loop.call_at(due, self._send_late, self.connection_manager, peer, data, in_stream)
        else:
            self.connection_manager.send(peer, data, in_stream)

    def _send_late(self, connection_manager: ConnectionManager, peer: str, packet: bytes, in_stream: bool) -> None:
        if connection_manager is self.connection_manager and not self._closed:
            connection_manager.send(peer, packet, in_stream)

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

    def _keep_alive(self, seconds: float) -> None:
        """No timer runs meanwhile, so these packets skip an emulated delay."""
        self._is_busy = True
        self.core.keep_alive(clock(), seconds)
        self._is_busy = False
        self.report()

    def _housekeep(self) -> None:
        if not self._closed:
            self.connection_manager.maintain()
            pause = WATCHED_REPORT_EVERY if self.config.watch else self.config.settings.patience / 40
            self._loop.call_later(pause, self._housekeep)
            self.report()

    def close(self) -> None:
        self._closed = True
        self.worker.on_busy.discard(self._keep_alive)
        if self._timer:
            self._timer.cancel()
        self.connection_manager.close()
