"""Finds the transport problem in Solver's model: each variable is an edge, and each limited sum is a node.

The sums must fall into two sides, with no variable in two sums of one side. The sheet's geometry only names them.
The best plan does not depend on which side supplies, but an attack on targets does.
"""

from collections import defaultdict
from collections.abc import Callable
from math import fsum, inf, isclose
from typing import Any, NamedTuple

import numpy as np

from rot_net.files.excel.solver import Labels, Limit, Model, heading, label_in, lines_around, naming_cells
from rot_net.files.excel.values import Cell
from rot_net.files.tables.build import build_game
from rot_net.files.tables.cells import folded, is_number
from rot_net.files.tables.flows import Arc, table_of_arcs
from rot_net.files.tables.headers import RECEIVES, SUPPLIES, Leaning, leaning
from rot_net.files.tables.table import Table
from rot_net.model.errors import InputError, listing, pasteable, unknown
from rot_net.model.game import Game


class ConstraintGroup(NamedTuple):
    """One side's nodes, and what the sheet says of them."""

    nodes: list[Limit]
    labels: list[str]  # empty if the sheet gives them no names
    cells: list[str]  # where their constraints are
    leaning: Leaning

    @property
    def described(self) -> str:
        return listing(self.labels or self.cells, most=3)


class Choice(NamedTuple):
    sources: ConstraintGroup
    targets: ConstraintGroup
    doubt: str = ""  # It is a guess, and this says so.


def side_of(model: Model, nodes: list[Limit], is_matrix: bool) -> ConstraintGroup:
    naming = naming_cells(model, [node.variables for node in nodes])
    labels = [label_in(model, cell) for cell in naming]
    labels = labels or Labels(model, with_captions=True).compound_names([node.variables for node in nodes])
    limited = [node for node in nodes if node.low > 0 or node.high < inf]
    headings = [
        heading(model, [node.cell for node in limited]),
        heading(model, [node.right for node in limited if node.right]),
    ]
    hints = labels[:1] if len({leaning([label]) for label in labels}) == 1 else []
    if not is_matrix:
        headings.append(heading(model, [(sheet, model.variables[0][1], column) for sheet, _, column in naming[:1]]))
    elif len({cell[1] for cell in naming}) > 1:  # A matrix's corner mostly heads the labels under it.
        hints.append(heading(model, naming))
    cells = [model.calculator.name_of(node.cell) for node in nodes]
    return ConstraintGroup(nodes, labels, cells, leaning(headings, hints))


def _by_relations(model: Model, first: ConstraintGroup, second: ConstraintGroup) -> int:
    """Whether the first side supplies, or 0. The side that must be served is the targets."""

    def need(side: ConstraintGroup) -> tuple[bool, bool]:
        at_least = any(node.low > 0 and node.high == inf for node in side.nodes)
        return at_least, not model.maximise and any(node.low > 0 for node in side.nodes)

    if need(first) == need(second):
        return 0
    return SUPPLIES if need(first) < need(second) else RECEIVES


def _by_file(model: Model, first: ConstraintGroup, second: ConstraintGroup) -> int:
    """Whether the first side supplies, or 0. Plain words settle it, and hints count as much as the relations do."""
    if plain := np.sign(first.leaning.plain - second.leaning.plain):
        return int(plain)
    hinted = np.sign(first.leaning.hinted - second.leaning.hinted)
    role = int(np.sign(hinted + _by_relations(model, first, second)))
    # "Capacity" on one side does not cancel "Stock" on the other: a label against the answer leaves it a guess.
    is_contradicted = -role in first.leaning or role in second.leaning
    return 0 if is_contradicted else role


def _by_flag(supplier: str, first: ConstraintGroup, second: ConstraintGroup) -> int:
    """A node is given by its name, or by the cell of its constraint."""

    def names(side: ConstraintGroup) -> set[str]:
        return {folded(name) for name in (*side.labels, *side.cells)}

    in_first, in_second = (folded(supplier) in names(side) for side in (first, second))
    if in_first and in_second:
        raise InputError(
            f'--supplier: both sides have a "{supplier}". Give the cell of its constraint, such as {first.cells[0]} or '
            f"{second.cells[0]}."
        )
    if not (in_first or in_second):
        known = [*(first.labels or first.cells), *(second.labels or second.cells)]
        raise InputError(f"--supplier: {unknown('node', supplier, known)}")
    return SUPPLIES if in_first else RECEIVES


def _doubt(sources: ConstraintGroup, targets: ConstraintGroup) -> str:
    are_distinct = sources.labels and targets.labels and set(sources.labels).isdisjoint(targets.labels)
    one, other = (side.labels[0] if are_distinct else side.cells[0] for side in (sources, targets))
    return (
        f"it is a guess that the sources are {sources.described}, since the labels and relations do not prove which "
        f"side supplies. Settle it with {pasteable('--supplier', one)} or {pasteable('--supplier', other)}"
    )


