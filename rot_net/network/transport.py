"""Frames between named, authenticated peers, over ZeroMQ CURVE on an asyncio loop.

One side of a link listens on a ROUTER, and the other dials it with a DEALER of its own. The listener
admits only the keys of its contacts, and names each frame by the key that sent it; the dialler knows the
listener by the key that it dialled. Nothing blocks and every queue is bounded: a frame that does not fit
is dropped, which the protocol survives anyway.

The sockets are plain ones, watched through their descriptors. Those are edge-triggered, and a send can
swallow the edge, so each socket that was used is checked again before the loop sleeps.
"""

import asyncio
import os
import socket
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import zmq
from zmq.utils import z85

from rot_net.model.errors import InputError
from rot_net.network.backlog import CHECK_EVERY, FRAME_OVERHEAD, Backlog, check_all
from rot_net.network.keys import Contact, public_key

Socket = zmq.Socket[bytes]
Receiver = Callable[[str, bytes | memoryview], bool]  # returns whether the frame was valid

QUEUE = 256  # frames, per peer and direction
BATCH = 64  # frames read before the loop's other work gets a turn
_NOBLOCK = int(zmq.NOBLOCK)
_MORE = int(zmq.NOBLOCK | zmq.SNDMORE)
_POLLIN = int(zmq.POLLIN)
_poll: Callable[..., list[tuple[Any, int]]] = zmq.backend.zmq_poll
_send: Callable[..., object] = zmq.backend.Socket.send  # without the wrapper, which serves draft sockets


class Sockets:
    """A ZeroMQ context on the running loop, with the authenticator that all its listeners share."""

    def __init__(self, guarded: bool = True) -> None:
        """Unless `guarded`, every peer is in this process, and none can be hostile."""
        self.loop = asyncio.get_running_loop()
        self.backlogs: dict[Socket, Backlog] = {}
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
        check_all(list(self.backlogs.values()))

    def open(self, kind: int, read_one: Callable[[], None]) -> Socket:
        opened = self._context.socket(kind)
        opened.linger = 0
        opened.sndhwm = QUEUE
        opened.rcvhwm = QUEUE
        self._readers[opened] = read_one
        self.loop.add_reader(opened.fileno(), self._drain, opened)
        self.check_soon(opened)
        return opened

    def shut(self, opened: Socket) -> None:
        del self._readers[opened]
        self.backlogs.pop(opened, None)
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
        version, request, domain, _, _, mechanism, *credentials = self._zap.recv_multipart(_NOBLOCK)
        authenticator = self.authenticators.get(domain)
        user = authenticator(z85.encode(credentials[0]).decode()) if authenticator and mechanism == b"CURVE" else None
        status = b"400" if user is None else b"200"
        self._zap.send_multipart([version, request, status, b"", (user or "").encode(), b""])

    def close(self) -> None:
        if self._guard:
            self._guard.cancel()
        for opened in list(self._readers):
            self.shut(opened)
        self._context.term()


def _frame_limit(longest: int) -> int:
    """Past this, ZeroMQ drops the connection unread. It leaves room to count a frame that is merely too long."""
    return 2 * longest + 65_536


class Listener:
    def __init__(
        self,
        sockets: Sockets,
        address: str,
        secret: str,
        contacts: dict[str, Contact],
        receive: Receiver,
        longest: int,
    ) -> None:
        self._sockets = sockets
        self._contacts = contacts
        self._receive = receive
        self._names = list(contacts)
        self._by_key = {contact.key: index for index, contact in enumerate(contacts.values()) if contact.key}
        self._routes: dict[str, bytes] = {}
        self._early: dict[str, list[bytes]] = {}
        self._greeted: dict[str, bytes] = {}  # A dialler opens with one empty frame.
        self._most_early = 0
        self.refused = 0  # connections with an unknown key
        self._domain = os.urandom(8).hex().encode()
        sockets.authenticators[self._domain] = self._admit
        self._socket = router = sockets.open(zmq.ROUTER, self._read_one)
        router.curve_server = True
        router.curve_secretkey = secret.encode()
        router.zap_domain = self._domain
        router.maxmsgsize = _frame_limit(longest)
        router.backlog = 1024
        host, _, port = address.rpartition(":")
        try:
            router.bind(f"tcp://{host}:{port if port != '0' else '*'}")
        except zmq.ZMQError as error:
            self.close()
            raise InputError(f"cannot listen on {address}: {error.strerror}.") from error
        self.address = router.getsockopt_string(zmq.LAST_ENDPOINT).removeprefix("tcp://")
        self._backlog = Backlog("a neighbour", _frame_limit(longest), int(self.address.rpartition(":")[2]))
        sockets.backlogs[router] = self._backlog

    def hold_early_frames(self, most: int) -> None:
        """Let so many frames wait for each peer that has not dialled yet."""
        self._most_early = most

    @property
    def endless(self) -> int:
        """Connections that were ended for a message with no end."""
        return self._backlog.ended

    def _admit(self, key: str) -> str | None:
        index = self._by_key.get(key)
        if index is None:
            contacts = enumerate(self._contacts.values())
            index = next((i for i, contact in contacts if contact.key_file and contact.current_key() == key), None)
        self.refused += index is None
        return None if index is None else str(index)

    def _read_one(self) -> None:
        router = self._socket
        route = router.recv(_NOBLOCK)
        frame = router.recv(_NOBLOCK, copy=False)
        name = self._names[int(frame.get("User-Id"))]
        body = frame.buffer
        self._backlog.delivered += len(body) + FRAME_OVERHEAD
        if greeting := not body and not frame.more and route != self._greeted.get(name):
            self._greeted[name] = route
        while frame.more:
            frame = router.recv(_NOBLOCK, copy=False)
            body = memoryview(b"")
            self._backlog.delivered += len(frame) + FRAME_OVERHEAD
        # Answers take the route of the newest valid frame, so a restarted peer is found at once.
        known = self._routes.get(name, route)
        self._routes[name] = route
        for early in self._early.pop(name, ()):
            self.send(name, early)
        if greeting or not self._receive(name, body):
            self._routes[name] = known

    def send(self, name: str, frame: bytes) -> None:
        if route := self._routes.get(name):  # A ROUTER drops what it cannot queue.
            _send(self._socket, route, _MORE)
            _send(self._socket, frame, _NOBLOCK, len(frame) < zmq.COPY_THRESHOLD)
            self._sockets.check_soon(self._socket)
        elif len(early := self._early.setdefault(name, [])) < self._most_early:
            early.append(frame)

    def close(self) -> None:
        del self._sockets.authenticators[self._domain]
        self._sockets.shut(self._socket)


