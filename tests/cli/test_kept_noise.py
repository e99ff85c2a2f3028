"""Where `join` and `node` keep a party's noise and its count of ε."""

import re
import shutil

import msgpack
import numpy as np
import pytest

from rot_net.network.keys import write_secret
from tests.deployments import logs_of, started
from tests.helpers import ROOT, cli, near
from tests.parties import Parties

pytestmark = pytest.mark.slow

PAIR = """
sources = [{ name = "mill", max = 1 }]
targets = [{ name = "shop", min = 1, max = 1 }]
edges = [{ source = "mill", target = "shop", target_utility = 50, source_utility = 0 }]
"""
PRIVATE = ["--privacy", 1, "--sensitivity", 1]
STORED = ROOT / "tests/stored/noise-format-2/shop.secret.noise"  # The shop had a utility of 40, and then of 50.


@pytest.fixture(autouse=True)
def state(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    return tmp_path / "state"


class Pair(Parties):
    def __init__(self, folder):
        folder.mkdir()
        (folder / "pair.toml").write_text(PAIR)
        super().__init__(folder, {"mill": "127.0.0.1"}, folder / "pair.toml")

    def noisy_utility(self, *flags):
        """The shop gets one unit, so that is the plan's value."""
        self.start("mill")
        self.start("shop", *PRIVATE, *flags)
        self.plan()
        return self.share("mill")["value"]

    def alone(self, *flags):
        """The shop draws its noise, and gives up waiting for the mill."""
        return cli(*self.arguments("shop"), *PRIVATE, "--wait", "0.1s", "--patience", "0.1s", *flags, cwd=self.folder)

    def spent(self, *flags):
        """As the shop says when it refuses a new table."""
        sheet = self.folder / "shop.csv"
        in_force = sheet.read_text()
        self.set_utility(77)
        done = self.alone("--privacy-limit", 0.5, *flags)
        sheet.write_text(in_force)
        return float(re.search(r"(\d+) has been spent", done.stderr)[1])

    def set_utility(self, utility):
        (self.folder / "shop.csv").write_text(f"partner,utility\nmill,{utility}\n")

    def change_key(self, file):
        (self.folder / file).parent.mkdir(exist_ok=True)
        self.agreement["parties"]["shop"]["key"] = write_secret(self.folder / file)
        self.save()
        return "--key", file

    def block_the_keys_folder(self):
        """Root ignores a folder's mode, but can no more make a folder where a file is."""
        (self.folder / "shop.secret.noise").touch()


@pytest.fixture
def pair(tmp_path):
    with Pair(tmp_path / "deal") as parties:
        yield parties


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("noise-*")}


def test_new_key_in_another_folder_keeps_the_noise_and_the_count(pair):
    first = pair.noisy_utility()
    new_key = pair.change_key("keys/new.secret")
    assert pair.noisy_utility(*new_key) == near(first)
    pair.set_utility(60)
    pair.alone(*new_key)
    assert pair.spent(*new_key) == 2


def test_count_outlasts_a_new_key_with_a_new_sheet_or_agreement_and_a_move(pair):
    pair.alone()
    new_key = pair.change_key("new.secret")
    (pair.folder / "tuesday.csv").write_text("partner,utility\nmill,60\n")
    pair.alone(*new_key, "--data", "tuesday.csv")
    pair.folder = pair.folder.rename(pair.folder.with_name("moved"))
    assert pair.spent(*new_key) == 2
    newer_key = pair.change_key("newer.secret")
    pair.save("second.toml")
    done = cli(*pair.arguments("shop", "second.toml"), *newer_key, *PRIVATE, "--privacy-limit", 0.5, cwd=pair.folder)
    assert "2 has been spent" in done.stderr


def test_going_back_between_starts_spends_epsilon(pair):
    for utility in (50, 60, 50, 50):
        pair.set_utility(utility)
        pair.alone()
    assert pair.spent() == 3


def test_noise_has_a_private_place_when_the_keys_folder_cannot_be_written(pair, state):
    pair.block_the_keys_folder()
    done = pair.alone()
    [folder] = (state / "rot-net/noise").iterdir()
    assert f"Both go in {folder}" in done.stderr
    assert [path.stat().st_mode & 0o077 for path in (folder, *folder.iterdir())] == [0, 0, 0]
    assert pair.spent() == 1


def test_with_no_state_folder_the_noise_goes_beside_the_key(pair, state):
    state.touch()
    assert "give --noise-folder shop.secret.noise" in pair.alone().stderr
    assert pair.spent() == 1


def test_party_with_no_place_for_its_noise_is_told_to_give_one(pair, state):
    state.touch()
    pair.block_the_keys_folder()
    done = pair.alone()
    assert (done.returncode, "--noise-folder" in done.stderr) == (2, True)
    pair.alone("--noise-folder", "kept")
    assert pair.spent("--noise-folder", "kept") == 1


def test_noise_moves_to_a_folder_that_is_given(pair):
    pair.alone()
    assert pair.spent("--noise-folder", "kept") == 1


@pytest.mark.parametrize("has_the_same_key", [False, True])
def test_namesakes_in_two_deployments_have_their_own_noise(pair, tmp_path, has_the_same_key):
    pair.alone()
    before = contents(tmp_path)
    with Pair(tmp_path / "other") as other:
        key = other.change_key(pair.folder / "shop.secret") if has_the_same_key else ()
        other.alone(*key)
    after = contents(tmp_path)
    assert before.items() < after.items()
    assert len(set(after.values())) == 2


def test_damaged_record_of_the_party_is_reported(pair, state):
    pair.alone()
    [record] = state.rglob("party.json")
    record.write_text("{")
    done = pair.alone()
    assert (done.returncode, f"{record}: cannot read whose noise" in done.stderr) == (2, True)


@pytest.mark.parametrize("changes_key", [False, True])
def test_noise_that_397a2b2_kept_beside_the_key_is_found(pair, changes_key):
    folder = shutil.copytree(STORED, pair.folder / STORED.name)
    before = contents(folder)
    *_, last = msgpack.unpackb(*before.values())["draws"].values()
    key = pair.change_key("new.secret") if changes_key else ()
    assert pair.noisy_utility(*key) == near(np.frombuffer(last)[0])
    pair.set_utility(40)
    pair.alone(*key)
    assert pair.spent(*key) == 3
    assert contents(folder) == before


def test_namesakes_noise_beside_another_key_is_named_and_not_taken(pair):
    shutil.copytree(STORED, pair.folder / "other.secret.noise")
    pair.set_utility(60)
    assert "other.secret.noise has the noise of a party named shop" in pair.alone().stderr
    assert pair.spent() == 1


def test_deployed_service_keeps_its_noise_beside_its_file_or_where_it_is_told(tmp_path):
    (tmp_path / "pair.toml").write_text(PAIR)
    values = []
    for flags in ([], ["--noise-folder", tmp_path / "kept"]):
        assert cli("deploy", tmp_path / "pair.toml", *PRIVATE, "--out", tmp_path).returncode == 0
        assert 'noise_folder = "noise"' in (tmp_path / "nodes/shop.toml").read_text()
        with started(tmp_path / "nodes", {"shop": flags}) as nodes:
            values += re.findall("has the value (.*)", logs_of(nodes)["shop"])
    assert values[0] == values[1]
    assert [len(contents(tmp_path / folder)) for folder in ("nodes/noise", "kept")] == [2, 1]
