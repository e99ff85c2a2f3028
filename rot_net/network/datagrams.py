"""Sends small packets as sealed UDP datagrams, while the path is known to carry them.

TCP hides a loss, and holds up all that follows while it repairs it. As datagrams, packets meet the real loss, and
our own loss recovery deals with it in a round trip or less.

The end that dialled sends to the address and port that it dialled. The other learns an address only from a
datagram that it could open. Nothing else is ever answered.

The seal is ChaCha20-Poly1305, with a key for each direction and a counter against replay.

Each service draws a secret for each partner when it starts, and sends it over their CURVE connection. The keys
follow from both secrets, so a restart of either end makes every earlier datagram worthless.

    key id (8 bytes) | counter (8) | sealed: acknowledgement (10), flags (1), payload | tag (16)

A path may pass short datagrams and drop long ones. So an acknowledgement has the largest counter that was received,
and also the greatest length of late, and a probe is padded to the length that is in doubt.
"""

import asyncio
import socket
import struct
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from enum import StrEnum
from math import inf
from typing import Any, NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from rot_net.network.addresses import Address

LONGEST_DATAGRAM = 1200  # bytes. This passes any IPv6 path whole.
KEY_ID_BYTES = 8
REPLAY_WINDOW = 1024  # datagrams
_HEADER = struct.Struct(f"<{KEY_ID_BYTES}sQ")
_INNER = struct.Struct("<QHB")
_WANTS_ANSWER = 1
_IS_PADDING = 2
_TAG_BYTES = 16
LONGEST_PAYLOAD = LONGEST_DATAGRAM - _HEADER.size - _INNER.size - _TAG_BYTES


class Flaw(StrEnum):
    """Why a datagram was dropped. A result counts each under `messages.rejected`."""

    FORGED = "datagram_forged"
    REPLAYED = "datagram_replayed"
    REFLECTED = "datagram_reflected"
    OVERSIZED = "datagram_oversized"


class BadDatagram(Exception):
    def __init__(self, flaw: Flaw) -> None:
        super().__init__(flaw.value)
        self.flaw = flaw


class Opened(NamedTuple):
    payload: bytes
    acknowledged: int  # the largest of our counters that the peer has received
    longest_received: int  # of our payloads that it has received lately
    wants_answer: bool
    is_padding: bool
    is_newest: bool


def _direction(senders_secret: bytes, receivers_secret: bytes) -> tuple[bytes, ChaCha20Poly1305]:
    """The key id and the cipher of one direction."""
    derived = HKDF(SHA256(), KEY_ID_BYTES + 32, None, b"rot_net datagrams 1").derive(senders_secret + receivers_secret)
    return derived[:KEY_ID_BYTES], ChaCha20Poly1305(derived[KEY_ID_BYTES:])


def _nonce(counter: int) -> bytes:
    return counter.to_bytes(12, "little")


class ReplayWindow:
    """Which of the latest counters have been received. One that is older than those is taken for a replay."""

    def __init__(self) -> None:
        self.largest = 0
        self.received = 0
        self._first = 0
        self._seen = 1  # Bit i stands for the counter largest − i. No datagram has the counter 0.

    @property
    def lost(self) -> int:
        """Since the first that came. Before that the path may have been closed."""
        return max(self.largest - self._first + 1 - self.received, 0) if self.received else 0

    def admit(self, counter: int) -> bool:
        age = self.largest - counter
        if age >= REPLAY_WINDOW or (age >= 0 and self._seen >> age & 1):
            return False
        if age < 0:
            self._seen = (self._seen << min(-age, REPLAY_WINDOW)) & ((1 << REPLAY_WINDOW) - 1)
            self.largest = counter
        self._seen |= 1 << max(age, 0)
        self._first = self._first or counter
        self.received += 1
        return True


