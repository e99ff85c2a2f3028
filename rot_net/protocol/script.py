"""The negotiation, as the script that one service follows.

A script is a generator. It sends through a `Port`, which delivers in order and without loss, and it
yields an `Expect` to wait. It sees no clock, so in lockstep its numbers cannot depend on the network.

First the services elect a spanning tree, with the census climbing it. Then they alternate rounds and
audits until a verdict is final. In lockstep an audit falls between two rounds, and its verdict applies
to the very round that it judged. In free pacing the script only audits, and the steps run beside it.
"""

from collections.abc import Collection, Generator, Mapping
from struct import pack
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np

from rot_net.audit.referee import Referee
from rot_net.audit.tally import Action, Census, Tally, Verdict, merge, merged_length
from rot_net.methods.splitting.steps import Attacker, Party, Source
from rot_net.methods.splitting.target import Target
from rot_net.model.jit import Floats
from rot_net.model.settings import Settings
from rot_net.protocol.audit_log import AuditLog
from rot_net.protocol.wire import Kind, Payload, number


class Expect(NamedTuple):
    """Wait for a message from each of these neighbours, of the given kind and number of bytes."""

    messages: Mapping[str, tuple[int, int]]
    any_one: bool = False  # the first to come will do
    steps: int = 0  # in free pacing: wait instead until the party has made this many steps


class Port(Protocol):
    def send(self, peer: str, kind: int, payload: Payload) -> None: ...


Returned = TypeVar("Returned")
Script = Generator[Expect, dict[str, Payload], Returned]

VERDICT_BYTES = 8 * len(Verdict._fields)
WAVE_BYTES = 8 * (2 + merged_length(Census))
TALLY_BYTES = 8 * merged_length(Tally)
TICKS_PER_ROUND = 3
_OUT, _BACK, _HOME = range(3)  # the three passes of an election's wave


def _packed(numbers: Collection[float]) -> bytes:
    return pack(f"<{len(numbers)}d", *numbers)


def _numbers(payload: Payload) -> list[float]:
    return np.frombuffer(payload).tolist()  # type: ignore[no-any-return]


def raw(array: Any) -> memoryview:
    return memoryview(array.view(np.uint8))


