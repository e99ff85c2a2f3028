"""Which of a Solver model's two sides supplies. The best plan does not depend on it, but an attack on targets does."""

from math import inf
from typing import NamedTuple

import numpy as np

from rot_net.files.excel.labels import Labels, heading, label_in, naming_cells
from rot_net.files.excel.solver import Limit, Model
from rot_net.files.tables.cells import folded
from rot_net.files.tables.headers import RECEIVES, SUPPLIES, Leaning, leaning
from rot_net.model.errors import InputError, listing, pasteable, unknown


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
