"""The duality gap: how far what a plan guarantees (the primal value) is from what its prices allow (the dual bound).

    gap = |bound − value| / scale

Services add up the terms of `terms.py`, which are scored here. `verify` has its own terms and its own rules, in
`bracket.py`. Every tolerance is relative to the plan. A limit can make one tighter, and never looser.
"""

from rot_net.audit.tally import Action, Census, Tally, Verdict

NEGLIGIBLE = 1e-3  # A value or a hub's flow below this share of the plan's is not measured against itself.


def _violation(tally: Tally, census: Census) -> float:
    """A hub that is all but idle is measured against the plan's largest amount, unless that would hide a small one."""
    largest = max(tally.amount, min(census.least_amount, 1.0))
    idle = min(NEGLIGIBLE * largest, census.least_amount / NEGLIGIBLE)
    return max(tally.violation, min(tally.imbalance_share, tally.imbalance / idle))


def score(tally: Tally, census: Census) -> Verdict:
    """The value, the bound and the scale of an audit, whose duality gap is then `Verdict.gap`.

    The scale is |value|. Where the value is 0, or nearly, it is a thousandth of what the plan's gains and costs add
    up to, or of its flow at the smallest utility in the network. An empty plan counts as a flow of one unit, or of
    the least amount that the problem names if that is less.
    """
    value = tally.utility - tally.damage
    flow = max(tally.flow, min(census.least_amount, 1.0))
    at_stake = max(tally.gross + tally.damage, flow / (census.fineness or 1.0))
    return Verdict(
        action=Action.GO_ON,
        eta=0.0,
        next_rounds=0,
        rounds=tally.rounds,
        value=value,
        bound=tally.bound,
        scale=max(abs(value), NEGLIGIBLE * at_stake, 1e-200),
        violation=_violation(tally, census),
        without_attack=tally.utility,
        under_attack=tally.utility - tally.loss,
    )
