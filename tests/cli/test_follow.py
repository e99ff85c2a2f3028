"""`rot-net join --follow`, with real processes on loopback."""

import csv
import json
import os
import socket
from random import Random

import psutil
import pytest

import rot_net
from rot_net.network.keys import write_secret
from tests.helpers import cli, near, wait_until
from tests.parties import Parties

pytestmark = pytest.mark.slow

FLOUR = """
sources = [{ name = "mill", max = 10 }]
targets = [{ name = "bakery", max = 8, attack_budget = 1 }, { name = "cafe", max = 6 }]
edges = [
  { source = "mill", target = "bakery", source_utility = 1, target_utility = 5 },
  { source = "mill", target = "cafe", source_utility = 2, target_utility = 1 },
]
"""
AT_FIRST = 8 * 5 + 2 * 3  # The attack takes 1 off the bakery's utility.


class Following(Parties):
    """Each party's log goes to a file, which a pipe that nobody reads could not hold."""

    def __init__(self, folder, mill="127.0.0.1"):
        (folder / "flour.toml").write_text(FLOUR)
        super().__init__(folder, {"mill": mill}, folder / "flour.toml")
        self.numbers = {"mill": {"bakery": 1, "cafe": 2}, "bakery": {"mill": 5}, "cafe": {"mill": 1}}
        self.version = 0

    def follow(self, name, *flags, prefix=()):
        """Each has a copy of the agreement of its own."""
        if not (self.folder / f"{name}.toml").exists():
            self.save(f"{name}.toml")
        log = self.enter_context((self.folder / f"{name}.log").open("a"))
        return self.start(name, "--follow", *flags, agreement=f"{name}.toml", stdout=log, prefix=prefix)

    def said(self, name, words):
        wait_until(lambda: words in (self.folder / f"{name}.log").read_text(), f"{name} to say: {words}")

    def edit(self, name, **numbers):
        self.numbers[name] = self.numbers.get(name, {}) | numbers
        rows = "".join(f"{partner},{number}\n" for partner, number in self.numbers[name].items())
        (self.folder / f"{name}.csv").write_text(f"partner,utility\n{rows}")

    def best(self):
        edges = [
            row
            | {
                "source_utility": self.numbers["mill"][row["target"]],
                "target_utility": self.numbers[row["target"]]["mill"],
            }
            for row in self.agreement["edges"]
        ]
        return rot_net.solve(
            rot_net.Problem.from_rows(edges, self.agreement["sources"], self.agreement["targets"])
        ).value

    def _new_shares(self):
        if not all((self.folder / name / "share.json").exists() for name in self.names):
            return None
        shares = [self.share(name) for name in self.names]
        versions = {share["version"] for share in shares}
        return shares if len(versions) == 1 and versions.pop() > self.version else None

    def agreed(self):
        """Waits for the next version that all have. Returns its value, once their shares are seen to agree."""
        shares = wait_until(self._new_shares, f"a version after {self.version}")
        self.version = shares[0]["version"]
        rows = [tuple(row.values()) for share in shares for row in share["rows"]]
        assert all(rows.count(row) == 2 for row in rows)
        [(status, value)] = {(share["status"], share["value"]) for share in shares}
        assert status == "solved"
        return value

    def add_shop(self):
        self.agreement["targets"].append({"name": "shop", "max": 3})
        self.agreement["edges"].append({"source": "mill", "target": "shop"})
        self.agreement["parties"]["shop"] = {"key": write_secret(self.folder / "shop.secret")}
        self.edit("shop", mill=9)


@pytest.fixture
def idle(tmp_path):
    with Following(tmp_path) as parties:
        yield parties


@pytest.fixture
def flour(idle):
    for name in idle.names:
        idle.follow(name)
    assert idle.agreed() == near(AT_FIRST)
    return idle


def footprint(parties, name):
    process = psutil.Process(parties.processes[name].pid)
    return process.num_fds(), process.num_threads(), sorted(os.listdir(parties.folder / name))  # noqa: PTH208


def test_three_parties_agree_after_each_of_200_edits_and_then_a_fourth_joins(flour):
    random = Random(0)
    for edit in range(200):
        name = random.choice(flour.names)
        flour.edit(name, **{partner: random.randint(100, 999) / 100 for partner in flour.numbers[name]})
        assert flour.agreed() == near(flour.best()), edit
        if edit == 100:
            flour.processes["mill"].kill()
            flour.processes["mill"].wait()
            flour.follow("mill")
            assert flour.agreed() == near(flour.best())
            halfway = footprint(flour, "mill")
    assert footprint(flour, "mill") == halfway
    assert 202 <= flour.version <= 204  # At a restart, each partner may skip a number.

    flour.add_shop()
    flour.follow("shop")
    for name in flour.names:
        flour.save(f"{name}.toml")
    flour.said("mill", "no number for shop")
    flour.edit("mill", shop=9)
    flour.names.append("shop")
    assert flour.agreed() == near(flour.best())
    assert flour.share("shop")["rows"][0]["amount"] == near(3)


