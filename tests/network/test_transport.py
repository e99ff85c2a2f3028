"""Real sockets on loopback."""

import asyncio
from contextlib import suppress
from dataclasses import replace
from random import Random
from zlib import crc32

import psutil
import pytest
import zmq

import rot_net
from rot_net.files.formats.topology import Topology
from rot_net.hooks import Hooks
from rot_net.model.generate import generate
from rot_net.network import backlog
from rot_net.network.dialler import Dialler, DialOptions
from rot_net.network.keys import Contact, new_secret, public_key
from rot_net.network.listener import Listener
from rot_net.network.sockets import Sockets
from rot_net.prepare.config import RunConfig
from rot_net.prepare.services import prepare
from rot_net.protocol.links.wire import Packet, Piece, encode, number, tag
from rot_net.protocol.negotiation.messages import Kind
from rot_net.runtimes.hosts import LocalHosts
from rot_net.runtimes.session import launched


async def until(condition):
    async with asyncio.timeout(120):
        while not condition():
            await asyncio.sleep(0.002)


@pytest.fixture
async def sockets():
    sockets = Sockets()
    yield sockets
    sockets.close()


def dial(sockets, secret, address, key, heard=None):
    def receive(name, frame):
        heard.append((name, bytes(frame)))
        return True

    line = Dialler("hub", Contact(key, address=address), DialOptions(sockets, secret, receive, 1000, 60))
    line.maintain()
    return line


async def test_frames_are_named_by_key_and_strangers_are_refused(sockets):
    hub, friend, stranger = (new_secret() for _ in range(3))
    heard, answers = [], []
    contacts = {"friend": Contact(public_key(friend))}
    listener = Listener(
        sockets, "127.0.0.1:0", hub, contacts, lambda *got: not heard.append((got[0], bytes(got[1]))), 100
    )
    dial(sockets, stranger, listener.address, public_key(hub)).send(b"let me in")
    await until(lambda: listener.refused)
    dial(sockets, friend, listener.address.replace("127.0.0.1", "localhost"), public_key(hub), answers)
    line = dial(sockets, friend, listener.address, public_key(hub), answers)
    line.send(b"hello")
    await until(lambda: heard)
    listener.send("friend", b"welcome")
    await until(lambda: answers)
    assert (heard, answers) == ([("friend", b"hello")], [("hub", b"welcome")])


async def test_listener_may_speak_first(sockets):
    hub, friend, heard, answers = new_secret(), new_secret(), [], []
    listener = Listener(sockets, "127.0.0.1:0", hub, {"friend": Contact(public_key(friend))}, heard.append, 100)
    listener.on_dialled = lambda name: listener.send(name, b"early")
    dial(sockets, friend, listener.address, public_key(hub), answers)
    await until(lambda: answers)
    assert (heard, answers) == ([], [("hub", b"early")])


async def test_sending_to_a_peer_that_is_not_there_never_blocks(sockets):
    secret = new_secret()
    listener = Listener(sockets, "127.0.0.1:0", secret, {"late": Contact(public_key(secret))}, lambda *_: True, 100)
    line = dial(sockets, new_secret(), listener.address, public_key(secret))
    before = psutil.Process().memory_info().rss
    for _ in range(20_000):
        line.send(bytes(10_000))
        listener.send("late", bytes(10_000))
    assert psutil.Process().memory_info().rss - before < 30e6  # 400 MB were offered


def junk(random, run):
    """Noise, and packets with a good checksum that each break one rule."""
    kind = random.randrange(7)
    if kind == 0:
        return random.randbytes(random.randrange(200))
    fields = dict.fromkeys(Packet.__struct_fields__, 0)
    fields |= {"run": tag(run), "sender": tag(number("s1")), "incarnation": 1, "serial": 1, "sent": 1.0}
    fields["pieces"] = [Piece(random.randrange(99), Kind.PROPOSAL, bytes(8))]
    flaws = {1: {"pieces": [Piece(0, 5, bytes(20_000))]}, 2: {"sent": float("nan")}, 3: {"run": 1}, 4: {"sender": 1}}
    body = encode(Packet(**fields | flaws.get(kind, {})))[:-4]
    body = b"\x09" + body[1:] if kind == 5 else body
    return body + crc32(body).to_bytes(4, "little")


