"""The shapes φ of a utility δ·φ(π). This is the only file that knows them.

A shape is concave and never falls, with φ(0) = 0, at most one kink and at most one parameter ζ. To add
one, append its name (stored files hold names, never codes) and give it a branch in each function.
"""

from math import inf, log1p
from typing import Literal, NamedTuple

from rot_net.model.jit import helper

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
def best_amount(shape: int, threshold: float, weight: float, price: float, most: float) -> float:
    """The π in [0, most] with the largest weight·φ(π) − price·π."""
    if weight * slope(shape, threshold, 0.0) <= price:
        return 0.0
    if shape == LOG and price > 0.0:
        return min(most, weight / price - 1.0)
    if shape == THRESHOLD and price >= 0.0:
        return min(most, threshold)
    return most


class Hypograph(NamedTuple):
    """h ≤ φ(π) as a cone: the rows (a, b, c, d) give the vector a·h + b·π + c·ζ + d that lies in it."""

    cone: Literal["nonnegative", "exponential"]
    rows: tuple[tuple[float, float, float, float], ...]


HYPOGRAPHS = {
    LOG: Hypograph("exponential", ((1, 0, 0, 0), (0, 0, 0, 1), (0, 1, 0, 1))),
    THRESHOLD: Hypograph("nonnegative", ((-1, 1, 0, 0), (-1, 0, 1, 0))),
}
