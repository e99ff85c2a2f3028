"""`compile_problem`: the one path from a user's problem to the game that is played, and back.

It is a chain of reductions, as in CVXPY. Solvers, methods and services see only the game at its end, so a feature that
can be rewritten in terms of the others is one more reduction here, and is nowhere else.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import ClassVar

import numpy as np

from rot_net.audit.bracket import Bracket
from rot_net.audit.model_bracket import variables_of, verifier_for
from rot_net.audit.records import Rounding
from rot_net.audit.result import Outcome, Row, Status, assemble, figures, shortage_rows, shortfall_of
from rot_net.audit.tally import shortage_share
from rot_net.audit.verify import answer_of, breaches
from rot_net.model.errors import InputError
from rot_net.model.feasibility import Refusal, find_shortage, rounded_inwards, why_no_plan, why_not_whole
from rot_net.model.features import features_of, require_support
from rot_net.model.game import Game, Side
from rot_net.model.hubs import halved, has_whole_hubs, limits_every_route
from rot_net.model.losses import Losses, ServiceRows
from rot_net.model.shortfall import balanced, ship_all, without_closed_edges
from rot_net.model.start import on_layout
from rot_net.prepare.compatibility import Capability, capabilities_of, check_compatible
from rot_net.solvers import rounding

LARGEST_TOTAL = 100  # of a hub, as a multiple of all the mins, in a search for a shortage
LARGEST_SIZED = 1e7  # Past this a max is likely to stand for "no limit", and says nothing of an edge's size.


class Utilities(Enum):
    """What is known of the utilities and costs that the services will negotiate on."""

    KNOWN = auto()  # They are the game's.
    REPLACEABLE = auto()  # They are the game's, unless a party later brings its own.
    WITHHELD = auto()  # Some party brings its own.


class Needs(Enum):
    """What a reduction must know."""

    OWN_DATA = auto()  # Each party could apply it alone.
    ALL_BOUNDS = auto()  # and nobody's utilities
    ALL_DATA = auto()


@dataclass(frozen=True)
class CompileOptions:
    tol: float = 1e-6
    allow_shortfall: bool = False
    whole: bool = False  # A game may also ask for that by itself.
    prefers_whole: bool = False  # An integer plan is taken if it is as good.
    may_replan: bool = False
    utilities: Utilities = Utilities.KNOWN
    losses: Losses = field(default_factory=lambda: Losses([]))  # what the plan must do without
    services: ServiceRows = ()  # those that the losses name


@dataclass(frozen=True)
class CompiledProblem:
    asked: Game  # as the user gave it
    game: Game  # the one to play
    options: CompileOptions
    applied: tuple["Reduction", ...] = ()
    refusal: Refusal | None = None  # why no plan exists
    note: str | None = None  # what the user must be told of the difference between the two games
    wanted: dict[str, float] = field(default_factory=dict)  # of each node that may go short
    takes_any_utilities: bool = False  # The edges' sizes hold whatever numbers a party brings.

    @property
    def is_whole(self) -> bool:
        return self.options.whole or self.asked.whole

    @property
    def no_plan(self) -> Outcome | None:
        """The outcome that says why, if there is none."""
        if self.refusal is None:
            return None
        losses = self.options.losses
        options = {"whole": True} if self.is_whole else {}
        reason = str(replace(self.refusal, without=losses))
        return assemble(
            self.asked.layout, Status.INFEASIBLE, reason, options=options, node_prices=None, **losses.fields
        )

    def left_by(self, outcome: Outcome) -> "CompiledProblem":
        """With the game that was left when a run had given up some services and links."""
        return replace(self, game=outcome.losses.left_of(self.game, outcome.services))

    def invert(self, outcome: Outcome) -> Outcome:
        """From an outcome of the game that was played to one of the user's problem."""
        left = self.left_by(outcome)
        for reduction in reversed(self.applied):
            outcome = reduction.invert(left, outcome)
        return outcome