@pytest.mark.slow
async def test_strangers_impostors_and_junk_change_nothing(sockets):
    topology = rot_net.load("paper")._topology
    slowed = Topology(topology.game, replace(topology.scenario, defaults=topology.scenario.defaults | {"delay": 0.01}))
    prepared = prepare(slowed, RunConfig(patience=120, watch=True))
    async with launched(prepared, Hooks()) as session:
        running, observer = asyncio.ensure_future(anext(session.outcomes())), session.observer
        await until(lambda: observer.history)
        session.set_faults([("s2", "t1")], {"cut": True}, "partition", "")  # holds the run open
        connections, victim = session.hosts._connections, psutil.Process(session.hosts._children["t2"].pid)
        hub = observer.addresses["t2"], public_key(connections["t2"].secret)
        assert hub[0].startswith("127.0.0.1:")

        def rejected():
            return observer.reports["t2"].rejected

        dial(sockets, new_secret(), *hub).send(b"stranger")
        impostor, random, sizes = dial(sockets, connections["s1"].secret, *hub, []), Random(0), []
        for sent in range(125, 10_001, 125):  # in batches that fit the queues, so that every one is read
            for _ in range(125):
                impostor.send(junk(random, prepared.configs["t2"].run))
            await until(lambda sent=sent: sum(rejected().values()) - rejected().get("unknown_key", 0) >= sent)
            sizes.append(victim.memory_info().rss)
        counted = rejected()
        session.set_faults([("s2", "t1")], {"cut": False}, "heal", "")
        outcome = await running
    assert counted.keys() == {
        "unknown_key",
        "forged",
        "malformed",
        "oversized",
        "not_finite",
        "other_run",
        "other_version",
        "stale",
    }
    assert sizes[-1] - sizes[15] < 5e6
    assert outcome.amounts.tobytes() == rot_net.negotiate("paper", runtime="virtual").amounts.tobytes()


async def relay_to(address, bits_a_second, through=None):
    """A TCP relay on loopback that is held to this rate each way."""

    async def pump(reader, writer):
        with suppress(OSError):
            while data := await reader.read(400):
                await asyncio.sleep(8 * len(data) / bits_a_second)
                writer.write(data)
        writer.close()

    async def serve(reader, writer):
        through.append(writer)
        far_reader, far_writer = await asyncio.open_connection(*address.split(":"))
        await asyncio.gather(pump(reader, far_writer), pump(far_reader, writer))

    return await asyncio.start_server(serve, "127.0.0.1", 0)


@pytest.mark.slow
async def test_messages_that_take_longer_than_the_redial_time_pass_a_relay_of_64_kbit(monkeypatch):
    config = RunConfig(runtime="local", services=2, tol=0.3, patience=6)  # redials after 0.75 s
    game = generate("dense", 900).without_attack()
    prepared = prepare(Topology(game), config)
    send, connections, relay = LocalHosts.send, [], []

    def through_the_relay(hosts, name, orders):
        moved = {peer: f"127.0.0.1:{relay[0].sockets[0].getsockname()[1]}" for peer in orders.addresses if relay}
        send(hosts, name, replace(orders, addresses=moved))

    monkeypatch.setattr(LocalHosts, "send", through_the_relay)
    async with launched(prepared, Hooks()) as session:
        session.hosts.start("targets:1")
        relay.append(
            await relay_to(session.hosts._services["targets:1"].connection_manager.address, 64_000, connections)
        )
        outcome = await anext(session.outcomes())
    relay[0].close()
    assert 8 * 8 * game.edge_count / 64_000 > 6 / 8
    assert (outcome.status, len(connections)) == ("solved", 1)


async def test_message_with_no_end_loses_its_connection_before_it_uses_much_memory(sockets, monkeypatch, caplog):
    """ZeroMQ sends no part of a message before its end. So a relay holds the end of a long one back."""
    monkeypatch.setattr(backlog, "ALLOWANCE", 1 << 20)
    hub, friend, heard = new_secret(), new_secret(), []
    listener = Listener(
        sockets, "127.0.0.1:0", hub, {"friend": Contact(public_key(friend))}, lambda *got: not heard.append(got), 1000
    )
    relay = await relay_to(listener.address, 1e9, [])
    line = dial(sockets, friend, f"127.0.0.1:{relay.sockets[0].getsockname()[1]}", public_key(hub), [])
    line._attempts[0].socket.send_multipart([bytes(30_000)] * 2000, zmq.NOBLOCK)
    await until(lambda: listener.backlog.ended)
    relay.close()
    assert (heard, "a message with no end" in caplog.text) == ([], True)
