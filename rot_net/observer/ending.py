"""From the services' last reports to an outcome: who has lost whom, who is unreachable, and what was certified."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from rot_net.audit.model_bracket import verifier_for
from rot_net.audit.records import Rounding, ShortfallRow
from rot_net.audit.result import (
    AUDITED,
    Outcome,
    Row,
    Status,
    assemble,
    conclusion,
    figures,
    shortage_rows,
    shortfall_of,
)
from rot_net.audit.verify import answer_of, left_of
from rot_net.methods.registry import advice_for
from rot_net.model.errors import listing
from rot_net.model.feasibility import UnmetMinimums, why_not_whole
from rot_net.model.game import Game, Layout
from rot_net.model.losses import Losses
from rot_net.model.settings import Settings
from rot_net.model.shortfall import balanced
from rot_net.protocol.negotiation.audit_log import Entry, Plans, best_plans, last_plans, parts_of
from rot_net.protocol.peers.peer import Cause, State
from rot_net.service.reports import Report


def finished_alike(finished: dict[str, Report], neighbours: dict[str, list[str]]) -> bool:
    """Whether no two neighbours have finished different epochs, unless one has given the other up."""
    return all(
        finished[peer].epoch == report.epoch or peer in report.silent or name in finished[peer].silent
        for name, report in finished.items()
        for peer in neighbours[name]
        if peer in finished
    )


@dataclass(frozen=True)
class CollectedReports:
    """Attackers are left out, since they have no say in how a run ends."""

    reports: dict[str, Report]
    logs: dict[str, list[Entry]]
    neighbours: dict[str, list[str]]  # sources first, and targets last
    absent: set[str]  # never gave a last report
    down: set[str]
    evicted: list[str]
    cut_short: tuple[Status, str] | None
    made_to_lie: list[str]  # by the scenario, or by the observer's order

    @cached_property
    def remaining(self) -> dict[str, list[str]]:
        """The partners of each service, without those that were evicted."""
        return {
            name: [peer for peer in peers if peer not in self.evicted]
            for name, peers in self.neighbours.items()
            if name not in self.evicted
        }

    @cached_property
    def silent(self) -> dict[str, list[str]]:
        """For each service that is up, the neighbours that it has stopped hearing."""
        return {
            name: report.silent
            for name, report in self.reports.items()
            if name not in self.down and name not in self.evicted
        }

    def _gave_up(self, name: str, peer: str) -> bool:
        return name in self.reports and peer in self.reports[name].silent

    def _is_broken(self, name: str, peer: str) -> bool:
        return peer in self.absent or self._gave_up(name, peer) or self._gave_up(peer, name)

    def _unnoticed(self, name: str) -> list[str]:
        return [peer for peer in self.remaining[name] if self._is_broken(name, peer) and not self._gave_up(name, peer)]

    @property
    def agrees_on_losses(self) -> bool:
        """Whether every link that is broken has been given up at each end that is still there."""
        return not any(self._unnoticed(name) for name in self.remaining if name not in self.absent)

    def unaware(self) -> dict[str, list[str]]:
        """The services that finished with partners which have gone or given them up, and those partners."""
        finished = [
            name
            for name, report in self.reports.items()
            if report.state == State.FINISHED and name in self.remaining and name not in self.absent
        ]
        return {name: partners for name in finished if (partners := self._unnoticed(name))}

    def losses(self) -> Losses:
        """Links are given up, and a service is lost only when it is gone or has no link left.

        One whose only partners are lost was not cut off itself, so it stays, and its minimum still counts.
        """
        lost = dict.fromkeys([*self.evicted, *sorted(self.absent)])
        for name in sorted(self.remaining, key=lambda one: (-len(self.remaining[one]), one)):
            partners = [peer for peer in self.remaining[name] if peer not in lost]
            if partners and all(self._is_broken(name, peer) for peer in partners):
                lost[name] = None
        order = {name: place for place, name in enumerate(self.remaining) if name not in lost}
        links = [
            (name, peer)
            for name, place in order.items()
            for peer in self.remaining[name]
            if order.get(peer, -1) > place and self._is_broken(name, peer)
        ]
        return Losses(list(lost), links)


class Blame(NamedTuple):
    names: list[str]
    reason: str


def blame(
    absent: set[str], silent: Mapping[str, Sequence[str]], neighbours: Mapping[str, Sequence[str]], settings: Settings
) -> Blame:
    """`absent` never gave a last report. `silent` lists, for each service, the neighbours that it stopped hearing."""
    broken = {frozenset((name, peer)) for name, peers in silent.items() for peer in peers if peer in neighbours}
    isolated = {
        name for link in broken for name in link if all(frozenset((name, peer)) in broken for peer in neighbours[name])
    }
    names = sorted(absent)
    clauses = []
    if names:
        clauses.append(f"{listing(names)} stayed silent")
    broken = {link for link in broken if absent.isdisjoint(link)}
    while broken:
        counts = Counter(name for link in broken for name in link)
        name = min(counts, key=lambda one: (-counts[one], one not in isolated, one))
        others = sorted(other for link in broken if name in link for other in link - {name})
        names.append(name)
        clauses.append(f"{name} was out of touch with {listing(others)}")
        broken = {link for link in broken if name not in link}
    said = f"{listing(clauses, most=4)} for {settings.patience:.3g}s." if clauses else "A service was stopped."
    return Blame(names, said)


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


def _ending(got: CollectedReports, settings: Settings) -> tuple[Status, str | None, Losses]:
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
    if any(one.cause == Cause.FAILURE and one.congestion for one in reports.values()):
        reason = f"Stopped, since a link was overloaded for longer than the patience of {settings.patience:.3g}s."
        return Status.NOT_CONVERGED, reason, losses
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


def why_no_plan(game: Game, services: list[Row], losses: Losses, tol: float, whole: bool = False) -> str | None:
    """Why the network that is left has no plan, if it has none."""
    left = losses.left_of(game, services)
    refusal = None
    if losses or game.has_own_models:
        refusal = verifier_for(game).refusal(left) if game.models else balanced(left, tol).refusal
    if whole and not refusal:
        refusal = why_not_whole(left)
    if refusal is None:
        return None
    if isinstance(refusal, UnmetMinimums) and game.has_own_models:
        refusal = replace(refusal, may_ship_all=False)
    return str(replace(refusal, without=losses))


def _doubt(got: CollectedReports, plans: Plans, outcome: Outcome, game: Game | None) -> str | None:
    """Why a run that the services call solved cannot be reported as that."""
    if doubt := _inconsistency(plans, len(got.neighbours) - len(outcome.lost), outcome.layout.edges_played):
        return doubt
    if game and (failures := verifier_for(game).verify(game, outcome).failures):
        return f"The result does not pass verification: {failures[0]}."
    liars = [name for name in got.made_to_lie if name not in outcome.lost]
    if liars and (game is None or outcome.privacy):
        return f"{listing(liars)} was told to lie, and this observer does not hold the numbers to verify the result."
    return None


def _checked_ending(
    got: CollectedReports, details: Row, settings: Settings, game: Game | None
) -> tuple[Status, str | None, Losses]:
    """An observer that holds the game knows whether there is a plan, and why not."""
    status, reason, losses = _ending(got, settings)
    if game is None or status not in (Status.NOT_CONVERGED, Status.INFEASIBLE):
        return status, reason, losses
    whole = game.has_own_models and bool(details["options"].get("whole"))
    if refusal := why_no_plan(game, details["services"], losses, settings.tol, whole):
        return Status.INFEASIBLE, refusal, losses
    if status == Status.INFEASIBLE:
        return Status.DISPUTED, "The services say that no plan exists, but one does.", losses
    return status, reason, losses


def _with_congestion(reason: str | None, reports: Mapping[str, Report]) -> str | None:
    """The reason, and then the links that agents overload. One whose sender halted for it is named first."""
    congested = [name for name in sorted(reports) if reports[name].congestion]
    if not congested or not reason:
        return reason
    first = min(congested, key=lambda name: (reports[name].cause != Cause.FAILURE, reports[name].seconds))
    others = [name for name in congested if name != first]
    also = f" Links from {listing(others, most=4)} are congested too." if others else ""
    separator = "\n" if "\n" in reason else " "  # The reason may end with a traceback.
    return f"{reason}{separator}{reports[first].congestion}{also} Send less, or raise the rate."


def _reported_shortages(plans: Plans, services: list[Row]) -> list[ShortfallRow]:
    """A party lists its nodes as it holds them."""
    nodes = {row["name"]: [*dict.fromkeys(chain(*row["holds"].values()))] for row in services if "holds" in row}
    shares = {name: entry.share for _, held in plans for name, entry in held.items()}
    return [row for name in nodes if name in shares for row in shortage_rows(nodes[name], shares[name])]


def conclude(got: CollectedReports, details: Row, layout: Layout, settings: Settings, game: Game | None) -> Outcome:
    status, reason, losses = _checked_ending(got, details, settings, game)
    reason = reason if status == Status.INFEASIBLE else _with_congestion(reason, got.reports)
    has_own_models = any("holds" in row for row in details["services"])
    out = losses.services if status != Status.UNREACHABLE else got.evicted
    logs = {name: entries for name, entries in got.logs.items() if name not in out}
    if has_own_models and status == Status.INFEASIBLE:
        logs = {}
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
    more |= losses.fields
    if has_own_models:  # Such parties keep their multipliers to themselves.
        more["node_prices"] = None
    outcome = assemble(layout, status, reason, *parts_of(plans), **more)
    wanted = outcome.options.get("wanted", {})
    outcome = replace(
        outcome, shortfall=shortfall_of(outcome, wanted) + _reported_shortages(plans, details["services"])
    )
    if status == Status.ROUNDED and outcome.value is not None and outcome.bound is not None:
        outcome = replace(
            outcome, rounding=Rounding(fractional_value=outcome.bound, cost=abs(outcome.bound - outcome.value))
        )
    if status in (Status.SOLVED, Status.ROUNDED):
        doubt = _doubt(got, plans, outcome, game)
        if not doubt:
            return outcome
        outcome = replace(outcome, status=Status.DISPUTED, reason=doubt)
    if outcome.status != Status.DISPUTED:
        return outcome.with_last(*parts_of(last_plans(logs)))
    # The audit's figures came through a liar's hands.
    known: Row = dict.fromkeys(AUDITED)
    if game and plans and not noisy:
        bracket = verifier_for(game).bracket(left_of(game, outcome), outcome)
        verdict = bracket.judge(answer_of(bracket.game, outcome)[0])
        known |= {key: value for key, value in figures([verdict], layout.minimize).items() if key != "rounds"}
    return replace(outcome, **known)
