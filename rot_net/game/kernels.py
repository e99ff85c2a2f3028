"""The three steps, as plain loops that run as they are or compiled (see jit).

Each kernel serves the nodes first:last. Node n's edges are start[n]:start[n + 1], and it has at least one.
`slot[e]` is edge e's place in the message buffers, and `attack_slot[e]` its place on the attacker's link.
A node with no attacker has a negative `sigma`.
"""

from math import inf, sqrt

import numpy as np
from numpy.typing import NDArray

from rot_net.game.jit import Floats, Index, Ints, helper
from rot_net.game.shapes import LINEAR, bend, height, kink, slope

# min(max(x·STEEP, 0), 1) is 1 for x > 0, else 0. A comparison would compile to a branch, mispredicted often.
STEEP = 1e300


def group(node: Ints, count: Index, order: Index, start: Index, slot: Index) -> None:
    """Counting sort: list the slots node by node, for the nodes in `order`. `count` is each node's degree."""
    for i in range(len(order)):
        start[i + 1] = start[i] + count[order[i]]
        count[order[i]] = start[i]
    for e in range(len(node)):
        n = node[e]
        slot[count[n]] = e
        count[n] += 1


def blend(state: Floats, inbox: Floats, anchor: Floats, pull: float) -> None:
    """Halpern's average of what came back and the anchor."""
    for i in range(len(state)):
        state[i] = inbox[i] + pull * (anchor[i] - inbox[i])


def trade(
    start: Index, slot: Index, attack_slot: Index, low: Floats, high: Floats, utility: Floats, eta: Floats,
    give: Floats, sigma: Floats, attack_cost: float, state: Floats, outbox: Floats, amount: Floats,
    price: Floats, first: int, last: int,
) -> None:  # fmt: skip
    """A source's or target's step, for linear utilities.

    a = (ηz + δ − w + σc − θ)₊ · give, with give = 1 / (η + σ), where the node's price θ is the one nearest
    0 that puts Σa in [min, max]. It sends 2a − z, and 2û − w with û = w + σ(a − c). A source or an honest
    target has σ = w = 0.

    Σa is convex in θ, so after Newton's first step θ only rises and edges only drop out.
    """
    for n in range(first, last):
        begin, end, pull, theta = start[n], start[n + 1], sigma[n], price[n]
        rate, total, count = 0.0, 0.0, 0.0
        for e in range(begin, end):
            level = eta[e] * state[slot[e]] + utility[e]  # the price at which e drops out
            if pull >= 0.0:
                level += pull * attack_cost - state[attack_slot[e]]
            amount[e] = level
            used = min(max((level - theta) * STEEP, 0.0), 1.0)
            rate += used * give[e]
            total += used * give[e] * level
            count += used
        if count < 1:
            for e in range(begin, end):
                rate += give[e]
                total += give[e] * amount[e]
                count += 1
        first_pass = True
        while count >= 1:
            theta = (total - min(max(total, low[n]), high[n])) / rate
            rate, total, before, count = 0.0, 0.0, count, 0.0
            for e in range(begin, end):
                used = min(max((amount[e] - theta) * STEEP, 0.0), 1.0)
                rate += used * give[e]
                total += used * give[e] * amount[e]
                count += used
            if count == before or (count > before and not first_pass):
                break
            first_pass = False
        price[n] = theta
        for e in range(begin, end):
            taken = max(amount[e] - theta, 0.0) * give[e]
            amount[e] = taken
            outbox[slot[e]] = 2.0 * taken - state[slot[e]]
            if pull >= 0.0:
                outbox[attack_slot[e]] = state[attack_slot[e]] + 2.0 * pull * (taken - attack_cost)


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
    start: Index, slot: Index, attack_slot: Index, low: Floats, high: Floats, utility: Floats, eta: Floats,
    give: Floats, sigma: Floats, attack_cost: float, state: Floats, outbox: Floats, amount: Floats,
    price: Floats, first: int, last: int,
) -> None:  # fmt: skip
    """`trade` for concave utilities and capacities.

    Each a solves (δ − û(a))·φ′(a) = θ + η(a − z), with û(a) = w + σ(φ(a) − c). On a curved edge û is
    clipped to [0, δ], where the game is concave. θ is found by Newton's method inside a bracket.
    """
    for n in range(first, last):
        begin, end, attacked, pull = start[n], start[n + 1], sigma[n] >= 0.0, max(sigma[n], 0.0)
        room = 0.0
        for e in range(begin, end):
            room += capacity[e]
        theta, lower, upper, goal, stride = 0.0, -inf, inf, 0.0, 0.0
        for trial in range(200):
            total, fall = 0.0, 0.0
            for e in range(begin, end):
                cut = state[attack_slot[e]] - pull * attack_cost if attacked else 0.0
                floor = theta - eta[e] * state[slot[e]]
                if shape[e] == LINEAR:
                    free = (utility[e] - cut - floor) * give[e]
                    amount[e] = min(max(free, 0.0), capacity[e])
                    rate = give[e] if amount[e] == free else 0.0
                else:
                    amount[e], rate = edge_amount(
                        shape[e], threshold[e], capacity[e], utility[e], eta[e], floor, cut, pull, utility[e]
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
                stride = 4.0 * stride + eta[begin] * abs(total - goal) + 1e-3 * abs(theta)
                if upper - lower < inf:
                    guess = 0.5 * (lower + upper)
                else:
                    guess = theta + stride if total > goal else theta - stride
                if not lower < guess < upper:
                    break
            theta = guess
        price[n] = theta
        for e in range(begin, end):
            outbox[slot[e]] = 2.0 * amount[e] - state[slot[e]]
            if attacked:
                heard = state[attack_slot[e]]
                cut = heard + pull * (height(shape[e], threshold[e], amount[e]) - attack_cost)
                if shape[e] != LINEAR:
                    cut = min(max(cut, 0.0), utility[e])
                outbox[attack_slot[e]] = 2.0 * cut - heard


def attack(
    start: Index, slot: Index, budget: Floats, limit: Floats, most: float, state: Floats, outbox: Floats,
    cut: Floats, first: int, last: int,
) -> None:  # fmt: skip
    """u = min(L, t·m₊), for the largest t ≤ `most` with ‖u‖² ≤ κ. It sends 2u − m.

    With most = 1 this is the attacker's step; with most = ∞ and m = φ(π) − c, its best response.
    """
    for n in range(first, last):
        begin, end = start[n], start[n + 1]
        stretch, left, free, capped, before = 0.0, budget[n], 0.0, 0, -1
        for e in range(begin, end):
            cut[e] = max(state[slot[e]], 0.0)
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
            outbox[slot[e]] = 2.0 * cut[e] - state[slot[e]]
