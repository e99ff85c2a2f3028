"""The virtual runtime: the same services on a simulated clock. The same seed gives the same run.

In an offline audit the services work out the same terms as ever. The simulator passes these between them in no time,
and the links carry only what the method sends.
"""

from collections import Counter
from heapq import heapify, heappop, heappush
from itertools import count
from math import inf
from time import monotonic
from typing import Any

from rot_net.audit.result import INTERRUPTED, Outcome, Status, timed_out
from rot_net.hooks import Hooks
from rot_net.network.faults import Changes
from rot_net.network.scenario import UPDATE
from rot_net.network.timeline import ServiceEvent
from rot_net.prepare.versions import PreparedRun, Version
from rot_net.protocol.links.wire import Packet
from rot_net.protocol.peers.peer import ENDED, OfflineMessage
from rot_net.runtimes.phases import Phases
from rot_net.service.core import ServiceCore
from rot_net.service.reports import Orders
from rot_net.service.updates import ordered_revision

# Services take a time of 0 for "never", so the simulated clock starts later.
EPOCH = 1024.0
STEPS_BETWEEN_CHECKS = 64  # of the real clock, and for Ctrl-C
LONGEST_IDLING = 30.0  # seconds
_PACKET = 4  # its place in an item of the agenda
Arrival = Packet | bytes | OfflineMessage


class _Host:
    """Where one service runs. It outlives the service's crashes."""

    __slots__ = ("armed", "core", "missed", "name")

    def __init__(self, name: str) -> None:
        self.name = name
        self.armed = inf
        self.core: ServiceCore | None = None
        self.missed: list[tuple[str, OfflineMessage]] = []  # what came while the service was down, and from whom


_NOBODY = _Host("")  # An update befalls the whole run.


