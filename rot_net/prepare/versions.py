"""A prepared run, and the versions of its problem: the first, and one for each update or change of a node's bounds."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any, NamedTuple, Self

from rot_net.audit.records import BoundsRow
from rot_net.audit.result import Outcome, Row, attacked_names
from rot_net.methods.interface import Method
from rot_net.model.errors import InputError, check_known
from rot_net.model.game import LARGEST_NUMBER, Game, Hubs, Side
from rot_net.model.losses import Losses, ServiceRows
from rot_net.model.node_data import PartyData, Role
from rot_net.model.owners import held_nodes, owners_of, partition_by_owner
from rot_net.model.split import node_labels, partition
from rot_net.model.start import Start, with_start
from rot_net.network.timeline import ServiceEvent
from rot_net.prepare.compile import CompiledProblem, CompileOptions
from rot_net.prepare.config import RunConfig
from rot_net.protocol.byzantine.replay import ReplayChecker
from rot_net.service.config import ObserverConfig, ServiceConfig

# The field of a game that has each role's bounds.
_HOLDERS: dict[Role, str] = {"source": "sources", "target": "targets", "hub": "hubs"}


class Partition(NamedTuple):
    problem: CompiledProblem
    parts: list[PartyData]  # one for each service

    @classmethod
    def of(cls, problem: CompiledProblem, services: int, names_partners: bool, start: Start | None = None) -> Self:
        if problem.asked.has_own_models:
            game = replace(problem.game if problem.note else problem.asked, whole=problem.is_whole)
            return cls(
                problem, [with_start(data, start) for data in partition_by_owner(game, owners_of(game, services))]
            )
        edges = problem.asked.layout.edges_played if problem.options.may_replan else None
        return cls(
            problem, [with_start(data, start) for data in partition(problem.game, services, names_partners, edges)]
        )


@dataclass(frozen=True)
class Change:
    """How a version comes about. See `PhaseRow`."""

    at: float = 0.0
    text: str = "start"
    updates_made: int = 0
    bounds: tuple[BoundsRow, ...] = ()
    losses: Losses = field(default_factory=lambda: Losses([]))  # what a replan with a shortfall does without
    services: ServiceRows = ()  # those that the losses name

    def applied_to(self, options: CompileOptions) -> CompileOptions:
        return replace(options, losses=self.losses, services=self.services)


@dataclass(frozen=True)
class Version:
    observer: ObserverConfig
    checker: ReplayChecker | None = None
    problem: CompiledProblem | None = None  # None for an observer that does not hold the topology
    parts: Mapping[str, PartyData] = field(default_factory=dict)  # by service
    change: Change = Change()

    @property
    def refusal(self) -> Outcome | None:
        """Why it has no plan, with the options of the run. They name no method, since none runs on it."""
        if self.problem is None or (no_plan := self.problem.no_plan) is None:
            return None
        if self.problem.asked.has_own_models:  # The parties prove that themselves.
            return None
        options = {key: value for key, value in self.observer.options.items() if key != "method"}
        return replace(no_plan, options=options | no_plan.options)


MakeVersion = Callable[[Game, Change], Version]


@dataclass(frozen=True)
class PreparedRun:
    configs: dict[str, ServiceConfig]  # of every service in any version
    versions: list[Version]
    service_events: list[ServiceEvent]
    launch: RunConfig
    make_version: MakeVersion | None = None  # for a change from the live page, or a replan with a shortfall
    finish: Callable[[CompiledProblem, Outcome], Outcome] = CompiledProblem.invert

    @property
    def observer(self) -> ObserverConfig:
        """At the start."""
        return self.versions[0].observer

    @property
    def checker(self) -> ReplayChecker | None:
        """At the start."""
        return self.versions[0].checker

    def parts_of(self, name: str) -> list[PartyData]:
        """A service's data in each version that it is part of."""
        return [self.configs[name].data, *(version.parts[name] for version in self.versions if name in version.parts)]

    def later_neighbours(self, name: str) -> list[str]:
        """Those that a service has only after an update."""
        ever = [peer for data in self.parts_of(name) for peer in data.neighbours]
        at_first = set(self.configs[name].data.neighbours)
        return [peer for peer in dict.fromkeys(ever) if peer not in at_first]


