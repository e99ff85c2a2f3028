"""A primal-dual gradient method (Chambolle and Pock), as a method of one's own.

    rot-net run paper --method own_method.py --delay 1ms --loss 10% --tol 1e-5

Each target keeps a price on each of its edges. Both ends take a projected gradient step at that price, and the
price rises where the target asks for more than the source offers. The attacker's step is the default one.
"""

from typing import ClassVar

import numpy as np

import rot_net


class Source(rot_net.SourceStep):
    def __init__(self, data):
        super().__init__(data)
        self.amounts = np.zeros(len(data.node))
        self.prices = np.zeros(len(data.node))

    def step(self, inbox):
        """Receive the prices, and answer with where the offers are heading."""
        data = self.data
        before = self.amounts
        self.prices = inbox.copy()
        gradient = data.utility * data.slopes(before) + self.prices
        self.amounts = data.project(before + self.parameters["step"] * gradient)
        return 2 * self.amounts - before

    def offer(self):
        return self.amounts, self.prices


class Target(rot_net.TargetStep):
    def __init__(self, data):
        super().__init__(data)
        self.amounts = np.zeros(len(data.node))
        self.heading = np.zeros(len(data.node))
        self.prices = np.zeros(len(data.node))

    def step(self, from_sources, from_attacker):
        """Move the prices, then the amounts. Sources get the prices, and the attacker the amounts."""
        data = self.data
        before = self.amounts
        self.prices += self.parameters["price_step"] * (self.heading - from_sources)
        utility = data.utility.copy()
        utility[data.attacked] -= from_attacker
        gradient = utility * data.slopes(before) - self.prices
        self.amounts = data.project(before + self.parameters["step"] * gradient)
        self.heading = 2 * self.amounts - before
        return self.prices, data.felt(self.amounts)[data.attacked]

    def offer(self):
        return self.amounts


class PrimalDual(rot_net.Method):
    source = Source
    target = Target
    parameters: ClassVar = {
        "step": 0.2,  # of an amount, for each unit of utility
        "price_step": 1.5,  # of a price, for each unit of disagreement
    }
    supports = ("minimums", "capacities", "utility_curves", "attack")
