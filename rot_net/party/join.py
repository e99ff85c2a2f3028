"""Turns an agreement into the service of one of its parties."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from rot_net.files.formats.agreement import Agreement, party_named, read_agreement
from rot_net.files.tables.own_data import with_own_data
from rot_net.files.text import Reading
from rot_net.methods.registry import DEFAULT, check_method, find_method
from rot_net.model.errors import InputError, listing
from rot_net.model.feasibility import UnmetMinimums
from rot_net.model.features import features_held
from rot_net.model.node_data import PartyData
from rot_net.model.privacy import with_privacy
from rot_net.model.split import node_count, partition
from rot_net.network.addresses import Address
from rot_net.network.connections import Connections
from rot_net.network.keys import public_key, read_secret
from rot_net.network.timeline import Schedule
from rot_net.party.config import PartyConfig, PartyOptions
from rot_net.party.draft import compile_agreed
from rot_net.party.noise_folder import NoiseFolder
from rot_net.prepare.compile import CompiledProblem
from rot_net.protocol.negotiation.confirmation import confirmation_depth
from rot_net.service.config import ServiceConfig, usually_dials
from rot_net.service.kept_noise import check_limit

PATIENCE = 30.0  # seconds


def _check_dialable(agreement: Agreement, parts: list[PartyData]) -> None:
    hidden = {name for name, contact in agreement.parties.items() if not contact.address}
    pairs = dict.fromkeys(
        " and ".join(sorted([data.name, peer])) for data in parts for peer in data.links if {data.name, peer} <= hidden
    )
    if pairs:
        raise InputError(
            f"the agreement gives no address for either of {listing([f'({pair})' for pair in pairs])}. "
            "Of two parties that share an edge, one must be able to dial the other."
        )


def _connections(agreement: Agreement, data: PartyData, secret: str) -> Connections:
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


def _party_config(agreement: Agreement, problem: CompiledProblem, name: str, secret: str) -> PartyConfig:
    game = problem.game
    parts = [data for data in partition(game, node_count(game), names_partners=True) if data.role != "attacker"]
    _check_dialable(agreement, parts)
    [data] = [data for data in parts if data.name == name]
    settings = replace(agreement.settings, patience=PATIENCE, confirmations=confirmation_depth(parts))
    method = find_method(DEFAULT)
    check_method(method, settings, features_held(data))
    run = int(agreement.fingerprint[:8], 16)
    config = ServiceConfig(data, settings, method, Schedule(), run, obeys=False, has_attackers=False)
    connections = _connections(agreement, data, secret)
    return PartyConfig(config, connections, parties=agreement.parties, any_utilities=problem.takes_any_utilities)


@dataclass(frozen=True)
class JoinOptions(PartyOptions):
    """What a party brings to any agreement. One that does not leave `once` the run has ended follows its files."""

    data: Path
    agreement: Path
    name: str
    key: Path
    privacy: float | None
    sensitivity: float | None
    privacy_limit: float | None

    @cached_property
    def noise(self) -> NoiseFolder:
        return NoiseFolder(self.agreement, self.data, self.key, self.noise_folder, self.note)

    def read_agreement(self, note: Callable[[str], None]) -> Agreement:
        return read_agreement(self.agreement, Reading(note=note))

    def party_config(self, agreement: Agreement) -> PartyConfig:
        """Its utilities are still to come from its own data."""
        name = party_named(self.name, list(agreement.parties), "--as")
        game = with_privacy(agreement.game, self.privacy, self.sensitivity)
        problem = compile_agreed(game, agreement.settings.tol, self.note)
        config = _party_config(agreement, problem, name, read_secret(self.key))
        data = config.service.data
        if self.privacy is not None and ((data.privacy != self.privacy) | (data.sensitivity != self.sensitivity)).any():
            raise InputError(
                f"--privacy: the agreement gives {name} another privacy or sensitivity. Leave the flag out."
            )
        for flag, given in (("--privacy-limit", self.privacy_limit), ("--noise-folder", self.noise_folder)):
            if given is not None and not data.privacy.any():
                raise InputError(f"{flag} has no effect without --privacy.")
        refusal = problem.refusal
        if isinstance(refusal, UnmetMinimums):
            refusal = replace(refusal, may_ship_all=False)
        return self.applied_to(replace(config, refusal=str(refusal) if refusal else None))

    def limit_at(self, config: PartyConfig) -> float | None:
        """On its total ε. A party that stays up and sets none spends only what one run would."""
        privacy = config.service.data.privacy
        if self.privacy_limit is None and not self.once and privacy.any():
            return float(privacy.max())
        return self.privacy_limit

    def with_own_numbers(self, config: PartyConfig, note: Callable[[str], None]) -> PartyConfig:
        data = with_own_data(config.service.data, config.any_utilities, self.data, note)
        folder = self.noise.path(config.parties, data) if data.privacy.any() else config.service.noise_folder
        if (limit := self.limit_at(config)) is not None:
            try:
                check_limit(data, folder, limit)
            except InputError as error:
                raise InputError(f"{self.data}: {error}") from error
        return replace(config, service=replace(config.service, data=data, noise_folder=folder))
