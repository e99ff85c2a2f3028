"""One service's protocol: it joins its machine to its links. The caller passes `now` and reads `next_wake`."""

from collections import Counter
from collections.abc import Callable, Collection
from enum import IntEnum, StrEnum
from math import inf
from typing import Any

from rot_net.audit.result import Row
from rot_net.model.node_data import NodeData
from rot_net.model.settings import Settings
from rot_net.protocol.links.link import Emit, Link
from rot_net.protocol.links.recovery import LARGEST_PIECE, Shared
from rot_net.protocol.links.wire import ASK, ENDING, PROBE, BadPacket, Packet, Payload, decode, number, other_version
from rot_net.protocol.negotiation.guard import Failure
from rot_net.protocol.negotiation.messages import Dispute, Kind, longest_payload
from rot_net.protocol.negotiation.state_machine import StateMachine

_TICK = int(Kind.TICK)
_TAG = (1 << 32) - 1


class State(StrEnum):
    WAITING = "waiting"
    NEGOTIATING = "negotiating"
    FINISHED = "finished"  # it has a final verdict
    HALTED = "halted"  # it, or another service, cannot go on
    STOPPED = "stopped"  # it was told to


class Cause(IntEnum):
    """Of a halt."""

    NONE = 0
    SILENCE = 1
    DISPUTE = 2
    FAILURE = 3


