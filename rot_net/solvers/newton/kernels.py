"""The targets' response to the sources' prices p, its derivative, and a solver for the Newton step.

A target takes the amounts x that maximise  (w − p)·x − max over u of u·(x − c) − ε/2·‖x − centre‖²  within its bounds.
With θ the multiplier of those bounds and b = w − p + ε·centre − θ, the attack is u = min(L, τ·(b − εc)₊) for the
largest τ ≤ 1 that the budget allows, and x = (b₊ − u)/ε. That leaves one equation, in θ.

A capacity acts as an attack with an endless budget and no L, whose c is the capacity. A target has one or the other.

Conditions are joined with & and |, and count as 0 or 1 in sums, because each branch adds to the time that compiling
takes and is often mispredicted.
"""

from math import sqrt
from typing import NamedTuple

from rot_net.jit import Floats, Index, helper

MOST_TRIES = 60
TINY = 1e-100
CAPPED = 1e100


class Targets(NamedTuple):
    """Target t's edges are start[t]:start[t + 1]."""

    start: Index
    low: Floats
    high: Floats  # finite
    depth: Floats  # √κ, or CAPPED
    source: Index
    worth: Floats  # w
    limit: Floats  # L, or the capacity


class Response(NamedTuple):
    centre: Floats
    plan: Floats
    cuts: Floats
    lead: Floats  # per target: its best margin less θ, from which the next search starts
    rate: Floats  # per target: the best margin that is left under the attack


class Hessian(NamedTuple):
    """How each source's load falls as prices rise. Each entry off the diagonal stands for its mirror image too."""

    diagonal: Floats
    row: Index
    column: Index
    entry: Floats


class Scratch(NamedTuple):
    """All but the last are for the edges of one target that may be used."""

    edge: Index
    margin: Floats
    limit: Floats
    toll: Floats  # εc
    attacked: Floats  # b − εc where the cut follows it, or else 0
    gives: Floats  # ε times the fall in x as θ rises
    seen: Index  # by a hash of two sources, where their entry may be


class Found(NamedTuple):
    theta: float
    tau: float
    curve: float  # τ/‖b − εc‖², where the budget binds
    along: float  # Σ (b − εc)
    slope: float  # Σ gives
    scale: float  # what makes the total exact


@helper
def _below(margin: Floats, capacity: Floats, best: float, pull: float, most: float, theta: float) -> float:
    """Lower θ until edges with these capacities would take too much, or else all that they can."""
    while True:
        total = 0.0
        roomy = False
        for i in range(len(capacity)):
            one = max(margin[i] - best - theta, 0.0)
            total = total + min(one, pull * capacity[i])
            roomy = roomy | (one < pull * capacity[i])
        if (total >= most) | (not roomy) | (theta < -CAPPED):
            return theta if total >= most else min(theta, -best)
        theta *= 3.0


@helper
def _search(  # noqa: PLR0913 (a kernel, which takes plain numbers and arrays)
    scratch: Scratch,
    used: int,
    depth: float,
    least: float,
    most: float,
    zero: float,
    lower: float,
    guess: float,
    precision: float,
) -> Found:
    """Find θ by Newton's method within a bracket, so that ε·Σx is between `least` and `most`."""
    _, margin, limit, toll, attacked, gives, _ = scratch
    theta = zero if (least < most) & (lower <= zero) else guess
    upper = 0.0
    tries = 0
    while True:
        tau = 0.0
        free = 0.0
        before = -1
        again = depth > 0.0
        while again:
            capped = 0
            left = depth * depth
            free = 0.0
            again = False
            for i in range(used):
                over = max(margin[i] - theta - toll[i], 0.0)
                again = again | (limit[i] < depth)
                full = tau * over >= limit[i]
                left = left - full * limit[i] * limit[i]
                capped = capped + full
                free = free + (not full) * over * over
            tau = max(tau, sqrt(max(left, 0.0) / free)) if free > max(left, 0.0) else 1.0
            again = again & (capped > before)
            before = capped
        total = 0.0
        along = 0.0
        slope = 0.0
        for i in range(used):
            one = max(margin[i] - theta, 0.0)
            over = max(one - toll[i], 0.0)
            total += one - min(tau * over, limit[i])
            attacked[i] = over = over * (tau * over < limit[i])
            gives[i] = give = (one > 0.0) - tau * (over > 0.0)
            along = along + over
            slope = slope + give
        curve = tau / free if (tau < 1.0) & (free > 0.0) else 0.0
        slope += curve * along * along
        wanted = most if theta > zero else least if theta < zero else min(max(total, least), most)
        excess = total - wanted
        tries = tries + 1
        if (abs(excess) <= precision * wanted + 1e-15 * abs(theta)) | (tries == MOST_TRIES):
            return Found(theta, tau, curve, along, slope, wanted / max(total, TINY))
        lower, upper = (theta, upper) if excess > 0.0 else (lower, theta)
        theta = guess if (theta == zero) & (lower < guess) & (guess < upper) else theta + excess / max(slope, TINY)
        if (theta <= lower) | (theta >= upper):
            theta = 0.5 * (lower + upper)


@helper
def _couple(hessian: Hessian, scratch: Scratch, kept: int, curve: float, held: float, count: int) -> int:
    """Add the terms that join one target's sources. Returns how many entries there now are."""
    _, row, column, entry = hessian
    source = scratch.edge
    attacked = scratch.attacked
    gives = scratch.gives
    seen = scratch.seen
    for i in range(kept):
        for j in range(i):
            place = (source[i] * 40503 + source[j]) & (len(seen) - 1)
            k = seen[place]
            if k >= count or row[k] != source[i] or column[k] != source[j]:  # A pair may so get two entries.
                row[count] = source[i]
                column[count] = source[j]
                entry[count] = 0.0
                seen[place] = count
                count += 1
            entry[seen[place]] += curve * attacked[i] * attacked[j] - held * gives[i] * gives[j]
    return count


