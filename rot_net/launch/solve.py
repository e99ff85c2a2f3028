"""`solve`: the answer with no network, by whichever method is asked for or suits best."""

from dataclasses import replace
from functools import partial
from time import perf_counter

from rot_net.audit.central import Auditor
from rot_net.audit.result import INTERRUPTED, Outcome, Row, Status, assemble, conclusion, figures, timed_out
from rot_net.audit.tally import Verdict
from rot_net.methods.registry import check_method
from rot_net.methods.splitting.steps import Share
from rot_net.model.errors import InputError, unknown
from rot_net.model.game import Game
from rot_net.model.settings import Settings
from rot_net.model.split import split
from rot_net.protocol.audit_log import best_plans
from rot_net.protocol.direct import negotiate_directly, warm_up
from rot_net.service.hooks import Hooks
from rot_net.solvers import exact

METHODS = ("auto", "splitting", "conic", "paper")


class _Solver:
    def __init__(self, game: Game, settings: Settings, timeout: float | None, hooks: Hooks) -> None:
        self.game, self.settings, self.timeout, self.hooks = game, settings, timeout, hooks
        self.history: list[Row] = []
        self.started = perf_counter()

    def cut_short(self) -> tuple[Status, str] | None:
        if self.hooks.cancel.is_set():
            return INTERRUPTED
        if self.timeout is not None and perf_counter() - self.started > self.timeout:
            return timed_out(self.timeout)
        return None

    def record(self, verdict: Verdict) -> None:
        self.history.append(figures([verdict], self.game.minimize) | {"seconds": perf_counter() - self.started})
        self.hooks.on_audit(self.history[-1])

    def outcome(
        self, method: str, ending: tuple[Status, str | None], shares: list[Share], verdicts: list[Verdict]
    ) -> Outcome:
        found = assemble(self.game.layout, *ending, shares, verdicts, history=self.history)
        rounds = self.history[-1]["rounds"] if self.history else 0
        options = {"method": method, "tol": self.settings.tol}
        return replace(found, rounds=rounds, seconds=perf_counter() - self.started, options=options)

    def negotiate(self) -> Outcome:
        parts = split(self.game)
        splitting = perf_counter() - self.started
        warm_up(parts)
        self.started = perf_counter() - splitting
        finals, audit_logs = negotiate_directly(parts, self.settings, self.record, lambda: bool(self.cut_short()))
        ending = conclusion(finals, self.settings) if finals else self.cut_short() or INTERRUPTED
        plans = best_plans(audit_logs)
        shares = [share for _, held in plans for share in held.values()]
        return self.outcome(self.settings.method, ending, shares, [verdict for verdict, _ in plans])

    def simplex(self) -> Outcome | None:
        verdict, share = Auditor(self.game).judge(exact.simplex_answer(self.game))
        if verdict.merit > self.settings.tol:
            return None
        self.hooks.on_note("No attacker: handed over to POT's exact network simplex, and audited its answer.")
        self.record(verdict)
        return self.outcome("simplex", (Status.SOLVED, None), [share], [verdict])

    def conic(self) -> Outcome:
        from rot_net.solvers.conic import attempts, clarabel_answer

        solver = partial(clarabel_answer, rounds=self.settings.max_rounds, stop=lambda: bool(self.cut_short()))
        best = None
        for attempt in attempts(self.game, self.settings.tol, solver):
            if best is None or attempt[0].merit < best[0].merit:
                best = attempt
                self.record(best[0])
            if best[0].merit <= self.settings.tol:
                return self.outcome("conic", (Status.SOLVED, None), [best[1]], [best[0]])
            if self.cut_short():
                break
        assert best is not None
        failed = Status.NOT_CONVERGED, "The conic solver's answer did not pass the audit. Try --method splitting."
        return self.outcome("conic", self.cut_short() or failed, [best[1]], [best[0]])


def check_solve_method(method: str) -> str:
    """The negotiating method that stands behind this choice."""
    if method not in METHODS:
        raise InputError(unknown("method", method, METHODS))
    return "paper" if method == "paper" else "splitting"


def solve_feasible(game: Game, method: str, settings: Settings, timeout: float | None, hooks: Hooks) -> Outcome:
    check_method("splitting" if method == "auto" else method, game.lowers_thresholds)
    solver = _Solver(game, settings, timeout, hooks)
    if method == "conic":
        return solver.conic()
    # The simplex cannot be cut short, and has no rounds or η.
    unhurried = timeout is None and settings.max_rounds is None and settings.eta is None
    return (solver.simplex() if method == "auto" and unhurried and exact.suits(game) else None) or solver.negotiate()
