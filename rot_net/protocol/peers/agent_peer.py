"""A source or target whose method owns its messages.

The audit runs as in free pacing, but a tick only counts a round. The agent's messages go round the state machine, and
its target takes each attacker's step itself.
"""

from math import inf

from rot_net.protocol.links.link import Emit, Link
from rot_net.protocol.links.wire import Packet, Piece
from rot_net.protocol.negotiation.messages import Kind
from rot_net.protocol.peers.agent_host import SENT_AT, SHORTEST_WAIT, AgentHost
from rot_net.protocol.peers.defender import DefenderPeer
from rot_net.protocol.peers.peer import PeerConfig, State
from rot_net.protocol.peers.timers import Processor


class AgentPeer(DefenderPeer):
    _processor: Processor

    def __init__(self, config: PeerConfig, emit: Emit) -> None:
        super().__init__(config, emit)
        self._processor = Processor(config.step_time, least_wait=SHORTEST_WAIT)
        self._host = self._new_host()
        for name in config.data.attack_links:
            self._inputs.fail_over(name, "absent")

    def _new_host(self) -> AgentHost:
        return AgentHost(self.links, self._post_own, self._backlog)

    def _backlog(self, name: str) -> int:
        return len(self.links[name].outgoing.waiting) + self._processor.waiting_for(name)

    def _post_own(self, name: str, kind: int, message: bytes, call: int) -> None:
        self.payload_bytes += len(message) - SENT_AT.size
        self._processor.note_step((self._host, call), self.now)
        self._hold(self.links[name], kind, message)

    def _begin_epoch(self, epoch: int, afresh: bool = False) -> None:
        self._host = self._new_host()
        super()._begin_epoch(epoch, afresh)

    def _deliver_own(self, link: Link, packet: Packet, message: Piece) -> None:
        if self._is_dispensable(link.name):  # An attacker has nothing to say to an agent.
            super()._deliver_own(link, packet, message)
        elif self.machine.ticks or not self._host.has_started:
            self._host.deliver(link, packet, message.payload, self.now)

    def _agent_due(self) -> float:
        """When the agent starts, or its timer rings. A timer waits until the last step is over."""
        if self.state is not State.NEGOTIATING or not self.machine.ticks:
            return inf
        return max(self._host.timer_due, self._processor.busy_until) if self._host.has_started else self.now

    def _on_time(self) -> None:
        super()._on_time()
        if self.now < self._agent_due():
            return
        if self._host.has_started:
            self._host.ring(self.now)
        else:
            assert self.machine.driver is not None
            self._host.start(self.machine.driver.drivers[0], self.now)

    def _settle(self) -> None:
        super()._settle()
        self.next_wake = min(self.next_wake, self._agent_due())

    def _hand_to_link(self, link: Link, kind: int, payload: bytes) -> None:
        if kind == Kind.OWN:
            link.send_once(kind, payload, self.now)
        else:
            super()._hand_to_link(link, kind, payload)
