"""The run that a deployed observer follows. With the whole topology it verifies, names liars and makes updates."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rot_net.audit.result import Status, assemble
from rot_net.files.formats.topology import read_topology
from rot_net.files.text import Reading
from rot_net.methods.registry import BUILT_IN, find_method
from rot_net.model.errors import InputError
from rot_net.model.game import Game
from rot_net.model.hubs import halved
from rot_net.model.reduction import reduce_problem
from rot_net.model.split import partition
from rot_net.network.scenario import UPDATE
from rot_net.prepare.config import RunConfig
from rot_net.prepare.versions import Admitted, Change, PreparedRun, Version, later_version
from rot_net.protocol.byzantine.replay import ReplayChecker
from rot_net.service.config import ObserverConfig

_DEPLOYED = RunConfig(runtime="containers")


def _is_laid_out_as(game: Game, network: ObserverConfig) -> bool:
    layout = network.layout
    has_same_names = (game.sources.names, game.targets.names) == (layout.sources, layout.targets)
    has_same_sources = has_same_names and np.array_equal(game.sources.node, layout.source)
    return has_same_sources and np.array_equal(game.targets.node, layout.target)


def _first_version(asked: Game, network: ObserverConfig) -> Version:
    settings = network.settings
    game = halved(replace(asked, sized_by_bounds=bool(network.options.get("sized_by_bounds"))))
    method = find_method(settings.method).kind if settings.method in BUILT_IN and not game.private else None
    return Version(network, ReplayChecker(game, len(network.services), settings, method), Admitted(asked, game))


def _admitted(asked: Game, tol: float) -> Admitted:
    reduction = reduce_problem(asked, tol)
    if reduction.refusal is None:
        return Admitted(asked, reduction.game)
    refusal = assemble(asked.layout, Status.INFEASIBLE, str(reduction.refusal), node_prices=None)
    return Admitted(asked, reduction.game, refusal=refusal)


def deployed_run(network: ObserverConfig, topology_file: Path | None) -> PreparedRun:
    """It has no service's config, since others start those."""
    if topology_file is None:
        return PreparedRun({}, [Version(network)], [], _DEPLOYED)
    topology = read_topology(topology_file, Reading())
    updates = [event for event in network.events if event["action"] == UPDATE]
    if not _is_laid_out_as(topology.game, network) or len(updates) != len(topology.scenario.updates):
        raise InputError(f"{topology_file}: this is not the topology that the observer's file was written for.")
    first = _first_version(topology.game, network)
    services = network.options.get("most_services", len(network.services))

    def make_version(asked: Game, change: Change) -> Version:
        problem = _admitted(asked, network.settings.tol)
        return later_version(first, problem, partition(problem.game, services, names_partners=True), change)

    later = [
        make_version(game, Change(event["at"], event["text"], number))
        for number, (game, event) in enumerate(zip(topology.games[1:], updates, strict=True), 1)
    ]
    has_users_bounds = not topology.game.private and "wanted" not in network.options
    return PreparedRun({}, [first, *later], [], _DEPLOYED, make_version if has_users_bounds else None)
