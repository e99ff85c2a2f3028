"""Which of its packets a service gives to TCP."""

from types import SimpleNamespace

import pytest

from rot_net.protocol.links.link import Link, Stamp
from rot_net.protocol.links.recovery import Conditions
from rot_net.protocol.links.wire import decode
from rot_net.service.live import Service
from tests.protocol.test_link import DELAY, Wire

LONGEST_IN_A_DATAGRAM = 1078


@pytest.mark.parametrize("length", [40, 600, LONGEST_IN_A_DATAGRAM, LONGEST_IN_A_DATAGRAM + 1, 20_000])
def test_every_piece_of_a_message_larger_than_a_datagram_goes_by_tcp(length):
    wire = Wire(lambda packet: [] if packet.serial == 2 else [DELAY])
    routes = []

    def emit(to, packet, size):
        Service._carry(service, to, 0.0, packet, size)
        wire._emit(to, packet, size)

    def send(peer, data, in_stream):
        if decode(data, 1 << 21).pieces:
            routes.append(in_stream)

    link = wire.ends["a"] = Link("b", Conditions(10.0, 20.0), emit, Stamp(1, 1, 1), 1 << 20)
    link.activity.begin(wire.now)
    core = SimpleNamespace(peer=SimpleNamespace(links={"b": link}))
    service = SimpleNamespace(core=core, connection_manager=SimpleNamespace(send=send))
    wire.send(bytes(length))
    wire.run(2)
    assert len(wire.received["b"]) == 1
    assert set(routes) == {length > LONGEST_IN_A_DATAGRAM}
    wire.send(b"small")
    assert routes[-1] is False
