"""What each release offered still works, and what it wrote still opens.

tests/stored/format-1 and format-1-more are from 03d7c10, and format-2 is from 84487ed.
noise-format-2 is from 397a2b2, and tests/cli/test_kept_noise.py reads it.
Each offered.json lists a release's names, arguments, flags and routes.
tests/service/test_service_files.py runs the service files of format 1.
"""

import inspect
import json
import re
import shutil
import tomllib

import pytest
import typer

import rot_net
from rot_net.cli.main import app
from rot_net.network.keys import write_secret
from rot_net.prepare.config import PYTHON_OPTIONS
from rot_net.report.sweeps import read_sweep
from tests.deployments import logs_of, read_until, started
from tests.helpers import CASES, PAPER, ROOT, cli, near, simulate

STORED = ROOT / "tests/stored"
FORMAT_2 = STORED / "format-2"
OFFERED = {
    "03d7c10": json.loads((STORED / "format-1-more/offered.json").read_text()),
    "84487ed": json.loads((FORMAT_2 / "offered.json").read_text()),
}


def each(kind):
    return [(release, name) for release, offered in OFFERED.items() for name in offered[kind]]


@pytest.mark.parametrize(("release", "name"), each("names"))
def test_public_name_keeps_its_members_and_arguments(release, name):
    item = getattr(rot_net, name)
    before = OFFERED[release]["names"][name]
    assert name in rot_net.__all__
    assert set(before["members"]) <= set(dir(item))
    if before["arguments"]:
        now = [(key, one.kind.name) for key, one in inspect.signature(item).parameters.items()]
        before = list(map(tuple, before["arguments"]))
        assert set(before) <= set(now)
        assert all(now[place] == one for place, one in enumerate(before) if one[1] == "POSITIONAL_OR_KEYWORD")


@pytest.mark.parametrize("release", OFFERED)
def test_negotiate_keeps_its_options(release):
    assert set(OFFERED[release]["options"]) <= set(PYTHON_OPTIONS)


@pytest.mark.parametrize(("release", "command"), each("flags"))
def test_command_keeps_its_flags(release, command):
    now = {flag for option in typer.main.get_command(app).commands[command].params for flag in option.opts}
    assert set(OFFERED[release]["flags"][command]) <= now


def test_server_keeps_its_routes():
    source = (ROOT / "rot_net/report/server.py").read_text()
    assert [route for _, route in each("routes") if f'"{route}"' not in source] == []


@pytest.mark.parametrize(
    "stored", ["format-1-more/sweep", "format-1-more/solved", "format-1", "format-2/sweep", "format-2/traced"]
)
@pytest.mark.moderate
def test_stored_sweep_result_and_trace_make_a_report(tmp_path, stored):
    shutil.copytree(STORED / stored, tmp_path, dirs_exist_ok=True)
    assert cli("report", tmp_path).returncode == 0
    assert '"splitting"' in (tmp_path / "report.html").read_text()


def test_sweep_keeps_its_rows():
    rows = read_sweep(FORMAT_2 / "sweep/sweep.csv")
    assert [(row["loss"], row["value"]) for row in rows] == [(0, near(PAPER)), (0.1, near(PAPER))]


@pytest.mark.parametrize("file", sorted(STORED.glob("format-2/*/result.json")), ids=lambda file: file.parent.name)
def test_result_opens_whole(tmp_path, file):
    rot_net.Result.load(file).save(tmp_path)
    stored = json.loads(file.read_text())
    saved = json.loads((tmp_path / "result.json").read_text())
    assert {key: saved[key] for key in stored} == stored
    assert (tmp_path / "plan.csv").read_bytes() == file.with_name("plan.csv").read_bytes()


def test_results_are_verified():
    assert rot_net.verify("cannery", FORMAT_2 / "solved").ok
    assert rot_net.verify("paper", FORMAT_2 / "whole").ok
    assert rot_net.verify(CASES / "short-supply.toml", FORMAT_2 / "shortfall", allow_shortfall=True).ok


@pytest.mark.parametrize("file", sorted(FORMAT_2.glob("topologies/*.toml")), ids=lambda file: file.stem)
def test_topology_opens_whole(tmp_path, file):
    rot_net.load(file).save(tmp_path / file.name)
    stored = tomllib.loads(file.read_text())
    saved = tomllib.loads((tmp_path / file.name).read_text())
    assert saved | {"format": stored["format"]} == stored


@pytest.mark.slow
def test_method_of_84487ed_is_certified():
    result = simulate(method=FORMAT_2 / "own_method.py", tol=1e-5)
    assert (result.status, result.value) == ("solved", pytest.approx(PAPER, rel=1e-4))


def test_liar_of_84487ed_lies_and_is_named():
    result = simulate(liars={"s1": FORMAT_2 / "own_liar.py"}, delay="5ms")
    assert (result.status, result.accused) == ("disputed", ["s1"])
    assert result.evidence[0]["kind"] == "data"


def give_new_keys(folder):
    """No secret key is stored. Each file gets a new one, in place of the secret that Swarm would mount."""
    files = [file for file in folder.glob("*.toml") if file.stem != "topology"]
    keys = {file.stem: write_secret(folder / f"{file.stem}.secret") for file in files}

    def with_new_key(contact):
        host = re.sub(r"\W", "-", contact["name"])
        return f"{contact['heading']}key = '{keys[host]}'"

    for file in files:
        text = file.read_text().replace("/run/secrets/key", f"{file.stem}.secret").replace('"/topology/', '"')
        file.write_text(re.sub(r'(?P<heading>\[(\w+\.)?"?(?P<name>[\w:]+)"?\]\n)key = .*', with_new_key, text))


@pytest.mark.slow
def test_service_files_for_compose_still_certify(tmp_path):
    shutil.copytree(FORMAT_2 / "compose/nodes", tmp_path / "nodes")
    with started(tmp_path / "nodes") as nodes:
        logs = logs_of(nodes)
    shares = re.findall(r"share: (\S+) -> (\S+): (\S+)", logs["sources-1"])
    plan = [(source, target, float(amount)) for source, target, amount in shares]
    assert "solved after" in logs["sources-1"]
    assert rot_net.assess("paper", plan)[2]["guarantee"] == near(PAPER)


@pytest.mark.slow
def test_service_files_for_swarm_still_certify_to_their_observer(tmp_path):
    shutil.copytree(FORMAT_2 / "swarm/nodes", tmp_path / "nodes")
    give_new_keys(tmp_path / "nodes")
    with started(tmp_path / "nodes", {"observer": ["--once", "--json"]}, observer=True) as nodes:
        result = json.loads(read_until(nodes["observer"].stdout, "status"))
    assert (result["status"], result["value"]) == ("solved", near(PAPER))
