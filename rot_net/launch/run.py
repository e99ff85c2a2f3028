"""The two ways to an outcome. Both check first that a plan exists."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from rot_net.audit.result import Outcome, Status, assemble, attacked_names
from rot_net.launch.solve import solve_feasible
from rot_net.model.feasibility import find_shortage, ship_all
from rot_net.model.game import Game
from rot_net.model.settings import Settings
from rot_net.network.scenario import Scenario
from rot_net.protocol.direct import warm_up
from rot_net.service.hooks import Hooks

if TYPE_CHECKING:
    from rot_net.launch.prepare import Launch, PreparedRun

OBJECTS_BETWEEN_COLLECTIONS = 200_000


@dataclass(frozen=True)
class Admitted:
    """A game that has passed the check for feasibility, or the outcome that says why not."""

    asked: Game
    game: Game
    refusal: Outcome | None

    def finish(self, outcome: Outcome) -> Outcome:
        """Add what only the holder of the whole game knows."""
        targets, shortfall = self.asked.targets, []
        if self.game is not self.asked:
            received = np.bincount(outcome.layout.target, outcome.amounts, len(targets.names))
            for node in np.flatnonzero(received < targets.low * (1 - 10 * outcome.options.get("tol", 0))):
                wanted, got = float(targets.low[node]), float(received[node])
                shortfall.append(
                    {"target": targets.names[node], "wanted": wanted, "received": got, "shortfall": wanted - got}
                )
        return replace(outcome, shortfall=shortfall, attacked=attacked_names(self.game))


def admit(game: Game, allow_shortfall: bool = False) -> Admitted:
    _ = game.size  # refuses an unbounded game
    played, shortage = game, find_shortage(game)
    if shortage and allow_shortfall and shortage.of_targets:
        played = ship_all(game, shortage)
        shortage = find_shortage(played)
    refusal = assemble(game.layout, Status.INFEASIBLE, shortage.explain(played)) if shortage else None
    return Admitted(game, played, refusal)


def solve(
    game: Game,
    method: str,
    settings: Settings,
    hooks: Hooks,
    timeout: float | None = None,
    allow_shortfall: bool = False,
) -> Outcome:
    admitted = admit(game, allow_shortfall)
    return admitted.refusal or admitted.finish(solve_feasible(admitted.game, method, settings, timeout, hooks))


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


def negotiate(
    game: Game, scenario: Scenario, settings: Settings, launch: "Launch", hooks: Hooks, allow_shortfall: bool = False,
    runner: Callable[["PreparedRun", Admitted], Outcome] | None = None,
) -> Outcome:  # fmt: skip
    """`runner` replaces the usual way of running the prepared prepared."""
    from rot_net.launch.prepare import prepare

    admitted = admit(game, allow_shortfall)
    prepared = prepare(admitted.game, scenario, settings, launch)
    if admitted.refusal:
        return admitted.refusal
    warm_up(config.part for config in prepared.configs.values())
    hooks.on_note(f"Starting {len(prepared.configs):,} services in the {launch.runtime} runtime.")
    return runner(prepared, admitted) if runner else admitted.finish(run_prepared(prepared, hooks))
