"""Saves a result in a folder, in place of all that an earlier result left there."""

from importlib.util import find_spec
from pathlib import Path

from rot_net.audit.result import Outcome
from rot_net.files.formats.results import is_trace, write_result
from rot_net.files.staging import Stage
from rot_net.report.html import report_title, write_report
from rot_net.report.workbook import free_workbook_name, workbooks_of_ours, write_workbook

TRACE = "trace.jsonl"  # `rot-net report` takes a trace of this name for the result's own.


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