def choose_sides(model: Model, first: ConstraintGroup, second: ConstraintGroup, supplier: str | None) -> Choice:
    """`first` is the rows of a matrix, or the left column of a list. It supplies unless something says otherwise."""
    proven = _by_file(model, first, second)
    given = 0 if supplier is None else _by_flag(supplier, first, second)
    role = given or proven or _by_relations(model, first, second)
    sources, targets = (second, first) if role == RECEIVES else (first, second)
    if given and proven == -given:
        model.notes.append(f"--supplier contradicts the sheet, by which the sources are {targets.described}")
    return Choice(sources, targets, "" if given or proven else _doubt(sources, targets))


Membership = dict[Cell, Limit]  # for one side, the sum that each variable is in


def merged_limits(model: Model) -> list[Limit]:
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


def _connected(model: Model, first: Limit, sums: list[Limit], within: dict[Cell, list[Limit]]) -> dict[Limit, bool]:
    """The sums that shared variables connect to `first`, and whether each is on its side."""
    is_with_first = {first: True}
    queue = [first]
    for limit in queue:
        for other in (other for cell in sorted(limit.variables) for other in within[cell] if other is not limit):
            if is_with_first.get(other) == is_with_first[limit]:
                raise model.refusal(
                    max(other, limit, key=sums.index).cell,
                    "its constraint is on neither one source's total nor one target's, as when several products "
                    "share a limit. So the model is not a transport problem.",
                )
            if other not in is_with_first:
                is_with_first[other] = not is_with_first[limit]
                queue.append(other)
    return is_with_first


def _rank(model: Model, limit: Limit, is_matrix: bool) -> float:
    """The side with the lower rank comes first: a matrix's rows, or a list's "from", which is left of its "to"."""
    if is_matrix:
        return 1.0 if len({cell[1] for cell in limit.variables}) > 1 else 0.0
    for place, line in enumerate(reversed(list(lines_around(model)))):
        names = {label_in(model, line.beside(cell)) for cell in limit.variables}
        if len(names) == 1 and not is_number(min(names) or "0"):
            return place
    return inf


def _rank_of_absent_side(limit: Limit, is_matrix: bool) -> float:
    """For a sum that meets no other. In a list, one with a minimum is a target's."""
    if is_matrix:
        return 0.5
    return -inf if limit.low > 0 else inf


def _two_sides(model: Model, sums: list[Limit], is_matrix: bool) -> list[Membership]:
    """For each side, the sum that each variable is in. In a matrix, rows come first."""
    within = defaultdict(list)
    for limit in sums:
        for cell in limit.variables:
            within[cell].append(limit)
    sides: list[Membership] = [{}, {}]
    placed: set[Limit] = set()
    for first in sums:
        if first in placed:
            continue
        group = _connected(model, first, sums, within)
        placed.update(group)
        others = list(group)[1:]
        other_rank = _rank(model, others[0], is_matrix) if others else _rank_of_absent_side(first, is_matrix)
        first_leads = _rank(model, first, is_matrix) <= other_rank
        for limit, is_with_first in group.items():
            sides[0 if is_with_first == first_leads else 1] |= dict.fromkeys(limit.variables, limit)
    return sides


def _is_implied(limit: Limit, sides: list[Membership]) -> bool:
    """Whether a limit on the grand total follows from those on the nodes."""
    whole = [set(side.values()) for side in sides if len(side) == len(limit.variables)]
    least = max([0.0, *(sum(one.low for one in side) for side in whole)])
    most = min([inf, *(sum(one.high for one in side) for side in whole)])
    return limit.low <= least * (1 + 1e-12) and limit.high >= most * (1 - 1e-12)


def _tighten(grand: Limit, sides: list[Membership]) -> bool:
    """A grand total may only say that one side ships all that it can, or no more than it must. Bound its nodes so."""
    for side in (side for side in sides if len(side) == len(grand.variables)):
        nodes = set(side.values())
        for bound in ("high", "low"):
            total = fsum(getattr(node, bound) for node in nodes)
            if isclose(total, grand.low if bound == "high" else grand.high, rel_tol=1e-12):
                exact = {node: node._replace(low=getattr(node, bound), high=getattr(node, bound)) for node in nodes}
                side |= {cell: exact[node] for cell, node in side.items()}
                return True
    return False


def account_for_idle_constraints(model: Model, has_loose_ends: bool) -> None:
    """A constraint with no variable may be one that was misread. It is harmless only if no node lacks a limit."""
    if not model.idle:
        return
    if has_loose_ends:
        raise model.refusal(
            model.idle[0],
            "its constraint involves no variable cell, and some variables are left without a limit. Check its formula "
            "and the labels that it looks for, or delete the constraint.",
        )
    cells = listing(list(map(model.calculator.name_of, model.idle)))
    model.notes.append(f"the constraint on {cells} involves no variable cell, and always holds")


