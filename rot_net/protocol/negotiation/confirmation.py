"""The last exchange of a run that no launcher verifies, which makes honest services end alike.

A service checks a final verdict only against its own share of the plan, so one whose share happens to be good would
accept a plan that its partner rejects. So it first tells its partners that it accepts, and says so again each time
that all of them have. After k such steps, every service within k links along honest services has accepted the same
verdict. One that rejects it halts instead, and that halts the others.

As in a two-phase commit, a party writes the plan to its log before its first step. So if anyone ends, all have the
plan on disk. Each step carries its number, so after a restart it is enough that each sends its latest one again.
"""

from collections import Counter
from collections.abc import Collection
from struct import Struct
from typing import NamedTuple

from rot_net.audit.tally import Verdict
from rot_net.model.node_data import PartyData
from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.messages import VERDICT_BYTES, Dispute, Kind, packed
from rot_net.protocol.negotiation.state_machine import Send

_STEP = Struct("<Q")
_LAST = 2**64 - 1  # in place of the number of a service's last step
_HEADER_BYTES = VERDICT_BYTES + _STEP.size


def confirmation_depth(parties: Collection[PartyData]) -> int:
    """Steps that are enough whoever lies.

    A path takes sources and targets in turn, so it has at most twice as many links as the smaller side has
    services. One more step carries the news that two partners were given different verdicts.
    """
    if any(party.own_model for party in parties):  # Each has both sides.
        return len(parties) + 1
    return 2 * min(sum(bool(party.side(role)) for party in parties) for role in ("source", "target")) + 1


class Progress(NamedTuple):
    verdict: Verdict
    steps: int  # that the service has sent, at least. Having ended counts as one more.


class CommitLog:
    """Where a party keeps what it has accepted. This one keeps nothing.

    A party that keeps a log takes one step more than `confirmation_depth`. When it sends its last but one, it knows
    that all have accepted, and signs. When it sends its last, it has written its partners' signatures down.
    """

    held: Progress | None = None  # from an earlier epoch, or an earlier incarnation
    may_be_final = False  # Somebody may have ended with a plan that this party has accepted.

    def record(self, progress: Progress) -> str | None:
        """Before a step is sent. Returns why it cannot be written down, if so."""
        return None

    def release(self) -> None:
        """The negotiation starts from the top."""

    def attachment(self, peer: str) -> bytes:
        """What the present step carries to this partner."""
        return b""

    def take(self, peer: str, attachment: bytes) -> None:
        pass

    def has_signature_of(self, peer: str) -> bool:
        return False


class Confirmation:
    """One service's part, for one audit. Each message is the verdict, the step's number and an attachment."""

    def __init__(self, partners: Collection[str], depth: int, send: Send, log: CommitLog | None = None) -> None:
        self.verdict: Verdict | None = None  # the final one, once this service has accepted it
        self.obstacle: str | None = None  # why its first step has to wait
        self.is_resumed = False
        self._partners = partners
        self._depth = depth
        self._send = send
        self._log = log or CommitLog()
        self._steps_sent = 0
        self._owes_step = False
        self._steps_received = Counter[str]()
        self._their_verdicts: dict[str, bytes] = {}

    @property
    def awaited(self) -> list[str]:
        """The partners whose step is due."""
        return [peer for peer in self._partners if self._steps_received[peer] < self._steps_sent]

    @property
    def confirmed(self) -> bool:
        return self.verdict is not None and self._steps_sent == self._depth and not self.awaited

    @property
    def can_end_alone(self) -> bool:
        """Whether a silent partner may have ended, and have left. It is then certain that all have accepted."""
        return self._log.held is not None and self._steps_sent >= self._depth - self.is_resumed

    def judged(self, verdict: Verdict) -> None:
        """This service's own verdict on the audit has come, and it has no objection."""
        self._compare_with(verdict)
        if verdict.final:
            self.verdict = verdict
            self.advance()

    def resume(self, progress: Progress) -> None:
        """Go on in a new epoch. One that had ended speaks only once it is clear that no partner wants a new plan."""
        self.is_resumed = True
        self.verdict = progress.verdict
        self._steps_sent = min(progress.steps, self._depth)
        self._owes_step = progress.steps > self._depth
        if not self._owes_step:
            # A partner that has signed had sent its last step but one, and may have left since.
            self._steps_received.update(
                dict.fromkeys(filter(self._log.has_signature_of, self._partners), self._depth - 1)
            )
            self._send_step()

    def is_about_the_same(self, payload: Payload) -> bool:
        return self.verdict is not None and payload[:VERDICT_BYTES] == packed(self.verdict)

    def receive(self, peer: str, payload: Payload) -> None:
        # Only a partner's first step is checked. A dispute over a later one would come after others had finished.
        self._their_verdicts.setdefault(peer, bytes(payload[:VERDICT_BYTES]))
        if len(payload) >= _HEADER_BYTES:
            [step] = _STEP.unpack_from(payload, VERDICT_BYTES)
            self._steps_received[peer] = max(self._steps_received[peer], step)
            self._log.take(peer, bytes(payload[_HEADER_BYTES:]))
        if self.verdict is not None:
            self._compare_with(self.verdict)
            self.advance()

    def do_without(self, peers: Collection[str]) -> None:
        for peer in peers:
            self._steps_received[peer] = _LAST
        self.advance()

    def _compare_with(self, verdict: Verdict) -> None:
        ours = packed(verdict)
        for peer, theirs in self._their_verdicts.items():
            if theirs != ours or not verdict.final:
                raise Dispute(peer, "accepted another verdict than this service was given", relayed=True)

    def advance(self) -> None:
        """Only the first step waits for the disk. From then on the plan is there, whatever else is lost."""
        assert self.verdict is not None
        if self._owes_step and self._steps_received:
            self._owes_step = False
            self._send_step()
        while self._steps_sent < self._depth and not self.awaited:
            trouble = self._log.record(Progress(self.verdict, self._steps_sent + 1))
            self.obstacle = None if self._steps_sent else trouble
            if self.obstacle:
                return
            self._steps_sent += 1
            self._send_step()
        if self.confirmed:
            self._log.record(Progress(self.verdict, self._depth + 1))

    def _send_step(self) -> None:
        assert self.verdict is not None
        header = packed(self.verdict) + _STEP.pack(_LAST if self._steps_sent == self._depth else self._steps_sent)
        for peer in self._partners:
            self._send(peer, Kind.RESUME if self.is_resumed else Kind.ACCEPT, header + self._log.attachment(peer))
