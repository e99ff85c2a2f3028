"""The file in which a sweep keeps each run as soon as it ends, so that the sweep can be resumed."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import Any

from rot_net import __version__
from rot_net.audit.result import Row
from rot_net.files.text import WriteError
from rot_net.studies.fingerprint import fingerprint
from rot_net.studies.grid import Point

FILE = "runs.jsonl"


def keys_of(points: Sequence[Point]) -> list[str]:
    """A run's key covers all that decides it: the release, the problem, the options, and the user's code."""
    known: dict[int, str] = {}

    def once(item: Any) -> str:
        """Most runs share their large parts."""
        if id(item) not in known:
            known[id(item)] = fingerprint(item)
        return known[id(item)]

    def key(point: Point) -> str:
        options = [once(getattr(point.config, field.name)) for field in fields(point.config)]
        problem = once(point.topology.game), once(point.topology.scenario)
        return fingerprint([__version__, problem, options, point.first, "privacy" in point.more])

    return [key(point) for point in points]


class Journal:
    """A line for each run: its key and its results, in Python's own JSON, which keeps an infinite gap."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / FILE

    def read(self) -> dict[str, Row]:
        """A line that a killed sweep left unfinished is passed over, so its run is made again."""
        runs = {}
        for line in self._path.read_bytes().splitlines() if self._path.is_file() else ():
            with suppress(ValueError, TypeError):
                key, results = json.loads(line)
                runs[key] = dict(results)
        return runs

    def add(self, key: str, results: Row) -> None:
        try:
            with self._path.open("a") as file:
                file.write("\n" + json.dumps([key, results]))
        except OSError as error:
            raise WriteError(self._path, str(error.strerror)) from error
