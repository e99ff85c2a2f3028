"""The audit in one place, for answers that come from a central solver, and for a user's own plan."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rot_net.audit import terms as audit
from rot_net.audit.referee import score
from rot_net.audit.tally import Census, Tally, Verdict, merge
from rot_net.audit.threshold_attack import ThresholdAttacker
from rot_net.methods.registry import party_for
from rot_net.methods.splitting.steps import Attacker, Share
from rot_net.model.game import Game
from rot_net.model.jit import Floats
from rot_net.model.split import split


@dataclass(frozen=True)
class Answer:
    """A solver's claim. The audit takes none of it on trust."""

    plan: Floats
    prices: Floats  # α, per edge
    cuts: Floats  # u, per edge
    source_prices: Floats  # θ, per node
    target_prices: Floats
    rounds: int = 0


class Exposure(NamedTuple):
    """A plan's worth to each target's edges."""

    without_attack: Floats
    under_attack: Floats  # under the worst attack on this plan
    guarantee: float  # in all, with the attacker's cost


def _summed(terms: list[Census] | list[Tally]) -> list[float]:
    return merge(terms[0], [merge(term, []) for term in terms[1:]])[: len(terms[0])]


class Auditor:
    def __init__(self, game: Game) -> None:
        self.game = game
        parts = split(game)
        self._source, self._target = parts[:2]
        self._census = Census(*_summed([audit.census(part) for part in parts]))
        self._attacker: Attacker | None = None
        for part in filter(lambda part: part.links, parts[2:]):
            attacker = party_for(part)
            assert isinstance(attacker, Attacker)
            attacker.seat(np.ones(len(part.node), np.bool_), 1.0)
            self._attacker = attacker

    def judge(self, answer: Answer) -> tuple[Verdict, Share]:
        """Make the answer feasible as far as scaling down can, then bracket the game's value with it."""
        game, source, target = self.game, self._source, self._target
        used = np.flatnonzero(answer.plan > 0).astype(np.int32)
        plan = np.minimum(answer.plan[used], np.inf if game.capacity is None else game.capacity[used])
        plan = audit.fit(target, target.node[used], audit.fit(source, source.node[used], plan))
        terms = [audit.plan_terms(part, used, part.node[used], plan) for part in (source, target)]
        share: Share = {"amount": (used, plan), "price": (source.edges, answer.prices)}
        edges, cuts = used[:0], plan[:0]
        if attacker := self._attacker:
            edges, whole = attacker.part.edges, np.zeros(game.edge_count)
            whole[used] = plan
            attacker.inbox[:] = answer.cuts[edges]
            attacker.step()  # projects the cuts onto what the attacker may do
            [(victims, cuts)] = attacker.declare().items()
            terms.append(attacker.tally({victims: audit.heights(target, edges, whole[edges])}))
            share["cut"] = edges, cuts
        bound = audit.best_gain(source, answer.prices, answer.source_prices).total
        bound += audit.best_gain(target, answer.prices, answer.target_prices, edges, cuts).total
        terms.append(Tally(bound=bound, flow=float(plan.sum()), rounds=answer.rounds))
        return score(Tally(*_summed(terms)), self._census), share

    def exposure(self, plan: Floats) -> Exposure:
        """Score a plan as it is, against its own worst attack."""
        source, target = self._source, self._target
        worth = sum(part.utility * audit.heights(part, part.edges, plan) for part in (source, target)) + 0 * plan
        loss, guarantee = np.zeros(len(plan)), float(worth.sum())
        if isinstance(attacker := self._attacker, ThresholdAttacker):
            edges = attacker.part.edges
            kept, cuts, drops = attacker.guarantee(plan[edges])
            whole = attacker.worth(plan[edges], 0 * cuts, 0 * drops)
            worth[edges] += whole
            loss[edges], guarantee = whole - attacker.worth(plan[edges], cuts, drops), guarantee + kept
        elif attacker:
            edges = attacker.part.edges
            felt = audit.heights(target, edges, plan[edges])
            cuts = attacker.best_response(felt)
            loss[edges] = cuts * felt
            guarantee -= float((cuts * (felt - self.game.attack_cost)).sum())
        return Exposure(
            audit.totals(target, target.node, worth), audit.totals(target, target.node, worth - loss), guarantee
        )