@dataclass
class _Line:
    socket: Socket | None = None
    dialled: tuple[str, str] = ("", "")  # address and key
    heard: float = 0.0
    wait: float = 0.0


class Dialler:
    """Keeps a line open to each contact. `contacts` may change while it runs."""

    def __init__(
        self,
        sockets: Sockets,
        secret: str,
        contacts: dict[str, Contact],
        receive: Receiver,
        longest: int,
        redial: float,
    ) -> None:
        self._sockets = sockets
        self._secret = secret
        self._public = public_key(secret)
        self.contacts = contacts
        self._receive = receive
        self._longest = longest
        self._redial = redial
        self._lines = {name: _Line(wait=redial) for name in contacts}
        self._lookups: dict[str, asyncio.Task[None]] = {}
        self.refused = self.endless = 0

    def maintain(self) -> None:
        """Dial whoever has moved, changed key or gone quiet.

        ZeroMQ reconnects by itself only when it sees a connection end, and not at all after a refusal.
        """
        now = self._sockets.loop.time()
        for name, line in self._lines.items():
            contact = self.contacts[name]
            backlog = line.socket and self._sockets.backlogs[line.socket]
            if backlog:
                self.endless = self.endless + backlog.ended
                backlog.ended = 0
                if backlog.held_up:  # A long frame is still coming.
                    line.heard = now
            wanted = contact.address, contact.current_key()
            if all(wanted) and name not in self._lookups and (wanted != line.dialled or now > line.heard + line.wait):
                line.wait = min(1.5 * line.wait, 4 * self._redial) if wanted == line.dialled else self._redial
                line.dialled = wanted
                line.heard = now
                host, _, port = contact.address.rpartition(":")
                if host.replace(".", "").isdigit():
                    self._dial(name, host, port)
                else:
                    self._lookups[name] = self._sockets.loop.create_task(self._look_up(name, host, port))

    async def _look_up(self, name: str, host: str, port: str) -> None:
        """ZeroMQ would resolve the host on its one I/O thread, and stall every other link meanwhile."""
        try:
            found = await self._sockets.loop.getaddrinfo(host, None, family=socket.AF_INET, type=socket.SOCK_STREAM)
            self._dial(name, str(found[0][4][0]), port)
        except (OSError, UnicodeError):
            self._lines[name].dialled = ("", "")
        finally:
            del self._lookups[name]

    def _dial(self, name: str, host: str, port: str) -> None:
        line = self._lines[name]
        sockets = self._sockets

        def read_one() -> None:
            frame = dealer.recv(_NOBLOCK)
            backlog.delivered += len(frame) + FRAME_OVERHEAD
            if self._receive(name, frame):
                line.heard = sockets.loop.time()
                line.wait = self._redial

        if line.socket is not None:
            sockets.shut(line.socket)
        line.socket = dealer = sockets.open(zmq.DEALER, read_one)
        dealer.curve_secretkey = self._secret.encode()
        dealer.curve_publickey = self._public.encode()
        dealer.curve_serverkey = line.dialled[1].encode()
        dealer.maxmsgsize = _frame_limit(self._longest)
        dealer.routing_id = b"r" + os.urandom(15)  # Unguessable, so no other client can take over the route.
        dealer.probe_router = True  # An empty frame gives the listener its route, whatever the emulated link loses.
        sockets.backlogs[dealer] = backlog = Backlog(name, _frame_limit(self._longest), peer=(host, int(port)))
        dealer.connect(f"tcp://{host}:{port}")

    def send(self, name: str, frame: bytes) -> None:
        if (dealer := self._lines[name].socket) is not None:
            try:
                _send(dealer, frame, _NOBLOCK, len(frame) < zmq.COPY_THRESHOLD)
            except zmq.Again:
                pass
            finally:
                self._sockets.check_soon(dealer)

    def close(self) -> None:
        for lookup in self._lookups.values():
            lookup.cancel()
        for line in self._lines.values():
            if line.socket is not None:
                self._sockets.shut(line.socket)
                line.socket = None
