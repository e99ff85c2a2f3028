"""Relaxed ADMM that speaks only when it has something to say, and then in 32 bits.

    rot-net run paper --method event_triggered.py --delay 5ms --loss 10% --tol 1e-4

Each node steps on its own timer, towards what it last heard. A message is a state and not a change, so a later one
makes up for one that was lost. `--param eager=true` sends every number in full at every step, to compare with.
"""

from typing import ClassVar

import numpy as np

import rot_net


class Node(rot_net.Agent):
    def start(self):
        edges = len(self.data.node)
        self.amounts = np.zeros(edges)
        self.anchor = np.zeros(edges)  # where the partners pull the amounts
        self.heard = np.zeros(edges)
        self.told = np.zeros(edges)
        self.newest = dict.fromkeys(self.peers, -np.inf)  # when the latest news from each peer was sent
        self.silence = dict.fromkeys(self.peers, 0)  # steps since each peer was told anything
        self.steps = 0
        self.dtype = np.float64 if self.parameters["eager"] else np.float32
        self.timer()

    def receive(self, peer, payload, age):
        if self.now - age > self.newest[peer]:  # An older message may have been overtaken.
            self.newest[peer] = self.now - age
            self.heard[self.peers[peer]] = np.frombuffer(payload, self.dtype)

    def timer(self):
        self.steps += 1
        self.anchor += self.parameters["relaxation"] * (self.heard - self.anchor)
        self.amounts = self.data.project(self.anchor + self.worth() / self.parameters["penalty"])
        reflection = 2 * self.amounts - self.anchor
        for peer, edges in self.peers.items():
            self.silence[peer] += 1
            if self.has_news(peer, np.abs(reflection[edges] - self.told[edges]).max()):
                self.told[edges] = reflection[edges]
                self.silence[peer] = 0
                self.send(peer, reflection[edges].astype(self.dtype).tobytes())
        self.set_timer(self.parameters["period"])

    def has_news(self, peer, change):
        """The threshold shrinks, so that the error that it allows dies away."""
        threshold = self.parameters["threshold"] * self.parameters["decay"] ** self.steps
        return self.parameters["eager"] or change > threshold or self.silence[peer] >= self.parameters["refresh"]


class Source(Node):
    def worth(self):
        return self.data.utility

    def offer(self):
        return self.amounts, self.parameters["penalty"] * (self.anchor - self.amounts)


class Target(Node):
    def worth(self):
        """Its utilities, less what the attacker now takes off them."""
        attacked = self.data.attacked
        utility = self.data.utility.copy()
        utility[attacked] -= self.attack(self.amounts[attacked])
        return utility

    def offer(self):
        return self.amounts


class EventTriggered(rot_net.Method):
    source = Source
    target = Target
    supports = ("minimums", "capacities", "attack")
    parameters: ClassVar = {
        "period": 0.01,  # seconds between steps
        "penalty": 4.0,  # utility for each unit of amount
        "relaxation": 0.5,
        "threshold": 1.0,  # the change in an amount that is worth a message, at first
        "decay": 0.95,  # of the threshold, at each step
        "refresh": 10,  # steps after which it repeats itself, in case a message was lost
        "eager": False,
    }
