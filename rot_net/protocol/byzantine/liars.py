"""Byzantine behaviour: the interface for a researcher's own attack, and the built-in lies, which use it too.

A `Takeover` makes a service Byzantine. It stands between the state machine and the links, and rewrites what passes.
`LinkHooks` do the same on single links, beyond the service's record, so that no service is accused of it.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from random import Random

import numpy as np

from rot_net.audit.tally import Action, Tally, Verdict
from rot_net.jit import Floats
from rot_net.model.node_data import NodeData, PartyData
from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.guard import Failure, call, checked
from rot_net.protocol.negotiation.messages import OWN_KINDS, TICK_HEADER, Kind, longest_own_payload, raw
from rot_net.protocol.negotiation.state_machine import Send, StateMachine

_FIELDS = {"tally": Tally._fields, "verdict": Verdict._fields, "accept": (*Verdict._fields, "last")}


@dataclass
class Message:
    """One message on its way out. A tally's or verdict's numbers also go by name: message["bound"].

    Only an agent knows what its bytes mean, so the `values` of its messages are those bytes, as uint8.
    """

    to: str
    kind: str  # proposal, welcome, declaration, plan, tally, verdict, accept, wave, terms, own or own_reliable
    round: int
    values: Floats

    @property
    def payload(self) -> bytes:
        return np.asarray(self.values).tobytes()

    @payload.setter
    def payload(self, payload: bytes) -> None:
        self.values = _values(Kind[self.kind.upper()], payload)

    def __getitem__(self, name: str) -> float:
        return float(self.values[_FIELDS[self.kind].index(name)])

    def __setitem__(self, name: str, value: float) -> None:
        self.values[_FIELDS[self.kind].index(name)] = value


def _values(kind: int, payload: Payload) -> Floats:
    return np.frombuffer(payload, np.uint8 if kind in OWN_KINDS else np.float64).copy()  # type: ignore[return-value]


class Liar:
    """Takes over one service, or one link. `data` is the sender's true data, and `random` follows the run's seed."""

    def __init__(self, data: NodeData, random: Random) -> None:
        self.data = data
        self.random = random
        self._entropy = random.getstate()[1]  # To draw a seed would change what `random` gives next.

    @cached_property
    def rng(self) -> np.random.Generator:
        """NumPy's generator. It follows the run's seed, and differs between services and between links."""
        return np.random.default_rng(self._entropy)

    def rewrite(self, message: Message) -> Message | Iterable[Message] | None:
        """What goes out in this message's place: it, changed or not, or several, or with None nothing."""
        return message

    def utilities(self, true: Floats) -> Floats:
        """The utilities that the service acts on."""
        return true


class Noise(Liar):
    def rewrite(self, message: Message) -> Message:
        if message.kind == "proposal":
            size = float(self.data.size.max(initial=1.0))
            message.values[:] = [self.random.uniform(-size, size) for _ in message.values]
        return message


class Stubborn(Liar):
    def __init__(self, data: NodeData, random: Random) -> None:
        super().__init__(data, random)
        self._first: dict[str, Floats] = {}

    def rewrite(self, message: Message) -> Message:
        if message.kind != "proposal" or not len(message.values):
            return message
        return replace(
            message, values=np.resize(self._first.setdefault(message.to, message.values), len(message.values))
        )


class Inflate(Liar):
    by = 2.0

    def utilities(self, true: Floats) -> Floats:
        return self.by * true

    def rewrite(self, message: Message) -> Message:
        if self.data.role == "attacker":  # It has no utilities, so it overstates its cuts.
            message.values *= self.by
        return message


class FalseTally(Liar):
    """It pads the value and the bound alike, and hides every objection below it."""

    def __init__(self, data: NodeData, random: Random) -> None:
        super().__init__(data, random)
        self._misled: set[str] = set()  # It tells these that it accepts the padded verdict.

    def rewrite(self, message: Message) -> Message:
        if message.kind == "tally":
            padding = 0.05 * message["gross"] + 1.0
            message["utility"] += padding
            message["bound"] += padding
            message["regret"] = message["objection"] = 0.0
            message.values[len(Tally._fields) :] = 0.0
        elif message.kind == "verdict" or (message.kind == "accept" and message.to in self._misled):
            self._misled.add(message.to)
            for name in ("value", "bound"):
                message[name] += 0.01 * message["scale"]
        return message


