"""The end of a link that is dialled: one ZeroMQ ROUTER with CURVE, for all the contacts that dial it.

It admits only its contacts' keys, and names each frame by the key that sent it.
"""

import os
import time
from collections.abc import Callable
from math import inf

import zmq

from rot_net.model.errors import InputError
from rot_net.network.addresses import Address
from rot_net.network.backlog import FRAME_OVERHEAD, Backlog
from rot_net.network.keys import Contact
from rot_net.network.sockets import MORE_FRAMES, NOBLOCK, Receiver, Socket, Sockets, frame_limit, send_frame

PORT_RELEASE = 1.0  # seconds


def _bind_when_free(router: Socket, endpoint: str) -> None:
    """After an update a service listens afresh, and ZeroMQ lets the old port go on a thread of its own."""
    deadline = time.monotonic() + PORT_RELEASE
    while True:
        try:
            router.bind(endpoint)
            return
        except zmq.ZMQError as error:
            if error.errno != zmq.EADDRINUSE or time.monotonic() > deadline:
                raise
        time.sleep(0.005)


class Listener:
    def __init__(
        self, sockets: Sockets, address: str, secret: str, contacts: dict[str, Contact], receive: Receiver, longest: int
    ) -> None:
        self.refused = 0  # connections with an unknown key
        self.refused_at = -inf
        self.misdialled_at = -inf  # when a caller last expected another key of ours, if that is watched for
        self.on_dialled: Callable[[str], None] = lambda _: None  # What this sends goes to the new connection.
        self._sockets = sockets
        self._contacts = contacts
        self._receive = receive
        self._names = list(contacts)
        self._by_key = {contact.key: index for index, contact in enumerate(contacts.values()) if contact.key}
        self._routes: dict[str, bytes] = {}
        self._newest_routes: dict[str, bytes] = {}
        self._domain = os.urandom(8).hex().encode()
        sockets.authenticators[self._domain] = self._admit
        self._socket = router = sockets.open(zmq.ROUTER, self._read_one)
        router.curve_server = True
        router.curve_secretkey = secret.encode()
        router.zap_domain = self._domain
        router.maxmsgsize = frame_limit(longest)
        router.backlog = 1024
        router.router_handover = True  # A dialler may connect again before its old connection is known to be dead.
        self.address = self._bind(address)
        self.backlog = Backlog("a neighbour", frame_limit(longest), port=Address.parse(self.address).port)
        sockets.backlogs.add(self.backlog)

    def _bind(self, address: str) -> str:
        try:
            wanted = Address.parse(address)
            self._socket.ipv6 = wanted.is_ipv6
            _bind_when_free(self._socket, f"tcp://{str(wanted).rpartition(':')[0]}:{wanted.port or '*'}")
        except (ValueError, zmq.ZMQError) as error:
            self._shut()
            cause = os.strerror(error.errno or 0) if isinstance(error, zmq.ZMQError) else error
            raise InputError(f"cannot listen on {address}: {cause}. Give this machine's own with --listen.") from error
        return self._socket.getsockopt_string(zmq.LAST_ENDPOINT).removeprefix("tcp://")

    def watch_handshakes(self) -> None:
        def on_failure(_: int) -> None:
            self.misdialled_at = self._sockets.loop.time()

        self._sockets.watch(self._socket, zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL, on_failure)

    def _admit(self, key: str) -> str | None:
        index = self._by_key.get(key)
        if index is None:
            contacts = enumerate(self._contacts.values())
            index = next((i for i, contact in contacts if contact.key_file and contact.current_key() == key), None)
        if index is None:
            self.refused += 1
            self.refused_at = self._sockets.loop.time()
            return None
        return str(index)

    def _read_one(self) -> None:
        router = self._socket
        route = router.recv(NOBLOCK)
        frame = router.recv(NOBLOCK, copy=False)
        name = self._names[int(frame.get("User-Id"))]
        body = frame.buffer
        # A dialler opens with one empty frame.
        is_new_connection = not body and not frame.more and route != self._newest_routes.get(name)
        self.backlog.delivered += len(body) + FRAME_OVERHEAD
        while frame.more:  # No message of ours has several frames, so this one is passed on as empty.
            frame = router.recv(NOBLOCK, copy=False)
            body = memoryview(b"")
            self.backlog.delivered += len(frame) + FRAME_OVERHEAD
        # Answers take the route of the newest valid frame, so a restarted peer is found at once.
        known_route = self._routes.get(name, route)
        self._routes[name] = route
        if is_new_connection:
            self._newest_routes[name] = route
            self.on_dialled(name)
        if is_new_connection or not self._receive(name, body):
            self._routes[name] = known_route

    def send(self, name: str, frame: bytes) -> None:
        if route := self._routes.get(name):  # A ROUTER drops what it cannot queue.
            send_frame(self._socket, route, MORE_FRAMES)
            send_frame(self._socket, frame, NOBLOCK, len(frame) < zmq.COPY_THRESHOLD)
            self._sockets.check_soon(self._socket)

    def _shut(self) -> None:
        del self._sockets.authenticators[self._domain]
        self._sockets.shut(self._socket)

    def close(self) -> None:
        self._sockets.backlogs.discard(self.backlog)
        self._shut()
