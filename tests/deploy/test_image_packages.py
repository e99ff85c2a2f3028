"""Each path that a container can take, run on loopback with only the packages that its image installs."""

import json
import os
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from importlib.metadata import distribution

import openpyxl
import pytest
import yaml
from packaging.requirements import Requirement

import rot_net
from tests.deployments import move_to_loopback, reserve_port
from tests.helpers import CASES, PAPER, ROOT, cli, http, near

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="it links to installed packages")]


def link_package(name, site, with_dependencies=True):
    package = distribution(name)
    for top in {file.parts[0] for file in package.files} - {"..", "__pycache__"}:
        if not (site / top).exists():
            (site / top).symlink_to(package.locate_file(top))
    for needed in map(Requirement, (package.requires or []) if with_dependencies else []):
        if needed.marker is None or needed.marker.evaluate({"extra": ""}):
            link_package(needed.name, site)


class Deployment:
    """What Compose would build and mount, in a folder. Python runs with -S, so it sees no other package."""

    def __init__(self, folder, problem, *flags):
        done = cli("deploy", problem, "--out", folder, *flags)
        assert done.returncode == 0, done.stderr
        self.folder = folder
        self.services = yaml.safe_load((folder / "docker-compose.yml").read_text())["services"]
        self.site = folder / "site"
        self.site.mkdir()
        extra = self.services["observer"]["build"]["args"].get("EXTRA_PACKAGES", "")
        dockerfile = (folder / "nodes/Dockerfile").read_text().replace("${EXTRA_PACKAGES}", extra)
        for line in re.findall(r"pip install (.*?) \\", dockerfile):
            for name in (word for word in line.split() if word[0].isalpha()):
                link_package(name, self.site, "--no-deps" not in line)

    def python(self, *arguments):
        environment = os.environ | {"PYTHONPATH": f"{self.folder}:{self.site}", "OPENBLAS_NUM_THREADS": "1"}
        output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        return subprocess.Popen([sys.executable, "-S", *arguments], cwd=self.folder, env=environment, **output)

    def command(self, host, ports):
        """Move a container's files to where it would find them, with its own root folder."""
        root = self.folder / "roots" / host
        for volume in self.services[host]["volumes"]:
            source, place = volume.split(":")[:2]
            if source.startswith("./"):
                (root / place[1:]).parent.mkdir(parents=True, exist_ok=True)
                shutil.copy(self.folder / source, root / place[1:])
        move_to_loopback(root / "node.toml", host, ports)
        text = (root / "node.toml").read_text().replace('"keys/', '"../keys/').replace('"/topology/', '"topology/')
        (root / "node.toml").write_text(text)
        words = self.services[host].get("command", ["node", "/node.toml"])
        return [f"{root}{word}" if word.startswith("/") else word for word in words]

    @contextmanager
    def running(self, *observer_flags):
        """Yields the observer's process."""
        with ExitStack() as stack:
            ports = {host: reserve_port(stack) for host in self.services}
            nodes = {}
            for host in self.services:
                flags = observer_flags if host == "observer" else ()
                nodes[host] = stack.enter_context(self.python("-m", "rot_net", *self.command(host, ports), *flags))
                stack.callback(nodes[host].kill)
            yield nodes["observer"]
            stopped = {host: node for host, node in nodes.items() if host != "observer" and node.poll() is not None}
            assert {host: node.stdout.read() for host, node in stopped.items()} == {}

    def result(self):
        with self.running("--once", "--out", self.folder / "out") as observer:
            log = observer.communicate(timeout=300)[0]
        assert "Traceback" not in log, log
        assert (self.folder / "out/report.html").is_file(), log
        return rot_net.Result.load(self.folder / "out")


def with_event(folder, problem, event):
    problem.save(folder / "t.toml")
    with (folder / "t.toml").open("a") as file:
        file.write(f'\n[[network.events]]\nat = "0s"\n{event}\n')
    return folder / "t.toml"


