"""The soak's random problems, and their schedules of faults and Byzantine nodes. A seed fixes each."""

from dataclasses import dataclass
from random import Random
from typing import Any

import numpy as np

from rot_net.audit.result import Status
from rot_net.hooks import Hooks
from rot_net.model.game import Game
from rot_net.model.generate import mixed_game, random_game
from rot_net.model.hubs import halved
from rot_net.model.random_networks import network_game, with_generous_limits
from rot_net.model.split import fewest_services, node_count, split
from rot_net.network.faults import DISTRIBUTIONS, TRACED
from rot_net.prepare.config import RunConfig
from rot_net.protocol.byzantine.liars import LIES
from rot_net.runtimes.run import solve
from rot_net.studies.random_updates import update_events, variation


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
        what: Any = random.choice(
            [
                {"action": "partition", "node": one},
                {"action": "partition", "between": [one, other]},
                {"action": "partition", "from": one, "to": other},
                {"action": "change", "from": one, **_faults(random)},
                {"action": "pause", "node": one},
                {"action": "crash", "node": one},
            ]
        )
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


def _lasting_cuts(random: Random, links: list[tuple[str, str]]) -> list[dict[str, Any]]:
    """One to three links that stay cut, in one direction or both."""
    events = []
    for _ in range(random.randint(1, 3)):
        one, other = random.sample(random.choice(links), 2)
        ends: dict[str, Any] = random.choice([{"between": [one, other]}, {"from": one, "to": other}])
        events.append({"at": f"{random.uniform(0, 2):.3f}s", "action": "partition", **ends})
    return events


def _lie_events(random: Random, lies: dict[str, str]) -> list[dict[str, Any]]:
    events = []
    for node, how in lies.items():
        lasting = {"for": f"{random.uniform(0.2, 3):.3f}s"} if random.random() < 0.2 else {}
        events.append({"at": f"{random.uniform(0, 1):.3f}s", "action": "lie", "node": node, "how": how} | lasting)
    return events


@dataclass(frozen=True)
class Schedule:
    game: Game
    network: dict[str, Any]
    config: RunConfig
    heals: bool
    lies: dict[str, str]  # how each liar lies


@dataclass(frozen=True)
class Mix:
    """What a soak adds to its faults."""

    liars: bool = False
    cut_links: bool = False  # Some stay cut, and the services must plan without them.
    no_observer: bool = False
    networks: bool = False  # Problems have hubs, curves and minimums on edges.
    updates: bool = False


def _now_and_then_generous(game: Game, seed: int) -> Game:
    """For one seed in three, most limits that do not bind stand for no limit."""
    if seed % 3 != 1:
        return game
    best = solve(game, RunConfig(method="auto"), Hooks())
    if best.status != Status.SOLVED:
        return game
    return with_generous_limits(game, best.amounts, Random(seed).choice([1e6, 1e9, 1e12, 1e15]), 0.8, seed)


def _games(seed: int, random: Random, mix: Mix) -> list[Game]:
    """The problem at the start, and that of each update."""
    game = mixed_game(seed, 4) if seed % 2 else random_game(seed, most_nodes=4, shaped=random.random() < 0.2)
    if mix.networks:
        game = network_game(seed, shaped=random.random() < 0.2)
    games = [game]
    if mix.updates:
        varying = np.random.default_rng(seed)
        games = [variation(game, varying) for _ in range(random.randint(2, 4))]
    return [halved(_now_and_then_generous(one, seed)) for one in games]


def random_schedule(seed: int, mix: Mix) -> Schedule:
    random = Random(seed)
    lying = mix.liars
    cutting = mix.cut_links
    games = _games(seed, random, mix)
    game = games[0]
    nodes = max(map(node_count, games))
    heals = random.random() < 0.85
    pacing = random.choice(["lockstep", "free"])
    on_lost = "unreachable" if heals and not lying else random.choice(["unreachable", "replan"])
    services = random.randint(3, nodes + 1) if heals and random.random() < 0.3 else nodes
    if game.hubs:
        pacing = "lockstep"
        on_lost = "unreachable"
        services = max(services, *map(fewest_services, games))
    parts = [data for one in games for data in split(one, services)]
    links = list(dict.fromkeys((data.name, peer) for data in parts for peer in data.links))
    network = random_network(random, links, heals)
    liar_count = random.choice([1, 1, 2])  # It is drawn in any case, so that what follows has the same random numbers.
    lies = {}
    if lying:
        lies = {random.choice(random.choice(links)): random.choice(list(LIES)) for _ in range(liar_count)}
    network["events"] += _lie_events(random, lies)
    if cutting:
        network["events"] += _lasting_cuts(random, links)
        on_lost = "replan"
    network["events"] += update_events(random, games[1:], network["events"])
    config = RunConfig(runtime="virtual", services=services, seed=seed, pacing=pacing, on_lost=on_lost)
    return Schedule(game, network, config, heals and not cutting, lies)
