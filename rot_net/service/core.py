"""A service with its emulated links, as one state machine. Each runtime adds only a clock and a carrier."""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field
from math import inf
from random import Random

from rot_net.audit.iterates import Recorder
from rot_net.audit.result import Row
from rot_net.audit.tally import Verdict
from rot_net.methods.agents import owns_messages
from rot_net.model.node_data import PartyData
from rot_net.network.faults import Channel, flipped
from rot_net.protocol.links.wire import Packet, Payload, encode
from rot_net.protocol.negotiation.audit_log import AuditLog, Entry
from rot_net.protocol.negotiation.format_1 import lacks_budget
from rot_net.protocol.peers.agent_peer import AgentPeer
from rot_net.protocol.peers.attacker import AttackerPeer
from rot_net.protocol.peers.defender import DefenderPeer, VersionedPeer
from rot_net.protocol.peers.peer import ENDED, OfflineMessage, PeerConfig, State
from rot_net.service.config import FIRST_VERSION, ServiceConfig
from rot_net.service.emulation import (
    EmulatedLinks,
    ScheduledLies,
    bottleneck,
    describe_congestion,
    install_link_hooks,
    step_time,
    trace_row,
)
from rot_net.service.kept_noise import with_noise
from rot_net.service.reports import Complaint, LinkCounts, Orders, Report
from rot_net.service.traffic import ByteMeter

HELD_PER_LINK = 64  # packets that wait while a service is paused or not yet started
REPORTED = {"shipped", "amount", "price", "cut", "wanted", "unmet"}
MOST_EDGES_WATCHED = 200_000
_RUNS_BETWEEN_VERSIONS = 0x9E37_79B1  # Packets of another version of the problem are those of another run.
Carry = Callable[[str, float, Packet | bytes, int], None]  # the peer, the delay, the packet and its size


@dataclass
class _News:
    """What the next report has, and no later one."""

    judged: list[tuple[float, Verdict]] = field(default_factory=list)
    latest: Entry | None = None
    with_log: bool = False
    with_record: bool = False


def _peer_for(config: PeerConfig) -> type[AttackerPeer] | type[DefenderPeer]:
    if config.data.role == "attacker":
        return AttackerPeer
    if config.first_epoch is not None:
        return VersionedPeer
    return AgentPeer if owns_messages(config.method) else DefenderPeer


