"""Opens a topology: a TOML file, an installed example, a spreadsheet or a DIMACS file."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, Self, TypeVar

from rot_net.files.formats.dimacs import read_dimacs
from rot_net.files.formats.link_tables import read_link_trace, read_round_trips
from rot_net.files.keys import TOPOLOGY
from rot_net.files.tables.amend import Threat, plain_number, with_attack, with_stealth, with_totals
from rot_net.files.tables.build import build_game
from rot_net.files.tables.cells import folded
from rot_net.files.tables.nodes import read_nodes
from rot_net.files.tables.sheets import open_sheet, split_sheet
from rot_net.files.tables.spreadsheet import SeparateTables, read_edges
from rot_net.files.tables.table import EDGE_KEYS, HUB_KEYS, SOURCE_KEYS, TARGET_KEYS, Table, table_of_rows
from rot_net.files.tables.workbook import read_own_file
from rot_net.files.text import Reading, check_format, read_toml
from rot_net.model.convex import ConvexModel
from rot_net.model.errors import InputError, check_known, unknown
from rot_net.model.game import Game
from rot_net.model.owners import owners_of
from rot_net.network.scenario import Scenario, read_scenario

_HEAD_BYTES = 1 << 20
_DIMACS = re.compile(r"\A(?:\s*c(?:[ \t][^\n]*)?\r?\n)*+\s*p[ \t]+([a-z]+)[ \t]+\d+[ \t]+\d+", re.IGNORECASE)
_OTHER_KINDS = {
    "a linear program in MPS format": r"^ROWS\s*$[\s\S]*^COLUMNS\s*$",
    "a linear program in LP format": r"^[ \t]*(?:m(?:in|ax)(?:imi[sz]e)?:[^\n]*;|m(?:in|ax)(?:imi[sz]e|imum)?\b[^=\n]*$"
    r"[\s\S]{0,100000}?^[ \t]*(?:subject to|such that|s\.?t\.?)\b)",
    "an AMPL or MathProg model or data file": r"^[ \t]*(?:param|set)\b[^\n\"]*(?::=|;)",
    "a GAMS model": r"^[ \t]*solve\s+\w+\s+(?:using|minimizing|maximizing)\b",
    "JSON": r'\A\s*(?:\[\s*)?\{\s*"',
}


def _head(path: Path) -> str:
    try:
        if not path.is_file():  # A pipe can be read only once.
            return ""
        with path.open("rb") as file:
            return file.read(_HEAD_BYTES).decode("utf-8-sig", errors="replace")
    except (OSError, ValueError):
        return ""


def is_dimacs(path: Path) -> bool:
    found = _DIMACS.match(_head(path))
    if found and found[1].lower() != "min":
        raise InputError(
            f'{path}: this is a DIMACS file of the kind "{found[1]}". Only "min", a minimum-cost flow, is read.'
        )
    return bool(found) or path.suffix.lower() == ".min"


def refuse_other_kinds(path: Path) -> None:
    """For a file that could not be read: say so if it is of a kind that is known, and not ours."""
    head = _head(path)
    for kind, pattern in _OTHER_KINDS.items():
        if re.search(pattern, head, re.IGNORECASE | re.MULTILINE):
            raise InputError(
                f"{path}: this is {kind}, which rot-net does not read. Give its costs, supplies and demands as a "
                "table in CSV or XLSX, or its network as a DIMACS minimum-cost flow."
            )


FORMAT = 1
KEYS = tuple(TOPOLOGY)
SHEET_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".xlsx", ".xlsm", ".xls", ".ods")
Value = TypeVar("Value")


@dataclass(frozen=True)
class Topology:
    game: Game
    scenario: Scenario = field(default_factory=Scenario)
    network: dict[str, Any] = field(default_factory=dict)  # the [network] section as written, with files read in
    graph: Any = None  # of networkx, if it was made from one
    settings: Mapping[str, Any] = field(default_factory=dict)  # the `tol` and `pacing` of an agreement

    @property
    def games(self) -> list[Game]:
        """The problem at the start, and after each update."""
        return [self.game, *(update.game for update in self.scenario.updates)]

    def _entries_for(self, game: Game, by_target: Mapping[str, Value]) -> dict[str, Value]:
        """Without those whose target is not in this one of its games, but in another."""
        if not self.scenario.updates:
            return dict(by_target)
        own = set(map(folded, game.targets.names))
        elsewhere = {folded(name) for other in self.games for name in other.targets.names} - own
        return {name: value for name, value in by_target.items() if folded(str(name)) not in elsewhere}

    def attacked(self, threat: Threat, places: Sequence[str]) -> Self:
        """An error names one of the `places`: that of the budgets, of the noises, or of the rest."""

        for name in threat.totals.keys() & {*threat.budgets, *threat.noises}:
            raise InputError(f"{places[0]}: {name} can have a total or a budget, and not both.")

        def change(game: Game) -> Game:
            budgets = self._entries_for(game, threat.budgets)
            noises = self._entries_for(game, threat.noises)
            game = with_attack(game, places[0], budgets)
            game = with_totals(game, places[0], self._entries_for(game, threat.totals))
            if noises or game.stealth or not threat.noises:  # Otherwise its targets are all in other versions.
                game = with_stealth(game, places[1], noises, threat.detection, threat.false_alarm, budgets)
            return with_attack(game, places[2], cost=threat.cost, thresholds=threat.thresholds)

        return self.amended(change)

    def at_start(self, note: Callable[[str], None]) -> Game:
        """For what does not negotiate, and so has no time in which an update could come."""
        if self.scenario.updates:
            note("This is the problem as it is at the start. Only a negotiation follows its updates.")
        return self.game

    def amended(self, change: Callable[[Game], Game]) -> Self:
        """With this change to each of those."""
        updates = tuple(replace(update, game=change(update.game)) for update in self.scenario.updates)
        return replace(self, game=change(self.game), scenario=replace(self.scenario, updates=updates))


def shipped(name: str) -> Path:
    """A folder that is beside the package in a checkout, and inside it once installed."""
    package = Path(__file__).parents[2]
    return package / "_data" / name if (package / "_data").is_dir() else package.parent / name


def examples() -> dict[str, Path]:
    """An agreement has a folder, which holds its parties' files."""
    folder = shipped("topologies")
    agreements = {path.parent.name: path for path in folder.glob("*/agreement.toml")}
    return dict(sorted(({path.stem: path for path in folder.glob("*.toml")} | agreements).items()))


