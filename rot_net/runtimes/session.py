"""A run in real time: brings the hosts up, applies the scenario's crashes and updates, and waits for the observer."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from math import inf

from rot_net.audit.result import INTERRUPTED, Outcome, Status, timed_out
from rot_net.hooks import Hooks
from rot_net.network.faults import Changes
from rot_net.network.scenario import UPDATE
from rot_net.network.sockets import Sockets
from rot_net.network.timeline import ServiceEvent
from rot_net.prepare.versions import PreparedRun, Version
from rot_net.protocol.peers.peer import ENDED
from rot_net.runtimes.hosts import Hosts, LocalHosts, OnReport, ProcessHosts
from rot_net.runtimes.phases import Phases
from rot_net.service.live import clock
from rot_net.service.remote import wait_for
from rot_net.service.reports import Report

START_GRACE = 120.0  # seconds that a launcher's services get to come up
STOP_GRACE = 3.0  # seconds that services get to hand in their plans when a run is cut short
ATTACKERS_GRACE = 10.0  # seconds that attackers get to come up, once all others have
LAST_WORDS = 0.5  # seconds that they get to hand in their counts
POLL = 0.05


class Session:
    def __init__(
        self,
        prepared: PreparedRun,
        hooks: Hooks,
        hosts: Callable[[Sockets, OnReport, Phases], Hosts],
        guarded: bool = True,
    ) -> None:
        self.phases = Phases(prepared, hooks)
        self.observer = self.phases.observer
        self.hooks = hooks
        self._timeout = prepared.launch.timeout_seconds
        self.wait = START_GRACE
        self.outcome: Outcome | None = None
        self._news = asyncio.Event()
        self._wants_again = False
        self._has_begun = False
        self._sockets = Sockets(guarded)
        try:
            self.hosts = hosts(self._sockets, self._on_report, self.phases)
        except BaseException:
            self._sockets.close()
            raise

    def _on_report(self, name: str, report: Report) -> None:
        observer = self.observer
        now = clock()
        address = observer.addresses.get(name, "")
        observer.receive(name, report, now)
        moved = address != observer.addresses.get(name, "")
        self._order([name, *observer.config.neighbours.get(name, ())] if moved else [name])
        if report.entries is not None or report.record is not None or observer.origin is None:
            self._news.set()

    def _order(self, names: Iterable[str] | None = None) -> None:
        now = clock()
        for name in self.observer.config.neighbours if names is None else names:
            self.hosts.send(name, self.observer.orders(name, now))

    async def _pause(self, seconds: float = POLL) -> None:
        await wait_for(self._news, max(min(seconds, POLL), 0.0))
        self._news.clear()

    async def _gather(self) -> None:
        """Start everyone, and wait until they are up, so that all begin at one moment."""
        observer = self.observer
        deadline = clock() + self.wait
        for name in observer.config.neighbours:
            if not self.hooks.cancel.is_set():
                self.hosts.start(name)
        self._order()
        while observer.not_up and not self.hooks.cancel.is_set() and clock() < deadline:
            if observer.not_up <= observer.attackers | self.hosts.misfits.keys():
                deadline = min(deadline, clock() + ATTACKERS_GRACE)
            if observer.origin is not None:  # Some began without us.
                return
            await self._pause()
            for name in self.hosts.dead():
                observer.crashed(name, for_good=True)
        observer.start(clock())
        self._order()

    async def _begin_run(self) -> None:
        self._to_come = deque(self.phases.events)
        self._timed_from = 0.0  # when the timeout began to count
        self._give_up_at = inf  # on services that were told to stop
        self._has_begun = False
        await self._gather()
        self._has_begun = True

    @property
    def seconds(self) -> float:
        """Since the start of the run."""
        return 0.0 if self.observer.origin is None else clock() - self.observer.origin

    def _has_phase_ended(self) -> bool:
        observer = self.observer
        if observer.advance():
            self._order()
            return False
        if observer.cut_short and self._give_up_at == inf:
            self._give_up_at = clock() + STOP_GRACE + len(observer.config.layout.source) / 1e6
        has_ended = observer.done or clock() > self._give_up_at
        if has_ended and (version := self.phases.replanned(clock())):
            self._update(version)
            return False
        return has_ended

    async def _conduct(self) -> None:
        """Until the last phase has ended, or the run is to start again."""
        observer = self.observer
        phases = self.phases
        to_come = self._to_come
        while not self._wants_again and not (self._has_phase_ended() and phases.is_over()):
            while to_come and to_come[0].at <= self.seconds and not phases.stopped:
                self._apply(to_come.popleft())
            if not phases.stopped and (cause := self._cause_to_stop(self.seconds - self._timed_from)):
                phases.stop(cause)
                self._order()
            observer.give_up_on_silent(clock() - observer.config.settings.patience)
            await self._pause(to_come[0].at - self.seconds if to_come and not phases.stopped else POLL)

    async def _hear_attackers_out(self) -> None:
        observer = self.observer
        deadline = clock() + LAST_WORDS
        while clock() < deadline and any(
            observer.reports[name].state not in ENDED
            for name in observer.attackers & observer.reports.keys() - observer.down
        ):
            await self._pause()

    def _cause_to_stop(self, seconds: float) -> tuple[Status, str] | None:
        if self.hooks.cancel.is_set():
            return INTERRUPTED
        for name in self.hosts.misfits.keys() - self.observer.attackers - self.observer.reports.keys():
            return Status.UNREACHABLE, self.hosts.misfits[name]
        return timed_out(self._timeout) if self._timeout is not None and seconds > self._timeout else None

    def _apply(self, event: ServiceEvent) -> None:
        if event.action == UPDATE:
            self._update()
        elif event.action == "restart":
            self.phases.restarted(event.service)
            if self.phases.runs(event.service):
                self.hosts.start(event.service)
        else:
            self.hosts.crash(event.service)
            self.phases.crashed(event.service, event.for_good)

    def _update(self, version: Version | None = None) -> None:
        before = list(self.observer.config.neighbours)
        self.phases.advance(clock(), version)
        self._give_up_at = inf
        self._dismiss_leavers(before)
        for name in filter(self.phases.runs, self.observer.config.neighbours):
            self.hosts.start(name)
        self._order([*dict.fromkeys([*self.observer.config.neighbours, *before])])

    def _dismiss_leavers(self, before: Iterable[str]) -> None:
        for name in before:
            if not self.phases.has_part(name):
                self.hosts.crash(name)

    async def outcomes(self) -> AsyncIterator[Outcome]:
        """The outcome of the run, and another after each change or new start, until the caller cancels."""
        await self._begin_run()
        while True:
            await self._conduct()
            version = self.observer.version
            await self._hear_attackers_out()
            if not self._wants_again and version == self.observer.version:
                self.outcome = self.phases.outcome()
                yield self.outcome
            while self.outcome and not self._wants_again:
                if self.hooks.cancel.is_set():
                    return
                await self._pause()
            if self._wants_again:
                await self._start_again()

    async def _start_again(self) -> None:
        self._wants_again = False
        self.outcome = None
        before = list(self.observer.config.neighbours)
        self.phases.again()
        self._dismiss_leavers(before)
        await self._begin_run()

    def again(self) -> None:
        self._wants_again = True
        self._news.set()

    @property
    def takes_updates(self) -> bool:
        return self._has_begun and not (self._wants_again or self.phases.stopped)

    def update(self, version: Version) -> None:
        """Put this version in force now, whether or not the run has ended."""
        self.observer.note_event(version.change.at, UPDATE, version.change.text)
        if self.outcome:
            self._timed_from = version.change.at
        self.outcome = None
        self._update(version)
        self._news.set()

    def set_faults(self, links: Iterable[tuple[str, str]], changes: Changes, action: str, text: str) -> None:
        """Change directed links, on top of whatever the scenario does to them."""
        observer = self.observer
        for sender, receiver in links:
            observer.change_link(sender, receiver, changes)
        if observer.origin is not None and self.outcome is None:
            observer.note_event(clock() - observer.origin, action, text)
        self._order()

    def start_lie(self, name: str, how: str, by: float, seconds: float) -> None:
        observer = self.observer
        at = clock() - observer.origin if observer.origin else 0.0
        observer.order_lie(name, (at, at + seconds, how, by))
        if self.outcome is None:
            observer.note_event(at, "lie", f"lie {name} ({how})")
        self._order()

    async def close(self) -> None:
        try:
            self.observer.dismiss()
            self._order()
            await self.hosts.close()
        finally:
            self._sockets.close()


@asynccontextmanager
async def launched(prepared: PreparedRun, hooks: Hooks) -> AsyncIterator[Session]:
    kind = LocalHosts if prepared.launch.runtime == "local" else ProcessHosts
    session = Session(prepared, hooks, kind, guarded=kind is ProcessHosts)
    try:
        yield session
    finally:
        await session.close()
