"""All of one service's connections to its neighbours. Either end of a link may be the one that dials.

ZeroMQ carries every link, and alone is enough. Between hosts, small packets go as datagrams where those get through.
"""

import logging
import os
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import astuple, dataclass, field
from math import inf
from typing import TYPE_CHECKING, Annotated, NamedTuple
from zlib import crc32

import msgpack
import msgspec

from rot_net.network.addresses import Address
from rot_net.network.backlog import Backlog
from rot_net.network.dialler import Dialler, DialOptions, Trouble
from rot_net.network.keys import Contact
from rot_net.network.listener import Listener
from rot_net.network.sockets import Receiver, Sockets
from rot_net.protocol.links.wire import CRC_BYTES, VERSION, BadPacket, OtherVersion, Payload, Rejection, check_version
from rot_net.protocol.reconfiguration import PartnerStatus, Readiness

if TYPE_CHECKING:
    from rot_net.network.datagrams import Datagrams

LOG = logging.getLogger("rot_net")
SECRET_BYTES = 32
CHALLENGE_BYTES = 8
PREFIX = bytes([VERSION, 0xFF])  # No packet has all its flags set.
CONNECTED = "is connected"
MOST_SECRETS = 4096  # of one neighbour
_ABOUT_COPIES = "Only the one that started last takes part, and the other's share is out of date. Stop the earlier one."
_TROUBLES = {
    Trouble.NO_ANSWER: "cannot be reached at {address}",
    Trouble.UNKNOWN_HOST: "cannot be reached: no host is known by the name in {address}",
    Trouble.REFUSED_KEY: "refused our key",
    Trouble.OTHER_KEY: "has another key than agreed, or something else listens at {address}",
}


@dataclass(frozen=True)
class Hello:
    """The first frame on every connection. No packet passes until both services agree on what it says.

    Between hosts it is repeated. That keeps a NAT from forgetting the connection, and shows when one has.
    """

    fingerprint: str  # of the agreement or deployment that the sender is part of
    secret: Annotated[bytes, msgspec.Meta(min_length=SECRET_BYTES, max_length=SECRET_BYTES)]  # see datagrams.py
    echo: bytes  # the receiver's own secret, or nothing if the sender wants a hello in return
    takes_datagrams: bool
    readiness: Readiness = field(default_factory=Readiness)
    challenge: bytes = b""  # A process shows that it is still alive by sending this back.
    response: bytes = b""  # the challenge of the hello that this one answers
    sees_another_copy: bool = False  # Two processes with the receiver's key are talking to the sender.


def encode_hello(hello: Hello) -> bytes:
    """It ends in a checksum as a packet does, so that any release can tell its version."""
    body = PREFIX + msgpack.packb(astuple(hello))
    return body + crc32(body).to_bytes(CRC_BYTES, "little")


def decode_hello(frame: Payload) -> Hello:
    try:
        fields = dict(zip(Hello.__annotations__, msgpack.unpackb(frame[len(PREFIX) : -CRC_BYTES]), strict=True))
        return msgspec.convert(fields, Hello)
    except (msgspec.ValidationError, ValueError, TypeError) as error:
        raise BadPacket(Rejection.MALFORMED) from error


@dataclass(frozen=True)
class Connections:
    """How a service meets its neighbours."""

    secret: str
    contacts: dict[str, Contact]
    dials: Collection[str]  # The other contacts dial it.
    listen: str = "127.0.0.1:0"
    fingerprint: str = ""  # Neighbours must have the same.
    across_hosts: bool = False  # Handshakes are raced and watched, and the real loss is measured.
    datagrams: bool = False
    later_contacts: dict[str, Contact] = field(default_factory=dict)  # neighbours only after an update


class RealTraffic(NamedTuple):
    """What the real network did to a service's traffic, as opposed to any emulated faults."""

    datagrams_received: int = 0
    datagrams_lost: int = 0
    tcp_segments: int = 0  # with data, that it sent
    tcp_retransmitted: int = 0


