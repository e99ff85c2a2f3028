"""The Python API's problem: from a file, from matrices or from rows."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from rot_net.files.formats.graphs import game_of_graph
from rot_net.files.formats.topology import Topology, on_sheet, read_topology
from rot_net.files.formats.writer import write_topology
from rot_net.files.tables.amend import Threat, with_attack, with_fairness
from rot_net.files.tables.arrays import aligned, table_of_records, tables_of_matrices
from rot_net.files.tables.build import REPEATED, build_game
from rot_net.files.tables.table import EDGE_KEYS, HUB_KEYS, SOURCE_KEYS, TARGET_KEYS
from rot_net.files.text import Reading
from rot_net.model.game import Game
from rot_net.prepare.flags import LOG


class Problem:
    """Who may ship what to whom, what it is worth, and where the attacker is."""

    def __init__(  # noqa: PLR0913 (a released signature)
        self,
        cost: Any = None,
        *,
        target_utility: Any = None,
        source_utility: Any = None,
        supply: Any = None,
        demand: Any = None,
        source_min: Any = None,
        source_max: Any = None,
        target_min: Any = None,
        target_max: Any = None,
        capacity: Any = None,
        target_shape: Any = None,
        source_shape: Any = None,
        target_threshold: Any = None,
        source_threshold: Any = None,
        attack_budget: Any = None,
        report_noise: Any = None,
        detection: Any = None,
        false_alarm: Any = None,
        attack_cost: float = 0.0,
        attack_thresholds: bool = False,
        sources: Sequence[Any] | None = None,
        targets: Sequence[Any] | None = None,
        edge_min: Any = None,
        source_unit_value: Any = None,
        source_curvature: Any = None,
        source_fairness: Any = None,
        target_unit_value: Any = None,
        target_curvature: Any = None,
        target_fairness: Any = None,
        attack_total: Any = None,
        attack_limit: Any = None,
    ) -> None:
        """From matrices with a row for each source and a column for each target: either `cost`, or utilities.

        A dense matrix has an edge wherever it is not masked or an infinite cost; a sparse one wherever it stores
        an entry. Bounds and budgets have one number a node, and any argument may be one value for all. `supply`
        is a source's max, and `demand` is a target's min and max. Data frames, series and dicts are matched by
        their labels, which become the names. For hubs, use `from_rows`.
        """
        edges = {
            "cost": cost,
            "target_utility": target_utility,
            "source_utility": source_utility,
            "capacity": capacity,
            "min": edge_min,
            "target_shape": target_shape,
            "source_shape": source_shape,
            "target_threshold": target_threshold,
            "source_threshold": source_threshold,
            "attack_limit": attack_limit,
        }
        of_sources = {
            "name": sources,
            "supply": supply,
            "min": source_min,
            "max": source_max,
            "unit_value": source_unit_value,
            "curvature": source_curvature,
            "fairness": source_fairness,
        }
        of_targets = {
            "name": targets,
            "demand": demand,
            "min": target_min,
            "max": target_max,
            "attack_budget": attack_budget,
            "attack_total": attack_total,
            "report_noise": report_noise,
            "detection": detection,
            "false_alarm": false_alarm,
            "unit_value": target_unit_value,
            "curvature": target_curvature,
            "fairness": target_fairness,
        }
        game = build_game(*tables_of_matrices(*aligned(edges, of_sources, of_targets)))
        self._topology = Topology(with_attack(game, "Problem", cost=attack_cost, thresholds=attack_thresholds))

    @classmethod
    def _of(cls, topology: Topology) -> Self:
        problem = object.__new__(cls)
        problem._topology = topology
        return problem

    @classmethod
    def from_rows(
        cls,
        edges: Iterable[Any],
        sources: Iterable[Any] | None = None,
        targets: Iterable[Any] | None = None,
        *,
        hubs: Iterable[Any] | None = None,
        attack_cost: float = 0.0,
        attack_thresholds: bool = False,
    ) -> Self:
        """From a topology's tables, each a list of dicts, a structured array or a data frame.

        Tuples are read as (source, target, cost), (name, supply), (name, demand) and, for a hub, (name, max).
        """
        repeated = [column for columns in REPEATED.values() for column in columns]
        game = build_game(
            table_of_records(edges, "edges", [*EDGE_KEYS, *repeated], ("source", "target", "cost")),
            None if sources is None else table_of_records(sources, "sources", SOURCE_KEYS, ("name", "supply")),
            None if targets is None else table_of_records(targets, "targets", TARGET_KEYS, ("name", "demand")),
            None if hubs is None else table_of_records(hubs, "hubs", HUB_KEYS, ("name", "max")),
        )
        return cls._of(Topology(with_attack(game, "Problem", cost=attack_cost, thresholds=attack_thresholds)))

    @classmethod
    def from_networkx(
        cls, graph: Any, *, demand: str = "demand", capacity: str = "capacity", weight: str = "weight"
    ) -> Self:
        """From a directed graph or multigraph, as `networkx.min_cost_flow` reads it.

        A node's demand is negative if it supplies. An edge with no capacity has no limit, and one with no weight is
        free. A node may have an `attack_budget` too.
        """
        return cls._of(Topology(game_of_graph(graph, demand, capacity, weight), graph=graph.copy()))

    @property
    def sources(self) -> list[str]:
        """The rows of a plan: the sources, and then any hubs."""
        return list(self._topology.game.sources.names)

    @property
    def targets(self) -> list[str]:
        """The columns of a plan: the targets, and then any hubs."""
        return list(self._topology.game.targets.names)

    @property
    def hubs(self) -> list[str]:
        return self._topology.game.layout.hub_names

    def with_fairness(self, weight: float) -> Self:
        """A copy in which every target has this fairness ω."""
        return self._of(self._topology.amended(lambda game: with_fairness(game, "with_fairness", weight)))

    def with_attack(  # noqa: PLR0913 (a released signature)
        self,
        budgets: Mapping[str, float] | None = None,
        *,
        cost: float | None = None,
        thresholds: bool | None = None,
        report_noise: Mapping[str, float] | None = None,
        detection: float | None = None,
        false_alarm: float | None = None,
        totals: Mapping[str, float] | None = None,
    ) -> Self:
        """A copy in which these targets have these attack budgets κ. The name "*" means every target.

        In place of a budget, a target may have one of the `totals`, which bound the sum of the shifts. Or it may have
        a `report_noise`, with the `detection` that its attacker accepts.
        """
        threat = Threat(budgets or {}, report_noise or {}, detection, false_alarm, cost, thresholds, totals or {})
        return self._of(self._topology.attacked(threat, ["with_attack"] * 3))

    def without_attack(self) -> Self:
        return self._of(self._topology.amended(Game.without_attack))

    def save(self, path: str | PathLike[str]) -> None:
        """Write a topology file."""
        write_topology(Path(path), self._topology)

    def __repr__(self) -> str:
        game = self._topology.game
        return f"Problem({game.size_in_words()}, {np.count_nonzero(game.budget)} attacked)"


def load(  # noqa: PLR0913 (a released signature)
    path: str | PathLike[str],
    *,
    sources: str | PathLike[str] | None = None,
    targets: str | PathLike[str] | None = None,
    maximize: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    amounts: str | None = None,
    capacity_of: str | None = None,
    assign: bool = False,
    table: int | None = None,
    columns: Mapping[str, str] | None = None,
    ignore_solver: bool = False,
    sheet: str | None = None,
    supplier: str | None = None,
    hubs: str | PathLike[str] | None = None,
    costs: str | None = None,
    supply: str | None = None,
    demand: str | None = None,
    nodes: str | PathLike[str] | None = None,
    capacities: str | PathLike[str] | None = None,
    ignore_column: str | Sequence[str] = (),
    sum: bool = False,
    empty_cells: str | None = None,
) -> Problem:
    """Open a topology, an example, a workbook, a table or a DIMACS file. The "rot_net" logger is told how."""
    reading = Reading(
        encoding=encoding,
        decimal=decimal,
        amounts=amounts,
        capacity_of=capacity_of,
        maximize=maximize,
        note=LOG.info,
        assign=assign,
        table=table,
        columns=columns or {},
        ignore_solver=ignore_solver,
        supplier=supplier,
        costs=costs,
        supply=supply,
        demand=demand,
        ignore_columns=[ignore_column] if isinstance(ignore_column, str) else ignore_column,
        sum=sum,
        empty_cells=empty_cells,
    )
    tables = {"source": sources, "target": targets, "hub": hubs, "node": nodes, "capacity": capacities}
    return Problem._of(read_topology(on_sheet(Path(path), sheet), reading, **tables))
