import csv
import io
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import rot_net
from rot_net.report.sweeps import read_curves, read_sweep, summarise
from rot_net.studies.grid import conditions_of
from tests.helpers import ROOT, cli

BRIEF = "--seeds", 1, "--max-rounds", 5


@pytest.mark.moderate
def test_sweep_names_the_combination_that_it_skips():
    done = cli("sweep", "cannery", "--method", "splitting,paper", "--pacing", "lockstep,free", *BRIEF)
    ran = {(row["method"], row["pacing"]) for row in csv.DictReader(io.StringIO(done.stdout))}
    assert ran == {("splitting", "lockstep"), ("splitting", "free"), ("paper", "lockstep")}
    assert done.stderr.count("Skipping") == 1
    assert "Skipping the method paper with free pacing" in done.stderr


@pytest.mark.moderate
def test_sweep_in_which_nothing_can_run_is_refused():
    done = cli("sweep", "cannery", "--method", "paper", "--pacing", "free", *BRIEF)
    assert done.returncode == 2
    assert "needs lockstep pacing" in done.stderr


class Counting(ThreadPoolExecutor):
    runs = 0

    def submit(self, work):
        self.runs += 1
        return super().submit(work)


def sweep(problems="cannery", **options):
    """The rows, and how many runs were made for them."""
    with Counting(1) as executor:
        rows = rot_net.sweep(problems, **{"seeds": 1, "max_rounds": 5, "executor": executor} | options)
    return rows, executor.runs


def own_source():
    source = (ROOT / "examples/own_method.py").read_text()
    return source + "\n\nclass Tuned(PrimalDual):\n    parameters = PrimalDual.parameters | {'loss': 1}\n"


@pytest.fixture
def own(tmp_path):
    (tmp_path / "tuned.py").write_text(own_source())
    return tmp_path / "tuned.py"


@pytest.mark.moderate
async def test_rows_are_those_of_the_file_and_of_single_runs_even_in_a_running_loop(tmp_path):
    options = {"delay": 0.01, "max_rounds": 20}
    lists = {"loss": np.array([0, 0.2]), "rate": ["1mbit", None], "distribution": ["normal"]}
    rows = rot_net.sweep(["cannery", "paper"], seed=[3], out=tmp_path, **lists, **options)
    assert rows == read_sweep(tmp_path / "sweep.csv")
    assert list(rows[0]) == (tmp_path / "sweep.csv").read_text().split()[0].split(",")
    assert len(rows) == 8
    assert (rows[6]["problem"], rows[6]["loss"], rows[6]["rate"]) == ("paper", 0.2, 1e6)
    alone = rot_net.negotiate("paper", runtime="virtual", seed=3, loss=0.2, rate="1mbit", **options)
    assert (rows[6]["seconds"], rows[6]["bytes"]) == (alone.seconds, alone.messages["bytes"])


@pytest.mark.moderate
def test_parameter_goes_to_the_methods_that_declare_it(own):
    rows, _ = sweep("paper", method=["splitting", own], parameters={"step": [0.1, 0.2], "loss": [2]}, max_rounds=40)
    assert [(row["step"], row["param_loss"], row["loss"]) for row in rows] == [
        (None, None, 0),
        (0.1, 2, 0),
        (0.2, 2, 0),
    ]
    assert rows[1]["gap"] != rows[2]["gap"]


@pytest.mark.moderate
def test_command_takes_several_problems_and_lists_of_parameters(own, tmp_path):
    lists = "--param", "step=0.1,0.2", "--param", "loss=3", "--eta", "1,2"
    done = cli("sweep", "cannery", "paper", "--method", own, *lists, *BRIEF, "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    rows = read_sweep(tmp_path / "sweep.csv")
    assert len({(row["problem"], row["step"], row["eta"]) for row in rows}) == len(rows) == 8


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"loss": []}, "the list is empty"),
        ({"loss": [0, "x"]}, 'cannot read "x"'),
        ({"parameters": {"stp": [1]}}, "stp"),
        ({"runtime": "local"}, "simulated clock"),
        ({"trace": "t.jsonl"}, "does not go with a sweep"),
        ({"seed": [1, 2]}, "Leave one out"),
        ({"seeds": [1, 2]}, "how many"),
        ({"seeds": 10**30}, "between 1 and"),
        ({"executor": "tcp://127.0.0.1:1"}, "get_executor"),
        ({"problems": ["paper", ROOT / "tests/cases/short-supply.toml"]}, "short-supply.toml has no plan"),
    ],
)
def test_bad_sweep_is_refused(options, said):
    with pytest.raises(rot_net.InputError, match=said):
        sweep(**options)


