"""Whether goods are conserved at the hubs, and the units in which `verify` measures a plan that is all but empty.

It reads the plan and the user's own numbers. A hub's total B and an edge's size can only make a tolerance stricter.
"""

from typing import NamedTuple

import numpy as np

from rot_net.jit import Floats
from rot_net.model.game import Game, Hubs
from rot_net.model.shapes import THRESHOLD

IDLE = 1e-3  # A hub is idle if less than this share of the plan's largest amount passes through it.


def _smallest(columns: list[Floats]) -> float:
    return min(float(np.abs(column).min(where=column != 0, initial=np.inf)) for column in columns)


def least_utility(game: Game) -> float:
    """The smallest worth of a unit that the problem names. It is infinite if there is none."""
    columns = [game.sources.utility, game.targets.utility, np.sqrt(game.budget)]
    columns += [curves.magnitude for side in (game.sources, game.targets) if (curves := side.node_curves)]
    return _smallest(columns)


def least_amount(game: Game) -> float:
    """The smallest amount that the user's problem names, or over which a curve falls by the least utility."""
    columns = [game.shipped(column) for column in (game.capacity, game.floor) if column is not None]
    columns += game.hubs or ()
    for side in (game.sources, game.targets):
        plain = slice(game.hubs_in(side).start)
        columns += [side.low[plain], side.high[plain]]
        if side.threshold is not None:
            columns.append(side.threshold[side.shape == THRESHOLD])
        if side.curvature is not None:
            columns.append(least_utility(game) / side.curvature[side.curvature > 0])
    return _smallest(columns)


def useful_part(game: Game, plan: Floats) -> Floats:
    """The plan without the flow that no best plan needs, such as a free cycle's, which a generous limit allows."""
    return np.minimum(game.shipped(plan), game.size)


class Balance(NamedTuple):
    """Each has a number for each hub."""

    coming: Floats
    going: Floats
    made: Floats  # from nothing, beyond its supply
    lost: Floats
    off: Floats  # the larger of those two, as a share of what passes through
    short: Floats  # the share of its min that does not come in

    @staticmethod
    def of(game: Game, hubs: Hubs, plan: Floats) -> "Balance":
        """`game` is one that is played."""
        shipped = game.shipped(plan)
        receivers = game.hubs_in(game.targets)
        coming = game.targets.totals(shipped)[receivers]
        going = game.sources.totals(shipped)[game.hubs_in(game.sources)]
        added = going + hubs.demand - coming
        made = np.maximum(added - hubs.supply, 0.0)
        lost = np.maximum(-added, 0.0)
        least = least_amount(game)
        largest = max(float(useful_part(game, plan).max(initial=0.0)), min(least, 1.0))
        idle = min(IDLE * largest, least / IDLE)
        useful = game.targets.high[receivers] + np.clip(added, 0.0, hubs.supply)
        through = np.maximum(np.minimum(np.maximum(coming, going + hubs.demand), useful), idle)
        short = np.maximum(hubs.low - coming, 0.0) / np.maximum(hubs.low, idle)
        return Balance(coming, going, made, lost, np.maximum(made, lost) / through, short)
