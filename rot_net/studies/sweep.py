"""Many seeded runs of one topology, over a grid of faults, methods and pacings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from threading import Event
from typing import Any

from rot_net.audit.result import Row
from rot_net.launch.prepare import Launch, prepare
from rot_net.launch.run import run_prepared
from rot_net.model.errors import InputError
from rot_net.model.game import Game
from rot_net.model.settings import Settings
from rot_net.network.faults import read_changes
from rot_net.network.scenario import Scenario
from rot_net.service.hooks import Hooks
from rot_net.studies.pool import in_parallel

FAULT_AXES = ("loss", "delay", "jitter")
MOST_RUNS = 1_000_000


@dataclass(frozen=True)
class Point:
    scenario: Scenario
    settings: Settings
    launch: Launch


def grid(
    scenario: Scenario, settings: Settings, launch: Launch, faults: Mapping[str, Sequence[str]], methods: Sequence[str],
    pacings: Sequence[str], seeds: int,
) -> list[Point]:  # fmt: skip
    """Every combination, but for the paper's method in free pacing, which does not exist."""
    networks = [
        scenario.overridden(read_changes(dict(zip(faults, values, strict=True)), "--"))
        for values in product(*faults.values())
    ]
    pairs = list(product(methods, pacings))
    conducts = [
        replace(settings, method=m, pacing=p) for m, p in [pair for pair in pairs if pair != ("paper", "free")] or pairs
    ]
    if not 1 <= seeds * len(networks) * len(conducts) <= MOST_RUNS:
        raise InputError(f"--seeds: a sweep has between 1 and {MOST_RUNS:,} runs.")
    return [
        Point(network, conduct, replace(launch, seed=launch.seed + offset))
        for conduct in conducts
        for network in networks
        for offset in range(seeds)
    ]


def _run(game: Game, point: Point) -> Row:
    outcome = run_prepared(prepare(game, point.scenario, point.settings, point.launch), Hooks())
    row: dict[str, Any] = {"method": point.settings.method, "pacing": point.settings.pacing}
    row |= {axis: point.scenario.defaults.get(axis, 0.0) for axis in FAULT_AXES}
    row |= {"seed": point.launch.seed, "status": outcome.status.value}
    row |= {key: getattr(outcome, key) for key in ("seconds", "rounds", "value", "gap")}
    return row | {key: outcome.messages[key] for key in ("sent", "dropped", "bytes")}


def sweep(game: Game, points: Sequence[Point], cancel: Event) -> Iterator[Row]:
    for point in {point.settings: point for point in points}.values():  # Refuse bad input before anything starts.
        prepare(game, point.scenario, point.settings, point.launch)
    return in_parallel(partial(_run, game), points, cancel)
