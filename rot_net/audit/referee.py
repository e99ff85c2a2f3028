"""Turns each audit's sums into a duality gap and a verdict: go on, restart with this η, or stop.

The root of the audit tree runs it. It sees a few scalars, the sums of `terms.py`, and no party's data. The gap is how
far what a plan guarantees (the primal value) is from what its prices allow (the dual bound):

    gap = |bound − value| / scale

Every tolerance is relative to the plan. A limit can make one tighter, and never looser. `verify` has its own terms and
its own rules, in `bracket.py`.
"""

from math import ceil, inf, log, log2, sqrt
from typing import Protocol

from rot_net.audit.tally import Action, Census, Tally, Verdict
from rot_net.model.node_data import NEVER
from rot_net.model.settings import Settings

NEGLIGIBLE = 1e-3  # A value or a hub's flow below this share of the plan's is not measured against itself.
# The constants below sit on a flat optimum over random small games and the benchmark families.
SHORTEST_STRETCH = 8  # rounds between restarts, which grow to be ...
STRETCH = 0.12  # ... this share of the rounds so far
LONG_STRETCH = 0.2  # in a large network, where an audit costs as much as a dozen rounds
EAGER_ROUNDS = 32  # For so long after a warm start, audits come sooner ...
NEARLY_THERE = 2.0  # ... while the gap is within this many times the tolerance.
SHORTEST_FREE_STRETCH = 50  # ticks
LARGEST_RATIO = 16.0  # One restart moves η by at most the square root of this.
SETS_ASIDE_FROM = 500  # edges
CHOOSY_FROM = 20_000  # edges, from which a network opens with an empty active set
MOST_ROUNDS_UNAUDITED = 200
MOST_ROUNDS = 2_000_000  # unless max_rounds says otherwise
# Rounds that go on while a tally climbs the tree. Where computing takes longer than talking, there are none.
LAG = 4
SMALLEST_ETA = 1e-70
LARGEST_ETA = 1e70
# A size may come from a limit that stands for none. So steps follow it only up to a ceiling, which follows the plan.
FIRST_CEILING = 1024.0  # units, or times the least amount that the problem names
CEILING = 16.0  # times the plan's largest amount
SMALLEST_SIZE = 2.0**-100
MOST_ROUNDINGS = 40


def _violation(tally: Tally, census: Census) -> float:
    """A hub that is all but idle is measured against the plan's largest amount, unless that would hide a small one."""
    largest = max(tally.amount, min(census.least_amount, 1.0))
    idle = min(NEGLIGIBLE * largest, census.least_amount / NEGLIGIBLE)
    return max(tally.violation, min(tally.imbalance_share, tally.imbalance / idle))


def score(tally: Tally, census: Census) -> Verdict:
    """The value, the bound and the scale of an audit, whose duality gap is then `Verdict.gap`.

    The scale is |value|, with or without the models' constants, whichever is less. Where the value is 0, or nearly,
    it is a thousandth of what the plan's gains and costs add up to, or of its flow at the smallest utility in the
    network. An empty plan counts as a flow of one unit, or of the least amount that the problem names if that is less.
    """
    value = tally.utility - tally.damage
    flow = max(tally.flow, min(census.least_amount, 1.0))
    at_stake = max(tally.gross + tally.damage, flow / (census.fineness or 1.0))
    return Verdict(
        action=Action.GO_ON,
        eta=0.0,
        next_rounds=0,
        rounds=tally.rounds,
        value=value,
        bound=tally.bound,
        scale=max(min(abs(value), abs(value - tally.constant)), NEGLIGIBLE * at_stake, 1e-200),
        violation=_violation(tally, census),
        without_attack=tally.utility,
        under_attack=tally.utility - tally.loss,
    )


class Traits(Protocol):
    """What the referee needs to know of a method: see Method."""

    adapts_eta: bool
    sets_aside: bool
    stall_rounds: int


def power_of_two(value: float) -> float:
    return 2.0 ** ceil(log2(min(max(value, SMALLEST_SIZE), 1 / SMALLEST_SIZE)))


