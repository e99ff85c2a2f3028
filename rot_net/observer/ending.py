"""From the services' last reports to an outcome."""

from dataclasses import replace

import numpy as np

from rot_net.audit.bracket import Bracket
from rot_net.audit.result import Outcome, Row, Status, assemble, conclusion, figures, shortfall_of
from rot_net.audit.verify import answer_of, left_of, verify
from rot_net.methods.registry import advice_for
from rot_net.model.errors import listing
from rot_net.model.game import Game, Layout
from rot_net.model.losses import Losses
from rot_net.model.reduction import reduce_problem
from rot_net.model.settings import Settings
from rot_net.protocol.negotiation.audit_log import Plans, best_plans, last_plans, parts_of
from rot_net.protocol.peers.states import Cause
from rot_net.service.blame import blame
from rot_net.service.gathered import Gathered

_FIGURES = ("value", "bound", "gap", "violation", "under_attack", "without_attack")


def _inconsistency(plans: Plans, services: int, edges: int) -> str | None:
    """Of a run that calls itself solved: what the services' own entries deny. This needs no party's data."""
    if sum(len(held) for _, held in plans) < services:
        return "The services did not all accept the same plan."
    ends = {"shipped": np.zeros(edges), "amount": np.zeros(edges)}
    for verdict, held in plans:
        if any(
            one.verdict != other.verdict for one, other in zip(held.values(), list(held.values())[1:], strict=False)
        ):
            return "The services were not all given the same verdict."
        for name in ("value", "bound"):
            terms = [getattr(entry, name) for entry in held.values()]
            if not abs(sum(terms) - getattr(verdict, name)) <= 1e-9 * (sum(map(abs, terms)) + verdict.scale):
                return f"The audit's {name} is not the sum of the services' own terms."
        for entry in held.values():
            for name in ends.keys() & entry.share.keys():
                ends[name][entry.share[name][0]] = entry.share[name][1]
    return (
        None if np.array_equal(ends["shipped"], ends["amount"]) else "The two ends of an edge hold different amounts."
    )


def _ending(got: Gathered, settings: Settings) -> tuple[Status, str | None, Losses]:
    """The status, the reason, and what is lost."""
    reports = {name: report for name, report in got.reports.items() if name not in got.evicted}
    replans = settings.on_lost == "replan"
    evicted = Losses(got.evicted)
    losses = got.losses() if replans else evicted
    blamed = blame(got.absent, got.silent, got.remaining, settings)
    finals = [
        report.verdict
        for name, report in reports.items()
        if report.verdict and name not in losses.services and name not in got.absent
    ]
    all_finished = 0 < len(finals) == len(got.neighbours) - len(losses.services)
    complaints = {
        cause: [one.complaint for one in reports.values() if one.cause == cause and one.complaint] for cause in Cause
    }
    if got.cut_short and got.cut_short[0] == Status.DISPUTED:
        return *got.cut_short, evicted
    if all_finished and not (got.unaware() if replans else blamed.names):
        return *conclusion(finals, settings, advice_for(settings.method)), losses
    if complaints[Cause.FAILURE]:
        return Status.FAILED, complaints[Cause.FAILURE][0], losses
    if complaints[Cause.DISPUTE]:
        return Status.DISPUTED, " ".join(complaints[Cause.DISPUTE][:3]), evicted
    if got.cut_short:
        return *got.cut_short, losses
    unheard = [peer for names in got.silent.values() for peer in names if peer not in got.neighbours]
    if unheard and not blamed.names:
        reason = f"{listing(unheard)} stayed silent, and only it holds its target's budget."
        return Status.UNREACHABLE, reason, Losses(unheard)
    reason = " ".join(complaints[Cause.SILENCE][:1]) or blamed.reason
    return Status.UNREACHABLE, reason, Losses([*got.evicted, *blamed.names])


def why_no_plan(game: Game, services: list[Row], losses: Losses, tol: float) -> str | None:
    """Why the network that is left has no plan, if it has none."""
    refusal = reduce_problem(losses.left_of(game, services), tol).refusal if losses else None
    if refusal is None:
        return None
    return str(replace(refusal, without=losses))


def _doubt(got: Gathered, plans: Plans, outcome: Outcome, game: Game | None) -> str | None:
    """Why a run that the services call solved cannot be reported as that."""
    if doubt := _inconsistency(plans, len(got.neighbours) - len(outcome.lost), outcome.layout.edges_played):
        return doubt
    if game and (failures := verify(game, outcome).failures):
        return f"The result does not pass verification: {failures[0]}."
    liars = [name for name in got.made_to_lie if name not in outcome.lost]
    if liars and (game is None or outcome.privacy):
        return f"{listing(liars)} was told to lie, and this observer does not hold the numbers to verify the result."
    return None


def conclude(got: Gathered, details: Row, layout: Layout, settings: Settings, game: Game | None) -> Outcome:
    status, reason, losses = _ending(got, settings)
    if game and status in (Status.NOT_CONVERGED, Status.INFEASIBLE):
        if refusal := why_no_plan(game, details["services"], losses, settings.tol):
            status = Status.INFEASIBLE
            reason = refusal
        elif status == Status.INFEASIBLE:
            status = Status.DISPUTED
            reason = "The services say that no plan exists, but one does."
    out = losses.services if status != Status.UNREACHABLE else got.evicted
    logs = {name: entries for name, entries in got.logs.items() if name not in out}
    plans = best_plans(logs)
    left = [report for name, report in got.reports.items() if name not in out and name not in got.absent]
    rounds = [row["rounds"] for row in details["history"][-1:]] + [
        int(one.verdict.rounds) for one in left if one.verdict
    ]
    more: Row = details | {
        "seconds": max((one.seconds for one in left), default=0.0),
        "rounds": max(rounds, default=0),
    }
    if told := [name for name, report in got.reports.items() if report.told_terms]:
        more["notes"] = [
            f"The files of {listing(told)} hold no attack budget, so the certificate rests on the budget that each "
            "attacker declared. Run `rot-net deploy` again to put it in their files, or `rot-net verify` to check it."
        ]
    if noisy := sum(report.noisy for report in got.reports.values()):
        more["privacy"] = {"private": True, "noisy_nodes": noisy} | details["options"].get("privacy", {})
    more |= {"lost": losses.services, "lost_links": [list(link) for link in losses.links]}
    outcome = assemble(layout, status, reason, *parts_of(plans), **more)
    outcome = replace(outcome, shortfall=shortfall_of(outcome, outcome.options.get("wanted", {})))
    if status == Status.SOLVED:
        doubt = _doubt(got, plans, outcome, game)
        if not doubt:
            return outcome
        outcome = replace(outcome, status=Status.DISPUTED, reason=doubt)
    if outcome.status != Status.DISPUTED:
        return outcome.with_last(*parts_of(last_plans(logs)))
    # The audit's figures came through a liar's hands.
    known: Row = dict.fromkeys(_FIGURES)
    if game and plans and not noisy:
        played = left_of(game, outcome)
        verdict = Bracket(played).judge(answer_of(played, outcome)[0])
        known |= {key: value for key, value in figures([verdict], layout.minimize).items() if key != "rounds"}
    return replace(outcome, **known)
