"""What `solve` loads and does on its way. Nothing here is timed."""

import subprocess
import sys

import numpy as np
import pytest

from rot_net.files.tables import table
from rot_net.model.errors import InputError
from tests.helpers import ROOT, cli

NEVER_NEEDED = {"aiohttp", "asyncio", "cryptography", "cvxpy", "matplotlib", "openpyxl", "plotly", "yaml", "zmq"}
PROBE = """
import atexit, gc, sys
atexit.register(lambda: print("\\n", gc.get_freeze_count() > 0, *sys.modules))
from rot_net.cli.main import main
main()
"""


def solve(*arguments):
    """Whether it skipped the collection at exit, and the modules that it loaded."""
    command = [sys.executable, "-c", PROBE, "solve", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    frozen, *modules = done.stdout.splitlines()[-1].split()
    return frozen == "True", set(modules)


@pytest.mark.moderate
def test_small_linear_problem_loads_neither_numba_nor_scipy():
    frozen, modules = solve("cannery")
    assert "numpy" in modules
    assert not modules & {"numba", "scipy", *NEVER_NEEDED}
    assert frozen


@pytest.mark.slow
def test_large_problem_loads_no_solver_that_it_does_not_use(tmp_path):
    assert cli("generate", "geographic", "--edges", "1e4", cwd=tmp_path).returncode == 0
    _, modules = solve(tmp_path / "geographic.toml")
    assert "numba" in modules
    # Numba itself loads PyYAML where it is installed.
    assert not modules & {"clarabel", "scipy.optimize", "scipy.sparse", *NEVER_NEEDED - {"yaml"}}


@pytest.mark.moderate
def test_file_that_a_users_method_leaves_open_is_flushed(tmp_path):
    own = tmp_path / "method.py"
    log = tmp_path / "log.txt"
    example = (ROOT / "examples/own_method.py").read_text()
    own.write_text(example + f"log = open({str(log)!r}, 'w')\nlog.write('kept')\n")
    frozen, _ = solve("paper", "--method", own, "--tol", "1e-2")
    assert (frozen, log.read_text()) == (False, "kept")


def column(*cells):
    return table.Table("nodes.csv", {"max": list(cells)}, len(cells), lambda row: f"row {row + 2}")


def test_plain_numbers_with_blanks_need_no_search_for_the_decimal_mark(monkeypatch):
    monkeypatch.delattr(table, "decimal_mark")
    np.testing.assert_array_equal(column("1.250", "", "3e2").numbers("max"), [1.25, np.nan, 300])


@pytest.mark.parametrize("cell", ["nan", "inf", "1_0"])
def test_blank_beside_it_does_not_let_a_bad_number_through(cell):
    with pytest.raises(InputError, match="row 3: max must be a finite number"):
        column("", cell).numbers("max")
