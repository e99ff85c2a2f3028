"""Follows a run through the versions of its problem. A phase is the time for which one of them is in force.

Every runtime drives this in the same way: it asks `is_over` when there is news, and calls `advance` at each update.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from rot_net.audit.records import AuditRow, PhaseRow
from rot_net.audit.result import Outcome, Row, Status, assemble
from rot_net.hooks import Hooks
from rot_net.model.start import distance_moved
from rot_net.network.scenario import UPDATE
from rot_net.network.timeline import ServiceEvent
from rot_net.observer.observer import Observer
from rot_net.prepare.versions import PreparedRun, Version

OVERTAKEN = "overtaken"
NOT_REACHED = "not_reached"
_OF_THE_WHOLE_RUN = ("messages", "links", "events")


def _row(number: int, version: Version, status: str, **figures: Any) -> PhaseRow:
    change = version.change
    return PhaseRow(
        version=number,
        at=change.at,
        text=change.text,
        status=status,
        updates_made=change.updates_made,
        bounds=list(change.bounds),
        **figures,
    )


class Phases:
    def __init__(self, prepared: PreparedRun, hooks: Hooks) -> None:
        self.prepared = prepared
        self.observer = Observer(prepared.observer, hooks, prepared.checker)
        updates = [ServiceEvent(version.change.at, UPDATE, "") for version in prepared.versions[1:]]
        self.events = sorted([*updates, *prepared.service_events], key=lambda event: event.at)
        self._hooks = hooks
        self._begin_run()

    def _begin_run(self) -> None:
        self.stopped: tuple[Status, str] | None = None  # why the whole run was cut short
        self._to_come = self.prepared.versions[1:]
        self._crashed: dict[str, bool] = {}  # by the scenario: whether for good
        self._rows: list[PhaseRow] = []  # of the phases before this one, as are the next three
        self._history: list[AuditRow] = []
        self._evidence: list[Row] = []
        self._last_plan: Outcome | None = None
        self._begin_phase(self.prepared.versions[0])

    def _begin_phase(self, version: Version) -> None:
        self.current = version
        self._ending: Outcome | None = None
        for name, for_good in self._crashed.items():
            if self.has_part(name):
                self.observer.crashed(name, for_good)
        if refusal := version.refusal:
            self.observer.stop((refusal.status, refusal.reason or ""))

    @property
    def waiting_for_update(self) -> float | None:
        """When the next is due, if this phase has ended."""
        return self._to_come[0].change.at if self._ending and self._to_come else None

    @property
    def ended_at(self) -> float | None:
        """When this phase did, in seconds from the start of the run."""
        return self._ending.seconds if self._ending else None

    def has_part(self, name: str) -> bool:
        """Whether this service is one of the version that is in force."""
        return name in self.current.observer.neighbours

    def runs(self, name: str) -> bool:
        return self.has_part(name) and name not in self._crashed

    # What befalls the run

    def crashed(self, name: str, for_good: bool) -> None:
        """It stays down through any update."""
        self._crashed[name] = for_good
        if self.has_part(name):
            self.observer.crashed(name, for_good)

    def restarted(self, name: str) -> None:
        self._crashed.pop(name, None)

    def again(self) -> None:
        self.observer.again()
        self._begin_run()

    def stop(self, cause: tuple[Status, str]) -> None:
        """No more updates will be made."""
        self.stopped = cause
        if not self.observer.cut_short:
            self.observer.stop(cause)

    def advance(self, now: float, version: Version | None = None) -> None:
        """Put the next update in force, or else this version, which comes from the live page."""
        version = version or self._to_come.pop(0)
        if self._ending is None and self.current.refusal:
            self._settle()
        ended = self._ending or self._running(version.change.at)
        self._rows.append(self._phase_row(ended, ended.status.value if self._ending else OVERTAKEN))
        self._history += self._numbered(ended.history)
        self._evidence += [row | {"version": self.observer.version} for row in ended.evidence]
        if self._ending and self._ending.value is not None:
            self._last_plan = self._ending
        self.observer.update(version.observer, version.checker, version.parts, now)
        self._hooks.on_note(f"At {version.change.at:.3g}s: {version.change.text}.")
        self._begin_phase(version)

    def replanned(self, now: float) -> Version | None:
        """Call it when this phase has ended. A loss changes how much can be shipped, and so needs a new version."""
        problem = self.current.problem
        make_version = self.prepared.make_version if self.current.checker else None
        if not (problem and problem.options.may_replan and make_version) or self.stopped or self._ending:
            return None
        ended = self.observer.outcome()
        losses = problem.options.losses | ended.losses
        is_short = ended.status in (Status.INFEASIBLE, Status.NOT_CONVERGED)
        if losses == problem.options.losses or not (is_short or (ended.status == Status.SOLVED and problem.wanted)):
            return None
        at = now - (self.observer.origin or now)
        text = f"replan without {losses}"
        return make_version(
            problem.asked, replace(self.current.change, at=at, text=text, losses=losses, services=ended.services)
        )

    def is_over(self) -> bool:
        """Call it when this phase has ended. Its first ending counts, though its services may later begin again."""
        if self.stopped or not self._to_come:
            return True
        if self._ending is None:
            self._settle()
        return False

    # Outcomes

    def _settle(self) -> Outcome:
        observer = self.observer
        problem = self.current.problem
        if refusal := self.current.refusal:
            known: Row = observer.details() | {"options": refusal.options, "seconds": self.current.change.at}
            self._ending = replace(refusal, **known)
        else:
            ended = observer.outcome()
            self._ending = (
                self.prepared.finish(problem, ended) if problem else ended.plus(ended.options.get("constant", 0.0))
            )
        self._hooks.on_phase(replace(self._ending, version=observer.version))
        return self._ending

    def _running(self, seconds: float) -> Outcome:
        """What the services have reported so far, in the shape of a result."""
        observer = self.observer
        problem = self.current.problem
        figures = {key: value for row in observer.history[-1:] for key, value in row.items()}
        running = assemble(observer.config.layout, Status.INTERRUPTED, None, observer.latest_shares.values())
        known: Row = figures | observer.details() | {"seconds": seconds}
        return replace(running, **known).plus(problem.asked.constant if problem else 0.0)

    def _moved(self, outcome: Outcome) -> float | None:
        if outcome is not self._ending or outcome.value is None:
            return None
        if last := self._last_plan:
            return distance_moved(outcome.layout, outcome.amounts, last.layout, last.amounts)
        return float(np.sum(outcome.amounts))

    def _phase_row(self, outcome: Outcome, status: str) -> PhaseRow:
        figures = {key: getattr(outcome, key) for key in ("reason", "value", "bound", "rounds")}
        seconds = max(outcome.seconds - self.current.change.at, 0.0)
        return _row(self.observer.version, self.current, status, seconds=seconds, moved=self._moved(outcome), **figures)

    def _numbered(self, history: list[AuditRow]) -> list[AuditRow]:
        return [AuditRow.of(row | {"version": self.observer.version}) for row in history]

    def _with_phases(self, outcome: Outcome, status: str) -> Outcome:
        """With what came of the phases before this one, and those that are still to come."""
        number = self.observer.version
        later = [_row(number + ahead, one, NOT_REACHED) for ahead, one in enumerate(self._to_come, 1)]
        rows = [*self._rows, self._phase_row(outcome, status), *later]
        if len(rows) == 1:
            return replace(outcome, phases=rows)
        details = self.observer.details()
        evidence = [*self._evidence, *(row | {"version": number} for row in outcome.evidence)]
        whole_run: Row = {key: details[key] for key in _OF_THE_WHOLE_RUN} | {
            "history": [*self._history, *self._numbered(outcome.history)],
            "evidence": evidence,
            "accused": sorted({row["accused"] for row in evidence if "accused" in row}),
        }
        return replace(outcome, version=number, phases=rows, **whole_run)

    def so_far(self, seconds: float) -> Outcome:
        """For the live page, while the run goes on."""
        if self._ending:
            return replace(self._with_phases(self._ending, self._ending.status.value), seconds=seconds)
        return self._with_phases(self._running(seconds), "negotiating")

    def outcome(self) -> Outcome:
        """That of the version in force. It is never `solved` while an update is still to come."""
        ending = self._ending or self._settle()
        outcome = self._with_phases(ending, ending.status.value)
        if not self._to_come:
            return outcome
        status, reason = self.stopped or (Status.INTERRUPTED, "")
        unmade = f"The run ended before the update at {self._to_come[0].change.at:g}s."
        if ending.status in (Status.SOLVED, Status.ROUNDED) and status == Status.INTERRUPTED:
            reason = ""  # The duality gap had closed.
        return replace(outcome, status=status, reason=f"{reason} {unmade}".strip())
