"""Updates in a deployment: a `rot-net node` for each file, on loopback."""

import json
import re

import pytest

import rot_net
from tests.deployments import read_until, started
from tests.helpers import ROOT, cli, http, near, wait_until

pytestmark = pytest.mark.slow


def page_of(nodes):
    url, token = re.search(
        r"(http://\S+) \(API token: (\S+)\)", read_until(nodes["observer"].stderr, "API token")
    ).groups()
    return url, {"Authorization": f"Bearer {token}"}


def result_at(url, version):
    def ended():
        status, answer = http(f"{url}api/result")
        return status == 200 and json.loads(answer)["version"] == version and json.loads(answer)

    return wait_until(ended, f"version {version}")


def test_deployed_services_join_leave_and_take_a_change_of_bounds(tmp_path):
    assert cli("deploy", "changing", "--out", tmp_path).returncode == 0
    with started(tmp_path / "nodes", observer=True) as nodes:
        url, trusted = page_of(nodes)
        phases = result_at(url, 3)["phases"]
        assert [phase["value"] for phase in phases] == [near(189.313945), near(278.026384), near(192.926798)]
        assert http(f"{url}api/bounds", {"node": "s2", "max": 6}, trusted)[0] == 200
        result = result_at(url, 4)
        assert "obeyed the observer's order to take an update" in read_until(nodes["s3"].stdout, "solved after")
    assert (result["status"], result["value"]) == ("solved", near(192.926798 + 7))
    (tmp_path / "result.json").write_text(json.dumps(result))
    assert rot_net.verify("changing", tmp_path)


def test_observer_without_the_topology_says_that_it_cannot_change_a_bound(tmp_path):
    assert cli("deploy", "cannery", "--services", 2, "--out", tmp_path).returncode == 0
    with started(tmp_path / "nodes", observer=True) as nodes:
        url, trusted = page_of(nodes)
        status, answer = http(f"{url}api/bounds", {"node": "Seattle", "max": 400}, trusted)
    assert (status, b"--examine" in answer) == (409, True)


@pytest.mark.parametrize("flags", [["--no-utilities"], ["--privacy", 1, "--sensitivity", 1]])
def test_deploy_refuses_what_does_not_go_with_updates(flags, tmp_path):
    done = cli("deploy", ROOT / "topologies/changing.toml", *flags, "--out", tmp_path)
    assert (done.returncode, "updates" in done.stderr) == (2, True)


def test_service_that_will_be_updated_takes_no_data_of_its_own(tmp_path):
    cli("deploy", "changing", "--out", tmp_path)
    done = cli("node", tmp_path / "nodes/s1.toml", "--data", "mine.csv")
    assert (done.returncode, "takes no --data" in done.stderr) == (2, True)
