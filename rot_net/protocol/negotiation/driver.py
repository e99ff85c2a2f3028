"""Drives a method's step on one side of a party, across epochs.

The edges that come in propose, choose the active set and settle the plan. Those that go out answer, and declare offers
and prices.
"""

from collections.abc import Mapping
from typing import cast

import numpy as np

from rot_net.audit import exchange
from rot_net.audit import terms as audit
from rot_net.audit.exchange import Statement
from rot_net.audit.iterates import Sample
from rot_net.audit.tally import Census, Share, Verdict
from rot_net.audit.threshold_attack import as_the_step_sees
from rot_net.jit import Floats, Ints, Mask, take
from rot_net.methods.interface import Restart, SourceStep, Step, TargetStep, take_logged
from rot_net.model.active import ActiveEdges, Weights, common
from rot_net.model.node_data import NEVER, NodeData, Spans, spans
from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.attacker import unpack_bits
from rot_net.protocol.negotiation.guard import call, checked, lend, pair
from rot_net.protocol.negotiation.messages import (
    PROPOSAL,
    RELAXATION,
    TICK_HEADER,
    Dispute,
    Kind,
    floats,
    packed,
    raw,
    within,
)
from rot_net.protocol.negotiation.shadow_attackers import ShadowAttackers
from rot_net.protocol.negotiation.state_machine import Setup
from rot_net.protocol.negotiation.tasks import ANY_LENGTH, Expect, Script

MOST_EXITS = 3  # An edge that keeps coming back stays, so that the active set settles.
MOST_WEIGHT = 30  # An edge's weight multiplies its step by at most 2 to this power.
_MOST_MOVEMENT = 1e79


class ActiveSetChooser:
    """A target's choice of the edges that take part in the rounds. The audit still prices every edge.

    It learns from each audit, and chooses at each restart.
    """

    def __init__(self, data: NodeData) -> None:
        self._data = data
        self._gain: audit.Gain | None = None
        self._weights: Weights | None = None
        self._busy = data.node[:0]
        self._exits = np.zeros(len(data.node), np.int8)  # how often each edge has left the set

    def note_audit(self, gain: audit.Gain, busy: Ints) -> None:
        """The `busy` edges have an amount or a perturbation, so they stay."""
        self._gain = gain
        self._busy = busy

    def note_weights(self, weights: Weights) -> None:
        """The step wants these weights on the present active set."""
        self._weights = weights

    def uses_audit(self, margin: float) -> bool:
        return 0 <= margin < NEVER and self._gain is not None

    def choose(self, margin: float, before: ActiveEdges | None, used_since_audit: Ints) -> Mask:
        """An edge is active if it is within `margin` of being used. With a negative margin, none enters."""
        data = self._data
        chosen = np.full(len(data.node), margin >= 0)
        if margin < 0 and before is not None:
            chosen[before.playing] = True
        elif self.uses_audit(margin):
            assert self._gain is not None and before is not None
            chosen = audit.contenders(data, self._gain, margin)
            chosen[self._busy] = True
            chosen[used_since_audit] = True
            chosen[before.playing[self._exits[before.playing] >= MOST_EXITS]] = True
            self._exits[before.playing] += ~chosen[before.playing]
            audit.make_room(data, self._gain, chosen)
        if data.lowers_thresholds:
            chosen[data.attacked] = True
        chosen[np.flatnonzero(data.floor)] = True
        chosen[np.flatnonzero(data.free)] = True
        self._gain = None
        return chosen

    def weights(self, chosen: Mask, before: ActiveEdges | None) -> Weights:
        """For each chosen edge. One that has just entered has the weight 0."""
        playing = np.flatnonzero(chosen)
        weights = np.zeros(len(playing), np.int8)
        if self._weights is not None and before is not None:
            now, then = common(playing, before.playing, len(chosen))
            weights[now] = self._weights[then]
            self._weights = None
        return weights


def payload_lengths(spans: Spans) -> dict[str, int]:
    """The bytes of a message with a number for each of a link's edges."""
    return {peer: 8 * (span.stop - span.start) for peer, span in spans.items()}


