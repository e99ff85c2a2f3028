"""The functions that a transport model needs, on values that may be linear in Solver's variables."""

import math
from collections.abc import Callable, Iterable
from decimal import ROUND_HALF_UP, Decimal
from functools import partial, reduce
from typing import Any

import numpy as np

from rot_net.files.excel.criteria import places_meeting, wildcard_test
from rot_net.files.excel.syntax import FormulaError
from rot_net.files.excel.values import Linear, block, is_numeric, number, order, plain, text, times, total


def _flat(arguments: Iterable[Any]) -> list[Any]:
    return [value for argument in arguments for value in block(argument).flat]


def _numbers(*arguments: Any) -> list[float]:
    return [float(value) for value in map(plain, _flat(arguments)) if is_numeric(value)]


def _counts(value: Any) -> bool:
    return isinstance(value, Linear) or is_numeric(value)


def _product(*arguments: Any) -> Any:
    """Blanks and text are left out, and the product of nothing is 0."""
    factors = list(filter(_counts, _flat(arguments)))
    return reduce(times, factors, 1.0) if factors else 0.0


def _sumproduct(*arguments: Any) -> Any:
    if len({block(one).shape for one in arguments}) != 1:
        raise FormulaError("multiplies ranges of different shapes")
    rows = zip(*(block(one).flat for one in arguments), strict=True)
    return total(reduce(times, factors, 1.0) for factors in rows if all(map(_counts, factors)))


def _sumifs(values: Any, *pairs: Any, in_excel: bool) -> Any:
    if {block(one).shape for one in pairs[::2]} != {block(values).shape}:
        raise FormulaError("compares ranges of different shapes")
    chosen = None
    for cells, criterion in zip(pairs[::2], pairs[1::2], strict=True):
        chosen = places_meeting(cells, criterion, in_excel, chosen)
    return total(block(values).flat[place] for place in chosen or ())


def _sumif(cells: Any, criterion: Any, values: Any = None, *, in_excel: bool) -> Any:
    return _sumifs(cells if values is None else values, cells, criterion, in_excel=in_excel)


def _countif(cells: Any, criterion: Any, *, in_excel: bool) -> float:
    return float(len(places_meeting(cells, criterion, in_excel)))


def _match(wanted: Any, cells: Any, how: Any = 1.0) -> float:
    """The place of the first equal cell or, unless `how` is 0, of the last one that is not past it."""
    wanted = plain(wanted)
    direction = int(np.sign(number(how)))
    alike = {
        place: cell
        for place, cell in enumerate(map(plain, block(cells).flat), 1)
        if cell is not None and isinstance(cell, str) == isinstance(wanted, str)
    }
    if direction:
        values = list(alike.values())
        if direction in map(order, values, values[1:]):
            raise FormulaError("looks for the nearest value in cells that are not sorted")
        places = [place for place, cell in alike.items() if order(cell, wanted) != direction][-1:]
    else:
        fits = wildcard_test(wanted) if isinstance(wanted, str) else lambda cell: order(cell, wanted) == 0
        places = [place for place, cell in alike.items() if fits(cell)]
    if not places:
        raise FormulaError(f'does not find "{text(wanted)}"')
    return float(places[0])


def _index(cells: Any, row: Any, column: Any = None) -> Any:
    cells = block(cells)
    at = (int(number(row)), int(number(column)))
    at = at[::-1] if column is None and len(cells) == 1 else at
    if min(at) < 0:
        raise FormulaError("has a negative index")
    return cells[[at[0] - 1] if at[0] else slice(None)][:, [at[1] - 1] if at[1] else slice(None)]


def _vlookup(wanted: Any, cells: Any, column: Any, near: Any = True) -> Any:
    return _index(cells, _match(wanted, block(cells)[:, :1], bool(number(near))), column)


def _mmult(one: Any, other: Any) -> Any:
    rows = [[_sumproduct(row[None], column[None]) for column in block(other).T] for row in block(one)]
    return np.array(rows, object)


def _round(value: Any, digits: Any = 0.0) -> float:
    """A half goes away from zero. It is judged by the 15 digits that a spreadsheet shows, so 1.005 is one."""
    places = int(number(digits))
    shown = Decimal(f"{number(value):.15g}")
    return float(shown.scaleb(places).to_integral_value(ROUND_HALF_UP).scaleb(-places))


def _without_truths(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, for which TRUE and FALSE in a range are blanks."""
    blanked = np.frompyfunc(lambda value: None if isinstance(value, bool) else value, 1, 1)
    return lambda *arguments: function(*(blanked(one) if isinstance(one, np.ndarray) else one for one in arguments))


_OVER_RANGES: dict[str, Callable[..., Any]] = {
    "SUM": lambda *arguments: total(_flat(arguments)),
    "SUMPRODUCT": _sumproduct,
    "PRODUCT": _product,
    "MIN": lambda *arguments: min(_numbers(*arguments), default=0.0),
    "MAX": lambda *arguments: max(_numbers(*arguments), default=0.0),
    "AVERAGE": lambda *arguments: math.fsum(_numbers(*arguments)) / len(_numbers(*arguments)),
}
_WITH_CRITERIA: dict[str, Callable[..., Any]] = {"SUMIF": _sumif, "SUMIFS": _sumifs, "COUNTIF": _countif}
_OTHERS: dict[str, Callable[..., Any]] = {
    "MMULT": _mmult,
    "TRANSPOSE": lambda cells: block(cells).T,
    "INDEX": _index,
    "MATCH": _match,
    "VLOOKUP": _vlookup,
    "HLOOKUP": lambda wanted, cells, *rest: _vlookup(wanted, block(cells).T, *rest),
    "ABS": lambda value: abs(number(value)),
    "SQRT": lambda value: math.sqrt(number(value)),
    "ROUND": _round,
    "TRUE": lambda: True,
    "FALSE": lambda: False,
}


def functions(in_excel: bool) -> dict[str, Callable[..., Any]]:
    """The functions by name, as LibreOffice computes them, or as Excel does where the two differ."""
    over_ranges = {name: _without_truths(one) if in_excel else one for name, one in _OVER_RANGES.items()}
    with_criteria = {name: partial(one, in_excel=in_excel) for name, one in _WITH_CRITERIA.items()}
    return {**over_ranges, **with_criteria, **_OTHERS}
