"""A warm start: the point at which a negotiation begins, in place of zeros."""

from dataclasses import replace
from typing import NamedTuple

from rot_net.model.jit import Floats
from rot_net.model.node_data import Halves, NodeData


class Start(NamedTuple):
    """A number for each edge of the game that is played."""

    amounts: Floats
    prices: Floats
    perturbation: Floats


def with_start(data: NodeData, start: Start | None) -> NodeData:
    """Both ends of an edge get its amount and its price. Only the target gets its perturbation."""
    if start is None or data.role == "attacker":
        return data
    if data.halves:
        return Halves(*(with_start(half, start) for half in data.halves)).joined()
    data = replace(data, start_amounts=start.amounts[data.edges], start_prices=start.prices[data.edges])
    return replace(data, start_perturbation=start.perturbation[data.edges]) if data.role == "target" else data
