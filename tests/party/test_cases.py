"""Parties that keep everything to themselves, on the cases whose values CVXPY found from the pooled problem."""

import json
import re
import shutil
import struct
import tomllib

import numpy as np
import pytest

import rot_net
from rot_net.protocol.peers.peer import Peer
from tests.helpers import cli, near, simulate
from tests.parties import CASES, PrivateParties

EXPECTED = json.loads((CASES / "expected.json").read_text())
NETWORKS = ["food-bank", "pallets", "no-plan", "month", "community", "products", "products-no-plan"]
POOLED = sorted([*CASES.glob("*/agreement.toml"), *CASES.glob("*/pooled.toml")])


def check_ending(case, status, value, rounds):
    expected = EXPECTED[case]
    assert rounds <= 1000
    if expected.get("whole"):
        assert status in ("solved", "rounded")
        assert expected["value"] * (1 - 1e-6) <= value <= expected["value"] * 1.02
    else:
        assert (status, value) == (expected["status"], expected.get("value") and near(expected["value"]))


@pytest.mark.moderate
@pytest.mark.parametrize("case", NETWORKS)
def test_case_ends_as_expected_at_thirty_percent_loss_and_verifies(case):
    agreement = CASES / case / "agreement.toml"
    result = simulate(agreement, delay="20ms", loss="30%")
    check_ending(case, result.status, result.value, result.rounds)
    assert 0 < result.rounds <= 250
    assert [row.name for row in sorted(result.services, key=lambda row: row.name)] == sorted(
        tomllib.loads(agreement.read_text())["parties"]
    )
    assert rot_net.verify(agreement, result).ok


@pytest.mark.parametrize("file", POOLED, ids=lambda file: f"{file.parent.name}/{file.name}")
def test_solve_pools_the_case(file):
    result = rot_net.solve(file)
    check_ending(file.parent.name, result.status, result.value, result.rounds)
    assert rot_net.verify(file, result).ok


@pytest.mark.slow
@pytest.mark.parametrize("case", NETWORKS)
def test_case_ends_as_expected_with_a_process_for_each_party(case, tmp_path):
    with PrivateParties(tmp_path, case) as parties:
        shares = parties.shares(status=int(case.endswith("no-plan")))
    for share in shares.values():
        check_ending(case, share["status"], share["value"], share["rounds"])
    rows = [tuple(row.values()) for share in shares.values() for row in share["rows"]]
    assert all(rows.count(row) == (1 if row[3] is None else 2) for row in rows)
    assert sum(row[3] is None for row in rows) == (46 if case == "month" else 0)
    if case == "pallets":
        assert all(row[2] == int(row[2]) for row in rows)
    if case == "food-bank":
        assert sum(row["shortfall"] for share in shares.values() for row in share["shortfall"]) == near(38)
    if case == "community":
        variables = shares["home1"]["variables"]
        assert variables.keys() == {"bought", "fed_in", "charge", "discharge", "level"}
        stored = 0.95 * np.array(variables["charge"]) - np.array(variables["discharge"]) / 0.95
        assert variables["level"] == pytest.approx(np.cumsum(stored), abs=1e-6)
        assert sum(share["worth"] for share in shares.values()) == near(-EXPECTED[case]["value"])
    if case == "no-plan":
        assert {"kind": "supply", "name": "farm0", "limit": 9} in shares["farms"]["conflict"]
        assert "the demand of 19 on pantry0" in shares["pantry0"]["reason"]
        assert {"kind": "edge", "name": "north -> pantry0", "limit": None} in shares["pantry0"]["conflict"]


@pytest.mark.moderate
def test_no_private_bound_is_in_a_file_or_a_packet_that_another_party_receives(tmp_path, monkeypatch):
    secrets = {"farms": [9.137281, 14.582913], "north": [35.719283], "pantry1": [17.394857], "dairy": [19.283746]}
    shutil.copytree(CASES / "food-bank", tmp_path, dirs_exist_ok=True)
    for file, old, new in [
        ("farms.toml", '"farm0", supply = 9', '"farm0", supply = 9.137281'),
        ("farms.toml", "supply = 14", "supply = 14.582913"),
        ("farms.toml", '"south", cost = 4 }', '"south", cost = 4, capacity = 11.928374 }'),
        ("north.toml", "max = 35", "max = 35.719283"),
        ("pantry1.csv", "demand,17", "demand,17.394857"),
        ("dairy.csv", "supply,19", "supply,19.283746"),
    ]:
        text = (tmp_path / file).read_text()
        assert old in text
        (tmp_path / file).write_text(text.replace(old, new))
    secrets["farms"].append(11.928374)
    sent = dict.fromkeys(secrets, b"")
    post = Peer.post

    def overheard(peer, name, kind, payload):
        sent[peer.name] = sent.get(peer.name, b"") + bytes(payload)
        post(peer, name, kind, payload)

    monkeypatch.setattr(Peer, "post", overheard)
    assert simulate(tmp_path / "agreement.toml").status == "solved"
    assert cli("deploy", tmp_path / "agreement.toml", "--out", tmp_path / "out").returncode == 0
    files = {path.stem: path.read_text() for path in (tmp_path / "out/nodes").glob("*.toml")}
    for party, bounds in secrets.items():
        for bound in bounds:
            assert len(sent[party]) > 1000
            assert not any(struct.pack("<d", bound) in payloads for payloads in sent.values())
            assert [name for name, text in files.items() if repr(bound) in text] == [party]


@pytest.mark.parametrize("example", ["depots", "paper", "fair", "market", CASES / "pallets/pooled.toml"])
@pytest.mark.moderate
def test_private_draft_is_the_same_problem_with_no_bound_in_the_agreement(example, tmp_path):
    done = cli("draft", example, "--private", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert not re.search(
        r"supply|demand|max\b|cost =|utility|budget",
        (tmp_path / "agreement.toml").read_text().replace("attack_cost", ""),
    )
    assert rot_net.solve(tmp_path / "agreement.toml").bound == near(rot_net.solve(example).bound)


@pytest.mark.moderate
@pytest.mark.parametrize("how", ["noise", "inflate", "false-tally", "false-verdict"])
def test_liar_among_private_parties_is_named(how):
    result = simulate("food-bank", [{"at": "0s", "action": "lie", "node": "north", "how": how}])
    assert (result.status, result.accused) == ("disputed", ["north"])


@pytest.mark.moderate
def test_sweep_and_a_saved_problem_keep_the_parties(tmp_path):
    rot_net.load(CASES / "food-bank/agreement.toml").save(tmp_path / "saved.toml")
    result = simulate(tmp_path / "saved.toml")
    assert (result.value, len(result.services)) == (near(1718), 9)
    done = cli("sweep", "food-bank", "--loss", "0,10%", "--seeds", 1, "--out", tmp_path / "sweep")
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "sweep/sweep.csv").read_text().count("solved") == 2


@pytest.mark.slow
@pytest.mark.parametrize("runtime", ["local", "processes"])
def test_food_bank_runs_and_is_recorded_over_sockets(runtime):
    result = rot_net.negotiate("food-bank", runtime=runtime, record=True)
    assert (result.status, result.value, len(result.shortfall)) == ("solved", near(1718), 3)
    assert result.iterates.amounts[-1] == pytest.approx(result.amounts, abs=1e-2)
