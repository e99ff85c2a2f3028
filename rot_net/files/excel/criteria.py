"""Which cells meet a criterion of SUMIF, SUMIFS or COUNTIF, such as ">50%" or "North*"."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from datetime import timedelta
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any

import numpy as np

from rot_net.files.excel.syntax import FormulaError
from rot_net.files.excel.values import COMPARISONS, Days, block, is_numeric, order, plain, text, typed_number

Test = Callable[[Any], bool]
_SIGN = re.compile(r"<=|>=|<>|<|>|=|")
# Whether these are dates or amounts of money depends on the language that the spreadsheet is set to.
_LOCAL_NUMBER = re.compile(r"\d+[/.-]\w+[/.-]\d+|[$€£] ?[\d.,]+|[\d.,]+ ?[$€£]|\d+,\d+|[\d:]+ ?[AaPp][Mm]")


def _displayed(value: Any) -> str:
    """As a cell shows it. A duration is in hours, such as 30:00:00, and has no word for days."""
    if not isinstance(value, Days):
        return text(value)
    if not isinstance(value.shown, timedelta):
        return str(value.shown)
    minutes, seconds = divmod(round(value.shown.total_seconds()), 60)
    return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"


def wildcard_test(pattern: str) -> Test:
    """Whether a cell's text fits: "*" is any run of characters, "?" is any one, and "~" makes either a plain one."""

    def translated(found: re.Match[str]) -> str:
        return f"[{found[0][-1]}]"

    shell_pattern = re.sub(r"~[*?~]|\[", translated, pattern.casefold())

    def fits(value: Any) -> bool:
        return value is not None and fnmatchcase(_displayed(value).casefold(), shell_pattern)

    return fits


def _equality_test(wanted: Any, in_excel: bool) -> Test:
    if wanted == "":
        return lambda value: value is None or value == ""
    amount = typed_number(wanted) if isinstance(wanted, str) else wanted
    if amount is None:
        fits = wildcard_test(wanted)
        return lambda value: (isinstance(value, str) or not in_excel) and fits(value)

    def is_equal(value: Any) -> bool:
        if not isinstance(value, str):
            return value is not None and order(value, amount) == 0
        if in_excel:
            return typed_number(value) == amount
        return isinstance(wanted, str) and order(value, wanted) == 0

    return is_equal


def _order_test(sign: str, wanted: str) -> Test:
    amount = typed_number(wanted)
    if amount is not None:
        return lambda value: is_numeric(value) and COMPARISONS[sign](order(value, amount), 0)
    return lambda value: isinstance(value, str) and COMPARISONS[sign](order(value, wanted), 0)


def criterion_test(criterion: Any, cells: Iterable[Any], in_excel: bool) -> Test:
    """The test that a criterion puts to these cells.

    Excel differs from LibreOffice twice: it finds the number 7 in the text "007", and its wildcards fit only text.
    """
    criterion = plain(criterion)
    if not isinstance(criterion, str):
        return _equality_test(criterion or 0.0, in_excel)
    sign = _SIGN.findall(criterion)[0]
    wanted = criterion.removeprefix(sign)
    if typed_number(wanted) is None and _LOCAL_NUMBER.fullmatch(wanted) and any(map(is_numeric, cells)):
        raise FormulaError(f'has the criterion "{criterion}", whose meaning depends on the spreadsheet\'s language')
    if not wanted and sign in ("=", "<>"):
        return lambda value: (value is None) == (sign == "=")
    if sign not in ("", "=", "<>"):
        return _order_test(sign, text(wanted))
    is_equal = _equality_test(wanted, in_excel)
    return lambda value: is_equal(value) != (sign == "<>")


def _keys(value: Any) -> set[str]:
    """Two values that any equality test takes for equal have one of these in common."""
    amount = typed_number(value) if isinstance(value, str) else value
    return {_displayed(value).casefold(), *([] if amount is None else [f"{amount + 0.0:.12g}"])}


def is_plain_criterion(criterion: Any) -> bool:
    """Whether it asks for one value, and not for a pattern, an order or blanks."""
    if isinstance(criterion, str):
        return bool(re.fullmatch(r"[^<>=*?~][^*?~]*", criterion))
    return is_numeric(criterion)


class Range(np.ndarray):
    """The values of a range of cells, with an index that is built when a criterion first needs it."""

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        places = defaultdict(list)
        for place, value in enumerate(map(plain, self.flat)):
            for key in _keys(value):
                places[key].append(place)
        return places

    def candidates(self, criterion: Any) -> Iterable[int]:
        """The places that may meet a criterion."""
        if not is_plain_criterion(criterion):
            return range(self.size)
        return sorted({place for key in _keys(criterion) for place in self._places.get(key, ())})


def places_meeting(cells: Any, criterion: Any, in_excel: bool, among: Iterable[int] | None = None) -> list[int]:
    values = block(cells).flat
    if among is None:
        among = cells.candidates(criterion) if isinstance(cells, Range) else range(len(values))
    test = criterion_test(criterion, map(plain, block(cells).flat), in_excel)
    return [place for place in among if test(plain(values[place]))]
