"""Rounds after an update, beside those of a cold start on the same problem. Rounds do not depend on the machine."""

from collections.abc import Callable
from dataclasses import replace
from statistics import median

import numpy as np

from benchmarks.harness import print_table
from rot_net.files.formats.topology import Topology
from rot_net.hooks import Hooks
from rot_net.model.game import Game
from rot_net.model.generate import SOURCES_PER_TARGET, generate
from rot_net.network.scenario import read_scenario
from rot_net.prepare.config import RunConfig
from rot_net.runtimes.run import negotiate

TARGETS = 300
SEEDS = range(21)
Change = Callable[[Game, np.random.Generator], Game]


def _one_supply(game: Game, random: np.random.Generator) -> Game:
    high = game.sources.high.copy()
    high[random.integers(len(high))] *= random.choice([0.9, 1.1])
    return replace(game, sources=replace(game.sources, high=high))


def _every_utility(game: Game, random: np.random.Generator) -> Game:
    sources, targets = (
        replace(side, utility=side.utility * random.choice([0.99, 1.01], game.edge_count))
        for side in (game.sources, game.targets)
    )
    return replace(game, sources=sources, targets=targets)


def _cold_and_warm(change: Change, tol: float, seed: int) -> tuple[int, int]:
    game = generate("sparse", TARGETS * SOURCES_PER_TARGET, seed)
    later = change(game, np.random.default_rng(seed))
    config = RunConfig(runtime="virtual", tol=tol)
    scenario = read_scenario({"events": [{"at": "1s", "action": "update", "topology": later}]})
    cold = negotiate(Topology(later), config, Hooks())
    warm = negotiate(Topology(game, scenario), config, Hooks())
    assert {cold.status, *(phase.status for phase in warm.phases)} == {"solved"}
    return cold.rounds, warm.rounds


def updates() -> None:
    rows = []
    for name, change in (("one supply by 10%", _one_supply), ("every utility by 1%", _every_utility)):
        for tol in (1e-3, 1e-6):
            pairs = [_cold_and_warm(change, tol, seed) for seed in SEEDS]
            cold, warm = (median(rounds) for rounds in zip(*pairs, strict=True))
            slower = sum(after > afresh for afresh, after in pairs)
            rows.append([name, f"{tol:g}", f"{cold:g}", f"{warm:g}", f"{warm / cold:.2f}", f"{slower} of {len(pairs)}"])
    print_table(["change", "tolerance", "cold start", "after the update", "ratio", "seeds that were slower"], rows)
