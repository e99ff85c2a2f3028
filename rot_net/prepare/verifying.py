"""`verify` on a topology: finds the version of the problem that a result is for, and checks the result against it."""

from dataclasses import replace
from math import inf

from rot_net.audit.model_bracket import verifier_for
from rot_net.audit.result import Outcome
from rot_net.audit.verify import Verification
from rot_net.files.formats.topology import Topology
from rot_net.model.errors import InputError, listing
from rot_net.model.game import Game
from rot_net.model.privacy import without_privacy
from rot_net.model.settings import Settings
from rot_net.prepare.compile import CompileOptions, compile_problem
from rot_net.prepare.versions import Bounds, with_bounds


def _after_update(topology: Topology, update: int) -> tuple[Game, list[str]]:
    updates = len(topology.scenario.updates)
    if update == updates == 0:
        return topology.game, []
    if not updates:
        return topology.game, [f"The result is for the problem after update {update}. This topology was taken as that."]
    if update > updates:
        raise InputError(f"the result is for the problem after update {update}, and this topology has only {updates}.")
    which = f"after update {update} of {updates}" if update else "at the start, before any update"
    return topology.games[update], [f"The result is for the problem {which}, and was checked as that."]


def verify_asked(asked: Game, outcome: Outcome, tol: float | None, allow_shortfall: bool) -> Verification:
    """Against a game as its user gave it. All there is to ship depends on whole units, and on what was lost."""
    tol = Settings(tol=outcome.options.get("tol", 1e-6) if tol is None else tol).tol
    options = CompileOptions(tol, allow_shortfall)
    if allow_shortfall:
        whole = bool(outcome.options.get("whole"))
        options = replace(options, whole=whole, may_replan=True, losses=outcome.losses, services=outcome.services)
    problem = compile_problem(replace(without_privacy(asked), whole=False), options)
    played = replace(problem.game, whole=True) if asked.whole else problem.game
    found = verifier_for(played).verify(played, replace(outcome, node_prices=None).plus(-asked.constant), tol)
    if asked.constant:
        found.notes.append(f"The figures here leave out the problem's constant of {asked.constant:.10g}.")
    if problem.note:
        found.notes.insert(0, problem.note)
    if outcome.shortfall and not found and asked.shortage is None:
        found.notes.append("The result has a shortfall. To accept that, add --allow-shortfall.")
    return found


def verify_version(topology: Topology, outcome: Outcome, tol: float | None, allow_shortfall: bool) -> Verification:
    phase = outcome.phases[outcome.version - 1] if outcome.phases else None
    game, notes = _after_update(topology, phase.updates_made if phase else 0)
    changes = phase.bounds if phase else ()
    for row in changes:
        game = with_bounds(game, row["node"], Bounds(row["min"], inf if row["max"] is None else row["max"]))
    if changes:
        nodes = listing([row["node"] for row in changes])
        notes.append(f"The result says that the bounds of {nodes} were changed in the run, and was checked with those.")
    found = verify_asked(game, outcome, tol, allow_shortfall)
    found.notes[:0] = notes
    return found
