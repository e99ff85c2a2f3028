"""Turns an agreement into the service of one of its parties."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from rot_net.files.formats.agreement import Agreement, party_named, read_agreement
from rot_net.files.formats.party_file import PartyInput, is_model, read_party, sheet_of
from rot_net.files.formats.pooling import game_of
from rot_net.files.tables.own_data import with_own_data
from rot_net.files.text import Reading
from rot_net.methods.registry import DEFAULT, find_method
from rot_net.model.errors import InputError, listing
from rot_net.model.feasibility import UnmetMinimums
from rot_net.model.game import Game, Side
from rot_net.model.node_data import PartyData
from rot_net.model.owners import owners_of, partition_by_owner
from rot_net.model.privacy import with_privacy
from rot_net.model.split import node_count, partition
from rot_net.network.addresses import Address
from rot_net.network.connections import Connections
from rot_net.network.keys import public_key, read_secret, read_seed
from rot_net.network.timeline import Schedule
from rot_net.party.config import PartyConfig, PartyOptions
from rot_net.party.noise_folder import NoiseFolder
from rot_net.prepare.compatibility import Capability, capabilities_of, check_compatible, check_party
from rot_net.prepare.compile import CompileOptions, Utilities, compile_problem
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


def _why_no_plan(agreement: Agreement) -> str | None:
    """The public bounds alone may show that, to every party by itself."""
    game = agreement.game.without_attack()
    sources, targets = (
        Side(one.names, one.low, one.high, one.node, one.utility) for one in (game.sources, game.targets)
    )
    bounds = replace(game, sources=sources, targets=targets, whole=False)
    refusal = compile_problem(bounds, CompileOptions(agreement.settings.tol)).refusal
    if isinstance(refusal, UnmetMinimums):
        refusal = replace(refusal, may_ship_all=False)
    return str(refusal) if refusal else None


def _with_public_sizes(agreement: Agreement, game: Game, note: Callable[[str], None]) -> tuple[list[PartyData], bool]:
    """An attack on thresholds is not convex, so it needs a method's own steps, and they need every node's bounds.

    With the parties comes whether the sizes of their edges hold for any utilities.
    """
    if agreement.unlisted or any(len(agreement.nodes_of(party)) > 1 for party in agreement.parties):
        check_compatible({Capability.THRESHOLD_ATTACK, Capability.OWNERS})
    game = replace(game, owners=None)
    check_compatible({Capability.JOIN, *capabilities_of(game)})
    if game.whole:
        check_compatible({Capability.WHOLE, Capability.OWN_DATA})
    problem = compile_problem(game, CompileOptions(agreement.settings.tol, utilities=Utilities.WITHHELD), note)
    parts = partition(problem.game, node_count(problem.game), names_partners=True)
    return [data for data in parts if data.role != "attacker"], problem.takes_any_utilities


def _party_config(agreement: Agreement, parts: list[PartyData], name: str, secret: str) -> PartyConfig:
    _check_dialable(agreement, parts)
    [data] = [data for data in parts if data.name == name]
    settings = replace(
        agreement.settings, patience=PATIENCE, confirmations=confirmation_depth(parts) + 1
    )  # See CommitLog.
    run = int(agreement.fingerprint[:8], 16)
    config = ServiceConfig(data, settings, find_method(DEFAULT), Schedule(), run, obeys=False, has_attackers=False)
    config = replace(config, absent_after=agreement.absent_after)
    connections = _connections(agreement, data, secret)
    return PartyConfig(config, connections, agreement=agreement, refusal=_why_no_plan(agreement))


@dataclass(frozen=True)
class JoinOptions(PartyOptions):
    """What a party brings to any agreement. One that does not leave `once` the run has ended follows its files."""

    agreement: Path
    name: str
    key: Path
    privacy: float | None
    sensitivity: float | None
    privacy_limit: float | None

    def __post_init__(self) -> None:
        if self.privacy_limit is not None and not self.privacy_limit > 0:
            raise InputError(f"--privacy-limit must be a positive number, not {self.privacy_limit:g}.")

    @cached_property
    def noise(self) -> NoiseFolder:
        data = self.data or self.agreement.with_name(self.name)  # Rows in memory have no file to be known by.
        return NoiseFolder(self.agreement, data, self.key, self.noise_folder, self.note)

    def read_agreement(self, note: Callable[[str], None]) -> Agreement:
        return read_agreement(self.agreement, Reading(note=note))

    def party_config(self, agreement: Agreement) -> PartyConfig:
        """It has only the public numbers so far."""
        name = party_named(self.name, list(agreement.parties), "--as")
        game = with_privacy(agreement.game, self.privacy, self.sensitivity)
        parts, any_utilities = partition_by_owner(game, agreement.owners), True
        if game.lowers_thresholds:
            parts, any_utilities = _with_public_sizes(agreement, game, self.note)
        config = _party_config(agreement, parts, name, read_secret(self.key))
        return self.applied_to(replace(config, any_utilities=any_utilities, seed=read_seed(self.key)))

    def limit_at(self, data: PartyData) -> float | None:
        """On its total ε. A party that stays up and sets none spends only what one run would."""
        if self.privacy_limit is None and not self.once and data.privacy.any():
            return float(data.privacy.max())
        return self.privacy_limit

    def own_data(self, config: PartyConfig, given: PartyInput, note: Callable[[str], None]) -> PartyData:
        public = config.service.data
        agreement = config.agreement
        assert agreement is not None
        reading = Reading(note=note)
        if not public.own_model:
            check_compatible({Capability.THRESHOLD_ATTACK, *([Capability.MODELS] if is_model(given) else [])})
            return with_own_data(public, config.any_utilities, sheet_of(given, reading), note)
        game = game_of(agreement, {public.name: read_party(given, agreement, public.name, reading)})
        check_compatible(capabilities_of(game))
        game = with_privacy(game, self.privacy, self.sensitivity)
        [data] = partition_by_owner(game, owners_of(game), only=public.name)
        check_party(data)
        return data

    def _check_privacy(self, data: PartyData) -> None:
        if self.privacy is not None and ((data.privacy != self.privacy) | (data.sensitivity != self.sensitivity)).any():
            raise InputError(
                f"--privacy: the agreement or its own file gives {data.name} another privacy or sensitivity. "
                "Leave the flag out."
            )
        for flag, given in (("--privacy-limit", self.privacy_limit), ("--noise-folder", self.noise_folder)):
            if given is not None and not data.privacy.any():
                raise InputError(f"{flag} has no effect without --privacy.")

    def with_data(self, config: PartyConfig, data: PartyData) -> PartyConfig:
        """It refuses numbers that would spend too much ε."""
        self._check_privacy(data)
        folder = self.noise.path(config.parties, data) if data.privacy.any() else config.service.noise_folder
        if (limit := self.limit_at(data)) is not None:
            try:
                check_limit(data, folder, limit)
            except InputError as error:
                raise InputError(f"{self.data or 'data'}: {error}") from error
        return replace(config, service=replace(config.service, data=data, noise_folder=folder))

    def first_config(self, given: PartyInput) -> PartyConfig:
        config = self.party_config(self.read_agreement(self.note))
        return self.with_data(config, self.own_data(config, given, self.note))
