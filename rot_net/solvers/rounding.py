"""A whole plan near a fractional one.

With whole bounds, a network's best plan for linear utilities is whole. So each edge is given one unit to go up by
and one to go down by, each at what it truly adds with the rest as they are, and an exact solver chooses among them.
"""

from dataclasses import replace

import numpy as np

from rot_net.audit.bracket import Answer, Bracket, worst_cuts
from rot_net.audit.verify import breaches
from rot_net.model.feasibility import rounded_inwards
from rot_net.model.game import Game, Side
from rot_net.model.jit import Floats
from rot_net.solvers import exact

MOST_STEPS = 6
MOST_EDGES_SEARCHED = 50_000


def is_naturally_whole(game: Game) -> bool:
    """Whether some best plan is whole."""
    limits = [game.sources.low, game.sources.high, game.targets.low, game.targets.high, game.capacity]
    return exact.applies(game) and all(one is None or (one == np.floor(one)).all() for one in limits)


def _worth(bracket: Bracket, plan: Floats, amounts: Floats) -> Floats:
    """Per edge, its part of the guarantee if it alone were to carry `amounts` and the rest of the plan stayed."""
    source, target, threat = bracket.source, bracket.target, bracket.threat
    felt = target.felt(amounts)
    worth = source.utility * source.felt(amounts) + target.utility * felt
    if threat:
        edges = threat.edges
        before, after = (np.maximum(one[edges] - threat.attack_cost, 0.0) for one in (target.felt(plan), felt))
        # The attack takes √κ·‖φ(π) − c‖, but from no edge more than its limit allows.
        rest, radius = (
            np.maximum(threat.totals(before**2)[threat.node] - before**2, 0.0),
            np.sqrt(threat.budget)[threat.node],
        )
        cuts = worst_cuts(threat, before, threat.limit)
        harm = np.minimum(radius * (np.sqrt(rest + after**2) - np.sqrt(rest)), np.minimum(threat.limit, radius) * after)
        worth[edges] -= np.where((cuts >= threat.limit) & (before > 0), cuts * after, harm)
    return worth


def _best_between(bracket: Bracket, tight: Game, plan: Floats, levels: list[Floats]) -> Floats | None:
    """The best whole plan from levels[0] up to levels[-1], for a worth that is linear between levels."""
    levels = [np.clip(level, 0.0, np.minimum(tight.most(), 2.0**52)) for level in levels]
    worth = [_worth(bracket, plan, level) for level in levels]
    room, gain = np.diff(levels, axis=0).ravel(), np.diff(worth, axis=0).ravel()
    steps = np.flatnonzero(room > 0)
    edge = steps % len(plan)

    def rest(side: Side, utility: Floats) -> Side:
        base = np.bincount(side.node, levels[0], len(side.names))
        return Side(side.names, np.maximum(side.low - base, 0.0), side.high - base, side.node[edge], utility)

    sides = rest(tight.sources, np.zeros(len(edge))), rest(tight.targets, gain[steps] / room[steps])
    if any((side.high < 0).any() for side in sides):
        return None
    if not len(edge):
        return None if any(side.low.any() for side in sides) else levels[0]
    small = replace(
        tight, sources=sides[0], targets=sides[1], budget=0 * tight.budget, capacity=room[steps], stealth=None
    )
    _, found = next(exact.answers(small, parallel=True))
    whole: Floats = levels[0] + np.bincount(edge, np.round(found.plan), len(plan))
    return None if breaches(tight, whole, 0.0, 0.0) else whole


def whole_plan(game: Game, answer: Answer) -> Floats | None:
    bracket, tight, plan = Bracket(game), rounded_inwards(game), answer.plan
    below, above = np.floor(plan), np.ceil(plan)
    # Bounds that are not whole, or minimums that were just missed, may need more room than rounding gives.
    for levels in (
        [below, above],
        [below - 1, below, below + 1, below + 2],
        [0 * plan, below, above, above + game.size + 1],
    ):
        if (best := _best_between(bracket, tight, plan, levels)) is not None:
            break
    else:
        return None
    guarantee = bracket.exposure(best).guarantee
    for _ in range(MOST_STEPS * (game.edge_count <= MOST_EDGES_SEARCHED)):
        better = _best_between(bracket, tight, best, [best - 1, best, best + 1])
        if better is None or (found := bracket.exposure(better).guarantee) <= guarantee:
            break
        best, guarantee = better, found
    return best
