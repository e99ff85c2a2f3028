"""The last exchange of a run that no launcher verifies, which makes honest services end alike.

A service checks a final verdict only against its own share of the plan, so one whose share happens to be good would
accept a plan that its partner rejects. So it first tells its partners that it accepts, and says so again each time
that all of them have. After k such steps, every service within k links along honest services has accepted the same
verdict. One that rejects it halts instead, and that halts the others.
"""

from collections import Counter
from collections.abc import Collection

from rot_net.audit.tally import Verdict
from rot_net.model.node_data import PartyData
from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.messages import VERDICT_BYTES, Dispute, Kind, packed
from rot_net.protocol.negotiation.state_machine import Send

_MORE = packed([0.0])
_LAST = packed([1.0])


def confirmation_depth(parties: Collection[PartyData]) -> int:
    """Steps that are enough whoever lies.

    A path takes sources and targets in turn, so it has at most twice as many links as the smaller side has
    services. One more step carries the news that two partners were given different verdicts.
    """
    if any(party.own_model for party in parties):  # Each has both sides.
        return len(parties) + 1
    return 2 * min(sum(bool(party.side(role)) for party in parties) for role in ("source", "target")) + 1


class Confirmation:
    """One service's part, for one audit. Each message is the verdict, and then whether it is the sender's last."""

    def __init__(self, partners: Collection[str], depth: int, send: Send) -> None:
        self.verdict: Verdict | None = None  # the final one, once this service has accepted it
        self._partners = partners
        self._depth = depth
        self._send = send
        self._steps_sent = 0
        self._steps_received = Counter[str]()
        self._their_verdicts: dict[str, bytes] = {}

    @property
    def awaited(self) -> list[str]:
        """The partners whose step is due."""
        return [peer for peer in self._partners if self._steps_received[peer] < self._steps_sent]

    @property
    def confirmed(self) -> bool:
        return self.verdict is not None and self._steps_sent == self._depth and not self.awaited

    def judged(self, verdict: Verdict) -> None:
        """This service's own verdict on the audit has come, and it has no objection."""
        self._compare_with(verdict)
        if verdict.final:
            self.verdict = verdict
            self._advance()

    def receive(self, peer: str, payload: Payload) -> None:
        # Only a partner's first step is checked. A dispute over a later one would come after others had finished.
        self._their_verdicts.setdefault(peer, bytes(payload[:VERDICT_BYTES]))
        is_last = payload[VERDICT_BYTES:] == _LAST
        self._steps_received[peer] += self._depth if is_last else 1
        if self.verdict is not None:
            self._compare_with(self.verdict)
            self._advance()

    def _compare_with(self, verdict: Verdict) -> None:
        ours = packed(verdict)
        for peer, theirs in self._their_verdicts.items():
            if theirs != ours or not verdict.final:
                raise Dispute(peer, "accepted another verdict than this service was given", relayed=True)

    def _advance(self) -> None:
        assert self.verdict is not None
        while self._steps_sent < self._depth and not self.awaited:
            self._steps_sent += 1
            payload = packed(self.verdict) + (_LAST if self._steps_sent == self._depth else _MORE)
            for peer in self._partners:
                self._send(peer, Kind.ACCEPT, payload)
