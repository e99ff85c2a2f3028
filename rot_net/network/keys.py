"""CURVE keys, as 40 characters of Z85 text, and signatures that are bound to them.

CURVE's keys cannot sign. So a new key begins as an Ed25519 key, and its CURVE key is the same point on the equivalent
Montgomery curve (RFC 7748, section 4.1), as libsodium converts it. An agreement then needs only the one public key.
"""

import os
from dataclasses import dataclass
from hashlib import sha512
from pathlib import Path

import zmq
from zmq.utils import z85

from rot_net.model.errors import InputError
from rot_net.network.permissions import PRIVATE, open_with_mode

KEY_LENGTH = 40
_PRIME = 2**255 - 19


@dataclass(frozen=True)
class Contact:
    """How to know a peer, and where to find it if we are the side that dials."""

    key: str = ""
    key_file: str = ""  # read each time, since the peer writes a new key there whenever it starts
    address: str = ""  # host:port

    def current_key(self) -> str:
        if not self.key_file:
            return self.key
        try:
            key = Path(self.key_file).read_text(encoding="ascii").strip()
        except (OSError, ValueError):
            return ""
        return key if is_key(key) else ""


def is_key(text: str) -> bool:
    try:
        return len(text) == KEY_LENGTH and bool(public_key(text))
    except (zmq.ZMQError, ValueError):
        return False


def new_secret() -> str:
    return zmq.curve_keypair()[1].decode()


def public_key(secret: str) -> str:
    return zmq.curve_public(secret.encode()).decode()


def _curve_secret(seed: bytes) -> str:
    """Ed25519's secret scalar (RFC 8032, section 5.1.5). X25519 prunes its bits in the same way."""
    text: bytes = z85.encode(sha512(seed).digest()[:32])
    return text.decode()


def write_secret(path: Path) -> str:
    """Make a key pair, unless the file holds one already. Returns the public key."""
    if not path.exists():
        seed = os.urandom(32)
        with os.fdopen(open_with_mode(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, PRIVATE), "w") as file:
            file.write(f"{_curve_secret(seed)}\n{z85.encode(seed).decode()}\n")
    return public_key(read_secret(path))


def _read_secrets(path: Path) -> list[str]:
    """The CURVE key, and then the Ed25519 seed if the file has one."""
    try:
        keys = path.read_text(encoding="ascii").split()
    except (OSError, ValueError):
        keys = []
    is_whole = len(keys) in (1, 2) and all(map(is_key, keys))
    if not is_whole or any(_curve_secret(z85.decode(seed)) != keys[0] for seed in keys[1:]):
        raise InputError(f"{path}: cannot read a secret key from it. Make one with `rot-net keygen`.")
    return keys


def read_secret(path: Path) -> str:
    return _read_secrets(path)[0]


def read_seed(path: Path) -> bytes | None:
    """None for a key that cannot sign."""
    return next((z85.decode(seed) for seed in _read_secrets(path)[1:]), None)


def sign(seed: bytes, message: bytes) -> bytes:
    """The Ed25519 public key, and then the signature."""
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

    key = Ed25519PrivateKey.from_private_bytes(seed)
    return key.public_key().public_bytes_raw() + key.sign(message)


def is_signed(key: str, message: bytes, signature: bytes) -> bool:
    """Whether the holder of this public CURVE key has signed the message."""
    from cryptography.exceptions import InvalidSignature
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

    try:
        Ed25519PublicKey.from_public_bytes(signature[:32]).verify(signature[32:], message)
        y = int.from_bytes(signature[:32], "little") % 2**255
        u = (1 + y) * pow(1 - y, -1, _PRIME) % _PRIME
    except (InvalidSignature, ValueError):
        return False
    return bool(z85.decode(key) == u.to_bytes(32, "little"))