class Seal:
    """One end's keys and counters. It must not be made twice from the same two secrets."""

    def __init__(self, our_secret: bytes, their_secret: bytes) -> None:
        self.outgoing_id, self._outgoing = _direction(our_secret, their_secret)
        self.incoming_id, self._incoming = _direction(their_secret, our_secret)
        self.window = ReplayWindow()
        self._counter = 0

    def seal(
        self, payload: bytes, wants_answer: bool = False, is_padding: bool = False, longest_received: int = 0
    ) -> bytes:
        self._counter += 1
        header = _HEADER.pack(self.outgoing_id, self._counter)
        flags = _WANTS_ANSWER * wants_answer + _IS_PADDING * is_padding
        content = _INNER.pack(self.window.largest, longest_received, flags) + payload
        return header + self._outgoing.encrypt(_nonce(self._counter), content, header)

    def open(self, datagram: bytes) -> Opened:
        """Nothing changes unless the datagram is genuine and new."""
        if len(datagram) < _HEADER.size + _INNER.size + _TAG_BYTES:
            raise BadDatagram(Flaw.FORGED)
        _, counter = _HEADER.unpack_from(datagram)
        try:
            content = self._incoming.decrypt(_nonce(counter), datagram[_HEADER.size :], datagram[: _HEADER.size])
        except InvalidTag:
            raise BadDatagram(Flaw.FORGED) from None
        if not self.window.admit(counter):
            raise BadDatagram(Flaw.REPLAYED)
        acknowledged, longest_received, flags = _INNER.unpack_from(content)
        return Opened(
            payload=content[_INNER.size :],
            acknowledged=acknowledged,
            longest_received=longest_received,
            wants_answer=bool(flags & _WANTS_ANSWER),
            is_padding=bool(flags & _IS_PADDING),
            is_newest=counter == self.window.largest,
        )


CHECK_EVERY = 0.1  # seconds
PROBE_AFTER = 0.3  # seconds for which a datagram has gone unacknowledged
GIVE_UP_AFTER = 1.5  # the same, after which packets go by ZeroMQ again
QUICK_PROBES = 30  # A path that has not answered so many is probed only now and then.
SLOW_PROBE_EVERY = 2.0
REMEMBER_LENGTH = 1.0  # seconds for which the longest datagram received is reported, unless a longer one comes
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
        self._longest_unacknowledged = 0
        self._longest_received = 0
        self._longest_received_at = -inf
        self._probes = 0
        self._next_probe = 0.0

    def works(self, now: float) -> bool:
        return self._acknowledged > 0 and now < self._unacknowledged_since + GIVE_UP_AFTER

    def on_received(self, opened: Opened, now: float) -> None:
        if len(opened.payload) >= self._longest_received or now > self._longest_received_at + REMEMBER_LENGTH:
            self._longest_received = len(opened.payload)
            self._longest_received_at = now
        if opened.acknowledged > self._acknowledged and opened.longest_received >= self._longest_unacknowledged:
            self._acknowledged = opened.acknowledged
            self._unacknowledged_since = inf
            self._longest_unacknowledged = 0
            self._probes = 0
            self._next_probe = 0.0

    def send(self, payload: bytes, now: float) -> None:
        self._unacknowledged_since = min(self._unacknowledged_since, now)
        self._longest_unacknowledged = max(self._longest_unacknowledged, len(payload))
        self._transmit(self.seal.seal(payload, longest_received=self._longest_received))

    def answer(self) -> None:
        self._send_padding(0, wants_answer=not self._acknowledged)

    def _send_padding(self, length: int, wants_answer: bool) -> None:
        padding = bytes(length)
        self._transmit(self.seal.seal(padding, wants_answer, is_padding=True, longest_received=self._longest_received))

    def probe_if_due(self, now: float) -> None:
        is_in_doubt = not self._acknowledged or now >= self._unacknowledged_since + PROBE_AFTER
        if self.socket and is_in_doubt and now >= self._next_probe:
            self._probes += 1
            self._next_probe = now if self._probes < QUICK_PROBES else now + SLOW_PROBE_EVERY
            for _ in range(2 if 1 < self._probes < QUICK_PROBES else 1):
                self._send_padding(self._longest_unacknowledged, wants_answer=True)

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
        path.on_received(opened, self._loop.time())
        if opened.wants_answer:
            path.answer()
        if opened.payload and not opened.is_padding:
            self._receive(path.name, opened.payload)

    def close(self) -> None:
        self._timer.cancel()
        for opened in self._sockets:
            self._loop.remove_reader(opened)
            opened.close()
