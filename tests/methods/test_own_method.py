import csv
import runpy
import shutil
import threading

import numpy as np
import pytest

import rot_net
from tests.helpers import PAPER, ROOT, cli, cli_json, near, simulate

EXAMPLE = ROOT / "examples/own_method.py"
OWN = runpy.run_path(str(EXAMPLE))


def with_source_step(step):
    source = type("Mine", (OWN["Source"],), {"step": step})
    return type("Faulty", (OWN["PrimalDual"],), {"source": source})


def test_example_is_short_and_the_package_does_not_name_it():
    assert len(EXAMPLE.read_text().splitlines()) <= 80
    assert not [path for path in (ROOT / "rot_net").rglob("*.py") if "own_method" in path.read_text()]


@pytest.mark.slow
def test_example_certifies_the_value_across_processes_from_anywhere(tmp_path):
    shutil.copy(EXAMPLE, tmp_path)
    done = cli(
        "run", "paper", "--method", "own_method.py", "--delay", "1ms", "--loss", "10%", "--tol", "1e-5", cwd=tmp_path
    )
    assert (done.returncode, "solved: value 199.9615" in done.stdout) == (0, True)


@pytest.mark.moderate
def test_example_needs_no_network_and_no_attacker():
    result = cli_json("solve", "paper", "--method", EXAMPLE, "--tol", "1e-5")
    assert (result["value"], result["options"]["method"]) == (near(PAPER), "own_method.py")
    gone = simulate(events=[{"at": "0s", "action": "leave", "node": "attacker:*"}], method=OWN["PrimalDual"], tol=1e-5)
    assert gone.value == near(PAPER)


@pytest.mark.slow
def test_class_from_a_notebook_goes_to_other_processes_or_is_refused_clearly():
    method = with_source_step(lambda self, inbox: OWN["Source"].step(self, inbox))
    assert rot_net.negotiate("paper", method=method, services=3, tol=1e-4).status == "solved"
    method.lock = threading.Lock()
    with pytest.raises(rot_net.InputError, match="cannot be sent to another process"):
        rot_net.negotiate("paper", method=method)


def raises(self, inbox):
    return {}["missing"]


@pytest.mark.parametrize(
    "way", [rot_net.solve, simulate, lambda problem, **given: rot_net.negotiate(problem, runtime="local", **given)]
)
@pytest.mark.parametrize(
    ("step", "said"),
    [
        (raises, 'return {}["missing"]'),
        (lambda self, inbox: inbox[:-1], "were due"),
        (lambda self, inbox: None, "no array of numbers"),
        (lambda self, inbox: inbox + np.nan, "a NaN"),
        (lambda self, inbox: -1e9 * inbox, "diverged"),
    ],
)
def test_fault_ends_the_run_with_the_service_and_the_round(way, step, said):
    result = way("paper", method=with_source_step(step))
    assert (result.status, said in result.reason) == ("failed", True)
    assert result.reason.startswith("In ")
    assert ", round " in result.reason


def test_method_that_claims_too_much_is_never_solved():
    class Boaster(OWN["Source"]):
        def offer(self):
            return self.amounts * 50, self.prices * 0

    method = type("Boasting", (OWN["PrimalDual"],), {"source": Boaster, "stall_rounds": 100})
    result = rot_net.solve("paper", method=method)
    assert (result.status, result.value <= PAPER <= result.bound) == ("not_converged", True)


@pytest.mark.parametrize(
    ("code", "said"),
    [
        ("x = 1", "must define one subclass"),
        ("1 / 0", "line 1"),
        ("import rot_net\nclass M(rot_net.Method): pass", "needs `source`"),
    ],
)
def test_file_that_is_no_method_is_refused(tmp_path, code, said):
    (tmp_path / "m.py").write_text(code)
    with pytest.raises(rot_net.InputError, match=said):
        rot_net.solve("paper", method=tmp_path / "m.py")


def test_service_file_cannot_make_a_node_load_code(tmp_path):
    (tmp_path / "evil.py").write_text("open('ran', 'w')")
    (tmp_path / "t2.toml").write_text((ROOT / "nodes/t2.toml").read_text().replace('"splitting"', '"evil.py"'))
    done = cli("node", "t2.toml", cwd=tmp_path)
    assert (done.returncode, "with --method" in done.stderr, (tmp_path / "ran").exists()) == (2, True, False)


@pytest.mark.slow
def test_sweep_compares_methods_by_rounds_time_and_bytes(tmp_path):
    methods = f"splitting,paper,{EXAMPLE}"
    assert (
        cli(
            "sweep",
            "paper",
            "--method",
            methods,
            "--delay",
            "5ms",
            "--seeds",
            1,
            "--max-rounds",
            200,
            "--out",
            tmp_path,
        ).returncode
        == 0
    )
    with (tmp_path / "curves.csv").open() as file:
        curves = list(csv.DictReader(file))
    assert {row["method"] for row in curves} == {"splitting", "paper", "own_method.py"}
    assert all(float(row[key]) > 0 for row in curves for key in ("rounds", "seconds", "bytes"))
