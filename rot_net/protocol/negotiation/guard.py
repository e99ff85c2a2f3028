"""Calls a method's code, and checks what it returns, so that a fault in it ends the run with its own traceback."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any, TypeVar

import numpy as np

from rot_net.jit import Floats
from rot_net.methods.plugin import users_traceback
from rot_net.protocol.negotiation.messages import LARGEST, tame

Returned = TypeVar("Returned")
Lent = TypeVar("Lent")
_FLOAT = np.dtype(np.float64)


class Failure(Exception):
    """A user's method or liar went wrong. The one argument says how."""

    def at(self, service: str, rounds: int) -> str:
        return f"In {service}, round {rounds:,}: {self.args[0]}"


def call(function: Callable[..., Returned], *arguments: Any) -> Returned:
    try:
        return function(*arguments)
    except Failure:  # It names its own culprit, such as a liar that an agent's `send` has called.
        raise
    except (Exception, SystemExit) as error:
        raise Failure(f"{_name(function)} raised an error.\n{users_traceback(error)}") from error


def lend(item: Lent, borrower: type) -> Lent:
    """What to hand to a step or a liar. A user's class gets a copy, so that it cannot edit what the audit reads."""
    is_built_in = borrower.__module__.startswith("rot_net.")
    return item if is_built_in else deepcopy(item)


def _name(function: Any) -> str:
    code = getattr(function, "__code__", None)
    return str(getattr(function, "__qualname__", function)) + (
        f" ({code.co_filename}, line {code.co_firstlineno})" if code else ""
    )


def checked(function: Callable[..., Any], values: Any, length: int, what: str = "numbers") -> Floats:
    if type(values) is not np.ndarray or values.dtype != _FLOAT or not values.flags.c_contiguous:
        try:
            values = None if values is None else np.ascontiguousarray(values, np.float64)
        except (TypeError, ValueError):
            values = None
    if values is None or values.shape != (length,):
        found = "no array of numbers" if values is None else f"an array of shape {values.shape}"
        raise Failure(f"{_name(function)} returned {found}, where {length:,} {what} were due.")
    if not tame(values):
        how = "a NaN" if np.isnan(values).any() else f"a number beyond {LARGEST:g}: it has diverged"
        raise Failure(f"{_name(function)} returned {how}.")
    return values  # type: ignore[no-any-return]


def pair(function: Callable[..., Any], returned: Any) -> tuple[Any, Any]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise Failure(f"{_name(function)} must return a pair, and returned {type(returned).__name__}.")
    return returned[0], returned[1]
