"""The operators and functions that a transport model needs, on values that may be linear in Solver's variables."""

import math
import operator
import re
from collections.abc import Callable, Iterable
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from rot_net.files.excel.syntax import FormulaError

Cell = tuple[str, int, int]  # sheet, row, column
NOT_LINEAR = "is not a plain sum of the variable cells times numbers, so the model is not a transport problem"
_COMPARISONS = {
    "=": operator.eq,
    "<>": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
    "<=": operator.le,
    ">=": operator.ge,
}


class Linear:
    """constant + Σ coefficient·variable."""

    def __init__(self, terms: dict[Cell, float], constant: float = 0.0) -> None:
        self.terms, self.constant = terms, constant

    def times(self, factor: float) -> "Linear":
        return Linear({cell: factor * one for cell, one in self.terms.items()}, factor * self.constant)


def block(value: Any) -> np.ndarray:
    return value if isinstance(value, np.ndarray) else np.full((1, 1), value, object)


def plain(value: Any) -> Any:
    """One value that does not depend on the variables."""
    if block(value).size != 1:
        raise FormulaError("has a range where one value is due")
    if isinstance(value := block(value)[0, 0], Linear):
        raise FormulaError(NOT_LINEAR)
    return value


def number(value: Any) -> float:
    try:
        return float(plain(value) or 0.0)
    except (ValueError, TypeError):
        raise FormulaError(f'takes "{plain(value)}" for a number') from None


def total(values: Iterable[Any]) -> Linear | float:
    """As in a spreadsheet, text counts for nothing."""
    terms: dict[Cell, float] = {}
    constants = []
    for value in values:
        if isinstance(value, Linear):
            constants.append(value.constant)
            for cell, coefficient in value.terms.items():
                terms[cell] = terms.get(cell, 0.0) + coefficient
        elif _is_number(value):
            constants.append(value)
    return Linear(terms, math.fsum(constants)) if terms else math.fsum(constants)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _key(value: Any, other: Any = 0.0) -> tuple[int, Any]:
    """Numbers come before text, and text is compared without its case."""
    value = ("" if isinstance(other, str) else 0.0) if value is None else plain(value)
    return (1, value.casefold()) if isinstance(value, str) else (2 * isinstance(value, bool), number(value))


def _text(value: Any) -> str:
    value = plain(value)
    return "" if value is None else f"{value:.15g}" if _is_number(value) else str(value)


def _times(one: Any, other: Any) -> Any:
    one, other = (other, one) if isinstance(other, Linear) else (one, other)
    return one.times(number(other)) if isinstance(one, Linear) else number(one) * number(other)


def _apply(sign: str, one: Any, other: Any) -> Any:
    if sign in _COMPARISONS:
        return _COMPARISONS[sign](_key(one, other), _key(other, one))
    if sign in "+-":
        return total([_times(one, 1.0), _times(other, 1.0 if sign == "+" else -1.0)])
    if sign == "/":
        return one.times(1 / number(other)) if isinstance(one, Linear) else number(one) / number(other)
    return (
        _times(one, other)
        if sign == "*"
        else (_text(one) + _text(other))[:32_767]
        if sign == "&"
        else math.pow(number(one), number(other))
    )


def apply(sign: str, one: Any, other: Any) -> Any:
    if not isinstance(one, np.ndarray) and not isinstance(other, np.ndarray):
        return _apply(sign, one, other)
    return np.frompyfunc(lambda left, right: _apply(sign, left, right), 2, 1)(block(one), block(other))


def _flat(arguments: Iterable[Any]) -> list[Any]:
    return [value for argument in arguments for value in block(argument).flat]


def _numbers(*arguments: Any) -> list[float]:
    return [value for value in map(plain, _flat(arguments)) if _is_number(value)]


def _product(values: Iterable[Any]) -> Any:
    found: Any = 1.0
    for value in values:
        found = _times(found, value if isinstance(value, Linear) or _is_number(value) else 0.0)
    return found


def _sumproduct(*arguments: Any) -> Any:
    if len({block(one).shape for one in arguments}) != 1:
        raise FormulaError("multiplies ranges of different shapes")
    return total(map(_product, zip(*(block(one).flat for one in arguments), strict=True)))


