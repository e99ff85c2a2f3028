"""Line and bar charts as SVG, or as PNG drawn with Pillow. A plotting library would add 80 MB to the install."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from html import escape
from math import ceil, floor, log10
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from PIL import Image, ImageDraw, ImageFont

WIDTH = 715  # of one chart
HEIGHT = 620
FINE = 2  # A chart is drawn so many times as large, to smooth its lines.
LEFT = 85
RIGHT = 25
TOP = 85
BOTTOM = 175
BASE = HEIGHT - BOTTOM  # where the x axis is
LEGEND = BASE + 78  # where its first row is
LEGEND_ROW = 20
LONGEST_HALF_LABEL = 40  # characters
DASHES = {"solid": (1e9, 0), "dashed": (9, 6), "dotted": (2.5, 4)}


class LineSeries(NamedTuple):
    label: str
    colour: str
    x: Any
    y: Any
    dash: str = "solid"
    spread: tuple[Any, Any] | None = None  # the low and high ends of a bar through each point


class Bars(NamedTuple):
    label: str
    colour: str
    x: Any
    y: Any  # the tops
    base: Any
    width: float


@dataclass
class Chart:
    title: str
    x_label: str
    y_label: str
    logarithmic: bool = False
    series: list[LineSeries | Bars] = field(default_factory=list)
    categories: list[tuple[str, str]] = field(default_factory=list)  # the label and the colour at x = 0, 1, 2, ...


def _ticks(low: float, high: float, whole: bool = False) -> list[float]:
    rough = max(high - low, 1e-9) / 6
    step = min(one * 10.0 ** floor(log10(rough)) for one in (1, 2, 5, 10) if one * 10.0 ** floor(log10(rough)) >= rough)
    step = max(step, 1.0) if whole else step
    return [step * count for count in range(floor(low / step), max(ceil(high / step), floor(low / step) + 1) + 1)]


class _PngCanvas:
    def __init__(self, image: Image.Image, left: int) -> None:
        self._image = image
        self._pen = ImageDraw.Draw(image)
        self._left = left

    def _at(self, x: float, y: float) -> tuple[float, float]:
        return FINE * (self._left + x), FINE * y

    def text(self, x: float, y: float, text: str, anchor: str, size: int = 15, colour: str = "black") -> None:
        self._pen.text(self._at(x, y), text, colour, ImageFont.load_default(FINE * size), anchor)

    def upright_text(self, x: float, y: float, text: str, size: int = 15, colour: str = "black") -> None:
        font = ImageFont.load_default(FINE * size)
        mask = Image.new("L", (ceil(font.getlength(text)), 2 * FINE * size))
        ImageDraw.Draw(mask).text((0, FINE * size), text, 255, font, "lm")
        across, down = self._at(x, y)
        self._image.paste(
            colour, (round(across) - FINE * size, round(down - mask.width / 2)), mask.rotate(90, expand=True)
        )

    def line(self, xs: Any, ys: Any, colour: str, width: float = 2.0, dash: str = "solid") -> None:
        along = np.concatenate([[0.0], np.cumsum(np.hypot(np.diff(xs), np.diff(ys)))])
        for start in np.arange(0.0, along[-1], sum(DASHES[dash])):
            end = min(start + DASHES[dash][0], along[-1])
            stops = [start, *along[(along > start) & (along < end)], end]
            points = map(self._at, np.interp(stops, along, xs), np.interp(stops, along, ys))
            self._pen.line(list(points), colour, round(FINE * width), "curve")

    def box(self, left: float, top: float, right: float, bottom: float, colour: str) -> None:
        self._pen.rectangle([self._at(left, top), self._at(right, max(top, bottom))], colour)


class _SvgCanvas:
    """It takes Pillow's anchors: a letter for left, middle or right, and one for top, middle or baseline."""

    def __init__(self) -> None:
        self.elements: list[str] = []

    def text(self, x: float, y: float, text: str, anchor: str, size: int = 15, colour: str = "black") -> None:
        across = {"l": "start", "m": "middle", "r": "end"}[anchor[0]]
        baseline = y + size * {"t": 0.75, "m": 0.35, "s": 0.0}[anchor[1]]
        style = f'text-anchor="{across}" font-size="{size}" fill="{colour}"'
        shown = escape("".join(filter(str.isprintable, text)))
        self.elements.append(f'<text x="{x:.1f}" y="{baseline:.1f}" {style}>{shown}</text>')

    def upright_text(self, x: float, y: float, text: str, size: int = 15, colour: str = "black") -> None:
        self.elements.append(f'<g transform="rotate(-90 {x:.1f} {y:.1f})">')
        self.text(x, y, text, "mm", size, colour)
        self.elements.append("</g>")

    def line(self, xs: Any, ys: Any, colour: str, width: float = 2.0, dash: str = "solid") -> None:
        points = " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))
        dashes = "none" if dash == "solid" else " ".join(map(str, DASHES[dash]))
        style = f'fill="none" stroke="{colour}" stroke-width="{width}" stroke-dasharray="{dashes}"'
        self.elements.append(f'<polyline points="{points}" {style}/>')

    def box(self, left: float, top: float, right: float, bottom: float, colour: str) -> None:
        size = f'width="{right - left:.1f}" height="{max(bottom - top, 0):.1f}"'
        self.elements.append(f'<rect x="{left:.1f}" y="{top:.1f}" {size} fill="{colour}"/>')


_Canvas: TypeAlias = _PngCanvas | _SvgCanvas


