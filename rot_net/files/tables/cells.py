"""What one cell means: a name, a number in any common spelling, or "no route"."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from rot_net.model.errors import InputError

NO_ROUTE = frozenset({"", "-", "--", "–", "—", "m", "x", "n/a", "na"})
UNLIMITED = frozenset({"inf", "+inf", "infinity", "+infinity", "∞", "unlimited", "no limit"})
_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹₩₽₺₪฿₫₱]|USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|kr\.?|zł|Rp\.?|Rs\.?)"
_MONEY = re.compile(rf"([-+]?)\s*{_CURRENCY}?\s*([-+]?)\s*(.*?)\s*{_CURRENCY}?(-?)", re.DOTALL)
_SPACED = re.compile(r"\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d*)?")
_SPELLINGS = {
    mark: re.compile(
        rf"(?:(?:[1-9]\d{{0,2}}(?:[{group}]\d{{2,3}})*[{group}]\d{{3}}|\d+)(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, point, group in (("point", ".", ","), ("comma", ",", "."))
}


class Covered(str):
    """A cell that lies under a merged number. It is blank, except where a number is due."""

    number: Any
    merged: str  # the range, as in "C2:D2"


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def is_no_route(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and cell.strip().casefold() in NO_ROUTE)


def is_unlimited(cell: Any) -> bool:
    return cell.strip().casefold() in UNLIMITED if isinstance(cell, str) else cell == float("inf")


def name_of(cell: Any) -> str:
    if isinstance(cell, str):
        return cell.strip(" \t\r\n\xa0\u200b\ufeff")
    if isinstance(cell, bytes):
        return cell.decode(errors="replace").strip()
    return "" if cell is None else str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def folded(name: str) -> str:
    """The same for two spellings that differ only in case, spacing or how accents are encoded."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def spelled(text: str, mark: str) -> float | None:
    """The number that `text` is when its decimal mark is a "point" or a "comma", if it is one."""
    text = unicodedata.normalize("NFKC", text).strip().replace("−", "-").removeprefix("'")
    bracketed = text[:1] == "(" and text[-1:] == ")"
    found = _MONEY.fullmatch(text[1:-1] if bracketed else text) if len(text) < 400 else None
    if found is None:
        return None
    signs = found[1] + found[2] + found[4] + ("-" if bracketed else "")
    digits = found[3]
    if _SPACED.fullmatch(digits):
        digits = re.sub(r"[ '’]", "", digits)
    if len(signs) > 1 or not _SPELLINGS[mark].fullmatch(digits):
        return None
    digits = digits.replace(",", "") if mark == "point" else digits.replace(".", "").replace(",", ".")
    return float(signs + digits)


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return spelled(cell, "point") is not None or spelled(cell, "comma") is not None
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def decimal_mark(cells: Iterable[tuple[str, str]], delimiter: str) -> tuple[str, str | None]:
    """The mark that a file's numbers use, from (place, text) pairs, and a note if it took the file's habits to tell.

    "1,234" alone proves nothing. Commas between cells go with decimal points, and semicolons with
    decimal commas; against that grain the user has to say.
    """
    proof: dict[str, tuple[str, str]] = {}
    doubts: dict[str, tuple[str, str]] = {}
    for place, text in cells:
        point = spelled(text, "point")
        comma = spelled(text, "comma")
        if (point is None) != (comma is None):
            proof.setdefault("point" if comma is None else "comma", (place, text))
        elif point != comma:
            doubts.setdefault("," if "," in text else ".", (place, text))
    if len(proof) == 2:
        (one, pointed) = proof["point"]
        (other, commaed) = proof["comma"]
        raise InputError(
            f'{one}: "{pointed}" has a decimal point, but "{commaed}" ({other}) has a decimal comma. Use one.'
        )
    if proof:
        return next(iter(proof)), "decimal commas" if "comma" in proof else None
    if not doubts:
        return "point", None
    if delimiter == "," or (delimiter != ";" and "," not in doubts):
        return "point", f'"{doubts[","][1]}" taken as thousands (else --decimal comma)' if "," in doubts else None
    if delimiter == ";" and "." not in doubts:
        return "comma", f'"{doubts[","][1]}" taken as a decimal (else --decimal point)'
    place, text = doubts["." if delimiter == ";" else ","]
    raise InputError(
        f'{place}: "{text}" could be {spelled(text, "point"):g} or {spelled(text, "comma"):g}. '
        "Say which with --decimal point or --decimal comma."
    )
