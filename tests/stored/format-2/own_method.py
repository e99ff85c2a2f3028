"""A primal-dual gradient method (Chambolle and Pock), as a method of one's own.

    rot-net run paper --method own_method.py --delay 1ms --loss 10% --tol 1e-5

Each target keeps a price on each of its edges. Both ends take a projected gradient step at that price, and the
price rises where the target asks for more than the source offers. The attacker's step is the default one.
"""

import numpy as np

import rot_net

STEP = 0.2  # of an amount, for each unit of utility
PRICE_STEP = 1.5  # of a price, for each unit of disagreement


class Source(rot_net.SourceStep):
    def __init__(self, data):
        super().__init__(data)
        self.amounts = np.zeros(len(data.node))
        self.prices = np.zeros(len(data.node))

    def step(self, inbox):
        """Hear the prices, and answer with where the offers are heading."""
        data, before = self.data, self.amounts
        self.prices = inbox.copy()
        gradient = data.utility * data.slopes(before) + self.prices
        self.amounts = data.project(before + STEP * gradient)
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
        data, before = self.data, self.amounts
        self.prices += PRICE_STEP * (self.heading - from_sources)
        utility = data.utility.copy()
        utility[data.attacked] -= from_attacker
        self.amounts = data.project(before + STEP * (utility * data.slopes(before) - self.prices))
        self.heading = 2 * self.amounts - before
        return self.prices, data.felt(self.amounts)[data.attacked]

    def offer(self):
        return self.amounts


class PrimalDual(rot_net.Method):
    source = Source
    target = Target
