"""The referee of parties with their own models. Beside the duality gap it judges proofs of infeasibility, and rounding.

Nobody knows how much an edge could carry. So the bound counts each edge up to a size far above the plan, and a party's
step has a slight subsidy on an edge that it could use beyond that. At the prices which then come about, it would lose
by shipping more, so its term holds for any size. Only where the plan has an exact tie does the size matter.
"""

from math import inf, sqrt

from rot_net.audit.referee import FIRST_CEILING, LARGEST_ETA, SMALLEST_ETA, Referee, Traits, power_of_two
from rot_net.audit.tally import CONTRADICTION, Action, Census, Tally, Verdict
from rot_net.model.settings import Settings
from rot_net.model.whole_units import TIE_BREAK

HEADROOM = 1024.0  # the size, as a multiple of the plan's largest amount
SUBSIDY = 0.1  # of the tolerance, on the whole plan's flow
ROUNDING_ERROR = 1e-9  # of a proof of infeasibility, as a share of its terms
NOISE = 1e-5  # a movement, as a share of the plan's largest amount
ROUNDS_A_TRY = 400  # at whole amounts, before the ties are broken in another way


class ConsensusReferee(Referee):
    def __init__(self, settings: Settings, method: Traits, census: Census, networked: bool, whole: bool) -> None:
        super().__init__(settings, method, census, networked)
        self._whole = whole
        self._rounding = 0
        self._try_began = 0.0
        self._subsidy = 0.0
        modest = FIRST_CEILING * min(max(census.least_amount, 1.0), FIRST_CEILING)
        self._amount = min(census.typical_size, modest)
        self._set_eta(settings.eta or 2 * census.typical_utility / self._amount)

    def _set_eta(self, eta: float) -> None:
        self._first_eta = self.eta = min(max(eta, 1e12 * SMALLEST_ETA), LARGEST_ETA / 1e12)

    def opening(self, has_start: bool = False) -> Verdict:
        return super().opening(has_start)._replace(largest_size=power_of_two(HEADROOM * self._amount))

    def judge(self, tally: Tally) -> Verdict:
        tries = self._rounding
        verdict = super().judge(tally)
        amount = max(tally.amount, min(self.census.least_amount, 1.0))
        unit_worth = max(verdict.scale, tally.gross) / max(tally.flow, amount)
        if self._rounding > tries:
            self._subsidy = TIE_BREAK * unit_worth
            self._set_eta(self._subsidy)
            self._try_began = self._halved_at = tally.rounds
            self._best = self._halved_from = inf
            self._plan_restart(tally.rounds)
            next_rounds = self._next_rounds(tally.rounds, self._lag)
            verdict = verdict._replace(action=Action.RESTART, eta=self.eta, next_rounds=next_rounds)
        elif not self._rounding:
            self._subsidy = power_of_two(SUBSIDY * self.settings.tol * verdict.scale / max(tally.flow, amount)) / 2
        return verdict._replace(
            best=float(verdict.best or verdict.action == Action.ROUNDED),
            largest_size=power_of_two(HEADROOM * amount),
            subsidy=self._subsidy,
            proposed=tally.proposed,
            disagreement=tally.disagreement,
            rounding=self._rounding,
        )

    def _ending(self, tally: Tally, verdict: Verdict) -> Action:
        # Limits that contradict each other by less than the tolerance first get a chance to be met within it.
        margin = self.settings.tol / 2 if tally.rounds < self._patience and not self._whole else ROUNDING_ERROR
        has_no_plan = tally.support < -margin * tally.gross_support or tally.disagreement >= CONTRADICTION
        action = super()._ending(tally, verdict)
        if self._rounding and not tally.violation:
            return Action.SOLVED if action == Action.SOLVED else Action.ROUNDED
        if has_no_plan and not self._rounding and action != Action.SOLVED:
            return Action.INFEASIBLE
        if self._rounding:
            tries_again = action == Action.GO_ON and (has_no_plan or tally.rounds > self._try_began + self._patience)
        else:
            tries_again = self._whole and action == Action.SOLVED
        if tries_again and tally.rounds >= (self.settings.max_rounds or inf):
            return Action.OUT_OF_ROUNDS
        self._rounding += tries_again
        return Action.GO_ON if tries_again else action

    def _restart(self, tally: Tally, verdict: Verdict) -> float:
        """A larger η magnifies the solver's noise in the prices, so it does not rise for what may be noise."""
        eta = self.eta
        margin = super()._restart(tally, verdict)
        tol = self.settings.tol
        if verdict.violation <= tol and sqrt(tally.moved_price) < NOISE * tally.amount:
            self.eta = min(self.eta, eta)
        return margin

    @property
    def _patience(self) -> float:
        return ROUNDS_A_TRY * max(self._rounding, 1) * (10 if self.settings.pacing == "free" else 1)

    def _is_out_of_reach(self, verdict: Verdict) -> bool:
        """The census has no bound on what a plan is worth."""
        return False
