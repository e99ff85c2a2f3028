"""CURVE keys, as 40 characters of Z85 text."""

import os
from dataclasses import dataclass
from pathlib import Path

import zmq

from rot_net.model.errors import InputError

KEY_LENGTH = 40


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


def write_secret(path: Path) -> str:
    """Make a key pair, unless the file holds one already. Returns the public key."""
    if not path.exists():
        with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(new_secret() + "\n")
    return public_key(read_secret(path))


def read_secret(path: Path) -> str:
    secret = Contact(key_file=str(path)).current_key()
    if not secret:
        raise InputError(f"{path}: cannot read a secret key from it. Make one with `rot-net keygen`.")
    return secret
