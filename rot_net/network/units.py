"""Durations, shares and rates as users write them: "20ms", "10%", "2mbit"."""

import re
from collections.abc import Mapping

from rot_net.model.errors import InputError

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(\S*)\s*", re.IGNORECASE)
_SECONDS = {"us": 1e-6, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "m": 60.0, "min": 60.0, "h": 3600.0}
_BITS = {
    f"{prefix}{unit}": scale
    for prefix, scale in {"": 1, "k": 1e3, "m": 1e6, "g": 1e9}.items()
    for unit in ("bit", "bit/s")
}
_LARGEST = 1e12


def _quantity(value: object, place: str, units: Mapping[str, float], example: str) -> float:
    found = None if isinstance(value, bool) else _QUANTITY.fullmatch(str(value))
    if found is None or abs(float(found[1])) > _LARGEST:
        raise InputError(f'{place}: cannot read "{value}". Write it like {example}.')
    amount = float(found[1])
    unit = found[2].lower()
    if amount < 0:
        raise InputError(f"{place}: {value} is negative.")
    if unit not in units and (unit or amount):
        cause = f'"{found[2]}" is not a unit here' if unit else f"{value} has no unit"
        raise InputError(f"{place}: {cause}. Write it like {example}.")
    return amount * units.get(unit, 0.0)


def duration(value: object, place: str, bare_seconds: bool = False) -> float:
    """Seconds. A bare number is refused unless `bare_seconds`, since 20 could well mean 20ms."""
    return _quantity(value, place, _SECONDS | ({"": 1.0} if bare_seconds else {}), "20ms or 1.5s")


def share(value: object, place: str) -> float:
    """A probability, from "10%" or 0.1."""
    found = _quantity(value, place, {"%": 1.0, "": 100.0}, "10% or 0.1") / 100
    if found > 1:
        hint = f" Did you mean {value}%?" if found <= 100 and "%" not in str(value) else ""
        raise InputError(f"{place}: {value} is outside 0–100%.{hint}")
    return found


def rate(value: object, place: str) -> float:
    """Bits a second; 0 for no limit."""
    return _quantity(value, place, _BITS, "500kbit or 10mbit")


def count(value: object, place: str) -> float:
    """A number of messages, at least 1."""
    found = _quantity(value, place, {"": 1.0}, "5")
    if found < 1:
        raise InputError(f"{place}: must be at least 1, not {value}.")
    return found
