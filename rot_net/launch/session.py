"""A run in real time: brings the hosts up, applies the scenario's crashes, and waits for the observer."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import asynccontextmanager

from rot_net.audit.result import INTERRUPTED, Outcome, Status, timed_out
from rot_net.launch.hosts import Hosts, LocalHosts, OnReport, ProcessHosts
from rot_net.launch.prepare import PreparedRun
from rot_net.network.faults import Changes
from rot_net.network.sockets import Sockets
from rot_net.network.timeline import ServiceEvent
from rot_net.protocol.peers.states import ENDED
from rot_net.service.hooks import Hooks
from rot_net.service.live import clock
from rot_net.service.observer import Observer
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
        observer: Observer,
        hosts: Callable[[Sockets, OnReport], Hosts],
        service_events: Sequence[ServiceEvent] = (),
        timeout: float | None = None,
        guarded: bool = True,
    ) -> None:
        self.observer = observer
        self.hooks = observer.hooks
        self._service_events = service_events
        self._timeout = timeout
        self.wait = START_GRACE
        self.outcome: Outcome | None = None
        self._news = asyncio.Event()
        self._wants_again = False
        self._sockets = Sockets(guarded)
        try:
            self.hosts = hosts(self._sockets, self._on_report)
        except BaseException:
            self._sockets.close()
            raise

    def _on_report(self, name: str, report: Report) -> None:
        observer = self.observer
        now = clock()
        moved = report.address != observer.addresses.get(name, "")
        observer.receive(name, report, now)
        self._order([name, *observer.config.neighbours[name]] if moved else [name])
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

    async def _conduct(self) -> Outcome:
        await self._gather()
        observer = self.observer
        service_events = deque(self._service_events)
        give_up = None
        while not self._wants_again:
            if observer.advance():
                self._order()
            elif observer.done:
                break
            now = clock()
            seconds = now - (observer.origin or now)
            while service_events and service_events[0].at <= seconds and not observer.cut_short:
                self._apply(service_events.popleft())
            if not observer.cut_short and (cause := self._cause_to_stop(seconds)):
                observer.stop(cause)
                self._order()
            if observer.cut_short and not give_up:
                give_up = now + STOP_GRACE + len(observer.config.layout.source) / 1e6
            if give_up and now > give_up:
                break
            observer.give_up_on_silent(now - observer.config.settings.patience)
            await self._pause(service_events[0].at - seconds if service_events and not observer.cut_short else POLL)
        deadline = clock() + LAST_WORDS
        while clock() < deadline and any(
            observer.reports[name].state not in ENDED
            for name in observer.attackers & observer.reports.keys() - observer.down
        ):
            await self._pause()
        return observer.outcome()

    def _cause_to_stop(self, seconds: float) -> tuple[Status, str] | None:
        if self.hooks.cancel.is_set():
            return INTERRUPTED
        for name in self.hosts.misfits.keys() - self.observer.attackers - self.observer.reports.keys():
            return Status.UNREACHABLE, self.hosts.misfits[name]
        return timed_out(self._timeout) if self._timeout is not None and seconds > self._timeout else None

    def _apply(self, event: ServiceEvent) -> None:
        if event.action == "restart":
            self.hosts.start(event.service)
        else:
            self.hosts.crash(event.service)
            self.observer.crashed(event.service, event.for_good)

    async def outcomes(self) -> AsyncIterator[Outcome]:
        """The outcome of the run, then of each run again, until the caller cancels."""
        while True:
            outcome = await self._conduct()
            if not self._wants_again:
                self.outcome = outcome
                yield outcome
            while not self._wants_again:
                if self.hooks.cancel.is_set():
                    return
                await self._pause()
            self._wants_again = False
            self.outcome = None
            self.observer.again()

    def again(self) -> None:
        self._wants_again = True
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
    session = Session(
        Observer(prepared.observer, hooks, prepared.examiner),
        lambda sockets, on_report: kind(sockets, on_report, prepared),
        prepared.service_events,
        prepared.launch.timeout_seconds,
        guarded=kind is ProcessHosts,
    )
    try:
        yield session
    finally:
        await session.close()
