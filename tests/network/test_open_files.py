"""`rot-net node` makes room for its connections."""

import re
import subprocess
from functools import partial

import pytest

import rot_net
from tests.helpers import COMMAND, cli

resource = pytest.importorskip("resource")
TARGETS = 150


@pytest.fixture(scope="module")
def nodes(tmp_path_factory):
    """One source with many targets. It and the observer are on loopback, and nobody else has published a key."""
    folder = tmp_path_factory.mktemp("wide")
    rot_net.Problem([[1] * TARGETS], supply=TARGETS, demand=1, sources=["s"]).save(folder / "t.toml")
    assert cli("deploy", folder / "t.toml", "--services", TARGETS + 1, "--out", folder).returncode == 0
    for host in ("s", "observer"):
        file = folder / "nodes" / f"{host}.toml"
        text = re.sub(r"[\w.-]+:(7000|8080)", "127.0.0.1:0", file.read_text())
        file.write_text(text.replace("/keys/own/", f"unshared/{host}/").replace('"/keys/', '"keys/'))
    return folder / "nodes"


def limited(soft, hard):
    return partial(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="only Linux shows another process's limits")
@pytest.mark.parametrize(("host", "started"), [("s", " s: waiting"), ("observer", "Waiting for")])
@pytest.mark.moderate
def test_node_raises_its_limit_on_open_files(nodes, host, started):
    command = [*COMMAND, "node", nodes / f"{host}.toml"]
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with subprocess.Popen(command, preexec_fn=limited(128, 1000), **output) as node:
        try:
            assert any(started in line for line in node.stdout)
            assert resource.prlimit(node.pid, resource.RLIMIT_NOFILE) == (1000, 1000)
        finally:
            node.kill()


@pytest.mark.moderate
def test_node_that_cannot_raise_its_limit_says_how_many_files_it_needs(nodes):
    command = [*COMMAND, "node", nodes / "s.toml"]
    done = subprocess.run(command, preexec_fn=limited(128, 128), capture_output=True, text=True, timeout=60)
    assert done.returncode == 2
    assert "needs 550 open files, and the limit is 128" in done.stderr
