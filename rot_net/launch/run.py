"""The two ways to an outcome. Both check first that a plan exists."""

import gc
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

from rot_net.audit.result import Outcome, Status, assemble
from rot_net.launch.finish import finish
from rot_net.launch.options import common_options
from rot_net.launch.solve import solve_feasible, solve_method
from rot_net.methods.interface import Method
from rot_net.methods.registry import Choice
from rot_net.model.errors import InputError
from rot_net.model.features import features_of, require_support
from rot_net.model.game import Game
from rot_net.model.plugin import Plugin
from rot_net.model.reduction import Reduction, reduce_problem
from rot_net.model.settings import Settings
from rot_net.network.scenario import Scenario
from rot_net.protocol.negotiation.direct import warm_up
from rot_net.service.hooks import Hooks
from rot_net.solvers import rounding

if TYPE_CHECKING:
    from rot_net.launch.prepare import Launch, PreparedRun

OBJECTS_BETWEEN_COLLECTIONS = 200_000
Runner = Callable[["PreparedRun", Callable[[Outcome], Outcome]], Outcome]  # It also gets what finishes an outcome.


def checked(
    game: Game, tol: float, hooks: Hooks, allow_shortfall: bool = False, whole: bool = False
) -> tuple[Reduction, Outcome | None]:
    """The reduction to the game that is played, and the outcome that says why there is no plan, if there is none."""
    if whole:
        require_support("--whole", rounding.SUPPORTS, features_of(game), "Leave it out.")
    reduction = reduce_problem(game, tol, allow_shortfall, integer=whole)
    if reduction.refusal is None:
        if reduction.note:
            hooks.on_note(reduction.note)
        return reduction, None
    options = {"whole": True} if whole else {}
    refused = assemble(game.layout, Status.INFEASIBLE, str(reduction.refusal), options=options, node_prices=None)
    return reduction, refused


def solve(
    game: Game,
    method: Choice,
    settings: Settings,
    hooks: Hooks,
    timeout: float | None = None,
    allow_shortfall: bool = False,
    whole: bool = False,
) -> Outcome:
    chosen = solve_method(method)
    whole = whole or game.whole
    admitted, refusal = checked(game, settings.tol, hooks, allow_shortfall, whole)
    options = common_options("solve", chosen if isinstance(chosen, str) else chosen.name, settings, timeout)
    options |= {"allow_shortfall": bool(allow_shortfall), "asked_whole": bool(whole)}
    if refusal:
        return replace(refusal, options=options | refusal.options)
    outcome = solve_feasible(admitted.game, chosen, settings, timeout, hooks)
    outcome = replace(outcome, options=options | outcome.options)
    return finish(admitted, outcome, whole, quietly_whole=rounding.is_naturally_whole(admitted.game))


@contextmanager
def _collecting_rarely() -> Iterator[None]:
    """With thousands of services, walking their objects for cycles would take a quarter of the time."""
    usual = gc.get_threshold()
    if not 0 < usual[0] < OBJECTS_BETWEEN_COLLECTIONS:  # The user, or a run on another thread, has seen to it.
        yield
        return
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS, *usual[1:])
    try:
        yield
    finally:
        gc.set_threshold(*usual)


@_collecting_rarely()
def run_prepared(prepared: "PreparedRun", hooks: Hooks) -> Outcome:
    """Run to the end. It needs a thread with no running loop."""
    if prepared.launch.runtime == "virtual":
        from rot_net.launch.virtual import Simulation

        return Simulation(prepared, hooks).run()
    from rot_net.launch.session import launched
    from rot_net.service.remote import run_loop

    async def first_outcome() -> Outcome:
        async with launched(prepared, hooks) as session:
            return await anext(session.outcomes())

    return run_loop(first_outcome())


@contextmanager
def keeping_noise(prepared: "PreparedRun") -> Iterator["PreparedRun"]:
    """Give the services a folder that lasts as long as the run, so that one that restarts finds its noise."""
    if "privacy" not in prepared.observer.options:
        yield prepared
        return
    with TemporaryDirectory(prefix="rot-net-") as folder:
        configs = {name: replace(config, noise_folder=Path(folder)) for name, config in prepared.configs.items()}
        yield replace(prepared, configs=configs)


def negotiate(
    game: Game,
    scenario: Scenario,
    settings: Settings,
    method: Plugin[Method],
    launch: "Launch",
    hooks: Hooks,
    allow_shortfall: bool = False,
    whole: bool = False,
    runner: Runner | None = None,
) -> Outcome:
    """`runner` replaces the usual way of running what has been prepared."""
    from rot_net.launch.prepare import prepare

    whole = whole or game.whole
    if whole and game.private:
        raise InputError("a whole plan is rounded with every party's true utilities, so it does not go with privacy.")
    admitted, refusal = checked(game, settings.tol, hooks, allow_shortfall, whole)
    recorded = {"allow_shortfall": bool(allow_shortfall), "asked_whole": bool(whole)}
    prepared = prepare(admitted.game, scenario, settings, method, replace(launch, recorded=launch.recorded | recorded))
    if refusal:  # No method has run.
        options = {key: value for key, value in prepared.observer.options.items() if key != "method"}
        return replace(refusal, options=options | refusal.options)
    if launch.runtime == "processes":
        pickle.dumps((method, launch.liars))  # Say now if they cannot go to another process.
    warm_up((config.data for config in prepared.configs.values()), hooks.on_note)
    hooks.on_note(f"Starting {len(prepared.configs):,} services in the {launch.runtime} runtime.")
    finished = partial(finish, admitted, whole=whole)
    with keeping_noise(prepared) as prepared:
        return runner(prepared, finished) if runner else finished(run_prepared(prepared, hooks))
