"""A command's problem: its file, how to read that, and the attacker to add. Results record it as `input`."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from rot_net.model.errors import InputError
from rot_net.prepare.flags import ATTACK, TABLES, Flag, by_node

if TYPE_CHECKING:
    from rot_net.files.formats.topology import Topology
    from rot_net.files.text import Reading


@dataclass(frozen=True)
class Input:
    topology: str
    sources: Annotated[Path | None, Flag(TABLES, "The sources' table, for a list or matrix.", "FILE", Path)] = None
    targets: Annotated[Path | None, Flag(TABLES, "The targets' table, for a list or matrix.", "FILE", Path)] = None
    hubs: Annotated[Path | None, Flag(TABLES, "The nodes of an edge list that pass goods on.", "FILE", Path)] = None
    nodes: Annotated[Path | None, Flag(TABLES, "One table of all the nodes, or its sheet.", "FILE", Path)] = None
    capacities: Annotated[Path | None, Flag(TABLES, "A matrix of the edges' capacities.", "FILE", Path)] = None
    costs: Annotated[str | None, Flag(TABLES, "Where the matrix is, as in B2:E4 or Sheet1!B2:E4.", "RANGE")] = None
    supply: Annotated[str | None, Flag(TABLES, "Where the supplies are.", "RANGE")] = None
    demand: Annotated[str | None, Flag(TABLES, "Where the demands are.", "RANGE")] = None
    maximize: Annotated[bool, Flag(TABLES, "The tableau holds utilities, not costs.", kind=bool)] = False
    sheet: Annotated[str | None, Flag(TABLES, "Which sheet of a workbook.", "NAME")] = None
    encoding: Annotated[str | None, Flag(TABLES, "The code page of a file that is not UTF-8.", "NAME")] = None
    decimal: Annotated[str | None, Flag(TABLES, "The decimal mark.", "point|comma")] = None
    amounts: Annotated[str | None, Flag(TABLES, "Where an unlabelled tableau has its amounts.", "first|last")] = None
    capacity_of: Annotated[str | None, Flag(TABLES, "What a 'capacity' column limits.", "edges|sources")] = None
    assign: Annotated[bool, Flag(TABLES, "A bare matrix: use each row and column at most once.", kind=bool)] = False
    table: Annotated[int | None, Flag(TABLES, "Which of a sheet's tables holds the costs.", "N", int)] = None
    column: Annotated[
        list[str] | None,
        Flag(TABLES, "What a list's column means, as in cost=Freight. Repeatable.", "MEANING=HEADER", list[str]),
    ] = None
    ignore_column: Annotated[
        list[str] | None, Flag(TABLES, "Leave this column of a list out. Repeatable.", "HEADER", list[str])
    ] = None
    sum: Annotated[bool, Flag(TABLES, "Add up the rows of each node, as order lines.", kind=bool)] = False
    empty_cells: Annotated[
        str | None, Flag(TABLES, "A 0 cost or a blank capacity in a node-to-node matrix.", "open|closed")
    ] = None
    ignore_solver: Annotated[bool, Flag(TABLES, "Read the sheet, not Solver's model.", kind=bool)] = False
    supplier: Annotated[str | None, Flag(TABLES, "A node on the supplying side of Solver's model.", "NAME")] = None
    attack: Annotated[
        list[str] | None, Flag(ATTACK, "Compromise a target, or all with '*'. Repeatable.", "NAME=BUDGET", list[str])
    ] = None
    attack_total: Annotated[
        list[str] | None, Flag(ATTACK, "The same, with a bound on the sum of the shifts.", "NAME=SUM", list[str])
    ] = None
    report_noise: Annotated[
        list[str] | None, Flag(ATTACK, "The spread of a target's honest reports. Repeatable.", "NAME=SIGMA", list[str])
    ] = None
    detection: Annotated[str | None, Flag(ATTACK, "The chance of being caught that it accepts.", "SHARE")] = None
    false_alarm: Annotated[str | None, Flag(ATTACK, "The detector's rate; 5% by default.", "SHARE")] = None
    attack_cost: Annotated[str | None, Flag(ATTACK, "What the attacker pays per unit of shift.", "C")] = None
    attack_thresholds: Annotated[bool, Flag(ATTACK, "It may lower thresholds too.", kind=bool)] = False
    no_attack: Annotated[bool, Flag(ATTACK, "Remove the attacker.", kind=bool)] = False
    fairness: Annotated[str | None, Flag(None, "Each target's total T is also worth W·log(1 + T).", "W")] = None

    def given(self) -> dict[str, Any]:
        """The file, and the flags that were set."""
        values = vars(self)
        return {one.name: values[one.name] for one in fields(self) if values[one.name] != one.default}

    def reading(self, note: Callable[[str], None]) -> "Reading":
        from rot_net.files.text import Reading

        alike = {one.name: getattr(self, one.name) for one in fields(Reading) if hasattr(self, one.name)}
        columns = by_node(self.column, "--column", "cost=Freight", split=str.partition)
        return Reading(**alike, note=note, columns=columns, ignore_columns=self.ignore_column or ())

    def with_attacker(self, topology: "Topology") -> "Topology":
        from rot_net.files.tables.amend import Threat

        if (self.attack or self.attack_total) and self.no_attack:
            raise InputError("--attack and --no-attack contradict each other.")
        budgets = by_node(self.attack, "--attack", "Chicago=15")
        noises = by_node(self.report_noise, "--report-noise", "Chicago=2.5")
        threat = Threat(
            budgets,
            noises,
            self.detection,
            self.false_alarm,
            self.attack_cost,
            self.attack_thresholds or None,
            by_node(self.attack_total, "--attack-total", "Chicago=3"),
        )
        topology = topology.attacked(threat, ("--attack", "--report-noise", "--attack-cost"))
        return topology.amended(lambda game: game.without_attack()) if self.no_attack else topology

    def with_fairness(self, topology: "Topology") -> "Topology":
        from rot_net.files.tables.amend import with_fairness

        if self.fairness is None:
            return topology
        return topology.amended(lambda game: with_fairness(game, "--fairness", self.fairness))

    def read(self, note: Callable[[str], None]) -> "Topology":
        from rot_net.files.formats.topology import on_sheet, read_topology

        name = on_sheet(self.topology, self.sheet)
        sides = {"source": self.sources, "target": self.targets, "hub": self.hubs}
        topology = read_topology(name, self.reading(note), **sides, node=self.nodes, capacity=self.capacities)
        return self.with_fairness(self.with_attacker(topology))
