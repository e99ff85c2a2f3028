"""What resilience buys: several plans, each scored with and without its own worst attack."""

from dataclasses import dataclass

import numpy as np

from rot_net.audit.central import Auditor
from rot_net.audit.result import Outcome, Row, Status
from rot_net.launch.run import solve
from rot_net.model.game import Game
from rot_net.model.jit import Floats
from rot_net.model.settings import Settings
from rot_net.service.hooks import Hooks

MOST_BREACHES = 10
SLACK = 1e-5  # a bound may be missed by this share, since plans are typed and rounded


@dataclass(frozen=True)
class Assessment:
    status: Status
    reason: str | None
    minimize: bool
    plans: list[Row]  # resilient, naive and, if one was given, the user's


def _breaches(game: Game, plan: Floats) -> list[str]:
    found = []
    for side, verb in ((game.sources, "ships"), (game.targets, "gets")):
        total = np.bincount(side.node, plan, len(side.names))
        for broken, word, bound in (
            (total > side.high * (1 + SLACK), "above its max", side.high),
            (total < side.low * (1 - SLACK), "below its min", side.low),
        ):
            found += [
                f"{side.names[n]} {verb} {total[n]:g}, {word} of {bound[n]:g}"
                for n in np.flatnonzero(broken)[:MOST_BREACHES]
            ]
    if game.capacity is not None:
        for edge in np.flatnonzero(plan > game.capacity * (1 + SLACK))[:MOST_BREACHES]:
            ends = f"{game.sources.names[game.sources.node[edge]]} to {game.targets.names[game.targets.node[edge]]}"
            found.append(f"{ends} carries {plan[edge]:g}, above its capacity of {game.capacity[edge]:g}")
    return found[:MOST_BREACHES]


def _scored(name: str, auditor: Auditor, plan: Floats) -> Row:
    game, exposure = auditor.game, auditor.exposure(plan)
    sign, loss = -1.0 if game.minimize else 1.0, exposure.without_attack - exposure.under_attack
    hurt = [node for node in np.argsort(-loss, kind="stable").tolist() if loss[node] > 0]
    return {
        "plan": name,
        "without_attack": sign * float(exposure.without_attack.sum()),
        "under_attack": sign * float(exposure.under_attack.sum()),
        "guarantee": sign * exposure.guarantee,
        "losses": [{"target": game.targets.names[node], "loss": float(loss[node])} for node in hurt],
        "breaches": _breaches(game, plan),
    }


def assess(game: Game, own_plan: Floats | None, settings: Settings, hooks: Hooks) -> Assessment:
    outcomes: dict[str, Outcome] = {"resilient": solve(game, "auto", settings, hooks)}
    if outcomes["resilient"].status == Status.INFEASIBLE:
        return Assessment(Status.INFEASIBLE, outcomes["resilient"].reason, game.minimize, [])
    outcomes["naive"] = solve(game.without_attack(), "auto", settings, hooks)
    plans = {name: outcome.amounts for name, outcome in outcomes.items()} | (
        {} if own_plan is None else {"yours": own_plan}
    )
    worst = next((outcome for outcome in outcomes.values() if outcome.status != Status.SOLVED), outcomes["resilient"])
    auditor = Auditor(game)
    return Assessment(
        worst.status, worst.reason, game.minimize, [_scored(name, auditor, plan) for name, plan in plans.items()]
    )
