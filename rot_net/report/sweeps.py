"""A sweep's rows: as CSV, and summarised by their medians and spread."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from rich.table import Table

from rot_net.audit.result import Row
from rot_net.files.tables.sheets import open_sheet
from rot_net.files.text import Reading, as_text, from_text
from rot_net.model.errors import InputError
from rot_net.report.terminal import table
from rot_net.report.words import figure
from rot_net.studies.grid import COLUMNS, CONDITIONS, CURVE_COLUMNS, RESERVED, columns_among, conditions_among

_TEXT = ("problem", "method", "pacing", "status", "lie", "accused")


def _csv(rows: Sequence[Row], columns: Sequence[str]) -> str:
    def cell(value: object) -> str:
        if value is None:
            return ""
        return as_text(value) if isinstance(value, str) else str(value)

    lines = [list(map(as_text, columns)), *([cell(row[key]) for key in columns] for row in rows)]
    return "".join(",".join(line) + "\n" for line in lines)


def _conditions(rows: Sequence[Row]) -> list[str]:
    return conditions_among(rows[0] if rows else ())


def more_conditions(rows: Sequence[Row]) -> list[str]:
    """What these runs vary, beyond the conditions of every sweep."""
    return [key for key in _conditions(rows) if key not in CONDITIONS]


def sweep_csv(rows: Sequence[Row]) -> str:
    return _csv(rows, columns_among(rows[0] if rows else ()))


def curves_of(rows: Sequence[Row]) -> list[Row]:
    """The audits of each condition's first run."""
    return [{key: row[key] for key in _conditions(rows)} | point for row in rows for point in row["curve"]]


def curves_csv(curves: Sequence[Row]) -> str:
    return _csv(curves, [*_conditions(curves), *CURVE_COLUMNS])


def read_sweep(path: Path, needed: Sequence[str] = COLUMNS) -> list[Row]:
    (_, header), *rows = open_sheet(path, Reading()).rows()

    def value(key: str, cell: str) -> object:
        if key in _TEXT:
            return from_text(cell)
        try:
            return float(cell) if cell else None
        except ValueError:
            if key in RESERVED:
                raise
            return from_text(cell)  # An option that was varied may be text.

    try:
        written = [dict(zip(header, cells, strict=True)) for _, cells in rows]
        keys = [*needed, *(key for key in header if key not in needed)]
        return [{key: value(key, row[key]) for key in keys} for row in written]
    except (KeyError, ValueError) as error:
        raise InputError(f"{path}: this is not a sweep as rot-net writes it ({error}).") from error


def summarise(rows: Sequence[Row]) -> list[Row]:
    """One row for each condition. Times, rounds and messages are of its solved runs."""
    groups: defaultdict[tuple[object, ...], list[Row]] = defaultdict(list)
    conditions = _conditions(rows)
    for row in rows:
        groups[tuple(row[key] for key in conditions)].append(row)
    summary = []
    for condition, runs in groups.items():
        solved = [run for run in runs if run["status"] == "solved"]

        def quantile(key: str, share: float, solved: list[Row] = solved) -> float | None:
            return float(np.quantile([run[key] for run in solved], share)) if solved else None

        known = {
            key: [run[key] for run in solved if run.get(key) is not None] for key in ("true_value", "neighbour_error")
        }
        summary.append(
            dict(zip(conditions, condition, strict=True))
            | {
                "runs": len(runs),
                "solved": len(solved),
                "seconds": quantile("seconds", 0.5),
                "low": quantile("seconds", 0.1),
            }
            | {"high": quantile("seconds", 0.9), "rounds": quantile("rounds", 0.5), "sent": quantile("sent", 0.5)}
            | {key: float(np.mean(values)) if values else None for key, values in known.items()}
            | {"caught": sum(bool(run.get("accused")) for run in runs)}
        )
    return summary


def _said(key: str, row: Row) -> str:
    value = row[key]
    if value is None:
        return ""
    return figure(value) if isinstance(value, float) else str(value)


def sweep_table(runs: Sequence[Row]) -> Table:
    summary = summarise(runs)
    varied = more_conditions(runs)
    more: dict[str, Callable[[Row], str]] = {key: partial(_said, key) for key in varied}
    if "lie" in varied:
        more |= {"caught": lambda row: f"{row['caught']}/{row['runs']}"}
    if "privacy" in varied:
        more["privacy"] = lambda row: "none" if row["privacy"] is None else figure(row["privacy"])
        more["mean true value"] = lambda row: figure(row["true_value"], 5)
        more["neighbour's error"] = lambda row: figure(row["neighbour_error"] and round(row["neighbour_error"], 9), 3)
    rows = (
        [
            row["method"],
            row["pacing"],
            f"{100 * row['loss']:g}%",
            f"{1000 * row['delay']:g}±{1000 * row['jitter']:g}ms",
            f"{row['solved']}/{row['runs']}",
            figure(row["seconds"], 3),
            f"{figure(row['low'], 3)}–{figure(row['high'], 3)}",
            figure(row["rounds"]),
            figure(row["sent"]),
            *(cell(row) for cell in more.values()),
        ]
        for row in summary
    )
    headers = ["method", "pacing", "loss", "delay", "solved", "seconds", "10–90%", "rounds", "messages", *more]
    return table("Medians of the solved runs", headers, rows, 2)
