"""A party's own model in CVXPY: runs its function, names its mistakes, and compiles it once. See docs/models.md."""

import sys
import warnings
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from types import FrameType
from typing import Any, NamedTuple

import numpy as np

from rot_net.files.text import read_bytes
from rot_net.jit import Floats, Ints
from rot_net.methods.plugin import beside, module_of, users_traceback
from rot_net.model.cones import Cone, Constraint, Term
from rot_net.model.convex import ConvexModel, ModelScales
from rot_net.model.errors import InputError, listing
from rot_net.model.node_data import EdgeName
from rot_net.modelling import Amounts

ModelFunction = Callable[[Amounts], Any]
MOST_BYTES = 1 << 28
MOST_CONSTRAINTS_TRIED = 40  # in the search for those that contradict each other


class SharedEdges(NamedTuple):
    party: str
    names: list[EdgeName]
    sends: list[bool]  # per edge: whether the party is its source
    most: Floats  # per edge: what the agreement allows


def _cvxpy(place: object) -> Any:
    try:
        import cvxpy
    except ImportError as error:
        raise InputError(f"{place}: a model needs CVXPY. Install it with: pip install 'rot-net[models]'") from error
    return cvxpy


class _Run:
    """One call of the user's function."""

    def __init__(self, function: ModelFunction, place: str, edges: SharedEdges, by_line: bool = False) -> None:
        """`by_line` notes which line makes each CVXPY object. That is slow, so it is only for a mistake."""
        self.cp = _cvxpy(place)
        self.edges = edges
        self.amounts = self.cp.Variable(len(edges.names), nonneg=True, name="_amounts")
        self._place = place
        self._file = getattr(getattr(function, "__code__", None), "co_filename", None)
        self._lines: list[tuple[int, int]] = []  # CVXPY's next id, and the line that then began
        try:
            with self._tracing_lines() if by_line else nullcontext():
                self.problem, self.locals = _call_keeping_locals(
                    function, Amounts(edges.names, edges.sends, self.amounts)
                )
        except (Exception, SystemExit) as error:
            raise InputError(f"{place}: the model raised an error.\n{users_traceback(error)}") from None
        if not isinstance(self.problem, self.cp.Problem):
            raise InputError(f"{place}: the model must return a cvxpy.Problem, not {type(self.problem).__name__}.")

    @contextmanager
    def _tracing_lines(self) -> Iterator[None]:
        def trace(frame: FrameType, event: str, _: object) -> Any:
            if frame.f_code.co_filename != self._file:
                return None
            running = frame.f_back if event == "return" else frame
            if running and running.f_code.co_filename == self._file:
                self._lines.append((self.cp.Variable().id, running.f_lineno))
            return trace

        before = sys.gettrace()
        sys.settrace(trace)
        try:
            yield
        finally:
            sys.settrace(before)

    def place_of(self, made: Sequence[Any]) -> str:
        """The file, and the lines that made these expressions or constraints, where those are known."""
        ids = [next_id for next_id, _ in self._lines]
        after = [bisect_right(ids, getattr(one, "id", 0)) for one in made]
        lines = sorted({self._lines[place - 1][1] for place in after if place})
        return self._place + (f", line{'s' * (len(lines) > 1)} {listing([*map(str, lines)])}" if lines else "")

    def reported(self) -> dict[str, Any]:
        """Its own variables, and the affine expressions in them that it has kept in local names."""
        own = {one.id: one for one in self.problem.variables() if one is not self.amounts}
        found = [(one.name(), one) for one in own.values() if one.name() != f"var{one.id}"]
        for name, held in self.locals.items():
            if isinstance(held, self.cp.Expression) and held.is_affine() and not any(held is one for _, one in found):
                used = {one.id for one in held.variables()} - {self.amounts.id}
                found += [(name, held)] if used and used <= own.keys() else []
        unnamed = [one for one in own.values() if not any(one is other for _, other in found)]
        found += [(f"variable_{number}", one) for number, one in enumerate(unnamed, 1)]
        named: dict[str, Any] = {}
        seen = Counter[str]()
        for name, one in found:
            seen[name] += 1
            name += f"_{seen[name]}" if seen[name] > 1 else ""
            parts = {"": one} if one.is_real() else {".real": self.cp.real(one), ".imag": self.cp.imag(one)}
            named |= {name + suffix: part for suffix, part in parts.items() if not name.startswith("_")}
        return named


