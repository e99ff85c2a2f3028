"""The words that people put in a header."""

import re
from typing import Any

from rot_net.files.cells import folded, name_of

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
        re.sub(r"(?<=\w{3})(ies|s)$", lambda end: "y" * (end[1] == "ies"), word)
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
