"""A party's negotiation: an election, then rounds and audits until a verdict is final.

Two scripts run side by side. One plays the rounds. The other takes an audit from the offers of one round to
its verdict, which takes effect a fixed number of rounds later, however long it took. A final verdict ends both.

It takes no verdict on trust. It checks each before it passes it on, and accepts `solved` only if its own
bounds hold and its own regret is small. Where no launcher verifies the result, it ends only once the others have
confirmed that they accept it too. If a new epoch finds it with a verdict that it has accepted, it goes on confirming
that one, and negotiates again only if a partner does.
"""

from collections.abc import Callable, Collection

from rot_net.audit.exchange import Statement
from rot_net.audit.referee import MOST_ROUNDS, Referee, fault_in
from rot_net.audit.tally import Action, Census, Tally, Verdict, merge, total
from rot_net.jit import Floats
from rot_net.methods.agents import owns_messages
from rot_net.model.node_data import NodeData, PartyData
from rot_net.model.start import Start, with_own_start
from rot_net.protocol.links.wire import Payload, number
from rot_net.protocol.negotiation.audit_log import AuditLog, Entry
from rot_net.protocol.negotiation.confirmation import CommitLog, Confirmation
from rot_net.protocol.negotiation.consensus_driver import ConsensusDriver
from rot_net.protocol.negotiation.driver import SourceDriver, StepDriver, TargetDriver
from rot_net.protocol.negotiation.election import Election, Tree
from rot_net.protocol.negotiation.messages import (
    ACCEPT,
    CUTS,
    OWN_KINDS,
    PROPOSAL,
    RESUME,
    TALLY_BYTES,
    VERDICT,
    VERDICT_BYTES,
    Dispute,
    Kind,
    check_sums,
    numbers,
    packed,
)
from rot_net.protocol.negotiation.party_driver import Driver, PartyDriver
from rot_net.protocol.negotiation.shadow_attackers import FailOver, ShadowAttackers
from rot_net.protocol.negotiation.state_machine import Setup, StateMachine
from rot_net.protocol.negotiation.tasks import SELF, Expect, Script, Tasks

# What its two scripts tell each other.
_JUDGED = -1
_TICKED = -2
_IN_STREAM = frozenset(map(int, Kind)) - {int(Kind.TICK)} - OWN_KINDS


