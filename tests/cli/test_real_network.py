"""`rot-net join` between network namespaces, over real IP delay and loss."""

from contextlib import ExitStack, contextmanager

import pytest

import rot_net
from benchmarks.internet import Conditions, Nat, NoNamespaces, internet
from tests.cli.test_follow import AT_FIRST, Following
from tests.deployments import read_until
from tests.helpers import PAPER, near
from tests.parties import Parties

NAMES = ["s1", "s2", "t1", "t2", "t3", "t4", "t5"]
LATE = "t4"


@contextmanager
def namespaces(names, conditions):
    with ExitStack() as stack:
        try:
            made = stack.enter_context(internet(names, conditions))
        except NoNamespaces as error:
            pytest.skip(f"parties need network namespaces of their own: {error}")
        yield made


@pytest.fixture
def network():
    with namespaces(NAMES, Conditions(delay=0.02, loss=0.1)) as made:
        yield made


@pytest.mark.slow
@pytest.mark.parametrize("killed", [None, "s2", "t2"])
def test_seven_parties_agree_at_ten_percent_real_loss(tmp_path, network, killed):
    hosts = network.hosts
    with Parties(tmp_path, {"s1": f"{hosts['s1'].ipv4}:7000", "s2": f"[{hosts['s2'].ipv6}]:7000"}) as parties:

        def start(name):
            return parties.start(name, prefix=hosts[name].prefix)

        early = {name: start(name) for name in NAMES if name != LATE}
        read_until(early["s1"].stdout, f"{LATE} cannot be reached")
        start(LATE)
        if killed:
            for source in ("s1", "s2"):
                read_until(early[source].stdout, f"{LATE} is connected")
            early[killed].kill()
            early[killed].wait()
            assert not (tmp_path / killed / "share.json").exists()
            start(killed)
        plan = parties.plan()
    shares = [parties.share(name) for name in NAMES]
    assert [share["value"] for share in shares] == [near(PAPER)] * len(NAMES)
    assert rot_net.assess("paper", plan)[-1]["guarantee"] == near(PAPER)
    assert all(share["real_loss"]["datagrams_received"] for share in shares)
    assert sum(share["real_loss"]["datagrams_lost"] for share in shares) > 0
    assert network.packets["ipv6"] > 0


@pytest.mark.slow
def test_new_agreement_takes_effect_after_a_nat_has_forgotten_the_flow_and_after_it_has_moved(tmp_path):
    with (
        namespaces(["mill", "bakery", "cafe"], Conditions(delay=0.005)) as network,
        Following(tmp_path, f"{network.hosts['mill'].ipv4}:7000") as parties,
    ):
        network.nat = nat = Nat(network.hosts["bakery"], "192.0.2.100")
        for name in parties.names:
            parties.follow(name, "--patience", "10s", prefix=network.hosts[name].prefix)
        assert parties.agreed() == near(AT_FIRST)
        for supply, mishap in ((9, nat.forget_tcp_flows), (7, lambda: nat.move_to("192.0.2.101"))):
            mishap()
            parties.agreement["sources"][0]["max"] = supply
            for name in parties.names:
                parties.save(f"{name}.toml")
            assert parties.agreed() == near(parties.best())
            assert sum(row["amount"] for row in parties.share("mill")["rows"]) == near(supply)
