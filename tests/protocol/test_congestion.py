"""Loss that our own sending causes slows us down, and random loss does not."""

from random import Random

import pytest

import rot_net
from rot_net.network.faults import Channel, Faults
from rot_net.protocol.links.link import Link, Stamp
from rot_net.protocol.links.recovery import Conditions
from rot_net.protocol.links.wire import encode
from tests.protocol.test_link import DELAY, KIND, Wire


class Uplink:
    """One service's links all leave through one channel. The answers come back unharmed."""

    def __init__(self, faults, links=1, seed=0):
        self.random = Random(seed)
        self.channel = Channel(faults, self.random)
        conditions = Conditions(10.0, 200.0)
        self.wires = [self._wire(conditions) for _ in range(links)]

    def _wire(self, conditions):
        def fate(packet):
            if wire.sent[-1][1] == "a":
                return [DELAY]
            return [DELAY + delay for delay, _ in self.channel.carry(len(encode(packet)), wire.now)]

        wire = Wire(fate)
        wire.ends["a"] = Link("b", conditions, wire._emit, Stamp(1, 1, 1), 1 << 20)
        wire.ends["a"].activity.begin(wire.now)
        return wire

    def play(self, step, rounds, seconds):
        """Returns the packets that were sent and that were dropped."""
        sent, dropped = self.channel.sent, self.channel.dropped
        for _ in range(rounds):
            for wire in self.random.sample(self.wires, len(self.wires)):
                step(wire)
            for _ in range(10):  # in short turns, so that the links' clocks stay together
                for wire in self.wires:
                    wire.run(seconds / 10)
        return self.channel.sent - sent, self.channel.dropped - dropped


def propose(wire):
    """Both ends speak in each round, and so acknowledge each other."""
    wire.send(bytes(40))
    wire.ends["b"].post(KIND, bytes(40))
    wire.ends["b"].flush(wire.now)


@pytest.mark.parametrize(("links", "queue", "loss"), [(1, 1, 0.1), (1, 2, 0.3), (4, 6, 0.1), (4, 4, 0.02)])
@pytest.mark.moderate
def test_spare_copies_stop_overfilling_a_short_queue(links, queue, loss):
    uplink = Uplink(Faults(rate=2e6, queue=queue, loss=loss), links)
    uplink.play(propose, 100, 0.03)
    sent, dropped = uplink.play(propose, 100, 0.03)
    assert dropped / sent < loss + 0.2
    assert all(len(wire.received["b"]) > 190 for wire in uplink.wires)


def test_window_and_retransmissions_stop_overfilling_a_short_queue():
    uplink = Uplink(Faults(rate=1e6, queue=2))
    (wire,) = uplink.wires
    wire.send(*[bytes(1000)] * 1000)
    uplink.play(lambda wire: None, 1, 3)
    sent, dropped = uplink.play(lambda wire: None, 1, 5)
    assert dropped / sent < 0.1
    wire.run(60)
    assert len(wire.received["b"]) == 1000


@pytest.mark.parametrize(("links", "rate"), [(1, 128e3), (4, 512e3)])
def test_ticks_slow_down_to_what_a_bottleneck_carries(links, rate):
    def tick(wire):
        wire.ends["a"].send_unreliably(KIND, bytes(200), wire.now)
        wire.ends["b"].send_unreliably(KIND, b"", wire.now)

    uplink = Uplink(Faults(rate=rate, queue=2), links)
    uplink.play(tick, 400, DELAY)
    sent, dropped = uplink.play(tick, 400, DELAY)
    assert dropped / sent < 0.15


@pytest.mark.parametrize(("loss", "burst"), [(0.02, 1), (0.3, 1), (0.6, 1), (0.2, 5)])
@pytest.mark.moderate
def test_random_loss_never_lowers_the_rate(loss, burst):
    uplink = Uplink(Faults(loss=loss, burst=burst), links=2)
    shares = set()

    def step(wire):
        propose(wire)
        shares.add(wire.ends["a"].recovery.congestion.share)

    uplink.play(step, 200, 0.03)
    assert shares == {1}


@pytest.mark.moderate
def test_spare_copies_come_back_once_the_bottleneck_has_gone():
    uplink = Uplink(Faults(rate=2e6, queue=1, loss=0.3))
    congestion = uplink.wires[0].ends["a"].recovery.congestion
    uplink.play(propose, 100, 0.03)
    assert congestion.share < 0.5
    uplink.channel.set(Faults(loss=0.3))
    uplink.play(propose, 500, 0.03)
    assert congestion.share == 1


@pytest.mark.moderate
def test_negotiation_through_queues_of_one_packet_does_not_flood_them():
    def packets(**network):
        result = rot_net.negotiate("paper", runtime="virtual", network={"delay": "20ms", "rate": "1mbit", **network})
        assert result.status == "solved"
        return result.messages["sent"]

    assert packets(queue=1) < 4 * packets()
