"""The words that people put in a header."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from rot_net.files.tables.cells import folded, name_of

HEADER_WITHIN = 40  # rows that are not empty

_SOURCE = "source, origin, from, supplier, warehouse, plant, factory, depot, sender, shipper, facility, vendor, src"
_SOURCE += ", mill, mine, farm"
_TARGET = "target, destination, to, customer, receiver, market, store, client, sink, recipient, retailer, dest, dst"
_TARGET += ", shop, outlet"
SUPPLY_WORDS = "supply, capacity, available, availability, stock, production, inventory"
DEMAND_WORDS = "demand, requirement, required, need, order, request"
_COST = "cost, price, rate, freight, freight rate, distance, tariff"
_BUDGET = "attack budget, budget"


def header_word(cell: Any) -> str:
    """A header without its case, punctuation, units, plural and filler words."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|ID)", " ", name_of(cell))
    words = re.findall(r"[^\W_]+", re.sub(r"\(.*?\)|\[.*?\]|(?:\bper\b|/).+", " ", folded(text)))
    filler = {
        "id",
        "name",
        "code",
        "node",
        "unit",
        "units",
        "total",
        "shipping",
        "transport",
        "transportation",
        "usd",
        "eur",
    }
    return " ".join(
        re.sub(r"(?<=\w{3})(ies|s)$", lambda end: "y" if end[1] == "ies" else "", word)
        for word in [w for w in words if w not in filler] or words[-1:]
    )


def vocabulary(**words: str) -> dict[str, str]:
    return {header_word(word): key for key, listed in words.items() for word in [key, *listed.split(",")] if word}


def _of(owners: str, things: str) -> str:
    return ",".join(f"{owner} {thing}" for owner in owners.split(",") for thing in things.split(","))


EDGE_WORDS = vocabulary(
    source=_SOURCE,
    target=_TARGET,
    cost=_COST,
    value="weight",
    target_utility="utility, profit, benefit, revenue",
    source_utility="",
    capacity="cap, edge capacity, route capacity, lane capacity, limit",
    target_shape="",
    source_shape="",
    target_threshold="",
    source_threshold="",
    attack_budget=_BUDGET,
    report_noise="",
    detection="",
    false_alarm="",
    supply=SUPPLY_WORDS.replace("capacity,", "") + "," + _of(_SOURCE, "supply, capacity"),
    demand=DEMAND_WORDS + "," + _of(_TARGET, "demand"),
    source_min="",
    source_max="",
    target_min="",
    target_max="",
)
_BOUNDS = {
    "min": "minimum, lower, lower bound",
    "max": "maximum, upper, upper bound, limit",
    "privacy": "",
    "sensitivity": "",
}
_ANY_NAME = "id, code, node, location, city, site"
SOURCE_WORDS = vocabulary(
    name=f"{_SOURCE},{_ANY_NAME}", supply=f"{SUPPLY_WORDS},amount,quantity,qty", demand="", **_BOUNDS
)
TARGET_WORDS = vocabulary(
    name=f"{_TARGET},{_ANY_NAME}",
    demand=f"{DEMAND_WORDS},amount,quantity,qty",
    supply="capacity",
    report_noise="",
    detection="",
    false_alarm="",
    attack_budget=_BUDGET,
    **_BOUNDS,
)
# Only a table that a topology names has these. In a user's own sheet such a header could mean anything.
CURVE_WORDS = vocabulary(unit_value="", curvature="", fairness="")
EDGE_MIN_WORDS = vocabulary(min="minimum")
HUB_WORDS = TARGET_WORDS | vocabulary(name="hub, depot, warehouse", supply="", max="capacity")
PLAN_WORDS = vocabulary(source=_SOURCE, target=_TARGET, amount="quantity, qty, flow, shipped, shipment, volume")


def is_total(cell: Any) -> bool:
    return bool(
        re.fullmatch(
            r"(grand |sub|row |column )?(totals?|sum)( (sent|shipped|received|delivered|in|out))?:?",
            folded(name_of(cell)),
        )
    )


def hinted(cell: Any, words: dict[str, str]) -> set[str]:
    """What the single words of a longer header mean."""
    return {words[word] for word in header_word(cell).split() if word in words}


def _words(listed: str) -> set[str]:
    return set(map(header_word, listed.split(",")))


SUPPLIES = 1
RECEIVES = -1
_PLAIN_ROLES = {
    SUPPLIES: _words("supply, supplied, supplier, source, origin, sender, outflow"),
    RECEIVES: _words(f"{DEMAND_WORDS}, demanded, needed, received, receiver, destination, customer, inflow"),
}
_LONE_ROLES = {"from": SUPPLIES, "out": SUPPLIES, "sent": SUPPLIES, "to": RECEIVES, "in": RECEIVES}
# Warehouses and their like are left out: they receive as often as they supply.
_HINTED_ROLES = {
    SUPPLIES: _words(f"{SUPPLY_WORDS}, plant, factory, mill, mine, farm, vendor, shipper"),
    RECEIVES: _words("market, store, client, sink, recipient, retailer, shop, outlet, target"),
}


class Leaning(NamedTuple):
    """What some labels say of a side: SUPPLIES, RECEIVES, or 0 if they say both or neither."""

    plain: int  # by words such as "demand"
    hinted: int  # by words such as "capacity" or "shop"


def _roles(label: str, known: dict[int, set[str]]) -> set[int]:
    words = {header_word(word) for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", label)}
    return {role for role, listed in known.items() if words & listed}


def leaning(headings: Iterable[str], hints: Iterable[str] = ()) -> Leaning:
    """Even a plain word is only a hint if it is among the `hints`."""
    plain: set[int] = set()
    hinted: set[int] = set()
    for labels, found in ((headings, plain), (hints, hinted)):
        for label in labels:
            found |= _roles(label, _PLAIN_ROLES)
            hinted |= _roles(label, _HINTED_ROLES)
            found.add(_LONE_ROLES.get(folded(label).removeprefix("total ").strip(":"), 0))
    return Leaning(sum(plain), sum(hinted))
