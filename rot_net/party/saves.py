"""Notices that a user has saved a file. It looks at the file's size and times, which works on any file system."""

from collections.abc import Callable, Iterable
from math import inf
from os import SEEK_END
from pathlib import Path

QUIET = 0.15  # seconds without a change, after which a save is taken to be complete
QUIET_IF_CUT_SHORT = 5.0

Stamp = tuple[int, int, int, int] | None  # None for a file that is not there


def _stamp(path: Path) -> Stamp:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _ends_its_line(path: Path) -> bool | None:
    """None for a file that is empty, or cannot be read."""
    try:
        with path.open("rb") as file:
            file.seek(-1, SEEK_END)
            return file.read(1) in (b"\n", b"\r")
    except OSError:
        return None


class Saves:
    """Some files that are read together. Make this before they are first read, so that no save is missed."""

    def __init__(self, paths: Iterable[Path], note: Callable[[str], None]) -> None:
        self._note = note
        self._stamps: dict[Path, Stamp] = {}
        self._ended_its_line: dict[Path, bool] = {}  # when it last had any content
        self._complete_at = inf
        self.watch(paths)

    def watch(self, paths: Iterable[Path]) -> None:
        """These, in place of those before."""
        self._stamps = {path: self._stamps[path] if path in self._stamps else _stamp(path) for path in paths}
        ends = {path: _ends_its_line(path) for path in self._stamps}
        self._ended_its_line = {
            path: self._ended_its_line.get(path, False) if end is None else end for path, end in ends.items()
        }

    @property
    def are_at_rest(self) -> bool:
        """Whether no save is under way. What was read is whole only if this holds afterwards."""
        return self._complete_at == inf and all(_stamp(path) == stamp for path, stamp in self._stamps.items())

    def is_new(self, now: float) -> bool:
        """True once for each save, when it seems to be complete."""
        stamps = {path: _stamp(path) for path in self._stamps}
        if stamps != self._stamps:
            self._stamps = stamps
            self._complete_at = now + self._quiet_needed()
        if now < self._complete_at:
            return False
        self._complete_at = inf
        return True

    def _quiet_needed(self) -> float:
        """A text that stops within its last number would still be valid, so one with no line end gets longer."""
        for path, ended in self._ended_its_line.items():
            if ended and _ends_its_line(path) is False:
                self._note(
                    f"{path} stops within a line, so it may be half written. It is read in {QUIET_IF_CUT_SHORT:g}s."
                )
                return QUIET_IF_CUT_SHORT
        return QUIET
