"""Many seeded runs of one topology, over a grid of faults, methods, pacings, lies and privacy."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from statistics import fmean
from threading import Event

from rot_net.audit.result import Row
from rot_net.files.formats.topology import Topology
from rot_net.launch.config import RunConfig
from rot_net.launch.finish import finish
from rot_net.launch.prepare import PreparedRun, prepare
from rot_net.launch.run import configured, keeping_noise
from rot_net.launch.virtual import Simulation
from rot_net.methods.interface import Method
from rot_net.model.errors import InputError
from rot_net.model.game import Game
from rot_net.model.plugin import Plugin
from rot_net.model.privacy import check_privacy
from rot_net.model.reduction import Reduction
from rot_net.network.faults import read_changes, values_of
from rot_net.network.scenario import Rule, Scenario, read_lie
from rot_net.service.hooks import Hooks
from rot_net.studies.curious import CuriousNeighbour
from rot_net.studies.pool import in_parallel

FAULT_AXES = ("loss", "delay", "jitter")
MOST_RUNS = 1_000_000
MOST_CURVE_POINTS = 200


@dataclass(frozen=True)
class Axes:
    faults: Mapping[str, Sequence[str]]
    methods: Sequence[Plugin[Method]]
    pacings: Sequence[str]
    seeds: int
    lies: Sequence[str] = ()  # each "none", HOW or NODE=HOW
    privacies: Sequence[float] = ()


@dataclass(frozen=True)
class Point:
    """One run of a sweep."""

    scenario: Scenario
    config: RunConfig
    more: Row = field(default_factory=dict)  # its lie and its privacy, if they are varied
    first: bool = False  # of its seeds


def _with_lie(scenario: Scenario, lie: str) -> Scenario:
    """HOW changes the topology's own lies. NODE=HOW replaces them with one from the start."""
    honest = tuple(event for event in scenario.events if not event.how)
    node, _, how = lie.rpartition("=")
    if lie == "none":
        return replace(scenario, events=honest)
    read_lie({"how": how}, "--lie")
    if node:
        return replace(scenario, events=(Rule("--lie", "lie", (node,), how=how), *honest))
    if not scenario.has_lies:
        raise InputError(f"--lie: the topology has no lie to vary. Name the liar, as in t3={how}.")
    return replace(scenario, events=tuple(replace(event, how=how) if event.how else event for event in scenario.events))


def _methods_and_pacings(axes: Axes, note: Callable[[str], None]) -> list[tuple[Plugin[Method], str]]:
    """The pairs that can run. If none can, all are kept, so that preparing the first one refuses the sweep."""
    pairs = list(product(axes.methods, axes.pacings))
    skipped = [(method, pacing) for method, pacing in pairs if pacing == "free" and not method.kind.free_pacing]
    if len(skipped) == len(pairs):
        return pairs
    for method, _ in skipped:
        note(f"Skipping the method {method.name} with free pacing: it works in rounds, so it needs lockstep pacing.")
    return [pair for pair in pairs if pair not in skipped]


def _check(config: RunConfig, axes: Axes) -> None:
    for epsilon in axes.privacies:
        check_privacy(epsilon, config.sensitivity)
    if not axes.privacies:
        check_privacy(None, config.sensitivity)
    if len({method.name for method in axes.methods}) < len(axes.methods):
        raise InputError("--method: two files have the same name, so their rows could not be told apart.")


def _with_privacy(config: RunConfig, epsilon: float | None) -> RunConfig:
    if epsilon is None:
        return replace(config, sensitivity=None)
    return replace(config, privacy=epsilon)


def _with_seed_offset(config: RunConfig, offset: int) -> RunConfig:
    noise_seed = None if config.noise_seed is None else config.noise_seed + offset
    return replace(config, seed=config.seed + offset, noise_seed=noise_seed)