class ServiceCore:
    def __init__(
        self, config: ServiceConfig, incarnation: int, carry: Carry, generation: int = 0, seed_offset: int = 0
    ) -> None:
        """`carry` takes each packet that survives its link. `seed_offset` gives an incarnation faults of its own."""
        self.config = config
        self.generation = generation
        self.urgent = False  # There is news for the observer.
        self.next_wake = inf
        self._carry = carry

        data = with_noise(config.data, config.noise_folder, config.noise_seed, config.version)
        self._noisy_nodes = 0 if data is config.data else int((data.privacy > 0).sum())
        record_bytes = config.record_bytes if config.obeys and not self._noisy_nodes else 0
        self._run = config.run + generation + (config.version - FIRST_VERSION) * _RUNS_BETWEEN_VERSIONS
        seed = f"{config.seed}/{data.name}/{generation}/{seed_offset}"
        self._seed = seed
        self._recorder = Recorder(config.rounds_recorded) if config.rounds_recorded else None
        self._byte_meter = ByteMeter()
        of_peer = PeerConfig(
            data,
            config.method.kind,
            config.settings,
            self._run,
            incarnation,
            record_bytes,
            config.has_attackers,
            config.seed,
            step_time(config.schedule.compute, Random(f"{seed}/compute")),
            self._recorder,
            config.first_epoch,
            config.absent_after,
        )
        self.peer = _peer_for(of_peer)(of_peer, self._emit)
        if self.audit_log:
            self.audit_log.on_verdict = self._on_verdict

        random = Random(seed)
        self._links = EmulatedLinks(config.schedule, self.peer.links, random)
        self._lies = ScheduledLies(config.schedule.lies, config.liar, random)
        self._next_change = inf  # of any of those, or of a pause
        self._origin = 0.0  # when the run began
        self._asleep_since: float | None = -inf  # None while it is awake
        self._held = deque[tuple[str, Packet | Payload, int]](maxlen=HELD_PER_LINK * max(len(data.neighbours), 1))
        self._held_offline = deque[tuple[str, OfflineMessage]]()  # Nothing sends these again, so none is dropped.

        self._news = _News()
        self._trace: list[Row] = []
        self._reported_state = State.WAITING
        self._reported_epoch = 0
        self._changed_at = 0.0
        self._is_agent = isinstance(self.peer, AgentPeer)  # Steps slow down for a full link, but an agent need not.
        self._is_overloaded = False  # A link has been congested for longer than the patience.
        self._congestion = ""  # as it was when the negotiation ended
        if config.on_new_core:
            config.on_new_core(self)

    @property
    def started(self) -> bool:
        return self._asleep_since != -inf

    @property
    def audit_log(self) -> AuditLog | None:
        """An attacker has none."""
        return self.peer.machine.log if isinstance(self.peer, DefenderPeer) else None

    @property
    def channels(self) -> Mapping[str, Channel]:
        """Its emulated link to each neighbour."""
        return self._links.channels

    def carry_on_from(self, before: "ServiceCore") -> None:
        """Before it starts: go on from where this service was in the last version of the problem."""
        if not isinstance(self.peer, VersionedPeer) and (handover := before.peer.handover()):
            self.peer.carry_on(handover)
        if before._run == self._run:  # Its partners have not started again, so none gets a late starter's grace.
            for name, link in before.peer.links.items():
                self.peer.links[name].incarnation = link.incarnation
            if self.config.absent_after:  # Whoever is absent is not waited for again.
                self.peer.lost |= before.peer.lost
                self.peer.silent |= before.peer.lost

    def use_from_next_epoch(self, data: PartyData) -> None:
        """For a party that stays up, and whose limits have changed. Its utilities are the same."""
        assert isinstance(self.peer, VersionedPeer)
        self.peer.next_data = data.with_utility(self.peer.next_data.utility)

    @property
    def version(self) -> int:
        """Of the problem that it negotiates, from 1 up."""
        return self.peer.epoch + 1 if isinstance(self.peer, VersionedPeer) else self.config.version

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
        faults_changed = self._links.set_live(orders.faults)
        lies_changed = self._lies.set_live(orders.lies)
        if (faults_changed or lies_changed) and self.started:
            self._next_change = now
        if len(orders.evicted) > len(self.peer.evicted):
            self.peer.evict(orders.evicted, now)
        if orders.give_up:
            self.peer.replan_if_finished(*orders.give_up, now)
        if orders.stop:
            self.peer.stop()
        self._news.with_log |= orders.resend
        self._news.with_record |= orders.show_record
        self.urgent |= orders.show_record
        self._settle(now)

    def receive(self, sender: str, packet: Packet | Payload, size: int, now: float) -> bool:
        if now >= self._next_change:
            self._follow_schedule(now)
        peer = self.peer
        if self._asleep_since is not None:
            if size <= peer.longest_packet:
                self._held.append((sender, packet, size))
            return False
        valid = peer.receive(sender, packet, size, now)
        if (
            peer.next_wake < self.next_wake
            or peer.state is not self._reported_state
            or peer.epoch != self._reported_epoch
        ):
            self._settle(now)
        return valid

    def receive_offline(self, sender: str, message: OfflineMessage, now: float) -> None:
        if now >= self._next_change:
            self._follow_schedule(now)
        if self._asleep_since is None:
            self.peer.receive_offline(sender, message, now)
        else:
            self._held_offline.append((sender, message))
        self._settle(now)

    def connected(self, name: str, now: float) -> None:
        if self._asleep_since is None:
            self.peer.connected(name, now)
            self._settle(now)

    def resume(self, now: float) -> None:
        if self._asleep_since is None:
            self.peer.resume(now)
            self._settle(now)

    def keep_alive(self, now: float, seconds: float) -> None:
        if self._asleep_since is None:
            self.peer.keep_alive(now, seconds)

    def wake(self, now: float) -> None:
        if now >= self._next_change:
            self._follow_schedule(now)
        if self._asleep_since is None:
            self.peer.wake(now)
        self._settle(now)

    def _settle(self, now: float) -> None:
        peer = self.peer
        if self._is_overloaded and isinstance(peer, AgentPeer):
            self._is_overloaded = False
            peer.halt_for_overload(now)
        soonest = peer.next_wake if self._asleep_since is None else inf
        self.next_wake = soonest if soonest < self._next_change else self._next_change
        if peer.state is not self._reported_state or peer.epoch != self._reported_epoch:
            self._reported_state = peer.state
            self._reported_epoch = peer.epoch
            self._changed_at = now - self._origin if self.started else 0.0
            self._news.with_log = peer.state in ENDED
            if self._is_agent:
                self._congestion = describe_congestion(peer.name, self.channels, now) if peer.state in ENDED else ""
            self.urgent = True

    def _follow_schedule(self, now: float) -> None:
        def has_passed(moment: float) -> bool:
            return self._origin + moment <= now  # Timers are set by this sum, so it must round in the same way.

        pauses = self.config.schedule.pauses
        faults_change = self._links.follow(now - self._origin, has_passed)
        spans = [*pauses, *(lie[:2] for lie in self._lies.lies)]
        moments = [moment for span in spans for moment in span if not has_passed(moment)]
        self._next_change = self._origin + min([faults_change, *moments])
        if self._lies:
            self.peer.act(now, self._lies.follow, self.peer, has_passed)
        is_paused = any(has_passed(begin) and not has_passed(end) for begin, end in pauses)
        if is_paused and self._asleep_since is None:
            self._asleep_since = now
        elif not is_paused and self._asleep_since is not None:
            self._end_pause(now, now - self._asleep_since)

    def _end_pause(self, now: float, slept: float) -> None:
        if self.peer.state is State.WAITING and self.config.link_hooks:
            self.peer.act(now, install_link_hooks, self.peer, self.config.link_hooks, self._seed)
        if self.peer.state is State.WAITING:
            self.peer.start(now, self._grace)
        else:
            self.peer.excuse(slept)
        self._asleep_since = None
        while self._held_offline:
            self.peer.receive_offline(*self._held_offline.popleft(), now)
        while self._held:
            self.peer.receive(*self._held.popleft(), now)

    def _emit(self, name: str, packet: Packet, size: int) -> None:
        channel = self._links.channels[name]
        copies = channel.carry(size, self.peer.now)
        if self._is_agent and (congested := bottleneck(channel, self.peer.now)):
            self._is_overloaded |= congested.congested_for(self.peer.now) > self.config.settings.patience
        for delay, flipped_bit in copies:
            self._carry(name, delay, packet if flipped_bit < 0 else flipped(encode(packet), flipped_bit), size)
        if self._recorder:
            self._byte_meter.add(self.peer.now - self._origin, size)
        if self.config.trace:
            ends = {"time": round(self.peer.now - self._origin, 9), "from": self.config.data.name, "to": name}
            self._trace.append(ends | trace_row(packet, size, copies, self.peer.machine.rounds))

    def _on_verdict(self, entry: Entry, is_root: bool) -> None:
        assert entry.verdict is not None
        data = self.config.data
        if self._recorder:  # This keeps each report short.
            self.urgent = True
        if is_root:
            self._news.judged.append((self.peer.now - self._origin, entry.verdict))
            self.urgent = True
        if self.config.watch and data.side("target") and len(data.edges) <= MOST_EDGES_WATCHED:
            drawn = {name: column for name, column in self._as_reported(entry).share.items() if "price" not in name}
            self._news.latest = entry._replace(share=drawn)
            self.urgent = True

    def drain_trace(self) -> list[Row]:
        trace = self._trace
        self._trace = []
        return trace

    def _link_counts(self, name: str) -> LinkCounts:
        channel = self._links.channels[name]
        arrivals = self.peer.links[name].recovery.arrivals
        sent = channel.sent, channel.dropped, channel.duplicated, channel.corrupted, channel.bytes
        return LinkCounts(*sent, arrivals.count, arrivals.delay_sum)

    def _as_reported(self, entry: Entry) -> Entry:
        """The observer has each price from the edge's target."""
        if self.config.data.own_model:  # What a proof of infeasibility says of its limits is its own business.
            return entry._replace(share={name: entry.share[name] for name in entry.share.keys() & REPORTED})
        if self.config.data.side("target"):
            return entry
        return entry._replace(share={name: column for name, column in entry.share.items() if name != "price"})

    def report(self, now: float, address: str = "") -> Report:
        peer = self.peer
        channels = self._links.channels
        has_ended = peer.state in ENDED
        news = self._news
        self._news = _News()
        self.urgent = False
        entries = None
        if has_ended and news.with_log:
            entries = [self._as_reported(entry) for entry in self.audit_log.entries()] if self.audit_log else []
        return Report(
            incarnation=peer.incarnation,
            generation=self.generation,
            state=peer.state,
            epoch=peer.epoch,
            seconds=self._changed_at if has_ended or not self.started else now - self._origin,
            address=address,
            silent=sorted(peer.silent),
            verdict=peer.machine.verdict if peer.state is State.FINISHED else None,
            unanswered=[name for name, link in peer.links.items() if self.config.watch and link.is_unanswered(now)],
            judged=news.judged,
            latest=news.latest,
            entries=entries,
            links={name: self._link_counts(name) for name in channels},
            faults={name: asdict(channel.faults) for name, channel in channels.items()} if self.config.watch else {},
            paused=self.started and self._asleep_since is not None,
            rejected=dict(peer.rejected),
            trace=self.drain_trace(),
            cause=peer.cause,
            complaint=peer.complaint,
            congestion=self._congestion,
            evidence=[Complaint(row.link[-1], row.round, row.what, row.relayed) for row in peer.evidence],
            failed_over=dict(peer.machine.failed_over) if type(peer) is DefenderPeer else {},
            told_terms=lacks_budget(self.config.data),
            noisy=self._noisy_nodes,
            record=list(peer.recording.events) if news.with_record else None,
            obeys=self.config.obeys,
            payload_bytes=peer.payload_bytes,
            lied=self._lies.has_lied,
            samples=self._recorder.take() if self._recorder else [],
            bytes_sent=self._byte_meter.take(),
            version=self.config.version,
        )
