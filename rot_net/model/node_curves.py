"""What a node's total T is worth to it:  f(T) = b·T − a·T²/2 + ω·log(1 + T),  which is concave.

b is its `unit_value`, a its `curvature` and ω its `fairness`. For a hub, T is what comes in.
"""

from typing import NamedTuple

import numpy as np

from rot_net.jit import Floats, Ints, Mask

CURVE_COLUMNS = ("unit_value", "curvature", "fairness")


class NodeCurves(NamedTuple):
    """Each has a number for each node."""

    unit_value: Floats
    curvature: Floats
    fairness: Floats

    @property
    def present(self) -> Mask:
        return np.logical_or(self.magnitude, self.curvature)

    @property
    def first_unit(self) -> Floats:
        """f′(0)."""
        return self.unit_value + self.fairness

    @property
    def magnitude(self) -> Floats:
        """A worth per unit that is of the curve's own order."""
        return np.abs(self.unit_value) + self.fairness

    def at(self, nodes: Ints) -> "NodeCurves":
        return NodeCurves(*(column[nodes] for column in self))

    def value(self, totals: Floats) -> Floats:
        return (self.unit_value - 0.5 * self.curvature * totals) * totals + self.fairness * np.log1p(totals)

    def slope(self, totals: Floats) -> Floats:
        return self.unit_value - self.curvature * totals + self.fairness / (1.0 + totals)

    def peak(self, bonus: Floats) -> Floats:
        """The T ≥ 0 with the largest f(T) + bonus·T, which may be infinite."""
        rise = np.maximum(self.first_unit + bonus, 0.0)
        fall = self.curvature - self.unit_value - bonus
        # It is the root of a·T² + fall·T − rise, by whichever formula does not cancel.
        root = np.sqrt(fall * fall + 4 * self.curvature * rise)
        above = np.where(fall > 0, 2 * rise, root - fall)
        below = np.where(fall > 0, fall + root, 2 * self.curvature)
        with np.errstate(over="ignore"):  # The total is then as good as infinite.
            return np.divide(above, below, out=np.where(rise > 0, np.inf, 0.0), where=below > 0)
