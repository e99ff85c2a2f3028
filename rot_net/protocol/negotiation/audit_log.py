"""What a service remembers of the audits, so that a run that is cut short still has a plan.

It keeps its share of the best plan so far, of the last, and of the one being audited. A verdict exists only once every
service has opened that audit, so the newest best verdict that anyone heard has all its shares somewhere.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from rot_net.audit.tally import Share, Verdict

AuditId = tuple[int, int, int]  # epoch, count, and the number of the tree's root


class Entry(NamedTuple):
    audit: AuditId
    share: Share
    verdict: Verdict | None
    value: float  # this service's own terms
    bound: float
    partners: list[str]  # that took part


class AuditLog:
    def __init__(self) -> None:
        # It gets each closed entry, and whether this service is the root that judged it.
        self.on_verdict: Callable[[Entry, bool], None] = lambda entry, is_root: None
        self.clear()

    def clear(self) -> None:
        self.best: Entry | None = None
        self.latest: Entry | None = None
        self._last_closed: Entry | None = None

    def open(self, entry: Entry) -> None:
        self.latest = entry

    def close(self, verdict: Verdict, is_root: bool) -> None:
        assert self.latest is not None
        self.latest = self.latest._replace(verdict=verdict)
        self._last_closed = self.latest
        if verdict.best:
            self.best = self.latest
        self.on_verdict(self.latest, is_root)

    def entries(self) -> list[Entry]:
        pending = [self.latest] if self.latest and self.latest.verdict is None else []
        last = [self._last_closed] if self._last_closed and self._last_closed is not self.best else []
        return pending + last + ([self.best] if self.best else [])


Plans = list[tuple[Verdict, dict[str, Entry]]]


def best_plans(logs: Mapping[str, list[Entry]]) -> Plans:
    """For each connected component: its best verdict, and each service's entry on that plan."""
    return _newest_plans(logs, lambda verdict: bool(verdict.best))


def last_plans(logs: Mapping[str, list[Entry]]) -> Plans:
    """Likewise its last verdict."""
    return _newest_plans(logs, lambda _: True)


def parts_of(plans: Plans) -> tuple[list[Share], list[Verdict]]:
    """What `assemble` takes."""
    return [entry.share for _, held in plans for entry in held.values()], [verdict for verdict, _ in plans]


def _newest_plans(logs: Mapping[str, list[Entry]], counts: Callable[[Verdict], bool]) -> Plans:
    verdicts = {
        entry.audit: entry.verdict
        for entries in logs.values()
        for entry in entries
        if entry.verdict and counts(entry.verdict)
    }
    holders: dict[AuditId, dict[str, Entry]] = {audit: {} for audit in verdicts}
    for service, entries in logs.items():
        for entry in entries:
            holders.get(entry.audit, {})[service] = entry
    plans = []
    placed = set[str]()
    for audit in sorted(verdicts, reverse=True):
        held = holders[audit]
        # A partner that has since lost its log is no sign of a false verdict. One with another plan is.
        agreed = all(peer in held or not logs.get(peer) for entry in held.values() for peer in entry.partners)
        if agreed and placed.isdisjoint(held):
            placed.update(held)
            plans.append((verdicts[audit], held))
    return plans
