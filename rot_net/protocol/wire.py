"""The bytes of one packet: a fixed header, a raw payload and a CRC-32. See docs/wire-format.md."""

from enum import IntEnum
from hashlib import blake2b
from math import isfinite
from struct import Struct
from zlib import crc32

import numpy as np

Payload = bytes | memoryview

VERSION = 1
# version, kind, halted, loss, epoch, run, sender, incarnation, sequence, ack, serial, sent, echo
HEADER = Struct("<BB?BIQQQIII4xdd")
OVERHEAD = HEADER.size + 4
SMALL = 1024  # Up to this many bytes, plain Python is quicker than NumPy and a copy is cheaper than a view.
_CRC_OF_INTACT = 0x2144DF1C  # what the CRC-32 of any data followed by its own CRC-32 comes to


class Kind(IntEnum):
    """What a packet carries. Every payload but SEATING's bits is an array of float64."""

    PING = 0
    TICK = 1
    WAVE = 2
    VERDICT = 3
    SEATING = 4
    PROPOSAL = 5
    WELCOME = 6
    DECLARATION = 7
    PLAN = 8
    TALLY = 9


_SEATING, _LAST_KIND = int(Kind.SEATING), int(max(Kind))
Header = tuple[int, int, bool, int, int, int, int, int, int, int, int, float, float]


class BadPacket(Exception):
    """A peer's packet is refused. The one argument is the name that it is counted under."""


def number(name: str) -> int:
    """A service's number on the wire and in elections: 52 bits of a hash, so that a float holds it."""
    return int.from_bytes(blake2b(name.encode(), digest_size=8).digest()) >> 12


def seal(header: bytes, payload: Payload) -> bytes:
    return b"".join((header, payload, crc32(payload, crc32(header)).to_bytes(4, "little")))


def unseal(packet: Payload, longest: int) -> tuple[Header, Payload]:
    """Check all that can be checked without knowing the state of the link."""
    length = len(packet) - OVERHEAD
    if length > longest:
        raise BadPacket("oversized")
    if length < 0 or crc32(packet) != _CRC_OF_INTACT:
        raise BadPacket("malformed")
    header: Header = HEADER.unpack_from(packet)
    if header[0] != VERSION:
        raise BadPacket("other_version")
    kind = header[1]
    if kind > _LAST_KIND or (length & 7 and kind != _SEATING):
        raise BadPacket("malformed")
    total = header[11] + header[12]
    payload: Payload = b""
    if length:
        payload = memoryview(packet)[HEADER.size : -4]
        if kind != _SEATING:
            total += sum(payload.cast("d")) if length <= SMALL else _sum(payload)
    if not isfinite(total):
        raise BadPacket("not_finite")
    return header, payload


def _sum(payload: Payload) -> float:
    with np.errstate(all="ignore"):
        return float(np.frombuffer(payload).sum())
