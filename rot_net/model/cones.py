"""A conic program: while it is being written down, and as the matrices that a solver takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from rot_net.jit import Floats, Ints

Cone = Literal["zero", "nonnegative", "second_order", "semidefinite", "exponential", "power"]
CONE_ORDER: tuple[Cone, ...] = get_args(Cone)  # as SCS requires
CEILING = 64.0  # times the unit of amounts. A limit above it is left out of a program until it binds.
TOLERANCES = (1e-14, 1e-9, 1e-6)  # of a `RepeatedSolver`, in the order in which they are tried
SMALL_VARIABLE = 1e-2  # units. A row is measured as if no variable were smaller.
CURVED_STRIDE = 0.7  # the largest share of the way to a cone's boundary that one iteration goes
_FOR_REUSE = {"presolve_enable": False, "chordal_decomposition_enable": False}
_ALMOST = dict.fromkeys(("reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"), 1e-7)


class Term(NamedTuple):
    """Adds coefficient·x[columns[i]] to row rows[i]."""

    rows: Ints
    columns: Ints
    coefficient: float | Floats


@dataclass(frozen=True, eq=False)
class Constraint:
    """Rows such that the sum of the terms and the constant lies in a cone."""

    cone: Cone
    terms: Sequence[Term]
    constant: Floats
    cone_sizes: Sequence[int] = ()  # how many rows each second-order cone takes, or the order of each matrix
    exponents: Sequence[Sequence[float]] = ()  # of each power cone

    @property
    def cone_lengths(self) -> Sequence[int]:
        """How many rows each of its cones takes."""
        match self.cone:
            case "second_order":
                return self.cone_sizes
            case "semidefinite":
                return [order * (order + 1) // 2 for order in self.cone_sizes]
            case "exponential":
                return [3] * (len(self.constant) // 3)
            case "power":
                return [len(exponents) + 1 for exponents in self.exponents]
        return [1] * len(self.constant)


class ConicForm:
    """Minimise cost·x + x·quadratic·x/2 under the constraints. The first variables are the edges' amounts.

    Amounts are counted in `amount_unit` and utilities in `utility_unit`, so that both are about 1.
    """

    def __init__(self, edges: int, amount_unit: float, utility_unit: float) -> None:
        self.amount_unit = amount_unit
        self.utility_unit = utility_unit
        self.cost = np.zeros(edges)
        self.quadratic: list[Term] = []  # both triangles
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
        self.add_quadratic(Term(columns, columns, curvature))

    def add_quadratic(self, term: Term) -> None:
        self.quadratic.append(term._replace(coefficient=term.coefficient * self.amount_unit / self.utility_unit))

    def drop_objective(self) -> None:
        self.cost[:] = 0.0
        self.quadratic = []

    def require(
        self, cone: Cone, terms: Sequence[Term], constant: Floats, cone_sizes: Sequence[int] = ()
    ) -> Constraint:
        """Add a constraint. What is returned is the key to its multipliers."""
        self.constraints.append(Constraint(cone, terms, constant, cone_sizes))
        return self.constraints[-1]

    def require_nonnegative(self, columns: Ints) -> None:
        self.require("nonnegative", [Term(np.arange(len(columns)), columns, 1.0)], np.zeros(len(columns)))

    def require_between(self, columns: Ints, low: Floats, high: Floats) -> Constraint:
        """Returns the rows of the lower bounds."""
        limited = np.isfinite(high)
        rows = np.arange(len(columns))
        terms = [Term(rows[: limited.sum()], columns[limited], -1.0)]
        self.require("nonnegative", terms, high[limited] / self.amount_unit)
        return self.require("nonnegative", [Term(rows, columns, 1.0)], -low / self.amount_unit)


def _matrix(terms: Sequence[Term], shape: tuple[int, int]) -> Any:
    from scipy.sparse import csc_matrix

    rows = np.concatenate([np.empty(0, np.int64), *(term.rows for term in terms)])
    columns = np.concatenate([np.empty(0, np.int64), *(term.columns for term in terms)])
    values = np.concatenate([np.empty(0), *(np.broadcast_to(term.coefficient, len(term.rows)) for term in terms)])
    is_entry = values != 0
    return csc_matrix((values[is_entry], (rows[is_entry], columns[is_entry])), shape=shape, dtype=np.float64)


class ConicProgram:
    """Minimise q·x + x·P·x/2 subject to b − A·x in the cones."""

    def __init__(self, form: ConicForm) -> None:
        constraints = sorted(form.constraints, key=lambda constraint: CONE_ORDER.index(constraint.cone))
        self.rows: dict[Constraint, slice] = {}
        self.cone_rows = dict.fromkeys(CONE_ORDER, 0)
        entries = []
        first = 0
        for constraint in constraints:
            entries += [Term(first + term.rows, term.columns, -term.coefficient) for term in constraint.terms]
            count = len(constraint.constant)
            self.rows[constraint] = slice(first, first + count)
            self.cone_rows[constraint.cone] += count
            first += count
        self.second_order = [size for one in constraints if one.cone == "second_order" for size in one.cone_sizes]
        self._semidefinite = [size for one in constraints if one.cone == "semidefinite" for size in one.cone_sizes]
        self._powers = [exponents for one in constraints for exponents in one.exponents]
        self.q = form.cost
        upper = [Term(*(np.asarray(part)[term.rows <= term.columns] for part in term)) for term in form.quadratic]
        self.P = _matrix(upper, (len(self.q), len(self.q)))  # its upper triangle
        self.b = np.concatenate([constraint.constant for constraint in constraints])
        self.A = _matrix(entries, (first, len(self.q)))

    @property
    def is_curved(self) -> bool:
        return self.cone_rows["zero"] + self.cone_rows["nonnegative"] < len(self.b)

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
        cones += [clarabel.PSDTriangleConeT(order) for order in self._semidefinite]
        cones += [clarabel.ExponentialConeT()] * (rows["exponential"] // 3)
        cones += [
            clarabel.PowerConeT(exponents[0]) if len(exponents) == 2 else clarabel.GenPowerConeT(exponents, 1)
            for exponents in self._powers
        ]
        return clarabel.DefaultSolver(self.P, self.q, self.A, self.b, cones, settings)


class Solution(NamedTuple):
    """If the program is not `feasible`, the duals are the proof."""

    x: Floats
    duals: Floats
    slacks: Floats  # They lie in the cones, and are b − A·x but for the solver's error.
    feasible: bool = True


class Bounds(NamedTuple):
    """On a program's least value, from a solution's own residuals. The solver's word for them is not taken."""

    lower: float
    upper: float
    infeasibility: float  # the largest share of a row's terms by which it is missed
    unexplained: Floats  # per variable: its dual residual, which `lower` counts only near the solution
    dual_terms: Floats  # per variable: the sizes of the terms that were to cancel in that


