"""Writes a deployment: a file for each service, and a Compose file or a Swarm stack.

Under Compose each container makes its key when it starts, keeps the secret half in memory, and publishes
the public half on a volume that only it can write. A Swarm has no shared volumes, so there the keys are
made here and travel as secrets.

Users' names reach the YAML only as slugs of letters, digits and hyphens.
"""

import re
import shlex
import shutil
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from rot_net.files.formats.topology import Topology, shipped
from rot_net.files.formats.writer import write_topology
from rot_net.files.staging import Stage, staged
from rot_net.files.tables.own_data import with_own_data
from rot_net.files.text import make_folder, read_bytes, write_file
from rot_net.launch.prepare import PreparedRun
from rot_net.model.errors import InputError
from rot_net.network.keys import Contact, write_secret
from rot_net.service.service_file import ServiceFile, service_text

OBSERVER = "observer"
PORT = 7000
PAGE_PORT = 8080
MOST_CONFIG_BYTES = 500_000  # Swarm's limit
_READERS = {".xlsx": "openpyxl", ".xlsm": "openpyxl", ".xls": "xlrd", ".ods": "python-calamine"}
_TOPOLOGY = "topology.toml"
_HEADING = "# Written by `rot-net deploy`.\n"
_SETTINGS = {f"ROT_NET_{name}": f"${{{name}:-}}" for name in ("DELAY", "JITTER", "LOSS", "PATIENCE")}


def slugs(names: Iterable[str]) -> dict[str, str]:
    """A distinct host name for each service."""
    taken = {OBSERVER, "localhost", "own", "tasks", "topology"}
    found = {}
    for name in names:
        base = re.sub(r"[^a-z0-9]+", "-", name.lower())[:30].strip("-")
        slug = base = base if base[:1].isalpha() else f"node-{base}".strip("-")
        number = 1
        while slug in taken:
            number += 1
            slug = f"{base}-{number}"
        taken.add(slug)
        found[name] = slug
    return found


class _Quoting(yaml.SafeDumper):
    """To a reader of YAML 1.1, a bare y or n is a boolean. So every name is quoted."""

    names: frozenset[str] = frozenset()

    def represent_str(self, data: str) -> yaml.ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:str", data, '"' if data in self.names else None)


_Quoting.add_representer(str, _Quoting.represent_str)


@dataclass
class _Extras:
    """What one container gets beside its service file."""

    files: dict[str, str] = field(default_factory=dict)  # from a name in nodes/ to its place in the container
    flags: list[str] = field(default_factory=list)
    keeps_noise: bool = False

    def settings(self) -> dict[str, Any]:
        return {"command": ["node", "/node.toml", *self.flags]} if self.flags else {}


def _extras(
    prepared: PreparedRun, hosts: dict[str, str], sheets: dict[str, Path]
) -> tuple[dict[str, _Extras], dict[str, bytes]]:
    """For each host, and the contents of those files. No name of a user's file reaches the YAML but as a slug."""
    extras = {host: _Extras() for host in (OBSERVER, *hosts.values())}
    contents = {}
    for name, config in prepared.configs.items():
        host = hosts[name]
        extra = extras[hosts[name]]
        extra.keeps_noise = bool(config.data.privacy.any())
        given = {
            "method": ("method.py", config.method.file),
            "liar": (f"{host}-liar.py", config.liar and config.liar.file),
        }
        shipped_files = {flag: (stored, file[1], file[0].stem) for flag, (stored, file) in given.items() if file}
        if name in sheets:
            suffix = re.sub(r"[^a-z.]", "", sheets[name].suffix.lower())
            shipped_files["data"] = f"{host}-data{suffix}", read_bytes(sheets[name], 1 << 30), "data"
        for flag, (stored, content, stem) in shipped_files.items():
            place = f"/{flag}/{re.sub(r'[^A-Za-z0-9_-]', '_', stem)}{Path(stored).suffix}"
            contents[stored] = content
            extra.files[stored] = place
            extra.flags += [f"--{flag}", place]
    return extras, contents


