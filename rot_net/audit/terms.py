"""Each node's terms of the audit. They hold for any plan, prices and attack, whatever made them.

    value = Σ utility(π) − Σ_x max over A_x of u·(φ(π) − c)
    bound = Σ_x max over F_x of [(δ − u)·φ(π) − α·π] + Σ_y max over F_y of [γ·ψ(π) + α·π] + c·Σu

The game's value lies between the two, provided that π meets every minimum.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rot_net.audit.tally import NEVER, Census, Tally
from rot_net.model import shapes
from rot_net.model.jit import Floats, Ints, Mask, bind, take
from rot_net.model.split import NodeData

Shapes = NDArray[np.int8]


def _heights(shape: Shapes, threshold: Floats, amount: Floats, out: Floats) -> None:
    for e in range(len(out)):
        out[e] = shapes.height(shape[e], threshold[e], amount[e])


def _slopes(shape: Shapes, threshold: Floats, amount: Floats, out: Floats) -> None:
    for e in range(len(out)):
        out[e] = shapes.slope(shape[e], threshold[e], amount[e])


def _surplus(shape: Shapes, threshold: Floats, weight: Floats, price: Floats, most: Floats, out: Floats) -> None:
    for e in range(len(out)):
        amount = shapes.best_amount(shape[e], threshold[e], weight[e], price[e], most[e])
        out[e] = weight[e] * shapes.height(shape[e], threshold[e], amount) - price[e] * amount


def _margins(node: Ints, worth: Floats, sign: float, price: Floats, margin: Floats, best: Floats) -> None:
    for e in range(len(node)):
        margin[e] += worth[e] - sign * price[e]
        best[node[e]] = max(best[node[e]], margin[e])


def _within(node: Ints, margin: Floats, least: Floats, out: Mask) -> None:
    for e in range(len(node)):
        out[e] = margin[e] >= least[node[e]]


def _totals(node: Ints, amount: Floats, out: Floats) -> None:
    for e in range(len(node)):
        out[node[e]] += amount[e]


def totals(part: NodeData, node: Ints, amount: Floats) -> Floats:
    out = np.zeros(len(part.nodes))
    bind(_totals, part.compiled, node, amount, out)()
    return out


def _largest(node: Ints, value: Floats, out: Floats) -> None:
    for e in range(len(node)):
        out[node[e]] = max(out[node[e]], value[e])


def largest(part: NodeData, node: Ints, value: Floats) -> Floats:
    """Per node, the largest of its edges' values."""
    out = np.full(len(part.nodes), -NEVER)
    bind(_largest, part.compiled, node, value, out)()
    return out


def heights(part: NodeData, edges: Ints, amount: Floats) -> Floats:
    """φ(π) on these edges."""
    if not part.shaped:
        return amount
    out = np.empty(len(amount))
    bind(_heights, part.compiled, part.shape[edges], part.threshold[edges], amount, out)()
    return out


def first_unit(part: NodeData, weight: Floats) -> Floats:
    """weight·φ′(0): what the first unit on each edge is worth."""
    if not part.shaped:
        return weight
    out = np.zeros(len(weight))
    bind(_slopes, part.compiled, part.shape, part.threshold, out, out)()
    return weight * out


def surplus(part: NodeData, threshold: Floats, weight: Floats, price: Floats) -> Floats:
    """Per edge, the most that weight·φ(π) − price·π can be."""
    out = np.empty(len(weight))
    most = np.minimum(part.capacity, part.size)
    bind(_surplus, part.compiled, part.shape, threshold, weight, price, most, out)()
    return out


def fit(part: NodeData, node: Ints, amount: Floats) -> Floats:
    """Scale down the amounts of each node that they overfill."""
    total = totals(part, node, amount)
    over = total > part.high
    if not over.any():
        return amount
    factor = np.divide(part.high * (1 - 2.0**-51), total, out=np.ones(len(total)), where=over)
    scaled: Floats = amount * take(factor, node, part.compiled)
    return scaled


def _mismatch(node: Ints, offers: Floats, welcome: Floats, excess: Floats, room: Floats) -> None:
    for e in range(len(node)):
        excess[node[e]] += max(offers[e] - welcome[e], 0.0)
        room[node[e]] += max(welcome[e] - offers[e], 0.0)


def _move(node: Ints, offers: Floats, welcome: Floats, taken: Floats, given: Floats) -> None:
    for e in range(len(node)):
        over = offers[e] - welcome[e]
        offers[e] += given[node[e]] * max(-over, 0.0) - taken[node[e]] * max(over, 0.0)


