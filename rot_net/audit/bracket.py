"""The game's value lies between what a plan guarantees and what its prices allow. This computes both, in one place.

    value = Σ δ·φ(π) + γ·ψ(π)  −  Σ over targets of max over A of u·(φ(π) − c)
    bound = Σ over nodes of the most that each could gain alone, at the prices α and under the attack u,  + c·Σu

It is plain NumPy on the whole game, with none of a method's state. `terms.best_gain` gives each node's gain.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rot_net.audit import terms
from rot_net.audit.referee import score
from rot_net.audit.tally import Census, Tally, Verdict
from rot_net.model.game import Game
from rot_net.model.jit import Floats
from rot_net.model.node_data import NodeData, fineness
from rot_net.model.split import split


class Answer(NamedTuple):
    """A claim, per edge. None of it is taken on trust."""

    plan: Floats
    prices: Floats  # α
    cuts: Floats  # u
    drops: Floats | None = None  # v, against thresholds
    hints: tuple[Floats, Floats] | None = None  # each source's and target's multiplier
    rounds: int = 0


class Exposure(NamedTuple):
    """What a plan is worth, per edge, and in all under its own worst attack."""

    worth: Floats
    loss: Floats  # to that attack
    guarantee: float  # counting what the attacker pays
    gross: float  # Σ |utility|


def worst_cuts(victims: NodeData, gain: Floats, limit: Floats) -> Floats:
    """u = min(L, t·gain₊), with each target's t as large as its budget allows."""
    gain, capped = np.maximum(gain, 0.0), np.zeros(len(gain), np.bool_)
    while True:
        left = np.maximum(victims.budget - victims.totals(np.where(capped, limit, 0.0) ** 2), 0.0)
        free = np.sqrt(victims.totals(np.where(capped, 0.0, gain) ** 2))
        cuts = gain * np.divide(np.sqrt(left), free, out=np.zeros(len(free)), where=free > 0)[victims.node]
        if not ((cuts > limit) & ~capped).any():
            return np.where(capped, limit, cuts)
        capped |= cuts > limit


class Bracket:
    def __init__(self, game: Game) -> None:
        self.game = game
        self.source, self.target, *_ = split(game)
        self.threat = self.target.threat(next(iter(self.target.attack_links))) if len(self.target.attacked) else None

    def exposure(self, plan: Floats) -> Exposure:
        felt = self.target.felt(plan)
        threat = self.threat
        own = self.target.utility * felt
        other = self.source.utility * self.source.felt(plan)
        worth = own + other
        loss = np.zeros(len(plan))
        guarantee = float(worth.sum())
        gross = float(np.abs(own).sum() + np.abs(other).sum())
        if threat and threat.lowers_thresholds:
            from rot_net.audit.threshold_attack import ThresholdAttack
            from rot_net.model.active import ActiveEdges

            attack = ThresholdAttack(threat, ActiveEdges(threat))
            edges = threat.edges
            worst = attack.relax(plan[edges])
            loss[edges] = own[edges] - attack.worth(plan[edges], worst.cut, worst.drop)
            guarantee += float(worst.guarantee.sum() - own[edges].sum())
        elif threat:
            gain = felt[threat.edges] - self.game.attack_cost
            cuts = worst_cuts(threat, gain, threat.limit)
            loss[threat.edges] = cuts * felt[threat.edges]
            guarantee -= float((cuts * gain).sum())
        return Exposure(worth, loss, guarantee, gross)

    def under(self, answer: Answer) -> NodeData:
        """The targets' data under the answer's attack."""
        target = self.target
        drops = answer.drops
        if self.threat is None:
            return target
        lowered = target.threshold if drops is None or not target.shaped else target.threshold - drops
        return replace(target, utility=target.utility - answer.cuts, threshold=lowered)

    def bound(self, answer: Answer) -> float:
        source = self.source
        target = self.under(answer)
        hints = answer.hints or (None, None)
        gains = terms.best_gain(source, answer.prices, hints[0]).total
        gains += terms.best_gain(target, answer.prices, hints[1]).total
        spent = answer.cuts.sum() + (0.0 if answer.drops is None else answer.drops.sum()) if self.threat else 0.0
        return float(gains + self.game.attack_cost * spent)

    def judge(self, answer: Answer) -> Verdict:
        """The figures of a plan that exceeds no max, against an attack that is allowed."""
        plan = answer.plan
        game = self.game
        used = np.flatnonzero(plan)
        exposure = self.exposure(plan)
        attacked = self.under(answer)
        loss = (
            self.target.utility * self.target.felt(plan) - attacked.utility * attacked.felt(plan)
            if self.threat
            else plan[:0]
        )
        missed = [
            1 - terms.totals(data, data.node[used], plan[used])[data.low > 0] / data.low[data.low > 0]
            for data in (self.source, attacked)
            if data.low.any()
        ]
        utility = float(exposure.worth.sum())
        tally = Tally(
            utility,
            utility - exposure.guarantee,
            float(loss.sum()),
            self.bound(answer),
            exposure.gross,
            float(plan.sum()),
            violation=max([0.0, *(float(one.max()) for one in missed)]),
        )
        verdict = score(tally, Census(fineness=1e100))
        if verdict.gap < 1e-11 or not game.edge_count:
            return verdict
        smallest = (game.sources.utility, game.targets.utility, np.sqrt(game.budget))
        sizes = Census(game.edge_count, float(np.log2(game.size).sum(dtype=np.float64)))
        return score(tally, sizes._replace(fineness=max(map(fineness, smallest))))