def _test(criterion: Any) -> Callable[[Any], bool]:
    sign, wanted = "=", plain(criterion) or 0.0
    if isinstance(wanted, str):
        found = re.fullmatch(r"(<=|>=|<>|<|>|=)?(.*)", wanted, re.DOTALL)
        assert found is not None
        sign, wanted = found[1] or "=", float(found[2]) if re.fullmatch(r"-?\d+\.?\d*", found[2]) else found[2]

    def passes(value: Any) -> bool:
        if isinstance(wanted, str) and sign in ("=", "<>"):
            return fnmatchcase(_text(value).casefold(), wanted.casefold().replace("[", "[[]")) == (sign == "=")
        if sign == "=" and isinstance(value, str):
            return value == _text(wanted)
        comparable = value is not None and _key(value)[0] == _key(wanted)[0]
        return bool(_COMPARISONS[sign](_key(value), _key(wanted))) if comparable else sign == "<>"

    return passes


def _sumifs(values: Any, *pairs: Any) -> Any:
    if {block(one).shape for one in pairs[::2]} != {block(values).shape}:
        raise FormulaError("compares ranges of different shapes")
    chosen = np.ones(block(values).size, np.bool_)
    for cells, criterion in zip(pairs[::2], pairs[1::2], strict=True):
        chosen &= list(map(_test(criterion), block(cells).flat))
    return total(block(values).ravel()[chosen])


def _match(wanted: Any, cells: Any, how: Any = 1.0) -> float:
    keys = [None if cell is None else _key(cell) for cell in block(cells).flat]
    places = [
        at
        for at, key in enumerate(keys, 1)
        if key == _key(wanted) or (number(how) > 0 and key and key[0] == _key(wanted)[0] and key < _key(wanted))
    ]
    if not places or number(how) < 0:
        raise FormulaError(f'does not find "{_text(wanted)}"')
    return float(places[-1] if number(how) else places[0])


def _index(cells: Any, row: Any, column: Any = None) -> Any:
    cells, at = block(cells), (int(number(row)), int(number(column)))
    at = at[::-1] if column is None and len(cells) == 1 else at
    if min(at) < 0:
        raise FormulaError("has a negative index")
    return cells[[at[0] - 1] if at[0] else slice(None)][:, [at[1] - 1] if at[1] else slice(None)]


def _vlookup(wanted: Any, cells: Any, column: Any, near: Any = True) -> Any:
    return _index(cells, _match(wanted, block(cells)[:, :1], near), column)


def _mmult(one: Any, other: Any) -> Any:
    rows = [[_sumproduct(row[None], column[None]) for column in block(other).T] for row in block(one)]
    return np.array(rows, object)


def _round(value: Any, digits: Any = 0.0) -> float:
    scale = 10.0 ** int(number(digits))
    return math.copysign(math.floor(round(abs(number(value)) * scale, 9) + 0.5), number(value)) / scale


FUNCTIONS: dict[str, Any] = {
    "SUM": lambda *arguments: total(_flat(arguments)),
    "SUMPRODUCT": _sumproduct,
    "SUMIF": lambda cells, criterion, values=None: _sumifs(cells if values is None else values, cells, criterion),
    "SUMIFS": _sumifs,
    "PRODUCT": lambda *arguments: _product(
        one for one in _flat(arguments) if isinstance(one, Linear) or _is_number(one)
    ),
    "COUNTIF": lambda cells, criterion: float(sum(map(_test(criterion), map(plain, block(cells).flat)))),
    "MMULT": _mmult,
    "TRANSPOSE": lambda cells: block(cells).T,
    "INDEX": _index,
    "MATCH": _match,
    "VLOOKUP": _vlookup,
    "HLOOKUP": lambda wanted, cells, *rest: _vlookup(wanted, block(cells).T, *rest),
    "MIN": lambda *arguments: min(_numbers(*arguments), default=0.0),
    "MAX": lambda *arguments: max(_numbers(*arguments), default=0.0),
    "AVERAGE": lambda *arguments: math.fsum(_numbers(*arguments)) / len(_numbers(*arguments)),
    "ABS": lambda value: abs(number(value)),
    "SQRT": lambda value: math.sqrt(number(value)),
    "ROUND": _round,
}
