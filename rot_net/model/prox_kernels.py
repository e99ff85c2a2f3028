"""The kernels behind `LocalProblem.prox`, as plain loops that run as they are or compiled (see jit).

Each kernel serves the nodes first:last. Node n's edges are start[n]:start[n + 1], and it has at least one.
`slot[e]` is edge e's place in the message buffers, and `attack_slot[e]` its place on the attacker's link,
or 0 if its node has none. An edge's step is 1/(η + σ) = size[e]·stride, and on a compromised target σ = pull[e]/stride.

A trader's inputs are Halpern's average: z = inbox + anchoring·(anchor − inbox), and w likewise.
"""

from math import inf, sqrt
from typing import NamedTuple

from rot_net.jit import Floats, Index, Mask, Sizes, helper
from rot_net.model.shapes import LINEAR, Shapes, edge_amount, height

# x·STEEP clipped to [0, 1] is 1 for x > 0, else 0. A comparison would compile to a branch, mispredicted often.
STEEP = 1e300


class Nodes(NamedTuple):
    start: Index
    low: Floats
    high: Floats
    price: Floats  # θ


class Edges(NamedTuple):
    slot: Index
    attack_slot: Index
    utility: Floats
    size: Floats
    pull: Sizes
    amount: Floats


class Curves(NamedTuple):
    shape: Shapes
    threshold: Floats
    capacity: Floats
    wanted: Floats  # room for what a linear edge wants at a price of 0
    floor: Floats
    free: Mask  # whether it is the free edge of a hub that has a curve
    # Per node: the curve of its total. They are empty if no node has one.
    unit_value: Floats
    curvature: Floats
    fairness: Floats


class Buffers(NamedTuple):
    inbox: Floats
    anchor: Floats
    outbox: Floats


def trade(  # noqa: C901, PLR0913 (a kernel: one pass over flat arrays, with no call in its loops)
    nodes: Nodes,
    arrays: Edges,
    buffers: Buffers,
    attack_cost: float,
    stride: float,
    anchoring: float,
    first: int,
    last: int,
) -> None:
    """A source's or target's step, for linear utilities.

    a = (ηz + δ − w + σc − θ)₊ / (η + σ), where the node's price θ is the one nearest 0 that puts Σa in
    [min, max]. It sends 2a − z, and 2û − w with û = w + σ(a − c). A source or an honest target has σ = w = 0.

    Σa is convex in θ, so after Newton's first step θ only rises and edges only drop out.
    """
    start, low, high, price = nodes
    slot, attack_slot, utility, size, pull, amount = arrays
    inbox, anchor, outbox = buffers
    # The buffers are read and written in flat loops of their own, where the processor can overlap its misses.
    edges = range(start[first], start[last])
    attacks = len(attack_slot) > 0
    eta = 1.0 / stride
    for e in edges:
        at = slot[e]
        heard = inbox[at] + anchoring * (anchor[at] - inbox[at])
        outbox[at] = -heard
        amount[e] = heard + size[e] * stride * utility[e]  # what it wants at a price of 0
        if attacks and attack_slot[e] > 0:
            at = attack_slot[e]
            outbox[at] = cut = inbox[at] + anchoring * (anchor[at] - inbox[at])
            amount[e] += size[e] * (pull[e] * (attack_cost - heard) - stride * cut)
    for n in range(first, last):
        begin = start[n]
        end = start[n + 1]
        theta = price[n] * stride
        least = low[n]
        most = high[n]
        if end - begin == 1:  # as most targets of a large network are, once the active set is small
            total = amount[begin]
            goal = total if total > least else least
            goal = goal if goal < most else most
            price[n] = (total - goal) / size[begin] * eta
            amount[begin] = goal
            continue
        rate = 0.0
        total = 0.0
        count = 0.0
        for e in range(begin, end):
            wanted = amount[e]
            step = size[e]
            used = (wanted - theta * step) * STEEP
            used = used if used > 0.0 else 0.0
            used = used if used < 1.0 else 1.0
            rate += used * step
            total += used * wanted
            count += used
        if count < 1.0:
            for e in range(begin, end):
                rate += size[e]
                total += amount[e]
                count += 1.0
        first_pass = True
        while count >= 1.0:
            goal = total if total > least else least
            theta = (total - (goal if goal < most else most)) / rate
            rate = 0.0
            total = 0.0
            before = count
            count = 0.0
            for e in range(begin, end):
                wanted = amount[e]
                step = size[e]
                used = (wanted - theta * step) * STEEP
                used = used if used > 0.0 else 0.0
                used = used if used < 1.0 else 1.0
                rate += used * step
                total += used * wanted
                count += used
            if count == before or (count > before and not first_pass):
                break
            first_pass = False
        price[n] = theta * eta
        for e in range(begin, end):
            taken = amount[e] - theta * size[e]
            amount[e] = taken if taken > 0.0 else 0.0
    for e in edges:
        outbox[slot[e]] += 2.0 * amount[e]
        if attacks and attack_slot[e] > 0:
            outbox[attack_slot[e]] += 2.0 * pull[e] * eta * (amount[e] - attack_cost)


@helper
def wanted_total(slope: float, curvature: float, fairness: float, least: float, most: float) -> tuple[float, float]:
    """The T within its bounds with the largest slope·T − a·T²/2 + ω·log(1 + T), and how fast it rises with `slope`."""
    if slope - curvature * least + fairness / (1.0 + least) <= 0.0:
        return least, 0.0
    if slope - curvature * most + fairness / (1.0 + most) >= 0.0:
        return most, 0.0
    rise = slope + fairness
    fall = curvature - slope
    root = sqrt(fall * fall + 4.0 * curvature * rise)
    total = 2.0 * rise / (fall + root) if fall > 0.0 else (root - fall) / (2.0 * curvature)
    return total, 1.0 / (curvature + fairness / ((1.0 + total) * (1.0 + total)))


