"""Prepares a networked run: what each service is told, what the observer is told, and what will befall them."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import inf

import numpy as np

from rot_net.audit.result import Row, attacked_names
from rot_net.launch.options import common_options, plain
from rot_net.methods.interface import Method
from rot_net.methods.registry import check_method
from rot_net.model.errors import InputError, unknown
from rot_net.model.features import features_of
from rot_net.model.game import Game
from rot_net.model.node_data import NodeData
from rot_net.model.plugin import Plugin
from rot_net.model.settings import Settings
from rot_net.model.split import node_count, node_labels, split
from rot_net.network.faults import values_of
from rot_net.network.scenario import Scenario
from rot_net.network.timeline import ServiceEvent, Timeline, plan_timeline
from rot_net.protocol.byzantine.examiner import Examiner
from rot_net.protocol.byzantine.liars import Liar
from rot_net.protocol.links.recovery import SMALLEST_PIECE
from rot_net.protocol.links.wire import number
from rot_net.protocol.negotiation.confirmation import confirmation_depth
from rot_net.service.core import ServiceConfig
from rot_net.service.observer import ObserverConfig

RUNTIMES = ("processes", "local", "virtual")
MOST_NODES_UNGROUPED = 48
GROUPED_SERVICES = 4
WATCHED_PATIENCE = 30.0  # Someone who cuts a link by hand needs time to look.
RECORD_BYTES, RECORD_BYTES_IN_ALL = 24 << 20, 256 << 20  # for one service, and for a run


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
    liars: Mapping[str, Plugin[Liar]] = field(default_factory=dict)
    noise_seed: int | None = None
    holds_topology: bool = True  # whether the observer does
    recorded: Row = field(default_factory=dict)  # more for the result's options, which only the caller knows

    def __post_init__(self) -> None:
        for name, value, least in (("seed", self.seed, -(2**62)), ("noise-seed", self.noise_seed or 0, 0)):
            if not least <= value <= 2**63 - 1:
                raise InputError(f"--{name} must be a whole number from {least} to {2**63 - 1}.")


def check_runtime(runtime: str) -> None:
    if runtime not in RUNTIMES:
        raise InputError(f"--runtime: {unknown('runtime', runtime, RUNTIMES)}")


@dataclass(frozen=True)
class PreparedRun:
    configs: dict[str, ServiceConfig]
    observer: ObserverConfig
    service_events: list[ServiceEvent]
    launch: Launch
    examiner: Examiner | None


def _members(game: Game, parts: list[NodeData]) -> dict[str, list[str]]:
    labels = {role: iter(names) for role, names in node_labels(game).items()}
    return {data.name: [next(labels[data.role]) for _ in data.nodes] for data in parts}


def _patience(scenario: Scenario, timeline: Timeline, parts: list[NodeData], launch: Launch) -> float:
    """Long enough for any outage that the scenario ends, for its slowest link, and for a crowded machine."""
    settings = [scenario.defaults, *(rule.changes for rule in (*scenario.links, *scenario.events))]
    delay = max(
        [*(max(values_of(one, "delay")) + one.get("jitter", 0) for one in settings), *scenario.round_trips.values()]
    )
    rate = min(min(values_of(one, "rate")) or inf for one in settings)
    outage = max(
        one["loss"]["period"] if max(values_of(one, "loss")) > 0.8 and len(values_of(one, "loss")) > 1 else 0.0
        for one in settings
    )
    edges = [count for data in parts for count in data.links.values()]
    transfer = 8 * max(16 * max(edges, default=0), SMALLEST_PIECE) / rate
    crowding = 0.0 if launch.runtime == "virtual" else len(edges) // 100 + sum(edges) // 1_000_000
    base = WATCHED_PATIENCE if launch.watch else Settings().patience
    return float(base + outage + timeline.longest_silence + 20 * (delay + transfer) + crowding)


def service_of(name: str, flag: str, game: Game, parts: list[NodeData]) -> str:
    """The service with this name, or the one that holds this node alone."""
    members = _members(game, parts)
    homes = {nodes[0]: service for service, nodes in members.items() if len(nodes) == 1} | {one: one for one in members}
    if name not in homes:
        raise InputError(f"{flag}: {unknown('service', name, homes)}")
    return homes[name]


def _options(settings: Settings, launch: Launch) -> Row:
    """How it is run, for the result. A deployment keeps them in the observer's file, so they hold no party's number."""
    deployed = launch.runtime == "containers"
    options = common_options("deploy" if deployed else "run", settings.method, settings, launch.timeout)
    options |= {key: getattr(settings, key) for key in ("method", "pacing", "on_lost", "patience")}
    options |= {key: getattr(launch, key) for key in ("runtime", "seed", "services", "noise_seed")}
    options["liars"] = {node: liar.name for node, liar in launch.liars.items()}
    options = plain(options | launch.recorded)
    if deployed:  # TOML has no null, and the seed of the noise would give the noise away.
        return {key: value for key, value in options.items() if value is not None and key != "noise_seed"}
    return options


def prepare(game: Game, scenario: Scenario, settings: Settings, method: Plugin[Method], launch: Launch) -> PreparedRun:
    check_method(method, settings.pacing, features_of(game))
    if launch.noise_seed is not None and not game.private:
        raise InputError("--noise-seed has no effect without --privacy.")
    game = game.for_any_utilities() if game.private else game
    nodes = node_count(game)
    services = launch.services
    if services is None:
        services = nodes if nodes <= MOST_NODES_UNGROUPED or scenario.names_nodes or launch.liars else GROUPED_SERVICES
    parts = split(game, services)
    neighbours = {data.name: data.neighbours for data in parts}
    timeline = plan_timeline(scenario, _members(game, parts) if scenario.names_nodes else {}, neighbours)
    patience = _patience(scenario, timeline, parts, launch) if launch.patience is None else launch.patience
    settings = replace(settings, method=method.name, patience=patience)
    if launch.runtime == "containers" or not launch.holds_topology:
        roles = Counter(data.role for data in parts)
        settings = replace(settings, confirmations=confirmation_depth(roles["source"], roles["target"]))
    # Keys keep runs apart on real sockets; this catches a service with a file from another deployment.
    run = number(f"{nodes} {game.edge_count} {len(parts)} {settings.method} {settings.pacing}")
    replays = launch.holds_topology and method.built_in and not game.private
    examiner = Examiner(game, len(parts), settings, method.kind if replays else None) if launch.holds_topology else None
    record_bytes = replays * min(RECORD_BYTES, RECORD_BYTES_IN_ALL // len(parts))
    liars = {service_of(name, "--liar", game, parts): liar for name, liar in launch.liars.items()}
    configs = {
        data.name: ServiceConfig(
            data,
            settings,
            method,
            timeline.schedules[data.name],
            run,
            launch.seed,
            launch.trace,
            launch.watch,
            record_bytes,
            liars.get(data.name),
            noise_seed=launch.noise_seed,
        )
        for data in parts
    }
    spent = [side.privacy.max() for side in (game.sources, game.targets) if side.privacy is not None]
    privacy = {"epsilon": float(np.max(spent)), "private": launch.noise_seed is None} if spent else {}
    config = ObserverConfig(
        game.layout,
        settings,
        [{"name": data.name, "role": data.role, "nodes": len(data.nodes)} for data in parts],
        neighbours,
        attacked_names(game),
        [
            {"at": event.at, "action": event.action, "text": event.describe()}
            | ({"until": event.until} if event.until < inf else {})
            for event in scenario.events
        ],
        _options(settings, launch)
        | ({"privacy": privacy} if privacy else {})
        | ({"sized_by_bounds": True} if game.sized_by_bounds else {}),
    )
    return PreparedRun(configs, config, timeline.service_events, launch, examiner)