class Reduction:
    needs: ClassVar[Needs]

    def applies(self, problem: CompiledProblem) -> bool:
        return True

    def apply(self, problem: CompiledProblem) -> CompiledProblem:
        return problem

    def invert(self, problem: CompiledProblem, outcome: Outcome) -> Outcome:
        return outcome


class SetConstantAside(Reduction):
    """No solver reads the goal's constant."""

    needs = Needs.OWN_DATA

    def applies(self, problem: CompiledProblem) -> bool:
        return bool(problem.asked.constant)

    def invert(self, problem: CompiledProblem, outcome: Outcome) -> Outcome:
        return outcome.plus(problem.asked.constant)


class DropLosses(Reduction):
    needs = Needs.OWN_DATA

    def applies(self, problem: CompiledProblem) -> bool:
        return bool(problem.options.losses)

    def apply(self, problem: CompiledProblem) -> CompiledProblem:
        return replace(problem, game=problem.options.losses.left_of(problem.game, problem.options.services))

    def invert(self, problem: CompiledProblem, outcome: Outcome) -> Outcome:
        if outcome.status == Status.UNREACHABLE:
            return outcome
        return replace(outcome, **(problem.options.losses | outcome.losses).fields)


class ListShortages(Reduction):
    """Solvers and parties take shortage costs as they are. A result also lists what went unmet."""

    needs = Needs.OWN_DATA

    def applies(self, problem: CompiledProblem) -> bool:
        return problem.game.shortage is not None

    def invert(self, problem: CompiledProblem, outcome: Outcome) -> Outcome:
        game = problem.game
        if outcome.value is None or game.shortage is None:
            return outcome
        unmet = game.unmet(answer_of(game, outcome)[0].plan)
        share = shortage_share(game.shortage[1:], unmet[1:], problem.options.tol)
        return replace(outcome, shortfall=shortage_rows(game.targets.names, share))


class HalveHubs(Reduction):
    """See model/hubs.py. If utilities are not to be told, a hub's total follows from bounds alone."""

    needs = Needs.ALL_BOUNDS

    def applies(self, problem: CompiledProblem) -> bool:
        return problem.game.hubs is not None and not problem.game.models

    def apply(self, problem: CompiledProblem) -> CompiledProblem:
        asked = problem.game
        utilities = problem.options.utilities
        by_bounds = (asked.private or utilities is Utilities.WITHHELD) and not asked.has_own_models
        if utilities is Utilities.REPLACEABLE and asked.has_node_curves:
            asked = replace(asked, sized_by_bounds=asked.minimize)
        may_go_short = problem.options.allow_shortfall
        game = halved(asked, by_bounds, problem.is_whole, may_go_short)
        modest = None if may_go_short else self._with_room_for_minimums(asked, game)
        return replace(problem, game=modest if modest and why_no_plan(modest) else game)

    def _with_room_for_minimums(self, asked: Game, game: Game) -> Game | None:
        """The same bounds with nothing to gain, if the hubs' totals are so large that a shortage would be rounding."""
        assert asked.hubs is not None
        lows = [asked.sources.low, asked.targets.low, asked.hubs.low, asked.hubs.demand]
        needs = np.concatenate(lows if asked.floor is None else [*lows, asked.floor])
        if game.targets.low.max() <= LARGEST_TOTAL * needs.sum() or not needs.any():
            return None
        sources, targets = (Side(s.names, s.low, s.high, s.node, 0 * s.utility) for s in (asked.sources, asked.targets))
        return halved(replace(asked, sources=sources, targets=targets, shortage=None))


