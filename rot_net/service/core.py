"""A service with its emulated links, as one state machine. Each runtime adds only a clock and a carrier."""

import sys
from collections import deque
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from math import inf
from pathlib import Path
from random import Random
from typing import Any

from rot_net.audit.result import Row
from rot_net.audit.tally import Verdict
from rot_net.methods.interface import Method
from rot_net.model.node_data import NodeData
from rot_net.model.plugin import Plugin
from rot_net.model.privacy import with_noise
from rot_net.model.settings import Settings
from rot_net.network.faults import Changes, Channel, Faults, at_time, flipped
from rot_net.network.timeline import Schedule
from rot_net.protocol.byzantine.liars import Liar, built_in_liar
from rot_net.protocol.links.wire import ASK, MORE, Packet, Payload, encode
from rot_net.protocol.negotiation.audit_log import AuditLog, Entry
from rot_net.protocol.negotiation.guard import call, lend
from rot_net.protocol.negotiation.messages import Kind
from rot_net.protocol.negotiation.negotiator import Negotiator
from rot_net.protocol.peers.defender import peer_for
from rot_net.protocol.peers.peer import State
from rot_net.service.reports import LinkCounts, Orders, Report

HELD_PER_LINK = 64  # packets that wait while a service is paused or not yet started
MOST_EDGES_WATCHED = 200_000
ENDED = (State.FINISHED, State.HALTED, State.STOPPED)
Carry = Callable[[str, float, Packet | bytes, int], None]  # the peer, the delay, the packet and its size


