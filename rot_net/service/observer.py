"""Gathers progress and the final plan from the services' reports. It takes no part in the negotiation.

If it holds the whole topology, it verifies a result before it says `solved`. When a run stalls or ends in any other
way, it examines the services' records, names a liar, and under `replan` puts it out.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from math import inf

from rot_net.audit.result import Outcome, Row, Status, figures
from rot_net.audit.tally import Share, Verdict
from rot_net.model.game import Layout
from rot_net.model.settings import Settings
from rot_net.network.faults import Changes
from rot_net.protocol.byzantine.examiner import Examiner
from rot_net.protocol.negotiation.audit_log import Entry
from rot_net.protocol.peers.defender import EPOCHS_PER_EVICTION
from rot_net.protocol.peers.peer import State
from rot_net.service.core import ENDED
from rot_net.service.ending import conclude, why_no_plan
from rot_net.service.gathered import Gathered
from rot_net.service.hooks import Hooks
from rot_net.service.reports import LinkCounts, Orders, Report

RESEND_AFTER = 2.0  # seconds without a log or a record that should have come
# Records are examined when the best gap has not halved in this many rounds, nor in the last 2/3 of all.
SUSPICIOUS_ROUNDS = 100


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
    def __init__(self, config: ObserverConfig, hooks: Hooks, examiner: Examiner | None = None) -> None:
        self.config = config
        self.hooks = hooks
        self.examiner = examiner
        self.attackers = {row["name"] for row in config.services if row["role"] == "attacker"}
        self.defenders = [name for name in config.neighbours if name not in self.attackers]
        self.generation = 0
        self.live_faults: defaultdict[str, dict[str, Changes]] = defaultdict(dict)
        self.heard: dict[str, float] = {}
        self.addresses: dict[str, str] = {}
        self.obeys: dict[str, bool] = {}  # for each service that has reported: whether it takes orders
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
        self.live_lies: defaultdict[str, list[tuple[float, float, str, float]]] = defaultdict(list)
        self.evicted: list[str] = []
        self.proof: dict[str, Row] = {}  # against each service that is accused
        self._pending = set(self.defenders)
        self._give_up: dict[str, tuple[int, list[str]]] = {}  # see Orders.give_up
        self._records_due: dict[str, float] = {}  # when each was last asked for
        self._examined: object = None  # the state of the run whose ending has been examined
        self._halved = inf, 0  # the gap, and the round
        self._stalled = False
        self._ending: Outcome | None = None
        self._audit_logs: dict[str, tuple[tuple[int, int, str], list[Entry]]] = {}
        self._asked: dict[str, float] = {}
        self._fronts: dict[str, Verdict] = {}  # the newest verdict of each tree's root
        self._past_lives: list[tuple[str, Report]] = []

    def again(self) -> None:
        self.generation += 1
        self._reset()

    @property
    def not_up(self) -> set[str]:
        return self.config.neighbours.keys() - self.reports.keys() - self.gone

    def refusing(self, names: Iterable[str]) -> list[str]:
        """Those of these services that are known to take no orders."""
        return [name for name in names if not self.obeys.get(name, True)]

    def hear(self, name: str, report: Report, now: float) -> None:
        self.heard[name] = now
        self.obeys[name] = report.obeys
        if report.generation != self.generation:
            if report.generation < self.generation:
                return
            self.generation = report.generation  # This observer was restarted.
            self._reset()
        before = self.reports.get(name)
        if before and before.incarnation != report.incarnation:
            self._past_lives.append((name, before))
        self.reports[name] = replace(report, judged=[], latest=None, entries=None, trace=[], record=None)
        self.gone.discard(name)
        self.down.discard(name)
        self.addresses[name] = report.address
        if self.origin is None and report.state == State.NEGOTIATING and name not in self.attackers:
            self.origin = now - report.seconds

        if report.record is not None and self._records_due.pop(name, None) is not None:
            assert self.examiner is not None
            if name not in self.proof and (proof := self.examiner.examine(name, report.record)):
                self.proof[name] = proof
        if self.hooks.on_trace:
            for record in report.trace:
                self.hooks.on_trace(record)
        if name not in self.attackers and name not in self.evicted:
            self._hear_defender(name, report, before)

    def _hear_defender(self, name: str, report: Report, before: Report | None) -> None:
        stamp = report.incarnation, report.epoch, report.state
        if report.entries is not None:
            self._audit_logs[name] = stamp, report.entries
        complete = report.state in ENDED and name in self._audit_logs and self._audit_logs[name][0] == stamp
        current = report.epoch >= len(self.evicted) * EPOCHS_PER_EVICTION
        if name in self._give_up and self._give_up[name][0] == report.epoch and not self.cut_short:
            complete = False
        (self._pending.discard if complete and (current or self.cut_short) else self._pending.add)(name)
        if before and before.epoch != report.epoch:
            for lost in (name, *report.silent):
                self._fronts.pop(lost, None)
        for seconds, verdict in report.judged if current else ():
            self._fronts[name] = verdict
            self.history.append(
                figures(list(self._fronts.values()), self.config.layout.minimize) | {"seconds": seconds}
            )
            self.hooks.on_audit(self.history[-1])
            (merit, since) = self._halved
            rounds = self.history[-1]["rounds"]
            if verdict.merit < merit / 2 or rounds < since:
                self._halved = verdict.merit, rounds
            elif rounds - since > max(SUSPICIOUS_ROUNDS, 2 * since):
                self._halved = (merit, rounds)
                self._stalled = True
        if report.latest:
            self.latest_shares[name] = report.latest.share
            if self.hooks.on_share:
                self.hooks.on_share(report.latest)

    def crashed(self, name: str, for_good: bool) -> None:
        self.down.add(name)
        self._records_due.pop(name, None)
        if for_good:
            self.gone.add(name)
            self._pending.discard(name)

    def give_up_on_silent(self, before: float) -> None:
        for name in [
            name for name in (*self._pending, *self._records_due) if self.heard.get(name, self.origin or 0.0) < before
        ]:
            self.crashed(name, for_good=True)

    def orders(self, name: str, now: float) -> Orders:
        report = self.reports.get(name)
        resend = False
        if report and report.state in ENDED and name in self._pending and now > self._asked.get(name, 0) + RESEND_AFTER:
            resend = True
            self._asked[name] = now
        if show_record := now > self._records_due.get(name, inf) + RESEND_AFTER * (
            1 + len(self.config.layout.source) / 1e4
        ):
            self._records_due[name] = now
        return Orders(
            self.generation,
            None if self.origin is None else now - self.origin,
            self.cut_short is not None,
            resend,
            self.dismissed,
            {peer: self.addresses[peer] for peer in self.config.neighbours[name] if self.addresses.get(peer)},
            dict(self.live_faults.get(name, {})),
            list(self.live_lies.get(name, ())),
            show_record,
            list(self.evicted),
            self._give_up.get(name),
        )

    def _ask_for_records(self, names: list[str]) -> bool:
        if self.examiner and self.examiner.method:
            absent = self.down | self.proof.keys() | set(self.refusing(names))
            self._records_due |= {name: -inf for name in names if name in self.reports and name not in absent}
        return bool(self._records_due)

    def _stop_if_no_plan(self) -> bool:
        """The services can take thousands of rounds to find out that their minimums are out of reach."""
        if self.examiner and self.config.settings.on_lost == "replan":
            gathered = self._gather(absent=self.gone - self.attackers - set(self.evicted))
            if gathered.agrees_on_losses:
                settings = self.config.settings
                refusal = why_no_plan(self.examiner.game, self.config.services, gathered.losses(), settings.tol)
                self.cut_short = (Status.INFEASIBLE, refusal) if refusal else None
        return self.cut_short is not None

    def _order_replans(self) -> bool:
        """A link that broke as the run ended leaves one end with a plan that the other never had. That end goes on."""
        if self.config.settings.on_lost != "replan" or self.cut_short:
            return False
        unaware = self._gather(self._absent()).unaware()
        orders = {
            name: (self.reports[name].epoch, partners)
            for name, partners in unaware.items()
            if name not in self.down and self.obeys[name]
        }
        self._give_up |= orders
        self._pending |= orders.keys()
        return bool(orders)

    def advance(self) -> bool:
        """Act on what has been heard. Returns whether there are new orders."""
        if self._records_due:
            return False
        liars = [name for name in self.proof if name not in self.attackers and name not in self.evicted]
        if liars and not self.cut_short:
            rest = set(self.defenders) - {*self.evicted, *liars}
            if self.config.settings.on_lost == "replan" and rest and not self.refusing(rest):
                self.evicted += liars
                self._pending = set(self.defenders) - self.gone - set(self.evicted)
                self._fronts = {}
                self._halved = (inf, 0)
                self._audit_logs = {}
                self._stop_if_no_plan()
            else:
                self.cut_short = Status.DISPUTED, " ".join(f"{self.proof[name]['what']}." for name in liars)
            return True
        if self._stalled:
            self._stalled = False
            if not self.cut_short and (self._stop_if_no_plan() or self._ask_for_records(self.defenders)):
                return True
        if not self._all_ended():
            return False
        if self._order_replans():
            return True
        state = [
            (report.incarnation, report.epoch) for name, report in self.reports.items() if name not in self.attackers
        ]
        if state != self._examined:
            self._examined, self._ending = state, self._conclude()
            wrong = [
                peer for report in self.reports.values() for peer, (_, why) in report.stood_in.items() if why == "wrong"
            ]
            suspects = [peer for peer in wrong if peer in self.attackers]
            if self._ending.status not in (Status.SOLVED, Status.INTERRUPTED) and not self.cut_short:
                suspects += self.defenders
            if self._ask_for_records(suspects):
                self._ending = None
                return True
        return False

    @property
    def done(self) -> bool:
        """Call `advance` first."""
        return not self._records_due and self._all_ended()

    def _all_ended(self) -> bool:
        """Whether every defender has ended, and no two neighbours finished different epochs."""
        if self.cut_short:
            return self._pending <= self.down
        if self._pending:
            return False
        finished = {
            name: report
            for name, report in self.reports.items()
            if report.state == State.FINISHED and name not in self.gone | self.attackers and name not in self.evicted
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
                out = total(name, peer)
                back = total(peer, name)
                rows.append(
                    {
                        "from": name,
                        "to": peer,
                        "sent": out.sent,
                        "dropped": out.dropped,
                        "duplicated": out.duplicated,
                        "corrupted": out.corrupted,
                        "bytes": out.bytes,
                        "received": back.received,
                        "delay": back.delay_sum / back.received if back.received else None,
                    }
                )
        return rows

    def _messages(self, links: list[Row]) -> Row:
        counts: Row = {
            key: sum(row[key] for row in links) for key in ("sent", "dropped", "duplicated", "corrupted", "bytes")
        }
        rejected = Counter[str]()
        for _, report in (*self._past_lives, *self.reports.items()):
            rejected.update(report.rejected)
        return counts | {"rejected": dict(sorted(rejected.items()))}

    def _complaints(self) -> list[Row]:
        """What services say of their neighbours. Either end of the link may be the liar."""
        rows = []
        for name, report in self.reports.items():
            rows += [row | {"link": [name, row["link"][-1]], "by": name} for row in report.evidence if row["link"]]
            rows += [
                {
                    "kind": "link",
                    "link": [name, peer],
                    "by": name,
                    "round": rounds,
                    "what": f"{peer} sent cuts that do not follow from its terms",
                    "relayed": False,
                }
                for peer, (rounds, why) in report.stood_in.items()
                if why == "wrong"
            ]
        return rows

    def details(self) -> Row:
        """The fields of an outcome that exist while it still runs."""
        config = self.config
        links = self.link_rows()
        return {
            "options": config.options,
            "history": self.history,
            "messages": self._messages(links),
            "links": links,
            "services": config.services,
            "events": self.events,
            "attacked": config.attacked,
            "accused": sorted(self.proof),
            "evidence": [*self.proof.values(), *self._complaints()],
            "stood_in": [
                {"target": name, "attacker": peer, "round": rounds, "why": why}
                for name, report in self.reports.items()
                for peer, (rounds, why) in report.stood_in.items()
            ],
        }

    def _absent(self) -> set[str]:
        """The sources and targets that never gave a last report."""
        absent = {name for name in self.defenders if name in self.gone or name in self._pending}
        finished = {name for name, report in self.reports.items() if report.state == State.FINISHED}
        return absent - set(self.evicted) - (finished - self._pending)

    def _gather(self, absent: set[str]) -> Gathered:
        reports = {name: report for name, report in self.reports.items() if name not in self.attackers}
        neighbours = {
            name: [peer for peer in self.config.neighbours[name] if peer not in self.attackers]
            for name in self.defenders
        }
        logs = {name: entries for name, (_, entries) in self._audit_logs.items()}
        made_to_lie = {*self.live_lies, *(name for name, report in reports.items() if report.lied)}
        return Gathered(reports, logs, neighbours, absent, self.down, self.evicted, self.cut_short, sorted(made_to_lie))

    def _conclude(self) -> Outcome:
        game = self.examiner.game if self.examiner else None
        return conclude(self._gather(self._absent()), self.details(), self.config.layout, self.config.settings, game)

    def outcome(self) -> Outcome:
        if self._ending is None or self._ending.status != Status.SOLVED or not self.done:
            return self._conclude()
        return replace(self._ending, **self.details())
