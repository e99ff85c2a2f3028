"""What resilience buys: several plans, each scored with and without its own worst attack."""

from dataclasses import dataclass, field, replace

import numpy as np

from rot_net.audit.bracket import Bracket
from rot_net.audit.records import DetectionRow
from rot_net.audit.result import Outcome, Row, Status
from rot_net.audit.verify import breaches
from rot_net.files.tables.amend import with_fairness
from rot_net.hooks import Hooks
from rot_net.jit import Floats
from rot_net.model.errors import InputError
from rot_net.model.game import Game
from rot_net.model.hubs import halved
from rot_net.prepare.config import RunConfig
from rot_net.runtimes.run import solve

CHANCES = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99)  # of being caught, on the frontier
BUDGETS = (
    0.0,
    0.25,
    0.5,
    1.0,
    2.0,
    4.0,
)  # as shares of the budgets, totals or lone limits that are given, where no report noise is
MOST_BREACHES = 10
SLACK = 1e-5  # a bound may be missed by this share, since plans are typed and rounded


@dataclass(frozen=True)
class Assessment:
    status: Status
    reason: str | None
    minimize: bool
    plans: list[Row]  # resilient, naive and, if one was given, the user's
    frontier: list[Row] = field(default_factory=list)
    detection: list[DetectionRow] = field(default_factory=list)
    fairness: Row | None = None  # what it costs, and each target's total with and without it


def _as_played(game: Game, amounts: Floats) -> Floats:
    """A plan on the user's edges, as one on those of the game that is played."""
    return np.append(amounts, np.zeros(game.edge_count - len(amounts)))


def _scored(name: str, bracket: Bracket, plan: Floats) -> Row:
    game = bracket.game
    exposure = bracket.exposure(plan)
    sign = -1.0 if game.minimize else 1.0
    loss = np.bincount(game.targets.node, exposure.loss, len(game.targets.names))
    hurt = [node for node in np.argsort(-loss, kind="stable").tolist() if loss[node] > 0]
    return {
        "plan": name,
        "without_attack": sign * exposure.utility + game.constant,
        "under_attack": sign * float(exposure.utility - loss.sum()) + game.constant,
        "guarantee": sign * exposure.guarantee + game.constant,
        "losses": [{"target": game.targets.names[node], "loss": float(loss[node])} for node in hurt],
        "breaches": breaches(game, plan, SLACK, SLACK)[:MOST_BREACHES],
    }


def _frontier(game: Game, naive: Floats, config: RunConfig, hooks: Hooks) -> list[Row]:
    """Both plans' guarantees against bolder and more careful attackers. Each has its own resilient plan."""
    coarse = replace(config, tol=max(config.tol, 1e-5))
    stealth = game.stealth
    sign = -1.0 if game.minimize else 1.0
    rows = []
    budget, total, limit = game.stated_attack()
    has_only_limits = (game.budget > 0) & (budget + total == 0)
    scaled = has_only_limits[game.targets.node] & np.isfinite(limit)
    largest = float(np.concatenate([budget, total, limit[scaled]]).max())
    points: list[tuple[Row, Game]] = []
    for share in BUDGETS:
        stated = np.where(has_only_limits, np.nan, share * budget), share * total, limit * np.where(scaled, share, 1.0)
        points.append(({"budget": share * largest}, game.with_stated_attack(*stated)))
    if stealth:
        noisy = stealth.report_noise > 0
        budgets = [np.where(noisy, stealth.budgets(np.full(len(noisy), p)), game.budget) for p in CHANCES]
        points = [({"detection": p}, replace(game, budget=one)) for p, one in zip(CHANCES, budgets, strict=True)]
    for point, played in points if stealth or game.budget.any() else ():
        resilient = solve(played, coarse, Hooks(hooks.cancel))
        row = point | {
            "resilient": resilient.value,
            "naive": sign * Bracket(halved(played)).exposure(naive).guarantee + game.constant,
        }
        if stealth:  # the same attacker, against reports that vary half as much
            sharper = replace(game, budget=np.where(noisy, played.budget / 4, played.budget))
            row["half_noise"] = solve(sharper, coarse, Hooks(hooks.cancel)).value
        rows.append(row)
    return rows


def _fairness(game: Game, fair: Floats, config: RunConfig, hooks: Hooks) -> Row | None:
    """The resilient plan beside the one that ignores the targets' fairness. Both are scored without that term."""
    count = game.hubs_in(game.targets).start
    if not game.targets.curves_or_flat().fairness[:count].any():
        return None
    efficient = with_fairness(game, "assess", 0.0)
    outcome = solve(efficient, config, Hooks(hooks.cancel))
    if outcome.status != Status.SOLVED:
        return None
    bracket = Bracket(halved(efficient))
    game = bracket.game
    plain = _as_played(game, outcome.amounts)
    totals = [game.targets.totals(plan)[:count].tolist() for plan in (plain, fair)]
    rows = zip(game.targets.names[:count], *totals, strict=True)
    return {
        "cost": max(bracket.exposure(plain).guarantee - bracket.exposure(fair).guarantee, 0.0),
        "targets": [{"target": name, "without": before, "with": after} for name, before, after in rows],
    }


def assess(game: Game, own_plan: Floats | None, config: RunConfig, hooks: Hooks, frontier: bool = True) -> Assessment:
    if game.models:
        raise InputError(
            "assess compares plans with and without the attacker, and a model's attacker is part of its code."
        )
    outcomes: dict[str, Outcome] = {"resilient": solve(game, config, hooks)}
    if outcomes["resilient"].status == Status.INFEASIBLE:
        return Assessment(Status.INFEASIBLE, outcomes["resilient"].reason, game.minimize, [])
    hooks.on_note("Solving it again without the attacker, for the naive plan.")
    outcomes["naive"] = solve(game.without_attack(), config, hooks)
    plans = {name: outcome.amounts for name, outcome in outcomes.items()} | (
        {} if own_plan is None else {"yours": own_plan}
    )
    bracket = Bracket(halved(game))
    plans = {name: _as_played(bracket.game, amounts) for name, amounts in plans.items()}
    worst = next((outcome for outcome in outcomes.values() if outcome.status != Status.SOLVED), outcomes["resilient"])
    scored = [_scored(name, bracket, plan) for name, plan in plans.items()]
    curve = _frontier(game, plans["naive"], config, hooks) if frontier else []
    fairness = _fairness(game, plans["resilient"], config, hooks) if frontier else None
    detection = outcomes["resilient"].detection
    return Assessment(worst.status, worst.reason, game.minimize, scored, curve, detection, fairness)
