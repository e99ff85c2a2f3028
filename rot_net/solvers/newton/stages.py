"""The proximal method of multipliers: each stage holds the plan near the last stage's, and less firmly than it did.

That makes the stage's dual function, in the sources' prices, smooth enough for Newton's method. The audit judges the
answer, so nothing here is trusted.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from rot_net.audit.bracket import Answer
from rot_net.jit import Floats, Ints, Mask, bind, in_pieces, numba_failure, take
from rot_net.model.features import Feature, features_of
from rot_net.model.game import Game
from rot_net.model.generate import generate
from rot_net.model.node_data import COMPILE_FROM, NEVER
from rot_net.model.split import LocalProblems
from rot_net.solvers.newton.kernels import CAPPED, Hessian, Response, Scratch, Targets, conjugate_gradients, respond

TWO_THREADS_FROM = 30_000  # edges. It is two on every machine, so that the sums do not depend on the machine.
STEP_PRECISION = 0.04
MOST_CG_STEPS = 300
PAIRS_AN_EDGE = 2  # the most terms off the Hessian's diagonal that a thread works out
SUPPORTS = frozenset({Feature.MINIMUMS, Feature.CAPACITIES, Feature.ATTACK, Feature.ATTACK_LIMITS, Feature.HUBS})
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


class Point(NamedTuple):
    prices: Floats
    value: float
    excess: Floats  # per source: its load beyond the bound that its price stands for. It is minus the gradient.
    regret: float  # what the targets could gain if nothing held them near the centre
    hessian: Hessian


def capped_targets(game: Game) -> Mask:
    """Those with an edge whose capacity is less than both of its ends allow."""
    capped = np.zeros(len(game.budget), np.bool_)
    if game.capacity is not None:
        capped[game.targets.node[game.capacity < replace(game, capacity=None).most()]] = True
    return capped


def _buffers(sources: int, edges: int, degree: int) -> tuple[Hessian, Scratch, Floats]:
    """What one thread writes to. The last is for the sources' loads."""

    def new(size: int, kind: type = np.float64) -> Any:
        return np.zeros(size + 64, kind)[32:-32]  # so that no two threads share a line of the processor's cache

    room = PAIRS_AN_EDGE * max(edges, 25_000)
    slots = 1 << max(16 * sources, min(sources**2, 50_000)).bit_length()
    hessian = Hessian(new(sources), new(room, np.uint32), new(room, np.uint32), new(room))
    scratch = [new(degree, np.uint32), *(new(degree) for _ in range(5)), new(slots, np.uint32)]
    return hessian, Scratch(*scratch), new(sources)


