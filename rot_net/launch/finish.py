"""Adds to an outcome what only the holder of the whole game knows."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from rot_net.audit.bracket import Bracket
from rot_net.audit.result import Outcome, Row, Status, attacked_names, figures
from rot_net.audit.shadow_prices import Pricing
from rot_net.audit.verify import answer_of, breaches, left_of
from rot_net.launch.solve import solve_feasible
from rot_net.model.feasibility import Admitted, why_not_whole
from rot_net.model.game import Game
from rot_net.model.settings import Settings
from rot_net.service.hooks import Hooks
from rot_net.solvers.rounding import whole_plan


def _shortfall(asked: Game, outcome: Outcome, tol: float) -> list[Row]:
    targets = asked.targets
    received = np.bincount(outcome.layout.target, outcome.amounts, len(targets.names))
    short = np.flatnonzero(received < targets.low * (1 - 10 * tol))
    return [
        {"target": targets.names[node], "wanted": wanted, "received": got, "shortfall": wanted - got}
        for node, wanted, got in zip(short, targets.low[short].tolist(), received[short].tolist(), strict=True)
    ]


def _detection(game: Game, outcome: Outcome) -> list[Row]:
    if game.stealth is None or outcome.value is None:
        return []
    shifts = outcome.shifts**2 + outcome.threshold_shifts**2
    chances = game.stealth.chances(np.bincount(outcome.layout.target, shifts, len(game.budget)).astype(np.float64))
    return [
        {"target": game.targets.names[n], "chance": float(chances[n])}
        for n in np.flatnonzero(game.stealth.report_noise)
    ]


@lru_cache(maxsize=1)
def _true_optimum(game: Game) -> float | None:
    found = solve_feasible(game, "auto", Settings(), None, Hooks())
    return found.value if found.status == Status.SOLVED else None


def _privacy(game: Game, outcome: Outcome) -> Row:
    sign = -1.0 if game.minimize else 1.0
    value = sign * Bracket(game).exposure(answer_of(game, outcome)[0].plan).guarantee + 0.0
    best = _true_optimum(game)
    return {
        "true_value": value,
        "true_optimum": best,
        "cost": None if best is None else max(sign * (best - value), 0.0),
    }


def _rounded(game: Game, outcome: Outcome, tol: float, asked: bool) -> Outcome:
    """Unless it was `asked` for, a whole plan replaces the other only if it is `solved` too."""
    answer = answer_of(game, outcome)[0]
    options = outcome.options | ({"whole": True} if asked else {})
    if (answer.plan == np.floor(answer.plan)).all() and not outcome.violation:
        return replace(outcome, options=options)
    if outcome.losses and (refusal := why_not_whole(game)):
        return replace(outcome, status=Status.INFEASIBLE, reason=refusal, options=options)
    plan = whole_plan(game, answer)
    if plan is None or breaches(game, plan, 1e-9, 1e-9):
        failed = replace(outcome, status=Status.NOT_CONVERGED, reason="No whole plan was found near this one.")
        return failed if asked else outcome
    verdict = Bracket(game).judge(answer._replace(plan=plan))
    found: Row = figures([verdict], game.minimize) | {
        "rounds": outcome.rounds,
        "amounts": outcome.layout.widened(game, plan),
    }
    if verdict.gap <= tol:
        return replace(outcome, **found, options=options)
    assert outcome.value is not None
    rounding = {"fractional_value": outcome.value, "cost": abs(outcome.value - found["value"])}
    return replace(outcome, **found, options=options, status=Status.ROUNDED, rounding=rounding) if asked else outcome


def finish(admitted: Admitted, outcome: Outcome, whole: bool = False, quietly_whole: bool = False) -> Outcome:
    game = left_of(admitted.game, outcome)
    tol = outcome.options.get("tol", 0.0)
    more: Row = {"attacked": attacked_names(admitted.game), "notes": [*outcome.notes, *filter(None, [admitted.note])]}
    if outcome.privacy and outcome.value is not None:
        more["privacy"] = outcome.privacy | _privacy(game, outcome)
    elif outcome.status == Status.SOLVED:
        # The prices are those of the plan before any rounding. Its amounts are good to about the root of its gap.
        blur = min(max(10 * (outcome.gap or 0.0), outcome.violation or 0.0, 1e-18) ** 0.5 / 10, 1e-3)
        more["pricing"] = Pricing(asked=(game, answer_of(game, outcome)[0], max(blur, 1e-9), outcome.layout))
        if whole or quietly_whole:
            outcome = _rounded(game, outcome, tol, whole)
    shortfall = _shortfall(admitted.asked, outcome, tol) if admitted.short else []
    return replace(outcome, shortfall=shortfall, node_prices=None, detection=_detection(game, outcome), **more)
