"""The file in which a service keeps its noisy utilities, so that a restart does not spend ε again.

The file's name follows from the service's name alone. It holds the draw for the table that is in force, and the ε
spent so far. An earlier table's draw is not used again: a partner that saw the same value twice would learn that the
two tables are equal.

In a run with updates, a service that is restarted begins with its first version and then catches up. So there the
file has a draw for each version at which the table changed.
"""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

import msgpack
import numpy as np

from rot_net.files.text import replace_file
from rot_net.jit import Floats
from rot_net.model.errors import InputError
from rot_net.model.node_data import PartyData
from rot_net.model.privacy import draw_noise, usable
from rot_net.network.permissions import PRIVATE, open_with_mode

# Format 1 was a file of bare numbers for each draw, with the fingerprint in its name.
# Format 2 had every draw by its fingerprint, in the order in which they were made.
FORMAT = 3


def fingerprint(data: PartyData, seed: int | None) -> str:
    """Of the true utilities, and of how noise is drawn for them."""
    scales = np.divide(data.sensitivity, data.privacy, out=np.zeros(len(data.nodes)), where=data.privacy > 0)
    drawn_for = f"{data.name} {seed}".encode() + data.utility.tobytes() + scales[data.column("node")].tobytes()
    return sha256(drawn_for).hexdigest()[:32]


def is_same_table(one: PartyData, other: PartyData) -> bool:
    """Whether a service that goes from one to the other keeps its draw."""
    return list(one.links) == list(other.links) and fingerprint(one, None) == fingerprint(other, None)


class _Draw(NamedTuple):
    version: int  # of the problem, from which on it is in force
    fingerprint: str
    partners: list[str] | None  # Formats 1 and 2 did not record them.
    utility: bytes


class _Kept(NamedTuple):
    draws: list[_Draw]  # in order of version
    spent: float  # the ε of every draw that was ever made


