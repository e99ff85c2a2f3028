"""Applies a scenario to actual services: each one gets the schedule of its own outgoing links."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import product
from math import inf
from typing import NamedTuple

from rot_net.model.errors import InputError, unknown
from rot_net.network.faults import Changes
from rot_net.network.scenario import LINK_ACTIONS, Compute, Rule, Scenario


@dataclass(frozen=True)
class Schedule:
    """One service's part of a scenario."""

    defaults: Changes = field(default_factory=dict)
    # From each time on, the link to that neighbour has these changes to the defaults. In order of time.
    changes: list[tuple[float, str, Changes]] = field(default_factory=list)
    pauses: list[tuple[float, float]] = field(default_factory=list)
    lies: list[tuple[float, float, str, float]] = field(default_factory=list)  # from, until, how, by
    compute: Compute = field(default_factory=Compute)
    rate: float = 0.0  # bits a second, which all its links share; 0 for no limit


class ServiceEvent(NamedTuple):
    """Something that the launcher does to a service."""

    at: float
    action: str  # "crash" or "restart"
    service: str
    for_good: bool = False


@dataclass(frozen=True)
class Timeline:
    schedules: dict[str, Schedule]
    service_events: list[ServiceEvent]
    longest_silence: float  # that a service which comes back can cause


class _Finder:
    """Finds the services that names, patterns and regions stand for."""

    def __init__(self, scenario: Scenario, members: Mapping[str, Sequence[str]]) -> None:
        self._members = members
        self._homes: dict[str, list[str]] = {}  # An update may move a node to another group.
        for service, nodes in members.items():
            for node in nodes:
                self._homes.setdefault(node, []).append(service)
        self.region_of: dict[str, str] = {}
        self._regions: dict[str, set[str]] = {}
        for region, names in scenario.regions.items():
            place = f"{scenario.place}.regions.{region}"
            if region in self._homes:
                raise InputError(f"{place}: a node has this name too. Rename the region.")
            for service in sorted(self.find(names, place)):
                if self.region_of.setdefault(service, region) != region:
                    raise InputError(f'{place}: "{service}" is in {self.region_of[service]} already.')
        self._place_attackers()
        self._regions = {region: set() for region in scenario.regions}
        for service, region in self.region_of.items():
            self._regions[region].add(service)

    def _place_attackers(self) -> None:
        """Each sits with its victim, unless it has been placed."""
        for node, services in self._homes.items():
            victim = node.removeprefix("attacker:")
            hosts = self._homes.get(f"target:{victim}", self._homes.get(victim, []))
            for service, host in product(services, hosts):
                if victim != node and host in self.region_of:
                    self.region_of.setdefault(service, self.region_of[host])

    def find(self, names: Sequence[str], place: str) -> set[str]:
        services = set()
        nodes = set()
        for name in names:
            if name in self._members or name in self._regions:
                services |= {name} if name in self._members else self._regions[name]
                continue
            found = [name] if name in self._homes else [node for node in self._homes if fnmatchcase(node, name)]
            if not found:
                raise InputError(f"{place}: {unknown('node or region', name, [*self._regions, *self._homes])}")
            nodes.update(found)
        for service in sorted({home for node in nodes for home in self._homes[node]} - services):
            if not nodes.issuperset(self._members[service]):
                raise InputError(
                    f'{place}: "{min(nodes.intersection(self._members[service]))}" shares the service '
                    f'"{service}" with other nodes. Name that service, or raise --services.'
                )
            services.add(service)
        return services


def _link_changes(rules: list[Rule], base: Changes) -> list[tuple[float, Changes]]:
    """One link's settings at time 0 and at each later moment when they change."""
    history: list[tuple[float, Changes]] = []
    for moment in sorted({0.0, *(time for rule in rules for time in (rule.at, rule.until))} - {inf}):
        changes = dict(base)
        for rule in rules:
            if rule.at <= moment < rule.until:
                changes |= rule.changes if rule.action == "change" else {"cut": rule.action == "partition"}
        if changes != (history[-1][1] if history else {}):
            history.append((moment, changes))
    return history


