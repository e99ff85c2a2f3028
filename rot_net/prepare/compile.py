"""Checks that a problem has a plan, before anything is run on it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from rot_net.audit.result import Outcome, Status, assemble
from rot_net.model.errors import InputError
from rot_net.model.features import features_of, require_support
from rot_net.model.game import Game
from rot_net.model.reduction import Reduction, reduce_problem
from rot_net.prepare.config import RunConfig
from rot_net.prepare.finish import finish
from rot_net.prepare.versions import Admitted
from rot_net.solvers import rounding

Note = Callable[[str], None]


def with_flags_settled(config: RunConfig, game: Game) -> RunConfig:
    """A problem may ask for an integer plan by itself."""
    return replace(config, whole=bool(config.whole or game.whole), allow_shortfall=bool(config.allow_shortfall))


def checked(game: Game, config: RunConfig, note: Note) -> tuple[Reduction, Outcome | None]:
    """The reduction to the game that is played, and the outcome that says why there is no plan, if there is none."""
    whole = config.whole
    if whole:
        require_support("--whole", rounding.SUPPORTS, features_of(game), "Leave it out.")
    reduction = reduce_problem(game, config.tol, config.allow_shortfall, integer=whole)
    if reduction.ships_all and config.on_lost == "replan":
        raise InputError(
            "--allow-shortfall settles what there is to ship before the run starts, so it does not go with "
            "--on-lost replan. Leave one out, or lower the demands yourself."
        )
    if reduction.refusal is None:
        if reduction.note:
            note(reduction.note)
        return reduction, None
    options = {"whole": True} if whole else {}
    refused = assemble(game.layout, Status.INFEASIBLE, str(reduction.refusal), options=options, node_prices=None)
    return reduction, refused


def admitted(game: Game, config: RunConfig, note: Note) -> Admitted:
    """For a negotiation."""
    config = with_flags_settled(config, game)
    if config.whole and game.private:
        raise InputError("--whole rounds with every party's true utilities, so it does not go with privacy.")
    reduction, refusal = checked(game, config, note)
    return Admitted(game, reduction.game, partial(finish, reduction, whole=config.whole), refusal)
