"""ZeroMQ sockets on an asyncio loop. Nothing blocks and every queue is bounded: a frame that does not fit is dropped.

The sockets are plain ones, watched through their descriptors. Those are edge-triggered, and a send can
swallow the edge, so each socket that was used is checked again before the loop sleeps.
"""

import asyncio
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import zmq
from zmq.utils import z85
from zmq.utils.monitor import parse_monitor_message

from rot_net.model.errors import InputError
from rot_net.network.backlog import CHECK_EVERY, Backlog, check_all

Socket = zmq.Socket[bytes]
Receiver = Callable[[str, bytes | memoryview], bool]  # returns whether the frame was valid

QUEUE = 256  # frames, per peer and direction
BATCH = 64  # frames read before the loop's other work gets a turn
NOBLOCK = int(zmq.NOBLOCK)
MORE_FRAMES = int(zmq.NOBLOCK | zmq.SNDMORE)
_POLLIN = int(zmq.POLLIN)
_poll: Callable[..., list[tuple[Any, int]]] = zmq.backend.zmq_poll
send_frame: Callable[..., object] = zmq.backend.Socket.send  # without the wrapper, which serves draft sockets
# Each connection takes open files, and a process usually starts with a limit of only 1,024 or 256.
FILES_BESIDE_CONNECTIONS = 100  # for Python, the event loop and ZeroMQ itself
SPARE_FILES = 1000  # for the page's visitors, and for connections that are being replaced


class Sockets:
    """A ZeroMQ context on the running loop, with the authenticator that all its listeners share."""

    def __init__(self, guarded: bool = True) -> None:
        """Unless `guarded`, every peer is in this process, and none can be hostile."""
        self.loop = asyncio.get_running_loop()
        self.backlogs: set[Backlog] = set()
        self._monitors: dict[Socket, Socket] = {}
        self._guard = self.loop.call_later(CHECK_EVERY, self._check_backlogs) if guarded else None
        self._context: zmq.Context[Socket] = zmq.Context()
        self._context.set(zmq.MAX_SOCKETS, self._context.get(zmq.SOCKET_LIMIT))
        self._readers: dict[Socket, Callable[[], None]] = {}
        self._unchecked: set[Socket] = set()
        self._check_is_due = False
        self.authenticators: dict[bytes, Callable[[str], str | None]] = {}
        self._zap = self.open(zmq.REP, self._authenticate)
        self._zap.bind("inproc://zeromq.zap.01")

    def _check_backlogs(self) -> None:
        self._guard = self.loop.call_later(CHECK_EVERY, self._check_backlogs)
        check_all(list(self.backlogs))

    def open(self, kind: int, read_one: Callable[[], None]) -> Socket:
        opened = self._context.socket(kind)
        opened.linger = 0
        opened.sndhwm = QUEUE
        opened.rcvhwm = QUEUE
        self._readers[opened] = read_one
        self.loop.add_reader(opened.fileno(), self._drain, opened)
        self.check_soon(opened)
        return opened

    def watch(self, watched: Socket, events: int, on_event: Callable[[int], None]) -> None:
        """Be told of these events on a socket's connections, until it is shut."""
        address = f"inproc://monitor-{os.urandom(8).hex()}"
        watched.monitor(address, events)
        monitor = self.open(zmq.PAIR, lambda: on_event(parse_monitor_message(monitor.recv_multipart(NOBLOCK))["event"]))
        monitor.connect(address)
        self._monitors[watched] = monitor

    def shut(self, opened: Socket) -> None:
        del self._readers[opened]
        if monitor := self._monitors.pop(opened, None):
            opened.monitor(None, 0)
            self.shut(monitor)
        self._unchecked.discard(opened)
        self.loop.remove_reader(opened.fileno())
        opened.close()

    def check_soon(self, used: Socket) -> None:
        self._unchecked.add(used)
        if not self._check_is_due:
            self._check_is_due = True
            self.loop.call_soon(self._drain, None)

    def _drain(self, ready: Socket | None) -> None:
        """Read all that waits on this socket, and on any that the reading sends on."""
        unchecked = self._unchecked
        was_due = self._check_is_due and ready is not None
        if ready is not None:
            unchecked.add(ready)
        self._check_is_due = True
        frames = 0
        try:
            while unchecked and frames < BATCH:
                # One poll rearms every descriptor. A failed read would too, but its exception costs more.
                asked = [(one, _POLLIN) for one in unchecked]
                unchecked.clear()
                unchecked.update(one for one, _ in _poll(asked, 0))
                for one in list(unchecked):
                    frames += 1
                    try:
                        if read_one := self._readers.get(one):  # An earlier frame may have led to its closing.
                            read_one()
                    except zmq.Again:
                        continue
        finally:
            self._check_is_due = was_due
            if unchecked:
                self.check_soon(unchecked.pop())

    def _authenticate(self) -> None:
        """Answer one ZAP request (ZeroMQ RFC 27). The peer's name becomes its frames' User-Id."""
        version, request, domain, _, _, mechanism, *credentials = self._zap.recv_multipart(NOBLOCK)
        authenticator = self.authenticators.get(domain)
        user = authenticator(z85.encode(credentials[0]).decode()) if authenticator and mechanism == b"CURVE" else None
        status = b"400" if user is None else b"200"
        self._zap.send_multipart([version, request, status, b"", (user or "").encode(), b""])

    def close(self) -> None:
        if self._guard:
            self._guard.cancel()
        for opened in [*self._monitors, *self._readers]:
            if opened in self._readers:
                self.shut(opened)
        self._context.term()


def frame_limit(longest: int) -> int:
    """Past this, ZeroMQ drops the connection unread. It leaves room to count a frame that is merely too long."""
    return 2 * longest + 65_536


def ensure_open_files(for_connections: int, way_out: str) -> None:
    """Raise this process's limit, or refuse to start. `way_out` says how the user can do with fewer."""
    if sys.platform == "win32":
        return
    import resource

    needed = for_connections + FILES_BESIDE_CONNECTIONS
    wanted = needed + SPARE_FILES
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= wanted:
        return
    if hard != resource.RLIM_INFINITY:
        wanted = min(wanted, hard)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
        soft = wanted
    if soft < needed:
        raise InputError(
            f"this run needs {needed:,} open files, and the limit is {soft:,}. "
            f"Raise it (ulimit -n {needed}), {way_out}."
        )
