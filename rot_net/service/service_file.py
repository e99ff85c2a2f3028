"""The file from which `rot-net node` runs one service, or the observer. docs/containers.md describes it."""

from dataclasses import asdict, dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from rot_net.files.text import Reading, check_format, read_toml, write_file
from rot_net.model import shapes
from rot_net.model.errors import InputError, unknown
from rot_net.model.game import LARGEST_NUMBER, Layout
from rot_net.model.settings import Settings
from rot_net.model.split import ROLES, NodeData
from rot_net.network.faults import Faults
from rot_net.network.keys import Contact, is_key, new_secret, public_key, read_secret
from rot_net.service.core import ServiceConfig
from rot_net.service.observer import ObserverConfig

FORMAT = 1
_INTEGERS = ("edges", "node", "attacked", "source", "target")
_PER_NODE = ("low", "high", "budget")
_FLOATS = (*_PER_NODE, "size", "utility", "threshold", "capacity", "limit")


@dataclass(frozen=True)
class NodeFile:
    """It has a brief, or else the observer's roster."""

    listen: str = ""
    secret_key_file: str = ""  # If there is none, a key is made at each start ...
    publish_key_to: str = ""  # ... and its public half is written here.
    contacts: dict[str, Contact] = field(default_factory=dict)
    observer: Contact | None = None
    brief: ServiceConfig | None = None
    partners: list[str] = field(default_factory=list)  # per edge: the node at its other end
    roster: ObserverConfig | None = None
    page: str = ""  # where the observer serves the live page
    private_page: bool = False  # even looking needs the token

    def secret(self, folder: Path) -> str:
        if self.secret_key_file:
            return read_secret(folder / self.secret_key_file)
        secret = new_secret()
        write_file(folder / self.publish_key_to, public_key(secret) + "\n")
        return secret


def _plain(item: Any) -> Any:
    """For TOML, which has no null. Empty fields are left out, and shapes go by name."""
    if isinstance(item, np.ndarray):
        return [shapes.NAMES[code] for code in item] if item.dtype == np.int8 else item.tolist()
    if is_dataclass(item):
        values = {one.name: _plain(getattr(item, one.name)) for one in fields(item)}
        return {key: value for key, value in values.items() if value not in (None, "", [], {})}
    if isinstance(item, dict):
        return {key: _plain(value) for key, value in item.items()}
    return [_plain(value) for value in item] if isinstance(item, list | tuple) else item


def node_text(node: NodeFile) -> str:
    return "# Written by `rot-net deploy`. Run it with `rot-net node`.\n" + tomli_w.dumps(
        {"format": FORMAT} | _plain(node)
    )


def _arrays(written: dict[str, Any]) -> dict[str, Any]:
    typed = {
        key: np.array(written[key], np.int32 if key in _INTEGERS else np.float64)
        for key in (*_INTEGERS, *_FLOATS)
        if key in written
    }
    if "size" in written:
        typed["size"] = typed["size"].clip(max=2 * LARGEST_NUMBER).astype(np.float32)
    if "shape" in written:
        typed["shape"] = np.array([shapes.NAMES.index(name) for name in written["shape"]], np.int8)
    return written | typed


def _check_part(part: NodeData) -> None:
    """Compiled kernels do not check their indices, so an edited file is checked here."""
    edges, nodes = len(part.edges), len(part.nodes)
    if part.role not in ROLES:
        raise ValueError(unknown("role", part.role, ROLES))
    needed = ["node", "size", *(("budget", "limit") if part.role == "attacker" else ("low", "high", "utility"))]
    needed += ["shape", "threshold", "capacity", "utility"] if part.shaped else []
    for key in needed:
        values, wanted = getattr(part, key), nodes if key in _PER_NODE else edges
        if values.shape != (wanted,):
            raise ValueError(f"{key} has {len(values)} values, and needs {wanted}")
        unlimited = (values == np.inf) & (key in ("high", "limit", "capacity"))
        if not ((np.abs(values) <= 2 * LARGEST_NUMBER) | unlimited).all() or (key != "utility" and (values < 0).any()):
            raise ValueError(f"{key} has a value that is negative or not finite")
    if (part.low > part.high).any() or not part.size.all() or not part.budget.all():
        raise ValueError("low is above high, or a size or budget is 0")
    inside = (part.node < nodes).all() and ((part.attacked >= 0) & (part.attacked < edges)).all()
    if not inside or sum(part.links.values()) != edges or sum(part.attack_links.values()) != len(part.attacked):
        raise ValueError("its links, nodes and edges do not add up")


def _node_file(document: dict[str, Any], folder: Path) -> NodeFile:
    known = [one.name for one in fields(NodeFile)]
    for key in document.keys() - known:
        raise ValueError(unknown("key", key, known).rstrip("."))

    def contact(name: str, written: dict[str, str]) -> Contact:
        found = Contact(**written)
        if not found.key_file and not is_key(found.key):
            raise ValueError(f'"{name}" needs a key_file, or a key of 40 characters')
        if found.address and not found.address.rpartition(":")[2].isdigit():
            raise ValueError(f'the address of "{name}" must be host:port')
        return Contact(**asdict(found) | {"key_file": found.key_file and str(folder / found.key_file)})

    document["contacts"] = {name: contact(name, written) for name, written in document.get("contacts", {}).items()}
    if "observer" in document:
        document["observer"] = contact("observer", document["observer"])
    if "roster" in document:
        roster = document["roster"]
        document["roster"] = ObserverConfig(
            **roster | {"layout": Layout(**_arrays(roster["layout"])), "settings": Settings(**roster["settings"])}
        )
        peers = list(roster["neighbours"])
    else:
        part = _arrays({"links": {}, "edges": [], "node": []} | document["brief"]["part"])
        document["brief"] = brief = ServiceConfig.from_plain({"schedule": {}} | document["brief"] | {"part": part})
        _check_part(brief.part)
        for changes in (brief.schedule.defaults, *(change[2] for change in brief.schedule.changes)):
            Faults(**changes)
        peers = brief.part.neighbours
    if set(peers) != document["contacts"].keys():
        raise ValueError("its contacts must be exactly its neighbours")
    if not document.get("secret_key_file") and not document.get("publish_key_to"):
        raise ValueError("it needs secret_key_file or publish_key_to")
    return NodeFile(**document)


def read_node_file(path: Path) -> NodeFile:
    document = read_toml(path, Reading())
    check_format(document, path, FORMAT)
    document.pop("format", None)
    try:
        return _node_file(document, path.parent)
    except (ValueError, TypeError, KeyError, AttributeError, IndexError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{path}: this is not a valid node file: {cause}. `rot-net deploy` writes them.") from error
