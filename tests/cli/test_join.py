"""`rot-net join`, with real processes on loopback."""

import asyncio
import csv
import json
import socket

import openpyxl
import pytest

import rot_net
from rot_net.files.formats.agreement import read_agreement
from rot_net.files.text import Reading
from rot_net.joining import Membership
from rot_net.network.keys import write_secret
from rot_net.party.runner import ShareReady, StateChanged
from tests.deployments import read_until
from tests.helpers import PAPER, ROOT, cli, near
from tests.parties import Parties

LOOPBACK = "127.0.0.1"
PAIR = """
sources = [{ name = "mill", max = 5 }]
targets = [{ name = "=shop", max = 3, attack_budget = 1 }]
edges = [{ source = "mill", target = "=shop", target_utility = 4, source_utility = 1 }]
"""


@pytest.fixture
def pair(tmp_path):
    """The mill can be dialled, and the shop cannot."""
    (tmp_path / "pair.toml").write_text(PAIR)
    with Parties(tmp_path, {"mill": LOOPBACK}, tmp_path / "pair.toml") as parties:
        yield parties


@pytest.mark.slow
@pytest.mark.parametrize(("example", "dialled", "flags"), [("paper", "s", []), ("cannery", "", ["--no-datagrams"])])
def test_parties_reach_the_plan_of_the_joined_problem(tmp_path, example, dialled, flags):
    topology = ROOT / f"topologies/{example}.toml"
    names = Parties(tmp_path, {}, topology).names
    with Parties(tmp_path, {name: LOOPBACK for name in names if name.startswith(dialled)}, topology) as parties:
        for name in names:
            parties.start(name, *flags)
        plan = parties.plan()
        share = parties.share(names[0])
    best = PAPER if example == "paper" else rot_net.solve(example).value
    assert share["value"] == near(best)
    assert rot_net.assess(example, plan)[-1]["guarantee"] == near(best)
    assert (share["real_loss"]["datagrams_received"] > 0) == (not flags)


@pytest.mark.slow
@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="this machine has no IPv6")
def test_share_is_written_three_ways_and_printed_over_ipv6(pair):
    port = pair.agreement["parties"]["mill"]["address"].rpartition(":")[2]
    pair.agreement["parties"]["mill"]["address"] = f"[::1]:{port}"
    pair.save()
    pair.start("mill")
    printed = json.loads(pair.start("=shop", "--json").stdout.read())
    assert printed == pair.share("=shop")
    assert (printed["status"], printed["value"], printed["bound"]) == ("solved", near(12), near(12))
    [row] = printed["rows"]
    with (pair.folder / "=shop/share.csv").open() as file:
        assert list(csv.reader(file)) == [[*row], ["mill", "'=shop", repr(row["amount"]), repr(row["price"])]]
    sheet = openpyxl.load_workbook(pair.folder / "=shop/share.xlsx")["Share"]
    assert (sheet["B2"].value, sheet["B2"].data_type, sheet["C2"].value) == ("=shop", "s", near(3))


@pytest.mark.slow
def test_attacked_party_ends_without_a_traceback(pair, capfd):
    pair.start("mill")
    pair.start("=shop")
    pair.plan()
    assert "Traceback" not in capfd.readouterr().err


@pytest.mark.slow
def test_party_with_privacy_negotiates_on_noisy_numbers(pair):
    pair.start("mill")
    pair.start("=shop", "--privacy", 1, "--sensitivity", 0.01)
    pair.plan()
    assert 0 < abs(pair.share("mill")["value"] - 12) < 1
    assert "noisy" in pair.share("=shop")["notes"][0]


@pytest.mark.slow
def test_waiting_party_says_what_is_wrong_whenever_that_changes_and_then_goes_on(pair):
    shop = pair.start("=shop")
    read_until(shop.stdout, "mill cannot be reached at 127.0.0.1")
    listed = pair.agreement["parties"]
    stranger = {"key": write_secret(pair.folder / "other.secret")}
    cases = {
        "mill has another agreement": ({"attack_cost": 0.25}, [], "=shop has another agreement"),
        "mill refused our key": ({"parties": listed | {"=shop": stranger}}, [], "another key than agreed"),
        "mill has another key than agreed": (
            {"parties": listed | {"mill": listed["mill"] | stranger}},
            ["--key", "other.secret"],
            "expects another key of ours",
        ),
    }
    for said_by_shop, (changes, flags, said_by_mill) in cases.items():
        pair.save("other.toml", **changes)
        mill = pair.start("mill", *flags, "--patience", "8s", agreement="other.toml")
        read_until(shop.stdout, said_by_shop)
        read_until(mill.stdout, said_by_mill)
        mill.terminate()
        assert (mill.wait(60), pair.share("mill")["rows"]) == (1, [])
    pair.start("mill")
    assert pair.plan() == [("mill", "=shop", near(3))]


