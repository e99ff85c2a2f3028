"""Runs a kernel as plain Python for a small service, or compiled by Numba for a large one.

Both do the same IEEE operations in the same order, so the choice changes no result. Interpreted
kernels get memoryviews, whose items are Python floats and several times quicker than NumPy's. Python
raises on a division by zero where compiled code does not, so no kernel may divide by zero.
"""

import zlib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int32]
Index = NDArray[np.uint32]  # unsigned, so that compiled code does not test for a negative index
Mask = NDArray[np.bool_]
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
