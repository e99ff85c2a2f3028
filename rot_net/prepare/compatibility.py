"""What goes with what. Any features go together unless they are listed here, with the reason why they cannot.

docs/features.md has the table that `as_markdown` makes, and a test runs every pair that is allowed.
"""

from collections.abc import Collection
from enum import Enum

from rot_net.model.errors import InputError, listing
from rot_net.model.features import Feature, features_of
from rot_net.model.game import Game
from rot_net.model.node_data import PartyData


class Capability(Enum):
    """Each is named as a user meets it."""

    HUBS = "hubs"
    EDGE_MINIMUMS = "an edge's min"
    CURVES = "curves"
    ATTACK = "an attacker"
    ATTACK_TOTALS = "attack_total"
    ATTACK_LIMITS = "attack_limit"
    THRESHOLD_ATTACK = "--attack-thresholds"
    SHORTAGE_COSTS = "shortage costs"
    OWNERS = "owners"
    MODELS = "a CVXPY model"
    WHOLE = "--whole"
    SHORTFALL = "--allow-shortfall"
    PRIVACY = "privacy"
    REPLAN = "--on-lost replan"
    FREE_PACING = "--pacing free"
    OWN_METHOD = "--method"
    AGENTS = "a method that owns its messages"
    UPDATES = "updates"
    START = "--start"
    OFFLINE_AUDIT = "--audit offline"
    REAL_TIME = "a runtime other than --runtime virtual"
    DEPLOY = "deploy"
    EXAMINE = "--examine"
    OWN_DATA = "deploy --data"
    JOIN = "join"


_ROUNDS_CENTRALLY = "rounding needs every party's true utilities in one place, unless the nodes have owners"
_OWN_MODELS = (Capability.SHORTAGE_COSTS, Capability.OWNERS, Capability.MODELS)
_NOT_CONVEX = "such a party's attacker is part of its own problem, which would then not be convex"
_ONLY_SQUARES = "that attack is not convex, and its value is proved only for a budget of squares with no other limit"
_NO_SIZES = "a method's steps need each edge's size and each hub's total, and such parties are told neither"
_NO_EARLIER_RESULT = (
    "an earlier result has every party's amounts and prices, and a separate party may hold only its own"
)
_NO_CODE = "an agreement names no code, since no party is to run another's"
_NO_TABLE = "a model has no table of utilities to {}. This holds for that party alone"
_OF_ONE_PARTY = ((Capability.MODELS, Capability.PRIVACY), (Capability.MODELS, Capability.OWN_DATA))
_NO_SIMULATOR = "only the simulator holds every service's state, and can read it with no packets"
_NO_OBSERVER = "an agreement has no observer, and each party runs its own service"

