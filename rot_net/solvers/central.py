"""Makes a central solver's answer one that the audit can judge."""

import numpy as np

from rot_net.audit.bracket import Answer
from rot_net.jit import Floats
from rot_net.model.node_data import NodeData
from rot_net.model.parties import LocalProblems


def _top_up(plan: Floats, data: NodeData, lack: Floats, other: NodeData) -> None:
    """A solver's rounding can miss all of a tiny minimum. The node's largest partner makes it up."""
    edges = np.flatnonzero((lack > 0)[data.node])
    room = other.high[other.node[edges]]
    best = np.zeros(len(lack))
    np.maximum.at(best, data.node[edges], room)
    edges = edges[(room == best[data.node[edges]]) & (lack[data.node[edges]] <= 1e-12 * np.minimum(room, plan.sum()))]
    edges = edges[np.unique(data.node[edges], return_index=True)[1]]
    plan[edges] += lack[data.node[edges]]


def _feasible_plan(parties: LocalProblems, raw: Floats) -> Floats:
    capacity = parties.game.capacity
    if parties.game.floor is not None:
        raw = np.maximum(raw, parties.game.floor)
    used = np.flatnonzero(raw > 0)
    amounts = raw[used] if capacity is None else np.minimum(raw[used], capacity[used])
    for problem in (parties.sources, parties.targets):
        node = problem.data.node[used]
        # A sum that is over only by its own rounding stays, so that integer amounts stay integer.
        if (problem.totals(node, amounts) > problem.data.high * (1 + 1e-13)).any():
            amounts = problem.scaled_to_fit(node, amounts)
    plan = np.zeros(len(raw))
    plan[used] = amounts
    for problem, other in ((parties.sources, parties.targets), (parties.targets, parties.sources)):
        data = problem.data
        lack = data.low - problem.totals(data.node[used], amounts) if data.low.any() else data.low
        if (lack > 1e-9 * data.low).any():
            _top_up(plan, data, np.where(lack > 1e-9 * data.low, lack, 0.0), other.data)
    return plan


def allowed(parties: LocalProblems, answer: Answer) -> Answer:
    """Scale the plan down until it exceeds no max, and the perturbation until it is within its budget."""
    cuts = np.zeros(len(answer.plan))
    if parties.attacker:
        edges = parties.attacker.data.edges
        cuts[edges] = parties.attacker.scaled_to_fit(answer.cuts[edges])
    return answer._replace(plan=_feasible_plan(parties, answer.plan), cuts=cuts)