def test_share_says_its_version_and_one_edit_makes_one_more(flour):
    flour.edit("cafe", mill=9)
    assert flour.agreed() == near(6 * 11 + 4 * 5)
    with (flour.folder / "cafe/share.csv").open() as file:
        [row] = csv.DictReader(file)
    assert (flour.version, row["version"], float(row["amount"])) == (2, "2", near(6))
    flour.processes["cafe"].terminate()
    assert flour.processes["cafe"].wait() == 0
    assert flour.share("cafe")["status"] == "solved"


def test_file_that_is_wrong_or_half_written_leaves_the_last_good_one_in_force(flour):
    (flour.folder / "mill.csv").write_text("partner,utility\nbakery,7\n")
    flour.said("mill", "no number for cafe")
    (flour.folder / "cafe.csv").unlink()
    flour.said("cafe", "The last good data stays in force")
    (flour.folder / "cafe.toml").write_text(flour.folder.joinpath("mill.toml").read_text()[:90])
    flour.said("cafe", "The last good agreement stays in force")
    flour.agreement["targets"][1]["min"] = 6
    flour.agreement["sources"][0]["max"] = 5
    flour.save("bakery.toml")
    flour.said("bakery", "The shortfall is 1. The last good agreement")
    flour.edit("bakery", mill=6)
    assert (flour.agreed(), flour.version) == (near(AT_FIRST + 8), 2)


def test_old_agreement_holds_until_all_have_saved_the_new(flour):
    flour.agreement["sources"][0]["max"] = 14
    for name in ("mill", "bakery"):
        flour.save(f"{name}.toml")
        flour.said(name, "when every party has saved it")
    flour.edit("cafe", mill=2)
    assert flour.agreed() == near(AT_FIRST + 2)
    flour.save("cafe.toml")
    assert flour.agreed() == near(8 * 5 + 6 * 4)


def test_partners_restart_does_not_move_a_party_to_an_agreement_that_only_it_has_saved(idle):
    for name in idle.names:
        idle.follow(name, "--patience", "2s")
    idle.agreed()
    idle.save("mill.toml", tol=1e-7)
    idle.said("mill", "when every party has saved it")
    idle.processes["cafe"].kill()
    idle.edit("bakery", mill=6)
    idle.said("mill", "gone silent")
    idle.follow("cafe", "--patience", "2s")
    assert idle.agreed() == near(AT_FIRST + 8)


def test_partner_that_is_restarted_with_the_new_agreement_is_followed(flour):
    flour.processes["cafe"].kill()
    flour.agreement["sources"][0]["max"] = 14
    for name in flour.names:
        flour.save(f"{name}.toml")
    flour.follow("cafe")
    assert flour.agreed() == near(8 * 5 + 6 * 3)


def test_numbers_that_were_replaced_do_not_come_back_with_a_new_agreement(flour):
    flour.add_shop()
    flour.save("mill.toml")
    flour.edit("mill", cafe=100, shop=1)
    flour.said("mill", "when every party has saved it")
    del flour.numbers["mill"]["shop"]
    flour.edit("mill", cafe=3)
    assert flour.agreed() == near(AT_FIRST + 2)
    flour.follow("shop")
    for name in ("bakery", "cafe"):
        flour.save(f"{name}.toml")
        flour.said(name, "when every party has saved it")
    flour.edit("bakery", mill=6)
    assert flour.agreed() == near(AT_FIRST + 2 + 8)
    flour.edit("mill", shop=1)
    flour.names.append("shop")
    assert flour.agreed() == near(flour.best())


def test_party_that_a_new_agreement_leaves_out_ends_with_an_empty_share(flour):
    del flour.agreement["targets"][1], flour.agreement["edges"][1], flour.agreement["parties"]["cafe"]
    del flour.numbers["mill"]["cafe"]
    for name in flour.names:
        flour.save(f"{name}.toml")
    flour.edit("mill")
    flour.names.remove("cafe")
    assert flour.agreed() == near(8 * 5)
    assert flour.processes["cafe"].wait(120) == 1
    assert (flour.share("cafe")["status"], flour.share("cafe")["rows"]) == ("interrupted", [])


def test_edit_that_is_made_while_a_partner_is_down_is_negotiated_when_it_is_back(idle):
    for name in idle.names:
        idle.follow(name, "--patience", "2s")
    idle.agreed()
    idle.processes["bakery"].kill()
    idle.edit("cafe", mill=9)
    idle.said("mill", "gone silent")
    assert idle.share("cafe")["version"] == idle.version
    idle.follow("bakery", "--patience", "2s")
    assert idle.agreed() == near(idle.best())


def test_versions_go_on_when_every_party_is_started_again(flour):
    for name in flour.names:
        flour.processes[name].terminate()
        flour.processes[name].wait()
    for name in flour.names:
        flour.follow(name)
    assert (flour.agreed(), flour.version) == (near(AT_FIRST), 2)


