"""All that one service, or the observer, is told about a run."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rot_net.audit.result import Row
from rot_net.methods.interface import Method
from rot_net.methods.plugin import Plugin
from rot_net.model.game import Layout
from rot_net.model.node_data import PartyData
from rot_net.model.settings import Settings
from rot_net.network.timeline import Schedule
from rot_net.protocol.byzantine.liars import Liar

FIRST_VERSION = 1
NOT_YET = 0  # the version of a service that waits for the update with which it joins


@dataclass(frozen=True)
class ServiceConfig:
    data: PartyData
    settings: Settings
    method: Plugin[Method]
    schedule: Schedule
    run: int  # tells this run's packets from another's
    seed: int = 0
    trace: bool = False
    watch: bool = False
    record_bytes: int = 0  # how much of its record it keeps, for an observer that can check it
    liar: Plugin[Liar] | None = None
    link_hooks: Mapping[str, Plugin[Liar]] = field(default_factory=dict, kw_only=True)  # by the link's receiver
    noise_folder: Path = Path()
    noise_seed: int | None = None
    obeys: bool = True  # whether it takes the observer's orders: see `ControlPolicy`
    has_attackers: bool = True  # whether attackers run services of their own
    rounds_recorded: int = 0  # with `--record`
    version: int = FIRST_VERSION  # of the problem that `data` is from, or NOT_YET
    update_bytes: int = 0  # the longest update that it may be sent
    first_epoch: int | None = None  # under `join --follow`: the last version that this party has seen, or 0
    absent_after: float | None = None  # that of an agreement, in seconds
    on_new_core: Callable[[Any], None] | None = None  # It gets each `ServiceCore` before that starts.


@dataclass(frozen=True)
class ObserverConfig:
    """Who takes part, and none of their numbers."""

    layout: Layout
    settings: Settings
    services: list[Row]  # name, role and how many nodes
    neighbours: dict[str, list[str]]
    attacked: list[str] = field(default_factory=list)
    events: list[Row] = field(default_factory=list)
    options: Row = field(default_factory=dict)


def usually_dials(data: PartyData) -> list[str]:
    """The neighbours that a service dials, unless an agreement says otherwise: those that it ships to, or attacks.

    Of two that ship to each other, the first by name dials.
    """
    incoming = data.side("target")
    senders = incoming.links if incoming else {}
    receivers = [peer for side in data.sides if side is not incoming for peer in side.links]
    return [peer for peer in receivers if peer not in senders or data.name < peer]