@dataclass(frozen=True)
class ServiceConfig:
    """All that one service is told about a run."""

    data: NodeData
    settings: Settings
    method: Plugin[Method]
    schedule: Schedule
    run: int  # tells this run's packets from another's
    seed: int = 0
    trace: bool = False
    watch: bool = False
    record_bytes: int = 0  # how much of its record it keeps, for an observer that can check it
    liar: Plugin[Liar] | None = None
    noise_folder: Path = Path()
    noise_seed: int | None = None
    obeys: bool = True  # whether it takes the observer's orders: see obedience.py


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
        carry: Carry,
        generation: int = 0,
        life: int = 0,
    ) -> None:
        """`carry` takes each packet that survives its link. `life` varies the seed."""
        self.config = config
        self.generation = generation
        self._carry = carry
        data = with_noise(config.data, config.noise_folder, config.noise_seed)
        self._noisy = 0 if data is config.data else int((data.privacy > 0).sum())
        run = config.run + generation
        room = config.record_bytes if config.obeys and not self._noisy else 0
        self.peer = peer_for(data, config.method.kind, config.settings, self._emit, run, incarnation, room)
        machine = self.peer.machine
        self._negotiator = machine if isinstance(machine, Negotiator) else None
        if self._negotiator:
            self._negotiator.log.on_verdict = self._on_verdict
        self._random = Random(f"{config.seed}/{data.name}/{generation}/{life}")
        faults = _faults(at_time(config.schedule.defaults, 0.0)[0])
        self.channels = {name: Channel(faults, self._random) for name in data.neighbours}
        self._lies = list(config.schedule.lies)
        self._liars = dict[object, Liar]()
        self._next_traced = 0.0
        self._owes_record = False
        self._lied = False
        self.urgent = False  # there is news for the observer
        self.next_wake = self._next_change = inf
        self._origin = self._ended_at = 0.0
        self._changes = deque(config.schedule.changes)
        self._scheduled: dict[str, Changes] = {}
        self._live: dict[str, Changes] = {}
        self._asleep_since: float | None = -inf
        self._held: deque[tuple[str, Packet | Payload, int]] = deque(maxlen=HELD_PER_LINK * max(len(self.channels), 1))
        self._told: tuple[State, int] = (State.WAITING, 0)
        self._owes_log = False
        self._judged: list[tuple[float, Verdict]] = []
        self._latest: Entry | None = None
        self._trace: list[Row] = []

    @property
    def started(self) -> bool:
        return self._asleep_since != -inf

    @property
    def audit_log(self) -> AuditLog | None:
        """An attacker has none."""
        return self._negotiator.log if self._negotiator else None

    def start(self, now: float, seconds: float = 0.0, grace: float = 0.0) -> None:
        """Join a run that began `seconds` ago."""
        if self.started or self.peer.state is State.STOPPED:
            return
        self._origin = now - seconds
        self._asleep_since = now
        self._next_change = now
        self._grace = grace
        self.wake(now)

    def obey(self, orders: Orders, now: float) -> None:
        lies = [*self.config.schedule.lies, *map(tuple, orders.lies)]
        if orders.faults != self._live or lies != self._lies:
            self._live, self._lies, self._next_traced = orders.faults, lies, 0.0  # type: ignore[assignment]
            self._next_change = now if self.started else inf
        if len(orders.evicted) > len(self.peer.evicted):
            self.peer.replan_without(orders.evicted, now)
        if orders.give_up:
            self.peer.replan_if_finished(*orders.give_up, now)
        if orders.stop:
            self.peer.stop()
        self._owes_log |= orders.resend
        self._owes_record |= orders.show_record
        self.urgent |= orders.show_record
        self._settle(now)

    def receive(self, sender: str, packet: Packet | Payload, size: int, now: float) -> bool:
        if now >= self._next_change:
            self._follow_schedule(now)
        peer = self.peer
        if self._asleep_since is not None:
            if size <= peer.longest:
                self._held.append((sender, packet, size))
            return False
        valid = peer.receive(sender, packet, size, now)
        if peer.next_wake < self.next_wake or peer.state is not self._told[0] or peer.epoch != self._told[1]:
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
            self._told = (peer.state, peer.epoch)
            self.urgent = True
            self._owes_log = peer.state in ENDED
            self._ended_at = now - self._origin if self.started else 0.0

    def _follow_schedule(self, now: float) -> None:
        origin = self._origin
        pauses = self.config.schedule.pauses
        while self._changes and origin + self._changes[0][0] <= now:
            _, name, changes = self._changes.popleft()
            self._scheduled[name] = changes
            self._next_traced = 0.0
        if origin + self._next_traced <= now:
            self._next_traced = min([self._refresh(name, now - origin) for name in self.channels], default=inf)
        moments = [self._changes[0][0] if self._changes else inf, self._next_traced]
        spans = [*pauses, *(lie[:2] for lie in self._lies)]
        moments += [moment for span in spans for moment in span if origin + moment > now]
        self._next_change = origin + min(moments)
        if self._lies or self.config.liar:
            self.peer.now = now
            self.peer.guarded(self._follow_lies, now)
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

    def _follow_lies(self, now: float) -> None:
        machine = self.peer.machine
        own = self.config.liar
        lies = [lie for lie in self._lies if self._origin + lie[0] <= now < self._origin + lie[1]]
        self._lied |= bool(lies)
        liars: dict[object, Liar] = {
            lie: self._liars.get(lie) or built_in_liar(*lie[2:], machine.true_data, self._random) for lie in lies
        }
        if own:
            liars[own.name] = self._liars.get(own.name) or call(
                own.kind, lend(machine.true_data, own.kind), self._random
            )
        if liars != self._liars:
            self._liars = liars
            machine.set_liars(liars.values())

    def _refresh(self, name: str, seconds: float) -> float:
        """Set a link's faults. Returns when its trace next changes them."""
        changes = self.config.schedule.defaults | self._scheduled.get(name, {}) | self._live.get(name, {})
        settled, until = at_time(changes, seconds)
        self.channels[name].set(_faults(settled))
        return until

    def _emit(self, name: str, packet: Packet, size: int) -> None:
        copies = self.channels[name].carry(size, self.peer.now)
        for delay, bit in copies:
            self._carry(name, delay, packet if bit < 0 else flipped(encode(packet), bit), size)
        if self.config.trace:
            pieces = packet[-1]
            kinds = [sys.intern(Kind(kind & ~MORE).name.lower()) for _, kind, _ in pieces]
            kinds = ["proposal" if kind == "cuts" else kind for kind in kinds] or ["ask" if packet[0] & ASK else "ping"]
            self._trace.append(
                {
                    "time": round(self.peer.now - self._origin, 9),
                    "from": self.config.data.name,
                    "to": name,
                    "kind": kinds[0],
                    "kinds": kinds,
                    "epoch": packet[2],
                    "sequence": pieces[0][0] if pieces else 0,
                    "round": self.peer.machine.rounds,
                    "bytes": size,
                    "fate": "dropped" if not copies else "delivered" if copies[0][1] < 0 else "corrupted",
                    "delays": [round(delay, 9) for delay, _ in copies],
                }
            )

    def _on_verdict(self, entry: Entry, is_root: bool) -> None:
        assert entry.verdict is not None
        if is_root:
            self._judged.append((self.peer.now - self._origin, entry.verdict))
        if (
            self.config.watch
            and self.config.data.role != "source"
            and len(self.config.data.edges) <= MOST_EDGES_WATCHED
        ):
            self._latest = entry._replace(
                share={name: column for name, column in entry.share.items() if "price" not in name}
            )
        self.urgent |= is_root or self._latest is not None

    def drain_trace(self) -> list[Row]:
        trace = self._trace
        self._trace = []
        return trace

    def report(self, now: float, address: str = "") -> Report:
        peer = self.peer
        ended = self.peer.state in ENDED
        negotiator = self._negotiator
        report = Report(
            peer.incarnation,
            self.generation,
            peer.state.value,
            peer.epoch,
            self._ended_at if ended or not self.started else now - self._origin,
            address,
            sorted(peer.silent),
            peer.machine.verdict if peer.state is State.FINISHED else None,
            self._judged,
            self._latest,
            (negotiator.log.entries() if negotiator else []) if ended and self._owes_log else None,
            paused=self.started and self._asleep_since is not None,
            rejected=dict(peer.rejected),
            trace=self.drain_trace(),
            cause=peer.cause,
            complaint=peer.complaint,
            evidence=list(peer.evidence),
            stood_in=dict(negotiator.stood_in) if negotiator else {},
            told_terms=bool(self.config.data.attack_links) and not len(self.config.data.budget),
            noisy=self._noisy,
            record=list(peer.machine.record) if self._owes_record else None,
            obeys=self.config.obeys,
            lied=self._lied,
        )
        for (name, out), back in zip(self.channels.items(), peer.links.values(), strict=True):
            counts = out.sent, out.dropped, out.duplicated, out.corrupted, out.bytes, back.received, back.delay_sum
            report.links[name] = LinkCounts(*counts)
        if self.config.watch:
            report = replace(report, faults={name: asdict(channel.faults) for name, channel in self.channels.items()})
        self.urgent = False
        self._owes_log = False
        self._judged = []
        self._latest = None
        self._owes_record = False
        return report
