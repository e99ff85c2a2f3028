"""Runs each measurement in a fresh process, and prints tables."""

import json
import os
import subprocess
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from statistics import median
from time import CLOCK_BOOTTIME, clock_gettime, perf_counter
from typing import Any

import psutil

Figures = dict[str, Any]
REPEATS = 3


def peak_memory() -> float:
    """This process's largest resident size so far, in bytes. Linux only: ru_maxrss would count the parent's."""
    line = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return 1024.0 * int(line.split()[1])


def resident_memory() -> float:
    return float(psutil.Process().memory_info().rss)


def process_age() -> float:
    """Seconds since this process began. Linux only."""
    ticks = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[19])
    return clock_gettime(CLOCK_BOOTTIME) - ticks / os.sysconf("SC_CLK_TCK")


def fresh(job: Callable[..., Figures], *arguments: object, limit: float | None = None) -> Figures | None:
    """The job's figures from a new interpreter, or None if it was stopped `limit` seconds after it said "go"."""
    code = f"import json, {job.__module__} as m; print(json.dumps(m.{job.__name__}(*{arguments!r})))"
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as child:
        assert child.stdout is not None
        if limit is not None:
            child.stdout.readline()
        try:
            child.wait(limit)
        except subprocess.TimeoutExpired:
            child.kill()
            return None
        if child.returncode:
            raise RuntimeError(f"{job.__name__}{arguments} ended with status {child.returncode}")
        figures: Figures = json.loads(child.stdout.readlines()[-1])
    return figures


def typical(job: Callable[..., Figures], *arguments: object) -> Figures:
    """The run with the median `seconds`."""
    runs = sorted((fresh(job, *arguments) or {} for _ in range(REPEATS)), key=lambda run: run["seconds"])
    return runs[len(runs) // 2]


def command_seconds(*arguments: object, repeats: int = REPEATS, **environment: str) -> float:
    times = []
    for _ in range(repeats):
        started = perf_counter()
        command = [sys.executable, "-m", "rot_net", *map(str, arguments)]
        subprocess.run(command, capture_output=True, check=True, env=os.environ | environment)
        times.append(perf_counter() - started)
    return median(times)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, a row at a time."""
    print(f"\n| {' | '.join(headers)} |\n|{'---|' * len(headers)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