def _locate(name: str | Path) -> Path:
    path = Path(name)
    try:
        file = split_sheet(path)[0]
        if file.exists() and not file.is_dir():
            return path
    except (OSError, ValueError):
        pass
    known = examples()
    if found := known.get(str(name).removesuffix(".toml")):
        return found
    if path.suffix or len(path.parts) != 1:
        raise InputError(f"{name}: there is no such file.")
    raise InputError(f"there is no such file, and an {unknown('example', name, known)}")


def _later_game(name: str, folder: Path, reading: Reading) -> Game:
    """The problem that an update names: a file beside the topology, or else an example."""
    is_example = not (folder / name).exists() and name in examples()
    path = _locate(name if is_example else folder / name)
    if path.suffix.lower() != ".toml":
        return read_topology(path, reading).game
    document = read_toml(path, reading)
    if document.pop("network", None):
        reading.note(f"{path}: an update takes only its problem, and not its [network].")
    return _read_document(document, path, reading).game


def read_network(written: Any, folder: Path, place: str, reading: Reading) -> tuple[Scenario, dict[str, Any]]:
    def read_in(table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        readers = {"round_trips": read_round_trips, "trace": read_link_trace}
        files = {
            key: read(folder / table[key], reading)
            for key, read in readers.items()
            if isinstance(table.get(key), str | Path)
        }
        return {
            **table,
            **files,
            **{
                key: [*map(read_in, table[key])]
                for key in ("links", "events")
                if isinstance(table.get(key), list | tuple)
            },
        }

    written = read_in(written)
    return read_scenario(written, place, partial(_later_game, folder=folder, reading=reading)), written


def _check_keys(document: dict[str, Any], path: Path) -> None:
    check_format(document, path, FORMAT)
    check_known("key", document, KEYS, path)


def _models(written: Any, game: Game, path: Path) -> tuple[ConvexModel, ...]:
    """Compiled ones, as a pooled problem is saved with."""
    try:
        models = tuple(map(ConvexModel.of, written))
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path}, models: this is not as rot-net writes a compiled model: {error}.") from error
    owners = owners_of(game) if game.owners else ([], [])
    check_known("owner", [model.party for model in models], [*owners[0], *owners[1]], f"{path}, models")
    return models


