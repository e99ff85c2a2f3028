"""A conic program while it is being written down. `solvers/conic.py` turns it into matrices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from rot_net.jit import Floats, Ints

Cone = Literal["zero", "nonnegative", "second_order", "exponential"]


class Term(NamedTuple):
    """Adds coefficient·x[columns[i]] to row rows[i]."""

    rows: Ints
    columns: Ints
    coefficient: float


@dataclass(frozen=True, eq=False)
class Constraint:
    """Rows such that the sum of the terms and the constant lies in a cone."""

    cone: Cone
    terms: Sequence[Term]
    constant: Floats
    cone_sizes: Sequence[int] = ()  # for second-order cones: how many rows each takes


class ConicForm:
    """Minimise cost·x + squares·x²/2 under the constraints. The first variables are the edges' amounts.

    Amounts are counted in `amount_unit` and utilities in `utility_unit`, so that both are about 1.
    """

    def __init__(self, edges: int, amount_unit: float, utility_unit: float) -> None:
        self.amount_unit = amount_unit
        self.utility_unit = utility_unit
        self.cost = np.zeros(edges)
        self.squares: dict[int, float] = {}  # by column
        self.constraints: list[Constraint] = []

    def add_variables(self, utility: Floats) -> Ints:
        """New variables, of which a unit adds this much to what is maximised. Returns their columns."""
        columns = len(self.cost) + np.arange(len(utility))
        self.cost = np.concatenate([self.cost, -utility / self.utility_unit])
        return columns

    def add_utility(self, columns: Ints, utility: Floats) -> None:
        self.cost[columns] -= utility / self.utility_unit

    def add_squares(self, columns: Ints, curvature: Floats) -> None:
        """Take curvature·amount²/2 off what is maximised."""
        scaled = curvature * self.amount_unit / self.utility_unit
        self.squares |= {column: one for column, one in zip(columns.tolist(), scaled.tolist(), strict=True) if one}

    def require(
        self, cone: Cone, terms: Sequence[Term], constant: Floats, cone_sizes: Sequence[int] = ()
    ) -> Constraint:
        """Add a constraint. What is returned is the key to its multipliers."""
        self.constraints.append(Constraint(cone, terms, constant, cone_sizes))
        return self.constraints[-1]

    def require_nonnegative(self, columns: Ints) -> None:
        self.require("nonnegative", [Term(np.arange(len(columns)), columns, 1.0)], np.zeros(len(columns)))
