import re
import signal
import socket
import subprocess
from contextlib import ExitStack

import pytest
import yaml

import rot_net
from rot_net.deploy.service_file import read_service_file
from rot_net.files.text import slugs
from tests.deployments import ENDING, logs_of, read_until, started
from tests.helpers import CASES, COMMAND, ROOT, cli, near
from tests.parties import Parties


@pytest.mark.moderate
def test_committed_demo_is_what_deploy_writes(tmp_path):
    assert (
        cli("deploy", "paper", "--delay", "20ms", "--jitter", "5ms", "--loss", "10%", "--out", tmp_path).returncode == 0
    )

    def contents(root):
        files = [root / "docker-compose.yml", root / ".dockerignore", *(root / "nodes").iterdir()]
        return {str(file.relative_to(root)): file.read_text() for file in files}

    assert contents(tmp_path) == contents(ROOT), "run `make nodes`"


def test_compose_builds_one_image_and_pulls_none():
    first, *others = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"].values()
    assert "build" in first
    assert {("build" in one, one["image"], one["pull_policy"]) for one in others} == {(False, first["image"], "never")}


@pytest.mark.slow
@pytest.mark.parametrize("example", ["paper", "cannery"])
def test_files_with_no_utilities_need_each_partys_data(tmp_path, example):
    topology = ROOT / f"topologies/{example}.toml"
    parties = Parties(tmp_path, {}, topology)
    written = []
    for source in (topology, tmp_path / "agreement.toml"):
        assert cli("deploy", source, "--no-utilities", "--out", tmp_path).returncode == 0
        texts = {file.stem: file.read_text() for file in (tmp_path / "nodes").glob("*.toml")}
        written.append({host: re.sub(r"(?m)^run = .*", "", text) for host, text in texts.items()})
    assert written[0] == written[1]
    assert not re.search(r"(?m)^(utility|cost|limit) =", "".join(texts.values()))
    hosts = slugs(parties.names)
    refused = cli("node", tmp_path / f"nodes/{hosts[parties.names[-1]]}.toml")
    assert (refused.returncode, "--data" in refused.stderr) == (2, True)
    flags = {host: ["--data", tmp_path / f"{name}.csv", "--out", tmp_path / name] for name, host in hosts.items()}
    with started(tmp_path / "nodes", flags) as nodes:
        logs_of(nodes)
    endings = [(share["value"], share["notes"]) for share in map(parties.share, parties.names)]
    assert endings == [(near(rot_net.solve(example).value), [])] * len(hosts)


@pytest.mark.parametrize("swarm", [[], ["--swarm"]])
@pytest.mark.moderate
def test_awkward_names_never_reach_the_yaml(tmp_path, swarm):
    sources, targets = ["${HOME}", "a: b\n", "observer"], ["../x", "東京", "OBSERVER", "a: b"]
    rot_net.Problem([[1] * 4] * 3, supply=5, demand=1, sources=sources, targets=targets).save(tmp_path / "t.toml")
    assert cli("deploy", tmp_path / "t.toml", "--out", tmp_path / "out", *swarm).returncode == 0
    text = next((tmp_path / "out").glob("*.yml")).read_text()
    hosts = yaml.safe_load(text)["services"]
    assert len(hosts) == 8
    assert all(re.fullmatch("[a-z][a-z0-9-]*", host) for host in hosts)
    assert "HOME" not in text
    assert read_service_file(tmp_path / "out/nodes/home.toml").config.data.nodes == ["${HOME}"]


@pytest.mark.parametrize("swarm", [[], ["--swarm"]])
@pytest.mark.moderate
def test_names_that_old_yaml_takes_for_booleans_are_quoted(tmp_path, swarm):
    rot_net.Problem([[1]], supply=1, demand=1, sources=["Y"], targets=["N"]).save(tmp_path / "t.toml")
    assert cli("deploy", tmp_path / "t.toml", "--out", tmp_path, *swarm).returncode == 0
    text = next(tmp_path.glob("*.yml")).read_text()
    assert ('"y":' in text, re.findall(r"(?m)(?:^| )[yn](?::|$)", text)) == (True, [])


