"""Hubs and curves, from each service's own file."""

import re
from dataclasses import replace

import pytest

import rot_net
from rot_net.deploy.observed_run import deployed_run
from rot_net.deploy.service_file import read_service_file
from rot_net.hooks import Hooks
from rot_net.runtimes.virtual import Simulation
from tests.deployments import logs_of, started
from tests.helpers import ROOT, cli, near

pytestmark = pytest.mark.slow


def value_in(log):
    return float(re.search(r"has the value (-?[\d.,]+)", log)[1].replace(",", ""))


@pytest.mark.parametrize(("case", "services"), [("mesh", 6), ("shortage", 4)])
def test_deployed_hubs_agree_on_the_value_and_show_only_real_edges(case, services, tmp_path):
    path = ROOT / f"tests/networks/{case}.toml"
    assert cli("deploy", path, "--services", services, "--out", tmp_path).returncode == 0
    with started(tmp_path / "nodes") as nodes:
        logs = logs_of(nodes)
    value = rot_net.solve(path).value
    for log in (log for host, log in logs.items() if not host.startswith("attacker")):
        assert value_in(log) == near(value)
        assert not re.search(r"share: (\S+) -> \1:", log)


def test_hubs_negotiate_as_processes():
    result = rot_net.negotiate(ROOT / "tests/networks/mesh.toml", services=6)
    assert (result.status, result.value) == ("solved", near(631.389146))


def test_party_keeps_its_curve_in_its_own_data(tmp_path):
    rot_net.Problem(target_utility=[[0.0]], supply=20, source_unit_value=-2).save(tmp_path / "market.toml")
    sheet = tmp_path / "mine.csv"
    sheet.write_text("partner,utility\nunit_value,10\ncurvature,1\n")
    assert cli("deploy", tmp_path / "market.toml", "--data", f"t1={sheet}", "--out", tmp_path).returncode == 0
    assert "curvature" not in (tmp_path / "nodes/t1.toml").read_text()
    with started(tmp_path / "nodes", {"t1": ["--data", sheet]}) as nodes:
        assert value_in(logs_of(nodes)["t1"]) == near(32)


@pytest.mark.parametrize("case", ["mesh", "shortage"])
def test_observer_that_holds_the_topology_certifies_hubs(case, tmp_path):
    assert cli("deploy", ROOT / f"tests/networks/{case}.toml", "--examine", "--out", tmp_path).returncode == 0
    files = {path.stem: read_service_file(path) for path in tmp_path.glob("nodes/*.toml") if path.stem != "topology"}
    observer = files.pop("observer").network
    configs = {file.config.data.name: file.config for file in files.values()}
    prepared = replace(deployed_run(observer, tmp_path / "nodes/topology.toml"), configs=configs)
    assert Simulation(prepared, Hooks()).run().status == "solved"
