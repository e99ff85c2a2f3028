"""Reads and sets the bounds of one node of a game, by its name."""

from dataclasses import replace
from typing import NamedTuple

from rot_net.model.errors import InputError, unknown
from rot_net.model.game import LARGEST_NUMBER, Game, Hubs, Side
from rot_net.model.node_data import Role
from rot_net.model.split import node_labels

# The field of a game that has each role's bounds.
_HOLDERS: dict[Role, str] = {"source": "sources", "target": "targets", "hub": "hubs"}


class Bounds(NamedTuple):
    low: float
    high: float  # or infinity


def _places(game: Game) -> dict[str, tuple[str, int]]:
    labels = node_labels(game)
    return {name: (holder, index) for role, holder in _HOLDERS.items() for index, name in enumerate(labels[role])}


def all_bounds(game: Game) -> dict[str, Bounds]:
    """A hub's are on what comes in."""
    return {
        name: Bounds(float(getattr(game, holder).low[index]), float(getattr(game, holder).high[index]))
        for name, (holder, index) in _places(game).items()
    }


def with_bounds(game: Game, node: str, bounds: Bounds) -> Game:
    places = _places(game)
    if node not in places:
        raise InputError(unknown("node", node, places))
    for key, value in (("min", bounds.low), ("max", bounds.high)):
        if not 0 <= value <= LARGEST_NUMBER and (key, value) != ("max", float("inf")):
            raise InputError(f"{node}: {key} must be a number from 0 to {LARGEST_NUMBER:g}, not {value:g}.")
    if bounds.low > bounds.high:
        raise InputError(f"{node}: a min of {bounds.low:g} is above its max of {bounds.high:g}. Give both.")
    holder, index = places[node]
    held: Side | Hubs = getattr(game, holder)
    low = held.low.copy()
    high = held.high.copy()
    low[index], high[index] = bounds
    if isinstance(held, Hubs):
        return replace(game, hubs=held._replace(low=low, high=high))
    changed = replace(held, low=low, high=high)
    return replace(game, sources=changed) if holder == "sources" else replace(game, targets=changed)