@pytest.mark.slow
def test_swarm_names_change_with_any_file_or_key_and_cannot_be_guessed(tmp_path):
    def names(supply):
        problem = rot_net.Problem([[3], [2]], supply=supply, sources=["long" * 20 + "1", "long" * 20 + "2"])
        problem.save(tmp_path / "t.toml")
        assert cli("deploy", tmp_path / "t.toml", "--swarm", "--out", tmp_path / "out").returncode == 0
        stack = yaml.safe_load((tmp_path / "out/stack.yml").read_text())
        assert len(stack["configs"]) == len(stack["secrets"]) == 4
        return {*stack["configs"], *stack["secrets"]}

    first = names(5)
    assert max(map(len, first)) < 32
    assert names(5) == first
    second = names(7)
    assert second.isdisjoint(first)
    (tmp_path / "out/keys/observer.secret").unlink()
    assert names(7).isdisjoint(second)


@pytest.mark.moderate
def test_secret_keys_are_private_ignored_by_git_and_kept(tmp_path):
    secrets = []
    for _ in range(2):
        assert cli("deploy", "cannery", "--swarm", "--out", tmp_path).returncode == 0
        secrets.append({key.read_text().strip() for key in (tmp_path / "keys").glob("*.secret")})
    assert secrets[0] == secrets[1]
    assert len(secrets[0]) == 6
    assert (tmp_path / "keys/seattle.secret").stat().st_mode & 0o077 == 0
    assert (tmp_path / "keys/.gitignore").read_text() == "*\n"
    public = "".join(file.read_text() for file in (tmp_path / "nodes").iterdir())
    assert not any(secret in public for secret in secrets[0])


@pytest.mark.moderate
def test_deploy_keeps_a_compose_file_that_is_not_its_own(tmp_path):
    (tmp_path / "docker-compose.yml").write_text("services: {}\n")
    assert cli("deploy", "paper", "--out", tmp_path).returncode == 2
    assert (tmp_path / "docker-compose.yml").read_text() == "services: {}\n"


@pytest.mark.parametrize(
    ("old", "new", "said"), [("12.0, ", "", "utility has 1 values"), ("listen", "lisen", '"listen"')]
)
def test_edited_node_file_is_checked(tmp_path, old, new, said):
    (tmp_path / "t2.toml").write_text((ROOT / "nodes/t2.toml").read_text().replace(old, new))
    done = cli("node", tmp_path / "t2.toml")
    assert (done.returncode, said in done.stderr) == (2, True)


@pytest.mark.slow
def test_organisations_run_their_own_nodes_with_no_observer(tmp_path):
    assert cli("deploy", CASES / "shape-log.toml", "--services", 3, "--swarm", "--out", tmp_path).returncode == 0
    with ExitStack() as stack:
        # A socket that is bound but never listens keeps its port from others, and yields it to ZeroMQ.
        holders = [stack.enter_context(socket.socket()) for _ in range(2)]
        for holder in holders:
            holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            holder.bind(("127.0.0.1", 0))
        target, nobody = (f"127.0.0.1:{holder.getsockname()[1]}" for holder in holders)
        nodes = []
        for host in ("sources-1", "attackers-1", "targets-1"):
            file = tmp_path / "nodes" / f"{host}.toml"
            text = re.sub("(targets-1|0.0.0.0):7000", target, file.read_text()).replace("observer:7000", nobody)
            file.write_text(text.replace("/run/secrets/key", f"../keys/{host}.secret"))
            nodes.append(
                stack.enter_context(subprocess.Popen([*COMMAND, "node", file], stdout=subprocess.PIPE, text=True))
            )
            stack.callback(nodes[-1].kill)
        for node in nodes:
            assert any("solved after" in line for line in node.stdout)
        assert "share: s1 -> t" in next(nodes[0].stdout)
        for node in nodes:
            node.send_signal(signal.SIGTERM)
        assert [node.wait(60) for node in nodes] == [0, 0, 0]


@pytest.mark.slow
def test_service_begins_with_its_partner_though_the_observer_gives_no_word(tmp_path):
    rot_net.Problem([[1]], supply=1, demand=1, sources=["mill"], targets=["shop"]).save(tmp_path / "t.toml")
    assert cli("deploy", tmp_path / "t.toml", "--out", tmp_path).returncode == 0
    mill = tmp_path / "nodes/mill.toml"
    mill.write_text(re.sub(r"\[observer\]\n(.+\n)+", "", mill.read_text()))  # So the observer waits for it in vain.
    with started(tmp_path / "nodes", {"mill": ["--wait", "20s"]}, observer=True) as nodes:
        assert "solved after" in read_until(nodes["mill"].stdout, ENDING)
