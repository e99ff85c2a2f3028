"""What `rot-net node` does with its file, until SIGTERM or Ctrl-C."""

import asyncio
import signal
from collections.abc import Coroutine
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from rot_net.audit.result import Status, conclusion
from rot_net.cli.output import Output
from rot_net.model.errors import listing
from rot_net.protocol.peers.peer import Cause, State
from rot_net.report.words import figure, printable
from rot_net.service.core import ENDED
from rot_net.service.live import Connections
from rot_net.service.remote import run_loop, serve
from rot_net.service.reports import Report
from rot_net.service.service_file import ServiceFile

MOST_LINES = 1000
_HALTS = {Cause.SILENCE: Status.UNREACHABLE, Cause.DISPUTE: Status.DISPUTED, Cause.FAILURE: Status.FAILED}


def _until_signalled(main: Coroutine[Any, Any, None]) -> None:
    async def guarded() -> None:
        task = asyncio.ensure_future(main)
        loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(task.cancel))
        with suppress(asyncio.CancelledError):
            await task

    run_loop(guarded())


def _share_lines(own: ServiceFile, report: Report) -> list[str]:
    assert own.config is not None
    data = own.config.data
    audited = [entry for entry in report.entries or () if entry.verdict]
    if not audited:
        return []
    edges, amounts = audited[-1].share["shipped" if data.role == "source" else "amount"]
    place = {edge: index for index, edge in enumerate(data.edges.tolist())}
    lines = []
    for used in np.flatnonzero(amounts > 1e-6 * amounts.max(initial=0.0))[:MOST_LINES]:
        edge = place[int(edges[used])]
        ends = [data.nodes[data.node[edge]], own.partners[edge] if own.partners else f"edge {edges[used]}"]
        lines.append(f"share: {' -> '.join(ends if data.role == 'source' else ends[::-1])}: {figure(amounts[used], 6)}")
    return lines or ["share: nothing"]


def run_service(own: ServiceFile, secret: str, once: bool) -> Status:
    """It logs each change of state, and its own share of the plan."""
    config = own.config
    assert config is not None
    status = Status.INTERRUPTED
    logged = ("", 0, 0)
    leaving = None
    dismissed = asyncio.Event()

    def say(line: str) -> None:
        print(printable(f"{config.data.name}: {line}"), flush=True)

    def log(report: Report) -> None:
        nonlocal status, logged, leaving
        if logged == (report.state, report.epoch, report.generation):
            return
        logged = (report.state, report.epoch, report.generation)
        lines = [f"{report.state}, epoch {report.epoch}"]
        if report.verdict:
            status = conclusion([report.verdict], config.settings, "")[0]
            lines = [f"{status} after {report.verdict.rounds:,.0f} rounds, with a gap of {report.verdict.gap:.1e}"]
            if report.silent and config.data.role != "attacker":
                lines.append(f"that is for the network without its links to {listing(report.silent)}")
        elif report.state == State.HALTED:
            status = _HALTS[Cause(report.cause)]
            silence = f"{listing(report.silent) or 'a service further away'} stayed silent"
            why = report.complaint or (silence if status == Status.UNREACHABLE else "a service further away says so")
            lines = f"{status}: {why}".split("\n")
        if report.state in ENDED:
            lines += [f"stood in for {peer}, which was {why}" for peer, (_, why) in report.stood_in.items()]
            lines += [
                "its file holds no budget, so the certificate rests on the attacker's word for it"
            ] * report.told_terms
        for line in (*lines, *_share_lines(own, report)):
            say(line)
        if leaving:
            leaving.cancel()
        if once and report.entries is not None:  # Neighbours may still need its last messages repeated.
            leaving = asyncio.get_running_loop().call_later(config.settings.patience / 2, dismissed.set)

    connections = Connections(secret, own.contacts, own.listen)
    _until_signalled(serve(config, connections, own.observer, dismissed, True, log, say))
    return status


def run_observer(own: ServiceFile, secret: str, once: bool, page_port: int | None, output: Output) -> Status:
    """A signal ends the observer alone: the services carry on."""
    from rot_net.launch.hosts import Hosts
    from rot_net.launch.session import Session
    from rot_net.report.server import serving
    from rot_net.report.terminal import Progress
    from rot_net.service.hooks import Hooks
    from rot_net.service.observer import Observer

    network = own.network
    shown = Progress()
    status = Status.INTERRUPTED
    assert network is not None
    examiner = None
    if own.topology:
        from rot_net.service.held_game import read_examiner

        examiner = read_examiner(Path(own.topology), network)

    async def observe() -> None:
        nonlocal status
        hooks = Hooks(on_note=shown.note, on_audit=shown.audit)
        session = Session(
            Observer(network, hooks, examiner),
            lambda sockets, hear: Hosts(sockets, hear, network.layout, own.listen, secret, own.contacts),
        )
        try:
            async with serving(session, own.page or "127.0.0.1:0", own.private_page, page_port):
                shown.note(f"Waiting for {len(network.services)} services.")
                async for outcome in session.outcomes():
                    shown.clear()
                    output.deliver(outcome)
                    status = outcome.status
                    if once:
                        return
        finally:
            shown.clear()
            await session.close()

    _until_signalled(observe())
    return status
