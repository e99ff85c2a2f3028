"""Bertsekas's auction, with no rounds: each node reacts to each message as it comes.

    rot-net run assignment.toml --method auction.py --delay 20ms --loss 10%

It solves assignments: as many sources as targets, each source with a max of 1, and each target with a demand of 1.
Targets bid, and a source goes to the highest bid. A bid beats the bidder's second choice by ε, which shrinks over
time: large steps find the prices roughly, and small ones close the duality gap.
"""

import struct
from typing import ClassVar

import numpy as np

import rot_net

QUOTE = struct.Struct("<d?")  # what a source asks of this target, and whether that has just been outbid or refused
BID = struct.Struct("<d")  # An empty message gives a source back.


class Source(rot_net.Agent):
    def start(self):
        if len(self.data.nodes) > 1:
            raise ValueError("the auction needs a service for each node: raise --services")
        if self.data.high[0] != 1:
            raise ValueError("the auction solves assignments, so each source needs a max of 1")
        self.price = 0.0
        self.holder = None
        for peer in self.peers:
            self.quote(peer, refused=False)

    def asks(self):
        """On each edge, the payment that leaves this source with its price."""
        return self.price - self.data.utility

    def quote(self, peer, refused):
        self.send(peer, QUOTE.pack(self.asks()[self.peers[peer]].min(), refused), reliable=True)

    def receive(self, peer, payload, age):
        if not payload:
            self.holder = None if self.holder == peer else self.holder
            return
        (bid,) = BID.unpack(payload)
        price = bid + self.data.utility[self.peers[peer]].max()
        if price <= self.price:
            self.quote(peer, refused=True)
            return
        outbid = self.holder
        self.holder = peer
        self.price = price
        for other in self.peers:
            self.quote(other, refused=other == outbid != peer)

    def offer(self):
        amounts = np.zeros(len(self.data.node))
        if self.holder:
            amounts[self.peers[self.holder]] = 1.0
        return amounts, self.asks()


class Target(rot_net.Agent):
    def start(self):
        self.utility = {peer: self.data.utility[edge].item() for peer, edge in self.peers.items()}
        self.gain = {}  # from each source, at its last quote
        self.choice = None  # the source that it holds, or has bid for
        self.epsilon = self.parameters["first_epsilon"]

    def receive(self, peer, payload, age):
        ask, refused = QUOTE.unpack(payload)
        self.gain[peer] = self.utility[peer] - ask
        if len(self.gain) == len(self.utility) and (self.choice is None or (refused and peer == self.choice)):
            self.bid()

    def bid(self):
        self.choice = max(self.gain, key=self.gain.get)
        others = [gain for peer, gain in self.gain.items() if peer != self.choice]
        self.gain[self.choice] = max(others, default=self.gain[self.choice]) - self.epsilon
        self.send(self.choice, BID.pack(self.utility[self.choice] - self.gain[self.choice]), reliable=True)
        self.set_timer(self.parameters["calm"])

    def timer(self):
        """Nobody has outbid it for a while, so it becomes choosier."""
        self.epsilon /= 4
        self.set_timer(self.parameters["calm"])
        if max(self.gain.values()) > self.gain[self.choice] + self.epsilon:
            self.send(self.choice, b"", reliable=True)
            self.bid()

    def offer(self):
        amounts = np.zeros(len(self.data.node))
        if self.choice:
            amounts[self.peers[self.choice]] = 1.0
        return amounts


class Auction(rot_net.Method):
    source = Source
    target = Target
    supports = ("minimums",)
    parameters: ClassVar = {"first_epsilon": 1.0, "calm": 1.0}  # calm: seconds before ε shrinks
