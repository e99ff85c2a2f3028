"""The parts of an update: what a service is sent, and what it accepts."""

from contextlib import closing
from dataclasses import fields, replace

import numpy as np
import pytest

import rot_net
from rot_net.model.generate import network_game
from rot_net.model.hubs import halved
from rot_net.model.split import fewest_services, node_count, partition
from rot_net.network.connections import Connections
from rot_net.network.keys import Contact, new_secret
from rot_net.network.sockets import Sockets
from rot_net.prepare.config import RunConfig
from rot_net.prepare.services import prepare
from rot_net.protocol.links.wire import BadPacket
from rot_net.service.core import ServiceCore
from rot_net.service.data_tables import data_of, tables_of
from rot_net.service.live import Service
from rot_net.service.remote import ControlPolicy
from rot_net.service.reports import Orders, Update, pack
from rot_net.service.updates import UpdateSender, ordered_revision, updated_connections

PREPARED = prepare(rot_net.load("changing")._topology, RunConfig(runtime="virtual"))
JOINED = PREPARED.versions[1]
DISPATCH = UpdateSender(JOINED.parts, True, resend_after=2.0)


def orders_for(name):
    return Orders(version=2, update=DISPATCH.update_for(name))


def test_service_is_sent_only_its_own_numbers():
    tables = orders_for("s1").update.tables
    assert (tables["nodes"], tables["edges"]["utility"]) == ([{"name": "s1", "max": 7}], [6, 3])


def test_update_fits_the_room_that_its_service_keeps():
    for name in JOINED.parts:
        assert len(pack(DISPATCH.update_for(name))) < PREPARED.configs[name].update_bytes


@pytest.mark.parametrize("orders", [orders_for("s2"), Orders(version=2, update=Update({"service": 1}))])
def test_update_that_is_anothers_or_malformed_is_refused(orders):
    with pytest.raises(BadPacket):
        ordered_revision(PREPARED.configs["s1"], orders)


def test_update_cannot_bring_in_a_neighbour_whose_key_was_not_given():
    known = Connections("", {"s1": Contact(), "s2": Contact()}, [])
    with pytest.raises(BadPacket):
        updated_connections(known, JOINED.parts["t2"])
    told = replace(known, later_contacts={"s3": Contact()})
    assert list(updated_connections(told, JOINED.parts["t2"]).contacts) == ["s1", "s2", "s3"]


def test_service_that_takes_no_orders_takes_no_update():
    said = []
    admitted = ControlPolicy(False, said.append).admit(orders_for("s1"))
    assert (admitted.version, admitted.update) == (1, None)
    assert said == ["refused the observer's order to take an update of its data"]


def test_packet_of_another_version_is_refused():
    packets = []
    ServiceCore(PREPARED.configs["s1"], 1, lambda *sent: packets.append(sent)).start(1.0)
    _, _, packet, size = next(sent for sent in packets if sent[0] == "t1")
    for config, is_taken in ((PREPARED.configs["t1"], True), (replace(PREPARED.configs["t1"], version=2), False)):
        core = ServiceCore(config, 1, lambda *_: None)
        core.start(1.0)
        assert core.receive("s1", packet, size, 1.0) is is_taken


async def test_service_that_was_left_out_of_a_version_must_be_sent_its_part_again():
    """A restarted observer counts its versions from the start, so an old number may stand for other data."""
    reports = []
    connections = Connections(new_secret(), {peer: Contact() for peer in ("t2", "t3")}, ["t2", "t3"])
    with closing(Sockets(False)) as sockets:
        service = Service(PREPARED.configs["s3"], connections, sockets, reports.append)
        for orders in (orders_for("s3"), Orders(version=1), Orders(version=2), orders_for("s3")):
            service.obey(replace(orders, seconds=0.0))
            service.report()
            assert (reports[-1].version, reports[-1].state) == ((2, "negotiating") if orders.update else (0, "stopped"))
        service.close()


def columns_of(data):
    columns = {one.name: getattr(data, one.name) for one in fields(data)}
    return {key: one.tolist() if isinstance(one, np.ndarray) else one for key, one in columns.items()}


@pytest.mark.parametrize("seed", range(20))
def test_tables_give_back_the_very_data_that_a_record_is_checked_against(seed):
    game = halved(network_game(seed, shaped=seed % 3 == 0))
    for data in partition(game, node_count(game) if seed % 2 else fewest_services(game), names_partners=True):
        read = data_of(tables_of(data))
        assert list(map(columns_of, read.sides)) == list(map(columns_of, data.sides))
