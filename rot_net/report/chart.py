"""What a chart shows. drawing.py draws it with matplotlib, and a sweep's report draws it in the browser."""

from colorsys import hls_to_rgb
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any, NamedTuple

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE = "#0072b2"
VERMILION = "#d55e00"
GREEN = "#009e73"
PURPLE = "#cc79a7"
ORANGE = "#e69f00"
SKY = "#56b4e9"
METHOD_COLOURS = {"splitting": BLUE, "paper": VERMILION}
OTHER_HUES = (*range(45, 180), *range(250, 355))  # in degrees, away from those of the built-in methods
DASHES = ("solid", "dashed", "dotted", "dashdot")
MARKERS = ("circle", "square", "triangle-up", "diamond", "triangle-down", "cross", "star")


class LineSeries(NamedTuple):
    label: str
    colour: str
    x: Any
    y: Any
    dash: str = "solid"
    band: tuple[Any, Any] | None = None  # its low and high ends at each point
    marker: str | None = None
    marked: list[int] | None = None  # the points that get the marker, if not all do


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
    log_y: bool = False
    log_x: bool = False
    series: list[LineSeries | Bars] = field(default_factory=list)
    categories: list[tuple[str, str]] = field(default_factory=list)  # the label and the colour at x = 0, 1, 2, ...


def method_colour(name: str) -> str:
    """It depends on the name alone, so it is the same in every chart and every process."""
    if name in METHOD_COLOURS:
        return METHOD_COLOURS[name]
    digest = sha256(name.encode(errors="replace")).digest()
    hue = OTHER_HUES[int.from_bytes(digest[:4]) % len(OTHER_HUES)]
    lightness = 0.24 + 0.18 * digest[4] / 255
    if hue > 180:  # Purples look darker than greens.
        lightness += 0.16
    return "#" + bytes(round(255 * part) for part in hls_to_rgb(hue / 360, lightness, 0.7)).hex()
