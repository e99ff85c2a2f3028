"""The bounds under which a plan ships all there is, when the targets' minimums cannot all be met."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rot_net.jit import Floats, Mask
from rot_net.model.errors import InputError
from rot_net.model.feasibility import ROUNDING, Shortage
from rot_net.model.features import Feature, features_of
from rot_net.model.game import Game

MOST_EDGES_TO_CHOOSE = 200_000  # Past this, a linear program takes too long to choose who goes short.
CHOSEN_BEFOREHAND = (
    "Edge capacities limit what can be shipped, so how much each target goes short was fixed beforehand. "
    "The plan is the best for those amounts, and other amounts might do better."
)
CHOICE_NEEDS_UTILITIES = (
    "--allow-shortfall: edge capacities limit what can be shipped here, so who goes short must be chosen beforehand, "
    "from every party's true utilities or costs"
)


class ShippingAll(NamedTuple):
    game: Game
    note: str | None  # if the game leaves out some plans that may be better
    rests_on_utilities: bool  # Its bounds were chosen by them, so they hold for no others.


def _best_totals(game: Game, shortage: Shortage, full: Mask, shared: Mask) -> Floats | None:
    """What each needy target gets when the `full` edges are full, and the `shared` ones are used to the best effect.

    It takes the utilities as linear and unattacked. None if the linear program does not ship all there is.
    """
    from scipy.optimize import linprog
    from scipy.sparse import csr_array

    assert game.capacity is not None
    part = game.on(shared)
    unit = shortage.need
    sources = part.sources
    targets = part.targets
    edges = np.arange(part.edge_count)
    by_source, by_target = (
        csr_array((np.ones(len(edges)), (side.node, edges)), shape=(len(side.names), len(edges)))
        for side in (sources, targets)
    )
    fixed = np.bincount(game.targets.node[full], game.capacity[full], len(targets.names))
    stock = np.where(shortage.drained, sources.high, 0.0)
    worth = sources.utility + targets.utility
    most = part.most()
    limits: Any = {
        "A_ub": by_target,
        "b_ub": np.maximum(targets.low - fixed, 0.0) / unit,
        "A_eq": by_source,
        "b_eq": stock / unit,
        "bounds": np.stack([np.zeros(len(edges)), most / unit], 1),
        "options": {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    }
    found: Any = linprog(-worth / (np.abs(worth).max() or 1.0), **limits)
    if not found.success:
        return None
    amounts = np.clip(found.x * unit, 0.0, most)
    if not np.allclose(by_source @ amounts, stock, rtol=ROUNDING, atol=0.0):
        return None
    totals: Floats = np.minimum(fixed + by_target @ amounts, targets.low)
    return totals


def _fixed_totals(game: Game, shortage: Shortage, full: Mask, shared: Mask) -> tuple[Floats, str | None]:
    """What each needy target gets in a plan that ships all there is, and a note unless no choice is better."""
    assert shortage.most is not None
    if game.private:  # Bounds are told to others, so they must not depend on private utilities.
        raise InputError(f"{CHOICE_NEEDS_UTILITIES}, so it does not go with privacy. Lower those demands yourself.")
    best = None if shared.sum() > MOST_EDGES_TO_CHOOSE else _best_totals(game, shortage, full, shared)
    if best is None:
        return shortage.most, CHOSEN_BEFOREHAND
    linear = features_of(game) <= {Feature.MINIMUMS, Feature.CAPACITIES, Feature.ATTACK}
    return best, None if linear and not game.budget[shortage.needy].any() else CHOSEN_BEFOREHAND


def ship_all(game: Game, shortage: Shortage) -> ShippingAll:
    """The game whose plans meet as much of the targets' minimums as can be met.

    In each such plan the drained sources send all they have to the needy targets, which take no more than their
    minimums, and the other edges to those targets are full. If there are no others, the plan is still free to choose
    who goes short. No bound on a node can keep an edge full, so if there are, the choice is made here.
    """
    sources = game.sources
    targets = game.targets
    needy = shortage.needy
    low = np.where(needy, 0.0, targets.low)
    note = None
    has_choice = False
    into = needy[targets.node]
    from_drained = shortage.drained[sources.node]
    full = into & ~from_drained
    if game.capacity is not None and game.capacity[full].any():
        assert shortage.most is not None
        shared = into & from_drained
        has_choice = bool(np.bincount(sources.node[shared]).max(initial=0) > 1)
        totals, note = _fixed_totals(game, shortage, full, shared) if has_choice else (shortage.most, None)
        low = np.where(needy, totals * (1 - 1e-7), low)
    bounded = replace(
        game,
        sources=replace(sources, low=np.where(shortage.drained, sources.high, sources.low)),
        targets=replace(targets, low=low, high=np.where(needy, targets.low, targets.high)),
    )
    return ShippingAll(bounded.on(into | ~from_drained), note, has_choice)