class _Axes:
    """Where on the canvas a chart's values go."""

    def __init__(self, chart: Chart, heights: list[Any]) -> None:
        known = np.concatenate([*heights, [0.0] if chart.categories else []])
        self.y_ticks = _ticks(float(np.nanmin(known)), float(np.nanmax(known)), chart.logarithmic)
        xs = np.concatenate([one.x for one in chart.series])
        self.x_ticks = _ticks(min(float(xs.min()), 0.0), float(xs.max()))
        self._x_range = (-0.7, len(chart.categories) - 0.3) if chart.categories else (self.x_ticks[0], self.x_ticks[-1])

    def across(self, x: Any) -> Any:
        return np.interp(x, self._x_range, (LEFT, WIDTH - RIGHT))

    def down(self, y: Any) -> Any:
        return np.interp(y, (self.y_ticks[0], self.y_ticks[-1]), (BASE, TOP))


def _draw_ticks(canvas: _Canvas, chart: Chart, axes: _Axes) -> None:
    for tick in axes.y_ticks:
        canvas.line([LEFT, WIDTH - RIGHT], [axes.down(tick)] * 2, "#e3e3e3", 1)
        canvas.text(LEFT - 8, axes.down(tick), f"1e{tick:.0f}" if chart.logarithmic else f"{tick:.6g}", "rm")
    for place, (label, colour) in enumerate(chart.categories):
        if len(chart.categories) > 10:
            canvas.upright_text(axes.across(place), BASE + 18, label, 13, colour)
        else:
            canvas.text(axes.across(place), BASE + 10, label, "mt", colour=colour)
    if not chart.categories:
        for tick in axes.x_ticks:
            canvas.text(axes.across(tick), BASE + 10, f"{tick:g}", "mt")


def _draw_series(canvas: _Canvas, series: LineSeries | Bars, heights: Any, axes: _Axes) -> None:
    if isinstance(series, LineSeries):
        drawn = np.isfinite(heights)
        xs = axes.across(np.asarray(series.x)[drawn])
        canvas.line(xs, axes.down(heights[drawn]), series.colour, dash=series.dash)
        return
    for place, top, bottom in zip(series.x, heights, series.base, strict=True):
        if top > bottom + 1e-3:
            left = axes.across(place - series.width / 2)
            right = axes.across(place + series.width / 2)
            canvas.box(left, axes.down(top), right, axes.down(bottom), series.colour)


def _legend_rows(chart: Chart) -> int:
    """Two columns, unless the labels are too long for that."""
    is_wide = any(len(series.label) > LONGEST_HALF_LABEL for series in chart.series)
    return len(chart.series) if is_wide else ceil(len(chart.series) / 2)


def _height(chart: Chart) -> int:
    return max(HEIGHT, LEGEND + LEGEND_ROW * _legend_rows(chart))


def _draw_legend(canvas: _Canvas, chart: Chart) -> None:
    for index, series in enumerate(chart.series):
        column, row = divmod(index, _legend_rows(chart))
        x = LEFT + column * (WIDTH - LEFT) / 2
        y = LEGEND + LEGEND_ROW * row
        if isinstance(series, LineSeries):
            canvas.line([x, x + 28], [y, y], series.colour, dash=series.dash)
        else:
            canvas.box(x, y - 6, x + 28, y + 6, series.colour)
        canvas.text(x + 36, y, series.label, "lm", 14)


def _heights(chart: Chart, values: Any) -> Any:
    return np.log10(np.maximum(values, 1e-12)) if chart.logarithmic else np.asarray(values)


def _draw_spread(canvas: _Canvas, chart: Chart, line: LineSeries, axes: _Axes) -> None:
    downs = [axes.down(_heights(chart, values)) for values in (line.y, *(line.spread or ()))]
    for x, y, low, high in zip(axes.across(line.x), *downs, strict=True):
        canvas.line([x, x], [low, high], line.colour, 1)
        canvas.box(x - 3, y - 3, x + 3, y + 3, line.colour)


def _draw(canvas: _Canvas, chart: Chart) -> None:
    heights = [_heights(chart, one.y) for one in chart.series]
    spread = [one for one in chart.series if isinstance(one, LineSeries) and one.spread]
    axes = _Axes(chart, heights + [_heights(chart, end) for line in spread for end in line.spread or ()])
    _draw_ticks(canvas, chart, axes)
    for series, height in zip(chart.series, heights, strict=True):
        _draw_series(canvas, series, height, axes)
    for line in spread:
        _draw_spread(canvas, chart, line, axes)
    _draw_legend(canvas, chart)
    canvas.line([LEFT, LEFT, WIDTH - RIGHT], [TOP, BASE, BASE], "black", 1)
    canvas.text(LEFT, TOP - 14, chart.title, "ls", 17)
    canvas.text((LEFT + WIDTH - RIGHT) / 2, BASE + 42, chart.x_label, "mt")
    canvas.upright_text(20, (TOP + BASE) / 2, chart.y_label)


def as_png(title: str, charts: Sequence[Chart]) -> bytes:
    """Side by side. Pillow's own font has Latin letters only."""
    image = Image.new("RGB", (FINE * WIDTH * len(charts), FINE * max(map(_height, charts))), "white")
    _PngCanvas(image, 0).text(WIDTH * len(charts) / 2, 14, title, "mt", 21)
    for index, chart in enumerate(charts):
        _draw(_PngCanvas(image, index * WIDTH), chart)
    image.reduce(FINE).save(picture := io.BytesIO(), "PNG")
    return picture.getvalue()


def as_svg(chart: Chart) -> str:
    canvas = _SvgCanvas()
    height = _height(chart)
    canvas.box(0, 0, WIDTH, height, "white")
    _draw(canvas, chart)
    size = f'width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif">'
    return "\n".join([opening, *canvas.elements, "</svg>\n"])
