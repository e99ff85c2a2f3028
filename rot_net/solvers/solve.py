"""`solve`: the answer with no network, by whichever method is asked for or suits best. It is verified either way."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np

from rot_net.audit.bracket import Answer, Bracket
from rot_net.audit.iterates import Recorder, gather, most_rounds_recorded
from rot_net.audit.model_bracket import verifier_for
from rot_net.audit.records import AuditRow
from rot_net.audit.result import INTERRUPTED, Outcome, Row, Status, assemble, conclusion, figures, outcome_of, timed_out
from rot_net.audit.tally import Verdict
from rot_net.audit.verify import answer_of, breaches
from rot_net.hooks import Hooks
from rot_net.jit import Floats, announcing, numba_failure
from rot_net.methods.interface import Method
from rot_net.methods.plugin import Plugin
from rot_net.methods.registry import DEFAULT, Choice, check_method, find_method, parameters_of
from rot_net.model.errors import InputError
from rot_net.model.features import Feature, features_of, require_support
from rot_net.model.game import Game
from rot_net.model.node_data import COMPILE_FROM, NodeData, PartyData
from rot_net.model.owners import owners_of, partition_by_owner
from rot_net.model.settings import Settings
from rot_net.model.split import LocalProblems, fewest_services, split
from rot_net.model.start import Start, with_start
from rot_net.protocol.negotiation.audit_log import best_plans, last_plans, parts_of
from rot_net.protocol.negotiation.direct import negotiate_directly, warm_up
from rot_net.solvers import conic, exact
from rot_net.solvers.cost_model import CostModel, newton_step, splitting_round
from rot_net.solvers.newton import stages
from rot_net.solvers.warm_start import check_takes_start

CENTRAL = ("auto", "conic")
PATIENT_ROUNDS = 3000  # `auto` tries another method if the duality gap has not halved in so many rounds
TOO_SLOW = (Status.NOT_CONVERGED, f"It was stopped to try a quicker method. Try --method {DEFAULT}.")
NOT_PASSED = (Status.NOT_CONVERGED, "The central solver's answer did not pass the audit. Try --method splitting.")
Way = Callable[[], Outcome]


def _top_up(plan: Floats, data: NodeData, lack: Floats, other: NodeData) -> None:
    """A solver's rounding can miss all of a tiny minimum. The node's largest partner makes it up."""
    edges = np.flatnonzero((lack > 0)[data.node])
    room = other.high[other.node[edges]]
    best = np.zeros(len(lack))
    np.maximum.at(best, data.node[edges], room)
    edges = edges[(room == best[data.node[edges]]) & (lack[data.node[edges]] <= 1e-12 * np.minimum(room, plan.sum()))]
    edges = edges[np.unique(data.node[edges], return_index=True)[1]]
    plan[edges] += lack[data.node[edges]]


def _feasible_plan(parties: LocalProblems, raw: Floats) -> Floats:
    capacity = parties.game.capacity
    if parties.game.floor is not None:
        raw = np.maximum(raw, parties.game.floor)
    used = np.flatnonzero(raw > 0)
    amounts = raw[used] if capacity is None else np.minimum(raw[used], capacity[used])
    for problem in (parties.sources, parties.targets):
        node = problem.data.node[used]
        # A sum that is over only by its own rounding stays, so that integer amounts stay integer.
        if (problem.totals(node, amounts) > problem.data.high * (1 + 1e-13)).any():
            amounts = problem.scaled_to_fit(node, amounts)
    plan = np.zeros(len(raw))
    plan[used] = amounts
    for problem, other in ((parties.sources, parties.targets), (parties.targets, parties.sources)):
        data = problem.data
        lack = data.low - problem.totals(data.node[used], amounts) if data.low.any() else data.low
        if (lack > 1e-9 * data.low).any():
            _top_up(plan, data, np.where(lack > 1e-9 * data.low, lack, 0.0), other.data)
    return plan


def allowed(parties: LocalProblems, answer: Answer) -> Answer:
    """Make a central solver's answer one that the audit can judge: within every max, and within the attack's budget."""
    cuts = np.zeros(len(answer.plan))
    if parties.attacker:
        edges = parties.attacker.data.edges
        cuts[edges] = parties.attacker.scaled_to_fit(answer.cuts[edges])
    return answer._replace(plan=_feasible_plan(parties, answer.plan), cuts=cuts)


class RoundOptions(NamedTuple):
    """What only a method that works in rounds can honour."""

    start: Start | None = None
    record: bool = False


class _Solver:
    def __init__(
        self, game: Game, settings: Settings, timeout: float | None, hooks: Hooks, extras: RoundOptions
    ) -> None:
        self.extras = extras
        self.game = game
        self.features = features_of(game)
        self.verifier = verifier_for(game)
        self.settings = settings
        self.timeout = timeout
        self.hooks = hooks
        self.history: list[AuditRow] = []
        self.costs = CostModel(game)
        self.gives_way = False  # The method that is running has spent its budget.
        self.started = perf_counter()

    def cut_short(self) -> tuple[Status, str] | None:
        if self.hooks.cancel.is_set():
            return INTERRUPTED
        if self.timeout is not None and perf_counter() - self.started > self.timeout:
            return timed_out(self.timeout)
        return None

    def must_stop(self) -> bool:
        return self.gives_way or bool(self.cut_short())

    def record(self, verdict: Verdict) -> None:
        self.history.append(AuditRow(**figures([verdict], self.game.minimize), seconds=perf_counter() - self.started))
        self.hooks.on_audit(self.history[-1])

    def stamped(self, found: Outcome, method: str) -> Outcome:
        rounds = self.history[-1]["rounds"] if self.history else 0
        options = {"method": method, "tol": self.settings.tol}
        return replace(
            found, history=self.history, rounds=rounds, seconds=perf_counter() - self.started, options=options
        )

    def negotiate(self, method: Plugin[Method], impatient: bool = False, budgeted: bool = False) -> Outcome:
        """An `impatient` one stalls sooner. A `budgeted` one ends once the conic method would have been quicker."""
        check_method(method, self.settings, self.features)
        if self.extras.start:
            check_takes_start(method)
        sides = [] if self.game.models else split(self.game)[:2]
        parts = [PartyData(side) for side in sides]
        more: Row = {}
        if self.game.shortage or self.game.models:
            game = replace(self.game, owners=self.game.owners if self.game.models else None, whole=False)
            parts = partition_by_owner(game, owners_of(game, fewest_services(game.without_attack())))
            more["node_prices"] = None
        parts = [with_start(data, self.extras.start) for data in parts]
        recorder = Recorder(most_rounds_recorded(self.game.edge_count)) if self.extras.record else None
        before = perf_counter()
        warm_up(parts, self.hooks.on_note)
        self.started += perf_counter() - before
        kind = type("Impatient", (method.kind,), {"stall_rounds": PATIENT_ROUNDS}) if impatient else method.kind
        spent = self.costs.spent
        each_round = splitting_round(sides) if budgeted else 0.0

        def audited(verdict: Verdict) -> None:
            self.record(verdict)
            self.costs.spent = spent + verdict.rounds * each_round
            # The last verdict must still reach both sides.
            self.gives_way = budgeted and not verdict.final and self.costs.is_spent()

        finals, logs = negotiate_directly(parts, kind, self.settings, audited, self.must_stop, recorder)
        ending: tuple[Status, str | None]
        if finals is None:
            ending = self.cut_short() or (TOO_SLOW if self.gives_way else INTERRUPTED)
        elif isinstance(finals, str):
            ending = (Status.FAILED, finals)
        else:
            ending = conclusion(finals, self.settings, method.kind.advice)
        found = assemble(self.game.layout, *ending, *parts_of(best_plans(logs)), **more)
        found = self.stamped(found.with_last(*parts_of(last_plans(logs))), method.name)
        if recorder:
            found = replace(found, iterates=gather(recorder.take(), found.layout, found.rounds))
        del sides, parts, logs
        if found.status == Status.SOLVED and (failures := self.verifier.verify(self.game, found).failures):
            return replace(
                found, status=Status.NOT_CONVERGED, reason=f"The result does not pass verification: {failures[0]}."
            )
        return found

    def central(self, answers: Iterator[tuple[str, Answer]], parties: LocalProblems) -> Outcome:
        """Take a central solver's answers until one passes the audit. `verify` makes the same checks."""
        game = self.game
        tol = self.settings.tol
        bracket = Bracket(game)
        best: tuple[Verdict, Answer, str] | None = None
        for name, raw in answers:
            answer = allowed(parties, raw)
            verdict = bracket.judge(answer)._replace(rounds=raw.rounds)
            if best is None or verdict.merit < best[0].merit:
                best = verdict, answer, name
                self.record(verdict)
            if best[0].merit <= tol or self.cut_short():
                break
        failed = self.cut_short() or NOT_PASSED
        if best is None:
            return self.stamped(assemble(game.layout, *failed), "simplex")
        verdict, answer, name = best
        passed = verdict.merit <= tol and not breaches(game, answer.plan, 1e-9, tol)
        status, reason = (Status.SOLVED, None) if passed else failed
        shifts = answer.cuts if game.minimize else 0.0 - answer.cuts
        columns = answer.plan, answer.prices, shifts, np.zeros(game.edge_count)
        audited = figures([verdict], game.minimize)
        return self.stamped(
            outcome_of(game.layout, (status, reason), columns, node_prices=answer.hints, **audited), name
        )

    def pooled_models(self) -> Outcome:
        from rot_net.solvers.pooled_models import attempts

        found = assemble(self.game.layout, *NOT_PASSED)
        for attempt in attempts(self.game, self.settings.tol):
            attempt = self.stamped(attempt, "conic")
            bracket = self.verifier.bracket(self.game, attempt)
            verdict = bracket.judge(answer_of(bracket.game, attempt)[0])
            self.record(verdict)
            found = replace(attempt, **figures([verdict], self.game.minimize))
            if verdict.merit <= self.settings.tol and self.verifier.verify(self.game, found):
                return self.stamped(found, "conic")
            if self.cut_short():
                break
        status, reason = self.cut_short() or NOT_PASSED
        return self.stamped(replace(found, status=status, reason=reason), "conic")

    def simplex(self) -> Outcome:
        return self.central(exact.answers(self.game, self.hooks.on_note), LocalProblems(self.game))

    def newton(self, budgeted: bool = False) -> Outcome:
        def stop() -> bool:  # It is asked once a step.
            self.costs.spent += newton_step(self.game)
            self.gives_way = budgeted and self.costs.is_spent()
            return self.must_stop()

        before = perf_counter()
        with announcing(self.hooks.on_note):
            stages.rehearse()
            self.started += perf_counter() - before
            parties = LocalProblems(self.game)
            answers = stages.answers(parties, self.settings.tol, stop)
            return self.central((("newton", answer) for answer in answers), parties)

    @property
    def needs_rounds(self) -> bool:
        return self.extras.start is not None or self.extras.record or self.settings.audit_every is not None

    def conic(self) -> Outcome:
        if self.needs_rounds:
            raise InputError(f"the conic method takes no --start, --record or --audit-every. Use --method {DEFAULT}.")
        if self.game.models:
            return self.pooled_models()
        require_support("the conic method", conic.SUPPORTS, self.features, f"Use --method {DEFAULT}.")
        solver = partial(conic.clarabel_answer, rounds=self.settings.max_rounds, stop=lambda: bool(self.cut_short()))
        answers = conic.attempts(self.game, self.settings.tol, solver)
        return self.central((("conic", answer) for answer in answers), LocalProblems(self.game))

    def _ways(self) -> Iterator[Way]:
        """The solvers that support the game, with the quickest first. Each is chosen once the last has failed."""
        game = self.game
        costs = self.costs
        splitting = partial(self.negotiate, find_method(DEFAULT))
        asks_for_rounds = self.settings.max_rounds is not None or self.settings.eta is not None
        if asks_for_rounds or self.needs_rounds or not self.features <= conic.SUPPORTS | {Feature.MODELS}:
            yield splitting
            return
        if game.shortage or game.models:
            yield self.conic
            yield splitting
            return
        simplex_applies = exact.applies(game)
        # The simplex cannot be cut short, so with a timeout only a small problem starts with it.
        brief = self.timeout is None or game.edge_count < exact.BRIEF
        simplex_first = simplex_applies and brief and exact.is_quickest(game)
        conic_first = costs.conic_beats_simplex() if simplex_first else costs.conic_beats_loading_numba()
        if conic_first:
            yield self.conic
        if simplex_first:
            yield self.simplex
        elif not costs.has_long_route and stages.suits(game):  # Its prices travel one hub a step.
            yield partial(self.newton, budgeted=not conic_first)
        simplex: list[Way] = [self.simplex] if simplex_applies and not simplex_first else []
        impatient: Way = partial(splitting, impatient=True)
        if conic_first:
            yield from [impatient, *simplex]
        elif costs.is_spent() or costs.conic_beats_splitting() or (not simplex_applies and self._lacks_numba()):
            yield from [self.conic, *simplex, impatient]
        else:
            yield partial(splitting, impatient=True, budgeted=True)
            # If it was stopped, the splitting has not had its full chance.
            yield from [self.conic, *simplex, impatient] if costs.is_spent() else [*simplex, self.conic]

    def _lacks_numba(self) -> bool:
        failure = self.game.edge_count >= COMPILE_FROM and numba_failure()
        if failure:
            self.hooks.on_note(f"Warning: Numba cannot be loaded ({failure}), so the slower conic solver takes over.")
        return bool(failure)

    def auto(self) -> Outcome:
        """The quickest solver first, and another if it stalls or is slow."""
        tried: list[Outcome] = []
        for way in self._ways():
            if tried:
                fault = "is slow here" if self.gives_way else "stalled"
                self.hooks.on_note(f"The {tried[-1].options['method']} method {fault}. Trying another.")
            self.gives_way = False
            tried.append(way())
            if tried[-1].status != Status.NOT_CONVERGED or self.cut_short():
                break
        best = min(tried, key=lambda one: (one.status != Status.SOLVED, max(one.gap or 1.0, one.violation or 0.0)))
        if best.status == Status.NOT_CONVERGED and (ending := self.cut_short()):  # An earlier method came nearest.
            return replace(best, status=ending[0], reason=ending[1])
        return best


def solve_method(choice: Choice) -> str | Plugin[Method]:
    return choice if isinstance(choice, str) and choice in CENTRAL else find_method(choice, CENTRAL)


def solve_feasible(
    game: Game,
    method: str | Plugin[Method],
    settings: Settings,
    timeout: float | None,
    hooks: Hooks,
    extras: RoundOptions | None = None,
) -> Outcome:
    solver = _Solver(game, settings, timeout, hooks, extras or RoundOptions())
    if isinstance(method, Plugin):
        return solver.negotiate(method)
    parameters_of(Method, settings.parameters)  # The central solvers have none.
    return solver.conic() if method == "conic" else solver.auto()
