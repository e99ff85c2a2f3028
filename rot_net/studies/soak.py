"""Random problems under random schedules of every fault, checked against the conic reference."""

from dataclasses import dataclass, replace
from random import Random
from typing import Any

import numpy as np

from rot_net.audit.result import Outcome, Status
from rot_net.launch.prepare import Launch
from rot_net.launch.run import negotiate, solve
from rot_net.model.game import Game
from rot_net.model.generate import random_game
from rot_net.model.settings import Settings
from rot_net.model.split import node_count, split
from rot_net.network.faults import DISTRIBUTIONS
from rot_net.network.scenario import read_scenario
from rot_net.service.hooks import Hooks


@dataclass(frozen=True)
class Trial:
    seed: int
    pacing: str
    heals: bool
    status: str
    failure: str | None


def _faults(random: Random) -> dict[str, Any]:
    choices = {
        "delay": f"{random.uniform(1, 60):.1f}ms",
        "jitter": f"{random.uniform(0, 20):.1f}ms",
        "distribution": random.choice(DISTRIBUTIONS),
        "loss": round(random.uniform(0, 0.5), 2),
        "burst": random.randint(1, 5),
        "duplicate": round(random.uniform(0, 0.2), 2),
        "reorder": round(random.uniform(0, 0.3), 2),
        "corrupt": round(random.uniform(0, 0.1), 2),
        "rate": f"{random.randint(200, 5000)}kbit",
        "queue": random.randint(4, 50),
    }
    return {key: value for key, value in choices.items() if key == "delay" or random.random() < 0.6}


def random_network(random: Random, links: list[tuple[str, str]], heals: bool) -> dict[str, Any]:
    events = []
    for _ in range(random.randint(0, 5)):
        one, other = random.sample(random.choice(links), 2)
        what: Any = random.choice([
            {"action": "partition", "node": one}, {"action": "partition", "between": [one, other]},
            {"action": "partition", "from": one, "to": other}, {"action": "change", "from": one, **_faults(random)},
            {"action": "pause", "node": one}, {"action": "crash", "node": one},
        ])  # fmt: skip
        events.append({"at": f"{random.uniform(0, 3):.3f}s", "for": f"{random.uniform(0.01, 3):.3f}s", **what})
    if not heals:
        node = random.choice(random.choice(links))
        events = [event for event in events if event["action"] != "crash"]
        events.append(
            {"at": f"{random.uniform(0, 2):.3f}s", "action": random.choice(["leave", "partition"]), "node": node}
        )
    overrides = [{"between": list(random.choice(links)), **_faults(random)} for _ in range(random.randint(0, 2))]
    return _faults(random) | {"links": overrides, "events": events}


def _without(game: Game, lost: list[str]) -> Game:
    """The network that is left. Random games name their services after their nodes."""
    gone = [np.isin(side.names, lost) for side in (game.sources, game.targets)]
    sources, targets = (
        replace(side, low=side.low * ~out) for side, out in zip((game.sources, game.targets), gone, strict=True)
    )
    budget = game.budget * ~np.isin([f"attacker:{name}" for name in targets.names], lost)
    return replace(game, sources=sources, targets=targets, budget=budget).on(
        ~gone[0][sources.node] & ~gone[1][targets.node]
    )


def _fault_in(game: Game, outcome: Outcome, heals: bool) -> str | None:
    for side in (game.sources, game.targets):
        if (np.bincount(side.node, outcome.amounts, len(side.names)) > side.high * (1 + 1e-12)).any():
            return "the plan exceeds a max"
    if outcome.status != Status.SOLVED:
        return f"ended {outcome.status}: {outcome.reason}" if heals else None
    left = _without(game, outcome.lost)
    if not left.edge_count:
        return None if outcome.value == 0 else f"value {outcome.value} with no edge left"
    reference = solve(left, "conic", Settings(), Hooks())
    if reference.status != Status.SOLVED or reference.value is None or outcome.value is None:
        return f"the reference ended {reference.status}"
    gross = float(np.abs(game.sources.utility + game.targets.utility) @ outcome.amounts)
    if abs(outcome.value - reference.value) > 1e-5 * max(abs(reference.value), gross, 1e-6):
        return f"value {outcome.value}, but the reference has {reference.value}"
    return None


def trial(seed: int) -> Trial:
    random = Random(seed)
    game = random_game(seed, most_nodes=4, shaped=random.random() < 0.2)
    heals, pacing = random.random() < 0.85, random.choice(["lockstep", "free"])
    on_lost = "unreachable" if heals else random.choice(["unreachable", "replan"])
    services = random.randint(3, node_count(game) + 1) if heals and random.random() < 0.3 else node_count(game)
    links = [(part.name, peer) for part in split(game, services) for peer in part.links]
    scenario = read_scenario(random_network(random, links, heals))
    try:
        outcome = negotiate(
            game, scenario, Settings(pacing=pacing, on_lost=on_lost), Launch("virtual", services, seed), Hooks()
        )
        return Trial(seed, pacing, heals, outcome.status.value, _fault_in(game, outcome, heals))
    except Exception as error:  # A crash is a failure like any other, and must name its seed.
        return Trial(seed, pacing, heals, "crashed", repr(error))
