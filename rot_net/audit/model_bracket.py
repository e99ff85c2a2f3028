"""Both ends of the duality gap for a game in which some parties have convex models.

Each model is solved afresh, for the plan and for the prices. The rest of the game goes through `Bracket` as usual: for
the value with the models' edges held at the plan, and for the bound with each model trading any amount at the prices.
"""

from dataclasses import dataclass, replace

import numpy as np

from rot_net.audit import model_terms
from rot_net.audit.bracket import Answer, Bracket, Exposure, least_amount, least_utility
from rot_net.audit.consensus_referee import HEADROOM
from rot_net.audit.party_terms import Scales
from rot_net.audit.referee import FIRST_CEILING, power_of_two
from rot_net.audit.result import Outcome
from rot_net.audit.verify import Verifier, answer_of
from rot_net.jit import Floats, Mask
from rot_net.model.convex import Variables
from rot_net.model.feasibility import Refusal
from rot_net.model.features import Feature
from rot_net.model.game import Game, Shortage, Side
from rot_net.model.hubs import halved
from rot_net.model.node_curves import NodeCurves
from rot_net.model.node_data import NEVER, PartyData
from rot_net.model.owners import as_one_party, owners_of, partition_by_owner
from rot_net.model.party_problem import PartyProgram

# A solver's error depends on the unit of amounts. Each try gives a bound, until one bears the result's out.
UNITS_TRIED = (1.0, 2.0, 0.5, 4.0, 16.0, 1 / 16, 256.0, 1 / 256)
REPEATABLE = 0.05  # of the tolerance: how far two solves of one model may differ


@dataclass(frozen=True)
class ContradictoryModels(Refusal):
    def __str__(self) -> str:
        return f"{self._opening(integer=False)} no amounts meet the constraints of all the parties."


def units_of(game: Game) -> tuple[float, float]:
    """A first guess at those of the amounts and of the utilities."""
    amount, utility = np.median([model.scales[:2] for model in game.models], axis=0)
    return min(float(amount), FIRST_CEILING), float(utility)  # A larger amount may be a generous limit.


def _parties_with_models(game: Game) -> list[PartyData]:
    return [partition_by_owner(game, owners_of(game), model.party)[0] for model in game.models]


def variables_of(game: Game, outcome: Outcome) -> dict[str, Variables]:
    """Each model's own variables at a result's plan."""
    answer = answer_of(game, outcome)[0]
    scores = {data: model_terms.score(data, *answer.on(data.edges)[:2]) for data in _parties_with_models(game)}
    return {data.name: data.models[0].named(score.variables) for data, score in scores.items() if score}


def _modelled(game: Game) -> list[Mask]:
    """For the sources and for the targets, whether each node is a model's."""
    parties = [model.party for model in game.models]
    return [np.isin(owners, parties) for owners in owners_of(game)[:2]]


def _without_models(game: Game, prices: Floats, floor: Floats, capacity: Floats) -> Game:
    """A model's nodes keep only their bounds, and are indifferent at these prices. Its edges get these limits too."""
    of_sources, of_targets = _modelled(game)

    def indifferent(side: Side, is_modelled: Mask, utility: Floats) -> Side:
        edges = is_modelled[side.node]
        shape = None if side.shape is None else np.where(edges, 0, side.shape).astype(np.int8)
        curves = NodeCurves(*(column * ~is_modelled for column in side.curves_or_flat()))
        return replace(side, utility=np.where(edges, utility, side.utility), shape=shape).with_curves(curves)

    edges = of_sources[game.sources.node] | of_targets[game.targets.node]
    least = np.maximum(np.where(edges, floor, 0.0), 0.0 if game.floor is None else game.floor)
    most = np.where(edges, np.maximum(capacity, least), np.inf)
    return halved(
        replace(
            game,
            sources=indifferent(game.sources, of_sources, -prices),
            targets=indifferent(game.targets, of_targets, prices),
            budget=game.budget * ~of_targets,
            shortage=game.shortage and Shortage(game.shortage.cost * ~of_targets, *game.shortage[1:]),
            floor=least if least.any() else None,
            capacity=most if game.capacity is None else np.minimum(most, game.capacity),
            models=(),
        )
    )


