"""The words that people put in a header."""

import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import takewhile
from typing import Any, NamedTuple

from rot_net.files.tables.cells import folded, is_no_route, is_number, name_of, spelled
from rot_net.model.errors import InputError

HEADER_WITHIN = 40  # rows that are not empty

_SOURCE = "source, origin, from, supplier, warehouse, plant, factory, depot, sender, shipper, facility, vendor, src"
_SOURCE += ", mill, mine, farm, tail"
_TARGET = "target, destination, to, customer, receiver, market, store, client, sink, recipient, retailer, dest, dst"
_TARGET += ", shop, outlet, head"
SUPPLY_WORDS = "supply, capacity, available, availability, stock, production, inventory"
DEMAND_WORDS = "demand, requirement, required, need, order, request"
_COST = "cost, price, rate, freight, freight rate, distance, tariff"
_BUDGET = "attack budget, budget"
_QUANTITY = "flow, capacity, amount, quantity, qty, volume, load, shipment"
_BOUND_IN_BRACKETS = re.compile(r"(flow|capacity|amount|quantity|qty|volume|supply|demand)s? ?\((m(?:in|ax)\w*)\.?\)")
_MIN = "min, minimum, lower, lb"
_MAX = "max, maximum, upper, ub"
_ANY_NAME = "id, code, node, location, city, site"
_ON_AN_EDGE = f"bound, limit, {_QUANTITY}"
# What is run together with a word for a limit, as in "xmin", "lbound" or "flowlb".
_BOUND = "(bounds?|bnd|bd|lim|limits?)"
_INDEX = "(i|j|k|ij)"
_LIMITED = "(x|f|q|flow|cap|capacity|qty|quantity|amount|amt|vol|volume|load|supply|demand|units?|order|output|ship)"


def _compounds(word: str, short: str, letter: str) -> str:
    """Any one letter may stand before min or max. Before lb or ub it would make words such as "hub"."""
    stem = f"({word}|{short})"
    return f"[a-z]{word}|{_LIMITED}?{stem}({_LIMITED}|{_BOUND}|ij)?|({letter}){_BOUND}"


_LIMITS = {
    # A vowel after "min" makes another word, such as "minutes", "mine" or "minor".
    "min": _compounds("min", "lower|lwr|lb", "l|lo|low")
    + r"|min(imu\w+|imal\w*|imo|dest\w+|[bcfhlmpqrvw]\w+|ton\w*)|least|floor|moq|commit\w+|contracted|must|>=|≥",
    "max": _compounds("max", "upper|upr|ub", "u|up|hi|high")
    + r"|max(?!well|ine$|imilian|field|son|ey$)\w*|most|ceiling|(arc|edge)?caps?|[ck]apa[cz]i\w+|höchst\w+|allowed"
    + "|exceed|bandwidth|<=|≤",
    "limit": r"bounds?|bnd|lim|limit\w*|quotas?|throughput|restrictions?|constraints?",
}
_LESS = "(less|fewer|smaller|below|under)"
_MORE = "(more|greater|larger|higher|bigger|above|over|beyond|exceeding)"
_NOT = r"(no|(not|never|cannot)( \w+){0,2})"
_LIMIT_PHRASES = {
    "min": rf"\b({_NOT} {_LESS}|(or|and) {_MORE}$|atleast|(l|lo|low) {_BOUND})\b",
    "max": rf"\b({_NOT} {_MORE}|(or|and) {_LESS}$|up ?to|atmost|(u|up|hi|high) {_BOUND})\b",
    "limit": rf"^({_LESS}|{_MORE})( than)?( or equal( to)?)?$",
}
# These speak of a limit only as a whole header, unlike in "high season" or "U value".
_SHORT_LIMITS = {
    "min": f"l ?{_INDEX}?|({_LIMITED} ?)?(lo|low)( ?({_LIMITED}|{_INDEX}))?",
    "max": f"u ?{_INDEX}?|({_LIMITED} ?)?(hi|high|up)( ?({_LIMITED}|{_INDEX}))?",
}
SUPPLIES = 1
RECEIVES = -1
_LONE_ROLES = {"from": SUPPLIES, "out": SUPPLIES, "sent": SUPPLIES, "to": RECEIVES, "in": RECEIVES}
_WHY_OUT_OF_SCOPE = {
    "fixed_charge": "is a fixed charge, and rot-net has no fixed charges. To plan without them, remove it.",
    "product": "stands for several products, and rot-net plans one. If they share no limit, solve each by itself.",
}


