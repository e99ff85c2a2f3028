"""One column of a sweep's rows against another, as a chart."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import cycle, product

import numpy as np

from rot_net.audit.result import Row
from rot_net.model.errors import InputError, unknown
from rot_net.report.chart import DASHES, Chart, LineSeries
from rot_net.report.words import figure
from rot_net.studies.grid import conditions_among

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")  # for colour-blind eyes too
AXIS_LABELS = {"seconds": "simulated seconds", "delay": "delay, s", "jitter": "jitter, s", "sent": "messages"}


def _words(key: str, value: object) -> str:
    if key in ("method", "pacing", "problem"):
        return str(value)
    return f"{key} {figure(value) if isinstance(value, float) else value}"


def _groups(rows: Sequence[Row], x: str) -> dict[str, list[Row]]:
    """The rows of each line, by the words for the other conditions that vary."""
    varying = [key for key in conditions_among(rows[0]) if key != x and len({row.get(key) for row in rows}) > 1]
    groups = defaultdict(list)
    for row in rows:
        groups[", ".join(_words(key, row[key]) for key in varying if row.get(key) is not None)].append(row)
    return groups


def _line(label: str, runs: Sequence[Row], x: str, y: str, style: tuple[str, str]) -> LineSeries:
    values = defaultdict(list)
    for run in runs:
        values[run[x]].append(run[y])
    xs = sorted(values)
    low, median, high = np.array([np.quantile(values[one], (0.1, 0.5, 0.9)) for one in xs]).T
    if unsolved := sum(run.get("status", "solved") != "solved" for run in runs):
        label = f"{label} ({unsolved} of {len(runs)} unsolved)".strip()
    dash, colour = style
    return LineSeries(label, colour, xs, median, dash, spread=(low, high))


def sweep_chart(rows: Sequence[Row], x: str, y: str, logarithmic: bool) -> Chart:
    """A line for each combination of the other conditions. A run without a finite x and y has no place on it."""
    if not rows:
        raise InputError("plot: there are no rows.")
    for name, key in (("x", x), ("y", y)):
        if key not in rows[0]:
            raise InputError(f"{name}: {unknown('column', key, rows[0])}")
        if any(isinstance(row[key], str) for row in rows):
            raise InputError(f'{name}: the column "{key}" holds text. Choose one of numbers.')
    drawn = [row for row in rows if all(row[key] is not None and np.isfinite(row[key]) for key in (x, y))]
    if not drawn:
        raise InputError(f"plot: no row has a number for both {x} and {y}.")
    title = "Medians, with the 10th to the 90th percentile"
    if len(drawn) < len(rows):
        title += f" ({len(rows) - len(drawn)} runs have no value)"
    chart = Chart(title, AXIS_LABELS.get(x, x), AXIS_LABELS.get(y, y), logarithmic)
    for (label, runs), style in zip(_groups(drawn, x).items(), cycle(product(DASHES, COLOURS))):
        chart.series.append(_line(label, runs, x, y, style))
    return chart