class Negotiator(StateMachine):
    def __init__(self, data: PartyData, setup: Setup) -> None:
        super().__init__(data, setup)
        self.log = AuditLog()
        self.commit_log = CommitLog()
        self.tasks = Tasks()
        self.driver: Driver | None = None
        self.start: Start | None = None  # where the problem before an update left off
        self.on_new_driver: Callable[[Driver], None] = lambda _: None
        self.lost: frozenset[str] = frozenset()
        self.epoch = 0
        self.attackers = set(data.attack_links)  # those that it can do without
        self.failed_over: dict[str, FailOver] = {}  # attackers whose step it takes itself
        if not setup.networked:
            self.failed_over = dict.fromkeys(data.attack_links, FailOver(0, "absent"))
        self._confirmation: Confirmation | None = None  # of the audit that is open
        self._audits = 0
        self._ticks_until = 0

    @property
    def rounds(self) -> int:
        return self.driver.rounds if self.driver else 0

    @property
    def ticks(self) -> bool:
        return self.driver is not None and self.setup.free and self.driver.can_step and not self._has_accepted

    @property
    def _has_accepted(self) -> bool:
        return self._confirmation is not None and self._confirmation.verdict is not None

    @property
    def obstacle(self) -> str | None:
        """Why it cannot yet say that it accepts."""
        return self._confirmation.obstacle if self._confirmation else None

    @property
    def can_end_alone(self) -> bool:
        return self._confirmation is not None and self._confirmation.can_end_alone

    @property
    def is_resumed(self) -> bool:
        return self._confirmation is not None and self._confirmation.is_resumed

    def confirm_without(self, peers: Collection[str]) -> None:
        """Take what steps it can, and wait no longer for these partners."""
        assert self._confirmation is not None
        self._confirmation.do_without(peers)
        self._finish_if_confirmed()

    def awaited(self) -> list[str]:
        """The neighbours from which a message is due."""
        if self._confirmation and self._has_accepted:
            return self._confirmation.awaited
        return [name for kind in self.tasks.waiting if kind > 0 for name in self.tasks.missing(kind)]

    @property
    def awaits_attackers(self) -> bool:
        return CUTS in self.tasks.waiting

    def stragglers(self) -> list[str]:
        """Those that a round waits for, once most of it has come."""
        if CUTS in self.tasks.waiting:
            return self.tasks.missing(CUTS)
        waiter = self.tasks.waiting.get(PROPOSAL)
        if waiter and 2 * len(waiter.received) >= len(waiter.expect.lengths):
            return self.tasks.missing(PROPOSAL)
        return []

    def start_from(self, amounts: Floats, prices: Floats, perturbation: Floats) -> None:
        """Before the first epoch. It is an input like any other, so a record shows what the service began with."""
        self.start = Start(amounts, prices, perturbation)

    def begin(self, epoch: int, lost: Collection[str], afresh: bool = False) -> None:
        """Start from the top, with the step's present values unless the partners have changed.

        An agent always starts afresh, since its reliable messages that were in flight are gone.
        """
        if afresh or frozenset(lost) != self.lost or owns_messages(self.setup.method):
            self.driver = None
        if afresh:
            self.log.clear()
            self.start = None
        self.tasks.stop()
        self.tasks = Tasks()
        self.epoch = epoch
        self.lost = frozenset(lost)
        self.verdict = None
        self._audits = 0
        self._ticks_until = 0
        self._tree = Tree(float(number(self.data.name)))
        if held := self.commit_log.held:
            self._confirmation = self._new_confirmation([peer for peer in self.data.links if peer not in self.lost])
            self._confirmation.resume(held)
            self.confirm_without([])
        else:
            self._play_from_the_top()

    def _new_confirmation(self, partners: Collection[str]) -> Confirmation:
        return Confirmation(partners, self.setup.settings.confirmations, self.send, self.commit_log)

    def _play_from_the_top(self) -> None:
        self.commit_log.release()
        self.verdict = None
        self._confirmation = None
        self.tasks.run(self._play())

    def deliver(self, peer: str, kind: int, payload: Payload) -> None:
        if peer in self.attackers:
            self._deliver_from_attacker(peer, kind, payload)
        elif self._confirmation and self.is_resumed:
            self._deliver_while_resuming(self._confirmation, peer, kind, payload)
        elif kind == RESUME:
            pass  # Its sender joins the negotiation when it hears of it.
        elif kind == ACCEPT:
            self._deliver_confirmation(peer, payload)
        elif self._confirmation and self._confirmation.verdict:
            pass  # These are the rounds that went on beside the last audit.
        elif kind == VERDICT and peer != self._tree.parent:
            raise Dispute(peer, "sent a verdict, though it is not the parent in the audit's tree")
        elif kind not in _IN_STREAM:
            raise Dispute(peer, "sent a message of no known kind")
        else:
            self.tasks.deliver(peer, kind, payload)

    def _deliver_from_attacker(self, peer: str, kind: int, payload: Payload) -> None:
        """An attacker cannot cause a dispute. If it breaks the rules, its target does without it."""
        if peer in self.failed_over or self._has_accepted:
            return
        if kind != CUTS:
            self.fail_over(peer, "wrong")
            return
        try:
            self.tasks.deliver(peer, kind, payload)
        except Dispute as dispute:
            if dispute.peer != peer:
                raise
            self.fail_over(peer, "wrong")

    def _deliver_while_resuming(self, confirmation: Confirmation, peer: str, kind: int, payload: Payload) -> None:
        if kind == RESUME and confirmation.is_about_the_same(payload):
            self._deliver_confirmation(peer, payload)
        else:
            self._play_from_the_top()
            self.deliver(peer, kind, payload)

    def _deliver_confirmation(self, peer: str, payload: Payload) -> None:
        if self._confirmation is None:
            raise Dispute(peer, "accepted a final verdict that this service was not given", relayed=True)
        self._confirmation.receive(peer, payload)
        self._finish_if_confirmed()

    def fail_over(self, attacker: str, why: str) -> None:
        """From now on, take this attacker's step without it."""
        if attacker in self.failed_over or self._has_accepted:
            return
        self.failed_over[attacker] = FailOver(self.rounds, why)
        if self.awaits_attackers and attacker in self.tasks.missing(CUTS):
            self.tasks.deliver(attacker, CUTS, b"")

    def tick(self) -> None:
        """In free pacing, take one step."""
        if not self.ticks:
            return
        assert self.driver is not None
        self.driver.tick(steps=not owns_messages(self.setup.method))
        if 0 < self._ticks_until <= self.driver.rounds:
            self._ticks_until = 0
            self.tasks.deliver(SELF, _TICKED, b"")

    def relax(self, peer: str, share: float, payload: Payload) -> bool:
        return self.ticks and self.driver is not None and self.driver.relax(peer, share, payload)

    def release(self) -> None:
        """Let its arrays go now, and not when the collector finds the cycle."""
        self.tasks.stop()
        self.driver = None

    def _on_new_utilities(self) -> None:
        if self.driver:
            self.driver.set_utility(self.data.without(self.lost).utility)

    def _new_party_driver(self) -> Driver:
        if self.data.own_model:
            return ConsensusDriver(self.data.without(self.lost), self.setup)
        data = self.data if self.start is None else with_own_start(self.data, self.start)
        data = data.without(self.lost)
        if self.setup.networked:  # A Byzantine node's utilities are written into this array.
            data = data.with_utility(data.utility.copy())
        return PartyDriver(data, self.setup, self._new_step_driver)

    def _new_step_driver(self, side: NodeData, setup: Setup) -> StepDriver:
        if side.role == "source":
            return SourceDriver(side, setup)
        return TargetDriver(side, setup, ShadowAttackers(side, setup, self.failed_over, self.fail_over))

    def _elect(self, driver: Driver) -> Script[Verdict]:
        """Elect the audit's tree. Its root becomes the referee, and gives the first verdict."""
        election = Election(self._tree, list(driver.data.links), self.send)
        elected = yield from election.run(driver.census())
        if isinstance(elected, Census):
            self._referee: Referee | None = driver.new_referee(elected)
            opening = self._referee.opening(any(side.has_start for side in driver.data.sides))
        else:
            self._referee = None
            opening = self._checked(elected, None)
        election.spread(opening)
        return opening

    def _play(self) -> Script[None]:
        if self.driver is None:
            self.driver = self._new_party_driver()
            self.on_new_driver(self.driver)
        driver = self.driver
        driver.begin()
        self._judged = yield from self._elect(driver)
        driver.rounds = int(self._judged.rounds)
        self.links_in_network = self._judged.links
        most_rounds = self.setup.settings.max_rounds or MOST_ROUNDS
        while True:
            verdict = self._judged
            if verdict.action == Action.RESTART:
                yield from driver.restart(verdict)
            if self.setup.free:
                self._ticks_until = driver.rounds + max(int(verdict.next_rounds), 1)
                yield Expect(_TICKED, {SELF: 0})
            else:
                yield from driver.play(int(verdict.next_rounds))
            lag = min(int(verdict.lag), most_rounds - driver.rounds)
            self.tasks.run(self._audit(driver))
            if not self.setup.free and not self._has_accepted:
                yield from driver.play(lag)
            yield Expect(_JUDGED, {SELF: 0})

    def _audit(self, driver: Driver) -> Script[None]:
        tree = self._tree
        rounds = driver.rounds
        statement = yield from driver.audit()
        terms = [statement.terms[0]._replace(rounds=rounds), *statement.terms[1:]]
        self._audits += 1
        confirmation = self._confirmation = self._new_confirmation(driver.data.links)
        own = total(terms)
        audit = self.epoch, self._audits, int(tree.root)
        self.log.open(Entry(audit, statement.share, None, own.utility - own.damage, own.bound, list(driver.data.links)))
        below = yield Expect(Kind.TALLY, dict.fromkeys(tree.children, TALLY_BYTES))
        sums = merge(terms, [check_sums(peer, Tally, numbers(peer, payload)) for peer, payload in below.items()])
        if self._referee:
            tally = Tally(*sums[: len(Tally._fields)])
            verdict = self._referee.judge(tally if self.setup.free else tally._replace(rounds=rounds))
        else:
            assert tree.parent is not None
            self.send(tree.parent, Kind.TALLY, packed(sums))
            heard = yield Expect(Kind.VERDICT, {tree.parent: VERDICT_BYTES})
            verdict = Verdict(*numbers(tree.parent, heard[tree.parent]))
            self._checked(verdict, statement, rounds)
        self.log.close(verdict, is_root=tree.parent is None)
        for peer in tree.children:
            self.send(peer, Kind.VERDICT, packed(verdict))
        self._judged = verdict
        confirmation.judged(verdict)
        if verdict.final:
            self.tasks.stop()
            self._finish_if_confirmed()
        else:
            self._confirmation = None
            self.tasks.deliver(SELF, _JUDGED, b"")

    def _finish_if_confirmed(self) -> None:
        assert self._confirmation is not None
        if self._confirmation.confirmed and self.verdict is None:
            self.verdict = self._confirmation.verdict
            assert self.verdict is not None
            absent = {peer for peer, failed_over in self.failed_over.items() if failed_over.why == "absent"}
            for peer in self.data.attack_links:
                if peer not in absent:  # An attacker that runs no service has no link.
                    self.send(peer, Kind.VERDICT, packed(self.verdict))

    def _checked(self, verdict: Verdict, statement: Statement | None, rounds: int = 0) -> Verdict:
        before = self._judged if statement else None
        assert self.driver is not None
        fault = fault_in(verdict, before, rounds, self.setup.settings, self.driver.traits)
        if not fault and statement and (objection := self.driver.objection(statement, verdict)):
            fault = f"called the plan solved, though for {self.data.name} {objection}"
        if fault:
            raise Dispute(self._tree.parent or "", fault, relayed=True)
        return verdict