def grid(scenario: Scenario, config: RunConfig, axes: Axes, note: Callable[[str], None]) -> list[Point]:
    """Every combination that can run, with a `note` of the others. Privacy is compared with no privacy."""
    _check(config, axes)
    config = replace(config.loaded(), runtime="virtual")
    networks = [
        {**config.faults, **dict(zip(axes.faults, values, strict=True))} for values in product(*axes.faults.values())
    ]
    for faults in networks:
        read_changes(faults, "--")
    pairs = _methods_and_pacings(axes, note)
    lies: list[Row] = [{"lie": lie} for lie in axes.lies] or [{}]
    privacies: list[Row] = [{"privacy": one} for one in (*axes.privacies, None)] if axes.privacies else [{}]
    if not 1 <= axes.seeds * len(networks) * len(pairs) * len(lies) * len(privacies) <= MOST_RUNS:
        raise InputError(f"--seeds: a sweep has between 1 and {MOST_RUNS:,} runs.")
    points = []
    for (method, pacing), faults, lie, privacy in product(pairs, networks, lies, privacies):
        played = _with_lie(scenario, lie["lie"]) if lie else scenario
        varied = replace(config, method=method, pacing=pacing, faults=faults)
        varied = _with_privacy(varied, privacy.get("privacy"))
        for offset in range(axes.seeds):
            points.append(Point(played, _with_seed_offset(varied, offset), lie | privacy, first=offset == 0))
    return points


def _topology(game: Game, point: Point) -> Topology:
    return configured(Topology(game, point.scenario), point.config, lambda _: None)


def _prepared(game: Game, point: Point) -> PreparedRun:
    topology = _topology(game, point)
    config = point.config
    if "privacy" in point.more and not topology.game.private:  # the run that the private ones are compared with
        config = replace(config, noise_seed=None)
    return prepare(topology, config)


def _run(game: Game, point: Point) -> Row:
    curve: list[Row] = []

    def on_audit(row: Row) -> None:
        cores = [host.core for host in simulation.hosts.values() if host.core]
        sent = sum(channel.bytes for core in cores for channel in core.channels.values())
        curve.append({key: float(row[key]) for key in ("rounds", "seconds", "gap")} | {"bytes": float(sent)})

    with keeping_noise(_prepared(game, point)) as prepared:
        spy = CuriousNeighbour(game)
        for name, config in prepared.configs.items() if "privacy" in point.more else ():
            if config.data.role == "source" and not config.liar:
                prepared.configs[name] = replace(config, liar=Plugin("listener", spy.listener))
        simulation = Simulation(prepared, Hooks(on_audit=on_audit) if point.first else Hooks())
        outcome = simulation.run()
    row: Row = {"method": point.config.method_plugin.name, "pacing": point.config.pacing}
    faults = _topology(game, point).scenario.defaults
    row |= {axis: fmean(values_of(faults, axis)) for axis in FAULT_AXES}
    row |= {"seed": point.config.seed, "status": outcome.status.value}
    stated = outcome.plus(game.constant)
    row |= {key: getattr(stated, key) for key in ("seconds", "rounds", "value", "gap")}
    row |= {key: outcome.messages[key] for key in ("sent", "dropped", "bytes")} | point.more
    if "lie" in point.more:
        row["accused"] = " ".join(outcome.accused)
    if "privacy" in point.more:
        private = finish(Reduction(game, game), outcome).privacy if outcome.privacy else None
        row |= {"true_value": private.get("true_value") if private else stated.value, "neighbour_error": spy.error()}
    return row | {"curve": curve[:: -max(len(curve) // MOST_CURVE_POINTS, 1)][::-1], "reason": outcome.reason}


def sweep(game: Game, points: Sequence[Point], cancel: Event) -> Iterator[Row]:
    for point in filter(lambda point: point.first, points[:10_000]):  # Refuse bad input before anything starts.
        _prepared(game, point)
    return in_parallel(partial(_run, game), points, cancel)
