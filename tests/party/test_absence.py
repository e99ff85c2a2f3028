import pytest

import rot_net
from rot_net.files.formats.agreement import read_agreement
from rot_net.files.text import Reading
from rot_net.party.signatures import check_share
from tests.helpers import near, wait_until
from tests.party.simulated import SimulatedParties

PRESENT = ["farm", "mill", "cafe"]


@pytest.fixture
def network(chain):
    chain.save(absent_after="2m")
    return SimulatedParties(chain)


def test_member_that_never_comes_is_left_out_and_every_share_says_so(chain, network):
    for name in PRESENT:
        network.start(name)
    network.run(110)
    assert network.shares == {}
    network.run(60)
    assert [(share.absent, share.value) for share in network.shares.values()] == [(["bakery"], near(10.5))] * 3
    assert {row.target: row.amount for row in network.shares["mill"].rows} == {
        "mill": near(6),
        "bakery": 0,
        "cafe": near(6),
    }
    chain.check_signatures(PRESENT)


def test_member_that_is_late_but_in_time_takes_part(chain, network):
    for name in PRESENT:
        network.start(name)
    network.run(100)
    network.start("bakery")
    network.run(100)
    assert [(share.absent, share.value) for share in network.shares.values()] == [([], near(31.5))] * 4


@pytest.mark.moderate
@pytest.mark.parametrize("restarts", [False, True])
def test_party_that_stays_up_is_left_out_while_it_is_silent_and_taken_back_afterwards(chain, network, restarts):
    network.leaves = False
    for name in chain.names:
        network.start(name, first_epoch=0)
    network.run(60)
    network.cut_off = {"bakery"}
    network.run(200)
    assert [network.shares[name].absent for name in PRESENT] == [["bakery"]] * 3
    assert (network.shares["bakery"].absent, network.shares["bakery"].rows[0].amount) == (["mill"], 0)
    network.cut_off = set()
    if restarts:
        network.start("bakery", first_epoch=1)
    network.run(60)
    assert [(share.absent, share.value) for share in network.shares.values()] == [([], near(31.5))] * 4
    assert len({share.version for share in network.shares.values()}) == 1
    chain.check_signatures()


@pytest.mark.moderate
@pytest.mark.parametrize("step", range(1, 8))
@pytest.mark.parametrize("earlier_steps_arrive", [False, True])
def test_nobody_replans_once_a_party_may_have_left_with_the_plan(chain, step, earlier_steps_arrive):
    chain.save(absent_after="2m")
    network = SimulatedParties(chain, loss=0 if earlier_steps_arrive else 0.1)
    network.earlier_steps_get_out = earlier_steps_arrive
    network.doom = "bakery", step, True
    for name in chain.names:
        network.start(name)
    network.run(400)
    assert len({(share.value, tuple(share.absent)) for share in network.shares.values()}) <= 1
    assert all(share.value == near(10.5 if share.absent else 31.5) for share in network.shares.values())
    if step in (1, 7) or (step == 6 and earlier_steps_arrive):
        assert len(network.shares) == 3


@pytest.mark.parametrize("written", ["0s", 10, "soon", True])
def test_absent_after_must_be_a_time(chain, written):
    chain.save(absent_after=written)
    with pytest.raises(rot_net.InputError, match="absent_after"):
        read_agreement(chain.folder / "agreement.toml", Reading())


def test_emulator_leaves_out_a_party_that_is_killed(chain):
    chain.save(absent_after="2s", network={"events": [{"at": "0.1s", "action": "crash", "node": "bakery"}]})
    result = rot_net.negotiate(chain.folder / "agreement.toml", runtime="virtual", delay="20ms")
    assert (result.status, result.value) == ("solved", near(10.5))


@pytest.mark.slow
def test_processes_go_on_without_a_member_and_take_it_back(chain):
    chain.save(absent_after="8s")

    def have(absent, names):
        files = all((chain.folder / name / "share.json").exists() for name in names)
        return files and all(chain.share(name)["absent"] == absent for name in names)

    for name in PRESENT:
        chain.start(name, "--follow")
    wait_until(lambda: have(["bakery"], PRESENT), "a plan without the bakery", 120)
    chain.start("bakery", "--follow")
    wait_until(lambda: have([], chain.names), "a plan with the bakery", 120)
    assert chain.share("bakery")["rows"][0]["amount"] == near(8)


@pytest.mark.parametrize("is_public", [False, True])
def test_min_on_an_edge_to_an_absent_member_is_said_to_be_waived(chain, network, is_public):
    if is_public:
        chain.agreement["edges"][1]["min"] = 3
        chain.save(absent_after="2m")
    else:
        (chain.folder / "mill.csv").write_text("source,target,cost,min\nfarm,mill,0,1\nmill,bakery,1,3\nmill,cafe,0,\n")
    for name in PRESENT:
        network.start(name)
    network.run(170)
    waived = [note for note in network.shares["mill"].notes if "waived" in note]
    assert waived == ["the min of 3 on mill -> bakery is waived, since the party at its other end is left out"]


def test_nobody_vouches_for_the_share_of_a_party_that_was_cut_off(chain, network):
    network.start("cafe")
    network.run(170)
    found = check_share(read_agreement(chain.folder / "agreement.toml", Reading()), chain.share("cafe"))
    assert found.faults == ["it lists all its partners as absent (mill), so nobody but cafe vouches for it"]
