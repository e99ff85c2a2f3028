"""The proximal method of multipliers: each stage holds the plan near the last stage's, and less firmly than it did.

That makes the dual function smooth enough for Newton's method. The audit judges the answer, so nothing here is trusted.
"""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from rot_net.audit.bracket import Answer
from rot_net.jit import Floats, numba_failure
from rot_net.model.features import Feature, features_of
from rot_net.model.game import Game
from rot_net.model.generate import generate
from rot_net.model.node_data import COMPILE_FROM, NEVER
from rot_net.model.parties import LocalProblems
from rot_net.solvers.newton.dual import Dual, Point, capped_targets
from rot_net.solvers.newton.kernels import Targets

SUPPORTS = frozenset({Feature.MINIMUMS, Feature.CAPACITIES, Feature.ATTACK, Feature.HUBS})
NEWTON_FROM = COMPILE_FROM  # edges
MOST_SOURCES_A_TARGET = 2  # With more, the splitting is quicker.
MOST_EVALUATIONS = 600  # The benchmark families take 20 to 200.
# The constants below sit on a flat optimum over those families. A softness is in units of the typical lead.
FIRST_SOFTNESS = 3.4
SLOW_SOFTNESS = 0.04
LEAST_SOFTNESS = 1e-5
SHRINK = 2.0  # of the softness, from stage to stage
SLOW_SHRINK = 1.3  # the same, below SLOW_SOFTNESS
GROW = 1.5  # of a price's radius, when its excess keeps its sign
CUT = 0.55  # the same, when the sign changes
# How near its own answer a stage must come:
STAGE_EXCESS = 0.01
EXCESS_TO_GAP = 35.0
WORST_TO_USUAL = 200.0
MOST_SHORTENINGS = 8


def suits(game: Game) -> bool:
    """Whether the game is linear, has no capacity that could bind at an attacked target, and is quicker this way."""
    sources = game.sources
    targets = game.targets
    if not features_of(game) <= SUPPORTS or game.edge_count < NEWTON_FROM:
        return False
    if game.budget[capped_targets(game)].any():
        return False
    return len(sources.names) <= MOST_SOURCES_A_TARGET * len(targets.names) and not numba_failure()


@cache
def rehearse() -> None:
    """Compile or load the larger kernel. The other is left until some price has to move."""
    Dual(LocalProblems(generate("dense", 4))).at(np.zeros(2), 1.0, 1.0)


def _typical_lead(targets: Targets) -> float:
    """The usual step between a target's best few edges, from a sample."""
    start = targets.start
    leads = []
    for t in np.unique(np.linspace(0, len(start) - 2, 50).astype(int)).tolist():
        best = np.unique(targets.worth[start[t] : start[t + 1]])[-4:]
        if len(best) > 1:
            leads.append((best[-1] - best[0]) / (len(best) - 1))
    return float(np.median(leads)) if leads else float(np.abs(targets.worth).max()) or 1.0


def _descend(dual: Dual, point: Point, radius: Floats, softness: float, precision: float) -> tuple[Point, Floats]:
    """One Newton step, shortened until the dual function falls. Returns the new point, and each price's new radius."""
    step = dual.step(point, radius, softness)
    for _ in range(MOST_SHORTENINGS):
        trial = dual.at(dual.moved(point, step), softness, precision)
        move = trial.prices - point.prices
        down = float((point.excess * move).sum())
        up = -float((trial.excess * move).sum())
        if trial.value <= point.value + 1e-13 * abs(point.value) or up <= 0:
            break
        share = min(max(down / (down + up), 0.1), 0.5) if down > 0 else 0.25
        step *= share
        radius = np.where(trial.excess * move < 0, np.clip(np.abs(step), radius * share, radius), radius)
    shorter = np.clip(0.1 * softness, CUT * radius, radius)
    return trial, np.where(trial.excess * point.excess > 0, np.maximum(radius, GROW * np.abs(move)), shorter)


def answers(parties: LocalProblems, tol: float, stop: Callable[[], bool]) -> Iterator[Answer]:
    """Take them until one passes the audit. The last is wherever it had come to."""
    dual = Dual(parties)
    lead = _typical_lead(dual.targets)
    size = dual.high.clip(min=dual.high.min(where=dual.high > 0, initial=NEVER))
    softness = FIRST_SOFTNESS * lead
    needy = dual.low.any() or dual.targets.low.any()
    point = dual.at(np.zeros(len(size)), softness, 1e-3)
    radius = np.full(len(size), GROW * softness)
    while dual.evaluations < MOST_EVALUATIONS and not stop():
        gap = point.regret / (abs(point.value) + 1 / NEVER)
        off = np.abs(point.excess)
        worst = float((off / size).max())
        usual = float(off.sum() / size.sum())
        precision = min(max(0.03 * usual, 1e-11), 1e-3)
        enough = min(STAGE_EXCESS, EXCESS_TO_GAP * gap, softness / lead)
        if last := gap <= 0.7 * tol:  # Taking off an excess costs a little value, and may break any one minimum.
            settled = worst <= 0.5 * tol if needy else usual <= 0.15 * tol
        else:
            settled = max(usual, worst / WORST_TO_USUAL) <= enough
        if not settled:
            point, radius = _descend(dual, point, radius, softness, precision)
            continue
        if last:
            yield dual.answer(point)
        dual.recentre()
        softness = max(softness / (SHRINK if softness > SLOW_SOFTNESS * lead else SLOW_SHRINK), LEAST_SOFTNESS * lead)
        point = dual.at(point.prices, softness, max(precision, 0.01 * enough))
        radius = np.full(len(size), GROW * softness)
    yield dual.answer(point)
