"""Gathers progress and the final plan from the services' reports. It takes no part in the negotiation.

It follows one version of the problem at a time, and sends each service its part of an update.

If it holds the whole topology, it verifies a result before it says `solved`. When a run stalls or ends in any other
way, it examines the services' records, names a Byzantine node, and under `replan` evicts it.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from math import inf

from rot_net.audit.records import DataEvidence, LinkEvidence, StandIn
from rot_net.audit.result import Outcome, Row, Status, figures
from rot_net.audit.tally import Share, Verdict
from rot_net.hooks import Hooks
from rot_net.model.node_data import PartyData
from rot_net.network.faults import Changes
from rot_net.observer.ending import CollectedReports, conclude, finished_alike, why_no_plan
from rot_net.protocol.byzantine.recording import Event
from rot_net.protocol.byzantine.replay import ReplayChecker
from rot_net.protocol.negotiation.audit_log import Entry
from rot_net.protocol.peers.defender import EPOCHS_PER_EVICTION
from rot_net.protocol.peers.peer import ENDED, State
from rot_net.service.config import FIRST_VERSION, ObserverConfig
from rot_net.service.emulation import Lie
from rot_net.service.reports import Orders, Report, Update
from rot_net.service.traffic import PlotData, TrafficCounter
from rot_net.service.updates import UpdateSender

# A run has stalled when its best duality gap has not halved in this many rounds, nor in the last 2/3 of all.
SUSPICIOUS_ROUNDS = 100
RESEND_AFTER = 2.0  # seconds without a log or a record that should have come


class ByzantineAudit:
    """The search for Byzantine nodes: it calls for records, has them examined, and gathers the evidence."""

    def __init__(self, checker: ReplayChecker | None, ask_again_after: float) -> None:
        self.proof: dict[str, DataEvidence] = {}  # against each service that is accused
        self.awaited: dict[str, float] = {}  # for each record that is due: when it was last asked for
        self._checker = checker
        self._ask_again_after = ask_again_after

    def call_for(self, names: Iterable[str]) -> bool:
        """Ask for these services' records, if they can be checked. Returns whether any is now due."""
        if self._checker and self._checker.method:
            self.awaited |= {name: -inf for name in names if name not in self.proof}
        return bool(self.awaited)

    def should_ask(self, name: str, now: float) -> bool:
        """Whether this service's next orders are to call for its record."""
        if now <= self.awaited.get(name, inf) + self._ask_again_after:
            return False
        self.awaited[name] = now
        return True

    def excuse(self, name: str) -> None:
        self.awaited.pop(name, None)

    def examine(self, name: str, record: Sequence[Event]) -> None:
        if self.awaited.pop(name, None) is not None and name not in self.proof:
            assert self._checker is not None
            if proof := self._checker.examine(name, record):
                self.proof[name] = proof


def stand_ins(reports: Mapping[str, Report]) -> list[StandIn]:
    """The targets that have taken an attacker's step themselves."""
    return [
        StandIn(target=name, attacker=attacker, round=failed_over.round, why=failed_over.why)
        for name, report in reports.items()
        for attacker, failed_over in report.failed_over.items()
    ]


def complaints(reports: Mapping[str, Report]) -> list[LinkEvidence]:
    """What services say of their neighbours. Either end of the link may be the Byzantine one."""
    rows = []
    for name, report in reports.items():
        for one in report.evidence:
            link = [name, one.against]
            rows.append(LinkEvidence(link=link, by=name, round=one.round, what=one.what, relayed=one.relayed))
        for attacker, failed_over in report.failed_over.items():
            if failed_over.why == "wrong":
                what = f"{attacker} sent cuts that do not follow from its terms"
                rows.append(LinkEvidence(link=[name, attacker], by=name, round=failed_over.round, what=what))
    return rows


