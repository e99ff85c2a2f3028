"""The soak's updates: random variations of one game, in which nodes and edges come and go and every number may move."""

from dataclasses import replace
from random import Random
from typing import Any

import numpy as np

from rot_net.jit import Floats, Mask
from rot_net.model.errors import InputError
from rot_net.model.game import NODE_COLUMNS, Game, Side
from rot_net.model.node_curves import NodeCurves
from rot_net.model.reduction import reduce_problem
from rot_net.model.settings import Settings
from rot_net.network import units

MOST_TRIES = 20


def _only(side: Side, stays: Mask) -> Side:
    """None of its edges may end at a node that goes."""
    columns: dict[str, Any] = {key: column[stays] for key in NODE_COLUMNS if (column := getattr(side, key)) is not None}
    names = [name for name, is_kept in zip(side.names, stays, strict=True) if is_kept]
    return replace(side, names=names, node=(np.cumsum(stays, dtype=np.int32) - 1)[side.node], **columns)


def _thinned(game: Game, random: np.random.Generator) -> Game:
    """Hubs stay."""
    sources, targets = (random.random(len(side.names)) > 0.2 for side in (game.sources, game.targets))
    sources[game.hubs_in(game.sources)] = True
    targets[game.hubs_in(game.targets)] = True
    left = game.on(sources[game.sources.node] & targets[game.targets.node] & (random.random(game.edge_count) > 0.1))
    return replace(
        left, sources=_only(left.sources, sources), targets=_only(left.targets, targets), budget=left.budget[targets]
    )


def _factors(count: int, random: np.random.Generator) -> Floats:
    """Half of them are 1."""
    return np.where(random.random(count) < 0.5, 1.0, 2.0 ** random.uniform(-1.5, 1.5, count))


def _moved(side: Side, random: np.random.Generator) -> Side:
    nodes = len(side.names)
    room = _factors(nodes, random)
    if curves := side.node_curves:
        side = side.with_curves(NodeCurves(*(column * _factors(nodes, random) for column in curves)))
    utility = side.utility * _factors(len(side.node), random)
    return replace(side, low=side.low * np.minimum(room, 1.0), high=side.high * room, utility=utility)


def _will_do(game: Game, may_have_no_plan: bool) -> bool:
    try:
        reduction = reduce_problem(game, Settings().tol)
        _ = reduction.game.size
    except InputError:  # It is unbounded.
        return False
    return may_have_no_plan or reduction.refusal is None


def variation(game: Game, random: np.random.Generator) -> Game:
    """It is a problem that a user could have given, though it may have no plan."""
    for _ in range(MOST_TRIES):
        varied = _thinned(game, random)
        budget = varied.budget * _factors(len(varied.budget), random) * (random.random(len(varied.budget)) > 0.2)
        varied = replace(
            varied, sources=_moved(varied.sources, random), targets=_moved(varied.targets, random), budget=budget
        )
        if varied.edge_count and _will_do(varied, may_have_no_plan=random.random() < 0.1):
            return varied
    return game


def update_events(random: Random, games: list[Game], faults: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Half of them come during a fault, or just as it ends. Of the rest, many fall within a round or an audit."""
    events = []
    for game in games:
        at = random.uniform(0, random.choice([5, 40]))
        if faults and random.random() < 0.5:
            fault = random.choice(faults)
            begins, lasts = (units.duration(fault.get(key, "1s"), key) for key in ("at", "for"))
            at = begins + lasts * random.choice([0.0, random.random(), 1.0]) + random.choice([0.0, 0.03])
        events.append({"at": f"{at:.3f}s", "action": "update", "topology": game})
    return events