class ShipAll(Reduction):
    """See model/shortfall.py."""

    needs = Needs.ALL_BOUNDS

    def applies(self, problem: CompiledProblem) -> bool:
        return problem.options.allow_shortfall

    def apply(self, problem: CompiledProblem) -> CompiledProblem:
        game = self._in_whole_units_if_short(problem.game) if problem.is_whole else problem.game
        _ = game.hubs or game.size  # This refuses an unbounded game.
        game, note, refusal = balanced(game, problem.options.tol, worst=True)
        lowered = ship_all(game) if refusal else game
        if lowered is game:
            return replace(problem, game=game, note=note)
        targets = problem.asked.targets
        wanted = {
            targets.names[node]: float(targets.low[node]) for node in np.flatnonzero(lowered.targets.low < targets.low)
        }
        if hubs := game.hubs:  # A hub wants what it cannot supply itself.
            nets = zip(game.layout.hub_names, hubs.demand.tolist(), hubs.supply.tolist(), strict=True)
            wanted |= {name: demand - supply for name, demand, supply in nets if demand}
        # After a loss a closed edge may open again, and its two ends must then know each other.
        return replace(
            problem,
            game=lowered if problem.options.may_replan else without_closed_edges(lowered),
            note=note,
            wanted=wanted,
        )

    def _in_whole_units_if_short(self, game: Game) -> Game:
        """All there is to ship is then a supply's whole units, and not its fraction too."""
        tight = rounded_inwards(game)
        has_whole_totals = all((side.low <= side.high).all() for side in (tight.sources, tight.targets))
        return tight if has_whole_totals and find_shortage(tight.above_floors()) else game

    def invert(self, problem: CompiledProblem, outcome: Outcome) -> Outcome:
        return replace(outcome, shortfall=shortfall_of(outcome, problem.wanted)) if problem.wanted else outcome


class MeetMinimums(Reduction):
    """Balances totals that nearly match, and refuses a game that has no plan."""

    needs = Needs.ALL_BOUNDS

    def applies(self, problem: CompiledProblem) -> bool:
        return not problem.game.models

    def apply(self, problem: CompiledProblem) -> CompiledProblem:
        game, note, refusal = balanced(problem.game, problem.options.tol)
        if not (refusal and game.hubs):
            _ = game.size  # This refuses an unbounded game.
        return replace(problem, game=game, note=problem.note or note, refusal=refusal)


class PoolModels(Reduction):
    """A model's bounds are within it, so only a solver can tell whether there is a plan. Results gain its variables."""

    needs = Needs.ALL_BOUNDS

    def applies(self, problem: CompiledProblem) -> bool:
        return bool(problem.game.models)

    def apply(self, problem: CompiledProblem) -> CompiledProblem:
        if problem.is_whole:
            check_compatible({Capability.MODELS, Capability.WHOLE})
        return replace(problem, refusal=verifier_for(problem.game).refusal(problem.game))

    def invert(self, problem: CompiledProblem, outcome: Outcome) -> Outcome:
        return outcome if outcome.value is None else replace(outcome, variables=variables_of(problem.game, outcome))


class RoundToWhole(Reduction):
    """The game is played with fractions, and its plan is rounded. Parties with their own models round by themselves."""

    needs = Needs.ALL_DATA

    def applies(self, problem: CompiledProblem) -> bool:
        may_be_whole = problem.options.prefers_whole and not problem.game.models
        return problem.is_whole or (may_be_whole and rounding.is_naturally_whole(problem.game))

    def apply(self, problem: CompiledProblem) -> CompiledProblem:
        game = problem.game
        if not problem.is_whole:
            return problem
        require_support("--whole", rounding.SUPPORTS, features_of(game), "Leave it out.")
        if not has_whole_hubs(game):
            raise InputError("--whole needs each hub's min, max, supply and demand to be whole numbers. Round them.")
        return replace(problem, refusal=why_not_whole(game))

    def invert(self, problem: CompiledProblem, outcome: Outcome) -> Outcome:
        """Unless it was asked for, an integer plan replaces the fractional one only if it is `solved` too."""
        if outcome.status != Status.SOLVED or outcome.privacy:
            return outcome
        game = problem.game
        is_asked = problem.is_whole
        answer = answer_of(game, outcome)[0]
        options = outcome.options | ({"whole": True} if is_asked else {})
        if (answer.plan == np.floor(answer.plan)).all() and not outcome.violation:
            return replace(outcome, options=options)
        if outcome.losses and (refusal := why_not_whole(game)):
            return replace(outcome, status=Status.INFEASIBLE, reason=str(refusal), options=options)
        plan = rounding.whole_plan(game, answer)
        if plan is None or breaches(game, plan, 1e-9, 1e-9):
            failed = replace(outcome, status=Status.NOT_CONVERGED, reason="No whole plan was found near this one.")
            return failed if is_asked else outcome
        verdict = Bracket(game).judge(answer._replace(plan=plan))
        found: Row = figures([verdict], game.minimize)
        found |= {"rounds": outcome.rounds, "amounts": on_layout(plan, game, outcome.layout), "options": options}
        if verdict.gap <= problem.options.tol:
            return replace(outcome, **found)
        assert outcome.value is not None
        cost = Rounding(fractional_value=outcome.value, cost=abs(outcome.value - found["value"]))
        return replace(outcome, **found, status=Status.ROUNDED, rounding=cost) if is_asked else outcome


