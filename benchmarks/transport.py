"""What loss and the defences cost, on the simulated clock, and the emulator's speed beside format 1's release."""

import io
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any
from unittest.mock import patch

from benchmarks.harness import print_table, typical
from benchmarks.network import negotiated, paper_round
from rot_net.prepare.config import RunConfig

RELEASE = "03d7c10"
_THROUGHPUT = """
import time, rot_net
runs = []
for _ in range(5):
    started = time.perf_counter()
    result = rot_net.negotiate("thirty", runtime="virtual", delay="20ms", jitter="5ms")
    runs.append(time.perf_counter() - started)
print(result.messages["sent"], min(runs))
"""


def _medians(name: str, seeds: int, loss: float, delay: str = "20ms", jitter: str = "5ms") -> tuple[float, float]:
    """Packets, and simulated seconds."""
    network: dict[str, Any] = {"delay": delay, "jitter": jitter, "loss": loss}
    runs = [negotiated(name, RunConfig(runtime="virtual", seed=seed), **network) for seed in range(seeds)]
    return median(run.messages["sent"] for run in runs), median(run.seconds for run in runs)


def _simulated_rows(seeds: int) -> Iterator[list[str]]:
    names = ("paper.toml", "thirty.toml")
    clean = [_medians(name, seeds, 0.0) for name in names]
    for loss in (0.01, 0.1, 0.3):
        lossy = [_medians(name, seeds, loss) for name in names]
        ratios = [(one[0] / base[0], one[1] / base[1]) for one, base in zip(lossy, clean, strict=True)]
        yield [
            f"cost at {loss:.0%} loss, `paper` and `thirty`",
            " and ".join(f"{packets * time:.2f}" for packets, time in ratios),
        ]
    yield ["time alone at 30%", " and ".join(f"{time:.1f}×" for _, time in ratios)]
    fast = [_medians("paper.toml", seeds, loss, delay="1ms", jitter="0ms")[1] for loss in (0.0, 0.3)]
    yield ["the same on `paper` at a delay of 1 ms", f"{fast[1] / fast[0]:.1f}×"]
    sent = [
        negotiated(
            "sparse:1e5", RunConfig(runtime="virtual", tol=1e-4), delay="20ms", rate="10mbit", loss=loss
        ).messages["bytes"]
        for loss in (0, 0.1)
    ]
    yield [
        "bytes at 10% loss against none: sparse, 10⁵ edges, 20 ms, 10mbit, `--tol 1e-4`",
        f"{sent[1] / sent[0]:.2f}×",
    ]
    links: dict[str, dict[str, Any]] = {"a steady 20 ms with no loss": {}, "20 ms and 2kbit": {"rate": "2kbit"}}
    for what, network in links.items():
        run = negotiated("paper.toml", RunConfig(runtime="virtual"), delay="20ms", **network)
        yield [f"`paper` at {what}", f"{run.seconds:.3g} s, {run.messages['sent']:,} packets"]


def _throughput(folder: Path) -> tuple[float, float]:
    done = subprocess.run([sys.executable, "-c", _THROUGHPUT], cwd=folder, capture_output=True, check=True)
    packets, seconds = map(float, done.stdout.split())
    return packets / seconds, seconds


def _defences(name: str) -> str:
    """The usual run against one with no record, and with the checks on what neighbours say taken out."""
    unchecked: dict[str, Callable[..., object]] = {
        "rot_net.protocol.negotiation.negotiator.fault_in": lambda *_: None,
        "rot_net.protocol.negotiation.negotiator.check_sums": lambda _peer, _kind, sums: sums,
        "rot_net.protocol.negotiation.driver.within": lambda *_: True,
        "rot_net.protocol.negotiation.messages.within": lambda *_: True,
        "rot_net.audit.exchange.Statement.objection": lambda *_: None,
    }
    runs: dict[bool, list[tuple[int, int, float]]] = {True: [], False: []}
    for defended in (True, False) * 9:
        with ExitStack() as patches:
            for target, replacement in () if defended else unchecked.items():
                patches.enter_context(patch(target, replacement))
            started = perf_counter()
            config = RunConfig(runtime="virtual", holds_topology=defended)
            run = negotiated(name, config, delay="20ms", jitter="5ms")
            runs[defended].append((run.rounds, run.messages["sent"], perf_counter() - started))
    return ", ".join(f"{ours / bare:.2f}×" for ours, bare in zip(min(runs[True]), min(runs[False]), strict=True))


def _wall_clock_rows() -> Iterator[list[str]]:
    paper = typical(paper_round)
    ratio = f"{paper['seconds'] / paper['bare']:.1f}× bare pyzmq's {1e3 * paper['bare']:.2f} ms"
    yield ["a round of `paper` in nine processes", f"{1e3 * paper['seconds']:.2f} ms, {ratio}"]
    yield ["a small service's memory", f"{paper['memory'] / 1e6:.0f} MB"]
    for name in ("paper", "thirty"):
        yield [f"the defences against liars on `{name}`: rounds, packets, time", _defences(f"{name}.toml")]
    root = Path(__file__).parent.parent
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", RELEASE], cwd=root, capture_output=True)
        if archive.returncode:
            return
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder)
        now = _throughput(root)
        then = _throughput(Path(folder))
    yield ["virtual packets a second on `thirty` with no loss", f"{now[0]:,.0f}, {now[0] / then[0]:.2f}× {RELEASE}'s"]
    yield ["that whole run", f"{now[1]:.2f} s, {now[1] / then[1]:.2f}× {RELEASE}'s time"]


def transport(quick: bool) -> None:
    print_table(["what", "measured"], _simulated_rows(1 if quick else 7))
    print_table(["by the wall clock", "measured"], _wall_clock_rows())