class KeptNoise:
    """One service's kept draw for its present utilities, at this version of the problem."""

    def __init__(self, folder: Path, data: PartyData, seed: int | None, version: int = 1) -> None:
        self.folder = folder
        self._file = folder / f"noise-{sha256(data.name.encode()).hexdigest()[:16]}"
        self._fingerprint = fingerprint(data, seed)
        self._format_1_file = folder / f"noisy-{self._fingerprint}"
        self._partners = list(data.links)
        self._version = version
        self._length = len(data.utility)
        self._epsilon = float(data.privacy.max(initial=0.0))

    def exists(self) -> bool:
        """Whether the service has ever drawn noise in this folder."""
        return any(os.access(file, os.F_OK) for file in (self._file, self._format_1_file))

    def find(self) -> Floats | None:
        """The noisy utilities, if this is the table that is in force."""
        with self._reporting_errors():
            draws = [draw for draw in self._read().draws if draw.version <= self._version]
            if not draws or draws[-1].fingerprint != self._fingerprint:
                return None
            if draws[-1].partners not in (None, self._partners):
                return None
            return np.frombuffer(draws[-1].utility).reshape(self._length)

    def add(self, noisy: Floats) -> None:
        """Put this draw in force."""
        with self._reporting_errors():
            kept = self._read()
            earlier = [draw for draw in kept.draws if draw.version < self._version]
            draw = _Draw(self._version, self._fingerprint, self._partners, noisy.tobytes())
            self._write(_Kept([*earlier, draw], kept.spent + self._epsilon))

    def spent(self) -> float:
        """The ε of all the draws so far."""
        with self._reporting_errors():
            return self._read().spent

    def copy_from(self, other: "KeptNoise") -> None:
        """The other is only read, since its folder may be read-only."""
        with other._reporting_errors():
            kept = other._read()
        with self._reporting_errors():
            self._write(kept)

    def adopt_format_1(self) -> None:
        """Move the draw into the file. Its old name would let anyone who saw it test guesses at the utilities."""
        with self._reporting_errors():
            if self._format_1_file.exists():
                self._write(self._read())
                self._format_1_file.unlink()

    @contextmanager
    def undone_on_error(self) -> Iterator[None]:
        """For a block that may draw, and that sends nothing if it fails. A draw that nobody saw has spent nothing."""
        with self._reporting_errors():
            before = self._read()
        try:
            yield
        except InputError:
            with self._reporting_errors():
                if self._read() != before:
                    self._write(before)
            raise

    def _read(self) -> _Kept:
        if not self._file.exists():
            if self._format_1_file.exists():
                return _Kept([_Draw(1, self._fingerprint, None, self._format_1_file.read_bytes())], self._epsilon)
            return _Kept([], 0.0)
        document = msgpack.unpackb(self._file.read_bytes())
        if document["format"] == 2:  # It does not say which table is in force, and only the last is safe to assume.
            draws = [_Draw(1, table, None, utility) for table, utility in dict(document["draws"]).items()][-1:]
        elif document["format"] == FORMAT:
            draws = [_Draw(*draw) for draw in document["draws"]]
        else:
            raise ValueError(f"it has format {document['format']}, and this release reads formats up to {FORMAT}")
        return _Kept(draws, float(document["spent"]))

    def _write(self, kept: _Kept) -> None:
        self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        draws = [[draw.version, draw.fingerprint, draw.partners, draw.utility] for draw in kept.draws]
        draft = self._file.with_suffix(f".{os.getpid()}")
        with os.fdopen(open_with_mode(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, PRIVATE), "wb") as out:
            out.write(msgpack.packb({"format": FORMAT, "draws": draws, "spent": kept.spent}))
            out.flush()
            os.fsync(out.fileno())
        replace_file(draft, self._file)

    @contextmanager
    def _reporting_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"{self._file}: cannot keep the noise there: {error.strerror}. "
                "Let this user read and write the folder, or give `join` or `node` another with --noise-folder."
            ) from error
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{self._file}: cannot keep the noise there: {error}. "
                "Restore the file, or delete it to draw new noise and lose the count of ε."
            ) from error


def with_noise(data: PartyData, folder: Path, seed: int | None, version: int = 1) -> PartyData:
    """The data to negotiate on. The draw is kept in `folder`, since a second would spend ε again.

    Whether there is noise follows from `privacy` alone, and never from the utilities.
    """
    if not data.privacy.any():
        return data
    kept = KeptNoise(folder, data, seed, version)
    kept.adopt_format_1()
    noisy = kept.find()
    if noisy is None:
        noisy = draw_noise(data, seed, kept.spent())
        kept.add(noisy)
    return data.with_utility(usable(data, noisy))


def most_spent(tables: Iterable[PartyData]) -> float:
    """The largest total ε of any node, when services negotiate on each of these in turn. Each change spends it."""
    in_force: dict[str, PartyData] = {}
    spent = defaultdict[tuple[str, str], float](float)
    for data in tables:
        if not data.privacy.any() or (data.name in in_force and is_same_table(in_force[data.name], data)):
            continue
        in_force[data.name] = data
        for node, epsilon in zip(data.nodes, data.privacy.tolist(), strict=True):
            spent[data.role, node] += epsilon
    return max(spent.values(), default=0.0)


def check_limit(data: PartyData, folder: Path, limit: float) -> None:
    """Refuse numbers that need a new draw, if that would take the party's total ε past its limit."""
    kept = KeptNoise(folder, data, None)
    epsilon = float(data.privacy.max())
    if kept.find() is None and kept.spent() + epsilon > limit * (1 + 1e-9):
        raise InputError(
            f"these numbers would spend another ε of {epsilon:g}. {kept.spent():g} has been spent, and the limit is "
            f"{limit:g}. Go back to the numbers that were last in force, or start with a higher --privacy-limit. "
            f"The count is in {folder}."
        )
