"""A party that stays up, and may change its own numbers at any time.

Each epoch is a negotiation of its own, which goes on from the last one's amounts and prices. A party keeps one set of
numbers for a whole epoch, and begins the next to change them. So an epoch names one version of the problem, and every
party that finishes it has certified the same one.
"""

from rot_net.model.node_data import PartyData
from rot_net.protocol.links.link import Emit
from rot_net.protocol.peers.defender import DefenderPeer
from rot_net.protocol.peers.peer import PeerConfig
from rot_net.protocol.peers.states import DEAF

LAST_EPOCH = 1 << 31  # A packet has room for twice as many.


class StandingPeer(DefenderPeer):
    def __init__(self, config: PeerConfig, emit: Emit) -> None:
        super().__init__(config, emit)
        self.epoch = config.standing_from or 0
        self._data = config.data

    def change_data(self, data: PartyData, now: float) -> None:
        """It has the same edges and bounds as before."""
        self._data = data
        if self.state not in DEAF:
            self.next_wake = now
            self.act(now, self._begin_epoch, self.epoch + 1)

    def _begin_epoch(self, epoch: int, afresh: bool = False) -> None:
        handover = self.handover()
        before = self.machine
        self._new_machine(self._data)
        self.machine.log.on_verdict = before.log.on_verdict
        before.release()
        self.evidence.clear()
        if handover:
            self.carry_on(handover)
        super()._begin_epoch(epoch, afresh)

    def _can_follow(self, epoch: int) -> bool:
        return epoch <= LAST_EPOCH

    def _is_one_too_many(self, epoch: int) -> bool:
        """A partner may change its numbers as often as it likes."""
        return False
