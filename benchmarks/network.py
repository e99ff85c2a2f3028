"""What the network costs: `run` beside `solve`, a round beside bare ZeroMQ, many services, and the emulator."""

from collections.abc import Iterator
from contextlib import suppress
from statistics import median
from time import perf_counter
from typing import Any

import psutil

from benchmarks import bare
from benchmarks.harness import Figures, command_seconds, fresh, peak_memory, print_table, typical
from benchmarks.solvers import game_named, ours
from rot_net.audit.result import Outcome, Row
from rot_net.launch.prepare import Launch
from rot_net.launch.run import negotiate
from rot_net.model.settings import Settings
from rot_net.model.split import node_count
from rot_net.network.scenario import read_scenario
from rot_net.service.hooks import Hooks

LONG_RUN = Settings(tol=1e-300, max_rounds=300)


def negotiated(name: str, launch: Launch, settings: Settings, hooks: Hooks | None = None, **network: Any) -> Outcome:
    return negotiate(game_named(name), read_scenario(network), settings, launch, hooks or Hooks())


def run(name: str, runtime: str, services: int | None, tol: float) -> Figures:
    game, started = game_named(name), perf_counter()
    launch = Launch(runtime, services or node_count(game))
    outcome = negotiate(game, read_scenario({}), Settings(tol=tol), launch, Hooks())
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
        for child in psutil.Process().children() if not sizes else ():
            with suppress(psutil.Error):
                sizes.append(child.memory_info().rss)

    trace: list[Row] = []
    ours = negotiated("paper.toml", Launch(), LONG_RUN, Hooks(on_audit=weigh))
    negotiated("paper.toml", Launch("virtual", trace=True), LONG_RUN, Hooks(on_trace=trace.append), delay="1ms")
    listeners = {service["name"] for service in ours.services if service["role"] == "target"}
    floor = bare.exchange(bare.turns_of([row for row in trace if row["kind"] != "ping"]), listeners)
    first, last = ours.history[0], ours.history[-1]  # from the first audit on, when every link is up
    seconds = (last["seconds"] - first["seconds"]) / (last["rounds"] - first["rounds"])
    return {"seconds": seconds, "bare": floor / ours.rounds, "memory": max(sizes)}


def _real_rows() -> Iterator[list[str]]:
    alone, across = typical(ours, "sparse:1e6", 1e-4), typical(run, "sparse:1e6", "processes", 4, 1e-4)
    ratio = across["seconds"] / alone["seconds"]
    yield [
        "`run` on sparse:1e6, 4 processes",
        f"{across['seconds']:.2f} s, {ratio:.1f}× `solve`; {across['whole']:.1f} s with start-up",
    ]
    paper = typical(paper_round)
    ratio = paper["seconds"] / paper["bare"]
    yield [
        "a round of `paper`, 9 processes",
        f"{1e3 * paper['seconds']:.2f} ms, {ratio:.1f}× bare pyzmq's {1e3 * paper['bare']:.2f} ms",
    ]
    yield ["a small service's memory", f"{paper['memory'] / 1e6:.0f} MB"]
    for arguments in (["solve", "paper"], ["--help"]):
        yield [f"`rot-net {' '.join(arguments)}`", f"{command_seconds(*arguments):.2f} s"]


def real() -> None:
    print_table(["what", "measured"], _real_rows())


def crowds() -> None:
    runs = (
        (runtime, fresh(run, name, runtime, None, 1e-4) or {})
        for name, runtime in (("sparse:3600", "local"), ("sparse:36000", "virtual"))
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


def throughput(network: dict[str, Any]) -> Figures:
    started = perf_counter()
    outcome = negotiated("thirty.toml", Launch("virtual"), Settings(), **network)
    return {"seconds": perf_counter() - started, "sent": outcome.messages["sent"]}


def _emulator_rows() -> Iterator[list[str]]:
    for loss in ("0%", "30%", "90%"):
        one = typical(throughput, {"delay": "20ms", "jitter": "5ms", "loss": loss})
        yield [f"messages a second on `thirty`, 20±5 ms, {loss} loss", f"{one['sent'] / one['seconds']:,.0f}"]

    def seconds(name: str, seed: int = 0, pacing: str = "lockstep", **network: Any) -> float:
        return negotiated(name, Launch("virtual", seed=seed), Settings(pacing=pacing), **network).seconds

    ratios = [
        seconds("paper.toml", seed, delay="20ms", jitter="10ms", loss=0.3)
        / seconds("paper.toml", seed, delay="20ms", jitter="10ms")
        for seed in range(20)
    ]
    yield ["`paper` at 20±10 ms: 30% loss against none, 20 seeds", _spread(ratios)]
    for name, what, links in (
        ("thirty", "one of 15 source–target links", [[f"s{1 + n % 3}", f"t{2 * n + 1}"] for n in range(15)]),
        ("thirty", "one of the 3 attackers' links", [[name, f"attacker:{name}"] for name in ("t8", "t15", "t25")]),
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


def emulator() -> None:
    print_table(["what", "measured"], _emulator_rows())


def model() -> None:
    """The terms of docs/performance.md's model, at sizes that one machine can run."""
    runs = (
        fresh(run, name, "processes", services, 1e-4) or {}
        for name, services in (("sparse:1e5", 4), ("sparse:1e6", 4), ("sparse:1e6", 12), ("sparse:1e7", 4))
    )
    rows = (
        [
            f"{one['edges']:,}",
            one["services"],
            one["rounds"],
            f"{one['bytes'] / one['edges']:.0f}",
            f"{one['seconds']:.2f} s",
            f"{2e6 * one['seconds'] / one['edges']:.1f} µs",
        ]
        for one in runs
    )
    print_table(["edges", "services", "rounds", "bytes sent an edge", "time", "core time an edge"], rows)
