"""With no attacker the game is a transport problem, which POT's network simplex solves exactly."""

import warnings

import numpy as np

from rot_net.audit.central import Answer
from rot_net.model.game import Game, Side
from rot_net.model.jit import Floats

FEWEST_EDGES = 20_000  # Below this, the splitting is done before POT is imported.
LEAST_DENSITY = 0.1  # POT works on the full matrix.


def suits(game: Game) -> bool:
    """Whether to hand over: a large, dense, linear problem, in which each node has a max or a fixed amount."""
    sides = game.sources, game.targets
    return (
        not game.budget.any()
        and game.capacity is None
        and all(side.shape is None and ((side.low == 0) | (side.low == side.high)).all() for side in sides)
        and game.edge_count >= max(FEWEST_EDGES, LEAST_DENSITY * len(game.sources.names) * len(game.targets.names))
    )


def _masses(game: Game, side: Side) -> Floats:
    return np.clip(2 * np.bincount(side.node, game.size, len(side.names)), side.low, side.high)


def simplex_answer(game: Game) -> Answer:
    """A spare node on each side takes up, at no cost, what the nodes with no minimum leave unused."""
    from ot import emd

    sources, targets = game.sources, game.targets
    supply, demand = _masses(game, sources), _masses(game, targets)
    cost = -(sources.utility + targets.utility)
    barred = 4 * (np.abs(cost).max() or 1.0) * (min(len(supply), len(demand)) + 1)
    costs = np.full((len(supply) + 1, len(demand) + 1), barred)
    costs[sources.node, targets.node] = cost
    costs[:-1, -1][sources.low == 0] = costs[-1, :-1][targets.low == 0] = costs[-1, -1] = 0.0
    spare = (sources.low < supply).any() or (targets.low < demand).any()
    if spare:
        supply, demand = np.append(supply, 2 * demand.sum()), np.append(demand, supply.sum() + demand.sum())
    else:
        costs = np.ascontiguousarray(costs[:-1, :-1])
    total = supply.sum()
    costs -= (shift := costs.min())
    with warnings.catch_warnings():  # The audit decides whether the answer is good.
        warnings.simplefilter("ignore")
        plan, log = emd(supply / total, demand / demand.sum(), costs, numItermax=2**62, log=True)
    # The spare nodes trade with each other, which pins the prices of unused room at 0.
    source_prices = (-(log["u"] + shift + log["v"][-1]) if spare else -log["u"])[: len(sources.names)]
    if spare:
        source_prices = np.where(sources.low == 0, np.maximum(source_prices, 0.0), source_prices)
    prices = source_prices[sources.node] - sources.utility
    nothing = np.zeros(game.edge_count)
    return Answer(
        total * plan[sources.node, targets.node], prices, nothing, source_prices, np.zeros(len(targets.names))
    )
