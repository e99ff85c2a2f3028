"""The services and links that a run gave up, and the network that is left without them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rot_net.jit import Ints
from rot_net.model.errors import InputError, listing, unknown
from rot_net.model.game import Game, Side

ServiceRows = Sequence[Mapping[str, Any]]  # each has a service's name, its role and how many nodes it holds


def _homes(side: Side, role: str, services: ServiceRows) -> Ints:
    """Per node of one side, the place in `services` of the service that holds it."""
    counts = [row["nodes"] if row["role"] == role else 0 for row in services]
    if sum(counts) != len(side.names):
        raise InputError(f"the result is for another problem: its services do not hold this one's {role}s.")
    return np.repeat(np.arange(len(services)), counts)


@dataclass(frozen=True)
class Losses:
    """False if nothing was lost. As text it names what was."""

    services: list[str]
    links: list[tuple[str, str]] = field(default_factory=list)  # a source's service and a target's, neither lost

    def __bool__(self) -> bool:
        return bool(self.services or self.links)

    def __str__(self) -> str:
        return listing([*self.services, *(f"the link from {source} to {target}" for source, target in self.links)])

    def left_of(self, game: Game, services: ServiceRows) -> Game:
        """The game without the edges of what was lost. A lost node has no minimum to meet either."""
        if not self:
            return game
        place = {row["name"]: index for index, row in enumerate(services)}
        for name in {name for link in self.links for name in link} - place.keys():
            raise InputError(f"lost_links: {unknown('service', name, place)}")
        source_home = _homes(game.sources, "source", services)
        target_home = _homes(game.targets, "target", services)
        is_lost = np.array([row["name"] in self.services for row in services], np.bool_)
        left = game.without_nodes(is_lost[source_home], is_lost[target_home])
        link_of_edge = source_home[left.sources.node] * len(services) + target_home[left.targets.node]
        cut = [place[source] * len(services) + place[target] for source, target in self.links]
        return left.on(~np.isin(link_of_edge, cut))