class RepeatedSolver:
    """Solves one program for many costs q.

    A generous limit would cost the solver its digits. So an inequality whose b is above a ceiling is left out, until
    a solution breaks it.
    """

    def __init__(self, program: ConicProgram, ceiling: float, stride: float | None = None) -> None:
        self._program = program
        self._A = program.A
        self._b = program.b
        first = program.cone_rows["zero"]
        self._inequalities = np.arange(first, first + program.cone_rows["nonnegative"])
        # On a curved cone, an iterate that leaves the central path is off by the root of the tolerance.
        self._stride = stride or (CURVED_STRIDE if program.is_curved else 0.99)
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
                    tol, max_step_fraction=self._stride, tol_infeas_rel=min(tol, 1e-8), **_FOR_REUSE, **_ALMOST
                )
            found = self._solver.solve()
            status = str(found.status)
            if status.endswith(("Solved", "PrimalInfeasible")):
                return Solution(np.array(found.x), np.array(found.z), np.array(found.s), status.endswith("Solved"))
            if status.endswith("DualInfeasible") and len(self._left_out):
                break  # One of those limits it.
        return None

    def solve(self, q: Floats) -> Solution | None:
        """None if the solver fails."""
        while True:
            found = self._solution(q)
            needed = self._left_out
            if found and len(needed):
                needed = needed[(np.asarray(self._A @ found.x) > self._b)[needed] & found.feasible]
            if not len(needed):
                return found
            self._leave_out((2 if found else CEILING) * float(self._b[needed].min()))

    def bounds(self, found: Solution) -> Bounds:
        """Of the last solve. A dual residual counts as if a best point were twice as large, and one unit larger."""
        program = self._program
        x, duals, slacks, _ = found
        duals = duals.copy()
        duals[self._inequalities] = np.maximum(duals[self._inequalities], 0.0)
        slacks = slacks.copy()
        slacks[: program.cone_rows["zero"]] = 0.0
        slacks[self._inequalities] = np.maximum((program.b - program.A @ x)[self._inequalities], 0.0)
        slope = program.P @ x + program.P.T @ x - program.P.diagonal() * x
        missed = np.abs(program.b - program.A @ x - slacks)
        unexplained = np.abs(slope + program.q + program.A.T @ duals)
        terms = abs(program.A) @ (np.abs(x) + SMALL_VARIABLE) + np.abs(program.b) + np.abs(slacks)
        return Bounds(
            lower=float(-slope @ x / 2 - program.b @ duals - unexplained @ (2 * np.abs(x) + 1)),
            upper=float(slope @ x / 2 + program.q @ x + np.abs(duals) @ missed),
            infeasibility=float((missed / np.maximum(terms, SMALL_VARIABLE)).max(initial=0.0)),
            unexplained=unexplained,
            dual_terms=np.abs(slope) + np.abs(program.q) + abs(program.A.T) @ np.abs(duals),
        )


def may_be_feasible(form: ConicForm, ceiling: float) -> bool:
    """False only if the solver's duals leave no room for a point of up to 10¹⁰ units. It drops the form's objective."""
    form.drop_objective()
    program = ConicProgram(form)
    found = RepeatedSolver(program, ceiling).solve(form.cost)
    if found is None or found.feasible:
        return True
    return float(program.b @ found.duals) >= -1e10 * float(np.abs(program.A.T @ found.duals).max(initial=0.0))
