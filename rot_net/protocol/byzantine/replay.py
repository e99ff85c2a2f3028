"""Names a Byzantine node. A holder of the whole topology checks a service's record against that service's data.

A service's record lists what it was told and what it sent. Playing the first on its true data must give the second.
That holds for an honest service whatever the network or its neighbours did, so none is ever accused.
"""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from rot_net.audit.records import DataEvidence
from rot_net.methods.interface import Method
from rot_net.model.game import Game
from rot_net.model.node_data import PartyData
from rot_net.model.settings import Settings
from rot_net.protocol.byzantine.recording import INPUTS, SENT, Event
from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.attacker import AttackerMachine
from rot_net.protocol.negotiation.guard import Failure
from rot_net.protocol.negotiation.messages import Dispute, Kind
from rot_net.protocol.negotiation.negotiator import Negotiator
from rot_net.protocol.negotiation.state_machine import Setup, StateMachine

_WORDS: dict[int, str] = {
    Kind.TICK: "proposal",
    Kind.CUTS: "proposal",
    Kind.EDGES: "choice of edges",
    Kind.WAVE: "census",
}


def _alike(kind: int, said: bytes, due: Payload) -> bool:
    """Another processor may round differently."""
    if said == due or len(said) != len(due) or kind == Kind.EDGES:
        return said == due
    one = np.frombuffer(said)
    other = np.frombuffer(due)
    scale = np.abs(other).max(where=np.abs(other) < 1e90, initial=0.0)
    with np.errstate(all="ignore"):
        return bool((np.abs(one - other) <= 1e-7 * np.abs(other) + 1e-12 * scale).all())


class ReplayChecker:
    def __init__(self, game: Game, parts: list[PartyData], settings: Settings, method: type[Method] | None) -> None:
        """`method` is None if records cannot be checked: a user's own may be random, and noise is secret."""
        self.game = game
        self.method = method
        self._data = {data.name: data for data in parts}
        self._settings = settings

    def examine(self, name: str, record: Sequence[Event]) -> DataEvidence | None:
        """The first message that does not follow from the service's data."""
        assert self.method is not None
        replay = _Replay(self._data[name], self.method, self._settings)
        for event in record:
            try:
                flaw = replay.play(event)
            except (TypeError, ValueError, KeyError, AttributeError, AssertionError, IndexError):
                flaw = _Flaw("showed a record that makes no sense", replay.machine.rounds)
            if flaw:
                return DataEvidence(accused=name, round=flaw.round, what=f"{name} {flaw.what}")
        return None


class _Flaw(NamedTuple):
    what: str
    round: int


class _Due(NamedTuple):
    """A message that an honest service would send next."""

    peer: str
    kind: int
    payload: bytes
    round: int


class _Replay:
    """An honest copy of one service, which is told what that service's record says that it was."""

    def __init__(self, data: PartyData, method: type[Method], settings: Settings) -> None:
        self._due = deque[_Due]()
        kind = AttackerMachine if data.role == "attacker" else Negotiator
        self.machine: StateMachine = kind(data, Setup(method, settings, self._expect))

    def _expect(self, peer: str, kind: int, payload: Payload) -> None:
        self._due.append(_Due(peer, kind, bytes(payload), self.machine.rounds))

    def play(self, event: Event) -> _Flaw | None:
        action, *arguments = event
        if action == SENT:
            return self._compare(*arguments)
        if self._due:
            return _Flaw(f"kept back a message for {self._due[0].peer}", self._due[0].round)
        if action in INPUTS:
            with suppress(Dispute, Failure):  # The service stopped at the same point.
                getattr(self.machine, action)(*arguments)
        return None

    def _compare(self, peer: str, kind: int, payload: Payload) -> _Flaw | None:
        word = _WORDS.get(kind, Kind(kind).name.lower())
        if not self._due or (self._due[0].peer, self._due[0].kind) != (peer, kind):
            return _Flaw(f"sent {peer} a {word} that was not due", self.machine.rounds)
        due = self._due.popleft()
        if not _alike(kind, bytes(payload), due.payload):
            return _Flaw(f"sent {peer} a {word} that does not follow from its data", due.round)
        return None
