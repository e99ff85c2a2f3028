"""Chains, grids and plans over time: `solve` beside each of its methods, its growth, and a negotiation's rounds."""

import re
import resource
import subprocess
import sys
from collections.abc import Iterator
from dataclasses import replace
from math import ceil
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.harness import print_table
from rot_net.files.formats.topology import Topology
from rot_net.hooks import Hooks
from rot_net.jit import Floats, Ints
from rot_net.model.game import Game, Hubs, Side
from rot_net.model.node_curves import NodeCurves
from rot_net.prepare.config import RunConfig
from rot_net.problem import Problem
from rot_net.runtimes.run import negotiate

METHODS = ("conic", "splitting")
MOST_RATIO = 1.5  # A method is stopped once it has taken this many times as long as the default.


def _network(supply: Floats, demand: Floats, hubs: int, tails: Ints, heads: Ints, cost: Floats) -> Game:
    """Hubs are numbered after the sources in `tails`, and after the targets in `heads`."""
    names = [f"hub{hub}" for hub in range(hubs)]
    zeros = np.zeros(hubs)
    unlimited = np.full(hubs, np.inf)
    sources = Side(
        names=[f"source{node}" for node in range(len(supply))] + names,
        low=np.zeros(len(supply) + hubs),
        high=np.append(supply, unlimited),
        node=tails.astype(np.int32),
        utility=np.zeros(len(cost)),
    )
    targets = Side(
        names=[f"target{node}" for node in range(len(demand))] + names,
        low=np.append(demand, zeros),
        high=np.append(demand, unlimited),
        node=heads.astype(np.int32),
        utility=-cost.astype(np.float64),
    )
    bounds = Hubs(zeros, unlimited, zeros, zeros) if hubs else None
    return Game(sources, targets, np.zeros(len(demand) + hubs), minimize=True, hubs=bounds)


def chain(hubs: int, forward: float = -1.0, back: float = 2.0) -> Game:
    """Hubs in a row with edges both ways, from a source at one end to a target at the other."""
    hub = 1 + np.arange(hubs)
    tails = np.concatenate([[0, hubs], hub[:-1], hub[1:]])
    heads = np.concatenate([[1, 0], hub[1:], hub[:-1]])
    cost = np.concatenate([[1.0, 1.0], np.full(hubs - 1, forward), np.full(hubs - 1, back)])
    return _network(np.array([10.0]), np.array([10.0]), hubs, tails, heads, cost)


