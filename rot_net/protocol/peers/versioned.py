"""A party that stays up, and may change its own numbers at any time.

Each epoch is a negotiation of its own, which goes on from the last one's amounts and prices. A party changes its
numbers by starting a new incarnation in the next epoch. So an epoch names one version of the problem, and every party
that finishes it has certified the same one.
"""

from rot_net.protocol.links.link import Emit, Link
from rot_net.protocol.links.wire import Packet
from rot_net.protocol.peers.defender import DefenderPeer
from rot_net.protocol.peers.peer import PeerConfig, State

LAST_EPOCH = 1 << 31  # A packet has room for twice as many.


class VersionedPeer(DefenderPeer):
    def __init__(self, config: PeerConfig, emit: Emit) -> None:
        super().__init__(config, emit)
        self.epoch = config.first_epoch or 0
        self._heard_in_epoch: set[str] = set()

    def _deliver(self, link: Link, packet: Packet) -> bool:
        self._heard_in_epoch.add(link.name)
        return super()._deliver(link, packet)

    def _on_restart(self, link: Link, epoch: int) -> None:
        """A new incarnation may join an epoch that the old one had no part in, so one save makes one version."""
        if epoch <= self.epoch and (link.name in self._heard_in_epoch or self.state is not State.NEGOTIATING):
            super()._on_restart(link, epoch)

    def _begin_epoch(self, epoch: int, afresh: bool = False) -> None:
        handover = self.handover()
        before = self.machine
        self._new_machine(self._config.data)
        self.machine.log.on_verdict = before.log.on_verdict
        before.release()
        self.evidence.clear()
        self._heard_in_epoch.clear()
        if handover:
            self.carry_on(handover)
        super()._begin_epoch(epoch, afresh)

    def _can_follow(self, epoch: int) -> bool:
        return epoch <= LAST_EPOCH

    def _is_one_too_many(self, epoch: int) -> bool:
        """A partner may change its numbers as often as it likes."""
        return False
