"""How a party meets restarts, silence and halts.

*Epochs.* Every packet carries the sender's incarnation and epoch. A service that meets a partner's new
incarnation, or gives a partner up, begins the next epoch; one that hears of a later epoch joins it. In a new
epoch the streams start afresh and the negotiation runs from the top, from the step's present values.

*Silence.* A partner that the failure detector gives up is lost. The service then either replans without it, or
halts; a flag on its packets halts the others in turn. So does a dispute, or a method that fails.

*Absence.* Under `absent_after` it replans without a silent partner, and with it again when it speaks. A party that ends
with its first plan does neither once all its partners have accepted one, since somebody may have left with that plan.

*Attackers* can do none of this. If one is silent, late, restarted or wrong, its target fails over.

*Free pacing.* The step runs on a tick of its own.

*Versions.* For a party that stays up, each epoch is a negotiation of its own, which starts from nothing, so that
its prices do not depend on earlier numbers. It changes its numbers by starting a new incarnation in the next epoch.
So an epoch names one version of the problem, and every party that finishes it has certified the same one.
"""

from collections.abc import Collection
from math import inf

from rot_net.model.node_data import PartyData
from rot_net.protocol.links.link import Emit, Link
from rot_net.protocol.links.wire import Packet, Piece
from rot_net.protocol.negotiation.confirmation import CommitLog
from rot_net.protocol.negotiation.format_1 import Format1Negotiator, lacks_budget
from rot_net.protocol.negotiation.guard import Failure
from rot_net.protocol.negotiation.handover import Handover, start_from, steps_of
from rot_net.protocol.negotiation.messages import RESUME, Dispute
from rot_net.protocol.negotiation.negotiator import Negotiator
from rot_net.protocol.negotiation.party_driver import Driver
from rot_net.protocol.peers.peer import DEAF, Cause, Peer, PeerConfig, State
from rot_net.protocol.peers.timers import ATTACKERS_SHARE, AttackerAllowance, StragglerRequests, tick_length

MOST_EPOCHS = 1000
EPOCHS_PER_EVICTION = 1 << 20  # Only the observer's word moves a service on to the next block of epochs.
_NEGOTIATING = State.NEGOTIATING
LAST_EPOCH = 1 << 31  # A packet has room for twice as many.