class Peer:
    """What defenders and attackers have in common."""

    machine: StateMachine

    def __init__(self, data: NodeData, settings: Settings, emit: Emit, run: int, incarnation: int) -> None:
        self.name = data.name
        self.settings = settings
        self.incarnation = incarnation
        self._run = run & _TAG
        message = longest_payload(max([0, *data.links.values(), *data.attack_links.values()]))
        self.longest = min(message, LARGEST_PIECE) + message // 6 + 8192  # bytes in a packet; a tick is never cut
        self.shared = Shared(settings.patience, 4.0 * len(data.neighbours) + 4)
        stamp = self._run, number(data.name) & _TAG, incarnation
        self.links = {name: Link(name, self.shared, emit, stamp, message) for name in data.neighbours}
        for name, link in self.links.items():
            link.number = number(name) & _TAG
        self.state = State.WAITING
        self.cause = Cause.NONE
        self.epoch = 0
        self.silent: set[str] = set()
        self.lost: set[str] = set()
        self.evicted: frozenset[str] = frozenset()
        self.evidence: list[Row] = []
        self.complaint = ""  # why it halted, if that is more than silence
        self.rejected: Counter[str] = Counter()
        self.next_wake = inf
        self.now = 0.0
        self._grace = 0.0
        self._unsent: dict[Link, None] = {}

    def start(self, now: float, grace: float = 0.0) -> None:
        """Begin. A neighbour that has never spoken gets `grace` seconds on top of the usual patience."""
        self.now = now
        self._grace = grace
        self.state = State.NEGOTIATING
        self.next_wake = now
        for link in self.links.values():
            link.heard = link.advanced = link.reached = now

    def stop(self) -> None:
        if self.state in (State.WAITING, State.NEGOTIATING):
            self.state = State.STOPPED

    def excuse(self, seconds: float) -> None:
        """This service was not listening for so long, which is not its neighbours' fault."""
        for link in self.links.values():
            link.heard += seconds
            link.advanced += seconds
            link.reached += seconds

    def replan_without(self, names: Collection[str], now: float) -> None:
        """The observer has put these services out."""
        self.evicted = frozenset(names)
        if self.name in names:
            self.state = State.STOPPED

    def replan_if_finished(self, epoch: int, names: Collection[str], now: float) -> None:
        """These partners never finished that epoch. An attacker has nothing to do about it."""

    def post(self, name: str, kind: int, payload: Payload) -> None:
        """The machine's port."""
        link = self.links[name]
        if kind == _TICK:
            link.tick(payload, self.now)
        else:
            link.queue.append((kind, payload, False))
            self._unsent[link] = None

    def receive(self, sender: str, packet: Packet | Payload, size: int, now: float) -> bool:
        """Take a packet that the transport has tied to `sender`. Returns whether it was that peer's own."""
        link = self.links[sender]
        try:
            if not isinstance(packet, tuple):
                packet = decode(packet, self.longest)
            flags, loss, epoch, run, claimed, incarnation, serial, largest, ack, later, sent, echo, pace, pieces = (
                packet
            )
            if run != self._run:
                raise BadPacket("other_run")
            if claimed != link.number:
                raise BadPacket("forged")
            if self.state in _DEAF:
                return True
            self.now = now
            if incarnation != link.incarnation:
                # Incarnations come from clocks, and a service's new host may be behind its old one.
                if sender in self.evicted or (
                    incarnation < link.incarnation and now - link.heard < self.settings.patience / 2
                ):
                    raise BadPacket("stale")
                restarted = link.incarnation > 0
                link.meet(incarnation)
                if restarted:
                    link.heard = now
                    self.guarded(self._on_restart, link, epoch)
            if self.lost and sender in self.lost:
                raise BadPacket("stale")
        except BadPacket as refusal:
            self.rejected[refusal.args[0]] += 1
            if refusal.args[0] == "other_version" and not link.incarnation and self.state is State.NEGOTIATING:
                self.now = now
                self.guarded(self.give_up, sender, other_version(sender, refusal.args[1]))
            return False

        link.on_packet_received(serial, sent, now - sent - echo if largest else 0.0, size, now)
        if largest != link.largest_told:
            link.largest_told = largest
            link.reached = now
            link.unanswered = 0
        link.received += 1
        link.delay_sum += now - sent
        link.loss = loss / 255
        link.pace = pace if pace > 0 else 0.0
        try:
            if epoch == link.epoch or self._on_epoch(link, epoch):
                if link.flight:
                    link.on_ack_received(ack, later)
                    if link.flight or link.queue:
                        self._recover(link, flags, largest)
                if flags & PROBE and (sent, *pieces[:1]) != link.answered:  # one answer to all its copies
                    link.owes_ack = True
                    link.answered = (sent, *pieces[:1])
                    self._unsent[link] = None
                if flags >> ENDING:
                    self._on_halted(link, Cause(flags >> ENDING & 3 or 1))
                messages: list[tuple[int, Payload]] = []
                for sequence, kind, payload in pieces:
                    if kind != _TICK:
                        link.take(sequence, kind, payload, messages)
                    elif serial > link.tick_serial and self.state is State.NEGOTIATING:
                        self._relax(link, serial, payload)
                for kind, payload in messages:
                    if self.state is State.NEGOTIATING:
                        self.machine.deliver(sender, kind, payload)
            else:
                self.rejected["stale"] += 1
        except BadPacket as refusal:
            self.rejected[refusal.args[0]] += 1
        except (Dispute, Failure) as trouble:
            self._on_trouble(trouble)
        self._settle()
        return True

    def _recover(self, link: Link, flags: int, largest: int) -> None:
        if link.largest_acked < largest <= link.serial:
            link.largest_acked = largest
        if link.flight and (flags & ASK or link.flight[next(iter(link.flight))].serial < link.largest_acked):
            link.repeats = link.detect_lost(self.now, bool(flags & ASK))
            self.next_wake = min(self.next_wake, max(link.loss_time(), self.now + 1e-6))
        if link.repeats or link.queue:
            self._unsent[link] = None

    def _relax(self, link: Link, serial: int, payload: Payload) -> None:
        # Many ticks at once are in flight on a slow link. In full, they would add up to no damping at all.
        share = min(4 * (self.now - link.ticked) / link.smoothed_rtt, 1.0) if link.smoothed_rtt else 1.0
        if self.machine.relax(link.name, share, payload):
            link.tick_serial = serial
            link.ticked = self.now

    def guarded(self, action: Callable[..., object], *arguments: Any) -> None:
        try:
            action(*arguments)
        except (Dispute, Failure) as trouble:
            self._on_trouble(trouble)
        self._settle()

    def _on_trouble(self, trouble: Dispute | Failure) -> None:
        if isinstance(trouble, Failure):
            self.complaint = trouble.at(self.name, self.machine.rounds)
        else:
            self.complaint = f"{self.name} says that {trouble.peer} {trouble.what}."
            if trouble.relayed:
                self.complaint += f" That may have begun further away, and {trouble.peer} only passed it on."
            found = {"link": [self.name, trouble.peer], "by": self.name, "round": self.machine.rounds}
            what = f"{trouble.peer} {trouble.what}"
            self.evidence.append({"kind": "link", **found, "what": what, "relayed": trouble.relayed})
        self._halt(Cause.FAILURE if isinstance(trouble, Failure) else Cause.DISPUTE)

    def _halt(self, cause: Cause) -> None:
        self.state = State.HALTED
        self.cause = cause
        self.next_wake = self.now
        for link in self.links.values():
            link.reset(link.epoch)
            link.ending = cause << ENDING
            link.spoke = -inf

    def _settle(self) -> None:
        """See what the last event has changed, and `_flush`."""
        raise NotImplementedError

    def _flush(self) -> None:
        """Send what is due, now that the machine has said all that it can."""
        now = self.now
        soonest = self.next_wake
        self.shared.messages = 2 * self.machine.links or self.shared.messages
        for link in self._unsent:
            link.flush(now)
            if soonest > now + 2.5 * link.smoothed_rtt and link.flight:  # No probe is due sooner than that.
                soonest = min(soonest, link.probe_time())
        self._unsent.clear()
        self.next_wake = soonest

    def wake(self, now: float) -> None:
        """Repeat what is due, notice silence, and in free pacing step."""
        self.now = now
        self.next_wake = inf
        if self.state is State.NEGOTIATING:
            self.guarded(self._on_time)
        soonest = min([link.wake(now) for name, link in self.links.items() if name not in self.lost], default=inf)
        self.next_wake = inf if self.state in _DEAF else max(min(soonest, self.next_wake), now + 1e-6)

    def _is_silent(self, link: Link) -> bool:
        return link.heard < self.now - self.settings.patience - (0.0 if link.incarnation else self._grace)

    def give_up(self, name: str, complaint: str) -> None:
        """This neighbour cannot be negotiated with."""
        self.silent.add(name)
        self.complaint = complaint
        self._halt(Cause.SILENCE)

    def _on_restart(self, link: Link, epoch: int) -> None:
        raise NotImplementedError

    def _on_epoch(self, link: Link, epoch: int) -> bool:
        """A packet of another epoch has come. Returns whether that is now the link's."""
        raise NotImplementedError

    def _on_halted(self, link: Link, cause: Cause) -> None:
        raise NotImplementedError

    def _on_time(self) -> None:
        raise NotImplementedError


_DEAF = (State.WAITING, State.STOPPED)
