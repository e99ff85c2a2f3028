"""The problems by name, and our own solve of them."""

from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks.harness import Figures, peak_memory, resident_memory
from rot_net.audit.result import Outcome
from rot_net.files.formats.topology import read_topology
from rot_net.files.text import Reading
from rot_net.hooks import Hooks
from rot_net.model.game import Game, Side
from rot_net.model.generate import generate
from rot_net.prepare.config import RunConfig
from rot_net.prepare.verifying import verify_asked
from rot_net.runtimes.run import solve

TOL = 1e-6


def _between(supply: np.ndarray, demand: np.ndarray, cost: np.ndarray) -> Game:
    supply = supply / supply.sum()
    demand = demand / demand.sum()
    source, target = (ends.ravel().astype(np.int32) for ends in np.indices(cost.shape))
    names = [str(place) for place in range(len(supply))]
    sides = Side(names, supply, supply, source, np.zeros(cost.size)), Side(names, demand, demand, target, -cost.ravel())
    return Game(*sides, np.zeros(len(demand)), minimize=True)


def game_named(name: str) -> Game:
    """A file, "gaussians", or FAMILY:EDGES, with ":honest" after it for no attacker."""
    if name.endswith(".toml"):
        return read_topology(name, Reading()).game
    if name == "gaussians":
        bins = np.arange(100.0)
        masses = [np.exp(-0.5 * ((bins - mean) / spread) ** 2) for mean, spread in ((20, 5), (60, 10))]
        return _between(masses[0], masses[1], (bins[:, None] - bins) ** 2)
    if name.endswith("dotmark"):
        masses = [np.loadtxt(file, delimiter=",").ravel() for file in sorted(Path(name).glob("*.csv"))]
        rows, columns = np.divmod(np.arange(len(masses[0])), round(len(masses[0]) ** 0.5))
        return _between(masses[0], masses[1], (rows[:, None] - rows) ** 2.0 + (columns[:, None] - columns) ** 2.0)
    family, edges, *honest = name.split(":")
    game = generate(family, int(float(edges)))
    return game.without_attack() if honest else game


def solved(game: Game, tol: float = TOL, method: str = "auto") -> Outcome:
    outcome = solve(game, RunConfig(method=method, tol=tol), Hooks())
    assert outcome.status == "solved", outcome.reason
    return outcome


def warm() -> None:
    """Load the libraries and the compiled kernels, which a timing of the solve alone leaves out."""
    for name in ("geographic:3e4", "capacitated:3e3"):
        solved(game_named(name), 1e-2, "splitting")
    for name in ("dense:1e4:honest", "geographic:4e4"):
        solved(game_named(name))


def ours(name: str, tol: float = TOL, repeats: int = 1) -> Figures:
    """The quickest of so many solves, each of a fresh copy of the problem."""
    warm()
    before = resident_memory()
    times = []
    peak = 0.0
    for _ in range(repeats):
        game = game_named(name)
        started = perf_counter()
        outcome = solved(game, tol)
        times.append(perf_counter() - started)
        peak = peak or peak_memory()  # of one solve
    figures = {"seconds": min(times), "rounds": outcome.rounds, "peak": peak, "edges": game.edge_count}
    assert verify_asked(game, outcome, None, allow_shortfall=False).ok
    return figures | {"growth": figures["peak"] - before, "method": outcome.options["method"], "value": outcome.value}
