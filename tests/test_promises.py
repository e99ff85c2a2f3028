"""What each release offered still works, and what it wrote still opens.

tests/stored/format-1 and format-1-more are from 03d7c10, format-2 is from 84487ed, and format-3 is from 397a2b2.
noise-format-2 is from 397a2b2 too, and tests/cli/test_kept_noise.py reads it.
Each offered.json lists a release's names, arguments, flags and routes.
tests/deploy/test_service_files.py runs the service files of format 1.
"""

import inspect
import json
import re
import shutil
import tomllib

import msgpack
import numpy as np
import pytest
import typer

import rot_net
from rot_net.cli.main import app
from rot_net.network.keys import write_secret
from rot_net.prepare.config import PYTHON_OPTIONS
from rot_net.report.sweeps import read_sweep
from tests.deployments import logs_of, read_until, reserve_port, started
from tests.helpers import CASES, PAPER, ROOT, cli, near, simulate, wait_until
from tests.parties import Parties

STORED = ROOT / "tests/stored"
FORMAT_2 = STORED / "format-2"
FORMAT_3 = STORED / "format-3"
OFFERED = {
    "03d7c10": json.loads((STORED / "format-1-more/offered.json").read_text()),
    "84487ed": json.loads((FORMAT_2 / "offered.json").read_text()),
    "397a2b2": json.loads((FORMAT_3 / "offered.json").read_text()),
}


def in_stored(file):
    return str(file.relative_to(STORED))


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
    "stored",
    [
        *("format-1-more/sweep", "format-1-more/solved", "format-1", "format-2/sweep", "format-2/traced"),
        *("format-3/sweep", "format-3/traced", "format-3/hubs", "format-3/phases"),
    ],
)
@pytest.mark.moderate
def test_stored_sweep_result_and_trace_make_a_report(tmp_path, stored):
    shutil.copytree(STORED / stored, tmp_path, dirs_exist_ok=True)
    assert cli("report", tmp_path).returncode == 0
    assert '"splitting"' in (tmp_path / "report.html").read_text()


def test_sweep_keeps_its_rows():
    rows = read_sweep(FORMAT_2 / "sweep/sweep.csv")
    assert [(row["loss"], row["value"]) for row in rows] == [(0, near(PAPER)), (0.1, near(PAPER))]


@pytest.mark.parametrize("file", sorted(STORED.glob("format-[23]/*/result.json")), ids=in_stored)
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


@pytest.mark.parametrize(
    ("result", "topology"), [("hubs", "hubs"), ("solved", "hubs"), ("phases", "updates"), ("traced", "flour")]
)
def test_result_of_397a2b2_is_verified(result, topology):
    assert rot_net.verify(FORMAT_3 / f"topologies/{topology}.toml", FORMAT_3 / result).ok


@pytest.mark.parametrize("file", sorted(STORED.glob("format-[23]/topologies/*.toml")), ids=in_stored)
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
    result = result_of_deployment(tmp_path / "nodes")
    assert (result["status"], result["value"]) == ("solved", near(PAPER))


def result_of_deployment(folder):
    with started(folder, {"observer": ["--once", "--json"]}, observer=True) as nodes:
        return json.loads(read_until(nodes["observer"].stdout, "status"))


@pytest.mark.slow
@pytest.mark.parametrize(("stored", "version", "value"), [("compose-hubs", 1, 26), ("compose-updates", 2, 68)])
def test_service_files_of_397a2b2_still_certify(tmp_path, stored, version, value):
    result = result_of_deployment(shutil.copytree(FORMAT_3 / stored / "nodes", tmp_path / "nodes"))
    assert (result["status"], result["version"], result["value"]) == ("solved", version, near(value))


def kept_utility():
    """The cafe's true utility is 3."""
    [file] = (FORMAT_3 / "noise").iterdir()
    [utility] = msgpack.unpackb(file.read_bytes())["draws"].values()
    return np.frombuffer(utility)[0]


@pytest.mark.slow
def test_private_service_files_of_397a2b2_certify_the_noise_that_was_kept(tmp_path):
    nodes = shutil.copytree(FORMAT_3 / "compose-private/nodes", tmp_path / "nodes")
    for file in nodes.iterdir():  # in place of the volume that Compose would mount
        file.write_text(file.read_text().replace('"/noise"', '"noise"'))
    shutil.copytree(FORMAT_3 / "noise", nodes / "noise")
    result = result_of_deployment(nodes)
    kept = [msgpack.unpackb(file.read_bytes()) for file in (nodes / "noise").iterdir()]
    assert (result["status"], result["value"]) == ("solved", pytest.approx(58, abs=3))
    assert msgpack.unpackb(next((FORMAT_3 / "noise").iterdir()).read_bytes()) in kept
    assert [one["spent"] for one in kept] == [1, 1, 1]


@pytest.mark.moderate
def test_sweep_of_397a2b2_resumes(tmp_path):
    shutil.copytree(FORMAT_3 / "sweep", tmp_path, dirs_exist_ok=True)
    shutil.copy(FORMAT_3 / "topologies/flour.toml", tmp_path)  # A run's key covers the file's name as it was typed.
    done = cli("sweep", "flour.toml", "--loss", "0,10%", "--seeds", 2, "--out", ".", cwd=tmp_path)
    assert "2 of 4 runs are done already" in done.stderr
    rows = read_sweep(tmp_path / "sweep.csv")
    assert [row for row in rows if row["seed"] == 0] == read_sweep(FORMAT_3 / "sweep/sweep.csv")


@pytest.mark.slow
def test_parties_of_397a2b2_go_on_with_their_agreement_sheets_shares_and_noise(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    with Parties(tmp_path, {}, FORMAT_3 / "topologies/flour.toml") as parties:
        for stored, place in (("deal", ""), ("shares", ""), ("noise", "cafe.secret.noise")):
            shutil.copytree(FORMAT_3 / stored, tmp_path / place, dirs_exist_ok=True)
        text = (tmp_path / "agreement.toml").read_text().replace(":47311", f":{reserve_port(parties)}")
        for name, party in tomllib.loads(text)["parties"].items():  # No secret key is stored.
            text = text.replace(party["key"], parties.agreement["parties"][name]["key"])
        (tmp_path / "agreement.toml").write_text(text)
        for name, utilities in {"mill": [1, 2], "bakery": [5], "cafe": [3]}.items():
            sheet = tmp_path / f"{name}.csv"
            sheet.write_text(sheet.read_text().replace(",\n", ",{}\n").format(*utilities))
            parties.start(name, "--follow", *(["--privacy", 1, "--sensitivity", 0.01] if name == "cafe" else []))
        wait_until(lambda: all(parties.share(name)["version"] == 2 for name in parties.names), "the next version")
        for name in parties.names:
            stored = json.loads((FORMAT_3 / "shares" / name / "share.json").read_text())
            share = parties.share(name)
            assert stored.keys() <= share.keys()
            assert (share["status"], share["value"]) == ("solved", near(8 * 6 + 2 * (2 + kept_utility())))
            assert (share["value"], share["notes"]) == (near(stored["value"]), stored["notes"])