class Negotiation:
    """One service's part in one epoch. A restart or a loss starts a new one, with the same party."""

    def __init__(self, party: Party, settings: Settings, port: Port, audit_log: AuditLog, epoch: int = 0) -> None:
        self.party, self.settings, self.port, self.audit_log, self.epoch = party, settings, port, audit_log, epoch
        self.peers = [peer for peer in party.part.neighbours if peer not in party.lost]
        self.parent: str | None = None
        self.children: list[str] = []
        self.era = 0  # how many times η has been set; 0 until the party can step
        self._root = float(number(party.part.name))
        self._referee: Referee | None = None
        self._audits = 0

    def run(self) -> Script[Verdict]:
        verdict = yield from self._elect()
        free = self.settings.pacing == "free"
        party = self.party
        party.rounds = int(verdict.rounds)
        while not verdict.final:
            if verdict.action == Action.RESTART:
                if free and self.era:
                    party.retune(verdict.eta)
                else:
                    yield from self._seat(verdict)
                self.era += 1
            if free:
                yield Expect({}, steps=party.rounds + int(verdict.next_rounds))
            else:
                yield from self._rounds(int(verdict.next_rounds))
            verdict = yield from self._audit()
        return verdict

    def _elect(self) -> Script[Verdict]:
        """Echo with extinction. Each service starts a wave, and only the lowest number's comes home.

        A service passes a better wave on to all but the neighbour that it came from, and answers that
        one when all the others have spoken. The answer carries the census of its subtree.
        """
        own = self.party.census()
        anyone = dict.fromkeys(self.peers, (Kind.WAVE, WAVE_BYTES))
        while True:
            waiting = {peer for peer in self.peers if peer != self.parent}
            counts: list[list[float]] = []
            self.children = []
            self._send_all(
                [peer for peer in self.peers if peer in waiting], Kind.WAVE, [self._root, _OUT, *merge(own, [])]
            )
            answered = False
            while True:
                if not waiting and not answered:
                    answered, census = True, merge(own, counts)
                    if self.parent is None:
                        self._referee = Referee(self.settings, Census(*census[: len(own)]))
                        return self._spread(self._referee.opening())
                    self._send_all([self.parent], Kind.WAVE, [self._root, _BACK, *census])
                [(peer, payload)] = (yield Expect(anyone, any_one=True)).items()
                root, wave, *census = _numbers(payload)
                if wave == _HOME:
                    return self._spread(Verdict(*census[: len(Verdict._fields)]))
                if root < self._root:
                    self._root, self.parent = root, peer
                    break
                if root == self._root:
                    waiting.discard(peer)
                    if wave == _BACK:
                        self.children.append(peer)
                        counts.append(census)

    def _spread(self, opening: Verdict) -> Verdict:
        """End the election, with a last wave that carries the first verdict down the tree."""
        padding = [0.0] * (merged_length(Census) - len(opening))
        self._send_all(self.children, Kind.WAVE, [self._root, _HOME, *opening, *padding])
        return opening

    def _seat(self, verdict: Verdict) -> Script[None]:
        party = self.party
        if isinstance(party, Target):
            party.steps_per_round = TICKS_PER_ROUND if self.settings.pacing == "free" else 1
            in_play = party.choose(verdict.margin)
            for peer, mask in party.masks(in_play).items():
                self.port.send(peer, Kind.SEATING, raw(np.packbits(mask)))
            party.seat(in_play, verdict.eta)
            return
        counts = party.part.links
        masks = yield Expect({peer: (Kind.SEATING, (counts[peer] + 7) // 8) for peer in self.peers})
        in_play = np.zeros(len(party.part.node), np.bool_)
        for peer, bits in masks.items():
            in_play[party.all_spans[peer]] = np.unpackbits(np.frombuffer(bits, np.uint8), count=counts[peer])
        party.seat(in_play, verdict.eta)

    def _rounds(self, count: int) -> Script[None]:
        """Targets propose; sources and attackers answer."""
        party, send, kind = self.party, self.port.send, int(Kind.PROPOSAL)
        inboxes = {peer: raw(party.inbox[span]) for peer, span in party.spans.items()}
        outboxes = [(peer, raw(party.outbox[span])) for peer, span in party.spans.items()]
        proposals = Expect({peer: (kind, len(view)) for peer, view in inboxes.items()})
        leads = isinstance(party, Target)
        for turn in range(2 * count):
            if turn % 2 == leads:
                for peer, payload in (yield proposals).items():
                    inboxes[peer][:] = payload
            else:
                party.step()
                for peer, view in outboxes:
                    send(peer, kind, view)

    def _audit(self) -> Script[Verdict]:
        party = self.party
        if isinstance(party, Target):
            self._send_each(Kind.WELCOME, party.welcome())
            declared = yield from self._arrays(Kind.DECLARATION, party.declared_lengths())
            self._send_each(Kind.PLAN, party.settle(declared))
            tally = party.tally()
        else:
            assert isinstance(party, Source | Attacker)
            lengths = {peer: span.stop - span.start for peer, span in party.spans.items()}
            if isinstance(party, Source):
                self._send_each(Kind.DECLARATION, party.declare((yield from self._arrays(Kind.WELCOME, lengths))))
            else:
                self._send_each(Kind.DECLARATION, party.declare())
            tally = party.tally((yield from self._arrays(Kind.PLAN, lengths)))
        self._audits += 1
        self.audit_log.open((self.epoch, self._audits, int(self._root)), party.share)

        below = yield Expect(dict.fromkeys(self.children, (Kind.TALLY, TALLY_BYTES)))
        sums = merge(tally, [_numbers(payload) for payload in below.values()])
        if self._referee is not None:
            verdict = self._referee.judge(Tally(*sums[: len(tally)]))
        else:
            assert self.parent is not None
            self._send_all([self.parent], Kind.TALLY, sums)
            verdict = Verdict(*_numbers((yield Expect({self.parent: (Kind.VERDICT, VERDICT_BYTES)}))[self.parent]))
        self.audit_log.close(verdict, is_root=self.parent is None)
        self._send_all(self.children, Kind.VERDICT, verdict)
        return verdict

    def _arrays(self, kind: Kind, lengths: Mapping[str, int]) -> Script[dict[str, Floats]]:
        payloads = yield Expect({peer: (kind, 8 * length) for peer, length in lengths.items()})
        return {peer: np.frombuffer(payload) for peer, payload in payloads.items()}

    def _send_all(self, peers: list[str], kind: Kind, numbers: Collection[float]) -> None:
        payload = _packed(numbers)
        for peer in peers:
            self.port.send(peer, kind, payload)

    def _send_each(self, kind: Kind, arrays: Mapping[str, Floats]) -> None:
        for peer, array in arrays.items():
            self.port.send(peer, kind, raw(array))
