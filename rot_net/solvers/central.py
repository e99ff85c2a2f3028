"""Makes a central solver's answer one that the audit can judge."""

import numpy as np

from rot_net.audit import terms
from rot_net.audit.bracket import Answer, Bracket
from rot_net.model.jit import Floats
from rot_net.model.node_data import NodeData


def _top_up(plan: Floats, data: NodeData, lack: Floats, other: NodeData) -> None:
    """A solver's rounding can miss all of a tiny minimum. The node's largest partner makes it up."""
    edges = np.flatnonzero((lack > 0)[data.node])
    room = other.high[other.node[edges]]
    best = np.zeros(len(lack))
    np.maximum.at(best, data.node[edges], room)
    edges = edges[(room == best[data.node[edges]]) & (lack[data.node[edges]] <= 1e-12 * np.minimum(room, plan.sum()))]
    edges = edges[np.unique(data.node[edges], return_index=True)[1]]
    plan[edges] += lack[data.node[edges]]


def allowed(bracket: Bracket, answer: Answer) -> Answer:
    """Scale the plan down until it exceeds no max, and the attack until it is within its budget."""
    game = bracket.game
    threat = bracket.threat
    plan = answer.plan
    used = np.flatnonzero(plan > 0)
    amounts = plan[used] if game.capacity is None else np.minimum(plan[used], game.capacity[used])
    for data in (bracket.source, bracket.target):
        # A sum that is over only by its own rounding stays, so that whole amounts stay whole.
        if (terms.totals(data, data.node[used], amounts) > data.high * (1 + 1e-13)).any():
            amounts = terms.fit(data, data.node[used], amounts)
    plan, cuts = np.zeros(len(plan)), np.zeros(len(plan))
    plan[used] = amounts
    for data, other in ((bracket.source, bracket.target), (bracket.target, bracket.source)):
        lack = data.low - terms.totals(data, data.node[used], amounts) if data.low.any() else data.low
        if (lack > 1e-9 * data.low).any():
            _top_up(plan, data, np.where(lack > 1e-9 * data.low, lack, 0.0), other)
    if threat:
        within = np.clip(answer.cuts[threat.edges], 0.0, threat.limit)
        cuts[threat.edges] = (
            within * np.sqrt(threat.budget / np.maximum(threat.totals(within**2), threat.budget))[threat.node]
        )
    return answer._replace(plan=plan, cuts=cuts)
