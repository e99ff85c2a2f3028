"""`solve` beside Clarabel, SCS and POT, on the same problems and to the same audited gap."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter

import numpy as np
from rot_net.audit.central import Answer, Auditor

from benchmarks.harness import Figures, command_seconds, fresh, peak_memory, print_table, resident_memory, typical
from rot_net.audit.result import Outcome
from rot_net.files.results import write_result
from rot_net.files.text import Reading
from rot_net.files.topology import Topology, read_topology
from rot_net.files.writer import write_topology
from rot_net.launch.run import solve
from rot_net.model.game import Game, Side
from rot_net.model.generate import generate
from rot_net.model.settings import Settings
from rot_net.service.hooks import Hooks

GENERATED = {"sparse:1e5": 1e-4, "sparse:1e6": 1e-4, "dense:1e6": 1e-4}
PUBLIC = {"capa-attacked.toml": 1e-6, "allegheny-attacked.toml": 1e-6, "dotmark": 1e-6}


def game_named(name: str) -> Game:
    if name.endswith(".toml"):
        return read_topology(name, Reading()).game
    if not name.endswith("dotmark"):
        family, edges = name.split(":")
        return generate(family, int(float(edges)))
    masses = [np.loadtxt(file, delimiter=",").ravel() for file in sorted(Path(name).glob("*.csv"))]
    supply, demand = (mass / mass.sum() for mass in masses)
    source, target = (ends.ravel().astype(np.int32) for ends in np.indices((len(supply), len(demand))))
    side = round(len(supply) ** 0.5)
    cost = (source // side - target // side) ** 2.0 + (source % side - target % side) ** 2.0
    names = [str(pixel) for pixel in range(len(supply))]
    sides = Side(names, supply, supply, source, 0 * cost), Side(names, demand, demand, target, -cost)
    return Game(*sides, np.zeros(len(demand)), minimize=True)


def solved(game: Game, tol: float) -> Outcome:
    outcome = solve(game, "auto", Settings(tol=tol), Hooks())
    assert outcome.status == "solved", outcome.reason
    return outcome


def warm(honest: bool = False) -> None:
    """Load the libraries and the compiled kernels, which a timing of the solve alone leaves out."""
    import scipy.sparse.csgraph  # noqa: F401

    game = generate("dense", 22_000)
    solved(game.without_attack() if honest else game, 1e-2)


def ours(name: str, tol: float) -> Figures:
    warm(honest=name.endswith("dotmark"))
    before = resident_memory()
    game = game_named(name)
    started = perf_counter()
    outcome = solved(game, tol)
    seconds, peak = perf_counter() - started, peak_memory()
    return {
        "seconds": seconds,
        "rounds": outcome.rounds,
        "peak": peak,
        "growth": peak - before,
        "edges": game.edge_count,
    }


def _scs_answer(game: Game, tol: float) -> Answer:
    import scs

    from rot_net.solvers.conic import Program

    program = Program(game)
    cone = {"z": program.cone_rows["zero"], "l": program.cone_rows["nonnegative"], "q": program.second_order}
    found = scs.solve({"A": program.A, "b": program.b, "c": program.q}, cone, eps_abs=tol, eps_rel=tol, verbose=False)
    return program.answer(found["x"], found["y"], found["info"]["iter"])


def peer(solver: str, name: str, tol: float, own_tol: float) -> Figures:
    """Building the conic program and solving it. The audit afterwards is not timed."""
    from rot_net.solvers.conic import clarabel_answer

    game = game_named(name)
    _ = game.size
    print("go", flush=True)
    started = perf_counter()
    answer = (clarabel_answer if solver == "Clarabel" else _scs_answer)(game, own_tol)
    figures = {"seconds": perf_counter() - started, "rounds": answer.rounds, "peak": peak_memory()}
    return figures | {"passed": Auditor(game).judge(answer)[0].merit <= tol}


def pot(name: str) -> Figures:
    from ot import emd

    game = game_named(name)
    cost = -game.targets.utility.reshape(len(game.sources.names), -1)
    started = perf_counter()
    emd(game.sources.high, game.targets.high, cost, numItermax=10**9)
    return {"seconds": perf_counter() - started, "peak": peak_memory()}


def _best_effort(solver: str, name: str, tol: float, limit: float) -> Figures | None:
    """Tighten the peer's own tolerance until its answer passes the audit. Only that last run counts."""
    for step in range(6):
        run = fresh(peer, solver, name, tol, tol / 10**step, limit=limit)
        if run is None or run["passed"]:
            return run
    raise RuntimeError(f"{solver} never passed the audit on {name}")