class Simulation:
    def __init__(self, prepared: PreparedRun, hooks: Hooks) -> None:
        self.prepared = prepared
        self.hooks = hooks
        self.phases = Phases(prepared, hooks)
        self.observer = self.phases.observer
        self.hosts = {name: _Host(name) for name in prepared.configs}
        self.now = EPOCH
        self.done = False
        # time, a tie-breaker, the host, and what befalls it: (sender, packet, size), an event, or nothing for a timer
        self._agenda: list[tuple[float, int, _Host, Any, Arrival | None, int]] = []
        self._order = count()
        self._incarnations = Counter[str]()
        timeout = prepared.launch.timeout_seconds
        self._timeout = inf if timeout is None else timeout
        horizon = prepared.launch.horizon_seconds
        self._horizon = inf if horizon is None else horizon
        self._last = EPOCH + min(self._timeout, self._horizon)  # the latest time that the clock may read

    def _boot(self, host: _Host, before: ServiceCore | None = None) -> None:
        """Start the service on the version that is in force. `before` is what it was in the last."""
        agenda = self._agenda
        order = self._order
        hosts = self.hosts
        name = host.name

        def carry(peer: str, delay: float, packet: Arrival, size: int) -> None:
            heappush(agenda, (self.now + delay, next(order), hosts[peer], name, packet, size))

        self._incarnations[name] += 1
        observer = self.observer
        orders = Orders(
            stop=observer.cut_short is not None,
            faults=observer.live_faults(name),
            evicted=observer.evicted,
            version=observer.version,
            update=observer.update_for(name),
        )
        revision = ordered_revision(self.prepared.configs[name], orders)
        assert revision is not None
        host.core = revision.core(before, self._incarnations[name], carry, seed_offset=self._incarnations[name])
        host.armed = inf
        if self.prepared.launch.audit == "offline":
            host.core.peer.audit_offline(lambda peer, message: carry(peer, 0.0, message, 0))
        for sender, message in host.missed:
            heappush(agenda, (self.now, next(order), host, sender, message, 0))
        host.missed.clear()
        host.core.obey(orders, self.now)
        host.core.start(self.now, self.now - EPOCH)
        self._attend(host, host.core)

    def _attend(self, host: _Host, core: ServiceCore) -> None:
        if core.next_wake < host.armed:
            host.armed = max(core.next_wake, self.now)
            heappush(self._agenda, (host.armed, next(self._order), host, None, None, 0))
        if self.hooks.on_trace:
            for record in core.drain_trace():
                self.hooks.on_trace(record)
        if core.urgent:
            self.observer.receive(host.name, core.report(self.now), self.now)

    def _apply(self, host: _Host, event: ServiceEvent) -> None:
        if event.action == UPDATE:
            self._update()
        elif event.action == "restart":
            self.phases.restarted(host.name)
            if self.phases.runs(host.name):
                self._boot(host)
        else:
            self._take_report(host)
            self.phases.crashed(host.name, event.for_good)
            host.core = None

    def _take_report(self, host: _Host) -> None:
        if host.core:
            self.observer.receive(host.name, host.core.report(self.now), self.now)

    def _update(self, version: Version | None = None) -> None:
        """Services meet their neighbours afresh, so packets that were on their way are lost, as on real sockets."""
        for host in self.hosts.values():
            self._take_report(host)
        self._agenda[:] = [item for item in self._agenda if item[_PACKET] is None]
        heapify(self._agenda)
        self.phases.advance(self.now, version)
        for host in self.hosts.values():
            before = host.core
            host.core = None
            host.missed.clear()
            if self.phases.runs(host.name):
                self._boot(host, before)

    def _done(self) -> bool:
        """The observer's orders reach the services at once."""
        while self.observer.advance():
            for host in self.hosts.values():
                if host.core:
                    host.core.obey(self.observer.orders(host.name, self.now), self.now)
                    self._attend(host, host.core)
        if self.observer.done and (version := self.phases.replanned(self.now)):
            self._update(version)
            return self._done()
        return self.observer.done and self.phases.is_over()

    def _cause_to_stop(self, next_time: float) -> tuple[Status, str] | None:
        """A horizon limits the simulated time alone. A timeout limits the real time too."""
        if self.hooks.cancel.is_set():
            return INTERRUPTED
        if next_time > self._last and self._horizon <= self._timeout:
            return Status.NOT_CONVERGED, f"Stopped at the horizon of {self._horizon:g}s on the simulated clock."
        if next_time > self._last:
            return timed_out(self._timeout)
        if monotonic() > self._began + self._timeout:
            return Status.NOT_CONVERGED, (
                f"Stopped at the timeout of {self._timeout:g}s by the wall clock, with {self.now - EPOCH:.3g}s on the "
                "simulated clock. Another run may stop elsewhere. Use --horizon for a limit that repeats."
            )
        return None

    def _is_idle(self, core: ServiceCore) -> bool:
        """Long after a phase has ended there are only pings. Leaving them out lets the clock leap to the update."""
        ended_at = self.phases.ended_at
        return ended_at is not None and self.now - EPOCH > ended_at + LONGEST_IDLING and core.peer.state in ENDED

    def _tell_link(self, one: _Host, other: _Host) -> None:
        """Its round trip and loss set the ticks and the spare copies. With no election, no packet has measured them."""
        if one.core is None or other.core is None:
            return
        ends = [(one.core, other.name), (other.core, one.name)]
        seconds = sum(core.channels[peer].faults.delay for core, peer in ends)
        losses = [core.channels[peer].faults.loss for core, peer in ends]
        for (core, peer), outgoing, incoming in zip(ends, losses, reversed(losses), strict=True):
            recovery = core.peer.links[peer].recovery
            if seconds and not recovery.round_trip.smoothed:
                recovery.round_trip.add_sample(seconds)
                recovery.loss = outgoing
                recovery.arrivals.assume_loss(incoming)

    def _step(self) -> bool:
        """Play the next item of the agenda. Returns whether the run is over."""
        now, _, host, cause, packet, size = heappop(self._agenda)
        self.now = now
        core = host.core
        if isinstance(packet, OfflineMessage):
            if core is None:
                host.missed.append((cause, packet))
                return False
            self._tell_link(host, self.hosts[cause])
            core.receive_offline(cause, packet, now)
        elif packet is not None and core:
            core.receive(cause, packet, size, now)
        elif cause is None and core and now == host.armed:
            host.armed = inf
            if self._is_idle(core):
                return False
            core.wake(now)
        elif isinstance(cause, ServiceEvent):
            self._apply(host, cause)
            return self._done()
        else:  # The service is down, or its timer has since been set again.
            return False
        has_news = core.urgent
        if has_news or core.next_wake < host.armed or self.hooks.on_trace:
            self._attend(host, core)
        return has_news and self._done()

    def start(self) -> None:
        for event in self.phases.events:
            host = _NOBODY if event.action == UPDATE else self.hosts[event.service]
            heappush(self._agenda, (EPOCH + event.at, next(self._order), host, event, None, 0))
        for host in self.hosts.values():
            if self.phases.runs(host.name):
                self._boot(host)
        self._began = monotonic()
        self.done = self._done()

    def play(self, until: float = inf, most_steps: float = inf) -> None:
        """Go on until the clock reads `until`, or for so many items of the agenda, or to the end of the run."""
        agenda = self._agenda
        last = self._last
        steps = 0
        while agenda and not self.done and steps < most_steps:
            steps += 1
            next_time = agenda[0][0]
            if next_time > until and until <= last:
                self.now = until
                return
            if (next_time > last or not steps % STEPS_BETWEEN_CHECKS) and (cause := self._cause_to_stop(next_time)):
                self.now = min(next_time, last)
                self.stop(cause)
                return
            self.done = self._step()
        self.done |= not agenda

    def stop(self, cause: tuple[Status, str]) -> None:
        self.phases.stop(cause)
        self.done = True

    def befall(self, event: ServiceEvent) -> None:
        """Crash or restart a service now."""
        self._apply(self.hosts[event.service], event)
        self.done = self._done()

    def change_link(self, sender: str, receiver: str, changes: Changes) -> None:
        """Change a directed link now, on top of whatever the scenario does to it."""
        self.observer.change_link(sender, receiver, changes)
        host = self.hosts[sender]
        if host.core:
            host.core.obey(self.observer.orders(sender, self.now), self.now)
            self._attend(host, host.core)

    def run(self) -> Outcome:
        self.start()
        self.play()
        return self.outcome()

    def outcome(self) -> Outcome:
        """Stop the services, and take their last reports."""
        for host in self.hosts.values():
            if host.core:
                host.core.obey(Orders(stop=True), self.now)
                self._take_report(host)
        return self.phases.outcome()
