"""A home over one day: its load, its panels, its battery and the grid. Amounts are kWh, and costs are cents."""

import cvxpy as cp
import numpy as np

NAME = "home1"
LOAD = np.array(
    [
        1.0,
        0.6,
        1.3,
        1.3,
        0.5,
        0.9,
        0.6,
        0.4,
        1.4,
        0.8,
        0.5,
        1.1,
        0.5,
        1.4,
        0.6,
        0.3,
        0.5,
        0.7,
        0.9,
        1.4,
        1.1,
        0.7,
        0.3,
        0.5,
    ]
)
SUN = 0 * np.maximum(np.sin((np.arange(24) - 6) * np.pi / 12), 0)
TARIFF = np.where(np.arange(24) > 16, 32, 22)
BATTERY = 8


def model(amounts):
    sold = [0] * 24
    for (source, _), amount in amounts.items():
        seller, hour = source.split("@")
        sold[int(hour)] += amount if seller == NAME else -amount
    traded = cp.hstack(list(amounts.values()))
    bought, fed_in, charge, discharge = (cp.Variable(24, nonneg=True) for _ in range(4))
    level = cp.cumsum(0.95 * charge - discharge / 0.95)
    cost = TARIFF @ bought - 5 * cp.sum(fed_in) + 0.5 * cp.sum(traded) + 0.3 * cp.sum_squares(discharge)
    balance = SUN + bought + discharge == LOAD + fed_in + charge + cp.hstack(sold)
    limits = [traded <= 5, bought <= 10, fed_in <= 10, charge <= 2, discharge <= 2, level >= 0, level <= BATTERY]
    return cp.Problem(cp.Minimize(cost), [balance, *limits])
