"""Makes a central solver's answer one that the audit can judge."""

import numpy as np

from rot_net.audit import terms
from rot_net.audit.bracket import Answer, Bracket


def allowed(bracket: Bracket, answer: Answer) -> Answer:
    """Scale the plan down until it exceeds no max, and the attack until it is within its budget."""
    game, threat, plan = bracket.game, bracket.threat, answer.plan
    used = np.flatnonzero(plan > 0)
    amounts = plan[used] if game.capacity is None else np.minimum(plan[used], game.capacity[used])
    for data in (bracket.source, bracket.target):
        # A sum that is over only by its own rounding stays, so that whole amounts stay whole.
        if (terms.totals(data, data.node[used], amounts) > data.high * (1 + 1e-13)).any():
            amounts = terms.fit(data, data.node[used], amounts)
    plan, cuts = np.zeros(len(plan)), np.zeros(len(plan))
    plan[used] = amounts
    if threat:
        within = np.clip(answer.cuts[threat.edges], 0.0, threat.limit)
        cuts[threat.edges] = (
            within * np.sqrt(threat.budget / np.maximum(threat.totals(within**2), threat.budget))[threat.node]
        )
    return answer._replace(plan=plan, cuts=cuts)
