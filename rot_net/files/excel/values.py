"""The values that a formula works on, and its operators. A value may be linear in Solver's variables.

The rules are LibreOffice's: TRUE is 1, a date is its count of days, and numbers that differ only by rounding are equal.
"""

import math
import operator
import re
from collections.abc import Iterable
from datetime import date
from typing import Any

import numpy as np

from rot_net.files.excel.syntax import FormulaError

Cell = tuple[str, int, int]  # sheet, row, column
NOT_LINEAR = (
    "is not a plain sum of the variable cells times numbers, as when it has fixed charges, "
    "so the model is not a transport problem"
)
COMPARISONS = {
    "=": operator.eq,
    "<>": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
}
ROUNDING = 2.0**-48  # Numbers that are relatively closer than this are equal.
DAY_ZERO = date(1899, 12, 30)
_DECIMAL = re.compile(r"([-+]?(?:(?:\d{1,3}(?:,\d{3})+|\d+)\.?\d*|\.\d+)(?:[eE][-+]?\d+)?) ?(%?)")
_MOMENT = re.compile(r"(\d{4}-\d\d-\d\d)?[ T]?(?:(\d+):([0-5]?\d)(?::([0-5]?\d(?:\.\d+)?))?)?")


class Linear:
    """constant + Σ coefficient·variable."""

    def __init__(self, terms: dict[Cell, float], constant: float = 0.0) -> None:
        self.terms = terms
        self.constant = constant

    def times(self, factor: float) -> "Linear":
        return Linear({cell: factor * one for cell, one in self.terms.items()}, factor * self.constant)


class Days(float):
    """A date or a time as a formula sees it, which is a number of days."""

    shown: Any  # as its reader sees it


def block(value: Any) -> np.ndarray:
    return value if isinstance(value, np.ndarray) else np.full((1, 1), value, object)


def plain(value: Any) -> Any:
    """One value that does not depend on the variables."""
    if isinstance(value, np.ndarray):
        if value.size != 1:
            raise FormulaError("has a range where one value is due")
        value = value[0, 0]
    if isinstance(value, Linear):
        raise FormulaError(NOT_LINEAR)
    return value


def is_numeric(value: Any) -> bool:
    """Whether this is a number, TRUE or FALSE."""
    return isinstance(value, int | float)


def typed_number(text: str) -> float | None:
    """The number that this text becomes when it is typed into a cell, if it becomes one."""
    text = text.strip(" ")
    if text.upper() in ("TRUE", "FALSE"):
        return float(text.upper() == "TRUE")
    if decimal := _DECIMAL.fullmatch(text):
        return float(decimal[1].replace(",", "")) / (100 if decimal[2] else 1)
    if not text or not (moment := _MOMENT.fullmatch(text)) or not any(moment.groups()):
        return None
    try:
        days = (date.fromisoformat(moment[1]) - DAY_ZERO).days if moment[1] else 0
    except ValueError:
        return None
    hours, minutes, seconds = (float(part or 0) for part in moment.groups()[1:])
    return days + (3600 * hours + 60 * minutes + seconds) / 86_400


def number(value: Any) -> float:
    value = plain(value)
    found = typed_number(value) if isinstance(value, str) else float(value or 0.0)
    if found is None:
        raise FormulaError(f'takes "{value}" for a number')
    return found


def text(value: Any) -> str:
    value = plain(value)
    if isinstance(value, bool):
        return str(value).upper()
    if is_numeric(value):
        return f"{value + 0.0:.15g}"
    return value or ""


def total(values: Iterable[Any]) -> Linear | float:
    """As in a spreadsheet, text counts for nothing."""
    terms: dict[Cell, float] = {}
    constants = []
    for value in values:
        if isinstance(value, Linear):
            constants.append(value.constant)
            for cell, coefficient in value.terms.items():
                terms[cell] = terms.get(cell, 0.0) + coefficient
        elif is_numeric(value):
            constants.append(value)
    return Linear(terms, math.fsum(constants)) if terms else math.fsum(constants)


def times(one: Any, other: Any) -> Any:
    if isinstance(other, Linear):
        return other.times(number(one))
    return one.times(number(other)) if isinstance(one, Linear) else number(one) * number(other)


def order(one: Any, other: Any) -> int:
    """-1, 0 or 1 as the first is less, equal or greater. Numbers come before text, whose case does not count."""
    one = plain(one)
    other = plain(other)
    if isinstance(one, str) or isinstance(other, str):
        if is_numeric(one) or is_numeric(other):
            return -1 if is_numeric(one) else 1
        first, second = (text(value).casefold() for value in (one, other))
        return (first > second) - (first < second)
    left, right = map(number, (one, other))
    are_whole = left.is_integer() and right.is_integer()
    if left == right or (not are_whole and abs(left - right) < ROUNDING * min(abs(left), abs(right))):
        return 0
    return -1 if left < right else 1


def _add(one: Any, other: Any) -> Any:
    """Two numbers that cancel but for rounding add up to exactly 0."""
    if is_numeric(one) and is_numeric(other) and order(one, -other) == 0:
        return 0.0
    return total([one, other])


def _apply(sign: str, one: Any, other: Any) -> Any:
    if sign in COMPARISONS:
        return COMPARISONS[sign](order(one, other), 0)
    if sign in "+-":
        return _add(times(one, 1.0), times(other, 1.0 if sign == "+" else -1.0))
    if sign == "*":
        return times(one, other)
    if sign == "/":
        return one.times(1 / number(other)) if isinstance(one, Linear) else number(one) / number(other)
    if sign == "&":
        return (text(one) + text(other))[:32_767]
    return math.pow(number(one), number(other))


def apply(sign: str, one: Any, other: Any) -> Any:
    if not isinstance(one, np.ndarray) and not isinstance(other, np.ndarray):
        return _apply(sign, one, other)
    return np.frompyfunc(lambda left, right: _apply(sign, left, right), 2, 1)(block(one), block(other))
