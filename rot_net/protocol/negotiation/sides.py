"""A source's and a target's side of the rounds and the audit. Each wraps a method's step, across epochs."""

from collections.abc import Callable, Mapping
from zlib import crc32

import numpy as np

from rot_net.audit import exchange
from rot_net.audit import terms as audit
from rot_net.audit.exchange import Statement
from rot_net.audit.tally import Census, Verdict
from rot_net.audit.threshold_attack import as_the_step_sees
from rot_net.methods.interface import Method, Restart, Step
from rot_net.model.active import ActiveEdges, Weights, common
from rot_net.model.jit import Floats, Mask, take
from rot_net.model.node_data import NEVER, NodeData, Spans, spans
from rot_net.model.settings import Settings
from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.attacker import AttackerPlay, restart_message, terms_of, unpack_bits
from rot_net.protocol.negotiation.guard import call, checked, lend, pair
from rot_net.protocol.negotiation.messages import TICK_HEADER, Dispute, Kind, floats, packed, raw, within
from rot_net.protocol.negotiation.tasks import ANY_LENGTH, Expect, Script

RELAXATION = 0.9  # ρ: how far a tick moves the inbox towards its message
MOST_WEIGHT = 30
MOST_EXITS = 3  # An edge that keeps coming back stays, so that the edges in play settle.
TICKS_REMEMBERED = 1024
Send = Callable[[str, int, Payload], None]
_PROPOSAL = int(Kind.PROPOSAL)
_CUTS = int(Kind.CUTS)


def _lengths(within: Spans) -> dict[str, int]:
    return {peer: 8 * (span.stop - span.start) for peer, span in within.items()}


def _joined(payloads: Mapping[str, Payload], order: Spans) -> Floats:
    pieces = [floats(peer, payloads[peer]) for peer in order]
    return np.concatenate(pieces) if pieces else np.empty(0)


class Side:
    active: ActiveEdges
    step: Step
    _steps_data: NodeData

    def __init__(self, data: NodeData, method: type[Method], settings: Settings, send: Send, networked: bool) -> None:
        self.data = data
        self.method = method
        self.settings = settings
        self.send = send
        self.networked = networked
        self.free = settings.pacing == "free"
        self.eta = 0.0
        self.rounds = 0
        self.era = 0  # restarts in this epoch; 0 until it can step
        self.prices: Floats | None = None

    def begin(self) -> None:
        """A new epoch."""
        self.era = 0

    def census(self) -> list[Census]:
        return [audit.census(self.data)._replace(eta=self.eta, rounds=self.rounds)]

    def chooses_edges(self) -> bool:
        return self.method.sets_aside and not (self.free and self.era)

    def arrange(self, eta: float, in_play: Mask | None, weights: Weights | None) -> None:
        """Restart the step, on these edges or else on the same as before."""
        if in_play is not None or not self.eta:
            self.active = active = ActiveEdges(self.data, in_play, weights)
            self._steps_active = lend(active, type(self.step))
            self.inbox = np.zeros(len(active) + len(active.hit))
            self.from_partners = self.inbox[: len(active)]
            self._slots = {peer: raw(self.inbox[span]) for peer, span in active.spans.items()}
            self._byte_spans = [(peer, slice(8 * span.start, 8 * span.stop)) for peer, span in active.spans.items()]
            self.proposals = Expect(_PROPOSAL, _lengths(active.spans))
        self.eta = eta
        prices = lend(self.prices, type(self.step))
        call(self.step.restart, Restart(eta, self._steps_active, self.inbox, prices, self.free))

    def set_utility(self, utility: Floats) -> None:
        """Act on these utilities from now on, as a liar does."""
        self.data.utility[:] = utility
        self._steps_data.utility[:] = utility

    def hear(self, payloads: Mapping[str, Payload]) -> None:
        slots = self._slots
        for peer, payload in payloads.items():
            slots[peer][:] = payload
        if self.networked and not within(self.from_partners):
            for peer, payload in payloads.items():
                floats(peer, payload)

    def tell(self, kind: int, values: Floats) -> None:
        """Send each partner its part."""
        send = self.send
        whole = raw(values)
        if kind == _PROPOSAL and self.free:
            for peer, span in self._byte_spans:
                send(peer, Kind.TICK, packed([self.era, self.rounds]) + whole[span])
        else:
            for peer, span in self._byte_spans:
                send(peer, kind, whole[span])

    def relax(self, peer: str, share: float, payload: Payload) -> bool:
        """Move the inbox towards a tick, unless that is of another era."""
        if not self.era or payload[:8] != packed([self.era]):
            return False
        inbox = self.inbox[self.active.spans[peer]]
        if len(payload) != TICK_HEADER + inbox.nbytes:
            raise Dispute(peer, "sent a proposal of the wrong length")
        inbox += RELAXATION * share * (floats(peer, payload[TICK_HEADER:]) - inbox)
        return True

    def hint(self) -> Floats | None:
        found = call(self.step.node_prices) if self.data.needs_multipliers else None
        return None if found is None else checked(self.step.node_prices, found, len(self.data.nodes)).copy()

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


