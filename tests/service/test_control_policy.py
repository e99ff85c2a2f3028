"""A party that runs its own service takes no order from whoever runs the observer, unless it opts in."""

import json
import re
from contextlib import contextmanager

import pytest

from tests.deployments import read_until, started
from tests.helpers import cli, http, wait_until

pytestmark = pytest.mark.slow
LIE = {"node": "t1", "how": "inflate", "by": 3}


class Page:
    def __init__(self, observer):
        pattern = r"(http://\S+) \(API token: (\S+)\)"
        self.url, token = re.search(pattern, read_until(observer.stderr, pattern)).groups()
        self.headers = {"Authorization": f"Bearer {token}"}

    def post(self, route, body):
        status, answer = http(f"{self.url}api/{route}", body, self.headers)
        return status, json.loads(answer)

    def result(self):
        def ended():
            status, answer = http(f"{self.url}api/result")
            return status == 200 and json.loads(answer)

        return wait_until(ended, "the run to end")


@contextmanager
def deployment(tmp_path, t1_flags=(), watch=True):
    """`paper`, already solved once, so that every service has reported."""
    (tmp_path / "mine.csv").write_text("partner,utility\ns1,12\ns2,4\n")
    assert cli("deploy", "paper", "--out", tmp_path).returncode == 0
    file = tmp_path / "nodes/t1.toml"
    if not watch:
        file.write_text(file.read_text().replace("watch = true", "watch = false"))
    with started(tmp_path / "nodes", {"t1": t1_flags}, observer=True) as nodes:
        page = Page(nodes["observer"])
        assert page.result()["status"] == "solved"
        yield page, nodes["t1"]


@pytest.mark.parametrize("own_data", [True, False], ids=["--data", "watch = false"])
def test_service_refuses_every_order_that_changes_what_it_sends(tmp_path, own_data):
    flags = ["--data", tmp_path / "mine.csv"] if own_data else []
    with deployment(tmp_path, flags, watch=own_data) as (page, _):
        before = page.result()["value"]
        for route, body in [("lie", LIE), ("links", {"from": "t1", "cut": True}), ("again", {})]:
            status, answer = page.post(route, body)
            assert (status, "t1 refused" in answer.get("error", "")) == (403, True)
        assert page.post("links", {"from": "s1", "to": "t3", "loss": "1%"})[0] == 200
        assert page.result()["value"] == before


def test_service_that_opts_in_logs_the_order_and_the_observer_does_not_say_solved(tmp_path):
    with deployment(tmp_path, ["--data", tmp_path / "mine.csv", "--obey-observer"]) as (page, t1):
        assert page.post("links", {"delay": "50ms"})[0] == 200
        assert page.post("again", {})[0] == 200
        wait_until(lambda: http(f"{page.url}api/result")[0] == 409, "the next run")
        assert page.post("lie", LIE)[0] == 200
        read_until(t1.stdout, "obeyed the observer's order to lie")
        assert page.post("links", {"delay": "0ms"})[0] == 200
        result = page.result()
    assert (result["status"], result["value"]) == ("disputed", None)
    assert "t1 was told to lie" in result["reason"]
