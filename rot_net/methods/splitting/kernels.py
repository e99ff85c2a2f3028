"""The three steps, as plain loops that run as they are or compiled (see jit).

Each kernel serves the nodes first:last. Node n's edges are start[n]:start[n + 1], and it has at least one.
`slot[e]` is edge e's place in the message buffers, and `attack_slot[e]` its place on the attacker's link,
or 0 if its node has none. An edge's step is s = 1/η = size[e]·stride. On a compromised target σ = `pull`·η.

A trader's inputs are Halpern's average: z = inbox + anchoring·(anchor − inbox), and w likewise.
"""

from math import inf, sqrt

import numpy as np
from numpy.typing import NDArray

from rot_net.model.jit import Floats, Index, Sizes, helper
from rot_net.model.shapes import LINEAR, bend, height, kink, slope

# x·STEEP clipped to [0, 1] is 1 for x > 0, else 0. A comparison would compile to a branch, mispredicted often.
STEEP = 1e300


def trade(
    start: Index, slot: Index, attack_slot: Index, low: Floats, high: Floats, utility: Floats, size: Sizes,
    pull: float, attack_cost: float, inbox: Floats, anchor: Floats, outbox: Floats, amount: Floats, price: Floats,
    stride: float, anchoring: float, first: int, last: int,
) -> None:  # fmt: skip
    """A source's or target's step, for linear utilities.

    a = (ηz + δ − w + σc − θ)₊ / (η + σ), where the node's price θ is the one nearest 0 that puts Σa in
    [min, max]. It sends 2a − z, and 2û − w with û = w + σ(a − c). A source or an honest target has σ = w = 0.

    Σa is convex in θ, so after Newton's first step θ only rises and edges only drop out.
    """
    # The buffers are read and written in flat loops of their own, where the processor can overlap its misses.
    edges, attacks = range(start[first], start[last]), len(attack_slot) > 0
    for e in edges:
        at = slot[e]
        heard = inbox[at] + anchoring * (anchor[at] - inbox[at])
        outbox[at] = -heard
        amount[e] = heard + size[e] * stride * utility[e]  # what it wants at a price of 0
        if attacks and attack_slot[e] > 0:
            at = attack_slot[e]
            outbox[at] = heard = inbox[at] + anchoring * (anchor[at] - inbox[at])
            amount[e] += pull * attack_cost - size[e] * stride * heard
    eta, unshrink = 1.0 / stride, 1.0 / (1.0 + pull)
    for n in range(first, last):
        begin, end, theta = start[n], start[n + 1], price[n] * stride
        attacked = attacks and attack_slot[begin] > 0
        shrink = 1.0 + pull if attacked else 1.0
        least, most = low[n] * shrink, high[n] * shrink
        shrink = unshrink if attacked else 1.0
        if end - begin == 1:  # as most targets of a large network are, once edges have been set aside
            total = amount[begin]
            goal = total if total > least else least
            goal = goal if goal < most else most
            price[n], amount[begin] = (total - goal) / size[begin] * eta, goal * shrink
            continue
        rate, total, count = 0.0, 0.0, 0.0
        for e in range(begin, end):
            wanted, step = amount[e], size[e]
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
            rate, total, before, count = 0.0, 0.0, count, 0.0
            for e in range(begin, end):
                wanted, step = amount[e], size[e]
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
            taken = (amount[e] - theta * size[e]) * shrink
            amount[e] = taken if taken > 0.0 else 0.0
    for e in edges:
        outbox[slot[e]] += 2.0 * amount[e]
        if attacks and attack_slot[e] > 0:
            outbox[attack_slot[e]] += 2.0 * pull * (amount[e] - attack_cost) / (size[e] * stride)


@helper
def edge_amount(
    shape: int, threshold: float, capacity: float, utility: float, eta: float, floor: float, cut: float,
    pull: float, limit: float,
) -> tuple[float, float]:  # fmt: skip
    """Solve (δ − û(a))·φ′(a) = floor + ηa for a in [0, capacity], with û = clip(cut + pull·φ(a), 0, limit).

    Returns a, and how fast it falls as `floor` rises.
    """
    lower, upper = 0.0, min(capacity, (utility * slope(shape, threshold, 0.0) - floor) / eta)
    if upper <= 0.0:
        return 0.0, 0.0
    # Try 0, both sides of the kink and the upper end. Between them the equation is smooth.
    corner = kink(shape, threshold)
    amount, overshot = 0.0, False
    for trial in range(100):
        raw = cut + pull * height(shape, threshold, amount)
        weight = utility - min(max(raw, 0.0), limit)
        rise = slope(shape, threshold, amount)
        excess = weight * rise - floor - eta * amount
        fall = eta - weight * bend(shape, threshold, amount) + (pull * rise * rise if 0.0 < raw < limit else 0.0)
        if excess <= 0.0 and (amount == 0.0 or (amount == corner and lower > 0.0 and trial == 2)):
            return amount, 0.0
        if excess >= 0.0 and amount == capacity:
            return amount, 0.0
        if excess > 0.0:
            lower = amount
        else:
            upper, overshot = amount, True
        if trial < 2 and lower < corner <= upper:
            amount = corner * (1.0 - 1e-15) if trial == 0 else corner
            continue
        guess = amount + excess / fall
        if abs(guess - amount) <= 1e-15 * amount or upper - lower <= 1e-15 * upper:
            break
        if guess >= upper and not overshot:
            amount = upper
        else:
            amount = guess if lower < guess < upper and trial < 30 else 0.5 * (lower + upper)
    return amount, 1.0 / fall


