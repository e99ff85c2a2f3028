"""A whole game as its three parties, for code that holds all of it."""

from rot_net.jit import Floats
from rot_net.model.game import Game
from rot_net.model.local_problem import LocalProblem
from rot_net.model.split import split
from rot_net.model.uncertainty import UncertaintySet


class LocalProblems:
    """The sources and the targets list their edges in the game's order. The attacker's are `attacker.data.edges`."""

    def __init__(self, game: Game) -> None:
        sources, targets, *_ = split(game)
        self.game = game
        self.sources = LocalProblem(sources)
        self.targets = LocalProblem(targets)
        self.attacker: UncertaintySet | None = None
        if len(targets.attacked):
            (link,) = targets.attack_links
            self.attacker = UncertaintySet(targets.threat(link))

    def multipliers(self, prices: Floats, hints: tuple[Floats, Floats] | None) -> tuple[Floats, Floats]:
        """Each source's and each target's θ at these prices."""
        source_hint, target_hint = hints or (None, None)
        return self.sources.multipliers(prices, source_hint), self.targets.multipliers(prices, target_hint)