class Progress:
    """The history of a run, from the verdicts that the roots of the audit's trees report."""

    def __init__(self, minimize: bool) -> None:
        self.history: list[Row] = []
        self._minimize = minimize
        self._has_stalled = False
        self.start_over()

    def start_over(self) -> None:
        """The services negotiate afresh. The history stays."""
        self._newest: dict[str, Verdict] = {}  # of each tree's root
        self._halved_to = inf
        self._halved_in_round = 0

    def forget(self, roots: Iterable[str]) -> None:
        """These services may be roots no longer."""
        for root in roots:
            self._newest.pop(root, None)

    def add(self, root: str, verdict: Verdict, seconds: float) -> Row:
        self._newest[root] = verdict
        row = figures(list(self._newest.values()), self._minimize) | {"seconds": seconds}
        self.history.append(row)
        rounds = int(row["rounds"])
        since = self._halved_in_round
        if verdict.merit < self._halved_to / 2 or rounds < since:
            self._halved_to = verdict.merit
            self._halved_in_round = rounds
        elif rounds - since > max(SUSPICIOUS_ROUNDS, 2 * since):
            self._halved_in_round = rounds
            self._has_stalled = True
        return row

    def take_stall(self) -> bool:
        """True once for each time that the run has stalled."""
        stalled = self._has_stalled
        self._has_stalled = False
        return stalled


def _resend_long_after(config: ObserverConfig) -> float:
    """For a record or an update, whose length grows with the network."""
    return RESEND_AFTER * (1 + len(config.layout.source) / 1e4)


