"""The end of a link that dials: a ZeroMQ DEALER with CURVE, which knows the listener by the key that it dialled.

TCP waits ever longer after each loss, so on a lossy path one handshake can take many seconds. A line that is
`across_hosts` therefore races a few connections, and keeps the first that is answered.
"""

import asyncio
import os
import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from enum import Enum, auto
from math import inf

import zmq

from rot_net.network.addresses import Address
from rot_net.network.backlog import FRAME_OVERHEAD, Backlog
from rot_net.network.keys import Contact, public_key
from rot_net.network.sockets import NOBLOCK, Receiver, Socket, Sockets, frame_limit, send_frame

RACE_AFTER = 0.4  # seconds with neither an answer nor a failure
MOST_ATTEMPTS = 5
REST_AFTER_REFUSAL = 2.0  # seconds
MISSED_HELLOS = 3  # after which a connection is taken for dead, though datagrams still come


class Trouble(Enum):
    """Why a line is not up."""

    NO_ANSWER = auto()
    UNKNOWN_HOST = auto()
    REFUSED_KEY = auto()
    OTHER_KEY = auto()


_TROUBLES = {
    int(zmq.EVENT_CLOSED): Trouble.NO_ANSWER,
    int(zmq.EVENT_HANDSHAKE_FAILED_AUTH): Trouble.REFUSED_KEY,
    # A listener that cannot read our first message just hangs up.
    int(zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL): Trouble.OTHER_KEY,
    int(zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL): Trouble.OTHER_KEY,
}


@dataclass(frozen=True)
class DialOptions:
    """What all of a service's lines have in common."""

    sockets: Sockets
    secret: str
    receive: Receiver
    longest: int  # bytes in a frame
    redial: float  # seconds of silence after which a line is dialled again
    opening: Callable[[str], bytes] | None = None  # the first frame on each new connection to a contact
    across_hosts: bool = False


@dataclass(frozen=True)
class _Attempt:
    socket: Socket
    address: Address


def _resolve(host: str) -> Future[list[str]]:
    """On a daemon thread. The loop's own threads are waited for at exit, and a name server can take a minute."""
    hosts = Future[list[str]]()
    hosts.set_running_or_notify_cancel()

    def look_up() -> None:
        try:
            found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            found = []
        hosts.set_result(sorted({str(entry[4][0]) for entry in found}, key=lambda one: (":" in one, one)))

    threading.Thread(target=look_up, daemon=True).start()
    return hosts


