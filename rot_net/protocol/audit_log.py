"""What a service remembers of the audits, so that a run that is cut short still has a plan.

It keeps its share of the best plan so far, and of the one being audited. A verdict exists only once every
service has opened that audit, so the newest best verdict that anyone heard has all its shares somewhere.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from rot_net.audit.tally import Verdict
from rot_net.methods.splitting.steps import Share

AuditId = tuple[int, int, int]  # epoch, count, and the number of the tree's root


class Entry(NamedTuple):
    audit: AuditId
    share: Share
    verdict: Verdict | None


class AuditLog:
    def __init__(self, on_verdict: Callable[[Entry, bool], None]) -> None:
        """`on_verdict` gets each closed entry, and whether this service is the root that judged it."""
        self.best: Entry | None = None
        self.latest: Entry | None = None
        self._on_verdict = on_verdict

    def open(self, audit: AuditId, share: Share) -> None:
        self.latest = Entry(audit, share, None)

    def close(self, verdict: Verdict, is_root: bool) -> None:
        assert self.latest is not None
        self.latest = self.latest._replace(verdict=verdict)
        if verdict.best:
            self.best = self.latest
        self._on_verdict(self.latest, is_root)

    def entries(self) -> list[Entry]:
        pending = [self.latest] if self.latest and self.latest.verdict is None else []
        return pending + ([self.best] if self.best else [])


def best_plans(audit_logs: Mapping[str, list[Entry]]) -> list[tuple[Verdict, dict[str, Share]]]:
    """For each connected component: its best verdict, and each service's share of that plan."""
    verdicts = {entry.audit: entry.verdict for entries in audit_logs.values() for entry in entries if entry.verdict}
    holders: dict[AuditId, dict[str, Share]] = {audit: {} for audit in verdicts}
    for service, entries in audit_logs.items():
        for entry in entries:
            holders.get(entry.audit, {})[service] = entry.share
    plans, placed = [], set[str]()
    for audit in sorted(verdicts, reverse=True):
        if placed.isdisjoint(holders[audit]):
            placed.update(holders[audit])
            plans.append((verdicts[audit], holders[audit]))
    return plans