CONFLICTS: dict[tuple[Capability, ...], str] = {
    (
        Capability.HUBS,
        Capability.AGENTS,
    ): "an agent addresses a partner by name, and a hub has two steps under one name",
    (Capability.WHOLE, Capability.PRIVACY): _ROUNDS_CENTRALLY,
    (Capability.WHOLE, Capability.OWN_DATA): _ROUNDS_CENTRALLY,
    **{(Capability.THRESHOLD_ATTACK, one): _NOT_CONVEX for one in _OWN_MODELS},
    **{
        (Capability.THRESHOLD_ATTACK, one): _ONLY_SQUARES
        for one in (Capability.ATTACK_TOTALS, Capability.ATTACK_LIMITS)
    },
    **{(Capability.OWN_METHOD, one): _NO_SIZES for one in _OWN_MODELS},
    **{(Capability.AGENTS, one): _NO_SIZES for one in _OWN_MODELS},
    (Capability.SHORTFALL, Capability.SHORTAGE_COSTS): "both say who goes short, one by amount and the other by cost",
    (Capability.SHORTFALL, Capability.OWNERS): "it needs all the bounds in one place. A shortage_cost does not",
    (
        Capability.SHORTFALL,
        Capability.MODELS,
    ): "it lowers the minimums of a topology, and a model has constraints instead",
    (Capability.MODELS, Capability.WHOLE): "rounding keeps the bounds of a network, and no others",
    (Capability.MODELS, Capability.PRIVACY): _NO_TABLE.format("add noise to"),
    (Capability.MODELS, Capability.OWN_DATA): _NO_TABLE.format("replace"),
    (Capability.START, Capability.PRIVACY): "an earlier result tells of the true utilities",
    **{
        (Capability.START, one): _NO_EARLIER_RESULT
        for one in (Capability.DEPLOY, Capability.EXAMINE, Capability.OWN_DATA, Capability.JOIN)
    },
    **{
        (Capability.OFFLINE_AUDIT, one): _NO_SIMULATOR
        for one in (Capability.REAL_TIME, Capability.DEPLOY, Capability.EXAMINE, Capability.OWN_DATA, Capability.JOIN)
    },
    (Capability.EXAMINE, Capability.OWN_DATA): "one gives the observer all the data, and the other keeps some from it",
    (
        Capability.UPDATES,
        Capability.OWN_DATA,
    ): "the observer makes the updates, and holds every party's numbers for that",
    (Capability.UPDATES, Capability.JOIN): "nobody holds every party's numbers. Each changes its own under --follow",
    (
        Capability.UPDATES,
        Capability.PRIVACY,
        Capability.DEPLOY,
    ): "the observer makes the updates, and holds every party's true numbers for that",
    (
        Capability.SHORTFALL,
        Capability.REPLAN,
        Capability.OWN_DATA,
    ): "what can be shipped after a loss is found by the observer, which then holds every party's numbers",
    (Capability.SHORTFALL, Capability.JOIN): "it needs all the bounds in one place. A shortage_cost does not",
    (
        Capability.REPLAN,
        Capability.JOIN,
    ): "all parties must give a partner up by the same rule, which is the agreement's absent_after",
    **{(one, Capability.JOIN): _NO_CODE for one in (Capability.OWN_METHOD, Capability.AGENTS)},
    **{(one, Capability.JOIN): _NO_OBSERVER for one in (Capability.DEPLOY, Capability.EXAMINE, Capability.OWN_DATA)},
}


def capabilities_of(game: Game) -> set[Capability]:
    """Those that a problem asks for by itself."""
    features = features_of(game)
    present = {
        Capability.HUBS: game.hubs is not None,
        Capability.EDGE_MINIMUMS: game.floor is not None,
        Capability.CURVES: game.has_node_curves,
        Capability.ATTACK: game.budget.any(),
        Capability.ATTACK_TOTALS: Feature.ATTACK_TOTALS in features,
        Capability.ATTACK_LIMITS: Feature.ATTACK_LIMITS in features,
        Capability.THRESHOLD_ATTACK: game.lowers_thresholds,
        Capability.SHORTAGE_COSTS: game.shortage is not None,
        Capability.OWNERS: game.owners is not None,
        Capability.MODELS: bool(game.models),
        Capability.WHOLE: game.whole,
        Capability.PRIVACY: game.private,
    }
    return {capability for capability, is_present in present.items() if is_present}


def _refusal(conflict: tuple[Capability, ...]) -> InputError:
    first, *others = (one.value for one in conflict)
    return InputError(f"{first} does not go with {listing(others)}: {CONFLICTS[conflict]}.")


def check_compatible(asked: Collection[Capability]) -> None:
    if Capability.MODELS in asked:  # A model is of an owner, and its own reasons are the closer.
        asked = set(asked) - {Capability.OWNERS}
    elif any(one in asked for one in _OWN_MODELS):  # Such parties round by themselves.
        asked = set(asked) - {Capability.WHOLE}
    for conflict in CONFLICTS:
        if all(one in asked for one in conflict) and conflict not in _OF_ONE_PARTY:
            raise _refusal(conflict)


def check_party(data: PartyData, is_withheld: bool = False) -> None:
    """For what is refused only where it meets in one party."""
    if data.models and data.privacy.any():
        raise _refusal((Capability.MODELS, Capability.PRIVACY))
    if data.models and is_withheld:
        raise _refusal((Capability.MODELS, Capability.OWN_DATA))


def as_markdown() -> str:
    """A row for each reason, with all that is refused for it."""
    refused: dict[str, dict[str, list[str]]] = {}
    for (first, *others), reason in CONFLICTS.items():
        partners = refused.setdefault(reason, {}).setdefault(first.value, [])
        partners.append(" and ".join(one.value for one in others))
    lines = ["| refused | why |", "|---|---|"]
    for reason, pairs in refused.items():
        named = "; ".join(f"{first} with {' or '.join(partners)}" for first, partners in pairs.items())
        lines.append(f"| {named} | {reason[0].upper()}{reason[1:]}. |")
    return "\n".join(lines) + "\n"