def redirect(part: NodeData, node: Ints, offers: Floats, welcome: Floats) -> None:
    """Move what a source offers past an edge's welcome to its edges that have room. Its total stays.

    Left where it was, that amount would be scaled away by its target, and the value would lag far behind
    the bound.
    """
    excess, room = np.zeros(len(part.nodes)), np.zeros(len(part.nodes))
    bind(_mismatch, part.compiled, node, offers, welcome, excess, room)()
    moved = np.minimum(excess, room)
    shares = (np.divide(moved, whole, out=np.zeros(len(moved)), where=moved > 0) for whole in (excess, room))
    bind(_move, part.compiled, node, offers, welcome, *shares)()


class Gain(NamedTuple):
    """What a part's nodes could gain at given prices."""

    total: float
    margin: Floats  # per edge: the gain on its first unit
    going_rate: Floats  # per node: the margin that an edge needs in order to be used


def best_gain(
    part: NodeData, prices: Floats, node_price: Floats, cut_edges: Ints | None = None, cuts: Floats | None = None
) -> Gain:
    """Σ over nodes of max over F of Σ (δ − u)·φ(π) − α·π, from above. A source is paid α instead.

    For any λ that is at most λ·(max or min) + Σ max over π of [(δ − u)·φ(π) − (α + λ)·π]. The best
    margin is the exact λ for linear edges with no capacity; for others `node_price` is tried too.
    """
    sign = -1.0 if part.role == "source" else 1.0
    margin, rate = np.zeros(len(prices)), np.full(len(part.nodes), -NEVER)
    if cuts is not None:
        margin[cut_edges] = -cuts
    worth = part.utility
    if part.shaped:
        weight, margin = part.utility + margin, np.zeros(len(prices))
        worth = first_unit(part, weight)
    bind(_margins, part.compiled, part.node, worth, sign, prices, margin, rate)()
    gain = np.where(rate > 0, part.reach, part.low) * rate
    if part.shaped:
        rate = node_price
        above = surplus(part, part.threshold, weight, sign * prices + rate[part.node])
        gain = np.minimum(gain, np.where(rate > 0, part.reach, part.low) * rate + totals(part, part.node, above))
    return Gain(float(gain.sum()), margin, rate)


def contenders(part: NodeData, gain: Gain, margin: float) -> Mask:
    """The edges that come within `margin` of being used."""
    least = np.where(part.low > 0, gain.going_rate, np.maximum(gain.going_rate, 0.0)) - margin
    out = np.empty(len(part.node), np.bool_)
    bind(_within, part.compiled, part.node, gain.margin, least, out)()
    return out


def plan_terms(part: NodeData, playing: Ints, node: Ints, plan: Floats) -> Tally:
    """What a plan is worth to a part's nodes, and how far it is from their minimums."""
    worth = take(part.utility, playing, part.compiled) * heights(part, playing, plan)
    violation = 0.0
    if part.low.any():
        needy = part.low > 0
        met = totals(part, node, plan)[needy] / part.low[needy]
        violation = max(1.0 - float(met.min()), 0.0)
    return Tally(utility=float(worth.sum()), gross=float(np.abs(worth).sum()), violation=violation)


def census(part: NodeData) -> Census:
    """A part's terms for the first η, the scale of the gap and the test for infeasibility."""
    if part.role == "attacker":
        deepest = np.sqrt(part.budget)
        harm = deepest[part.node] - (np.minimum(part.utility, 0.0) if part.lowers_thresholds else 0.0)
        worst = -float((harm * part.size).sum())
        return Census(worst=worst, fineness=_fineness(np.concatenate([deepest, part.utility])))
    best = largest(part, part.node, part.utility)
    below = take(best, part.node, part.compiled)
    below -= part.utility
    below[below == 0] = NEVER
    spread = -largest(part, part.node, np.negative(below, out=below))
    leads = spread[spread < NEVER] if part.role == "target" else spread[:0]
    spread = np.where(spread < NEVER, spread, 0.0) + np.abs(best)
    spread = spread[(spread > 0) & (spread < NEVER)]
    dearest = np.maximum(largest(part, part.node, np.negative(part.utility, out=below)), 0.0)
    counts_edges = part.role == "target"
    return Census(
        edges=len(part.node) * counts_edges,
        log_size=float(np.log2(part.size).sum(dtype=np.float64)) * counts_edges,
        choosers=len(spread),
        log_utility=float(np.log2(spread).sum()),
        leaders=len(leads),
        log_lead=float(np.log2(leads).sum()),
        worst=-float((dearest * part.reach).sum()),
        fineness=_fineness(part.utility),
    )


def _fineness(values: Floats) -> float:
    return min(1.0 / float(np.abs(values).min(where=values != 0, initial=np.inf)), NEVER)
