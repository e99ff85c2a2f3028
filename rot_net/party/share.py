"""A party's own share of the plan, as its service knows it when a run ends."""

from dataclasses import dataclass, field, replace

import numpy as np

from rot_net.audit.records import RealLoss, Record
from rot_net.audit.result import Status, conclusion, figures
from rot_net.methods.registry import advice_for
from rot_net.model.errors import listing
from rot_net.model.node_data import PartyData
from rot_net.protocol.negotiation.audit_log import Entry
from rot_net.protocol.peers.peer import Cause, State
from rot_net.service.core import ServiceCore
from rot_net.service.reports import Report
from rot_net.service.traffic import real_loss

_HALTS = {Cause.SILENCE: Status.UNREACHABLE, Cause.DISPUTE: Status.DISPUTED, Cause.FAILURE: Status.FAILED}


class ShareRow(Record):
    """One of the party's edges. Both ends hold the same row."""

    source: str
    target: str
    amount: float
    price: float | None  # what the target pays the source for a unit; None on a link that was given up


@dataclass(frozen=True)
class OwnShare:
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


def _rows(party: PartyData, entry: Entry) -> list[ShareRow]:
    """Those that come in are first. An edge within the party is listed once."""

    def column(key: str) -> dict[int, float]:
        edges, values = entry.share.get(key, (party.edges[:0], np.empty(0)))
        return dict(zip(edges.tolist(), values.tolist(), strict=True))

    amounts = column("shipped") | column("amount")
    prices = column("price")
    rows = {}
    for side in reversed(party.sides):
        unnamed = replace(side, partners=[f"edge {edge}" for edge in side.edges.tolist()])
        names = (side if side.partners else unnamed).edge_names
        for place, (edge, (source, target)) in enumerate(zip(side.edges.tolist(), names, strict=True)):
            if not (len(side.free) and side.free[place]):
                rows[edge] = ShareRow(
                    source=source, target=target, amount=amounts.get(edge, 0.0), price=prices.get(edge)
                )
    return list(rows.values())


def _ending(core: ServiceCore, report: Report) -> tuple[Status, str | None]:
    settings = core.config.settings
    if report.verdict:
        return conclusion([report.verdict], settings, advice_for(settings.method))
    if report.state != State.HALTED:
        return Status.INTERRUPTED, "It was stopped before the run had ended."
    why = "a service further away says so"
    if report.cause == Cause.SILENCE:
        why = f"{listing(report.silent) or 'a service further away'} stayed silent"
    return _HALTS[report.cause], report.complaint or why


def _notes(core: ServiceCore, report: Report) -> list[str]:
    notes = [
        f"stood in for {peer}, which was {why}" for peer, (_, why) in report.failed_over.items() if why != "absent"
    ]
    if report.verdict and report.silent and core.audit_log:
        notes.insert(0, f"that is for the network without its links to {listing(report.silent)}")
    if report.told_terms:
        notes.append("its file holds no budget, so the certificate rests on the attacker's word for it")
    if report.noisy:
        notes.append("it added noise for privacy, so the certificate is for the noisy numbers")
    return notes


def own_share(core: ServiceCore, report: Report) -> OwnShare:
    data = core.config.data
    status, reason = _ending(core, report)
    log = core.audit_log
    entry = log and (log.latest if status == Status.SOLVED else log.best)
    verdict = entry.verdict if entry else report.verdict
    agreed = figures([verdict], data.minimize) if verdict and report.verdict else {}
    return OwnShare(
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
    )
