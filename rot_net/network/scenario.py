"""A topology's [network] section, read and checked: faults, regions, link rules, slow nodes, events and updates."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from math import inf
from os import PathLike
from typing import Any, NamedTuple

from rot_net.model.errors import InputError, check_known, unknown
from rot_net.model.game import Game
from rot_net.network import units
from rot_net.network.faults import READERS, Changes, read_changes
from rot_net.protocol.byzantine.liars import LIES, Inflate

# A topology's keys, and the field of `Compute` that each sets.
COMPUTE_KEYS = {"compute": "seconds", "compute_jitter": "jitter"}
LINK_ACTIONS = ("partition", "heal", "change")
NODE_ACTIONS = ("pause", "crash", "restart", "leave", "lie")
UPDATE = "update"
_ENDS = ("from", "to", "between", "node")
EVERYONE = ("*",)
OpenTopology = Callable[[str], Game]  # by the name that an update gives


class Compute(NamedTuple):
    """The time that a node's step takes."""

    seconds: float = 0.0
    jitter: float = 0.0  # the half-width of a uniform spread


def read_compute(table: Mapping[str, Any], place: str) -> dict[str, float]:
    """The fields of `Compute` that the table sets."""
    return {field: units.duration(table[key], place + key) for key, field in COMPUTE_KEYS.items() if key in table}


@dataclass(frozen=True)
class Rule:
    """A change to some links or nodes. A link rule is a change at time 0 that lasts for ever."""

    place: str
    action: str
    senders: tuple[str, ...]  # names, patterns or regions; for a node action, the nodes
    receivers: tuple[str, ...] = EVERYONE
    both_ways: bool = False
    changes: Changes = field(default_factory=dict)
    at: float = 0.0
    until: float = inf
    how: str = ""  # of a lie
    by: float = Inflate.by

    def describe(self) -> str:
        senders = ", ".join(self.senders)
        receivers = ", ".join(self.receivers)
        if self.how:
            return f"lie {senders} ({self.how})"
        if self.receivers == EVERYONE and (self.both_ways or self.action in NODE_ACTIONS):
            return self.action if self.senders == EVERYONE else f"{self.action} {senders}"
        return f"{self.action} {senders} {'↔' if self.both_ways else '→'} {receivers}"


@dataclass(frozen=True)
class ProblemUpdate:
    """From this time on, the problem is another."""

    place: str
    at: float
    name: str  # of its file, or nothing for a problem from Python
    game: Game

    def describe(self) -> str:
        return f"update to {self.name}" if self.name else "update"


@dataclass(frozen=True)
class Scenario:
    defaults: Changes = field(default_factory=dict)
    regions: dict[str, tuple[str, ...]] = field(default_factory=dict)
    round_trips: dict[tuple[str, str], float] = field(default_factory=dict)  # seconds, between regions
    links: tuple[Rule, ...] = ()
    events: tuple[Rule, ...] = ()
    place: str = "network"
    compute: dict[str, float] = field(default_factory=dict)  # of every node: fields of `Compute`
    nodes: tuple[Rule, ...] = ()  # whose `changes` are such fields too, and the `rate` that a node's links share
    updates: tuple[ProblemUpdate, ...] = ()  # in order of time

    @property
    def names_nodes(self) -> bool:
        return bool(self.regions or self.links or self.events or self.nodes)

    @property
    def has_lies(self) -> bool:
        return any(event.how for event in self.events)


def _table(value: object, place: str, known: Iterable[str] | None = None) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{place}: expected a table of keys and values, not {value!r}.")
    if known is not None:
        check_known("key", value, list(known), place)
    return value


def _names(value: object, place: str) -> tuple[str, ...]:
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"{place}: expected a name, a pattern or a list of them, not {value!r}.")
    return tuple(names)


def _rule(row: Mapping[str, Any], place: str, action: str) -> Rule:
    given = [key for key in _ENDS if key in row]
    if len(given) > 1 and given != ["from", "to"]:
        raise InputError(f"{place}: give from and to, or between, or node; not both {given[0]} and {given[-1]}.")
    if action in NODE_ACTIONS and given != ["node"]:
        raise InputError(f'{place}: {action} needs a node, as in node = "s1".')
    if action == "partition" and not given:
        raise InputError(f"{place}: partition needs node, between, or from and to.")
    if "between" in row:
        if not isinstance(row["between"], list | tuple) or len(row["between"]) != 2:
            raise InputError(f'{place}: between needs two sides, as in ["s1", ["t1", "t2"]].')
        ends = list(row["between"])
    else:
        ends = [row.get("node", row.get("from", "*")), row.get("to", "*")]
    changes = read_changes(row, f"{place}, ")
    if changes and action != "change":
        raise InputError(f'{place}: {action} takes no fault settings. Use action = "change" for those.')
    if not changes and action == "change":
        raise InputError(f"{place}: nothing to set. Add a fault, such as delay or loss.")
    both_ways = "from" not in row and "to" not in row
    return Rule(place, action, _names(ends[0], place), _names(ends[1], place), both_ways, changes)


def read_lie(row: Mapping[str, Any], place: str) -> tuple[str, float]:
    if "how" not in row:
        raise InputError(f'{place}: lie needs "how": one of {", ".join(LIES)}.')
    how = row["how"]
    by = row.get("by", Inflate.by)
    check_known("lie", [how], LIES, place)
    if "by" in row and how != "inflate":
        raise InputError(f'{place}: "by" goes with how = "inflate" only.')
    if isinstance(by, bool) or not isinstance(by, int | float) or not 0 <= by <= 1e12:
        raise InputError(f"{place}: by must be a number from 0 to 1e12, not {by!r}.")
    return how, float(by)


