"""A sweep's columns and runs: every combination of its problems and of the options that it varies, for each seed."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from math import prod
from typing import Any

import orjson

from rot_net.audit.result import Outcome, Row
from rot_net.files.formats.topology import Topology
from rot_net.methods.agents import owns_messages
from rot_net.methods.interface import Method
from rot_net.methods.plugin import Plugin
from rot_net.methods.registry import can_pace_freely, declared_by, find_method, parameters_of
from rot_net.model.errors import InputError
from rot_net.model.privacy import check_privacy
from rot_net.network.faults import read_changes
from rot_net.network.scenario import Rule, Scenario, read_lie
from rot_net.prepare.compile import compile_problem
from rot_net.prepare.config import FAULT_OPTIONS, FLAGS, PYTHON_OPTIONS, RunConfig, seconds
from rot_net.prepare.recorded_options import plain
from rot_net.runtimes.run import configured

# Each column is either a condition of the run, or its seed, or something that came of it.
CONDITIONS = ("method", "pacing", "loss", "delay", "jitter")
COLUMNS = (*CONDITIONS, "seed", "status", "seconds", "rounds", "value", "gap", "sent", "dropped", "bytes")
LATER_COLUMNS = ("payload_bytes", "last_value", "last_gap", "services")  # Earlier releases did not write them all.
MORE_RESULTS = ("accused", "true_value", "neighbour_error")  # only if a sweep varies the lie, or privacy
DETAILS = ("curve", "reason")  # A run has these too, but they are not columns.
CURVE_COLUMNS = ("rounds", "seconds", "bytes", "gap")
LATER_CURVE_COLUMNS = ("seed", "payload_bytes")
RESERVED = (*COLUMNS, *LATER_COLUMNS, *MORE_RESULTS, *DETAILS)
MOST_RUNS = 1_000_000
Note = Callable[[str], None]


def columns_among(keys: Iterable[str]) -> list[str]:
    """Those of every sweep, and then the others."""
    return [*COLUMNS, *(key for key in keys if key not in COLUMNS and key not in DETAILS)]


def conditions_of(rows: Sequence[Row]) -> list[str]:
    """Those of every sweep, and then whatever else was varied.

    Every row has `services`. It is a condition only where nothing else tells two runs apart.
    """
    keys = dict.fromkeys(key for row in rows for key in row)
    conditions = [*CONDITIONS, *(key for key in keys if key not in RESERVED)]
    if len({row.get("services") for row in rows}) > 1:
        runs = {tuple(row.get(key) for key in (*conditions, "seed", "services")) for row in rows}
        if len({run[:-1] for run in runs}) < len(runs):
            conditions.append("services")
    return conditions


class NoPlan(InputError):
    """A problem of the sweep is infeasible."""

    def __init__(self, name: str, outcome: Outcome) -> None:
        super().__init__(f"{name} has no plan: {outcome.reason}")
        self.name = name
        self.outcome = outcome


@dataclass(frozen=True)
class Axes:
    """What a sweep varies."""

    seeds: Sequence[int]  # each is added to the configuration's seed
    options: Mapping[str, Sequence[Any]] = field(default_factory=dict)  # by the fields of `RunConfig`
    parameters: Mapping[str, Sequence[Any]] = field(default_factory=dict)  # of the methods
    lies: Sequence[str] = ()  # each "none", HOW or NODE=HOW
    privacies: Sequence[float] = ()


@dataclass(frozen=True)
class Point:
    """One run of a sweep."""

    topology: Topology  # with the game that is played, and the run's faults and privacy
    config: RunConfig
    more: Row  # the conditions that not every sweep has
    first: bool  # of its seeds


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


def _combinations(lists: Mapping[str, Sequence[Any]]) -> list[Row]:
    return [dict(zip(lists, values, strict=True)) for values in product(*lists.values())]


def _methods(config: RunConfig, axes: Axes) -> list[Plugin[Method]]:
    methods = [find_method(one) for one in axes.options.get("method", ())] or [config.method_plugin]
    if len({method.name for method in methods}) < len(methods):
        raise InputError("--method: two have the same name, so their rows could not be told apart.")
    for name in (*config.parameters, *axes.parameters):
        if not any(name in declared_by(method.kind) for method in methods):
            fullest = max(methods, key=lambda method: len(declared_by(method.kind)))
            parameters_of(fullest.kind, {name: None})  # It refuses the name.
    return methods


def _with_pacings(
    methods: Sequence[Plugin[Method]], pacings: Sequence[str], note: Note
) -> list[tuple[Plugin[Method], str]]:
    """The pairs that can run. If none can, all are kept, so that preparing the first one refuses the sweep."""
    for method in methods:
        if owns_messages(method.kind) and list(pacings) != ["free"]:
            note(f"The method {method.name} owns its messages, so it runs with free pacing only.")
    pairs = [
        (method, pacing)
        for method in methods
        for pacing in (pacings[:1] if owns_messages(method.kind) else pacings)  # Such a method sets its own pace.
    ]
    skipped = [(method, pacing) for method, pacing in pairs if pacing == "free" and not can_pace_freely(method.kind)]
    if len(skipped) == len(pairs):
        return pairs
    for method, _ in skipped:
        note(f"Skipping the method {method.name} with free pacing: it works in rounds, so it needs lockstep pacing.")
    return [pair for pair in pairs if pair not in skipped]


def _parameter_column(name: str) -> str:
    is_taken = name in (*RESERVED, *PYTHON_OPTIONS, "problem", "lie", "runs", "solved", "low", "high", "caught")
    return f"param_{name}" if is_taken else name


def _method_variants(config: RunConfig, axes: Axes, note: Note) -> Iterator[tuple[Row, Row]]:
    """The options and the columns of each way to run a method. A parameter goes to the methods that declare it."""
    pacings = axes.options.get("pacing", [config.pacing])
    for method, pacing in _with_pacings(_methods(config, axes), pacings, note):
        declared = declared_by(method.kind)
        fixed = {name: value for name, value in config.parameters.items() if name in declared}
        for chosen in _combinations({name: values for name, values in axes.parameters.items() if name in declared}):
            values = parameters_of(method.kind, fixed | chosen)
            columns = {_parameter_column(name): values.get(name) for name in axes.parameters}
            yield {"method": method, "pacing": pacing, "parameters": fixed | chosen}, columns


def _cell(option: str, value: Any) -> Any:
    """An option's value in its column: a number wherever it stands for one, with times in seconds."""
    if value is None:
        return None
    if option in FAULT_OPTIONS and option != "link_trace":
        return read_changes({option: value}, "--")[option]
    if option in FLAGS and FLAGS[option].metavar == "TIME":
        return seconds(value, f"--{option}")
    value = plain({option: value})[option]
    return orjson.dumps(value).decode() if isinstance(value, dict | list) else value