def trade_shaped(
    shape: NDArray[np.int8], threshold: Floats, capacity: Floats,
    start: Index, slot: Index, attack_slot: Index, low: Floats, high: Floats, utility: Floats, size: Sizes,
    pull: float, attack_cost: float, inbox: Floats, anchor: Floats, outbox: Floats, amount: Floats, price: Floats,
    stride: float, anchoring: float, first: int, last: int,
) -> None:  # fmt: skip
    """`trade` for concave utilities and capacities.

    Each a solves (δ − û(a))·φ′(a) = θ + η(a − z), with û(a) = w + σ(φ(a) − c). On a curved edge û is
    clipped to [0, δ], where the game is concave. θ is found by Newton's method inside a bracket.
    """
    for n in range(first, last):
        begin, end = start[n], start[n + 1]
        attacked = len(attack_slot) > 0 and attack_slot[begin] > 0
        sigma = pull / (size[begin] * stride) if attacked else 0.0
        room = 0.0
        for e in range(begin, end):  # Until the step is done, the outbox holds z and w.
            room += capacity[e]
            at = slot[e]
            outbox[at] = inbox[at] + anchoring * (anchor[at] - inbox[at])
            if attacked:
                at = attack_slot[e]
                outbox[at] = inbox[at] + anchoring * (anchor[at] - inbox[at])
        theta, lower, upper, goal, leap = 0.0, -inf, inf, 0.0, 0.0
        for trial in range(200):
            total, fall = 0.0, 0.0
            for e in range(begin, end):
                eta = 1.0 / (size[e] * stride)
                cut = outbox[attack_slot[e]] - sigma * attack_cost if attacked else 0.0
                floor = theta - eta * outbox[slot[e]]
                if shape[e] == LINEAR:
                    free = (utility[e] - cut - floor) / (eta + sigma)
                    amount[e] = min(max(free, 0.0), capacity[e])
                    rate = 1.0 / (eta + sigma) if amount[e] == free else 0.0
                else:
                    amount[e], rate = edge_amount(
                        shape[e], threshold[e], capacity[e], utility[e], eta, floor, cut, sigma, utility[e]
                    )
                total += amount[e]
                fall += rate
            if trial == 0:
                goal = min(max(total, min(low[n], room)), high[n])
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
        price[n] = theta
        for e in range(begin, end):
            outbox[slot[e]] = 2.0 * amount[e] - outbox[slot[e]]
            if attacked:
                heard = outbox[attack_slot[e]]
                cut = heard + sigma * (height(shape[e], threshold[e], amount[e]) - attack_cost)
                if shape[e] != LINEAR:
                    cut = min(max(cut, 0.0), utility[e])
                outbox[attack_slot[e]] = 2.0 * cut - heard


def attack(
    start: Index, slot: Index, budget: Floats, limit: Floats, most: float, inbox: Floats, outbox: Floats,
    cut: Floats, first: int, last: int,
) -> None:  # fmt: skip
    """u = min(L, t·m₊), for the largest t ≤ `most` with ‖u‖² ≤ κ. It sends 2u − m.

    With most = 1 this is the attacker's step; with most = ∞ and m = φ(π) − c, its best response.
    """
    for n in range(first, last):
        begin, end = start[n], start[n + 1]
        stretch, left, free, capped, before = 0.0, budget[n], 0.0, 0, -1
        for e in range(begin, end):
            cut[e] = max(inbox[slot[e]], 0.0)
            free += cut[e] * cut[e]
        while capped > before and free > 0.0:
            stretch = max(stretch, min(most, sqrt(max(left, 0.0)) / sqrt(free)))
            left, free, capped, before = budget[n], 0.0, 0, capped
            for e in range(begin, end):
                full = stretch * cut[e] >= limit[e]
                left -= limit[e] * limit[e] if full else 0.0
                free += 0.0 if full else cut[e] * cut[e]
                capped += full
        for e in range(begin, end):
            cut[e] = min(limit[e], stretch * cut[e])
            outbox[slot[e]] = 2.0 * cut[e] - inbox[slot[e]]
