"""The file from which `rot-net node` runs one service, or the observer. docs/containers.md has its schema."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from math import inf
from pathlib import Path

import numpy as np
import tomli_w

from rot_net.deploy import format_1
from rot_net.files.text import Reading, check_format, read_toml, write_file
from rot_net.methods.interface import Method
from rot_net.methods.plugin import Plugin
from rot_net.methods.registry import BUILT_IN, check_method, find_method
from rot_net.model.errors import InputError
from rot_net.model.features import Feature, features_held
from rot_net.model.game import Layout
from rot_net.model.settings import Settings
from rot_net.network.addresses import Address
from rot_net.network.faults import Faults, at_time
from rot_net.network.keys import Contact, is_key, new_secret, public_key, read_secret
from rot_net.network.scenario import Compute, read_lie
from rot_net.network.timeline import Schedule
from rot_net.service.config import FIRST_VERSION, ObserverConfig, ServiceConfig
from rot_net.service.data_tables import SIDES, Table, check_keys, data_of, tables_of

FORMAT = 3
# Files before format 3 do not say how large the network is. This many steps are enough for 8 services on one side.
ASSUMED_CONFIRMATIONS = 17
_OWN = (
    "listen",
    "secret_key_file",
    "publish_key_to",
    "page",
    "private_page",
    "topology",
    "any_utilities",
    "has_updates",
)
_SECTIONS = (
    "service",
    "nodes",
    "links",
    "edges",
    *SIDES,
    "network",
    "negotiation",
    "faults",
    "contacts",
    "later_contacts",
    "observer",
)
_CONTACTS = ("contacts", "later_contacts")
_SETTINGS = [one.name for one in fields(Settings)]
_RUN = ("run", "watch", "trace", "record_bytes", "noise_seed", "version", "update_bytes")


@dataclass(frozen=True)
class ServiceFile:
    """It has a `config`, or else is the observer's and has a `network`."""

    listen: str = ""
    secret_key_file: str = ""  # If there is none, a key is made at each start ...
    publish_key_to: str = ""  # ... and its public half is written here.
    contacts: dict[str, Contact] = field(default_factory=dict)
    observer: Contact | None = None
    config: ServiceConfig | None = None
    any_utilities: bool = False  # the edges' sizes hold whatever the utilities are
    network: ObserverConfig | None = None
    page: str = ""  # where the observer serves the live page
    private_page: bool = False  # even looking needs the token
    topology: str = ""  # a file with the whole problem, if the observer is to hold it
    has_updates: bool = False  # the scenario does
    later_contacts: dict[str, Contact] = field(default_factory=dict)  # those that it has only after an update

    def secret(self, folder: Path) -> str:
        if self.secret_key_file:
            return read_secret(folder / self.secret_key_file)
        secret = new_secret()
        write_file(folder / self.publish_key_to, public_key(secret) + "\n")
        return secret


def _filled(table: Table) -> Table:
    """TOML has no null."""
    return {
        key: value
        for key, value in table.items()
        if value is not None and value is not False and value not in ("", [], {})
    }


def _columns(name: str, table: Table) -> str:
    """Each list on one line."""
    return "\n" + tomli_w.dumps({name: table}).replace("[\n    ", "[").replace(",\n    ", ", ").replace(",\n]", "]")


def service_text(own: ServiceFile) -> str:
    service = _filled({key: getattr(own, key) for key in _OWN})
    document: Table = {"format": FORMAT}
    if config := own.config:
        tables = tables_of(config.data)
        schedule = config.schedule
        columns = _columns("edges", tables.pop("edges")) if "edges" in tables else ""
        noise = {"noise_folder": str(config.noise_folder)} if config.data.privacy.any() else {}
        document |= tables | {"service": tables["service"] | service | noise}
        document["negotiation"] = _filled(
            asdict(config.settings)
            | {key: getattr(config, key) or None for key in _RUN}
            | {"noise_seed": config.noise_seed, "version": None if config.version == FIRST_VERSION else config.version}
        )
        timed = {"changes": schedule.changes, "pauses": schedule.pauses, "lies": schedule.lies}
        slow = {"compute": list(schedule.compute)} if any(schedule.compute) else {}
        uplink = {"rate": schedule.rate or None}
        document["faults"] = _filled({"seed": config.seed, "everywhere": schedule.defaults} | timed | slow | uplink)
    else:
        assert own.network is not None
        network = own.network
        layout = own.network.layout
        document |= {"service": {"role": "observer"} | service, "negotiation": _filled(asdict(network.settings))}
        ends = {"source": layout.source.tolist(), "target": layout.target.tolist(), "minimize": layout.minimize}
        ends |= {"hubs": layout.hubs} if layout.hubs else {}
        described = {key: getattr(network, key) for key in ("services", "attacked", "events", "neighbours", "options")}
        columns = _columns(
            "network", {"sources": layout.sources, "targets": layout.targets} | ends | _filled(described)
        )
    for key in _CONTACTS:
        document[key] = {name: _filled(asdict(contact)) for name, contact in getattr(own, key).items()}
    document["observer"] = own.observer and _filled(asdict(own.observer))
    return "# Written by `rot-net deploy`. Run it with `rot-net node`.\n" + tomli_w.dumps(_filled(document)) + columns


