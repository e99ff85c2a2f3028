"""What `rot-net node` and `rot-net join` tell the party that runs them, and when they leave."""

import asyncio
import signal
import sys
from collections.abc import Coroutine
from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf
from pathlib import Path
from typing import Any

from rot_net.audit.result import Status
from rot_net.model.errors import InputError
from rot_net.network.connections import CONNECTED, Connections
from rot_net.network.keys import Contact
from rot_net.party.share import OwnShare, own_share
from rot_net.protocol.peers.states import ENDED, Cause, State
from rot_net.report.share import share_json, write_share, write_versioned_share
from rot_net.report.words import figure, gap_in_words, printable
from rot_net.service.config import ServiceConfig
from rot_net.service.live import Service, clock
from rot_net.service.remote import run_loop, serve
from rot_net.service.reports import Report

MOST_LINES = 1000  # shipments in the log
QUIET_START = 2.0  # seconds in which partners may come up without a word about them
LINGER = 2.0  # seconds that it stays once all that it sent has arrived, for its last acknowledgements


@dataclass(frozen=True)
class Wishes:
    """What a party's flags ask for."""

    wait: float  # seconds for late partners
    once: bool  # Leave when the run has ended.
    outlasts_silence: bool = False  # Until `wait` is over, wait for a partner that has gone silent too.
    json: bool = False
    out: Path | None = None
    follows: bool = False  # Stay up, and negotiate again at each change.


def until_signalled(main: Coroutine[Any, Any, None]) -> None:
    """Run until it returns, or until SIGTERM or Ctrl-C."""

    async def guarded() -> None:
        task = asyncio.ensure_future(main)
        loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(task.cancel))
        with suppress(asyncio.CancelledError):
            await task

    run_loop(guarded())


def _shipment_lines(share: OwnShare) -> list[str]:
    if not share.rows:
        return []
    least = 1e-6 * max(row.amount for row in share.rows)
    used = [row for row in share.rows if row.amount > least]
    lines = [f"share: {row.source} -> {row.target}: {figure(row.amount, 6)}" for row in used[:MOST_LINES]]
    if len(used) > MOST_LINES:
        lines.append(f"share: and {len(used) - MOST_LINES:,} more shipments. --out writes them all.")
    return lines or ["share: nothing"]


def share_lines(share: OwnShare) -> list[str]:
    if share.gap is None:
        lines = f"{share.status}: {share.reason}".split("\n")
    else:
        gap = gap_in_words(share.value, share.bound, share.gap)
        lines = [f"{share.status} after {share.rounds:,} rounds, with {gap}"]
        lines += [share.reason] if share.reason else []
    lines += [*share.notes, *_shipment_lines(share)]
    if share.status == Status.SOLVED and share.value is not None:
        lines.append(f"the whole plan has the certified value {figure(share.value, 7)}")
    if share.real_loss and share.real_loss.share:
        lines.append(f"the real network lost {share.real_loss.share:.1%} of its traffic")
    return lines


class Teller:
    """Writes the party's log, and hands over its share."""

    def __init__(self, name: str, wishes: Wishes) -> None:
        self._name = name
        self._wishes = wishes

    def log(self, line: str) -> None:
        print(printable(f"{self._name}: {line}"), flush=True, file=sys.stderr if self._wishes.json else sys.stdout)

    def deliver(self, share: OwnShare) -> None:
        """Whoever has read the ending in the log finds the files in place."""
        if self._wishes.out:
            self._save(self._wishes.out, share)
        ending, *details = share_lines(share)
        for line in (f"version {share.version}: {ending}" if self._wishes.follows else ending, *details):
            self.log(line)
        if self._wishes.json:
            sys.stdout.buffer.write(share_json(share))
            sys.stdout.flush()

    def _save(self, folder: Path, share: OwnShare) -> None:
        if not self._wishes.follows:
            write_share(folder, share)
            return
        try:
            write_versioned_share(folder, share)
        except InputError as error:  # Its partners need it to stay.
            self.log(f"version {share.version} could not be saved: {error}")


class Party:
    """The operator of one service."""

    def __init__(self, config: ServiceConfig, wishes: Wishes) -> None:
        self.wait = wishes.wait
        self._config = config
        self._wishes = wishes
        self._teller = Teller(config.data.name, wishes)
        self._began = clock()
        self._dismissed = asyncio.Event()
        self._has_observer = False
        self._latest: tuple[Service, Report] | None = None
        self._state: object = None
        self._share: OwnShare | None = None  # of the present ending, once it has been handed over
        self._ended_at = inf
        self._drained_at = inf
        self._statuses: dict[str, str] = {}

    def run(self, connections: Connections, observer: Contact | None) -> Status:
        self._has_observer = observer is not None
        until_signalled(serve(self._config, connections, observer, self._dismissed, self))
        self._leave()
        return self._share.status if self._share else Status.INTERRUPTED

    def _leave(self) -> None:
        if self._share is None and self._latest:
            self._hand_over(*self._latest)

    def log(self, line: str) -> None:
        self._teller.log(line)

    def on_report(self, service: Service, report: Report) -> None:
        self._latest = service, report
        state = report.state, report.epoch, report.generation, service.core.version
        if state == self._state:
            return
        self._state = state
        self._share = None
        self._ended_at = self._drained_at = inf
        if report.state not in ENDED:
            self._on_begun(service, report)
        elif self._waits_for_the_silent(service):
            self.log("a party has gone silent. Waiting for it to come back")

    def _on_begun(self, service: Service, report: Report) -> None:
        self.log(f"{report.state}, epoch {report.epoch}")

    def _waits_for_the_silent(self, service: Service) -> bool:
        peer = service.core.peer
        is_halted_for_silence = peer.state is State.HALTED and peer.cause is Cause.SILENCE
        return is_halted_for_silence and self._wishes.outlasts_silence and clock() < self._began + self.wait

    def attend(self, service: Service) -> None:
        if self._share is None:
            self._log_statuses(service)
        if self._waits_for_the_silent(service):
            service.resume()
        elif self._share is None and self._latest and self._latest[1].state in ENDED:
            self._hand_over(*self._latest)
        elif self._share and self._wishes.once and self._may_leave(service):
            self._dismissed.set()

    def _log_statuses(self, service: Service) -> None:
        if clock() < self._began + min(QUIET_START, self.wait / 2) or service.core.peer.state is State.FINISHED:
            return
        for name in service.core.peer.links:
            status = service.connection_manager.status(name)
            if status != self._statuses.get(name):
                self._statuses[name] = status
                self.log(f"{name} {status}")

    def _hand_over(self, service: Service, report: Report) -> None:
        share = own_share(service.core, report)
        troubles = [f"{name} {status}" for name, status in self._statuses.items() if status != CONNECTED]
        if share.status == Status.UNREACHABLE and troubles:
            share = replace(share, reason=f"{share.reason}: {'; '.join(troubles)}.")
        self._deliver(share)

    def _deliver(self, share: OwnShare) -> None:
        self._share = share
        self._ended_at = clock()
        self._teller.deliver(share)

    def _may_leave(self, service: Service) -> bool:
        """Neighbours may still need its last messages retransmitted, and an observer its share."""
        now = clock()
        if not self._has_observer and not any(link.outgoing.flight for link in service.core.peer.links.values()):
            self._drained_at = min(self._drained_at, now)
        return now > min(self._drained_at + LINGER, self._ended_at + self._config.settings.patience / 2)
