"""A change to one node's bounds from the live page, as a new version of the problem."""

from collections.abc import Mapping
from math import inf
from typing import Any

from rot_net.audit.records import BoundsRow
from rot_net.model.bounds import Bounds, all_bounds, with_bounds
from rot_net.model.errors import InputError, unknown
from rot_net.model.game import Game
from rot_net.prepare.versions import Change, MakeVersion, Version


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
