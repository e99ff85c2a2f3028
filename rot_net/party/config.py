"""What a party runs with: its service's file or its agreement, with its own choices on top."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, TypedDict

from rot_net.deploy.service_file import ServiceFile
from rot_net.methods.registry import check_method
from rot_net.model.errors import InputError
from rot_net.model.features import features_held
from rot_net.model.settings import Settings
from rot_net.network.connections import Connections
from rot_net.network.faults import Changes, read_changes
from rot_net.network.keys import Contact
from rot_net.network.sockets import ensure_open_files
from rot_net.network.units import duration
from rot_net.party.noise_folder import with_noise_folder
from rot_net.service.config import ServiceConfig, usually_dials

if TYPE_CHECKING:
    from rot_net.files.formats.agreement import Agreement

FILES_PER_LINE = 3  # a connection, its socket, and that socket's monitor


@dataclass(frozen=True)
class PartyConfig:
    service: ServiceConfig
    connections: Connections
    observer: Contact | None = None
    agreement: "Agreement | None" = None
    any_utilities: bool = False  # The edges' sizes hold even for negative costs.
    refusal: str | None = None  # why the agreement has no plan
    seed: bytes | None = None  # of its key for signing

    @property
    def parties(self) -> Mapping[str, Contact]:
        return self.agreement.parties if self.agreement else {}


class Choices(TypedDict, total=False):
    """The flags of `join`, as a program gives them."""

    out: str | PathLike[str] | None
    listen: str | None
    wait: str | float
    patience: str | float | None
    no_datagrams: bool
    delay: str | float | None
    jitter: str | float | None
    loss: str | float | None
    noise_folder: str | PathLike[str] | None
    privacy: float | None
    sensitivity: float | None
    privacy_limit: float | None
    history: int | None
    status_port: int | None


@dataclass(frozen=True)
class PartyOptions:
    """What a party chooses for itself."""

    note: Callable[[str], None]  # takes remarks on its options and files
    wait: float  # seconds for late partners
    once: bool  # Leave when the run has ended.
    data: Path | None
    listen: str | None
    datagrams: bool
    patience: float | None
    faults: Changes
    noise_folder: Path | None
    status_port: int | None

    @staticmethod
    def of(given: "Choices", note: Callable[[str], None], once: bool, data: Path | None) -> "PartyOptions":
        faults = {key: given.get(key) for key in ("delay", "jitter", "loss")}
        for key in ("delay", "jitter"):  # A number is a time in seconds.
            faults[key] = f"{faults[key]}s" if isinstance(faults[key], int | float) else faults[key]
        patience = given.get("patience")
        noise_folder = given.get("noise_folder")
        return PartyOptions(
            note=note,
            wait=duration(given.get("wait", "1h"), "--wait", bare_seconds=True),
            once=once,
            data=data,
            listen=given.get("listen"),
            datagrams=not given.get("no_datagrams"),
            patience=None if patience is None else duration(patience, "--patience", bare_seconds=True),
            faults=read_changes({key: value for key, value in faults.items() if value not in (None, "")}, "--"),
            noise_folder=None if noise_folder is None else Path(noise_folder),
            status_port=given.get("status_port"),
        )

    def settings(self, settings: Settings) -> Settings:
        return settings if self.patience is None else replace(settings, patience=self.patience)

    def applied_to(self, config: PartyConfig) -> PartyConfig:
        service = config.service
        schedule = replace(service.schedule, defaults=service.schedule.defaults | self.faults)
        service = replace(service, schedule=schedule, settings=self.settings(service.settings))
        connections = config.connections
        callers = len(connections.contacts) - len(connections.dials)
        if self.listen and not callers and not connections.later_contacts:
            self.note("--listen has no effect: no partner dials this party.")
        ensure_open_files(callers + FILES_PER_LINE * len(connections.dials), "or deploy with fewer --services")
        listen = self.listen or connections.listen
        connections = replace(connections, listen=listen, across_hosts=True, datagrams=self.datagrams)
        return replace(config, service=service, connections=connections)


def deployed_config(own: ServiceFile, file: Path, options: PartyOptions) -> PartyConfig:
    """From a service's file, as `deploy` wrote it."""
    service = own.config
    assert service is not None
    data = service.data
    if own.has_updates and (options.data or options.once):
        flag = "--data" if options.data else "--once"
        raise InputError(f"{file}: the observer will send this service updates, so it takes no {flag}.")
    if options.data:
        from rot_net.files.tables.own_data import with_own_data

        service = replace(service, data=with_own_data(data, own.any_utilities, options.data, options.note))
        check_method(service.method, service.settings, features_held(service.data))
    elif data.role != "attacker" and len(data.utility) != len(data.edges):
        raise InputError(f"{file}: it holds no utilities or costs. Give this party's spreadsheet with --data.")
    service = with_noise_folder(service, options.noise_folder, options.note)
    connections = Connections(own.secret(file.parent), own.contacts, usually_dials(data), own.listen, str(service.run))
    connections = replace(connections, later_contacts=own.later_contacts)
    return options.applied_to(PartyConfig(service, connections, own.observer))
