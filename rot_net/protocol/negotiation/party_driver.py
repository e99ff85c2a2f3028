"""A party's part in the rounds: it drives a step for the edges that come in, and one for those that go out.

What the two send each other never leaves the service. A link may have edges both ways. In each round it then carries a
proposal and after that an answer, in each direction, so their order tells them apart. In free pacing one tick has both.
"""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rot_net.audit.exchange import Statement
from rot_net.audit.referee import Referee
from rot_net.audit.tally import Action, Census, Verdict, total
from rot_net.jit import Floats
from rot_net.model.node_data import NodeData, PartyData
from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.consensus_driver import ConsensusDriver
from rot_net.protocol.negotiation.driver import StepDriver
from rot_net.protocol.negotiation.messages import TICK, TICK_HEADER
from rot_net.protocol.negotiation.state_machine import Setup
from rot_net.protocol.negotiation.tasks import Expect, Returned, Script


class PartyDriver:
    def __init__(self, data: PartyData, setup: Setup, new_driver: Callable[[NodeData, Setup], StepDriver]) -> None:
        self.data = data
        self.traits = setup.method
        self._setup = setup
        self._send = setup.send
        self._within: defaultdict[int, deque[Payload]] = defaultdict(deque)  # by kind of message
        self._ticks: dict[str, bytes] = {}  # that are being put together
        self._has_one_side = len(data.sides) == 1  # Its scripts then need no interleaving, which would cost time.
        inner = setup if self._has_one_side else replace(setup, send=self._route)
        self.drivers = [new_driver(side, inner) for side in data.sides]
        self._outgoing = self.drivers[0]
        self._incoming = self.drivers[-1]

    @property
    def rounds(self) -> int:
        return self._incoming.rounds

    @rounds.setter
    def rounds(self, count: int) -> None:
        for driver in self.drivers:
            driver.rounds = count

    @property
    def can_step(self) -> bool:
        """The edges that go out are the last to restart."""
        return self._outgoing.restarts > 0

    def begin(self) -> None:
        """A new epoch."""
        self._within.clear()
        for driver in self.drivers:
            driver.begin()

    def census(self) -> list[Census]:
        return [terms for driver in reversed(self.drivers) for terms in driver.census()]

    def new_referee(self, census: Census) -> Referee:
        return Referee(self._setup.settings, self.traits, census, self._setup.networked)

    def objection(self, statement: Statement, verdict: Verdict) -> str | None:
        """Why this party cannot accept a verdict. It rests on no other party's numbers."""
        if verdict.rounding or verdict.action == Action.ROUNDED:
            return "no rounding is due"
        return statement.objection(verdict, self._setup.settings.tol) if verdict.action == Action.SOLVED else None

    def set_utility(self, utility: Floats) -> None:
        for driver, part in zip(self.drivers, self.data.by_side(utility), strict=True):
            driver.set_utility(part)

    def restart(self, verdict: Verdict) -> Script[None]:
        for driver in reversed(self.drivers):
            yield from self._finish(driver.restart(verdict))

    # Lockstep

    def play(self, rounds: int) -> Script[None]:
        return self._incoming.play(rounds) if self._has_one_side else self._play_both(rounds)

    def _play_both(self, rounds: int) -> Script[None]:
        for _ in range(rounds):
            proposing = self._incoming.play(1)
            answers = next(proposing)
            yield from self._finish(self._outgoing.play(1))
            yield from self._finish(proposing, answers)

    def audit(self) -> Script[Statement]:
        return self._incoming.audit() if self._has_one_side else self._audit_both()

    def _audit_both(self) -> Script[Statement]:
        settling = self._incoming.audit()
        declaring = self._outgoing.audit()
        declarations = next(settling)
        requests = next(declaring)
        plans = declaring.send((yield from self._receive(requests)))
        incoming = yield from self._finish(settling, declarations)
        outgoing = yield from self._finish(declaring, plans)
        own = total([incoming.terms[0], outgoing.terms[0]])
        edges = np.concatenate([side.share["price"][0] for side in (outgoing, incoming)])
        prices = np.concatenate([side.share["price"][1] for side in (outgoing, incoming)])
        return Statement([own, *incoming.terms[1:]], incoming.share | outgoing.share | {"price": (edges, prices)})

    # Free pacing

    def tick(self, steps: bool) -> None:
        """An agent acts by itself, so for it a tick only counts a round."""
        for driver in reversed(self.drivers):
            if steps:
                driver.advance()
            else:
                driver.rounds += 1
            driver.record_round()
        for peer, tick in self._ticks.items():
            if peer == self.data.name:
                self.relax(peer, 1.0, tick)
            else:
                self._send(peer, TICK, tick)
        self._ticks.clear()

    def relax(self, peer: str, share: float, payload: Payload) -> bool:
        """Move the inboxes towards a tick. What the sender has coming in, this party has going out."""
        if self._has_one_side or peer not in self._outgoing.data.links:
            return self._incoming.relax(peer, share, payload)
        if peer not in self._incoming.data.links:
            return self._outgoing.relax(peer, share, payload)
        middle = TICK_HEADER + self._outgoing.proposals.lengths[peer]
        rest = bytes(payload[:TICK_HEADER]) + bytes(payload[middle:])
        return self._outgoing.relax(peer, share, payload[:middle]) and self._incoming.relax(peer, share, rest)

    # Between its two sides

    def _route(self, peer: str, kind: int, payload: Payload) -> None:
        if kind == TICK:
            self._ticks[peer] = self._ticks.get(peer, bytes(payload[:TICK_HEADER])) + bytes(payload[TICK_HEADER:])
        elif peer == self.data.name:
            self._within[kind].append(bytes(payload))
        else:
            self._send(peer, kind, payload)

    def _receive(self, expect: Expect) -> Script[dict[str, Payload]]:
        """The other side has always sent its part by now."""
        name = self.data.name
        if name not in expect.lengths:
            return (yield expect)
        payloads = yield expect._replace(lengths={peer: n for peer, n in expect.lengths.items() if peer != name})
        return payloads | {name: self._within[expect.kind].popleft()}

    def _finish(self, script: Script[Returned], waits_for: Expect | None = None) -> Script[Returned]:
        """Run one side's script to its end. It may have begun already."""
        try:
            expect = waits_for or next(script)
            while True:
                expect = script.send((yield from self._receive(expect)))
        except StopIteration as end:
            returned: Returned = end.value
            return returned


Driver = PartyDriver | ConsensusDriver