def header_word(cell: Any) -> str:
    """A header without its case, punctuation, units, plural and filler words."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|ID)", " ", name_of(cell))
    text = _BOUND_IN_BRACKETS.sub(r"\1 \2", folded(text))
    words = re.findall(r"[^\W_]+", re.sub(r"\(.*?\)|\[.*?\]|(?:\bper\b|/).+", " ", text))
    filler = {
        "id",
        "name",
        "code",
        "node",
        "nodes",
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


def _bound_on(bound: str, things: str) -> str:
    return f"{_of(bound, things)},{_of(things, bound)}"


EDGE_WORDS = vocabulary(
    source=_SOURCE,
    target=_TARGET,
    cost=_COST,
    value="weight",
    target_utility="utility, profit, benefit, revenue",
    source_utility="",
    capacity="cap, edge capacity, route capacity, lane capacity, arc capacity, limit",
    target_shape="",
    source_shape="",
    target_threshold="",
    source_threshold="",
    attack_limit="",
    attack_total="",
    attack_budget=_BUDGET,
    report_noise="",
    detection="",
    false_alarm="",
    supply=SUPPLY_WORDS.replace("capacity,", "") + "," + _of(_SOURCE, "supply, capacity"),
    demand=DEMAND_WORDS + "," + _of(_TARGET, "demand"),
    source_min=_bound_on(_MIN, "supply"),
    source_max=_bound_on(_MAX, "supply"),
    target_min=_bound_on(_MIN, "demand"),
    target_max=_bound_on(_MAX, "demand"),
)
_BOUNDS = {
    "min": f"{_MIN}, {_bound_on(_MIN, 'bound, limit, supply, demand, throughput')}",
    "max": f"{_MAX}, limit, {_bound_on(_MAX, 'bound, limit, supply, demand, throughput')}",
    "privacy": "",
    "sensitivity": "",
}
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
    attack_total="",
    shortage_cost="shortfall cost, shortage penalty",
    **_BOUNDS,
)
# Only a table that a topology names has these. In a user's own sheet such a header could mean anything.
CURVE_WORDS = vocabulary(unit_value="", curvature="", fairness="")
STRICT_NODE_WORDS = CURVE_WORDS | vocabulary(owner="")
EDGE_BOUND_WORDS = vocabulary(
    min=f"{_MIN}, low, lo, l, l ij, lij, lowerbound, minflow, {_bound_on(_MIN, _ON_AN_EDGE)}",
    max=f"{_MAX}, high, hi, up, u, u ij, uij, upperbound, maxflow, {_bound_on(_MAX, _ON_AN_EDGE)}",
)
LIST_WORDS = (
    EDGE_WORDS
    | EDGE_BOUND_WORDS
    | vocabulary(mode="carrier, vehicle, haulier, key, mode of", stage="leg, echelon, layer")
)
HUB_WORDS = TARGET_WORDS | vocabulary(name="hub, depot, warehouse", supply="", max="capacity, throughput")
NODE_WORDS = HUB_WORDS | vocabulary(
    name="vertex, place, facility, label",
    supply=SUPPLY_WORDS.replace("capacity,", "") + ", net supply, net outflow",
    demand="net demand, net inflow",
    amount="quantity, qty, volume, value, balance, imbalance, net, net flow, net amount, b",
)
TYPE_WORDS = vocabulary(type="kind, role, category")
_NODE_TYPES = vocabulary(
    supply="supplier, supplying, source, origin, plant, factory, producer, production, mill, mine, farm, vendor, s",
    demand="customer, consumer, client, sink, destination, receiver, target, market, store, shop, retailer, d",
    hub="transshipment, transhipment, transship, transit, intermediate, crossdock, junction, relay, t",
)
PLAN_WORDS = vocabulary(source=_SOURCE, target=_TARGET, amount="quantity, qty, flow, shipped, shipment, volume")


def _all_words(cell: Any) -> set[str]:
    """With the filler and what is in brackets, but not what a price is per."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|ID)", " ", name_of(cell))
    return set(re.findall(r"[^\W\d_]+", re.sub(r"\bper\b.+", " ", folded(text).replace("_", " "))))


def _set(listed: str) -> set[str]:
    return set(listed.split())


_IDENTIFIERS = _set("id code zip zipcode postcode postal plz phone fips unnamed index year date month")
_COORDINATES = _set("lat latitude lon long lng longitude x y easting northing coord coordinate elevation altitude")
_TIME = _set("time duration transit travel drive driving journey minute minutes mins hour hours days")
_MEASURES = _set("km mile miles length population pop area rating score rank priority age temperature percent")