@pytest.mark.slow
def test_party_gives_up_when_the_wait_is_over(pair):
    assert pair.start("=shop", "--wait", "2s").wait(120) == 1
    share = pair.share("=shop")
    assert (share["status"], share["value"], "mill cannot be reached" in share["reason"]) == ("unreachable", None, True)


@pytest.mark.slow
def test_party_that_is_killed_is_waited_for_beyond_the_patience(pair):
    shop = pair.start("=shop", "--patience", "3s", "--delay", "300ms")
    mill = pair.start("mill", "--patience", "3s", "--delay", "300ms")
    read_until(mill.stdout, "=shop is connected")
    mill.kill()
    mill.wait()
    read_until(shop.stdout, "Waiting for it to come back")
    pair.start("mill", "--patience", "3s")
    assert pair.plan() == [("mill", "=shop", near(3))]


@pytest.mark.moderate
def test_agreement_with_no_plan_is_infeasible_without_a_partner(pair):
    pair.save(targets=[{"name": "=shop", "min": 9}])
    assert cli(*pair.arguments("mill"), cwd=pair.folder).returncode == 1
    assert pair.share("mill")["status"] == "infeasible"


@pytest.mark.parametrize(
    ("edit", "said"),
    [
        (lambda words: words[:-4], "--data is missing"),
        (lambda words: [*words, "--key", "=shop.secret"], "not the secret key of mill in the agreement. It is =shop's"),
        (lambda words: [*words, "--as", "mil"], 'Did you mean "mill"'),
        (lambda words: [*words, "--listen", "nowhere"], "cannot listen on nowhere"),
    ],
)
def test_bad_flag_is_status_2(pair, edit, said):
    done = cli(*edit(pair.arguments("mill")), cwd=pair.folder)
    assert (done.returncode, said in done.stderr) == (2, True), done.stderr


def test_pair_with_no_address_is_named(pair):
    del pair.agreement["parties"]["mill"]["address"]
    pair.save()
    done = cli(*pair.arguments("mill"), cwd=pair.folder)
    assert (done.returncode, "(=shop and mill)" in done.stderr) == (2, True)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"objective": "max"}, 'objective = "maximize"'),
        ({"constant": 3}, 'cannot have "constant"'),
        ({"network": {"loss": 0.1}}, 'cannot have "network"'),
        ({"edges": [{"source": "mill", "target": "=shop", "cost": 1}]}, "row 1: an agreement holds no cost"),
        ({"parties": {}}, r"no table \[parties.NAME\] for mill and =shop"),
        ({"parties": {"mill": {"key": "short"}}}, "parties.mill: needs a key"),
    ],
)
def test_bad_agreement_is_refused(pair, changes, said):
    pair.save(**changes)
    with pytest.raises(rot_net.InputError, match=said):
        read_agreement(pair.folder / "agreement.toml", Reading())


def test_only_the_meaning_of_an_agreement_counts(tmp_path):
    parties = Parties(tmp_path, {"s1": "a.example:1", "s2": "b.example:1"})
    file = tmp_path / "agreement.toml"

    def fingerprint(**changes):
        parties.save(**changes)
        return read_agreement(file, Reading()).fingerprint

    agreed = fingerprint()
    file.write_bytes(b"# ours\r\n" + file.read_bytes().replace(b"\n", b"\r\n").replace(b"max = 5 ", b"max = 5.0 "))
    assert read_agreement(file, Reading()).fingerprint == agreed
    assert fingerprint(**{key: parties.agreement[key][::-1] for key in ("sources", "targets", "edges")}) == agreed
    (tmp_path / "edges.csv").write_text("source,target\n" + "".join(f"s{s},t{t}\n" for s in "12" for t in "12345"))
    assert fingerprint(edges="edges.csv") == agreed
    others = [{"attack_cost": 1}, {"objective": "minimize"}, {"tol": 1e-3}, {"edges": parties.agreement["edges"][1:]}]
    assert agreed not in [fingerprint(**changes) for changes in others]


@pytest.mark.moderate
async def test_parties_run_from_python_emit_events_and_print_nothing(pair, capsys):
    events = {name: [] for name in pair.names}

    def run(name):
        agreement, key, data = (pair.folder / file for file in ("agreement.toml", f"{name}.secret", f"{name}.csv"))
        return Membership(agreement, name, key, data, {"wait": 60}).once().run(events[name].append)

    await asyncio.gather(*map(run, pair.names))
    for emitted in events.values():
        assert StateChanged("negotiating", epoch=0, version=1) in emitted
        assert [event.share.value for event in emitted if isinstance(event, ShareReady)] == [near(12)]
    assert capsys.readouterr() == ("", "")
