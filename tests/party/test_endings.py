"""If any party ends as solved, every other has the same rows on disk, whenever it was killed."""

import json
import shutil
import signal
import subprocess
import sys

import pytest

from rot_net.protocol.peers.peer import State
from tests.deployments import read_until
from tests.helpers import near, wait_until
from tests.party.simulated import SimulatedParties

STEPS = 6  # of a confirmation between four parties


def rows_on_disk(parties, name):
    files = [file for file in ("accepted.json", "share.json") if (parties.folder / name / file).is_file()]
    return json.loads((parties.folder / name / files[0]).read_text())["rows"] if files else []


def assert_all_hold_the_plan(parties):
    rows = [row for name in parties.names for row in rows_on_disk(parties, name)]
    assert len(rows) == 6
    assert all(rows.count(row) == 2 for row in rows)
    assert sorted(row["amount"] for row in rows) == near([2, 2, 8, 8, 10, 10])


def started(parties, seed=0, loss=0.1, **options):
    network = SimulatedParties(parties, seed, loss)
    network.on_share = lambda _: assert_all_hold_the_plan(parties)
    for name in parties.names:
        network.start(name, **options)
    return network


@pytest.mark.moderate
@pytest.mark.parametrize("victim", ["farm", "mill", "bakery", "cafe"])
@pytest.mark.parametrize(("downtime", "first_epoch"), [(0.5, None), (45, None), (45, 0)])
def test_party_killed_at_any_step_finishes_when_it_is_started_again(chain, victim, downtime, first_epoch):
    for step in range(1, STEPS + 2):
        for is_written in (False, True):
            for name in chain.names:
                shutil.rmtree(chain.folder / name, ignore_errors=True)
            network = started(chain, seed=2 * step + is_written, first_epoch=first_epoch)
            network.doom = victim, step, is_written
            network.run(600, until=lambda network=network: network.doom is None)
            assert victim not in network.cores
            network.run(downtime)
            all_have_waited = len(network.cores) == 3
            network.start(victim, first_epoch)
            network.run(200)
            assert {name: share.status for name, share in network.shares.items()} == dict.fromkeys(
                chain.names, "solved"
            )
            lacks_signature = "it is not signed by" in str(network.shares[victim].notes)
            assert not (lacks_signature and all_have_waited)
            chain.check_signatures([name for name in chain.names if name != victim or not lacks_signature])


def test_party_that_cannot_write_the_plan_does_not_accept_it(chain):
    (chain.folder / "cafe/accepted.json").mkdir(parents=True)
    network = started(chain)
    network.run(25)
    assert (network.shares, network.cores["cafe"].peer.machine.obstacle is None) == ({}, False)
    network.run(60)
    assert {core.peer.state for core in network.cores.values()} == {State.HALTED}
    assert "could not write it down" in network.cores["cafe"].peer.complaint


def test_party_accepts_once_its_disk_has_room_again(chain):
    (chain.folder / "cafe/accepted.json").mkdir(parents=True)
    network = started(chain)
    network.run(60, until=lambda: network.cores["cafe"].peer.machine.obstacle)
    (chain.folder / "cafe/accepted.json").rmdir()
    network.run(60)
    chain.check_signatures()


def test_party_that_comes_back_with_other_data_makes_all_negotiate_again(chain):
    network = started(chain)
    network.on_share = lambda _: None
    network.doom = "cafe", 3, True
    network.run(600, until=lambda: network.doom is None)
    (chain.folder / "cafe.csv").write_text("partner,utility\nmill,30\nmax,6\n")
    network.start("cafe")
    network.run(200)
    assert [network.shares[name].rows[0].amount for name in ("bakery", "cafe")] == near([4, 6])
    chain.check_signatures()


@pytest.mark.slow
@pytest.mark.parametrize("victim", ["mill", "cafe"])
def test_process_killed_as_the_run_ends_finishes_from_its_accepted_plan(chain, victim):
    processes = {name: chain.start(name, "--delay", "60ms", "--patience", "5s") for name in chain.names}
    wait_until((chain.folder / victim / "accepted.json").exists, "the plan to be accepted", 200)
    processes[victim].send_signal(signal.SIGKILL)
    processes[victim].wait()
    accepted = rows_on_disk(chain, victim)
    chain.start(victim, "--patience", "5s")
    chain.plan()
    assert chain.share(victim)["rows"] == accepted
    assert_all_hold_the_plan(chain)


def test_partner_that_has_signed_and_left_strands_nobody(chain):
    """The cafe is a step ahead of the mill, which waits for the bakery."""
    network = started(chain, loss=0)
    network.earlier_steps_get_out = True
    network.doom = "bakery", STEPS - 2, False
    network.run(600, until=lambda: network.doom is None)
    network.run(10)
    assert network.commitments["cafe"].certain and not network.commitments["mill"].certain
    del network.cores["cafe"]
    network.start("bakery")
    network.run(200)
    assert [network.shares[name].status for name in ("farm", "mill", "bakery")] == ["solved"] * 3
    chain.check_signatures(["farm", "mill", "bakery"])


@pytest.mark.slow
def test_party_that_lacks_a_signature_waits_for_one_that_is_down_for_longer_than_the_patience(chain):
    dies_at_a_step = f"""
import os, time
from rot_net.cli.main import main
from rot_net.party.commitment import Commitment
record = Commitment.record
def record_or_die(log, progress):
    if progress.steps == {STEPS - 2}:
        log._core.peer._flush()  # Its earlier steps get out.
        time.sleep(0.3)
        os._exit(9)
    return record(log, progress)
Commitment.record = record_or_die
main()
"""
    others = {name: chain.start(name, "--patience", "3s") for name in chain.names if name != "bakery"}
    command = [sys.executable, "-c", dies_at_a_step, *chain.arguments("bakery")]
    assert subprocess.run(command, cwd=chain.folder, timeout=300).returncode == 9
    read_until(others["cafe"].stdout, "Waiting for it to come back")
    chain.start("bakery", "--patience", "3s")
    chain.plan()
