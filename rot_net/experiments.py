"""The Python API for experiments. docs/studies.md has examples."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from os import PathLike, fspath
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from rot_net.api import _config, _problem
from rot_net.audit.result import Row
from rot_net.files.formats.topology import Topology
from rot_net.model.errors import InputError
from rot_net.prepare.config import FLAGS
from rot_net.prepare.flags import LOG
from rot_net.problem import Problem
from rot_net.report.chart import Chart
from rot_net.report.studying import run_sweep, save_sweep
from rot_net.report.sweep_chart import convergence_charts, sweep_chart
from rot_net.report.sweeps import curves_of, read_curves, read_sweep
from rot_net.studies.grid import Axes, columns_among, grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes as PlotAxes
    from matplotlib.figure import Figure


class DataFrame(Protocol):
    def to_dict(self, *arguments: Any, **options: Any) -> Any: ...


File = str | PathLike[str]
Given = Problem | File
Study = Iterable[Row] | DataFrame | File
USUAL_SEEDS = 10
X_NAMES = {"time": "seconds", "payload": "payload_bytes"}


class SweepRow(dict[str, Any]):
    """A run's columns. Its audits go with it, so that any selection of the rows can be given to `plot_convergence`."""

    curve: Sequence[Row] = ()


def _public_row(run: Row) -> SweepRow:
    row = SweepRow({key: run[key] for key in columns_among(run)})
    row.curve = run["curve"]
    return row


def _is_list(value: object) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)


def _values(given: Any) -> list[Any]:
    """One value or many, as a list of plain ones."""
    values = given if _is_list(given) else [given]
    return [value.item() if isinstance(value, np.generic) else value for value in values]


def _parted(given: Mapping[str, Any]) -> tuple[Row, dict[str, list[Any]]]:
    """Those with one value, and those with a list."""
    fixed = {name: _values(value)[0] for name, value in given.items() if not _is_list(value)}
    varied = {name: _values(value) for name, value in given.items() if _is_list(value)}
    return fixed, varied


def _named(problems: Given | Iterable[Given] | Mapping[str, Given]) -> dict[str, Topology]:
    if not isinstance(problems, Mapping):
        listed = _values(problems)
        names = [f"problem {place}" if isinstance(one, Problem) else fspath(one) for place, one in enumerate(listed, 1)]
        problems = dict(zip(names, listed, strict=True))
    if not problems:
        raise InputError("problems: the list is empty. Give at least one.")
    return {str(name): _problem(problem)._topology for name, problem in problems.items()}


def _check_options(options: Row) -> None:
    if options.pop("runtime", "virtual") != "virtual":
        raise InputError("runtime: a sweep runs on the simulated clock. For real time, call negotiate in a loop.")
    for name in options:
        if name in FLAGS and "sweep" not in FLAGS[name].commands:
            raise InputError(f"{name} does not go with a sweep. Leave it out, or call negotiate.")
    if not isinstance(options.get("parameters", {}), Mapping):
        raise InputError('parameters: give a value or a list for each name, as in {"step": [0.1, 0.2]}.')


def _seeds(count: int | None, listed: list[int] | None) -> range | list[int]:
    if listed is not None and count is not None:
        raise InputError("seeds counts up from one seed, so it does not go with a list of them. Leave one out.")
    if not isinstance(count, int | np.integer | None):
        raise InputError(f"seeds is how many there are, not {count!r}. Give a list as seed=.")
    return range(USUAL_SEEDS if count is None else count) if listed is None else listed


