"""One node's bounds by its name, and a change to them from the live page as a new version of the problem."""

from collections.abc import Mapping
from dataclasses import replace
from math import inf
from typing import Any, NamedTuple

from rot_net.audit.records import BoundsRow
from rot_net.model.errors import InputError, check_known, unknown
from rot_net.model.game import LARGEST_NUMBER, Game, Hubs, Side
from rot_net.model.node_data import Role
from rot_net.model.split import node_labels
from rot_net.prepare.versions import Change, MakeVersion, Version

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
    check_known("node", [node], places)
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


def bounds_row(node: str, bounds: Bounds) -> BoundsRow:
    return BoundsRow(node=node, min=bounds.low, max=None if bounds.high == inf else bounds.high)


def _number(body: Mapping[str, Any], key: str, present: float) -> float:
    value = body.get(key, present)
    if key == "max" and value is None:
        return inf
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise InputError(f"{key} must be a number, not {value!r}.")
    return float(value)


def _wanted(game: Game, body: Mapping[str, Any]) -> tuple[str, Bounds]:
    """A bound that is not given stays as it is. A max of null is no limit."""
    present = all_bounds(game)
    node = body.get("node")
    if not isinstance(node, str) or node not in present:
        raise InputError(unknown("node", node, present))
    if body.keys().isdisjoint(("min", "max")):
        raise InputError("nothing to set. Add min or max.")
    return node, Bounds(_number(body, "min", present[node].low), _number(body, "max", present[node].high))


def with_new_bounds(current: Version, make_version: MakeVersion, body: Mapping[str, Any], at: float) -> Version:
    assert current.problem is not None
    node, bounds = _wanted(current.problem.asked, body)
    game = with_bounds(current.problem.asked, node, bounds)
    rows = (*(row for row in current.change.bounds if row.node != node), bounds_row(node, bounds))
    most = "no max" if bounds.high == inf else f"max {bounds.high:g}"
    return make_version(game, Change(at, f"{node}: min {bounds.low:g}, {most}", current.change.updates_made, rows))
