"""The Python API for experiments. docs/studies.md has examples."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from os import PathLike, fspath
from pathlib import Path
from threading import Event
from typing import Any

import numpy as np

from rot_net.api import _config, _problem
from rot_net.audit.result import Row
from rot_net.files.formats.topology import Topology
from rot_net.files.text import write_file
from rot_net.model.errors import InputError
from rot_net.prepare.config import FLAGS
from rot_net.prepare.flags import LOG
from rot_net.problem import Problem
from rot_net.report.chart import as_png, as_svg
from rot_net.report.studying import run_sweep, save_sweep
from rot_net.report.sweep_chart import sweep_chart
from rot_net.studies.grid import Axes, columns_among, grid

Given = Problem | str | PathLike[str]
USUAL_SEEDS = 10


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
    rows = run_sweep(points, None if out is None else Path(out), Event(), executor, progress)
    if out is not None:
        save_sweep(Path(out), rows)
    if failed := [row for row in rows if row["status"] == "failed"]:
        LOG.warning("%d of %d runs failed. The first: %s", len(failed), len(rows), failed[0]["reason"])
    return [{key: row[key] for key in columns_among(row)} for row in rows]


def plot(
    rows: Iterable[Row], path: str | PathLike[str], *, x: str = "loss", y: str = "seconds", log: bool = False
) -> None:
    """Draw one column of a sweep's rows against another, and save the chart as SVG or PNG.

    Each combination of the other conditions, such as each method, gets a line. `log` makes the y axis logarithmic.
    """
    suffix = Path(path).suffix.lower()
    if suffix not in (".svg", ".png"):
        raise InputError(f"{path}: a chart's file must end in .svg or .png.")
    chart = sweep_chart(list(rows), x, y, log)
    write_file(Path(path), as_svg(chart) if suffix == ".svg" else as_png("", [chart]))