def sweep(
    problems: Given | Iterable[Given] | Mapping[str, Given],
    *,
    seeds: int | None = None,
    out: str | PathLike[str] | None = None,
    executor: Executor | None = None,
    progress: bool = True,
    **options: Any,
) -> list[Row]:
    """Run every combination on the simulated clock, and return a row for each run, with the columns of sweep.csv.

    The options are those of `negotiate`, and `lie`. Any may be a list, as may each value of `parameters`. Each
    combination runs with `seeds` seeds, 10 by default. `out` is a folder in which the study is saved, and resumed.
    The runs use every core, or else `executor`.
    """
    if not isinstance(executor, Executor | None):
        raise InputError("executor: expected a concurrent.futures executor. With Dask, give client.get_executor().")
    options = {name: value for name, value in options.items() if value is not None}
    _check_options(options)
    lies = _values(options.pop("lie", []))
    privacies = [epsilon for epsilon in _values(options.pop("privacy", [])) if epsilon is not None]
    fixed_parameters, varied_parameters = _parted(options.pop("parameters", {}))
    fixed, varied = _parted(options)
    offsets = _seeds(seeds, varied.pop("seed", None))
    varied = {name: [getattr(_config({name: value}), name) for value in values] for name, values in varied.items()}
    axes = Axes(offsets, varied, varied_parameters, lies, privacies)
    points = grid(_named(problems), _config(fixed | {"parameters": fixed_parameters}), axes, LOG.warning)
    rows = run_sweep(points, None if out is None else Path(out), Event(), executor, LOG.warning, progress)
    if out is not None:
        save_sweep(Path(out), rows)
    if failed := [row for row in rows if row["status"] == "failed"]:
        LOG.warning("%d of %d runs failed. The first: %s", len(failed), len(rows), failed[0]["reason"])
    return [_public_row(row) for row in rows]


def _given_rows(given: Any, argument: str) -> list[Row]:
    """From rows or a data frame. pandas writes an empty cell as NaN, which would equal no other."""
    if hasattr(given, "to_dicts"):
        given = given.to_dicts()
    elif hasattr(given, "to_dict"):
        given = given.to_dict("records")
    rows = list(given) if _is_list(given) else None
    if rows is None or not all(isinstance(row, Mapping) for row in rows):
        raise InputError(f"{argument}: expected a sweep's rows, a data frame of them, or the folder of a study.")
    return [
        {
            key: None if isinstance(value, float | np.floating) and np.isnan(value) else value
            for key, value in row.items()
        }
        | ({"curve": row.curve} if isinstance(row, SweepRow) else {})
        for row in rows
    ]


def _study_file(study: File, name: str) -> Path:
    path = Path(study)
    file = path / name if path.is_dir() else path
    if not file.is_file():
        raise InputError(f"{file}: there is no such file. A sweep writes {name} when its `out` is a folder.")
    return file


def _curves(study: Study) -> list[Row]:
    if isinstance(study, str | PathLike):
        rows = read_curves(_study_file(study, "curves.csv"))
    else:
        rows = _given_rows(study, "study")
    if all("curve" in row for row in rows):
        return curves_of(rows)
    if any("status" in row for row in rows):
        raise InputError(
            "study: these rows say only how each run ended. "
            "Give the rows as `sweep` returned them, the study's folder, or the rows of its curves.csv."
        )
    return rows


def _draw(charts: list[Chart], path: File | None, ax: "PlotAxes | Iterable[PlotAxes] | None") -> "Figure":
    from rot_net.report import drawing

    if path is not None:
        drawing.check_format(Path(path))
    figure = drawing.draw_panels(charts) if ax is None else drawing.draw_into(ax, charts)
    if path is not None:
        drawing.save(figure, Path(path))
    return figure


def plot(
    rows: Study,
    path: File | None = None,
    *,
    x: str = "loss",
    y: str = "seconds",
    log: bool = False,
    ax: "PlotAxes | None" = None,
) -> "Figure":
    """Draw one column of a sweep's rows against another, and return the matplotlib figure.

    `rows` may also be a data frame, or a study's folder. Each combination of the other conditions, such as each method,
    gets a median and a band. `log` makes the y axis logarithmic. `path` is a PDF, PNG or SVG file to save it in.
    """
    runs = read_sweep(_study_file(rows, "sweep.csv")) if isinstance(rows, str | PathLike) else _given_rows(rows, "rows")
    if not runs:
        raise InputError("plot: there are no rows.")
    return _draw([sweep_chart(runs, x, y, log)], path, ax)


def plot_convergence(
    study: Study, path: File | None = None, *, x: str = "rounds", ax: "PlotAxes | Iterable[PlotAxes] | None" = None
) -> "Figure":
    """Draw each audit's gap against "rounds", "seconds", "payload_bytes" or "bytes", and return the matplotlib figure.

    `study` is the rows that `sweep` returned, its folder, or its curves.csv as a file, rows or a data frame.
    Each method gets a median and a band, and each condition a panel. `ax` has one Axes for each panel.
    `path` is a PDF, PNG or SVG file to save the figure in.
    """
    curves = _curves(study)
    if not curves:
        raise InputError("study: it has no audit to draw. There are no runs, or all ended before their first audit.")
    return _draw(convergence_charts(curves, X_NAMES.get(x, x)), path, ax)
