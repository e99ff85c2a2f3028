"""An attacker's service. On each link it answers its victim, and it has no say in anything else."""

from typing import Any

import numpy as np

from rot_net.audit.tally import Verdict
from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.attacker import ASK_FOR_TERMS, AttackerPlay, terms_of, with_terms
from rot_net.protocol.negotiation.messages import (
    TICK_HEADER,
    VERDICT_BYTES,
    Dispute,
    Kind,
    floats,
    numbers,
    packed,
    raw,
)
from rot_net.protocol.negotiation.state_machine import StateMachine


class Follower(StateMachine):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._plays: dict[str, AttackerPlay] = {}
        self._rounds: dict[str, int] = {}
        self.verdicts: dict[str, Verdict] = {}  # of the links that have finished

    @property
    def rounds(self) -> int:
        return max(self._rounds.values(), default=0)

    def begin_link(self, peer: str) -> None:
        if self.room > 0:
            self.note(("begin_link", peer))
        self._plays.pop(peer, None)
        self.verdicts.pop(peer, None)

    def deliver(self, peer: str, kind: int, payload: Payload) -> None:
        if self.room > 0:
            self.note(("deliver", peer, kind, payload), len(payload))
        if peer in self.verdicts:  # What follows was meant for this service before it restarted.
            return
        play = self._plays.get(peer)
        if kind == Kind.TERMS and payload == ASK_FOR_TERMS and len(self.data.limit):  # The target has no budget.
            self.send(peer, kind, terms_of(self.data.threat(peer)))
        elif kind == Kind.TERMS:
            threat = with_terms(self.data.threat(peer), peer, payload)
            self._plays[peer] = AttackerPlay(threat, self.method, self.settings.pacing == "free")
        elif (
            kind == Kind.VERDICT
            and len(payload) == VERDICT_BYTES
            and (verdict := Verdict(*numbers(peer, payload))).scale > 0
        ):
            self.verdicts[peer] = verdict
        elif kind == Kind.EDGES and play:
            self.links = play.read_restart(peer, payload)
        elif kind == Kind.PROPOSAL and play and play.era:
            self.send(peer, Kind.CUTS, self._answer(peer, play, payload))
        else:
            raise Dispute(peer, "sent a message out of turn")

    def relax(self, peer: str, share: float, payload: Payload) -> bool:
        if self.room > 0:
            self.note(("relax", peer, share, payload), len(payload))
        play = self._plays.get(peer)
        if not play or not play.era or payload[:8] != packed([play.era]) or peer in self.verdicts:
            return False
        self.send(peer, Kind.TICK, bytes(payload[:TICK_HEADER]) + self._answer(peer, play, payload[TICK_HEADER:]))
        return True

    def _answer(self, peer: str, play: AttackerPlay, payload: Payload) -> memoryview:
        if len(payload) != play.inbox.nbytes:
            raise Dispute(peer, "sent a proposal of the wrong length")
        self._rounds[peer] = self._rounds.get(peer, 0) + 1
        return raw(np.ascontiguousarray(play.step(floats(peer, payload))))
