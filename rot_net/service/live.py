"""The asyncio service: a core, its sockets and its timers."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf

from rot_net.network.keys import Contact
from rot_net.network.transport import Dialler, Listener, Sockets
from rot_net.protocol.links.wire import Packet, Payload, encode
from rot_net.service.config import ServiceConfig
from rot_net.service.core import ServiceCore
from rot_net.service.reports import Orders, Report

# Steady, yet comparable between processes, so that a receiver can tell how long a packet took.
_WALL_CLOCK = time.time() - time.monotonic()
EARLY = 4  # packets that wait for a neighbour to dial


def clock() -> float:
    return time.monotonic() + _WALL_CLOCK


@dataclass(frozen=True)
class Connections:
    """How a service meets its neighbours. Targets listen; sources and attackers dial."""

    secret: str
    contacts: dict[str, Contact]
    listen: str = "127.0.0.1:0"


class Service:
    def __init__(
        self,
        config: ServiceConfig,
        connections: Connections,
        sockets: Sockets,
        send_report: Callable[[Report], None],
        grace: float = 0.0,
    ) -> None:
        self.config = config
        self._send_report = send_report
        self._loop = sockets.loop
        self._timer: asyncio.TimerHandle | None = None
        self._armed = inf
        self._closed = False
        self._grace_until = clock() + grace  # Until then, a neighbour that has never spoken may still be starting.
        self._renew(0)
        longest = self.core.peer.longest_packet
        self.address = ""
        self._transport: Listener | Dialler
        if config.data.role == "target":
            self._transport = Listener(
                sockets, connections.listen, connections.secret, connections.contacts, self._receive, longest
            )
            self._transport.hold_early_frames(EARLY)
            self.address = self._transport.address
        else:
            redial = config.settings.patience / 8
            self._transport = Dialler(
                sockets, connections.secret, dict(connections.contacts), self._receive, longest, redial
            )
        self._loop.call_soon(self._housekeep)

    def _renew(self, generation: int) -> None:
        self.core = ServiceCore(self.config, time.time_ns(), self._carry, generation)
        self.core.urgent = True

    def start(self, seconds: float = 0.0) -> None:
        """Begin, unless it has already."""
        self.core.start(clock(), seconds, grace=max(self._grace_until - clock(), 0.0))
        self._attend()

    def obey(self, orders: Orders) -> None:
        if orders.generation > self.core.generation:
            self._renew(orders.generation)
        if isinstance(self._transport, Dialler):
            contacts = self._transport.contacts
            moved = {
                name: address
                for name, address in orders.addresses.items()
                if name in contacts and contacts[name].address != address
            }
            if moved:
                contacts.update({name: replace(contacts[name], address=address) for name, address in moved.items()})
                self._transport.maintain()
        self.core.obey(orders, clock())
        if orders.seconds is not None:
            self.start(orders.seconds)
        self._attend()

    def report(self) -> None:
        for cause, count in (("unknown_key", self._transport.refused), ("endless", self._transport.endless)):
            if count:
                self.core.peer.rejected[cause] = count
        self._send_report(self.core.report(clock(), self.address))

    def _carry(self, peer: str, delay: float, packet: Packet | bytes, size: int) -> None:
        packet = packet if isinstance(packet, bytes) else encode(packet)
        if delay:
            self._loop.call_at(self.core.peer.now - _WALL_CLOCK + delay, self._send_late, peer, packet)
        else:
            self._transport.send(peer, packet)

    def _send_late(self, peer: str, packet: bytes) -> None:
        if not self._closed:
            self._transport.send(peer, packet)

    def _receive(self, sender: str, packet: Payload) -> bool:
        core = self.core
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
            if isinstance(self._transport, Dialler):
                self._transport.maintain()
            pause = 0.25 if self.config.watch else self.config.settings.patience / 40
            self._loop.call_later(pause, self._housekeep)
            self.report()

    def close(self) -> None:
        self._closed = True
        if self._timer:
            self._timer.cancel()
        self._transport.close()
