"""A service with its emulated links, as one state machine. Each runtime adds only a clock and a carrier."""

import sys
from collections import deque
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from math import inf
from random import Random
from typing import Any

from rot_net.audit.result import Row
from rot_net.audit.tally import Verdict
from rot_net.methods.registry import party_for
from rot_net.model.settings import Settings
from rot_net.model.split import NodeData
from rot_net.network.faults import Changes, Channel, Faults
from rot_net.network.timeline import Schedule
from rot_net.protocol.audit_log import AuditLog, Entry
from rot_net.protocol.peer import Peer, State
from rot_net.protocol.reports import LinkCounts, Orders, Report
from rot_net.protocol.wire import HEADER, Kind, Payload

HELD_PER_LINK = 64  # packets that wait while a service is paused or not yet started
MOST_EDGES_WATCHED = 200_000
ENDED = (State.FINISHED, State.HALTED, State.STOPPED)


@dataclass(frozen=True)
class ServiceConfig:
    """All that one service is told about a run."""

    part: NodeData
    settings: Settings
    schedule: Schedule
    run: int  # tells this run's packets from another's
    seed: int = 0
    trace: bool = False
    watch: bool = False

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "ServiceConfig":
        nested = {"part": NodeData, "settings": Settings, "schedule": Schedule}
        return cls(**plain | {name: kind(**plain[name]) for name, kind in nested.items()})


@lru_cache(maxsize=256)
def _shared_faults(changes: tuple[tuple[str, Any], ...]) -> Faults:
    return Faults(**dict(changes))


def _faults(changes: Changes) -> Faults:
    return _shared_faults(
        tuple((key, tuple(value) if isinstance(value, list) else value) for key, value in changes.items())
    )


