"""A source's or target's negotiation: an election, then rounds and audits until a verdict is final.

Two scripts run side by side. One plays the rounds. The other takes an audit from the offers of one round to
its verdict, which takes effect a fixed number of rounds later, however long it took. A final verdict ends both.

It takes no verdict on trust. It checks each before it passes it on, and accepts `solved` only if its own
bounds hold and its own regret is small. Where no launcher verifies the result, it ends only once the others have
confirmed that they accept it too.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from rot_net.audit.exchange import Statement
from rot_net.audit.referee import MOST_ROUNDS, Referee, fault_in
from rot_net.audit.tally import Action, Census, Tally, Verdict, merge, total
from rot_net.protocol.links.wire import Payload, number
from rot_net.protocol.negotiation.attacker import ASK_FOR_TERMS, victim_with_terms
from rot_net.protocol.negotiation.audit_log import AuditLog, Entry
from rot_net.protocol.negotiation.confirmation import Confirmation
from rot_net.protocol.negotiation.election import Election, Tree
from rot_net.protocol.negotiation.messages import TALLY_BYTES, VERDICT_BYTES, Dispute, Kind, check_sums, numbers, packed
from rot_net.protocol.negotiation.sides import Side, SourceSide, TargetSide
from rot_net.protocol.negotiation.state_machine import StateMachine
from rot_net.protocol.negotiation.tasks import ANY_LENGTH, SELF, Expect, Script, Tasks

_ACCEPT = int(Kind.ACCEPT)
_JUDGED, _TICKED = -1, -2  # what its scripts tell each other
_PROPOSAL = int(Kind.PROPOSAL)
_CUTS = int(Kind.CUTS)
_VERDICT = int(Kind.VERDICT)
_LAST_KIND = int(max(Kind))


class Negotiator(StateMachine):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.log = AuditLog()
        self.tasks = Tasks()
        self.side: Side | None = None
        self.lost: frozenset[str] = frozenset()
        self.epoch = 0
        self._confirmation: Confirmation | None = None  # of the audit that is open
        # For each attacker whose step this target takes itself: from which round, and why.
        self.stood_in: dict[str, tuple[int, str]] = {}
        if not self.networked:
            self.stood_in = dict.fromkeys(self.data.attack_links, (0, "absent"))
        self.needs_terms = bool(self.data.attack_links) and not len(self.data.budget)
        self._attackers = set(self.data.attack_links)
        self._audits = 0
        self._ticks_until = 0

    @property
    def rounds(self) -> int:
        return self.side.rounds if self.side else 0

    @property
    def ticks(self) -> bool:
        return self.side is not None and self.side.free and self.side.era > 0 and not self._has_accepted

    @property
    def _has_accepted(self) -> bool:
        return self._confirmation is not None and self._confirmation.verdict is not None

    def awaited(self) -> list[str]:
        """The neighbours from which a message is due."""
        if self._confirmation and self._has_accepted:
            return self._confirmation.awaited
        return [name for kind in self.tasks.waiting if kind > 0 for name in self.tasks.missing(kind)]

    def stragglers(self) -> list[str]:
        """Those that a round waits for, once most of it has come."""
        waiting = self.tasks.waiting
        if _CUTS in waiting:
            return self.tasks.missing(_CUTS)
        waiter = waiting.get(_PROPOSAL)
        return self.tasks.missing(_PROPOSAL) if waiter and 2 * len(waiter[2]) >= len(waiter[1].lengths) else []

    def begin(self, epoch: int, lost: Collection[str], afresh: bool = False) -> None:
        """Start from the top, with the step's present values unless the partners have changed."""
        if self.room > 0:
            self.note(("begin", epoch, sorted(lost), afresh))
        if afresh or frozenset(lost) != self.lost:
            self.side = None
        if afresh:
            self.log.clear()
        self.tasks.stop()
        self._audits = 0
        self._confirmation = None
        self.epoch = epoch
        self.lost = frozenset(lost)
        self.verdict = None
        self.tasks = Tasks()
        self._tree = Tree(float(number(self.data.name)))
        self._ticks_until = 0
        self.tasks.run(self._play())

    def deliver(self, peer: str, kind: int, payload: Payload) -> None:
        if self.room > 0:
            self.note(("deliver", peer, kind, payload), len(payload))
        if kind == _ACCEPT and peer not in self._attackers:
            if self._confirmation is None:
                raise Dispute(peer, "accepted a final verdict that this service was not given", relayed=True)
            self._confirmation.receive(peer, payload)
            self._finish_if_confirmed()
        elif self._has_accepted:
            pass  # These are the rounds that went on beside the last audit.
        elif peer in self._attackers and not self.needs_terms:
            if peer not in self.stood_in:
                try:
                    if kind != _CUTS:
                        raise Dispute(peer, "spoke out of turn")
                    self.tasks.deliver(peer, kind, payload)
                except Dispute as dispute:
                    if dispute.peer != peer:
                        raise
                    self._stand_in(peer, "wrong")
        elif kind == _VERDICT and peer != self._tree.parent:
            raise Dispute(peer, "sent a verdict, though it is not the parent in the audit's tree")
        elif not 1 < kind <= _LAST_KIND:
            raise Dispute(peer, "sent a message of no known kind")
        else:
            self.tasks.deliver(peer, kind, payload)

    def stand_in(self, peer: str, why: str) -> None:
        """From now on, take this attacker's step without it."""
        if self.room > 0:
            self.note(("stand_in", peer, why))
        self._stand_in(peer, why)

    def _stand_in(self, peer: str, why: str) -> None:
        if peer not in self.stood_in and not self._has_accepted:
            self.stood_in[peer] = self.rounds, why
            if _CUTS in self.tasks.waiting and peer in self.tasks.missing(_CUTS):
                self.tasks.deliver(peer, _CUTS, b"")

    def tick(self) -> None:
        if self.room > 0:
            self.note(("tick",))
        if not self.ticks:
            return
        assert self.side is not None
        self.side.advance()
        if 0 < self._ticks_until <= self.side.rounds:
            self._ticks_until = 0
            self.tasks.deliver(SELF, _TICKED, b"")

    def relax(self, peer: str, share: float, payload: Payload) -> bool:
        if self.room > 0:
            self.note(("relax", peer, share, payload), len(payload))
        return self.ticks and self.side is not None and self.side.relax(peer, share, payload)

    def on_new_data(self) -> None:
        if self.side:
            self.side.set_utility(self._new_side().data.utility)

    def _new_side(self) -> Side:
        data = self.data.without(self.lost)
        if self.networked:  # A liar's utilities are written into this array.
            data = replace(data, utility=data.utility.copy())
        given = data, self.method, self.settings, self.send, self.networked
        return SourceSide(*given) if data.role == "source" else TargetSide(*given, self.stood_in, self._stand_in)

    def _play(self) -> Script[None]:
        if self.needs_terms:
            for peer in self.data.attack_links:
                self.send(peer, Kind.TERMS, ASK_FOR_TERMS)
            terms = yield Expect(Kind.TERMS, dict.fromkeys(self.data.attack_links, ANY_LENGTH))
            self.true_data = self.data = victim_with_terms(self.data, terms)
            self.needs_terms = False
        side = self.side = self.side or self._new_side()
        side.begin()
        election = Election(self._tree, list(side.data.links), self.send)
        elected = yield from election.run(side.census())
        self._referee = (
            Referee(self.settings, self.method, elected, self.networked) if isinstance(elected, Census) else None
        )
        verdict = self._referee.opening() if self._referee else self._checked(Verdict(*elected), None)
        election.spread(verdict)
        side.rounds = int(verdict.rounds)
        self.links = verdict.links
        self._judged = verdict
        while True:
            if verdict.action == Action.RESTART:
                yield from side.restart(verdict)
            if side.free:
                self._ticks_until = side.rounds + max(int(verdict.next_rounds), 1)
                yield Expect(_TICKED, {SELF: 0})
            else:
                yield from side.play(int(verdict.next_rounds))
            lag = min(int(verdict.lag), (self.settings.max_rounds or MOST_ROUNDS) - side.rounds)
            self.tasks.run(self._audit(side))
            if not side.free and not self._has_accepted:
                yield from side.play(lag)
            yield Expect(_JUDGED, {SELF: 0})
            verdict = self._judged

    def _audit(self, side: Side) -> Script[None]:
        tree = self._tree
        rounds = side.rounds
        statement = yield from side.audit()
        terms = [statement.terms[0]._replace(rounds=rounds), *statement.terms[1:]]
        self._audits += 1
        confirmation = self._confirmation = Confirmation(side.data.links, self.settings.confirmations, self.send)
        own = total(terms)
        audit = self.epoch, self._audits, int(tree.root)
        self.log.open(Entry(audit, statement.share, None, own.utility - own.damage, own.bound, list(side.data.links)))
        below = yield Expect(Kind.TALLY, dict.fromkeys(tree.children, TALLY_BYTES))
        sums = merge(terms, [check_sums(peer, Tally, numbers(peer, payload)) for peer, payload in below.items()])
        if self._referee:
            tally = Tally(*sums[: len(Tally._fields)])
            verdict = self._referee.judge(tally if side.free else tally._replace(rounds=rounds))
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
            self.verdict = self._judged
            for peer in self.data.attack_links if self.networked else ():
                self.send(peer, Kind.VERDICT, packed(self.verdict))

    def _checked(self, verdict: Verdict, statement: Statement | None, rounds: int = 0) -> Verdict:
        before = self._judged if statement else None
        fault = fault_in(verdict, before, rounds, self.settings, self.method)
        if not fault and statement and verdict.action == Action.SOLVED:
            objection = statement.objection(verdict, self.settings.tol)
            fault = objection and f"called the plan solved, though for {self.data.name} {objection}"
        if fault:
            raise Dispute(self._tree.parent or "", fault, relayed=True)
        return verdict