def _said(run: Figures | None, limit: float) -> str:
    if run is None:
        return f"over {limit:.0f} s"
    rounds = f", {run['rounds']:,} rounds" if run.get("rounds") else ""
    return f"{run['seconds']:.3g} s{rounds}, {run['peak'] / 1e6:,.0f} MB"


def _command_times(name: str, tol: float) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(name) if name.endswith(".toml") else Path(folder) / "problem.toml"
        if not name.endswith(".toml"):
            write_topology(file, Topology(game_named(name)), overwrite=False)
        whole = command_seconds("solve", file, "--tol", tol)
        first = command_seconds("solve", file, "--tol", tol, repeats=1, NUMBA_CACHE_DIR=f"{folder}/cache")
    return [f"{whole:.2g} s", f"{first:.2g} s"]


def _comparisons(public: Path | None, limit: float) -> Iterator[list[str]]:
    for name, tol in (
        GENERATED | ({str(public / name): tol for name, tol in PUBLIC.items()} if public else {})
    ).items():
        own = typical(ours, name, tol)
        if name.endswith("dotmark"):
            other = typical(pot, name)
            peers, ratio = [f"POT: {_said(other, limit)}", ""], f"{own['seconds'] / other['seconds']:.1f}× slower"
        else:
            runs = [_best_effort(solver, name, tol, limit) for solver in ("Clarabel", "SCS")]
            quickest = min(run["seconds"] if run else limit for run in runs)
            peers, ratio = (
                [_said(run, limit) for run in runs],
                f"{'' if any(runs) else 'over '}{quickest / own['seconds']:.0f}×",
            )
        yield [Path(name).stem, f"{tol:.0e}", _said(own, limit), *peers, ratio, *_command_times(name, tol)]


def compare(public: Path | None, limit: float) -> None:
    headers = ["problem", "gap", "rot_net", "Clarabel", "SCS", "ratio", "whole command", "first run"]
    print_table(headers, _comparisons(public, limit))
    if public is None:
        print("The public problems were left out: give their folder with --public or PUBLIC.")


def files(name: str) -> Figures:
    from rot_net.report.html import write_report

    warm()
    with tempfile.TemporaryDirectory() as folder:
        write_topology(Path(folder) / "problem.toml", Topology(game_named(name)), overwrite=False)
        times = [perf_counter()]
        game = game_named(f"{folder}/problem.toml")
        times.append(perf_counter())
        outcome = solved(game, 1e-4)
        times.append(perf_counter())
        write_result(Path(folder), outcome)
        write_report(Path(folder), outcome)
        times.append(perf_counter())
    return dict(zip(("read", "seconds", "write"), np.diff(times).tolist(), strict=True))


def growth() -> None:
    runs = (typical(ours, f"sparse:1e{power}", 1e-4) for power in (5, 6, 7))
    rows = (
        [f"{run['edges']:,}", f"{run['seconds']:.3g} s", run["rounds"], f"{1e6 * run['seconds'] / run['edges']:.2f} µs",
         f"{run['growth'] / run['edges']:.0f}"]
        for run in runs
    )  # fmt: skip
    print_table(["sparse edges", "time", "rounds", "time an edge", "bytes an edge"], rows)
    run = typical(files, "sparse:1e6")
    row = ["sparse:1e6", *(f"{run[key]:.2f} s" for key in ("read", "seconds", "write"))]
    print_table(["problem", "read its files", "solve", "write result, plan and report"], [row])
