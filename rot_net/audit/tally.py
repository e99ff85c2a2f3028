"""The scalars that climb the audit tree, and the verdict that comes back down."""

from collections.abc import Sequence
from enum import IntEnum
from math import exp2, fsum
from typing import NamedTuple

import numpy as np

from rot_net.jit import Floats, Ints
from rot_net.model.node_data import NEVER

# What one service knows of an audited plan: named columns, each as (edge or node numbers, values).
Share = dict[str, tuple[Ints, Floats]]
CONTRADICTION = 1e50  # the disagreement of a party whose own limits contradict each other


def _mean_of_logs(logs: float, count: float) -> float:
    return exp2(min(max(logs / max(count, 1), -200.0), 200.0))


class Census(NamedTuple):
    """What is counted once, before the first round."""

    edges: float = 0.0
    log_size: float = 0.0  # Σ log₂ size
    choosers: float = 0.0  # how many nodes care which edge they use
    log_utility: float = 0.0  # Σ log₂ of each such node's best utility, plus its lead over the next
    leaders: float = 0.0  # how many targets have a best edge and a next best
    log_lead: float = 0.0  # Σ log₂ of the lead
    worst: float = 0.0  # no feasible plan guarantees less than this sum
    links: float = 0.0
    # From here on the largest is kept, not the sum.
    fineness: float = 0.0  # 1 / the smallest utility that is not 0
    amount_fineness: float = 0.0  # 1 / the smallest limit, min or threshold that is not 0, as a power of two
    curvature: float = 0.0  # of the nodes' curves, as a power of two
    eta: float = 0.0  # the η that was in use, when the negotiation resumes
    rounds: float = 0.0

    @property
    def typical_size(self) -> float:
        return _mean_of_logs(self.log_size, self.edges)

    @property
    def least_amount(self) -> float:
        """The smallest amount that the problem names, or over which a curve falls by its smallest utility."""
        return 1.0 / max(self.amount_fineness, self.curvature * self.fineness, 1.0 / NEVER)

    @property
    def typical_lead(self) -> float:
        return _mean_of_logs(self.log_lead, self.leaders) if self.leaders else NEVER

    @property
    def typical_utility(self) -> float:
        return _mean_of_logs(self.log_utility, self.choosers)


class Tally(NamedTuple):
    """One audit."""

    utility: float = 0.0  # of the plan, with no attack
    damage: float = 0.0  # what the best response to the plan takes off that, net of its cost
    loss: float = 0.0  # what the attack behind the bound takes off it
    bound: float = 0.0
    gross: float = 0.0  # Σ |utility|
    flow: float = 0.0
    duality: float = 0.0  # the part of the bound that no negotiation can close (threshold attack)
    moved_amount: float = 0.0  # ‖Δa‖² since the restart
    moved_price: float = 0.0  # ‖Δα‖² / η²
    playing: float = 0.0  # Σ size over the active edges
    constant: float = 0.0  # the part of `utility` that no plan changes
    # These three are only for parties with their own models: see `ConsensusReferee`.
    proposed: float = 0.0  # Σ of the amounts that the ends of the edges propose
    support: float = 0.0  # the most that can be gained along the disagreement. Below 0 it proves that there is no plan.
    gross_support: float = 0.0  # Σ |its terms|
    # From here on the largest is kept, not the sum.
    disagreement: float = 0.0  # between the two ends of an edge
    violation: float = 0.0  # the largest unmet share of a minimum
    amount: float = 0.0  # on one edge
    # These two are of the hubs whose balance is off by more than the tolerance of what passes through them.
    imbalance: float = 0.0
    imbalance_share: float = 0.0  # of what passes through
    regret: float = 0.0  # what one service could gain by itself, at these prices
    objection: float = 0.0  # 1 if some service's regret is large beside what it has at stake
    rounds: float = 0.0


class Action(IntEnum):
    GO_ON = 0
    RESTART = 1
    SOLVED = 2
    OUT_OF_ROUNDS = 3
    STALLED = 4
    INFEASIBLE = 5
    NO_SADDLE = 6
    ROUNDED = 7


class Verdict(NamedTuple):
    """What every service does next, and the audited figures."""

    action: float
    eta: float
    next_rounds: float  # from when this verdict takes effect until the next audit
    # At a restart, an edge this much worse than its target's best leaves the active set. If negative, none enters.
    margin: float = NEVER
    best: float = 0.0  # 1 if this plan is the best so far
    rounds: float = 0.0
    value: float = 0.0
    bound: float = NEVER
    scale: float = 1.0
    violation: float = 0.0
    without_attack: float = 0.0
    under_attack: float = 0.0
    lag: float = 0.0  # rounds that go on between the next audit and its verdict taking effect
    links: float = 0.0  # in the whole network
    largest_size: float = NEVER  # From a restart on, no edge's step follows a size above this.
    # These are only for parties with their own models: see `ConsensusReferee`.
    subsidy: float = 0.0
    proposed: float = 0.0
    disagreement: float = 0.0
    rounding: float = 0.0  # how many tries at whole amounts have begun

    @property
    def final(self) -> bool:
        return self.action >= Action.SOLVED

    @property
    def gap(self) -> float:
        """The relative duality gap. `referee.score` gives its parts."""
        return abs(self.bound - self.value) / self.scale

    @property
    def merit(self) -> float:
        """The tolerance that the plan meets."""
        return max(self.gap, self.violation)


SUMS = {Census: Census._fields.index("fineness"), Tally: Tally._fields.index("disagreement")}


def merged_length(kind: type[Census] | type[Tally]) -> int:
    return len(kind._fields) + 2 * SUMS[kind]


def merge(own: Sequence[Census] | Sequence[Tally], children: Sequence[Sequence[float]] = ()) -> list[float]:
    """Add a service's own terms to its children's merged ones.

    The result lists the fields, then twice what rounding took off each sum. Three floats hold a sum
    exactly enough that it does not depend on the shape of the tree, which the network's timing decides.
    """
    sums = SUMS[type(own[0])]
    fields = len(own[0])
    rows = [
        [value if -(NEVER**2) < value < NEVER**2 else NEVER for value in terms] + [0.0] * (2 * sums) for terms in own
    ]
    row = rows[0]
    if children or len(rows) > 1:
        columns = list(zip(*rows, *children, strict=True))
        for i in range(sums):
            terms = [*columns[i], *columns[fields + i], *columns[fields + sums + i]]
            for place in (i, fields + i, fields + sums + i):
                row[place] = fsum(terms)
                terms.append(-row[place])
        row[sums:fields] = map(max, columns[sums:fields])
    return row


def total(terms: Sequence[Tally]) -> Tally:
    return Tally(*merge(terms)[: len(Tally._fields)])


def shortage_share(wanted: Sequence[Floats], unmet: Sequence[Floats], tol: float) -> Share:
    """Of the nodes that go short. Each argument has a column for the mins, and one for the hubs' demands."""
    asked = np.concatenate(wanted)
    missed = np.concatenate(unmet)
    places = np.flatnonzero(missed > 10 * tol * asked).astype(np.int32)
    return {"wanted": (places, asked[places]), "unmet": (places, missed[places])}
