"""A target's side of the rounds and the audit: it proposes, chooses the active set, and settles the plan."""

from collections.abc import Mapping
from typing import cast

import numpy as np

from rot_net.audit import exchange
from rot_net.audit.exchange import Statement
from rot_net.audit.iterates import Sample
from rot_net.audit.tally import Census, Verdict
from rot_net.audit.threshold_attack import as_the_step_sees
from rot_net.jit import Floats, Mask
from rot_net.methods.interface import TargetStep, take_logged
from rot_net.model.active import Weights
from rot_net.model.node_data import NodeData, spans
from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.active_set import ActiveSetChooser
from rot_net.protocol.negotiation.driver import MOST_WEIGHT, StepDriver, payload_lengths
from rot_net.protocol.negotiation.guard import call, checked, lend, pair
from rot_net.protocol.negotiation.messages import PROPOSAL, Kind, floats, packed, within
from rot_net.protocol.negotiation.shadow_attackers import ShadowAttackers
from rot_net.protocol.negotiation.state_machine import Setup
from rot_net.protocol.negotiation.tasks import Expect, Script

_MOST_MOVEMENT = 1e79


class TargetDriver(StepDriver):
    def __init__(self, data: NodeData, setup: Setup, attackers: ShadowAttackers) -> None:
        super().__init__(as_the_step_sees(data), setup)
        self._steps_data = lend(self.data, setup.method.target)
        self.step = setup.new_step(setup.method.target, self._steps_data)
        self._step = cast(TargetStep, self.step)  # An agent has the same `offer`, and is never asked to step.
        self._attackers = attackers
        self._is_attacked = bool(data.attack_links)
        self._chooser = ActiveSetChooser(self.data)
        self._audited_round = 0

    def begin(self) -> None:
        super().begin()
        self._attackers.begin()

    def census(self) -> list[Census]:
        return super().census() + self._attackers.census()

    def restart(self, verdict: Verdict) -> Script[None]:
        in_play = None
        weights = None
        if self.chooses_active_set():
            in_play, weights = self._choose_active_set(verdict.margin)
            self._announce_active_set(in_play, weights)
        self._attackers.restart(verdict, in_play)
        self.restart_step(verdict, in_play, weights)
        self._from_attackers = self.inbox[len(self.active) :]
        self._attackers.answer_into(self._from_attackers, self.active.attack_spans)
        yield from ()  # A target waits for nobody.

    def _choose_active_set(self, margin: float) -> tuple[Mask, Weights]:
        before = self.active if self.eta else None
        used_since_audit = self.data.node[:0]
        if self._chooser.uses_audit(margin) and self.rounds > self._audited_round:
            used_since_audit = self.active.playing[self._asked() > 0]
        chosen = self._chooser.choose(margin, before, used_since_audit)
        return chosen, self._chooser.weights(chosen, before)

    def _announce_active_set(self, in_play: Mask, weights: Weights) -> None:
        first = 0
        for peer, span in spans(self.data.links).items():
            last = first + int(np.count_nonzero(in_play[span]))
            self.send(peer, Kind.EDGES, np.packbits(in_play[span]).tobytes() + weights[first:last].tobytes())
            first = last

    def advance(self) -> None:
        self.rounds += 1
        step = self._step.step
        to_sources, to_attackers = pair(step, call(step, self.from_partners, self._from_attackers))
        self.send_to_partners(PROPOSAL, checked(step, to_sources, len(self.from_partners)))
        if not self._is_attacked:
            return
        to_attackers = checked(step, to_attackers, len(self._from_attackers), "numbers for the attacker")
        if np.may_share_memory(to_attackers, self._from_attackers):  # The answers are about to overwrite it.
            to_attackers = to_attackers.copy()
        if self.free:
            self._attackers.tick(to_attackers, packed([self.restarts, self.rounds]))
        else:
            self._attackers.propose(to_attackers)

    def step_attackers(self, heard: Floats) -> Floats:
        """For an agent, whose attackers have all been failed over: their answers, at once."""
        heard = np.array(heard, np.float64)
        if heard.shape != self._from_attackers.shape or not within(heard):
            raise ValueError(f"the attacker needs a finite number for each of {len(self._from_attackers)} edges")
        self._attackers.propose(heard)
        return self._from_attackers.copy()

    def relax(self, peer: str, share: float, payload: Payload) -> bool:
        if peer in self.data.attack_links:
            return self._attackers.relax(peer, share, payload, self.restarts)
        return super().relax(peer, share, payload)

    def play(self, rounds: int) -> Script[None]:
        for _ in range(rounds):
            self.advance()
            self.record_round()
            self.receive_proposals((yield self.proposals))
            if self._is_attacked:
                yield from self._attackers.check_answers()

    def _asked(self) -> Floats:
        """The step's amounts on the active edges."""
        offer = self._step.offer
        return np.maximum(checked(offer, call(offer), len(self.active), "amounts"), 0.0)

    def _samples(self) -> list[Sample]:
        amounts = np.zeros(len(self.data.edges))
        amounts[self.active.playing] = self._asked()
        own = Sample(self.rounds, self.data.name, {"amount": (self.data.edges, amounts)}, take_logged(self.step))
        of_attackers = self._attackers.take_logged().items()
        return [own, *(Sample(self.rounds, attacker, {}, logged) for attacker, logged in of_attackers if logged)]

    def _movement(self) -> list[float]:
        """How far the step's amounts and its prices have moved since the restart."""
        if not self.setup.method.adapts_eta:
            return [0.0, 0.0]
        movement = self._step.movement
        moved: list[float] = np.abs(checked(movement, np.minimum(call(movement), _MOST_MOVEMENT), 2)).tolist()
        return moved

    def _note_weights(self) -> None:
        offered = call(self._step.weights) if self.chooses_active_set() else None
        if offered is not None:
            weights = checked(self._step.weights, offered, len(self.active))
            self._chooser.note_weights(weights.clip(-MOST_WEIGHT, MOST_WEIGHT).astype(np.int8))

    def _declared(self, payloads: Mapping[str, Payload]) -> tuple[Floats, Floats]:
        """The offers on the active edges, and the prices of all."""
        networked = self.setup.networked
        offers = [np.empty(0)]
        prices = [np.empty(0)]
        for peer, span in self.active.spans.items():
            values = floats(peer, payloads[peer]) if networked else np.frombuffer(payloads[peer])
            offers.append(values[: span.stop - span.start])
            prices.append(values[span.stop - span.start :])
        if len(payloads) == 1 and not networked:  # This saves a large problem a copy.
            return offers[1], prices[1]
        return np.concatenate(offers), np.concatenate(prices)

    def audit(self) -> Script[Statement]:
        data = self.data
        active = self.active
        asked = self._asked()
        hint = self.multiplier_hint()
        attacks = self._attackers.offers()
        moved_amount, moved_price = self._movement()
        self._audited_round = self.rounds
        self._note_weights()

        self.send_to_partners(Kind.WELCOME, exchange.welcome(data, active, asked))
        lengths = {peer: length + 8 * data.links[peer] for peer, length in payload_lengths(active.spans).items()}
        offers, prices = self._declared((yield Expect(Kind.DECLARATION, lengths)))
        plan = exchange.settle(data, active, offers)
        self.send_to_partners(Kind.PLAN, plan)

        busy = (offers > 0) | (asked > 0)
        del asked  # A large service is short of memory here.
        settled = exchange.Settlement(plan, prices, hint)
        statement, gain = exchange.target_statement(data, active, settled, attacks, self.setup.settings.tol)
        for (_, offer), span in zip(attacks, active.attack_spans.values(), strict=True):
            busy[active.hit_slot[span][offer.cuts > 0]] = True
        self._chooser.note_audit(gain, active.playing[busy])
        self.prices = prices
        statement.terms[0] = statement.terms[0]._replace(moved_amount=moved_amount, moved_price=moved_price)
        return statement
