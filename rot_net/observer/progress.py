"""The observer's history of a run, from the verdicts that the roots of the audit's trees report."""

from collections.abc import Iterable
from math import inf

from rot_net.audit.result import Row, figures
from rot_net.audit.tally import Verdict

# A run has stalled when its best duality gap has not halved in this many rounds, nor in the last 2/3 of all.
SUSPICIOUS_ROUNDS = 100


class Progress:
    def __init__(self, minimize: bool) -> None:
        self.history: list[Row] = []
        self._minimize = minimize
        self._has_stalled = False
        self.start_over()

    def start_over(self) -> None:
        """The services negotiate afresh. The history stays."""
        self._newest: dict[str, Verdict] = {}  # of each tree's root
        self._halved_to = inf
        self._halved_in_round = 0

    def forget(self, roots: Iterable[str]) -> None:
        """These services may be roots no longer."""
        for root in roots:
            self._newest.pop(root, None)

    def add(self, root: str, verdict: Verdict, seconds: float) -> Row:
        self._newest[root] = verdict
        row = figures(list(self._newest.values()), self._minimize) | {"seconds": seconds}
        self.history.append(row)
        rounds = int(row["rounds"])
        since = self._halved_in_round
        if verdict.merit < self._halved_to / 2 or rounds < since:
            self._halved_to = verdict.merit
            self._halved_in_round = rounds
        elif rounds - since > max(SUSPICIOUS_ROUNDS, 2 * since):
            self._halved_in_round = rounds
            self._has_stalled = True
        return row

    def take_stall(self) -> bool:
        """True once for each time that the run has stalled."""
        stalled = self._has_stalled
        self._has_stalled = False
        return stalled
