"""Puts a page together from the files in web/: whole in one file for a report, or by reference for the live page."""

import re
from base64 import b64encode
from importlib.util import find_spec
from pathlib import Path
from string import Template

import orjson

from rot_net.audit.result import Outcome, Row
from rot_net.files.formats.results import read_trace
from rot_net.files.text import write_file
from rot_net.model.errors import InputError
from rot_net.report.view import stretch_of, view_of

WEB = Path(__file__).parent / "web"
DRAWING = ("draw.js", "network.js", "charts.js")
MOST_PLAN_BYTES = 2 << 20  # A larger plan stays in plan.csv alone.


def plotly_script() -> Path:
    """Found without importing Plotly, of which nothing else is used."""
    spec = find_spec("plotly")
    for folder in (spec and spec.submodule_search_locations) or ():
        return Path(folder) / "package_data" / "plotly.min.js"
    raise InputError("the page needs the plotly package. Install it with `pip install plotly`.")


def page(title: str, data: Row, scripts: tuple[str, ...], inline: bool) -> str:
    # With every "<" escaped, no name can close the script element that holds the data.
    escaped = orjson.dumps(data).decode().replace("<", "\\u003c")
    own = "\n".join((WEB / name).read_text(encoding="utf-8") for name in (*DRAWING, *scripts))
    library = (
        f"<script>{plotly_script().read_text(encoding='utf-8')}</script>"
        if inline
        else '<script src="plotly.js"></script>'
    )
    return Template((WEB / "page.html").read_text(encoding="utf-8")).substitute(
        title=title, style=(WEB / "style.css").read_text(encoding="utf-8"), data=escaped, library=library, script=own
    )


def report_title(folder: Path) -> str | None:
    """Which kind of page the folder's report.html is: Report, Sweep or Assessment. None if it is not one of ours."""
    try:
        with (folder / "report.html").open("rb") as file:
            found = re.search(rb"<title>rot_net: (\w+)</title>", file.read(2000))
    except OSError:
        return None
    return found[1].decode() if found else None


def write_report(folder: Path, outcome: Outcome, trace: Path | None = None, start: float = 0.0) -> None:
    plan = folder / "plan.csv"
    data: Row = {"view": view_of(outcome), "download": "plan.csv"}
    if plan.is_file() and plan.stat().st_size <= MOST_PLAN_BYTES:
        data["download"] = "data:text/csv;base64," + b64encode(plan.read_bytes()).decode()
    if trace:
        try:
            data["trace"] = stretch_of(read_trace(trace), start)
        except (KeyError, TypeError) as error:
            raise InputError(f"{trace}: a record has no time.") from error
    write_file(folder / "report.html", page("Report", data, ("sequence.js", "report.js"), inline=True))


def write_sweep_report(folder: Path, rows: list[Row], curves: list[Row]) -> None:
    from rot_net.report.sweep_report import sweep_view  # A service's live page needs nothing of the studies.

    data = sweep_view(rows, curves)
    write_file(folder / "report.html", page("Sweep", data, ("sweep.js",), inline=True))


def write_assessment_report(folder: Path, assessment: Row) -> None:
    write_file(folder / "report.html", page("Assessment", assessment, ("frontier.js",), inline=True))