def test_stand_in_for_the_image_lacks_what_the_image_lacks(tmp_path):
    with Deployment(tmp_path, "cannery").python("-c", "import zmq, scipy") as python:
        assert "No module named 'scipy'" in python.stdout.read()


def test_demo_serves_its_page_and_certifies(tmp_path):
    with Deployment(tmp_path, "paper", "--services", 3).running() as observer:
        url = next(found[0] for line in observer.stdout if (found := re.search(r"http://127[\d.:]+", line)))
        assert any("solved" in line for line in observer.stdout)
        pages = re.findall(r'<script src="/?([^":]+)"', http(url)[1].decode())
        for page in ("", "api/state", *pages):
            assert http(f"{url}/{page}")[0] == 200, page
        assert json.loads(http(f"{url}/api/result")[1])["value"] == near(PAPER)


def test_observer_that_examines_says_why_no_plan_is_left(tmp_path):
    costs = [[1, 2], [3, float("inf")], [1, 1]]
    problem = rot_net.Problem(costs, supply=[2, 9, 9], demand=4, sources=["a", "b", "c"])
    topology = with_event(tmp_path, problem, 'action = "lie"\nnode = "c"\nhow = "false-verdict"')
    result = Deployment(tmp_path, topology, "--examine", "--on-lost", "replan").result()
    assert result.status == "infeasible"
    assert result.reason.startswith("No plan exists without c")


@pytest.mark.parametrize(
    ("problem", "flags"),
    [
        ("paper", ["--privacy", 5, "--sensitivity", 2, "--examine"]),
        ("paper", ["--method", ROOT / "examples/own_method.py"]),
        (CASES / "shape-log.toml", ["--pacing", "free", "--examine"]),
        (CASES / "short-supply.toml", ["--allow-shortfall"]),
    ],
    ids=["privacy", "own method", "shapes", "shortfall"],
)
def test_deployment_is_solved(tmp_path, problem, flags):
    assert Deployment(tmp_path, problem, "--services", 3, *flags).result().status == "solved"


def test_attacker_lowers_thresholds(tmp_path):
    problem = rot_net.load(CASES / "shape-threshold.toml").with_attack(thresholds=True)
    problem.save(tmp_path / "t.toml")
    result = Deployment(tmp_path, tmp_path / "t.toml", "--services", 3).result()
    assert result.value == near(rot_net.solve(problem).value)


def test_liar_of_ones_own_is_named(tmp_path):
    liar = f"sources:1={ROOT / 'examples/own_liar.py'}"
    assert Deployment(tmp_path, "paper", "--services", 3, "--liar", liar).result().accused == ["sources:1"]


def test_party_reads_its_own_workbook(tmp_path):
    rot_net.Problem([[1]], supply=3, demand=2, sources=["s"], targets=["t"]).save(tmp_path / "t.toml")
    book = openpyxl.Workbook()
    book.active.append(["partner", "cost"])
    book.active.append(["s", 7])
    book.save(tmp_path / "mine.xlsx")
    deployment = Deployment(tmp_path, tmp_path / "t.toml", "--data", f"t={tmp_path / 'mine.xlsx'}")
    assert deployment.result().value == near(14)


def test_large_groups_are_compiled_and_examined(tmp_path):
    costs = [[1 + (source * target) % 7 for target in range(50)] for source in range(50)]
    problem = rot_net.Problem(costs, supply=2, demand=1)
    problem.save(tmp_path / "t.toml")
    deployment = Deployment(tmp_path, tmp_path / "t.toml", "--services", 2, "--examine")
    assert (deployment.site / "numba").exists()
    assert deployment.result().value == near(rot_net.solve(problem).value)


def test_parties_with_their_own_models_are_solved(tmp_path):
    result = Deployment(tmp_path, "food-bank").result()
    assert (result.value, len(result.shortfall)) == (near(1718), 3)


def test_convex_models_are_solved_without_cvxpy(tmp_path):
    deployment = Deployment(tmp_path, "community")
    assert not (deployment.site / "cvxpy").exists()
    assert deployment.result().value == near(573.711962)
