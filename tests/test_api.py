import gc
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

import rot_net
from tests.helpers import PAPER, near

COSTS = np.array([[3, 1, 7], [1, 6, 2]])
BOUNDS = {"supply": [4, 5], "demand": [2, 3, 3]}


@pytest.mark.parametrize(
    "cost",
    [
        *(COSTS.astype(dtype) for dtype in (np.uint8, np.int64, np.float16, np.float32, object, str)),
        *(kind(COSTS) for kind in (sparse.csr_array, sparse.coo_matrix, sparse.dok_array, sparse.lil_matrix)),
        COSTS.tolist(),
        np.asfortranarray(COSTS),
        np.where(COSTS > 5, np.inf, COSTS),
        np.ma.masked_greater(COSTS, 5),
        [[Fraction(cost) for cost in row] for row in COSTS.tolist()],
    ],
)
def test_matrix_of_any_kind(cost):
    result = rot_net.solve(rot_net.Problem(cost, **BOUNDS))
    assert result.value == near(11)
    assert result.plan.toarray() == pytest.approx(np.array([[0, 3, 0], [2, 0, 3]]), abs=1e-4)


def test_stored_zero_is_an_edge_and_an_absent_entry_is_not():
    cost = sparse.csr_array(([0, 5], ([0, 1], [0, 0])), shape=(3, 1))
    assert rot_net.solve(rot_net.Problem(cost, supply=1, demand=2)).value == near(5)


def test_rows_as_tuples_dicts_and_structured_arrays():
    edges = [(source, np.int64(target), np.float32(COSTS[source, target])) for source, target in np.ndindex(2, 3)]
    structured = np.array(edges, [("source", "i2"), ("target", "U3"), ("cost", "f4")])
    dicts = [dict(zip(("source", "target", "cost"), edge, strict=True)) for edge in edges]
    for rows in (edges, structured, dicts, iter(edges), np.array(edges)):
        problem = rot_net.Problem.from_rows(rows, enumerate(BOUNDS["supply"]), enumerate(BOUNDS["demand"]))
        assert rot_net.solve(problem).value == near(11)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"cost": [[1, np.nan]]}, r"matrix, \[0, 1\]: cost must be a finite number"),
        ({"cost": [1, 2]}, "as a matrix"),
        ({"cost": [[1, 2], [3]]}, "rows differ in length"),
        ({"cost": [[1j]]}, "cost must be a finite number"),
        ({"cost": COSTS, "supply": [1, 2, 3]}, "supply has 3 values, but the matrix has 2 sources"),
        ({"cost": COSTS, "capacity": COSTS.T}, r"capacity has the shape \(3, 2\)"),
        ({"cost": COSTS, "demand": [1, -1, 1]}, "targets, index 1: demand cannot be negative"),
        ({"cost": COSTS, "sources": ["a", "a"]}, 'duplicate source "a"'),
    ],
)
def test_bad_arrays_are_refused(arguments, said):
    with pytest.raises(rot_net.InputError, match=said):
        rot_net.Problem(**arguments)


def test_problem_keeps_its_own_copy_of_the_arrays():
    cost, supply = COSTS.astype(float), np.array([4.0, 5.0])
    problem = rot_net.Problem(cost, supply=supply, demand=[2, 3, 3])
    cost[:], supply[:] = 0, 0
    assert rot_net.solve(problem).value == near(11)


def test_prices_are_what_a_scarce_source_earns():
    result = rot_net.solve(rot_net.Problem([[1], [4]], supply=[2, 9], demand=5))
    assert result.prices.toarray().ravel() == pytest.approx([3, 0], abs=1e-4)


def test_misspelt_option_is_refused():
    with pytest.raises(TypeError, match='Did you mean "loss"'):
        rot_net.negotiate("paper", los=0.1)


async def test_negotiate_works_inside_a_running_loop():
    assert rot_net.negotiate("paper", runtime="local").value == near(PAPER)


@pytest.mark.moderate
def test_script_needs_no_main_guard(tmp_path):
    (tmp_path / "script.py").write_text("import rot_net\nprint(rot_net.negotiate('cannery').status)\n")
    assert subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True).stdout == "solved\n"


def test_public_names_all_exist():
    assert all(getattr(rot_net, name).__name__ == name for name in rot_net.__all__)


def test_negotiating_leaves_the_garbage_collector_as_it_was():
    before = gc.get_threshold()
    assert rot_net.negotiate("paper", runtime="virtual").status == "solved"
    assert gc.get_threshold() == before
