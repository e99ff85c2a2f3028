"""The attack's terms of the audit. Its victim computes them."""

from typing import NamedTuple

from rot_net.audit.tally import Share, Tally
from rot_net.jit import Floats, take
from rot_net.model.active import ActiveEdges
from rot_net.model.node_data import NodeData
from rot_net.model.uncertainty import UncertaintySet


class AttackOffer(NamedTuple):
    """What an attacker's step shows the audit, on the active set."""

    cuts: Floats  # the perturbation u
    # Only against thresholds: the relaxed attack (u, v) behind the cuts, and its term of the bound.
    relaxed: tuple[Floats, Floats, float] | None = None


class Attack:
    """The audit of one attacker who perturbs utilities."""

    def __init__(self, data: NodeData, active: ActiveEdges) -> None:
        self.data = data
        self.active = active
        self._uncertainty = UncertaintySet(data, active)

    def terms(self, offer: AttackOffer, curve: Floats) -> tuple[Floats, Tally, Share]:
        """Given φ(π): the perturbation at which the victim is to price its edges, its terms, and what to report."""
        cuts = self._uncertainty.project(offer.cuts)
        worst = self._uncertainty.best_response(curve)
        cost = self.data.attack_cost
        terms = Tally(
            damage=float((worst * (curve - cost)).sum()),
            loss=float((cuts * curve).sum()),
            bound=cost * float(cuts.sum()),
        )
        return cuts, terms, {"cut": (take(self.data.edges, self.active.playing), cuts)}