def _service_events(events: Sequence[Rule], finder: _Finder) -> list[ServiceEvent]:
    wanted = []
    for event in events:
        if event.action in ("crash", "restart", "leave"):
            for service in sorted(finder.find(event.senders, event.place)):
                wanted.append((event.at, event.action, service, event.place))
                if event.until < inf:
                    wanted.append((event.until, "restart", service, event.place))
    service_events: list[ServiceEvent] = []
    last: dict[str, str] = {}
    for at, action, service, place in sorted(wanted, key=lambda one: one[0]):
        if last.get(service) == "leave":
            raise InputError(f'{place}: "{service}" has left for good by then.')
        if last.get(service, "restart") == "restart":  # It is running, so even a restart kills it first.
            service_events.append(ServiceEvent(at, "crash", service))
        if action == "restart":
            service_events.append(ServiceEvent(at, "restart", service))
        last[service] = action
    final = {one.service: index for index, one in enumerate(service_events)}
    return [
        one._replace(for_good=one.action == "crash" and final[one.service] == index)
        for index, one in enumerate(service_events)
    ]


def _node_settings(scenario: Scenario, finder: _Finder, services: Iterable[str]) -> dict[str, Changes]:
    """Each service's fields of `Compute`, and any `rate`. A later entry wins."""
    settings = {service: dict(scenario.compute) for service in services}
    for rule in scenario.nodes:
        for service in finder.find(rule.senders, rule.place):
            settings[service] |= rule.changes
    return settings


def find_links(
    written: object,
    place: str,
    scenario: Scenario,
    members: Mapping[str, Sequence[str]],
    neighbours: Mapping[str, Sequence[str]],
) -> list[tuple[str, str]]:
    """The directed links that "FROM->TO" stands for. An end is a name, a pattern or a region, and "*" is all links."""
    ends = ["*", "*"] if written == "*" else [end.strip() for end in str(written).split("->")]
    if len(ends) != 2 or not all(ends):
        raise InputError(f'{place}: cannot read the link {written!r}. Write it like "s1->t1", or "*" for every link.')
    finder = _Finder(scenario, members)
    senders, receivers = (finder.find([end], place) for end in ends)
    links = [(sender, peer) for sender in sorted(senders) for peer in neighbours[sender] if peer in receivers]
    if not links:
        raise InputError(f"{place}: no link joins {ends[0]} to {ends[1]}. Targets link to sources and attackers only.")
    return links


def plan_timeline(
    scenario: Scenario, members: Mapping[str, Sequence[str]], neighbours: Mapping[str, Sequence[str]]
) -> Timeline:
    """`members` gives each service's nodes."""
    if not scenario.names_nodes:
        alike = Schedule(scenario.defaults, compute=Compute(**scenario.compute))
        return Timeline(dict.fromkeys(neighbours, alike), [], 0.0)
    finder = _Finder(scenario, members)
    rules = [
        (rule, finder.find(rule.senders, rule.place), finder.find(rule.receivers, rule.place))
        for rule in (*scenario.links, *scenario.events)
    ]
    of_nodes = _node_settings(scenario, finder, neighbours)
    schedules = {}
    used = set[str]()
    for service, peers in neighbours.items():
        changes = []
        for peer in peers:
            mine = [
                rule
                for rule, senders, receivers in rules
                if rule.action in LINK_ACTIONS
                and (
                    (service in senders and peer in receivers)
                    or (rule.both_ways and peer in senders and service in receivers)
                )
            ]
            used.update(rule.place for rule in mine)
            trip = scenario.round_trips.get((finder.region_of.get(service, ""), finder.region_of.get(peer, "")))
            base = {} if trip is None else {"delay": trip / 2}
            changes += [(at, peer, change) for at, change in _link_changes(mine, base)]
        pauses = [(rule.at, rule.until) for rule, nodes, _ in rules if rule.action == "pause" and service in nodes]
        lies = [(rule.at, rule.until, rule.how, rule.by) for rule, nodes, _ in rules if rule.how and service in nodes]
        changes.sort(key=lambda change: change[0])
        rate = of_nodes[service].pop("rate", 0.0)
        schedules[service] = Schedule(scenario.defaults, changes, pauses, lies, Compute(**of_nodes[service]), rate)
    for rule, _, _ in rules:
        if rule.action in LINK_ACTIONS and rule.place not in used:
            raise InputError(f"{rule.place}: no link joins these. Targets link to sources and attackers only.")
    moments = [time for event in scenario.events for time in (event.at, event.until) if time < inf and not event.how]
    silence = max(moments) - min(moments) if moments else 0.0
    return Timeline(schedules, _service_events(scenario.events, finder), silence)
