"""A share can be proved later, is never lost, and has the same bill for the same data."""

import asyncio
import json
import re
import signal
import subprocess
import sys
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from dataclasses import replace

import pytest

import rot_net
from rot_net import Share, Status
from rot_net.files.formats.agreement import read_agreement
from rot_net.files.text import Reading
from rot_net.network.keys import new_secret, public_key
from rot_net.party.share_file import share_in, share_of
from rot_net.party.signatures import check_share, self_signed
from rot_net.report import share as files
from rot_net.report.share import ShareFolder
from tests.helpers import COMMAND, cli, near, wait_until
from tests.party.simulated import SimulatedParties


def negotiated(chain, first_epoch=None):
    network = SimulatedParties(chain)
    for name in chain.names:
        network.start(name, first_epoch)
    network.run(200)
    return network


def faults(chain, document):
    return check_share(read_agreement(chain.folder / "agreement.toml", Reading()), document).faults


def changed(value):
    """Every way to change one value within it, or to leave one out."""
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            for other in changed(value[key]):
                copy = deepcopy(value)
                copy[key] = other
                yield copy
            copy = deepcopy(value)
            del copy[key]
            yield copy
        yield value | {"more": 1} if isinstance(value, dict) else [*value, "cafe"]
    else:
        yield value * (1 + 1e-15) + 1e-300 if isinstance(value, int | float) else f"{value}x"


def test_any_change_to_a_share_is_found(chain):
    negotiated(chain)
    document = chain.share("mill")
    assert faults(chain, json.loads(json.dumps(document, indent=2, sort_keys=True))) == []
    assert [other for other in changed(document) if not faults(chain, other)] == []


def test_holder_cannot_change_what_its_partners_signed_by_signing_again(chain):
    seed = negotiated(chain).commitments["mill"]._signer.seed
    share = share_of(chain.share("mill"))
    forgeries = [replace(share, **{key: getattr(share, key) + 1}) for key in ("version", "value", "bound", "rounds")]
    forgeries += [replace(share, date="2020-01-01T00:00:00.000Z"), replace(share, status=Status.ROUNDED)]
    forgeries += [replace(share, rows=[share.rows[0].of(share.rows[0] | {"price": 0.0}), *share.rows[1:]])]
    forgeries += [replace(share, absent=["bakery"], rows=share.rows[::2], signatures=share.signatures[1:])]
    for forged in forgeries:
        ShareFolder(chain.folder / "mill").save(self_signed(forged, seed))
        assert any("did not sign" in fault for fault in faults(chain, chain.share("mill")))


def test_signature_of_another_version_does_not_hold(chain):
    first = negotiated(chain, first_epoch=0).shares["cafe"]
    network = negotiated(chain, first_epoch=1)
    second = network.shares["cafe"]
    assert (first.rows, first.version, second.version) == (second.rows, 1, 2)
    swapped = self_signed(replace(second, signatures=first.signatures), network.commitments["cafe"]._signer.seed)
    ShareFolder(chain.folder / "cafe").save(swapped)
    assert faults(chain, chain.share("cafe")) == ["mill did not sign what it says"]


@pytest.mark.moderate
def test_verify_needs_only_the_agreement_and_the_share(chain, tmp_path_factory):
    negotiated(chain)
    folder = tmp_path_factory.mktemp("auditor")
    (folder / "agreement.toml").write_bytes((chain.folder / "agreement.toml").read_bytes())
    (chain.folder / "cafe").rename(folder / "share")
    done = cli("verify", folder / "agreement.toml", folder / "share")
    assert (done.returncode, done.stdout[:33]) == (0, "mill signed this share of cafe's:")
    file = folder / "share/share.json"
    file.write_text(file.read_text().replace('"amount":', '"amount":1'))
    assert cli("verify", folder / "agreement.toml", folder / "share").returncode == 1


def test_released_key_negotiates_and_the_shares_say_that_it_cannot_sign(chain):
    secret = new_secret()
    (chain.folder / "cafe.secret").write_text(secret + "\n")
    chain.agreement["parties"]["cafe"]["key"] = public_key(secret)
    chain.save()
    shares = negotiated(chain).shares
    assert [name for name in chain.names if "the key of cafe cannot sign" in str(shares[name].notes)] == [
        "mill",
        "cafe",
    ]
    assert faults(chain, chain.share("mill")) == ["it has no signature of cafe"]
    chain.check_signatures(["farm", "bakery", "cafe"])


