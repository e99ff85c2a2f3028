"""A sweep's charts: one column against another, and the gap as it closes. A line is a median, with a band."""

from collections import defaultdict
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from rot_net.audit.result import Row
from rot_net.jit import Floats
from rot_net.model.errors import InputError, unknown
from rot_net.prepare.config import PYTHON_OPTIONS
from rot_net.report.chart import BLUE, DASHES, MARKERS, Chart, LineSeries, method_colour
from rot_net.studies.grid import conditions_of

AXIS_LABELS = {
    "seconds": "simulated seconds",
    "delay": "delay, s",
    "jitter": "jitter, s",
    "compute": "time of a step, s",
    "sent": "messages",
    "payload_bytes": "payload, bytes",
    "value": "value of the best audit",
    "gap": "gap of the best audit",
    "last_value": "value of the last audit",
    "last_gap": "gap of the last audit",
    "privacy": "ε",
}
PROGRESS_COLUMNS = ("rounds", "seconds", "payload_bytes", "bytes")
BAND = (0.1, 0.5, 0.9)
LOG_FLOOR = 1e-12  # where a logarithmic axis shows 0
MOST_POINTS = 400  # of a line
MARKERS_ON_A_CURVE = 5


def condition_words(key: str, value: Any) -> str:
    if value is None:
        return "no privacy" if key == "privacy" else ""
    if key in ("method", "pacing", "problem"):
        return str(value)
    if not isinstance(value, Real):
        return f"{key} {value}"
    number = float(value)
    if key == "loss":
        return f"loss {100 * number:.10g}%"
    if key in ("delay", "jitter", "compute"):
        return f"{key} {1000 * number:.10g} ms"
    return f"{'ε' if key == 'privacy' else key} {number:.10g}"


def varied_conditions(rows: Sequence[Row]) -> list[str]:
    return [key for key in conditions_of(rows) if len({row.get(key) for row in rows}) > 1]


def _grouped(rows: Sequence[Row], keys: Sequence[str]) -> dict[str, list[Row]]:
    """By the words for these conditions."""
    by_values = defaultdict(list)
    for row in rows:
        by_values[tuple(row.get(key) for key in keys)].append(row)
    groups: defaultdict[str, list[Row]] = defaultdict(list)
    for values, group in by_values.items():
        groups[", ".join(filter(None, map(condition_words, keys, values)))] += group
    return groups


def _empty_lines(groups: dict[str, list[Row]]) -> dict[str, LineSeries]:
    """The colour is the method's. Dashes and markers tell its lines apart, and all lines in black and white."""
    lines = {}
    for place, (label, rows) in enumerate(groups.items()):
        method = rows[0].get("method")
        colour = BLUE if method is None else method_colour(str(method))
        dash = DASHES[place % len(DASHES)]
        lines[label] = LineSeries(
            label or str(method or ""), colour, [], [], dash, marker=MARKERS[place % len(MARKERS)]
        )
    return lines


def has_numbers(row: Row, *keys: str) -> bool:
    return all(row.get(key) is not None and np.isfinite(row[key]) for key in keys)


def _check_column(rows: Sequence[Row], argument: str, key: str) -> None:
    if not any(key in row for row in rows):
        raise InputError(f"{argument}: {unknown('column', key, rows[0])}")
    if any(isinstance(row.get(key), str) for row in rows):
        raise InputError(f'{argument}: the column "{key}" holds text. Choose one of numbers.')


def _median_line(line: LineSeries, runs: Sequence[Row], x: str, y: str, floor: float) -> LineSeries:
    values = defaultdict(list)
    for run in runs:
        if has_numbers(run, x, y):
            values[run[x]].append(max(run[y], floor))
    xs = sorted(values)
    low, median, high = np.reshape([np.quantile(values[one], BAND) for one in xs], (-1, len(BAND))).T
    remarks = []
    if unsolved := sum(run.get("status", "solved") != "solved" for run in runs):
        remarks.append(f"{unsolved} of {len(runs)} unsolved")
    if missing := len(runs) - sum(map(len, values.values())):
        remarks.append(f"{missing} with no value")
    label = f"{line.label} ({', '.join(remarks)})".strip() if remarks else line.label
    return line._replace(label=label, x=xs, y=median, band=(low, high))


