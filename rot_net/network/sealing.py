"""Sealed datagrams between two services: ChaCha20-Poly1305, a key for each direction, and a counter against replay.

Each service draws a secret for each partner when it starts, and sends it over their CURVE connection. The keys
follow from both secrets, so a restart of either end makes every earlier datagram worthless.

    key id (8 bytes) | counter (8) | sealed: largest counter received (8), whether to answer (1), payload | tag (16)
"""

import struct
from enum import StrEnum
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

LONGEST_DATAGRAM = 1200  # bytes. This passes any IPv6 path whole.
KEY_ID_BYTES = 8
REPLAY_WINDOW = 1024  # datagrams
_HEADER = struct.Struct(f"<{KEY_ID_BYTES}sQ")
_INNER = struct.Struct("<Q?")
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
    wants_answer: bool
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

    def seal(self, payload: bytes, wants_answer: bool = False) -> bytes:
        self._counter += 1
        header = _HEADER.pack(self.outgoing_id, self._counter)
        content = _INNER.pack(self.window.largest, wants_answer) + payload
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
        acknowledged, wants_answer = _INNER.unpack_from(content)
        return Opened(content[_INNER.size :], acknowledged, wants_answer, counter == self.window.largest)
