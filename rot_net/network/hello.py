"""The first frame on every connection between two services. No packet passes until they agree on what it says."""

from dataclasses import astuple, dataclass, field
from typing import Annotated
from zlib import crc32

import msgpack
import msgspec

from rot_net.protocol.links.wire import CRC_BYTES, VERSION, BadPacket, Payload, Rejection
from rot_net.protocol.reconfiguration import Readiness

SECRET_BYTES = 32
PREFIX = bytes([VERSION, 0xFF])  # No packet has all its flags set.


@dataclass(frozen=True)
class Hello:
    fingerprint: str  # of the agreement or deployment that the sender is part of
    secret: Annotated[bytes, msgspec.Meta(min_length=SECRET_BYTES, max_length=SECRET_BYTES)]  # see sealing.py
    echo: bytes  # the receiver's own secret, or nothing if the sender wants a hello in return
    takes_datagrams: bool
    readiness: Readiness = field(default_factory=Readiness)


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