class Referee:
    def __init__(self, settings: Settings, method: Traits, census: Census, networked: bool) -> None:
        self.settings = settings
        self.method = method
        self.census = census
        overlaps = networked and settings.pacing == "lockstep" and not settings.audit_every
        self._lag = LAG if overlaps and census.edges < CHOOSY_FROM else 0
        if not method.adapts_eta:
            self.eta = settings.eta or 1.0
        elif census.eta:
            self.eta = census.eta
        elif settings.eta:
            self.eta = settings.eta * census.typical_size
        else:
            self.eta = 2 * census.typical_utility
        self._first_eta = self.eta = min(max(self.eta, 1e12 * SMALLEST_ETA), LARGEST_ETA / 1e12)
        self._largest_size = NEVER
        if method.sets_aside and method.adapts_eta:
            self._largest_size = power_of_two(FIRST_CEILING * min(max(census.least_amount, 1.0), FIRST_CEILING))
        self._halved_at = census.rounds
        self._best = self._halved_from = inf
        self._margin = 0.0
        self._last = (inf, 0.0)
        self._rounds_to_go = inf
        self._eager_until = -inf
        self._plan_restart(census.rounds)

    def opening(self, has_start: bool = False) -> Verdict:
        """A large network opens with an empty active set and an audit, whose prices choose the first edges.

        With a warm start every edge is active at first, so that none loses its amount.
        """
        rounds = self.census.rounds
        settings = self.settings
        if has_start:
            self._eager_until = rounds + EAGER_ROUNDS
        is_large = self.census.edges >= CHOOSY_FROM
        choosy = self.method.sets_aside and settings.pacing == "lockstep" and is_large and not has_start
        if choosy:
            self._restart_at = rounds
        return Verdict(
            Action.RESTART,
            self.eta,
            0 if choosy else self._next_rounds(rounds),
            -1.0 if choosy else NEVER,
            rounds=rounds,
            lag=self._lag,
            links=self.census.links,
            largest_size=self._largest_size,
        )

    def judge(self, tally: Tally) -> Verdict:
        verdict = score(tally, self.census)
        action = self._ending(tally, verdict)
        margin = NEVER
        best = action in (Action.SOLVED, Action.NO_SADDLE) or verdict.merit <= self._best
        self._best = min(self._best, verdict.merit)
        if action == Action.GO_ON and tally.rounds >= self._restart_at and self.method.adapts_eta:
            action = Action.RESTART
            margin = self._restart(tally, verdict)
        self._forecast(verdict)
        return verdict._replace(
            action=action,
            eta=self.eta,
            next_rounds=self._next_rounds(tally.rounds, self._lag),
            margin=margin,
            best=float(best),
            lag=self._lag,
            links=self.census.links,
            largest_size=self._largest_size,
        )

    def _ending(self, tally: Tally, verdict: Verdict) -> Action:
        settings = self.settings
        accepted = not tally.objection and tally.regret <= settings.tol * verdict.scale
        if verdict.merit <= settings.tol and accepted:
            return Action.SOLVED
        closable = verdict._replace(bound=verdict.bound - tally.duality)
        if verdict.merit > settings.tol and closable.merit <= settings.tol / 4:
            return Action.NO_SADDLE
        if verdict.violation > settings.tol and self._is_out_of_reach(verdict):
            return Action.INFEASIBLE
        if tally.rounds >= (settings.max_rounds or MOST_ROUNDS):
            return Action.OUT_OF_ROUNDS
        if settings.max_rounds is not None:
            return Action.GO_ON
        if verdict.merit < self._halved_from / 2:
            self._halved_from = verdict.merit
            self._halved_at = tally.rounds
        if tally.rounds - self._halved_at > max(self.method.stall_rounds, 0.75 * tally.rounds):
            return Action.STALLED
        return Action.GO_ON

    def _is_out_of_reach(self, verdict: Verdict) -> bool:
        """Whether the bound is below what any plan that meets the mins would be worth."""
        return verdict.bound < 2 * self.census.worst - verdict.scale

    def _forecast(self, verdict: Verdict) -> None:
        """When the tolerance will be met at the present rate, so that an audit can come then and not much later."""
        merit, rounds = self._last
        self._last = (verdict.merit, verdict.rounds)
        self._rounds_to_go = inf
        if self.settings.tol < verdict.merit < merit < inf:
            rate = log(merit / verdict.merit) / max(verdict.rounds - rounds, 1)
            self._rounds_to_go = 1.3 * log(verdict.merit / self.settings.tol) / rate if rate else inf
        if verdict.merit < NEARLY_THERE * self.settings.tol:  # The gap wavers, and may dip below at any time.
            self._rounds_to_go = min(self._rounds_to_go, verdict.rounds / 16)

    def _shortest_wait(self, rounds: float) -> int:
        """Between audits. A warm start that is nearly there would otherwise spend most rounds waiting for one."""
        is_nearly_there = rounds <= self._eager_until and self._last[0] < NEARLY_THERE * self.settings.tol
        return SHORTEST_STRETCH // 2 if is_nearly_there else SHORTEST_STRETCH

    def _plan_restart(self, rounds: float) -> None:
        stretch = STRETCH if self.census.edges < CHOOSY_FROM else LONG_STRETCH
        shortest = SHORTEST_FREE_STRETCH if self.settings.pacing == "free" else SHORTEST_STRETCH
        self._restart_at = rounds + max(shortest, int(stretch * rounds))

    def _restart(self, tally: Tally, verdict: Verdict) -> float:
        """Move η towards ‖Δα‖/‖Δa‖, and return the margin within which edges stay active.

        The margin follows how far prices have just moved, and how wrong the gap says they may still be.
        """
        self._plan_restart(tally.rounds)
        if tally.rounds == self.census.rounds:
            return min(2 * self.census.typical_lead, NEVER)
        self._follow_plan(tally)
        drift = self.eta * sqrt(tally.moved_price / (tally.playing or 1.0))
        doubt = abs(verdict.bound - verdict.value) / (tally.flow or self.census.typical_size)
        self._margin = min(max(drift / 5 + doubt / 4, self._margin / 2), NEVER)
        if tally.moved_price > 0 or tally.moved_amount > 0:
            ratio = sqrt(tally.moved_price) / sqrt(max(tally.moved_amount, 1e-300))
            # Late messages blur the movements in free pacing, so there they count for less.
            damping = 0.25 if self.settings.pacing == "free" else 0.5
            self.eta *= min(max(ratio, 1 / LARGEST_RATIO), LARGEST_RATIO) ** damping
            self.eta = min(max(self.eta, 1e-12 * self._first_eta), 1e12 * self._first_eta)
        return NEVER if self.settings.pacing == "free" or self.census.edges < SETS_ASIDE_FROM else self._margin

    def _follow_plan(self, tally: Tally) -> None:
        """Move the ceiling on sizes. It falls slowly, and only when it is far too high, so that it settles."""
        if self._largest_size == NEVER or not tally.amount:
            return
        wanted = power_of_two(CEILING * tally.amount)
        if wanted > self._largest_size:
            self._largest_size = wanted
        elif 4 * wanted <= self._largest_size:
            self._largest_size /= 4

    def _next_rounds(self, rounds: float, lag: int = 0) -> int:
        settings = self.settings
        if settings.pacing == "free":
            wait = 2.0  # The steps go on beside the audit, which itself takes several ticks.
        elif not self.method.adapts_eta:
            wait = max(SHORTEST_STRETCH, rounds / 32)
        else:
            wait = min(self._restart_at - rounds, max(self._rounds_to_go, self._shortest_wait(rounds)))
        left = (settings.max_rounds or inf) - rounds
        return int(max(min(wait, settings.audit_every or MOST_ROUNDS_UNAUDITED, left) - lag, 1 if left > lag else 0))


