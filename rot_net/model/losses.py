"""The services and links that a run gave up, and the network that is left without them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rot_net.jit import Ints, Mask
from rot_net.model.errors import InputError, check_known, listing
from rot_net.model.game import Game, Hubs, Shortage, Side

ServiceRows = Sequence[Mapping[str, Any]]  # each has a service's name, its role and how many nodes it holds


def homes_of(side: Side, role: str, services: ServiceRows) -> Ints:
    """Per node of one side, the place in `services` of the service that holds it."""
    if any("holds" in row for row in services):
        home = {name: place for place, row in enumerate(services) for name in row["holds"][role]}
        if home.keys() >= set(side.names):
            return np.array([home[name] for name in side.names], np.int64)
        services = []
    counts = [row["nodes"] if row["role"] in (role, "hub") else 0 for row in services]
    if sum(counts) != len(side.names):
        raise InputError(f"the result is for another problem: its services do not hold this one's {role}s.")
    return np.repeat(np.arange(len(services)), counts)


@dataclass(frozen=True)
class Losses:
    """False if nothing was lost. As text it names what was."""

    services: list[str]
    links: list[tuple[str, str]] = field(default_factory=list)  # a sender's service and a receiver's, neither lost

    def __bool__(self) -> bool:
        return bool(self.services or self.links)

    def __str__(self) -> str:
        return listing([*self.services, *(f"the link from {source} to {target}" for source, target in self.links)])

    def __or__(self, other: "Losses") -> "Losses":
        services = list(dict.fromkeys(self.services + other.services))
        return Losses(services, [link for link in dict.fromkeys(self.links + other.links) if not {*link} & {*services}])

    @property
    def fields(self) -> dict[str, Any]:
        """As a result has them."""
        return {"lost": self.services, "lost_links": [list(link) for link in self.links]}

    def left_of(self, game: Game, services: ServiceRows) -> Game:
        """The game without the edges of what was lost. A lost node has no minimum to meet either."""
        if not self:
            return game
        place = {row["name"]: index for index, row in enumerate(services)}
        check_known("service", (name for link in self.links for name in link), place, "lost_links")
        source_home = homes_of(game.sources, "source", services)
        target_home = homes_of(game.targets, "target", services)
        is_lost = np.array([row["name"] in self.services for row in services], np.bool_)
        source = source_home[game.sources.node]
        target = target_home[game.targets.node]
        # Two hubs may ship to each other, over one link.
        cut = [place[one] * len(services) + place[other] for link in self.links for one, other in (link, link[::-1])]
        is_gone = is_lost[source] | is_lost[target] | np.isin(source * len(services) + target, cut)
        idle = _with_idle_nodes(game, is_lost[source_home], is_lost[target_home])
        return idle.on(~is_gone if game.free is None else ~is_gone | game.free)


def _with_idle_nodes(game: Game, sources: Mask, targets: Mask) -> Game:
    """These nodes need nothing. A hub that has been halved keeps its total, and all of that goes by its free edge."""
    hubs = game.hubs
    source_low = np.where(sources, 0.0, game.sources.low)
    source_high = game.sources.high.copy()
    target_low = np.where(targets, 0.0, game.targets.low)
    capacity = game.capacity
    if hubs:
        is_idle = targets[game.hubs_in(game.targets)]
        hubs = Hubs(*(np.where(is_idle & (column is not hubs.high), 0.0, column) for column in hubs))
    if game.free is not None:
        edges = np.flatnonzero(game.free & targets[game.targets.node])
        total = game.targets.high[game.targets.node[edges]]
        target_low[game.targets.node[edges]] = total
        source_low[game.sources.node[edges]] = total
        source_high[game.sources.node[edges]] = total
        capacity = (
            capacity if capacity is None else np.where(np.isin(np.arange(game.edge_count), edges), np.inf, capacity)
        )
    return replace(
        game,
        sources=replace(game.sources, low=source_low, high=source_high),
        targets=replace(game.targets, low=target_low),
        capacity=capacity,
        hubs=hubs,
        shortage=game.shortage and Shortage(*(np.where(targets, 0.0, column) for column in game.shortage)),
    )