def _event(written: object, place: str) -> Rule:
    row = _table(written, place, ["at", "action", "for", "how", "by", "topology", *_ENDS, *READERS])
    for key in ("at", "action"):
        if key not in row:
            raise InputError(f'{place}: "{key}" is missing.')
    action = row["action"]
    at = units.duration(row["at"], f"{place}, at")
    if action not in LINK_ACTIONS + NODE_ACTIONS:
        raise InputError(f"{place}: {unknown('action', action, [*LINK_ACTIONS, *NODE_ACTIONS, UPDATE])}")
    if "topology" in row:
        raise InputError(f'{place}: "topology" goes with action = "update" only.')
    if "for" in row and action in ("heal", "restart", "leave"):
        raise InputError(f'{place}: {action} takes no "for".')
    if "for" not in row and action == "pause":
        raise InputError(f'{place}: pause needs a length, as in for = "2s".')
    until = at + units.duration(row["for"], f"{place}, for") if "for" in row else inf
    if action != "lie" and row.keys() & {"how", "by"}:
        raise InputError(f'{place}: "how" and "by" go with action = "lie" only.')
    how, by = read_lie(row, place) if action == "lie" else ("", Inflate.by)
    return replace(_rule(row, place, action), at=at, until=until, how=how, by=by)


def is_update(event: object) -> bool:
    return isinstance(event, Mapping) and event.get("action") == UPDATE


def _update(row: Mapping[str, Any], place: str, open_topology: OpenTopology | None) -> ProblemUpdate:
    for key in row.keys() - {"at", "action", "topology"}:
        raise InputError(f'{place}: update takes only "at" and "topology", and no "{key}".')
    for key in ("at", "topology"):
        if key not in row:
            raise InputError(f'{place}: "{key}" is missing.')
    at = units.duration(row["at"], f"{place}, at")
    given = row["topology"]
    if isinstance(given, Game):
        return ProblemUpdate(place, at, "", given)
    if open_topology is None or not isinstance(given, str | PathLike) or not str(given):
        raise InputError(f'{place}: topology must name a file, as in topology = "later.toml", not {given!r}.')
    try:
        return ProblemUpdate(place, at, str(given), open_topology(str(given)))
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


def _slow_nodes(written: object, place: str) -> Rule:
    row = _table(written, place, ["node", "rate", *COMPUTE_KEYS])
    changes = read_compute(row, f"{place}, ") | read_changes(row, f"{place}, ")
    if "node" not in row or not changes:
        raise InputError(f'{place}: give a node and its time or rate, as in node = "s1" and compute = "20ms".')
    return Rule(place, "compute", _names(row["node"], place), changes=changes)


def _round_trips(written: object, regions: Iterable[str], place: str) -> dict[tuple[str, str], float]:
    """A region is known by a row's whole label, or by its last word ("Europe (Paris) eu-west-3")."""
    matrix = _table(written, place)
    labels = {label: label for row in matrix.values() for label in _table(row, place)} | {key: key for key in matrix}
    labels = {label.split()[-1]: label for label in labels if label.strip()} | labels
    check_known("region", regions, labels, place)
    trips = {}
    for one in regions:
        for other in regions:
            row = labels[one]
            column = labels[other]
            trip = matrix.get(row, {}).get(column, matrix.get(column, {}).get(row))
            if trip is not None:
                trips[one, other] = units.duration(trip, f"{place}, {one} to {other}")
            elif one != other:
                raise InputError(f"{place}: no round trip is given between {one} and {other}.")
    return trips


def read_scenario(written: object, place: str = "network", open_topology: OpenTopology | None = None) -> Scenario:
    section = _table(written, place, [*READERS, *COMPUTE_KEYS, "regions", "round_trips", "links", "nodes", "events"])

    def rows(key: str) -> list[tuple[Any, str]]:
        found = section.get(key, [])
        if not isinstance(found, list | tuple):
            raise InputError(f"{place}.{key}: expected a list of tables, each under [[network.{key}]].")
        return [(row, f"{place}.{key}, entry {index}") for index, row in enumerate(found, 1)]

    members = _table(section.get("regions", {}), f"{place}.regions")
    regions = {region: _names(names, f"{place}.regions.{region}") for region, names in members.items()}
    if "round_trips" in section and not regions:
        raise InputError(f"{place}.round_trips: no node is in a region. Add [network.regions].")
    events = [_event(row, at) for row, at in rows("events") if not is_update(row)]
    updates = [_update(row, at, open_topology) for row, at in rows("events") if is_update(row)]
    return Scenario(
        read_changes(section, f"{place}."),
        regions,
        _round_trips(section["round_trips"], regions, f"{place}.round_trips") if "round_trips" in section else {},
        tuple(_rule(_table(row, at, [*_ENDS, *READERS]), at, "change") for row, at in rows("links")),
        tuple(sorted(events, key=lambda event: event.at)),
        place,
        read_compute(section, f"{place}."),
        tuple(_slow_nodes(row, at) for row, at in rows("nodes")),
        tuple(sorted(updates, key=lambda update: update.at)),
    )
