"""What Windows and macOS need. A portable mechanism runs for real; one of Windows alone runs against a stand-in."""

import errno
import fcntl
import os
import selectors
import stat
import subprocess
import sys
from concurrent.futures import Executor, Future
from pathlib import Path
from threading import Event
from types import SimpleNamespace

import psutil
import pytest

import rot_net
from rot_net.files import text
from rot_net.network import permissions
from rot_net.network.keys import read_secret, write_secret
from rot_net.report import share
from rot_net.runtimes import processes
from rot_net.service.remote import run_loop
from rot_net.studies.pool import in_parallel
from tests.helpers import COMMAND, ROOT, wait_until

EXAMPLE = (ROOT / "examples/own_method.py").read_text()


def as_on_windows(monkeypatch, module):
    monkeypatch.setattr(module, "sys", SimpleNamespace(**vars(sys) | {"platform": "win32"}))


def method_whose_step_first(tmp_path, statement):
    file = tmp_path / "method.py"
    step = f"def step(self, inbox):\n    {statement}\n    return usual(self, inbox)\n"
    file.write_text(f"{EXAMPLE}\nimport os, pathlib, time\nusual = Source.step\n{step}Source.step = step\n")
    return file


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.slow
@pytest.mark.parametrize("forks", {processes.CAN_FORK, False})
def test_service_does_not_keep_the_launchers_pipe_as_standard_input(monkeypatch, tmp_path, forks):
    monkeypatch.setattr(processes, "CAN_FORK", forks)
    seen = tmp_path / "mode"
    method = method_whose_step_first(tmp_path, f"open({str(seen)!r}, 'a').write(f'{{os.fstat(0).st_mode}} ')")
    rot_net.negotiate("cannery", method=method, runtime="processes", max_rounds=2)
    assert {stat.S_IFMT(int(mode)) for mode in seen.read_text().split()} == {stat.S_IFCHR}


@pytest.mark.slow
@pytest.mark.parametrize("command", [["sweep", "--seeds", "1"], ["run", "--runtime", "processes"]])
def test_busy_children_end_with_a_killed_parent_without_fork_or_getppid(tmp_path, command):
    marks = tmp_path / "marks"
    marks.mkdir()
    method = method_whose_step_first(
        tmp_path, f"pathlib.Path({str(marks)!r}, str(os.getpid())).touch(); time.sleep(99)"
    )
    (tmp_path / "sitecustomize.py").write_text("import os\nparent = os.getppid()\nos.getppid = lambda: parent\n")
    code = "import rot_net.runtimes.processes as p; p.CAN_FORK = False; from rot_net.cli.main import main; main()"
    arguments = [sys.executable, "-c", code, *command, "cannery", "--method", method]
    with subprocess.Popen(arguments, env=os.environ | {"PYTHONPATH": str(tmp_path)}) as parent:
        try:
            child = psutil.Process(int(wait_until(lambda: next(marks.iterdir(), None), "a step").name))
        finally:
            parent.kill()
    try:
        wait_until(lambda: has_ended(child), "the child to end", seconds=60)
    finally:
        if not has_ended(child):
            child.kill()


def test_service_gets_a_process_group_of_its_own_on_windows(monkeypatch):
    as_on_windows(monkeypatch, processes)
    stand_in = {"CREATE_NEW_PROCESS_GROUP": 0x200, "Popen": lambda command, **options: options}
    monkeypatch.setattr(processes, "subprocess", SimpleNamespace(**vars(subprocess) | stand_in))
    assert processes._python("module", None)["creationflags"] == 0x200


@pytest.fixture
def icacls(monkeypatch, tmp_path):
    """The stand-in notes the size of its file and its arguments."""
    as_on_windows(monkeypatch, permissions)
    monkeypatch.setenv("SYSTEMROOT", str(tmp_path))
    program = tmp_path / "System32/icacls.exe"
    program.parent.mkdir()
    program.write_text(
        '#!/bin/sh\n[ -f "$1" ] && [ -s "$1" ] && state=written\necho "${state:-empty} $*" >> "$0.log"\n'
    )
    program.chmod(0o755)
    return program


def test_private_files_get_an_acl_before_their_content_on_windows(icacls, tmp_path, caplog):
    write_secret(tmp_path / "mill.secret")
    text.write_file(tmp_path / "public.csv", "amounts")
    text.write_file(tmp_path / "share.json", "prices", permissions.PRIVATE)
    text.make_private_folder(tmp_path / "keys")
    key, private, folder = Path(f"{icacls}.log").read_text().splitlines()
    assert key == f"empty {tmp_path}/mill.secret /inheritance:r /grant:r *S-1-3-4:F *S-1-5-18:F *S-1-5-32-544:F"
    assert private.startswith(f"empty {tmp_path}/.share.json.")
    assert folder.startswith(f"empty {tmp_path}/keys /inheritance:r /grant:r *S-1-3-4:(OI)(CI)F ")
    assert not caplog.text


