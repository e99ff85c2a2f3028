"""An attacker's budget, from the chance of being caught that it accepts.

If honest reports vary by σ, Gaussian and on each edge apart, the best test that knows the shift u and raises false
alarms at the rate a catches it with the chance Φ(‖u‖/σ − z), where z = Φ⁻¹(1 − a). So an attacker who accepts the
chance p has the paper's budget κ = σ²·(z + Φ⁻¹(p))², or none if p ≤ a.
"""

from math import erfc, sqrt
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from rot_net.jit import Floats

FALSE_ALARM = 0.05


def _quantiles(shares: Floats) -> Floats:
    distinct, place = np.unique(shares, return_inverse=True)
    return np.array([NormalDist().inv_cdf(share) for share in distinct.tolist()])[place]


class Stealth(NamedTuple):
    """Per target."""

    report_noise: Floats  # σ, or 0 where none is given
    false_alarm: Floats  # a
    detection: Floats  # p, or 0 where the budget was given instead

    def budgets(self, detection: Floats) -> Floats:
        distance = _quantiles(np.maximum(detection, self.false_alarm)) - _quantiles(self.false_alarm)
        return (self.report_noise * distance) ** 2

    def chances(self, squared_shift: Floats) -> Floats:
        """That the best test catches an attack with this ‖u‖²."""
        distance = np.sqrt(squared_shift) / np.where(self.report_noise > 0, self.report_noise, np.inf)
        return np.array([0.5 * erfc(-one / sqrt(2)) for one in (distance + _quantiles(self.false_alarm)).tolist()])
