"""Random problems under random schedules of every fault, checked against a central solver.

A schedule that fails is made as short as it can be, and written as a topology.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from rot_net.audit.result import Outcome, Status
from rot_net.audit.tally import Action
from rot_net.audit.verify import answer_of, breaches
from rot_net.files.formats.topology import Topology
from rot_net.files.formats.writer import write_topology
from rot_net.hooks import Hooks
from rot_net.methods.plugin import Plugin
from rot_net.model.game import LARGEST_NUMBER
from rot_net.model.node_data import NodeData
from rot_net.network.scenario import read_scenario
from rot_net.prepare.compile import CompiledProblem, compile_problem
from rot_net.prepare.config import RunConfig
from rot_net.prepare.verifying import verify_asked
from rot_net.prepare.versions import PreparedRun
from rot_net.protocol.byzantine.liars import Liar, Message
from rot_net.protocol.peers.peer import State
from rot_net.runtimes.run import negotiate, solve
from rot_net.runtimes.virtual import Simulation
from rot_net.service.core import ServiceCore
from rot_net.solvers import exact
from rot_net.studies.schedules import Mix, SoakCase, random_schedule


class FakesAnEnding(Liar):
    """From some round on it passes each verdict on as solved, and confirms that at once."""

    def __init__(self, data: NodeData, random: Random) -> None:
        super().__init__(data, random)
        self._from_round = random.choice([0, 10, 30, 60])

    def rewrite(self, message: Message) -> list[Message]:
        if message.kind != "verdict" or message.round < self._from_round:
            return [message]
        message["action"] = Action.SOLVED
        message["value"] = message["bound"]
        message["violation"] = 0.0
        message["best"] = 1.0
        confirmation = replace(message, kind="accept", values=np.append(message.values, 1.0))
        return [message, confirmation]


def _reachable(start: str, partners: Mapping[str, Collection[str]]) -> set[str]:
    found = {start}
    frontier = [start]
    while frontier:
        new = (partners.keys() & set(partners[frontier.pop()])) - found
        found |= new
        frontier += new
    return found


def disagreement(cores: Mapping[str, ServiceCore], liars: Collection[str]) -> str | None:
    """An honest service that ended as solved, though one that it reaches through honest ones did not accept that.

    A service that has since crashed, or gone on to another epoch, no longer shows what it made of that plan.
    """
    honest = {name: core for name, core in cores.items() if name not in liars and core.audit_log}
    for name, core in honest.items():
        verdict = core.peer.machine.verdict
        if core.peer.state is not State.FINISHED or verdict is None or verdict.action != Action.SOLVED:
            continue
        logs = {other: one.audit_log for other, one in honest.items() if one.peer.epoch == core.peer.epoch}
        audits = {other: log.latest for other, log in logs.items() if log and log.latest}
        for other in _reachable(name, {other: audit.partners for other, audit in audits.items()}):
            if audits[other].verdict != verdict:
                return f"{name} ended as solved, but {other} did not accept that: {honest[other].peer.complaint}"
    return None


FILE = "failure.toml"


def _with_events(schedule: SoakCase, events: list[dict[str, Any]]) -> SoakCase:
    lies = {event["node"]: event["how"] for event in events if event["action"] == "lie"}
    return replace(schedule, network=schedule.network | {"events": events}, lies=lies)


def shrunk(schedule: SoakCase, fails: Callable[[SoakCase], bool]) -> SoakCase:
    """With the fewest of its events that still fail. There are few, so every subset is tried, the smallest first."""
    events = schedule.network["events"]
    for count in range(len(events)):
        for kept in combinations(events, count):
            if fails(shorter := _with_events(schedule, list(kept))):
                return shorter
    return schedule


def as_topology(schedule: SoakCase) -> str:
    """The text of a file, and then that of each update's. The first line is a comment, with the command to run."""
    config = schedule.config
    flags = f"--seed {config.seed} --pacing {config.pacing} --on-lost {config.on_lost}"
    flags += f" --services {config.services}" if config.services else ""
    with TemporaryDirectory(prefix="rot-net-") as folder:
        file = Path(folder) / FILE
        topology = Topology(schedule.game, read_scenario(schedule.network), schedule.network)
        _, *updates = write_topology(file, topology)
        texts = [f"# rot-net run {FILE} --runtime virtual {flags}\n{file.read_text(encoding='utf-8')}"]
        texts += [f"# Save what follows as {one.name}.\n{one.read_text(encoding='utf-8')}" for one in updates]
        return "\n".join(texts)


ROUNDS_TO_A_PROOF = 3000
ROUNDS_WITH_A_LIAR = 400  # With no observer, nothing but this limit ends a run that a liar keeps from converging.


@dataclass(frozen=True)
class Trial:
    seed: int
    pacing: str
    heals: bool
    status: str
    failure: str | None
    lies: tuple[tuple[str, str, int | None], ...] = ()  # how, what came of it, and the round of the first evidence
    phases: tuple[str, ...] = ()  # the status of each
    topology: str = ""  # that replays the failure, with the fewest events


