"""Writes a deployment: a file for each service, and a Compose file or a Swarm stack.

Under Compose each container makes its key when it starts, keeps the secret half in memory, and publishes
the public half on a volume that only it can write. A Swarm has no shared volumes, so there the keys are
made here and travel as secrets.

Users' names reach the YAML only as slugs of letters, digits and hyphens.
"""

import hmac
import re
import shlex
import shutil
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from rot_net.deploy.compose import OBSERVER, PAGE_PORT, ContainerFiles, as_yaml, compose_document, stack_document
from rot_net.deploy.service_file import ServiceFile, service_text
from rot_net.files.formats.topology import Topology, shipped
from rot_net.files.formats.writer import write_topology
from rot_net.files.staging import Stage, staged
from rot_net.files.tables.own_data import with_own_data
from rot_net.files.text import make_private_folder, read_bytes, slugs, write_file
from rot_net.hooks import Hooks
from rot_net.model.errors import InputError
from rot_net.network.keys import Contact, write_secret
from rot_net.network.permissions import PRIVATE
from rot_net.network.scenario import ProblemUpdate, Scenario
from rot_net.prepare.compatibility import check_party
from rot_net.prepare.compile import Utilities
from rot_net.prepare.config import RunConfig
from rot_net.prepare.services import prepare
from rot_net.prepare.versions import PreparedRun
from rot_net.service.config import usually_dials

PORT = 7000
MOST_CONFIG_BYTES = 500_000  # Swarm's limit
_READERS = {".xlsx": "openpyxl", ".xlsm": "openpyxl", ".xls": "xlrd", ".ods": "python-calamine"}
_TOPOLOGY = "topology.toml"
_NOISE_FOLDER = Path("noise")  # Beside the service's file: in a container that is the volume at /noise.
_HEADING = "# Written by `rot-net deploy`.\n"


def _file_slug(stem: str) -> str:
    return re.sub(r"[^A-Za-z0-9_-]", "_", stem)


def _extras(
    prepared: PreparedRun, hosts: dict[str, str], sheets: dict[str, Path]
) -> tuple[dict[str, ContainerFiles], dict[str, bytes]]:
    """For each host, and the contents of those files. No name of a user's file reaches the YAML but as a slug."""
    extras = {host: ContainerFiles() for host in (OBSERVER, *hosts.values())}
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
            place = f"/{flag}/{_file_slug(stem)}{Path(stored).suffix}"
            contents[stored] = content
            extra.files[stored] = place
            extra.flags += [f"--{flag}", place]
        for number, (receiver, hook) in enumerate(config.link_hooks.items(), 1):
            if hook.file:
                stored = f"{host}-link-hook-{number}.py"
                place = f"/link-hook-{number}/{_file_slug(hook.file[0].stem)}.py"
                contents[stored] = hook.file[1]
                extra.files[stored] = place
                extra.flags += ["--link-hook", f"{quote(receiver, safe='')}={place}"]
    return extras, contents


