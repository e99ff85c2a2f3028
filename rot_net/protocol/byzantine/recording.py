"""A service's record of what it was told and what it sent, from which a replay can name a Byzantine node.

The recording wraps a state machine on both sides, and the machine knows nothing of it.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, TypeVar, cast

from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.state_machine import Send, StateMachine

Event = tuple[Any, ...]  # one of INPUTS or SENT, and then its arguments
# The methods by which a machine is told things.
INPUTS = ("start_from", "begin", "begin_link", "deliver", "relax", "fail_over", "tick")
SENT = "sent"
EVENT_BYTES = 150  # what an event takes beside its payload
_WITH_PAYLOAD = ("deliver", "relax")
Machine = TypeVar("Machine", bound=StateMachine)


class Recording:
    def __init__(self, most_bytes: int) -> None:
        self.events: list[Event] = []
        self._room = most_bytes  # The record stops when this runs out.

    def wrap_output(self, send: Send) -> Send:
        if self._room <= 0:
            return send

        def recorded(peer: str, kind: int, payload: Payload) -> None:
            if self._room > 0:
                payload = bytes(payload)
                self._room -= EVENT_BYTES + len(payload)
                self.events.append((SENT, peer, kind, payload))
            send(peer, kind, payload)

        return recorded

    def wrap_inputs(self, machine: Machine) -> Machine:
        """An object with the machine's INPUTS, and none of its state."""
        if self._room <= 0:
            return machine
        inputs = SimpleNamespace()
        for name in INPUTS:
            if method := getattr(machine, name, None):
                setattr(inputs, name, self._recorded(name, method))
        return cast(Machine, inputs)

    def _recorded(self, name: str, method: Callable[..., object]) -> Callable[..., object]:
        has_payload = name in _WITH_PAYLOAD
        has_arrays = name == "start_from"

        def recorded(*arguments: Any) -> object:
            if self._room > 0:
                self._room -= EVENT_BYTES + len(arguments[-1]) if has_payload else EVENT_BYTES
                if has_arrays:
                    self._room -= sum(column.nbytes for column in arguments)
                self.events.append((name, *arguments))
            return method(*arguments)

        return recorded
