"""The soak's random problems, their updates, and their schedules of faults and Byzantine nodes. A seed fixes each."""

from dataclasses import dataclass, replace
from random import Random
from typing import Any

import numpy as np

from rot_net.audit.result import Status
from rot_net.hooks import Hooks
from rot_net.jit import Floats, Mask
from rot_net.model.errors import InputError
from rot_net.model.game import NODE_COLUMNS, Game, Side
from rot_net.model.generate import (
    mixed_game,
    network_game,
    random_game,
    with_generous_limits,
    with_higher_demands,
    with_other_attackers,
    with_random_owners,
)
from rot_net.model.node_curves import NodeCurves
from rot_net.model.split import fewest_services, node_count
from rot_net.network import units
from rot_net.network.faults import DISTRIBUTIONS, TRACED
from rot_net.prepare.compile import CompileOptions, compile_problem
from rot_net.prepare.config import RunConfig
from rot_net.prepare.versions import Partition
from rot_net.protocol.byzantine.liars import LIES
from rot_net.runtimes.run import solve

MOST_TRIES = 20


def _only(side: Side, stays: Mask) -> Side:
    """None of its edges may end at a node that goes."""
    columns: dict[str, Any] = {key: column[stays] for key in NODE_COLUMNS if (column := getattr(side, key)) is not None}
    names = [name for name, is_kept in zip(side.names, stays, strict=True) if is_kept]
    return replace(side, names=names, node=(np.cumsum(stays, dtype=np.int32) - 1)[side.node], **columns)


def _thinned(game: Game, random: np.random.Generator) -> Game:
    """Hubs stay."""
    sources, targets = (random.random(len(side.names)) > 0.2 for side in (game.sources, game.targets))
    sources[game.hubs_in(game.sources)] = True
    targets[game.hubs_in(game.targets)] = True
    left = game.on(sources[game.sources.node] & targets[game.targets.node] & (random.random(game.edge_count) > 0.1))
    return replace(
        left, sources=_only(left.sources, sources), targets=_only(left.targets, targets), budget=left.budget[targets]
    )


def _factors(count: int, random: np.random.Generator) -> Floats:
    """Half of them are 1."""
    return np.where(random.random(count) < 0.5, 1.0, 2.0 ** random.uniform(-1.5, 1.5, count))


def _moved(side: Side, random: np.random.Generator) -> Side:
    nodes = len(side.names)
    room = _factors(nodes, random)
    if curves := side.node_curves:
        side = side.with_curves(NodeCurves(*(column * _factors(nodes, random) for column in curves)))
    utility = side.utility * _factors(len(side.node), random)
    return replace(side, low=side.low * np.minimum(room, 1.0), high=side.high * room, utility=utility)


def _will_do(game: Game, may_have_no_plan: bool) -> bool:
    try:
        problem = compile_problem(game, CompileOptions())
        _ = problem.game.size
    except InputError:  # It is unbounded.
        return False
    return may_have_no_plan or problem.refusal is None


def variation(game: Game, random: np.random.Generator) -> Game:
    """It is a problem that a user could have given, though it may have no plan."""
    for _ in range(MOST_TRIES):
        varied = _thinned(game, random)
        factors = _factors(len(varied.budget), random) * (random.random(len(varied.budget)) > 0.2)
        budget, total, limit = varied.stated_attack()
        varied = varied.with_stated_attack(factors * budget, factors * total, limit)
        varied = replace(varied, sources=_moved(varied.sources, random), targets=_moved(varied.targets, random))
        if varied.edge_count and _will_do(varied, may_have_no_plan=random.random() < 0.1):
            return varied
    return game


def update_events(random: Random, games: list[Game], faults: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Half of them come during a fault, or just as it ends. Of the rest, many fall within a round or an audit."""
    events = []
    for game in games:
        at = random.uniform(0, random.choice([5, 40]))
        if faults and random.random() < 0.5:
            fault = random.choice(faults)
            begins, lasts = (units.duration(fault.get(key, "1s"), key) for key in ("at", "for"))
            at = begins + lasts * random.choice([0.0, random.random(), 1.0]) + random.choice([0.0, 0.03])
        events.append({"at": f"{at:.3f}s", "action": "update", "topology": game})
    return events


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
class SoakCase:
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
    networks: bool = False  # Problems have hubs, curves and minimums on edges, and some have a shortfall or privacy.
    updates: bool = False
    owners: bool = False  # Nodes share parties, which keep all their numbers. Some problems have no plan, or are whole.


def _now_and_then_generous(game: Game, seed: int) -> Game:
    """For one seed in three, most limits that do not bind stand for no limit."""
    if seed % 3 != 1:
        return game
    best = solve(game, RunConfig(method="auto"), Hooks())
    if best.status != Status.SOLVED:
        return game
    return with_generous_limits(game, best.amounts, Random(seed).choice([1e6, 1e9, 1e12, 1e15]), 0.8, seed)


def _has_shortfall(seed: int, mix: Mix) -> bool:
    return mix.networks and seed % 4 == 2 and not mix.owners


def _has_privacy(seed: int, mix: Mix) -> bool:
    """Not beside generous limits, on which the least noise can be worth a fortune."""
    return mix.networks and seed % 5 == 0 and seed % 3 != 1


def _games(seed: int, random: Random, mix: Mix) -> list[Game]:
    """The problem at the start, and that of each update."""
    game = mixed_game(seed, 4) if seed % 2 else random_game(seed, most_nodes=4, shaped=random.random() < 0.2)
    if mix.networks or (mix.owners and seed % 8 > 1):
        game = network_game(seed, shaped=random.random() < 0.2)
        game = with_other_attackers(game, seed) if seed % 3 == 1 else game
    games = [game]
    if mix.updates:
        varying = np.random.default_rng(seed)
        games = [variation(game, varying) for _ in range(random.randint(2, 4))]
    games = [_now_and_then_generous(one, seed) for one in games]
    if mix.owners:
        games = [with_higher_demands(one, seed) if seed % 4 == 2 else one for one in games]
        return [replace(with_random_owners(one, seed), whole=seed % 7 == 3 and not one.hubs) for one in games]
    return [with_higher_demands(one, seed) for one in games] if _has_shortfall(seed, mix) else games


def random_schedule(seed: int, mix: Mix) -> SoakCase:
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
    services = max(services, *map(fewest_services, games))
    options = CompileOptions(allow_shortfall=_has_shortfall(seed, mix))
    parts = [data for one in games for data in Partition.of(compile_problem(one, options), services, False).parts]
    links = list(dict.fromkeys((data.name, peer) for data in parts for peer in data.links))
    if not links:  # One party holds it all.
        return random_schedule(seed + 2**40, mix)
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
    config = RunConfig(
        runtime="virtual", services=None if mix.owners else services, seed=seed, pacing=pacing, on_lost=on_lost
    )
    config = replace(config, allow_shortfall=options.allow_shortfall)
    if _has_privacy(seed, mix):  # The noise is too small to move the value.
        config = replace(config, privacy=1e9, sensitivity=1.0, noise_seed=seed)
    return SoakCase(game, network, config, heals and not cutting, lies)