def respond(  # noqa: C901, PLR0913 (a kernel, whose passes share their running sums)
    targets: Targets,
    response: Response,
    hessian: Hessian,
    scratch: Scratch,
    load: Floats,
    first: int,
    last: int,
    cost: float,
    prices: Floats,
    softness: float,
    precision: float,
) -> tuple[float, float, int]:
    """Returns the targets' part of the dual function, what they could gain with no ε, and the Hessian's entries.

    A target's ε is `softness` over its max. Its margins and θ are measured from its best margin.
    """
    start, lows, highs, depths, source, worth, limits = targets
    centre, plan, cuts, lead, rate = response
    edge, margin, limit, toll, attacked, gives, _ = scratch
    dual = 0.0
    regret = 0.0
    count = 0
    room = len(hessian.entry)
    for t in range(first, last):
        begin = start[t]
        end = start[t + 1]
        low = lows[t]
        high = highs[t]
        depth = depths[t]
        pull = softness / max(high, TINY)
        best = -1e300
        used = 0
        for e in range(begin, end):
            margin[e - begin] = one = worth[e] - prices[source[e]] + pull * centre[e]
            best = max(best, one)
            plan[e] = 0.0
        lower = -softness - depth  # At any θ below this, the best edge alone would take too much.
        if depth == CAPPED:
            lower = _below(margin, limits[begin:end], best, pull, softness, -softness - 1.2 * max(lead[t], 0.0))
        lower = max(lower, -best) if low == 0.0 else lower
        for e in range(begin, end):
            one = margin[e - begin] - best
            margin[used] = one
            edge[used] = e
            used += one > lower
        for e in range(begin, end if depth > 0.0 else begin):
            cuts[e] = 0.0
        if (used == 0) | (high == 0.0):
            rate[t] = max(best, 0.0)
            continue
        if (used == 1) & (depth == 0.0) & ((-best < lower) | (low == high)):
            plan[edge[0]] = high
            rate[t] = best - pull * centre[edge[0]]
            load[source[edge[0]]] += high
            dual += (best - 0.5 * softness) * high
            continue

        for i in range(used):
            most = limits[edge[i]]
            limit[i], toll[i] = (CAPPED, pull * most) if depth == CAPPED else (most, pull * cost)
        guess = -lead[t] if (lower < -lead[t]) & (lead[t] > 0.0) & (depth > 0.0) else lower
        theta, tau, curve, along, slope, scale = _search(
            scratch, used, depth, softness * (low / high), softness, -best, lower, guess, precision
        )
        held = 1.0 / slope if (slope > 0.0) & ((theta != -best) | (low == high)) else 0.0
        lead[t] = -theta
        top = theta + best
        gained = 0.0
        kept = 0
        loose = high / softness
        for i in range(used):
            e = edge[i]
            one = max(margin[i] - theta, 0.0)
            over = attacked[i]
            cut = min(tau * max(one - toll[i], 0.0), limit[i])
            amount = (one - cut) * loose * scale
            left = margin[i] + best - cut
            plan[e] = amount
            cuts[e] = cut * (depth != CAPPED)
            load[source[e]] += amount
            dual += (left - 0.5 * pull * amount) * amount + toll[i] * loose * cut
            top = max(top, left - pull * centre[e])
            gained = gained + (left - pull * centre[e]) * amount
            across = gives[i] + curve * along * over
            hessian.diagonal[source[e]] += (gives[i] + curve * over * over - held * across * across) * loose
            edge[kept] = source[e]
            attacked[kept] = over
            gives[kept] = across
            kept += across > 0.0
        rate[t] = top
        regret += max(top * high, top * low) - gained
        if kept * (kept - 1) // 2 <= room:  # Or else the diagonal must do, so that the work stays bounded.
            room -= kept * (kept - 1) // 2
            count = _couple(hessian, scratch, kept, curve * loose, held * loose, count)
    return dual, regret, count


def conjugate_gradients(  # noqa: PLR0913 (a kernel, which takes plain numbers and arrays)
    hessian: Hessian,
    inverse: Floats,
    residual: Floats,
    step: Floats,
    direction: Floats,
    image: Floats,
    tol: float,
    most: int,
) -> None:
    """Solve hessian·step = residual, from a step of 0. `inverse` is 1/diagonal, or 0 where the step must stay 0."""
    diagonal, row, column, entry = hessian
    first = 0.0
    before = 0.0
    for done in range(most):
        size = 0.0
        for s in range(len(step)):
            size += inverse[s] * residual[s] * residual[s]
        first = size if done == 0 else first
        if size <= tol * tol * first:
            return
        share = size / before if done else 0.0
        before = size
        bend = 0.0
        for s in range(len(step)):
            direction[s] = inverse[s] * residual[s] + share * direction[s]
            image[s] = diagonal[s] * direction[s]
        for k in range(len(entry)):
            image[row[k]] += entry[k] * direction[column[k]]
            image[column[k]] += entry[k] * direction[row[k]]
        for s in range(len(step)):
            bend += direction[s] * image[s]
        if bend <= 0.0:
            return
        for s in range(len(step)):
            step[s] += size / bend * direction[s]
            residual[s] -= size / bend * image[s]
