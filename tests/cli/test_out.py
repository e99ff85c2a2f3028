"""A folder of --out holds the files of one run, however the next one ends."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rot_net
from tests.helpers import cli

# Runs the command, and upsets it just before the nth file takes a name that is in sight.
UPSET = """
import errno, os, signal, sys
from rot_net.cli.main import main
how, folder, nth = sys.argv[1:4]
del sys.argv[1:4]
seen = []
def upset(event, arguments):
    if event == "os.rename" and str(arguments[1]).startswith(folder):
        drafting = "/." in str(arguments[1]).removeprefix(folder)
        if drafting == nth.startswith("draft") or (nth == "draft" and not drafting):
            seen.append(arguments[1])
            if len(seen) == 2 and how == "full":
                raise OSError(errno.ENOSPC, "No space left on device")
            if len(seen) == 2:
                os.kill(os.getpid(), getattr(signal, how))
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(upset)
main()
"""
SWEEP = ["--seeds", 1, "--max-rounds", 20]
RUNS = {
    "solve": (["solve", "cannery"], ["solve", "paper", "--method", "conic"]),
    "run": tuple(["run", name, "--runtime", "virtual", "--trace", "OUT/trace.jsonl"] for name in ("cannery", "paper")),
    "sweep": (["sweep", "cannery", *SWEEP], ["sweep", "paper", *SWEEP]),
    "deploy": (["deploy", "cannery"], ["deploy", "paper"]),
    "generate": tuple(["generate", "sparse", "--edges", 30_000, "--force", "--seed", seed] for seed in (1, 2)),
}


def arguments(run, folder):
    return [str(one).replace("OUT", str(folder)) for one in (*run, "--out", folder)]


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def upset(command, folder, how, when):
    """What the folder held after the first run, and what it holds after the second."""
    first, second = RUNS[command]
    assert cli(*arguments(first, folder)).returncode == 0
    (folder / "notes.txt").write_text("mine")
    before = contents(folder)
    script = [sys.executable, "-c", UPSET, how, str(folder), when, *arguments(second, folder)]
    done = subprocess.run(script, capture_output=True, text=True, timeout=600)
    assert (done.returncode != 0, "Traceback" in done.stderr) == (True, False), done.stderr
    return before, contents(folder)


@pytest.mark.parametrize(
    ("command", "how"),
    [
        ("solve", "SIGINT"),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [("solve", "SIGTERM"), ("solve", "full"), *((name, "SIGTERM") for name in list(RUNS)[1:])]
        ),
    ],
)
@pytest.mark.moderate
def test_command_that_stops_while_it_writes_leaves_the_earlier_files(tmp_path, command, how):
    before, after = upset(command, tmp_path, how, "draft")
    assert after.pop("runs.jsonl", b"").startswith(before.pop("runs.jsonl", b""))  # A sweep keeps the runs that ended.
    assert after == before


@pytest.mark.slow
@pytest.mark.parametrize("how", ["SIGINT", "SIGTERM"])
def test_signal_waits_while_the_files_are_moved_into_place(tmp_path, how):
    before, after = upset("solve", tmp_path, how, "move")
    assert after.keys() == before.keys()
    assert [name for name in after if after[name] == before[name]] == ["notes.txt"]


@pytest.mark.slow
def test_killed_command_leaves_no_earlier_file_beside_a_new_one(tmp_path):
    before, after = upset("solve", tmp_path, "SIGKILL", "move")
    assert [name for name in after if after[name] == before.get(name)] == ["notes.txt"]


def test_file_that_cannot_be_moved_brings_the_earlier_ones_back(tmp_path, monkeypatch):
    rot_net.solve("cannery").save(tmp_path)
    before, move = contents(tmp_path), shutil.move

    def locked(origin, destination):
        if Path(origin).parts[-2:] == ("new", "result.json"):
            raise PermissionError(13, "Permission denied")
        move(origin, destination)

    monkeypatch.setattr(shutil, "move", locked)
    with pytest.raises(rot_net.InputError, match=r"result\.json: cannot write it: Permission denied"):
        rot_net.solve("paper").save(tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.moderate
def test_new_result_leaves_no_report_trace_or_workbook_of_the_earlier_one(tmp_path):
    (tmp_path / "plan.xlsx").write_text("mine")
    assert cli(*arguments(RUNS["run"][0], tmp_path)).returncode == 0
    assert "Seattle" in (tmp_path / "report.html").read_text()
    (tmp_path / "plan.xlsx").rename(tmp_path / "plan-3.xlsx")
    rot_net.solve("paper").save(tmp_path)
    assert sorted(contents(tmp_path)) == ["plan-3.xlsx", "plan.csv", "plan.xlsx", "report.html", "result.json"]
    assert "Seattle" not in (tmp_path / "report.html").read_text()


@pytest.mark.moderate
def test_new_deployment_leaves_no_service_of_the_earlier_one(tmp_path):
    assert cli("deploy", "cannery", "--examine", "--swarm", "--out", tmp_path / "used").returncode == 0
    (tmp_path / "used/nodes/mine.toml").write_text("mine")
    for folder in ("used", "fresh"):
        assert cli("deploy", "paper", "--out", tmp_path / folder).returncode == 0
    kept = {name for name in contents(tmp_path / "used") if not name.startswith("keys")}
    assert kept == {*contents(tmp_path / "fresh"), "nodes/mine.toml"}


@pytest.mark.moderate
def test_result_of_another_command_is_kept_and_mentioned(tmp_path):
    rot_net.solve("cannery").save(tmp_path)
    done = cli(*arguments(RUNS["sweep"][0], tmp_path))
    assert "result.json is from another command" in done.stderr
    assert rot_net.Result.load(tmp_path).status == "solved"
