"""Turns an agreement into the service of one of its parties."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from rot_net.files.formats.agreement import Agreement
from rot_net.methods.registry import DEFAULT, check_method, find_method
from rot_net.model.errors import InputError, listing
from rot_net.model.features import features_held
from rot_net.model.game import Game
from rot_net.model.node_data import NodeData
from rot_net.model.split import node_count, split
from rot_net.network.addresses import Address
from rot_net.network.keys import public_key
from rot_net.network.switchboard import Connections
from rot_net.network.timeline import Schedule
from rot_net.protocol.negotiation.confirmation import confirmation_depth
from rot_net.service.config import ServiceConfig, partner_names, usually_dials

PATIENCE = 30.0  # seconds


@dataclass(frozen=True)
class Seat:
    """One party's place at the table. Its utilities are still to come from its own data."""

    config: ServiceConfig
    connections: Connections
    any_utilities: bool  # The edges' sizes hold even for negative costs.


def _check_dialable(agreement: Agreement, parts: list[NodeData]) -> None:
    hidden = {name for name, contact in agreement.parties.items() if not contact.address}
    pairs = dict.fromkeys(
        " and ".join(sorted([data.name, peer])) for data in parts for peer in data.links if {data.name, peer} <= hidden
    )
    if pairs:
        raise InputError(
            f"the agreement gives no address for either of {listing([f'({pair})' for pair in pairs])}. "
            "Of two parties that share an edge, one must be able to dial the other."
        )


def _connections(agreement: Agreement, data: NodeData, secret: str) -> Connections:
    own = agreement.parties[data.name]
    if public_key(secret) != own.key:
        holders = [name for name, contact in agreement.parties.items() if contact.key == public_key(secret)]
        whose = f"{holders[0]}'s" if holders else f"that of the public key {public_key(secret)}"
        raise InputError(f"--key: this is not the secret key of {data.name} in the agreement. It is {whose}.")
    contacts = {peer: agreement.parties[peer] for peer in data.links}
    by_custom = usually_dials(data)
    dials = [peer for peer, contact in contacts.items() if contact.address and (peer in by_custom or not own.address)]
    listen = str(Address.parse(own.address).local()) if own.address else ""
    return Connections(secret, contacts, dials, listen, agreement.fingerprint)


def take_seat(agreement: Agreement, game: Game, name: str, secret: str) -> Seat:
    """`game` is the agreement's, as it is to be played."""
    is_unlimited = np.isinf(game.most())
    if not game.minimize:
        game.require_bounds(is_unlimited)
    game = game.for_any_utilities()
    parts = [data for data in split(game, node_count(game)) if data.role != "attacker"]
    _check_dialable(agreement, parts)
    [data] = [data for data in parts if data.name == name]
    roles = Counter(data.role for data in parts)
    depth = confirmation_depth(roles["source"], roles["target"])
    settings = replace(agreement.settings, patience=PATIENCE, confirmations=depth)
    method = find_method(DEFAULT)
    check_method(method, settings, features_held(data))
    run = int(agreement.fingerprint[:8], 16)
    partners = partner_names(data, game.layout)
    config = ServiceConfig(data, settings, method, Schedule(), run, obeys=False, has_attackers=False, partners=partners)
    return Seat(config, _connections(agreement, data, secret), not is_unlimited.any())
