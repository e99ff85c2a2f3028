"""Deals each version of a problem out to the services, once it is known that this run can play it."""

from dataclasses import dataclass
from typing import NamedTuple

from rot_net.launch.admission import Note, admitted
from rot_net.launch.config import RunConfig
from rot_net.launch.versions import Admitted
from rot_net.methods.agents import owns_messages
from rot_net.methods.registry import check_method
from rot_net.model.errors import InputError
from rot_net.model.features import features_of
from rot_net.model.game import Game
from rot_net.model.node_data import NodeData
from rot_net.model.split import split
from rot_net.model.start import Start, with_start
from rot_net.network.scenario import ProblemUpdate


class Dealt(NamedTuple):
    problem: Admitted
    parts: list[NodeData]


def _check_hubs(game: Game, launch: RunConfig) -> None:
    """Refuse what services of hubs cannot do."""
    method = launch.method_plugin
    if game.hubs and owns_messages(method.kind):
        raise InputError(
            f"the method {method.name} owns its messages, and such a method cannot pass goods through a hub."
        )
    refused = {
        "--pacing free": launch.pacing == "free",
        "--on-lost replan": launch.on_lost == "replan",
        "privacy": game.private,
    }
    for option in (option for option, is_asked in refused.items() if is_asked and game.hubs):
        raise InputError(f"{option} does not go with hubs. Leave it out.")


def _check_same_kind(first: Game, later: Game, launch: RunConfig) -> None:
    if later.minimize != first.minimize:
        held = {True: "costs", False: "utilities"}
        raise InputError(
            f"it has {held[later.minimize]}, and the run starts with {held[first.minimize]}. Use one kind."
        )
    if later.whole != first.whole and not (later.whole and launch.whole):
        raise InputError("only one of this problem and the first asks for whole amounts. Ask in both, or in neither.")


@dataclass(frozen=True)
class Dealer:
    launch: RunConfig
    services: int
    note: Note

    def deal(self, problem: Admitted, start: Start | None = None) -> Dealt:
        launch = self.launch
        game = problem.game
        _check_hubs(game, launch)
        check_method(launch.method_plugin, launch.settings, features_of(game))
        if game.constant and launch.runtime == "containers":
            raise InputError(
                "no service holds a constant of the goal, so `deploy` cannot carry one. Take it out first."
            )
        game = game.for_any_utilities() if game.private else game
        return Dealt(problem._replace(game=game), [with_start(data, start) for data in split(game, self.services)])

    def deal_update(self, first: Game, update: ProblemUpdate) -> Dealt:
        """An update that has no plan is no error: its phase says so, and the run goes on."""
        place = f"{update.place}, {update.describe()}"
        try:
            _check_same_kind(first, update.game, self.launch)
            problem = admitted(update.game, self.launch, lambda line: self.note(f"{place}: {line}"))
            dealt = self.deal(problem)
        except InputError as error:
            raise InputError(f"{place}: {error}") from error
        if problem.refusal:
            self.note(f"{place}: it has no plan. {problem.refusal.reason}")
        return dealt