def topology_of(document: dict[str, Any], path: Path, reading: Reading) -> Topology:
    """From the content of the TOML file at `path`."""
    _check_keys(document, path)
    scenario, network = read_network(document.get("network", {}), path.parent, f"{path}, network", reading)

    def given(key: str) -> Path | list[Any]:
        if key not in document:
            raise InputError(f'{path}: "{key}" is missing. It must come before any [section].')
        if not isinstance(document[key], str | list):
            raise InputError(f"{path}, {key}: expected a list of rows or the name of a file.")
        return path.parent / document[key] if isinstance(document[key], str) else document[key]  # type: ignore[no-any-return]

    def nodes(role: str, keys: tuple[str, ...]) -> Table | None:
        if isinstance(document.get("edges"), str) and f"{role}s" not in document:
            return None
        rows = [] if "hubs" in document and f"{role}s" not in document else given(f"{role}s")
        return (
            read_nodes(open_sheet(rows, reading), role, reading, strict=True)
            if isinstance(rows, Path)
            else table_of_rows(rows, f"{path}, {role}s", keys)
        )

    sources = nodes("source", SOURCE_KEYS)
    targets = nodes("target", TARGET_KEYS)
    hubs = nodes("hub", HUB_KEYS) if "hubs" in document else None
    edges = given("edges")
    if isinstance(edges, Path):
        game = read_edges(open_sheet(edges, reading), reading, SeparateTables(sources, targets, hubs), strict=True)
    else:
        game = build_game(table_of_rows(edges, f"{path}, edges", EDGE_KEYS), sources, targets, hubs)
    game = with_attack(game, str(path), cost=document.get("attack_cost"), thresholds=document.get("attack_thresholds"))
    if not isinstance(whole := document.get("whole", False), bool):
        raise InputError(f"{path}: whole must be true or false, not {whole!r}.")
    constant = plain_number(document.get("constant", 0), str(path), "constant", signed=True)
    models = _models(document["models"], game, path) if "models" in document else ()
    return Topology(replace(game, whole=game.whole or whole, constant=constant, models=models), scenario, network)


def on_sheet(name: str | Path, sheet: str | None) -> str | Path:
    """A workbook's name with the sheet that is to be read, if one was asked for."""
    if not sheet:
        return name
    if not str(name).lower().endswith((".xlsx", ".xlsm", ".xls", ".ods")):
        raise InputError(f"--sheet: {name} is not a workbook.")
    return f"{name}#{sheet}"


def _read_document(document: dict[str, Any], path: Path, reading: Reading) -> Topology:
    """A topology, or an agreement with its parties' files beside it."""
    if "parties" not in document:
        if "objective" in document:
            raise InputError(
                f"{path}: it has an objective, as an agreement does, but no parties. "
                "Add a table [parties.NAME] for each, which may be empty for the emulator."
            )
        return topology_of(document, path, reading)
    from rot_net.files.formats.pooling import pooled

    return pooled(document, path, reading)


def _read_file(path: Path, reading: Reading, tables: dict[str, Path]) -> Topology:
    is_network = is_dimacs(path)
    if split_sheet(path)[0].suffix.lower() in SHEET_SUFFIXES and not is_network:
        return Topology(read_own_file(path, reading, tables))
    if tables:
        raise InputError(
            f"{path}: --sources, --targets, --hubs, --nodes and --capacities go with an edge list or a matrix. "
            "This file has its own nodes."
        )
    if reading.assign:
        raise InputError(f"{path}: --assign goes with a bare matrix, and this file has amounts of its own.")
    if reading.costs or reading.supply or reading.demand:
        raise InputError(f"{path}: --costs, --supply and --demand are ranges of a sheet, and this file is none.")
    reading.overruled(f"{path} names its own sources", "supplier", "empty_cells")
    if is_network:
        reading.overruled(f"{path} has no columns", "columns", "ignore_columns", "sum")
    topology = (
        Topology(read_dimacs(path, reading)) if is_network else _read_document(read_toml(path, reading), path, reading)
    )
    if reading.maximize and topology.game.minimize:
        raise InputError(f"{path}: --maximize was given, but the topology holds costs.")
    return topology


def read_topology(name: str | Path, reading: Reading, **tables: str | PathLike[str] | None) -> Topology:
    """`tables` has the files that come separately, by their roles: source, target, hub, node and capacity."""
    path = _locate(name)
    try:
        return _read_file(path, reading, {role: Path(file) for role, file in tables.items() if file})
    except InputError:
        refuse_other_kinds(path)
        raise
