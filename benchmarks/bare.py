"""The floor for a round of `paper`: nine processes that only exchange its packets, by blocking pyzmq over CURVE."""

import multiprocessing
from collections import defaultdict
from multiprocessing.queues import Queue
from multiprocessing.synchronize import Barrier
from time import perf_counter
from typing import Any, NamedTuple

import zmq

from rot_net.audit.result import Row

# One service's part: at each turn it waits for so many packets, then sends these, as (peer, bytes).
Turns = list[tuple[int, list[tuple[str, int]]]]


def turns_of(trace: list[Row]) -> dict[str, Turns]:
    """From the trace of a run in which every packet took one unit of time."""
    sent: defaultdict[str, defaultdict[int, list[tuple[str, int]]]] = defaultdict(lambda: defaultdict(list))
    arrived: defaultdict[str, defaultdict[int, int]] = defaultdict(lambda: defaultdict(int))
    unit = trace[0]["delays"][0]
    for row in trace:
        sent[row["from"]][round(row["time"] / unit)].append((row["to"], row["bytes"]))
        arrived[row["to"]][round(row["time"] / unit) + 1] += 1
    return {
        name: [(arrived[name][moment], sent[name][moment]) for moment in sorted({*sent[name], *arrived[name]})]
        for name in list(sent)
    }


class _Shared(NamedTuple):
    """What all the services' processes have in common."""

    ports: "dict[str, int]"  # of each listener
    public_key: bytes
    secret_key: bytes
    ready: Barrier
    times: "Queue[float]"


def _service(name: str, turns: Turns, listens: bool, shared: _Shared) -> None:
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
    peers = sorted({peer for _, packets in turns for peer, _ in packets})
    socket = context.socket(zmq.ROUTER)
    socket.routing_id = name.encode()
    socket.curve_secretkey = shared.secret_key
    socket.router_mandatory = True
    if listens:
        socket.curve_server = True
        shared.ports[name] = socket.bind_to_random_port("tcp://127.0.0.1")
    shared.ready.wait()
    for peer in peers:
        if listens:
            socket.recv_multipart()
        else:
            socket.curve_publickey = shared.public_key
            socket.curve_serverkey = shared.public_key
            socket.probe_router = True
            socket.connect(f"tcp://127.0.0.1:{shared.ports[peer]}")
    plan = [(waits, [(peer.encode(), bytes(size)) for peer, size in packets]) for waits, packets in turns]
    shared.ready.wait()
    started = perf_counter()
    for waits, packets in plan:
        for _ in range(waits):
            socket.recv()
            socket.recv()
        for route, packet in packets:
            socket.send(route, zmq.SNDMORE)
            socket.send(packet)
    shared.times.put(perf_counter() - started)
    shared.ready.wait()


def exchange(turns: dict[str, Turns], listeners: set[str]) -> float:
    """Seconds until the last service is through."""
    spawn = multiprocessing.get_context("spawn")
    public_key, secret_key = zmq.curve_keypair()
    with spawn.Manager() as manager:
        ports: Any = manager.dict()
        shared = _Shared(ports, public_key, secret_key, spawn.Barrier(len(turns)), spawn.Queue())
        services = [
            spawn.Process(target=_service, args=(name, own, name in listeners, shared), daemon=True)
            for name, own in turns.items()
        ]
        for service in services:
            service.start()
        seconds: float = max(shared.times.get(timeout=120) for _ in services)
        for service in services:
            service.join()
    return seconds
