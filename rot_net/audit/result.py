"""How a run ended, with its plan, attack and prices. Figures are in the user's sign."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, Self

import numpy as np

from rot_net.audit.iterates import Iterates
from rot_net.audit.records import (
    AttackRow,
    AuditRow,
    DataEvidence,
    DetectionRow,
    EventRow,
    LinkEvidence,
    LinkRow,
    Messages,
    PhaseRow,
    PlanRow,
    Privacy,
    Rounding,
    ServiceRow,
    ShortfallRow,
    StandIn,
    evidence_of,
)
from rot_net.audit.referee import MOST_ROUNDS
from rot_net.audit.shadow_prices import Pricing
from rot_net.audit.tally import Action, Share, Verdict
from rot_net.jit import Floats
from rot_net.model.convex import Variables
from rot_net.model.game import Game, Layout
from rot_net.model.losses import Losses
from rot_net.model.node_data import NEVER
from rot_net.model.settings import Settings

Row = dict[str, Any]
_VALUES = ("value", "bound", "under_attack", "without_attack", "true_value", "true_optimum", "fractional_value")

# What makes a record of a plain row, for each field of an `Outcome` that is one record, or a list of them.
_RECORDS: dict[str, Callable[[Row], Row]] = {"messages": Messages.of, "privacy": Privacy.of, "rounding": Rounding.of}
_LISTS: dict[str, Callable[[Row], Row]] = {
    "history": AuditRow.of,
    "links": LinkRow.of,
    "services": ServiceRow.of,
    "events": EventRow.of,
    "shortfall": ShortfallRow.of,
    "stood_in": StandIn.of,
    "detection": DetectionRow.of,
    "evidence": evidence_of,
    "phases": PhaseRow.of,
}


class Status(StrEnum):
    SOLVED = "solved"
    NOT_CONVERGED = "not_converged"
    INFEASIBLE = "infeasible"
    UNREACHABLE = "unreachable"
    INTERRUPTED = "interrupted"
    ROUNDED = "rounded"  # an integer plan, further than the tolerance from the bound
    DISPUTED = "disputed"  # a service was Byzantine
    FAILED = "failed"  # a user's method or liar went wrong


AUDITED = ("value", "bound", "gap", "violation", "under_attack", "without_attack")
LAST_FIGURES = (*AUDITED, "rounds", "hub_prices")
LAST_COLUMNS = ("amounts", "edge_prices", "shifts", "threshold_shifts")


@dataclass(frozen=True, eq=False, repr=False)
class Outcome:
    status: Status
    reason: str | None
    layout: Layout
    # Per edge:
    amounts: Floats
    edge_prices: Floats  # α, what the target pays the source for a unit
    shifts: Floats  # what the attack adds to the utility or cost
    threshold_shifts: Floats
    # None where no audit was finished:
    value: float | None = None  # what the plan guarantees under its worst attack
    bound: float | None = None  # No plan guarantees better.
    gap: float | None = None  # the duality gap between those two, relative to the value
    violation: float | None = None  # the largest share of a minimum, or of a hub's balance, that is unmet
    under_attack: float | None = None
    without_attack: float | None = None
    rounds: int = 0
    seconds: float = 0.0
    options: Row = field(default_factory=dict)  # the method, and how it was run
    history: list[AuditRow] = field(default_factory=list)  # one row per audit
    messages: Messages = field(default_factory=lambda: Messages.of({"sent": 0, "dropped": 0}))
    links: list[LinkRow] = field(default_factory=list)
    services: list[ServiceRow] = field(default_factory=list)
    events: list[EventRow] = field(default_factory=list)
    attacked: list[str] = field(default_factory=list)  # the compromised targets
    lost: list[str] = field(default_factory=list)
    # Each is a source's service and a target's. It is given by keyword, so that the other fields keep their places.
    lost_links: list[list[str]] = field(default_factory=list, kw_only=True)
    shortfall: list[ShortfallRow] = field(default_factory=list)
    stood_in: list[StandIn] = field(default_factory=list)  # targets that failed over to their attacker's step
    accused: list[str] = field(default_factory=list)
    evidence: list[DataEvidence | LinkEvidence] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what the certificate rests on, where that is unusual
    privacy: Privacy | None = None
    detection: list[DetectionRow] = field(default_factory=list)  # the chance that the attack is caught, by target
    rounding: Rounding | None = None  # what an integer plan cost
    pricing: Pricing = field(default_factory=Pricing)
    node_prices: tuple[Floats, Floats] | None = None  # the multipliers, as hints that save `verify` a search
    hub_prices: dict[str, float] = field(default_factory=dict)  # what a unit is worth as it leaves each hub
    iterates: Iterates | None = None  # with `--record`
    last_fields: Row | None = None  # those in which `last` differs: LAST_FIGURES and LAST_COLUMNS
    version: int = 1  # of the problem that the status, the plan and the figures are for
    phases: list[PhaseRow] = field(default_factory=list)  # of a negotiation: the start, and then each update
    variables: dict[str, Variables] = field(default_factory=dict)  # of each party that has a model, at the plan

    def __post_init__(self) -> None:
        """Rows also come as plain dicts, from files and from services."""
        for name, record in _RECORDS.items():
            if (row := getattr(self, name)) is not None:
                object.__setattr__(self, name, record(row))
        for name, record in _LISTS.items():
            object.__setattr__(self, name, [record(row) for row in getattr(self, name)])

    def plus(self, constant: float) -> Self:
        """The same, with a constant added to every utility or cost that it states."""
        if not constant:
            return self

        def shifted(row: Mapping[str, Any]) -> Row:
            return {key: row[key] + constant for key in _VALUES if row.get(key) is not None}

        records: Row = {name: row | shifted(row) for name in ("privacy", "rounding") if (row := getattr(self, name))}
        history: list[Any] = [row | shifted(row) for row in self.history]
        last = self.last_fields and self.last_fields | shifted(self.last_fields)
        return replace(self, history=history, last_fields=last, **records, **shifted(vars(self)))

    @property
    def last(self) -> Self:
        """The result with the plan of the last audit, in place of the best."""
        if self.last_fields is None:
            return self
        return replace(self, **self.last_fields, last_fields=None, shortfall=[], detection=[])

    def with_last(self, shares: Iterable[Share], verdicts: Sequence[Verdict]) -> Self:
        """Keep the last audit's plan too, if that is not the best."""
        if all(verdict.best for verdict in verdicts):
            return self
        last = assemble(self.layout, self.status, self.reason, shares, verdicts)
        return replace(self, last_fields={name: getattr(last, name) for name in (*LAST_FIGURES, *LAST_COLUMNS)})

    @property
    def losses(self) -> Losses:
        """What the plan does without. A run that ends as unreachable names who was silent, but gives nothing up."""
        if self.status == Status.UNREACHABLE:
            return Losses([])
        return Losses(self.lost, [(source, target) for source, target in self.lost_links])

    @property
    def shadow_prices(self) -> dict[str, dict[str, float | None]] | None:
        """For sources and for targets, by name: the change in `value` for one more unit of the bound that binds."""
        found = self.pricing.found
        return found and found.shadow_prices

    @property
    def reduced_costs(self) -> Floats | None:
        """Per edge: the change in `value` for a unit forced onto it."""
        found = self.pricing.found
        return None if found is None else found.reduced_costs

    @property
    def rows(self) -> list[PlanRow]:
        """The plan: source, target and amount, for each edge that is used."""
        return [PlanRow.of(row) for row in edge_rows(self.layout, amount=self.amounts)]

    @property
    def attack_rows(self) -> list[AttackRow]:
        """The attack: source, target and shift, for each edge that it touches."""
        columns = {"shift": self.shifts}
        if self.threshold_shifts.any():
            columns["threshold_shift"] = self.threshold_shifts
        return [AttackRow.of(row) for row in edge_rows(self.layout, **columns)]


