"""What the network costs: `run` beside `solve`, a round beside bare ZeroMQ, many services, and pacing."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from statistics import median
from time import perf_counter
from typing import Any

import psutil

from benchmarks import bare
from benchmarks.harness import Figures, fresh, peak_memory, print_table
from benchmarks.problems import game_named, ours
from rot_net.audit.result import Outcome, Row
from rot_net.files.formats.topology import Topology
from rot_net.hooks import Hooks
from rot_net.model.split import node_count
from rot_net.network.scenario import read_scenario
from rot_net.prepare.config import RunConfig
from rot_net.runtimes.run import negotiate

LONG_RUN = RunConfig(tol=1e-300, max_rounds=300)


def negotiated(name: str, config: RunConfig, hooks: Hooks | None = None, **network: Any) -> Outcome:
    return negotiate(Topology(game_named(name), read_scenario(network)), config, hooks or Hooks())


def run(name: str, runtime: str, services: int | None, tol: float) -> Figures:
    game = game_named(name)
    started = perf_counter()
    config = RunConfig(runtime=runtime, services=services or node_count(game), tol=tol)
    outcome = negotiate(Topology(game), config, Hooks())
    assert outcome.status == "solved", outcome.reason
    figures = {"seconds": outcome.seconds, "whole": perf_counter() - started, "rounds": outcome.rounds}
    return (
        figures
        | outcome.messages
        | {"services": len(outcome.services), "peak": peak_memory(), "edges": game.edge_count}
    )


def paper_round() -> Figures:
    sizes: list[int] = []

    def weigh(row: Row) -> None:
        for child in psutil.Process().children(recursive=True) if not sizes else ():
            with suppress(psutil.Error):
                sizes.append(child.memory_info().rss)

    trace: list[Row] = []
    ours = negotiated("paper.toml", LONG_RUN, Hooks(on_audit=weigh))
    negotiated("paper.toml", replace(LONG_RUN, runtime="virtual"), Hooks(on_trace=trace.append), delay="1ms")
    listeners = {service["name"] for service in ours.services if service["role"] == "target"}
    floor = bare.exchange(bare.turns_of([row for row in trace if row["kind"] != "ping"]), listeners)
    first = ours.history[0]  # From the first audit on, every link is up.
    last = ours.history[-1]
    seconds = (last["seconds"] - first["seconds"]) / (last["rounds"] - first["rounds"])
    return {"seconds": seconds, "bare": floor / ours.rounds, "memory": max(sizes)}


def real() -> None:
    rows = []
    for name, runtime, tol in (("sparse:1e6", "processes", 1e-6), ("capacitated:3e4", "local", 1e-6)):
        alone = fresh(ours, name, tol) or {}
        across = fresh(run, name, runtime, 4, tol) or {}
        times = f"{across['seconds']:.2g} s", f"{across['seconds'] / alone['seconds']:.1f}×", f"{across['whole']:.2g} s"
        rows.append(
            [f"{name} to {tol:.0e}", runtime, across["rounds"], f"{across['bytes'] / across['edges']:.0f}", *times]
        )
    print_table(
        ["`run`, 4 services", "runtime", "rounds", "bytes sent an edge", "time", "against `solve`", "with start-up"],
        rows,
    )


def crowds() -> None:
    runs = (
        (runtime, fresh(run, name, runtime, None, 1e-4) or {})
        for name, runtime in (("sparse:3600", "local"), ("sparse:3600", "virtual"))
    )
    rows = (
        [
            runtime,
            f"{one['services']:,}",
            one["rounds"],
            f"{one['sent']:,}",
            f"{one['whole']:.0f} s",
            f"{one['peak'] / 1e6:,.0f} MB",
        ]
        for runtime, one in runs
    )
    print_table(["runtime", "one-node services", "rounds", "messages", "wall clock", "memory"], rows)


def _pacing_rows() -> Iterator[list[str]]:
    def seconds(name: str, pacing: str = "lockstep", **network: Any) -> float:
        return negotiated(name, RunConfig(runtime="virtual", pacing=pacing), **network).seconds

    for name, what, links in (
        ("thirty", "one of 15 source–target links", [[f"s{1 + n % 3}", f"t{2 * n + 1}"] for n in range(15)]),
        ("paper", "one of the 10 source–target links", [[f"s{s}", f"t{t}"] for s in (1, 2) for t in range(1, 6)]),
    ):
        networks: list[dict[str, Any]] = [
            {"delay": "5ms", "links": [{"between": link, "delay": "100ms"}]} for link in links
        ]
        ratios = [
            seconds(f"{name}.toml", **network) / seconds(f"{name}.toml", pacing="free", **network)
            for network in networks
        ]
        yield [f"`{name}`: lockstep against free pacing, {what} 20× slower", _spread(ratios)]
    ratio = seconds("thirty.toml", delay="5ms") / seconds("thirty.toml", pacing="free", delay="5ms")
    yield ["`thirty`: lockstep against free pacing, all links alike", f"{ratio:.1f}×"]


def _spread(ratios: list[float]) -> str:
    return f"median {median(ratios):.1f}×, from {min(ratios):.1f}× to {max(ratios):.1f}×"


def pacing() -> None:
    print_table(["what", "measured"], _pacing_rows())