def trade_shaped(  # noqa: C901, PLR0913 (a kernel, whose passes share their running sums)
    curves: Curves,
    nodes: Nodes,
    arrays: Edges,
    buffers: Buffers,
    attack_cost: float,
    stride: float,
    anchoring: float,
    first: int,
    last: int,
) -> None:
    """`trade` for concave utilities, edges' bounds and nodes' curves.

    Each a solves (δ − û(a))·φ′(a) = θ + η(a − z), with û(a) = w + σ(φ(a) − c). On a curved edge û is
    clipped to [0, δ], where the game is concave. θ is found by Newton's method inside a bracket.

    A node with the curve f wants the total at which f′(T) = −θ. A hub's total is fixed, so there it is the free edge
    that follows the curve: x on it is worth f(B − x).
    """
    shape, threshold, capacity, wanted, floor, is_free, unit_value, curvature, fairness = curves
    start, low, high, price = nodes
    slot, attack_slot, utility, size, pull, amount = arrays
    inbox, anchor, outbox = buffers
    for n in range(first, last):
        begin = start[n]
        end = start[n + 1]
        attacked = len(attack_slot) > 0 and attack_slot[begin] > 0
        sigma = pull[begin] / stride if attacked else 0.0
        room = 0.0
        base = 0.0
        for e in range(begin, end):  # Until the step is done, the outbox holds z and w.
            room += capacity[e]
            base += floor[e]
            at = slot[e]
            outbox[at] = heard = inbox[at] + anchoring * (anchor[at] - inbox[at])
            wanted[e] = heard + size[e] * stride * utility[e]
            if attacked:
                at = attack_slot[e]
                outbox[at] = inbox[at] + anchoring * (anchor[at] - inbox[at])
                wanted[e] += size[e] * stride * (sigma * (attack_cost - heard) - outbox[at])
        # Where the total is fixed, the search can start from the last θ.
        has_curve = len(fairness) > 0
        resting = -unit_value[n] - fairness[n] if has_curve else 0.0  # the θ at which it wants no more and no less
        bends = has_curve and low[n] < high[n] and curvature[n] + fairness[n] > 0.0
        least = min(low[n], room)
        most = max(high[n], base)
        theta = price[n] if low[n] == high[n] else resting
        lower = -inf
        upper = inf
        goal = 0.0
        leap = 0.0
        for trial in range(200):
            total = 0.0
            fall = 0.0
            for e in range(begin, end):
                if is_free[e]:
                    eta = 1.0 / (size[e] * stride)
                    slope = unit_value[n] + theta + eta * (most - wanted[e])
                    fewest = max(most - capacity[e], 0.0)
                    intake, rate = wanted_total(slope, curvature[n] + eta, fairness[n], fewest, most)
                    amount[e] = most - intake
                elif shape[e] == LINEAR:
                    free = wanted[e] - theta * size[e] * stride
                    amount[e] = min(max(free, floor[e]), capacity[e])
                    rate = size[e] * stride if amount[e] == free else 0.0
                else:
                    eta = 1.0 / (size[e] * stride) - sigma
                    cut = outbox[attack_slot[e]] - sigma * attack_cost if attacked else 0.0
                    offset = theta - eta * outbox[slot[e]]
                    amount[e], rate = edge_amount(
                        shape[e], threshold[e], capacity[e], utility[e], eta, offset, cut, sigma, utility[e]
                    )
                    if amount[e] < floor[e]:
                        amount[e] = floor[e]
                        rate = 0.0
                total += amount[e]
                fall += rate
            if bends:
                goal, rate = wanted_total(unit_value[n] + theta, curvature[n], fairness[n], least, most)
                fall += rate
            elif trial == 0:
                goal = min(max(total, least), most)
            if abs(total - goal) <= 1e-13 * goal:
                break
            if total > goal:
                lower = theta
            else:
                upper = theta
            guess = theta + (total - goal) / fall if fall > 0.0 else inf
            if trial == 0 and lower < price[n] < upper:
                guess = price[n]
            elif guess == theta:
                break
            elif not (lower < guess < upper and (trial < 20 or upper - lower == inf)):
                leap = 4.0 * leap + abs(total - goal) / (size[begin] * stride) + 1e-3 * abs(theta)
                if upper - lower < inf:
                    guess = 0.5 * (lower + upper)
                elif total > goal:
                    guess = theta + leap
                else:
                    guess = theta - leap
                if not lower < guess < upper:
                    break
            theta = guess
        # If every edge in use is full, a range of θ will do. The highest keeps the other edges inactive.
        rise = inf if goal >= high[n] else (0.0 if bends else max(resting - theta, 0.0))
        for e in range(begin, end):
            if amount[e] > floor[e] and (amount[e] < capacity[e] or shape[e] != LINEAR or is_free[e]):
                rise = 0.0
            elif amount[e] > floor[e]:
                rise = min(rise, (wanted[e] - amount[e]) / (size[e] * stride) - theta)
        price[n] = theta + rise if 0.0 < rise < inf else theta
        for e in range(begin, end):
            outbox[slot[e]] = 2.0 * amount[e] - outbox[slot[e]]
            if attacked:
                heard = outbox[attack_slot[e]]
                cut = heard + sigma * (height(shape[e], threshold[e], amount[e]) - attack_cost)
                if shape[e] != LINEAR:
                    cut = min(max(cut, 0.0), utility[e])
                outbox[attack_slot[e]] = 2.0 * cut - heard
