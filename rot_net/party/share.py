"""A party's own share of the plan, as its service knows it when a run ends."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from math import ceil, floor, fsum

import numpy as np

from rot_net.audit.records import RealLoss, Record, ShortfallRow
from rot_net.audit.result import Status, conclusion, figures, shortage_rows
from rot_net.audit.tally import Verdict
from rot_net.jit import Floats
from rot_net.methods.consensus import Consensus
from rot_net.methods.registry import advice_for
from rot_net.model.convex import Variables
from rot_net.model.errors import listing
from rot_net.model.feasibility import ROUNDING
from rot_net.model.node_data import PartyData
from rot_net.model.party_problem import edge_limits, inner_edges
from rot_net.model.whole_units import rounded_inwards
from rot_net.protocol.negotiation.audit_log import Entry
from rot_net.protocol.peers.peer import Cause, State
from rot_net.service.core import ServiceCore
from rot_net.service.reports import Report
from rot_net.service.traffic import real_loss

PART_IN_PROOF = 0.02  # A multiplier below this share of the proof's largest is no part of the conflict.
_HALTS = {Cause.SILENCE: Status.UNREACHABLE, Cause.DISPUTE: Status.DISPUTED, Cause.FAILURE: Status.FAILED}


class ShareRow(Record):
    """One of the party's edges. Both ends hold the same row."""

    source: str
    target: str
    amount: float
    # What the target pays the source for a unit. It is None on an inner edge, and on a link that was given up.
    price: float | None


class ConflictRow(Record):
    """One of the party's own limits, or one of its edges, that is part of why there is no plan."""

    kind: str  # min, max, supply, demand, capacity or edge
    name: str  # of the node, or of the edge as in "mill -> cafe"
    limit: float | None = None


class PartnerSignature(Record):
    """A partner's signature on the verdict, and on the rows that it has in common with a share."""

    party: str
    date: str  # when that partner accepted the plan, by its own clock
    signature: str


@dataclass(frozen=True)
class Share:
    """One party's part of a plan."""

    party: str
    status: Status
    reason: str | None = None
    version: int = 1  # of the problem. It is the same at every party that has this plan.
    # Of the whole plan, and not of this share. None unless the services agreed on them.
    value: float | None = None
    bound: float | None = None
    gap: float | None = None
    rounds: int = 0
    seconds: float = 0.0
    notes: list[str] = field(default_factory=list)
    real_loss: RealLoss | None = None
    rejected: dict[str, int] = field(default_factory=dict)
    rows: list[ShareRow] = field(default_factory=list)  # of the best plan so far, which only `solved` certifies
    shortfall: list[ShortfallRow] = field(default_factory=list)  # of its own nodes, at their shortage costs
    conflict: list[ConflictRow] = field(default_factory=list)  # if there is no plan
    date: str | None = None  # when the party accepted the plan, or else when the run ended. It is in UTC.
    fingerprint: str | None = None  # of the agreement
    variables: Variables = field(default_factory=dict)  # those of its model, at the plan
    absent: list[str] = field(default_factory=list)  # the parties that were left out
    worth: float | None = None  # of the plan to this party, under its own worst attack. A cost is negative.
    payments: float | None = None  # what it pays its partners, less what they pay it
    surplus: float | None = None  # the worth less the payments
    signatures: list[PartnerSignature] = field(default_factory=list)
    signature: str | None = None  # its own, on all the other fields


def _rows(party: PartyData, entry: Entry) -> list[ShareRow]:
    """Those that come in are first. An edge within the party is listed once."""

    def column(key: str) -> dict[int, float]:
        edges, values = entry.share.get(key, (party.edges[:0], np.empty(0)))
        return dict(zip(edges.tolist(), values.tolist(), strict=True))

    amounts = column("shipped") | column("amount")
    prices = column("price")
    inner = set(party.edges[inner_edges(party)[0]].tolist()) if party.own_model else set()
    rows = {}
    for side in reversed(party.sides):
        unnamed = replace(side, partners=[f"edge {edge}" for edge in side.edges.tolist()])
        names = (side if side.partners else unnamed).edge_names
        for place, (edge, (source, target)) in enumerate(zip(side.edges.tolist(), names, strict=True)):
            if not (len(side.free) and side.free[place]):
                price = None if edge in inner else prices.get(edge)
                rows[edge] = ShareRow(source=source, target=target, amount=amounts.get(edge, 0.0), price=price)
    return list(rows.values())


