"""A deployment's Compose file, or its Swarm stack."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any

import yaml

from rot_net import __version__

OBSERVER = "observer"
PAGE_PORT = 8080
LONGEST_STEM = 20  # Swarm allows 64 characters for the name of a config or a secret, the stack's own name included.
_SETTINGS = {f"ROT_NET_{name}": f"${{{name}:-}}" for name in ("DELAY", "JITTER", "LOSS", "PATIENCE")}


class _Quoting(yaml.SafeDumper):
    """To a reader of YAML 1.1, a bare y or n is a boolean. So every name is quoted."""

    names: frozenset[str] = frozenset()

    def represent_str(self, data: str) -> yaml.ScalarNode:
        return self.represent_scalar("tag:yaml.org,2002:str", data, '"' if data in self.names else None)


_Quoting.add_representer(str, _Quoting.represent_str)


def as_yaml(document: dict[str, Any], hosts: Iterable[str]) -> str:
    quoting = type("Quoting", (_Quoting,), {"names": frozenset(hosts)})
    return yaml.dump(document, Dumper=quoting, sort_keys=False)


@dataclass
class ContainerFiles:
    """What one container gets beside its service file."""

    files: dict[str, str] = field(default_factory=dict)  # from a name in nodes/ to its place in the container
    flags: list[str] = field(default_factory=list)
    keeps_noise: bool = False

    def settings(self) -> dict[str, Any]:
        return {"command": ["node", "/node.toml", *self.flags]} if self.flags else {}


def compose_document(
    neighbours: Mapping[str, Iterable[str]],
    hosts: dict[str, str],
    extras: dict[str, ContainerFiles],
    arguments: dict[str, str],
) -> dict[str, Any]:
    # Only the observer builds the image: several builds of one name race in Compose v2. It is listed first, since
    # Compose v1 looks for the images in that order.
    tag = "-".join([__version__, *arguments.get("EXTRA_PACKAGES", "").split()])
    shared = {
        "image": f"${{IMAGE:-rot-net:{tag}}}",
        "pull_policy": "never",
        "cap_drop": ["ALL"],
        "security_opt": ["no-new-privileges:true"],
    }

    def service(host: str, peers: Iterable[str], **more: Any) -> dict[str, Any]:
        volumes = [
            f"./nodes/{host}.toml:/node.toml:ro",
            f"key-{host}:/keys/own",
            *(f"key-{peer}:/keys/{peer}:ro" for peer in peers),
            *(f"./nodes/{stored}:{place}:ro" for stored, place in extras[host].files.items()),
        ]
        if extras[host].keeps_noise:
            volumes.append(f"noise-{host}:/noise")
        return {**shared, "init": True, **extras[host].settings(), **more, "volumes": volumes}

    services = {
        OBSERVER: service(
            OBSERVER,
            hosts.values(),
            build={"context": ".", "dockerfile": "nodes/Dockerfile", "args": arguments},
            environment=_SETTINGS | {"ROT_NET_ONCE": "${ONCE:-0}", "ROT_NET_PAGE_PORT": f"${{PORT:-{PAGE_PORT}}}"},
            ports=[f"127.0.0.1:${{PORT:-{PAGE_PORT}}}:{PAGE_PORT}"],
        )
    }
    for name, peers in neighbours.items():
        services[hosts[name]] = service(
            hosts[name], [*map(hosts.__getitem__, peers), OBSERVER], restart="on-failure", environment=_SETTINGS
        )
    return {"services": services, "volumes": {f"key-{host}": {} for host in services} | _noise_volumes(extras)}


def _noise_volumes(extras: dict[str, ContainerFiles]) -> dict[str, Any]:
    return {f"noise-{host}": {} for host, extra in extras.items() if extra.keeps_noise}


def stack_document(extras: dict[str, ContainerFiles], digest: str) -> dict[str, Any]:
    """Swarm never changes a config or a secret, so their names hold the `digest` of the deployment's files."""
    configs = {host: f"{host}.toml" for host in extras}
    configs |= {stored: stored for extra in extras.values() for stored in extra.files}

    def versioned(name: str) -> str:
        check = sha256(f"{digest} {name}".encode()).hexdigest()[:10]
        return f"{name[:LONGEST_STEM]}-{check}"

    def mounts(host: str) -> list[dict[str, str]]:
        places = {host: "/node.toml"} | extras[host].files
        return [{"source": versioned(name), "target": place} for name, place in places.items()]

    # DNS round robin and host-mode ports need no IPVS in the kernel, and each service has one task anyway.
    deploy = {"endpoint_mode": "dnsrr", "restart_policy": {"condition": "on-failure", "delay": "1s"}}
    services: dict[str, Any] = {
        host: {
            "image": "${IMAGE:-rot-net}",
            "init": True,
            "environment": _SETTINGS,
            "deploy": deploy,
            "configs": mounts(host),
            "secrets": [{"source": versioned(host), "target": "key", "uid": "10001", "mode": 0o400}],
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
        "configs": {versioned(name): {"file": f"./nodes/{stored}"} for name, stored in configs.items()},
        "secrets": {versioned(host): {"file": f"./keys/{host}.secret"} for host in services},
    } | ({"volumes": _noise_volumes(extras)} if _noise_volumes(extras) else {})
