"""A packet, and its bytes: a header, pieces of messages and a CRC-32. See docs/wire-format.md."""

from hashlib import blake2b
from struct import Struct
from zlib import crc32

Payload = bytes | memoryview
Piece = tuple[int, int, Payload]  # its place in the stream, its kind, its bytes
# flags, loss, epoch, run, sender, incarnation, serial, largest, ack, later acks, sent, echo, pace, pieces
Packet = tuple[int, int, int, int, int, int, int, int, int, int, float, float, float, list[Piece]]

VERSION = 3  # In every version it is a packet's first byte, and the CRC-32 its last four.
HEADER = Struct("<BBBIIIQIIIIddf")
PIECE = Struct("<IBI")
OVERHEAD = HEADER.size + 4
PROBE, ASK = 1, 2  # flags: answer at once; repeat what I lack
ENDING = 2  # The flags' bits from here on say why the sender has halted, if it has.
MORE = 128  # in a piece's kind: the message goes on in the next piece
_CRC_OF_INTACT = 0x2144DF1C  # what the CRC-32 of any data followed by its own CRC-32 comes to


class BadPacket(Exception):
    """A peer's packet is refused. The first argument is the name that it is counted under."""


def other_version(who: str, version: object) -> str:
    return f"{who} speaks wire version {version}, and this service version {VERSION}. Run one release everywhere."


def number(name: str) -> int:
    """A service's number in elections: 52 bits of a hash, so that a float holds it."""
    return int.from_bytes(blake2b(name.encode(), digest_size=8).digest()) >> 12


def encode(packet: Packet) -> bytes:
    parts: list[Payload] = [HEADER.pack(VERSION, *packet[:-1])]
    for sequence, kind, payload in packet[-1]:
        parts += PIECE.pack(sequence, kind, len(payload)), payload
    body = b"".join(parts)
    return body + crc32(body).to_bytes(4, "little")


def decode(data: Payload, longest: int) -> Packet:
    """Check all that can be checked without knowing the state of the link."""
    end = len(data) - 4
    if end > longest:
        raise BadPacket("oversized")
    if end < 1 or crc32(data) != _CRC_OF_INTACT:
        raise BadPacket("malformed")
    if data[0] != VERSION:
        raise BadPacket("other_version", data[0])
    at = HEADER.size
    pieces = []
    while at + PIECE.size <= end:
        sequence, kind, length = PIECE.unpack_from(data, at)
        at += PIECE.size + length
        pieces.append((sequence, kind, data[at - length : at]))
    if at != end:
        raise BadPacket("malformed")
    header = HEADER.unpack_from(data)
    if not abs(header[-3]) + abs(header[-2]) + abs(header[-1]) < 1e15:
        raise BadPacket("not_finite")
    return (*header[1:], pieces)  # type: ignore[return-value]
