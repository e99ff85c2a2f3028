"""Prepares a networked run: what each service is told, what the observer is told, and what will befall them."""

from collections import Counter
from dataclasses import dataclass, replace
from math import inf
from typing import TYPE_CHECKING

import numpy as np

from rot_net.audit.iterates import most_rounds_recorded
from rot_net.audit.result import Row, attacked_names
from rot_net.launch.config import RunConfig
from rot_net.launch.options import negotiation_options
from rot_net.methods.agents import owns_messages
from rot_net.methods.registry import check_method
from rot_net.model.errors import InputError, unknown
from rot_net.model.features import features_of
from rot_net.model.game import Game
from rot_net.model.node_data import NodeData
from rot_net.model.settings import Settings
from rot_net.model.split import node_count, node_labels, split
from rot_net.model.start import Start, with_start
from rot_net.network.faults import values_of
from rot_net.network.scenario import Scenario
from rot_net.network.timeline import ServiceEvent, Timeline, plan_timeline
from rot_net.protocol.byzantine.examiner import Examiner
from rot_net.protocol.links.streams import SMALLEST_PIECE
from rot_net.protocol.links.wire import number
from rot_net.protocol.negotiation.confirmation import confirmation_depth
from rot_net.service.config import ObserverConfig, ServiceConfig

if TYPE_CHECKING:
    from rot_net.files.formats.topology import Topology

MOST_NODES_UNGROUPED = 48
GROUPED_SERVICES = 4
WATCHED_PATIENCE = 30.0  # Someone who cuts a link by hand needs time to look.
RECORD_BYTES = 24 << 20  # for one service
RECORD_BYTES_IN_ALL = 256 << 20


@dataclass(frozen=True)
class PreparedRun:
    configs: dict[str, ServiceConfig]
    observer: ObserverConfig
    service_events: list[ServiceEvent]
    launch: RunConfig
    examiner: Examiner | None


def _members(game: Game, parts: list[NodeData]) -> dict[str, list[str]]:
    labels = {role: iter(names) for role, names in node_labels(game).items()}
    return {data.name: [next(labels[data.role]) for _ in data.nodes] for data in parts}


def _patience(scenario: Scenario, timeline: Timeline, parts: list[NodeData], launch: RunConfig) -> float:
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
    step = max((sum(schedule.compute) for schedule in timeline.schedules.values()), default=0.0)
    base = WATCHED_PATIENCE if launch.watch else Settings().patience
    return float(base + outage + timeline.longest_silence + 20 * (delay + transfer + step) + crowding)


def service_of(name: str, flag: str, game: Game, parts: list[NodeData]) -> str:
    """The service with this name, or the one that holds this node alone."""
    members = _members(game, parts)
    homes = {nodes[0]: service for service, nodes in members.items() if len(nodes) == 1} | {one: one for one in members}
    if name not in homes:
        raise InputError(f"{flag}: {unknown('service', name, homes)}")
    return homes[name]


def _service_count(game: Game, scenario: Scenario, launch: RunConfig) -> int:
    if launch.services is not None:
        return launch.services
    nodes = node_count(game)
    if nodes <= MOST_NODES_UNGROUPED or scenario.names_nodes or launch.liars:
        return nodes
    return GROUPED_SERVICES


def _settings(launch: RunConfig, scenario: Scenario, timeline: Timeline, parts: list[NodeData]) -> Settings:
    settings = replace(launch.settings, method=launch.method_plugin.name)
    if launch.patience is None:
        settings = replace(settings, patience=_patience(scenario, timeline, parts, launch))
    if launch.runtime == "containers" or not launch.holds_topology:
        roles = Counter(data.role for data in parts)
        settings = replace(
            settings, confirmations=confirmation_depth(roles["source"] + roles["hub"], roles["target"] + roles["hub"])
        )
    return settings


def _options(game: Game, topology: "Topology", launch: RunConfig, settings: Settings) -> Row:
    options = negotiation_options(launch, settings, topology.network)
    spent = [side.privacy.max() for side in (game.sources, game.targets) if side.privacy is not None]
    if spent:
        options["privacy"] = {"epsilon": float(np.max(spent)), "private": launch.noise_seed is None}
    if game.sized_by_bounds:
        options["sized_by_bounds"] = True
    return options


def _check_hubs(game: Game, launch: RunConfig) -> None:
    """Refuse what services of hubs cannot do."""
    refused = {
        "--pacing free": launch.pacing == "free",
        "--on-lost replan": launch.on_lost == "replan",
        "privacy": game.private,
    }
    for option in (option for option, is_asked in refused.items() if is_asked and game.hubs):
        raise InputError(f"{option} does not go with hubs. Leave it out.")


def _check_agents(topology: "Topology", method: str) -> None:
    """Refuse what a method that owns its messages cannot be given."""
    if topology.game.hubs:
        raise InputError(f"the method {method} owns its messages, and such a method cannot pass goods through a hub.")
    for event in topology.scenario.events:
        if event.how in ("noise", "stubborn"):
            raise InputError(f'{event.place}: the lie "{event.how}" rewrites proposals, and {method} sends none.')


def prepare(topology: "Topology", launch: RunConfig, traced: bool = False, start: Start | None = None) -> PreparedRun:
    """The topology's game must be the one that is played, and its scenario must have the faults: see `configured`."""
    game = topology.game
    scenario = topology.scenario
    method = launch.method_plugin
    if owns_messages(method.kind):
        _check_agents(topology, method.name)
        launch = replace(launch, method=method, pacing="free")
    check_method(method, launch.settings, features_of(game))
    _check_hubs(game, launch)
    if game.constant and launch.runtime == "containers":
        raise InputError("no service holds a constant of the goal, so `deploy` cannot carry one. Take it out first.")
    if launch.noise_seed is not None and not game.private:
        raise InputError("--noise-seed has no effect without --privacy.")
    game = game.for_any_utilities() if game.private else game
    parts = [with_start(data, start) for data in split(game, _service_count(game, scenario, launch))]
    neighbours = {data.name: data.neighbours for data in parts}
    timeline = plan_timeline(scenario, _members(game, parts) if scenario.names_nodes else {}, neighbours)
    settings = _settings(launch, scenario, timeline, parts)
    # Keys keep runs apart on real sockets; this catches a service with a file from another deployment.
    run = number(f"{node_count(game)} {game.edge_count} {len(parts)} {settings.method} {settings.pacing}")
    replays = launch.holds_topology and method.built_in and not game.private
    examiner = (
        Examiner(game, len(parts), settings, method.kind if replays else None, start) if launch.holds_topology else None
    )
    record_bytes = min(RECORD_BYTES, RECORD_BYTES_IN_ALL // len(parts)) if replays else 0
    liars = {service_of(name, "--liar", game, parts): liar for name, liar in launch.liar_plugins.items()}
    configs = {
        data.name: ServiceConfig(
            data,
            settings,
            method,
            timeline.schedules[data.name],
            run,
            launch.seed,
            traced,
            launch.watch,
            record_bytes,
            liars.get(data.name),
            noise_seed=launch.noise_seed,
            rounds_recorded=most_rounds_recorded(game.edge_count) if launch.record else 0,
        )
        for data in parts
    }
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
        _options(game, topology, launch, settings),
    )
    return PreparedRun(configs, config, timeline.service_events, launch, examiner)
