"""The value of a game with linear edges, by cutting planes on the user's own network. It never halves a hub."""

import numpy as np
from scipy.optimize import brentq, linprog


def worst_attack(gain, limit, budget):
    gain = np.maximum(gain, 0.0)

    def overspent(stretch):
        return (np.minimum(limit, stretch * gain) ** 2).sum() - budget

    return np.minimum(limit, gain * (brentq(overspent, 0, 1e12, xtol=1e-15) if overspent(1e12) > 0 else 1e12))


def concave_terms(game):
    """Each maps a plan to its value and gradient."""
    terms = []
    for side in (game.sources, game.targets):
        for node, (b, a, w) in enumerate(zip(*side.curves_or_flat(), strict=True)):
            own = 1.0 * (side.node == node)

            def curve(plan, own=own, b=b, a=a, w=w):
                total = own @ plan
                return b * total - a * total**2 / 2 + w * np.log1p(total), own * (b - a * total + w / (1 + total))

            terms.append(curve)
    limit = np.full(game.edge_count, np.inf) if game.minimize else np.maximum(game.targets.utility, 0.0)
    for node in np.flatnonzero(game.budget):

        def harm(plan, node=node):
            gain = (plan - game.attack_cost) * (game.targets.node == node)
            cuts = worst_attack(gain, limit, game.budget[node])
            return -cuts @ gain, -cuts

        terms.append(harm)
    return terms


def linear_limits(game):
    """Rows and their upper limits."""
    going, coming = (1.0 * (np.arange(len(side.names))[:, None] == side.node) for side in (game.sources, game.targets))
    ranges = [(going, game.sources.low, game.sources.high), (coming, game.targets.low, game.targets.high)]
    if hubs := game.hubs:
        count = len(hubs.low)
        ranges.append((coming[-count:], hubs.low, hubs.high))
        ranges.append((going[-count:] - coming[-count:], -hubs.demand, hubs.supply - hubs.demand))
    rows = np.vstack([part for sums, _, _ in ranges for part in (sums, -sums)])
    limits = np.concatenate([part for _, low, high in ranges for part in (high, -low)])
    return list(rows[np.isfinite(limits)]), list(limits[np.isfinite(limits)])


def reference_value(game):
    edges = game.edge_count
    terms = concave_terms(game)
    rows, limits = linear_limits(game)
    rows = [np.append(row, np.zeros(len(terms))) for row in rows]
    floor = np.zeros(edges) if game.floor is None else game.floor
    capacity = np.full(edges, np.inf) if game.capacity is None else game.capacity
    bounds = [*zip(floor, capacity, strict=True), *[(None, None)] * len(terms)]
    worth = game.sources.utility + game.targets.utility
    plan = np.zeros(edges)
    heights = np.full(len(terms), np.inf)
    for _ in range(500):
        for index, term in enumerate(terms):
            value, gradient = term(plan)
            if heights[index] > value + 1e-9:
                rows.append(np.append(-gradient, np.eye(len(terms))[index]))
                limits.append(value - gradient @ plan)
        found = linprog(-np.append(worth, np.ones(len(terms))), np.array(rows), limits, bounds=bounds)
        plan, heights = np.split(found.x, [edges])
        value = worth @ plan + sum(term(plan)[0] for term in terms)
        if -found.fun - value <= 1e-6 * max(abs(value), 1.0):
            return -value if game.minimize else value
    raise AssertionError("the cutting planes did not close")
