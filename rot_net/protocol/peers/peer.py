"""One service's protocol: it joins a state machine to its links. The caller passes `now` and reads `next_wake`.

A message goes out through:  state machine → liars → recording → link hooks → `Peer.post` → processor → link.

    WAITING ──start──▶ NEGOTIATING ──a final verdict, confirmed──▶ FINISHED
                            └──────silence, a dispute, a failure──▶ HALTED

A new epoch takes FINISHED and HALTED back to NEGOTIATING. An order to stop, or an eviction, leads to STOPPED.
"""

from collections import Counter
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum, StrEnum
from math import inf
from typing import Any, NamedTuple

from rot_net.audit.iterates import Recorder
from rot_net.audit.records import LinkEvidence
from rot_net.methods.agents import owns_messages
from rot_net.methods.interface import Method
from rot_net.model.node_data import PartyData
from rot_net.model.settings import Settings
from rot_net.protocol.byzantine.liars import LinkHooks, Takeover
from rot_net.protocol.byzantine.recording import Recording
from rot_net.protocol.links.link import Emit, Link, Stamp
from rot_net.protocol.links.recovery import Conditions
from rot_net.protocol.links.streams import LARGEST_PIECE
from rot_net.protocol.links.wire import (
    BUSY,
    HALT_SHIFT,
    PROBE,
    BadPacket,
    Packet,
    Payload,
    Piece,
    Rejection,
    decode,
    number,
    tag,
)
from rot_net.protocol.negotiation.confirmation import CommitLog
from rot_net.protocol.negotiation.guard import Failure
from rot_net.protocol.negotiation.handover import Handover
from rot_net.protocol.negotiation.messages import (
    METHOD_KINDS,
    OWN,
    OWN_KINDS,
    SENT_AT,
    STEP_KINDS,
    TICK,
    TICK_HEADER,
    Dispute,
    longest_own_payload,
    longest_payload,
)
from rot_net.protocol.negotiation.state_machine import Compute, Setup, StateMachine, at_once
from rot_net.protocol.peers.timers import FailureDetector, Processor, StepTime, TickInbox


class State(StrEnum):
    WAITING = "waiting"
    NEGOTIATING = "negotiating"
    FINISHED = "finished"  # It has a final verdict.
    HALTED = "halted"  # It, or another service, cannot go on.
    STOPPED = "stopped"  # It was told to.


class Cause(IntEnum):
    """Of a halt."""

    NONE = 0
    SILENCE = 1
    DISPUTE = 2
    FAILURE = 3


ENDED = (State.FINISHED, State.HALTED, State.STOPPED)
DEAF = (State.WAITING, State.STOPPED)


_NEGOTIATING = State.NEGOTIATING  # Looking a member up in its enum is slow, and this is done for every packet.


class OfflineMessage(NamedTuple):
    """A part of an offline audit. The simulator hands it over at once, and it is never a packet."""

    incarnation: int
    meant_for: int  # the receiver's incarnation, or 0 if the sender has met none
    epoch: int
    kind: int
    payload: bytes


SendOffline = Callable[[str, OfflineMessage], None]


@dataclass(frozen=True)
class PeerConfig:
    data: PartyData
    method: type[Method]
    settings: Settings
    run: int  # tells this run's packets from another's
    incarnation: int  # differs each time that the service starts
    record_bytes: int = 0
    has_attackers: bool = True  # whether attackers run services of their own
    seed: int = 0
    step_time: StepTime | None = None  # if the node is to seem slow
    recorder: Recorder | None = None
    first_epoch: int | None = None  # only for a party that stays up
    absent_after: float | None = None  # seconds of silence after which a party is left out until it is back