class Dialler:
    def __init__(self, name: str, contact: Contact, dialling: DialOptions) -> None:
        self.name = name
        self.contact = contact
        self.trouble = Trouble.NO_ANSWER
        self.failed_at = -inf  # when a connection last did
        self.backlog = Backlog(name, frame_limit(dialling.longest))
        self._dialling = dialling
        self._sockets = dialling.sockets
        self._loop = dialling.sockets.loop
        self._attempts: list[_Attempt] = []  # Frames are sent on the first.
        self._dialled = Contact()  # the address and key that those are for
        self._is_up = False
        self._heard = 0.0
        self._last_frame_at = -inf
        self._wait = dialling.redial
        self._race_at = 0.0
        self._tries = 0
        self._host_addresses = 1
        self._lookup: asyncio.Task[None] | None = None
        self._sockets.backlogs.add(self.backlog)

    @property
    def address(self) -> Address | None:
        """The one that answered, with its host resolved."""
        return self._attempts[0].address if self._attempts else None

    def move(self, address: str) -> None:
        if address != self.contact.address:
            self.contact = Contact(self.contact.key, self.contact.key_file, address)
            self.maintain()

    def heard(self) -> None:
        """The contact is alive, so there is no need to dial again."""
        self._heard = self._loop.time()
        self._wait = self._dialling.redial

    def heard_by_datagram(self) -> None:
        """That shows nothing of the connection, which a NAT may have forgotten. It only excuses a short silence."""
        if self._loop.time() < self._last_frame_at + MISSED_HELLOS * self._dialling.redial:
            self.heard()

    def maintain(self) -> None:
        """Dial if the contact has moved, changed key or gone quiet.

        ZeroMQ reconnects by itself only when it sees a connection end, and not at all after a refusal.
        """
        now = self._loop.time()
        if self.backlog.held_up:  # A long frame is still coming.
            self._heard = now
        wanted = Contact(self.contact.current_key(), address=self.contact.address)
        if not (wanted.key and wanted.address) or self._lookup:
            return
        if wanted != self._dialled:
            self._dialled = wanted
            self._keep([])
            self.heard()
            self._dial()
        elif now > self._heard + self._wait:
            self._heard = now
            self._wait = min(1.5 * self._wait, 4 * self._dialling.redial)
            self._keep(self._attempts[-1:] if self._dialling.across_hosts else [])
            self._dial()
        elif self._should_race(now):
            self._dial()

    def _should_race(self, now: float) -> bool:
        if self._is_up or not self._dialling.across_hosts or len(self._attempts) >= MOST_ATTEMPTS:
            return False
        return now >= self._race_at or 0 < len(self._attempts) < self._host_addresses

    def _keep(self, attempts: list[_Attempt]) -> None:
        for attempt in self._attempts:
            if attempt not in attempts:
                self._sockets.shut(attempt.socket)
        self._attempts = attempts

    def _dial(self) -> None:
        self._is_up = False
        self._race_at = self._loop.time() + RACE_AFTER
        address = Address.parse(self._dialled.address)
        if address.is_numeric:
            self._connect(address)
        else:
            self._lookup = self._loop.create_task(self._look_up(address))

    async def _look_up(self, address: Address) -> None:
        """ZeroMQ would resolve the host on its one I/O thread, and stall every other link meanwhile."""
        hosts = await asyncio.wrap_future(_resolve(address.host))
        self._lookup = None
        if not hosts:
            self.trouble = Trouble.UNKNOWN_HOST
            self._dialled = Contact() if not self._attempts else self._dialled  # Look again at the next turn.
            return
        self._host_addresses = len(hosts)
        self._connect(Address(hosts[self._tries % len(hosts)], address.port))
        self._tries += 1

    def _connect(self, address: Address) -> None:
        dialling = self._dialling
        dealer = self._sockets.open(zmq.DEALER, lambda: self._read_one(attempt))
        attempt = _Attempt(dealer, address)
        dealer.ipv6 = address.is_ipv6
        dealer.curve_secretkey = dialling.secret.encode()
        dealer.curve_publickey = public_key(dialling.secret).encode()
        dealer.curve_serverkey = self._dialled.key.encode()
        dealer.maxmsgsize = frame_limit(dialling.longest)
        dealer.routing_id = b"r" + os.urandom(15)  # Unguessable, so no other client can take over the route.
        dealer.probe_router = True  # An empty frame tells the listener of each new connection.
        if dialling.across_hosts:
            self._sockets.watch(dealer, sum(_TROUBLES), self._on_failure)
        if not self._attempts:
            self.backlog.peer = address
        self._attempts.append(attempt)
        dealer.connect(f"tcp://{address}")
        if dialling.opening:
            self._send_on(dealer, dialling.opening(self.name))

    def _on_failure(self, event: int) -> None:
        trouble = _TROUBLES[event]
        self.failed_at = self._loop.time()
        if trouble is not Trouble.NO_ANSWER or self._host_addresses == 1:  # Another of its addresses may say more.
            self.trouble = trouble
        self._race_at = self._loop.time() + (REST_AFTER_REFUSAL if trouble is Trouble.REFUSED_KEY else RACE_AFTER)

    def _read_one(self, attempt: _Attempt) -> None:
        frame = attempt.socket.recv(NOBLOCK)
        self.backlog.delivered += len(frame) + FRAME_OVERHEAD
        if not self._is_up:
            self._is_up = True
            self._keep([attempt])
            self.trouble = Trouble.NO_ANSWER
            self.backlog.peer = attempt.address
        if self._dialling.receive(self.name, frame):
            self._last_frame_at = self._loop.time()
            self.heard()

    def send(self, frame: bytes) -> None:
        if self._attempts:
            self._send_on(self._attempts[0].socket, frame)

    def _send_on(self, dealer: Socket, frame: bytes) -> None:
        try:
            send_frame(dealer, frame, NOBLOCK, len(frame) < zmq.COPY_THRESHOLD)
        except zmq.Again:
            pass
        finally:
            self._sockets.check_soon(dealer)

    def close(self) -> None:
        if self._lookup:
            self._lookup.cancel()
        self._keep([])
        self._sockets.backlogs.discard(self.backlog)