class FalseVerdict(Liar):
    """It calls the plan solved or gives a wild step, and now and then tells a partner to stop unasked."""

    def rewrite(self, message: Message) -> list[Message]:
        if message.kind == "verdict" and self.random.random() < 0.3:
            message["action"], message["eta"] = Action.RESTART, 1e9 * message["eta"]
        elif message.kind == "verdict":
            message["action"], message["value"], message["violation"] = Action.SOLVED, message["bound"], 0.0
            message["best"] = 1.0
        elif message.kind == "proposal" and message.round % 8 == 0:
            stop = Verdict(Action.SOLVED, 1.0, 1, best=1, rounds=message.round, bound=0.0)
            return [message, replace(message, kind="verdict", values=np.array(stop, np.float64))]
        return [message]


LIES: dict[str, type[Liar]] = {
    "noise": Noise,
    "stubborn": Stubborn,
    "inflate": Inflate,
    "false-tally": FalseTally,
    "false-verdict": FalseVerdict,
}


def built_in_liar(how: str, by: float, data: NodeData, random: Random) -> Liar:
    liar = LIES[how](data, random)
    if isinstance(liar, Inflate):
        liar.by = by
    return liar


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
            for message in _rewritten(self._liars, self._machine, peer, kind, payload):
                self._send(*message)
        else:
            self._send(peer, kind, payload)


class LinkHooks:
    """A liar on each of some links that leave a service. It sees each message once, before the link's faults."""

    def __init__(self, send: Send, machine: Callable[[], StateMachine]) -> None:
        self.hooks: Mapping[str, Liar] = {}  # by the receiver
        self.kinds: Collection[int] = frozenset(Kind) - {Kind.EDGES}  # that the hooks see
        self._send = send
        self._machine = machine

    def send(self, peer: str, kind: int, payload: Payload) -> None:
        if peer not in self.hooks or kind not in self.kinds:
            self._send(peer, kind, payload)
            return
        for receiver, new_kind, new_payload in _rewritten([self.hooks[peer]], self._machine(), peer, kind, payload):
            if receiver != peer:
                raise Failure(f"the hook on the link to {peer} returned a message for {receiver}.")
            self._send(peer, new_kind, new_payload)


def _rewritten(
    liars: Iterable[Liar], machine: StateMachine, peer: str, kind: int, payload: Payload
) -> list[tuple[str, int, Payload]]:
    header = bytes(payload[:TICK_HEADER]) if kind == Kind.TICK else b""
    name = "proposal" if kind in _PROPOSALS else Kind(kind).name.lower()
    messages = [Message(peer, name, machine.rounds, _values(kind, payload[len(header) :]))]
    data = machine.true_data
    try:
        for liar in liars:
            messages = [one for message in messages for one in _several(call(liar.rewrite, message))]
        return [
            (one.to, kind, header + _payload(one, data))
            if one.kind == name
            else (one.to, Kind[one.kind.upper()], _payload(one, data))
            for one in messages
        ]
    except (KeyError, ValueError, TypeError, AttributeError) as error:
        raise Failure(f"the liar returned what is no message: {error!r}.") from error


def _payload(message: Message, data: PartyData) -> bytes:
    if message.to not in data.neighbours:
        raise ValueError(f'"{message.to}" is not a neighbour')
    if Kind[message.kind.upper()] not in OWN_KINDS:
        return bytes(raw(np.ascontiguousarray(message.values, np.float64).ravel()))
    payload = message.payload
    if len(payload) > (most := longest_own_payload(data.links.get(message.to, 0))):
        raise ValueError(f"a payload for {message.to} may have {most:,} bytes, and this has {len(payload):,}")
    return payload


def _several(returned: Message | Iterable[Message] | None) -> Iterable[Message]:
    return [returned] if isinstance(returned, Message) else returned or ()
