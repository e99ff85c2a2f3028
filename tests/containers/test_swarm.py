import os
import re
import uuid

import pytest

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


def test_study_runs_as_a_swarm_stack(base, swarm, tmp_path):
    name = f"rotnet{uuid.uuid4().hex[:8]}"
    # The default tolerance would leave the last printed digit open.
    options = "--services", 8, "--loss", "5%", "--tol", "1e-8"
    assert cli("deploy", "thirty", *options, "--swarm", "--out", tmp_path).returncode == 0
    run("docker", "build", "-t", name, "--build-arg", f"BASE_IMAGE={base}", "-f", "nodes/Dockerfile", ".", cwd=tmp_path)

    def containers(*filters):
        filters = (f"label=com.docker.stack.namespace={name}", *filters)
        return run("docker", "ps", "-aq", *(f"--filter={one}" for one in filters)).stdout.split()

    def ending():
        logs = "".join(run("docker", "logs", one, check=False).stdout for one in containers(f"name={name}_observer"))
        return re.search(r"^(solved|not_converged|unreachable).*", logs, re.MULTILINE)

    try:
        environment = os.environ | {"IMAGE": name, "PORT": "0"}
        run(
            "docker", "stack", "deploy", "--resolve-image=never", "-c", "stack.yml", name, cwd=tmp_path, env=environment
        )
        assert wait_until(ending, "the observer's result", 300)[0] == "solved: certified value 4106.799"
    finally:
        run("docker", "stack", "rm", name, check=False)
        wait_until(lambda: not containers(), "the stack to go")
        run("docker", "rmi", name, check=False)
