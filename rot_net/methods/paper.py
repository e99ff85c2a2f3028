"""Algorithm 1 of Hughes and Chen, with its misprints corrected: see docs/method.md.

Targets and sources send their amounts, and both ends of an edge keep the average π and the price α.
The attacker answers π(k) with its best response, which the target uses at once. The target's first step
only opens the exchange, since π(1) needs the sources' first offers.
"""

import numpy as np

from rot_net.audit import terms as audit
from rot_net.methods.splitting.steps import Attacker, Source, Trader
from rot_net.methods.splitting.target import Target
from rot_net.model.jit import Floats, Mask, Sizes, in_pieces


class _Consensus:
    """π and α on a party's edges: equations (24) and (25)."""

    def __init__(self, edges: int) -> None:
        self.plan, self.price_over_eta = np.zeros(edges), np.zeros(edges)

    def update(self, requests: Floats, offers: Floats) -> None:
        self.plan = 0.5 * (requests + offers)
        self.price_over_eta += 0.5 * (requests - offers)


class _Unscaled(Trader):
    """One η for every edge, and no proximal term for the attack."""

    PULL = 0.0

    @property
    def size(self) -> Sizes:
        return np.ones(len(self.part.node), np.float32)

    def seat(self, in_play: Mask, eta: float) -> None:
        super().seat(in_play, eta)
        self._consensus, self._opened = _Consensus(len(self.active)), False

    def _amounts(self) -> Floats:
        return self.active.by_link(self.own)


class PaperSource(_Unscaled, Source):
    def step(self) -> None:
        """Equation (23)."""
        if self._opened:
            self._consensus.update(self.inbox, self._amounts())
        self._opened = True
        self.inbox[:] = self._consensus.plan + self._consensus.price_over_eta
        super().step()
        self.outbox[:] = self._amounts()

    def _prices_of(self, offers: Floats) -> Floats:
        return self.eta * (self.inbox - offers)


class PaperAttacker(Attacker):
    def step(self) -> None:
        """Equation (20)."""
        self.rounds += 1
        self.outbox[:] = self.best_response(self.inbox)
        self.own[:] = self.outbox[self.active.slot]


class PaperTarget(_Unscaled, Target):
    def step(self) -> None:
        """Equations (21) and (22)."""
        self.rounds += 1
        count, consensus = len(self.active), self._consensus
        if self._opened:
            offers = self.inbox[:count].copy()
            self.inbox[:count] = consensus.plan - consensus.price_over_eta
            in_pieces(self._run, self.active.cuts, 1.0 / self.eta, 0.0)
            consensus.update(self._amounts(), offers)
        self._opened = True
        self.outbox[:count] = self._amounts()
        self.outbox[count:] = audit.heights(self.part, self.part.attacked[self.hit], consensus.plan[self.hit_slot])
