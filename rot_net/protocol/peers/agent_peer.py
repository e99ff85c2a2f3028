"""A source or target whose method owns its messages.

The audit runs as in free pacing, but a tick only counts a round. The agent's messages go round the state machine, and
its target takes each attacker's step itself.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from math import inf

from rot_net.jit import Floats
from rot_net.methods.agents import Agent
from rot_net.protocol.links.link import Emit, Link
from rot_net.protocol.links.wire import BadPacket, Packet, Payload, Piece, Rejection
from rot_net.protocol.negotiation.driver import StepDriver, TargetDriver
from rot_net.protocol.negotiation.guard import call
from rot_net.protocol.negotiation.messages import OWN_KINDS, SENT_AT, Kind, longest_own_payload
from rot_net.protocol.peers.defender import DefenderPeer
from rot_net.protocol.peers.peer import Cause, PeerConfig, State
from rot_net.protocol.peers.timers import Processor

SHORTEST_WAIT = 1e-4  # seconds, for a timer and before a message leaves, so that a simulated clock moves on
MOST_PER_SECOND = 20_000  # messages to one neighbour
MOST_WAITING = 10_000  # messages that one link has not yet sent, or that have come before the start
SAME_CLOCK = 60.0  # seconds: a packet that seems to have taken longer was timed by another host's clock

Post = Callable[[str, int, bytes, int], None]  # the neighbour, the kind, the bytes, and which call sent them


def _sent_by_our_clock(link: Link, packet: Packet, sent: float, now: float) -> float:
    """Between hosts, a packet is taken to travel for half a round trip."""
    if 0 <= now - packet.sent < SAME_CLOCK:
        return sent
    return now - link.recovery.round_trip.smoothed / 2 - (packet.sent - sent)


class AgentHost:
    """Runs one agent for one epoch: gives it messages and timer calls, and holds what it sends to the limits."""

    def __init__(self, links: Mapping[str, Link], post: Post, backlog: Callable[[str], int]) -> None:
        self.timer_due = inf
        self._links = links
        self._post = post
        self._backlog = backlog
        self._side: StepDriver | None = None
        self._early: list[tuple[str, bytes, float]] = []  # from neighbours that started sooner
        self._began = 0.0
        self._clock = 0.0
        self._calls = 0
        self._second = 0
        self._sent_this_second = Counter[str]()

    @property
    def has_started(self) -> bool:
        return self._side is not None

    @property
    def _agent(self) -> Agent:
        assert self._side is not None and isinstance(self._side.step, Agent)
        return self._side.step

    # What the service tells it

    def start(self, side: StepDriver, now: float) -> None:
        self._side = side
        self._began = now
        self._agent._host = self
        self._call(now, self._agent.start)
        for peer, payload, sent in self._early:
            self._call(now, self._agent.receive, peer, payload, max(now - sent, 0.0))
        self._early.clear()

    def deliver(self, link: Link, packet: Packet, message: Payload, now: float) -> None:
        """`packet` is the one that completed the message."""
        if len(message) < SENT_AT.size:
            raise BadPacket(Rejection.MALFORMED)
        sent = _sent_by_our_clock(link, packet, SENT_AT.unpack_from(message)[0], now)
        if not abs(sent) < inf:
            raise BadPacket(Rejection.NOT_FINITE)
        payload = bytes(message[SENT_AT.size :])
        if self.has_started:
            self._call(now, self._agent.receive, link.name, payload, max(now - sent, 0.0))
        elif len(self._early) < MOST_WAITING * len(self._links):
            self._early.append((link.name, payload, sent))
        else:
            raise BadPacket(Rejection.OVERSIZED)

    def ring(self, now: float) -> None:
        self.timer_due = inf
        self._call(now, self._agent.timer)

    def _call(self, now: float, method: Callable[..., None], *arguments: object) -> None:
        self._clock = now
        self._calls += 1
        call(method, *arguments)

    # What the agent asks of it. An error here is reported as the agent's, with its traceback.

    @property
    def now(self) -> float:
        return self._clock - self._began

    def send(self, peer: str, payload: bytes, reliable: bool) -> None:
        assert self._side is not None
        edges = self._side.data.links
        if peer not in edges:
            raise ValueError(f"{peer!r} is not among this agent's peers")
        if not isinstance(payload, bytes | bytearray | memoryview):
            raise TypeError(f"a payload is bytes, not {type(payload).__name__}. For an array, use .tobytes()")
        payload = bytes(payload)
        if len(payload) > (most := longest_own_payload(edges[peer])):
            raise ValueError(f"a payload for {peer} may have {most:,} bytes, and this has {len(payload):,}")
        self._count(peer)
        kind = Kind.OWN_RELIABLE if reliable else Kind.OWN
        self._post(peer, kind, payload, self._calls)

    def _count(self, peer: str) -> None:
        if int(self.now) != self._second:
            self._second = int(self.now)
            self._sent_this_second.clear()
        self._sent_this_second[peer] += 1
        if self._sent_this_second[peer] > MOST_PER_SECOND:
            raise RuntimeError(f"an agent may send {peer} at most {MOST_PER_SECOND:,} messages in a second")
        if self._backlog(peer) >= MOST_WAITING:
            raise RuntimeError(f"{MOST_WAITING:,} messages already wait to leave for {peer}, which is the most")

    def set_timer(self, seconds: float) -> None:
        if not seconds >= 0:
            raise ValueError(f"a timer takes a number of seconds from 0 up, not {seconds!r}")
        self.timer_due = self._clock + max(float(seconds), SHORTEST_WAIT)

    def attack(self, felt: Floats) -> Floats:
        if not isinstance(self._side, TargetDriver):
            raise RuntimeError("only a target has an attacker")
        return self._side.step_attackers(felt)


class AgentPeer(DefenderPeer):
    _processor: Processor

    def __init__(self, config: PeerConfig, emit: Emit) -> None:
        super().__init__(config, emit)
        self._processor = Processor(config.step_time, least_wait=SHORTEST_WAIT)
        self._host = self._new_host()
        for name in config.data.attack_links:
            self._inputs.fail_over(name, "absent")

    def halt_for_overload(self, now: float) -> None:
        """Its host has found that a link cannot carry what the agent sends. The audit would wait behind it for ever."""
        if self.state is State.NEGOTIATING:
            self.act(now, self._halt, Cause.FAILURE)

    def _new_host(self) -> AgentHost:
        return AgentHost(self.links, self._post_own, self._backlog)

    def _backlog(self, name: str) -> int:
        return len(self.links[name].outgoing.waiting) + self._processor.waiting_for(name)

    def _post_own(self, name: str, kind: int, payload: bytes, call: int) -> None:
        self._processor.note_step((self._host, call), self.now)
        self.takeover.send(name, kind, payload)

    def post(self, name: str, kind: int, payload: Payload) -> None:
        if kind in OWN_KINDS:
            self.payload_bytes += len(payload)
            self._hold(self.links[name], kind, SENT_AT.pack(self.now) + payload)
        else:
            super().post(name, kind, payload)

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