def _service_files(
    prepared: PreparedRun,
    hosts: dict[str, str],
    keys: dict[str, str] | None,
    sheets: dict[str, Path],
    no_utilities: bool,
) -> dict[str, ServiceFile]:
    """`keys` has each host's public key, or is None if they publish their own."""
    problem = prepared.versions[0].problem
    sized = bool(problem and problem.takes_any_utilities)

    def contact(host: str, dialled: bool) -> Contact:
        address = f"{host}:{PORT}" if dialled else ""
        return (
            Contact(keys[host], address=address) if keys else Contact(key_file=f"/keys/{host}/public", address=address)
        )

    own: dict[str, Any] = {"secret_key_file": "/run/secrets/key"} if keys else {"publish_key_to": "/keys/own/public"}
    files = {}
    for name, config in prepared.configs.items():
        data = config.data
        parts = prepared.parts_of(name)
        listens = any(part.role in ("target", "hub") for part in parts)
        dials = {peer for part in parts for peer in usually_dials(part)}
        check_party(data, is_withheld=name in sheets or no_utilities)
        if name in sheets:
            with_own_data(data, sized, sheets[name], lambda _: None)  # Find a mistake in it now.
        if name in sheets or no_utilities:
            data = data.with_utility(np.empty(0))
        files[hosts[name]] = ServiceFile(
            listen=f"0.0.0.0:{PORT}" if listens else "",
            contacts={peer: contact(hosts[peer], peer in dials) for peer in data.neighbours},
            later_contacts={peer: contact(hosts[peer], peer in dials) for peer in prepared.later_neighbours(name)},
            has_updates=len(prepared.versions) > 1,
            observer=contact(OBSERVER, True),
            config=replace(config, data=data, noise_folder=_NOISE_FOLDER),
            any_utilities=sized,
            **own,
        )
    contacts = {name: contact(host, False) for name, host in hosts.items()}
    observer = ServiceFile(
        f"0.0.0.0:{PORT}",
        contacts={name: one for name, one in contacts.items() if name in prepared.observer.neighbours},
        later_contacts={name: one for name, one in contacts.items() if name not in prepared.observer.neighbours},
        network=prepared.observer,
        page=f"0.0.0.0:{PAGE_PORT}",
        private_page=bool(keys),
        topology=f"/topology/{_TOPOLOGY}" if prepared.checker else "",
        **own,
    )
    return files | {OBSERVER: observer}


def _held_topology(prepared: PreparedRun) -> Topology:
    """For an observer that is to hold it: the problem at the start, and that of each update."""
    first, *updates = (
        ProblemUpdate("", one.change.at, "", one.problem.asked) for one in prepared.versions if one.problem
    )
    return Topology(first.game, Scenario(updates=tuple(updates)))


def _build_arguments(prepared: PreparedRun, sheets: Iterable[Path]) -> dict[str, str]:
    needed = {_READERS[suffix] for sheet in sheets if (suffix := sheet.suffix.lower()) in _READERS}
    if any(data.compiled for name in prepared.configs for data in prepared.parts_of(name)):
        needed.add("numba")
    if prepared.checker:  # It checks by a maximum flow whether what is left of the network has a plan.
        needed.add("scipy")
    if any(data.own_model for name in prepared.configs for data in prepared.parts_of(name)):
        needed |= {"clarabel", "scipy"}
    if prepared.checker and any(
        version.problem and version.problem.is_whole for version in prepared.versions
    ):  # It rounds by a simplex.
        needed.add("pylmcf")
    packages = " ".join(sorted(needed))
    return {"BASE_IMAGE": "${BASE_IMAGE:-python:3.13-slim}"} | ({"EXTRA_PACKAGES": packages} if packages else {})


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
            ours = (
                r"\./nodes/([a-z0-9-]+\.toml|method\.py|[a-z0-9-]+-(?:liar|link-hook-\d+)\.py|topology-[a-z0-9-]+\.csv)"
            )
            found += [main, *(folder / "nodes" / name for name in re.findall(ours, text))]
    return found


def _need_for_topology(topology: Topology, config: RunConfig) -> str | None:
    """Why the observer is to hold it, though nobody asked."""
    needs = {
        "There are updates to make": topology.scenario.updates,
        "The plan is to be rounded to whole amounts": topology.game.whole and not topology.game.has_own_models,
        "A loss changes how much can be shipped": config.compile_options.may_replan,
        "Some service lies": (topology.scenario.has_lies or config.liars) and not topology.game.private,
        "A hook may tamper with the audit": config.link_hooks and not topology.game.private,
    }
    return next((need for need in needs if needs[need]), None)


