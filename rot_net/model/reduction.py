"""The stage between the user's problem and the game that is played, in both directions.

`reduce_problem` makes the game: it halves hubs, balances totals that nearly match, bounds a game that is to ship all
there is, and refuses one that has no plan. Its `Reduction` maps an answer back. Solvers, methods and services
see only `Reduction.game`, so a feature that can be rewritten in terms of the others belongs here and nowhere else.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from rot_net.jit import Floats, Ints
from rot_net.model.errors import InputError
from rot_net.model.feasibility import Refusal, Shortage, find_shortage, rounded_inwards, why_no_plan, why_not_whole
from rot_net.model.game import Game, Layout, Side
from rot_net.model.hubs import halved, has_whole_hubs
from rot_net.model.losses import Losses, ServiceRows
from rot_net.model.shortfall import ship_all

LARGEST_TOTAL = 100  # of a hub, as a multiple of all the mins, in a search for a shortage
MOST_REPAIRS = 20  # Balancing one set of nodes can show that another is short.


@dataclass(frozen=True)
class Reduction:
    asked: Game  # as the user gave it
    game: Game  # the one to play
    refusal: Refusal | None = None  # why no plan exists
    notes: tuple[str, ...] = ()  # what the user must be told of the difference between the two
    ships_all: bool = False  # `game` has lower minimums, which ship all there is
    rests_on_utilities: bool = False  # Those minimums were chosen by the utilities, and hold for no others.

    @property
    def note(self) -> str | None:
        return " ".join(self.notes) or None

    def without(self, losses: Losses, services: ServiceRows) -> Self:
        """The reduction to the network that was left when a run had given up these services and links."""
        return replace(self, game=losses.left_of(self.game, services))

    def restore(self, values: Floats, layout: Layout) -> Floats:
        """Map a column from the game's edges to those of a result. An edge that was not played gets 0."""
        if self.game.free is not None:
            return values[~self.game.free]
        if len(values) == len(layout.source):
            return values

        def keys(source: Ints, target: Ints) -> Ints:
            return source.astype(np.int64) * len(layout.targets) + target

        played = np.isin(keys(layout.source, layout.target), keys(self.game.sources.node, self.game.targets.node))
        column = np.zeros(len(played))
        column[played] = values
        return column

    @property
    def wanted(self) -> dict[str, float]:
        """For each target that may go short, the min that the user gave it."""
        if not self.ships_all:
            return {}
        targets = self.asked.targets
        lowered = np.flatnonzero(self.game.targets.low < targets.low)
        return {targets.names[node]: float(targets.low[node]) for node in lowered}


def _balanced(reduction: Reduction, shortage: Shortage, tol: float) -> Reduction | None:
    """Lower the minimums that are out of reach, unless one would end more than `tol` below the user's."""
    role = "targets" if shortage.of_targets else "sources"
    side = getattr(reduction.game, role)
    low = np.where(shortage.needy, side.low * (shortage.available / shortage.need), side.low)
    if not (low >= getattr(reduction.asked, role).low * (1 - tol)).all():
        return None
    note = (
        f"The {role} need {shortage.need:.10g} and {shortage.available:.10g} is there for them. "
        "That is within the tolerance, so the totals are taken as balanced."
    )
    game = replace(reduction.game, **{role: replace(side, low=low)})
    return replace(reduction, game=game, notes=reduction.notes or (note,))


def _shipping_all(reduction: Reduction, shortage: Shortage) -> Reduction:
    game, caveat, rests_on_utilities = ship_all(reduction.game, shortage)
    notes = (*reduction.notes, caveat) if caveat else reduction.notes
    return replace(reduction, game=game, notes=notes, ships_all=True, rests_on_utilities=rests_on_utilities)


def _repaired(reduction: Reduction, shortage: Shortage, tol: float, allow_shortfall: bool) -> Reduction | None:
    if reduction.ships_all:
        return None
    if balanced := _balanced(reduction, shortage, tol):
        return balanced
    return _shipping_all(reduction, shortage) if allow_shortfall and shortage.of_targets else None


def _with_room_for_minimums(asked: Game, game: Game) -> Game | None:
    """The same bounds with nothing to gain, where the hubs' totals are so large that a shortage would be rounding."""
    if not asked.hubs:
        return None
    lows = [asked.sources.low, asked.targets.low, asked.hubs.low, asked.hubs.demand]
    needs = np.concatenate(lows if asked.floor is None else [*lows, asked.floor])
    if game.targets.low.max() <= LARGEST_TOTAL * needs.sum() or not needs.any():
        return None
    sources, targets = (Side(s.names, s.low, s.high, s.node, 0 * s.utility) for s in (asked.sources, asked.targets))
    return halved(replace(asked, sources=sources, targets=targets))


def _network_reduced(asked: Game, allow_shortfall: bool, integer: bool) -> Reduction:
    """For a game with hubs or edges' minimums, whose bounds are never repaired."""
    game = halved(asked, rounded_inwards(asked) if integer else None)
    refusal = why_no_plan(game)
    if refusal is None and (modest := _with_room_for_minimums(asked, game)):
        refusal = why_no_plan(modest)
        game = modest if refusal else game
    if refusal:
        if allow_shortfall:
            raise InputError(f"--allow-shortfall does not go with hubs, or with a min on an edge. {refusal}")
        return Reduction(asked, game, refusal)
    _ = game.size  # This refuses an unbounded game.
    if integer and not has_whole_hubs(game):
        raise InputError("--whole needs each hub's min, max, supply and demand to be whole numbers. Round them.")
    return Reduction(asked, game, why_not_whole(game) if integer else None)


def _in_whole_units_if_short(game: Game) -> Game:
    """All there is to ship is then a supply's whole units, and not its fraction too."""
    tight = rounded_inwards(game)
    has_whole_totals = all((side.low <= side.high).all() for side in (tight.sources, tight.targets))
    return tight if has_whole_totals and find_shortage(tight) else game


def reduce_problem(asked: Game, tol: float, allow_shortfall: bool = False, integer: bool = False) -> Reduction:
    """The game to play, or why there is no plan. With `integer`, only a plan of integer amounts counts."""
    if asked.hubs or asked.floor is not None:
        return _network_reduced(asked, allow_shortfall, integer)
    _ = asked.size  # This refuses an unbounded game.
    reduction = Reduction(asked, asked)
    if integer and allow_shortfall:
        reduction = Reduction(asked, _in_whole_units_if_short(asked))
    shortage = find_shortage(reduction.game, worst=allow_shortfall)
    for _ in range(MOST_REPAIRS):
        repaired = shortage and _repaired(reduction, shortage, tol, allow_shortfall)
        if not repaired:
            break
        reduction = repaired
        shortage = find_shortage(reduction.game, worst=allow_shortfall)
    if shortage:
        return replace(reduction, refusal=shortage.refusal(reduction.game))
    return replace(reduction, refusal=why_not_whole(reduction.game)) if integer else reduction
