"""A service in a process of its own, reporting to an observer elsewhere if there is one."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from functools import cache
from typing import Any, TypeVar

from rot_net.network.keys import Contact
from rot_net.network.transport import Dialler, Sockets
from rot_net.protocol.links.wire import BadPacket, Payload, other_version
from rot_net.protocol.negotiation.direct import warm_up
from rot_net.service.core import ServiceConfig
from rot_net.service.live import Connections, Service, clock
from rot_net.service.obedience import Obedience
from rot_net.service.reports import Report, pack, read_orders

OBSERVER = "observer"
WAIT_FOR_OBSERVER = 3.0  # seconds before a service that may start alone does so
START_GRACE = 120.0  # seconds that independently started services allow each other to come up
Returned = TypeVar("Returned")


def run_loop(main: Coroutine[Any, Any, Returned]) -> Returned:
    """Like asyncio.run, on a loop that can watch ZeroMQ's descriptors on every platform."""
    with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
        return runner.run(main)


_warn_once = cache(logging.getLogger("rot_net").warning)


async def serve(
    config: ServiceConfig,
    connections: Connections,
    observer: Contact | None,
    dismissed: asyncio.Event,
    independent: bool = False,
    on_report: Callable[[Report], None] | None = None,
    log: Callable[[str], None] = lambda _: None,
) -> None:
    """Run until `dismissed` is set.

    A launcher's service starts on the observer's word, learns addresses from it and is dismissed by it. An
    `independent` one has its addresses already, and waits for the word only while the observer answers.
    """
    warm_up([config.data], _warn_once if independent else lambda _: None)
    sockets = Sockets()
    heard = sockets.loop.time()
    obedience = Obedience(config.obeys, log)

    def obey(_: str, data: Payload) -> bool:
        nonlocal heard
        try:
            orders = read_orders(data)
        except BadPacket as refusal:
            if refusal.args[0] == "other_version":
                _warn_once(other_version("The observer", refusal.args[1]))
            return False
        heard = sockets.loop.time()
        service.obey(obedience.admit(orders) if independent else orders)
        if orders.dismiss and not independent:
            dismissed.set()
        return True

    contacts = {OBSERVER: observer} if observer else {}
    line = Dialler(
        sockets,
        connections.secret,
        contacts,
        obey,
        (1 << 20) + 1024 * len(connections.contacts),
        config.settings.patience / 8,
    )

    def tell(report: Report) -> None:
        if on_report:
            on_report(report)
        if observer:
            line.send(OBSERVER, pack(report))

    try:
        service = Service(config, connections, sockets, tell)
        service.grace_until = clock() + START_GRACE * independent
        try:
            while not dismissed.is_set():
                line.maintain()
                if independent and (not observer or sockets.loop.time() > heard + WAIT_FOR_OBSERVER):
                    service.start()
                await wait_for(dismissed, 0.25)
        finally:
            service.close()
    finally:
        line.close()
        sockets.close()


async def wait_for(event: asyncio.Event, seconds: float) -> None:
    """Wait for the event, but no longer than this."""
    try:
        async with asyncio.timeout(seconds):
            await event.wait()
    except TimeoutError:
        pass
