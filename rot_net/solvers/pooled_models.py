"""Solves a game in which some parties have convex models, as the conic program of one party that holds everything."""

from collections.abc import Iterator

import numpy as np

from rot_net.audit.consensus_referee import SUBSIDY
from rot_net.audit.model_bracket import units_of
from rot_net.audit.result import Outcome, Status, outcome_of
from rot_net.model.game import Game
from rot_net.model.node_data import PartyData
from rot_net.model.owners import as_one_party
from rot_net.model.party_problem import Choice, PartyProblem, attacker_of, within_maximums

DUST = 1e-9  # of the largest amount


def _outcome(game: Game, data: PartyData, choice: Choice) -> Outcome:
    """It has no figures yet."""
    outgoing, incoming = data.sides
    edges = game.layout.edges_played
    plan, prices, cuts = np.zeros((3, edges))
    shipped, received = data.by_side(within_maximums(data, choice.amounts))
    plan[outgoing.edges] = shipped
    plan[incoming.edges] = np.minimum(plan[incoming.edges], received)
    prices[data.edges] = choice.inner_prices
    prices[incoming.hub_edge[incoming.is_hub]] = choice.hub_prices[incoming.is_hub]
    if attacker := attacker_of(data):
        cuts[attacker.data.edges] = attacker.scaled_to_fit(choice.cuts)
    columns = plan, prices, cuts if game.minimize else 0.0 - cuts, np.zeros(edges)
    return outcome_of(game.layout, (Status.SOLVED, None), columns)


def attempts(game: Game, tol: float) -> Iterator[Outcome]:
    """Each is in units that follow the last. As in a negotiation, a slight subsidy breaks ties among the prices."""
    data = as_one_party(game)
    amount, utility = units_of(game)
    nothing = np.zeros(len(data.edges))
    for share in (0.0, SUBSIDY * tol, 1e-2 * SUBSIDY * tol, 1e-4 * SUBSIDY * tol):
        choice = PartyProblem(data, nothing, amount, utility).solve(nothing + share * utility)
        if choice and choice.feasible:
            yield _outcome(game, data, choice)
            amount = float(choice.amounts.max()) if choice.amounts.max() > DUST * amount else amount
            utility = float(np.median(np.abs(choice.inner_prices))) or utility