def test_each_change_spends_epsilon_until_the_limit_even_across_a_restart(idle):
    private = ["--privacy", 1000, "--sensitivity", 1]
    idle.follow("mill")
    idle.follow("bakery")
    idle.follow("cafe", *private, "--privacy-limit", 2000)
    idle.agreed()
    idle.edit("cafe", mill=9)
    second = idle.agreed()
    assert second > 80
    assert "it has spent an ε of 2000, of its limit of 2000" in idle.share("cafe")["notes"]
    idle.edit("cafe", mill=20)
    idle.said("cafe", "would spend another ε of 1000")
    idle.edit("cafe", mill=9)  # These are still in force.
    assert (idle.agreed(), idle.version) == (near(second), 3)

    idle.processes["cafe"].kill()
    idle.edit("cafe", mill=20)
    refused = cli(*idle.arguments("cafe"), "--follow", *private, cwd=idle.folder)
    assert (refused.returncode, "--privacy-limit" in refused.stderr) == (2, True)


def test_going_back_to_earlier_numbers_spends_epsilon_and_a_restart_does_not(idle):
    private = ["--privacy", 1000, "--sensitivity", 1, "--privacy-limit", 3000]
    idle.follow("mill")
    idle.follow("bakery")
    idle.follow("cafe", *private)
    idle.agreed()
    for utility in (9, 1):
        idle.edit("cafe", mill=utility)
        back = idle.agreed()
    assert "it has spent an ε of 3000, of its limit of 3000" in idle.share("cafe")["notes"]
    idle.processes["cafe"].kill()
    idle.processes["cafe"].wait()
    idle.follow("cafe", *private)
    assert idle.agreed() == near(back)
    idle.edit("cafe", mill=9)
    idle.said("cafe", "would spend another ε of 1000. 3000 has been spent")


def test_new_agreement_that_cannot_take_effect_spends_nothing(idle):
    idle.follow("mill", "--privacy", 1000, "--sensitivity", 1, "--privacy-limit", 2000, "--noise-folder", "kept")
    idle.follow("bakery")
    idle.follow("cafe")
    idle.agreed()
    [noise] = idle.folder.rglob("noise-*")
    before = noise.read_bytes()
    taken = idle.enter_context(socket.create_server(("127.0.0.1", 0)))
    idle.agreement["parties"]["mill"]["address"] = f"127.0.0.1:{taken.getsockname()[1]}"
    idle.add_shop()
    for name in idle.names:
        idle.save(f"{name}.toml")
    idle.said("mill", "no number for shop")
    idle.edit("mill", shop=9)
    idle.said("mill", "cannot listen")
    idle.processes["mill"].terminate()
    idle.processes["mill"].wait()
    assert noise.read_bytes() == before


def test_party_that_changes_its_key_keeps_its_noise_and_its_count(idle):
    private = ["--privacy", 1000, "--sensitivity", 1, "--privacy-limit", 2000]
    idle.follow("mill", "--patience", "2s")
    idle.follow("bakery", "--patience", "2s")
    idle.follow("cafe", *private, "--patience", "2s")
    idle.agreed()
    idle.edit("cafe", mill=9)
    before = idle.agreed()
    idle.processes["cafe"].kill()
    idle.processes["cafe"].wait()
    idle.agreement["parties"]["cafe"]["key"] = write_secret(idle.folder / "new.secret")
    for name in idle.names:
        idle.save(f"{name}.toml")
    idle.follow("cafe", *private, "--patience", "2s", "--key", "new.secret")
    assert idle.agreed() == near(before)
    assert "it has spent an ε of 2000, of its limit of 2000" in idle.share("cafe")["notes"]


@pytest.mark.parametrize("flag", ["--privacy-limit", "--noise-folder"])
def test_flag_needs_privacy(idle, flag):
    done = cli(*idle.arguments("cafe"), flag, 3, cwd=idle.folder)
    assert (done.returncode, "no effect without --privacy" in done.stderr) == (2, True)


def test_json_has_a_line_for_each_version(idle):
    idle.follow("mill")
    idle.follow("bakery")
    cafe = idle.start("cafe", "--follow", "--json")
    first = json.loads(cafe.stdout.readline())
    idle.edit("cafe", mill=9)
    second = json.loads(cafe.stdout.readline())
    assert (first["version"], second["version"], second["value"]) == (1, 2, near(86))


def test_second_copy_of_a_party_is_named_in_the_logs_of_both_and_of_their_partner(tmp_path):
    with Following(tmp_path) as parties:
        for name in parties.names:
            parties.follow(name, "--patience", "8s")
        parties.agreed()
        with (tmp_path / "copy.log").open("w") as log:
            parties.start("cafe", "--follow", "--patience", "8s", "--out", "copy", stdout=log)
        parties.said("mill", "another copy of cafe is running")
        parties.said("cafe", "another copy of this party is running")
        parties.said("copy", "another copy of this party is running")
