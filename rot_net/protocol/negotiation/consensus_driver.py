"""The rounds and audits of a party with its own model.

In a round it sends each partner one proposal, and hears one. In an audit the two ends of an edge declare an amount and
a price. The plan has the lesser amount, so it exceeds no party's max, and the mean price. A message lists the sender's
edges that go out, and then those that come in.

Each epoch starts from nothing, so a plan and its prices depend on the present data alone.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from rot_net.audit import model_terms, party_terms
from rot_net.audit.consensus_referee import HEADROOM, ConsensusReferee
from rot_net.audit.exchange import LEEWAY, Statement
from rot_net.audit.iterates import Sample
from rot_net.audit.referee import Referee
from rot_net.audit.tally import CONTRADICTION, Action, Census, Share, Verdict
from rot_net.jit import Floats, Ints
from rot_net.methods.consensus import Consensus, Point, Units
from rot_net.model import whole_units
from rot_net.model.node_data import NEVER, PartyData, spans
from rot_net.model.party_problem import Choice, inner_edges, within_maximums
from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.driver import StepDriver
from rot_net.protocol.negotiation.messages import RELAXATION, TICK_HEADER, Dispute, Kind, floats, packed, raw
from rot_net.protocol.negotiation.state_machine import Setup
from rot_net.protocol.negotiation.tasks import Expect, Script

NEARLY_WHOLE = 0.1


class _AuditTerms(Protocol):
    """A topology's come from its nodes' own formulas, and a convex model's from a solver."""

    def census(self, data: PartyData) -> Census: ...

    def statement(
        self, data: PartyData, plan: Floats, prices: Floats, choice: Choice, scales: party_terms.Scales
    ) -> Statement: ...

    def support(self, data: PartyData, direction: Floats, proposed: float) -> party_terms.Support | None: ...

    def proposed_in_all(self, data: PartyData, amounts: Floats) -> float: ...


class _Audited(NamedTuple):
    plan: Floats
    point: Point
    weights: Floats  # for the next restart
    choice: Choice


def _places(data: PartyData, peer: str) -> list[Ints]:
    """Of the edges that go out to a partner, and of those that come in from it."""
    edges = data.by_side(np.arange(len(data.edges)))
    return [own[spans(side.links).get(peer, slice(0))] for side, own in zip(data.sides, edges, strict=True)]