class SourceSide(Side):
    def __init__(self, data: NodeData, method: type[Method], settings: Settings, send: Send, networked: bool) -> None:
        super().__init__(data, method, settings, send, networked)
        self._steps_data = lend(data, method.source)
        self.step = self._step = call(method.source, self._steps_data)

    def restart(self, verdict: Verdict) -> Script[None]:
        in_play = None
        weights = None
        if self.chooses_edges():
            heard = yield Expect(Kind.EDGES, dict.fromkeys(self.data.links, ANY_LENGTH))
            masks = [np.empty(0, np.bool_)]
            factors = [np.empty(0, np.int8)]
            for peer, count in self.data.links.items():  # a bit for each edge, and then a weight for each in play
                masks.append(unpack_bits(heard[peer][: (count + 7) // 8], count))
                factors.append(np.frombuffer(heard[peer][(count + 7) // 8 :], np.int8).clip(-MOST_WEIGHT, MOST_WEIGHT))
                if len(heard[peer]) != (count + 7) // 8 + masks[-1].sum():
                    raise Dispute(peer, "sent a choice of edges of the wrong length")
            in_play = np.concatenate(masks)
            weights = np.concatenate(factors)
        self.arrange(verdict.eta, in_play, weights)
        self.era += 1

    def advance(self) -> None:
        self.rounds += 1
        step = self._step.step
        self.tell(_PROPOSAL, checked(step, call(step, self.inbox), len(self.inbox)))

    def play(self, rounds: int) -> Script[None]:
        for _ in range(rounds):
            self.hear((yield self.proposals))
            self.advance()

    def audit(self) -> Script[Statement]:
        data = self.data
        active = self.active
        offer = self._step.offer
        hint = self.hint()
        amounts, prices = pair(offer, call(offer))
        amounts = np.maximum(checked(offer, amounts, len(active), "amounts"), 0.0)
        prices = checked(offer, prices, len(data.node), "prices").copy()
        welcomed = _joined((yield Expect(Kind.WELCOME, _lengths(active.spans))), active.spans)
        offers = exchange.declare(data, active, amounts, welcomed)
        del amounts, welcomed
        for peer, whole in spans(data.links).items():
            self.send(peer, Kind.DECLARATION, raw(np.concatenate([offers[active.spans[peer]], prices[whole]])))
        gain = audit.best_gain(data, prices, hint)._replace(margin=np.empty(0))
        prices = take(prices, active.playing)
        plan = _joined((yield Expect(Kind.PLAN, _lengths(active.spans))), active.spans)
        most = np.minimum(offers, take(data.capacity, active.playing)) if data.shaped else offers
        if (wrong := (plan > most) | (plan < 0)).any():
            peer = next(peer for peer, span in active.spans.items() if wrong[span].any())
            raise Dispute(peer, "sent a plan with an amount that had not been offered")
        return exchange.source_statement(data, active, plan, prices, gain, self.settings.tol)


class TargetSide(Side):
    """It chooses the edges in play, and runs its own copy of each attacker's step. The audit uses only that copy."""

    def __init__(
        self,
        data: NodeData,
        method: type[Method],
        settings: Settings,
        send: Send,
        networked: bool,
        stood_in: Mapping[str, object],
        stand_in: Callable[[str, str], None],
    ) -> None:
        super().__init__(as_the_step_sees(data), method, settings, send, networked)
        self.full = data
        self._stood_in = stood_in
        self._stand_in = stand_in
        self._steps_data = lend(self.data, method.target)
        self.step = self._step = call(method.target, self._steps_data)
        self._threats = {peer: data.threat(peer) for peer in data.attack_links}
        self._gain: audit.Gain | None = None
        self._weights: Weights | None = None
        self._exits = np.zeros(len(data.node), np.int8)  # how often each edge has been set aside
        self._busy = data.node[:0]  # These edges have an amount or a cut, so they stay in play.

    def _present(self) -> list[str]:
        return [peer for peer in self._threats if peer not in self._stood_in]

    def begin(self) -> None:
        super().begin()
        self._attackers = {peer: AttackerPlay(one, self.method, self.free) for peer, one in self._threats.items()}
        self._answers: dict[str, dict[bytes, int]] = {peer: {} for peer in self._threats}
        for peer in self._present():
            self.send(peer, Kind.TERMS, terms_of(self._threats[peer]))

    def census(self) -> list[Census]:
        return super().census() + [audit.census(threat) for threat in self._threats.values()]

    def _choose(self, margin: float) -> Mask:
        data = self.data
        in_play = np.full(len(data.node), margin >= 0)
        if margin < 0 and self.eta:
            in_play[self.active.playing] = True
        elif 0 <= margin < NEVER and self._gain is not None:
            in_play = audit.contenders(data, self._gain, margin)
            in_play[self._busy] = True
            if self.rounds > self._audited:
                in_play[self.active.playing[self._asked() > 0]] = True
            in_play[self.active.playing[self._exits[self.active.playing] >= MOST_EXITS]] = True
            self._exits[self.active.playing] += ~in_play[self.active.playing]
            audit.make_room(data, self._gain, in_play)
        if data.lowers_thresholds:
            in_play[data.attacked] = True
        self._gain = None
        return in_play

    def restart(self, verdict: Verdict) -> Script[None]:
        data = self.data
        in_play = self._choose(verdict.margin) if self.chooses_edges() else None
        weights = None
        if in_play is not None:
            playing = np.flatnonzero(in_play)
            weights = np.zeros(len(playing), np.int8)
            if self._weights is not None:
                now, then = common(playing, self.active.playing, len(in_play))
                weights[now] = self._weights[then]
                self._weights = None
            first = 0
            for peer, span in spans(data.links).items():
                last = first + int(np.count_nonzero(in_play[span]))
                self.send(peer, Kind.EDGES, np.packbits(in_play[span]).tobytes() + weights[first:last].tobytes())
                first = last
        for peer, span in spans(data.attack_links).items():
            hit = None if in_play is None else take(in_play, data.attacked[span])
            self._attackers[peer].restart(verdict.eta, hit)
            if peer not in self._stood_in:
                self.send(peer, Kind.EDGES, restart_message(verdict, hit))
        self.arrange(verdict.eta, in_play, weights)
        self._from_attackers = self.inbox[len(self.active) :]
        self.era += 1
        yield from ()

    def advance(self) -> None:
        self.rounds += 1
        step = self._step.step
        heard = self._from_attackers
        to_sources, to_attackers = pair(step, call(step, self.from_partners, heard))
        self.tell(_PROPOSAL, checked(step, to_sources, len(self.from_partners)))
        if not self._attackers:
            return
        to_attackers = checked(step, to_attackers, len(heard), "numbers for the attacker")
        if np.may_share_memory(to_attackers, heard):
            to_attackers = to_attackers.copy()
        for peer, span in self.active.attack_spans.items():
            told = to_attackers[span]
            present = peer not in self._stood_in
            stamp = packed([self.era, self.rounds]) if self.free else b""
            if present:
                self.send(peer, Kind.TICK if self.free else _PROPOSAL, stamp + raw(told) if stamp else raw(told))
            answer = self._attackers[peer].step(told)
            if not self.free:
                heard[span] = answer
            elif present:
                answers = self._answers[peer]
                answers[stamp] = crc32(raw(answer))
                if len(answers) > TICKS_REMEMBERED:
                    del answers[next(iter(answers))]
            else:
                heard[span] += RELAXATION * (answer - heard[span])

    def relax(self, peer: str, share: float, payload: Payload) -> bool:
        if peer not in self._threats:
            return super().relax(peer, share, payload)
        due = self._answers[peer].get(bytes(payload[:TICK_HEADER]))
        if due is None or peer in self._stood_in:
            return False
        heard = self._from_attackers[self.active.attack_spans[peer]]
        if due != crc32(payload[TICK_HEADER:]) or len(payload) != TICK_HEADER + heard.nbytes:
            self._stand_in(peer, "wrong")
            return False
        if payload[:8] == packed([self.era]):
            heard += RELAXATION * share * (np.frombuffer(payload[TICK_HEADER:]) - heard)
        return True

    def play(self, rounds: int) -> Script[None]:
        for _ in range(rounds):
            self.advance()
            self.hear((yield self.proposals))
            if self._attackers and (present := self._present()):
                for peer, payload in (yield Expect(_CUTS, dict.fromkeys(present, ANY_LENGTH))).items():
                    due = self._from_attackers[self.active.attack_spans[peer]]
                    if peer not in self._stood_in and not _alike(payload, due):
                        self._stand_in(peer, "wrong")

    def _asked(self) -> Floats:
        return np.maximum(checked(self._step.offer, call(self._step.offer), len(self.active), "amounts"), 0.0)

    def _declared(self, payloads: Mapping[str, Payload]) -> tuple[Floats, Floats]:
        """The offers on the edges in play, and the prices of all."""
        offers = [np.empty(0)]
        prices = [np.empty(0)]
        for peer, span in self.active.spans.items():
            values = floats(peer, payloads[peer]) if self.networked else np.frombuffer(payloads[peer])
            offers.append(values[: span.stop - span.start])
            prices.append(values[span.stop - span.start :])
        if len(payloads) == 1 and not self.networked:
            return offers[1], prices[1]
        return np.concatenate(offers), np.concatenate(prices)

    def audit(self) -> Script[Statement]:
        data = self.data
        active = self.active
        asked = self._asked()
        hint = self.hint()
        self._audited = self.rounds
        attacks = [attacker.offer() for attacker in self._attackers.values()]
        moved = np.abs(checked(self._step.movement, np.minimum(call(self._step.movement), 1e79), 2)).tolist()
        if self.chooses_edges() and (weights := call(self._step.weights)) is not None:
            self._weights = (
                checked(self._step.weights, weights, len(active)).clip(-MOST_WEIGHT, MOST_WEIGHT).astype(np.int8)
            )
        self.tell(Kind.WELCOME, exchange.welcome(data, active, asked))
        lengths = {peer: length + 8 * data.links[peer] for peer, length in _lengths(active.spans).items()}
        offers, prices = self._declared((yield Expect(Kind.DECLARATION, lengths)))
        plan = exchange.settle(data, active, offers)
        self.tell(Kind.PLAN, plan)
        busy = (offers > 0) | (asked > 0)
        del asked
        settled = exchange.Settlement(plan, prices, hint)
        statement, self._gain = exchange.target_statement(data, active, settled, attacks, self.settings.tol)
        for (_, offer), span in zip(attacks, active.attack_spans.values(), strict=True):
            busy[active.hit_slot[span][offer.cuts > 0]] = True
        self.prices = prices
        self._busy = active.playing[busy]
        statement.terms[0] = statement.terms[0]._replace(moved_amount=moved[0], moved_price=moved[1])
        return statement


def _alike(payload: Payload, due: Floats) -> bool:
    """Another processor may round differently."""
    if len(payload) != due.nbytes or bytes(payload) == due.tobytes():
        return len(payload) == due.nbytes
    heard = np.frombuffer(payload)
    return within(heard) and bool(np.abs(heard - due).max() <= 1e-9 * np.abs(due).max())
