"""Hubs and curves: the time beside LEMON, OR-Tools and Clarabel, and the rounds that a negotiation takes."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import perf_counter
from timeit import repeat

import numpy as np

from benchmarks.flow_peers import lemon, or_tools, read_flow
from benchmarks.harness import print_table
from rot_net import api
from rot_net.files.formats.topology import Topology, read_topology
from rot_net.files.text import Reading
from rot_net.hooks import Hooks
from rot_net.model.game import Game
from rot_net.model.generate import generate
from rot_net.prepare.config import RunConfig
from rot_net.problem import load
from rot_net.runtimes.run import negotiate, solve

EDGES_OF_5000_SHOPS = 20_800


def _seconds(game: Game, method: str) -> float:
    started = perf_counter()
    outcome = solve(game, RunConfig(method=method), Hooks())
    assert outcome.status == "solved", (method, outcome.reason)
    return perf_counter() - started


def _rounds(public: Path | None) -> Iterator[list[object]]:
    depots = generate("depots", EDGES_OF_5000_SHOPS)
    assert depots.hubs is not None
    unlimited = replace(depots, hubs=depots.hubs._replace(high=np.full(depots.hub_count, np.inf)))
    games = [("depots, 5,000 shops", depots, 700), ("the same, with no limits", unlimited, 700)]
    games.append(("fair", read_topology("fair", Reading()).game, 80))
    if public:
        games.append(("new-england", read_topology(public / "networks/new-england.toml", Reading()).game, 60))
    for name, game, target in games:
        outcome = negotiate(Topology(game), RunConfig(runtime="virtual"), Hooks())
        yield [name, outcome.status, outcome.rounds, target]


def _quickest(work: Callable[[], object]) -> float:
    return min(repeat(work, number=1, repeat=5))


def _netgen_rows(public: Path) -> Iterator[list[object]]:
    for name in ("netgen101", "netgen126"):
        file = public / f"networks/{name}.min"
        problem = load(file)
        flow = read_flow(file)
        assert api.solve(problem).value == lemon(flow) == or_tools(flow)
        ours = _quickest(partial(api.solve, problem))
        peers = [_quickest(partial(peer, flow)) for peer in (lemon, or_tools)]
        yield [name, *(f"{seconds:.2g} s" for seconds in (ours, *peers)), f"{ours / min(peers):.1f}×", "2×"]


def networks(public: Path | None) -> None:
    print_table(["problem", "status", "rounds", "target"], _rounds(public))
    if public:
        print_table(["problem", "rot_net", "LEMON", "OR-Tools", "ratio", "target"], _netgen_rows(public))
    game = generate("depots", 100_000)
    ours = min(_seconds(game, "auto") for _ in range(3))
    clarabel = _seconds(game, "conic")
    row = ["depots:1e5", f"{ours:.3g} s", f"{clarabel:.3g} s", f"{clarabel / ours:.0f}×", "15×"]
    print_table(["problem", "rot_net", "Clarabel", "lead", "target"], [row])
