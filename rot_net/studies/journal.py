"""The file in which a sweep keeps each run as soon as it ends, so that the sweep can be resumed.

It holds a digest of the data and of the user's code, which changes if either is edited.
"""

import json
import pickle
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import MISSING, Field, fields, is_dataclass
from functools import cached_property
from hashlib import sha256
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any
from uuid import uuid4

import numpy as np

from rot_net import __version__
from rot_net.audit.result import Row
from rot_net.files.text import WriteError
from rot_net.methods.plugin import Plugin
from rot_net.studies.grid import Point

# These were added after journals were first stored. Unless one is set, a key is what it was before it existed.
_LATER_FIELDS = ("shortage", "owners", "models", "attack_total", "attack_limit", "horizon", "link_hooks", "audit")
_SET_BY_PYTHON = ("__dict__", "__weakref__", "__module__", "__doc__", "__firstlineno__", "__slotnames__", "_abc_impl")


def _is_installed(item: type | FunctionType) -> bool:
    """Such code is known by its name alone."""
    package = (item.__module__ or "").partition(".")[0]
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    is_library = package in ("rot_net", *sys.stdlib_module_names) or "-packages" in file
    return is_library and package != "__main__"


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(one) for one in code.co_consts if isinstance(one, CodeType))
    return set(code.co_names).union(*inner)


def _parts_of_code(item: type | FunctionType) -> list[Any]:
    if _is_installed(item):
        return [item.__module__, item.__qualname__]
    if isinstance(item, type):
        members = {name: value for name, value in vars(item).items() if name not in _SET_BY_PYTHON}
        return [item.__name__, item.__bases__, members]
    used = {name: item.__globals__[name] for name in sorted(_names_in(item.__code__)) if name in item.__globals__}
    enclosed = [cell.cell_contents for cell in item.__closure__ or ()]
    return [item.__code__, item.__defaults__, item.__kwdefaults__, used, enclosed]


def _parts_of_wrapper(item: Any) -> list[Any] | None:
    if isinstance(item, Plugin):
        return [item.name, item.file[1] if item.file else None, item.kind]
    if isinstance(item, CodeType):
        return [item.co_code, item.co_consts, item.co_names]
    if isinstance(item, staticmethod | classmethod):
        return [item.__func__]
    if isinstance(item, property):
        return [item.fget, item.fset]
    if isinstance(item, cached_property):
        return [item.func]
    return [item.__name__] if isinstance(item, ModuleType) else None


def _is_unset(field: Field[Any], value: Any) -> bool:
    default = field.default if field.default_factory is MISSING else field.default_factory()
    return type(value) is type(default) and value == default


def _parts_of_dataclass(item: Any) -> list[Any]:
    """A later field goes with its name, since its place does not say which it is."""
    parts = []
    for field in fields(item):
        value = getattr(item, field.name)
        if field.name not in _LATER_FIELDS:
            parts.append(value)
        elif not _is_unset(field, value):
            parts += [field.name, value]
    return parts


def _parts(item: Any) -> Iterable[Any] | None:
    """None for what cannot be taken apart."""
    if isinstance(item, type | FunctionType):
        return _parts_of_code(item)
    if (wrapped := _parts_of_wrapper(item)) is not None:
        return wrapped
    if is_dataclass(item):
        return _parts_of_dataclass(item)
    if isinstance(item, Mapping):
        return list(item.items())
    if isinstance(item, set | frozenset):
        return sorted(item, key=repr)
    if isinstance(item, np.ndarray):
        return [item.shape, str(item.dtype), item.tolist() if item.dtype.hasobject else item.tobytes()]
    return item if isinstance(item, list | tuple) else None


def _whole(item: object) -> bytes:
    try:
        return pickle.dumps(item)
    except (pickle.PicklingError, TypeError, AttributeError):
        return uuid4().bytes  # Nothing is known of it, so it matches nothing.


def fingerprint(item: object, within: tuple[int, ...] = ()) -> str:
    """`within` has the ids of the objects that hold this one, since code may refer to itself."""
    if isinstance(item, bytes):
        content = item
    elif item is None or isinstance(item, str | int | float | PurePath):
        content = repr(item).encode()
    elif id(item) in within:
        content = str(within.index(id(item))).encode()
    elif (parts := _parts(item)) is None:
        content = _whole(item)
    else:
        content = "".join(fingerprint(part, (*within, id(item))) for part in parts).encode()
    return sha256(type(item).__name__.encode() + content).hexdigest()[:32]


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
        options = [once(part) for part in _parts_of_dataclass(point.config)]
        problem = once(point.topology.game), once(point.topology.scenario)
        options += map(repr, point.topology.settings.items())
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
