"""Seeded random games, for benchmarks, the soak and the property tests. Some have hubs, cycles, minimums and curves."""

from dataclasses import replace
from random import Random
from typing import Any

import numpy as np

from rot_net.jit import Floats
from rot_net.model import shapes
from rot_net.model.errors import InputError, check_known
from rot_net.model.game import MOST_EDGES, Game, Hubs, Owners, Side
from rot_net.model.node_curves import NodeCurves

FAMILIES = ("sparse", "dense", "study", "geographic", "clustered", "capacitated", "depots")
SOURCES_PER_TARGET = 5
TARGETS_PER_SOURCE = 10
NEAREST = 10
NEAREST_DEPOTS = 4
SHOPS_PER_DEPOT = 25
DEPOTS_PER_PLANT = 10


def _names(prefix: str, count: int) -> list[str]:
    return [f"{prefix}{number}" for number in range(1, count + 1)]


def _five_sources_each(edges: int, random: np.random.Generator) -> tuple[int, np.ndarray]:
    """How many sources, and each target's own."""
    targets = max(edges // SOURCES_PER_TARGET, 1)
    sources = max(targets // TARGETS_PER_SOURCE, SOURCES_PER_TARGET)
    # Sorted draws from a shorter range, spread out again, are distinct.
    draws = random.integers(0, sources - SOURCES_PER_TARGET + 1, (targets, SOURCES_PER_TARGET), np.int32)
    return sources, np.sort(draws) + np.arange(SOURCES_PER_TARGET, dtype=np.int32)


def _cost_game(
    sources: int, source: np.ndarray, cost: np.ndarray, demand: np.ndarray, slack: float, digits: int
) -> Game:
    """`source` and `cost` have a row for each target. A supply is `slack` times what equal sharing would ask of it."""
    targets, degree = source.shape
    target = np.repeat(np.arange(targets, dtype=np.int32), degree)
    scale = 10.0**digits
    supply = np.ceil(scale * slack * np.bincount(source.ravel(), demand[target] / degree, sources)) / scale
    return Game(
        Side(_names("s", sources), np.zeros(sources), supply, source.ravel().astype(np.int32), np.zeros(len(target))),
        Side(_names("t", targets), demand, demand, target, 0.0 - cost.ravel()),
        np.zeros(targets),
        minimize=True,
    )


def _capacitated(edges: int, random: np.random.Generator) -> Game:
    sources, source = _five_sources_each(edges, random)
    demand = 5.0 * random.integers(2, 10, len(source))
    game = _cost_game(sources, source, 1.0 * random.integers(1, 1000, source.shape), demand, 1.1, 0)
    return replace(game, capacity=(3 * demand / 5)[game.targets.node])


def _geographic(edges: int, random: np.random.Generator, clustered: bool) -> Game:
    from scipy.spatial import KDTree

    targets = max(edges // NEAREST, 1)
    sources = max(targets // 50, NEAREST)
    places = random.uniform(0, 100, (sources + targets, 2))
    if clustered:
        towns = random.uniform(0, 100, (max(sources // 10, 3), 2))
        centres = towns[random.integers(len(towns), size=len(places))]
        places = centres + random.normal(0, 25 / len(towns) ** 0.5, places.shape)
    distance, source = KDTree(places[:sources]).query(places[sources:], NEAREST)
    demand = random.uniform(2, 10, targets).round(4)
    game = _cost_game(sources, np.asarray(source), np.round(distance, 4), demand, 1.03 if clustered else 1.15, 4)
    game.budget[random.choice(targets, round(0.3 * targets), replace=False)] = 4.0
    return game


def _nearest(senders: np.ndarray, receivers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each receiver in turn, the distances to its nearest senders, and which those are."""
    from scipy.spatial import KDTree

    found: Any = KDTree(senders).query(receivers, NEAREST_DEPOTS)
    return found[0].ravel(), found[1].ravel()


def _depots(edges: int, random: np.random.Generator) -> Game:
    """Every limit is a little more than equal sharing would ask, so a plan exists."""
    shops = max(edges * SHOPS_PER_DEPOT // (NEAREST_DEPOTS * (SHOPS_PER_DEPOT + 1)), 1)
    depots = max(shops // SHOPS_PER_DEPOT, NEAREST_DEPOTS)
    plants = max(depots // DEPOTS_PER_PLANT, NEAREST_DEPOTS)
    at_plants, at_depots, at_shops = (random.uniform(0, 100, (count, 2)) for count in (plants, depots, shops))
    delivery, depot = _nearest(at_depots, at_shops)
    haul, plant = _nearest(at_plants, at_depots)
    demand = random.integers(2, 10, shops).astype(np.float64)
    through = np.bincount(depot, np.repeat(demand / NEAREST_DEPOTS, NEAREST_DEPOTS), depots)
    supply = np.ceil(1.2 * np.bincount(plant, np.repeat(through / NEAREST_DEPOTS, NEAREST_DEPOTS), plants))
    cost = np.concatenate([delivery, haul / 2]).round(4)
    unlimited = np.full(depots, np.inf)
    hubs = _names("depot", depots)
    sources = Side(
        _names("plant", plants) + hubs,
        low=np.zeros(plants + depots),
        high=np.concatenate([supply, unlimited]),
        node=np.concatenate([plants + depot, plant]).astype(np.int32),
        utility=np.zeros(len(cost)),
    )
    targets = Side(
        _names("shop", shops) + hubs,
        low=np.concatenate([demand, np.zeros(depots)]),
        high=np.concatenate([demand, unlimited]),
        node=np.repeat(np.arange(shops + depots, dtype=np.int32), NEAREST_DEPOTS),
        utility=0.0 - cost,
    )
    budget = np.where(random.random(shops + depots) < 0.3, 4.0, 0.0)
    limits = Hubs(np.zeros(depots), np.ceil(1.4 * through), np.zeros(depots), np.zeros(depots))
    return Game(sources, targets, budget, minimize=True, hubs=limits)


def generate(family: str, edges: int, seed: int = 0) -> Game:
    """A game of about that many edges.

    sparse: ten targets a source, five random sources a target. dense: complete and square. study: three
    sources, complete, with the ranges of the paper's 3×30 study. geographic: costs are distances on a map, to
    the ten nearest sources. clustered: the same with towns, and tighter supplies. capacitated: sparse, with costs,
    exact demands and a capacity on every edge. depots: plants, depots and shops on a map, each served by its four
    nearest.
    """
    check_known("family", [family], FAMILIES)
    if not 1 <= edges <= MOST_EDGES:
        raise InputError(f"the number of edges must be between 1 and {MOST_EDGES:,}, not {edges:,}.")
    random = np.random.default_rng(seed)
    if family == "capacitated":
        return _capacitated(edges, random)
    if family == "depots":
        return _depots(edges, random)
    if family in ("geographic", "clustered"):
        return _geographic(edges, random, family == "clustered")
    if family == "sparse":
        sources, source = _five_sources_each(edges, random)
        targets = len(source)
    else:
        sources = 3 if family == "study" else max(round(edges**0.5), 1)
        targets = max(edges // sources, 1)
        source = np.tile(np.arange(sources, dtype=np.int32), (targets, 1))
    target = np.repeat(np.arange(targets, dtype=np.int32), source.shape[1])

    def uniform(low: float, high: float, count: int) -> np.ndarray:
        return random.uniform(low, high, count).round(4)

    if family == "study":
        delta = uniform(6, 11, len(target))
        gamma = uniform(7, 12, len(target))
        target_max = uniform(5, 10, targets)
        source_max = uniform(67, 75, sources) * targets / 30
        attacked = 0.1
        kappa = 40.0
    else:
        delta = uniform(4, 16, len(target))
        gamma = uniform(3, 12, len(target))
        target_max = uniform(2, 10, targets)
        source_max = random.uniform(0.5, 1.5, sources)
        source_max = (source_max * 0.8 * target_max.sum() / source_max.sum()).round(4)
        attacked = 0.3
        kappa = 15.0
    budget = np.zeros(targets)
    budget[random.choice(targets, round(attacked * targets), replace=False)] = kappa
    return Game(
        Side(_names("s", sources), np.zeros(sources), source_max, source.ravel(), gamma),
        Side(_names("t", targets), np.zeros(targets), target_max, target, delta),
        budget,
        attack_cost=0.5,
    )


def _some_of(values: np.ndarray, chance: float, random: np.random.Generator) -> np.ndarray:
    """Each value is kept with this chance, or else becomes 0."""
    return np.where(random.random(len(values)) < chance, values, 0.0)


def random_game(seed: int, most_nodes: int = 6, shaped: bool = False) -> Game:
    """A small, sparse, feasible game of any kind: utilities or costs, minimums, missing maximums, any units."""
    random = np.random.default_rng(seed)
    sources = int(random.integers(1, most_nodes + 1))
    targets = int(random.integers(1, 2 * most_nodes + 1))
    linked = random.random((sources, targets)) < random.uniform(0.3, 0.9)
    linked[0, 0] = True
    ends = [end.astype(np.int32) for end in np.nonzero(linked)]
    edges = len(ends[0])
    minimize = bool(random.random() < 0.35) and not shaped
    amount = 10.0 ** int(random.integers(-2, 4))
    money = 10.0 ** int(random.integers(-2, 3))
    if shaped:
        amount = 1.0  # The logarithm fixes the unit.
    witness = _some_of(amount * random.uniform(0, 3, edges), 0.7, random)  # a feasible plan

    def side(prefix: str, node: np.ndarray, count: int, is_target: bool) -> Side:
        total = np.bincount(node, witness, count).astype(np.float64)
        needed = _some_of(total, 0.9 if minimize and is_target else 0.3, random)
        low = needed * np.minimum(random.uniform(0.3, 1.3, count), 1.0)
        high = total + amount * np.maximum(random.uniform(-0.5, 3, count), 0.0)
        if not is_target:
            high[random.random(count) < 0.1] = np.inf
        utility = money * random.uniform(0 if shaped else -2, 12, edges).round(random.integers(0, 3))
        if minimize:
            utility = -utility if is_target else np.zeros(edges)
        if not shaped or random.random() < 0.2:
            return Side(_names(prefix, count), low, high, node, utility)
        shape = random.integers(0, len(shapes.NAMES), edges).astype(np.int8)
        return Side(_names(prefix, count), low, high, node, utility, shape, random.uniform(0.2, 3, edges))

    return Game(
        side("s", ends[0], sources, is_target=False),
        side("t", ends[1], targets, is_target=True),
        budget=_some_of(money**2 * random.uniform(1, 60, targets), 0.4, random),
        attack_cost=float(amount * random.choice([0.0, 0.2, 0.5, 1.5])),
        capacity=witness + random.uniform(0, 2, edges) if shaped and random.random() < 0.6 else None,
        minimize=minimize,
    )


def mixed_game(seed: int, most_nodes: int = 6) -> Game:
    """A small feasible game that mixes capacities, minimums, exact demands, ties, bad scaling, shapes and attack."""
    random = np.random.default_rng([seed, 1])
    game = random_game(seed, most_nodes, shaped=random.random() < 0.25)
    sources = game.sources
    targets = game.targets
    edges = game.edge_count

    def sometimes(chance: float) -> bool:
        return bool(random.random() < chance)

    curved = sources.shape is not None or targets.shape is not None
    scale = np.ones(len(targets.names))
    if sometimes(0.25) and not curved:
        scale = 10.0 ** random.uniform(-3, 3, len(targets.names))
    witness = scale[targets.node] * random.integers(0, 6, edges)  # a feasible plan
    if not sometimes(0.5):
        witness *= random.uniform(0.5, 1, edges)

    def bounded(side: Side, exact: float) -> Side:
        total = np.bincount(side.node, witness, len(side.names)).astype(np.float64)
        fixed = random.random(len(total)) < exact
        low = np.where(fixed, total, _some_of(np.floor(total * random.random(len(total))), 0.3, random))
        high = np.where(fixed, total, np.ceil(total * random.uniform(1, 1.6, len(total))))
        utility = side.utility
        if ties:
            utility = np.sign(utility) * np.abs(utility).max() * random.integers(1, 3, edges)
        return replace(side, low=low, high=high, utility=utility * spread)

    ties = sometimes(0.25)
    spread = 10.0 ** random.uniform(-2, 2, edges) if sometimes(0.25) else 1.0
    sources = bounded(sources, random.choice([0.0, 0.0, 0.3, 1.0]))
    targets = bounded(targets, random.choice([0.0, 0.5, 1.0]))
    capacity = None
    if sometimes(0.5):  # Some bind, some never do, and some are absent.
        capacity = np.ceil(witness + random.choice([0.0, 1.0, 1e6, np.inf], edges) * scale[targets.node].clip(max=1))
    budget = game.budget if sometimes(0.6) else np.zeros(len(game.budget))
    return replace(game, sources=sources, targets=targets, capacity=capacity, budget=budget)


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
        names = _names(prefix, count) + _names("h", self.hubs)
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


def with_random_owners(game: Game, seed: int) -> Game:
    """Some nodes share a party, and some needs have a shortage cost."""
    random = np.random.default_rng([seed, 4])
    parties = int(random.integers(2, 7))

    def owner(name: str) -> str:
        """It is the same in every version of the problem."""
        return f"p{Random(f'{seed} {name}').randrange(parties)}"

    owners = Owners(list(map(owner, game.sources.names)), list(map(owner, game.targets.names)))
    usual = float(np.abs(game.sources.utility + game.targets.utility).sum()) / max(game.edge_count, 1) or 1.0
    cost = usual * random.uniform(0, 8, len(game.budget)).round(1)
    is_soft = random.random(len(cost)) < random.choice([0.0, 0.6])
    hubs = game.hubs and game.hubs._replace(demand=game.hubs.demand.round(9))  # The witness's sums leave dust.
    return replace(game, owners=owners, hubs=hubs).with_shortage_costs(np.where(is_soft, cost, np.nan))


def with_other_attackers(game: Game, seed: int) -> Game:
    """Some of its budgets become totals, some give way to limits alone, and some edges get limits."""
    random = np.random.default_rng([seed, 7])
    kind = random.integers(0, 3, len(game.budget))
    total = np.where(kind == 1, np.sqrt(game.budget), 0.0)
    budget = np.where((kind == 2) & (game.budget > 0), np.nan, game.budget * (kind == 0))
    limit = np.sqrt(game.budget)[game.targets.node] * random.uniform(0, 1.2, game.edge_count)
    return game.with_stated_attack(budget, total, np.where(random.random(game.edge_count) < 0.6, limit, np.inf))
