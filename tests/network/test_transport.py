"""Real sockets on loopback."""

import asyncio
from random import Random

import psutil
import pytest

import rot_net
from rot_net.launch.prepare import Launch, prepare
from rot_net.launch.session import launched
from rot_net.model.settings import Settings
from rot_net.network.keys import Contact, new_secret, public_key
from rot_net.network.transport import Dialler, Listener, Sockets
from rot_net.protocol.wire import HEADER, Kind, number, seal
from rot_net.service.hooks import Hooks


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

    line = Dialler(sockets, secret, {"hub": Contact(key, address=address)}, receive, 1000, 60)
    line.maintain()
    return line


async def test_frames_are_named_by_key_and_strangers_are_refused(sockets):
    hub, friend, stranger = (new_secret() for _ in range(3))
    heard, answers = [], []
    contacts = {"friend": Contact(public_key(friend))}
    listener = Listener(
        sockets, "127.0.0.1:0", hub, contacts, lambda *got: not heard.append((got[0], bytes(got[1]))), 100
    )
    dial(sockets, stranger, listener.address, public_key(hub)).send("hub", b"let me in")
    await until(lambda: listener.refused)
    dial(sockets, friend, listener.address.replace("127.0.0.1", "localhost"), public_key(hub), answers)
    line = dial(sockets, friend, listener.address, public_key(hub), answers)
    line.send("hub", b"hello")
    await until(lambda: heard)
    listener.send("friend", b"welcome")
    await until(lambda: answers)
    assert (heard, answers) == ([("friend", b"hello")], [("hub", b"welcome")])


async def test_sending_to_a_peer_that_is_not_there_never_blocks(sockets):
    secret = new_secret()
    listener = Listener(sockets, "127.0.0.1:0", secret, {"late": Contact(public_key(secret))}, lambda *_: True, 100)
    line = dial(sockets, new_secret(), listener.address, public_key(secret))
    before = psutil.Process().memory_info().rss
    for _ in range(20_000):
        line.send("hub", bytes(10_000))
        listener.send("late", bytes(10_000))
    assert psutil.Process().memory_info().rss - before < 30e6  # 400 MB were offered


def junk(random, run):
    """Noise, and packets with a good checksum that each break one rule."""
    fields = [1, Kind.PROPOSAL, False, 0, 0, run, number("s1"), 1, random.randrange(99), 0, 1, 1.0, 0.0]
    payload, kind = bytes(8), random.randrange(8)
    if kind == 0:
        return random.randbytes(random.randrange(200))
    if kind == 1:
        payload = random.randbytes(20_000)
    elif kind == 2:
        payload = b"\xff" * 8
    elif kind < 7:
        place, value = [(0, 9), (1, 99), (5, run + 1), (6, number("s2"))][kind - 3]
        fields[place] = value
    return seal(HEADER.pack(*fields), payload)


async def test_strangers_impostors_and_junk_change_nothing(sockets):
    topology = rot_net.load("paper")._topology
    prepared = prepare(
        topology.game, topology.scenario.overridden({"delay": 0.01}), Settings(), Launch(patience=120, watch=True)
    )
    async with launched(prepared, Hooks()) as session:
        running, observer = asyncio.ensure_future(anext(session.outcomes())), session.observer
        await until(lambda: observer.history)
        session.set_faults([("s2", "t1")], {"cut": True}, "partition", "")  # holds the run open
        connections, victim = session.hosts._connections, psutil.Process(session.hosts._children["t2"].pid)
        hub = observer.addresses["t2"], public_key(connections["t2"].secret)
        assert hub[0].startswith("127.0.0.1:")

        def rejected():
            return observer.reports["t2"].rejected

        dial(sockets, new_secret(), *hub).send("hub", b"stranger")
        impostor, random, sizes = dial(sockets, connections["s1"].secret, *hub, []), Random(0), []
        for sent in range(125, 10_001, 125):  # in batches that fit the queues, so that every one is read
            for _ in range(125):
                impostor.send("hub", junk(random, prepared.configs["t2"].run))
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
