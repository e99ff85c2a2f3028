"""The Python API's functions and its result. docs/python.md has examples."""

import asyncio
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass, replace
from importlib import import_module
from os import PathLike
from pathlib import Path
from threading import Event
from typing import Any, Self, TypedDict, Unpack

import numpy as np
from scipy.sparse import csr_array

from rot_net.audit import verify as verifying
from rot_net.audit.result import Outcome, Row
from rot_net.audit.verify import Verification
from rot_net.files.formats.results import read_result, tracing
from rot_net.files.formats.topology import read_network
from rot_net.files.staging import staged
from rot_net.files.tables.spreadsheet import amounts_on_edges, read_plan
from rot_net.files.tables.table import table_of_rows
from rot_net.files.text import Reading
from rot_net.launch import run as launch
from rot_net.launch.options import arguments_to_repeat, as_given
from rot_net.launch.prepare import Launch, check_runtime
from rot_net.methods.registry import DEFAULT, Choice, find_method
from rot_net.model.errors import InputError, unknown
from rot_net.model.jit import Floats
from rot_net.model.plugin import Plugin
from rot_net.model.privacy import with_privacy
from rot_net.model.settings import Settings
from rot_net.network import units
from rot_net.network.faults import READERS, read_changes
from rot_net.problem import LOG, Problem, load
from rot_net.protocol.byzantine.liars import Liar
from rot_net.report.saving import stage_result
from rot_net.report.words import price_rows
from rot_net.service.hooks import Hooks
from rot_net.studies.assess import assess as assess_game

Seconds = float | str  # 0.02 or "20ms"


