"""Runs one party's service: what it tells whoever started it, and when it leaves."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from pathlib import Path
from typing import Literal, Protocol

from rot_net.audit.result import Status
from rot_net.model.errors import InputError
from rot_net.network.connections import CONNECTED
from rot_net.party.commitment import Commitment, Signer, date_now
from rot_net.party.config import PartyConfig, PartyOptions
from rot_net.party.share import Share, own_share
from rot_net.party.signatures import self_signed
from rot_net.party.status import Health, serving_health
from rot_net.protocol.peers.peer import ENDED, Cause, State
from rot_net.service.core import ServiceCore
from rot_net.service.live import Service, clock
from rot_net.service.remote import serve
from rot_net.service.reports import Report
from rot_net.service.traffic import real_loss

QUIET_START = 2.0  # seconds in which partners may come up without a word about them
RETRY_EVERY = 1.0  # seconds between tries at a file that could not be read or written
LINGER = 2.0  # seconds that it stays once all that it sent has arrived, for its last acknowledgements


@dataclass(frozen=True)
class Notice:
    """A remark on a file that it has read, or on an order of the observer's."""

    text: str


@dataclass(frozen=True)
class StateChanged:
    state: State
    epoch: int
    version: int


@dataclass(frozen=True)
class PartnerChanged:
    partner: str
    status: str  # words that follow its name


@dataclass(frozen=True)
class HaltedForSilence:
    """It goes on when the silent party is back."""


@dataclass(frozen=True)
class ShareReady:
    share: Share


@dataclass(frozen=True)
class FileRefused:
    reason: str
    in_force: Literal["data", "agreement"]  # what it keeps the last good one of


@dataclass(frozen=True)
class AgreementSaved:
    path: Path
    outcome: Literal["unchanged", "ready", "left_out"]


@dataclass(frozen=True)
class AgreementInForce:
    partners: tuple[str, ...]


Event = (
    Notice
    | StateChanged
    | PartnerChanged
    | HaltedForSilence
    | ShareReady
    | FileRefused
    | AgreementSaved
    | AgreementInForce
)


class ShareStore(Protocol):
    """Where a party's shares are saved. Its methods return what to say."""

    path: Path

    @property
    def unsaved(self) -> list[str]:
        """An error for each file that is still to be written."""

    def save(self, share: Share) -> list[str]: ...

    def retry(self) -> list[str]: ...

    def archive(self, share: Share, kind: str) -> list[str]: ...