def fault_in(verdict: Verdict, before: Verdict | None, rounds: int, settings: Settings, method: Traits) -> str | None:
    """What shows that no referee gave this verdict on the audit of round `rounds`. The opening has none `before`."""
    action = verdict.action
    limit = settings.max_rounds or MOST_ROUNDS
    counts = [
        (action, len(Action) - 1),
        (verdict.lag, LAG),
        (verdict.rounds, 2e15),
        (verdict.links, 1e15),
        (verdict.rounding, min(before.rounding + 1, MOST_ROUNDINGS) if before else 0),
        (verdict.next_rounds, settings.audit_every or MOST_ROUNDS_UNAUDITED),
    ]
    if not all(0 <= count <= most and count == int(count) for count, most in counts) or verdict.scale <= 0:
        return "sent a verdict that makes no sense"
    if verdict.largest_size < SMALLEST_SIZE:
        return "gave a ceiling on sizes that the rules do not allow"
    jump = verdict.eta / before.eta if before and before.rounding == verdict.rounding else 1.0
    if not SMALLEST_ETA <= verdict.eta <= LARGEST_ETA or not 1 / LARGEST_RATIO <= jump <= LARGEST_RATIO:
        return f"gave a step of {verdict.eta:.3g}, which the rules do not allow"
    if before is None:
        return None if action == Action.RESTART else "gave a verdict before any audit"
    if verdict.rounds < rounds or (verdict.rounds > rounds and settings.pacing == "lockstep"):
        return "gave a verdict on another round"
    if not verdict.final:
        return "would go on for ever" if rounds >= limit or verdict.next_rounds + before.lag < 1 else None
    too_soon = {Action.OUT_OF_ROUNDS: limit, Action.STALLED: method.stall_rounds}.get(Action(int(action)), 0)
    if verdict.rounds < too_soon or (action == Action.SOLVED and verdict.merit > settings.tol):
        return "ended the run for a reason that its own figures deny"
    return None
