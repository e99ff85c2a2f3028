"""Algorithm 1 of Hughes and Chen, with its misprints corrected: see docs/method.md.

Targets and sources send their amounts, and both ends of an edge keep the average π and the price α.
The attacker answers π(k) with its best response, which the target uses at once. The target's first step
only opens the exchange, since π(1) needs the sources' first offers.
"""

import numpy as np

from rot_net.game import audit
from rot_net.game.jit import Floats
from rot_net.game.parties import Attacker, Source, Target


class _Consensus:
    """π and α on a party's edges: equations (24) and (25)."""

    def __init__(self, edges: int) -> None:
        self.plan, self.price_over_eta = np.zeros(edges), np.zeros(edges)

    def update(self, requests: Floats, offers: Floats) -> None:
        self.plan = 0.5 * (requests + offers)
        self.price_over_eta += 0.5 * (requests - offers)


class PaperSource(Source):
    def _steps(self, size: Floats) -> Floats:
        return np.full(len(size), self.eta)

    def _bind(self) -> None:
        self._consensus, self._opened = _Consensus(len(self.playing)), False
        super()._bind()

    def step(self) -> None:
        """Equation (23)."""
        if self._opened:
            self._consensus.update(self.inbox, self.own_by_link())
        self._opened = True
        self.inbox[:] = self._consensus.plan + self._consensus.price_over_eta
        super().step()
        self.outbox[:] = self.own_by_link()

    def _prices_of(self, offers: Floats) -> Floats:
        return self.eta * (self.inbox - offers)


class PaperAttacker(Attacker):
    def step(self) -> None:
        """Equation (20)."""
        self.rounds += 1
        self.outbox[:] = self.best_response(self.inbox)
        self.own[:] = self.outbox[self.slot]


class PaperTarget(Target):
    def _steps(self, size: Floats) -> Floats:
        return np.full(len(size), self.eta)

    def _attack_steps(self) -> Floats:
        return np.zeros(len(self.part.nodes))

    def _bind(self) -> None:
        self._consensus, self._opened = _Consensus(len(self.playing)), False
        super()._bind()

    def step(self) -> None:
        """Equations (21) and (22)."""
        self.rounds += 1
        count, consensus = len(self.playing), self._consensus
        if self._opened:
            self.state[:count] = consensus.plan - consensus.price_over_eta
            self.state[count:] = self.inbox[count:]
            self._run(0, len(self.order))
            consensus.update(self.own_by_link(), self.inbox[:count])
        self._opened = True
        self.outbox[:count] = self.own_by_link()
        attacked = self.part.attacked[self.hit]
        self.outbox[count:] = audit.heights(self.part, attacked, consensus.plan[self.hit_slot])
