"""A warm start: the point at which a negotiation begins, in place of zeros."""

from dataclasses import replace
from typing import NamedTuple

from rot_net.jit import Floats
from rot_net.model.node_data import Halves, NodeData


class Start(NamedTuple):
    """A number for each edge of the game that is played, or of one service."""

    amounts: Floats
    prices: Floats
    perturbation: Floats


def with_own_start(data: NodeData, start: Start) -> NodeData:
    """`start` is on the service's own edges. Only a target gets the perturbation."""
    if data.halves:
        outgoing, incoming = data.halves
        count = len(outgoing.edges)
        outgoing = with_own_start(outgoing, Start(*(column[:count] for column in start)))
        incoming = with_own_start(incoming, Start(*(column[count:] for column in start)))
        return replace(data, halves=Halves(outgoing, incoming))
    data = replace(data, start_amounts=start.amounts, start_prices=start.prices)
    return replace(data, start_perturbation=start.perturbation) if data.role == "target" else data


def with_start(data: NodeData, start: Start | None) -> NodeData:
    """`start` is on the edges of the whole game. Both ends of an edge get its amount and its price."""
    if start is None or data.role == "attacker":
        return data
    return with_own_start(data, Start(*(column[data.edges] for column in start)))
