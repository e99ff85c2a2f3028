"""Parties to an agreement on a simulated clock, each with a real folder. A test can kill one at any step."""

import heapq
from dataclasses import replace
from itertools import count
from random import Random

from rot_net.joining import Membership
from rot_net.party.commitment import Commitment, Signer
from rot_net.party.runner import LINGER
from rot_net.party.signatures import self_signed
from rot_net.protocol.peers.peer import State
from rot_net.report.share import ShareFolder
from rot_net.service.core import ServiceCore


class Killed(Exception):
    pass


class SimulatedParties:
    def __init__(self, parties, seed=0, loss=0.1):
        self.parties = parties
        self.now = 1.0
        self.cores = {}
        self.commitments = {}
        self.shares = {}
        self.cut_off = set()
        self.doom = None  # a party, a step, and whether that step is written down first
        self.earlier_steps_get_out = False  # Otherwise it may be killed with one that it has yet to send.
        self.leaves = True
        self.on_share = lambda share: None
        self._random = Random(seed)
        self._loss = loss
        self._serial = count(1)
        self._flight = []
        self._ended_at = {}
        self._ended_in = {}

    def start(self, name, first_epoch=None):
        own = self.parties.in_python(name)
        options = Membership(own["agreement"], name, own["key"], own["data"], {})._options(once=True)
        config = options.first_config(own["data"])

        def carry(peer, delay, packet, size):
            if self._random.random() > self._loss and not self.cut_off & {name, peer}:
                arrival = self.now + self._random.uniform(0.01, 0.05)
                heapq.heappush(self._flight, (arrival, next(self._serial), name, peer, packet, size))

        core = self.cores[name] = ServiceCore(
            replace(config.service, first_epoch=first_epoch), next(self._serial), carry
        )
        signer = Signer(config.agreement, config.seed, self.parties.folder / name, lambda _: None)
        commitment = self.commitments[name] = Commitment(core, signer)
        commitment.recover()
        self._ended_at.pop(name, None)
        record = commitment.record

        def record_or_die(progress):
            if self.doom and self.doom[:2] == (name, progress.steps):
                if self.doom[2]:
                    record(progress)
                if self.earlier_steps_get_out:
                    core.peer._flush()
                self.doom = None
                raise Killed
            return record(progress)

        commitment.record = record_or_die
        self._act(name, core.start, self.now, 0.0, 3600.0)

    def _act(self, name, action, *arguments):
        try:
            action(*arguments)
        except Killed:
            del self.cores[name]
            return
        if self.cores[name].peer.state is not State.FINISHED:
            self._ended_at.pop(name, None)
        elif name not in self._ended_at or self._ended_in[name] != self.cores[name].peer.epoch:
            self._ended_in[name] = self.cores[name].peer.epoch
            self._ended_at[name] = self.now
            commitment = self.commitments[name]
            share = self.shares[name] = self_signed(commitment.signed(), commitment._signer.seed)
            ShareFolder(self.parties.folder / name).save(share)
            self.on_share(share)
        elif self.leaves and self.now > self._ended_at[name] + LINGER:
            del self.cores[name]

    def run(self, seconds, until=lambda: False):
        end = self.now + seconds
        while self.cores and not until():
            name = min(self.cores, key=lambda name: self.cores[name].next_wake)
            wake = self.cores[name].next_wake
            arrival = self._flight[0][0] if self._flight else end + 1
            self.now = max(self.now, min(wake, arrival, end))
            if self.now >= end:
                return
            if wake <= arrival:
                self._act(name, self.cores[name].wake, self.now)
                continue
            _, _, sender, name, packet, size = heapq.heappop(self._flight)
            if name in self.cores:
                self._act(name, self.cores[name].receive, sender, packet, size, self.now)