def test_bills_add_up(chain):
    shares = negotiated(chain).shares
    worths = {"farm": -10, "mill": -4.5, "bakery": 40, "cafe": 6}
    assert {name: share.worth for name, share in shares.items()} == {name: near(one) for name, one in worths.items()}
    # The cafe sets the price of 3 less the mill's 0.25, which the farm gets in full.
    surpluses = {"farm": 17.5, "mill": 0, "bakery": 14, "cafe": 0}
    assert {name: share.surplus for name, share in shares.items()} == pytest.approx(surpluses, abs=1e-3)
    assert sum(share.payments for share in shares.values()) == pytest.approx(0, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("public", [{}, {"attack_thresholds": True}])
async def test_false_number_leaves_no_mark_on_the_next_bill(tmp_path, public):
    from tests.parties import PrivateParties

    (tmp_path / "agreement.toml").write_text('objective = "maximize"\nparties = { seller = {}, buyer = {} }\n')
    with PrivateParties(tmp_path) as parties:
        edge = {"source": "seller", "target": "buyer", "target_shape": "threshold", "target_threshold": 9}
        buyer = {"name": "buyer", "max": 5, "attack_budget": 0.01}
        parties.save(sources=[{"name": "seller", "max": 5}], targets=[buyer], edges=[edge], **public)

        def party(name, data):
            return rot_net.Party(tmp_path / "agreement.toml", name, key=tmp_path / f"{name}.secret", data=data)

        prices = []
        async with asyncio.timeout(200), party("seller", {"buyer": -2}) as seller, party("buyer", {"seller": 10}):
            for cost in (9.5, 2, 2):
                prices.append((await anext(seller)).rows[0].price)
                seller.update({"buyer": -cost})
    assert prices[0] == prices[2] != prices[1]


def share(day, status=Status.SOLVED):
    return Share("mill", status, date=f"2026-01-{day:02}T00:00:00.000Z")


def history(folder):
    return sorted(file.name[6:8] + file.stem[-7:] for file in (folder / "history").iterdir())


def test_history_keeps_the_newest_shares_and_leaves_other_files_alone(tmp_path):
    (tmp_path / "history").mkdir()
    (tmp_path / "history/000000mine.json").touch()
    for day in range(1, 6):
        ShareFolder(tmp_path, history=2).save(share(day))
    assert history(tmp_path) == ["03-solved", "04-solved", "mi000mine"]


@pytest.mark.parametrize("follows", [False, True])
def test_failures_never_destroy_the_last_solved_share(tmp_path, follows):
    for day in range(1, 5):
        ShareFolder(tmp_path, follows, history=0).save(share(day, Status.UNREACHABLE if day > 1 else Status.SOLVED))
    assert history(tmp_path) == (["01-solved"] if follows else [])
    assert share_in(tmp_path / "share.json") == (share(4, Status.UNREACHABLE) if follows else share(1))


@pytest.mark.moderate
def test_joining_again_with_nobody_there_leaves_the_solved_share(chain):
    negotiated(chain)
    before = chain.share("cafe")
    again = rot_net.join(**chain.in_python("cafe", out=chain.folder / "cafe", wait=0.2, patience=0.2))
    assert (again.status, again.fingerprint, chain.share("cafe")) == ("unreachable", before["fingerprint"], before)
    assert [share_in(file) for file in (chain.folder / "cafe/history").iterdir()] == [again]


def test_file_that_cannot_be_replaced_is_tried_again_and_the_others_are_written(tmp_path):
    (tmp_path / "share.xlsx").mkdir()
    folder = ShareFolder(tmp_path)
    [said] = folder.save(share(1))
    assert ("share.xlsx" in said, share_in(tmp_path / "share.json"), folder.retry()) == (True, share(1), [])
    (tmp_path / "share.xlsx").rmdir()
    assert (folder.retry(), folder.unsaved) == ([f"{tmp_path / 'share.xlsx'} is now written"], [])


def test_workbook_is_left_out_where_openpyxl_is_missing(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "find_spec", lambda _: None)
    assert "openpyxl" in ShareFolder(tmp_path).save(share(1))[0]
    assert sorted(file.name for file in tmp_path.iterdir()) == ["share.csv", "share.json"]


@pytest.mark.slow
def test_party_that_stays_up_can_be_watched_and_told_to_read_its_files_again(chain):
    log = chain.folder / "log"
    (chain.folder / "cafe/share.csv").mkdir(parents=True)
    with log.open("w") as file:
        cafe = chain.start("cafe", "--follow", "--log-format", "json", "--status-port", 0, stdout=file)
    for name in ("farm", "mill", "bakery"):
        chain.start(name, "--follow")
    wait_until(lambda: "version 1: solved" in log.read_text(), "the first share", 120)
    url = re.search(r"http://127.0.0.1:\d+", log.read_text())[0]
    get = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    assert 'rot_net_unsaved_files{party="cafe"} 1' in get(f"{url}/metrics").read().decode()
    (chain.folder / "cafe/share.csv").rmdir()
    wait_until((chain.folder / "cafe/share.csv").is_file, "the file to be tried again")
    cafe.send_signal(signal.SIGHUP)
    wait_until(lambda: "version 2: solved" in log.read_text(), "the second share", 120)
    health = json.load(get(f"{url}/health"))
    assert (health["ok"], health["share"]["version"], health["partners"]) == (True, 2, {"mill": "is connected"})
    assert all(json.loads(line).keys() >= {"time", "party", "message"} for line in log.read_text().splitlines())


def past_days(folder):
    return sorted(int(file.name[6:8]) for file in folder.rglob("2026*.json"))


@pytest.mark.parametrize("follows", [False, True])
def test_past_shares_go_beside_the_share_while_history_cannot_be_written(tmp_path, follows):
    (tmp_path / "history").touch()
    folder = ShareFolder(tmp_path, follows, history=2)
    said = [folder.save(share(day)) for day in range(1, 5)]
    assert all("is kept as" in line for [line] in said[1:])
    assert (share_in(tmp_path / "share.json"), past_days(tmp_path), folder.unsaved) == (share(4), [2, 3], [])


def test_shares_wait_in_memory_while_nothing_can_be_written_and_a_dropped_one_is_named(tmp_path):
    (tmp_path / "out").touch()
    folder = ShareFolder(tmp_path / "out", follows=True, history=2)
    said = [line for day in range(1, 5) for line in folder.save(share(day))]
    assert ["20260101" in line for line in said if "dropped" in line] == [True]
    (tmp_path / "out").unlink()
    folder.retry()
    assert (share_in(tmp_path / "out/share.json"), past_days(tmp_path), folder.unsaved) == (share(4), [2, 3], [])


def test_parties_that_save_to_one_folder_at_once_all_keep_their_shares(tmp_path):
    names = ["mill", "cafe", "../farm"]
    folders = {name: ShareFolder(tmp_path) for name in names}
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda name: folders[name].save(replace(share(1), party=name)), names))
    assert sorted(share_in(file).party for file in tmp_path.rglob("share.json")) == sorted(names)
    holder = share_in(tmp_path / "share.json").party
    assert [name for name in names if not folders[name].unsaved] == [holder]


