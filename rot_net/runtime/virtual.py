"""The virtual runtime: the same stations on a simulated clock. The same seed gives the same run."""

from collections import Counter
from heapq import heappop, heappush
from itertools import count
from math import inf
from time import monotonic
from typing import Any

from rot_net.game.result import INTERRUPTED, Outcome, timed_out
from rot_net.network.timeline import Blow
from rot_net.protocol.reports import Orders
from rot_net.runtime.hooks import Hooks
from rot_net.runtime.job import Job
from rot_net.runtime.observer import Observer
from rot_net.runtime.station import Station

# Stations take a time of 0 for "never", so the simulated clock starts later.
EPOCH = 1024.0


class _Host:
    """Where one service runs. It outlives the service's crashes."""

    __slots__ = ("armed", "name", "station")

    def __init__(self, name: str) -> None:
        self.name, self.armed = name, inf
        self.station: Station | None = None


class Simulation:
    def __init__(self, job: Job, hooks: Hooks) -> None:
        self.job, self.hooks = job, hooks
        self.observer = Observer(job.roster, hooks)
        self.hosts = {name: _Host(name) for name in job.briefs}
        self.now = EPOCH
        # time, a tie-breaker, the host, and what befalls it: (sender, packet), a blow, or nothing for a timer
        self._agenda: list[tuple[float, int, _Host, Any, bytes | None]] = []
        self._order = count()
        self._lives = Counter[str]()

    def _boot(self, host: _Host) -> None:
        agenda, order, hosts, name = self._agenda, self._order, self.hosts, host.name

        def carry(peer: str, delay: float, packet: bytes) -> None:
            heappush(agenda, (self.now + delay, next(order), hosts[peer], name, packet))

        self._lives[name] += 1
        host.station, host.armed = Station(self.job.briefs[name], self._lives[name], carry, life=self._lives[name]), inf
        host.station.start(self.now, self.now - EPOCH)
        self._attend(host, host.station)

    def _attend(self, host: _Host, station: Station) -> None:
        if station.next_wake < host.armed:
            host.armed = max(station.next_wake, self.now)
            heappush(self._agenda, (host.armed, next(self._order), host, None, None))
        if self.hooks.on_trace:
            for record in station.drain_trace():
                self.hooks.on_trace(record)
        if station.urgent:
            self.observer.hear(host.name, station.report(self.now), self.now)

    def _strike(self, host: _Host, blow: Blow) -> None:
        if blow.action == "restart":
            self._boot(host)
        elif host.station:
            self.observer.hear(host.name, host.station.report(self.now), self.now)
            self.observer.crashed(host.name, blow.for_good)
            host.station = None

    def run(self) -> Outcome:
        observer, agenda, timeout = self.observer, self._agenda, self.job.launch.timeout
        for blow in self.job.blows:
            heappush(agenda, (EPOCH + blow.at, next(self._order), self.hosts[blow.service], blow, None))
        for host in self.hosts.values():
            self._boot(host)
        last, deadline = (inf, inf) if timeout is None else (EPOCH + timeout, monotonic() + timeout)
        tracing, done, steps = self.hooks.on_trace is not None, observer.done, 0
        while agenda and not done:
            now, _, host, cause, packet = heappop(agenda)
            steps += 1
            if now > last or (not steps & 63 and (self.hooks.cancel.is_set() or monotonic() > deadline)):
                observer.cut_short = INTERRUPTED if self.hooks.cancel.is_set() else timed_out(timeout or 0.0)
                self.now = min(now, last)
                break
            self.now, station = now, host.station
            if packet is not None and station:
                station.receive(cause, packet, now)
            elif cause is None and station and now == host.armed:
                host.armed = inf
                station.wake(now)
            else:
                if isinstance(cause, Blow):
                    self._strike(host, cause)
                    done = observer.done
                continue
            if station.next_wake < host.armed or station.urgent or tracing:
                urgent = station.urgent
                self._attend(host, station)
                done = urgent and observer.done
        for host in self.hosts.values():
            if host.station:
                host.station.obey(Orders(stop=True), self.now)
                observer.hear(host.name, host.station.report(self.now), self.now)
        return observer.outcome()