class ServiceCore:
    def __init__(
        self,
        config: ServiceConfig,
        incarnation: int,
        carry: Callable[[str, float, bytes], None],
        generation: int = 0,
        life: int = 0,
    ) -> None:
        """`carry(peer, delay, packet)` takes each packet that survives its link. `life` varies the seed."""
        self.config, self.generation, self._carry = config, generation, carry
        part = config.part
        self.audit_log = AuditLog(self._on_verdict)
        party = party_for(part, config.settings.method)
        self.peer = Peer(party, config.settings, self.audit_log, self._emit, config.run + generation, incarnation)
        random, faults = Random(f"{config.seed}/{part.name}/{generation}/{life}"), _faults(config.schedule.defaults)
        self.channels = {name: Channel(faults, random) for name in part.neighbours}
        self.urgent = False  # there is news for the observer
        self.next_wake = self._next_change = inf
        self._origin = self._ended_at = 0.0
        self._changes = deque(config.schedule.changes)
        self._scheduled: dict[str, Changes] = {}
        self._live: dict[str, Changes] = {}
        self._asleep_since: float | None = -inf
        self._held: deque[tuple[str, Payload]] = deque(maxlen=HELD_PER_LINK * max(len(self.channels), 1))
        self._told: tuple[State, int] = (State.WAITING, 0)
        self._owes_log = False
        self._judged: list[tuple[float, Verdict]] = []
        self._latest: Entry | None = None
        self._trace: list[Row] = []

    @property
    def started(self) -> bool:
        return self._asleep_since != -inf

    def start(self, now: float, seconds: float = 0.0, grace: float = 0.0) -> None:
        """Join a run that began `seconds` ago."""
        if self.started or self.peer.state is State.STOPPED:
            return
        self._origin, self._asleep_since, self._next_change, self._grace = now - seconds, now, now, grace
        self.wake(now)

    def obey(self, orders: Orders, now: float) -> None:
        if orders.faults != self._live:
            self._live = orders.faults
            for name in self.channels:
                self._refresh(name)
        if orders.stop:
            self.peer.stop()
        self._owes_log |= orders.resend
        self._settle(now)

    def receive(self, sender: str, packet: Payload, now: float) -> bool:
        if now >= self._next_change:
            self._follow_schedule(now)
        if self._asleep_since is not None:
            if len(packet) <= self.peer.longest + 2 * HEADER.size:
                self._held.append((sender, packet))
            return False
        valid = self.peer.receive(sender, packet, now)
        self._settle(now)
        return valid

    def wake(self, now: float) -> None:
        if now >= self._next_change:
            self._follow_schedule(now)
        if self._asleep_since is None:
            self.peer.wake(now)
        self._settle(now)

    def _settle(self, now: float) -> None:
        peer = self.peer
        soonest = peer.next_wake if self._asleep_since is None else inf
        self.next_wake = soonest if soonest < self._next_change else self._next_change
        if peer.state is not self._told[0] or peer.epoch != self._told[1]:
            self._told, self.urgent = (peer.state, peer.epoch), True
            self._owes_log, self._ended_at = peer.state in ENDED, now - self._origin if self.started else 0.0

    def _follow_schedule(self, now: float) -> None:
        origin, pauses = self._origin, self.config.schedule.pauses
        while self._changes and origin + self._changes[0][0] <= now:
            _, name, changes = self._changes.popleft()
            self._scheduled[name] = changes
            self._refresh(name)
        coming = [origin + moment for pause in pauses for moment in pause if origin + moment > now]
        self._next_change = min([origin + self._changes[0][0] if self._changes else inf, *coming])
        if any(origin + begin <= now < origin + end for begin, end in pauses):
            self._asleep_since = now if self._asleep_since is None else self._asleep_since
        elif self._asleep_since is not None:
            if self.peer.state is State.WAITING:
                self.peer.start(now, self._grace)
            else:
                self.peer.excuse(now - self._asleep_since)
            self._asleep_since = None
            while self._held:
                self.peer.receive(*self._held.popleft(), now)

    def _refresh(self, name: str) -> None:
        changes = self.config.schedule.defaults | self._scheduled.get(name, {}) | self._live.get(name, {})
        self.channels[name].set(_faults(changes))

    def _emit(self, name: str, packet: bytes) -> None:
        copies = self.channels[name].carry(packet, self.peer.now)
        for delay, copy in copies:
            self._carry(name, delay, copy)
        if self.config.trace:
            header = HEADER.unpack_from(packet)
            fate = "dropped" if not copies else "delivered" if copies[0][1] is packet else "corrupted"
            self._trace.append({
                "time": round(self.peer.now - self._origin, 9), "from": self.config.part.name, "to": name,
                "kind": sys.intern(Kind(header[1]).name.lower()), "epoch": header[4], "sequence": header[8],
                "round": self.peer.party.rounds, "bytes": len(packet), "fate": fate,
                "delays": [round(delay, 9) for delay, _ in copies],
            })  # fmt: skip

    def _on_verdict(self, entry: Entry, is_root: bool) -> None:
        assert entry.verdict is not None
        if is_root:
            self._judged.append((self.peer.now - self._origin, entry.verdict))
        if (
            self.config.watch
            and self.config.part.role != "source"
            and len(self.config.part.edges) <= MOST_EDGES_WATCHED
        ):
            self._latest = entry._replace(
                share={name: column for name, column in entry.share.items() if name != "price"}
            )
        self.urgent |= is_root or self._latest is not None

    def drain_trace(self) -> list[Row]:
        trace, self._trace = self._trace, []
        return trace

    def report(self, now: float, address: str = "") -> Report:
        peer, ended = self.peer, self.peer.state in ENDED
        report = Report(
            peer.incarnation,
            self.generation,
            peer.state.value,
            peer.epoch,
            self._ended_at if ended or not self.started else now - self._origin,
            address,
            sorted(peer.silent),
            peer.verdict,
            self._judged,
            self._latest,
            self.audit_log.entries() if ended and self._owes_log else None,
            paused=self.started and self._asleep_since is not None,
            rejected=dict(peer.rejected),
            trace=self.drain_trace(),
        )
        for (name, out), back in zip(self.channels.items(), peer.links.values(), strict=True):
            counts = out.sent, out.dropped, out.duplicated, out.corrupted, out.bytes, back.received, back.delay_sum
            report.links[name] = LinkCounts(*counts)
        if self.config.watch:
            report = replace(report, faults={name: asdict(channel.faults) for name, channel in self.channels.items()})
        self.urgent, self._owes_log, self._judged, self._latest = False, False, [], None
        return report