def prepare_deployment(
    topology: Topology, config: RunConfig, examine: bool, is_withheld: bool, note: Callable[[str], None]
) -> PreparedRun:
    """`is_withheld` says that some party brings its own numbers."""
    need = None if examine or is_withheld else _need_for_topology(topology, config)
    config = replace(config, runtime="containers", watch=True, holds_topology=bool(examine or need))
    prepared = prepare(
        topology, config, Hooks(on_note=note), Utilities.WITHHELD if is_withheld else Utilities.REPLACEABLE
    )
    if need:
        note(f"{need}, so the observer gets the whole topology, as with --examine.")
    if topology.game.whole and not topology.game.has_own_models:
        note("The observer's result has the whole plan. A service's own share is the one before rounding.")
    return prepared


def deploy(
    prepared: PreparedRun, folder: Path, swarm: bool, sheets: dict[str, Path], no_utilities: bool = False
) -> list[str]:
    """`sheets` has the own spreadsheets of some services. Returns the commands that start it."""
    with staged(folder) as stage:
        stage.outdated += _earlier_deployment(folder)
        return _write_deployment(prepared, stage, swarm, sheets, no_utilities)


def _write_deployment(
    prepared: PreparedRun, stage: Stage, swarm: bool, sheets: dict[str, Path], no_utilities: bool
) -> list[str]:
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
        make_private_folder(folder / "keys")
        write_file(folder / "keys" / ".gitignore", "*\n")
        keys = {host: write_secret(folder / "keys" / f"{host}.secret") for host in (OBSERVER, *hosts.values())}
    extras, contents = _extras(prepared, hosts, sheets)
    contents |= {
        f"{host}.toml": service_text(own).encode()
        for host, own in _service_files(prepared, hosts, keys, sheets, no_utilities).items()
    }
    if prepared.checker:
        for file in write_topology(nodes / _TOPOLOGY, _held_topology(prepared)):
            contents[file.name] = file.read_bytes()
            extras[OBSERVER].files[file.name] = f"/topology/{file.name}"
    for name, content in contents.items():
        if swarm and len(content) > MOST_CONFIG_BYTES:
            raise InputError(f"{name} has {len(content):,} bytes, and a Swarm config holds {MOST_CONFIG_BYTES:,}.")
    for name, content in contents.items():
        write_file(nodes / name, content)
        # Compose mounts the file itself, for a user who is not its owner, so only the folder can keep others out.
        # A swarm gets a copy from the owner's own client.
        (nodes / name).chmod(PRIVATE if swarm else 0o644)
    _copy_build_context(stage)
    arguments = _build_arguments(prepared, sheets.values())
    neighbours = {
        name: [*config.data.neighbours, *prepared.later_neighbours(name)] for name, config in prepared.configs.items()
    }
    if swarm:
        document = stack_document(extras, _digest(contents, [folder / "keys" / f"{host}.secret" for host in extras]))
    else:
        document = compose_document(neighbours, hosts, extras, arguments)
    write_file(stage.draft / main.name, _HEADING + as_yaml(document, extras))
    make_private_folder(folder / "nodes")  # before the files are moved into it
    return _swarm_commands(arguments) if swarm else ["docker-compose up"]


def _digest(contents: dict[str, bytes], secret_files: list[Path]) -> str:
    """One for all the files, so that any change restarts every service and none keeps a plan for the old problem.

    It is keyed by the secrets. With a plain hash, whoever saw it could test guesses at a party's numbers.
    """
    digest = hmac.new(b"".join(file.read_bytes() for file in secret_files), digestmod="sha256")
    for name, content in sorted(contents.items()):
        digest.update(f"{name} {len(content)} ".encode() + content)
    return digest.hexdigest()


def _swarm_commands(arguments: dict[str, str]) -> list[str]:
    build = ["docker", "build", "-t", "rot-net", "-f", "nodes/Dockerfile"]
    if "EXTRA_PACKAGES" in arguments:
        build += ["--build-arg", f"EXTRA_PACKAGES={arguments['EXTRA_PACKAGES']}"]
    return [shlex.join([*build, "."]), "docker stack deploy -c stack.yml rot-net"]
