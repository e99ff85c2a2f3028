"""The duality gap: how far what a plan guarantees (the primal value) is from what its prices allow (the dual bound).

    gap = |bound − value| / scale

Services add up the terms of `terms.py`, and `verify` works out its own in `bracket.py`. Both are scored here.
"""

from rot_net.audit.tally import Action, Census, Tally, Verdict


def score(tally: Tally, census: Census) -> Verdict:
    """The value, the bound and the scale of an audit, whose duality gap is then `Verdict.gap`.

    The scale is |value|. Where the value is 0, or nearly, it is a thousandth of what the plan's gains and costs add
    up to, or of its flow at the smallest utility in the network.
    """
    value = tally.utility - tally.damage
    flow_at_least_utility = max(tally.flow, census.typical_size) / (census.fineness or 1.0)
    at_stake = max(tally.gross + tally.damage, flow_at_least_utility)
    return Verdict(
        action=Action.GO_ON,
        eta=0.0,
        next_rounds=0,
        rounds=tally.rounds,
        value=value,
        bound=tally.bound,
        scale=max(abs(value), 1e-3 * at_stake, 1e-200),
        violation=tally.violation,
        without_attack=tally.utility,
        under_attack=tally.utility - tally.loss,
    )
