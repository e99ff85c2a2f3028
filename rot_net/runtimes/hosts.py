"""Where the services of a real-time run live: on this loop, in child processes, or wherever users started them."""

import asyncio
import pickle
from collections.abc import Callable
from contextlib import suppress
from heapq import nlargest
from threading import Thread

from rot_net.network.connections import Connections
from rot_net.network.keys import Contact, new_secret, public_key
from rot_net.network.listener import Listener
from rot_net.network.sockets import Sockets, ensure_open_files
from rot_net.prepare.versions import PreparedRun, Version
from rot_net.protocol.links.wire import BadPacket, OtherVersion, Payload
from rot_net.runtimes.phases import Phases
from rot_net.runtimes.processes import Child, Processes
from rot_net.service.config import usually_dials
from rot_net.service.live import Service
from rot_net.service.reports import Orders, Report, pack, read_report

OnReport = Callable[[str, Report], None]
REPORT_ALLOWANCE = 32 << 20  # bytes, for counts, trace records and a service's record
_FEWER_FILES = "lower --services, or use --runtime virtual"


class Hosts:
    """Services that someone else runs. They report over ZeroMQ."""

    misfits: dict[str, str]  # services of another wire version, each with the words for it

    def __init__(
        self,
        sockets: Sockets,
        on_report: OnReport,
        phases: Phases,
        address: str,
        secret: str,
        contacts: dict[str, Contact],
    ) -> None:
        self.misfits = {}
        observer = phases.observer

        def receive(name: str, data: Payload) -> bool:
            try:
                report = read_report(data, observer.config.layout, observer.version)
            except OtherVersion as refusal:
                self.misfits[name] = refusal.explain(name)
                return False
            except BadPacket:
                return False
            on_report(name, report)
            return True

        most_edges = max(version.observer.layout.edges_played for version in phases.prepared.versions)
        self._listener = Listener(sockets, address, secret, contacts, receive, REPORT_ALLOWANCE + 64 * most_edges)

    def send(self, name: str, orders: Orders) -> None:
        self._listener.send(name, pack(orders))

    def start(self, name: str) -> None:
        """Start a service, unless it runs already."""

    def crash(self, name: str) -> None:
        """End a service without warning."""

    def dead(self) -> list[str]:
        """Services that are known to have died by themselves."""
        return []

    async def close(self) -> None:
        self._listener.close()


def _connections(prepared: PreparedRun) -> tuple[dict[str, Connections], dict[str, Contact]]:
    """Fresh keys for one run."""
    secrets = {name: new_secret() for name in prepared.configs}
    contacts = {name: Contact(public_key(secret)) for name, secret in secrets.items()}
    connections = {}
    for name, config in prepared.configs.items():
        at_first = {peer: contacts[peer] for peer in config.data.neighbours}
        later = {peer: contacts[peer] for peer in prepared.later_neighbours(name)}
        connections[name] = Connections(secrets[name], at_first, usually_dials(config.data), later_contacts=later)
    return connections, contacts


def _largest_two(prepared: PreparedRun) -> list[Version]:
    """At an update, the new connections open before the old have quite closed."""
    versions = prepared.versions * (2 if prepared.launch.watch else 1)
    return nlargest(2, versions, key=lambda version: sum(map(len, version.observer.neighbours.values())))


class LocalHosts(Hosts):
    """Every service on this loop. They talk to each other over ZeroMQ, and to the observer directly."""

    def __init__(self, sockets: Sockets, on_report: OnReport, phases: Phases) -> None:
        prepared = phases.prepared
        # A link takes two ends of a connection and a DEALER's mailbox; a listener takes two.
        ends = sum(len(peers) for version in _largest_two(prepared) for peers in version.observer.neighbours.values())
        ensure_open_files(3 * ends // 2 + 2 * len(prepared.configs), _FEWER_FILES)
        self._sockets = sockets
        self._on_report = on_report
        self._prepared = prepared
        self.misfits = {}
        self._connections, _ = _connections(prepared)
        self._services: dict[str, Service] = {}

    def send(self, name: str, orders: Orders) -> None:
        self._sockets.loop.call_soon(self._deliver, name, orders)

    def _deliver(self, name: str, orders: Orders) -> None:
        if service := self._services.get(name):
            service.obey(orders)

    def start(self, name: str) -> None:
        if name not in self._services:
            self._services[name] = Service(
                self._prepared.configs[name],
                self._connections[name],
                self._sockets,
                lambda report: self._on_report(name, report),
            )

    def crash(self, name: str) -> None:
        if service := self._services.pop(name, None):
            service.close()

    async def close(self) -> None:
        for name in list(self._services):
            self.crash(name)


class ProcessHosts(Hosts):
    """A child process for each service. Its config and its secret key reach it through a pipe."""

    def __init__(self, sockets: Sockets, on_report: OnReport, phases: Phases) -> None:
        prepared = phases.prepared
        most_links = sum(max(map(len, version.observer.neighbours.values())) for version in _largest_two(prepared))
        ensure_open_files(2 * len(prepared.configs) + 2 * most_links, _FEWER_FILES)
        self._prepared = prepared
        secret = new_secret()
        self._connections, contacts = _connections(prepared)
        super().__init__(sockets, on_report, phases, "127.0.0.1:0", secret, contacts)
        self._observer = Contact(public_key(secret), address=self._listener.address)
        self._processes = Processes()
        self._children: dict[str, Child] = {}

    def start(self, name: str) -> None:
        if name in self._children and self._children[name].is_alive():
            return
        self.crash(name)
        data = pickle.dumps((self._prepared.configs[name], self._connections[name], self._observer))
        self._children[name] = child = self._processes.start(name)
        Thread(target=_feed, args=(child, len(data).to_bytes(8) + data), daemon=True).start()

    def crash(self, name: str) -> None:
        if child := self._children.pop(name, None):
            child.kill()

    def dead(self) -> list[str]:
        return [name for name, child in self._children.items() if not child.is_alive()]

    async def close(self) -> None:
        """Dismissed children leave by themselves; any other is killed."""
        try:
            for _ in range(100):
                if len(self.dead()) == len(self._children):
                    break
                await asyncio.sleep(0.01)
        finally:
            for name in list(self._children):
                self.crash(name)
            self._processes.close()
            await super().close()


def _feed(child: Child, data: bytes) -> None:
    left = memoryview(data)
    with suppress(OSError, ValueError):  # It was killed meanwhile.
        while left:
            left = left[child.pipe.write(left) :]
