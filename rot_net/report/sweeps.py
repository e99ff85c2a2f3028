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
from rot_net.studies.grid import (
    COLUMNS,
    CONDITIONS,
    CURVE_COLUMNS,
    LATER_COLUMNS,
    LATER_CURVE_COLUMNS,
    RESERVED,
    columns_among,
    conditions_of,
)

_TEXT = ("problem", "method", "pacing", "status", "lie", "accused")


def _csv(rows: Sequence[Row], columns: Sequence[str]) -> str:
    def cell(value: object) -> str:
        if value is None:
            return ""
        return as_text(value) if isinstance(value, str) else str(value)

    lines = [list(map(as_text, columns)), *([cell(row[key]) for key in columns] for row in rows)]
    return "".join(",".join(line) + "\n" for line in lines)


def more_conditions(rows: Sequence[Row]) -> list[str]:
    """What these runs vary, beyond the conditions of every sweep."""
    return [key for key in conditions_of(rows) if key not in CONDITIONS]


def sweep_csv(rows: Sequence[Row]) -> str:
    return _csv(rows, columns_among(rows[0] if rows else ()))


def curves_of(rows: Sequence[Row]) -> list[Row]:
    """A row for each audit of each run. A run that had none gets one row with no figures."""
    labels = [*conditions_of(rows), "seed"]
    curves = []
    for row in rows:
        run = {key: row.get(key) for key in labels} | {"payload_bytes": None}  # Earlier releases kept no payload.
        curves += [run | point for point in row["curve"] or [dict.fromkeys(CURVE_COLUMNS)]]
    return curves


def curves_csv(curves: Sequence[Row]) -> str:
    return _csv(curves, [*conditions_of(curves), *CURVE_COLUMNS, *LATER_CURVE_COLUMNS])


def _read_rows(path: Path, needed: Sequence[str], later: Sequence[str]) -> list[Row]:
    """A file of an earlier release may lack the `later` columns, which are then empty."""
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
        missing = {key: None for key in later if key not in header}
        return [{key: value(key, row[key]) for key in keys} | missing for row in written]
    except (KeyError, ValueError) as error:
        raise InputError(f"{path}: this is not a sweep as rot-net writes it ({error}).") from error


def read_sweep(path: Path) -> list[Row]:
    return _read_rows(path, COLUMNS, LATER_COLUMNS)


def read_curves(path: Path) -> list[Row]:
    return _read_rows(path, (*CONDITIONS, *CURVE_COLUMNS), LATER_CURVE_COLUMNS)


def _median(runs: Sequence[Row], key: str) -> float | None:
    values = [run[key] for run in runs if run.get(key) is not None]
    return float(np.median(values)) if values else None


def summarise(rows: Sequence[Row]) -> list[Row]:
    """One row for each condition. Times, rounds and messages are of its solved runs, and the last audit is of all."""
    groups: defaultdict[tuple[object, ...], list[Row]] = defaultdict(list)
    conditions = conditions_of(rows)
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
            | {key: _median(runs, key) for key in ("last_value", "last_gap", "services")}
            | {"payload_bytes": _median(solved, "payload_bytes")}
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
    if any(row["solved"] < row["runs"] for row in summary):
        more["last gap (all runs)"] = lambda row: figure(row["last_gap"], 2)
    rows = (
        [
            row["method"],
            row["pacing"],
            f"{100 * row['loss']:g}%",
            f"{1000 * row['delay']:g}±{1000 * row['jitter']:g}ms",
            f"{row['solved']}/{row['runs']}",
            figure(row["seconds"], 3),
            f"{figure(row['low'], 3)}–{figure(row['high'], 3)}" if row["solved"] else "–",
            figure(row["rounds"]),
            figure(row["sent"]),
            *(cell(row) for cell in more.values()),
        ]
        for row in summary
    )
    headers = ["method", "pacing", "loss", "delay", "solved", "seconds", "10–90%", "rounds", "messages", *more]
    return table("Medians of the solved runs", headers, rows, 2)
