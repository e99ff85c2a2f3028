"""A sweep's rows: as CSV, and summarised by their medians and spread."""

import csv
import io
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from rich.table import Table

from rot_net.audit.result import Row
from rot_net.files.sheets import open_sheet
from rot_net.files.text import Reading
from rot_net.model.errors import InputError
from rot_net.report.terminal import table
from rot_net.report.words import figure

CONDITIONS = ("method", "pacing", "loss", "delay", "jitter")
COLUMNS = (*CONDITIONS, "seed", "status", "seconds", "rounds", "value", "gap", "sent", "dropped", "bytes")
_TEXT = ("method", "pacing", "status")


def sweep_csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def read_sweep(path: Path) -> list[Row]:
    (_, header), *rows = open_sheet(path, Reading()).rows()
    try:
        written = [dict(zip(header, cells, strict=True)) for _, cells in rows]
        return [{key: row[key] if key in _TEXT else float(row[key] or "nan") for key in COLUMNS} for row in written]
    except (KeyError, ValueError) as error:
        raise InputError(f"{path}: this is not a sweep as rot-net writes it ({error}).") from error


def summarise(rows: Sequence[Row]) -> list[Row]:
    """One row for each condition. Times, rounds and messages are of its solved runs."""
    groups: defaultdict[tuple[object, ...], list[Row]] = defaultdict(list)
    for row in rows:
        groups[tuple(row[key] for key in CONDITIONS)].append(row)
    summary = []
    for condition, runs in groups.items():
        solved = [run for run in runs if run["status"] == "solved"]

        def quantile(key: str, share: float, solved: list[Row] = solved) -> float | None:
            return float(np.quantile([run[key] for run in solved], share)) if solved else None

        summary.append(
            dict(zip(CONDITIONS, condition, strict=True))
            | {
                "runs": len(runs),
                "solved": len(solved),
                "seconds": quantile("seconds", 0.5),
                "low": quantile("seconds", 0.1),
            }
            | {"high": quantile("seconds", 0.9), "rounds": quantile("rounds", 0.5), "sent": quantile("sent", 0.5)}
        )
    return summary


def sweep_table(summary: Sequence[Row]) -> Table:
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
        ]
        for row in summary
    )
    headers = ["method", "pacing", "loss", "delay", "solved", "seconds", "10–90%", "rounds", "messages"]
    return table("Medians of the solved runs", headers, rows, 2)
