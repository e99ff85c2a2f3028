"""Hosts in network namespaces of their own, with real IP delay and loss between them. It needs no netem.

Each host's only way out is a TUN device. A thread reads every packet, drops or delays it, and writes it to the
device of the host that it is for. Nothing reaches this machine's own network. The namespaces have no names, so
they go with the last process that uses them.
"""

import ctypes
import fcntl
import os
import random
import select
import socket
import struct
import subprocess
import threading
import time
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from ipaddress import ip_address

_CLONE_NEWNET = 0x40000000
_TUNSETIFF = 0x400454CA
_BARE_IP_PACKETS = 0x1001  # IFF_TUN and IFF_NO_PI
_IPV4_HEADER = 20  # bytes
_SYN = 0x02
MTU = 1500
MOST_IN_FLIGHT = 20_000  # packets; any more are dropped


class NoNamespaces(Exception):
    """This machine, or this user, cannot make network namespaces with TUN devices."""


@dataclass(frozen=True)
class Host:
    ipv4: str
    ipv6: str
    device: int
    namespace: int

    @property
    def prefix(self) -> list[str]:
        """Put before a command, to run it on this host."""
        return ["nsenter", f"--net=/proc/{os.getpid()}/fd/{self.namespace}"]


@dataclass(frozen=True)
class Conditions:
    delay: float = 0.02  # seconds, one way
    loss: float = 0.0
    blocks_udp: bool = False
    seed: int = 0


def _make_host(number: int, stack: ExitStack) -> Host:
    """It moves the calling thread into the new namespace."""
    if ctypes.CDLL(None, use_errno=True).unshare(_CLONE_NEWNET):
        raise NoNamespaces(f"cannot make a network namespace: {os.strerror(ctypes.get_errno())}")
    namespace = os.open("/proc/thread-self/ns/net", os.O_RDONLY)
    stack.callback(os.close, namespace)
    try:
        device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        stack.callback(os.close, device)
        fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", b"wan", _BARE_IP_PACKETS))
    except OSError as error:
        raise NoNamespaces(f"cannot make a TUN device: {error.strerror}") from error
    host = Host(f"192.0.2.{number}", f"2001:db8::{number}", device, namespace)
    commands = [
        "link set lo up",
        f"link set wan mtu {MTU} txqueuelen {MOST_IN_FLIGHT} up",
        f"address add {host.ipv4}/24 dev wan",
        f"address add {host.ipv6}/64 dev wan nodad",
    ]
    subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)
    return host


def _with_address(packet: bytes, at: int, address: bytes) -> bytes:
    """An IPv4 packet with another source or destination, and its checksums mended as in RFC 1624."""
    changed = bytearray(packet)
    changed[at : at + 4] = address
    difference = int.from_bytes(packet[at : at + 4]) - int.from_bytes(address)
    for place in (10, _IPV4_HEADER + (16 if packet[9] == socket.IPPROTO_TCP else 6)):
        checksum = (int.from_bytes(packet[place : place + 2]) + difference) % 0xFFFF
        is_udps = place != 10 and packet[9] == socket.IPPROTO_UDP  # For UDP, 0 means that there is none.
        changed[place : place + 2] = (checksum or 0xFFFF * is_udps).to_bytes(2)
    return bytes(changed)


class Nat:
    """Stands in front of one host, for IPv4. It drops in silence whatever belongs to no flow that it knows."""

    def __init__(self, host: Host, outside: str) -> None:
        self.inside = ip_address(host.ipv4).packed
        self.move_to(outside)

    def move_to(self, outside: str) -> None:
        self._flows: set[tuple[int, bytes, bytes]] = set()  # the protocol, the inner port and the other end
        self.outside = ip_address(outside).packed

    def forget_tcp_flows(self) -> None:
        self._flows = {flow for flow in tuple(self._flows) if flow[0] != socket.IPPROTO_TCP}

    def translate(self, packet: bytes) -> bytes | None:
        protocol = packet[9]
        source = packet[12:16]
        destination = packet[16:20]
        source_port = packet[_IPV4_HEADER : _IPV4_HEADER + 2]
        destination_port = packet[_IPV4_HEADER + 2 : _IPV4_HEADER + 4]
        if source == self.inside:
            flow = protocol, source_port, destination + destination_port
            if protocol == socket.IPPROTO_UDP or (protocol == socket.IPPROTO_TCP and packet[_IPV4_HEADER + 13] & _SYN):
                self._flows.add(flow)
            return _with_address(packet, 12, self.outside) if flow in self._flows else None
        if destination == self.outside and (protocol, destination_port, source + source_port) in self._flows:
            return _with_address(packet, 16, self.inside)
        return None if destination == self.inside else packet


class Internet:
    def __init__(self, hosts: dict[str, Host], conditions: Conditions) -> None:
        self.hosts = hosts
        self.packets = Counter[str]()  # how many were "sent", and of those "udp", "ipv6" and "dropped"
        self.nat: Nat | None = None
        self._conditions = conditions
        self._random = random.Random(conditions.seed)
        self._devices = {
            ip_address(address).packed: host.device for host in hosts.values() for address in (host.ipv4, host.ipv6)
        }
        self._in_flight = deque[tuple[float, int, bytes]]()  # when it is due, the device, and the packet

    def route(self, stop: threading.Event) -> None:
        devices = [host.device for host in self.hosts.values()]
        while not stop.is_set():
            pause = self._in_flight[0][0] - time.monotonic() if self._in_flight else 0.1
            for device in select.select(devices, [], [], max(pause, 0.0))[0]:
                with suppress(BlockingIOError):
                    while True:
                        self._take(os.read(device, MTU))
            while self._in_flight and self._in_flight[0][0] <= time.monotonic():
                _, device, packet = self._in_flight.popleft()
                os.write(device, packet)

    def _take(self, packet: bytes) -> None:
        is_ipv6 = packet[0] >> 4 == 6
        if self.nat and not is_ipv6:
            translated = self.nat.translate(packet)
            if translated is None:
                return
            packet = translated
        device = self._devices.get(packet[24:40] if is_ipv6 else packet[16:20])
        if device is None:
            return
        conditions = self._conditions
        is_udp = packet[6 if is_ipv6 else 9] == socket.IPPROTO_UDP
        is_blocked = is_udp and conditions.blocks_udp
        is_dropped = is_blocked or self._random.random() < conditions.loss or len(self._in_flight) >= MOST_IN_FLIGHT
        self.packets.update(sent=1, udp=is_udp, ipv6=is_ipv6, dropped=is_dropped)
        if not is_dropped:
            self._in_flight.append((time.monotonic() + conditions.delay, device, packet))


@contextmanager
def internet(names: Iterable[str], conditions: Conditions) -> Iterator[Internet]:
    with ExitStack() as stack:
        with ThreadPoolExecutor(1) as spare_thread:
            hosts = {name: spare_thread.submit(_make_host, n, stack).result() for n, name in enumerate(names, 1)}
        network = Internet(hosts, conditions)
        stop = threading.Event()
        router = threading.Thread(target=network.route, args=[stop])
        router.start()
        stack.callback(router.join)
        stack.callback(stop.set)
        yield network
