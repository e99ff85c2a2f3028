"""A source's side of the rounds and the audit: it answers proposals, and declares offers and prices."""

from collections.abc import Mapping
from typing import cast

import numpy as np

from rot_net.audit import exchange
from rot_net.audit import terms as audit
from rot_net.audit.exchange import Statement
from rot_net.audit.iterates import Sample
from rot_net.audit.tally import Share, Verdict
from rot_net.jit import Floats, Mask, take
from rot_net.methods.interface import SourceStep, take_logged
from rot_net.model.active import Weights
from rot_net.model.node_data import NodeData, spans
from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.attacker import unpack_bits
from rot_net.protocol.negotiation.driver import MOST_WEIGHT, StepDriver, payload_lengths
from rot_net.protocol.negotiation.guard import call, checked, lend, pair
from rot_net.protocol.negotiation.messages import PROPOSAL, Dispute, Kind, floats, raw
from rot_net.protocol.negotiation.state_machine import Setup
from rot_net.protocol.negotiation.tasks import ANY_LENGTH, Expect, Script


class SourceDriver(StepDriver):
    def __init__(self, data: NodeData, setup: Setup) -> None:
        super().__init__(data, setup)
        self._steps_data = lend(data, setup.method.source)
        self.step = setup.new_step(setup.method.source, self._steps_data)
        self._step = cast(SourceStep, self.step)  # An agent has the same `offer`, and is never asked to step.

    def restart(self, verdict: Verdict) -> Script[None]:
        if self.chooses_active_set():
            choices = yield Expect(Kind.EDGES, dict.fromkeys(self.data.links, ANY_LENGTH))
            self.restart_step(verdict, *self._read_active_set(choices))
        else:
            self.restart_step(verdict, None, None)

    def _read_active_set(self, choices: Mapping[str, Payload]) -> tuple[Mask, Weights]:
        """Each target sends a bit for each edge, and then a weight for each that is active."""
        masks = [np.empty(0, np.bool_)]
        weights = [np.empty(0, np.int8)]
        for peer, count in self.data.links.items():
            mask_bytes = (count + 7) // 8
            mask = unpack_bits(choices[peer][:mask_bytes], count)
            if len(choices[peer]) != mask_bytes + mask.sum():
                raise Dispute(peer, "sent a choice of edges of the wrong length")
            masks.append(mask)
            weights.append(np.frombuffer(choices[peer][mask_bytes:], np.int8).clip(-MOST_WEIGHT, MOST_WEIGHT))
        return np.concatenate(masks), np.concatenate(weights)

    def advance(self) -> None:
        self.rounds += 1
        step = self._step.step
        self.send_to_partners(PROPOSAL, checked(step, call(step, self.inbox), len(self.inbox)))

    def play(self, rounds: int) -> Script[None]:
        for _ in range(rounds):
            self.receive_proposals((yield self.proposals))
            self.advance()
            self.record_round()

    def _samples(self) -> list[Sample]:
        share: Share = {"price": (self.data.edges, self._offer()[1])}
        return [Sample(self.rounds, self.data.name, share, take_logged(self.step))]

    def _offer(self) -> tuple[Floats, Floats]:
        """The step's amounts on the active edges, and its prices on all."""
        offer = self._step.offer
        amounts, prices = pair(offer, call(offer))
        amounts = checked(offer, amounts, len(self.active), "amounts")
        prices = checked(offer, prices, len(self.data.node), "prices")
        return np.maximum(amounts, 0.0), prices.copy()

    def _gather(self, kind: Kind) -> Script[Floats]:
        """A number for each active edge, from the targets."""
        links = self.active.spans
        payloads = yield Expect(kind, payload_lengths(links))
        return np.concatenate([np.empty(0), *(floats(peer, payloads[peer]) for peer in links)])

    def audit(self) -> Script[Statement]:
        data = self.data
        active = self.active
        hint = self.multiplier_hint()
        amounts, prices = self._offer()
        prices = exchange.quote(data, active, prices, self.setup.settings.tol)
        requests = yield from self._gather(Kind.WELCOME)
        offers = exchange.declare(data, active, amounts, requests)
        del amounts, requests  # A large service is short of memory here.
        for peer, all_edges in spans(data.links).items():
            self.send(peer, Kind.DECLARATION, raw(np.concatenate([offers[active.spans[peer]], prices[all_edges]])))
        gain = audit.best_gain(data, prices, hint)._replace(margin=np.empty(0))
        # The plan's own prices are reported by the targets. A party that runs this service wants them too.
        declared: Share = {"price": (data.edges, prices)} if self.setup.networked else {}
        plan = yield from self._gather(Kind.PLAN)
        self._check_plan(plan, offers)
        settled = exchange.Settlement(plan, prices, hint)
        statement = exchange.source_statement(data, active, settled, gain, self.setup.settings.tol)
        statement.share.update(declared)
        return statement

    def _check_plan(self, plan: Floats, offers: Floats) -> None:
        """This keeps any plan within an honest source's max."""
        most = np.minimum(offers, take(self.data.capacity, self.active.playing)) if self.data.shaped else offers
        wrong = (plan > most) | (plan < 0)
        if wrong.any():
            peer = next(peer for peer, span in self.active.spans.items() if wrong[span].any())
            raise Dispute(peer, "sent a plan with an amount that had not been offered")