def _contact(name: str, written: dict[str, str], folder: Path) -> Contact:
    found = Contact(**written)
    if not found.key_file and not is_key(found.key):
        raise ValueError(f'"{name}" needs a key_file, or a key of 40 characters')
    if found.address:
        Address.parse(found.address)
    return replace(found, key_file=found.key_file and str(folder / found.key_file))


def _schedule(faults: Table) -> Schedule:
    check_keys(faults, ("seed", "everywhere", "changes", "pauses", "lies", "compute", "rate"))
    timed: Table = {key: [tuple(row) for row in faults.get(key, ())] for key in ("changes", "pauses", "lies")}
    schedule = Schedule(faults.get("everywhere", {}), compute=Compute(*map(float, faults.get("compute", ()))), **timed)
    schedule = replace(schedule, rate=float(faults.get("rate", 0.0)))
    if not 0 <= schedule.rate < inf:
        raise ValueError("faults.rate must be a number of bits a second from 0 up")
    if not all(0 <= time < inf for time in schedule.compute):
        raise ValueError("faults.compute must be two times from 0 up")
    for changes in (schedule.defaults, *(change[2] for change in schedule.changes)):
        Faults(**at_time(changes, 0.0)[0])
    for _, _, how, _ in schedule.lies:
        read_lie({"how": how}, "faults.lies")
    return schedule


def _method(settings: Settings, given: Plugin[Method] | None, features: frozenset[Feature]) -> Plugin[Method]:
    """A file names its method, but only the command line can load one."""
    if given is None and settings.method not in BUILT_IN:
        raise InputError(f"this deployment uses the method {settings.method}. Give its file with --method.")
    method = given or find_method(settings.method)
    check_method(method, settings, features)
    return method


def _picked(table: Table, keys: Iterable[str]) -> Table:
    return {key: table[key] for key in keys if key in table}


def _service_file(document: Table, folder: Path, method: Plugin[Method] | None) -> ServiceFile:
    check_keys(document, _SECTIONS)
    service = dict(document["service"])
    negotiation = document["negotiation"]
    negotiation = {"confirmations": ASSUMED_CONFIRMATIONS} | negotiation
    check_keys(negotiation, [*_SETTINGS, *_RUN])
    settings = Settings(**_picked(negotiation, _SETTINGS))
    own = {key: service.pop(key) for key in _OWN if key in service}
    for key in _CONTACTS:
        own[key] = {name: _contact(name, one, folder) for name, one in document.get(key, {}).items()}
    own["observer"] = _contact("observer", document["observer"], folder) if "observer" in document else None
    peers: Sequence[str]
    if service["role"] == "observer":
        check_keys(service, ("role",))
        network = dict(document["network"])
        ends = [np.array(network.pop(key), np.int32) for key in ("source", "target")]
        layout = Layout(network.pop("sources"), network.pop("targets"), ends[0], ends[1], network.pop("minimize"))
        layout = replace(layout, hubs=int(network.pop("hubs", 0)))
        own["network"] = ObserverConfig(layout, settings, **network)
        peers = list(network["neighbours"])
    else:
        noise_folder = folder / service.pop("noise_folder", "noise")
        data = data_of(document | {"service": service})
        faults = document.get("faults", {})
        peers = data.neighbours
        if method and method.name != settings.method:
            settings = replace(settings, method=method.name)
            negotiation = negotiation | {"run": negotiation["run"] + 7919}  # It must not talk to the file's own method.
        own["config"] = ServiceConfig(
            data,
            settings,
            _method(settings, method, features_held(data)),
            _schedule(faults),
            seed=faults.get("seed", 0),
            noise_folder=noise_folder,
            **_picked(negotiation, _RUN),
        )
        if method and not method.built_in:  # Nobody could check its record.
            own["config"] = replace(own["config"], record_bytes=0)
    if set(peers) != own["contacts"].keys():
        raise ValueError("its contacts must be exactly its neighbours")
    if not own.get("secret_key_file") and not own.get("publish_key_to"):
        raise ValueError("it needs secret_key_file or publish_key_to")
    return ServiceFile(**own)


def read_service_file(path: Path, method: Plugin[Method] | None = None) -> ServiceFile:
    document = read_toml(path, Reading())
    check_format(document, path, FORMAT)
    try:
        old = document.pop("format", FORMAT if "service" in document else 1) == 1
        return _service_file(format_1.migrate(document) if old else document, path.parent, method)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (ValueError, TypeError, KeyError, AttributeError, IndexError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: this is not a valid node file: {cause}. `rot-net deploy` writes them.") from error
