"""What a service takes with it when the problem changes: its last audited amounts and prices, and a user's steps.

Edges are numbered afresh in each version of a problem, so they are matched by the names at their ends.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rot_net.audit.tally import Share
from rot_net.jit import Floats, Ints
from rot_net.methods.interface import KeptEdges, Step
from rot_net.model.node_data import EdgeName, PartyData, Role
from rot_net.model.start import Start
from rot_net.protocol.negotiation.guard import call
from rot_net.protocol.negotiation.party_driver import Driver


def _kept(now: Sequence[EdgeName], before: Sequence[EdgeName]) -> KeptEdges:
    place = {name: index for index, name in enumerate(before)}
    places = np.array([place.get(name, -1) for name in now], np.intp)
    kept = np.flatnonzero(places >= 0)
    return KeptEdges(kept, places[kept])


def _column(share: Share, key: str, edges: Ints) -> Floats:
    """An edge that the share leaves out gets 0."""
    numbers, values = share.get(key, (edges[:0], np.empty(0)))
    column = np.zeros(int(max(edges.max(initial=0), numbers.max(initial=0))) + 1)
    column[numbers] = values
    return column[edges]


def start_from(share: Share, data: PartyData) -> Start:
    """The point that an audit found this service at."""
    amounts = np.maximum(_column(share, "amount", data.edges), _column(share, "shipped", data.edges))
    return Start(amounts, _column(share, "price", data.edges), _column(share, "cut", data.edges))


class HeldStep(NamedTuple):
    step: Step
    names: list[EdgeName]  # of its edges


def steps_of(party: Driver) -> dict[Role, HeldStep]:
    """The steps that have a `carry_over` of their own."""
    hooked = [driver for driver in party.drivers if type(driver.step).carry_over is not Step.carry_over]
    return {driver.data.role: HeldStep(driver.step, driver.data.edge_names) for driver in hooked}


@dataclass(frozen=True)
class Handover:
    names: Sequence[EdgeName]
    start: Start | None  # on those edges
    steps: dict[Role, HeldStep]

    def start_on(self, names: Sequence[EdgeName]) -> Start | None:
        """An edge that is new starts at 0."""
        if self.start is None:
            return None
        kept = _kept(names, self.names)
        columns = np.zeros((len(self.start), len(names)))
        columns[:, kept.now] = [column[kept.before] for column in self.start]
        return Start(*columns)

    def carry_over_to(self, steps: dict[Role, HeldStep]) -> None:
        for role, new in steps.items():
            if old := self.steps.get(role):
                call(new.step.carry_over, old.step, _kept(new.names, old.names))