def sweep_chart(rows: Sequence[Row], x: str, y: str, log_y: bool) -> Chart:
    """A line for each combination of the other conditions. The legend counts the runs with no finite x and y."""
    _check_column(rows, "x", x)
    _check_column(rows, "y", y)
    if not any(has_numbers(row, x, y) for row in rows):
        raise InputError(f"plot: no row has a number for both {x} and {y}.")
    chart = Chart("Medians, with the 10th to the 90th percentile", AXIS_LABELS.get(x, x), AXIS_LABELS.get(y, y), log_y)
    groups = _grouped(rows, [key for key in varied_conditions(rows) if key not in (x, y)])
    for label, line in _empty_lines(groups).items():
        chart.series.append(_median_line(line, groups[label], x, y, LOG_FLOOR if log_y else -np.inf))
    return chart


def _runs(audits: Sequence[Row], x: str) -> list[Floats]:
    """For each seed, a row of x in order, and a row of the gap's logarithm."""
    by_seed = defaultdict(list)
    for audit in audits:
        if has_numbers(audit, x, "gap"):
            by_seed[audit.get("seed")].append((audit[x], np.log10(max(audit["gap"], LOG_FLOOR))))
    return [np.array(sorted(points, key=lambda point: point[0])).T for points in by_seed.values()]


def _convergence_line(line: LineSeries, audits: Sequence[Row], x: str) -> LineSeries:
    """It begins once every run has had an audit. A run that has ended counts with its last gap."""
    runs = _runs(audits, x)
    seeds = len({audit.get("seed") for audit in audits})
    if len(runs) < seeds:
        line = line._replace(label=f"{line.label} ({seeds - len(runs)} of {seeds} runs with no value)")
    elif missing := sum(not has_numbers(audit, x, "gap") for audit in audits):
        line = line._replace(label=f"{line.label} ({missing} of {len(audits)} audits with no value)")
    if not runs:
        return line
    xs = np.unique(np.concatenate([run[0] for run in runs]))
    xs = xs[xs >= max(run[0, 0] for run in runs)]
    xs = xs[np.linspace(0, len(xs) - 1, min(len(xs), MOST_POINTS)).round().astype(int)]
    gaps = [10 ** np.interp(xs, run[0], run[1]) for run in runs]
    low, median, high = np.quantile(gaps, BAND, axis=0)
    marked = np.unique(np.searchsorted(xs, np.linspace(xs[0], xs[-1], MARKERS_ON_A_CURVE))).tolist()
    return line._replace(x=xs, y=median, band=(low, high), marked=marked)


def _is_of_method(condition: str) -> bool:
    """Whether it says how a method runs, as its own parameters do, and not what the method faces."""
    return condition in ("method", "pacing", "eta") or condition not in (*PYTHON_OPTIONS, "problem", "lie")


def convergence_charts(curves: Sequence[Row], x: str) -> list[Chart]:
    """A chart for each problem and network, with a line for each way to run a method."""
    if x not in PROGRESS_COLUMNS:
        raise InputError(f"x: {unknown('column', x, PROGRESS_COLUMNS)}")
    _check_column(curves, "x", x)
    _check_column(curves, "study", "gap")
    if not any(has_numbers(audit, x, "gap") for audit in curves):
        raise InputError(f"x: no audit has both a gap and {x}. Choose another x, or run the sweep again.")
    if x == "seconds" and not any(audit.get(x) for audit in curves):
        raise InputError('x: no simulated time passed in these runs. Give the sweep a delay, or use x="rounds".')
    varied = varied_conditions(curves)
    of_lines = [key for key in varied if _is_of_method(key)]
    lines = _empty_lines(_grouped(curves, of_lines))
    charts = []
    for title, panel in _grouped(curves, [key for key in varied if key not in of_lines]).items():
        chart = Chart(title, AXIS_LABELS.get(x, x), "relative gap at each audit", log_y=True)
        chart.series += [
            _convergence_line(lines[label], audits, x) for label, audits in _grouped(panel, of_lines).items()
        ]
        charts.append(chart)
    return charts
