"""A service in a process of its own, reporting to an observer elsewhere if there is one."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

from rot_net.network.keys import Contact
from rot_net.network.transport import Dialler, Sockets
from rot_net.protocol.links.wire import BadPacket, OtherVersion, Payload
from rot_net.protocol.negotiation.direct import warm_up
from rot_net.service.config import ServiceConfig
from rot_net.service.live import Connections, Service
from rot_net.service.obedience import Obedience
from rot_net.service.reports import Orders, Report, pack, read_orders

OBSERVER = "observer"
WAIT_FOR_OBSERVER = 3.0  # seconds before a service that may start alone does so
START_GRACE = 120.0  # seconds that independently started services allow each other to come up
Returned = TypeVar("Returned")


def run_loop(main: Coroutine[Any, Any, Returned]) -> Returned:
    """Like asyncio.run, on a loop that can watch ZeroMQ's descriptors on every platform."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(main)


_warn_once = cache(logging.getLogger("rot_net").warning)


@dataclass(frozen=True)
class Operator:
    """Whoever started a service by itself, and reads its log."""

    on_report: Callable[[Report], None]
    log: Callable[[str], None]


class _ObserverLine:
    """A service's line to the observer, if it has one."""

    def __init__(
        self,
        sockets: Sockets,
        connections: Connections,
        observer: Contact | None,
        obey: Callable[[Orders], None],
        redial: float,
    ) -> None:
        self._loop = sockets.loop
        self._obey = obey
        self._heard = self._loop.time()
        contacts = {OBSERVER: observer} if observer else {}
        longest_orders = (1 << 20) + 1024 * len(connections.contacts)
        self.dialler = Dialler(sockets, connections.secret, contacts, self._receive, longest_orders, redial)

    @property
    def is_silent(self) -> bool:
        return not self.dialler.contacts or self._loop.time() > self._heard + WAIT_FOR_OBSERVER

    def send(self, report: Report) -> None:
        if self.dialler.contacts:
            self.dialler.send(OBSERVER, pack(report))

    def _receive(self, _: str, data: Payload) -> bool:
        try:
            orders = read_orders(data)
        except OtherVersion as refusal:
            _warn_once(refusal.explain("The observer"))
            return False
        except BadPacket:
            return False
        self._heard = self._loop.time()
        self._obey(orders)
        return True


async def serve(
    config: ServiceConfig,
    connections: Connections,
    observer: Contact | None,
    dismissed: asyncio.Event,
    operator: Operator | None = None,
) -> None:
    """Run until `dismissed` is set.

    A launcher's service starts on the observer's word, learns addresses from it and is dismissed by it. One with an
    `operator` has its addresses already, and waits for the word only while the observer answers.
    """
    warm_up([config.data], _warn_once if operator else lambda _: None)
    obedience = Obedience(config.obeys, operator.log) if operator else None

    def obey(orders: Orders) -> None:
        orders = obedience.admit(orders) if obedience else orders
        service.obey(orders)
        if orders.dismiss:
            dismissed.set()

    def send_report(report: Report) -> None:
        if operator:
            operator.on_report(report)
        line.send(report)

    with ExitStack() as stack:
        sockets = stack.enter_context(closing(Sockets()))
        line = _ObserverLine(sockets, connections, observer, obey, redial=config.settings.patience / 8)
        stack.callback(line.dialler.close)
        service = Service(config, connections, sockets, send_report, grace=START_GRACE if operator else 0.0)
        stack.callback(service.close)
        while not dismissed.is_set():
            line.dialler.maintain()
            if operator and line.is_silent:
                service.start()
            await wait_for(dismissed, 0.25)


async def wait_for(event: asyncio.Event, seconds: float) -> None:
    """Wait for the event, but no longer than this."""
    try:
        async with asyncio.timeout(seconds):
            await event.wait()
    except TimeoutError:
        pass
