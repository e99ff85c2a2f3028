import json
import subprocess
import sys
import time
import urllib.request
from pathlib import Path

import numpy as np
import pytest

import rot_net
from rot_net.files.formats.topology import Topology

ROOT = Path(__file__).parent.parent
CASES = Path(__file__).parent / "cases"
INPUTS = Path(__file__).parent / "inputs"
EXPECTED = json.loads((CASES / "expected.json").read_text())
PAPER = EXPECTED["paper.toml"]["value"]
THIRTY = EXPECTED["thirty.toml"]["value"]
COMMAND = [sys.executable, "-m", "rot_net"]


def simulate(problem="paper", events=(), **options):
    if events:
        options["network"] = {"delay": "10ms"} | options.get("network", {}) | {"events": list(events)}
    return rot_net.negotiate(problem, runtime="virtual", **options)


def game_of(problem):
    return (problem if isinstance(problem, rot_net.Problem) else rot_net.load(problem))._topology.game


def problem_of(game):
    return rot_net.Problem._of(Topology(game))


def problem_from(*arguments, note=lambda _: None):
    """The problem that `rot-net solve` reads with these arguments, in this process."""
    from typer import Typer

    from rot_net.cli.options import grouped
    from rot_net.prepare.inputs import Input

    def read(given: Input):
        found.append(given.read(note))

    found = []
    app = Typer()
    app.command()(grouped(read))
    app(list(map(str, arguments)), standalone_mode=False)
    return rot_net.Problem._of(found[0])


def near(value):
    return pytest.approx(value, rel=1e-5, abs=1e-9)


def cli(*arguments, **options):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=600, **options)


def cli_json(*arguments, status=0):
    done = cli(*arguments, "--json")
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout)


def wait_until(condition, what, seconds=180):
    """Returns the first true answer."""
    deadline = time.monotonic() + seconds
    while not (answer := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return answer


def within_maximums(game, amounts):
    sides = game.sources, game.targets
    return all((np.bincount(s.node, amounts, len(s.names)) <= s.high * (1 + 1e-12)).all() for s in sides)


def http(url, body=None, headers=None):
    """The status and the body of the answer. A `body` makes it a POST."""
    data = None if body is None else body if isinstance(body, bytes) else json.dumps(body).encode()
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(urllib.request.Request(url, data, headers or {}), timeout=30) as answer:
            return answer.status, answer.read()
    except urllib.error.HTTPError as refusal:
        with refusal:
            return refusal.code, refusal.read()
