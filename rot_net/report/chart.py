"""Line and bar charts as PNG, drawn with Pillow. A plotting library would add 80 MB to the install."""

import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import ceil, floor, log10
from typing import Any, NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

WIDTH, HEIGHT, FINE = 715, 620, 2  # of one chart; it is drawn FINE times as large, to smooth its lines
LEFT = 85
RIGHT = 25
TOP = 85
BOTTOM = 175
DASHES = {"solid": (1e9, 0), "dashed": (9, 6), "dotted": (2.5, 4)}


class Line(NamedTuple):
    label: str
    colour: str
    x: Any
    y: Any
    dash: str = "solid"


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
    series: list[Line | Bars] = field(default_factory=list)
    categories: list[tuple[str, str]] = field(default_factory=list)  # the label and the colour at x = 0, 1, 2, ...


def _ticks(low: float, high: float, whole: bool = False) -> list[float]:
    rough = max(high - low, 1e-9) / 6
    step = min(one * 10.0 ** floor(log10(rough)) for one in (1, 2, 5, 10) if one * 10.0 ** floor(log10(rough)) >= rough)
    step = max(step, 1.0) if whole else step
    return [step * count for count in range(floor(low / step), max(ceil(high / step), floor(low / step) + 1) + 1)]


class _Canvas:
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


def _draw(canvas: _Canvas, chart: Chart) -> None:
    heights = [np.log10(np.maximum(one.y, 1e-12)) if chart.logarithmic else np.asarray(one.y) for one in chart.series]
    known = np.concatenate([*heights, [0.0] * bool(chart.categories)])
    y_ticks = _ticks(float(np.nanmin(known)), float(np.nanmax(known)), chart.logarithmic)
    x_ticks = _ticks(0.0, max(float(np.max(one.x)) for one in chart.series))
    x_range = (-0.7, len(chart.categories) - 0.3) if chart.categories else (x_ticks[0], x_ticks[-1])
    base = HEIGHT - BOTTOM

    def across(x: Any) -> Any:
        return np.interp(x, x_range, (LEFT, WIDTH - RIGHT))

    def down(y: Any) -> Any:
        return np.interp(y, (y_ticks[0], y_ticks[-1]), (base, TOP))

    for tick in y_ticks:
        canvas.line([LEFT, WIDTH - RIGHT], [down(tick)] * 2, "#e3e3e3", 1)
        canvas.text(LEFT - 8, down(tick), f"1e{tick:.0f}" if chart.logarithmic else f"{tick:.6g}", "rm")
    for place, (label, colour) in enumerate(chart.categories):
        if len(chart.categories) > 10:
            canvas.upright_text(across(place), base + 18, label, 13, colour)
        else:
            canvas.text(across(place), base + 10, label, "mt", colour=colour)
    for tick in () if chart.categories else x_ticks:
        canvas.text(across(tick), base + 10, f"{tick:g}", "mt")
    for index, (one, height) in enumerate(zip(chart.series, heights, strict=True)):
        x = LEFT + index // ceil(len(heights) / 2) * (WIDTH - LEFT) / 2
        y = base + 78 + 20 * (index % ceil(len(heights) / 2))
        if isinstance(one, Line):
            drawn = np.isfinite(height)
            canvas.line(across(np.asarray(one.x)[drawn]), down(height[drawn]), one.colour, dash=one.dash)
            canvas.line([x, x + 28], [y, y], one.colour, dash=one.dash)
        else:
            for place, top, bottom in zip(one.x, height, one.base, strict=True):
                if top > bottom + 1e-3:
                    canvas.box(
                        across(place - one.width / 2),
                        down(top),
                        across(place + one.width / 2),
                        down(bottom),
                        one.colour,
                    )
            canvas.box(x, y - 6, x + 28, y + 6, one.colour)
        canvas.text(x + 36, y, one.label, "lm", 14)
    canvas.line([LEFT, LEFT, WIDTH - RIGHT], [TOP, base, base], "black", 1)
    canvas.text(LEFT, TOP - 14, chart.title, "ls", 17)
    canvas.text((LEFT + WIDTH - RIGHT) / 2, base + 42, chart.x_label, "mt")
    canvas.upright_text(20, (TOP + base) / 2, chart.y_label)


def as_png(title: str, charts: Sequence[Chart]) -> bytes:
    """Side by side. Pillow's own font has Latin letters only."""
    image = Image.new("RGB", (FINE * WIDTH * len(charts), FINE * HEIGHT), "white")
    _Canvas(image, 0).text(WIDTH * len(charts) / 2, 14, title, "mt", 21)
    for index, chart in enumerate(charts):
        _draw(_Canvas(image, index * WIDTH), chart)
    image.reduce(FINE).save(picture := io.BytesIO(), "PNG")
    return picture.getvalue()
