"""Whether goods are conserved at the hubs. It reads the user's own edges, and never a free one."""

from typing import NamedTuple

import numpy as np

from rot_net.model.game import Game, Hubs
from rot_net.model.hubs import IDLE_SHARE
from rot_net.model.jit import Floats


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
        idle = np.maximum(IDLE_SHARE * game.targets.high[receivers], 1e-300)
        through = np.maximum(np.maximum(coming, going + hubs.demand), idle)
        short = np.maximum(hubs.low - coming, 0.0) / np.maximum(hubs.low, idle)
        return Balance(coming, going, made, lost, np.maximum(made, lost) / through, short)
