import os
import re
import uuid

import pytest

import rot_net
from tests.containers.engine import run
from tests.helpers import cli, wait_until

pytestmark = pytest.mark.containers


@pytest.fixture
def swarm(base):
    """The engine's own swarm if it manages one, or else one on loopback for this test."""
    if run("docker", "info", "--format", "{{.Swarm.ControlAvailable}}").stdout.strip() == "true":
        yield
        return
    made = run("docker", "swarm", "init", "--advertise-addr", "127.0.0.1", "--listen-addr", "127.0.0.1", check=False)
    if made.returncode:
        pytest.skip(f"this engine does not allow a swarm: {made.stderr.strip()}")
    yield
    run("docker", "swarm", "leave", "--force")


class Stack:
    """The stack in one folder, under a name of its own."""

    def __init__(self, folder, base):
        self.name = f"rotnet{uuid.uuid4().hex[:8]}"
        self.folder = folder
        self.base = base

    def deploy(self, topology, *options):
        assert cli("deploy", topology, *options, "--swarm", "--out", self.folder).returncode == 0
        build = "docker", "build", "-t", self.name, "--build-arg", f"BASE_IMAGE={self.base}"
        run(*build, "-f", "nodes/Dockerfile", ".", cwd=self.folder)
        deploy = "docker", "stack", "deploy", "--resolve-image=never", "-c", "stack.yml", self.name
        run(*deploy, cwd=self.folder, env=os.environ | {"IMAGE": self.name, "PORT": "0"})

    def containers(self, *filters):
        filters = (f"label=com.docker.stack.namespace={self.name}", *filters)
        return run("docker", "ps", "-aq", *(f"--filter={one}" for one in filters)).stdout.split()

    def observers(self):
        return self.containers(f"name={self.name}_observer")

    def first_result(self, earlier_observers=()):
        def ending():
            observers = [one for one in self.observers() if one not in earlier_observers]
            logs = "".join(run("docker", "logs", one, check=False).stdout for one in observers)
            return re.search(r"^(solved|not_converged|unreachable).*", logs, re.MULTILINE)

        return wait_until(ending, "the observer's result", 300)[0]

    def remove(self):
        run("docker", "stack", "rm", self.name, check=False)
        wait_until(lambda: not self.containers(), "the stack to go")
        run("docker", "rmi", self.name, check=False)


@pytest.fixture
def stack(base, swarm, tmp_path):
    made = Stack(tmp_path / "stack", base)
    yield made
    made.remove()


def test_study_runs_as_a_swarm_stack(stack):
    # The default tolerance would leave the last printed digit open.
    stack.deploy("thirty", "--services", 8, "--loss", "5%", "--tol", "1e-8")
    assert stack.first_result() == "solved: value 4106.799"


def test_second_deploy_with_changed_files_solves_the_new_problem(stack, tmp_path):
    for demand in (5, 7):
        rot_net.Problem([[3, 2]], supply=20, demand=demand).save(tmp_path / "problem.toml")
        earlier_observers = stack.observers()
        stack.deploy(tmp_path / "problem.toml", "--tol", "1e-8")
        status, value = stack.first_result(earlier_observers).split(": value ")
        assert (status, float(value)) == ("solved", pytest.approx((3 + 2) * demand))
