"""Turns each audit's sums into a verdict: go on, restart with this η, or stop.

The root of the audit tree runs it. It sees a few scalars and no party's data.
"""

from math import inf, log, sqrt

from rot_net.audit.tally import NEVER, Action, Census, Tally, Verdict
from rot_net.model.settings import Settings

# The constants below sit on a flat optimum over random small games and the benchmark families.
SHORTEST_STRETCH = 8  # rounds between restarts, which grow to be ...
STRETCH = 0.25  # ... this share of the rounds so far
SHORTEST_FREE_STRETCH = 50  # ticks
LARGEST_RATIO = 16.0  # One restart moves η by at most the square root of this.
CHOOSY_FROM = 20_000  # edges
MOST_ROUNDS_UNAUDITED = 200
# A run has stalled when its best gap has not halved in this many rounds, nor in the last 3/4 of all.
STALL_ROUNDS = {"splitting": 20_000, "paper": 1_000}


def score(tally: Tally, census: Census) -> Verdict:
    """The audited figures.

    The scale of the gap is |value|. Where the value is 0, or nearly, it is a thousandth of what the
    plan's gains and costs add up to, or of its flow at the smallest utility in the network.
    """
    value = tally.utility - tally.damage
    floor = max(tally.gross + tally.damage, max(tally.flow, census.typical_size) / (census.fineness or 1.0))
    return Verdict(
        action=Action.GO_ON, eta=0.0, next_rounds=0, rounds=tally.rounds, value=value, bound=tally.bound,
        scale=max(abs(value), 1e-3 * floor), violation=tally.violation, without_attack=tally.utility,
        under_attack=tally.utility - tally.loss,
    )  # fmt: skip


class Referee:
    def __init__(self, settings: Settings, census: Census) -> None:
        self.settings, self.census = settings, census
        if settings.method == "paper":
            self.eta = settings.eta or 1.0
        elif census.eta:
            self.eta = census.eta
        elif settings.eta:
            self.eta = settings.eta * census.typical_size
        else:
            self.eta = 2 * census.typical_utility
        self._first_eta = self.eta
        self._halved_at = census.rounds
        self._best = self._halved_from = inf
        self._margin = 0.0
        self._last, self._rounds_to_go = (inf, 0.0), inf
        self._plan_restart(census.rounds)

    def opening(self) -> Verdict:
        """A large network opens with no edge in play and an audit, whose prices choose the first edges."""
        rounds, settings = self.census.rounds, self.settings
        choosy = settings.method == "splitting" and settings.pacing == "lockstep" and self.census.edges >= CHOOSY_FROM
        if choosy:
            self._restart_at = rounds
        return Verdict(
            Action.RESTART,
            self.eta,
            0 if choosy else self._next_rounds(rounds),
            -1.0 if choosy else NEVER,
            rounds=rounds,
        )

    def judge(self, tally: Tally) -> Verdict:
        verdict = score(tally, self.census)
        action, margin = self._ending(tally, verdict), NEVER
        best = action in (Action.SOLVED, Action.NO_SADDLE) or verdict.merit <= self._best
        self._best = min(self._best, verdict.merit)
        if action == Action.GO_ON and tally.rounds >= self._restart_at and self.settings.method != "paper":
            action, margin = Action.RESTART, self._restart(tally, verdict)
        self._forecast(verdict)
        next_rounds = self._next_rounds(tally.rounds)
        return verdict._replace(action=action, eta=self.eta, next_rounds=next_rounds, margin=margin, best=best)

    def _ending(self, tally: Tally, verdict: Verdict) -> Action:
        settings = self.settings
        if verdict.merit <= settings.tol:
            return Action.SOLVED
        if verdict._replace(bound=verdict.bound - tally.duality).merit <= settings.tol / 4:
            return Action.NO_SADDLE
        if verdict.violation > settings.tol and verdict.bound < 2 * self.census.worst - verdict.scale:
            return Action.INFEASIBLE
        if settings.max_rounds is not None:
            return Action.OUT_OF_ROUNDS if tally.rounds >= settings.max_rounds else Action.GO_ON
        if verdict.merit < self._halved_from / 2:
            self._halved_from, self._halved_at = verdict.merit, tally.rounds
        if tally.rounds - self._halved_at > max(STALL_ROUNDS[settings.method], 0.75 * tally.rounds):
            return Action.STALLED
        return Action.GO_ON

    def _forecast(self, verdict: Verdict) -> None:
        """When the tolerance will be met at the present rate, so that an audit can come then and not much later."""
        (merit, rounds), self._last = self._last, (verdict.merit, verdict.rounds)
        self._rounds_to_go = inf
        if self.settings.tol < verdict.merit < merit < inf:
            rate = log(merit / verdict.merit) / max(verdict.rounds - rounds, 1)
            self._rounds_to_go = 1.3 * log(verdict.merit / self.settings.tol) / rate if rate else inf

    def _plan_restart(self, rounds: float) -> None:
        shortest = SHORTEST_FREE_STRETCH if self.settings.pacing == "free" else SHORTEST_STRETCH
        self._restart_at = rounds + max(shortest, int(STRETCH * rounds))

    def _restart(self, tally: Tally, verdict: Verdict) -> float:
        """Move η towards ‖Δα‖/‖Δa‖, and return the margin within which edges stay in play.

        The margin follows how far prices have just moved, and how wrong the gap says they may still be.
        """
        self._plan_restart(tally.rounds)
        if tally.rounds == self.census.rounds:
            return min(2 * self.census.typical_lead, NEVER)
        drift = self.eta * sqrt(tally.moved_price / max(tally.playing, 1) / self.census.typical_size)
        doubt = abs(verdict.bound - verdict.value) / (tally.flow or self.census.typical_size)
        self._margin = min(max(drift / 5 + doubt / 4, self._margin / 2), NEVER)
        if tally.moved_price > 0 or tally.moved_amount > 0:
            ratio = sqrt(tally.moved_price) / sqrt(max(tally.moved_amount, 1e-300))
            # Late messages blur the movements in free pacing, so there they count for less.
            self.eta *= min(max(ratio, 1 / LARGEST_RATIO), LARGEST_RATIO) ** (
                0.25 if self.settings.pacing == "free" else 0.5
            )
            self.eta = min(max(self.eta, 1e-12 * self._first_eta), 1e12 * self._first_eta)
        return NEVER if self.settings.pacing == "free" else self._margin

    def _next_rounds(self, rounds: float) -> int:
        settings = self.settings
        if settings.pacing == "free":
            wait = 2.0  # The steps go on beside the audit, which itself takes several ticks.
        elif settings.method == "paper":
            wait = max(SHORTEST_STRETCH, rounds / 32)
        else:
            wait = min(self._restart_at - rounds, max(self._rounds_to_go, SHORTEST_STRETCH))
        left = (settings.max_rounds or inf) - rounds
        return int(max(min(wait, settings.audit_every or MOST_ROUNDS_UNAUDITED, left), 1))
