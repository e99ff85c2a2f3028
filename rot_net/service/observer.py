"""Gathers progress and the final plan from the services' reports. It takes no part in the negotiation."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace

from rot_net.audit.result import Outcome, Row, Status, assemble, conclusion, figures
from rot_net.audit.tally import Verdict
from rot_net.methods.splitting.steps import Share
from rot_net.model.game import Layout
from rot_net.model.settings import Settings
from rot_net.network.faults import Changes
from rot_net.protocol.audit_log import Entry, best_plans
from rot_net.protocol.peer import State
from rot_net.protocol.reports import LinkCounts, Orders, Report
from rot_net.service.blame import blame
from rot_net.service.core import ENDED
from rot_net.service.hooks import Hooks

RESEND_AFTER = 2.0  # seconds without a audit_log that should have come


@dataclass(frozen=True)
class ObserverConfig:
    """All that the observer is told about a run: who takes part, and none of their numbers."""

    layout: Layout
    settings: Settings
    services: list[Row]  # name, role and how many nodes
    neighbours: dict[str, list[str]]
    attacked: list[str] = field(default_factory=list)
    events: list[Row] = field(default_factory=list)
    options: Row = field(default_factory=dict)


class Observer:
    def __init__(self, config: ObserverConfig, hooks: Hooks) -> None:
        self.config, self.hooks = config, hooks
        self.generation = 0
        self.live_faults: defaultdict[str, dict[str, Changes]] = defaultdict(dict)
        self.heard: dict[str, float] = {}
        self.addresses: dict[str, str] = {}
        self.dismissed = False
        self._reset()

    def _reset(self) -> None:
        self.origin: float | None = None
        self.reports: dict[str, Report] = {}
        self.history: list[Row] = []
        self.events: list[Row] = list(self.config.events)
        self.latest_shares: dict[str, Share] = {}
        self.gone: set[str] = set()
        self.down: set[str] = set()  # crashed, though perhaps not for good
        self.cut_short: tuple[Status, str] | None = None
        self._pending = set(self.config.neighbours)
        self._audit_logs: dict[str, tuple[tuple[int, int, str], list[Entry]]] = {}
        self._asked: dict[str, float] = {}
        self._fronts: dict[str, Verdict] = {}  # the newest verdict of each tree's root
        self._past_lives: list[tuple[str, Report]] = []

    def again(self) -> None:
        self.generation += 1
        self._reset()

    @property
    def everyone_is_up(self) -> bool:
        return len(self.reports.keys() | self.gone) == len(self.config.neighbours)

    def hear(self, name: str, report: Report, now: float) -> None:
        self.heard[name] = now
        if report.generation != self.generation:
            if report.generation < self.generation:
                return
            self.generation = report.generation  # This observer was restarted.
            self._reset()
        before = self.reports.get(name)
        if before and before.incarnation != report.incarnation:
            self._past_lives.append((name, before))
        self.reports[name] = replace(report, judged=[], latest=None, entries=None, trace=[])
        self.gone.discard(name)
        self.down.discard(name)
        self.addresses[name] = report.address
        if self.origin is None and report.state == State.NEGOTIATING:
            self.origin = now - report.seconds

        stamp = report.incarnation, report.epoch, report.state
        if report.entries is not None:
            self._audit_logs[name] = stamp, report.entries
        complete = report.state in ENDED and name in self._audit_logs and self._audit_logs[name][0] == stamp
        (self._pending.discard if complete else self._pending.add)(name)
        if before and before.epoch != report.epoch:
            for lost in (name, *report.silent):
                self._fronts.pop(lost, None)
        for seconds, verdict in report.judged:
            self._fronts[name] = verdict
            self.history.append(
                figures(list(self._fronts.values()), self.config.layout.minimize) | {"seconds": seconds}
            )
            self.hooks.on_audit(self.history[-1])
        if report.latest:
            self.latest_shares[name] = report.latest.share
            if self.hooks.on_share:
                self.hooks.on_share(report.latest)
        if self.hooks.on_trace:
            for record in report.trace:
                self.hooks.on_trace(record)

    def crashed(self, name: str, for_good: bool) -> None:
        self.down.add(name)
        if for_good:
            self.gone.add(name)
            self._pending.discard(name)

    def give_up_on_silent(self, before: float) -> None:
        for name in [name for name in self._pending if self.heard.get(name, self.origin or 0.0) < before]:
            self.crashed(name, for_good=True)

    def orders(self, name: str, now: float) -> Orders:
        report, resend = self.reports.get(name), False
        if report and report.state in ENDED and name in self._pending and now > self._asked.get(name, 0) + RESEND_AFTER:
            resend, self._asked[name] = True, now
        return Orders(
            self.generation,
            None if self.origin is None else now - self.origin,
            self.cut_short is not None,
            resend,
            self.dismissed,
            {peer: self.addresses[peer] for peer in self.config.neighbours[name] if self.addresses.get(peer)},
            dict(self.live_faults.get(name, {})),
        )

    @property
    def done(self) -> bool:
        """Whether every service has ended, and no two neighbours finished different epochs."""
        if self.cut_short:
            return self._pending <= self.down
        if self._pending:
            return False
        finished = {
            name: report
            for name, report in self.reports.items()
            if report.state == State.FINISHED and name not in self.gone
        }
        return all(
            finished[peer].epoch == report.epoch
            or peer in report.silent
            or name in finished[peer].silent
            or peer in self.down
            for name, report in finished.items()
            if name not in self.down
            for peer in self.config.neighbours[name]
            if peer in finished
        )

    def link_rows(self) -> list[Row]:
        totals: defaultdict[tuple[str, str], list[LinkCounts]] = defaultdict(list)
        for name, report in (*self._past_lives, *self.reports.items()):
            for peer, counts in report.links.items():
                totals[name, peer].append(counts)

        def total(one: str, other: str) -> LinkCounts:
            lives = totals.get((one, other), [LinkCounts()])
            return lives[0] if len(lives) == 1 else LinkCounts._make(map(sum, zip(*lives, strict=True)))

        rows = []
        for name, peers in self.config.neighbours.items():
            for peer in peers:
                out, back = total(name, peer), total(peer, name)
                rows.append({
                    "from": name, "to": peer, "sent": out.sent, "dropped": out.dropped, "duplicated": out.duplicated,
                    "corrupted": out.corrupted, "bytes": out.bytes, "received": back.received,
                    "delay": back.delay_sum / back.received if back.received else None,
                })  # fmt: skip
        return rows

    def _messages(self, links: list[Row]) -> Row:
        counts: Row = {
            key: sum(row[key] for row in links) for key in ("sent", "dropped", "duplicated", "corrupted", "bytes")
        }
        rejected = Counter[str]()
        for _, report in (*self._past_lives, *self.reports.items()):
            rejected.update(report.rejected)
        return counts | {"rejected": dict(sorted(rejected.items()))}

    def details(self) -> Row:
        """The fields of an outcome that exist while it still runs."""
        config, links = self.config, self.link_rows()
        return {
            "options": config.options,
            "history": self.history,
            "messages": self._messages(links),
            "links": links,
            "services": config.services,
            "events": self.events,
            "attacked": config.attacked,
        }

    def outcome(self) -> Outcome:
        config = self.config
        absent = {name for name in config.neighbours if name in self.gone or name in self._pending}
        absent -= {
            name
            for name, report in self.reports.items()
            if report.state == State.FINISHED and name not in self._pending
        }
        silent = {name: report.silent for name, report in self.reports.items() if name not in self.down}
        blamed = blame(absent, silent, config.neighbours, config.settings)
        lost = blamed.names if config.settings.on_lost == "replan" and blamed.clean else []
        left = {name: report for name, report in self.reports.items() if name not in lost and name not in absent}
        finals = [report.verdict for report in left.values() if report.verdict]

        ending: tuple[Status, str | None]
        if finals and len(finals) == len(config.neighbours) - len(lost) and (lost or not blamed.names):
            ending = conclusion(finals, config.settings)
        elif self.cut_short:
            ending = self.cut_short
        else:
            ending, lost = (Status.UNREACHABLE, blamed.reason), blamed.names

        replanned = lost if ending[0] != Status.UNREACHABLE else []
        plans = best_plans({name: entries for name, (_, entries) in self._audit_logs.items() if name not in replanned})
        rounds = [row["rounds"] for row in self.history] + [int(verdict.rounds) for verdict in finals]
        seconds = max((report.seconds for report in left.values()), default=0.0)
        more: Row = self.details() | {"seconds": seconds, "rounds": max(rounds, default=0), "lost": lost}
        shares = [share for _, held in plans for share in held.values()]
        return assemble(config.layout, *ending, shares, [verdict for verdict, _ in plans], **more)
