"""How a field of `RunConfig` or `Input` appears on the command line. `cli/options.py` makes the flags from these."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from rot_net.model.errors import InputError

LOG = logging.getLogger("rot_net")

# The panels of --help.
TABLES = "Reading tables"
ATTACK = "Attacker"
FAULTS = "Faults on every link"
STOPPING = "Stopping"
TALKS = "Negotiation"
PRIVACY = "Privacy"

# The commands that can honour an option.
NEGOTIATING = ("run", "sweep", "deploy")
SIMULATING = ("run", "sweep")
ALL_COMMANDS = ("solve", *NEGOTIATING)


@dataclass(frozen=True)
class Flag:
    panel: str | None
    help: str
    metavar: str = " "
    kind: Any = str  # What the command line gives. A dict is a repeatable NAME=VALUE.
    commands: tuple[str, ...] = ("run",)  # of a `RunConfig` field
    name: str = ""  # if it is not the field's


def flags_of(group: type) -> dict[str, Flag]:
    """The flag of each field of a dataclass that is annotated with one."""
    annotated = {field.name: getattr(field.type, "__metadata__", ()) for field in fields(group)}
    return {name: one for name, metadata in annotated.items() for one in metadata if isinstance(one, Flag)}


def by_node(
    entries: list[str] | None,
    name: str,
    example: str,
    split: Callable[[str, str], tuple[str, str, str]] = str.rpartition,
) -> dict[str, str]:
    """The entries of a repeatable flag that takes NODE=VALUE. By default a node's name may have an equals sign."""
    found: dict[str, str] = {}
    for entry in entries or ():
        node, _, value = split(entry, "=")
        if not node or not value:
            raise InputError(f'{name}: cannot read "{entry}". Write it like {example}.')
        if found.get(node, value) != value:
            LOG.warning('%s: "%s" is given more than once, so %s replaces %s.', name, node, value, found[node])
        found[node] = value
    return found