@pytest.mark.parametrize("fault", [Path.unlink, lambda program: program.write_text("#!/bin/sh\nexit 5\n")])
def test_key_that_cannot_get_an_acl_is_written_with_a_warning(icacls, tmp_path, caplog, fault):
    fault(icacls)
    write_secret(tmp_path / "mill.secret")
    assert read_secret(tmp_path / "mill.secret")
    assert "mill.secret: other users may be able to read it" in caplog.text


def test_share_stays_private_when_it_is_replaced_on_windows(monkeypatch, tmp_path):
    as_on_windows(monkeypatch, share)
    (tmp_path / "share.json").touch()
    (tmp_path / "share.json").chmod(0o666)
    assert share._mode_of(tmp_path / "share.json") == 0o600


def test_folder_is_locked_through_a_file_on_windows(monkeypatch, tmp_path):
    def locking(descriptor, mode, _length):
        fcntl.flock(descriptor, mode)

    as_on_windows(monkeypatch, share)
    stand_in = SimpleNamespace(locking=locking, LK_LOCK=fcntl.LOCK_EX, LK_UNLCK=fcntl.LOCK_UN)
    monkeypatch.setitem(sys.modules, "msvcrt", stand_in)
    with (tmp_path / ".rot-net.lock").open("w") as other:
        with share._locked(tmp_path), pytest.raises(BlockingIOError):
            fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)
        fcntl.flock(other, fcntl.LOCK_EX | fcntl.LOCK_NB)


def hold_open(monkeypatch, tries):
    """Windows refuses so many tries to replace a file."""
    refusals = iter(range(tries))
    replace = Path.replace

    def refusing(draft, path):
        if next(refusals, None) is not None:
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(draft, path)

    as_on_windows(monkeypatch, text)
    monkeypatch.setattr(Path, "replace", refusing)


def test_file_that_is_open_for_a_moment_is_replaced_on_windows(monkeypatch, tmp_path):
    hold_open(monkeypatch, 2)
    text.write_file(tmp_path / "plan.csv", "new")
    assert (tmp_path / "plan.csv").read_text() == "new"


def test_file_that_stays_open_gives_the_way_out_on_windows(monkeypatch, tmp_path):
    hold_open(monkeypatch, 100)
    with pytest.raises(rot_net.InputError, match=r"plan\.csv: cannot write it.*close it there"):
        text.write_file(tmp_path / "plan.csv", "new")
    assert not list(tmp_path.iterdir())


def test_too_many_sockets_for_windows_gives_the_way_out(monkeypatch):
    def select(self, timeout=None):
        monkeypatch.undo()
        raise ValueError("too many file descriptors in select()")

    async def nothing():
        pass

    monkeypatch.setattr(selectors.DefaultSelector, "select", select)
    with pytest.raises(rot_net.InputError, match="fewer --services"):
        run_loop(nothing())


@pytest.mark.slow
def test_sweep_prints_utf8_whatever_the_code_page(tmp_path):
    (tmp_path / "Łódź.toml").write_bytes((ROOT / "topologies/cannery.toml").read_bytes())
    command = [*COMMAND, "sweep", tmp_path / "Łódź.toml", "paper", "--seeds", "1", "--max-rounds", "2"]
    done = subprocess.run(command, capture_output=True, check=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert "Łódź".encode() in done.stdout


@pytest.mark.slow
def test_run_that_kills_every_dask_worker_stops_the_sweep_with_an_error(tmp_path):
    distributed = pytest.importorskip("distributed")
    method = method_whose_step_first(tmp_path, "os._exit(3)")
    on_loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    no_retry = {"allowed_failures": 0}
    with (
        distributed.LocalCluster(n_workers=1, scheduler_kwargs=no_retry, **on_loopback) as cluster,
        cluster.get_client() as client,
        pytest.raises(rot_net.InputError, match="process died"),
    ):
        rot_net.sweep("paper", method=method, seeds=1, executor=client.get_executor())


def test_executor_that_cancels_a_run_stops_the_study_with_an_error():
    class Cancelling(Executor):
        def submit(self, work):
            future = Future()
            future.cancel()
            return future

    with pytest.raises(rot_net.InputError, match="cancelled a run"):
        list(in_parallel(abs, [1], Event(), Cancelling()))
