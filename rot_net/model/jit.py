"""Runs a kernel as plain Python for a small service, or compiled by Numba for a large one.

Both do the same IEEE operations in the same order, so the choice changes no result. Interpreted
kernels get memoryviews, whose items are Python floats and several times quicker than NumPy's. Python
raises on a division by zero where compiled code does not, so no kernel may divide by zero.
"""

import os
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int32]
Index = NDArray[np.uint32]  # unsigned, so that compiled code does not test for a negative index
Sizes = NDArray[np.float32]  # powers of two, which it holds exactly
Mask = NDArray[np.bool_]
Item = TypeVar("Item", bound=np.generic)
Function = TypeVar("Function", bound=Callable[..., Any])

_helpers: list[Callable[..., Any]] = []


def helper(function: Function) -> Function:
    """Mark a function that kernels call."""
    _helpers.append(function)
    return function


@cache
def _source_digest() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return f"{zlib.crc32(sources):08x}"


@cache
def _compile(kernel: FunctionType) -> Any:
    try:
        from numba import njit
        from numba.extending import register_jitable
    except ImportError:  # The small container image leaves Numba out.
        return None
    while _helpers:
        register_jitable(error_model="numpy")(_helpers.pop())
    # Numba's cache watches the kernel's own file only, so a changed helper must change the name.
    twin = FunctionType(kernel.__code__, kernel.__globals__)
    twin.__qualname__ = f"{kernel.__name__}_{_source_digest()}"
    try:
        return njit(cache=True, nogil=True, error_model="numpy")(twin)
    except RuntimeError:  # No folder to cache in.
        return njit(nogil=True, error_model="numpy")(twin)


def bind(kernel: Callable[..., Any], compiled: bool, *arguments: Any) -> Callable[..., Any]:
    """Fix a kernel's leading arguments."""
    if compiled and (fast := _compile(kernel)):
        return partial(fast, *arguments)
    return partial(kernel, *(item.data if isinstance(item, np.ndarray) else item for item in arguments))


def _gather(values: Any, index: Any, out: Any) -> None:
    for i in range(len(index)):
        out[i] = values[index[i]]


def take(values: NDArray[Item], index: Ints | Index, compiled: bool) -> NDArray[Item]:
    """values[index]. NumPy would first widen the index to 64 bits, which takes longer than the gather."""
    if not compiled:
        return values[index]
    out = np.empty(len(index), values.dtype)
    bind(_gather, True, values, index.view(np.uint32), out)()
    return out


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
