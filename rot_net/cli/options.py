"""Groups of options that several commands share."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass, replace
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from rot_net.model.errors import InputError
from rot_net.network import units

if TYPE_CHECKING:
    from rot_net.files.formats.topology import Topology
    from rot_net.files.text import Reading
    from rot_net.model.plugin import Plugin
    from rot_net.model.settings import Settings
    from rot_net.network.faults import Changes
    from rot_net.protocol.byzantine.liars import Liar


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Let a command take dataclasses of options, which Typer then sees field by field."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {name: one.annotation for name, one in own.items() if is_dataclass(one.annotation)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}
    flat = [part for name, one in own.items() for part in members.get(name, {name: one}).values()]

    @wraps(command)
    def gathered(**given: Any) -> None:
        built = {name: group(**{key: given.pop(key) for key in members[name]}) for name, group in groups.items()}
        command(**built, **given)

    gathered.__signature__ = inspect.Signature([one.replace(kind=one.KEYWORD_ONLY) for one in flat])  # type: ignore[attr-defined]
    gathered.__annotations__ = {one.name: one.annotation for one in flat}
    return gathered


def option(panel: str | None, text: str, metavar: str | None = None, *names: str, **more: Any) -> Any:
    return Option(*names, help=text, metavar=metavar, rich_help_panel=panel, **more)


def flag(panel: str | None, name: str, text: str, **more: Any) -> Any:
    return Option(name, help=text, metavar=" ", rich_help_panel=panel, **more)


def seconds(value: str | None, name: str) -> float | None:
    return None if value is None else units.duration(value, name, bare_seconds=True)


def by_node(entries: list[str] | None, name: str, example: str) -> dict[str, str]:
    """The entries of a repeatable flag that takes NODE=VALUE."""
    found = [entry.rpartition("=") for entry in entries or ()]
    for node, sign, value in found:
        if not node or not value:
            raise InputError(f'{name}: cannot read "{node}{sign}{value}". Write it like {example}.')
    return {node: value for node, _, value in found}


def liars(entries: list[str] | None) -> dict[str, "Plugin[Liar]"]:
    from rot_net.model.plugin import Plugin
    from rot_net.protocol.byzantine.liars import Liar

    return {node: Plugin.of(file, Liar, "--liar") for node, file in by_node(entries, "--liar", "t3=mine.py").items()}


TABLES = "Reading tables"
ATTACK = "Attacker"
FAULTS = "Faults on every link"
STOPPING = "Stopping"
TALKS = "Negotiation"
PRIVACY = "Privacy"


@dataclass(frozen=True)
class Input:
    topology: Annotated[
        str, Argument(help="A topology, a workbook, a table, a DIMACS file, or an example such as 'paper'.")
    ]
    sources: Annotated[Path | None, option(TABLES, "The sources' table, for a list or matrix.", "FILE")] = None
    targets: Annotated[Path | None, option(TABLES, "The targets' table, for a list or matrix.", "FILE")] = None
    maximize: Annotated[bool, flag(TABLES, "--maximize", "The tableau holds utilities, not costs.")] = False
    sheet: Annotated[str | None, option(TABLES, "Which sheet of a workbook.", "NAME")] = None
    encoding: Annotated[str | None, option(TABLES, "The code page of a file that is not UTF-8.", "NAME")] = None
    decimal: Annotated[str | None, option(TABLES, "The decimal mark.", "point|comma")] = None
    amounts: Annotated[str | None, option(TABLES, "Where an unlabelled tableau has its amounts.", "first|last")] = None
    capacity_of: Annotated[str | None, option(TABLES, "What a 'capacity' column limits.", "edges|sources")] = None
    assign: Annotated[bool, flag(TABLES, "--assign", "A bare matrix: use each row and column at most once.")] = False
    table: Annotated[int | None, option(TABLES, "Which of a sheet's tables holds the costs.", "N")] = None
    column: Annotated[
        list[str] | None,
        option(TABLES, "What a list's column means, as in cost=Freight. Repeatable.", "MEANING=HEADER"),
    ] = None
    ignore_solver: Annotated[bool, flag(TABLES, "--ignore-solver", "Read the sheet, not Solver's model.")] = False
    supplier: Annotated[str | None, option(TABLES, "A node on the supplying side of Solver's model.", "NAME")] = None
    attack: Annotated[
        list[str] | None, option(ATTACK, "Compromise a target, or all with '*'. Repeatable.", "NAME=BUDGET")
    ] = None
    report_noise: Annotated[
        list[str] | None, option(ATTACK, "The spread of a target's honest reports. Repeatable.", "NAME=SIGMA")
    ] = None
    detection: Annotated[str | None, option(ATTACK, "The chance of being caught that it accepts.", "SHARE")] = None
    false_alarm: Annotated[str | None, option(ATTACK, "The detector's rate; 5% by default.", "SHARE")] = None
    attack_cost: Annotated[str | None, option(ATTACK, "What the attacker pays per unit of shift.", "C")] = None
    attack_thresholds: Annotated[bool, flag(ATTACK, "--attack-thresholds", "It may lower thresholds too.")] = False
    no_attack: Annotated[bool, flag(ATTACK, "--no-attack", "Remove the attacker.")] = False

    def reading(self, note: Callable[[str], None]) -> "Reading":
        from rot_net.files.text import Reading

        return Reading(
            self.encoding,
            self.decimal,
            self.amounts,
            self.capacity_of,
            self.maximize,
            note,
            self.assign,
            self.table,
            by_node(self.column, "--column", "cost=Freight"),
            self.ignore_solver,
            self.supplier,
        )

    def read(self, note: Callable[[str], None]) -> "Topology":
        from rot_net.files.formats.topology import on_sheet, read_topology
        from rot_net.files.tables.build import with_attack, with_stealth

        if self.attack and self.no_attack:
            raise InputError("--attack and --no-attack contradict each other.")
        name = on_sheet(self.topology, self.sheet)
        topology = read_topology(name, self.reading(note), self.sources, self.targets)
        game = with_attack(topology.game, "--attack", by_node(self.attack, "--attack", "Chicago=15"))
        noises = by_node(self.report_noise, "--report-noise", "Chicago=2.5")
        game = with_stealth(
            game, "--report-noise", noises, self.detection, self.false_alarm, by_node(self.attack, "", "")
        )
        game = with_attack(game, "--attack-cost", cost=self.attack_cost, thresholds=self.attack_thresholds or None)
        return replace(topology, game=game.without_attack() if self.no_attack else game)


@dataclass(frozen=True)
class Faults:
    delay: Annotated[str | None, option(FAULTS, "One way, as in 20ms.", "TIME")] = None
    jitter: Annotated[str | None, option(FAULTS, "Spread around the delay, as in 5ms.", "TIME")] = None
    distribution: Annotated[str | None, option(FAULTS, "Of the jitter.", "uniform|normal|pareto")] = None
    loss: Annotated[str | None, option(FAULTS, "As in 10%.", "SHARE")] = None
    burst: Annotated[str | None, option(FAULTS, "Mean length of a run of losses.", "N")] = None
    duplicate: Annotated[str | None, option(FAULTS, "Messages that arrive twice.", "SHARE")] = None
    reorder: Annotated[str | None, option(FAULTS, "Messages that skip the delay.", "SHARE")] = None
    corrupt: Annotated[str | None, option(FAULTS, "Messages with a flipped bit.", "SHARE")] = None
    rate: Annotated[str | None, option(FAULTS, "As in 2mbit.", "BITS")] = None

    link_trace: Annotated[Path | None, option(FAULTS, "Recorded delay, loss or rate, over time.", "FILE")] = None

    def written(self) -> dict[str, Any]:
        """As a topology's [network] section would have them."""
        given = {key: value for key, value in vars(self).items() if value is not None and key != "link_trace"}
        if self.link_trace:
            from rot_net.files.formats.link_tables import read_link_trace
            from rot_net.files.text import Reading

            given["trace"] = read_link_trace(self.link_trace, Reading())
        return given

    def changes(self) -> "Changes":
        from rot_net.network.faults import read_changes

        return read_changes(self.written(), "--")


