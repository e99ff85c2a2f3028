"""What a service is to its links: events go in and messages come out, with no clock.

The same events give the same messages. So from the record of both, whoever holds the service's data can check it.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from rot_net.audit.tally import Verdict
from rot_net.methods.interface import Method
from rot_net.model.node_data import NodeData
from rot_net.model.settings import Settings
from rot_net.protocol.byzantine.liars import Liar, Message
from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.guard import Failure, call, checked
from rot_net.protocol.negotiation.messages import TICK_HEADER, Kind, raw

Event = tuple[Any, ...]  # the name of a method of StateMachine, or "sent", and then its arguments
EVENT_BYTES = 150  # what an event takes beside its payload
_PROPOSALS = (Kind.PROPOSAL, Kind.TICK, Kind.CUTS)


class StateMachine:
    def __init__(
        self,
        data: NodeData,
        method: type[Method],
        settings: Settings,
        port: Callable[[str, int, Payload], None],
        networked: bool = True,
        record_bytes: int = 0,
    ) -> None:
        self.true_data = self.data = data
        self.method = method
        self.settings = settings
        self.networked = networked
        self._port = port
        self.verdict: Verdict | None = None  # the final one
        self.links = 0.0  # in the whole network, once that is known
        self.record: list[Event] = []
        self.room = record_bytes  # The record stops when this runs out.
        self._liars: list[Liar] = []

    @property
    def rounds(self) -> int:
        raise NotImplementedError

    def deliver(self, peer: str, kind: int, payload: Payload) -> None:
        raise NotImplementedError

    def relax(self, peer: str, share: float, payload: Payload) -> bool:
        """Take a tick. Returns whether it counted."""
        raise NotImplementedError

    def on_new_data(self) -> None:
        """`data` has other utilities now."""

    def note(self, event: Event, size: int = 0) -> None:
        self.room -= EVENT_BYTES + size
        self.record.append(event)

    def set_liars(self, liars: Collection[Liar]) -> None:
        self._liars = list(liars)
        utility = self.true_data.utility
        for liar in liars:
            utility = checked(liar.utilities, call(liar.utilities, utility.copy()), len(utility))
        if not np.array_equal(utility, self.data.utility):
            self.data = replace(self.true_data, utility=utility)
            self.on_new_data()

    def send(self, peer: str, kind: int, payload: Payload) -> None:
        if self._liars and kind != Kind.EDGES:
            for message in self._lies(peer, kind, payload):
                self._put(*message)
        else:
            self._put(peer, kind, payload)

    def _put(self, peer: str, kind: int, payload: Payload) -> None:
        if self.networked:  # The step will write to its buffer again before this has arrived.
            payload = bytes(payload)
            if self.room > 0:
                self.room -= EVENT_BYTES + len(payload)
                self.record.append(("sent", peer, kind, payload))
        self._port(peer, kind, payload)

    def _lies(self, peer: str, kind: int, payload: Payload) -> list[tuple[str, int, Payload]]:
        skip = TICK_HEADER if kind == Kind.TICK else 0
        name = "proposal" if kind in _PROPOSALS else Kind(kind).name.lower()
        messages = [Message(peer, name, self.rounds, np.frombuffer(payload[skip:]).copy())]
        try:
            for liar in self._liars:
                messages = [one for message in messages for one in _several(call(liar.rewrite, message))]
            found: list[tuple[str, int, Payload]] = []
            for one in messages:
                same = one.kind == name
                values = raw(np.ascontiguousarray(one.values, np.float64).ravel())
                if one.to not in self.true_data.neighbours:
                    raise ValueError(f'"{one.to}" is not a neighbour')
                found.append((one.to, kind if same else Kind[one.kind.upper()], bytes(payload[: skip * same]) + values))
        except (KeyError, ValueError, TypeError, AttributeError) as error:
            raise Failure(f"the liar returned what is no message: {error!r}.") from error
        return found


def _several(returned: Message | Iterable[Message] | None) -> Iterable[Message]:
    return [returned] if isinstance(returned, Message) else returned or ()
