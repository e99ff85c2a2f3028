"""Sealed datagrams between two connection managers, over real UDP on loopback."""

import socket
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from random import Random
from zlib import crc32

import pytest

from rot_net.network import datagrams
from rot_net.network.addresses import Address
from rot_net.network.connections import CONNECTED, ConnectionManager, Connections, decode_hello, encode_hello
from rot_net.network.datagrams import LONGEST_DATAGRAM, LONGEST_PAYLOAD, REPLAY_WINDOW, BadDatagram, ReplayWindow, Seal
from rot_net.network.dialler import Dialler, DialOptions
from rot_net.network.keys import Contact, new_secret, public_key
from rot_net.network.sockets import Sockets
from rot_net.protocol.links.link import SMALL_PACKET
from tests.helpers import ROOT
from tests.network.test_transport import until


class Pair:
    """a dials b."""

    def __init__(self, sockets):
        self.sockets = sockets
        self.secrets = {"a": new_secret(), "b": new_secret()}
        self.received = {"a": [], "b": []}
        self.b = self.start("b", "a")
        self.a = self.start("a", "b", self.b.address)

    def start(self, name, peer, address=""):
        contacts = {peer: Contact(public_key(self.secrets[peer]), address=address)}
        dials = [peer] if address else []
        connections = Connections(self.secrets[name], contacts, dials, across_hosts=True, datagrams=True)
        board = ConnectionManager(
            self.sockets, connections, lambda _, data: not self.received[name].append(bytes(data)), 9000, 30
        )
        board.maintain()
        return board

    def path(self, board):
        return next(iter(board._datagrams._paths.values()), None)

    def uses_datagrams(self):
        return all((path := self.path(board)) and path.works(self.sockets.loop.time()) for board in (self.a, self.b))


@pytest.fixture
async def pair():
    sockets = Sockets()
    pair = Pair(sockets)
    await until(pair.uses_datagrams)
    yield pair
    pair.a.close()
    pair.b.close()
    sockets.close()


@pytest.fixture
def stranger():
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as opened:
        opened.bind(("127.0.0.1", 0))
        opened.setblocking(False)
        yield opened


async def test_small_packets_go_as_datagrams_and_large_ones_by_zeromq(pair):
    before = pair.b.real_traffic().datagrams_received
    pair.a.send("b", bytes(5000))
    await until(lambda: pair.received["b"])
    assert pair.b.real_traffic().datagrams_received == before
    pair.a.send("b", bytes(SMALL_PACKET))
    await until(lambda: len(pair.received["b"]) == 2)
    assert pair.b.real_traffic().datagrams_received > before
    assert SMALL_PACKET <= LONGEST_PAYLOAD


async def test_lost_datagrams_are_counted(pair):
    for _ in range(7):
        pair.path(pair.a).seal.seal(b"lost on the way")
    pair.a.send("b", b"arrives")
    await until(lambda: pair.received["b"])
    assert pair.b.real_traffic().datagrams_lost == 7


async def test_zeromq_takes_over_when_datagrams_stop_getting_through(pair, stranger, monkeypatch):
    monkeypatch.setattr(datagrams, "GIVE_UP_AFTER", 0.2)
    pair.path(pair.a).address = stranger.getsockname()
    await until(lambda: pair.a.send("b", b"packet") or pair.received["b"])
    pair.path(pair.a).address = Address.parse(pair.b.address)
    await until(pair.uses_datagrams)


async def test_fuzzed_datagrams_are_counted_and_never_answered(pair, stranger):
    random = Random(0)
    seal = pair.path(pair.a).seal
    genuine = seal.seal(b"once", wants_answer=True)
    pair.path(pair.a)._transmit(genuine)
    await until(lambda: pair.received["b"])

    def mutated():
        data = bytearray(seal.seal(random.randbytes(random.randrange(60)), wants_answer=True))
        data[random.randrange(len(data))] ^= 1 << random.randrange(8)
        return bytes(data)

    kinds = [
        ("forged", lambda: random.randbytes(random.randrange(LONGEST_DATAGRAM))),
        ("forged", lambda: seal.outgoing_id + random.randbytes(random.randrange(80))),
        ("forged", lambda: genuine[: random.randrange(len(genuine))]),
        ("forged", mutated),
        ("replayed", lambda: genuine),
        ("reflected", lambda: pair.path(pair.b).seal.seal(b"", wants_answer=True)),
        ("oversized", lambda: seal.seal(bytes(random.randrange(LONGEST_DATAGRAM, 9000)), wants_answer=True)),
    ]
    expected = dict.fromkeys((f"datagram_{flaw}" for flaw, _ in kinds), 0)
    for sent in range(1, 5001):
        flaw, make = random.choice(kinds)
        expected[f"datagram_{flaw}"] += 1
        stranger.sendto(make(), Address.parse(pair.b.address))
        if sent % 20 == 0:  # so that none overflows the socket's buffer
            await until(lambda sent=sent: pair.b.rejected().total() == sent)
    assert pair.b.rejected() == expected
    assert pair.received["b"] == [b"once"]
    pair.b.send("a", b"still the right way")
    await until(lambda: pair.received["a"])
    with pytest.raises(BlockingIOError):
        stranger.recv(9000)


