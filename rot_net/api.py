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
from typing import Any, ParamSpec, Protocol, Self, TypeVar, cast

import numpy as np
from scipy.sparse import csr_array

from rot_net.audit.result import Outcome, Row
from rot_net.audit.verify import Verification
from rot_net.files.formats.graphs import graph_with_flows
from rot_net.files.formats.results import read_result, tracing
from rot_net.files.staging import staged
from rot_net.files.tables.spreadsheet import amounts_on_edges, read_plan
from rot_net.files.tables.table import table_of_rows
from rot_net.files.text import Reading
from rot_net.hooks import Hooks
from rot_net.jit import Floats
from rot_net.methods.registry import Choice
from rot_net.model.errors import InputError, check_known, unknown
from rot_net.prepare.config import PYTHON_OPTIONS, RunConfig, Seconds, seconds
from rot_net.prepare.flags import LOG
from rot_net.prepare.inputs import Input
from rot_net.prepare.recorded_options import arguments_to_repeat, plain
from rot_net.prepare.verifying import verify_version
from rot_net.problem import Problem, load
from rot_net.report.saving import stage_result
from rot_net.report.words import price_rows
from rot_net.runtimes import run as launch
from rot_net.service.worker import interruptible_result
from rot_net.studies.assess import assess as assess_game

Options = ParamSpec("Options")
Answer = TypeVar("Answer", covariant=True)


@dataclass(frozen=True, eq=False, repr=False)
class Result(Outcome):
    """How a run ended. Matrices have a row for each source and a column for each target."""

    _graph: Any = None  # of networkx, if the problem was made from one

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

    def to_networkx(self) -> Any:
        """A graph in which each edge has its `flow`. For a problem from networkx it is a copy of that graph."""
        return graph_with_flows(self.layout, self.amounts, self._graph)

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
        if "input" in self.options:
            problem = _as_recorded(problem, self.options["input"])
        if self.options["command"] == "solve":
            return solve(problem, **arguments)
        problem = _problem(problem)
        if "network" not in changes and arguments.get("network") == plain(problem._topology.network):
            del arguments["network"]  # The files of its updates are beside the problem's own.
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


def _as_recorded(problem: Problem | str | PathLike[str], recorded: Row) -> Problem:
    """A file is read and attacked as the command's flags said. A `Problem` must have that attacker already."""
    check_known("key", recorded, Input.__annotations__, "options.input")
    given = Input(**recorded)
    if not isinstance(problem, Problem):
        return Problem._of(replace(given, topology=str(problem)).read(LOG.info))
    game = problem._topology.game
    attacked = given.with_attacker(problem._topology).game
    if not all(
        np.array_equal(getattr(game, name), getattr(attacked, name))
        for name in ("budget", "is_summed", "attack_cost", "attack_thresholds")
    ):
        raise InputError(
            f"the run's flags changed the attacker ({recorded}), and this problem has another. "
            "Give the problem's file, or make the same change with `with_attack` or `without_attack`."
        )
    return Problem._of(given.with_fairness(problem._topology))


def solve(  # noqa: PLR0913 (a released signature)
    problem: Problem | str | PathLike[str],
    *,
    method: Choice = "auto",
    tol: float = 1e-6,
    eta: float | None = None,
    max_rounds: int | None = None,
    timeout: Seconds | None = None,
    allow_shortfall: bool = False,
    whole: bool = False,
    parameters: Mapping[str, Any] | None = None,
    start: Result | str | PathLike[str] | None = None,
    record: bool = False,
    audit_every: int | None = None,
) -> Result:
    """The plan that is best under the worst attack, with no network.

    `method` is auto, splitting, conic or paper, or a Method of your own, or its file.
    """
    config = RunConfig(
        method=method,
        tol=tol,
        eta=eta,
        max_rounds=max_rounds,
        timeout=timeout,
        allow_shortfall=allow_shortfall,
        whole=whole,
        start=start,
        record=record,
        audit_every=audit_every,
        parameters=parameters or {},
    )
    topology = _problem(problem)._topology
    outcome = launch.solve(topology.at_start(LOG.info), config, Hooks(on_note=LOG.info))
    return Result(**vars(outcome), _graph=topology.graph)


class _Negotiate(Protocol[Options, Answer]):
    def __call__(
        self, problem: Problem | str | PathLike[str], *_: Options.args, **options: Options.kwargs
    ) -> Answer: ...


def _with_options_of(_: Callable[Options, object]) -> Callable[[Callable[..., Answer]], _Negotiate[Options, Answer]]:
    """Tells type checkers and editors which `**options` a function takes."""
    return lambda function: cast(Any, function)


def _with_its_game(event: Any) -> Any:
    """An update's topology may be a `Problem`."""
    later = event.get("topology") if isinstance(event, Mapping) else None
    if not isinstance(later, Problem):
        return event
    if later._topology.network:
        LOG.info("An update takes only its problem, and not that problem's [network].")
    return {**event, "topology": later._topology.game}


def _config(options: Row) -> RunConfig:
    for key in options.keys() - set(PYTHON_OPTIONS):
        raise TypeError(unknown("argument", key, PYTHON_OPTIONS))
    given = {key: value for key, value in options.items() if value is not None}
    for key in given.keys() & {"delay", "jitter"}:  # Only in Python is a bare number a time in seconds.
        given[key] = f"{seconds(given[key], key)}s"
    network = given.get("network")
    if isinstance(network, Mapping) and isinstance(network.get("events"), list | tuple):
        given["network"] = {**network, "events": [*map(_with_its_game, network["events"])]}
    return RunConfig(**given)


def _negotiate(problem: Problem | str | PathLike[str], config: RunConfig, cancel: Event) -> Result:
    topology = _problem(problem)._topology
    with nullcontext() if config.trace is None else tracing(Path(config.trace)) as write:
        outcome = launch.negotiate(topology, config, Hooks(cancel, LOG.info, on_trace=write))
    return Result(**vars(outcome), _graph=topology.graph if outcome.version == 1 else None)


@_with_options_of(RunConfig)
def negotiate(problem: Problem | str | PathLike[str], **options: Any) -> Result:
    """The same plan, negotiated between services over a network with faults. The options are `rot-net run`'s.

    It runs on a thread and a loop of its own, so it works inside a notebook's running loop too.
    """
    cancel = Event()
    with ThreadPoolExecutor(1) as thread:
        try:
            return interruptible_result(thread.submit(_negotiate, _problem(problem), _config(options), cancel))
        finally:
            cancel.set()


@_with_options_of(RunConfig)
async def negotiate_async(problem: Problem | str | PathLike[str], **options: Any) -> Result:
    """`negotiate`, to await. Cancelling it ends every service first."""
    cancel = Event()
    running = asyncio.ensure_future(asyncio.to_thread(_negotiate, problem, _config(options), cancel))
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
    game = _problem(problem)._topology.at_start(LOG.info)
    own = None
    if isinstance(plan, str | PathLike):
        own = read_plan(Path(plan), game.layout, Reading(note=LOG.info))
    elif plan is not None:
        keys = ("source", "target", "amount")
        own = amounts_on_edges(table_of_rows(plan, "plan", keys, keys), game.layout, "amount")
    found = assess_game(game, own, RunConfig(method="auto", tol=tol), Hooks(on_note=LOG.info), frontier=False)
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
    return verify_version(_problem(problem)._topology, outcome, tol, allow_shortfall)
