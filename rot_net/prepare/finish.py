"""Adds to an outcome what only the holder of the whole game knows: prices, distances, and what privacy cost."""

from dataclasses import replace
from functools import lru_cache
from math import isnan

import numpy as np

from rot_net.audit import shadow_prices
from rot_net.audit.model_bracket import verifier_for
from rot_net.audit.records import AuditRow, DetectionRow
from rot_net.audit.result import Outcome, Row, Status, attacked_names
from rot_net.audit.shadow_prices import Pricing
from rot_net.audit.verify import answer_of
from rot_net.hooks import Hooks
from rot_net.model.errors import listing
from rot_net.model.features import features_of
from rot_net.model.game import Game
from rot_net.model.settings import Settings
from rot_net.model.start import on_layout
from rot_net.prepare.compile import CompiledProblem
from rot_net.solvers.solve import solve_feasible

REFERENCE_TOL = 1e-9  # of the plan from which distances are measured


def _detection(game: Game, outcome: Outcome) -> list[DetectionRow]:
    if game.stealth is None or outcome.value is None:
        return []
    shifts = outcome.shifts**2 + outcome.threshold_shifts**2
    chances = game.stealth.chances(np.bincount(outcome.layout.target, shifts, len(game.budget)).astype(np.float64))
    return [
        DetectionRow(target=game.targets.names[n], chance=float(chances[n]))
        for n in np.flatnonzero(game.stealth.report_noise)
    ]


@lru_cache(maxsize=1)
def _true_optimum(game: Game) -> float | None:
    found = solve_feasible(game, "auto", Settings(), None, Hooks())
    return found.value if found.status == Status.SOLVED else None


def _privacy(game: Game, outcome: Outcome) -> Row:
    sign = -1.0 if game.minimize else 1.0
    bracket = verifier_for(game).bracket(game, outcome)
    value = sign * bracket.exposure(answer_of(bracket.game, outcome)[0].plan).guarantee + 0.0
    best = _true_optimum(game)
    return {
        "true_value": value,
        "true_optimum": best,
        "cost": None if best is None else max(0.0, sign * (best - value)),
    }


def _with_distances(game: Game, outcome: Outcome) -> Outcome:
    """From each audited round's amounts to a best plan."""
    assert outcome.iterates is not None
    amounts = outcome.iterates.amounts
    notes = list(outcome.notes)
    if len(amounts) < outcome.rounds:
        notes.append(f"Only the first {len(amounts):,} rounds are recorded, which is the limit for so many edges.")
    best = solve_feasible(game, "auto", Settings(tol=REFERENCE_TOL), None, Hooks())
    if best.status != Status.SOLVED:
        notes.append(f"The history has no distances, since no plan was certified to {REFERENCE_TOL:g}.")
        return replace(outcome, notes=notes)
    if outcome.losses:  # Only the edges that are left count.
        amounts = amounts[:, on_layout(np.ones(game.edge_count), game, outcome.layout) > 0]
    distances = np.linalg.norm(amounts - best.amounts, axis=1).tolist()
    by_round = {number: distance for number, distance in enumerate(distances, 1) if not isnan(distance)}
    history = [AuditRow.of(row | {"distance": by_round.get(row.rounds)}) for row in outcome.history]
    return replace(outcome, history=history, notes=notes)


def _pricing(game: Game, outcome: Outcome) -> Pricing:
    """The prices are those of the plan before any rounding. Its amounts are good to about the root of its gap."""
    error = max(10 * (outcome.gap or 0.0), outcome.violation or 0.0, 1e-18)
    blur = max(min(error**0.5 / 10, 1e-3), 1e-9)
    return Pricing(asked=(game, answer_of(game, outcome)[0], blur, outcome.layout))


def finish(problem: CompiledProblem, outcome: Outcome) -> Outcome:
    """The outcome of the user's problem."""
    game = problem.left_by(outcome).game
    if outcome.iterates and outcome.status not in (Status.INFEASIBLE, Status.INTERRUPTED):
        outcome = _with_distances(game, outcome)
    more: Row = {"attacked": attacked_names(game), "notes": [*outcome.notes, *filter(None, [problem.note])]}
    if outcome.privacy and outcome.value is not None:
        more["privacy"] = outcome.privacy | _privacy(game, outcome)
    elif outcome.status == Status.SOLVED:
        if unpriced := features_of(game) - shadow_prices.SUPPORTS:
            more["notes"].append(f"There are no shadow prices, since they do not support {listing(sorted(unpriced))}.")
        else:
            more["pricing"] = _pricing(game, outcome)
    return replace(problem.invert(replace(outcome, detection=_detection(game, outcome), **more)), node_prices=None)
