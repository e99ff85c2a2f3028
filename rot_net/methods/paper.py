"""Algorithm 1 of Hughes and Chen, with its misprints corrected: see docs/method.md.

Targets and sources send their amounts, and both ends of an edge keep the average π and the price α.
The attacker answers π(k) with its best response, which the target uses at once. The target's first step
only opens the exchange, since π(1) needs the sources' first offers.
"""

import numpy as np

from rot_net.jit import Floats, in_pieces
from rot_net.methods.interface import Method, Restart
from rot_net.methods.splitting.steps import Attacker, Source, Target, Trader
from rot_net.model.features import Feature


class _Consensus:
    """π and α on a service's edges: equations (24) and (25)."""

    def __init__(self, edges: int) -> None:
        self.plan = np.zeros(edges)
        self.price_over_eta = np.zeros(edges)

    def update(self, requests: Floats, offers: Floats) -> None:
        self.plan = 0.5 * (requests + offers)
        self.price_over_eta += 0.5 * (requests - offers)


class _Unscaled(Trader):
    """One η for every edge, and no proximal term for the attack."""

    PULL = 0.0

    def restart(self, how: Restart) -> None:
        self.size = np.ones(len(self.data.node), np.float32)
        super().restart(how)
        self._consensus = _Consensus(len(self.active))
        if self.data.has_start:
            self._consensus.plan[:] = self.data.start_amounts
            self._consensus.price_over_eta[:] = self.data.start_prices / how.eta
        self._opened = False


class PaperSource(_Unscaled, Source):
    def step(self, inbox: Floats) -> Floats:
        """Equation (23)."""
        if self._opened:
            self._consensus.update(inbox, self.active.by_link(self.amounts))
        self._opened = True
        inbox[:] = self._consensus.plan + self._consensus.price_over_eta
        super().step(inbox)
        return self.active.by_link(self.amounts)

    def prices_of(self, offers: Floats) -> Floats:
        return self.eta * (self.inbox - offers)


class PaperAttacker(Attacker):
    def step(self, inbox: Floats) -> Floats:
        """Equation (20)."""
        self.outbox = self.uncertainty.best_response(inbox)
        return self.outbox

    def offer(self) -> Floats:
        return self.outbox


class PaperTarget(_Unscaled, Target):
    def step(self, from_sources: Floats, from_attacker: Floats) -> tuple[Floats, Floats]:
        """Equations (21) and (22)."""
        consensus = self._consensus
        if self._opened:
            offers = from_sources.copy()
            from_sources[:] = consensus.plan - consensus.price_over_eta
            in_pieces(self.run, self.active.cuts, 1.0 / self.eta, 0.0)
            consensus.update(self.offer(), offers)
        self._opened = True
        return self.offer(), self.data.felt(consensus.plan)[self.data.attacked]


class Paper(Method):
    source = PaperSource
    target = PaperTarget
    attacker = PaperAttacker
    supports = (
        Feature.MINIMUMS,
        Feature.CAPACITIES,
        Feature.UTILITY_CURVES,
        Feature.ATTACK,
        Feature.ATTACK_TOTALS,
        Feature.ATTACK_LIMITS,
    )
    takes_start = True
    stall_rounds = 1_000
    advice = "The paper's Algorithm 1 often cycles: try a larger --eta, or --method splitting."
