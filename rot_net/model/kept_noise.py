"""The file in which a service keeps its noisy utilities, so that a restart does not spend ε again.

The file's name follows from the service's name alone. Inside, each draw is filed under a fingerprint of the true
utilities, so a party that goes back to an earlier table gets its earlier draw.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

import msgpack
import numpy as np

from rot_net.model.errors import InputError
from rot_net.model.jit import Floats
from rot_net.model.node_data import NodeData

FORMAT = 2  # Format 1 was a file of bare numbers for each draw, with the fingerprint in its name.


def fingerprint(data: NodeData, seed: int | None) -> str:
    """The same for any two tables that get the same draw."""
    scales = np.divide(data.sensitivity, data.privacy, out=np.zeros(len(data.nodes)), where=data.privacy > 0)
    drawn_for = f"{data.name} {seed}".encode() + data.utility.tobytes() + scales[data.node].tobytes()
    return sha256(drawn_for).hexdigest()[:32]


class _Kept(NamedTuple):
    draws: dict[str, bytes]  # by fingerprint
    spent: float  # the sum of their ε


class KeptNoise:
    """One service's kept draw for its present utilities."""

    def __init__(self, folder: Path, data: NodeData, seed: int | None) -> None:
        self._folder = folder
        self._file = folder / f"noise-{sha256(data.name.encode()).hexdigest()[:16]}"
        self._fingerprint = fingerprint(data, seed)
        self._length = len(data.utility)
        self._epsilon = float(data.privacy.max(initial=0.0))

    def find(self) -> Floats | None:
        """The noisy utilities, if they have been drawn before."""
        with self._reporting_errors():
            self._adopt_format_1()
            draw = self._read().draws.get(self._fingerprint)
            return None if draw is None else np.frombuffer(draw).reshape(self._length)

    def add(self, noisy: Floats) -> None:
        with self._reporting_errors():
            self._keep(noisy.tobytes())

    def spent(self) -> float:
        """The ε of all the draws so far."""
        with self._reporting_errors():
            self._adopt_format_1()
            return self._read().spent

    def _keep(self, draw: bytes) -> None:
        kept = self._read()
        self._write(_Kept(kept.draws | {self._fingerprint: draw}, kept.spent + self._epsilon))

    def _adopt_format_1(self) -> None:
        """Move the draw into the file. Its old name would let anyone who saw it test guesses at the utilities."""
        old = self._folder / f"noisy-{self._fingerprint}"
        if old.exists():
            self._keep(old.read_bytes())
            old.unlink()

    def _read(self) -> _Kept:
        if not self._file.exists():
            return _Kept({}, 0.0)
        document = msgpack.unpackb(self._file.read_bytes())
        if document["format"] != FORMAT:
            raise ValueError(f"it has format {document['format']}, and this release reads format {FORMAT}")
        return _Kept(dict(document["draws"]), float(document["spent"]))

    def _write(self, kept: _Kept) -> None:
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = self._file.with_suffix(f".{os.getpid()}")
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as out:
            out.write(msgpack.packb({"format": FORMAT} | kept._asdict()))
            out.flush()
            os.fsync(out.fileno())
        draft.replace(self._file)

    @contextmanager
    def _reporting_errors(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, KeyError, TypeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"{self._file}: cannot keep the noise there: {cause}.") from error