def meaning_of(cell: Any, words: Mapping[str, str]) -> str | None:
    """What a header says that its column holds. An "order id" is no demand, and "mins" is no minimum."""
    key = words.get(header_word(cell))
    said = _all_words(cell)
    if said >= {"supply", "demand"} and "amount" in words.values():
        return "amount"
    is_number = key not in ("name", "source", "target", "mode", "stage", "type")
    return None if is_number and said & {"id", "code", "name", "mins"} else key


def node_type(cell: Any) -> str | None:
    """ "supply", "demand" or "hub", if a node's type says which it is."""
    said = hinted(cell, _NODE_TYPES)
    return said.pop() if len(said) == 1 else None


def limit_in(cell: Any, is_title: bool = False) -> str | None:
    """The kind of limit that a header speaks of: "min", "max", or "limit" if it does not say which.

    The title of a sheet must say more, since "Low" and "High" are as often scenarios.
    """
    text = header_word(cell)
    phrase = " ".join(re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name_of(cell)))))
    for kind, pattern in _LIMIT_PHRASES.items():
        if re.search(pattern, phrase):
            return kind
    for kind, pattern in _SHORT_LIMITS.items():
        if not is_title and re.fullmatch(pattern, text):
            return kind
    said = _all_words(cell)
    if said & _TIME or "(min)" in folded(name_of(cell)):  # minutes
        said -= {"min"}
    if "(lb)" in folded(name_of(cell)) or said & {"weight", "mass", "cost", "price"}:  # pounds
        said -= {"lb"}
    said |= set(re.findall("[<>]=|[≤≥]", name_of(cell)))
    return next((kind for kind, words in _LIMITS.items() if any(re.fullmatch(words, word) for word in said)), None)


def is_quantity(cell: Any) -> bool:
    """Whether a header leaves it open that its numbers measure something, as those of an id or a latitude do not."""
    return not _all_words(cell) & (_IDENTIFIERS | _COORDINATES)


def may_be_amount(cell: Any) -> bool:
    """Whether a header leaves it open that its numbers count goods."""
    return is_quantity(cell) and not _all_words(cell) & (_TIME | _MEASURES)


def with_other_ends(words: dict[str, str], headers: Iterable[str]) -> dict[str, str]:
    """These pairs name an arc's ends only where no plainer word does, since "start" may be a date and "u" a bound."""
    present = set(map(header_word, headers))
    for tail, head in (("start", "end"), ("u", "v"), ("i", "j")):
        if {tail, head} <= present and "source" not in map(words.get, present):
            return words | {tail: "source", head: "target"}
    return words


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


_PLAIN_ROLES = {
    SUPPLIES: _words("supply, supplied, supplier, source, origin, sender, outflow"),
    RECEIVES: _words(f"{DEMAND_WORDS}, demanded, needed, received, receiver, destination, customer, inflow"),
}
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


# Columns and keys that ask for what the model does not have: fixed charges, and several products.
_OUT_OF_SCOPE = vocabulary(
    fixed_charge="fixed cost, fixed fee, opening cost, open cost, setup cost, set up cost, startup cost",
    product="commodity, sku, product type",
)


def _has_effect(meaning: str, cells: Iterable[Any]) -> bool:
    values = {folded(name_of(cell)) for cell in cells if not is_no_route(cell)}
    if meaning == "product":
        return len(values) > 1
    return any(spelled(value, "point") != 0 for value in values)


def refuse_out_of_scope(place: str, header: Any, cells: Iterable[Any] | None = None) -> None:
    """With the column's `cells`, one product and charges of 0 pass, since leaving those out changes nothing."""
    meaning = _OUT_OF_SCOPE.get(header_word(header))
    if meaning and (cells is None or _has_effect(meaning, cells)):
        raise InputError(f'{place}: "{name_of(header)}" {_WHY_OUT_OF_SCOPE[meaning]}')


def refuse_charges_in_margins(place: str, rows: Sequence[tuple[int, Sequence[Any]]]) -> None:
    """A tableau's column or row of fixed charges. One number alone is an overhead, which changes no plan."""
    for index, (number, cells) in enumerate(rows):
        for column, cell in enumerate(cells):
            if (
                isinstance(cell, str)
                and not cell[:1].isdigit()
                and _OUT_OF_SCOPE.get(header_word(cell)) == "fixed_charge"
            ):
                below = [row[column] for _, row in rows[index + 1 :] if column < len(row)]
                for run in (below, cells[column + 1 :]):
                    if len(charges := list(takewhile(is_number, run))) > 1:
                        refuse_out_of_scope(f"{place}, row {number}", cell, charges)