def edge_rows(layout: Layout, **columns: Floats) -> list[Row]:
    """A plain row for each edge on which some column is not 0."""
    used = np.flatnonzero(np.any([column != 0 for column in columns.values()], axis=0))
    sources = map(layout.sources.__getitem__, layout.source[used].tolist())
    targets = map(layout.targets.__getitem__, layout.target[used].tolist())
    rows: list[Row] = [{"source": source, "target": target} for source, target in zip(sources, targets, strict=True)]
    for key, column in columns.items():
        for row, value in zip(rows, column[used].tolist(), strict=True):
            row[key] = value
    return rows


def attacked_names(game: Game) -> list[str]:
    return [game.targets.names[node] for node in np.flatnonzero(game.budget).tolist()]


def shortfall_of(outcome: Outcome, wanted: dict[str, float]) -> list[ShortfallRow]:
    """Which of these targets get less than they want."""
    if not wanted:
        return []
    layout = outcome.layout
    received = np.bincount(layout.target, outcome.amounts, len(layout.targets))
    if layout.hubs:  # What a hub passes on, it has not got.
        received[-layout.hubs :] -= np.bincount(layout.source, outcome.amounts, len(layout.sources))[-layout.hubs :]
    slack = 10 * outcome.options.get("tol", 0.0)
    return [
        ShortfallRow(target=name, wanted=wanted[name], received=amount, shortfall=wanted[name] - amount)
        for name, amount in zip(layout.targets, received.tolist(), strict=True)
        if name in wanted and amount < wanted[name] - slack * max(abs(wanted[name]), abs(amount))
    ]


