"""An attacker's service. On each link it answers its victim, and it has no say in anything else."""

import numpy as np

from rot_net.audit.tally import Verdict
from rot_net.model.node_data import NodeData
from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.attacker import AttackerPlay, with_terms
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
from rot_net.protocol.negotiation.state_machine import Setup, StateMachine


class Follower(StateMachine):
    def __init__(self, data: NodeData, setup: Setup) -> None:
        super().__init__(data, setup)
        self._plays: dict[str, AttackerPlay] = {}
        self._rounds: dict[str, int] = {}
        self.verdicts: dict[str, Verdict] = {}  # of the links that have finished

    @property
    def rounds(self) -> int:
        return max(self._rounds.values(), default=0)

    def begin_link(self, peer: str) -> None:
        """This target has started again."""
        self._plays.pop(peer, None)
        self.verdicts.pop(peer, None)

    def deliver(self, peer: str, kind: int, payload: Payload) -> None:
        if peer in self.verdicts:  # What follows was meant for this service before it restarted.
            return
        play = self._plays.get(peer)
        if kind == Kind.TERMS:
            threat = with_terms(self.data.threat(peer), peer, payload)
            self._plays[peer] = AttackerPlay(threat, self.setup)
        elif kind == Kind.VERDICT and (verdict := _verdict_in(peer, payload)):
            self.verdicts[peer] = verdict
        elif kind == Kind.EDGES and play:
            self.links_in_network = play.read_restart(peer, payload)
        elif kind == Kind.PROPOSAL and play and play.era:
            self.send(peer, Kind.CUTS, self._answer(peer, play, payload))
        else:
            raise Dispute(peer, "sent a message out of turn")

    def relax(self, peer: str, share: float, payload: Payload) -> bool:
        play = self._plays.get(peer)
        if not play or not play.era or payload[:8] != packed([play.era]) or peer in self.verdicts:
            return False
        header = bytes(payload[:TICK_HEADER])
        self.send(peer, Kind.TICK, header + self._answer(peer, play, payload[TICK_HEADER:]))
        return True

    def finish(self) -> None:
        """Every link has ended. Any target's verdict will do as this service's own."""
        self.verdict = next(iter(self.verdicts.values()), None)

    def _answer(self, peer: str, play: AttackerPlay, payload: Payload) -> memoryview:
        if len(payload) != play.inbox.nbytes:
            raise Dispute(peer, "sent a proposal of the wrong length")
        self._rounds[peer] = self._rounds.get(peer, 0) + 1
        return raw(np.ascontiguousarray(play.step(floats(peer, payload))))


def _verdict_in(peer: str, payload: Payload) -> Verdict | None:
    if len(payload) != VERDICT_BYTES:
        return None
    verdict = Verdict(*numbers(peer, payload))
    return verdict if verdict.scale > 0 else None
