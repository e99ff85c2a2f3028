"""The two ways to an outcome. Both check first that a plan exists."""

import gc
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from rot_net.audit.result import Outcome
from rot_net.files.formats.topology import Topology, read_network
from rot_net.files.text import Reading
from rot_net.hooks import Hooks
from rot_net.methods.plugin import Plugin
from rot_net.model.game import Game
from rot_net.model.privacy import with_privacy, without_privacy
from rot_net.network.faults import read_changes
from rot_net.prepare.compile import compile_problem
from rot_net.prepare.config import RunConfig
from rot_net.prepare.finish import finish
from rot_net.prepare.recorded_options import solve_options
from rot_net.prepare.versions import PreparedRun
from rot_net.protocol.negotiation.direct import warm_up
from rot_net.solvers.solve import RoundOptions, solve_feasible, solve_method
from rot_net.solvers.warm_start import start_of

OBJECTS_BETWEEN_COLLECTIONS = 200_000
Runner = Callable[[PreparedRun], Outcome]


def configured(topology: Topology, config: RunConfig, note: Callable[[str], None]) -> Topology:
    """The topology with the configuration's network, faults and privacy."""
    scenario = topology.scenario
    network = topology.network
    if config.network is not None:
        scenario, network = read_network(dict(config.network), Path(), "network", Reading(note=note))
    scenario = replace(scenario, defaults=scenario.defaults | read_changes(config.link_faults, ""))
    if config.compute_seconds is not None:
        scenario = replace(scenario, compute=scenario.compute | {"seconds": config.compute_seconds})
    private = partial(with_privacy, privacy=config.privacy, sensitivity=config.sensitivity)
    return replace(topology, scenario=scenario, network=network).amended(private)


def as_agreed(topology: Topology, config: RunConfig) -> RunConfig:
    """An agreement's own settings hold wherever the configuration has the default."""
    usual = RunConfig()
    return replace(
        config,
        **{key: value for key, value in topology.settings.items() if getattr(config, key) == getattr(usual, key)},
    )


def solve(game: Game, config: RunConfig, hooks: Hooks) -> Outcome:
    """With no network. The method may also be "auto" or "conic"."""
    chosen = config.method if isinstance(config.method, Plugin) else solve_method(config.method)
    config = replace(config, whole=bool(config.whole or game.whole))
    options = solve_options(config, chosen if isinstance(chosen, str) else chosen.name)
    problem = compile_problem(without_privacy(game), replace(config.compile_options, prefers_whole=True), hooks.on_note)
    if no_plan := problem.no_plan:
        return replace(no_plan, options=options | no_plan.options)
    rounds = RoundOptions(start_of(config.start, problem.game, hooks.on_note), config.record)
    outcome = solve_feasible(problem.game, chosen, config.settings, config.timeout_seconds, hooks, rounds)
    return finish(problem, replace(outcome, options=options | outcome.options))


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
def run_prepared(prepared: PreparedRun, hooks: Hooks) -> Outcome:
    """Run to the end. It needs a thread with no running loop."""
    if prepared.launch.runtime == "virtual":
        from rot_net.runtimes.virtual import Simulation

        return Simulation(prepared, hooks).run()
    from rot_net.runtimes.session import launched
    from rot_net.service.remote import run_loop

    async def first_outcome() -> Outcome:
        async with launched(prepared, hooks) as session:
            return await anext(session.outcomes())

    return run_loop(first_outcome())


@contextmanager
def keeping_noise(prepared: PreparedRun) -> Iterator[PreparedRun]:
    """Give the services a folder that lasts as long as the run, so that one that restarts finds its noise."""
    if "privacy" not in prepared.observer.options:
        yield prepared
        return
    with TemporaryDirectory(prefix="rot-net-") as folder:
        configs = {name: replace(config, noise_folder=Path(folder)) for name, config in prepared.configs.items()}
        yield replace(prepared, configs=configs)


def _say_what_is_spent(topology: Topology, prepared: PreparedRun, note: Callable[[str], None]) -> None:
    if any(game.private and game.has_node_curves for game in topology.games):
        note("Privacy covers the edges' utilities. A node's unit_value, curvature and fairness get no noise.")
    if topology.scenario.updates and (privacy := prepared.observer.options.get("privacy")):
        note(f"Each change to a party's utilities spends its ε again: up to {privacy['epsilon']:g} in this run.")


def readied(topology: Topology, config: RunConfig, hooks: Hooks) -> PreparedRun | Outcome:
    """The prepared run, or else the outcome that says why there is no plan, and no update that could bring one."""
    from rot_net.prepare.services import prepare

    config.check_runtime()
    config = as_agreed(topology, config.loaded())
    topology = configured(topology, config, hooks.on_note)
    prepared = prepare(topology, config, hooks)
    if not topology.scenario.updates and (refusal := prepared.versions[0].refusal):
        return refusal
    _say_what_is_spent(topology, prepared, hooks.on_note)
    if prepared.launch.pacing != config.pacing:
        hooks.on_note(f"The method {config.method_plugin.name} owns its messages, so the pacing is free.")
    if config.runtime == "processes":
        pickle.dumps((config.method, config.liars, config.link_hooks))  # Say now if they cannot go to another process.
    warm_up((data for name in prepared.configs for data in prepared.parts_of(name)), hooks.on_note)
    hooks.on_note(f"Starting {len(prepared.observer.services):,} services in the {config.runtime} runtime.")
    return prepared


def negotiate(topology: Topology, config: RunConfig, hooks: Hooks, runner: Runner | None = None) -> Outcome:
    """`runner` replaces the usual way of running what has been prepared."""
    ready = readied(topology, config, hooks)
    if isinstance(ready, Outcome):
        return ready
    with keeping_noise(ready) as prepared:
        return runner(prepared) if runner else run_prepared(prepared, hooks)