def network_of(game: Game, parts: list[PartyData]) -> Row:
    """The fields of an `ObserverConfig` that say who takes part."""
    held: list[Row] = [{} for _ in parts]
    if game.has_own_models:
        holds = held_nodes(game, owners_of(game, len(parts)))
        held = [{"holds": holds[data.name]} for data in parts]
    return {
        "layout": game.layout,
        "services": [
            {"name": data.name, "role": data.role, "nodes": len(data.nodes)} | more
            for data, more in zip(parts, held, strict=True)
        ],
        "neighbours": {data.name: data.neighbours for data in parts},
        "attacked": attacked_names(game),
    }


def version_of(shared: ObserverConfig, partitioned: Partition, replays: type[Method] | None, change: Change) -> Version:
    """`shared` has what all versions of a run have in common. `replays` is the method, if records can be checked."""
    problem, parts = partitioned
    checker = ReplayChecker(problem.game, parts, shared.settings, replays)
    observer = replace(shared, **network_of(problem.game, parts))
    return Version(observer, checker, problem, {data.name: data for data in parts}, change)


class Bounds(NamedTuple):
    low: float
    high: float  # or infinity


def _places(game: Game) -> dict[str, tuple[str, int]]:
    labels = node_labels(game)
    return {name: (holder, index) for role, holder in _HOLDERS.items() for index, name in enumerate(labels[role])}


def all_bounds(game: Game) -> dict[str, Bounds]:
    """A hub's are on what comes in."""
    return {
        name: Bounds(float(getattr(game, holder).low[index]), float(getattr(game, holder).high[index]))
        for name, (holder, index) in _places(game).items()
    }


def with_bounds(game: Game, node: str, bounds: Bounds) -> Game:
    places = _places(game)
    check_known("node", [node], places)
    for key, value in (("min", bounds.low), ("max", bounds.high)):
        if not 0 <= value <= LARGEST_NUMBER and (key, value) != ("max", float("inf")):
            raise InputError(f"{node}: {key} must be a number from 0 to {LARGEST_NUMBER:g}, not {value:g}.")
    if bounds.low > bounds.high:
        raise InputError(f"{node}: a min of {bounds.low:g} is above its max of {bounds.high:g}. Give both.")
    holder, index = places[node]
    held: Side | Hubs = getattr(game, holder)
    low = held.low.copy()
    high = held.high.copy()
    low[index], high[index] = bounds
    if isinstance(held, Hubs):
        return replace(game, hubs=held._replace(low=low, high=high))
    changed = replace(held, low=low, high=high)
    return replace(game, sources=changed) if holder == "sources" else replace(game, targets=changed)


def bounds_row(node: str, bounds: Bounds) -> BoundsRow:
    return BoundsRow(node=node, min=bounds.low, max=None if bounds.high == inf else bounds.high)


def _number(body: Mapping[str, Any], key: str, present: float) -> float:
    value = body.get(key, present)
    if key == "max" and value is None:
        return inf
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"{key} must be a number, not {value!r}.")
    return float(value)


def _wanted(game: Game, body: Mapping[str, Any]) -> tuple[str, Bounds]:
    """A bound that is not given stays as it is. A max of null is no limit."""
    present = all_bounds(game)
    node: Any = body.get("node")
    check_known("node", [node], present)
    if body.keys().isdisjoint(("min", "max")):
        raise InputError("nothing to set. Add min or max.")
    return node, Bounds(_number(body, "min", present[node].low), _number(body, "max", present[node].high))


def with_new_bounds(current: Version, make_version: MakeVersion, body: Mapping[str, Any], at: float) -> Version:
    assert current.problem is not None
    node, bounds = _wanted(current.problem.asked, body)
    game = with_bounds(current.problem.asked, node, bounds)
    rows = (*(row for row in current.change.bounds if row.node != node), bounds_row(node, bounds))
    most = "no max" if bounds.high == inf else f"max {bounds.high:g}"
    return make_version(game, Change(at, f"{node}: min {bounds.low:g}, {most}", current.change.updates_made, rows))