class ConsensusDriver:
    drivers: tuple[StepDriver, ...] = ()  # It has no steps of a method's.
    traits = Consensus

    def __init__(self, data: PartyData, setup: Setup) -> None:
        self.data = data
        self._setup = setup
        places = {peer: _places(data, peer) for peer in data.links}
        self._sent = {peer: np.concatenate(own) for peer, own in places.items()}
        self._heard = {peer: np.concatenate(own[::-1]) for peer, own in places.items()}
        self._comes_in = np.arange(len(data.edges)) >= len(data.sides[0].edges)
        self._whole = data.sides[0].whole
        self._terms: _AuditTerms = model_terms if data.models else party_terms

    def begin(self) -> None:
        """A new epoch."""
        data = self.data
        self.rounds = 0
        self._restarts = 0
        start = Point(*np.zeros((2, len(data.edges))))
        if any(side.has_start for side in data.sides):
            start = Point(data.column("start_amounts"), data.column("start_prices"))
        self._state = Consensus(data, start, self._setup.free)
        self._audited: _Audited | None = None
        self._fractional: _Audited | None = None  # the audit that whole amounts are sought near

    @property
    def can_step(self) -> bool:
        return self._restarts > 0

    def census(self) -> list[Census]:
        return [self._terms.census(self.data)]

    def new_referee(self, census: Census) -> Referee:
        return ConsensusReferee(self._setup.settings, self.traits, census, self._setup.networked, self._whole)

    def set_utility(self, utility: Floats) -> None:
        """From the next restart on, act on these utilities, as a Byzantine node does."""
        self.data = self.data.with_utility(utility)

    def restart(self, verdict: Verdict) -> Script[None]:
        self._verdict = verdict
        self._restarts += 1
        audited = self._audited
        self._played = whole_units.rounded_inwards(self.data) if self._whole else self.data
        units = Units(verdict.eta, verdict.largest_size / HEADROOM)
        # It takes no subsidy that it would itself object to.
        most = 0.1 * LEEWAY * self._setup.settings.tol / max(1.0 / NEVER, *(side.fineness for side in self.data.sides))
        subsidy = min(verdict.subsidy, most) * (self.data.column("size") > verdict.largest_size)
        if audited and not self._setup.free:
            self._state.weights = audited.weights
        if not verdict.rounding:
            self._state.widen_if_far_off(verdict.rounds, verdict.violation, verdict.gap)
        if verdict.rounding and audited:
            self._fractional = self._fractional or audited
            plan = self._fractional.plan
            self._played = whole_units.linear_near(self._played, plan, verdict.subsidy, int(verdict.rounding))
            subsidy = 0 * subsidy
        self._state.restart(self._played, units, subsidy, audited and audited.point)
        yield from ()  # It waits for nobody.

    # Rounds

    def _lengths(self, numbers: int) -> dict[str, int]:
        return {peer: 8 * numbers * len(edges) for peer, edges in self._heard.items()}

    def _step(self, kind: Kind, header: bytes) -> None:
        self.rounds += 1
        self._setup.compute(self._state.step)
        for peer, edges in self._sent.items():
            self._setup.send(peer, kind, header + raw(self._state.sent[edges]))
        recorder = self._setup.recorder
        if recorder and self.rounds <= recorder.most_rounds:
            edges = self.data.edges
            share: Share = {
                "amount": (edges[self._comes_in], self._state.choice.amounts[self._comes_in]),
                "price": (edges[~self._comes_in], self._state.point().prices[~self._comes_in]),
            }
            recorder.add(Sample(self.rounds, self.data.name, share, {}))

    def play(self, rounds: int) -> Script[None]:
        for _ in range(rounds):
            self._step(Kind.PROPOSAL, b"")
            for peer, payload in (yield Expect(Kind.PROPOSAL, self._lengths(1))).items():
                self._state.heard[self._heard[peer]] = floats(peer, payload)

    def tick(self, steps: bool) -> None:
        self._step(Kind.TICK, packed([self._restarts, self.rounds + 1]))

    def relax(self, peer: str, share: float, payload: Payload) -> bool:
        """Move what it has heard towards a tick, unless that was sent before the last restart."""
        if payload[:8] != packed([self._restarts]) or peer not in self._heard:
            return False
        edges = self._heard[peer]
        if len(payload) != TICK_HEADER + 8 * len(edges):
            raise Dispute(peer, "sent a proposal of the wrong length")
        heard = self._state.heard
        heard[edges] += RELAXATION * share * (floats(peer, payload[TICK_HEADER:]) - heard[edges])
        return True

    # Audits

    def _of_other_ends(self, own: Floats, payloads: Mapping[str, Payload]) -> Floats:
        """A row each for the amounts, the prices and the weights."""
        theirs = own.copy()
        outgoing, incoming = inner_edges(self.data)
        theirs[:, outgoing] = own[:, incoming]
        theirs[:, incoming] = own[:, outgoing]
        for peer, payload in payloads.items():
            declared = floats(peer, payload).reshape(len(own), -1)
            if (declared[0] < 0).any():
                raise Dispute(peer, "declared an amount that is negative")
            theirs[:, self._heard[peer]] = declared
        return theirs

    def audit(self) -> Script[Statement]:
        """It declares before it first waits, so rounds may go on beside the rest."""
        state = self._state
        choice = state.choice
        point = state.point()
        moved = state.movement(point)
        amounts = within_maximums(self._played, choice.amounts)
        own = np.array([amounts, point.prices, state.balanced_weights(*moved)])
        for peer, edges in self._sent.items():
            self._setup.send(peer, Kind.DECLARATION, raw(own[:, edges].ravel()))
        theirs = self._of_other_ends(own, (yield Expect(Kind.DECLARATION, self._lengths(len(own)))))
        plan = np.minimum(amounts, theirs[0])
        weights = np.where(self._comes_in, own[2], np.rint(theirs[2]).clip(-state.most_weight, state.most_weight))
        self._audited = _Audited(plan, Point(point.amounts, (own[1] + theirs[1]) / 2), weights, choice)
        statement = (
            self._whole_statement(choice, theirs[0]) if self._fractional else self._statement(self._played, plan)
        )
        wanted_more = np.where(self._comes_in, amounts - theirs[0], theirs[0] - amounts)
        statement = self._with_support(statement, state.is_shared * wanted_more * 2.0**-state.weights)
        terms = statement.terms[0]._replace(
            moved_amount=float(moved[0].sum()),
            moved_price=float(moved[1].sum()),
            proposed=self._terms.proposed_in_all(self._played, amounts),
        )
        return Statement([terms], statement.share)

    def _statement(self, data: PartyData, plan: Floats) -> Statement:
        """A whole plan is bounded by the prices of the fractional one."""
        audited = self._fractional or self._audited
        assert audited is not None
        told = self._verdict.largest_size
        largest_size = max(told, HEADROOM * float(plan.max(initial=0.0)))
        scales = party_terms.Scales(largest_size, told / HEADROOM, self._setup.settings.tol)
        prices = audited.point.prices
        return self._setup.compute(partial(self._terms.statement, data, plan, prices, audited.choice, scales))

    def _whole_statement(self, choice: Choice, theirs: Floats) -> Statement:
        """Its violation is 0 only if both ends have the same whole amounts, and these meet every bound exactly."""
        plan: Floats = np.rint(np.minimum(within_maximums(self._played, choice.amounts), theirs))
        distance = float(np.abs(np.array([choice.amounts, theirs]) - plan).max(initial=0.0))
        bounds = whole_units.rounded_inwards(self.data)
        is_whole = distance <= NEARLY_WHOLE and whole_units.meets_every_bound(bounds, plan)
        terms, share = self._statement(self.data, plan)
        return Statement([terms[0]._replace(violation=0.0 if is_whole else max(distance, NEARLY_WHOLE))], share)

    def _with_support(self, statement: Statement, direction: Floats) -> Statement:
        """Where there is no plan, the two ends of some edges stay apart, and the proof is in that direction."""
        verdict = self._verdict
        is_doubtful = verdict.proposed and verdict.violation > self._setup.settings.tol
        support = partial(self._terms.support, self._played, direction, verdict.proposed)
        found = self._setup.compute(support) if is_doubtful else None
        if found is None:
            return Statement([statement.terms[0]._replace(support=NEVER)], statement.share)
        is_own = found.terms.sum() <= -CONTRADICTION
        terms = statement.terms[0]._replace(
            support=float(found.terms.sum()),
            gross_support=float(np.abs(found.terms).sum()),
            disagreement=CONTRADICTION if is_own else float(np.abs(direction).max(initial=0.0)),
        )
        return Statement([terms], statement.share | found.share(direction))

    def objection(self, statement: Statement, verdict: Verdict) -> str | None:
        """Why this party cannot accept a verdict. It rests on no other party's numbers."""
        tol = self._setup.settings.tol
        is_accepted = verdict.action in (Action.SOLVED, Action.ROUNDED)
        if self._whole and is_accepted and (not self._fractional or statement.terms[0].violation):
            return "it is not whole"
        if not self._whole and (verdict.rounding or verdict.action == Action.ROUNDED):
            return "nobody asked for whole amounts"
        begins_rounding = verdict.rounding and not self._fractional
        return statement.objection(verdict, tol) if verdict.action == Action.SOLVED or begins_rounding else None