@pytest.mark.moderate
def test_folder_of_another_party_is_refused_at_the_start_in_the_format_of_the_log(chain):
    ShareFolder(chain.folder / "cafe").save(share(1))
    command = [*COMMAND, *chain.arguments("cafe", "agreement.toml"), "--log-format", "json", "--wait", "1s"]
    done = subprocess.run(command, cwd=chain.folder, capture_output=True, text=True)
    line = json.loads(done.stderr)
    assert (done.returncode, line["party"], line["event"]) == (2, "cafe", "FatalError")
    assert "is the share of mill" in line["message"]


@pytest.mark.moderate
def test_hangup_before_the_loop_runs_does_not_end_the_party(chain):
    hang_up_early = """
import signal
from rot_net.cli.main import main
from rot_net.joining import Membership
following = Membership.following
Membership.following = lambda self: signal.raise_signal(signal.SIGHUP) or following(self)
main()
"""
    command = [sys.executable, "-c", hang_up_early, *chain.arguments("cafe", "agreement.toml"), "--follow"]
    with subprocess.Popen([*command, "--status-port", "0"], cwd=chain.folder, stdout=subprocess.PIPE) as cafe:
        serves = any(b"http://127.0.0.1" in line for line in cafe.stdout)
        cafe.kill()
    assert serves


@pytest.mark.moderate
@pytest.mark.parametrize("key", ["payments", "amount"])
def test_key_that_stands_twice_is_a_change(chain, key):
    negotiated(chain)
    file = chain.folder / "cafe/share.json"
    file.write_text(file.read_text().replace(f'"{key}":', f'"{key}":1.0,"{key}":', 1))
    done = cli("verify", chain.folder / "agreement.toml", file.parent)
    assert (done.returncode, f'"{key}" twice' in done.stdout + done.stderr) == (1, True)


@pytest.mark.parametrize(
    ("sheet", "limits", "effect"),
    [
        ("partner,utility\nmill,5\ndemand,2.5\n", {"demand": 2.5}, "demand of 2.5 on bakery cannot be met exactly"),
        ("partner,utility\nmill,5\nmin,2.2\nmax,2.7\n", {"min": 2.2, "max": 2.7}, "2.2 on bakery counts as 3"),
        ("partner,utility,min,capacity\nmill,5,0.2,0.7\n", {"min": 0.2, "capacity": 0.7}, "bakery counts as 0"),
    ],
)
def test_conflict_from_whole_amounts_names_the_partys_own_numbers(chain, sheet, limits, effect):
    (chain.folder / "bakery.csv").write_text(sheet)
    chain.save(whole=True)
    bakery = negotiated(chain).shares["bakery"]
    assert {row.kind: row.limit for row in bakery.conflict if row.kind != "edge"} == limits
    assert "whole amounts" in bakery.reason and effect in bakery.reason