def _configs(config: RunConfig, axes: Axes, note: Note) -> Iterator[tuple[RunConfig, Row]]:
    others = {name: values for name, values in axes.options.items() if name not in ("method", "pacing")}
    config = replace(config, runtime="virtual", liars=config.liar_plugins, link_hooks=config.link_hook_plugins)
    for (method, parameter_columns), chosen in product(_method_variants(config, axes, note), _combinations(others)):
        varied = replace(config, **method, **chosen).loaded()
        read_changes(varied.link_faults, "--")
        columns = {name: _cell(name, value) for name, value in chosen.items() if name not in CONDITIONS}
        yield varied, columns | parameter_columns


def _privacy_variants(config: RunConfig, epsilons: Sequence[float]) -> list[tuple[RunConfig, Row]]:
    """Privacy is compared with no privacy."""
    for epsilon in epsilons:
        check_privacy(epsilon, config.sensitivity)
    if not epsilons:
        check_privacy(None, config.sensitivity)
        return [(config, {})]
    private = [(replace(config, privacy=epsilon), {"privacy": float(epsilon)}) for epsilon in epsilons]
    return [*private, (replace(config, sensitivity=None), {"privacy": None})]


def _seeded(topology: Topology, config: RunConfig, more: Row, seeds: Sequence[int]) -> Iterator[Point]:
    if "privacy" in more and not topology.game.private:  # the run that the private ones are compared with
        config = replace(config, noise_seed=None)
    for offset in seeds:
        noise_seed = None if config.noise_seed is None else config.noise_seed + offset
        seeded = replace(config, seed=config.seed + offset, noise_seed=noise_seed)
        yield Point(topology, seeded, more, first=offset == seeds[0])


def _check_size(problems: int, axes: Axes) -> None:
    lists = {**axes.options, **axes.parameters}
    for name in (name for name, values in lists.items() if not values):
        raise InputError(f"{name}: the list is empty, so there would be no run. Give it a value.")
    conditions = problems * prod(map(len, lists.values())) * max(len(axes.lies), 1) * (len(axes.privacies) + 1)
    if not axes.seeds or axes.seeds[MOST_RUNS:] or not 1 <= len(axes.seeds) * conditions <= MOST_RUNS:
        raise InputError(f"--seeds: a sweep has between 1 and {MOST_RUNS:,} runs.")


def grid(problems: Mapping[str, Topology], config: RunConfig, axes: Axes, note: Note) -> list[Point]:
    """Every combination that can run, with a `note` of the others."""
    _check_size(len(problems), axes)
    if axes.privacies and any(topology.scenario.updates for topology in problems.values()):
        raise InputError("--privacy: a sweep measures what a neighbour learns of one problem, so it takes no update.")
    configs = [
        (private, columns, privacy)
        for varied, columns in _configs(config, axes, note)
        for private, privacy in _privacy_variants(varied, axes.privacies)
    ]
    lies: list[Row] = [{"lie": lie} for lie in axes.lies] or [{}]
    checked: set[tuple[object, ...]] = set()
    points: list[Point] = []
    for (name, topology), (varied, columns, privacy), lie in product(problems.items(), configs, lies):
        key = name, varied.tol, varied.allow_shortfall, varied.on_lost
        if key not in checked and (no_plan := compile_problem(topology.game, varied.compile_options, note).no_plan):
            raise NoPlan(name, no_plan)
        checked.add(key)
        played = configured(topology, varied, lambda _: None)
        if lie:
            played = replace(played, scenario=_with_lie(played.scenario, lie["lie"]))
        problem = {"problem": name} if len(problems) > 1 else {}
        points += _seeded(played, varied, problem | columns | lie | privacy, axes.seeds)
    return points
