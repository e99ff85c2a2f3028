"""One service's protocol: it runs the script over its links. The caller passes `now` and reads `next_wake`.

*Epochs.* Every packet carries the sender's incarnation and epoch. A service that meets a neighbour's new
incarnation, or gives a neighbour up, begins the next epoch; one that hears of a later epoch joins it. In
a new epoch the streams start afresh and the script runs from the top, from the party's current values.

*Silence.* A neighbour that is silent for `patience` is lost. The service then either replans without it,
or halts; a flag on its packets halts the others in turn.

*Free pacing.* The party steps on a tick of its own. Ticks are never repeated, and a receiver ignores one
that is older than its newest.
"""

from collections import Counter
from collections.abc import Callable
from enum import StrEnum
from itertools import islice
from math import inf
from statistics import median

import numpy as np

from rot_net.audit.tally import Verdict
from rot_net.methods.splitting.steps import Party
from rot_net.model.settings import Settings
from rot_net.protocol.audit_log import AuditLog
from rot_net.protocol.link import WINDOW, Link
from rot_net.protocol.script import TALLY_BYTES, WAVE_BYTES, Expect, Negotiation, raw
from rot_net.protocol.wire import HEADER, VERSION, BadPacket, Kind, Payload, number, seal, unseal

RELAXATION = 0.9  # ρ: how far a tick moves the inbox towards its message
SHORTEST_TICK = 0.002
_PING, _TICK = int(Kind.PING), int(Kind.TICK)
_NOTHING = Expect({})


class State(StrEnum):
    WAITING = "waiting"
    NEGOTIATING = "negotiating"
    FINISHED = "finished"  # it has a final verdict
    HALTED = "halted"  # it, or another service, lost a neighbour
    STOPPED = "stopped"  # it was told to