def _conflict(data: PartyData, entry: Entry, verdict: Verdict) -> list[ConflictRow]:
    """The limits and edges that have a part in the proof, with the party's own numbers and not the rounded ones."""
    if "direction" not in entry.share:
        return []

    def sign(key: str) -> Floats:
        values = entry.share[key][1]
        signs: Floats = np.sign(values) * (np.abs(values) >= PART_IN_PROOF * verdict.disagreement)
        return signs

    outgoing, incoming = data.sides
    edges = [f"{source} -> {target}" for source, target in data.edge_names]
    least, capacity = edge_limits(data)
    negotiated = rounded_inwards(data) if outgoing.whole else data
    source_is_empty, target_is_empty = (side.high < side.low for side in negotiated.sides)
    edge_is_empty = np.greater(*edge_limits(negotiated))
    going, coming = np.split(sign("multiplier"), 2)
    hubs = sign("hub_multiplier")
    margin = sign("margin")
    is_exact = (incoming.low == incoming.high) & ~incoming.is_hub
    # A min that is above its max brings that max into the conflict. What a hub may ship follows from its max.
    at_fault = [
        ("min", data.nodes, outgoing.low, going < 0),
        ("supply", data.nodes, outgoing.high, ~incoming.is_hub & ((going > 0) | source_is_empty)),
        ("min", data.nodes, incoming.low, (coming < 0) & ~is_exact),
        ("demand", data.nodes, incoming.low, ((coming != 0) | target_is_empty) & is_exact),
        (
            "max",
            data.nodes,
            incoming.high,
            (((coming > 0) | target_is_empty) & ~is_exact) | (incoming.is_hub & (going > 0)),
        ),
        ("supply", data.nodes, incoming.supply, hubs > 0),
        ("demand", data.nodes, incoming.demand, hubs != 0),
        ("min", edges, least, margin < 0),
        ("capacity", edges, capacity, (margin > 0) | edge_is_empty),
    ]
    rows = [
        ConflictRow(kind=kind, name=names[place], limit=float(limits[place]))
        for kind, names, limits, is_part in at_fault
        for place in np.flatnonzero(is_part & (limits > 0) & (limits < np.inf))
    ]
    rows += [ConflictRow(kind="edge", name=edges[place]) for place in np.flatnonzero(sign("direction"))]
    return list({(row.kind, row.name): row for row in rows}.values())


def _in_words(row: ConflictRow) -> str:
    return f"the {row.kind} of {row.limit:.15g} on {row.name}"


def _effects_of_whole_amounts(conflict: list[ConflictRow]) -> list[str]:
    effects = []
    for row in conflict:
        if row.limit is None or abs(row.limit - round(row.limit)) <= ROUNDING:
            continue
        if row.kind == "demand":
            effects.append(f"{_in_words(row)} cannot be met exactly")
        else:
            effects.append(f"{_in_words(row)} counts as {ceil(row.limit) if row.kind == 'min' else floor(row.limit)}")
    return effects


def _without_plan(share: Share, conflict: list[ConflictRow], whole: bool) -> Share:
    limits = [_in_words(row) for row in conflict if row.kind != "edge"]
    edges = [row.name for row in conflict if row.kind == "edge"]
    said = ["No plan meets the limits of all the parties."]
    said += [f"Of this party's own limits, the conflict involves {listing(limits)}."] if limits else []
    said += [f"It runs over {'the edges' if len(edges) > 1 else 'the edge'} {listing(edges)}."] if edges else []
    if whole and (effects := _effects_of_whole_amounts(conflict)):
        said.append(f"Because the agreement asks for whole amounts, {listing(effects)}.")
    said += [] if conflict else ["None of this party's limits or edges is part of the conflict."]
    return replace(
        share,
        reason=" ".join(said),
        value=None,
        bound=None,
        gap=None,
        rows=[],
        shortfall=[],
        variables={},
        conflict=conflict,
    )