class Observer:
    def __init__(self, config: ObserverConfig, hooks: Hooks, checker: ReplayChecker | None = None) -> None:
        self.hooks = hooks
        self.generation = 0
        self.heard: dict[str, float] = {}
        self.addresses: dict[str, str] = {}
        self.obeys: dict[str, bool] = {}  # for each service that has reported: whether it takes orders
        self._first = config, checker
        self._latest: dict[str, Report] = {}  # whatever run and version it was about
        self._live_faults: defaultdict[str, dict[str, Changes]] = defaultdict(dict)
        self._dismissed = False
        self._begin_run()

    def _begin_run(self) -> None:
        config, checker = self._first
        self.origin: float | None = None  # when the run began
        self.version = FIRST_VERSION
        self.events: list[Row] = list(config.events)
        self._ever_evicted: list[str] = []
        self._live_lies: defaultdict[str, list[Lie]] = defaultdict(list)
        self._traffic = TrafficCounter()
        self._plot_data = PlotData() if config.options.get("record") else None
        self._update_sender: UpdateSender | None = None
        self._begin_version(config, checker)

    def _begin_version(self, config: ObserverConfig, checker: ReplayChecker | None) -> None:
        self.config = config
        self.attackers = {row["name"] for row in config.services if row["role"] == "attacker"}
        receivers = {row["name"] for row in config.services if row["role"] == "target"}
        self.defenders = sorted(
            (name for name in config.neighbours if name not in self.attackers), key=receivers.__contains__
        )
        self.reports: dict[str, Report] = {}
        self.latest_shares: dict[str, Share] = {}
        self.gone: set[str] = set()
        self.down: set[str] = set()  # crashed, though perhaps not for good
        self.evicted = [name for name in self._ever_evicted if name in self.defenders]
        self.cut_short: tuple[Status, str] | None = None
        self._checker = checker
        self._traffic.add_links(config.neighbours)
        self._progress = Progress(config.layout.minimize)
        self._byzantine_audit = ByzantineAudit(checker, _resend_long_after(config))
        self._pending = set(self.defenders) - set(self.evicted)  # those that have not ended and handed in their logs
        self._audit_logs: dict[str, tuple[object, list[Entry]]] = {}  # each with the state that it was sent in
        self._log_asked_at: dict[str, float] = {}
        self._give_up: dict[str, tuple[int, list[str]]] = {}  # see Orders.give_up
        self._examined: object = None  # the state of the run whose ending has been examined
        self._ending: Outcome | None = None

    @property
    def history(self) -> list[Row]:
        return self._progress.history

    @property
    def not_up(self) -> set[str]:
        return self.config.neighbours.keys() - self.reports.keys() - self.gone

    def refusing(self, names: Iterable[str]) -> list[str]:
        """Those of these services that are known to take no orders."""
        return [name for name in names if not self.obeys.get(name, True)]

    # What its operator and its launcher ask of it

    def start(self, now: float) -> None:
        """Give the word to start, unless some service began without it."""
        if self.origin is None:
            self.origin = now

    def again(self) -> None:
        self.generation += 1
        self._begin_run()

    def update(
        self, config: ObserverConfig, checker: ReplayChecker | None, parts: Mapping[str, PartyData], now: float
    ) -> None:
        """Put the next version of the problem in force. `parts` has the data of each of its services."""
        was_spoiled = bool(self._byzantine_audit.proof.keys() - self.attackers - set(self.evicted))
        self._update_sender = UpdateSender(parts, not was_spoiled, _resend_long_after(config))
        self.version += 1
        self.heard |= dict.fromkeys(config.neighbours, now)  # One that joins has had no time to report.
        if self._plot_data:
            self._plot_data.forget_rounds()
        self._begin_version(config, checker)

    def stop(self, cause: tuple[Status, str]) -> None:
        self.cut_short = cause

    def dismiss(self) -> None:
        self._dismissed = True

    def change_link(self, sender: str, receiver: str, changes: Changes) -> None:
        self._live_faults[sender][receiver] = self._live_faults[sender].get(receiver, {}) | changes

    def live_faults(self, name: str) -> dict[str, Changes]:
        return dict(self._live_faults.get(name, {}))

    def order_lie(self, name: str, lie: Lie) -> None:
        self._live_lies[name].append(lie)

    def note_event(self, seconds: float, action: str, text: str) -> None:
        self.events.append({"at": seconds, "action": action, "text": text})

    def crashed(self, name: str, for_good: bool) -> None:
        self.down.add(name)
        self._byzantine_audit.excuse(name)
        if for_good:
            self.gone.add(name)
            self._pending.discard(name)

    def give_up_on_silent(self, before: float) -> None:
        for name in {*self._pending, *self._byzantine_audit.awaited}:
            if self.heard.get(name, self.origin or 0.0) < before:
                self.crashed(name, for_good=True)

    # Reports and orders

    def receive(self, name: str, report: Report, now: float) -> None:
        if report.version == self.version:  # One that will not take an update is given up like one that is silent.
            self.heard[name] = now
        self.obeys[name] = report.obeys
        brief = replace(report, judged=[], latest=None, entries=None, trace=[], record=None, samples=[], bytes_sent=[])
        self._latest[name] = brief
        if report.generation < self.generation:
            return
        if report.generation > self.generation:  # This observer was restarted.
            self.generation = report.generation
            self._begin_run()
        self._traffic.add(name, brief)
        if self.hooks.on_trace:
            for row in report.trace:
                self.hooks.on_trace(row)
        if report.version == self.version and name in self.config.neighbours:
            self._take(name, report, brief, now)

    def _take(self, name: str, report: Report, brief: Report, now: float) -> None:
        """A report on the version that is in force. Only the `brief` of it is kept."""
        before = self.reports.get(name)
        self.reports[name] = brief
        if self._plot_data:
            self._plot_data.add(report)
        self.gone.discard(name)
        self.down.discard(name)
        self.addresses[name] = report.address
        if report.state == State.NEGOTIATING and name not in self.attackers:
            self.start(now - report.seconds)
        if report.record is not None:
            self._byzantine_audit.examine(name, report.record)
        if name not in self.attackers and name not in self.evicted:
            self._note_ending(name, report)
            self._note_progress(name, report, before)

    def _knows_of_evictions(self, report: Report) -> bool:
        return report.epoch >= len(self.evicted) * EPOCHS_PER_EVICTION

    def _note_ending(self, name: str, report: Report) -> None:
        state = report.incarnation, report.epoch, report.state
        if report.entries is not None:
            self._audit_logs[name] = state, report.entries
        has_log = name in self._audit_logs and self._audit_logs[name][0] == state
        must_replan = name in self._give_up and self._give_up[name][0] == report.epoch
        must_go_on = must_replan or not self._knows_of_evictions(report)
        if report.state in ENDED and has_log and (self.cut_short or not must_go_on):
            self._pending.discard(name)
        else:
            self._pending.add(name)

    def _note_progress(self, name: str, report: Report, before: Report | None) -> None:
        if before and before.epoch != report.epoch:
            self._progress.forget([name, *report.silent])
        if self._knows_of_evictions(report):
            for seconds, verdict in report.judged:
                self.hooks.on_audit(self._progress.add(name, verdict, seconds))
        if report.latest:
            self.latest_shares[name] = report.latest.share
            if self.hooks.on_share:
                self.hooks.on_share(report.latest)

    def _should_ask_for_log(self, name: str, now: float) -> bool:
        is_missing = name in self._pending and name in self.reports and self.reports[name].state in ENDED
        if not is_missing or now <= self._log_asked_at.get(name, 0) + RESEND_AFTER:
            return False
        self._log_asked_at[name] = now
        return True

    def update_for(self, name: str) -> Update | None:
        """The service's part of the version that is in force. It has the first already."""
        return self._update_sender.update_for(name) if self._update_sender else None

    def _update_due(self, name: str, now: float) -> Update | None:
        latest = self._latest.get(name)
        if (
            not self._update_sender
            or not latest
            or (latest.generation, latest.version) == (self.generation, self.version)
        ):
            return None
        return self._update_sender.due(name, latest, now)

    def orders(self, name: str, now: float) -> Orders:
        neighbours = self.config.neighbours.get(name, ())
        return Orders(
            generation=self.generation,
            seconds=None if self.origin is None else now - self.origin,
            stop=self.cut_short is not None,
            resend=self._should_ask_for_log(name, now),
            dismiss=self._dismissed,
            addresses={peer: self.addresses[peer] for peer in neighbours if self.addresses.get(peer)},
            faults=self.live_faults(name),
            lies=list(self._live_lies.get(name, ())),
            show_record=self._byzantine_audit.should_ask(name, now),
            evicted=list(self.evicted),
            give_up=self._give_up.get(name),
            version=self.version,
            update=self._update_due(name, now),
        )

    # Steering

    def advance(self) -> bool:
        """Act on what has been reported. Returns whether there are new orders."""
        if self._byzantine_audit.awaited:
            return False
        byzantine = [
            name for name in self._byzantine_audit.proof if name not in self.attackers and name not in self.evicted
        ]
        if byzantine and not self.cut_short:
            self._evict_or_stop(byzantine)
            return True
        has_stalled = self._progress.take_stall() and not self.cut_short
        if has_stalled and (self._stop_if_no_plan() or self._ask_for_records(self.defenders)):
            return True
        return self._all_ended() and (self._order_replans() or self._examine_ending())

    def _evict_or_stop(self, byzantine: list[str]) -> None:
        """Evict these Byzantine nodes, if the others may replan and all of them take orders."""
        rest = set(self.defenders) - {*self.evicted, *byzantine}
        if self.config.settings.on_lost != "replan" or not rest or self.refusing(rest):
            self.stop((Status.DISPUTED, " ".join(f"{self._byzantine_audit.proof[name].what}." for name in byzantine)))
            return
        self.evicted += byzantine
        self._ever_evicted += byzantine
        self._pending = rest - self.gone
        self._audit_logs = {}
        self._progress.start_over()
        self._stop_if_no_plan()

    def _ask_for_records(self, names: list[str]) -> bool:
        able = [name for name in names if name in self.reports and name not in self.down and self.obeys[name]]
        return self._byzantine_audit.call_for(able)

    def _stop_if_no_plan(self) -> bool:
        """The services can take thousands of rounds to find out that their minimums are out of reach."""
        settings = self.config.settings
        if self._checker and settings.on_lost == "replan":
            gathered = self._gather(absent=self.gone - self.attackers - set(self.evicted))
            game = self._checker.game
            if gathered.agrees_on_losses and (
                refusal := why_no_plan(game, self.config.services, gathered.losses(), settings.tol)
            ):
                self.stop((Status.INFEASIBLE, refusal))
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

    def _examine_ending(self) -> bool:
        """Conclude, once for each way that the run ends. Returns whether that leaves records to call for."""
        state = [(one.incarnation, one.epoch) for name, one in self.reports.items() if name not in self.attackers]
        if state == self._examined:
            return False
        self._examined = state
        self._ending = self._conclude()
        suspects = [
            row.attacker for row in stand_ins(self.reports) if row.why == "wrong" and row.attacker in self.attackers
        ]
        if self._ending.status not in (Status.SOLVED, Status.ROUNDED, Status.INTERRUPTED) and not self.cut_short:
            suspects += self.defenders
        if not self._ask_for_records(suspects):
            return False
        self._ending = None
        return True

    # The outcome

    @property
    def done(self) -> bool:
        """Call `advance` first."""
        return not self._byzantine_audit.awaited and self._all_ended()

    def _all_ended(self) -> bool:
        """Whether every defender has ended, and no two neighbours finished different epochs."""
        if self.cut_short:
            return self._pending <= self.down
        if self._pending:
            return False
        left_out = self.gone | self.down | self.attackers | set(self.evicted)
        finished = {
            name: report
            for name, report in self.reports.items()
            if report.state == State.FINISHED and name not in left_out
        }
        return finished_alike(finished, self.config.neighbours)

    def link_rows(self) -> list[Row]:
        return self._traffic.link_rows()

    def details(self) -> Row:
        """The fields of an outcome that exist while it still runs."""
        links = self.link_rows()
        return {
            "options": self.config.options,
            "history": self.history,
            "messages": self._traffic.message_counts(links),
            "links": links,
            "services": self.config.services,
            "events": self.events,
            "attacked": self.config.attacked,
            "accused": sorted(self._byzantine_audit.proof),
            "evidence": [*self._byzantine_audit.proof.values(), *complaints(self.reports)],
            "stood_in": stand_ins(self.reports),
        }

    def _absent(self) -> set[str]:
        """The sources and targets that never gave a last report."""
        absent = {name for name in self.defenders if name in self.gone or name in self._pending}
        finished = {name for name, report in self.reports.items() if report.state == State.FINISHED}
        return absent - set(self.evicted) - (finished - self._pending)

    def _gather(self, absent: set[str]) -> CollectedReports:
        reports = {name: report for name, report in self.reports.items() if name not in self.attackers}
        neighbours = {
            name: [peer for peer in self.config.neighbours[name] if peer not in self.attackers]
            for name in self.defenders
        }
        logs = {name: entries for name, (_, entries) in self._audit_logs.items()}
        made_to_lie = {
            *(self._live_lies.keys() & self.config.neighbours.keys()),
            *(name for name, report in reports.items() if report.lied),
        }
        return CollectedReports(
            reports, logs, neighbours, absent, self.down, self.evicted, self.cut_short, sorted(made_to_lie)
        )

    def _conclude(self) -> Outcome:
        game = self._checker.game if self._checker else None
        return conclude(self._gather(self._absent()), self.details(), self.config.layout, self.config.settings, game)

    def outcome(self) -> Outcome:
        if self._ending is None or self._ending.status != Status.SOLVED or not self.done:
            outcome = self._conclude()
        else:
            outcome = replace(self._ending, **self.details())
        return self._plot_data.added_to(outcome) if self._plot_data else outcome
