"""The interface of a method that owns its messages. docs/own-messages.md describes it."""

from typing import Any, Protocol

from rot_net.jit import Floats
from rot_net.methods.interface import Method, Step
from rot_net.model.node_data import Spans, spans


class Host(Protocol):
    """What a service does for its agent."""

    @property
    def now(self) -> float: ...

    def send(self, peer: str, payload: bytes, reliable: bool) -> None: ...

    def set_timer(self, seconds: float) -> None: ...

    def attack(self, felt: Floats) -> Floats: ...


class Agent(Step):
    """A source or a target that reacts to messages and to its timer, with no rounds. Write the first four methods."""

    _host: Host | None = None

    def start(self) -> None:
        """The negotiation begins. If a service restarts, every service gets a new agent, which starts in turn."""

    def receive(self, peer: str, payload: bytes, age: float) -> None:
        """A message has come, `age` seconds after it was sent."""

    def timer(self) -> None:
        """The time that `set_timer` was given has passed."""

    def offer(self) -> Any:
        """For the audit. A source gives its amounts and its prices, and a target its amounts: one for each edge."""
        raise NotImplementedError

    @property
    def peers(self) -> Spans:
        """Each neighbour, and the slice of this service's edges that it shares."""
        return spans(self.data.links)

    @property
    def now(self) -> float:
        """Seconds since `start`."""
        return self._started().now

    def send(self, peer: str, payload: bytes, *, reliable: bool = False) -> None:
        """Reliable messages arrive once each, and in order. Any other may be lost, doubled or overtaken."""
        self._started().send(peer, payload, reliable)

    def set_timer(self, seconds: float) -> None:
        """Have `timer` called once, so long from now. It replaces a timer that is running."""
        self._started().set_timer(seconds)

    def attack(self, felt: Floats) -> Floats:
        """In a target: take one step of the method's attacker, on the edges `data.attacked`, and get its answer."""
        return self._started().attack(felt)

    def _started(self) -> Host:
        if self._host is None:
            raise RuntimeError("an agent has no network before `start`, so do this there")
        return self._host


def owns_messages(method: type[Method]) -> bool:
    return issubclass(method.source, Agent)
