"""Draws charts with matplotlib, with no pyplot and no display.

Import this only to draw: matplotlib is slow to load, and containers do not have it.
"""

from collections.abc import Sequence
from io import BytesIO
from math import ceil
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.ticker import EngFormatter

from rot_net.files.text import write_file
from rot_net.model.errors import InputError
from rot_net.report.chart import Bars, Chart, LineSeries

# The formats, each with the metadata that would make the same figure give another file.
FORMATS: dict[str, dict[str, None]] = {".pdf": {"CreationDate": None}, ".png": {}, ".svg": {"Date": None}}
# Text stays text, and a PDF has no Type 3 font, which publishers refuse.
SAVING: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "rot_net", "pdf.fonttype": 42}
MARKERS = {
    "circle": "o",
    "square": "s",
    "triangle-up": "^",
    "diamond": "D",
    "triangle-down": "v",
    "cross": "P",
    "star": "*",
}
PRINT_DPI = 200
SCREEN_DPI = 110
FONT_SIZE = 9
PANEL_TITLE_LETTERS = 32  # on a line
# In inches:
ONE_CHART = (5.0, 3.4)
PANEL = (2.6, 2.6)
LEGEND_ROW = 0.2
LEGEND_KEY = 0.7
LETTER = 0.07


class NotebookFigure(Figure):
    """A notebook shows a plain figure only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        return _rendered(self, ".png", SCREEN_DPI)


def _rendered(figure: Figure, suffix: str, dpi: int) -> bytes:
    file = BytesIO()
    with rc_context(SAVING):
        figure.savefig(file, format=suffix[1:], dpi=dpi, metadata=FORMATS[suffix], bbox_inches="tight")
    return file.getvalue()


def check_format(path: Path) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path}: a chart's file must end in .pdf, .png or .svg.")


def save(figure: Figure, path: Path) -> None:
    write_file(path, _rendered(figure, path.suffix.lower(), PRINT_DPI))


def _write(text: Text, words: str) -> None:
    """A name with a dollar sign is no formula."""
    text.set_text("".join(letter for letter in words if letter.isprintable() or letter == "\n"))
    text.set_parse_math(False)
    text.set_usetex(False)


def _draw_series(ax: Axes, series: LineSeries | Bars) -> Any:
    """Returns its handle for a legend."""
    if isinstance(series, Bars):
        return ax.bar(series.x, series.y - series.base, series.width, series.base, color=series.colour)
    if series.band and len(series.x) == 1:  # A band would have no width.
        ax.vlines(series.x, *series.band, color=series.colour, linewidth=1)
    elif series.band:
        ax.fill_between(series.x, *series.band, color=series.colour, alpha=0.2, linewidth=0)
    marker = MARKERS[series.marker] if series.marker else None
    style: dict[str, Any] = {"linestyle": series.dash, "linewidth": 1.4, "marker": marker, "markersize": 4}
    return ax.plot(series.x, series.y, color=series.colour, markevery=series.marked, label=series.label, **style)[0]


def _draw_chart(ax: Axes, chart: Chart) -> dict[str, Any]:
    """Returns the handles for a legend, by their labels."""
    handles = {series.label: _draw_series(ax, series) for series in chart.series}
    if chart.log_y:
        ax.set_yscale("log")
    if chart.log_x:
        ax.set_xscale("log")
    elif chart.categories:
        names = [name for name, _ in chart.categories]
        ax.set_xticks(range(len(names)), names, rotation=90 if len(names) > 10 else 0, parse_math=False)
        for label, (_, colour) in zip(ax.get_xticklabels(), chart.categories, strict=True):
            label.set_color(colour)
    elif ax.get_xlim()[1] >= 10_000:  # Such numbers would run into each other.
        ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    _write(ax.title, chart.title)
    _write(ax.xaxis.label, chart.x_label)
    _write(ax.yaxis.label, chart.y_label)
    ax.set_axisbelow(True)
    ax.grid(color="0.9", linewidth=0.6)
    return {label: handle for label, handle in handles.items() if label}


def _add_legend(owner: Axes | Figure, handles: dict[str, Any], **placing: Any) -> None:
    if not handles:
        return
    # The labels are written afterwards, since matplotlib would leave out one that begins with an underscore.
    legend: Legend = owner.legend(list(handles.values()), ["-"] * len(handles), handlelength=2.8, **placing)
    for text, label in zip(legend.get_texts(), handles, strict=True):
        _write(text, label)


def _new_figure(size: tuple[float, float], rows: int, columns: int, shared: bool) -> tuple[Figure, list[Axes]]:
    figure = NotebookFigure(figsize=size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, sharex=shared, sharey=shared).flat)
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(which="both", labelsize=FONT_SIZE - 1)
        for text in (ax.title, ax.xaxis.label, ax.yaxis.label):
            text.set_fontsize(FONT_SIZE)
    return figure, axes


def draw_panels(charts: Sequence[Chart]) -> Figure:
    """Charts of one quantity, in a grid, with the same axes and one legend below them."""
    columns = 2 if len(charts) == 4 else min(len(charts), 3)
    rows = ceil(len(charts) / columns)
    width, height = ONE_CHART if len(charts) == 1 else (columns * PANEL[0], rows * PANEL[1])
    labels = {series.label for chart in charts for series in chart.series}
    entry_width = LEGEND_KEY + LETTER * max(map(len, labels))
    legend_columns = max(int(width / entry_width), 1)
    height += LEGEND_ROW * ceil(len(labels) / legend_columns)
    figure, axes = _new_figure((width, height), rows, columns, shared=True)
    handles: dict[str, Any] = {}
    for place, (ax, chart) in enumerate(zip(axes, charts, strict=False)):
        handles |= _draw_chart(ax, chart)
        if len(charts) > 1:
            _write(ax.title, fill(chart.title, PANEL_TITLE_LETTERS))
        ax.tick_params(labelbottom=True)
        ax.yaxis.label.set_visible(place % columns == 0)
    for ax in axes[len(charts) :]:
        ax.remove()
    _add_legend(figure, handles, loc="outside lower center", ncols=legend_columns, frameon=False, fontsize=FONT_SIZE)
    return figure


def draw_side_by_side(title: str, charts: Sequence[Chart]) -> Figure:
    """Charts of different quantities, each with its own legend below it."""
    figure, axes = _new_figure((ONE_CHART[0] * len(charts), ONE_CHART[1] + 1), 1, len(charts), shared=False)
    figure.suptitle(title, parse_math=False)
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2), "ncols": 2}
    for ax, chart in zip(axes, charts, strict=True):
        _add_legend(ax, _draw_chart(ax, chart), frameon=False, fontsize=FONT_SIZE - 1, **below)
    return figure


def draw_into(given: Any, charts: Sequence[Chart]) -> Figure:
    """On the user's own axes, of which there is one for each chart."""
    axes = np.ravel(np.array(given, object)).tolist()
    if not all(isinstance(ax, Axes) for ax in axes):
        raise InputError(f"ax: expected matplotlib's Axes, or a list of them, not {type(given).__name__}.")
    if len(axes) != len(charts):
        raise InputError(
            f"ax: the figure has {len(charts)} panel(s), but {len(axes)} Axes were given. "
            "Give one for each panel, or keep only the rows of one condition."
        )
    handles: dict[str, Any] = {}
    for ax, chart in zip(axes, charts, strict=True):
        handles |= _draw_chart(ax, chart)
    _add_legend(axes[0], handles, fontsize="small")
    figure: Figure = axes[0].figure.figure  # A subfigure's `figure` is the whole one.
    return figure
