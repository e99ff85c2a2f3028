"""Prepares a networked run: what each service is told, what the observer is told, and what will befall them."""

from dataclasses import dataclass, replace
from math import inf

from rot_net.audit.result import attacked_names
from rot_net.methods.registry import check_method
from rot_net.model.errors import InputError, unknown
from rot_net.model.game import Game
from rot_net.model.settings import Settings
from rot_net.model.split import NodeData, node_count, node_labels, split
from rot_net.network.scenario import Scenario
from rot_net.network.timeline import ServiceEvent, Timeline, plan_timeline
from rot_net.protocol.peer import longest_payload
from rot_net.protocol.wire import number
from rot_net.service.core import ServiceConfig
from rot_net.service.observer import ObserverConfig

RUNTIMES = ("processes", "local", "virtual")
MOST_NODES_UNGROUPED = 48
GROUPED_SERVICES = 4
WATCHED_PATIENCE = 30.0  # Someone who cuts a link by hand needs time to look.


@dataclass(frozen=True)
class Launch:
    """How to run, as opposed to how to negotiate."""

    runtime: str = "processes"
    services: int | None = None
    seed: int = 0
    timeout: float | None = None
    patience: float | None = None  # by default it follows from the scenario
    trace: bool = False
    watch: bool = False


def check_runtime(runtime: str) -> None:
    if runtime not in RUNTIMES:
        raise InputError(f"--runtime: {unknown('runtime', runtime, RUNTIMES)}")


@dataclass(frozen=True)
class PreparedRun:
    configs: dict[str, ServiceConfig]
    observer: ObserverConfig
    service_events: list[ServiceEvent]
    launch: Launch


def _members(game: Game, parts: list[NodeData]) -> dict[str, list[str]]:
    labels = {role: iter(names) for role, names in node_labels(game).items()}
    return {part.name: [next(labels[part.role]) for _ in part.nodes] for part in parts}


def _patience(scenario: Scenario, timeline: Timeline, parts: list[NodeData], launch: Launch) -> float:
    """Long enough for any outage that the scenario ends, for its slowest link, and for a crowded machine."""
    settings = [scenario.defaults, *(rule.changes for rule in (*scenario.links, *scenario.events))]
    delay = max([*(one.get("delay", 0) + one.get("jitter", 0) for one in settings), *scenario.round_trips.values()])
    rate = min(one.get("rate") or inf for one in settings)
    edges = [count for part in parts for count in part.links.values()]
    transfer = 8 * longest_payload(max(edges, default=0)) / rate
    crowding = 0.0 if launch.runtime == "virtual" else len(edges) // 100 + sum(edges) // 1_000_000
    base = WATCHED_PATIENCE if launch.watch else Settings().patience
    return float(base + timeline.longest_silence + 20 * (delay + transfer) + crowding)


def prepare(game: Game, scenario: Scenario, settings: Settings, launch: Launch) -> PreparedRun:
    check_method(settings.method, game.lowers_thresholds)
    nodes, services = node_count(game), launch.services
    if services is None:
        services = nodes if nodes <= MOST_NODES_UNGROUPED or scenario.names_nodes else GROUPED_SERVICES
    parts = split(game, services)
    neighbours = {part.name: part.neighbours for part in parts}
    timeline = plan_timeline(scenario, _members(game, parts) if scenario.names_nodes else {}, neighbours)
    patience = _patience(scenario, timeline, parts, launch) if launch.patience is None else launch.patience
    settings = replace(settings, patience=patience)
    # Keys keep runs apart on real sockets; this catches a service with a file from another deployment.
    run = number(f"{nodes} {game.edge_count} {len(parts)} {settings.method} {settings.pacing}")
    configs = {
        part.name: ServiceConfig(
            part, settings, timeline.schedules[part.name], run, launch.seed, launch.trace, launch.watch
        )
        for part in parts
    }
    config = ObserverConfig(
        game.layout,
        settings,
        [{"name": part.name, "role": part.role, "nodes": len(part.nodes)} for part in parts],
        neighbours,
        attacked_names(game),
        [
            {"at": event.at, "action": event.action, "text": event.describe()}
            | ({"until": event.until} if event.until < inf else {})
            for event in scenario.events
        ],
        {
            "method": settings.method,
            "tol": settings.tol,
            "pacing": settings.pacing,
            "runtime": launch.runtime,
            "seed": launch.seed,
        },
    )
    return PreparedRun(configs, config, timeline.service_events, launch)
