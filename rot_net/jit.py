"""Runs a kernel as plain Python for a small service, or compiled by Numba for a large one.

Both do the same IEEE operations in the same order, so the choice changes no result. Interpreted
kernels get memoryviews, whose items are Python floats and several times quicker than NumPy's. Python
raises on a division by zero where compiled code does not, so no kernel may divide by zero.

A fault in the cache of compiled kernels must not end a run. Numba raises whatever reading or writing a cache file
raises, and hands damaged machine code to LLVM, which may abort the process.
So here an entry carries a checksum, and one that cannot be used is compiled and saved again.
"""

import os
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar
from zlib import crc32

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]  # 32 bits where there is one for every edge
Index = NDArray[np.uint32]  # unsigned, so that compiled code does not test for a negative index
Sizes = NDArray[np.float32]  # powers of two, which it holds exactly
Mask = NDArray[np.bool_]
Item = TypeVar("Item", bound=np.generic)
Function = TypeVar("Function", bound=Callable[..., Any])

# No kernel has an array expression, so Numba need not look for one.
OPTIONS = {"error_model": "numpy", "no_rewrites": True}

_helpers: list[Callable[..., Any]] = []


def helper(function: Function) -> Function:
    """Mark a function that kernels call."""
    _helpers.append(function)
    return function


@cache
def _source_digest() -> str:
    """Of the files that hold helpers for kernels in other files."""
    package = Path(__file__).parent
    files = sorted(path for folder in ("model", "audit", "methods") for path in (package / folder).rglob("*.py"))
    return f"{crc32(b''.join(path.read_bytes() for path in files)):08x}"


@cache
def numba_failure() -> str | None:
    """Why kernels cannot be compiled here, if they cannot."""
    try:
        import numba  # noqa: F401
    except (ImportError, OSError) as error:  # Too new a NumPy, or a library of LLVM's that does not load.
        return " ".join(str(error).split())[:200] or type(error).__name__
    return None


@cache
def _compile(kernel: FunctionType) -> Any:
    if numba_failure():
        return None
    from numba import njit
    from numba.extending import register_jitable

    while _helpers:
        register_jitable(**OPTIONS)(_helpers.pop())
    # Numba's cache watches the kernel's own file only, so a changed helper must change the name.
    twin = FunctionType(kernel.__code__, kernel.__globals__)
    twin.__qualname__ = f"{kernel.__name__}_{_source_digest()}"
    options = OPTIONS | {"nogil": True, "no_cfunc_wrapper": True}
    try:
        compiled = njit(cache=True, **options)(twin)
    except (RuntimeError, OSError):  # No folder to cache in.
        return njit(**options)(twin)
    with suppress(AttributeError):  # It has none if NUMBA_DISABLE_JIT is set.
        forgive_faults(compiled._cache)
    return compiled


@contextmanager
def announcing(note: Callable[[str], None]) -> Iterator[None]:
    """Say so whenever a kernel is compiled, rather than loaded."""
    from numba.core import event

    class Announcer(event.Listener):  # type: ignore[misc]
        def on_start(self, happening: Any) -> None:
            function = happening.data["dispatcher"].py_func
            if function.__qualname__.endswith(_source_digest()):
                note(f"Compiling {function.__name__.strip('_')}, for this first run only.")

        def on_end(self, happening: Any) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield


def _viewed(item: Any) -> Any:
    if hasattr(item, "_fields"):
        return type(item)(*map(_viewed, item))
    return item.data if isinstance(item, np.ndarray) else item


def bind(kernel: Callable[..., Any], compiled: bool, *arguments: Any) -> Callable[..., Any]:
    """Fix a kernel's leading arguments: arrays, named tuples of arrays, and numbers."""
    if compiled and (fast := _compile(kernel)):
        return partial(fast, *arguments)
    return partial(kernel, *map(_viewed, arguments))


def take(values: NDArray[Item], index: Ints | Index) -> NDArray[Item]:
    """values[index], without the check of each index that takes as long as the gather."""
    return values.take(index, mode="clip") if len(values) > 200 else values[index]


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _threads(_process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(max(cores() - 1, 1))


def in_pieces(run: Callable[..., None], cuts: list[int], *arguments: float) -> None:
    """Call run(*arguments, first, last) for each range between the cuts, on a thread each."""
    if len(cuts) == 2:
        run(*arguments, *cuts)
        return
    others = [_threads(os.getpid()).submit(run, *arguments, *cuts[i : i + 2]) for i in range(1, len(cuts) - 1)]
    run(*arguments, cuts[0], cuts[1])
    for other in others:
        other.result()


class _CheckedFiles:
    """Stands in for the index and the data files of one kernel."""

    def __init__(self, files: Any) -> None:
        self._files = files

    def flush(self) -> None:
        self._files.flush()

    def load(self, key: object) -> Any:
        try:
            saved_key, checksum, content = self._files.load(key)
            return pickle.loads(content) if saved_key == key and crc32(content) == checksum else None
        except Exception:  # There is no entry, or a damaged one, and unpickling that can raise anything.
            return None

    def save(self, key: object, entry: object) -> None:
        from numba.core.serialize import dumps

        content = dumps(entry)
        checked = key, crc32(content), content
        try:
            self._files.save(key, checked)
        except Exception:  # Saving reads the index first. If that is what failed, an empty one mends it.
            with suppress(Exception):
                self._files.flush()
                self._files.save(key, checked)


def forgive_faults(cache: Any) -> None:
    """Change the cache of one of Numba's dispatchers, in place."""
    cache._cache_file = _CheckedFiles(cache._cache_file)
    save = cache.save_overload

    def save_if_possible(*arguments: Any) -> None:
        with suppress(OSError):  # The folder has gone, or has become full or read-only.
            save(*arguments)

    cache.save_overload = save_if_possible
