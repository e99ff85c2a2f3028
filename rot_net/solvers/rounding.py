"""An integer plan near a fractional one.

With integer bounds, a network's best plan for linear utilities is integer. So each edge is given one unit to go up by
and one to go down by, each at what it truly adds with the rest as they are, and an exact solver chooses among them.
"""

from collections.abc import Iterator

import numpy as np

from rot_net.audit.bracket import Answer, Bracket
from rot_net.audit.verify import breaches
from rot_net.jit import Floats, Mask
from rot_net.model.feasibility import rounded_inwards
from rot_net.model.features import GENERAL
from rot_net.model.game import Game, Side
from rot_net.model.hubs import with_free_amounts
from rot_net.model.owners import as_one_party
from rot_net.model.split import LocalProblems
from rot_net.model.whole_units import whole_plan_near
from rot_net.solvers import exact

SUPPORTS = GENERAL
DUST = 0.02  # An amount this near an integer is taken for it.
TIED = 1e-3  # as a share of the usual utility
MOST_PRUNINGS = 30
MOST_STEPS = 6
MOST_EDGES_SEARCHED = 50_000


def is_naturally_whole(game: Game) -> bool:
    """Whether some best plan is integer."""
    limits = [game.sources.low, game.sources.high, game.targets.low, game.targets.high, game.capacity, game.floor]
    return exact.applies(game) and all(one is None or (one == np.floor(one)).all() for one in limits)


def _worth(parties: LocalProblems, plan: Floats, amounts: Floats) -> Floats:
    """Per edge, its part of the guarantee if it alone were to carry `amounts` and the rest of the plan stayed."""
    worth = parties.sources.value(amounts) + parties.targets.value(amounts)
    for data in (parties.sources.data, parties.targets.data):
        if curves := data.node_curves:
            shipped = data.shipped(plan)
            others = np.maximum(data.totals(shipped)[data.node] - shipped, 0.0)
            worth += curves.at(data.node).value(others + data.shipped(amounts))
    if attacker := parties.attacker:
        edges = attacker.data.edges
        worth[edges] -= attacker.harm(*(parties.targets.curve(one[edges], edges) for one in (plan, amounts)))
    return worth


def _best_between(parties: LocalProblems, tight: Game, plan: Floats, levels: list[Floats]) -> Floats | None:
    """The best integer plan from levels[0] up to levels[-1], for a worth that is linear between levels."""
    least = 0.0 if tight.floor is None else tight.floor
    levels = [np.clip(level, least, np.minimum(tight.most(), 2.0**52)) for level in levels]
    movable = np.flatnonzero(levels[-1] > levels[0])
    room = np.diff([level[movable] for level in levels], axis=0).ravel()
    gain = np.diff([_worth(parties, plan, level)[movable] for level in levels], axis=0).ravel()
    steps = np.flatnonzero(room > 0)
    edge = np.tile(movable, len(levels) - 1)[steps]

    def rest(side: Side, utility: Floats) -> Side:
        base = np.bincount(side.node, levels[0], len(side.names))
        return Side(side.names, np.maximum(side.low - base, 0.0), side.high - base, side.node[edge], utility)

    sources = rest(tight.sources, np.zeros(len(edge)))
    targets = rest(tight.targets, gain[steps] / room[steps])
    sides = (sources, targets)
    if any((side.high < 0).any() for side in sides):
        return None
    if not len(edge):
        return None if any(side.low.any() for side in sides) else levels[0]
    small = Game(
        sources, targets, np.zeros_like(tight.budget), capacity=room[steps], sized_by_bounds=tight.sized_by_bounds
    )
    found = next(exact.flows(small, shortfalls=(0.0,)), None)
    if found is None:
        return None
    whole: Floats = levels[0] + np.bincount(edge, np.round(found.plan), len(plan))
    return None if breaches(tight, whole, 0.0, 0.0) else whole


def _undecided(parties: LocalProblems, answer: Answer, fractional: Mask) -> Mask:
    """With no attacker: the edges that some best plan may use otherwise than this one does."""
    sides = (parties.sources.data, parties.targets.data)
    theta = parties.multipliers(answer.prices, answer.hints)
    worth = sides[0].utility + sides[1].utility
    near = TIED * float(np.median(np.abs(worth[answer.plan > 0.5]))) if (answer.plan > 0.5).any() else 0.0
    edges = np.flatnonzero(fractional | (np.abs(worth - theta[0][sides[0].node] - theta[1][sides[1].node]) <= near))
    for _ in range(MOST_PRUNINGS):  # The only such edge of a node whose total is fixed is decided too.
        settled = np.zeros(len(edges), np.bool_)
        for data, price in zip(sides, theta, strict=True):
            total_is_fixed = (data.low == data.high) | (np.abs(price) > near)
            alone = total_is_fixed & (np.bincount(data.node[edges], minlength=len(price)) == 1)
            settled |= alone[data.node[edges]]
        settled &= ~fractional[edges]
        if not settled.any():
            break
        edges = edges[~settled]
    undecided = np.zeros(len(worth), np.bool_)
    undecided[edges] = True
    return undecided


def _tries(parties: LocalProblems, answer: Answer) -> Iterator[list[Floats]]:
    """Levels to search between, the narrowest first."""
    game = parties.game
    plan = answer.plan
    below = np.floor(plan + DUST)
    above = np.ceil(plan - DUST)
    if exact.applies(game):
        undecided = _undecided(parties, answer, below != above)
        yield [np.where(undecided, 0.0, below), np.where(undecided, np.ceil(plan + game.size), above)]
    else:
        yield [below, above]
    # Bounds that are not integers, or minimums that were just missed, may need more room than rounding gives.
    yield [below - 1, below, below + 1, below + 2]
    yield [0 * plan, below, above, np.ceil(plan + game.size)]


def whole_plan(game: Game, answer: Answer) -> Floats | None:
    if game.shortage:  # A shortage cost is on a node's total, which the search below cannot weigh edge by edge.
        plan = whole_plan_near(as_one_party(game), answer.plan)
        return None if plan is None else with_free_amounts(game, plan)
    parties = LocalProblems(game)
    tight = rounded_inwards(game)
    found = (_best_between(parties, tight, answer.plan, levels) for levels in _tries(parties, answer))
    best = next((plan for plan in found if plan is not None), None)
    if best is None or exact.applies(game) or game.edge_count > MOST_EDGES_SEARCHED:
        return best
    bracket = Bracket(game)
    guarantee = bracket.exposure(best).guarantee
    for _ in range(MOST_STEPS):
        better = _best_between(parties, tight, best, [best - 1, best, best + 1])
        if better is None or (reached := bracket.exposure(better).guarantee) <= guarantee:
            break
        best = better
        guarantee = reached
    return best