class Dual:
    def __init__(self, parties: LocalProblems) -> None:
        game = parties.game
        sources = parties.sources.data
        targets = parties.targets.data
        self.game = game
        self.evaluations = 0
        node = targets.node
        edges = game.edge_count
        # A max that no best plan comes near is lowered, so that every one is finite.
        self.low = sources.low
        self.high = np.minimum(sources.high, 2 * sources.reach)
        in_order = (node[1:] >= node[:-1]).all()
        self._order: Ints | slice = slice(None) if in_order else np.argsort(node, kind="stable").astype(np.int32)
        degree = np.bincount(node, minlength=len(targets.nodes))
        limit = game.cut_limit(slice(None))
        depth = np.sqrt(game.budget)
        if game.capacity is not None:
            capped = capped_targets(game)
            depth[capped] = CAPPED
            np.copyto(limit, game.capacity, where=take(capped, node))
        self.targets = Targets(
            start=np.concatenate([[0], np.cumsum(degree)]).astype(np.uint32),
            low=np.ascontiguousarray(targets.low),
            high=np.minimum(targets.high, 2 * targets.reach),
            depth=depth,
            source=np.ascontiguousarray(sources.node[self._order], np.int32).view(np.uint32),
            worth=(sources.utility + targets.utility)[self._order],
            limit=np.minimum(limit, NEVER, out=limit)[self._order],
        )
        self._response = Response(*(np.zeros(size) for size in (edges, edges, edges, len(degree), len(degree))))
        self._cuts = [0, len(degree)]
        if edges >= TWO_THREADS_FROM:
            work = np.cumsum(degree + np.where(depth > 0, 40, 5))  # A search costs as much as many edges.
            self._cuts.insert(1, int(np.searchsorted(work, work[-1] // 2)))
        self._threads = [_buffers(len(self.low), edges, int(degree.max())) for _ in self._cuts[1:]]

    def at(self, prices: Floats, softness: float, precision: float) -> Point:
        """Have every target respond to these prices, and meet its bounds to that precision."""
        found = [(0.0, 0.0, 0)] * len(self._threads)
        cost = float(self.game.attack_cost)

        def work(piece: int, _: int) -> None:
            hessian, scratch, load = self._threads[piece]
            hessian.diagonal[:] = load[:] = 0.0
            kernel = bind(respond, True, self.targets, self._response, hessian, scratch, load)
            found[piece] = kernel(*self._cuts[piece : piece + 2], cost, prices, softness, precision)

        in_pieces(work, list(range(len(self._cuts))))
        self.evaluations += 1
        values, regrets, counts = zip(*found, strict=True)
        hessians, _, loads = zip(*self._threads, strict=True)
        diagonals, *entries = zip(*hessians, strict=True)
        joined = (np.concatenate([one[:count] for one, count in zip(each, counts, strict=True)]) for each in entries)
        load = np.sum(loads, axis=0)
        bound = np.where(prices > 0, self.high, np.where(prices < 0, self.low, np.clip(load, self.low, self.high)))
        value = sum(values) + float((prices * bound).sum())
        hessian = Hessian(np.sum(diagonals, axis=0), *joined)
        return Point(prices, value, load - bound, sum(regrets), hessian)

    def step(self, point: Point, radius: Floats, softness: float) -> Floats:
        """Newton's step, damped so that a price whose load does not answer to it moves by its radius."""
        off = np.abs(point.excess)
        # Sources that trade only among themselves can move together for nothing. This much holds them all.
        common = (1e-6 + 0.3 * off.sum() / (self.high.sum() + 1 / NEVER)) / softness
        damping = off / np.maximum(radius, 1e-12 * softness) + common * self.high + 1 / NEVER
        hessian = point.hessian._replace(diagonal=np.maximum(point.hessian.diagonal, 0.0) + damping)
        free = (point.prices != 0) | (point.excess != 0) | (self.low == self.high)
        step, direction, image = np.zeros((3, len(radius)))
        solver = bind(conjugate_gradients, True, hessian, free / hessian.diagonal, point.excess.copy())
        solver(step, direction, image, STEP_PRECISION, MOST_CG_STEPS)
        return np.asarray(step)

    def moved(self, point: Point, step: Floats) -> Floats:
        """A price stops at 0, where the function has a corner."""
        side = np.where(point.prices != 0, point.prices, point.excess)
        prices = point.prices + step
        return np.where((prices * side < 0) & (self.low < self.high), 0.0, prices)

    def recentre(self) -> None:
        """The last plan becomes the centre."""
        self._response = self._response._replace(centre=self._response.plan, plan=self._response.centre)

    def answer(self, last: Point) -> Answer:
        """It may share arrays that the next evaluation writes over."""
        sources = self.game.sources
        response = self._response
        plan = response.plan
        cuts = response.cuts
        if not isinstance(self._order, slice):
            plan = np.empty(len(plan))
            cuts = np.empty(len(plan))
            plan[self._order] = response.plan
            cuts[self._order] = response.cuts
        prices = take(last.prices, sources.node) - sources.utility
        return Answer(plan, prices, cuts, None, (last.prices, response.rate.copy()), self.evaluations)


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
