"""How a defender, and an attacker, meet restarts, silence and halts.

*Epochs.* Every packet carries the sender's incarnation and epoch. A service that meets a partner's new
incarnation, or gives a partner up, begins the next epoch; one that hears of a later epoch joins it. In a new
epoch the streams start afresh and the negotiation runs from the top, from the step's present values.

*Silence.* A partner that is silent for `patience` is lost. The service then either replans without it, or
halts; a flag on its packets halts the others in turn. So does a dispute, or a method that fails.

*Attackers* can do none of this. One that is silent, late, restarted or wrong is replaced by its target.

*Free pacing.* The step runs on a tick of its own. A receiver ignores a tick that is older than its newest.
"""

from collections.abc import Collection
from math import inf
from statistics import median

from rot_net.methods.interface import Method
from rot_net.model.node_data import NodeData
from rot_net.model.settings import Settings
from rot_net.protocol.links.link import Emit, Link
from rot_net.protocol.negotiation.follower import Follower
from rot_net.protocol.negotiation.messages import Dispute, Kind
from rot_net.protocol.negotiation.negotiator import Negotiator
from rot_net.protocol.peers.peer import Cause, Peer, State

SHORTEST_TICK = 0.002
ATTACKERS_SHARE = 0.1  # of the patience: how long an attacker may hold its victim up, beyond doubling the run's time
LONGEST_WAIT = 30  # times the patience, with partners that are alive and say nothing new
MOST_EPOCHS = 1000
EPOCHS_PER_EVICTION = 1 << 20  # Only the observer's word moves a service on to the next block of epochs.
_CUTS = int(Kind.CUTS)


class DefenderPeer(Peer):
    machine: Negotiator

    def __init__(self, data: NodeData, settings: Settings, emit: Emit, run: int, incarnation: int) -> None:
        super().__init__(data, settings, emit, run, incarnation)
        self._attackers = [self.links[name] for name in data.attack_links]
        self._next_tick = self._held_since = inf
        self._began = self._held = 0.0  # `held`: how long it has waited for attackers alone
        self._epochs = 0
        self._free = settings.pacing == "free"
        self._asking: list[str] = []

    def _replaceable(self, link: Link) -> bool:
        return link in self._attackers and not self.machine.needs_terms

    def start(self, now: float, grace: float = 0.0) -> None:
        super().start(now, grace)
        self._began = now
        self.guarded(self._begin_epoch, self.epoch)

    def excuse(self, seconds: float) -> None:
        super().excuse(seconds)
        self._held_since += seconds
        for link in self._attackers:
            link.ticked += seconds

    def replan_without(self, names: Collection[str], now: float) -> None:
        super().replan_without(names, now)
        self.now = now
        self.epoch = len(names) * EPOCHS_PER_EVICTION
        self.lost.update(name for name in names if name in self.machine.data.links)
        if self.state not in (State.WAITING, State.STOPPED):
            self.next_wake = now
            self.guarded(self._begin_epoch, self.epoch, True)

    def replan_if_finished(self, epoch: int, names: Collection[str], now: float) -> None:
        if self.state is State.FINISHED and self.epoch == epoch:
            gone = self.machine.data.links.keys() & set(names)
            self.lost |= gone
            self.silent |= gone
            self.now = self.next_wake = now
            self.guarded(self._begin_epoch, epoch + 1)

    def give_up(self, name: str, complaint: str) -> None:
        if self._replaceable(self.links[name]):
            self.machine.stand_in(name, "silent")
        else:
            super().give_up(name, complaint)

    def _begin_epoch(self, epoch: int, afresh: bool = False) -> None:
        if self.state is not State.NEGOTIATING:
            self.silent &= self.lost
            for link in self.links.values():
                link.heard = self.now
        self.state = State.NEGOTIATING
        self.cause = Cause.NONE
        self.complaint = ""
        self.epoch = epoch
        self._next_tick = inf
        for link in self.links.values():
            link.reset(epoch)
            link.advanced = self.now
        self.machine.begin(epoch, self.lost, afresh)

    def _on_restart(self, link: Link, epoch: int) -> None:
        if self._replaceable(link):
            link.reset(self.epoch)
            self.machine.stand_in(link.name, "restarted")
            return
        self.lost.discard(link.name)
        self.silent.discard(link.name)
        same_block = epoch // EPOCHS_PER_EVICTION == self.epoch // EPOCHS_PER_EVICTION
        self._join(link, max(epoch * same_block, self.epoch) + 1)

    def _join(self, link: Link, epoch: int) -> None:
        self._epochs += 1
        if self._epochs > MOST_EPOCHS or epoch % EPOCHS_PER_EVICTION > EPOCHS_PER_EVICTION // 2:
            if self.state is State.NEGOTIATING:
                raise Dispute(link.name, "keeps starting the negotiation again", relayed=True)
        else:
            self._begin_epoch(epoch)

    def _on_epoch(self, link: Link, epoch: int) -> bool:
        if (
            epoch > self.epoch
            and epoch // EPOCHS_PER_EVICTION == self.epoch // EPOCHS_PER_EVICTION
            and link not in self._attackers
        ):
            self._join(link, epoch)
        return epoch == self.epoch

    def _on_halted(self, link: Link, cause: Cause) -> None:
        if self._replaceable(link):
            self.machine.stand_in(link.name, "silent")
        elif self.state is State.NEGOTIATING:
            self._halt(cause)

    def _halt(self, cause: Cause) -> None:
        super()._halt(cause)
        # Links that broke together do not all run out of patience at the same instant.
        since = self.now - self.settings.patience / 2
        self.silent.update(
            name for name, link in self.links.items() if link.heard < since and not self._replaceable(link)
        )

    def _on_time(self) -> None:
        machine = self.machine
        now = self.now
        patience = self.settings.patience
        partners = [link for link in self.links.values() if link.name not in self.lost and not self._replaceable(link)]
        if silent := [link.name for link in partners if self._is_silent(link)]:
            self.silent.update(silent)
            if self.settings.on_lost != "replan" or not machine.data.links.keys() >= set(silent):
                return self._halt(Cause.SILENCE)
            self.lost.update(silent)
            return self._begin_epoch(self.epoch + 1)
        if partners and now - max(link.advanced for link in partners) > LONGEST_WAIT * patience + self._grace:
            awaited = machine.awaited() or [partners[0].name]
            raise Dispute(awaited[0], "is alive, but keeps the negotiation waiting", relayed=True)
        for link in self._attackers:
            overdue = now - link.ticked > ATTACKERS_SHARE * patience + 4 * link.smoothed_rtt
            if link.name in machine.stood_in:
                continue
            if (overdue and self._next_tick < inf) or (now >= self._deadline() and link.name in machine.stragglers()):
                machine.stand_in(link.name, "late" if now - link.heard < ATTACKERS_SHARE * patience / 2 else "silent")
        if now >= self._next_tick:
            self._next_tick = inf
            machine.tick()
            self._next_tick = now + self._tick_length()
        self.next_wake = min(self.next_wake, self._next_tick, self._deadline())
        return None

    def _deadline(self) -> float:
        """When to stop waiting for attackers."""
        if self._held_since == inf:
            return inf
        allowed = ATTACKERS_SHARE * self.settings.patience
        useful = self._held_since - self._began - self._held
        return self._held_since + min(max(allowed + useful - self._held, 0.0), 2 * allowed)

    def _tick_length(self) -> float:
        """About the time that a message takes on this service's typical link."""
        trips = [link.smoothed_rtt for link in self.links.values() if link.smoothed_rtt]
        return max(median(trips) / 2 if trips else 0.0, SHORTEST_TICK)

    def _settle(self) -> None:
        machine = self.machine
        now = self.now
        if self.state is State.NEGOTIATING:
            if machine.verdict:
                self.state = State.FINISHED
            elif self._free and self._next_tick == inf and machine.ticks:
                self._next_tick = now + self._tick_length()
                self.next_wake = min(self.next_wake, self._next_tick)
                for link in self._attackers:
                    link.ticked = now
            if self._attackers and (_CUTS in machine.tasks.waiting) != (self._held_since < inf):
                self._held += max(now - self._held_since, 0.0)
                self._held_since = now if self._held_since == inf else inf
                self.next_wake = min(self.next_wake, self._deadline())
        if self.shared.lost or self._asking:
            self._ask_stragglers()
        if self._unsent:
            self._flush()

    def _ask_stragglers(self) -> None:
        late = self.machine.stragglers() if self.state is State.NEGOTIATING else []
        if self._unsent:  # The round has moved on, so the same neighbour may be late for another message.
            before = self._asking
            self._asking = []
        else:
            before = [name for name in self._asking if name not in late]
        for name in before:
            self.links[name].ask_at = inf
        for name in late:
            link = self.links[name]
            if link.ask_at == inf:
                link.ask_at = max(self.now + link.ask_delay(), link.probed + link.smoothed_rtt)
                self.next_wake = min(self.next_wake, link.ask_at)
        self._asking = late