@dataclass(frozen=True, eq=False, repr=False)
class Result(Outcome):
    """How a run ended. Matrices have a row for each source and a column for each target."""

    @property
    def sources(self) -> list[str]:
        return self.layout.sources

    @property
    def targets(self) -> list[str]:
        return self.layout.targets

    def _matrix(self, values: Floats, keep_zeros: bool = False) -> "csr_array[np.float64]":
        layout = self.layout
        edges = slice(None) if keep_zeros else values != 0
        shape = len(layout.sources), len(layout.targets)
        return csr_array((values[edges], (layout.source[edges], layout.target[edges])), shape=shape)

    @property
    def plan(self) -> "csr_array[np.float64]":
        """The amount on each edge."""
        return self._matrix(self.amounts)

    @property
    def attack(self) -> "csr_array[np.float64]":
        """What the equilibrium attack adds to each edge's utility or cost."""
        return self._matrix(self.shifts)

    @property
    def prices(self) -> "csr_array[np.float64]":
        """What the target pays the source for a unit on each edge, on top of any cost."""
        return self._matrix(self.edge_prices, keep_zeros=True)

    def plan_frame(self) -> Any:
        """The plan as a pandas DataFrame, with a row for each source and a column for each target."""
        return _pandas().DataFrame(self.plan.toarray(), index=self.sources, columns=self.targets)

    def edges_frame(self) -> Any:
        """A row for each edge: its source, target, amount, price, shift and reduced cost."""
        layout = self.layout
        ends = {
            "source": np.array(self.sources, object)[layout.source],
            "target": np.array(self.targets, object)[layout.target],
        }
        columns = {
            "amount": self.amounts,
            "price": self.edge_prices,
            "shift": self.shifts,
            "reduced_cost": self.reduced_costs,
        }
        return _pandas().DataFrame(ends | columns)

    def prices_frame(self) -> Any:
        """A row for each node whose bound binds: its role, the bound, its shadow price and whether that is unique."""
        return _pandas().DataFrame(price_rows(self), columns=["node", "role", "bound", "price", "unique"])

    def save(self, folder: str | PathLike[str]) -> None:
        """Write result.json, plan.csv and plan.xlsx into a folder, in place of an earlier result's files."""
        with staged(Path(folder)) as stage:
            stage_result(stage, self, report=False)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a result.json, or the folder that holds one."""
        return cls(**vars(read_result(Path(path))))

    def repeat(self, problem: Problem | str | PathLike[str], **changes: Any) -> "Result":
        """Run again as `options` record. `changes` are arguments of `solve` or `negotiate`, which replace those."""
        arguments = arguments_to_repeat(self.options, changes)
        if self.options["command"] == "solve":
            return solve(problem, **arguments)
        return negotiate(problem, **arguments)

    def __repr__(self) -> str:
        return f"Result(status={self.status.value!r}, value={self.value}, gap={self.gap}, rounds={self.rounds})"


def _pandas() -> Any:
    try:
        return import_module("pandas")
    except ImportError as error:
        raise ImportError("Frames need pandas: pip install pandas") from error


def _problem(problem: Problem | str | PathLike[str]) -> Problem:
    return problem if isinstance(problem, Problem) else load(problem)


def _seconds(value: Seconds | None, name: str) -> float | None:
    return None if value is None else units.duration(value, name, bare_seconds=True)


def solve(
    problem: Problem | str | PathLike[str],
    *,
    method: Choice = "auto",
    tol: float = 1e-6,
    eta: float | None = None,
    max_rounds: int | None = None,
    timeout: Seconds | None = None,
    allow_shortfall: bool = False,
    whole: bool = False,
) -> Result:
    """The plan that is best under the worst attack, with no network.

    `method` is auto, splitting, conic or paper, or a Method of your own, or its file.
    """
    settings = Settings(eta=eta, tol=tol, max_rounds=max_rounds)
    game = _problem(problem)._topology.game
    hooks = Hooks(on_note=LOG.info)
    return Result(
        **vars(launch.solve(game, method, settings, hooks, _seconds(timeout, "timeout"), allow_shortfall, whole))
    )


class _Options(TypedDict, total=False):
    runtime: str  # "processes" (the default), "local" or "virtual"
    method: Choice  # "splitting", "paper", or a Method of your own, or its file
    pacing: str  # "lockstep" or "free"
    network: Mapping[str, Any]  # replaces the topology's [network] section
    faults: Mapping[str, Any]  # on every link, on top of `network`: any of its keys that set a fault
    delay: Seconds
    jitter: Seconds
    loss: float | str  # 0.1 or "10%"
    seed: int
    services: int | None
    on_lost: str  # "unreachable" or "replan"
    patience: Seconds | None
    tol: float
    eta: float | None
    max_rounds: int | None
    timeout: Seconds | None
    allow_shortfall: bool
    trace: str | PathLike[str] | None  # a JSON Lines file to write
    whole: bool
    liars: Mapping[str, type[Liar] | str | PathLike[str]]  # by node
    privacy: float | None  # ε
    sensitivity: float | None
    noise_seed: int | None


def _faults(table: Mapping[str, Any], named: Row) -> Row:
    """The faults on every link, as a topology would have them."""
    for key in table.keys() - READERS.keys():
        raise InputError(f"faults: {unknown('key', key, READERS)}")
    for key in table.keys() & named.keys():
        raise InputError(f"{key} is given twice: by itself, and in faults. Keep one of them.")
    times = {key: f"{_seconds(value, key)}s" for key, value in named.items() if key != "loss"}
    return {**table, **named, **times}


def _prepared(problem: Problem | str | PathLike[str], given: _Options, cancel: Event) -> Callable[[], Result]:
    options: dict[str, Any] = dict(given)
    for key in options.keys() - _Options.__annotations__.keys():
        raise TypeError(unknown("argument", key, _Options.__annotations__))

    def picked(*keys: str) -> dict[str, Any]:
        return {key: options[key] for key in keys if options.get(key) is not None}

    topology = _problem(problem)._topology
    scenario = topology.scenario
    network = topology.network
    if "network" in options:
        scenario, network = read_network(dict(options["network"]), Path(), "network", Reading(note=LOG.info))
    faults = _faults(options.get("faults") or {}, picked("delay", "jitter", "loss"))
    scenario = scenario.overridden(read_changes(faults, ""))
    settings = Settings(**picked("pacing", "on_lost", "tol", "eta", "max_rounds"))
    limits: dict[str, Any] = {key: _seconds(value, key) for key, value in picked("timeout", "patience").items()}
    trace = options.get("trace")
    liars = {name: Plugin.of(liar, Liar, "liars") for name, liar in (options.get("liars") or {}).items()}
    how = Launch(**picked("runtime", "services", "seed", "noise_seed"), **limits, trace=trace is not None, liars=liars)
    how = replace(how, recorded=as_given(network, faults, options.get("privacy"), options.get("sensitivity")))
    method = find_method(options.get("method") or DEFAULT)
    game = with_privacy(topology.game, options.get("privacy"), options.get("sensitivity"))
    check_runtime(how.runtime)

    def run() -> Result:
        with tracing(Path(trace)) if trace is not None else nullcontext() as write:
            hooks = Hooks(cancel, LOG.info, on_trace=write)
            flags = picked("allow_shortfall", "whole")
            return Result(**vars(launch.negotiate(game, scenario, settings, method, how, hooks, **flags)))

    return run


def negotiate(problem: Problem | str | PathLike[str], **options: Unpack[_Options]) -> Result:
    """The same plan, negotiated between services over a network with faults. The options are `rot-net run`'s.

    It runs on a thread and a loop of its own, so it works inside a notebook's running loop too.
    """
    cancel = Event()
    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(_prepared(problem, options, cancel)).result()
        finally:
            cancel.set()


async def negotiate_async(problem: Problem | str | PathLike[str], **options: Unpack[_Options]) -> Result:
    """`negotiate`, to await. Cancelling it ends every service first."""
    cancel = Event()
    running = asyncio.ensure_future(asyncio.to_thread(lambda: _prepared(problem, options, cancel)()))
    try:
        return await asyncio.shield(running)
    except asyncio.CancelledError:
        cancel.set()
        await running
        raise


def assess(
    problem: Problem | str | PathLike[str],
    plan: Iterable[Any] | str | PathLike[str] | None = None,
    *,
    tol: float = 1e-8,
) -> list[Row]:
    """Score the resilient plan, the one that ignores the attacker, and `plan` (rows, or a file of them)."""
    game = _problem(problem)._topology.game
    own = None
    if isinstance(plan, str | PathLike):
        own = read_plan(Path(plan), game.layout, Reading(note=LOG.info))
    elif plan is not None:
        keys = ("source", "target", "amount")
        own = amounts_on_edges(table_of_rows(plan, "plan", keys, keys), game.layout, "amount")
    found = assess_game(game, own, Settings(tol=tol), Hooks(on_note=LOG.info), frontier=False)
    if not found.plans:
        raise InputError(found.reason)
    return found.plans


def verify(
    problem: Problem | str | PathLike[str],
    result: Result | str | PathLike[str],
    *,
    tol: float | None = None,
    allow_shortfall: bool = False,
) -> Verification:
    """Check a result's claims against the problem alone. `tol` replaces the tolerance that the result claims."""
    outcome = result if isinstance(result, Outcome) else read_result(Path(result))
    return verifying.verify_asked(_problem(problem)._topology.game, outcome, tol, allow_shortfall)
