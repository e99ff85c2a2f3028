"""The whole `rot-net solve` command, most of which is start-up, and its ratio to that of another checkout."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks.harness import print_table

CHECKOUT = Path(__file__).parent.parent
REPEATS = 7


def _seconds(checkout: Path, folder: str, *arguments: str) -> tuple[float, float]:
    """Elapsed time and CPU time. Bytecode is cached, as it is in an install."""
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve()), "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-m", "rot_net", *arguments]
    before = os.times()
    started = perf_counter()
    subprocess.run(command, cwd=folder, env=environment, capture_output=True, check=True)
    elapsed = perf_counter() - started
    after = os.times()
    return elapsed, after.children_user + after.children_system - before.children_user - before.children_system


def _row(label: str, problem: str, checkouts: list[Path], folder: str) -> list[str]:
    """The checkouts take turns, so that other load falls on both. The first turn only fills the caches."""
    turns = [[_seconds(checkout, folder, "solve", problem) for checkout in checkouts] for _ in range(1 + REPEATS)]
    ours, *baselines = np.median(turns[1:], axis=0)
    cells = [f"`rot-net solve` on {label}", f"{ours[0]:.2f} s; {ours[1]:.2f} s"]
    for baseline in baselines:
        ratio = ours / baseline
        cells += [f"{baseline[0]:.2f} s; {baseline[1]:.2f} s", f"{ratio[0]:.2f}×; {ratio[1]:.2f}×"]
    return cells


def startup(baseline: Path | None) -> None:
    if baseline and not (baseline / "rot_net").is_dir():
        sys.exit(f"--baseline: {baseline} has no folder rot_net. Give the root of a checkout.")
    checkouts = [CHECKOUT, baseline] if baseline else [CHECKOUT]
    headers = ["command", "elapsed; CPU", *(["baseline", "ratio"] if baseline else [])]
    problems = {"cannery": "cannery", "geographic:1e5": "geographic.toml"}
    with tempfile.TemporaryDirectory() as folder:
        _seconds(CHECKOUT, folder, "generate", "geographic", "--edges", "1e5")
        print_table(headers, (_row(label, problem, checkouts, folder) for label, problem in problems.items()))