def _are_connected(game: Game) -> bool:
    """Whether edges join all the parties."""
    owners = owners_of(game)
    names, party = np.unique(owners.sources + owners.targets, return_inverse=True)
    sources, targets = np.split(party, [len(owners.sources)])
    ends = sources[game.sources.node], targets[game.targets.node]
    reached = np.arange(len(names)) == 0
    for _ in names:
        is_touched = reached[ends[0]] | reached[ends[1]]
        reached[np.concatenate([ends[0][is_touched], ends[1][is_touched]])] = True
    return bool(reached.all())


class ModelBracket(Bracket):
    """Judges the answer of one result. Its `game` has no models."""

    def __init__(self, game: Game, outcome: Outcome) -> None:
        plan, prices = answer_of(game, outcome)[0][:2]
        plan = np.maximum(plan, 0.0)
        super().__init__(_without_models(game, 0 * prices, plan, plan))
        tol = float(outcome.options.get("tol", 1e-6))
        self.repeatable = REPEATABLE * tol
        self._asked = game
        self._least_amount = min(least_amount(game), 1.0, *(model.scales.amount for model in game.models))
        largest = max(float(plan.max(initial=0.0)), self._least_amount)
        priced = _without_models(game, prices, 0 * plan, np.full(len(plan), HEADROOM * largest))
        modelled = {name for name, is_own in zip(game.targets.names, _modelled(game)[1], strict=True) if is_own}
        hub_prices = {name: price for name, price in outcome.hub_prices.items() if name not in modelled}
        rest = Bracket(priced).bound(answer_of(priced, replace(outcome, hub_prices=hub_prices))[0])
        parties = _parties_with_models(game)
        scores = {data.name: model_terms.score(data, plan[data.edges], prices[data.edges]) for data in parties}
        self._worths = [score.worth if score else 0.0 for score in scores.values()]
        self.misses = {name: score.violation if score else 1.0 for name, score in scores.items()}
        claimed = NEVER if outcome.bound is None else (-1.0 if game.minimize else 1.0) * outcome.bound
        gains = np.full(len(parties), NEVER)
        for unit in power_of_two(largest) * np.array(UNITS_TRIED):
            scales = Scales(HEADROOM * unit, unit, tol)
            gains = np.minimum(gains, [model_terms.best_gain(data, prices[data.edges], scales) for data in parties])
            self._bound = rest + float(gains.sum())
            if self._bound < min(claimed + 1e-2 * self.repeatable * abs(claimed), NEVER / 2):
                break

    def exposure(self, plan: Floats) -> Exposure:
        rest = super().exposure(plan)
        worth = sum(self._worths)
        worths = zip(self._worths, self._asked.models, strict=True)
        gross = rest.gross + sum(min(abs(one), abs(one + model.constant)) for one, model in worths)
        return rest._replace(guarantee=rest.guarantee + worth, utility=rest.utility + worth, gross=gross)

    def bound(self, answer: Answer) -> float:
        return self._bound

    def _scale(self, plan: Floats, exposure: Exposure, gap: float) -> float:
        utility = min(least_utility(self.game), *(model.scales.utility for model in self._asked.models))
        flow = max(float(self.game.shipped(plan).sum()), self._least_amount)
        at_stake = max(exposure.gross + exposure.utility - exposure.guarantee, flow * utility)
        without_constants = exposure.guarantee + sum(model.constant for model in self._asked.models)
        return max(min(abs(exposure.guarantee), abs(without_constants)), 1e-3 * at_stake)

    def _violation(self, plan: Floats) -> float:
        return max(super()._violation(plan), *self.misses.values())

    def scale_of_parts(self, answer: Answer) -> float:
        return 0.0 if _are_connected(self._asked) else self.exposure(answer.plan).gross


class ModelVerifier(Verifier):
    supports = Verifier.supports | {Feature.MODELS}

    def bracket(self, game: Game, outcome: Outcome) -> Bracket:
        return ModelBracket(game, outcome)

    def refusal(self, game: Game, whole: bool = False) -> Refusal | None:
        return None if PartyProgram(as_one_party(game), *units_of(game)).may_be_feasible() else ContradictoryModels()


def verifier_for(game: Game) -> Verifier:
    return ModelVerifier() if game.models else Verifier()
