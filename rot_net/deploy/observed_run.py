"""The run that a deployed observer follows. With the whole topology it verifies, names liars and makes updates."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rot_net.files.formats.topology import read_topology
from rot_net.files.text import Reading
from rot_net.methods.registry import BUILT_IN, find_method
from rot_net.model.errors import InputError
from rot_net.model.game import Game, Layout
from rot_net.network.scenario import UPDATE
from rot_net.prepare.compile import Utilities, compile_problem
from rot_net.prepare.config import RunConfig
from rot_net.prepare.versions import Change, Partition, PreparedRun, Version, version_of
from rot_net.service.config import ObserverConfig

_DEPLOYED = RunConfig(runtime="containers")


def _has_same_edges(one: Layout, other: Layout) -> bool:
    has_same_names = (one.sources, one.targets) == (other.sources, other.targets)
    return has_same_names and np.array_equal(one.source, other.source) and np.array_equal(one.target, other.target)


def deployed_run(network: ObserverConfig, topology_file: Path | None) -> PreparedRun:
    """It has no service's config, since others start those."""
    if topology_file is None:
        return PreparedRun({}, [Version(network)], [], _DEPLOYED)
    topology = read_topology(topology_file, Reading())
    updates = [event for event in network.events if event["action"] == UPDATE]
    not_its_topology = InputError(
        f"{topology_file}: this is not the topology that the observer's file was written for."
    )
    if len(updates) != len(topology.scenario.updates):
        raise not_its_topology
    recorded = network.options
    settings = network.settings
    options = RunConfig(
        tol=settings.tol, on_lost=settings.on_lost, allow_shortfall=recorded.get("allow_shortfall", False)
    ).compile_options
    services = recorded.get("most_services", len(network.services))
    # A pooled topology does not say which end of an edge knows its limits, so such a party's record cannot be repeated.
    can_replay = settings.method in BUILT_IN and not any(game.private or game.owners for game in topology.games)
    replays = find_method(settings.method).kind if can_replay else None

    def make_version(asked: Game, change: Change, utilities: Utilities = Utilities.KNOWN) -> Version:
        problem = compile_problem(asked, replace(change.applied_to(options), utilities=utilities))
        return version_of(network, Partition.of(problem, services, names_partners=True), replays, change)

    first = make_version(
        topology.game, Change(), Utilities.REPLACEABLE if recorded.get("sized_by_bounds") else Utilities.KNOWN
    )
    if not _has_same_edges(first.observer.layout, network.layout):
        raise not_its_topology
    later = [
        make_version(game, Change(event["at"], event["text"], number))
        for number, (game, event) in enumerate(zip(topology.games[1:], updates, strict=True), 1)
    ]
    # An earlier release wrote the game with its demands lowered, and `wanted` beside it.
    return PreparedRun({}, [first, *later], [], _DEPLOYED, None if "wanted" in recorded else make_version)
