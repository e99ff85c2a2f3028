"""A change to a running service: the revision, and the observer's update from which it may come."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from math import inf

from rot_net.model.node_data import PartyData
from rot_net.network.connections import Connections
from rot_net.protocol.links.wire import BadPacket, Rejection
from rot_net.service.config import ServiceConfig, usually_dials
from rot_net.service.core import Carry, ServiceCore
from rot_net.service.data_tables import data_of, tables_of
from rot_net.service.reports import Orders, Report, Update

_BYTES_FOR_A_ROW = 256  # of a node or an edge, beside the names in it


@dataclass(frozen=True)
class Revision:
    """What a service is to negotiate from now on."""

    config: ServiceConfig
    generation: int = 0
    carries_over: bool = False  # It goes on from its last amounts and prices.
    connections: Connections | None = None  # With these it meets all of its neighbours afresh.

    def core(self, before: ServiceCore | None, incarnation: int, carry: Carry, seed_offset: int = 0) -> ServiceCore:
        core = ServiceCore(self.config, incarnation, carry, self.generation, seed_offset)
        if before and self.carries_over:
            core.carry_on_from(before)
        return core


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
        receiver = name, latest.incarnation
        if now <= self._sent_at.get(receiver, -inf) + self._resend_after:
            return None
        self._sent_at[receiver] = now
        return self.update_for(name)


def ordered_revision(first: ServiceConfig, orders: Orders) -> Revision | None:
    """For the version that is in force. None if the service has no part in it, or has not been sent that yet."""
    if orders.version == first.version:
        return Revision(first, orders.generation)
    if orders.update is None:
        return None
    try:
        data = data_of(orders.update.tables)
    except (ValueError, TypeError, KeyError, AttributeError, IndexError, OverflowError) as error:
        raise BadPacket(Rejection.MALFORMED) from error
    if data.name != first.data.name or (data.role != "attacker" and len(data.partners) != len(data.edges)):
        raise BadPacket(Rejection.MALFORMED)
    return Revision(replace(first, data=data, version=orders.version), orders.generation, orders.update.carries_over)


def updated_connections(first: Connections, data: PartyData) -> Connections:
    """A service was given the key of every neighbour that it will ever have, so no update can bring in a stranger."""
    known = first.contacts | first.later_contacts
    if not known.keys() >= set(data.neighbours):
        raise BadPacket(Rejection.MALFORMED)
    return replace(first, contacts={peer: known[peer] for peer in data.neighbours}, dials=usually_dials(data))
