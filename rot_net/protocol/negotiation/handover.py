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
from rot_net.model.node_data import NodeData, Role
from rot_net.model.start import Start
from rot_net.protocol.negotiation.driver import StepDriver
from rot_net.protocol.negotiation.guard import call

EdgeName = tuple[str, str]  # its source and its target


def edge_names(data: NodeData, partners: Sequence[str]) -> list[EdgeName]:
    """`partners` has the node at the other end of each edge."""
    if data.halves:
        outgoing, incoming = data.halves
        count = len(outgoing.edges)
        return edge_names(outgoing, partners[:count]) + edge_names(incoming, partners[count:])
    own = [data.nodes[node] for node in data.node.tolist()]
    return list(zip(own, partners, strict=True) if data.role == "source" else zip(partners, own, strict=True))


def _kept(now: Sequence[EdgeName], before: Sequence[EdgeName]) -> KeptEdges:
    place = {name: index for index, name in enumerate(before)}
    places = np.array([place.get(name, -1) for name in now], np.intp)
    kept = np.flatnonzero(places >= 0)
    return KeptEdges(kept, places[kept])


def _column(share: Share, key: str, edges: Ints) -> Floats:
    """An edge that the share leaves out gets 0."""
    column = np.zeros(int(edges.max(initial=0)) + 1)
    if key in share:
        numbers, values = share[key]
        column[numbers] = values
    return column[edges]


def start_from(share: Share, data: NodeData) -> Start:
    """The point that an audit found this service at."""
    amounts = np.maximum(_column(share, "amount", data.edges), _column(share, "shipped", data.edges))
    return Start(amounts, _column(share, "price", data.edges), _column(share, "cut", data.edges))


class HeldStep(NamedTuple):
    step: Step
    names: list[EdgeName]  # of its edges


def steps_of(side: StepDriver, data: NodeData, names: Sequence[EdgeName]) -> dict[Role, HeldStep]:
    """The steps that have a `carry_over` of their own. `names` are those of the whole service's edges."""
    hooked = [half for half in side.halves() if type(half.step).carry_over is not Step.carry_over]
    name_of = dict(zip(data.edges.tolist(), names, strict=True)) if hooked else {}
    return {
        half.data.role: HeldStep(half.step, [name_of[edge] for edge in half.data.edges.tolist()]) for half in hooked
    }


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
