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
from rot_net.protocol.peers.states import ENDED, Cause, State
from rot_net.report.words import figure, printable
from rot_net.service.live import Connections
from rot_net.service.remote import Operator, run_loop, serve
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


class _Log:
    """Prints each change of a service's state, and its own share of the plan."""

    def __init__(self, own: ServiceFile) -> None:
        assert own.config is not None
        self.status = Status.INTERRUPTED
        self._own = own
        self._config = own.config
        self._logged: object = None

    def say(self, line: str) -> None:
        print(printable(f"{self._config.data.name}: {line}"), flush=True)

    def note(self, report: Report) -> bool:
        """Returns whether the report was of a change."""
        state = report.state, report.epoch, report.generation
        if state == self._logged:
            return False
        self._logged = state
        for line in (*self._state_lines(report), *_caveats(report), *_share_lines(self._own, report)):
            self.say(line)
        return True

    def _state_lines(self, report: Report) -> list[str]:
        if verdict := report.verdict:
            self.status = conclusion([verdict], self._config.settings, "")[0]
            lines = [f"{self.status} after {verdict.rounds:,.0f} rounds, with a duality gap of {verdict.gap:.1e}"]
            if report.silent and self._config.data.role != "attacker":
                lines.append(f"that is for the network without its links to {listing(report.silent)}")
            return lines
        if report.state != State.HALTED:
            return [f"{report.state}, epoch {report.epoch}"]
        self.status = _HALTS[report.cause]
        why = "a service further away says so"
        if report.cause == Cause.SILENCE:
            why = f"{listing(report.silent) or 'a service further away'} stayed silent"
        return f"{self.status}: {report.complaint or why}".split("\n")


def _caveats(report: Report) -> list[str]:
    if report.state not in ENDED:
        return []
    lines = [f"stood in for {peer}, which was {why}" for peer, (_, why) in report.failed_over.items()]
    if report.told_terms:
        lines.append("its file holds no budget, so the certificate rests on the attacker's word for it")
    return lines


def run_service(own: ServiceFile, secret: str, once: bool) -> Status:
    config = own.config
    assert config is not None
    log = _Log(own)
    dismissed = asyncio.Event()
    leaving: asyncio.TimerHandle | None = None

    def on_report(report: Report) -> None:
        nonlocal leaving
        if not log.note(report):
            return
        if leaving:
            leaving.cancel()
        if once and report.entries is not None:  # Neighbours may still need its last messages retransmitted.
            leaving = asyncio.get_running_loop().call_later(config.settings.patience / 2, dismissed.set)

    connections = Connections(secret, own.contacts, own.listen)
    _until_signalled(serve(config, connections, own.observer, dismissed, Operator(on_report, log.say)))
    return log.status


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
