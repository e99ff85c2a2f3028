"""The observer's search for Byzantine nodes: it calls for records, has them examined, and gathers the evidence."""

from collections.abc import Iterable, Mapping, Sequence
from math import inf

from rot_net.audit.records import DataEvidence, LinkEvidence, StandIn
from rot_net.protocol.byzantine.recording import Event
from rot_net.protocol.byzantine.replay import ReplayChecker
from rot_net.service.reports import Report


class ByzantineAudit:
    def __init__(self, checker: ReplayChecker | None, ask_again_after: float) -> None:
        self.proof: dict[str, DataEvidence] = {}  # against each service that is accused
        self.awaited: dict[str, float] = {}  # for each record that is due: when it was last asked for
        self._checker = checker
        self._ask_again_after = ask_again_after

    def call_for(self, names: Iterable[str]) -> bool:
        """Ask for these services' records, if they can be checked. Returns whether any is now due."""
        if self._checker and self._checker.method:
            self.awaited |= {name: -inf for name in names if name not in self.proof}
        return bool(self.awaited)

    def should_ask(self, name: str, now: float) -> bool:
        """Whether this service's next orders are to call for its record."""
        if now <= self.awaited.get(name, inf) + self._ask_again_after:
            return False
        self.awaited[name] = now
        return True

    def excuse(self, name: str) -> None:
        self.awaited.pop(name, None)

    def examine(self, name: str, record: Sequence[Event]) -> None:
        if self.awaited.pop(name, None) is not None and name not in self.proof:
            assert self._checker is not None
            if proof := self._checker.examine(name, record):
                self.proof[name] = proof


def stand_ins(reports: Mapping[str, Report]) -> list[StandIn]:
    """The targets that have taken an attacker's step themselves."""
    return [
        StandIn(target=name, attacker=attacker, round=failed_over.round, why=failed_over.why)
        for name, report in reports.items()
        for attacker, failed_over in report.failed_over.items()
    ]


def complaints(reports: Mapping[str, Report]) -> list[LinkEvidence]:
    """What services say of their neighbours. Either end of the link may be the Byzantine one."""
    rows = []
    for name, report in reports.items():
        for one in report.evidence:
            link = [name, one.against]
            rows.append(LinkEvidence(link=link, by=name, round=one.round, what=one.what, relayed=one.relayed))
        for attacker, failed_over in report.failed_over.items():
            if failed_over.why == "wrong":
                what = f"{attacker} sent cuts that do not follow from its terms"
                rows.append(LinkEvidence(link=[name, attacker], by=name, round=failed_over.round, what=what))
    return rows
