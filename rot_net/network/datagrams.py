"""Sends small packets as sealed UDP datagrams, while the path is known to carry them.

TCP hides a loss, and holds up all that follows while it repairs it. As datagrams, packets meet the real loss, and
our own loss recovery deals with it in a round trip or less.

The end that dialled sends to the address and port that it dialled. The other learns an address only from a
datagram that it could open. Nothing else is ever answered.
"""

import asyncio
import socket
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import Any

from rot_net.network.addresses import Address
from rot_net.network.sealing import KEY_ID_BYTES, LONGEST_DATAGRAM, LONGEST_PAYLOAD, BadDatagram, Flaw, Seal

CHECK_EVERY = 0.1  # seconds
PROBE_AFTER = 0.3  # seconds for which a datagram has gone unacknowledged
GIVE_UP_AFTER = 1.5  # the same, after which packets go by ZeroMQ again
QUICK_PROBES = 30  # A path that has not answered so many is probed only now and then.
SLOW_PROBE_EVERY = 2.0
BATCH = 64  # datagrams read before the loop's other work gets a turn
RECEIVE_BUFFER = 1 << 20


class Path:
    """The way to one partner, and whether it works."""

    def __init__(self, name: str, seal: Seal) -> None:
        self.name = name
        self.seal = seal
        self.socket: socket.socket | None = None
        self.address: Any = None
        self.was_dialled = False  # by us, so that its address is fixed
        self._acknowledged = 0
        self._unacknowledged_since = inf
        self._probes = 0
        self._next_probe = 0.0

    def works(self, now: float) -> bool:
        return self._acknowledged > 0 and now < self._unacknowledged_since + GIVE_UP_AFTER

    def on_acknowledged(self, counter: int) -> None:
        if counter > self._acknowledged:
            self._acknowledged = counter
            self._unacknowledged_since = inf
            self._probes = 0
            self._next_probe = 0.0

    def send(self, payload: bytes, now: float) -> None:
        self._unacknowledged_since = min(self._unacknowledged_since, now)
        self._transmit(self.seal.seal(payload))

    def answer(self) -> None:
        self._transmit(self.seal.seal(b"", wants_answer=not self._acknowledged))

    def probe_if_due(self, now: float) -> None:
        is_in_doubt = not self._acknowledged or now >= self._unacknowledged_since + PROBE_AFTER
        if self.socket and is_in_doubt and now >= self._next_probe:
            self._probes += 1
            self._next_probe = now if self._probes < QUICK_PROBES else now + SLOW_PROBE_EVERY
            for _ in range(2 if 1 < self._probes < QUICK_PROBES else 1):
                self._transmit(self.seal.seal(b"", wants_answer=True))

    def _transmit(self, datagram: bytes) -> None:
        if self.socket:
            with suppress(OSError):  # A full buffer or a firewall is a loss like any other.
                self.socket.sendto(datagram, self.address)


class Datagrams:
    def __init__(self, loop: asyncio.AbstractEventLoop, receive: Callable[[str, bytes], object]) -> None:
        self.rejected = Counter[str]()
        self._loop = loop
        self._receive = receive
        self._paths: dict[str, Path] = {}
        self._by_key_id: dict[bytes, Path] = {}  # under the ids of both directions
        self._sockets: list[socket.socket] = []
        self._for_dialling: dict[socket.AddressFamily, socket.socket] = {}
        self._earlier = Counter[str]()  # the counts of paths that have been replaced
        self._timer = loop.call_later(CHECK_EVERY, self._check_paths)

    def listen(self, address: Address) -> None:
        """Raises OSError if the port is taken."""
        self._open(address)

    def _open(self, address: Address) -> socket.socket:
        opened = socket.socket(address.family, socket.SOCK_DGRAM)
        try:
            opened.setblocking(False)
            opened.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER)
            if address.is_ipv6:
                opened.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
            opened.bind(address)
        except OSError:
            opened.close()
            raise
        self._sockets.append(opened)
        self._loop.add_reader(opened, self._read, opened)
        return opened

    def agree(self, name: str, our_secret: bytes, their_secret: bytes) -> None:
        """The partner has a new secret, so any earlier keys end."""
        if old := self._paths.get(name):
            self._earlier.update(received=old.seal.window.received, lost=old.seal.window.lost)
            self._by_key_id.pop(old.seal.incoming_id, None)
            self._by_key_id.pop(old.seal.outgoing_id, None)
        path = self._paths[name] = Path(name, Seal(our_secret, their_secret))
        self._by_key_id[path.seal.incoming_id] = self._by_key_id[path.seal.outgoing_id] = path

    def dial(self, name: str, address: Address) -> None:
        """The partner has the keys too, and listens there."""
        path = self._paths[name]
        if address.family not in self._for_dialling:
            anywhere = Address("::" if address.is_ipv6 else "0.0.0.0", 0)
            self._for_dialling[address.family] = self._open(anywhere)
        path.socket = self._for_dialling[address.family]
        path.address = address
        path.was_dialled = True
        path.probe_if_due(self._loop.time())

    def send(self, name: str, packet: bytes) -> bool:
        """Returns False if the packet must go another way."""
        path = self._paths.get(name)
        now = self._loop.time()
        if path is None or len(packet) > LONGEST_PAYLOAD or not path.works(now):
            return False
        path.send(packet, now)
        return True

    def counts(self) -> tuple[int, int]:
        """How many of the partners' datagrams have arrived, and how many were lost."""
        windows = [path.seal.window for path in self._paths.values()]
        received = self._earlier["received"] + sum(window.received for window in windows)
        return received, self._earlier["lost"] + sum(window.lost for window in windows)

    def _check_paths(self) -> None:
        self._timer = self._loop.call_later(CHECK_EVERY, self._check_paths)
        now = self._loop.time()
        for path in self._paths.values():
            path.probe_if_due(now)

    def _read(self, ready: socket.socket) -> None:
        for _ in range(BATCH):
            try:
                datagram, sender = ready.recvfrom(LONGEST_DATAGRAM + 1)
            except OSError:
                return
            try:
                self._take(datagram, ready, sender)
            except BadDatagram as refusal:
                self.rejected[refusal.flaw.value] += 1

    def _take(self, datagram: bytes, arrived_on: socket.socket, sender: Any) -> None:
        if len(datagram) > LONGEST_DATAGRAM:
            raise BadDatagram(Flaw.OVERSIZED)
        key_id = datagram[:KEY_ID_BYTES]
        path = self._by_key_id.get(key_id)
        if path is None:
            raise BadDatagram(Flaw.FORGED)
        if key_id == path.seal.outgoing_id:
            raise BadDatagram(Flaw.REFLECTED)
        opened = path.seal.open(datagram)
        if opened.is_newest and not path.was_dialled:  # A NAT may give the partner another port at any time.
            path.socket = arrived_on
            path.address = sender
        path.on_acknowledged(opened.acknowledged)
        if opened.wants_answer:
            path.answer()
        if opened.payload:
            self._receive(path.name, opened.payload)

    def close(self) -> None:
        self._timer.cancel()
        for opened in self._sockets:
            self._loop.remove_reader(opened)
            opened.close()
