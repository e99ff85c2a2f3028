"""`solve` beside the central solvers, at the default tolerance; how it grows; and a first run."""

import tempfile
from functools import cache
from itertools import pairwise
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks import peers
from benchmarks.harness import Figures, command_seconds, fresh, print_table
from benchmarks.problems import TOL, game_named, ours, solved, warm
from rot_net.files.formats.results import write_result
from rot_net.files.formats.topology import Topology
from rot_net.files.formats.writer import write_topology
from rot_net.model.generate import FAMILIES as ALL_FAMILIES

FAMILIES = [family for family in ALL_FAMILIES if family != "depots"]  # That one is in networks.py.


def _best_effort(solver: str, name: str, limit: float) -> Figures | str:
    """Tighten the peer's own tolerance until its answer passes the audit. Only that last run counts."""
    for step in range(4):
        run = fresh(peers.conic, solver, name, TOL / 10**step, limit=limit)
        if run is None or run["passed"]:
            return run or f"over {limit:.0f} s"
    return "never passed"


def _as_file(name: str, folder: Path) -> str:
    if name.endswith(".toml"):
        return name
    file = folder / f"{name.partition(':')[0]}.toml"
    write_topology(file, Topology(game_named(name)))
    return str(file)


def _quickest_peer(file: str, limit: float) -> tuple[str, Figures] | None:
    """A peer is stopped once it can no longer be the quickest."""
    quickest = None
    for solver in ("Clarabel", "QOCO", "SCS"):
        run = _best_effort(solver, file, limit)
        if not isinstance(run, str) and run["seconds"] < limit:
            quickest = solver, run
            limit = run["seconds"]
    return quickest


def _attacked_row(file: str, limit: float) -> list[str]:
    """Each time is that of one run in a fresh process, for us as for the peer."""
    quickest = _quickest_peer(file, limit)
    own = (fresh(ours, file) or {})["seconds"]
    command = command_seconds("solve", file, repeats=1)
    if quickest is None:
        return [Path(file).stem, "none in time", f"{own:.2g} s", "–", "–", f"{command:.2g} s", "–", "–"]
    solver, peer = quickest
    alone = [f"{own:.2g} s", f"{peer['seconds']:.2g} s", f"{peer['seconds'] / own:.0f}×"]
    whole = [f"{command:.2g} s", f"{peer['whole']:.2g} s", f"{peer['whole'] / command:.1f}×"]
    return [Path(file).stem, solver, *alone, *whole]


def attacked(public: Path | None, limit: float, quick: bool) -> None:
    names = ["geographic:1e5"] if quick else ["geographic:1e5", "clustered:1e5", "sparse:1e5"]
    if public:
        names += [str(public / f"{name}-attacked.toml") for name in ("allegheny", "capa")]
    headers = ["problem", "quickest peer", "solve alone: ours", "peer", "lead", "whole command: ours", "peer", "lead"]
    with tempfile.TemporaryDirectory() as folder:
        print_table(headers, (_attacked_row(_as_file(name, Path(folder)), limit) for name in names))
    if public is None:
        print("The public problems were left out: give their folder with --public or PUBLIC.")


def _repeats(name: str) -> int:
    if "1e6" in name:
        return 3
    return 5 if "1e5" in name or "dotmark" in name else 25


@cache
def _own(name: str) -> Figures:
    return fresh(ours, name, TOL, _repeats(name)) or {}


def _beside_exact(name: str) -> str:
    """A peer is stopped once it can no longer be the quickest of all."""
    own = _own(name)
    times: dict[str, float] = {}
    for solver in ("POT",) if ":" not in name else ("POT", "OR-Tools", "HiGHS")["capacitated" in name :]:
        limit = _repeats(name) * 1.3 * min([own["seconds"], *times.values()]) + 0.5
        if run := fresh(peers.exact, solver, name, _repeats(name), limit=limit):
            assert np.isclose(run["value"], own["value"], rtol=1e-5), (solver, name, run, own)
            times[solver] = run["seconds"]
    if not times:
        return f"{own['seconds']:.2g} s, ahead of all"
    quickest = min(times, key=times.__getitem__)
    return f"{own['seconds']:.2g} s, {own['seconds'] / times[quickest]:.1f}× {quickest}"


def honest(public: Path | None, quick: bool) -> None:
    sizes = ("1e4",) if quick else ("1e4", "1e5", "1e6")
    rows = ([family, *(_beside_exact(f"{family}:{size}:honest") for size in sizes)] for family in FAMILIES)
    print_table(["no attacker", *(f"{size} edges" for size in sizes)], rows)
    others = ["gaussians", *([str(public / "dotmark")] if public and not quick else [])]
    print_table(["no attacker", "rot_net"], ([Path(name).name, _beside_exact(name)] for name in others))


def _growth_row(family: str, sizes: tuple[str, ...]) -> list[str]:
    runs = [_own(f"{family}:{size}") for size in sizes]
    ratio = max(larger["seconds"] / smaller["seconds"] for smaller, larger in pairwise(runs))
    cells = [
        f"{run['seconds']:.2g} s, {run['rounds']:,} rounds" if run["rounds"] else f"{run['seconds']:.2g} s, simplex"
        for run in runs
    ]
    return [family, *cells, f"{ratio:.0f}×", f"{runs[-1]['growth'] / runs[-1]['edges']:.0f}"]


def growth(quick: bool) -> None:
    sizes = ("1e4", "1e5") if quick else ("1e4", "1e5", "1e6")
    headers = ["family", *(f"{size} edges" for size in sizes), "most for ten times the edges", "bytes an edge"]
    print_table(headers, (_growth_row(family, sizes) for family in FAMILIES[: 1 if quick else None]))


def files(name: str) -> Figures:
    from rot_net.report.html import write_report
    from rot_net.report.saving import write_workbook

    warm()
    with tempfile.TemporaryDirectory() as folder:
        write_topology(Path(folder) / "problem.toml", Topology(game_named(name)))
        times = [perf_counter()]
        game = game_named(f"{folder}/problem.toml")
        times.append(perf_counter())
        outcome = solved(game, 1e-4)
        times.append(perf_counter())
        for write in (write_result, write_report, write_workbook):
            write(Path(folder), outcome)
        times.append(perf_counter())
    return dict(zip(("read", "solve", "seconds"), np.diff(times).tolist(), strict=True))


def _first_run(problem: Path) -> list[str]:
    """With nothing compiled, and then again."""
    pairs = []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as folder:
            pairs.append([command_seconds("solve", problem, repeats=1, NUMBA_CACHE_DIR=folder) for _ in range(2)])
    first, second = np.median(pairs, axis=0)
    return [
        f"`rot-net solve {problem.stem}`: first run; second",
        f"{first:.1f} s; {second:.1f} s: {first / second:.1f}×",
    ]


def commands(public: Path | None) -> None:
    rows = [
        [f"`rot-net {' '.join(words)}`", f"{command_seconds(*words):.2f} s"]
        for words in (["--help"], ["solve", "paper"], ["solve", "cannery"])
    ]
    rows += [_first_run(public / f"{name}-attacked.toml") for name in ("capa", "allegheny")] if public else []
    run = fresh(files, "sparse:1e6") or {}
    rows.append(
        ["sparse:1e6: reading its files; shadow prices and `--out`", f"{run['read']:.1f} s; {run['seconds']:.1f} s"]
    )
    print_table(["what", "measured"], rows)
