"""Random problems under random schedules of every fault, checked against a central solver."""

from dataclasses import dataclass
from random import Random
from typing import Any

import numpy as np

from rot_net.audit.result import Outcome, Status
from rot_net.audit.verify import breaches, verify
from rot_net.launch.prepare import Launch
from rot_net.launch.run import negotiate, solve
from rot_net.methods.registry import DEFAULT, find_method
from rot_net.model.game import Game
from rot_net.model.generate import mixed_game, random_game
from rot_net.model.settings import Settings
from rot_net.model.split import node_count, nodes_of, split
from rot_net.network.faults import DISTRIBUTIONS, TRACED
from rot_net.network.scenario import read_scenario
from rot_net.protocol.liars import LIES
from rot_net.service.hooks import Hooks
from rot_net.solvers import exact


@dataclass(frozen=True)
class Trial:
    seed: int
    pacing: str
    heals: bool
    status: str
    failure: str | None
    lies: tuple[tuple[str, str, int | None], ...] = ()  # how, what came of it, and the round of the first evidence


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
        "rate": f"{10 ** random.uniform(0.7, 3.7):.0f}kbit",
        "queue": random.choice([2, 4, 10, 50]),
    }
    faults = {key: value for key, value in choices.items() if key == "delay" or random.random() < 0.6}
    if random.random() < 0.2:
        traced = [key for key in TRACED if key in faults]
        rows = [
            {
                "delay": f"{random.uniform(1, 90):.0f}ms",
                "loss": random.choice([0, 0.1, 0.5]),
                "rate": f"{random.randint(20, 900)}kbit",
            }
            for _ in range(4)
        ]
        faults = {key: value for key, value in faults.items() if key not in traced}
        faults["trace"] = [{"time": 0.4 * index} | {key: row[key] for key in traced} for index, row in enumerate(rows)]
    return faults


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
    if (attackers := [one for one, _ in links if one.startswith("attacker")]) and random.random() < 0.3:
        gone = random.choice(attackers)  # The run must end as if it were there.
        events = [event for event in events if event.get("node") != gone]
        events.append({"at": f"{random.uniform(0, 2):.3f}s", "action": "leave", "node": gone})
    overrides = [{"between": list(random.choice(links)), **_faults(random)} for _ in range(random.randint(0, 2))]
    return _faults(random) | {"links": overrides, "events": events}


def _fault_in(game: Game, outcome: Outcome, must_solve: bool, liars: set[str]) -> str | None:
    if innocent := set(outcome.accused) - liars:
        return f"accused {sorted(innocent)}, who did not lie"
    if not liars and (outcome.evidence or outcome.status == Status.DISPUTED):
        return f"a dispute with no liar: {outcome.reason or outcome.evidence}"
    if over := breaches(game, outcome.amounts, 1e-12, 1.0):
        return over[0]
    if outcome.status != Status.SOLVED:
        return f"ended {outcome.status}: {outcome.reason}" if must_solve or outcome.status == Status.FAILED else None
    if failures := verify(game, outcome).failures:
        return failures[0]
    left = game.without_nodes(*nodes_of(game, outcome.services, outcome.lost))
    if not left.edge_count:
        return None if outcome.value == 0 else f"value {outcome.value} with no edge left"
    reference = solve(left, "auto" if exact.applies(left) else "conic", Settings(), Hooks())
    if reference.value is None or outcome.value is None:
        return f"the reference ended {reference.status}"
    gross = float(
        (np.abs(game.sources.utility) + np.abs(game.targets.utility) + np.abs(outcome.edge_prices)) @ outcome.amounts
    )
    doubt = abs((reference.bound or 0.0) - reference.value) if reference.status != Status.SOLVED else 0.0
    if abs(outcome.value - reference.value) > 1e-5 * max(abs(reference.value), gross, 1e-6) + doubt:
        return f"value {outcome.value}, but the reference has {reference.value}"
    return None


def _fate(outcome: Outcome, liar: str) -> tuple[str, int | None]:
    rounds = [row["round"] for row in outcome.evidence if liar == row.get("accused") or liar in row.get("link", ())]
    if rounds:
        return "accused" if liar in outcome.accused else "link named", min(rounds)
    return "harmless" if outcome.status == Status.SOLVED else "not named", None


def trial(seed: int, lying: bool = False) -> Trial:
    random = Random(seed)
    game = mixed_game(seed, 4) if seed % 2 else random_game(seed, most_nodes=4, shaped=random.random() < 0.2)
    heals, pacing = random.random() < 0.85, random.choice(["lockstep", "free"])
    on_lost = "unreachable" if heals and not lying else random.choice(["unreachable", "replan"])
    services = random.randint(3, node_count(game) + 1) if heals and random.random() < 0.3 else node_count(game)
    links = [(data.name, peer) for data in split(game, services) for peer in data.links]
    network = random_network(random, links, heals)
    lies = {
        random.choice(random.choice(links)): random.choice(list(LIES)) for _ in range(random.choice([1, 1, 2]) * lying)
    }
    for node, how in lies.items():
        lasting = {"for": f"{random.uniform(0.2, 3):.3f}s"} if random.random() < 0.2 else {}
        network["events"].append(
            {"at": f"{random.uniform(0, 1):.3f}s", "action": "lie", "node": node, "how": how} | lasting
        )
    try:
        settings, launch = Settings(pacing=pacing, on_lost=on_lost), Launch("virtual", services, seed)
        outcome = negotiate(game, read_scenario(network), settings, find_method(DEFAULT), launch, Hooks())
        failure = _fault_in(game, outcome, heals and not lying, set(lies))
        return Trial(
            seed,
            pacing,
            heals,
            outcome.status.value,
            failure,
            tuple((how, *_fate(outcome, node)) for node, how in lies.items()),
        )
    except Exception as error:  # A crash is a failure like any other, and must name its seed.
        return Trial(seed, pacing, heals, "crashed", repr(error))
