"""A service in a process of its own, reporting to an observer elsewhere if there is one."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import cache
from typing import Any, Protocol, TypeVar

from rot_net.model.errors import InputError
from rot_net.network.connections import Connections
from rot_net.network.dialler import Dialler, DialOptions
from rot_net.network.keys import Contact
from rot_net.network.sockets import Sockets
from rot_net.protocol.links.wire import BadPacket, OtherVersion, Payload
from rot_net.protocol.negotiation.direct import warm_up
from rot_net.service.config import ServiceConfig
from rot_net.service.live import Service
from rot_net.service.reports import Orders, Report, pack, read_orders

# Every order that changes what a service sends or who its partners are, or that asks for its record.
_ORDERS = {
    "generation": "start the run again",
    "stop": "stop",
    "faults": "change the faults on its links",
    "lies": "lie",
    "show_record": "hand over its record",
    "evicted": "evict",
    "give_up": "give up partners",
    "version": "take an update of its data",
}
_NO_ORDERS = Orders()
_LONGEST_DETAIL = 200
OBSERVER = "observer"
WAIT_FOR_OBSERVER = 3.0  # seconds before a service that may start alone does so
ATTEND_EVERY = 0.1  # seconds
Returned = TypeVar("Returned")
_warn_once = cache(logging.getLogger("rot_net").warning)


class ControlPolicy:
    """Which of the observer's orders a service that runs by itself takes. Its operator sees every one in the log."""

    def __init__(self, obeys: bool, log: Callable[[str], None]) -> None:
        self._obeys = obeys
        self._log = log
        self._last = _NO_ORDERS

    def admit(self, orders: Orders) -> Orders:
        """The part of these orders to act on.

        Any service takes the word to start, and sends its share of the plan again if that was lost. None takes its
        neighbours' addresses from the observer, or lets it end the process.
        """
        self._log_changes(orders)
        if self._obeys:
            return replace(orders, addresses={}, dismiss=False)
        return Orders(seconds=orders.seconds, resend=bool(orders.resend))

    def _log_changes(self, orders: Orders) -> None:
        """The observer repeats its orders, so only news is logged."""
        for key, words in _ORDERS.items():
            given = getattr(orders, key)
            if given not in (getattr(self._last, key), getattr(_NO_ORDERS, key)):
                detail = "" if isinstance(given, int) else f": {str(given)[:_LONGEST_DETAIL]}"
                self._log(f"{'obeyed' if self._obeys else 'refused'} the observer's order to {words}{detail}")
        self._last = orders


def run_loop(main: Coroutine[Any, Any, Returned]) -> Returned:
    """Like asyncio.run, on a loop that can watch ZeroMQ's descriptors on every platform."""
    try:
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            return runner.run(main)
    except ValueError as error:
        if "too many file descriptors in select" not in str(error):
            raise
        raise InputError(
            "this run has more than the 512 sockets that one process can watch on Windows. "
            "Give fewer --services, or use --runtime virtual, or run it under WSL."
        ) from error


class Operator(Protocol):
    """Whoever started a service by itself, and follows it."""

    wait: float  # seconds for which late neighbours are waited for

    def log(self, line: str) -> None: ...

    def on_report(self, service: Service, report: Report) -> None: ...

    def attend(self, service: Service) -> None:
        """Called several times a second."""


class _ObserverLine:
    """A service's line to the observer, if it has one."""

    def __init__(
        self,
        sockets: Sockets,
        connections: Connections,
        observer: Contact | None,
        obey: Callable[[Orders], None],
        config: ServiceConfig,
    ) -> None:
        self._loop = sockets.loop
        self._obey = obey
        self._heard = self._loop.time()
        neighbours = len(connections.contacts) + len(connections.later_contacts)
        longest_orders = (1 << 20) + 1024 * neighbours + config.update_bytes
        redial = config.settings.patience / 8
        dialling = DialOptions(sockets, connections.secret, self._receive, longest_orders, redial)
        self._line = Dialler(OBSERVER, observer, dialling) if observer else None

    @property
    def is_silent(self) -> bool:
        return not self._line or self._loop.time() > self._heard + WAIT_FOR_OBSERVER

    def maintain(self) -> None:
        if self._line:
            self._line.maintain()

    def send(self, report: Report) -> None:
        if self._line:
            self._line.send(pack(report))

    def close(self) -> None:
        if self._line:
            self._line.close()

    def _receive(self, _: str, data: Payload) -> bool:
        try:
            self._obey(read_orders(data))
        except OtherVersion as refusal:
            _warn_once(refusal.explain("The observer"))
            return False
        except BadPacket:
            return False
        self._heard = self._loop.time()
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
    `operator` has its addresses already, and waits for the word only while the observer answers and no partner has
    begun.
    """
    warm_up([config.data], _warn_once if operator else lambda _: None)
    policy = ControlPolicy(config.obeys, operator.log) if operator else None

    def obey(orders: Orders) -> None:
        orders = policy.admit(orders) if policy else orders
        service.obey(orders)
        if orders.dismiss:
            dismissed.set()

    def send_report(report: Report) -> None:
        if operator:
            operator.on_report(service, report)
        line.send(report)

    with ExitStack() as stack:
        sockets = stack.enter_context(closing(Sockets()))
        line = _ObserverLine(sockets, connections, observer, obey, config)
        stack.callback(line.close)
        service = Service(config, connections, sockets, send_report, wait=operator.wait if operator else None)
        stack.callback(service.close)
        while not dismissed.is_set():
            line.maintain()
            if operator:
                if line.is_silent or service.is_overdue:
                    service.start()
                service.connection_manager.maintain()
                operator.attend(service)
            await wait_for(dismissed, ATTEND_EVERY if operator else 0.25)


async def wait_for(event: asyncio.Event, seconds: float) -> None:
    """Wait for the event, but no longer than this."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