def _service_files(
    prepared: PreparedRun, hosts: dict[str, str], keys: dict[str, str] | None, sheets: dict[str, Path]
) -> dict[str, ServiceFile]:
    """`keys` has each host's public key, or is None if they publish their own."""
    layout = prepared.observer.layout
    sized = bool(prepared.observer.options.get("sized_by_bounds"))

    def contact(host: str, dialled: bool) -> Contact:
        address = f"{host}:{PORT}" if dialled else ""
        return (
            Contact(keys[host], address=address) if keys else Contact(key_file=f"/keys/{host}/public", address=address)
        )

    own: dict[str, Any] = {"secret_key_file": "/run/secrets/key"} if keys else {"publish_key_to": "/keys/own/public"}
    files = {}
    for name, config in prepared.configs.items():
        data = config.data
        listens = data.role == "target"
        names, ends = (layout.targets, layout.target) if data.role == "source" else (layout.sources, layout.source)
        partners = [names[end] for end in ends[data.edges]]
        if name in sheets:
            with_own_data(data, partners, sized, sheets[name], lambda _: None)  # Find a mistake in it now.
            data = replace(data, utility=np.empty(0))
        files[hosts[name]] = ServiceFile(
            listen=f"0.0.0.0:{PORT}" if listens else "",
            contacts={peer: contact(hosts[peer], not listens) for peer in data.neighbours},
            observer=contact(OBSERVER, True),
            config=replace(config, data=data, noise_folder=Path("/noise")),
            partners=partners,
            any_utilities=sized,
            **own,
        )
    contacts = {name: contact(host, False) for name, host in hosts.items()}
    observer = ServiceFile(
        f"0.0.0.0:{PORT}",
        contacts=contacts,
        network=prepared.observer,
        page=f"0.0.0.0:{PAGE_PORT}",
        private_page=bool(keys),
        topology=f"/topology/{_TOPOLOGY}" if prepared.examiner else "",
        **own,
    )
    return files | {OBSERVER: observer}


def _build_arguments(prepared: PreparedRun, sheets: Iterable[Path]) -> dict[str, str]:
    needed = {_READERS[suffix] for sheet in sheets if (suffix := sheet.suffix.lower()) in _READERS}
    if any(config.data.compiled for config in prepared.configs.values()):
        needed.add("numba")
    if prepared.examiner:  # It checks by a maximum flow whether what is left of the network has a plan.
        needed.add("scipy")
    packages = " ".join(sorted(needed))
    return {"BASE_IMAGE": "${BASE_IMAGE:-python:3.13-slim}"} | ({"EXTRA_PACKAGES": packages} if packages else {})


def _compose(
    prepared: PreparedRun, hosts: dict[str, str], extras: dict[str, _Extras], arguments: dict[str, str]
) -> dict[str, Any]:
    # No service names an image: several builds of one name race in Compose v2.
    shared = {
        "build": {"context": ".", "dockerfile": "nodes/Dockerfile", "args": arguments},
        "cap_drop": ["ALL"],
        "security_opt": ["no-new-privileges:true"],
    }

    def service(host: str, peers: Iterable[str], **more: Any) -> dict[str, Any]:
        volumes = [
            f"./nodes/{host}.toml:/node.toml:ro",
            f"key-{host}:/keys/own",
            *(f"key-{peer}:/keys/{peer}:ro" for peer in peers),
            *(f"./nodes/{stored}:{place}:ro" for stored, place in extras[host].files.items()),
            *[f"noise-{host}:/noise"] * extras[host].keeps_noise,
        ]
        return {**shared, "init": True, **extras[host].settings(), **more, "volumes": volumes}

    services = {
        OBSERVER: service(
            OBSERVER,
            hosts.values(),
            environment=_SETTINGS | {"ROT_NET_ONCE": "${ONCE:-0}", "ROT_NET_PAGE_PORT": f"${{PORT:-{PAGE_PORT}}}"},
            ports=[f"127.0.0.1:${{PORT:-{PAGE_PORT}}}:{PAGE_PORT}"],
        )
    }
    for name, peers in prepared.observer.neighbours.items():
        services[hosts[name]] = service(
            hosts[name], [*map(hosts.__getitem__, peers), OBSERVER], restart="on-failure", environment=_SETTINGS
        )
    return {"services": services, "volumes": {f"key-{host}": {} for host in services} | _noise_volumes(extras)}


def _noise_volumes(extras: dict[str, _Extras]) -> dict[str, Any]:
    return {f"noise-{host}": {} for host, extra in extras.items() if extra.keeps_noise}


def _stack(extras: dict[str, _Extras]) -> dict[str, Any]:
    # DNS round robin and host-mode ports need no IPVS in the kernel, and each service has one task anyway.
    deploy = {"endpoint_mode": "dnsrr", "restart_policy": {"condition": "on-failure", "delay": "1s"}}
    services: dict[str, Any] = {
        host: {
            "image": "${IMAGE:-rot-net}",
            "init": True,
            "environment": _SETTINGS,
            "deploy": deploy,
            "configs": [{"source": name, "target": at} for name, at in ({host: "/node.toml"} | extra.files).items()],
            "secrets": [{"source": host, "target": "key", "uid": "10001", "mode": 0o400}],
            **extra.settings(),
            **({"volumes": [f"noise-{host}:/noise"]} if extra.keeps_noise else {}),
        }
        for host, extra in extras.items()
    }
    services[OBSERVER]["ports"] = [{"target": PAGE_PORT, "published": f"${{PORT:-{PAGE_PORT}}}", "mode": "host"}]
    services[OBSERVER]["environment"] = _SETTINGS | {"ROT_NET_PAGE_PORT": f"${{PORT:-{PAGE_PORT}}}"}
    return {
        "version": "3.8",
        "services": services,
        "configs": {host: {"file": f"./nodes/{host}.toml"} for host in services}
        | {stored: {"file": f"./nodes/{stored}"} for extra in extras.values() for stored in extra.files},
        "secrets": {host: {"file": f"./keys/{host}.secret"} for host in services},
    } | ({"volumes": _noise_volumes(extras)} if _noise_volumes(extras) else {})


