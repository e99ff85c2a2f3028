"""A conic program: while it is being written down, and as the matrices that a solver takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from rot_net.jit import Floats, Ints

Cone = Literal["zero", "nonnegative", "second_order", "exponential"]
CONE_ORDER = ("zero", "nonnegative", "second_order", "exponential")  # as SCS requires
TOLERANCES = (1e-14, 1e-9, 1e-6)  # of a `RepeatedSolver`, in the order in which they are tried
CURVED_STRIDE = 0.7  # the largest share of the way to a cone's boundary that one iteration goes
_ALMOST = dict.fromkeys(("reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"), 1e-7)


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


class ConicProgram:
    """Minimise q·x + x·P·x/2 subject to b − A·x in the cones."""

    def __init__(self, form: ConicForm) -> None:
        from scipy.sparse import coo_array, csc_matrix

        constraints = sorted(form.constraints, key=lambda constraint: CONE_ORDER.index(constraint.cone))
        self.rows: dict[Constraint, slice] = {}
        self.cone_rows = dict.fromkeys(CONE_ORDER, 0)
        entries = []
        first = 0
        for constraint in constraints:
            for term in constraint.terms:
                if term.coefficient:
                    entries.append((first + term.rows, term.columns, np.full(len(term.rows), -term.coefficient)))
            count = len(constraint.constant)
            self.rows[constraint] = slice(first, first + count)
            self.cone_rows[constraint.cone] += count
            first += count
        self.second_order = [size for constraint in constraints for size in constraint.cone_sizes]
        self.q = form.cost
        squared = np.array(list(form.squares), np.int64)
        diagonal = np.array(list(form.squares.values()), np.float64)
        self.P = csc_matrix((diagonal, (squared, squared)), shape=(len(self.q), len(self.q)))
        self.b = np.concatenate([constraint.constant for constraint in constraints])
        rows, columns, values = (np.concatenate(column) for column in zip(*entries, strict=True))
        self.A = csc_matrix(coo_array((values, (rows, columns)), shape=(first, len(self.q))), dtype=np.float64)

    def clarabel(self, tol: float, **options: object) -> Any:
        """A solver for it. The `options` are Clarabel's settings."""
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
        for name, value in options.items():
            setattr(settings, name, value)
        rows = self.cone_rows
        cones = [clarabel.ZeroConeT(rows["zero"]), clarabel.NonnegativeConeT(rows["nonnegative"])]
        cones += [clarabel.SecondOrderConeT(size) for size in self.second_order]
        cones += [clarabel.ExponentialConeT()] * (rows["exponential"] // 3)
        return clarabel.DefaultSolver(self.P, self.q, self.A, self.b, cones, settings)


class Solution(NamedTuple):
    """If the program is not `feasible`, the duals are the proof."""

    x: Floats
    duals: Floats
    feasible: bool = True


class RepeatedSolver:
    """Solves one program for many costs q.

    A generous limit would cost the solver its digits. So an inequality whose b is above a ceiling is left out, until
    a solution breaks it.
    """

    def __init__(self, program: ConicProgram, ceiling: float) -> None:
        self._program = program
        self._A = program.A
        self._b = program.b
        first = program.cone_rows["zero"]
        self._inequalities = np.arange(first, first + program.cone_rows["nonnegative"])
        # On a curved cone, an iterate that leaves the central path is off by the root of the tolerance.
        self._stride = CURVED_STRIDE if program.second_order or program.cone_rows["exponential"] else 0.99
        self._leave_out(ceiling)

    def _leave_out(self, ceiling: float) -> None:
        self.ceiling = ceiling
        self._left_out = self._inequalities[self._b[self._inequalities] > ceiling]
        program = self._program
        program.A = self._A.copy()
        program.A.data[np.isin(program.A.indices, self._left_out)] = 0.0
        program.b = self._b.copy()
        program.b[self._left_out] = 1.0
        self._solver: Any = None

    def _solution(self, q: Floats) -> Solution | None:
        """A solver that is used again keeps the scaling of its first cost. If it fails, a fresh one is tried."""
        self._program.q = q
        for tol in TOLERANCES if self._solver is None else (None, *TOLERANCES):
            if tol is None:
                self._solver.update(q=q)
            else:
                self._solver = self._program.clarabel(
                    tol, presolve_enable=False, max_step_fraction=self._stride, **_ALMOST
                )
            found = self._solver.solve()
            status = str(found.status)
            if status.endswith(("Solved", "PrimalInfeasible")):
                return Solution(np.array(found.x), np.array(found.z), feasible=status.endswith("Solved"))
        return None

    def solve(self, q: Floats) -> Solution | None:
        """None if the solver fails."""
        while (found := self._solution(q)) and found.feasible and len(self._left_out):
            is_broken = (np.asarray(self._A @ found.x) > self._b)[self._left_out]
            if not is_broken.any():
                break
            self._leave_out(2 * float(self._b[self._left_out[is_broken]].min()))
        return found