@dataclass(frozen=True)
class Limits:
    tol: Annotated[float, option(STOPPING, "On the gap and on each minimum.", "X")] = 1e-6
    max_rounds: Annotated[int | None, option(STOPPING, "Stop after this many rounds.", "N")] = None
    eta: Annotated[float | None, option(TALKS, "The paper's fixed step, or the splitting's first.", "X")] = None
    allow_shortfall: Annotated[
        bool, flag(None, "--allow-shortfall", "If demand exceeds supply, ship all there is.")
    ] = False

    def settings(self, **more: Any) -> "Settings":
        from rot_net.model.settings import Settings

        return Settings(tol=self.tol, max_rounds=self.max_rounds, eta=self.eta, **more)


@dataclass(frozen=True)
class Services:
    services: Annotated[int | None, option(TALKS, "Group the nodes into this many services.", "N")] = None
    seed: Annotated[int, option(FAULTS, "Of the faults.", "N")] = 0
    on_lost: Annotated[str, option(STOPPING, "When a service is gone for good.", "unreachable|replan")] = "unreachable"
    patience: Annotated[str | None, option(STOPPING, "Silence after which a neighbour is lost.", "TIME")] = None


Timeout = Annotated[str | None, option(STOPPING, "Stop after this long, as in 60s.", "TIME")]
Method = Annotated[str, option(TALKS, "A built-in method, such as paper, or your own.", "NAME|FILE.py")]
Whole = Annotated[bool, flag(None, "--whole", "Whole amounts only.")]
Liars = Annotated[
    list[str] | None, option(TALKS, "Your own attack, run by that node. Repeatable.", "NODE=FILE.py", "--liar")
]
NoiseSeed = Annotated[int | None, option(PRIVACY, "Repeatable noise, for studies. It is then not private.", "N")]
Sensitivity = Annotated[float | None, option(PRIVACY, "The total change in a party's utilities to hide.", "RHO")]
Pacing = Annotated[str, option(TALKS, "Step in rounds, or each on its own tick.", "lockstep|free")]
Json = Annotated[bool, flag(None, "--json", "Print one JSON object and nothing else.")]
Out = Annotated[Path | None, option(None, "Write result.json, plan.csv, plan.xlsx and report.html here.", "DIR")]
Force = Annotated[bool, flag(None, "--force", "Replace files that exist.")]


@dataclass(frozen=True)
class Privacy:
    privacy: Annotated[float | None, option(PRIVACY, "Each party's total epsilon for the run.", "EPS")] = None
    sensitivity: Sensitivity = None
    noise_seed: NoiseSeed = None
