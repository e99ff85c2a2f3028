"""Bounds what a neighbour can make ZeroMQ hold.

libzmq limits a frame, but not the number of frames in a message, and it shows nothing of a message until the last
has come. So this compares the bytes that the kernel has received on an endpoint's connections with those that were
delivered, and shuts the busiest connection down when the difference passes a limit. It needs Linux.
"""

import logging
import os
import socket
import sys
from collections.abc import Iterator
from contextlib import suppress

CHECK_EVERY = 0.1  # seconds
ALLOWANCE = 32 << 20  # bytes, on top of a few of the longest frames
FRAME_OVERHEAD = 64  # bytes that ZMTP and CURVE add to a frame, at most
_BYTES_RECEIVED = slice(128, 136)  # in struct tcp_info


class Backlog:
    """Of a listener's port, or of a line to one address."""

    def __init__(self, who: str, frame_limit: int, port: int = 0, peer: tuple[str, int] | None = None) -> None:
        self.who = who
        self._limit = ALLOWANCE + 3 * frame_limit
        self._port = port
        self._peer = peer
        self.delivered = self.ended = 0  # bytes since the last check; connections
        self.held_up = False  # between the last two checks, bytes came for a frame that is not yet whole
        self._held = 0
        self._received: dict[object, int] = {}
        self._recent: dict[object, int] = {}  # since nothing was held

    def check(self, connections: list[tuple[socket.socket, int, tuple[str, int], int]]) -> None:
        own = {
            peer: (one, received)
            for one, port, peer, received in connections
            if (peer == self._peer if self._peer else port == self._port)
        }
        fresh = {peer: max(received - self._received.get(peer, 0), 0) for peer, (_, received) in own.items()}
        self._received = {peer: received for peer, (_, received) in own.items()}
        self._held = max(self._held + sum(fresh.values()) - self.delivered, 0)
        self.delivered = 0
        self._recent = {peer: count + self._recent.get(peer, 0) * (self._held > 0) for peer, count in fresh.items()}
        self.held_up = self._held > 1024 and any(fresh.values())
        if self._held > self._limit and own:
            peer = max(own, key=self._recent.__getitem__)
            with suppress(OSError):
                own[peer][0].shutdown(socket.SHUT_RDWR)
            logging.getLogger("rot_net").warning(
                "Ended the connection with %s at %s:%d: it had sent %d MiB of a message with no end.",
                self.who,
                *peer,
                self._held >> 20,
            )
            self._held = max(self._held - self._recent[peer], 0)
            self.ended = self.ended + 1


def _connections() -> Iterator[tuple[socket.socket, int, tuple[str, int], int]]:
    """This process's TCP connections: a copy of each, its local port, its peer and the bytes received."""
    for entry in list(os.scandir("/proc/self/fd")):
        with suppress(OSError):
            if not os.readlink(entry.path).startswith("socket:"):  # noqa: PTH115
                continue
            # SOCK_NONBLOCK keeps Python from changing the mode, which the copy shares.
            one = socket.socket(socket.AF_INET, socket.SOCK_STREAM | socket.SOCK_NONBLOCK, 0, os.dup(int(entry.name)))
            try:
                received = one.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 136)[_BYTES_RECEIVED]
                yield one, one.getsockname()[1], one.getpeername()[:2], int.from_bytes(received, sys.byteorder)
            except OSError:
                one.close()


def check_all(backlogs: list[Backlog]) -> None:
    if sys.platform == "linux" and backlogs:
        connections = list(_connections())
        try:
            for backlog in backlogs:
                backlog.check(connections)
        finally:
            for one, *_ in connections:
                one.close()
