"""The worst attack on a given plan, for `bracket.py`. Like that file, it shares no code with the negotiation."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rot_net.jit import Floats, Ints, Mask, take
from rot_net.model.game import Game
from rot_net.model.shapes import THRESHOLD


class Victims(NamedTuple):
    """The edges into compromised targets."""

    edges: Ints
    node: Ints  # per edge: its target, counted among the compromised ones
    limit: Floats  # per edge: L
    budget: Floats  # per compromised target: κ

    @staticmethod
    def of(game: Game) -> "Victims":
        compromised = game.budget > 0
        edges = np.flatnonzero(take(compromised, game.targets.node))
        node = take(np.cumsum(compromised) - 1, take(game.targets.node, edges))
        return Victims(edges, node, game.cut_limit(edges), game.budget[compromised])

    def totals(self, values: Floats) -> Floats:
        return np.bincount(self.node, values, len(self.budget)).astype(np.float64, copy=False)


def worst_perturbation(victims: Victims, gain: Floats) -> Floats:
    """The u with the largest u·gain. It is min(L, t·gain₊), with each target's t as large as its budget allows."""
    gain = np.maximum(gain, 0.0)
    capped = np.zeros(len(gain), np.bool_)
    while True:
        left = np.maximum(victims.budget - victims.totals(np.where(capped, victims.limit, 0.0) ** 2), 0.0)
        free = np.sqrt(victims.totals(np.where(capped, 0.0, gain) ** 2))
        stretch = np.divide(np.sqrt(left), free, out=np.zeros(len(free)), where=free > 0)
        cuts = gain * stretch[victims.node]
        beyond = (cuts > victims.limit) & ~capped
        if not beyond.any():
            return np.where(capped, victims.limit, cuts)
        capped |= beyond


class _Move(NamedTuple):
    """Per edge, what an attacker does when a unit of its budget has the price ν."""

    left: Floats  # the edge's worth, plus what the attacker pays, counting ν·spent
    cut: Floats
    drop: Floats
    spent: Floats


def _least_price(overspends: Callable[[Floats], Mask], lower: Floats, upper: Floats) -> Floats:
    """The least ν at which the budget is kept, by bisection on its logarithm."""
    for _ in range(52):
        middle = np.sqrt(lower) * np.sqrt(upper)
        over = overspends(middle)
        lower = np.where(over, middle, lower)
        upper = np.where(over, upper, middle)
    return upper


def _pulling_below(utility: Floats, threshold: Floats, cost: float, nu: Floats) -> _Move:
    """The least (δ − u)(ζ − v) + c(u + v) + ν(u² + v²) for u ≤ δ and v ≤ ζ: on a side of that box, or within it."""

    def best_cut(drop: Floats) -> Floats:
        return np.clip((threshold - drop - cost) / (2 * nu), 0.0, utility)

    def best_drop(cut: Floats) -> Floats:
        return np.clip((utility - cut - cost) / (2 * nu), 0.0, threshold)

    none = np.zeros(len(nu))
    curvature = 4 * nu * nu - 1
    inner = np.divide(2 * nu * (utility - cost) - threshold + cost, curvature, out=none.copy(), where=curvature > 0)
    inner = np.clip(inner, 0.0, threshold)
    cuts = np.stack([none, utility, best_cut(none), best_cut(threshold), best_cut(inner)])
    drops = np.stack([best_drop(none), best_drop(utility), none, threshold, inner])
    spent = cuts * cuts + drops * drops
    left = (utility - cuts) * (threshold - drops) + cost * (cuts + drops) + nu * spent
    best = (left.argmin(axis=0), np.arange(len(nu)))
    return _Move(left[best], cuts[best], drops[best], spent[best])


def worst_threshold_attack(game: Game, victims: Victims, plan: Floats, curve: Floats) -> tuple[Floats, Floats, float]:
    """The attack (u, v) on the victims' edges, and the guarantee G of `threshold_attack.py`.

    G is a lower bound on what those edges are worth, for any price ν of each budget. `curve` is φ(π).
    """
    assert game.targets.shape is not None and game.targets.threshold is not None
    edges = victims.edges
    cost = game.attack_cost
    utility = game.targets.utility[edges]
    threshold = game.targets.threshold[edges]
    lowerable = game.targets.shape[edges] == THRESHOLD
    uncapped = np.where(lowerable, plan[edges], curve[edges])
    budget = victims.budget[victims.node]
    radius = np.sqrt(budget)
    deepest = np.clip(utility, 0.0, radius)
    # Below its own price, one edge alone would take more than the whole budget.
    scale = (np.abs(utility) + threshold + radius) / radius
    own_price = _least_price(
        lambda nu: _pulling_below(np.abs(utility), threshold, cost, nu).spent > budget, 1e-14 * scale, scale
    )

    def best_move(prices: Floats) -> _Move:
        nu = prices[victims.node]
        cut = np.clip((uncapped - cost) / (2 * nu), 0.0, deepest)
        cutting = _Move((utility - cut) * uncapped + cost * cut + nu * cut * cut, cut, 0 * cut, cut * cut)
        pulling = _pulling_below(np.abs(utility), threshold, cost, np.maximum(nu, own_price))
        pulling = pulling._replace(
            left=pulling.left - np.maximum(own_price - nu, 0.0) * budget,
            spent=np.where(nu < own_price, budget, pulling.spent),
        )
        return _Move(*np.where(lowerable & (pulling.left < cutting.left), pulling, cutting))

    largest = np.full(len(victims.budget), max(cost, 1e-100))
    np.maximum.at(largest, victims.node, np.maximum(plan[edges], np.abs(utility)))
    scale = largest / np.sqrt(victims.budget)
    prices = _least_price(
        lambda nu: victims.totals(best_move(nu).spent) > victims.budget * (1 + 1e-14), 1e-14 * scale, 1e6 * scale
    )
    move = best_move(prices)
    return move.cut, move.drop, float(move.left.sum() - (prices * victims.budget).sum())
