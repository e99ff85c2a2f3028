"""A hub's side of the rounds: a target's side for the edges that come in, and a source's for those that go out.

What the two send each other never leaves the service. A link between two hubs may have edges both ways. In each round
it then carries a proposal and after that an answer, in each direction, so their order tells them apart.
"""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rot_net.audit.exchange import Statement
from rot_net.audit.tally import Census, Verdict, total
from rot_net.jit import Floats
from rot_net.model.node_data import Halves, NodeData
from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.driver import StepDriver
from rot_net.protocol.negotiation.source_driver import SourceDriver
from rot_net.protocol.negotiation.state_machine import Setup
from rot_net.protocol.negotiation.target_driver import TargetDriver
from rot_net.protocol.negotiation.tasks import Expect, Returned, Script


class PartyDriver(StepDriver):
    """It works in lockstep only."""

    def __init__(
        self, data: NodeData, halves: Halves, setup: Setup, target_side: Callable[[NodeData, Setup], TargetDriver]
    ) -> None:
        super().__init__(data, setup)
        self._within: defaultdict[int, deque[Payload]] = defaultdict(deque)  # by kind of message
        inner = replace(setup, send=self._route)
        self._outgoing = SourceDriver(halves.outgoing, inner)
        self._incoming = target_side(halves.incoming, inner)

    def _route(self, peer: str, kind: int, payload: Payload) -> None:
        if peer == self.data.name:
            self._within[kind].append(bytes(payload))
        else:
            self.send(peer, kind, payload)

    def _receive(self, expect: Expect) -> Script[dict[str, Payload]]:
        """The other half has always sent its part by now."""
        name = self.data.name
        if name not in expect.lengths:
            return (yield expect)
        payloads = yield expect._replace(lengths={peer: n for peer, n in expect.lengths.items() if peer != name})
        return payloads | {name: self._within[expect.kind].popleft()}

    def _finish(self, script: Script[Returned], waits_for: Expect | None = None) -> Script[Returned]:
        """Run one half's script to its end. It may have begun already."""
        try:
            expect = waits_for or next(script)
            while True:
                expect = script.send((yield from self._receive(expect)))
        except StopIteration as end:
            returned: Returned = end.value
            return returned

    def halves(self) -> list[StepDriver]:
        return [self._outgoing, self._incoming]

    def begin(self) -> None:
        self._within.clear()
        self._outgoing.begin()
        self._incoming.begin()

    def census(self) -> list[Census]:
        return self._incoming.census() + self._outgoing.census()

    def set_utility(self, utility: Floats) -> None:
        outgoing = len(self._outgoing.data.edges)
        self._outgoing.set_utility(utility[:outgoing])
        self._incoming.set_utility(utility[outgoing:])

    def restart(self, verdict: Verdict) -> Script[None]:
        self._incoming.rounds = self.rounds
        self._outgoing.rounds = self.rounds
        yield from self._finish(self._incoming.restart(verdict))
        yield from self._finish(self._outgoing.restart(verdict))

    def play(self, rounds: int) -> Script[None]:
        for _ in range(rounds):
            proposing = self._incoming.play(1)
            self.rounds += 1
            answers = next(proposing)
            yield from self._finish(self._outgoing.play(1))
            yield from self._finish(proposing, answers)

    def audit(self) -> Script[Statement]:
        settling = self._incoming.audit()
        declaring = self._outgoing.audit()
        declarations = next(settling)
        requests = next(declaring)
        plans = declaring.send((yield from self._receive(requests)))
        incoming = yield from self._finish(settling, declarations)
        outgoing = yield from self._finish(declaring, plans)
        own = total([incoming.terms[0], outgoing.terms[0]])
        edges = np.concatenate([half.share["price"][0] for half in (outgoing, incoming)])
        prices = np.concatenate([half.share["price"][1] for half in (outgoing, incoming)])
        return Statement([own, *incoming.terms[1:]], incoming.share | outgoing.share | {"price": (edges, prices)})