def shortage_rows(nodes: Sequence[str], share: Share) -> list[ShortfallRow]:
    """From what `shortage_share` gives. A hub may have one row for its min, and another for its demand."""
    if not share.keys() >= {"wanted", "unmet"}:
        return []
    places, unmet = share["unmet"]
    return [
        ShortfallRow(target=nodes[place % len(nodes)], wanted=wanted, received=wanted - short, shortfall=short)
        for place, wanted, short in zip(places.tolist(), share["wanted"][1].tolist(), unmet.tolist(), strict=False)
    ]


def figures(verdicts: Sequence[Verdict], minimize: bool) -> Row:
    """The audited figures of a network, from the verdict on each of its connected components."""
    if not verdicts:
        return {}
    sign = -1.0 if minimize else 1.0
    value, bound, scale, under, without = (
        sum(getattr(verdict, name) for verdict in verdicts)
        for name in ("value", "bound", "scale", "under_attack", "without_attack")
    )
    bounded = abs(bound) < NEVER**0.8
    return {
        "value": sign * value + 0.0,
        "bound": sign * bound + 0.0 if bounded else None,
        "gap": abs(bound - value) / scale if bounded else None,
        "violation": max(verdict.violation for verdict in verdicts),
        "under_attack": sign * under + 0.0,
        "without_attack": sign * without + 0.0,
        "rounds": int(max(verdict.rounds for verdict in verdicts)),
    }


def assemble(
    layout: Layout,
    status: Status,
    reason: str | None,
    shares: Iterable[Share] = (),
    verdicts: Sequence[Verdict] = (),
    **more: Any,
) -> Outcome:
    edges = layout.edges_played
    columns = {name: np.zeros(edges) for name in ("price", "cut", "drop")}
    columns |= {"source_price": np.zeros(len(layout.sources)), "target_price": np.zeros(len(layout.targets))}
    ends = {name: np.full(edges, np.nan) for name in ("shipped", "amount")}
    for share in shares:
        for name in share.keys() & {*ends, *columns}:
            places, values = share[name]
            (ends if name in ends else columns)[name][places] = values
    # Each end keeps its own max, so the smaller of their amounts keeps both, even if one of them lies.
    amounts = np.fmin(ends["shipped"], ends["amount"], out=ends["amount"])
    np.fmax(amounts, 0.0, out=amounts)
    prices, cuts, drops, *hints = columns.values()
    more.setdefault("node_prices", tuple(hints))
    if not layout.minimize:
        np.subtract(0.0, cuts, out=cuts)
    if drops.any():
        drops = 0.0 - drops
    audited = figures(verdicts, layout.minimize)
    return outcome_of(layout, (status, reason), (amounts, prices, cuts, drops), **(audited | more))


def outcome_of(layout: Layout, ending: tuple[Status, str | None], columns: Sequence[Floats], **more: Any) -> Outcome:
    """From the amounts, prices and shifts on the edges that were played. Of a free edge only the price is kept."""
    edges = len(layout.source)
    amounts, prices, shifts, threshold_shifts = (column[:edges] for column in columns)
    hub_prices = dict(zip(layout.hub_names, columns[1][edges:].tolist(), strict=True))
    return Outcome(*ending, layout, amounts, prices, shifts, threshold_shifts, hub_prices=hub_prices, **more)


def conclusion(verdicts: Sequence[Verdict], settings: Settings, advice: str) -> tuple[Status, str | None]:
    """What the components' final verdicts come to."""
    actions = {int(verdict.action): int(verdict.rounds) for verdict in sorted(verdicts, key=lambda one: one.rounds)}
    if Action.INFEASIBLE in actions:
        return Status.INFEASIBLE, "No plan can meet the minimums of all the nodes that take part."
    if Action.OUT_OF_ROUNDS in actions:
        return Status.NOT_CONVERGED, f"Stopped at the limit of {settings.max_rounds or MOST_ROUNDS:,} rounds."
    if Action.STALLED in actions:
        rounds = actions[Action.STALLED]
        return Status.NOT_CONVERGED, f"The duality gap had stopped closing by round {rounds:,}. {advice}"
    if Action.NO_SADDLE in actions:
        return Status.NOT_CONVERGED, (
            "The value and the bound both hold, but they do not meet: against an attacker who lowers "
            "thresholds there may be no saddle point, and more rounds would not close the duality gap."
        )
    return Status.ROUNDED if Action.ROUNDED in actions else Status.SOLVED, None


def timed_out(seconds: float) -> tuple[Status, str]:
    return Status.NOT_CONVERGED, f"Stopped at the timeout of {seconds:g}s."


INTERRUPTED = Status.INTERRUPTED, "Interrupted before the duality gap closed."