class DefenderPeer(Peer):
    machine: Negotiator
    _inputs: Negotiator

    def __init__(self, config: PeerConfig, emit: Emit) -> None:
        super().__init__(config, emit)
        self._config = config
        self._commit_log = CommitLog()
        self._unable_since = inf  # to write down what it accepts
        self._new_machine(config.data)
        self._attack_links = [self.links[name] for name in config.data.attack_links if name in self.links]
        self._allowance = AttackerAllowance(self.settings.patience, began=0.0)
        self._requests = StragglerRequests(self.links)
        self._is_free = self._setup.free
        self._next_tick = inf
        self._epochs_joined = 0
        self._inherited: Handover | None = None  # until its first steps have taken it

    def _new_machine(self, data: PartyData) -> None:
        kind = Format1Negotiator if lacks_budget(data) else Negotiator
        self.machine = kind(data, self._setup)
        self.machine.commit_log = self._commit_log
        self._inputs = self.recording.wrap_inputs(self.machine)
        for name in data.attack_links.keys() - self.links.keys():
            self._inputs.fail_over(name, "absent")

    def _is_dispensable(self, name: str) -> bool:
        return name in self.machine.attackers

    def start(self, now: float, grace: float = 0.0) -> None:
        super().start(now, grace)
        self._allowance = AttackerAllowance(self.settings.patience, began=now)
        self.act(now, self._begin_epoch, self.epoch)

    def keep_log(self, log: CommitLog, lost: Collection[str] = ()) -> None:
        self._commit_log = self.machine.commit_log = log
        self.lost.update(lost)
        self.silent.update(lost)

    def excuse(self, seconds: float) -> None:
        super().excuse(seconds)
        self._allowance.excuse(seconds)
        for link in self._attack_links:
            self._ticks[link.name].time += seconds

    def evict(self, names: Collection[str], now: float) -> None:
        """Negotiate afresh without these Byzantine services. Nothing that they had a hand in is kept."""
        super().evict(names, now)
        self.epoch = len(names) * EPOCHS_PER_EVICTION
        self.lost.update(name for name in names if name in self.machine.data.links)
        if self.state not in DEAF:
            self._inherited = None
            self.next_wake = now
            self.act(now, self._begin_epoch, self.epoch, True)

    def replan_if_finished(self, epoch: int, names: Collection[str], now: float) -> None:
        if self.state is State.FINISHED and self.epoch == epoch:
            gone = self.machine.data.links.keys() & set(names)
            self.lost |= gone
            self.silent |= gone
            self.next_wake = now
            self.act(now, self._begin_epoch, epoch + 1)

    def resume(self, now: float) -> None:
        missed = [self.links[name] for name in self.silent - self.lost]
        are_back = not any(
            self._detector.is_suspect(link, now) or self._detector.is_silent(link, now) for link in missed
        )
        if self.cause is Cause.SILENCE and missed and are_back and all(link.incarnation for link in missed):
            self.next_wake = now
            self.act(now, self._begin_epoch, self.epoch + 1)

    # Updates

    def handover(self) -> Handover | None:
        """Numbers that a liar or a faulty method has had a hand in are not kept."""
        if self.cause in (Cause.DISPUTE, Cause.FAILURE):
            return None
        machine = self.machine
        if machine.driver is None:  # It has not begun.
            return self._inherited
        audit = machine.log.latest
        start = start_from(audit.share, machine.true_data) if audit else machine.start
        return Handover(self._config.data.edge_names, start, steps_of(machine.driver))

    def carry_on(self, handover: Handover) -> None:
        self._inherited = handover
        if self._setup.method.takes_start and (start := handover.start_on(self._config.data.edge_names)):
            self._inputs.start_from(*start)
        self.machine.on_new_driver = self._carry_steps_over

    def _carry_steps_over(self, driver: Driver) -> None:
        if handover := self._inherited:
            self._inherited = None
            handover.carry_over_to(steps_of(driver))

    # Epochs

    def _begin_epoch(self, epoch: int, afresh: bool = False) -> None:
        if self.state is not _NEGOTIATING:  # Silence while it had ended is held against nobody.
            self.silent &= self.lost
            for link in self.links.values():
                link.activity.heard = self.now
        self.state = _NEGOTIATING
        self.cause = Cause.NONE
        self.complaint = ""
        self.epoch = epoch
        self._next_tick = inf
        for link in self.links.values():
            link.reset(epoch)
            link.activity.advanced = self.now
        self._inputs.begin(epoch, sorted(self.lost), afresh)

    def _on_restart(self, link: Link, epoch: int) -> None:
        if self._is_dispensable(link.name):
            link.reset(self.epoch)
            self._inputs.fail_over(link.name, "restarted")
            return
        if link.name in self.lost:
            if self._is_bound:
                return
            self._commit_log.release()
        self.lost.discard(link.name)
        self.silent.discard(link.name)
        latest = max(epoch, self.epoch) if self._can_follow(epoch) else self.epoch
        self._join(link, latest + 1)

    @property
    def _is_bound(self) -> bool:
        """Whether it must keep the partners that it has."""
        return self._commit_log.may_be_final

    def _takes_back(self, link: Link, epoch: int) -> bool:
        if self._absent_after:
            link.activity.begin(self.now)
            self.act(self.now, DefenderPeer._on_restart, self, link, epoch)
        return link.name not in self.lost

    def _on_epoch(self, link: Link, epoch: int) -> bool:
        if epoch > self.epoch and self._can_follow(epoch) and link not in self._attack_links:
            self._join(link, epoch)
        return epoch == self.epoch

    def _on_messages_when_ended(self, link: Link, messages: list[Piece]) -> None:
        """It has confirmed an earlier epoch's plan again, and now hears that a partner negotiates after all."""
        if self.state is State.FINISHED and self.machine.is_resumed and any(one.kind != RESUME for one in messages):
            self._commit_log.release()
            self._join(link, self.epoch + 1)

    def _can_follow(self, epoch: int) -> bool:
        return epoch // EPOCHS_PER_EVICTION == self.epoch // EPOCHS_PER_EVICTION

    def _is_one_too_many(self, epoch: int) -> bool:
        return self._epochs_joined > MOST_EPOCHS or epoch % EPOCHS_PER_EVICTION > EPOCHS_PER_EVICTION // 2

    def _join(self, link: Link, epoch: int) -> None:
        self._epochs_joined += 1
        if not self._is_one_too_many(epoch):
            self._begin_epoch(epoch)
        elif self.state is _NEGOTIATING:
            raise Dispute(link.name, "keeps starting the negotiation again", relayed=True)

    # Halting

    def _on_halted(self, link: Link, cause: Cause) -> None:
        if self._is_dispensable(link.name):
            self._inputs.fail_over(link.name, "silent")
        elif self.state is _NEGOTIATING and self.machine.can_end_alone:
            self.machine.confirm_without([link.name])
        elif self.state is _NEGOTIATING:
            self._halt(cause)

    def _halt(self, cause: Cause) -> None:
        super()._halt(cause)
        if cause is not Cause.SILENCE:
            self._commit_log.release()
        for name, link in self.links.items():
            if self._detector.is_suspect(link, self.now) and not self._is_dispensable(name):
                self.silent.add(name)

    # Time

    def _on_time(self) -> None:
        now = self.now
        needed = [link for name, link in self.links.items() if name not in self.lost and not self._is_dispensable(name)]
        if self.machine.can_end_alone:
            quiet = [link.name for link in needed if link.activity.heard < now - self.settings.patience]
            self.machine.confirm_without(quiet)
        elif silent := [link.name for link in needed if self._detector.is_silent(link, now)]:
            self._on_silence(silent)
            return
        self._try_again_to_accept()
        if self._detector.are_stuck(needed, now):
            awaited = self.machine.awaited() or [needed[0].name]
            raise Dispute(awaited[0], "is alive, but keeps the negotiation waiting", relayed=True)
        for link in self._attack_links:
            if link.name not in self.machine.failed_over and self._is_overdue(link):
                is_alive = now - link.activity.heard < ATTACKERS_SHARE * self.settings.patience / 2
                self._inputs.fail_over(link.name, "late" if is_alive else "silent")
        if now >= self._next_tick:
            self._next_tick = inf
            self._inputs.tick()
            self._next_tick = now + tick_length(self.links.values())
            if self._processor:  # A slow node ticks no faster than it steps.
                self._next_tick = max(self._next_tick, self._processor.busy_until)
        self.next_wake = min(self.next_wake, self._next_tick, self._allowance.deadline())

    def _try_again_to_accept(self) -> None:
        if self.machine.obstacle:
            self.machine.confirm_without([])
        obstacle = self.machine.obstacle
        self._unable_since = min(self._unable_since, self.now) if obstacle else inf
        if self.now > self._unable_since + self.settings.patience:
            raise Failure(f"it did not accept the plan, since it could not write it down. {obstacle}")

    def _on_silence(self, names: list[str]) -> None:
        self.silent.update(names)
        replans = self.settings.on_lost == "replan" or (self._absent_after and not self._is_bound)
        if replans and self.machine.data.links.keys() >= set(names):
            self._commit_log.release()
            self.lost.update(names)
            self._begin_epoch(self.epoch + 1)
        else:
            self._halt(Cause.SILENCE)

    def _is_overdue(self, attacker: Link) -> bool:
        if self._next_tick < inf:
            allowed = ATTACKERS_SHARE * self.settings.patience + 4 * attacker.recovery.round_trip.smoothed
            return self.now - self._ticks[attacker.name].time > allowed
        return self.now >= self._allowance.deadline() and attacker.name in self.machine.stragglers()

    def _settle(self) -> None:
        machine = self.machine
        if self.state is _NEGOTIATING:
            if machine.verdict:
                self.state = State.FINISHED
            elif self._is_free and self._next_tick == inf and machine.ticks:
                self._start_ticking()
            if self._attack_links and machine.awaits_attackers != self._allowance.is_waiting:
                self._allowance.toggle(self.now)
                self.next_wake = min(self.next_wake, self._allowance.deadline())
        if self._conditions.loss.lost or self._requests.asking:
            stragglers = machine.stragglers() if self.state is _NEGOTIATING else []
            self.next_wake = min(self.next_wake, self._requests.update(stragglers, bool(self._unsent), self.now))
        if self._unsent:
            self._flush()

    def _start_ticking(self) -> None:
        self._next_tick = self.now + tick_length(self.links.values())
        self.next_wake = min(self.next_wake, self._next_tick)
        for link in self._attack_links:
            self._ticks[link.name].time = self.now


