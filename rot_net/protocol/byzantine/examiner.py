"""What a holder of the whole topology can check: a result against the game, and a service's record against its data.

A service's record lists what it was told and what it sent. Playing the first on its true data must give the second.
That holds for an honest service whatever the network or its neighbours did, so none is ever accused.
"""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from rot_net.audit.result import Row
from rot_net.methods.interface import Method
from rot_net.model.game import Game
from rot_net.model.node_data import NodeData
from rot_net.model.settings import Settings
from rot_net.model.split import split
from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.follower import Follower
from rot_net.protocol.negotiation.guard import Failure
from rot_net.protocol.negotiation.messages import Dispute, Kind
from rot_net.protocol.negotiation.negotiator import Negotiator
from rot_net.protocol.negotiation.state_machine import Event, StateMachine

EVENTS = ("begin", "begin_link", "deliver", "relax", "stand_in", "tick")
_WORDS = {Kind.TICK: "proposal", Kind.CUTS: "proposal", Kind.EDGES: "choice of edges", Kind.WAVE: "census"}


def _alike(kind: int, said: bytes, due: Payload) -> bool:
    """Another processor may round differently."""
    if said == due or len(said) != len(due) or kind == Kind.EDGES:
        return said == due
    one = np.frombuffer(said)
    other = np.frombuffer(due)
    scale = np.abs(other).max(where=np.abs(other) < 1e90, initial=0.0)
    with np.errstate(all="ignore"):
        return bool((np.abs(one - other) <= 1e-7 * np.abs(other) + 1e-12 * scale).all())


class Examiner:
    def __init__(self, game: Game, services: int, settings: Settings, method: type[Method] | None) -> None:
        """`method` is None if records cannot be checked: a user's own may be random, and noise is secret."""
        self.game = game
        self._services = services
        self._settings = settings
        self.method = method

    @cached_property
    def _data(self) -> dict[str, NodeData]:
        return {data.name: data for data in split(self.game, self._services)}

    def examine(self, name: str, record: Sequence[Event]) -> Row | None:
        """The first message that does not follow from the service's data, as evidence."""
        assert self.method is not None
        data = self._data[name]
        due = deque[tuple[str, int, Payload, int]]()
        machine: StateMachine = (Follower if data.role == "attacker" else Negotiator)(
            data, self.method, self._settings, lambda to, kind, payload: due.append((to, kind, payload, machine.rounds))
        )

        def caught(what: str, rounds: int) -> Row:
            return {"kind": "data", "accused": name, "by": "observer", "round": rounds, "what": f"{name} {what}"}

        for action, *arguments in record:
            try:
                if action == "sent":
                    peer, kind, payload = arguments
                    word = _WORDS.get(kind, Kind(kind).name.lower())
                    if not due or due[0][:2] != (peer, kind):
                        return caught(f"sent {peer} a {word} that was not due", machine.rounds)
                    *_, expected, rounds = due.popleft()
                    if not _alike(kind, bytes(payload), expected):
                        return caught(f"sent {peer} a {word} that does not follow from its data", rounds)
                elif due:
                    return caught(f"kept back a message for {due[0][0]}", due[0][3])
                elif action in EVENTS:
                    with suppress(Dispute, Failure):  # The service stopped at the same point.
                        getattr(machine, action)(*arguments)
            except (TypeError, ValueError, KeyError, AttributeError, AssertionError, IndexError):
                return caught("showed a record that makes no sense", machine.rounds)
        return None
