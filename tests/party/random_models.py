"""Seeded agreements between random linear, quadratic and conic models, and CVXPY's answer to the pooled problem.

The oracle solves the problem in natural units. The parties are given it in others, which changes only the value's unit.
"""

import warnings
from dataclasses import dataclass
from itertools import permutations

import cvxpy as cp
import numpy as np
import tomli_w

KINDS = ("linear", "quadratic", "conic")


def _goal_and_limits(random, kind, sent, received, variable):
    """A plant: activities turn what comes in into what goes out. `variable` makes one of its own."""
    activities = variable(int(random.integers(1, 5)))
    count = activities.size
    cost = random.uniform(0.5, 6, count) @ activities
    limits = [activities <= random.uniform(3, 30, count)]
    if sent is not None:
        yields = random.uniform(0.2, 2, (sent.size, count)) * (random.random((sent.size, count)) < 0.7)
        yields[np.arange(sent.size), random.integers(0, count, sent.size)] += 0.5
        limits += [sent == yields @ activities if random.random() < 0.15 else sent <= yields @ activities]
        cost += random.uniform(0, 2, sent.size) @ sent
    if received is not None:
        use = random.uniform(0.5, 1.5, received.size) @ received
        kept = variable(1)
        inputs = random.uniform(0, 0.6, count) @ activities if sent is not None else 0
        limits += [use == kept + inputs if random.random() < 0.6 else use >= kept + inputs]
        need = random.uniform(1, 25) * (random.random() < 0.5)
        limits += [kept >= need, kept <= need + random.uniform(0, 20) * (random.random() < 0.8)]
        cost += random.uniform(0, 1, received.size) @ received - random.uniform(2, 20) * cp.sum(kept)
    traded = cp.hstack([one for one in (sent, received) if one is not None])
    if kind != "linear":
        cost += cp.sum_squares(random.normal(0, 0.3, (2, traded.size)) @ traded) + 0.05 * cp.sum_squares(activities)
    if kind == "conic":
        cost += [
            lambda: random.uniform(0.5, 3) * cp.norm(traded),
            lambda: -random.uniform(1, 9) * cp.sum(cp.log(1 + activities)),
            lambda: cp.log_sum_exp(traded / 4),
            lambda: -random.uniform(1, 5) * cp.sum(cp.sqrt(activities + 1)),
        ][random.integers(4)]()
        limits += [cp.norm(activities) <= random.uniform(10, 40)]
    return cost, [*limits, traded <= (1e12 if random.random() < 0.3 else 1e3)]


@dataclass(frozen=True)
class RandomAgreement:
    seed: int

    @property
    def units(self):
        """Of goods, of money, and the most by which those of a party's own variables differ. A third are extreme."""
        random = np.random.default_rng([self.seed, 1])
        return 10.0 ** random.uniform([-4, -4, 0], [6, 6, 4]) if self.seed // 3 % 3 == 2 else np.ones(3)

    @property
    def edges(self):
        random = np.random.default_rng([self.seed, 2])
        count = int(random.integers(2, 6))
        pairs = {(int(random.integers(party)), party) for party in range(1, count)}
        pairs |= {pair for pair in permutations(range(count), 2) if random.random() < 0.25}
        goods = {pair: range(random.integers(1, 3)) for pair in sorted(pairs)}
        return [(f"p{one}/{good}", f"p{other}/{good}") for (one, other), own in goods.items() for good in own]

    @property
    def parties(self):
        return sorted({node.split("/")[0] for edge in self.edges for node in edge})

    def _part(self, party, amounts, variable):
        ends = [[amounts[edge] for edge in self.edges if edge[end].startswith(f"{party}/")] for end in (0, 1)]
        random = np.random.default_rng([self.seed, 3, int(party[1:])])
        return _goal_and_limits(
            random, KINDS[self.seed % 3], *(cp.hstack(one) if one else None for one in ends), variable
        )

    def model(self, party, amounts):
        goods, money, spread = self.units
        random = np.random.default_rng([self.seed, 4, int(party[1:])])

        def variable(size):
            return cp.multiply(cp.Variable(size, nonneg=True), spread ** random.uniform(-1, 1, size) / goods)

        cost, limits = self._part(party, {edge: amount / goods for edge, amount in amounts.items()}, variable)
        return cp.Problem(cp.Minimize(money * cost) if random.random() < 0.5 else cp.Maximize(-money * cost), limits)

    def best_cost(self):
        """None if there is no plan. No activity comes near 1,000, so that stands for the generous limits."""
        amounts = {edge: cp.Variable(nonneg=True) for edge in self.edges}
        parts = [self._part(party, amounts, lambda size: cp.Variable(size, nonneg=True)) for party in self.parties]
        limits = [one for _, own in parts for one in own[:-1]] + [amount <= 1e3 for amount in amounts.values()]
        problem = cp.Problem(cp.Minimize(sum(cost for cost, _ in parts)), limits)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        assert problem.status.startswith(("optimal", "infeasible")), problem.status
        return problem.value * self.units[1] if problem.status.startswith("optimal") else None

    def write(self, folder):
        nodes = sorted({node for edge in self.edges for node in edge})
        agreement = {
            "objective": "minimize",
            "edges": [{"source": source, "target": target} for source, target in self.edges],
            "parties": {name: {"nodes": [one for one in nodes if one.startswith(f"{name}/")]} for name in self.parties},
        }
        (folder / "agreement.toml").write_text(tomli_w.dumps(agreement))
        for party in self.parties:
            (folder / f"{party}.py").write_text(
                "from tests.party.random_models import RandomAgreement\n"
                f"model = lambda amounts: RandomAgreement({self.seed}).model({party!r}, amounts)\n"
            )
        return folder / "agreement.toml"