@pytest.mark.moderate
def test_saved_study_makes_only_the_missing_runs(tmp_path):
    options = {"delay": "5ms", "loss": [0.1, 0.2]}
    assert sweep(out=tmp_path, **options)[1] == 2
    journal = tmp_path / "runs.jsonl"
    journal.write_bytes(journal.read_bytes()[:-20])  # as a killed sweep leaves it
    assert sweep(out=tmp_path, seeds=2, **options) == (sweep(seeds=2, **options)[0], 3)
    assert sweep(out=tmp_path, seeds=2, **options)[1] == 0
    assert sweep(out=tmp_path, tol=1e-3, **options)[1] == 2
    assert sweep("paper", out=tmp_path, **options)[1] == 2


@pytest.mark.slow
def test_script_resumes_in_a_new_process_until_its_method_is_edited(tmp_path):
    def resumes(source):
        call = "rot_net.sweep('paper', method=Tuned, seeds=1, max_rounds=5, out='study')"
        (tmp_path / "script.py").write_text(source + call)
        done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0, done.stderr
        return "Resuming" in done.stderr

    source = own_source().replace("2 * self.amounts", "AHEAD * self.amounts")
    assert [resumes(f"{source}AHEAD = {ahead}\n") for ahead in (2, 2, 2.1)] == [False, True, False]


COLLAPSES = """
offer = Source.offer
def collapsing(self):
    self.offers = getattr(self, "offers", 0) + 1
    amounts, prices = offer(self)
    return (amounts if self.offers < 4 else 0 * amounts), prices
Source.offer = collapsing
"""


@pytest.mark.moderate
def test_row_shows_the_last_audit_of_a_method_that_collapses(own):
    own.write_text(own.read_text() + COLLAPSES)
    (row, solved), _ = sweep("paper", method=[own, "splitting"], max_rounds=300)
    assert row["value"] > 100 and row["gap"] < 0.5
    assert row["last_value"] == 0 and row["last_gap"] >= 1
    assert (solved["last_value"], solved["last_gap"]) == (solved["value"], solved["gap"])


def with_nodes(count):
    return rot_net.Problem(np.arange(2 * (count - 2)).reshape(2, -1) % 7 + 1, supply=count, demand=1)


@pytest.mark.moderate
def test_sweep_that_groups_says_so_before_its_first_run(tmp_path):
    with_nodes(49).save(tmp_path / "large.toml")
    done = cli("sweep", tmp_path / "large.toml", "--loss", "0,1%", *BRIEF)
    assert done.stderr.count("49 nodes of the problem into 4 services") == 1
    assert done.stderr.index("--services 49") < done.stderr.index("runs: 1")
    assert [row["services"] for row in csv.DictReader(io.StringIO(done.stdout))] == ["4", "4"]


@pytest.mark.moderate
@pytest.mark.parametrize(("nodes", "asked", "services"), [(48, None, 48), (49, None, 4), (49, 49, 49), (49, 5, 5)])
def test_rows_count_the_services_and_only_unasked_grouping_is_noted(caplog, nodes, asked, services):
    (row,), _ = sweep(with_nodes(nodes), services=asked, max_rounds=1)
    assert row["services"] == services
    assert ("services=49" in caplog.text) == (services == 4)


