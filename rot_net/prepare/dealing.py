"""Deals each version of a problem out to the services, once it is known that this run can play it."""

from dataclasses import dataclass
from typing import NamedTuple

from rot_net.methods.agents import owns_messages
from rot_net.methods.registry import check_method
from rot_net.model.errors import InputError, listing
from rot_net.model.features import features_of
from rot_net.model.game import Game
from rot_net.model.node_data import PartyData
from rot_net.model.split import node_labels, partition
from rot_net.model.start import Start, with_start
from rot_net.network.scenario import ProblemUpdate
from rot_net.prepare.compile import Note, admitted
from rot_net.prepare.config import RunConfig
from rot_net.prepare.versions import Admitted


class Dealt(NamedTuple):
    problem: Admitted
    parts: list[PartyData]


def _check_hubs(game: Game, launch: RunConfig) -> None:
    """Refuse what services of hubs cannot do."""
    method = launch.method_plugin
    if game.hubs and owns_messages(method.kind):
        raise InputError(
            f"the method {method.name} owns its messages, and such a method cannot pass goods through a hub."
        )
    refused = {
        "--on-lost replan": launch.on_lost == "replan",
        "privacy": game.private,
    }
    for option in (option for option, is_asked in refused.items() if is_asked and game.hubs):
        raise InputError(f"{option} does not go with hubs. Leave it out.")


def _check_same_objective(first: Game, later: Game) -> None:
    if later.minimize != first.minimize:
        held = {True: "costs", False: "utilities"}
        raise InputError(
            f"it has {held[later.minimize]}, and the run starts with {held[first.minimize]}. Use one kind."
        )


def _has_privacy(game: Game) -> dict[str, bool]:
    """By node."""
    labels = node_labels(game)
    return {
        name: side.privacy is not None and bool(side.privacy[node])
        for side, names in ((game.sources, labels["source"]), (game.targets, labels["target"]))
        for node, name in enumerate(names)
    }


def check_privacy_lasts(games: list[Game]) -> None:
    """One version with no noise would give away numbers that the noise of another is there to hide."""
    if len(games) < 2 or not any(game.private for game in games):
        return
    nodes = [entry for game in games for entry in _has_privacy(game).items()]
    private = {name for name, has_privacy in nodes if has_privacy}
    if exposed := sorted({name for name, has_privacy in nodes if not has_privacy} & private):
        raise InputError(
            f"there is privacy for {listing(exposed)} in only some versions of the problem, and the others would give "
            "it away. Give it in every file, or to all nodes with --privacy."
        )


@dataclass(frozen=True)
class Dealer:
    launch: RunConfig
    services: int
    note: Note
    names_partners: bool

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
        return Dealt(
            problem._replace(game=game),
            [with_start(data, start) for data in partition(game, self.services, self.names_partners)],
        )

    def deal_update(self, first: Game, update: ProblemUpdate) -> Dealt:
        """An update that has no plan is no error: its phase says so, and the run goes on."""
        place = f"{update.place}, {update.describe()}"
        try:
            _check_same_objective(first, update.game)
            problem = admitted(update.game, self.launch, lambda line: self.note(f"{place}: {line}"))
            dealt = self.deal(problem)
        except InputError as error:
            raise InputError(f"{place}: {error}") from error
        if problem.refusal:
            self.note(f"{place}: it has no plan. {problem.refusal.reason}")
        return dealt
