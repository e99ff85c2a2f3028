"""Writes a deployment: a file for each service, and a Compose file or a Swarm stack.

Under Compose each container makes its key when it starts, keeps the secret half in memory, and publishes
the public half on a volume that only it can write. A Swarm has no shared volumes, so there the keys are
made here and travel as secrets.

Users' names reach the YAML only as slugs of letters, digits and hyphens.
"""

import re
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import yaml

from rot_net.files.text import make_folder, write_file
from rot_net.files.topology import shipped
from rot_net.launch.prepare import PreparedRun
from rot_net.model.errors import InputError
from rot_net.network.keys import Contact, write_secret
from rot_net.service.service_file import NodeFile, node_text

OBSERVER = "observer"
PORT, PAGE_PORT = 7000, 8080
MOST_CONFIG_BYTES = 500_000  # Swarm's limit
_HEADING = "# Written by `rot-net deploy`.\n"
_SETTINGS = {f"ROT_NET_{name}": f"${{{name}:-}}" for name in ("DELAY", "JITTER", "LOSS", "PATIENCE")}


def slugs(names: Iterable[str]) -> dict[str, str]:
    """A distinct host name for each service."""
    taken, found = {OBSERVER, "localhost", "own", "tasks"}, {}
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


def _node_files(prepared: PreparedRun, hosts: dict[str, str], keys: dict[str, str] | None) -> dict[str, NodeFile]:
    """`keys` has each host's public key, or is None if they publish their own."""
    layout = prepared.observer.layout

    def contact(host: str, dialled: bool) -> Contact:
        address = f"{host}:{PORT}" if dialled else ""
        return (
            Contact(keys[host], address=address) if keys else Contact(key_file=f"/keys/{host}/public", address=address)
        )

    own: dict[str, Any] = {"secret_key_file": "/run/secrets/key"} if keys else {"publish_key_to": "/keys/own/public"}
    files = {}
    for name, brief in prepared.configs.items():
        part = brief.part
        listens = part.role == "target"
        names, ends = (layout.targets, layout.target) if part.role == "source" else (layout.sources, layout.source)
        files[hosts[name]] = NodeFile(
            listen=f"0.0.0.0:{PORT}" if listens else "",
            contacts={peer: contact(hosts[peer], not listens) for peer in part.neighbours},
            observer=contact(OBSERVER, True),
            brief=brief,
            partners=[names[end] for end in ends[part.edges]],
            **own,
        )
    contacts = {name: contact(host, False) for name, host in hosts.items()}
    page = f"0.0.0.0:{PAGE_PORT}"
    return files | {
        OBSERVER: NodeFile(
            f"0.0.0.0:{PORT}", contacts=contacts, roster=prepared.observer, page=page, private_page=bool(keys), **own
        )
    }


def _build_arguments(prepared: PreparedRun) -> dict[str, str]:
    compiled = any(brief.part.compiled for brief in prepared.configs.values())
    return {"BASE_IMAGE": "${BASE_IMAGE:-python:3.13-slim}"} | ({"EXTRA_PACKAGES": "numba"} if compiled else {})


def _compose(prepared: PreparedRun, hosts: dict[str, str]) -> dict[str, Any]:
    # No service names an image: several builds of one name race in Compose v2.
    shared = {
        "build": {"context": ".", "dockerfile": "nodes/Dockerfile", "args": _build_arguments(prepared)},
        "cap_drop": ["ALL"],
        "security_opt": ["no-new-privileges:true"],
    }

    def service(host: str, peers: Iterable[str], **more: Any) -> dict[str, Any]:
        volumes = [
            f"./nodes/{host}.toml:/node.toml:ro",
            f"key-{host}:/keys/own",
            *(f"key-{peer}:/keys/{peer}:ro" for peer in peers),
        ]
        return {**shared, "init": True, **more, "volumes": volumes}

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
    return {"services": services, "volumes": {f"key-{host}": {} for host in services}}


def _stack(hosts: Iterable[str]) -> dict[str, Any]:
    # DNS round robin and host-mode ports need no IPVS in the kernel, and each service has one task anyway.
    deploy = {"endpoint_mode": "dnsrr", "restart_policy": {"condition": "on-failure", "delay": "1s"}}
    services: dict[str, Any] = {
        host: {
            "image": "${IMAGE:-rot-net}", "init": True, "environment": _SETTINGS, "deploy": deploy,
            "configs": [{"source": host, "target": "/node.toml"}],
            "secrets": [{"source": host, "target": "key", "uid": "10001", "mode": 0o400}],
        }
        for host in hosts
    }  # fmt: skip
    services[OBSERVER]["ports"] = [{"target": PAGE_PORT, "published": f"${{PORT:-{PAGE_PORT}}}", "mode": "host"}]
    services[OBSERVER]["environment"] = _SETTINGS | {"ROT_NET_PAGE_PORT": f"${{PORT:-{PAGE_PORT}}}"}
    return {
        "version": "3.8",
        "services": services,
        "configs": {host: {"file": f"./nodes/{host}.toml"} for host in services},
        "secrets": {host: {"file": f"./keys/{host}.secret"} for host in services},
    }


def _copy_build_context(folder: Path) -> None:
    package, dockerfile = Path(__file__).resolve().parent.parent, shipped("nodes") / "Dockerfile"
    if (folder / "rot_net").resolve() != package:
        shutil.copytree(
            package, folder / "rot_net", ignore=shutil.ignore_patterns("__pycache__", "_data"), dirs_exist_ok=True
        )
    write_file(folder / "nodes" / "Dockerfile", dockerfile.read_bytes())
    write_file(folder / ".dockerignore", "*\n!rot_net\n**/__pycache__\n")


def deploy(prepared: PreparedRun, folder: Path, swarm: bool) -> list[str]:
    """Returns the commands that start it."""
    if prepared.service_events:
        raise InputError(
            "containers take a scenario's link faults and pauses. Remove its crashes, and use `docker kill`."
        )
    main = folder / ("stack.yml" if swarm else "docker-compose.yml")
    if main.exists() and not main.read_bytes().startswith(_HEADING.encode()):
        raise InputError(f"{main}: the file exists, and rot-net did not write it. Give another --out.")
    hosts, keys = slugs(prepared.configs), None
    make_folder(folder / "nodes")
    if swarm:
        make_folder(folder / "keys")
        write_file(folder / "keys" / ".gitignore", "*\n")
        keys = {host: write_secret(folder / "keys" / f"{host}.secret") for host in (OBSERVER, *hosts.values())}
    texts = {host: node_text(node).encode() for host, node in _node_files(prepared, hosts, keys).items()}
    for host, text in texts.items():
        if swarm and len(text) > MOST_CONFIG_BYTES:
            raise InputError(
                f"the file of {host} has {len(text):,} bytes, and a Swarm config holds {MOST_CONFIG_BYTES:,}."
            )
    for host, text in texts.items():
        write_file(folder / "nodes" / f"{host}.toml", text)
        (folder / "nodes" / f"{host}.toml").chmod(0o644)  # The container's user is not the owner.
    _copy_build_context(folder)
    write_file(main, _HEADING + yaml.safe_dump(_stack(texts) if swarm else _compose(prepared, hosts), sort_keys=False))
    if not swarm:
        return ["docker-compose up"]
    extra = " --build-arg EXTRA_PACKAGES=numba" if "EXTRA_PACKAGES" in _build_arguments(prepared) else ""
    return [f"docker build -t rot-net -f nodes/Dockerfile{extra} .", "docker stack deploy -c stack.yml rot-net"]