def _call_keeping_locals(function: ModelFunction, amounts: Amounts) -> tuple[Any, dict[str, Any]]:
    """With what it returns come its local names, which name its variables."""
    before = sys.getprofile()
    frames: list[FrameType] = []

    def on_event(frame: FrameType, event: str, _: object) -> None:
        if event == "call":
            frames.append(frame)
            sys.setprofile(before)

    sys.setprofile(on_event)
    try:
        returned = function(amounts)
    finally:
        sys.setprofile(before)
    return returned, dict(frames[0].f_locals) if frames else {}


# Mistakes


def _not_convex(expression: Any) -> Any:
    """The smallest part that breaks the rules."""
    return next((_not_convex(part) for part in expression.args if not part.is_dcp()), expression)


def _flaw(run: _Run) -> str | None:
    """One that can be seen without solving."""
    problem = run.problem
    goal = problem.objective.args[0]
    for part in (*problem.constraints, goal):
        if not part.is_dcp():
            culprit = _not_convex(part)
            return (
                f"{run.place_of([culprit])}: the model is not convex by CVXPY's rules (DCP), in {str(culprit)[:200]}."
            )
    if not problem.objective.is_dcp():
        return (
            f"{run.place_of([goal])}: the model is not convex. Minimise a convex cost, or maximise a concave utility."
        )
    for variable in problem.variables():
        if variable.attributes["integer"] or variable.attributes["boolean"]:
            return f"{run.place_of([variable])}: the model has an integer variable, so it is not convex. Relax it."
    for parameter in problem.parameters():
        if parameter.value is None:
            return f"{run.place_of([parameter])}: the model has a parameter with no value."
    return None


def _contradiction(run: _Run) -> str:
    """It names a set of constraints that has no solution, and from which none can be spared."""
    from rot_net.model.convex_checks import equilibrated, scales_of

    needed = list(run.problem.constraints)
    for constraint in list(needed) if len(needed) <= MOST_CONSTRAINTS_TRIED else ():
        others = [one for one in needed if one is not constraint]
        without = _compiled(run, run.cp.Problem(run.problem.objective, others), {})[0]
        needed = needed if scales_of(equilibrated(without), run.edges.most) else others
    place = run.place_of(needed if len(needed) <= MOST_CONSTRAINTS_TRIED else [])
    return f"{place}: the model is infeasible by itself: no amounts at all meet its constraints."


# Compiling


def _cones(dimensions: Any) -> Iterator[Constraint]:
    """In CVXPY's order for Clarabel. They have no terms yet, and their constants are only of the right length."""
    yield Constraint("zero", [], np.zeros(dimensions.zero))
    yield Constraint("nonnegative", [], np.zeros(dimensions.nonneg))
    exponents = [[float(one), 1 - float(one)] for one in dimensions.p3d]
    exponents += [[*map(float, one)] for one in getattr(dimensions, "pnd", ())]
    sized: dict[Cone, Any] = {"second_order": dimensions.soc, "semidefinite": dimensions.psd}
    for cone, sizes in sized.items():
        shape = Constraint(cone, [], np.zeros(0), [*map(int, sizes)])
        yield replace(shape, constant=np.zeros(sum(shape.cone_lengths)))
    yield Constraint("exponential", [], np.zeros(3 * dimensions.exp))
    yield Constraint("power", [], np.zeros(sum(len(one) + 1 for one in exponents)), exponents=exponents)


def _term(matrix: Any) -> Term:
    entries = matrix.tocoo()
    return Term(entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data.astype(np.float64))