class Peer:
    """What sources, targets and attackers have in common."""

    machine: StateMachine  # to read its state
    _inputs: StateMachine  # to tell it things, through the recording

    def __init__(self, config: PeerConfig, emit: Emit) -> None:
        data = config.data
        self.name = data.name
        self.settings = config.settings
        self.incarnation = config.incarnation
        self.state = State.WAITING
        self.cause = Cause.NONE
        self.complaint = ""  # why it halted, if that is more than silence
        self.epoch = 0
        self.silent: set[str] = set()
        self.lost: set[str] = set()  # partners that it negotiates without
        self.evicted: frozenset[str] = frozenset()
        self.evidence: list[LinkEvidence] = []
        self.rejected: Counter[str] = Counter()
        self.payload_bytes = 0  # of what its method has sent
        self.now = 0.0
        self.next_wake = inf
        self.compute: Compute = at_once  # Its host may replace this.
        self._send_offline: SendOffline | None = None

        neighbours = data.neighbours if config.has_attackers else list(data.links)
        most_edges = max([0, *data.links.values(), *data.attack_links.values()])
        longest_message = longest_payload(most_edges)
        if owns_messages(config.method):
            longest_message = max(longest_message, SENT_AT.size + longest_own_payload(most_edges))
        # A tick is never cut into pieces, and is at most a sixth of the longest message.
        self.longest_packet = min(longest_message, LARGEST_PIECE) + longest_message // 6 + 8192
        self._stamp = Stamp(tag(config.run), tag(number(data.name)), config.incarnation)
        patience = min(self.settings.patience, config.absent_after or inf)
        self._conditions = Conditions(patience, messages_per_round=4.0 * len(neighbours) + 4)
        self.links = {name: Link(name, self._conditions, emit, self._stamp, longest_message) for name in neighbours}
        self._tags = {name: tag(number(name)) for name in self.links}
        self._ticks = {name: TickInbox() for name in self.links}
        self._unsent: dict[Link, None] = {}  # an ordered set
        self._detector = FailureDetector(self.settings.patience)
        self._absent_after = config.absent_after
        self._processor = Processor(config.step_time) if config.step_time else None

        self.recording = Recording(config.record_bytes)
        self.link_hooks = LinkHooks(self.post, lambda: self.machine)
        self.takeover = Takeover(self.recording.wrap_output(self.link_hooks.send))
        self._setup = Setup(
            config.method,
            self.settings,
            self.takeover.send,
            seed=config.seed,
            recorder=config.recorder,
            compute=lambda work: self.compute(work),
        )

    # What its host asks of it

    def start(self, now: float, grace: float = 0.0) -> None:
        """Begin. A neighbour that has never spoken gets `grace` seconds on top of the usual patience."""
        self.now = self.next_wake = now
        self.state = State.NEGOTIATING
        self._detector = FailureDetector(self.settings.patience, grace)
        if self._absent_after:
            self._detector = FailureDetector(self._absent_after)
        for link in self.links.values():
            link.activity.begin(now)
            if self._send_offline:  # It is introduced offline, so no first ping is due.
                link.activity.spoke = now

    def audit_offline(self, send: SendOffline) -> None:
        """Before it starts: keep all but the method's messages off the links."""
        self._send_offline = send
        self.link_hooks.kinds = METHOD_KINDS

    def stop(self) -> None:
        if self.state in (State.WAITING, State.NEGOTIATING):
            self.state = State.STOPPED

    def excuse(self, seconds: float) -> None:
        """This service was not listening for so long, which is not its neighbours' fault."""
        for link in self.links.values():
            link.activity.excuse(seconds)

    def keep_alive(self, now: float, seconds: float) -> None:
        """It has been computing for so much longer, and goes on."""
        self.now = now
        self.excuse(seconds)
        for name, link in self.links.items():
            if self.state not in DEAF and name not in self.lost:
                link.say_busy(now)

    def evict(self, names: Collection[str], now: float) -> None:
        """The observer has evicted these Byzantine services."""
        self.evicted = frozenset(names)
        if self.name in names:
            self.state = State.STOPPED

    def handover(self) -> Handover | None:
        """What it takes into the next version of the problem. An attacker takes nothing."""
        return None

    def carry_on(self, handover: Handover) -> None:
        """Before it starts: go on from where the last version of the problem left off."""

    def keep_log(self, log: CommitLog, lost: Collection[str] = ()) -> None:
        """Before it starts. `lost` are the partners that had no part in the plan which the log holds."""

    def replan_if_finished(self, epoch: int, names: Collection[str], now: float) -> None:
        """These partners never finished that epoch. An attacker has nothing to do about it."""

    def connected(self, name: str, now: float) -> None:
        """The transport has just reached this neighbour, and has dropped what was sent before."""
        if self.state not in DEAF and name not in self.lost:
            link = self.links[name]
            self._unsent[link] = None
            self.act(now, link.retransmit_all)

    def resume(self, now: float) -> None:
        """Negotiate again, if it halted for the silence of partners that have since come back."""

    def wake(self, now: float) -> None:
        """Retransmit what is due, notice silence, and in free pacing step."""
        self.next_wake = inf
        self.now = now
        if self.state is _NEGOTIATING:
            self.act(now, self._on_time)
        elif self._absent_after:
            self.act(now, self._on_time_when_ended)
        if self._processor and self.state not in DEAF:
            self.act(now, self._release, self._processor)
        given_up = () if self._absent_after else self.lost  # An absent party is pinged, so that it can come back.
        soonest = min([link.wake(now) for name, link in self.links.items() if name not in given_up], default=inf)
        self.next_wake = inf if self.state in DEAF else max(min(soonest, self.next_wake), now + 1e-6)

    def act(self, now: float, action: Callable[..., object], *arguments: Any) -> None:
        """Do something that may end in a dispute or a failure, and then send what is due."""
        self.now = now
        try:
            action(*arguments)
        except (Dispute, Failure) as trouble:
            self._on_trouble(trouble)
        self._settle()

    # Receiving

    def receive(self, sender: str, packet: Packet | Payload, size: int, now: float) -> bool:
        """Take a packet that the transport has tied to `sender`. Returns whether it was that peer's own."""
        link = self.links[sender]
        try:
            if not isinstance(packet, Packet):
                packet = decode(packet, self.longest_packet)
            if packet.run != self._stamp.run or packet.sender != self._tags[sender]:
                raise BadPacket(Rejection.OTHER_RUN if packet.run != self._stamp.run else Rejection.FORGED)
            if self.state in DEAF:
                return True
            self.now = now
            if packet.incarnation != link.incarnation:
                self._meet(link, packet)
            if sender in self.lost and not self._takes_back(link, packet.epoch):
                raise BadPacket(Rejection.STALE)
        except BadPacket as refusal:
            self.rejected[refusal.cause.value] += 1
            return False
        link.recovery.on_packet_received(packet, size, now)
        try:
            has_news = self._take(link, packet)
            if not has_news and not self._unsent:  # On a lossy link most packets are spare copies.
                return True
        except BadPacket as refusal:
            self.rejected[refusal.cause.value] += 1
        except (Dispute, Failure) as trouble:
            self._on_trouble(trouble)
        self._settle()
        return True

    def receive_offline(self, sender: str, message: OfflineMessage, now: float) -> None:
        """It is no sign of life, so a link that is cut still falls silent."""
        if self.state not in DEAF and message.meant_for in (0, self.incarnation):
            with suppress(BadPacket):  # It is from an earlier incarnation.
                self.act(now, self._take_offline, self.links[sender], message)

    def _take_offline(self, link: Link, message: OfflineMessage) -> None:
        if message.incarnation != link.incarnation:
            self._meet(link, message)
        if link.name in self.lost or (message.epoch != link.epoch and not self._on_epoch(link, message.epoch)):
            return
        link.activity.advanced = self.now
        if self.state is _NEGOTIATING:
            self._inputs.deliver(link.name, message.kind, message.payload)

    def _meet(self, link: Link, packet: Packet | OfflineMessage) -> None:
        """The packet is of an incarnation that this service has not met."""
        # Incarnations come from clocks, and a service's new host may be behind its old one.
        is_old = packet.incarnation < link.incarnation and not self._detector.is_suspect(link, self.now)
        if is_old or link.name in self.evicted:
            raise BadPacket(Rejection.STALE)
        has_restarted = link.incarnation > 0
        link.meet(packet.incarnation, self.now)
        self._ticks[link.name].serial = 0
        if has_restarted:
            link.activity.heard = self.now
            self.act(self.now, self._on_restart, link, packet.epoch)

    def _take(self, link: Link, packet: Packet) -> bool:
        """Returns whether the packet had a new message, or any flag."""
        if packet.epoch != link.epoch and not self._on_epoch(link, packet.epoch):
            raise BadPacket(Rejection.STALE)
        if link.outgoing.flight:
            loss_time = link.acknowledge(packet, self.now)
            if loss_time < self.next_wake:
                self.next_wake = loss_time
            if link.has_data_due:
                self._unsent[link] = None
        if packet.flags:
            if packet.flags & PROBE and link.answer_probe(packet):
                self._unsent[link] = None
            if packet.flags & BUSY:
                link.activity.reached = self.now
            if halt := packet.flags >> HALT_SHIFT & 3:
                self._on_halted(link, Cause(halt))
        return self._deliver(link, packet) or bool(packet.flags)

    def _deliver(self, link: Link, packet: Packet) -> bool:
        messages: list[Piece] = []
        for piece in packet.pieces:
            if piece.kind == TICK:
                self._deliver_tick(link, packet.serial, piece.payload)
            elif piece.kind == OWN:
                messages.append(piece)
            elif link.incoming.add(piece, messages):
                link.activity.advanced = self.now
        for message in messages:
            if self.state is not _NEGOTIATING:
                self._on_messages_when_ended(link, messages)
                break
            if message.kind in OWN_KINDS:
                self._deliver_own(link, packet, message)
            else:
                self._inputs.deliver(link.name, message.kind, message.payload)
        return bool(messages)

    def _deliver_own(self, link: Link, packet: Packet, message: Piece) -> None:
        """With no agent to take it, it is a message that the state machine objects to."""
        self._inputs.deliver(link.name, message.kind, message.payload)

    def _deliver_tick(self, link: Link, serial: int, payload: Payload) -> None:
        ticks = self._ticks[link.name]
        is_due = serial > ticks.serial and self.state is _NEGOTIATING
        if is_due and self._inputs.relax(link.name, ticks.share(link, self.now), payload):
            ticks.serial = serial
            ticks.time = self.now

    # Sending

    def post(self, name: str, kind: int, payload: Payload) -> None:
        if self._send_offline and kind not in METHOD_KINDS:
            link = self.links[name]
            message = OfflineMessage(self.incarnation, link.incarnation, link.epoch, kind, bytes(payload))
            self._send_offline(name, message)
            return
        if kind in STEP_KINDS:
            self.payload_bytes += len(payload) - (TICK_HEADER if kind == TICK else 0)
            if self._processor:
                self._processor.note_step(self.machine.rounds, self.now)
        if self._processor:
            self._hold(self.links[name], kind, bytes(payload))
        else:
            self._hand_to_link(self.links[name], kind, bytes(payload))

    def _hold(self, link: Link, kind: int, payload: bytes) -> None:
        assert self._processor is not None
        self._processor.hold(link, kind, payload, self.now)
        self.next_wake = min(self.next_wake, self._processor.next_due)

    def _release(self, processor: Processor) -> None:
        for held in processor.release(self.now):
            self._hand_to_link(held.link, held.kind, held.payload)
        self.next_wake = min(self.next_wake, processor.next_due)

    def _hand_to_link(self, link: Link, kind: int, payload: bytes) -> None:
        if kind == TICK:
            link.send_unreliably(kind, payload, self.now)
        else:
            link.post(kind, payload)
            self._unsent[link] = None

    def _flush(self) -> None:
        """Send what is due, now that the machine has said all that it can."""
        now = self.now
        if self.machine.links_in_network:
            self._conditions.messages_per_round = 2 * self.machine.links_in_network
        for link in self._unsent:
            link.flush(now)
            no_probe_before = now + 2.5 * link.recovery.round_trip.smoothed
            if self.next_wake > no_probe_before and link.outgoing.flight:
                self.next_wake = min(self.next_wake, link.recovery.probe_time())
        self._unsent.clear()

    # Halting

    def _on_trouble(self, trouble: Dispute | Failure) -> None:
        rounds = self.machine.rounds
        if isinstance(trouble, Failure):
            self.complaint = trouble.at(self.name, rounds)
            self._halt(Cause.FAILURE)
            return
        what = f"{trouble.peer} {trouble.what}"
        self.complaint = f"{self.name} says that {what}."
        if trouble.relayed:
            self.complaint += f" That may have begun further away, and {trouble.peer} only passed it on."
        link = [self.name, trouble.peer]
        self.evidence.append(LinkEvidence(link=link, by=self.name, round=rounds, what=what, relayed=trouble.relayed))
        self._halt(Cause.DISPUTE)

    def _halt(self, cause: Cause) -> None:
        self.state = State.HALTED
        self.cause = cause
        self.next_wake = self.now
        for link in self.links.values():
            link.announce_halt(cause)

    # What each role does in its own way

    def _settle(self) -> None:
        """See what the last event has changed, and `_flush`."""
        raise NotImplementedError

    def _takes_back(self, link: Link, epoch: int) -> bool:
        """A partner that it has given up has spoken. Returns whether it is a partner again."""
        return False

    def _on_restart(self, link: Link, epoch: int) -> None:
        raise NotImplementedError

    def _on_epoch(self, link: Link, epoch: int) -> bool:
        """A packet of another epoch has come. Returns whether that is now the link's."""
        raise NotImplementedError

    def _on_halted(self, link: Link, cause: Cause) -> None:
        raise NotImplementedError

    def _on_time(self) -> None:
        raise NotImplementedError

    def _on_time_when_ended(self) -> None:
        pass

    def _on_messages_when_ended(self, link: Link, messages: list[Piece]) -> None:
        pass
