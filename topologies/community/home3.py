"""One home's day: its load, its solar panels, its battery and the grid. Energy is in kWh, and costs are in cents."""

import cvxpy as cp
import numpy as np

HOURS = np.arange(24)
MORNING_LOAD = [0.7, 1.2, 0.9, 1.3, 0.6, 0.7, 0.6, 1.5, 1.4, 0.7, 0.8, 0.7]
LATER_LOAD = [1.2, 0.3, 0.4, 0.8, 0.6, 1.3, 1.2, 1.0, 1.1, 1.1, 1.2, 1.4]
LOAD = np.array(MORNING_LOAD + LATER_LOAD)
PANELS = 0  # kW at noon
SOLAR = PANELS * np.maximum(np.sin((HOURS - 6) * np.pi / 12), 0)
BATTERY = 0  # kWh
EFFICIENCY = 0.95  # of charging, and again of discharging
TARIFF = np.where(HOURS > 16, 32, 22)
FEED_IN_TARIFF = 5
TRADING_FEE = 0.5  # which the seller and the buyer each pay
BATTERY_WEAR = 0.3


def hourly_total(amounts, edges):
    """A node is a home in one hour, such as "home3@13", and both ends of an edge are in the same hour."""
    edge_hours = np.array([int(source.split("@")[1]) for source, _ in edges])
    is_in_hour = HOURS[:, None] == edge_hours
    return is_in_hour @ amounts.vector(edges)


def model(amounts):
    sold = hourly_total(amounts, amounts.outgoing)
    bought = hourly_total(amounts, amounts.incoming)
    from_grid = cp.Variable(24, nonneg=True)
    to_grid = cp.Variable(24, nonneg=True)
    charge = cp.Variable(24, nonneg=True)
    discharge = cp.Variable(24, nonneg=True)
    level = cp.cumsum(EFFICIENCY * charge - discharge / EFFICIENCY)

    grid_bill = TARIFF @ from_grid - FEED_IN_TARIFF * cp.sum(to_grid)
    fees = TRADING_FEE * cp.sum(amounts.vector())
    wear = BATTERY_WEAR * cp.sum_squares(discharge)
    constraints = [
        SOLAR + from_grid + discharge + bought == LOAD + to_grid + charge + sold,
        amounts.vector() <= 5,
        from_grid <= 10,
        to_grid <= 10,
        charge <= 2,
        discharge <= 2,
        level >= 0,
        level <= BATTERY,
    ]
    return cp.Problem(cp.Minimize(grid_bill + fees + wear), constraints)