def _ending(core: ServiceCore, report: Report) -> tuple[Status, str | None]:
    settings = core.config.settings
    if report.verdict:
        return conclusion(
            [report.verdict], settings, Consensus.advice if core.config.data.own_model else advice_for(settings.method)
        )
    if report.state != State.HALTED:
        return Status.INTERRUPTED, "It was stopped before the run had ended."
    why = "a service further away says so"
    if report.cause == Cause.SILENCE:
        why = f"{listing(report.silent) or 'a service further away'} stayed silent"
    return _HALTS[report.cause], report.complaint or why


def _waived_minimums(data: PartyData, lost: Collection[str]) -> list[str]:
    """An edge to a party that is left out carries nothing, whatever its min."""
    waived = []
    for side in data.sides:
        if len(side.floor) and side.partners and lost:
            is_lost = np.repeat([peer in lost for peer in side.links], list(side.links.values()))
            names = side.edge_names
            for place in np.flatnonzero((side.floor > 0) & is_lost):
                waived.append(f"the min of {side.floor[place]:.15g} on {' -> '.join(names[place])}")
    return [f"{one} is waived, since the party at its other end is left out" for one in waived]


def _notes(core: ServiceCore, report: Report) -> list[str]:
    notes = [
        f"stood in for {peer}, which was {why}" for peer, (_, why) in report.failed_over.items() if why != "absent"
    ]
    if report.verdict and report.silent and core.audit_log:
        notes.insert(0, f"that is for the network without its links to {listing(report.silent)}")
    if report.verdict:
        notes += _waived_minimums(core.config.data, core.peer.lost)
    if report.told_terms:
        notes.append("its file holds no budget, so the certificate rests on the attacker's word for it")
    if report.noisy:
        notes.append("it added noise for privacy, so the certificate is for the noisy numbers")
    return notes


def _variables(data: PartyData, entry: Entry) -> Variables:
    return data.models[0].named(entry.share["variables"][1]) if data.models and "variables" in entry.share else {}


def _with_bill(share: Share, data: PartyData, entry: Entry) -> Share:
    incoming = data.side("target")
    comes_in = set(incoming.edge_names) if incoming and incoming.partners else set()
    is_target = data.role == "target"
    payments = fsum(
        row.amount * row.price * (1 if is_target or (row.source, row.target) in comes_in else -1)
        for row in share.rows
        if row.price is not None
    )
    return replace(share, worth=entry.value + 0.0, payments=payments + 0.0, surplus=entry.value - payments)


def own_share(core: ServiceCore, report: Report) -> Share:
    data = core.config.data
    status, reason = _ending(core, report)
    log = core.audit_log
    entry = log and (log.latest if status in (Status.SOLVED, Status.ROUNDED, Status.INFEASIBLE) else log.best)
    verdict = entry.verdict if entry else report.verdict
    agreed = figures([verdict], data.minimize) if verdict and report.verdict else {}
    share = Share(
        party=data.name,
        status=status,
        reason=reason,
        version=core.version,
        value=agreed.get("value"),
        bound=agreed.get("bound"),
        gap=agreed.get("gap"),
        rounds=int(report.verdict.rounds) if report.verdict else core.peer.machine.rounds,
        seconds=report.seconds,
        notes=_notes(core, report),
        real_loss=real_loss([report.real_traffic]),
        rejected=report.rejected,
        rows=_rows(data, entry) if entry else [],
        shortfall=shortage_rows(data.nodes, entry.share) if entry else [],
        variables=_variables(data, entry) if entry else {},
    )
    if status == Status.INFEASIBLE and data.own_model and entry and report.verdict:
        played = core.peer.machine.data.without(core.peer.lost)
        return _without_plan(share, _conflict(played, entry, report.verdict), data.sides[0].whole)
    return _with_bill(share, data, entry) if entry and report.verdict else share