async def test_restart_makes_earlier_datagrams_worthless(pair, stranger):
    old = pair.path(pair.a).seal.seal(b"from its last life")
    before = pair.path(pair.b)
    pair.a.close()
    pair.a = pair.start("a", "b", pair.b.address)
    await until(lambda: pair.path(pair.b) is not before and pair.uses_datagrams())
    stranger.sendto(old, Address.parse(pair.b.address))
    await until(lambda: pair.b.rejected()["datagram_forged"])
    assert (pair.received["b"], pair.b.status("a")) == ([], CONNECTED)


async def test_party_of_397a2b2_has_another_version_and_not_another_agreement(pair):
    dialling = DialOptions(pair.sockets, pair.secrets["a"], lambda *_: True, 1000, 60)
    pair.a.close()
    line = Dialler("b", Contact(public_key(pair.secrets["b"]), address=pair.b.address), dialling)
    line.maintain()
    line.send((ROOT / "tests/stored/format-3/hello.bin").read_bytes())
    await until(lambda: "another" in pair.b.status("a"))
    assert "has another version: it speaks wire version 3, and this service version 4" in pair.b.status("a")


async def test_neighbour_of_another_version_is_named_with_both_numbers(pair):
    dialling = DialOptions(pair.sockets, pair.secrets["a"], lambda *_: True, 1000, 60)
    line = Dialler("b", Contact(public_key(pair.secrets["b"]), address=pair.b.address), dialling)
    line.maintain()
    body = b"\x02" + bytes(58)
    line.send(body + crc32(body).to_bytes(4, "little"))
    await until(lambda: pair.b.status("a") != CONNECTED)
    assert "another version: it speaks wire version 2, and this service version 4" in pair.b.status("a")
    assert pair.received["b"] == []


def test_replay_window_takes_each_counter_once_in_any_order():
    window = ReplayWindow()
    counters = Random(1).sample(range(1, REPLAY_WINDOW), 500)
    assert all(map(window.admit, counters))
    assert not any(map(window.admit, [0, *counters]))
    assert window.admit(2**63)
    assert not window.admit(2**63 - REPLAY_WINDOW)


def test_datagram_hides_its_payload_and_opens_only_with_both_secrets():
    datagram = Seal(b"a" * 32, b"b" * 32).seal(b"a price")
    assert b"a price" not in datagram
    assert Seal(b"b" * 32, b"a" * 32).open(datagram).payload == b"a price"
    with pytest.raises(BadDatagram):
        Seal(b"b" * 32, b"c" * 32).open(datagram)


async def test_partner_that_was_never_heard_has_not_been_silent_for_ever(pair):
    """A party that had only just started would otherwise follow it to a new agreement at once."""
    began = pair.sockets.loop.time()
    with closing(pair.start("b", "a")) as undialled:
        assert undialled.partner_statuses()["a"].silence <= pair.sockets.loop.time() - began


def hello_of(manager, name, **fields):
    return encode_hello(replace(decode_hello(manager._hello(name)), **fields))


async def test_late_hellos_of_a_dead_process_leave_its_successor_in_place(pair, caplog):
    """It had even answered a challenge, but its connection held that up until the successor had come."""
    challenge = pair.b._neighbours["a"].challenge
    late = [hello_of(pair.a, "b", secret=b"d" * 32, response=response) for response in (b"", challenge)]
    pair.a.close()
    before = pair.path(pair.b)
    pair.a = pair.start("a", "b", pair.b.address)
    await until(lambda: pair.path(pair.b) is not before and pair.uses_datagrams())
    successor = pair.path(pair.b)
    for frame in late:
        pair.b._on_frame("a", frame)
    assert pair.path(pair.b) is successor
    pair.a.send("b", b"still here")
    await until(lambda: pair.received["b"])
    assert "another copy" not in caplog.text


async def test_path_that_drops_only_long_datagrams_is_given_up_until_it_passes_them(pair, monkeypatch):
    monkeypatch.setattr(datagrams, "GIVE_UP_AFTER", 0.5)
    path = pair.path(pair.a)
    transmit = path._transmit
    monkeypatch.setattr(path, "_transmit", lambda datagram: len(datagram) < 600 and transmit(datagram))

    def has_long_packet_arrived():
        pair.a.send("b", b"short")
        pair.b.send("a", b"short")
        pair.a.send("b", b"long" * 200)
        return b"long" * 200 in pair.received["b"]

    await until(has_long_packet_arrived)
    monkeypatch.setattr(path, "_transmit", transmit)
    await until(pair.uses_datagrams)
    assert set(pair.received["b"]) == {b"short", b"long" * 200}


def test_name_look_up_that_hangs_does_not_hold_up_the_exit():
    program = """
import asyncio, socket, threading
from rot_net.network.dialler import Dialler, DialOptions
from rot_net.network.keys import Contact, new_secret, public_key
from rot_net.network.sockets import Sockets

asked = threading.Event()
socket.getaddrinfo = lambda *_, **__: asked.set() or threading.Event().wait()

async def main():
    sockets = Sockets()
    contact = Contact(public_key(new_secret()), address="localhost:1")
    line = Dialler("b", contact, DialOptions(sockets, new_secret(), print, 1000, 60))
    line.maintain()
    while not asked.is_set():
        await asyncio.sleep(0.01)
    line.close()
    sockets.close()

asyncio.run(main())
"""
    assert subprocess.run([sys.executable, "-c", program], timeout=60).returncode == 0