@dataclass
class _Neighbour:
    our_secret: bytes = field(default_factory=lambda: os.urandom(SECRET_BYTES))
    their_secret: bytes = b""  # of its present connections, once it has said hello
    old_secrets: set[bytes] = field(default_factory=set)
    challenge: bytes = field(default_factory=lambda: os.urandom(CHALLENGE_BYTES))  # new with each of its secrets
    copy_seen_at: float = -inf  # when a process of its that has been replaced last proved to be alive
    sees_our_copy: bool = False
    disagrees: bool = False  # It has another agreement, so no packet passes either way.
    other_version: str = ""  # the words for that, if its last frame was of one
    heard: float = -inf
    awaits_stream: bool = False  # The last packet for it had to go by ZeroMQ.
    readiness: Readiness = field(default_factory=Readiness)


class ConnectionManager:
    def __init__(
        self, sockets: Sockets, connections: Connections, receive: Receiver, longest: int, patience: float
    ) -> None:
        self.on_connected: Callable[[str], None] = lambda _: None  # Packets for it were dropped until now.
        self._loop = sockets.loop
        self._opened_at = self._loop.time()
        self._connections = connections
        self._receive = receive
        self._patience = patience
        self._hello_every = patience / 8
        self._hello_sent_at = self._opened_at
        self._rejected = Counter[str]()
        self._readiness = Readiness()
        self._contacts = connections.contacts
        self._neighbours = {name: _Neighbour() for name in connections.contacts}
        callers = {name: contact for name, contact in connections.contacts.items() if name not in connections.dials}
        self._listener = None
        if callers:
            self._listener = Listener(sockets, connections.listen, connections.secret, callers, self._on_frame, longest)
            self._listener.on_dialled = lambda name: self._send_frame(name, self._hello(name))
            if connections.across_hosts:
                self._listener.watch_handshakes()
        dialling = DialOptions(
            sockets,
            connections.secret,
            self._on_frame,
            longest,
            self._hello_every,
            self._hello,
            connections.across_hosts,
        )
        self._lines = {name: Dialler(name, connections.contacts[name], dialling) for name in connections.dials}
        self._datagrams = self._open_datagrams() if connections.datagrams else None

    def _open_datagrams(self) -> "Datagrams":
        from rot_net.network.datagrams import Datagrams  # A launcher's services need no cryptography of their own.

        datagrams = Datagrams(self._loop, self._on_datagram)
        try:
            if self.address:
                datagrams.listen(Address.parse(self.address))
        except OSError as error:
            LOG.warning(
                "Cannot take datagrams on %s: %s. Those who dial it will use ZeroMQ alone.",
                self.address,
                error.strerror,
            )
        return datagrams

    @property
    def address(self) -> str:
        """Where it listens, if it does."""
        return self._listener.address if self._listener else ""

    def move(self, name: str, address: str) -> None:
        if name in self._lines:
            self._lines[name].move(address)

    def maintain(self) -> None:
        for line in self._lines.values():
            line.maintain()
        if self._connections.across_hosts and self._loop.time() > self._hello_sent_at + self._hello_every:
            self._send_hellos()

    # Sending

    def send(self, name: str, packet: bytes, in_stream: bool = False) -> None:
        """With `in_stream` it goes by ZeroMQ, and so cannot overtake what is queued there."""
        neighbour = self._neighbours[name]
        if neighbour.their_secret and not neighbour.disagrees:
            neighbour.awaits_stream = in_stream or not (self._datagrams and self._datagrams.send(name, packet))
            if neighbour.awaits_stream:
                self._send_frame(name, packet)

    def _send_frame(self, name: str, frame: bytes) -> None:
        if line := self._lines.get(name):
            line.send(frame)
        elif self._listener:
            self._listener.send(name, frame)

    def _hello(self, name: str, echo: bytes = b"", response: bytes = b"") -> bytes:
        neighbour = self._neighbours[name]
        hello = Hello(
            fingerprint=self._connections.fingerprint,
            secret=neighbour.our_secret,
            echo=echo,
            takes_datagrams=self._connections.datagrams,
            readiness=self._readiness,
            challenge=neighbour.challenge,
            response=response,
            sees_another_copy=self._has_another_copy(neighbour),
        )
        return encode_hello(hello)

    def _has_another_copy(self, neighbour: _Neighbour) -> bool:
        return self._loop.time() < neighbour.copy_seen_at + self._patience

    def _send_hellos(self) -> None:
        self._hello_sent_at = self._loop.time()
        for name, neighbour in self._neighbours.items():
            if neighbour.heard > -inf:  # Until then, each new connection opens with one.
                self._send_frame(name, self._hello(name, echo=neighbour.their_secret))

    def announce(self, readiness: Readiness) -> None:
        """Every later hello has it too, so a neighbour that misses this one still learns it."""
        if readiness != self._readiness:
            self._readiness = readiness
            self._send_hellos()

    # Receiving

    def _on_frame(self, name: str, frame: Payload) -> bool:
        """Returns whether the frame shows that its connection is the neighbour's present one."""
        neighbour = self._neighbours[name]
        neighbour.heard = self._loop.time()
        neighbour.other_version = ""
        try:
            if frame[: len(PREFIX)] == PREFIX:
                return self._on_hello(name, decode_hello(frame))
            check_version(frame)
            if neighbour.their_secret and not neighbour.disagrees:
                return self._receive(name, frame)
            raise BadPacket(Rejection.OTHER_RUN)
        except OtherVersion as refusal:
            neighbour.other_version = f"has another version: {refusal.explain('it').rstrip('.')}"
            self._rejected[refusal.cause.value] += 1
            self._send_frame(name, self._hello(name))  # From this it can tell our version.
        except BadPacket as refusal:
            self._rejected[refusal.cause.value] += 1
        return False

    def _on_hello(self, name: str, hello: Hello) -> bool:
        neighbour = self._neighbours[name]
        is_other_process = bool(neighbour.their_secret) and hello.secret != neighbour.their_secret
        if is_other_process and hello.response != neighbour.challenge:
            # TCP may deliver a hello long after its process has died, and that must not displace its successor.
            self._send_frame(name, self._hello(name, response=hello.challenge))
            return False
        if hello.secret in neighbour.old_secrets:
            self._on_another_copy(name, hello)
        if hello.secret in neighbour.old_secrets or len(neighbour.old_secrets) >= MOST_SECRETS:
            raise BadPacket(Rejection.STALE)  # Keys that were used before would use their counters again.
        if not hello.echo:
            self._send_frame(name, self._hello(name, echo=hello.secret, response=hello.challenge))
        if hello.sees_another_copy and not neighbour.sees_our_copy:
            LOG.warning("%s says that another copy of this party is running. %s", name, _ABOUT_COPIES)
        neighbour.sees_our_copy = hello.sees_another_copy
        if hello.fingerprint != self._connections.fingerprint:
            neighbour.disagrees = True
            return True
        return self._take_hello(name, hello)

    def _take_hello(self, name: str, hello: Hello) -> bool:
        """It is from the neighbour's present process, which has the same agreement."""
        neighbour = self._neighbours[name]
        neighbour.disagrees = False
        neighbour.readiness = hello.readiness
        is_first_hello = not neighbour.their_secret
        is_new_secret = hello.secret != neighbour.their_secret
        if is_new_secret:
            neighbour.old_secrets.add(neighbour.their_secret)
            neighbour.their_secret = hello.secret
            neighbour.challenge = os.urandom(CHALLENGE_BYTES)
            if self._datagrams:
                self._datagrams.agree(name, neighbour.our_secret, hello.secret)
        has_our_secret = hello.echo == neighbour.our_secret
        address = self._lines[name].address if name in self._lines else None
        # Our own first hello went out with the frame that this one answers. TCP may hold its echo up for seconds.
        if self._datagrams and hello.takes_datagrams and (has_our_secret or is_first_hello) and address:
            self._datagrams.dial(name, address)
        if is_new_secret:
            self.on_connected(name)
        # A dialler may race several connections, and answers our hello only on the one that it keeps.
        return has_our_secret or is_new_secret

    def _on_another_copy(self, name: str, hello: Hello) -> None:
        """A process that has been replaced has answered a challenge that was drawn since, so both are running."""
        neighbour = self._neighbours[name]
        if not self._has_another_copy(neighbour):
            LOG.warning("another copy of %s is running. %s", name, _ABOUT_COPIES)
        neighbour.copy_seen_at = self._loop.time()
        self._send_frame(name, self._hello(name, echo=hello.secret, response=hello.challenge))

    def _on_datagram(self, name: str, packet: bytes) -> None:
        neighbour = self._neighbours[name]
        if neighbour.disagrees:
            return
        neighbour.heard = self._loop.time()
        if self._receive(name, packet) and name in self._lines and not neighbour.awaits_stream:
            self._lines[name].heard_by_datagram()

    # How things stand

    def status(self, name: str) -> str:
        """Words that follow the neighbour's name."""
        neighbour = self._neighbours[name]
        line = self._lines.get(name)
        silence = self._loop.time() - neighbour.heard
        has_failed_since = line is not None and line.failed_at > neighbour.heard
        if neighbour.sees_our_copy:
            return "says that another copy of this party is running"
        if not has_failed_since:
            if (neighbour.other_version or neighbour.disagrees) and silence < self._patience:
                return neighbour.other_version or "has another agreement"
            if neighbour.their_secret and silence < self._patience / 5:
                return CONNECTED
        contact = self._contacts[name]
        if contact.key_file and not contact.current_key():
            return f"cannot be reached: it has no public key in {contact.key_file} yet"
        if line:
            return _TROUBLES[line.trouble].format(address=line.contact.address)
        assert self._listener is not None
        lately = self._loop.time() - self._patience
        if self._listener.refused_at > lately:
            return "has not dialled with its agreed key. We refused a caller that has another key than agreed"
        if self._listener.misdialled_at > lately:
            return "has not got through. A caller expects another key of ours, so its agreement differs"
        return (
            "cannot be reached: it has gone silent"
            if neighbour.their_secret
            else f"cannot be reached: it has not dialled {self.address}"
        )

    def partner_statuses(self) -> dict[str, PartnerStatus]:
        """A partner that has never been heard has been silent only for as long as it could have been."""
        now = self._loop.time()
        return {
            name: PartnerStatus(one.readiness, one.disagrees, now - max(one.heard, self._opened_at))
            for name, one in self._neighbours.items()
        }

    def rejected(self) -> Counter[str]:
        """What was dropped before it reached the protocol, by cause."""
        counts = Counter(self._rejected)
        counts["unknown_key"] = self._listener.refused if self._listener else 0
        counts["endless"] = sum(backlog.ended for backlog in self._backlogs())
        return +counts + (self._datagrams.rejected if self._datagrams else Counter())

    def real_traffic(self) -> RealTraffic | None:
        if not self._connections.across_hosts:
            return None
        backlogs = self._backlogs()
        received, lost = self._datagrams.counts() if self._datagrams else (0, 0)
        segments = sum(backlog.segments for backlog in backlogs)
        return RealTraffic(received, lost, segments, sum(backlog.retransmitted for backlog in backlogs))

    def _backlogs(self) -> list[Backlog]:
        backlogs = [line.backlog for line in self._lines.values()]
        return [*backlogs, self._listener.backlog] if self._listener else backlogs

    def close(self) -> None:
        for line in self._lines.values():
            line.close()
        if self._listener:
            self._listener.close()
        if self._datagrams:
            self._datagrams.close()
        self._lines = {}
        self._listener = None
        self._datagrams = None
