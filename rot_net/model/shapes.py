"""The utility curves φ of a utility δ·φ(π), which files call shapes.

A shape is concave and never falls, with φ(0) = 0, at most one kink and at most one parameter ζ. To add
one, append its name (stored files hold names, never codes) and give it a branch in each function.
`verify` keeps its own table of them, in audit/bracket.py.
"""

from math import inf, log1p
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rot_net.jit import Floats, helper

Shapes = NDArray[np.int8]
NAMES = ("linear", "log", "threshold")
LINEAR, LOG, THRESHOLD = range(len(NAMES))
WITH_THRESHOLD = (THRESHOLD,)


@helper
def height(shape: int, threshold: float, amount: float) -> float:
    """φ(π)."""
    if shape == LOG:
        return log1p(amount)
    if shape == THRESHOLD:
        return min(amount, threshold)
    return amount


@helper
def slope(shape: int, threshold: float, amount: float) -> float:
    """φ′(π), from the right."""
    if shape == LOG:
        return 1.0 / (1.0 + amount)
    if shape == THRESHOLD and amount >= threshold:
        return 0.0
    return 1.0


@helper
def bend(shape: int, threshold: float, amount: float) -> float:
    """φ″(π), away from the kink."""
    if shape == LOG:
        return -1.0 / ((1.0 + amount) * (1.0 + amount))
    return 0.0


@helper
def kink(shape: int, threshold: float) -> float:
    """Where φ′ jumps, or infinity."""
    return threshold if shape == THRESHOLD else inf


@helper
def edge_amount(  # noqa: PLR0913 (a kernel, which takes plain numbers and arrays)
    shape: int,
    threshold: float,
    capacity: float,
    utility: float,
    eta: float,
    floor: float,
    cut: float,
    pull: float,
    limit: float,
) -> tuple[float, float]:
    """Solve (δ − û(a))·φ′(a) = floor + ηa for a in [0, capacity], with û = clip(cut + pull·φ(a), 0, limit).

    Returns a, and how fast it falls as `floor` rises.
    """
    lower = 0.0
    upper = min(capacity, (utility * slope(shape, threshold, 0.0) - floor) / eta)
    if upper <= 0.0:
        return 0.0, 0.0
    # Try 0, both sides of the kink and the upper end. Between them the equation is smooth.
    corner = kink(shape, threshold)
    amount = 0.0
    overshot = False
    for trial in range(100):
        raw = cut + pull * height(shape, threshold, amount)
        weight = utility - min(max(raw, 0.0), limit)
        rise = slope(shape, threshold, amount)
        excess = weight * rise - floor - eta * amount
        fall = eta - weight * bend(shape, threshold, amount) + (pull * rise * rise if 0.0 < raw < limit else 0.0)
        if excess <= 0.0 and (amount == 0.0 or (amount == corner and lower > 0.0 and trial == 2)):
            return amount, 0.0
        if excess >= 0.0 and amount == capacity:
            return amount, 0.0
        if excess > 0.0:
            lower = amount
        else:
            upper = amount
            overshot = True
        if trial < 2 and lower < corner <= upper:
            amount = corner * (1.0 - 1e-15) if trial == 0 else corner
            continue
        guess = amount + excess / fall
        if abs(guess - amount) <= 1e-15 * amount or upper - lower <= 1e-15 * upper:
            break
        if guess >= upper and not overshot:
            amount = upper
        else:
            amount = guess if lower < guess < upper and trial < 30 else 0.5 * (lower + upper)
    return amount, 1.0 / fall


# The same, for whole arrays.


def heights(shape: Shapes, threshold: Floats, amount: Floats) -> Floats:
    return np.select(
        [shape == LOG, shape == THRESHOLD], [np.log1p(np.abs(amount)), np.minimum(amount, threshold)], amount
    )


def slopes(shape: Shapes, threshold: Floats, amount: Floats) -> Floats:
    return np.select(
        [shape == LOG, shape == THRESHOLD], [1.0 / (1.0 + np.abs(amount)), np.where(amount < threshold, 1.0, 0.0)], 1.0
    )


def best_amounts(shape: Shapes, threshold: Floats, weight: Floats, price: Floats, most: Floats) -> Floats:
    """The π in [0, most] with the largest weight·φ(π) − price·π."""
    turn = np.divide(weight, price, out=np.full(len(price), inf), where=price > 1e-200) - 1.0
    enough = np.select([shape == LOG, (shape == THRESHOLD) & (price >= 0.0)], [turn, threshold], inf)
    return np.where(weight * slopes(shape, threshold, np.zeros(len(price))) > price, np.minimum(most, enough), 0.0)


class Hypograph(NamedTuple):
    """h ≤ φ(π) as a cone: the rows (a, b, c, d) give the vector a·h + b·π + c·ζ + d that lies in it."""

    cone: Literal["nonnegative", "exponential"]
    rows: tuple[tuple[float, float, float, float], ...]


HYPOGRAPHS = {
    LOG: Hypograph("exponential", ((1, 0, 0, 0), (0, 0, 0, 1), (0, 1, 0, 1))),
    THRESHOLD: Hypograph("nonnegative", ((-1, 1, 0, 0), (-1, 0, 1, 0))),
}
