"""A liar sees an agent's messages, and the same class can sit on a link."""

import numpy as np
import pytest
import yaml

import rot_net
from tests.deployments import logs_of, started
from tests.helpers import ROOT, cli, simulate

PROBLEM = rot_net.Problem(source_utility=[[2.0]], source_max=[3])
HALVES = """
import numpy as np
import rot_net

class Halves(rot_net.Liar):
    def rewrite(self, message):
        if message.kind == "own":
            message.values.view(np.float64)[:] /= 2
        return message
"""


class Source(rot_net.Agent):
    def start(self):
        [peer] = self.peers
        self.send(peer, b"odd", reliable=True)
        self.timer()

    def timer(self):
        [peer] = self.peers
        self.send(peer, self.data.high.tobytes())
        self.set_timer(0.01)

    def offer(self):
        return np.zeros(1), np.zeros(1)


class Target(rot_net.Agent):
    """It ends the run with the first number that it hears, which any runtime then shows in the reason."""

    def receive(self, peer, payload, age):
        if len(payload) == 8:
            raise ValueError(f"heard {np.frombuffer(payload)[0]}")

    def offer(self):
        return np.zeros(1)


class Announce(rot_net.Method):
    source = Source
    target = Target


def placed(option, liar):
    return {option: {"s1" if option == "liars" else "s1->t1": liar}}


@pytest.mark.parametrize("option", ["liars", "link_hooks"])
def test_both_kinds_of_an_agents_messages_are_seen_and_changed(option):
    seen = set()

    class Third(rot_net.Liar):
        def rewrite(self, message):
            if message.kind.startswith("own"):
                seen.add((message.kind, message.payload))
            if message.kind == "own":
                message.payload = np.ones(1).tobytes()
            return message

    result = simulate(PROBLEM, method=Announce, max_rounds=40, **placed(option, Third))
    assert seen == {("own", np.array([3.0]).tobytes()), ("own_reliable", b"odd")}
    assert result.reason.endswith("heard 1.0")


@pytest.mark.slow
@pytest.mark.parametrize("runtime", ["local", "processes"])
def test_link_hook_works_in_real_time(runtime, tmp_path):
    (tmp_path / "h.py").write_text(HALVES)
    hooks = {"*": tmp_path / "h.py"}
    result = rot_net.negotiate(PROBLEM, runtime=runtime, method=Announce, link_hooks=hooks)
    assert result.reason.endswith("heard 1.5")
    assert result.options["link_hooks"] == {"*": "h.py"}


@pytest.mark.parametrize("option", ["liars", "link_hooks"])
def test_numpy_generator_follows_the_seed(option):
    draws = []

    class Draws(rot_net.Liar):
        def __init__(self, data, random):
            super().__init__(data, random)
            draws.append(self.rng.normal(size=2).tolist())

    for seed in (1, 1, 2):
        simulate(PROBLEM, seed=seed, **placed(option, Draws))
    assert draws[0] == draws[1] != draws[2]


def test_hook_sees_its_own_links_alone_and_nobody_is_accused():
    seen = set()

    class Noise(rot_net.Liar):
        def rewrite(self, message):
            seen.add((self.data.name, message.to, message.kind))
            message.values += self.rng.normal(size=len(message.values))
            return message

    result = simulate(link_hooks={"s*->t2": Noise}, audit="offline", max_rounds=60)
    assert seen == {("s1", "t2", "proposal"), ("s2", "t2", "proposal")}
    assert (result.status, result.accused) == ("not_converged", [])


@pytest.mark.parametrize("option", ["liars", "link_hooks"])
def test_error_in_a_hook_is_not_put_down_to_the_agent(option):
    class Broken(rot_net.Liar):
        def rewrite(self, message):
            return 1 / 0 if message.kind == "own" else message

    result = simulate(PROBLEM, method=Announce, **placed(option, Broken))
    assert result.status == "failed"
    assert "Broken.rewrite" in result.reason.splitlines()[0]


@pytest.mark.parametrize(
    ("link", "error"), [("s1", "cannot read the link"), ("s1->s2", "no link joins"), ("s1->t9", "unknown node")]
)
def test_bad_link_is_refused(link, error):
    with pytest.raises(rot_net.InputError, match=error):
        simulate(link_hooks={link: rot_net.Liar})


@pytest.mark.moderate
def test_deployment_gives_the_hook_to_the_sender(tmp_path):
    hook = ROOT / "examples/own_liar.py"
    assert cli("deploy", "paper", "--link-hook", f"t2->attacker:t2={hook}", "--out", tmp_path).returncode == 0
    services = yaml.safe_load((tmp_path / "docker-compose.yml").read_text())["services"]
    assert [name for name in services if "--link-hook" in str(services[name])] == ["t2"]
    assert "attacker%3At2=/link-hook-1/own_liar.py" in str(services["t2"])
    assert (tmp_path / "nodes/t2-link-hook-1.py").read_bytes() == hook.read_bytes()


@pytest.mark.slow
def test_deployed_service_runs_its_hook(tmp_path):
    (tmp_path / "h.py").write_text(HALVES.replace('"own"', '"proposal"').replace("/= 2", "= np.nan"))
    assert cli("deploy", "paper", "--services", 3, "--out", tmp_path).returncode == 0
    with started(tmp_path / "nodes", {"sources-1": ["--link-hook", f"targets%3A1={tmp_path / 'h.py'}"]}) as nodes:
        assert "sources:1 sent a number that is not finite" in logs_of(nodes)["targets-1"]
