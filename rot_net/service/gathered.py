"""What the observer has gathered from sources and targets, and what that says of who has lost whom."""

from dataclasses import dataclass
from functools import cached_property

from rot_net.audit.result import Status
from rot_net.model.losses import Losses
from rot_net.protocol.negotiation.audit_log import Entry
from rot_net.protocol.peers.states import State
from rot_net.service.reports import Report


def finished_alike(finished: dict[str, Report], neighbours: dict[str, list[str]]) -> bool:
    """Whether no two neighbours have finished different epochs, unless one has given the other up."""
    return all(
        finished[peer].epoch == report.epoch or peer in report.silent or name in finished[peer].silent
        for name, report in finished.items()
        for peer in neighbours[name]
        if peer in finished
    )


@dataclass(frozen=True)
class Gathered:
    """Attackers are left out, since they have no say in how a run ends."""

    reports: dict[str, Report]
    logs: dict[str, list[Entry]]
    neighbours: dict[str, list[str]]  # sources first
    absent: set[str]  # never gave a last report
    down: set[str]
    evicted: list[str]
    cut_short: tuple[Status, str] | None
    made_to_lie: list[str]  # by the scenario, or by the observer's order

    @cached_property
    def remaining(self) -> dict[str, list[str]]:
        """The partners of each service, without those that were evicted."""
        return {
            name: [peer for peer in peers if peer not in self.evicted]
            for name, peers in self.neighbours.items()
            if name not in self.evicted
        }

    @cached_property
    def silent(self) -> dict[str, list[str]]:
        """For each service that is up, the neighbours that it has stopped hearing."""
        return {
            name: report.silent
            for name, report in self.reports.items()
            if name not in self.down and name not in self.evicted
        }

    def _gave_up(self, name: str, peer: str) -> bool:
        return name in self.reports and peer in self.reports[name].silent

    def _is_broken(self, name: str, peer: str) -> bool:
        return peer in self.absent or self._gave_up(name, peer) or self._gave_up(peer, name)

    def _unnoticed(self, name: str) -> list[str]:
        return [peer for peer in self.remaining[name] if self._is_broken(name, peer) and not self._gave_up(name, peer)]

    @property
    def agrees_on_losses(self) -> bool:
        """Whether every link that is broken has been given up at each end that is still there."""
        return not any(self._unnoticed(name) for name in self.remaining if name not in self.absent)

    def unaware(self) -> dict[str, list[str]]:
        """The services that finished with partners which have gone or given them up, and those partners."""
        finished = [
            name
            for name, report in self.reports.items()
            if report.state == State.FINISHED and name in self.remaining and name not in self.absent
        ]
        return {name: partners for name in finished if (partners := self._unnoticed(name))}

    def losses(self) -> Losses:
        """Links are given up, and a service is lost only when it is gone or has no link left.

        One whose only partners are lost was not cut off itself, so it stays, and its minimum still counts.
        """
        lost = dict.fromkeys([*self.evicted, *sorted(self.absent)])
        for name in sorted(self.remaining, key=lambda one: (-len(self.remaining[one]), one)):
            partners = [peer for peer in self.remaining[name] if peer not in lost]
            if partners and all(self._is_broken(name, peer) for peer in partners):
                lost[name] = None
        order = {name: place for place, name in enumerate(self.remaining) if name not in lost}
        links = [
            (name, peer)
            for name, place in order.items()
            for peer in self.remaining[name]
            if order.get(peer, -1) > place and self._is_broken(name, peer)
        ]
        return Losses(list(lost), links)
