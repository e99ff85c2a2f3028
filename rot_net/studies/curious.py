"""A curious neighbour, which rebuilds the sources' utilities from the messages that they send it.

It plays the worst case: it hears all that a source sends, as a service that holds all its targets does. At each
audit a source declares the price θ − γ for each edge. So its utilities are known, but for the θ that they share,
which changes none of its choices.
"""

from random import Random

import numpy as np

from rot_net.jit import Floats
from rot_net.model.game import Game
from rot_net.model.node_data import NodeData, spans
from rot_net.protocol.byzantine.liars import Liar, Message


class CuriousNeighbour:
    def __init__(self, game: Game) -> None:
        self._game = game
        self._guess = np.full(game.edge_count, np.nan)
        guess = self._guess

        class Listener(Liar):
            """It changes nothing. Of the source's data it uses only which edges a link carries."""

            def __init__(self, data: NodeData, random: Random) -> None:
                self._edges = {peer: data.edges[span] for peer, span in spans(data.links).items()}

            def rewrite(self, message: Message) -> Message:
                edges = self._edges[message.to]
                if message.kind == "declaration":
                    guess[edges] = -message.values[-len(edges) :]
                return message

        self.listener: type[Liar] = Listener

    def error(self) -> float | None:
        """The root mean square, over edges, of how far its guess is from the true utilities."""
        sources = self._game.sources
        miss: Floats = self._guess - sources.utility
        if self._game.minimize or np.isnan(miss).any():
            return None
        shared = np.bincount(sources.node, miss) / np.maximum(np.bincount(sources.node), 1)
        return float(np.sqrt(np.mean((miss - shared[sources.node]) ** 2)))
