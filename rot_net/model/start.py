"""A warm start: the point at which a negotiation begins, in place of zeros.

The edges of two networks are matched by the names at their ends.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rot_net.jit import Floats, Ints
from rot_net.model.game import Game, Layout
from rot_net.model.node_data import PartyData


class Start(NamedTuple):
    """A number for each edge of the game that is played, or of one service."""

    amounts: Floats
    prices: Floats
    perturbation: Floats


def with_own_start(data: PartyData, start: Start) -> PartyData:
    """`start` is on the party's own edges. Only the edges that come in get the perturbation."""
    sides = []
    for side, amounts, prices, cuts in zip(data.sides, *map(data.by_side, start), strict=True):
        cuts = cuts if side.role == "target" else side.start_perturbation
        sides.append(replace(side, start_amounts=amounts, start_prices=prices, start_perturbation=cuts))
    return PartyData(*sides)


def with_start(data: PartyData, start: Start | None) -> PartyData:
    """`start` is on the edges of the whole game. Both ends of an edge get its amount and its price."""
    if start is None or data.role == "attacker":
        return data
    return with_own_start(data, Start(*(column[data.edges] for column in start)))


def _renumbered(nodes: Ints, names: list[str], new_names: list[str]) -> Ints:
    """−1 for a node that has gone."""
    place = {name: index for index, name in enumerate(new_names)}
    return np.array([place.get(name, -1) for name in names], np.int64)[nodes]


def shared_edges(now: Layout, then: Layout) -> tuple[Ints, Ints]:
    """Where the edges that both have are in each."""
    source = _renumbered(then.source, then.sources, now.sources)
    target = _renumbered(then.target, then.targets, now.targets)
    width = len(now.targets)
    keys_then = np.where((source < 0) | (target < 0), -1, source * width + target)
    keys_now = now.source.astype(np.int64) * width + now.target
    _, in_now, in_then = np.intersect1d(keys_now, keys_then, return_indices=True)
    return in_now, in_then


def on_layout(values: Floats, game: Game, layout: Layout) -> Floats:
    """Map a column from a game's edges to those of a result. An edge that was not played gets 0."""
    played = values if game.free is None else values[~game.free]
    if len(played) == len(layout.source):
        return played
    column = np.zeros(len(layout.source))
    in_layout, in_game = shared_edges(layout, game.layout)
    column[in_layout] = played[in_game]
    return column


def distance_moved(now: Layout, amounts: Floats, then: Layout, amounts_then: Floats) -> float:
    """Σ |change in amount|, where an edge that one of the two plans lacks carries nothing in it."""
    in_now, in_then = shared_edges(now, then)
    on_shared = np.abs(amounts[in_now] - amounts_then[in_then]).sum()
    return float(on_shared + np.delete(amounts, in_now).sum() + np.delete(amounts_then, in_then).sum())