class StepDriver:
    active: ActiveEdges
    step: Step
    _steps_data: NodeData

    def __init__(self, data: NodeData, setup: Setup) -> None:
        self.data = data
        self.setup = setup
        self.send = setup.send
        self.free = setup.free
        self.eta = 0.0
        self.rounds = 0
        self.restarts = 0  # in this epoch; 0 until it can step
        self.prices: Floats | None = None

    def begin(self) -> None:
        """A new epoch."""
        self.restarts = 0

    def census(self) -> list[Census]:
        return [audit.census(self.data)._replace(eta=self.eta, rounds=self.rounds)]

    def chooses_active_set(self) -> bool:
        """In free pacing the active set is chosen only once, since ticks of the old one would be in flight."""
        return self.setup.method.sets_aside and not (self.free and self.restarts)

    def restart_step(self, verdict: Verdict, in_play: Mask | None, weights: Weights | None) -> None:
        """On this active set, or else on the same as before."""
        if in_play is not None or not self.eta:
            self._lay_out(ActiveEdges(self.data, in_play, weights, verdict.largest_size))
        elif self._changes_a_step(verdict.largest_size):
            self._lay_out(ActiveEdges(self.data, None, self.active.weights, verdict.largest_size))
        self.eta = verdict.eta
        self.restarts += 1
        prices = lend(self.prices, type(self.step))
        call(self.step.restart, Restart(self.eta, self._steps_active, self.inbox, prices, self.free))

    def _changes_a_step(self, largest_size: float) -> bool:
        """It is asked only while every edge is active, as in free pacing."""
        before = self.active.largest_size
        return largest_size != before and float(self.data.size.max(initial=0.0)) > min(largest_size, before)

    def _lay_out(self, active: ActiveEdges) -> None:
        """The inbox has a number for each active edge, and then one for each of those that is attacked."""
        self.active = active
        self._steps_active = lend(active, type(self.step))
        self.inbox = np.zeros(len(active) + len(active.hit))
        self.from_partners = self.inbox[: len(active)]
        self.proposals = Expect(PROPOSAL, payload_lengths(active.spans))
        self._slots = {peer: raw(self.inbox[span]) for peer, span in active.spans.items()}
        self._byte_spans = [(peer, slice(8 * span.start, 8 * span.stop)) for peer, span in active.spans.items()]

    def set_utility(self, utility: Floats) -> None:
        """Act on these utilities from now on, as a Byzantine node does."""
        self.data.utility[:] = utility
        self._steps_data.utility[:] = utility

    def receive_proposals(self, payloads: Mapping[str, Payload]) -> None:
        slots = self._slots
        for peer, payload in payloads.items():
            slots[peer][:] = payload
        if self.setup.networked and not within(self.from_partners):
            for peer, payload in payloads.items():
                floats(peer, payload)  # This names the sender of the bad number.

    def send_to_partners(self, kind: int, values: Floats) -> None:
        """Send each partner its part of a number for each active edge."""
        send = self.send
        whole = raw(values)
        if kind == PROPOSAL and self.free:
            header = packed([self.restarts, self.rounds])
            for peer, span in self._byte_spans:
                send(peer, Kind.TICK, header + whole[span])
        else:
            for peer, span in self._byte_spans:
                send(peer, kind, whole[span])

    def relax(self, peer: str, share: float, payload: Payload) -> bool:
        """Move the inbox towards a tick, unless that was sent before the last restart."""
        if not self.restarts or payload[:8] != packed([self.restarts]):
            return False
        inbox = self.inbox[self.active.spans[peer]]
        if len(payload) != TICK_HEADER + inbox.nbytes:
            raise Dispute(peer, "sent a proposal of the wrong length")
        inbox += RELAXATION * share * (floats(peer, payload[TICK_HEADER:]) - inbox)
        return True

    def multiplier_hint(self) -> Floats | None:
        """The step's own multipliers, which save the audit a search. Beside a generous limit they are too rough."""
        will_do = self.data.needs_multipliers and not self.active.generous(self.data.size).any()
        found = call(self.step.node_prices) if will_do else None
        return None if found is None else checked(self.step.node_prices, found, len(self.data.nodes)).copy()

    def record_round(self) -> None:
        recorder = self.setup.recorder
        if recorder and self.rounds <= recorder.most_rounds:
            for sample in self._samples():
                recorder.add(sample)

    def _samples(self) -> list[Sample]:
        raise NotImplementedError

    def advance(self) -> None:
        """Step, and send the result."""
        raise NotImplementedError

    def restart(self, verdict: Verdict) -> Script[None]:
        raise NotImplementedError

    def play(self, rounds: int) -> Script[None]:
        """In lockstep: targets propose, and sources and attackers answer."""
        raise NotImplementedError

    def audit(self) -> Script[Statement]:
        """It takes its step's offer before it first waits, so rounds may go on beside the rest."""
        raise NotImplementedError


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
