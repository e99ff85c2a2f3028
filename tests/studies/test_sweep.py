import csv
import io

from tests.helpers import cli

BRIEF = "--seeds", 1, "--max-rounds", 5


def test_sweep_names_the_combination_that_it_skips():
    done = cli("sweep", "cannery", "--method", "splitting,paper", "--pacing", "lockstep,free", *BRIEF)
    ran = {(row["method"], row["pacing"]) for row in csv.DictReader(io.StringIO(done.stdout))}
    assert ran == {("splitting", "lockstep"), ("splitting", "free"), ("paper", "lockstep")}
    assert done.stderr.count("Skipping") == 1
    assert "Skipping the method paper with free pacing" in done.stderr


def test_sweep_in_which_nothing_can_run_is_refused():
    done = cli("sweep", "cannery", "--method", "paper", "--pacing", "free", *BRIEF)
    assert done.returncode == 2
    assert "needs lockstep pacing" in done.stderr
