"""An update on its way to one service: the tables that the observer sends, and what the service makes of them."""

from collections.abc import Mapping
from dataclasses import replace
from math import inf

from rot_net.model.node_data import PartyData
from rot_net.network.connections import Connections
from rot_net.protocol.links.wire import BadPacket, Rejection
from rot_net.service.config import ServiceConfig, usually_dials
from rot_net.service.data_tables import data_of, tables_of
from rot_net.service.reports import Orders, Report, Update

_BYTES_FOR_A_ROW = 256  # of a node or an edge, beside the names in it


def update_bytes(data: PartyData) -> int:
    """More than an update with this data takes."""
    longest_name = max(len(name.encode(errors="replace")) for name in {*data.nodes, *data.neighbours, *data.partners})
    return 2 * (len(data.edges) + len(data.nodes)) * (_BYTES_FOR_A_ROW + 2 * longest_name)


class UpdateSender:
    """The observer's side: each service's part of one version. It is long, so it is sent again only after a while."""

    def __init__(self, parts: Mapping[str, PartyData], carries_over: bool, resend_after: float) -> None:
        self._parts = parts
        self._carries_over = carries_over
        self._resend_after = resend_after
        self._sent_at: dict[tuple[str, int], float] = {}  # by service and incarnation

    def update_for(self, name: str) -> Update | None:
        return Update(tables_of(self._parts[name]), self._carries_over) if name in self._parts else None

    def due(self, name: str, latest: Report, now: float) -> Update | None:
        """For a service whose latest report shows that it lacks this version."""
        life = name, latest.incarnation
        if now <= self._sent_at.get(life, -inf) + self._resend_after:
            return None
        self._sent_at[life] = now
        return self.update_for(name)


def updated_config(first: ServiceConfig, orders: Orders) -> ServiceConfig | None:
    """For the version that is in force. None if the service has no part in it, or has not been sent that yet."""
    if orders.version == first.version:
        return first
    if orders.update is None:
        return None
    try:
        data = data_of(orders.update.tables)
    except (ValueError, TypeError, KeyError, AttributeError, IndexError, OverflowError) as error:
        raise BadPacket(Rejection.MALFORMED) from error
    if data.name != first.data.name or (data.role != "attacker" and len(data.partners) != len(data.edges)):
        raise BadPacket(Rejection.MALFORMED)
    return replace(first, data=data, version=orders.version)


def updated_connections(first: Connections, data: PartyData) -> Connections:
    """A service was given the key of every neighbour that it will ever have, so no update can bring in a stranger."""
    known = first.contacts | first.later_contacts
    if not known.keys() >= set(data.neighbours):
        raise BadPacket(Rejection.MALFORMED)
    return replace(first, contacts={peer: known[peer] for peer in data.neighbours}, dials=usually_dials(data))