def _sides_of_sums(model: Model, limits: list[Limit], is_matrix: bool) -> tuple[list[Membership], Limit | None]:
    """With them comes a limit on the grand total, if no bound on a node can stand for it."""
    variables = model.variables
    sums = [limit for limit in limits if len(limit.variables) > 1]
    grand = [limit for limit in sums if len(limit.variables) == len(variables) and len(sums) > 1]
    sides = _two_sides(model, [limit for limit in sums if limit not in grand], is_matrix)
    for limit in grand:
        if not all(sides):
            sides[bool(sides[0])] = dict.fromkeys(variables, limit)
        elif not (_is_implied(limit, sides) or _tighten(limit, sides)):
            return sides, limit
    return sides, None


def _place_single_limits(limits: list[Limit], sides: list[Membership]) -> dict[Cell, Limit]:
    """A limit on one variable is a node with one edge, which joins its side, or else the edge's, and is returned."""
    on_edges = {}
    for limit in (limit for limit in limits if len(limit.variables) == 1):
        [cell] = limit.variables
        free = [side for side in sides if cell not in side]
        if free and (limit.low > 0 or limit.cell != cell):
            free[-1][cell] = limit
        else:
            on_edges[cell] = limit
    return on_edges


def _add_unlimited_nodes(model: Model, sides: list[Membership], is_matrix: bool) -> None:
    """A row or column with no constraint is a node with no bounds."""
    for axis, side in enumerate(sides, 1):
        loose = defaultdict(list)
        for cell in (cell for cell in model.variables if cell not in side):
            loose[cell[axis] if is_matrix else cell].append(cell)
        for cells in loose.values():
            side |= dict.fromkeys(cells, Limit(frozenset(cells), 0.0, inf, cells[0]))


def _built(
    model: Model, sources: ConstraintGroup, targets: ConstraintGroup, on_edges: dict[Cell, Limit], grand: Limit | None
) -> Game:
    def located(cells: list[Cell]) -> Callable[[int], str]:
        return lambda index: f"cell {model.calculator.name_of(cells[index])}"

    place = model.calculator.book.place
    variables = model.variables
    columns: dict[str, Any] = {
        "target_utility" if model.maximise else "cost": [model.goal.get(cell, 0.0) for cell in variables],
        "min": [on_edges[cell].low if cell in on_edges else None for cell in variables],
        "capacity": [
            on_edges[cell].high if cell in on_edges and on_edges[cell].high < inf else None for cell in variables
        ],
    }
    tables = []
    for role, side in (("source", sources), ("target", targets)):
        names = side.labels or [f"{role[0]}{number}" for number in range(1, len(side.nodes) + 1)]
        bounds = {
            "name": names,
            "min": [node.low for node in side.nodes],
            "max": [node.high if node.high < inf else None for node in side.nodes],
        }
        tables.append(Table(place, bounds, len(names), located([node.cell for node in side.nodes])))
        ends = {cell: name for node, name in zip(side.nodes, names, strict=True) for cell in node.variables}
        columns[role] = [ends[cell] for cell in variables]
    edges = Table(place, columns, len(variables), located(variables))
    if grand is None:
        return build_game(edges, tables[0], tables[1])
    return _with_grand_total(model, grand, edges, tables[0], tables[1])


def _with_grand_total(model: Model, grand: Limit, edges: Table, senders: Table, targets: Table) -> Game:
    """One source ships the grand total, and the side that supplies passes it on."""
    cell = model.calculator.name_of(grand.cell)
    name = f"grand total ({cell})"
    hubs = senders.names("name")
    if not set(hubs).isdisjoint(targets.names("name")):
        hubs = [f"{hub} (sending)" for hub in hubs]
        edges = edges.with_columns(source=[f"{hub} (sending)" for hub in edges.names("source")])
    bounds = {"name": [name], "min": [grand.low], "max": [grand.high if grand.high < inf else None]}
    source = Table(edges.place, bounds, 1, lambda _: f"cell {cell}")
    feeding = table_of_arcs(edges.place, [Arc(name, hub, f"cell {cell}", 0.0) for hub in hubs], model.maximise)
    model.notes.append(f"the source {name} added, which ships through {listing(hubs, most=3)}")
    return build_game(edges.followed_by(feeding), source, targets, senders.with_columns(name=hubs))


def transport_of(model: Model, supplier: str | None) -> tuple[Game, str]:
    """The game, and the doubt about which side supplies if there is one."""
    limits = merged_limits(model)
    is_matrix = all(len({cell[axis] for cell in model.variables}) > 1 for axis in (1, 2))
    memberships, grand = _sides_of_sums(model, limits, is_matrix)
    on_edges = _place_single_limits(limits, memberships)
    account_for_idle_constraints(model, any(len(side) < len(model.variables) for side in memberships))
    _add_unlimited_nodes(model, memberships, is_matrix)
    nodes = [list(dict.fromkeys(membership[cell] for cell in model.variables)) for membership in memberships]
    first, second = (side_of(model, own, is_matrix) for own in nodes)
    sources, targets, doubt = choose_sides(model, first, second, supplier)
    return _built(model, sources, targets, on_edges, grand), doubt