def _fault_in(problem: CompiledProblem, outcome: Outcome, must_solve: bool, liars: set[str]) -> str | None:
    game = problem.game
    allow_shortfall = problem.options.allow_shortfall
    if innocent := set(outcome.accused) - liars:
        return f"accused {sorted(innocent)}, who did not lie"
    if not liars and (outcome.evidence or outcome.status == Status.DISPUTED):
        return f"a dispute with no liar: {outcome.reason or outcome.evidence}"
    if outcome.status == Status.INFEASIBLE and game.owners:
        if must_solve and outcome.rounds >= ROUNDS_TO_A_PROOF:
            return "the parties found no proof that there is no plan"
        return next(iter(verify_asked(problem.asked, outcome, None, False).failures), None)
    left = outcome.losses.left_of(game, outcome.services)
    if not allow_shortfall and (over := breaches(left, answer_of(left, outcome)[0].plan, 1e-12, LARGEST_NUMBER)):
        return over[0]
    if outcome.status not in (Status.SOLVED, Status.ROUNDED):
        return f"ended {outcome.status}: {outcome.reason}" if must_solve or outcome.status == Status.FAILED else None
    if failures := verify_asked(problem.asked, outcome, None, allow_shortfall).failures:
        return failures[0]
    return None if game.whole else _distance_from_reference(problem, outcome)


def _distance_from_reference(problem: CompiledProblem, outcome: Outcome) -> str | None:
    game = problem.game
    allow_shortfall = problem.options.allow_shortfall
    left = outcome.losses.left_of(problem.asked, outcome.services)
    if not left.edge_count and not left.shortage:
        return None if outcome.value == 0 else f"value {outcome.value} with no edge left"
    reference = solve(
        left, RunConfig(method="auto" if exact.applies(left) else "conic", allow_shortfall=allow_shortfall), Hooks()
    )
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


def _fault_in_phases(schedule: SoakCase, mix: Mix, endings: list[Outcome], outcome: Outcome) -> str | None:
    """`endings` has one for each phase that was not overtaken."""
    games = Topology(schedule.game, read_scenario(schedule.network)).games
    liars = set(schedule.lies)
    updates_made = [phase.updates_made for phase in outcome.phases]  # A replan with a shortfall is a version too.
    if outcome.version < len(updates_made):
        return f"ended at version {outcome.version} of {len(updates_made)}: {outcome.reason}"
    for ending in [*(one for one in endings if one.version < outcome.version), outcome]:
        asked = games[updates_made[ending.version - 1] if updates_made else 0]
        problem = compile_problem(asked, schedule.config.compile_options)
        is_cut_off = mix.cut_links and ending.status != Status.INFEASIBLE
        must_solve = not liars and (not problem.refusal or asked.has_own_models) and (schedule.heals or is_cut_off)
        if fault := _fault_in(problem, ending, must_solve, liars):
            return f"in version {ending.version}: {fault}" if len(games) > 1 else fault
    return None


def _observed(schedule: SoakCase, mix: Mix) -> tuple[Outcome, str | None]:
    endings: list[Outcome] = []
    topology = Topology(schedule.game, read_scenario(schedule.network))
    outcome = negotiate(topology, schedule.config, Hooks(on_phase=endings.append))
    return outcome, _fault_in_phases(schedule, mix, endings, outcome)


def _unobserved(schedule: SoakCase, mix: Mix) -> tuple[Outcome, str | None]:
    """Nobody verifies the result or gives an order. Each service is judged by how it ends by itself."""
    cores: dict[str, ServiceCore] = {}
    endings: list[Outcome] = []

    def run(prepared: PreparedRun) -> Outcome:
        configs = {name: replace(config, obeys=False) for name, config in prepared.configs.items()}
        simulation = Simulation(replace(prepared, configs=configs), Hooks(on_phase=endings.append))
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
        failure = _fault_in_phases(schedule, replace(mix, cut_links=False), endings, outcome)
    return outcome, failure


def _judged(schedule: SoakCase, mix: Mix) -> Trial:
    observed = not mix.no_observer
    seed = schedule.config.seed
    pacing = schedule.config.pacing
    try:
        outcome, failure = _observed(schedule, mix) if observed else _unobserved(schedule, mix)
    except Exception as error:  # A crash is a failure like any other, and must name its seed.
        return Trial(seed, pacing, schedule.heals, "crashed", repr(error))
    fates = [(how, *_fate(outcome, node)) for node, how in schedule.lies.items()] if observed else []
    return Trial(
        seed,
        pacing,
        schedule.heals,
        outcome.status.value,
        failure,
        tuple(fates),
        tuple(row.status for row in outcome.phases),
    )


def trial(seed: int, mix: Mix) -> Trial:
    schedule = random_schedule(seed, mix)
    found = _judged(schedule, mix)

    def fails_alike(shorter: SoakCase) -> bool:
        again = _judged(shorter, mix)
        return again.failure is not None and again.status == found.status

    return replace(found, topology=as_topology(shrunk(schedule, fails_alike))) if found.failure else found
