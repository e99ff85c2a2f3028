"""How to run. The commands, the Python API, sweeps and deployments all start from a `RunConfig`.

To add an option, add a field with a `Flag`. It is then a flag of the commands that it names and an argument of
`negotiate`, and results record and repeat it. A field of `Settings` with the same name carries it to every service.

`--help` imports this file, so whatever needs NumPy is imported where it is used.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

from rot_net.model.errors import InputError, check_known
from rot_net.model.settings import Settings
from rot_net.network import units
from rot_net.prepare.flags import (
    ALL_COMMANDS,
    FAULTS,
    NEGOTIATING,
    PRIVACY,
    SIMULATING,
    STOPPING,
    TALKS,
    Flag,
    flags_of,
)

if TYPE_CHECKING:
    from rot_net.audit.result import Outcome
    from rot_net.methods.interface import Method
    from rot_net.methods.plugin import Plugin
    from rot_net.methods.registry import Choice
    from rot_net.prepare.compile import CompileOptions
    from rot_net.protocol.byzantine.liars import Liar

Seconds = float | str  # 0.02 or "20ms"
Share = float | str  # 0.1 or "10%"
File = str | PathLike[str]

RUNTIMES = ("processes", "local", "virtual")
AUDITS = ("online", "offline")
LARGEST_SEED = 2**63 - 1


@dataclass(frozen=True)
class FaultFlag(Flag):
    """It sets a fault on every link."""

    commands: tuple[str, ...] = NEGOTIATING


def seconds(value: Seconds | None, name: str) -> float | None:
    return None if value is None else units.duration(value, name, bare_seconds=True)


def _loaded_liars(given: Mapping[str, Any], flag: str) -> dict[str, "Plugin[Liar]"]:
    from rot_net.methods.plugin import Plugin
    from rot_net.protocol.byzantine.liars import Liar

    if not isinstance(given, Mapping):
        raise InputError(f"{flag}: expected a dict of files or subclasses of rot_net.Liar, not {given!r}.")
    return {place: liar if isinstance(liar, Plugin) else Plugin.of(liar, Liar, flag) for place, liar in given.items()}


@dataclass(frozen=True, kw_only=True)
class RunConfig:
    """Each option, as the user gave it."""

    delay: Annotated[Seconds | None, FaultFlag(FAULTS, "One way, as in 20ms.", "TIME")] = None
    jitter: Annotated[Seconds | None, FaultFlag(FAULTS, "Spread around the delay, as in 5ms.", "TIME")] = None
    distribution: Annotated[str | None, FaultFlag(FAULTS, "Of the jitter.", "uniform|normal|pareto")] = None
    loss: Annotated[Share | None, FaultFlag(FAULTS, "As in 10%.", "SHARE")] = None
    burst: Annotated[float | str | None, FaultFlag(FAULTS, "Mean length of a run of losses.", "N")] = None
    duplicate: Annotated[Share | None, FaultFlag(FAULTS, "Messages that arrive twice.", "SHARE")] = None
    reorder: Annotated[Share | None, FaultFlag(FAULTS, "Messages that skip the delay.", "SHARE")] = None
    corrupt: Annotated[Share | None, FaultFlag(FAULTS, "Messages with a flipped bit.", "SHARE")] = None
    rate: Annotated[float | str | None, FaultFlag(FAULTS, "As in 2mbit.", "BITS")] = None
    link_trace: Annotated[File | None, FaultFlag(FAULTS, "Recorded delay, loss or rate, over time.", "FILE", Path)] = (
        None
    )
    compute: Annotated[Seconds | None, Flag(FAULTS, "The time that each step takes.", "TIME", str, NEGOTIATING)] = None
    seed: Annotated[int, Flag(FAULTS, "Of the faults, and of a method's chance.", "N", int, NEGOTIATING)] = 0

    tol: Annotated[float, Flag(STOPPING, "On the duality gap and on each minimum.", "X", float, ALL_COMMANDS)] = 1e-6
    max_rounds: Annotated[int | None, Flag(STOPPING, "Stop after this many rounds.", "N", int, ALL_COMMANDS)] = None
    timeout: Annotated[
        Seconds | None, Flag(STOPPING, "Stop after this long, as in 60s.", "TIME", str, ("run", "solve", "sweep"))
    ] = None
    horizon: Annotated[
        Seconds | None, Flag(STOPPING, "Stop at this time on the simulated clock.", "TIME", str, SIMULATING)
    ] = None
    on_lost: Annotated[
        str, Flag(STOPPING, "When a service is gone for good.", "unreachable|replan", str, NEGOTIATING)
    ] = "unreachable"
    patience: Annotated[
        Seconds | None, Flag(STOPPING, "Silence after which a neighbour is lost.", "TIME", str, NEGOTIATING)
    ] = None

    runtime: Annotated[str, Flag(TALKS, "A process each; one loop; a simulated clock.", "processes|local|virtual")] = (
        "processes"
    )
    method: Annotated[
        "Choice | Plugin[Method]",
        Flag(TALKS, "A built-in method, such as paper, or your own.", "NAME|FILE.py", str, NEGOTIATING),
    ] = "splitting"
    pacing: Annotated[
        str, Flag(TALKS, "Step in rounds, or each on its own tick.", "lockstep|free", str, NEGOTIATING)
    ] = "lockstep"
    eta: Annotated[
        float | None, Flag(TALKS, "The paper's fixed step, or the splitting's first.", "X", float, ALL_COMMANDS)
    ] = None
    parameters: Annotated[
        Mapping[str, Any],
        Flag(TALKS, "Set a parameter of your own method. Repeatable.", "NAME=VALUE", dict, ALL_COMMANDS, "--param"),
    ] = field(default_factory=dict)
    services: Annotated[int | None, Flag(TALKS, "Group the nodes into this many services.", "N", int, NEGOTIATING)] = (
        None
    )
    liars: Annotated[
        "Mapping[str, type[Liar] | File | Plugin[Liar]]",
        Flag(TALKS, "Your own Byzantine code for that node. Repeatable.", "NODE=FILE.py", dict, NEGOTIATING, "--liar"),
    ] = field(default_factory=dict)
    link_hooks: Annotated[
        "Mapping[str, type[Liar] | File | Plugin[Liar]]",
        Flag(FAULTS, "Rewrite messages in transit. Repeatable.", "FROM->TO=FILE.py", dict, NEGOTIATING, "--link-hook"),
    ] = field(default_factory=dict)

    privacy: Annotated[
        float | None, Flag(PRIVACY, "Each party's total epsilon for the run.", "EPS", float, NEGOTIATING)
    ] = None
    sensitivity: Annotated[
        float | None, Flag(PRIVACY, "The total change in a party's utilities to hide.", "RHO", float, NEGOTIATING)
    ] = None
    noise_seed: Annotated[
        int | None, Flag(PRIVACY, "Repeatable noise, for studies. It is then not private.", "N", int, NEGOTIATING)
    ] = None

    allow_shortfall: Annotated[
        bool, Flag(None, "If demand exceeds supply, ship all there is.", kind=bool, commands=ALL_COMMANDS)
    ] = False
    whole: Annotated[bool, Flag(None, "Integer amounts only.", kind=bool, commands=("run", "solve"))] = False
    trace: Annotated[File | None, Flag(None, "Record every message, as JSON Lines.", "FILE", Path)] = None
    start: Annotated[
        "Outcome | File | None", Flag(TALKS, "Begin from this earlier result.", "RESULT", Path, ("run", "solve"))
    ] = None
    record: Annotated[
        bool, Flag(TALKS, "Keep each round's amounts and prices, for plots.", kind=bool, commands=("run", "solve"))
    ] = False
    audit: Annotated[
        str, Flag(TALKS, "Over the links, or by the simulator with no packets.", "online|offline", str, SIMULATING)
    ] = "online"
    audit_every: Annotated[
        int | None, Flag(TALKS, "Audit at least once in this many rounds.", "N", int, ALL_COMMANDS)
    ] = None

    # Only Python takes these two.
    network: Mapping[str, Any] | None = None  # replaces the topology's [network] section
    faults: Mapping[str, Any] = field(default_factory=dict)  # on every link: any key of `network` that sets a fault

    # These are not the user's to give.
    watch: bool = False  # whether services report their progress, as a live page needs
    holds_topology: bool = True  # whether the observer does
    input: Mapping[str, Any] = field(default_factory=dict)  # the command's problem, for the result to record

    def __post_init__(self) -> None:
        for name, value, least in (("seed", self.seed, -(2**62)), ("noise-seed", self.noise_seed or 0, 0)):
            if not least <= value <= LARGEST_SEED:
                raise InputError(f"--{name} must be an integer from {least} to {LARGEST_SEED}.")
        check_known("audit", [self.audit], AUDITS, "--audit")
        # Refuse bad values before any work is done.
        _ = self.settings, self.timeout_seconds, self.horizon_seconds, self.compute_seconds

    @property
    def timeout_seconds(self) -> float | None:
        return seconds(self.timeout, "--timeout")

    @property
    def horizon_seconds(self) -> float | None:
        return seconds(self.horizon, "--horizon")

    @property
    def compute_seconds(self) -> float | None:
        return seconds(self.compute, "--compute")

    @cached_property
    def settings(self) -> Settings:
        """What every service is told. `prepare` adds the method's name, and the patience if none was given."""
        given = {one.name: getattr(self, one.name, None) for one in fields(Settings) if one.name != "method"}
        given["patience"] = seconds(self.patience, "--patience")
        return Settings(**{name: value for name, value in given.items() if value is not None})

    @cached_property
    def link_faults(self) -> dict[str, Any]:
        """The faults on every link, as a topology's [network] section would have them."""
        from rot_net.network.faults import READERS

        check_known("key", self.faults, READERS, "faults")
        named = {name: getattr(self, name) for name in FAULT_OPTIONS if getattr(self, name) is not None}
        if "link_trace" in named:
            from rot_net.files.formats.link_tables import read_link_trace
            from rot_net.files.text import Reading

            named["trace"] = read_link_trace(Path(named.pop("link_trace")), Reading())
        for key in self.faults.keys() & named.keys():
            raise InputError(f"{key} is given twice: by itself, and in faults. Keep one of them.")
        return {**self.faults, **named}

    @cached_property
    def method_plugin(self) -> "Plugin[Method]":
        from rot_net.methods.plugin import Plugin
        from rot_net.methods.registry import find_method

        return self.method if isinstance(self.method, Plugin) else find_method(self.method)

    @cached_property
    def liar_plugins(self) -> dict[str, "Plugin[Liar]"]:
        return _loaded_liars(self.liars, "--liar")

    @cached_property
    def link_hook_plugins(self) -> dict[str, "Plugin[Liar]"]:
        return _loaded_liars(self.link_hooks, "--link-hook")

    @property
    def compile_options(self) -> "CompileOptions":
        from rot_net.prepare.compile import CompileOptions

        may_replan = bool(self.allow_shortfall) and self.on_lost == "replan"
        return CompileOptions(self.tol, bool(self.allow_shortfall), bool(self.whole), may_replan=may_replan)

    def loaded(self) -> Self:
        """With the user's code and link trace read in, so that no copy of this reads them again."""
        no_named_faults: dict[str, Any] = dict.fromkeys(FAULT_OPTIONS)
        return replace(
            self,
            method=self.method_plugin,
            liars=self.liar_plugins,
            link_hooks=self.link_hook_plugins,
            faults=self.link_faults,
            **no_named_faults,
        )

    def check_runtime(self) -> None:
        """A deployment's runtime is "containers", which is not one to ask for."""
        check_known("runtime", [self.runtime], RUNTIMES, "--runtime")


FLAGS = flags_of(RunConfig)
FAULT_OPTIONS = [name for name, flag in FLAGS.items() if isinstance(flag, FaultFlag)]
PYTHON_OPTIONS = [*FLAGS, "network", "faults"]
