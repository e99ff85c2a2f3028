"""The whole game, for a deployed observer that is to verify and to name liars."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from rot_net.files.formats.topology import read_topology
from rot_net.files.text import Reading
from rot_net.methods.registry import BUILT_IN, find_method
from rot_net.model.errors import InputError
from rot_net.model.hubs import halved
from rot_net.protocol.byzantine.examiner import Examiner
from rot_net.service.config import ObserverConfig


def read_examiner(path: Path, network: ObserverConfig) -> Examiner:
    game = read_topology(path, Reading()).game
    layout = network.layout
    settings = network.settings
    names = (game.sources.names, game.targets.names) == (layout.sources, layout.targets)
    if not (
        names and np.array_equal(game.sources.node, layout.source) and np.array_equal(game.targets.node, layout.target)
    ):
        raise InputError(f"{path}: this is not the topology that the observer's file was written for.")
    game = halved(game)
    replays = settings.method in BUILT_IN and not game.private
    game = replace(game, sized_by_bounds=bool(network.options.get("sized_by_bounds")))
    return Examiner(game, len(network.services), settings, find_method(settings.method).kind if replays else None)
