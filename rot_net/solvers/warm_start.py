"""`--start`: an earlier result, matched by names to the game that is played now."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path

import numpy as np

from rot_net.audit.result import Outcome
from rot_net.files.formats.results import read_result
from rot_net.methods.interface import Method
from rot_net.methods.plugin import Plugin
from rot_net.model.errors import InputError
from rot_net.model.game import Game
from rot_net.model.hubs import with_free_amounts
from rot_net.model.start import Start, shared_edges


def _earlier(given: object) -> Outcome:
    if not isinstance(given, Outcome | str | PathLike):
        raise InputError(f"--start takes a result, its result.json or its folder, not {type(given).__name__}.")
    earlier = given if isinstance(given, Outcome) else read_result(Path(given))
    if earlier.value is None:
        raise InputError(f"--start: that result is {earlier.status}, and has no audited plan to start from.")
    return earlier


def check_takes_start(method: Plugin[Method]) -> None:
    if not method.kind.takes_start:
        raise InputError(
            f"the method {method.name} would ignore --start. Leave it out, or have the steps begin from "
            "data.start_amounts and data.start_prices, and set takes_start = True."
        )


def start_of(given: object, game: Game, note: Callable[[str], None]) -> Start | None:
    """An edge that the earlier result lacks starts at 0."""
    if given is None:
        return None
    earlier = _earlier(given)
    layout = game.layout
    now, then = shared_edges(layout, earlier.layout)
    if not len(now):
        raise InputError("--start: that result has none of this problem's edges. They are matched by names.")
    note(f"Starting from an earlier result, which has {len(now):,} of the {len(layout.source):,} edges.")
    amounts, prices, perturbation = np.zeros((3, game.edge_count))
    amounts[now] = earlier.amounts[then]
    prices[now] = earlier.edge_prices[then]
    prices[len(layout.source) :] = [earlier.hub_prices.get(name, 0.0) for name in layout.hub_names]
    perturbation[now] = np.abs(earlier.shifts[then])
    return Start(with_free_amounts(game, amounts), prices, perturbation)
