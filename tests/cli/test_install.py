import subprocess
import sys
import sysconfig
import venv

import pytest

from tests.helpers import ROOT


def run(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize("route", ["wheel", "git"])
def test_installed_package_runs_outside_the_checkout(tmp_path, route):
    if route == "wheel":
        run(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT)
        package = next(tmp_path.glob("*.whl"))
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this is not a git checkout")
    venv.create(tmp_path / "venv", with_pip=True)
    tools = tmp_path / "venv/bin"
    run(tools / "pip", "install", "--no-deps", package)
    # The dependencies are borrowed from this environment, after the new package in the path.
    [site] = (tmp_path / "venv").glob("lib/*/site-packages")
    (site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    assert str(site) in run(tools / "python", "-c", "import rot_net; print(rot_net.__file__)", cwd=tmp_path)
    assert "199.9615" in run(tools / "rot-net", "run", "paper", cwd=tmp_path)
    run(tools / "rot-net", "deploy", "cannery", "--out", "site", cwd=tmp_path)
    assert (tmp_path / "site/nodes/Dockerfile").read_text() == (ROOT / "nodes/Dockerfile").read_text()
    assert (tmp_path / "site/rot_net/report/web/live.js").exists()
    assert "solved: value 573.71" in run(tools / "rot-net", "solve", "community", cwd=tmp_path)


def without_cvxpy(*arguments):
    code = "import sys; sys.modules['cvxpy'] = None; from rot_net.cli.main import main; main()"
    return subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True)


@pytest.mark.moderate
def test_plain_install_lists_the_example_that_needs_cvxpy_and_runs_another():
    listed = without_cvxpy("examples").stdout.splitlines()
    assert "rot-net[models]" in next(line for line in listed if line.startswith("community"))
    assert "solved" in without_cvxpy("solve", "food-bank").stdout


@pytest.mark.moderate
@pytest.mark.parametrize("command", ["solve", "run"])
def test_plain_install_says_how_to_get_cvxpy(command):
    done = without_cvxpy(command, "community")
    assert done.returncode != 0
    assert "pip install 'rot-net[models]'" in done.stderr
    assert "Traceback" not in done.stderr
