"""The audit's terms for a party with a convex model. Each comes from one conic solve, whose residuals are checked.

The agreed amounts are the lesser of two proposals, so they may miss an equality of the model by a hair. They are scored
at the nearest amounts that the model allows, and the party pays for the difference at the agreed prices.
"""

from typing import NamedTuple

import numpy as np

from rot_net.audit import party_terms
from rot_net.audit.exchange import LEEWAY, Statement
from rot_net.audit.party_terms import Scales, Support
from rot_net.audit.referee import NEGLIGIBLE, power_of_two
from rot_net.audit.tally import CONTRADICTION, Census, Share, Tally
from rot_net.jit import Floats
from rot_net.model.cones import Term
from rot_net.model.node_data import NEVER, PartyData
from rot_net.model.party_problem import Choice, PartyProgram, gain_of_price

EXACT_PENALTY = 1e3  # times what is at stake. It keeps the amounts that are scored at the agreed ones, where it can.
LARGEST_YIELD = 2.0**22  # times the spread of a model's coefficients: see `proposed_in_all`
SOLVER_NOISE = 1e-10  # of a party's worth


class Score(NamedTuple):
    worth: float
    violation: float  # the share by which an amount had to move, or by which the solver missed a constraint
    variables: Floats  # as `ConvexModel.report` gives them


def _utility_unit(data: PartyData, prices: Floats) -> float:
    return max(float(np.abs(prices).max(initial=0.0)), data.models[0].scales.utility)


def score(data: PartyData, plan: Floats, prices: Floats) -> Score | None:
    """It rests on the party's own amounts and prices alone. None if the solver fails."""
    model = data.models[0]
    largest = max(float(plan.max(initial=0.0)), min(model.scales.amount, 1.0))
    leeway = np.maximum(plan, NEGLIGIBLE * largest)
    program = PartyProgram(data, largest, _utility_unit(data, prices))
    form = program.form
    edges = np.arange(len(plan))
    penalty = EXACT_PENALTY * form.utility_unit * float(leeway.sum()) or 1.0
    miss = form.add_variables(np.array([-penalty / largest]))  # times the largest amount
    form.require_nonnegative(miss)
    for sign in (1.0, -1.0):
        terms = [Term(edges, edges, sign), Term(edges, np.repeat(miss, len(edges)), leeway / largest)]
        form.require("nonnegative", terms, -sign * plan / form.amount_unit)
    gains = gain_of_price(data) * prices
    found = program.maximize(gains)
    if found is None:
        return None
    missed = max(float(found.variables[miss[0]]) / largest, 0.0)
    worth = found.least + penalty * missed - float(gains @ plan)
    variables = model.report(np.append(found.variables, 0.0)[program.model_columns[0]])
    return Score(worth, min(max(missed, found.infeasibility), 1.0), variables)


def best_gain(data: PartyData, prices: Floats, scales: Scales) -> float:
    """No amounts are worth more, with the payments. It is NEVER unless the solver shows that for any size."""
    program = PartyProgram(data, scales.largest_amount, _utility_unit(data, prices))
    program.limit_amounts(scales.largest_size)
    found = program.maximize(gain_of_price(data) * prices)
    return found.most if found and found.holds_for_any_size else NEVER


def census(data: PartyData) -> Census:
    scales = data.models[0].scales
    return party_terms.census(data)._replace(
        edges=1.0,
        log_size=party_terms.coarse_log(scales.amount),
        choosers=1.0,
        log_utility=round(float(np.log2(scales.utility))),
    )


def statement(data: PartyData, plan: Floats, prices: Floats, choice: Choice, scales: Scales) -> Statement:
    """On the amounts and prices that both ends of each edge hold. If the solver fails, it objects."""
    outgoing, incoming = data.sides
    shipped, received = data.by_side(plan)
    share: Share = {
        "shipped": (outgoing.edges, shipped),
        "amount": (incoming.edges, received),
        "price": (data.edges, prices),
    }
    terms = Tally(flow=float(received.sum()), amount=float(plan.max(initial=0.0)))
    scored = score(data, plan, prices)
    if scored is None:
        return Statement([terms._replace(bound=NEVER, violation=1.0, objection=1.0)], share)
    best = best_gain(data, prices, scales)
    constant = -data.models[0].constant
    gross = min(abs(scored.worth), abs(scored.worth - constant))
    regret = best - scored.worth - float(gain_of_price(data) * prices @ plan)
    stake = _utility_unit(data, prices) * (float(plan.sum()) + scales.largest_amount)
    is_content = regret <= LEEWAY * scales.tol * stake + SOLVER_NOISE * gross
    terms = terms._replace(
        utility=scored.worth,
        constant=constant,
        gross=gross,
        bound=best,
        violation=scored.violation,
        regret=regret,
        objection=float(not is_content),
    )
    return Statement([terms], share | {"variables": (np.arange(len(scored.variables)), scored.variables)})


def support(data: PartyData, direction: Floats, proposed: float) -> Support | None:
    """As `party_terms.support`. It names no limit, since a model's constraints have no names."""
    unit = min(data.models[0].scales.amount, proposed / LARGEST_YIELD)
    program = PartyProgram(data, unit, float(np.abs(direction).max(initial=0.0)) or 1.0)
    program.drop_objective()
    nodes = np.zeros(len(data.nodes))
    no_limits = np.tile(nodes, 2), nodes, 0 * direction
    program.limit_amounts(proposed)
    if found := program.maximize(gain_of_price(data) * direction):
        return Support(np.array([found.most]), *no_limits)
    return None if PartyProgram(data, unit, 1.0).may_be_feasible() else Support(np.array([-CONTRADICTION]), *no_limits)


def proposed_in_all(data: PartyData, amounts: Floats) -> float:
    """A proof that there is no plan covers amounts up to the sum of these. A model may need far more than it yields."""
    scales = data.models[0].scales
    return power_of_two(
        min(LARGEST_YIELD * scales.spread, 2.0**32) * max(party_terms.proposed_in_all(data, amounts), scales.forced)
    )