def days(count: int, sites: int = 1) -> Game:
    """Each site makes, stores and sells on each day. Its store may also send to the next site's, overnight."""
    random = np.random.default_rng(0)
    node = np.arange(count * sites)
    store = len(node) + node
    kept = store[:-sites]
    sent = kept[kept % sites < sites - 1]
    tails = np.concatenate([node, store, node, kept, sent])
    heads = np.concatenate([store, node, node, kept + sites, sent + sites + 1])
    cost = np.append(
        random.integers(5, 14, len(node)), np.repeat([1, 14, 0.1, 0.5], [len(node), len(node), len(kept), len(sent)])
    )
    demand = np.rint(80 - 38 * np.cos(node // sites / 15))
    return _network(np.full(len(node), 120.0), demand, len(node), tails, heads, cost)


def grid(side: int) -> Game:
    """A square of hubs with edges both ways, sources along one side, and targets along the other."""
    random = np.random.default_rng(0)
    hub = side + np.arange(side * side).reshape(side, side)
    first = np.append(hub[:-1], hub[:, :-1])
    second = np.append(hub[1:], hub[:, 1:])
    tails = np.concatenate([np.arange(side), hub[-1], first, second])
    heads = np.concatenate([hub[0], np.arange(side), second, first])
    demand = random.integers(5, 15, side).astype(np.float64)
    return _network(np.full(side, 15.0), demand, side * side, tails, heads, random.uniform(1, 10, len(tails)))


def shelf_life(count: int) -> Game:
    """A plan over time with no hubs: what is made on a day is sold on it, or on one of the next three."""
    random = np.random.default_rng(0)
    made, wait = (column.ravel() for column in np.indices((count, 4)))
    in_time = made + wait < count
    cost = random.uniform(5, 14, count)[made] + 0.1 * wait
    demand = np.rint(80 - 38 * np.cos(np.arange(count) / 15))
    return _network(np.full(count, 120.0), demand, 0, made[in_time], (made + wait)[in_time], cost[in_time])


def lattice(side: int) -> Game:
    """A grid with no hubs: each square is a target, and its four corners are its sources."""
    random = np.random.default_rng(0)
    row, column, down, across = (index.ravel() for index in np.indices((side, side, 2, 2)))
    tails = (row + down) * (side + 1) + column + across
    supply = np.full((side + 1) ** 2, 10.0)
    return _network(
        supply, random.uniform(8, 11, side * side), 0, tails, row * side + column, random.uniform(1, 10, len(tails))
    )


def attacked(game: Game) -> Game:
    """Every third target has an attacker."""
    budget = np.zeros(len(game.budget))
    budget[: len(budget) - game.hub_count : 3] = 4.0
    return replace(game, budget=budget)


def curved(game: Game) -> Game:
    """Each source's cost has a quadratic term."""
    curvature = np.full(len(game.sources.names), 0.05)
    curvature[game.hubs_in(game.sources)] = 0.0
    flat = np.zeros(len(curvature))
    return replace(game, sources=game.sources.with_curves(NodeCurves(flat, curvature, flat)))


def _saved(game: Game, folder: Path) -> Path:
    file = folder / "problem.toml"
    Problem._of(Topology(game)).save(file)
    return file


def _cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _command(*arguments: object, limit: float | None = None) -> tuple[float, str]:
    """The CPU seconds of a whole command, and its output. It is killed at `limit` of them, rounded up."""

    def set_limit() -> None:
        if limit is not None:
            resource.setrlimit(resource.RLIMIT_CPU, (ceil(limit), ceil(limit)))

    before = _cpu_seconds()
    command = [sys.executable, "-m", "rot_net", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False, preexec_fn=set_limit)
    return _cpu_seconds() - before, done.stdout if done.returncode == 0 else ""


def _solved(file: Path) -> tuple[float, str]:
    """The default's seconds, and the method that it ended with."""
    seconds, summary = _command("solve", file)
    method = re.search(r"\b(simplex|highs|newton|conic|splitting)\b", summary)
    assert method, f"solve failed on {file}"
    return seconds, method[0]


def _method_rows(folder: Path) -> Iterator[list[object]]:
    games = {
        "500 days, attacked": attacked(days(500)),
        "10,000 days, attacked": attacked(days(10_000)),
        "2,000 days, curves": curved(days(2000)),
        "200 days at 10 sites, attacked": attacked(days(200, 10)),
        "10,000 days": days(10_000),
        "shelf life, 2,000 days, attacked": attacked(shelf_life(2000)),
        "shelf life, 20,000 days, attacked": attacked(shelf_life(20_000)),
        "chain of 300, attacked": attacked(chain(300)),
        "chain of 10,000, attacked": attacked(chain(10_000)),
        "30×30 grid, attacked": attacked(grid(30)),
        "70×70 grid, curves": curved(grid(70)),
        "70×70 grid": grid(70),
        "70×70 lattice, attacked": attacked(lattice(70)),
        "130×130 lattice, curves": curved(lattice(130)),
    }
    for name, game in games.items():
        file = _saved(game, folder)
        default, method = _solved(file)
        runs = [_command("solve", file, "--method", other, limit=MOST_RATIO * default) for other in METHODS]
        cells = [f"{seconds:.1f} s" if summary else f"over {seconds:.0f} s" for seconds, summary in runs]
        best = min([default, *(seconds for seconds, summary in runs if summary)])
        yield [name, f"{game.edge_count:,}", method, f"{default:.1f} s", *cells, f"{default / best:.1f}×"]


def _growth_rows(folder: Path) -> Iterator[list[object]]:
    for forward, back in ((-1, 2), (2, -1), (1, 1)):
        short, long = (_solved(_saved(chain(hubs, forward, back), folder))[0] for hubs in (3000, 30_000))
        yield [f"{forward} forward, {back} back", f"{short:.1f} s", f"{long:.1f} s", f"{long / short:.1f}×"]


def _round_rows() -> Iterator[list[object]]:
    families = {
        "chain of 10, 30 and 100 hubs": map(chain, (10, 30, 100)),
        "50, 500 and 2,000 days": map(days, (50, 500, 2000)),
        "shelf life, 50, 500 and 2,000 days": map(shelf_life, (50, 500, 2000)),
        "grid of side 5, 10 and 30": map(grid, (5, 10, 30)),
        "lattice of side 10, 30 and 70": map(lattice, (10, 30, 70)),
    }
    config = RunConfig(runtime="virtual", services=4)
    for name, games in families.items():
        outcomes = [negotiate(Topology(attacked(game)), config, Hooks()) for game in games]
        yield [name, *(f"{one.rounds:,}" if one.status == "solved" else one.status for one in outcomes)]


def long_networks() -> None:
    with TemporaryDirectory() as name:
        folder = Path(name)
        file = _saved(attacked(shelf_life(20_000)), folder)
        for method in ("auto", "splitting"):  # These fill the compile cache.
            _command("solve", file, "--method", method)
        headers = ["problem", "edges", "default's method", "default", *METHODS, "default over the best"]
        print_table(headers, _method_rows(folder))
        print_table(["chain's costs", "3,000 hubs", "30,000 hubs", "ratio"], _growth_rows(folder))
    print_table(["attacked, negotiated", "rounds: small", "medium", "large"], _round_rows())
