"""`rot-net draft`."""

import tomllib

import pytest

import rot_net
from rot_net.files.formats.agreement import read_agreement
from rot_net.files.text import Reading
from rot_net.network.keys import write_secret
from tests.helpers import ROOT, cli
from tests.parties import Parties


@pytest.mark.parametrize("example", ["paper", "cannery"])
@pytest.mark.moderate
def test_a_draft_means_the_same_as_an_agreement_written_by_hand(tmp_path, example):
    by_hand = Parties(tmp_path, {}, ROOT / f"topologies/{example}.toml").agreement
    keys = [f"--key={name}={party['key']}" for name, party in by_hand["parties"].items()]
    assert cli("draft", example, "--out", tmp_path / "d", *keys).returncode == 0
    drafted, written = (read_agreement(folder / "agreement.toml", Reading()) for folder in (tmp_path / "d", tmp_path))
    assert drafted.fingerprint == written.fingerprint


@pytest.mark.moderate
def test_join_names_what_a_draft_still_lacks(tmp_path):
    rot_net.Problem([[7]], supply=1, demand=1, sources=["mill"], targets=["=shop"]).save(tmp_path / "t.toml")
    keys = [f"--key={name}={write_secret(tmp_path / name)}" for name in ("mill", "=shop")]

    def refusal(*flags, data="d/mill.csv"):
        assert cli("draft", "t.toml", "--out", "d", "--force", *flags, cwd=tmp_path).returncode == 0
        done = cli("join", "d/agreement.toml", "--as", "mill", "--key", "mill", "--data", data, cwd=tmp_path)
        assert done.returncode == 2
        return done.stderr

    assert "still blank for mill and =shop" in refusal()
    assert "no address for either" in refusal(*keys)
    assert "no number for =shop" in refusal(*keys, "--address", "mill=127.0.0.1:1")
    assert (tmp_path / "d/mill.csv").read_text() == "partner,cost\n'=shop,\n"
    assert "--force" in cli("draft", "t.toml", "--out", "d", cwd=tmp_path).stderr


@pytest.mark.moderate
def test_large_tables_lose_their_costs_and_keep_their_names(tmp_path):
    targets = [f"={number}" for number in range(50)]
    rot_net.Problem([[7] * 50] * 50, supply=1, demand=1, targets=targets).save(tmp_path / "t.toml")
    assert cli("draft", tmp_path / "t.toml", "--out", tmp_path / "d").returncode == 0
    edges = tomllib.loads((tmp_path / "d/agreement.toml").read_text())["edges"]
    assert {tuple(row) for row in edges} == {("source", "target")}
    assert [row["target"] for row in edges] == targets * 50


@pytest.mark.moderate
def test_what_an_agreement_cannot_hold_is_refused_or_named(tmp_path):
    (tmp_path / "constant.toml").write_text("constant = 3\n" + (ROOT / "topologies/cannery.toml").read_text())
    done = cli("draft", tmp_path / "constant.toml", "--out", tmp_path / "constant")
    assert (done.returncode, "cannot have a constant" in done.stderr) == (2, True)
    assert "[network] is left out" in cli("draft", "radio", "--out", tmp_path / "radio").stderr