class VersionedPeer(DefenderPeer):
    def __init__(self, config: PeerConfig, emit: Emit) -> None:
        super().__init__(config, emit)
        self.epoch = config.first_epoch or 0
        self.next_data = config.data
        self._heard_in_epoch: set[str] = set()

    @property
    def _is_bound(self) -> bool:
        """A later version replaces an earlier one at every party."""
        return False

    def _on_time_when_ended(self) -> None:
        since = self.now - (self._absent_after or inf)
        partners = [name for name in self.machine.data.links if name not in self.lost]
        silent = [name for name in partners if self.links[name].activity.heard < since]
        if silent and self.state is State.FINISHED:
            self._on_silence(silent)

    def _deliver(self, link: Link, packet: Packet) -> bool:
        self._heard_in_epoch.add(link.name)
        return super()._deliver(link, packet)

    def _on_restart(self, link: Link, epoch: int) -> None:
        """A new incarnation may join an epoch that the old one had no part in, so one save makes one version."""
        if epoch <= self.epoch and (link.name in self._heard_in_epoch or self.state is not State.NEGOTIATING):
            super()._on_restart(link, epoch)

    def _begin_epoch(self, epoch: int, afresh: bool = False) -> None:
        before = self.machine
        if self.next_data is not before.true_data:
            self._commit_log.release()
        self._new_machine(self.next_data)
        self.machine.log.on_verdict = before.log.on_verdict
        before.release()
        self.evidence.clear()
        self._heard_in_epoch.clear()
        super()._begin_epoch(epoch, afresh)

    def _can_follow(self, epoch: int) -> bool:
        return epoch <= LAST_EPOCH

    def _is_one_too_many(self, epoch: int) -> bool:
        """A partner may change its numbers as often as it likes."""
        return False