class AttackerPeer(Peer):
    """Each link follows its target's epochs, apart from the others."""

    machine: Follower

    def __init__(self, data: NodeData, settings: Settings, emit: Emit, run: int, incarnation: int) -> None:
        super().__init__(data, settings, emit, run, incarnation)
        self._halted: dict[str, Cause] = {}

    def _on_restart(self, link: Link, epoch: int) -> None:
        link.reset(epoch)
        self._halted.pop(link.name, None)
        self.machine.begin_link(link.name)
        self.state = State.NEGOTIATING
        self.cause = Cause.NONE
        self.epoch = epoch
        for one in self.links.values():
            one.ending = 0

    def _on_epoch(self, link: Link, epoch: int) -> bool:
        if epoch > link.epoch:
            self._on_restart(link, epoch)
        return epoch == link.epoch

    def _on_halted(self, link: Link, cause: Cause) -> None:
        self._halted[link.name] = cause

    def _on_time(self) -> None:
        self.silent = {name for name, link in self.links.items() if self._is_silent(link)}

    def _settle(self) -> None:
        machine = self.machine
        any_ended = machine.verdicts or self._halted or self.silent or not self.links
        if (
            any_ended
            and self.state is State.NEGOTIATING
            and len(machine.verdicts.keys() | self._halted.keys() | self.silent) == len(self.links)
        ):
            machine.verdict = next(iter(machine.verdicts.values()), None)
            self.state = State.HALTED if self.links and not machine.verdict else State.FINISHED
            self.cause = max(self._halted.values(), default=Cause.SILENCE) if self.state is State.HALTED else Cause.NONE
        if self._unsent:
            self._flush()


def peer_for(
    data: NodeData,
    method: type[Method],
    settings: Settings,
    emit: Emit,
    run: int,
    incarnation: int,
    record_bytes: int = 0,
) -> DefenderPeer | AttackerPeer:
    if data.role == "attacker":
        attacker = AttackerPeer(data, settings, emit, run, incarnation)
        attacker.machine = Follower(data, method, settings, attacker.post, record_bytes=record_bytes)
        return attacker
    defender = DefenderPeer(data, settings, emit, run, incarnation)
    defender.machine = Negotiator(data, method, settings, defender.post, record_bytes=record_bytes)
    return defender