class PartyRunner:
    """The operator of one service."""

    def __init__(self, config: PartyConfig, options: PartyOptions, store: ShareStore | None = None) -> None:
        self._store = store
        self._retried_at = -inf
        self._status_port = options.status_port
        self._commitment: Commitment | None = None
        self._last_share: Share | None = None
        self.name = config.service.data.name
        self.wait = options.wait
        self._config = config
        self._once = options.once
        self._began = clock()
        self._dismissed = asyncio.Event()
        self._latest: tuple[Service, Report] | None = None
        self._state: object = None
        self._share: Share | None = None  # of the present ending, once it has been handed over
        self._ended_at = inf
        self._drained_at = inf
        self._statuses: dict[str, str] = {}

    @property
    def status(self) -> Status:
        return self._share.status if self._share else Status.INTERRUPTED

    async def run(self, emit: Callable[[Event], None]) -> None:
        """Until it may leave, or is cancelled."""
        self._emit = emit
        config = self._config
        if config.refusal:  # The bounds are common knowledge, so every party finds this by itself.
            self._deliver(Share(self.name, Status.INFEASIBLE, config.refusal))
        else:
            await self._serve(config)
        if self._store and self._store.unsaved:
            raise InputError(" ".join(self._store.unsaved))

    async def _serve(self, config: PartyConfig) -> None:
        service = replace(config.service, on_new_core=self._on_new_core)
        try:
            async with serving_health(self._status_port, self._health, self.log):
                await serve(service, config.connections, config.observer, self._dismissed, self)
        except asyncio.CancelledError:
            self._leave()
            raise

    def _on_new_core(self, core: ServiceCore) -> None:
        agreement = self._config.agreement
        if agreement is None:
            return
        is_first = self._commitment is None
        folder = self._store.path if self._store else None
        self._commitment = Commitment(core, Signer(agreement, self._config.seed, folder, self.log))
        if is_first and (accepted := self._commitment.recover()) and self._store:
            self._say(self._store.archive(accepted, "accepted"))  # The next plan that it accepts takes its file.

    def _health(self) -> Health:
        if self._latest is None:
            return Health(self.name, State.WAITING, 0, {}, self._last_share, [])
        service, report = self._latest
        partners = {name: service.connection_manager.status(name) for name in service.core.peer.links}
        unsaved = self._store.unsaved if self._store else []
        return Health(self.name, report.state, service.core.peer.machine.rounds, partners, self._last_share, unsaved)

    def read_files_again(self) -> None:
        self.log("SIGHUP has no effect without `join --follow`")

    def _say(self, lines: list[str]) -> None:
        for line in lines:
            self.log(line)

    def _leave(self) -> None:
        if self._share is None and self._latest:
            self._hand_over(*self._latest)

    def log(self, line: str) -> None:
        self._emit(Notice(line))

    def on_report(self, service: Service, report: Report) -> None:
        self._latest = service, report
        state = report.state, report.epoch, report.generation, service.core.version
        if state == self._state:
            return
        self._state = state
        self._share = None
        self._ended_at = self._drained_at = inf
        if report.state not in ENDED:
            self._on_begun(report)
            self._emit(StateChanged(report.state, report.epoch, service.core.version))
        elif self._waits_for_the_silent(service):
            self._emit(HaltedForSilence())

    def _on_begun(self, report: Report) -> None:
        pass

    def _waits_for_the_silent(self, service: Service) -> bool:
        """Only a party to an agreement does: a deployment's patience is its limit."""
        peer = service.core.peer
        is_halted_for_silence = peer.state is State.HALTED and peer.cause is Cause.SILENCE
        is_done = self._fallback and self._commitment and self._commitment.are_partners_certain
        return is_halted_for_silence and not is_done and bool(self._config.parties) and self._may_still_wait

    @property
    def _may_still_wait(self) -> bool:
        return clock() < self._began + self.wait

    @property
    def _fallback(self) -> Share | None:
        """A plan that all had accepted stands, if a later negotiation lacks a party. That one may have left with it."""
        return self._commitment.certain if self._commitment and self._once else None

    def attend(self, service: Service) -> None:
        if self._store and self._store.unsaved and clock() > self._retried_at + RETRY_EVERY:
            self._retried_at = clock()
            self._say(self._store.retry())
        if self._share is None:
            self._watch_partners(service)
        if self._waits_for_the_silent(service):
            service.resume()
        elif self._share is None and self._latest and self._latest[1].state in ENDED:
            self._hand_over(*self._latest)
        elif self._share and self._once and self._may_leave(service):
            self._dismissed.set()

    def _watch_partners(self, service: Service) -> None:
        if clock() < self._began + min(QUIET_START, self.wait / 2) or service.core.peer.state is State.FINISHED:
            return
        for name in service.core.peer.links:
            status = service.connection_manager.status(name)
            if status != self._statuses.get(name):
                self._statuses[name] = status
                self._emit(PartnerChanged(name, status))

    def _hand_over(self, service: Service, report: Report) -> None:
        accepted = self._commitment.signed() if self._commitment and report.verdict else self._fallback
        if accepted and report.cause in (Cause.NONE, Cause.SILENCE):
            share = replace(accepted, seconds=report.seconds, rejected=report.rejected)
            self._deliver(replace(share, real_loss=real_loss([report.real_traffic])))
            return
        share = own_share(service.core, report)
        troubles = [f"{name} {status}" for name, status in self._statuses.items() if status != CONNECTED]
        if share.status == Status.UNREACHABLE and troubles:
            share = replace(share, reason=f"{share.reason}: {'; '.join(troubles)}.")
        self._deliver(share)

    def _deliver(self, share: Share) -> None:
        """Whoever has read an ending in the log finds the files in place."""
        last = self._last_share
        self._ended_at = clock()
        if last and share.date == last.date:  # It has confirmed the same plan again, for a partner that restarted.
            self._share = last
            return
        agreement = self._config.agreement
        share = replace(share, date=share.date or date_now(), fingerprint=agreement.fingerprint if agreement else None)
        self._share = self._last_share = share = self_signed(share, self._config.seed)
        if self._store:
            self._say(self._store.save(share))
        self._emit(ShareReady(share))

    def _may_leave(self, service: Service) -> bool:
        """Neighbours may still need its last messages retransmitted, and an observer its share."""
        now = clock()
        if self._store and self._store.unsaved:
            return now > self._ended_at + service.config.settings.patience
        if not self._config.observer and not any(link.outgoing.flight for link in service.core.peer.links.values()):
            self._drained_at = min(self._drained_at, now)
        return now > min(self._drained_at + LINGER, self._ended_at + service.config.settings.patience / 2)
