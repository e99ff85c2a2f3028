"""A party's own convex model, once it has been compiled: numbers alone, which need no CVXPY and run no code."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any, NamedTuple, Self

import numpy as np

from rot_net.jit import Floats, Ints
from rot_net.model.cones import CONE_ORDER, ConicForm, Constraint, Term

Document = dict[str, Any]
Variables = dict[str, Any]  # by name: a number, or nested lists of numbers


class ModelScales(NamedTuple):
    """Orders of magnitude. They set the first step and the solver's units."""

    amount: float = 1.0  # a typical one
    utility: float = 1.0  # a typical worth of a unit
    forced: float = 0.0  # Its constraints force some variable to be this large.
    spread: float = 1.0  # the ratio of its largest coefficient to its smallest, as a yield makes it


def _placed(term: Term, columns: Ints) -> Term:
    """On other columns. A variable whose column is −1 is held at 0."""
    is_kept = columns[term.columns] >= 0
    return Term(term.rows[is_kept], columns[term.columns[is_kept]], np.asarray(term.coefficient)[is_kept])


@dataclass(frozen=True, eq=False)
class ConvexModel:
    """The least of  constant + cost·v + v·quadratic·v/2  under the constraints is minus the worth of some amounts.

    The first variables are those amounts, one for each of the `edges`. The others are the party's own.
    """

    party: str
    edges: list[tuple[str, str]]  # a source and a target
    sends: list[bool]  # per edge: whether the party is its source
    constant: float
    cost: Floats
    quadratic: Term  # both triangles
    constraints: list[Constraint]  # each with a single term
    shapes: dict[str, list[int]]  # of the variables that are reported, by name
    reported: Term  # It gives their values, in row-major order ...
    reported_constant: Floats  # ... once this is added.
    scales: ModelScales

    def add_to(self, form: ConicForm, amounts: Ints) -> Ints:
        """`amounts` has the column of each of its edges, or −1 for one that is gone. Returns each variable's."""
        columns = np.concatenate([amounts, form.add_variables(-self.cost[len(amounts) :])])
        form.add_utility(amounts[amounts >= 0], -self.cost[: len(amounts)][amounts >= 0])
        by_column = _placed(self.quadratic, columns)
        form.add_quadratic(_placed(Term(by_column.columns, by_column.rows, by_column.coefficient), columns))
        for one in self.constraints:
            terms = [_placed(term, columns) for term in one.terms]
            form.constraints.append(replace(one, terms=terms, constant=one.constant / form.amount_unit))
        return columns

    def constraints_alone(self) -> Self:
        nothing = Term(*(np.asarray(part)[:0] for part in self.quadratic))
        return replace(self, constant=0.0, cost=0 * self.cost, quadratic=nothing)

    def report(self, variables: Floats) -> Floats:
        rows, columns, coefficient = self.reported
        return self.reported_constant + np.bincount(rows, coefficient * variables[columns], len(self.reported_constant))

    def named(self, reported: Floats) -> Variables:
        """From what `report` gives."""
        ends = np.cumsum([prod(shape) for shape in self.shapes.values()], dtype=np.int64)
        parts = zip(self.shapes.items(), np.split(reported, ends), strict=False)
        return {name: values.reshape(shape).tolist() for (name, shape), values in parts}

    def document(self) -> Document:
        """As a table of a service's file, or of a topology."""
        return {
            "party": self.party,
            "edges": [list(edge) for edge in self.edges],
            "sends": self.sends,
            "constant": self.constant,
            "cost": self.cost.tolist(),
            "quadratic": _entries(self.quadratic),
            "constraints": [
                {"cone": one.cone, "sizes": [*one.cone_sizes], "exponents": [*map(list, one.exponents)]}
                | {"constant": one.constant.tolist(), **_entries(one.terms[0])}
                for one in self.constraints
            ],
            "shapes": self.shapes,
            "reported": {"constant": self.reported_constant.tolist(), **_entries(self.reported)},
            "scales": self.scales._asdict(),
        }

    @classmethod
    def of(cls, document: Mapping[str, Any]) -> Self:
        """Raises KeyError, TypeError or ValueError if it is malformed."""
        cost = _numbers(document["cost"])
        reported_constant = _numbers(document["reported"]["constant"])
        model = cls(
            party=str(document["party"]),
            edges=[(str(source), str(target)) for source, target in document["edges"]],
            sends=[bool(sends) for sends in document["sends"]],
            constant=float(document["constant"]),
            cost=cost,
            quadratic=_term(document["quadratic"], len(cost), len(cost)),
            constraints=[_constraint(one, len(cost)) for one in document["constraints"]],
            shapes={name: [*map(int, shape)] for name, shape in document["shapes"].items()},
            reported=_term(document["reported"], len(reported_constant), len(cost)),
            reported_constant=reported_constant,
            scales=ModelScales(**{key: float(value) for key, value in document["scales"].items()}),
        )
        has_room = len(model.sends) == len(model.edges) <= len(cost)
        if not has_room or sum(map(prod, model.shapes.values())) != len(reported_constant):
            raise ValueError("a model's edges, variables and shapes do not add up")
        return model


def _entries(term: Term) -> Document:
    values = np.asarray(term.coefficient)
    return {"rows": term.rows.tolist(), "columns": term.columns.tolist(), "values": values.tolist()}


def _numbers(written: Sequence[float]) -> Floats:
    values = np.array(written, np.float64).reshape(len(written))
    if not np.isfinite(values).all():
        raise ValueError("a model has a number that is not finite")
    return values


def _term(written: Mapping[str, Any], height: int, width: int) -> Term:
    values = _numbers(written["values"])
    rows, columns = (np.array(written[key], np.int64).reshape(len(values)) for key in ("rows", "columns"))
    if ((rows < 0) | (rows >= height) | (columns < 0) | (columns >= width)).any():
        raise ValueError("a model has an entry outside its matrix")
    return Term(rows, columns, values)


def _constraint(written: Mapping[str, Any], width: int) -> Constraint:
    constant = _numbers(written["constant"])
    sizes = [*map(int, written["sizes"])]
    exponents = [[*map(float, one)] for one in written["exponents"]]
    constraint = Constraint(written["cone"], [_term(written, len(constant), width)], constant, sizes, exponents)
    if constraint.cone not in CONE_ORDER or sum(constraint.cone_lengths) != len(constant):
        raise ValueError("a model has a cone that is unknown, or of the wrong size")
    return constraint
