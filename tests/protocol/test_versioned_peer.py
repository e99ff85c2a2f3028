"""Parties that stay up, on the simulated clock and a lossy network, with no observer."""

import gc
from dataclasses import replace
from heapq import heappop, heappush
from itertools import count
from random import Random

import numpy as np
import pytest

import rot_net
from rot_net.files.formats.topology import Topology
from rot_net.network.scenario import read_scenario
from rot_net.party.share import own_share
from rot_net.prepare.config import RunConfig
from rot_net.prepare.services import prepare
from rot_net.protocol.negotiation.negotiator import Negotiator
from rot_net.protocol.peers import defender
from rot_net.service.updates import Revision
from tests.helpers import game_of, near, problem_of

GAME = game_of("paper").for_any_utilities()


class Table:
    def __init__(self, seed, pacing="lockstep"):
        scenario = read_scenario({"delay": "10ms", "jitter": "5ms", "loss": "20%"})
        prepared = prepare(
            Topology(GAME, scenario), RunConfig(holds_topology=False, watch=True, seed=seed, pacing=pacing)
        )
        self.configs = {
            name: replace(one, first_epoch=0, has_attackers=False)
            for name, one in prepared.configs.items()
            if one.data.role != "attacker"
        }
        self.now = 1.0
        self.cores = {}
        self._packets = []
        self._order = count(1)
        for name in self.configs:
            self.start(name)

    def start(self, name, before=None):
        def carry(peer, delay, packet, size):
            heappush(self._packets, (self.now + delay, next(self._order), peer, name, packet, size))

        config = replace(self.configs[name], first_epoch=before.version if before else 0)
        self.cores[name] = Revision(config, carries_over=True).core(before, next(self._order), carry)
        self.cores[name].start(self.now)

    def edit(self, name, random):
        data = self.configs[name].data
        data = data.with_utility(np.array([random.uniform(1, 12) for _ in data.edges]))
        self.configs[name] = replace(self.configs[name], data=data)
        self.start(name, self.cores[name])

    def step(self):
        sleeper = min(self.cores.values(), key=lambda core: core.next_wake)
        if self._packets and self._packets[0][0] <= sleeper.next_wake:
            self.now, _, peer, *arrival = heappop(self._packets)
            self.cores[peer].receive(*arrival, self.now)
        else:
            self.now = max(self.now, sleeper.next_wake)
            sleeper.wake(self.now)

    def shares(self):
        while {(core.peer.state, core.version) for core in self.cores.values()} != {("finished", self.version)}:
            assert not any(core.peer.state == "halted" for core in self.cores.values())
            self.step()
        return [own_share(core, core.report(self.now)) for core in self.cores.values()]

    @property
    def version(self):
        return max(core.version for core in self.cores.values())

    def best(self):
        utilities = {"source": GAME.sources.utility.copy(), "target": GAME.targets.utility.copy()}
        for config in self.configs.values():
            utilities[config.data.role][config.data.edges] = config.data.utility
        sources = replace(GAME.sources, utility=utilities["source"])
        targets = replace(GAME.targets, utility=utilities["target"])
        return rot_net.solve(problem_of(replace(GAME, sources=sources, targets=targets))).value


@pytest.mark.parametrize("pacing", ["lockstep", "free"])
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 4))])
@pytest.mark.moderate
def test_edits_and_restarts_that_overtake_each_other_end_in_the_optimum_of_the_last(seed, pacing):
    random = Random(seed)
    table = Table(seed, pacing)
    for _ in range(2):
        for _ in range(4):
            name = random.choice(list(table.cores))
            table.edit(name, random)
            if random.random() < 0.3:
                table.start(name)
            for _ in range(random.choice([0, 10, 300])):
                table.step()
        [(status, value)] = {(share.status, share.value) for share in table.shares()}
        assert (status, value) == ("solved", near(table.best()))


@pytest.mark.moderate
def test_no_number_of_edits_is_too_many_and_none_is_kept(monkeypatch):
    def negotiators():
        gc.collect()
        return sum(type(item) is Negotiator for item in gc.get_objects())

    monkeypatch.setattr(defender, "MOST_EPOCHS", 2)
    table = Table(0)
    rounds = table.shares()[0].rounds
    at_first = negotiators()
    for _ in range(6):
        table.start("t1", table.cores["t1"])
        assert table.shares()[0].rounds == rounds  # Each version starts from nothing.
    assert (table.version, negotiators()) == (7, at_first)


@pytest.mark.moderate
def test_partners_that_save_at_once_make_one_version_with_the_numbers_of_both():
    table = Table(0)
    table.shares()
    for name in ("s1", "t1"):
        table.edit(name, Random(0))
    assert {(share.version, share.status) for share in table.shares()} == {(2, "solved")}
    assert table.shares()[0].value == near(table.best())


def test_partner_that_was_met_before_a_save_gets_no_grace_after_it():
    table = Table(0)
    table.shares()
    core = Revision(replace(table.configs["t1"], first_epoch=1), carries_over=True).core(
        table.cores["t1"], 10**9, lambda *_: None
    )
    core.start(table.now, grace=3600)
    core.wake(table.now + 2 * core.config.settings.patience)
    assert core.peer.silent == {"s1", "s2"}
