"""Seeded random games with hubs, cycles, edges' minimums and nodes' curves, for the soak and the property tests."""

from dataclasses import replace

import numpy as np

from rot_net.jit import Floats
from rot_net.model import shapes
from rot_net.model.game import Game, Hubs, Side
from rot_net.model.node_curves import NodeCurves


class _Draw:
    """Every bound is drawn around one plan, the witness, so the game is feasible."""

    def __init__(self, seed: int) -> None:
        random = self.random = np.random.default_rng([seed, 2])
        self.hubs = int(random.choice([0, 1, 2, 3, 4]))
        self.sources = int(random.integers(1, 4))
        self.targets = int(random.integers(1, 5))
        linked = random.random((self.sources + self.hubs, self.targets + self.hubs)) < random.uniform(0.4, 0.9)
        linked[0, 0] = True
        np.fill_diagonal(linked[self.sources :, self.targets :], False)
        self.source, self.target = (end.astype(np.int32) for end in np.nonzero(linked))
        self.witness = self.some(random.integers(1, 6, len(self.source)) * random.choice([1.0, 0.37, 20.0]), 0.7)
        self.minimize = self.sometimes(0.5)
        self.has_curves = self.sometimes(0.5)

    def sometimes(self, chance: float) -> bool:
        return bool(self.random.random() < chance)

    def some(self, values: Floats, chance: float, others: float = 0.0) -> Floats:
        return np.where(self.random.random(len(values)) < chance, values, others)

    def above(self, totals: Floats) -> Floats:
        return np.ceil(totals * self.random.uniform(1, 1.8, len(totals)))

    def below(self, totals: Floats) -> Floats:
        return np.floor(totals * self.random.uniform(0.3, 1, len(totals)))

    def curves(self, count: int, receives: bool) -> NodeCurves:
        uniform = self.random.uniform
        unit_value = self.some(uniform(-3, 15, count) if receives else uniform(-6, 1, count), 0.5)
        curves = NodeCurves(unit_value, self.some(uniform(0, 1, count), 0.5), self.some(uniform(0, 20, count), 0.4))
        if not receives:  # A hub's curve is on what comes in.
            for column in curves:
                column[self.sources :] = 0.0
        return curves

    def side(self, receives: bool, shaped: bool) -> Side:
        count, node, prefix = (self.targets, self.target, "t") if receives else (self.sources, self.source, "s")
        total = np.bincount(node, self.witness, count)[:count].astype(np.float64)
        fixed = self.random.random(count) < (0.4 if receives else 0.1)
        low = np.where(fixed, total, self.some(self.below(total), 0.5))
        high = np.where(fixed, total, self.above(total + 1))
        utility = self.random.uniform(0 if shaped else -4, 10, len(node)).round(1)
        if self.minimize:
            utility = -np.abs(utility) if receives else np.zeros(len(node))
        names = [f"{prefix}{one + 1}" for one in range(count)] + [f"h{one + 1}" for one in range(self.hubs)]
        side = Side(names, np.append(low, np.zeros(self.hubs)), np.append(high, [np.inf] * self.hubs), node, utility)
        if shaped and not self.minimize:
            shape = self.random.integers(0, len(shapes.NAMES), len(node)).astype(np.int8)
            side = replace(side, shape=shape, threshold=self.random.uniform(0.2, 3, len(node)))
        return side.with_curves(self.curves(len(names), receives)) if self.has_curves else side

    def hub_numbers(self, sources: Side, targets: Side) -> Hubs:
        coming = targets.totals(self.witness)[self.targets :]
        added = sources.totals(self.witness)[self.sources :] - coming
        can_gain = self.has_curves or not self.minimize  # Then a cycle needs a limit.
        return Hubs(
            low=self.some(self.below(coming), 0.3),
            high=self.some(self.above(coming + 1), 1.0 if can_gain else 0.4, np.inf),
            supply=self.above(np.maximum(added, 0.0)),
            demand=np.maximum(-added, 0.0),
        )


def network_game(seed: int, shaped: bool = False) -> Game:
    """A small feasible game, as a user would give it. With `shaped`, utilities have shapes too."""
    draw = _Draw(seed)
    sources = draw.side(receives=False, shaped=shaped)
    targets = draw.side(receives=True, shaped=shaped)
    floor = draw.some(draw.below(draw.witness), 0.3)
    capacity = draw.some(draw.above(draw.witness + 1), 0.5, np.inf)
    return Game(
        sources,
        targets,
        budget=draw.some(draw.random.uniform(1, 40, len(targets.names)), 0.4 if draw.sometimes(0.7) else 0.0),
        attack_cost=float(draw.random.choice([0.0, 0.5])),
        capacity=capacity if draw.sometimes(0.5) and np.isfinite(capacity).any() else None,
        minimize=draw.minimize,
        floor=floor if draw.sometimes(0.6) and floor.any() else None,
        hubs=draw.hub_numbers(sources, targets) if draw.hubs else None,
    )


def with_higher_demands(game: Game, seed: int) -> Game:
    """Most likely they cannot all be met."""
    random = np.random.default_rng([seed, 3])
    targets = game.targets
    is_raised = random.random(len(targets.names)) < 0.6
    more = np.where(is_raised, np.ceil(random.uniform(0, 2, len(is_raised)) * (targets.low.max() + 4)), 0.0)
    hubs = game.hubs and game.hubs._replace(demand=game.hubs.demand + more[game.hubs_in(targets)])
    more[game.hubs_in(targets)] = 0.0
    return replace(game, targets=replace(targets, low=targets.low + more, high=targets.high + more), hubs=hubs)


def with_generous_limits(game: Game, plan: Floats, limit: float, chance: float = 1.0, seed: int = 0) -> Game:
    """Each limit that a best plan stays well below is raised, with this chance."""
    random = np.random.default_rng(seed)

    def raised(high: Floats, used: Floats) -> Floats:
        is_slack = np.isfinite(high) & (used < 0.98 * high)
        return np.where(is_slack & (random.random(len(high)) < chance), limit, high)

    going = game.sources.totals(plan)
    coming = game.targets.totals(plan)
    hubs = game.hubs
    if hubs:
        taken = coming[game.hubs_in(game.targets)]
        added = going[game.hubs_in(game.sources)] + hubs.demand - taken
        supply = np.where(hubs.supply > 0, raised(hubs.supply, added), 0.0)
        hubs = hubs._replace(high=raised(hubs.high, taken), supply=supply)
    return replace(
        game,
        sources=replace(game.sources, high=raised(game.sources.high, going)),
        targets=replace(game.targets, high=raised(game.targets.high, coming)),
        capacity=None if game.capacity is None else raised(game.capacity, plan),
        hubs=hubs,
    )