class SizeByBounds(Reduction):
    """Both ends are told an edge's size, so it must not rest on utilities that are private, or that may be replaced."""

    needs = Needs.OWN_DATA

    def applies(self, problem: CompiledProblem) -> bool:
        game = problem.game
        if game.has_own_models:  # Its parties are told no sizes.
            return False
        if problem.options.utilities is not Utilities.REPLACEABLE or game.private:
            return game.private or problem.options.utilities is Utilities.WITHHELD
        return game.has_node_curves if game.minimize else bool(game.most().max(initial=0.0) <= LARGEST_SIZED)

    def apply(self, problem: CompiledProblem) -> CompiledProblem:
        game = problem.game
        utilities = problem.options.utilities
        is_unlimited = np.isinf(game.most())
        has_limited_routes = not game.hubs or limits_every_route(problem.asked)
        if utilities is Utilities.WITHHELD and not game.minimize:
            game.require_bounds(is_unlimited)
            if not has_limited_routes:
                raise InputError(
                    "nothing limits some route or cycle through the hubs, so how much passes would have to come from "
                    "utilities that are private. Give the hubs a max."
                )
        if utilities is not Utilities.KNOWN and game.minimize and game.has_node_curves and game.targets.utility.any():
            game.require_bounds(is_unlimited)
        has_totals_by_bounds = not game.hubs or game.private or utilities is Utilities.WITHHELD
        takes_any = has_limited_routes and has_totals_by_bounds and not is_unlimited.any()
        return replace(problem, game=game.for_any_utilities(), takes_any_utilities=takes_any)


CHAIN = (
    SetConstantAside(),
    DropLosses(),
    ListShortages(),
    HalveHubs(),
    ShipAll(),
    MeetMinimums(),
    PoolModels(),
    RoundToWhole(),
    SizeByBounds(),
)


def compile_problem(
    asked: Game, options: CompileOptions, note: Callable[[str], None] = lambda _: None
) -> CompiledProblem:
    if options.allow_shortfall and asked.shortage:
        check_compatible({Capability.SHORTFALL, Capability.SHORTAGE_COSTS})
    if options.allow_shortfall and asked.models:
        check_compatible({Capability.SHORTFALL, Capability.MODELS})
    if asked.lowers_thresholds:
        check_compatible(
            capabilities_of(asked) & {Capability.THRESHOLD_ATTACK, Capability.ATTACK_TOTALS, Capability.ATTACK_LIMITS}
        )
    problem = CompiledProblem(asked, asked, options, takes_any_utilities=asked.has_own_models)
    for reduction in CHAIN:
        if reduction.applies(problem) and not (problem.refusal and reduction.needs is not Needs.OWN_DATA):
            is_withheld = options.utilities is Utilities.WITHHELD and not asked.has_own_models
            assert reduction.needs is not Needs.ALL_DATA or not is_withheld
            problem = replace(reduction.apply(problem), applied=(*problem.applied, reduction))
    if problem.note and not problem.refusal:
        note(problem.note)
    return problem
