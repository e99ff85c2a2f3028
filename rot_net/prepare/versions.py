"""A prepared run, and the versions of its problem: the first, and one for each update."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from rot_net.audit.records import BoundsRow
from rot_net.audit.result import Outcome, Row, attacked_names
from rot_net.methods.interface import Method
from rot_net.model.game import Game
from rot_net.model.losses import Losses, ServiceRows
from rot_net.model.node_data import PartyData
from rot_net.model.split import partition
from rot_net.model.start import Start, with_start
from rot_net.network.scenario import ProblemUpdate
from rot_net.network.timeline import ServiceEvent
from rot_net.prepare.compile import CompiledProblem, CompileOptions
from rot_net.prepare.config import RunConfig
from rot_net.protocol.byzantine.replay import ReplayChecker
from rot_net.service.config import ObserverConfig, ServiceConfig


class Partition(NamedTuple):
    problem: CompiledProblem
    parts: list[PartyData]  # one for each service

    @classmethod
    def of(cls, problem: CompiledProblem, services: int, names_partners: bool, start: Start | None = None) -> Self:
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

    @classmethod
    def by_update(cls, number: int, update: ProblemUpdate) -> "Change":
        return cls(update.at, update.describe(), number)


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
    return {
        "layout": game.layout,
        "services": [{"name": data.name, "role": data.role, "nodes": len(data.nodes)} for data in parts],
        "neighbours": {data.name: data.neighbours for data in parts},
        "attacked": attacked_names(game),
    }


def version_of(shared: ObserverConfig, partitioned: Partition, replays: type[Method] | None, change: Change) -> Version:
    """`shared` has what all versions of a run have in common. `replays` is the method, if records can be checked."""
    problem, parts = partitioned
    checker = ReplayChecker(problem.game, parts, shared.settings, replays)
    observer = replace(shared, **network_of(problem.game, parts))
    return Version(observer, checker, problem, {data.name: data for data in parts}, change)
