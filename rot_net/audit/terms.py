"""Each node's terms of the audit. They hold for any plan, prices and attack, whatever made them.

    value = Σ utility(π) − Σ_x max over A_x of u·(φ(π) − c)
    bound = Σ_x max over F_x of [(δ − u)·φ(π) − α·π] + Σ_y max over F_y of [γ·ψ(π) + α·π] + c·Σu

The game's value lies between the two, provided that π meets every minimum.
"""

from typing import NamedTuple

import numpy as np

from rot_net.audit.tally import Census, Tally
from rot_net.model import shapes
from rot_net.model.jit import Floats, Ints, Mask, take
from rot_net.model.node_data import NEVER, NodeData, fineness

MOST_TRIES = 8
RATIONS_FROM = 20_000  # edges
SAMPLE, GOLDEN = 1000, 0.6180339887  # Steps of this share spread a sample evenly, whatever pattern the edges have.


def totals(data: NodeData, node: Ints, amount: Floats) -> Floats:
    return np.bincount(node, amount, len(data.nodes)).astype(np.float64, copy=False)


def largest(data: NodeData, value: Floats) -> Floats:
    """Per node, the largest of its edges' values."""
    out = np.full(len(data.nodes), -NEVER)
    np.maximum.at(out, data.node, value)
    return out


def heights(data: NodeData, edges: Ints, amount: Floats) -> Floats:
    """φ(π) on these edges."""
    return shapes.heights(take(data.shape, edges), take(data.threshold, edges), amount) if data.curved else amount


def first_unit(data: NodeData, weight: Floats) -> Floats:
    """weight·φ′(0): what the first unit on each edge is worth."""
    return weight * data.slopes(np.zeros(len(weight))) if data.curved else weight


def best_amounts(data: NodeData, weight: Floats, price: Floats) -> Floats:
    """Per edge, the π with the largest weight·φ(π) − price·π."""
    most = np.minimum(data.capacity, data.size) if data.shaped else data.size.astype(np.float64)
    return (
        shapes.best_amounts(data.shape, data.threshold, weight, price, most) if data.curved else most * (weight > price)
    )


def surplus(data: NodeData, weight: Floats, price: Floats) -> Floats:
    """Per edge, the most that weight·φ(π) − price·π can be."""
    amount = best_amounts(data, weight, price)
    return weight * data.felt(amount) - price * amount if data.curved else (weight - price) * amount


def going_rates(data: NodeData, weight: Floats, price: Floats) -> Floats:
    """Per node, the λ at which its edges together want no more than its max and no less than its min."""
    wanted = np.clip(data.totals(best_amounts(data, weight, price)), data.low, data.reach)
    span = np.maximum(largest(data, np.abs(weight) + np.abs(price)), 0.0) * 2
    # The bisection is over the bits of a float, so that a huge cost on one edge costs the others no digits.
    sign = np.where(data.totals(best_amounts(data, weight, price)) < data.low, -1.0, 1.0)
    lower = np.zeros(len(span), np.int64)
    upper = span.view(np.int64)
    for _ in range(63):
        middle = lower + (upper - lower) // 2
        total = data.totals(best_amounts(data, weight, price + (sign * middle.view(np.float64))[data.node]))
        further = sign * total > sign * wanted
        lower = np.where(further, middle, lower)
        upper = np.where(further, upper, middle)
    return sign * upper.view(np.float64)


def fit(data: NodeData, node: Ints, amount: Floats) -> Floats:
    """Scale down the amounts of each node that they overfill."""
    total = totals(data, node, amount)
    over = total > data.high
    if not over.any():
        return amount
    factor = np.divide(data.high * (1 - 2.0**-51), total, out=np.ones(len(total)), where=over)
    scaled: Floats = amount * take(factor, node)
    return scaled


class Gain(NamedTuple):
    """What a service's nodes could gain at given prices."""

    total: float
    margin: Floats  # per edge: the gain on its first unit
    going_rate: Floats  # per node: the margin that an edge needs in order to be used


