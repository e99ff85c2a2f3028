"""Bounds what a neighbour can make ZeroMQ hold.

libzmq limits a frame, but not the number of frames in a message, and it shows nothing of a message until the last
has come. So this compares the bytes that the kernel has received on an endpoint's connections with those that were
delivered, and shuts the busiest connection down when the difference passes a limit. It needs Linux.

The same look at the kernel's counts shows how much TCP has had to retransmit.
"""

import logging
import os
import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from rot_net.network.addresses import Address

CHECK_EVERY = 0.1  # seconds
ALLOWANCE = 32 << 20  # bytes, on top of a few of the longest frames
FRAME_OVERHEAD = 64  # bytes that ZMTP and CURVE add to a frame, at most
_TCP_INFO = struct.Struct("=100xI24xQ20xI")  # of struct tcp_info: total_retrans, bytes_received and data_segs_out


class Counts(NamedTuple):
    retransmitted: int = 0
    bytes_received: int = 0
    segments: int = 0


class Connection(NamedTuple):
    socket: socket.socket  # a copy of ZeroMQ's
    local_port: int
    peer: Address
    counts: Counts


class Backlog:
    """Of a listener's `port`, or of a line to one `peer`."""

    def __init__(self, who: str, frame_limit: int, port: int = 0) -> None:
        self.peer: Address | None = None
        self.delivered = 0  # bytes since the last check
        self.held_up = False  # Between the last two checks, bytes came for a frame that is not yet whole.
        self.ended = 0  # connections
        self.segments = 0
        self.retransmitted = 0
        self._who = who
        self._limit = ALLOWANCE + 3 * frame_limit
        self._port = port
        self._held = 0
        self._counts: dict[tuple[int, Address], Counts] = {}
        self._recent: dict[tuple[int, Address], int] = {}  # bytes received since nothing was held

    def check(self, connections: list[Connection]) -> None:
        own = {
            (one.local_port, one.peer): one
            for one in connections
            if one.peer == self.peer or one.local_port == self._port
        }
        fresh = {}
        for ends, connection in own.items():
            now = connection.counts
            before = self._counts.get(ends, Counts())
            fresh[ends] = max(now.bytes_received - before.bytes_received, 0)
            self.segments += max(now.segments - before.segments, 0)
            self.retransmitted += max(now.retransmitted - before.retransmitted, 0)
        self._counts = {ends: connection.counts for ends, connection in own.items()}
        self._held = max(self._held + sum(fresh.values()) - self.delivered, 0)
        self.delivered = 0
        earlier = self._recent if self._held else {}
        self._recent = {ends: count + earlier.get(ends, 0) for ends, count in fresh.items()}
        self.held_up = self._held > 1024 and any(fresh.values())
        if self._held > self._limit and own:
            busiest = max(own, key=self._recent.__getitem__)
            self._end(own[busiest])
            self._held = max(self._held - self._recent[busiest], 0)

    def _end(self, connection: Connection) -> None:
        with suppress(OSError):
            connection.socket.shutdown(socket.SHUT_RDWR)
        self.ended += 1
        logging.getLogger("rot_net").warning(
            "Ended the connection with %s at %s: it had sent %d MiB of a message with no end.",
            self._who,
            connection.peer,
            self._held >> 20,
        )


def _connections() -> Iterator[Connection]:
    """This process's TCP connections."""
    for entry in list(os.scandir("/proc/self/fd")):
        with suppress(OSError):
            if not os.readlink(entry.path).startswith("socket:"):  # noqa: PTH115
                continue
            # SOCK_NONBLOCK keeps Python from changing the mode, which the copy shares.
            copy = socket.socket(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK, fileno=os.dup(int(entry.name)))
            try:
                info = copy.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
                counts = Counts(*_TCP_INFO.unpack(info.ljust(_TCP_INFO.size, b"\0")))
                yield Connection(copy, copy.getsockname()[1], Address(*copy.getpeername()[:2]), counts)
            except OSError:
                copy.close()


def check_all(backlogs: list[Backlog]) -> None:
    if sys.platform == "linux" and backlogs:
        connections = list(_connections())
        try:
            for backlog in backlogs:
                backlog.check(connections)
        finally:
            for connection in connections:
                connection.socket.close()
