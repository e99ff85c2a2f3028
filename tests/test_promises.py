"""What format 1's release offered still works. Its names and flags are in tests/stored/format-1-more/offered.json."""

import inspect
import json
import shutil

import pytest
import typer

import rot_net
from rot_net.cli.main import app
from rot_net.launch.config import PYTHON_OPTIONS
from tests.helpers import ROOT, cli

STORED = ROOT / "tests/stored/format-1-more"
OFFERED = json.loads((STORED / "offered.json").read_text())


@pytest.mark.parametrize("name", OFFERED["names"])
def test_public_name_keeps_its_members_and_arguments(name):
    item, before = getattr(rot_net, name), OFFERED["names"][name]
    assert name in rot_net.__all__
    assert set(before["members"]) <= set(dir(item))
    if before["arguments"]:
        now = [(key, one.kind.name) for key, one in inspect.signature(item).parameters.items()]
        before = list(map(tuple, before["arguments"]))
        assert set(before) <= set(now)
        assert all(now[place] == one for place, one in enumerate(before) if one[1] == "POSITIONAL_OR_KEYWORD")


def test_negotiate_keeps_its_options():
    assert set(OFFERED["options"]) <= set(PYTHON_OPTIONS)


@pytest.mark.parametrize("command", OFFERED["flags"])
def test_command_keeps_its_flags(command):
    now = {flag for option in typer.main.get_command(app).commands[command].params for flag in option.opts}
    assert set(OFFERED["flags"][command]) <= now


def test_server_keeps_its_routes():
    source = (ROOT / "rot_net/report/server.py").read_text()
    assert [route for route in OFFERED["routes"] if f'"{route}"' not in source] == []


@pytest.mark.parametrize("stored", ["sweep", "solved", "../format-1"])
def test_stored_sweep_result_and_trace_make_a_report(tmp_path, stored):
    shutil.copytree(STORED / stored, tmp_path, dirs_exist_ok=True)
    assert cli("report", tmp_path).returncode == 0
    assert '"splitting"' in (tmp_path / "report.html").read_text()