class Peer:
    def __init__(
        self, party: Party, settings: Settings, audit_log: AuditLog, emit: Callable[[str, bytes], None], run: int,
        incarnation: int,
    ) -> None:  # fmt: skip
        self.party, self.settings, self.audit_log, self._emit = party, settings, audit_log, emit
        self.run, self.incarnation, self.number = run, incarnation, number(party.part.name)
        part = party.part
        self.links = {name: Link(number(name), settings.patience) for name in part.neighbours}
        self.longest = longest_payload(max([0, *part.links.values(), *part.attack_links.values()]))
        self.state, self.epoch = State.WAITING, 0
        self.verdict: Verdict | None = None  # the final one
        self.silent: set[str] = set()
        self.rejected: Counter[str] = Counter()
        self.next_wake = self._next_tick = inf
        self.now = 0.0
        self._halted = False
        self._expect = _NOTHING
        self._got: dict[str, Payload] = {}

    def start(self, now: float, grace: float = 0.0) -> None:
        """Begin. A neighbour that has never spoken gets `grace` seconds on top of the usual patience."""
        self.now, self._grace = now, grace
        for link in self.links.values():
            link.heard = now
        self._begin_epoch(0)

    def stop(self) -> None:
        if self.state in (State.WAITING, State.NEGOTIATING):
            self._end(State.STOPPED)

    def excuse(self, seconds: float) -> None:
        """This service was not listening for so long, which is not its neighbours' fault."""
        for link in self.links.values():
            link.heard += seconds

    def send(self, peer: str, kind: int, payload: Payload) -> None:
        """The script's port."""
        link = self.links[peer]
        link.unacked.append((link.sent, kind, payload))
        self._transmit(peer, link, kind, link.sent, payload)
        link.sent += 1
        link.due = due = self.now + link.pause(self.now)
        if due < self.next_wake:
            self.next_wake = due

    def receive(self, sender: str, packet: Payload, now: float) -> bool:
        """Take a packet that the transport has tied to `sender`. Returns whether it was that peer's own."""
        link = self.links[sender]
        try:
            header, payload = unseal(packet, self.longest)
            _, kind, halted, loss, epoch, run, claimed, incarnation, sequence, ack, serial, sent, echo = header
            if run != self.run:
                raise BadPacket("other_run")
            if claimed != link.number:
                raise BadPacket("forged")
            if self.state in _DEAF:
                return True
            self.now = now
            if incarnation != link.incarnation:
                self._meet(sender, incarnation, epoch)
            if sender in self.party.lost:
                raise BadPacket("stale")
        except BadPacket as refusal:
            self.rejected[refusal.args[0]] += 1
            return False

        link.note(serial, sent, echo, now)
        link.reported_loss = loss
        if epoch != self.epoch:
            if epoch < self.epoch:
                self.rejected["stale"] += 1
                return True
            self._begin_epoch(epoch)
        unacked = link.unacked
        while unacked and unacked[0][0] < ack:
            unacked.popleft()
        if halted and self.state is State.NEGOTIATING:
            self._halt()
        elif kind > _TICK:
            if sequence < link.taken:  # A repeat: the peer is still waiting to hear that it arrived.
                self._transmit(sender, link, _PING, 0, b"")
            elif sequence < link.taken + WINDOW:
                link.parked[sequence] = kind, payload
                if self._take(sender, link):
                    self._advance()
            else:
                self.rejected["stale"] += 1
        elif kind == _TICK:
            self._relax(sender, link, sequence, serial, payload)
        return True

    def wake(self, now: float) -> None:
        """Repeat what is due, notice silence, and in free pacing step."""
        self.now = now
        if self.state is State.NEGOTIATING:
            self._notice_silence()
            if now >= self._next_tick:
                self._tick()
        soonest, lost = self._next_tick, self.party.lost
        for name, link in self.links.items():
            if name in lost:
                continue
            if link.due <= now:
                pause = link.pause(now)
                if link.unacked:
                    for sequence, kind, payload in islice(link.unacked, 3):
                        self._transmit(name, link, kind, sequence, payload)
                elif link.spoke + pause <= now:
                    self._transmit(name, link, _PING, 0, b"")
                link.due = link.spoke + pause
            if link.due < soonest:
                soonest = link.due
        self.next_wake = inf if self.state in _DEAF else soonest

    def _transmit(self, name: str, link: Link, kind: int, sequence: int, payload: Payload) -> None:
        link.serial += 1
        link.spoke = now = self.now
        header = HEADER.pack(
            VERSION, kind, self._halted, link.loss, self.epoch, self.run, self.number, self.incarnation, sequence,
            link.taken, link.serial, now, now + link.echo if link.highest_serial else 0.0,
        )  # fmt: skip
        self._emit(name, seal(header, payload))

    def _meet(self, name: str, incarnation: int, epoch: int) -> None:
        link = self.links[name]
        # Incarnations come from clocks, and a service's new host may be behind its old one.
        if incarnation < link.incarnation and self.now - link.heard < self.settings.patience / 2:
            raise BadPacket("stale")
        restarted = link.incarnation > 0
        link.meet(incarnation)
        if restarted:
            link.heard = self.now
            self.party.lost.discard(name)
            self.silent.discard(name)
            self._begin_epoch(max(epoch, self.epoch) + 1)

    def _begin_epoch(self, epoch: int) -> None:
        if self.state is not State.NEGOTIATING:
            self.silent &= self.party.lost
            for link in self.links.values():
                link.heard = self.now
        self.state, self.epoch, self.verdict, self._halted = State.NEGOTIATING, epoch, None, False
        self._next_tick = inf
        for link in self.links.values():
            link.reset()
        self._negotiation = Negotiation(self.party, self.settings, self, self.audit_log, epoch)
        self._script = self._negotiation.run()
        self._advance(first=True)

    def _take(self, name: str, link: Link) -> bool:
        """Give the script a link's next message, if it waits for that. Returns whether it now has all."""
        expect, got = self._expect, self._got
        wanted, message = expect.messages.get(name), link.parked.get(link.taken)
        if wanted is None or message is None or name in got:
            return False
        if message[0] != wanted[0] and expect.any_one:  # That neighbour is past the election already.
            return False
        del link.parked[link.taken]
        if message[0] != wanted[0] or len(message[1]) != wanted[1]:
            self.rejected["wrong_length" if message[0] == wanted[0] else "malformed"] += 1
            return False
        link.taken += 1
        got[name] = message[1]
        return expect.any_one or len(got) == len(expect.messages)

    def _advance(self, first: bool = False) -> None:
        """Run the script until it waits for something that has not come."""
        while True:
            try:
                expect = next(self._script) if first else self._script.send(self._got)
            except StopIteration as finished:
                self.verdict = finished.value
                return self._end(State.FINISHED)
            self._expect, self._got, first = expect, {}, False
            if expect.steps:
                self._next_tick = min(self._next_tick, self.now + self._tick_length())
                self.next_wake = min(self.next_wake, self._next_tick)
                return None
            links, ready = self.links, not expect.messages
            for name in expect.messages:
                if links[name].parked and (ready := self._take(name, links[name])):
                    break
            if not ready:
                return None

    def _end(self, state: State) -> None:
        self.state, self._expect, self._next_tick = state, _NOTHING, inf

    def _halt(self) -> None:
        self._end(State.HALTED)
        self._halted, self.next_wake = True, self.now
        # Links that broke together do not all run out of patience at the same instant.
        self.silent.update(
            name for name, link in self.links.items() if link.heard < self.now - self.settings.patience / 2
        )
        for link in self.links.values():
            link.unacked.clear()
            link.due = link.spoke = -inf

    def _notice_silence(self) -> None:
        since = self.now - self.settings.patience
        silent = [
            name
            for name, link in self.links.items()
            if link.heard < since and (link.incarnation or link.heard < since - self._grace)
        ]
        if silent and not self.party.lost.issuperset(silent):
            self.silent.update(silent)
            if self.settings.on_lost == "replan":
                self.party.lost.update(silent)
                self._begin_epoch(self.epoch + 1)
            else:
                self._halt()

    def _tick_length(self) -> float:
        """About the time that a message takes on this service's typical link."""
        trips = [link.round_trip for link in self.links.values() if link.round_trip]
        return max(median(trips) / 2 if trips else 0.0, SHORTEST_TICK)

    def _tick(self) -> None:
        party, now = self.party, self.now
        party.step()
        for name, span in party.spans.items():
            self._transmit(name, self.links[name], _TICK, self._negotiation.era, raw(party.outbox[span]))
        self._next_tick = now + self._tick_length()
        if 0 < self._expect.steps <= party.rounds:
            self._advance()

    def _relax(self, name: str, link: Link, era: int, serial: int, payload: Payload) -> None:
        if self.state is not State.NEGOTIATING or not era or era != self._negotiation.era or serial <= link.tick_serial:
            return
        inbox = self.party.inbox[self.party.spans[name]]
        if len(payload) != inbox.nbytes:
            self.rejected["wrong_length"] += 1
            return
        link.tick_serial = serial
        # Many ticks at once are in flight on a slow link. In full, they would add up to no damping at all.
        gap, link.ticked = self.now - link.ticked, self.now
        share = min(4 * gap / link.round_trip, 1.0) if link.round_trip else 1.0
        inbox += RELAXATION * share * (np.frombuffer(payload) - inbox)


_DEAF = (State.WAITING, State.STOPPED)


def longest_payload(edges: int) -> int:
    """The most bytes that a message can hold on a link with that many edges."""
    return max(16 * edges, TALLY_BYTES, WAVE_BYTES)
