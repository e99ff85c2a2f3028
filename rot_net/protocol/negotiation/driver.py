"""Drives a method's step on one side of a party, across epochs. This is what both sides have in common."""

from collections.abc import Mapping

import numpy as np

from rot_net.audit import terms as audit
from rot_net.audit.exchange import Statement
from rot_net.audit.iterates import Sample
from rot_net.audit.tally import Census, Verdict
from rot_net.jit import Floats, Mask
from rot_net.methods.interface import Restart, Step
from rot_net.model.active import ActiveEdges, Weights
from rot_net.model.node_data import NodeData, Spans
from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.guard import call, checked, lend
from rot_net.protocol.negotiation.messages import PROPOSAL, TICK_HEADER, Dispute, Kind, floats, packed, raw, within
from rot_net.protocol.negotiation.state_machine import Setup
from rot_net.protocol.negotiation.tasks import Expect, Script

RELAXATION = 0.9  # ρ: how far a tick moves the inbox towards its message
MOST_WEIGHT = 30  # An edge's weight multiplies its step by at most 2 to this power.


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
