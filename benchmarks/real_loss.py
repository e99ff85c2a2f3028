"""A `rot-net node` for each service, each on a host of its own, over real IP delay and loss."""

import re
import subprocess
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import NamedTuple

from benchmarks.harness import REPEATS, print_table
from benchmarks.internet import Conditions, Internet, NoNamespaces, internet
from benchmarks.network import negotiated
from rot_net.prepare.config import RunConfig

COMMAND = [sys.executable, "-m", "rot_net"]
LIMIT = 300  # seconds for one run
_ENDING = re.compile(r": (solved after|disputed|unreachable|not_converged|failed)")


class Run(NamedTuple):
    seconds: float  # from when the first source or target negotiates, until the last has ended
    connecting: float  # seconds before that, from when the last of them was running
    packets: int  # IP packets in both spans, the observer's included
    is_solved: bool


class _Moment(NamedTuple):
    time: float
    packets: int
    line: str


def _follow(node: "subprocess.Popen[str]", network: Internet) -> list[_Moment]:
    """Its log, up to its ending."""
    assert node.stdout is not None
    log = []
    for line in node.stdout:
        log.append(_Moment(perf_counter(), network.packets["sent"], line))
        if _ENDING.search(line):
            return log
    raise RuntimeError(f"{node.args!r} stopped before the run had ended")


def _measured(logs: list[list[_Moment]]) -> Run:
    running = max(log[0] for log in logs)
    start = min(moment for log in logs for moment in log if ": negotiating" in moment.line)
    end = max(log[-1] for log in logs)
    is_solved = all("solved after" in log[-1].line for log in logs)
    return Run(end.time - start.time, start.time - running.time, end.packets - running.packets, is_solved)


def _move_to_hosts(file: Path, network: Internet) -> None:
    text = re.sub(r'"([a-z][\w-]*):7000', lambda found: f'"{network.hosts[found[1]].ipv4}:7000', file.read_text())
    file.write_text(text.replace("/run/secrets/key", f"../keys/{file.stem}.secret"))


def run(deployed: Sequence[str], conditions: Conditions, flags: Sequence[str] = ()) -> Run:
    """`deployed` has the arguments of `deploy`."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        subprocess.run([*COMMAND, "deploy", *deployed, "--swarm", "--out", folder], check=True, capture_output=True)
        files = {file.stem: file for file in sorted(folder.glob("nodes/*.toml"))}
        network = stack.enter_context(internet(files, conditions))
        readers = stack.enter_context(ThreadPoolExecutor(len(files)))
        logs = []
        for name, file in files.items():
            _move_to_hosts(file, network)
            command = [*network.hosts[name].prefix, *COMMAND, "node", str(file), *flags]
            node = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
            stack.enter_context(node)
            stack.callback(node.kill)
            if not name.startswith(("observer", "attacker")):
                logs.append(readers.submit(_follow, node, network))
        return _measured([log.result(LIMIT) for log in logs])


def _row(label: str, conditions: Conditions, *flags: str) -> list[str]:
    seeds = range(REPEATS)
    runs = [run(["paper"], replace(conditions, seed=seed), flags) for seed in seeds]
    faults = {"delay": f"{conditions.delay}s", "loss": conditions.loss}
    predicted = median(
        negotiated("paper.toml", RunConfig(runtime="virtual", seed=seed), None, **faults).seconds for seed in seeds
    )
    seconds = median(one.seconds for one in runs)
    packets = median(one.packets for one in runs)
    solved = f"{sum(one.is_solved for one in runs)} of {len(runs)}"
    connecting = median(one.connecting for one in runs)
    times = f"{predicted:.1f} s", f"{seconds:.1f} s", f"{seconds / predicted:.1f}×", f"{connecting:.1f} s"
    return [label, *times, f"{packets:,}", solved]


def _rows() -> Iterator[list[str]]:
    yield _row("0", Conditions())
    yield _row("0, with `--no-datagrams`", Conditions(), "--no-datagrams")
    for loss in (0.02, 0.1, 0.3):
        yield _row(f"{loss:.0%}", Conditions(loss=loss))
    yield _row("2%, with UDP blocked", Conditions(loss=0.02, blocks_udp=True))
    yield _row("10%, with `--no-datagrams`", Conditions(loss=0.1), "--no-datagrams")


def real_loss() -> None:
    headers = ["real loss", "the emulator predicts", "negotiation", "ratio", "connecting", "IP packets", "solved"]
    try:
        print_table(headers, _rows())
    except NoNamespaces as error:
        print(f"Skipped: {error}. It needs root on Linux.")