def best_gain(
    data: NodeData, prices: Floats, hint: Floats | None, cut_edges: Ints | None = None, cuts: Floats | None = None
) -> Gain:
    """Σ over nodes of max over F of Σ (δ − u)·φ(π) − α·π, from above. A source is paid α instead.

    For any λ that is at most λ·(max or min) + Σ max over π of [(δ − u)·φ(π) − (α + λ)·π]. The best margin is
    the exact λ for linear edges with no capacity. For others `hint` is tried too, or the best λ is searched for.
    """
    weight = data.utility
    paid = data.role == "source"
    margin = first_unit(data, weight) + prices if paid else first_unit(data, weight) - prices
    if cut_edges is not None and cuts is not None and len(cuts):
        left = take(weight, cut_edges) - cuts
        slopes = take(first_unit(data, np.ones(len(weight))), cut_edges) if data.curved else 1.0
        margin[cut_edges] = left * slopes - take(prices, cut_edges)
        if data.needs_multipliers:
            weight = weight.copy()
            weight[cut_edges] = left
    rate = largest(data, margin)
    gain = np.where(rate > 0, data.reach, data.low) * rate
    if data.needs_multipliers:
        prices = np.negative(prices) if paid else prices
        rate = going_rates(data, weight, prices) if hint is None else hint
        above = surplus(data, weight, prices + take(rate, data.node))
        gain = np.minimum(gain, np.where(rate > 0, data.reach, data.low) * rate + data.totals(above))
    return Gain(float(gain.sum()), margin, rate)


def contenders(data: NodeData, gain: Gain, margin: float) -> Mask:
    """The edges that come within `margin` of being used.

    A large service takes only the nearest: a quarter of its edges, or a twentieth more than those that are the best.
    """
    least = np.where(data.low > 0, gain.going_rate, np.maximum(gain.going_rate, 0.0))
    if len(data.node) >= RATIONS_FROM:
        sample = (np.arange(SAMPLE) * (len(data.node) * GOLDEN)).astype(np.intp) % len(data.node)
        behind = np.sort(least[data.node[sample]] - gain.margin[sample])
        behind = behind[max(SAMPLE // 4, int((behind <= 0).sum()) + SAMPLE // 20) :]
        margin = min(margin, float(behind[0])) if len(behind) else margin
    return gain.margin >= take(least - margin, data.node)


def room(data: NodeData, edges: Ints) -> Floats:
    """Per node, the most that these edges can carry."""
    most = take(data.capacity, edges) if data.shaped else np.full(len(edges), np.inf)
    return totals(data, take(data.node, edges), most)


def make_room(data: NodeData, gain: Gain, in_play: Mask) -> None:
    """Bring in a node's next best edges while those in play are too narrow to go beyond its min."""
    left = np.flatnonzero(~in_play & take(data.low > 0, data.node)) if data.needs_multipliers else data.node[:0]
    have = room(data, np.flatnonzero(in_play)) if len(left) else data.low
    for tries in range(MOST_TRIES + 1):
        left = left[take(have <= data.low, take(data.node, left))]
        if not len(left):
            return
        best = np.full(len(data.nodes), -np.inf)
        np.maximum.at(best, data.node[left], gain.margin[left])
        enters = (gain.margin[left] >= best[data.node[left]]) | (tries == MOST_TRIES)
        in_play[left[enters]] = True
        have = have + room(data, left[enters])
        left = left[~enters]


def plan_terms(data: NodeData, playing: Ints, node: Ints, plan: Floats) -> Tally:
    """What a plan is worth to a service's nodes, and how far it is from their minimums."""
    worth = take(data.utility, playing) * heights(data, playing, plan)
    violation = 0.0
    if data.low.any():
        needy = data.low > 0
        met = totals(data, node, plan)[needy] / data.low[needy]
        violation = max(1.0 - float(met.min()), 0.0)
    return Tally(utility=float(worth.sum()), gross=float(np.abs(worth).sum()), violation=violation)


def census(data: NodeData) -> Census:
    """A service's terms for the first η, the scale of the gap and the test for infeasibility."""
    if data.role == "attacker":
        deepest = np.sqrt(data.budget)
        harm = deepest[data.node] - (np.minimum(data.utility, 0.0) if data.lowers_thresholds else 0.0)
        worst = -float((harm * data.size).sum())
        return Census(worst=worst, fineness=fineness(np.concatenate([deepest, data.utility])))
    best = largest(data, data.utility)
    below = take(best, data.node)
    below -= data.utility
    below[below == 0] = NEVER
    spread = -largest(data, np.negative(below, out=below))
    leads = spread[spread < NEVER] if data.role == "target" else spread[:0]
    spread = np.where(spread < NEVER, spread, 0.0) + np.abs(best)
    spread = spread[(spread > 0) & (spread < NEVER)]
    dearest = np.maximum(largest(data, np.negative(data.utility, out=below)), 0.0)
    counts_edges = data.role == "target"
    return Census(
        edges=len(data.node) * counts_edges,
        log_size=float(np.log2(data.size).sum(dtype=np.float64)) * counts_edges,
        choosers=len(spread),
        log_utility=float(np.log2(spread).sum()),
        leaders=len(leads),
        log_lead=float(np.log2(leads).sum()),
        worst=-float((dearest * data.reach).sum()),
        links=len(data.neighbours) * counts_edges,
        fineness=data.fineness,
    )
