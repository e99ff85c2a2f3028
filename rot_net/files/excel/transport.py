"""Finds the transport problem in Solver's model: each variable is an edge, and each limited sum is a node.

The sums must fall into two sides, with no variable in two sums of one side. The sheet's geometry only names them.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from math import inf
from typing import Any

from rot_net.files.build import build_game
from rot_net.files.cells import folded, is_number, name_of
from rot_net.files.excel.solver import Limit, Model
from rot_net.files.excel.values import Cell, Linear
from rot_net.files.table import Table
from rot_net.model.errors import InputError, listing
from rot_net.model.feasibility import rounded_inwards, why_not_whole
from rot_net.model.game import Game

REACH = 40  # rows or columns from the variables, within which labels are looked for
Label = Callable[[Cell], str]


def _merged(model: Model) -> list[Limit]:
    found: dict[frozenset[Cell], Limit] = {}
    for limit in model.limits:
        before = found.get(limit.variables, limit._replace(low=0.0))
        found[limit.variables] = both = before._replace(
            low=max(before.low, limit.low), high=min(before.high, limit.high)
        )
        if both.low > both.high:
            raise model.refusal(
                limit.cell, f"its constraints ask for at least {both.low:.10g} and at most {both.high:.10g}."
            )
    return [limit for limit in found.values() if limit.low > 0 or limit.high < inf]


def _labels(model: Model) -> Iterator[Label]:
    """Ways to name a variable by a cell in its row or column. Those to the left and above come first, nearest first."""
    rows, columns = ([cell[axis] for cell in model.variables] for axis in (1, 2))

    def at(row: int | None, column: int | None) -> Label:
        def label(cell: Cell) -> str:
            with suppress(InputError):  # A formula that cannot be followed is no label.
                value: Any = model.calculator.shown((cell[0], row or cell[1], column or cell[2]))
                return "" if isinstance(value, Linear | bool) else name_of(value)
            return ""

        return label

    for away in (*range(-1, -REACH, -1), *range(1, REACH)):
        row, column = ((min(places) if away < 0 else max(places)) + away for places in (rows, columns))
        yield from [at(None, column)] * (column > 0) + [at(row, None)] * (row > 0)


def _names(model: Model, nodes: list[frozenset[Cell]], prefix: str) -> list[str]:
    """By the nearest label that all of a node's variables share and no other node's do. Text comes before numbers."""
    numeric = None
    for index, label in enumerate(_labels(model)):
        names = [label(min(node)) for node in nodes]
        if (
            all(names)
            and len(set(map(folded, names))) == len(names)
            and all(label(cell) == name for node, name in zip(nodes, names, strict=True) for cell in node)
        ):
            if not any(map(is_number, names)) and any(character.isalnum() for character in names[0]):
                return names
            numeric = numeric or (names if index < 4 and all(map(str.isdigit, names)) else None)
    return numeric or [f"{prefix}{number}" for number in range(1, len(nodes) + 1)]


def _two_sides(model: Model, sums: list[Limit], is_matrix: bool) -> list[dict[Cell, Limit]]:
    """For each side, the sum that each variable is in. In a matrix, rows come first."""
    within = defaultdict(list)
    for limit in sums:
        for cell in limit.variables:
            within[cell].append(limit)
    leftward = list(_labels(model))[::-1]

    def rank(limit: Limit) -> float:
        if is_matrix:
            return float(len({cell[1] for cell in limit.variables}) > 1)
        shared = (
            len(names := set(map(label, limit.variables))) == 1 and not is_number(min(names) or "0")
            for label in leftward
        )
        return next((place for place, found in enumerate(shared) if found), inf)  # In a list, "from" is left of "to".

    sides: list[dict[Cell, Limit]] = [{}, {}]
    placed: dict[Limit, int] = {}
    for first in sums:
        group = [] if first in placed else [first]
        placed.setdefault(first, 0)
        for limit in group:
            for other in (other for cell in sorted(limit.variables) for other in within[cell] if other is not limit):
                if placed.get(other) == placed[limit]:
                    raise model.refusal(
                        max(other, limit, key=sums.index).cell,
                        "its constraint is on neither one source's total nor one target's, so the model is not a "
                        "transport problem.",
                    )
                if other not in placed:
                    placed[other] = 1 - placed[limit]
                    group.append(other)
        other_rank = rank(group[1]) if len(group) > 1 else 0.5 if is_matrix else -inf if first.low > 0 else inf
        swap = bool(group) and rank(first) > other_rank
        for limit in group:
            sides[placed[limit] ^ swap] |= dict.fromkeys(limit.variables, limit)
    return sides


def _is_implied(limit: Limit, sides: list[dict[Cell, Limit]]) -> bool:
    """Whether a limit on the grand total follows from those on the nodes."""
    whole = [set(side.values()) for side in sides if len(side) == len(limit.variables)]
    least, most = (
        max([0.0, *(sum(one.low for one in side) for side in whole)]),
        min([inf, *(sum(one.high for one in side) for side in whole)]),
    )
    return limit.low <= least * (1 + 1e-12) and limit.high >= most * (1 - 1e-12)


def _account_for_idle_constraints(model: Model, sides: list[dict[Cell, Limit]]) -> None:
    """A constraint with no variable may be one that was misread. It is harmless only if no node lacks a limit."""
    if not model.idle:
        return
    if any(len(side) < len(model.variables) for side in sides):
        raise model.refusal(
            model.idle[0],
            "its constraint involves no variable cell, and some variables are left without a limit. Check its formula "
            "and the labels that it looks for, or delete the constraint.",
        )
    cells = listing(list(map(model.calculator.name_of, model.idle)))
    model.notes.append(f"the constraint on {cells} involves no variable cell, and always holds")


def game_of(model: Model) -> Game:
    variables, limits, place = model.variables, _merged(model), model.calculator.book.place
    is_matrix = all(len({cell[axis] for cell in variables}) > 1 for axis in (1, 2))
    sums = [limit for limit in limits if len(limit.variables) > 1]
    grand = [limit for limit in sums if len(limit.variables) == len(variables) and len(sums) > 1]
    sides = _two_sides(model, [limit for limit in sums if limit not in grand], is_matrix)
    capacity = dict.fromkeys(variables, inf)
    for limit in grand:
        if not all(sides):
            sides[bool(sides[0])] = dict.fromkeys(variables, limit)
        elif not _is_implied(limit, sides):
            raise model.refusal(
                limit.cell, "its constraint limits the grand total, so the model is not a plain transport problem."
            )
    for limit in (limit for limit in limits if len(limit.variables) == 1):
        [cell] = limit.variables
        free = [side for side in sides if cell not in side]
        if free and (limit.low > 0 or limit.cell != cell):  # a node with one edge
            free[-1][cell] = limit
        elif limit.low > 0:
            raise model.refusal(
                limit.cell, f"one route must carry at least {limit.low:.10g}, and rot-net has minimums for nodes only."
            )
        else:
            capacity[cell] = limit.high
    _account_for_idle_constraints(model, sides)
    for axis, side in enumerate(sides, 1):  # A row or column with no constraint is a node with no bounds.
        loose = defaultdict(list)
        for cell in (cell for cell in variables if cell not in side):
            loose[cell[axis] if is_matrix else cell].append(cell)
        for cells in loose.values():
            side |= dict.fromkeys(cells, Limit(frozenset(cells), 0.0, inf, cells[0]))
    nodes = [list(dict.fromkeys(side[cell] for cell in variables)) for side in sides]
    needs = [
        (any(one.low > 0 and one.high == inf for one in side), any(one.low > 0 for one in side) and not model.maximise)
        for side in nodes
    ]
    if needs[0] > needs[1]:  # The side that must be served is the targets.
        sides, nodes = sides[::-1], nodes[::-1]

    def located(cells: list[Cell]) -> Callable[[int], str]:
        return lambda index: f"cell {model.calculator.name_of(cells[index])}"

    tables, columns = (
        [],
        {"target_utility" if model.maximise else "cost": [model.goal.get(cell, 0.0) for cell in variables]},
    )
    for role, side, own in zip(("source", "target"), sides, nodes, strict=True):
        names = dict(zip(own, _names(model, [one.variables for one in own], role[0]), strict=True))
        bounds = {
            "name": list(names.values()),
            "min": [one.low for one in own],
            "max": [one.high if one.high < inf else None for one in own],
        }
        tables.append(Table(place, bounds, len(own), located([one.cell for one in own])))
        columns[role] = [names[side[cell]] for cell in variables]  # type: ignore[misc]
    columns["capacity"] = [capacity[cell] if capacity[cell] < inf else None for cell in variables]  # type: ignore[misc]
    game = build_game(Table(place, columns, len(variables), located(variables)), tables[0], tables[1])
    if not model.whole:
        return game
    if len(model.whole) < len(variables) and any(bound % 1 for limit in limits for bound in limit[1:3] if bound < inf):
        raise model.refusal(min(model.whole), "only some of the variables must be whole, which rot-net cannot solve.")
    return replace(game if why_not_whole(game) else rounded_inwards(game), whole=True)