def _compiled(run: _Run, problem: Any, reported: dict[str, Any]) -> tuple[ConvexModel, Ints]:
    """With the model come the edges that it ignores.

    CVXPY replaces variables as it compiles. So a new one is set equal to the amounts and to all that is reported. The
    rows which say that show what became of them, and are then left out.
    """
    from scipy.sparse import csr_array

    cp = run.cp
    count = run.amounts.size
    marked = cp.hstack([run.amounts, *(cp.vec(one, order="C") for one in reported.values())])
    marker = cp.Variable(marked.size)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They advise on the speed of compiling, and of solving many times.
        whole = cp.Problem(problem.objective, [*problem.constraints, marker == marked])
        data, _, inverse = whole.get_problem_data(cp.CLARABEL, ignore_dpp=True)
    terms = -csr_array(data["A"])  # terms·v + b lies in the cones
    terms.eliminate_zeros()
    b = np.asarray(data["b"], np.float64)
    markers = data["param_prob"].var_id_to_col[marker.id] + np.arange(marker.size)
    marks = terms[:, markers].tocsc()
    others = np.setdiff1d(np.arange(terms.shape[1]), markers)
    definitions = csr_array(terms[marks.indices][:, others].multiply(-1 / marks.data[:, None]))
    amounts = definitions[:count].indices
    order = np.concatenate([amounts, np.setdiff1d(np.arange(len(others)), amounts)])
    columns = others[order]
    terms = terms[:, columns]
    cost = np.asarray(data["c"], np.float64)[columns]
    quadratic = csr_array(data["P"])[columns][:, columns] if "P" in data else csr_array((len(cost), len(cost)))
    quadratic.eliminate_zeros()
    is_kept = np.ones(len(b), np.bool_)
    is_kept[marks.indices] = False
    # Each amount has one row of our own, which says that it is at least 0.
    uses = np.bincount(terms[is_kept].indices, minlength=len(cost)) + np.diff(quadratic.indptr) + (cost != 0)
    first_inequality = data["dims"].zero
    inequalities = np.arange(first_inequality, first_inequality + data["dims"].nonneg)
    has_one_amount = (np.diff(terms.indptr) == 1) & (terms[:, :count].sum(axis=1) > 0)
    is_kept[inequalities] = ~((has_one_amount & (b == 0)) | (b == np.inf))[inequalities]
    constraints = []
    first = 0
    for cone in _cones(data["dims"]):
        rows = first + np.flatnonzero(is_kept[first : first + len(cone.constant)])
        first += len(cone.constant)
        constraints += [replace(cone, terms=[_term(terms[rows])], constant=b[rows])] if len(rows) else []
    model = ConvexModel(
        party=run.edges.party,
        edges=run.edges.names,
        sends=run.edges.sends,
        constant=float(inverse[-1]["offset"]),
        cost=cost,
        quadratic=_term(quadratic),
        constraints=constraints,
        shapes={name: [*map(int, one.shape)] for name, one in reported.items()},
        reported=_term(definitions[count:][:, order]),
        reported_constant=(-b[marks.indices] / marks.data)[count:],
        scales=ModelScales(),
    )
    return ConvexModel.of(model.document()), np.flatnonzero(uses[:count] <= 1)


def compile_model(function: ModelFunction, place: str, edges: SharedEdges) -> ConvexModel:
    from rot_net.model.convex_checks import equilibrated, is_unbounded, scales_of

    run = _Run(function, place, edges)
    if flaw := _flaw(run):
        raise InputError(_flaw(_Run(function, place, edges, by_line=True)) or flaw)
    try:
        model, ignored = _compiled(run, run.problem, run.reported())
    except (ValueError, run.cp.SolverError) as error:
        raise InputError(f"{place}: the model cannot be compiled: {error}") from error
    if len(ignored):
        names = listing([" -> ".join(edges.names[edge]) for edge in ignored])
        raise InputError(
            f"{place}: the model ignores the amount on {names}. Give each shared edge a part in the goal or in a "
            "constraint. If any amount will do, say so with a constraint such as `amount >= 0`."
        )
    model = equilibrated(model)
    scales = scales_of(model, edges.most)
    if scales is None:
        raise InputError(_contradiction(_Run(function, place, edges, by_line=True)))
    model = replace(model, scales=scales)
    if is_unbounded(model, edges.most):
        raise InputError(
            f"{place}: the model is unbounded: its goal improves without limit. Limit the amounts or the variables "
            "that gain. A generous limit will do."
        )
    return model


@contextmanager
def _forgetting_own_modules(folder: Path) -> Iterator[None]:
    """A party's file, and those that it imports from beside it, are read afresh each time."""
    before = set(sys.modules)
    try:
        yield
    finally:
        for name in sys.modules.keys() - before:
            file = Path(getattr(sys.modules[name], "__file__", None) or "/").resolve()
            if file.parent == folder or file.is_relative_to(folder / name.partition(".")[0]):
                del sys.modules[name]


def read_model(path: Path, edges: SharedEdges) -> ConvexModel:
    """It runs the file."""
    source = read_bytes(path, MOST_BYTES)
    _cvxpy(path)
    with beside(path), _forgetting_own_modules(path.resolve().parent):
        function = getattr(module_of(path, source), "model", None)
        if not callable(function):
            raise InputError(f"{path}: it must define a function model(amounts), which returns a cvxpy.Problem.")
        return compile_model(function, str(path), edges)
