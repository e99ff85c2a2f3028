"""A packet, and its bytes: a header, pieces of messages, any loss report, and a CRC-32. See docs/wire-format.md."""

import struct
from enum import StrEnum
from hashlib import blake2b
from zlib import crc32

from msgspec import Struct
from msgspec.structs import astuple

Payload = bytes | memoryview

VERSION = 4  # In every version it is a packet's first byte, and the CRC-32 its last four.
HEADER = struct.Struct("<BBBIIIQIIIIddf")
PIECE_HEADER = struct.Struct("<IBI")
LOSS_REPORT = struct.Struct("<IH")  # It is shorter than a piece's header, which tells the two apart.
BLOCK = 16  # packets in a loss report
CRC_BYTES = 4
OVERHEAD = HEADER.size + CRC_BYTES
SMALL_PACKET = 1150  # bytes: a packet of at most this size can travel as a datagram

# A packet's flags.
PROBE = 1  # Answer at once.
ASK = 2  # Retransmit what I lack.
HALT_SHIFT = 2  # The two bits from here on say why the sender has halted, if it has.
BUSY = 16  # I am computing, and read nothing meanwhile.

MORE = 128  # Added to a piece's kind: the message goes on in the next piece.

_CRC_OF_INTACT = 0x2144DF1C  # what the CRC-32 of any data followed by its own CRC-32 comes to
_LATEST_TIME = 1e15


class Piece(Struct, gc=False):
    """A message, or part of one."""

    sequence: int  # its place in the link's stream
    kind: int
    payload: Payload


class LossReport(Struct, gc=False):
    """Which of a block of the receiver's packets never came."""

    block: int  # their serials, divided by BLOCK
    lost: int  # a bit for each


class Packet(Struct, gc=False):
    """The header's fields in their order on the wire, and then what follows the header."""

    flags: int
    loss: int  # what the sender sees of the receiver's packets, out of 255
    epoch: int
    run: int  # tells one deployment's packets from another's
    sender: int
    incarnation: int  # changes each time that the sender starts
    serial: int  # counts every packet on the link
    largest: int  # the highest serial that the sender has received
    ack: int  # the first piece that it lacks
    later_acks: int  # a bit for each of the next 32 pieces that it has
    sent: float  # the sender's clock
    echo: float  # `sent` of the highest packet that it received, less the time when that came
    pace: float  # the seconds for a byte that it measures from the receiver
    pieces: list[Piece]
    loss_report: LossReport | None = None


class Rejection(StrEnum):
    """Why a packet was dropped. A result counts each under `messages.rejected`."""

    MALFORMED = "malformed"
    OVERSIZED = "oversized"
    NOT_FINITE = "not_finite"
    OTHER_VERSION = "other_version"
    OTHER_RUN = "other_run"
    FORGED = "forged"
    STALE = "stale"


class BadPacket(Exception):
    """A peer's packet is refused."""

    def __init__(self, cause: Rejection) -> None:
        super().__init__(cause.value)
        self.cause = cause


class OtherVersion(BadPacket):
    """The peer runs a release with another wire format."""

    def __init__(self, version: object) -> None:
        super().__init__(Rejection.OTHER_VERSION)
        self.version = version

    def explain(self, peer: str) -> str:
        versions = f"speaks wire version {self.version}, and this service version {VERSION}"
        return f"{peer} {versions}. Run one release everywhere."


def number(name: str) -> int:
    """A service's number in elections: 52 bits of a hash, so that a float holds it."""
    return int.from_bytes(blake2b(name.encode(), digest_size=8).digest()) >> 12


def tag(value: int) -> int:
    """The part of a run's or a service's number that a header has room for."""
    return value & 0xFFFF_FFFF


def encode(packet: Packet) -> bytes:
    header_fields = astuple(packet)[:-2]
    parts: list[Payload] = [HEADER.pack(VERSION, *header_fields)]
    for piece in packet.pieces:
        parts.append(PIECE_HEADER.pack(piece.sequence, piece.kind, len(piece.payload)))
        parts.append(piece.payload)
    if report := packet.loss_report:
        parts.append(LOSS_REPORT.pack(report.block, report.lost))
    body = b"".join(parts)
    return body + crc32(body).to_bytes(CRC_BYTES, "little")


def check_version(data: Payload) -> None:
    """Refuse an intact packet of another version."""
    if len(data) > CRC_BYTES and data[0] != VERSION and crc32(data) == _CRC_OF_INTACT:
        raise OtherVersion(data[0])


def decode(data: Payload, longest: int) -> Packet:
    """Check all that can be checked without knowing the state of the link."""
    end = len(data) - CRC_BYTES
    if end > longest:
        raise BadPacket(Rejection.OVERSIZED)
    if end < 1 or crc32(data) != _CRC_OF_INTACT:
        raise BadPacket(Rejection.MALFORMED)
    if data[0] != VERSION:
        raise OtherVersion(data[0])
    position = HEADER.size
    pieces = []
    while position + PIECE_HEADER.size <= end:
        sequence, kind, length = PIECE_HEADER.unpack_from(data, position)
        position += PIECE_HEADER.size + length
        pieces.append(Piece(sequence, kind, data[position - length : position]))
    report = None
    if position + LOSS_REPORT.size == end:
        report = LossReport(*LOSS_REPORT.unpack_from(data, position))
    elif position != end:
        raise BadPacket(Rejection.MALFORMED)
    header_fields = HEADER.unpack_from(data)[1:]
    packet = Packet(*header_fields, pieces, report)  # type: ignore[call-arg]
    if not abs(packet.sent) + abs(packet.echo) + abs(packet.pace) < _LATEST_TIME:
        raise BadPacket(Rejection.NOT_FINITE)
    return packet
