"""Makes a service Byzantine. It stands between the state machine and the links, and lets liars rewrite what passes."""

from collections.abc import Collection, Iterable

import numpy as np

from rot_net.protocol.byzantine.liars import Liar, Message
from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.guard import Failure, call, checked
from rot_net.protocol.negotiation.messages import TICK_HEADER, Kind, raw
from rot_net.protocol.negotiation.state_machine import Send, StateMachine

_PROPOSALS = (Kind.PROPOSAL, Kind.TICK, Kind.CUTS)  # A liar sees all three as a "proposal".


class Takeover:
    """With no liar, as at first, it changes nothing."""

    _machine: StateMachine

    def __init__(self, send: Send) -> None:
        self._send = send
        self._liars: list[Liar] = []

    def set_liars(self, machine: StateMachine, liars: Collection[Liar]) -> None:
        self._machine = machine
        self._liars = list(liars)
        utility = machine.true_data.utility
        for liar in liars:
            utility = checked(liar.utilities, call(liar.utilities, utility.copy()), len(utility))
        machine.act_on(utility)

    def send(self, peer: str, kind: int, payload: Payload) -> None:
        if self._liars and kind != Kind.EDGES:
            for message in self._rewritten(peer, kind, payload):
                self._send(*message)
        else:
            self._send(peer, kind, payload)

    def _rewritten(self, peer: str, kind: int, payload: Payload) -> list[tuple[str, int, Payload]]:
        header = bytes(payload[:TICK_HEADER]) if kind == Kind.TICK else b""
        name = "proposal" if kind in _PROPOSALS else Kind(kind).name.lower()
        messages = [Message(peer, name, self._machine.rounds, np.frombuffer(payload[len(header) :]).copy())]
        try:
            for liar in self._liars:
                messages = [one for message in messages for one in _several(call(liar.rewrite, message))]
            return [
                (one.to, kind, header + self._payload(one))
                if one.kind == name
                else (one.to, Kind[one.kind.upper()], self._payload(one))
                for one in messages
            ]
        except (KeyError, ValueError, TypeError, AttributeError) as error:
            raise Failure(f"the liar returned what is no message: {error!r}.") from error

    def _payload(self, message: Message) -> bytes:
        if message.to not in self._machine.true_data.neighbours:
            raise ValueError(f'"{message.to}" is not a neighbour')
        return bytes(raw(np.ascontiguousarray(message.values, np.float64).ravel()))


def _several(returned: Message | Iterable[Message] | None) -> Iterable[Message]:
    return [returned] if isinstance(returned, Message) else returned or ()
