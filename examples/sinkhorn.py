"""Sinkhorn's iteration, in logarithms: a node's message is one number, its potential.

    rot-net run balanced.toml --method sinkhorn.py --param entropy=0.5 --max-rounds 300

Each node's total is its max, or its demand, and the two sides must balance. The answer is that of the problem with
entropy added, so it is near the best plan and is not called `solved`. The result keeps it as the last iterate.
"""

from typing import ClassVar

import numpy as np

import rot_net

UTILITY = b"u"  # Each end first tells the other its own part of the edge's utility, reliably.
POTENTIAL = b"p"


class Node(rot_net.Agent):
    def start(self):
        data = self.data
        if len(data.nodes) > 1:
            raise ValueError("this method needs a service for each node: raise --services")
        self.total = data.high[0] if np.isfinite(data.high[0]) else data.low[0]
        self.utility = data.utility.copy()  # of both ends together
        self.potential = 0.0
        self.theirs = np.zeros(len(data.node))
        self.amounts = np.zeros(len(data.node))
        self.newest = dict.fromkeys(self.peers, -np.inf)  # when the latest potential from each peer was sent
        for peer, edges in self.peers.items():
            self.send(peer, UTILITY + data.utility[edges].tobytes(), reliable=True)
        self.set_timer(self.parameters["period"])

    def receive(self, peer, payload, age):
        numbers = np.frombuffer(payload[1:])
        if payload[:1] == UTILITY:
            self.utility[self.peers[peer]] += numbers
        elif self.now - age > self.newest[peer]:
            self.newest[peer] = self.now - age
            self.theirs[self.peers[peer]] = numbers

    def timer(self):
        """Move towards the potential at which its amounts add up to its total."""
        entropy = self.parameters["entropy"]
        scores = (self.utility - self.theirs) / entropy
        scale = np.logaddexp.reduce(scores) - np.log(self.total)
        self.amounts = np.exp(scores - scale)
        # Both sides move at once. A full step would make them swap their errors for ever.
        self.potential += self.parameters["damping"] * (entropy * scale - self.potential)
        for peer in self.peers:
            self.send(peer, POTENTIAL + np.float64(self.potential).tobytes())
        self.set_timer(self.parameters["period"])


class Source(Node):
    def offer(self):
        return self.amounts, self.potential - self.data.utility


class Target(Node):
    def offer(self):
        return self.amounts


class Sinkhorn(rot_net.Method):
    source = Source
    target = Target
    supports = ("minimums",)
    parameters: ClassVar = {"entropy": 1.0, "period": 0.01, "damping": 0.8}
    stall_rounds = 1000
    advice = "A smaller entropy leaves a smaller gap: try --param entropy=0.1."
