"""What a problem may have beyond linear utilities and maximums, by name.

Each solver and method declares the features that it supports, and is refused any other. So a feature that is
added here is refused by all of them until they declare it.
"""

from collections.abc import Collection
from enum import StrEnum

import numpy as np

from rot_net.model.errors import InputError, listing
from rot_net.model.game import Game
from rot_net.model.node_data import NodeData, PartyData


class Feature(StrEnum):
    MINIMUMS = "minimums"
    CAPACITIES = "capacities"
    UTILITY_CURVES = "utility_curves"
    ATTACK = "attack"
    THRESHOLD_ATTACK = "threshold_attack"
    EDGE_MINIMUMS = "edge_minimums"
    NODE_CURVES = "node_curves"
    HUBS = "hubs"
    SHORTAGE_COSTS = "shortage_costs"
    MODELS = "models"
    ATTACK_TOTALS = "attack_totals"
    ATTACK_LIMITS = "attack_limits"


# For those that take every feature of a topology. It is written out, so that a new feature does not join it unasked.
GENERAL = frozenset(
    {
        Feature.MINIMUMS,
        Feature.CAPACITIES,
        Feature.UTILITY_CURVES,
        Feature.ATTACK,
        Feature.THRESHOLD_ATTACK,
        Feature.EDGE_MINIMUMS,
        Feature.NODE_CURVES,
        Feature.HUBS,
        Feature.SHORTAGE_COSTS,
        Feature.ATTACK_TOTALS,
        Feature.ATTACK_LIMITS,
    }
)

# What a solver that lacks the feature cannot do.
_NEEDS = {
    Feature.MINIMUMS: "meet a node's min",
    Feature.CAPACITIES: "keep to an edge's capacity",
    Feature.UTILITY_CURVES: "take a utility that is not linear",
    Feature.ATTACK: "play against an attacker",
    Feature.THRESHOLD_ATTACK: "play against an attacker who lowers thresholds",
    Feature.EDGE_MINIMUMS: "meet an edge's min",
    Feature.NODE_CURVES: "take a node's unit_value, curvature or fairness",
    Feature.HUBS: "pass goods through a hub",
    Feature.SHORTAGE_COSTS: "leave a min unmet at a shortage_cost",
    Feature.MODELS: "take a party's CVXPY model",
    Feature.ATTACK_TOTALS: "play against an attacker with an attack_total",
    Feature.ATTACK_LIMITS: "play against an attacker with an attack_limit",
}


def features_of(game: Game) -> frozenset[Feature]:
    present = {
        Feature.MINIMUMS: game.sources.low.any() or game.targets.low.any(),
        Feature.CAPACITIES: game.capacity is not None,
        Feature.UTILITY_CURVES: game.sources.shape is not None or game.targets.shape is not None,
        Feature.ATTACK: game.budget.any(),
        Feature.THRESHOLD_ATTACK: game.lowers_thresholds,
        Feature.EDGE_MINIMUMS: game.floor is not None,
        Feature.NODE_CURVES: game.has_node_curves,
        Feature.HUBS: game.hubs is not None,
        Feature.SHORTAGE_COSTS: game.shortage is not None,
        Feature.MODELS: bool(game.models),
        Feature.ATTACK_TOTALS: game.is_summed.any(),
        Feature.ATTACK_LIMITS: game.targets.attack_limit is not None and np.isfinite(game.stated_attack()[2]).any(),
    }
    return frozenset(feature for feature in Feature if present[feature])


def features_held(party: PartyData) -> frozenset[Feature]:
    """Those that one service can see in its own data."""
    return frozenset().union(*map(_features_of_side, party.sides))


def _features_of_side(data: NodeData) -> frozenset[Feature]:
    present = {
        Feature.MINIMUMS: data.low.any(),
        Feature.CAPACITIES: (data.capacity < float("inf")).any(),
        Feature.UTILITY_CURVES: data.curved,
        Feature.ATTACK: data.role == "attacker" or bool(data.attack_links),
        Feature.THRESHOLD_ATTACK: data.lowers_thresholds,
        Feature.EDGE_MINIMUMS: data.floor.any(),
        Feature.NODE_CURVES: data.node_curves is not None,
        Feature.HUBS: data.free.any() or data.is_hub.any(),
        Feature.SHORTAGE_COSTS: len(data.shortage_cost) > 0,
        Feature.MODELS: bool(data.models),
        Feature.ATTACK_TOTALS: data.has_totals,
        Feature.ATTACK_LIMITS: data.role == "target"
        and np.isfinite(data.limit[data.attacked] if len(data.limit) else ()).any(),
    }
    return frozenset(feature for feature in Feature if present[feature])


def require_support(who: str, supported: Collection[str], features: Collection[Feature], way_out: str) -> None:
    """Refuse, by name, the features that `who` has not declared."""
    missing = [feature for feature in Feature if feature in features and feature not in supported]
    if missing:
        needs = ", nor ".join(_NEEDS[feature] for feature in missing)
        raise InputError(f"{who} cannot {needs}: it does not support {listing(missing)}. {way_out}")