def _copy_build_context(stage: Stage) -> None:
    package = Path(__file__).resolve().parent.parent
    dockerfile = shipped("nodes") / "Dockerfile"
    if (stage.folder / "rot_net").resolve() != package:
        shutil.copytree(package, stage.draft / "rot_net", ignore=shutil.ignore_patterns("__pycache__", "_data"))
    write_file(stage.draft / "nodes" / "Dockerfile", dockerfile.read_bytes())
    write_file(stage.draft / ".dockerignore", "*\n!rot_net\n**/__pycache__\n")


def _earlier_deployment(folder: Path) -> list[Path]:
    """The Compose file or stack that rot-net wrote here before, and the files in nodes/ that it names.

    The parties' spreadsheets are left out, since a user may have no other copy.
    """
    found = []
    for main in (folder / "stack.yml", folder / "docker-compose.yml"):
        text = main.read_text(encoding="utf-8", errors="replace") if main.is_file() else ""
        if text.startswith(_HEADING):
            ours = r"\./nodes/([a-z0-9-]+\.toml|method\.py|[a-z0-9-]+-liar\.py|topology-[a-z]+\.csv)"
            found += [main, *(folder / "nodes" / name for name in re.findall(ours, text))]
    return found


def deploy(prepared: PreparedRun, folder: Path, swarm: bool, sheets: dict[str, Path]) -> list[str]:
    """`sheets` has the own spreadsheets of some services. Returns the commands that start it."""
    with staged(folder) as stage:
        stage.outdated += _earlier_deployment(folder)
        return _write_deployment(prepared, stage, swarm, sheets)


def _write_deployment(prepared: PreparedRun, stage: Stage, swarm: bool, sheets: dict[str, Path]) -> list[str]:
    """Keys outlast a deployment, so they alone go straight into the folder."""
    folder = stage.folder
    nodes = stage.draft / "nodes"
    if prepared.service_events:
        raise InputError(
            "containers take a scenario's link faults, pauses and lies. Remove its crashes, and use `docker kill`."
        )
    main = folder / ("stack.yml" if swarm else "docker-compose.yml")
    if main.exists() and not main.read_bytes().startswith(_HEADING.encode()):
        raise InputError(f"{main}: the file exists, and rot-net did not write it. Give another --out.")
    hosts = slugs(prepared.configs)
    keys = None
    if swarm:
        make_folder(folder / "keys")
        write_file(folder / "keys" / ".gitignore", "*\n")
        keys = {host: write_secret(folder / "keys" / f"{host}.secret") for host in (OBSERVER, *hosts.values())}
    extras, contents = _extras(prepared, hosts, sheets)
    contents |= {
        f"{host}.toml": service_text(own).encode()
        for host, own in _service_files(prepared, hosts, keys, sheets).items()
    }
    if prepared.examiner:
        for file in write_topology(nodes / _TOPOLOGY, Topology(prepared.examiner.game), overwrite=True):
            contents[file.name] = file.read_bytes()
            extras[OBSERVER].files[file.name] = f"/topology/{file.name}"
    for name, content in contents.items():
        if swarm and len(content) > MOST_CONFIG_BYTES:
            raise InputError(f"{name} has {len(content):,} bytes, and a Swarm config holds {MOST_CONFIG_BYTES:,}.")
    for name, content in contents.items():
        write_file(nodes / name, content)
        (nodes / name).chmod(0o644)  # The container's user is not the owner.
    _copy_build_context(stage)
    arguments = _build_arguments(prepared, sheets.values())
    quoting = type("Quoting", (_Quoting,), {"names": frozenset(extras)})
    document = _stack(extras) if swarm else _compose(prepared, hosts, extras, arguments)
    write_file(stage.draft / main.name, _HEADING + yaml.dump(document, Dumper=quoting, sort_keys=False))
    if not swarm:
        return ["docker-compose up"]
    extra = (
        f" --build-arg {shlex.quote('EXTRA_PACKAGES=' + arguments['EXTRA_PACKAGES'])}"
        if "EXTRA_PACKAGES" in arguments
        else ""
    )
    return [f"docker build -t rot-net -f nodes/Dockerfile{extra} .", "docker stack deploy -c stack.yml rot-net"]