@pytest.mark.moderate
def test_services_are_a_condition_only_when_they_are_varied(tmp_path):
    rows, _ = sweep("paper", services=[3, None], out=tmp_path)
    assert [(row["services"], row["runs"]) for row in summarise(rows)] == [(3, 1), (9, 1)]
    assert {row["services"] for row in read_curves(tmp_path / "curves.csv")} == {3, 9}
    assert "services" not in conditions_of(sweep(["paper", "cannery"])[0])


@pytest.mark.moderate
@pytest.mark.parametrize("problem", ["paper", "changing"])
def test_curves_have_every_run_with_its_payload(tmp_path, problem):
    rows, _ = sweep(problem, seeds=2, loss=0.1, delay="5ms", max_rounds=None, tol=1e-3, out=tmp_path)
    curves = read_curves(tmp_path / "curves.csv")
    for row in rows:
        audits = [audit for audit in curves if audit["seed"] == row["seed"]]
        assert audits[-1]["gap"] == row["last_gap"]
        assert 0.7 * row["payload_bytes"] < audits[-1]["payload_bytes"] <= row["payload_bytes"]
        for key in ("rounds", "seconds", "bytes", "payload_bytes"):
            assert [audit[key] for audit in audits] == sorted(audit[key] for audit in audits)


KILLS_ONE_WORKER = """
import os, pathlib
if os.environ.get("DOOMED") and not pathlib.Path(os.environ["DOOMED"]).exists():
    def die(self, inbox):
        pathlib.Path(os.environ["DOOMED"]).write_text(str(os.getpid()))
        os.kill(os.getpid(), {signal})
    Source.step = die
"""


@pytest.mark.slow
def test_dask_gives_the_same_rows_even_when_a_worker_is_killed(own, tmp_path):
    distributed = pytest.importorskip("distributed")
    own.write_text(own.read_text() + KILLS_ONE_WORKER.format(signal=int(signal.SIGKILL)))
    options = {"method": own, "delay": "5ms", "loss": [0, 0.2], "seeds": 3, "max_rounds": 20}
    expected, _ = sweep("paper", **options)
    on_loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **on_loopback) as cluster,
        cluster.get_client() as client,
    ):
        flags = "--method", own, "--delay", "5ms", "--loss", "0,0.2", "--seeds", 3, "--max-rounds", 20
        done = cli("sweep", "paper", *flags, "--scheduler", cluster.scheduler_address, "--out", tmp_path)
        assert done.returncode == 0, done.stderr
        assert read_sweep(tmp_path / "sweep.csv") == expected
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= len(expected)

        pids = client.run(os.getpid)
        doomed = next(iter(pids))
        mark = str(tmp_path / "killed")
        client.run(lambda: os.environ.update(DOOMED=mark), workers=[doomed])
        assert rot_net.sweep("paper", executor=client.get_executor(), **options) == expected
        assert (tmp_path / "killed").read_text() == str(pids[doomed])


@pytest.mark.moderate
def test_command_varies_the_time_that_a_step_takes():
    done = cli("sweep", "cannery", "--compute", "0,20ms", "--delay", "20ms", *BRIEF)
    quick, slow = csv.DictReader(io.StringIO(done.stdout))
    assert (quick["compute"], slow["compute"]) == ("0.0", "0.02")
    assert float(slow["seconds"]) - float(quick["seconds"]) == pytest.approx(5 * 2 * 0.02)  # two steps a round
    assert 0 < int(slow["payload_bytes"]) < int(slow["bytes"])


def test_method_that_owns_its_messages_runs_once_whatever_the_pacings():
    rows, _ = sweep("paper", method=["splitting", ROOT / "examples/event_triggered.py"], pacing=["lockstep", "free"])
    assert [row["pacing"] for row in rows] == ["lockstep", "free", "free"]


@pytest.mark.moderate
def test_worker_that_dies_stops_the_sweep_with_an_error(own):
    own.write_text(own.read_text() + "import os\nSource.step = lambda self, inbox: os._exit(3)\n")
    with pytest.raises(rot_net.InputError, match="process died"):
        rot_net.sweep("paper", method=own, seeds=1)
