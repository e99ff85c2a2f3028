"""What a sweep's report shows, in order: the comparison that was asked for, the table, and how the gaps closed."""

from collections.abc import Sequence
from numbers import Real

import numpy as np

from rot_net.audit.result import Row
from rot_net.report.chart import Chart, LineSeries
from rot_net.report.sweep_chart import (
    AXIS_LABELS,
    PROGRESS_COLUMNS,
    condition_words,
    convergence_charts,
    has_numbers,
    sweep_chart,
    varied_conditions,
)
from rot_net.report.sweeps import summarise
from rot_net.studies.grid import conditions_of

MOST_PANELS = 12
HEADINGS = {
    "seconds": "Time until the run ended",
    "rounds": "Rounds until the run ended",
    "payload_bytes": "Payload",
    "last_gap": "Gap of the last audit",
    "true_value": "The plan's true worth",
    "neighbour_error": "A curious neighbour's error",
}
PRIVACY_LABELS = {"true_value": "true value", "neighbour_error": "error in the sources' utilities"}


def _plain(chart: Chart) -> Row:
    """As JSON."""
    lines = []
    for line in chart.series:
        assert isinstance(line, LineSeries)
        arrays = {key: np.asarray(getattr(line, key)).tolist() for key in ("x", "y", "band")}
        lines.append(line._asdict() | arrays)
    return vars(chart) | {"series": lines}


def _privacy_chart(rows: Sequence[Row], y: str) -> Chart:
    """The runs with no privacy have no ε, so they are drawn as a level line."""
    private = [row for row in rows if row["privacy"] is not None]
    chart = sweep_chart(private, "privacy", y, log_y=False)
    epsilons = [row["privacy"] for row in private]
    ends = (min(epsilons), max(epsilons))
    level = [row | {"privacy": end} for row in rows if row["privacy"] is None and has_numbers(row, y) for end in ends]
    for line in sweep_chart(level, "privacy", y, log_y=False).series if level else ():
        assert isinstance(line, LineSeries)
        name = line.label.partition(" (")[0]
        chart.series.append(line._replace(label=f"{name}, no privacy", dash="dotted", marker=None))
    chart.y_label = PRIVACY_LABELS[y]
    chart.log_x = True
    return chart


def _is_axis(rows: Sequence[Row], condition: str) -> bool:
    values = {row[condition] for row in rows} - {None}
    return len(values) > 1 and all(isinstance(value, Real) for value in values)


def _comparisons(rows: Sequence[Row]) -> list[Row]:
    """Two charts for each number that was varied: what the runs cost, and what came of them."""
    cost = "seconds" if any(row["seconds"] for row in rows) else "rounds"
    result = "payload_bytes" if all(row["status"] == "solved" for row in rows) else "last_gap"
    charts = []
    for x in sorted(varied_conditions(rows), key=lambda key: key != "privacy"):
        for y in PRIVACY_LABELS if x == "privacy" else (cost, result) if _is_axis(rows, x) else ():
            if any(has_numbers(row, x, y) for row in rows):
                chart = _privacy_chart(rows, y) if x == "privacy" else sweep_chart(rows, x, y, y == "last_gap")
                chart.title = f"{HEADINGS[y]}, against {x}"
                charts.append(_plain(chart) | {"id": y if x == "privacy" else f"{y}-against-{x}"})
    return charts


def _convergence(curves: Sequence[Row]) -> list[Row]:
    """The panels for each x axis that the reader can choose."""
    choices = []
    # Time comes first, since faults do not change the rounds of lockstep.
    for x in sorted(PROGRESS_COLUMNS, key=lambda key: key != "seconds"):
        if any(audit[x] and has_numbers(audit, x, "gap") for audit in curves):
            charts = convergence_charts(curves, x)
            panels = [_plain(chart) for chart in charts[:MOST_PANELS]]
            choices.append({"label": AXIS_LABELS.get(x, x), "panels": panels, "count": len(charts)})
    return choices


def sweep_view(rows: Sequence[Row], curves: Sequence[Row]) -> Row:
    varied = varied_conditions(rows)
    fixed = [condition_words(key, rows[0][key]) for key in conditions_of(rows) if rows and key not in varied]
    summary = summarise(rows)
    for row in summary:
        row["names"] = [condition_words(key, row[key]).removeprefix(f"{key} ") for key in varied]
    return {
        "sweep": summary,
        "varied": varied,
        "fixed": list(filter(None, fixed)),
        "has_lies": any("lie" in row for row in rows),
        "comparisons": _comparisons(rows),
        "convergence": _convergence(curves),
    }
