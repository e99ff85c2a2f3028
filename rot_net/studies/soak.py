"""Random problems under random schedules of every fault, checked against a central solver."""

from dataclasses import dataclass, replace

import numpy as np

from rot_net.audit.result import Outcome, Status
from rot_net.audit.verify import answer_of, breaches, verify
from rot_net.files.formats.topology import Topology
from rot_net.launch.config import RunConfig
from rot_net.launch.run import negotiate, solve
from rot_net.launch.versions import PreparedRun
from rot_net.launch.virtual import Simulation
from rot_net.model.game import Game
from rot_net.model.plugin import Plugin
from rot_net.network.scenario import read_scenario
from rot_net.service.core import ServiceCore
from rot_net.service.hooks import Hooks
from rot_net.solvers import exact
from rot_net.studies.schedules import Schedule, random_schedule
from rot_net.studies.shrink import as_topology, shrunk
from rot_net.studies.unobserved import FakesAnEnding, disagreement

ROUNDS_WITH_A_LIAR = 400  # With no observer, nothing but this limit ends a run that a liar keeps from converging.


@dataclass(frozen=True)
class Trial:
    seed: int
    pacing: str
    heals: bool
    status: str
    failure: str | None
    lies: tuple[tuple[str, str, int | None], ...] = ()  # how, what came of it, and the round of the first evidence
    topology: str = ""  # that replays the failure, with the fewest events


def _fault_in(game: Game, outcome: Outcome, must_solve: bool, liars: set[str]) -> str | None:
    if innocent := set(outcome.accused) - liars:
        return f"accused {sorted(innocent)}, who did not lie"
    if not liars and (outcome.evidence or outcome.status == Status.DISPUTED):
        return f"a dispute with no liar: {outcome.reason or outcome.evidence}"
    if over := breaches(game, answer_of(game, outcome)[0].plan, 1e-12, 1.0):
        return over[0]
    if outcome.status != Status.SOLVED:
        return f"ended {outcome.status}: {outcome.reason}" if must_solve or outcome.status == Status.FAILED else None
    if failures := verify(game, outcome).failures:
        return failures[0]
    left = outcome.losses.left_of(game, outcome.services)
    if not left.edge_count:
        return None if outcome.value == 0 else f"value {outcome.value} with no edge left"
    reference = solve(left, RunConfig(method="auto" if exact.applies(left) else "conic"), Hooks())
    if reference.value is None or outcome.value is None:
        return f"the reference ended {reference.status}"
    plan = game.shipped(answer_of(game, outcome)[0].plan)
    gross = float((np.abs(game.sources.utility) + np.abs(game.targets.utility)) @ plan)
    gross += float(np.abs(outcome.edge_prices) @ outcome.amounts)
    doubt = abs((reference.bound or 0.0) - reference.value) if reference.status != Status.SOLVED else 0.0
    if abs(outcome.value - reference.value) > 1e-5 * max(abs(reference.value), gross, 1e-6) + doubt:
        return f"value {outcome.value}, but the reference has {reference.value}"
    return None


def _fate(outcome: Outcome, liar: str) -> tuple[str, int | None]:
    rounds = [row.round for row in outcome.evidence if liar == row.get("accused") or liar in row.get("link", ())]
    if rounds:
        return "accused" if liar in outcome.accused else "link named", min(rounds)
    return "harmless" if outcome.status == Status.SOLVED else "not named", None


def _observed(schedule: Schedule, cutting: bool) -> tuple[Outcome, str | None]:
    game = schedule.game
    scenario = read_scenario(schedule.network)
    outcome = negotiate(Topology(game, scenario), schedule.config, Hooks())
    must_solve = not schedule.lies and (schedule.heals or (cutting and outcome.status != Status.INFEASIBLE))
    return outcome, _fault_in(game, outcome, must_solve, set(schedule.lies))


def _unobserved(schedule: Schedule) -> tuple[Outcome, str | None]:
    """Nobody verifies the result or gives an order. Each service is judged by how it ends by itself."""
    cores: dict[str, ServiceCore] = {}

    def run(prepared: PreparedRun) -> Outcome:
        configs = {name: replace(config, obeys=False) for name, config in prepared.configs.items()}
        simulation = Simulation(replace(prepared, configs=configs), Hooks())
        outcome = simulation.run()
        cores.update({name: host.core for name, host in simulation.hosts.items() if host.core})
        return outcome

    network = schedule.network
    launch = replace(schedule.config, holds_topology=False)
    if launch.seed % 3:  # The built-in lies are mostly caught at once, so most liars fake an ending instead.
        network = network | {"events": [event for event in network["events"] if event["action"] != "lie"]}
        launch = replace(launch, liars=dict.fromkeys(schedule.lies, Plugin("fakes-an-ending", FakesAnEnding)))
    game = schedule.game
    if schedule.lies:
        launch = replace(launch, max_rounds=ROUNDS_WITH_A_LIAR)
    outcome = negotiate(Topology(game, read_scenario(network)), launch, Hooks(), runner=run)
    failure = disagreement(cores, schedule.lies)
    if not failure and not schedule.lies:
        failure = _fault_in(game, outcome, schedule.heals, set())
    return outcome, failure


def _judged(schedule: Schedule, cutting: bool, observed: bool) -> Trial:
    seed = schedule.config.seed
    pacing = schedule.config.pacing
    try:
        outcome, failure = _observed(schedule, cutting) if observed else _unobserved(schedule)
    except Exception as error:  # A crash is a failure like any other, and must name its seed.
        return Trial(seed, pacing, schedule.heals, "crashed", repr(error))
    fates = [(how, *_fate(outcome, node)) for node, how in schedule.lies.items()] if observed else []
    return Trial(seed, pacing, schedule.heals, outcome.status.value, failure, tuple(fates))


def trial(
    seed: int, lying: bool = False, cutting: bool = False, observed: bool = True, networks: bool = False
) -> Trial:
    """One schedule. With `cutting`, some links stay cut and the services must plan without them."""
    schedule = random_schedule(seed, lying, cutting, networks)
    found = _judged(schedule, cutting, observed)

    def fails_alike(shorter: Schedule) -> bool:
        again = _judged(shorter, cutting, observed)
        return again.failure is not None and again.status == found.status

    return replace(found, topology=as_topology(shrunk(schedule, fails_alike))) if found.failure else found
