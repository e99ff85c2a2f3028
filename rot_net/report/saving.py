"""Saves a result and its workbook in a folder, in place of all that an earlier result left there."""

import re
import zipfile
from collections.abc import Iterable
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from rot_net.audit.result import Outcome
from rot_net.files.formats.results import is_trace, write_result
from rot_net.files.staging import Stage
from rot_net.report.html import report_title, write_report
from rot_net.report.words import price_rows, sentences
from rot_net.report.xlsx import AUTHOR, write_sheets

MOST_ROWS = 20_000
MOST_PRICES = 2000  # plan.csv and result.json have them all
MOST_MATRIX_CELLS = 40_000
MOST_MATRIX_COLUMNS = 1000
TRACE = "trace.jsonl"  # `rot-net report` takes a trace of this name for the result's own.


def _is_ours(path: Path) -> bool:
    """Whether nobody has saved it since it was written here."""
    try:
        with zipfile.ZipFile(path) as archive:
            return f">{AUTHOR}</cp:lastModifiedBy>".encode() in archive.read("docProps/core.xml")
    except (OSError, KeyError, zipfile.BadZipFile):
        return False


def _sheets(outcome: Outcome) -> dict[str, Iterable[list[Any]]]:
    layout = outcome.layout
    amounts = outcome.amounts
    reduced = outcome.reduced_costs
    sheets: dict[str, Iterable[list[Any]]] = {}
    if len(layout.sources) * len(layout.targets) <= MOST_MATRIX_CELLS and len(layout.targets) <= MOST_MATRIX_COLUMNS:
        matrix = np.full((len(layout.sources), len(layout.targets)), None, object)
        matrix[layout.source, layout.target] = amounts.tolist()
        sent = np.bincount(layout.source, amounts, len(matrix))
        received = np.bincount(layout.target, amounts, len(layout.targets))
        rows = [[name, *cells, total] for name, cells, total in zip(layout.sources, matrix, sent.tolist(), strict=True)]
        sheets["Plan"] = [[None, *layout.targets, "Total"], *rows, ["Total", *received.tolist(), float(amounts.sum())]]

    def listed(edges: np.ndarray, header: str, values: np.ndarray, most: int) -> list[list[Any]]:
        rows: list[list[Any]] = [[*layout.ends(edge), float(values[edge])] for edge in edges[:most]]
        if len(edges) > most:
            rows.append([f"and {len(edges) - most:,} more: see plan.csv and result.json"])
        return [["source", "target", header], *rows]

    sheets["List"] = listed(np.flatnonzero(amounts), "amount", amounts, MOST_ROWS)
    if reduced is not None:
        prices = [
            [row["node"], row["role"], row["bound"], row["price"], "yes" if row["unique"] else "no"]
            for row in price_rows(outcome, MOST_PRICES)
        ]
        sheets["Shadow prices"] = [["node", "role", "bound", "one more unit changes the value by", "unique"], *prices]
        sheets["Reduced costs"] = listed(
            np.argsort(np.abs(reduced), kind="stable")[np.count_nonzero(reduced == 0) :],
            "reduced cost",
            reduced,
            MOST_PRICES,
        )
    figures = [[key, getattr(outcome, key)] for key in ("value", "bound", "gap")]
    return sheets | {
        "Summary": [["status", outcome.status.value], *figures, [], *([line] for line in sentences(outcome))]
    }


def workbooks_of_ours(folder: Path) -> list[Path]:
    """Those that an earlier run wrote here, and that nobody has saved or renamed since."""
    named = (path for path in folder.glob("plan*.xlsx") if re.fullmatch(r"plan(-[1-9]\d{0,3})?", path.stem))
    return [path for path in named if _is_ours(path)]


def free_workbook_name(folder: Path) -> str:
    """A plan.xlsx that is the user's own, or that the user has saved since, stays. The new one then gets a number."""
    paths = (folder / (f"plan-{number}.xlsx" if number > 1 else "plan.xlsx") for number in count(1))
    return next(path.name for path in paths if not path.exists() or _is_ours(path))


def write_workbook(folder: Path, outcome: Outcome, name: str = "plan.xlsx") -> None:
    """The plan as a matrix and as a list, the shadow prices and the summary."""
    write_sheets(folder / name, _sheets(outcome))


def stage_result(stage: Stage, outcome: Outcome, trace: Path | None = None, report: bool = True) -> str | None:
    """Returns the workbook's name, or None where openpyxl is missing, as in a container.

    Without `report`, one is written only in place of an earlier result's.
    """
    folder = stage.folder
    write_result(stage.draft, outcome)
    if report or report_title(folder) == "Report":
        write_report(stage.draft, outcome, trace)
    stage.outdated += workbooks_of_ours(folder)
    if _is_earlier_trace(folder / TRACE, folder / "result.json"):
        stage.outdated.append(folder / TRACE)
    if not find_spec("openpyxl"):
        return None
    name = free_workbook_name(folder)
    write_workbook(stage.draft, outcome, name)
    return name


def _is_earlier_trace(trace: Path, result: Path) -> bool:
    """Whether it belongs to the result that is being replaced. A newer one may be the new result's."""
    return result.is_file() and is_trace(trace) and trace.stat().st_mtime_ns <= result.stat().st_mtime_ns
