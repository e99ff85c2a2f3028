"""A target's own copy of each attacker's step.

The target checks each attacker's answers against its copy, and fails over to the copy if they are wrong or late.
The audit uses only the copy, so the certificate does not rest on the attacker.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple
from zlib import crc32

import numpy as np

from rot_net.audit import terms as audit
from rot_net.audit.tally import Census, Verdict
from rot_net.audit.terms import Attack, AttackOffer
from rot_net.jit import Floats, Mask, take
from rot_net.model.node_data import NodeData, Spans, spans
from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.attacker import AttackerPlay, restart_message, terms_of
from rot_net.protocol.negotiation.messages import CUTS, PROPOSAL, RELAXATION, TICK_HEADER, Kind, packed, raw, within
from rot_net.protocol.negotiation.state_machine import Setup
from rot_net.protocol.negotiation.tasks import ANY_LENGTH, Expect, Script

TICKS_REMEMBERED = 1024


class FailOver(NamedTuple):
    """From which round a target has taken an attacker's step itself, and why."""

    round: int
    why: str


class ShadowAttackers:
    def __init__(
        self, data: NodeData, setup: Setup, failed_over: Mapping[str, FailOver], fail_over: Callable[[str, str], None]
    ) -> None:
        self._data = data
        self._setup = setup
        self._failed_over = failed_over
        self._fail_over = fail_over
        self._threats = {peer: data.threat(peer) for peer in data.attack_links}
        self._plays: dict[str, AttackerPlay] = {}
        self._checksums: dict[str, dict[bytes, int]] = {}  # in free pacing: of the answer that each tick should get

    def _present(self) -> list[str]:
        return [peer for peer in self._threats if peer not in self._failed_over]

    def begin(self) -> None:
        for peer, threat in self._threats.items():
            self._plays[peer] = AttackerPlay(threat, self._setup)
            self._checksums[peer] = {}
        for peer in self._present():
            self._setup.send(peer, Kind.TERMS, terms_of(self._threats[peer]))

    def census(self) -> list[Census]:
        return [audit.census(threat) for threat in self._threats.values()]

    def restart(self, verdict: Verdict, in_play: Mask | None) -> None:
        for peer, span in spans(self._data.attack_links).items():
            attacked_in_play = None if in_play is None else take(in_play, self._data.attacked[span])
            self._plays[peer].restart(verdict.eta, verdict.largest_size, attacked_in_play)
            if peer not in self._failed_over:
                self._setup.send(peer, Kind.EDGES, restart_message(verdict, attacked_in_play))

    def answer_into(self, answers: Floats, links: Spans) -> None:
        """The part of the target's inbox that the attackers fill, and each one's place in it."""
        self._answers = {peer: answers[span] for peer, span in links.items()}
        self._links = links

    def propose(self, proposals: Floats) -> None:
        """In lockstep: send each attacker its part, and put its copy's answer in the inbox at once."""
        for peer, span in self._links.items():
            if peer not in self._failed_over:
                self._setup.send(peer, PROPOSAL, raw(proposals[span]))
            self._answers[peer][:] = self._plays[peer].step(proposals[span])

    def check_answers(self) -> Script[None]:
        """In lockstep: wait for the attackers' own answers."""
        if present := self._present():
            payloads = yield Expect(CUTS, dict.fromkeys(present, ANY_LENGTH))
            for peer, payload in payloads.items():
                if peer not in self._failed_over and not _alike(payload, self._answers[peer]):
                    self._fail_over(peer, "wrong")

    def tick(self, proposals: Floats, header: bytes) -> None:
        """In free pacing an answer counts when it arrives, so only its checksum is kept until then."""
        for peer, span in self._links.items():
            is_present = peer not in self._failed_over
            if is_present:
                self._setup.send(peer, Kind.TICK, header + raw(proposals[span]))
            answer = self._plays[peer].step(proposals[span])
            if is_present:
                checksums = self._checksums[peer]
                checksums[header] = crc32(raw(answer))
                if len(checksums) > TICKS_REMEMBERED:
                    del checksums[next(iter(checksums))]
            else:
                self._answers[peer] += RELAXATION * (answer - self._answers[peer])

    def relax(self, peer: str, share: float, payload: Payload, restarts: int) -> bool:
        """Take an attacker's answer to a tick. Returns whether it counted."""
        checksum = self._checksums[peer].get(bytes(payload[:TICK_HEADER]))
        if checksum is None or peer in self._failed_over:
            return False
        answers = self._answers[peer]
        if checksum != crc32(payload[TICK_HEADER:]) or len(payload) != TICK_HEADER + answers.nbytes:
            self._fail_over(peer, "wrong")
            return False
        if payload[:8] == packed([restarts]):
            answers += RELAXATION * share * (np.frombuffer(payload[TICK_HEADER:]) - answers)
        return True

    def take_logged(self) -> dict[str, dict[str, float]]:
        return {peer: play.take_logged() for peer, play in self._plays.items()}

    def offers(self) -> list[tuple[Attack, AttackOffer]]:
        return [play.offer() for play in self._plays.values()]


def _alike(payload: Payload, due: Floats) -> bool:
    """Another processor may round differently."""
    if len(payload) != due.nbytes:
        return False
    if bytes(payload) == due.tobytes():
        return True
    received = np.frombuffer(payload)
    return within(received) and bool(np.abs(received - due).max() <= 1e-9 * np.abs(due).max())
