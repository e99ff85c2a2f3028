"""The central reference: the whole game as one conic program, for an interior-point solver.

Each party writes its own part: see `LocalProblem.add_to` and `UncertaintySet.add_to`.
"""

from collections.abc import Callable, Iterator

import numpy as np

from rot_net.audit.bracket import Answer
from rot_net.jit import Floats, Ints
from rot_net.model import shapes
from rot_net.model.cones import ConicForm, ConicProgram, Constraint, Term
from rot_net.model.features import GENERAL, Feature
from rot_net.model.game import Game
from rot_net.model.local_problem import ConicRows
from rot_net.model.split import LocalProblems

SUPPORTS = GENERAL - {Feature.THRESHOLD_ATTACK}


def _edges_form(game: Game) -> ConicForm:
    """A program that has only the amounts and their bounds."""
    curved = game.sources.shape is not None or game.targets.shape is not None
    worth = np.abs(game.sources.utility) + np.abs(game.targets.utility)
    for side in (game.sources, game.targets):
        if curves := side.node_curves:
            worth += curves.magnitude[side.node]
    form = ConicForm(
        game.edge_count,
        amount_unit=1.0 if curved else float(np.median(game.size)),
        utility_unit=float(np.quantile(worth[worth > 0], 0.25)) if worth.any() else 1.0,
    )
    edges = np.arange(game.edge_count)
    floor = np.zeros(len(edges)) if game.floor is None else -game.floor / form.amount_unit
    form.require("nonnegative", [Term(edges, edges, 1.0)], floor)
    if game.capacity is not None:
        capped = np.flatnonzero(game.capacity <= game.size)
        form.require(
            "nonnegative", [Term(np.arange(len(capped)), capped, -1.0)], game.capacity[capped] / form.amount_unit
        )
    return form


class Program(ConicProgram):
    """That of a whole game."""

    def __init__(self, game: Game) -> None:
        parties = LocalProblems(game)
        self.game = game
        self._form = _edges_form(game)
        amounts = np.arange(game.edge_count)
        self._sources = parties.sources.add_to(self._form, amounts)
        self._targets = parties.targets.add_to(self._form, amounts)
        self._attack: tuple[Constraint, Ints] | None = None  # The multipliers of these rows perturb these edges.
        if attacker := parties.attacker:
            edges = attacker.data.edges
            constraint, order = attacker.add_to(self._form, self._targets.curve_columns[edges])
            self._attack = (constraint, edges[order])
        super().__init__(self._form)

    def _multipliers(self, side: ConicRows, duals: Floats) -> Floats:
        """Per node."""
        multipliers = np.zeros(len(side.bounds[0].nodes))
        for bound in side.bounds:
            multipliers[bound.nodes] += bound.sign * duals[self.rows[bound.constraint]]
        return multipliers

    def _sources_marginals(self, duals: Floats) -> Floats:
        """A source's marginal utility on a curved edge is in the multipliers of its hypograph."""
        sources = self.game.sources
        if sources.shape is None:
            return sources.utility
        marginal = np.where(sources.shape == shapes.LINEAR, sources.utility, 0.0)
        for hypograph in self._sources.hypographs:
            rows = self.rows[hypograph]
            marginal -= np.asarray(self.A[rows, : self.game.edge_count].T @ duals[rows], np.float64)
        return marginal

    def answer(self, x: Floats, duals: Floats, rounds: int) -> Answer:
        """Read a solver's primal and dual solution."""
        game = self.game
        plan = np.nan_to_num(x[: game.edge_count], posinf=0, neginf=0) * self._form.amount_unit
        duals = np.nan_to_num(duals, posinf=0, neginf=0) * self._form.utility_unit
        source_multipliers = self._multipliers(self._sources, duals)
        prices = source_multipliers[game.sources.node] - self._sources_marginals(duals)
        cuts = np.zeros(game.edge_count)
        if self._attack:
            constraint, edges = self._attack
            cuts[edges] = duals[self.rows[constraint]]
        return Answer(plan, prices, cuts, None, (source_multipliers, self._multipliers(self._targets, duals)), rounds)


def clarabel_answer(game: Game, tol: float, rounds: int | None = None, stop: Callable[[], bool] = bool) -> Answer:
    program = Program(game)
    solver = program.clarabel(tol, max_iter=min(rounds or 200, 10_000))
    solver.set_termination_callback(lambda _: stop())
    found = solver.solve()
    return program.answer(np.array(found.x), np.array(found.z), found.iterations)


def _widened(answer: Answer, game: Game, kept: Ints) -> Answer:
    """An answer on some edges, as one on all of them."""
    plan = np.zeros(game.edge_count)
    cuts = np.zeros(game.edge_count)
    assert answer.hints is not None
    prices = answer.hints[0][game.sources.node] - game.sources.utility
    plan[kept] = answer.plan
    cuts[kept] = answer.cuts
    prices[kept] = answer.prices
    return answer._replace(plan=plan, cuts=cuts, prices=prices)


def attempts(game: Game, tol: float, solver: Callable[[Game, float], Answer]) -> Iterator[Answer]:
    """Answers, each more careful than the last. Take them until one is good enough.

    An interior point leaves a little on every edge, which a cost of 1e9 turns into a wrong value. So that
    dust is swept, and later attempts leave out the edges that the last one found hopeless.
    """
    kept = np.arange(game.edge_count, dtype=np.int32)
    for accuracy in (min(tol / 100, 1e-6), 1e-10, 1e-12, 1e-13):
        answer = _widened(solver(game.on(kept), accuracy), game, kept)
        swept = np.where(answer.plan < tol / 10 * game.size, 0.0, answer.plan)
        yield answer._replace(plan=swept)
        yield answer
        worth = game.sources.utility + game.targets.utility
        used = answer.plan > 1e-4 * game.size
        typical = max(np.abs(worth[used]).max(initial=0.0), worth.max(initial=0.0))
        if game.floor is not None:
            used |= game.floor > 0
        if (used.any() or typical > 0) and not (game.has_node_curves or game.shortage):  # Those can repay any cost.
            kept = np.flatnonzero(used | (worth >= -1e3 * typical)).astype(np.int32)
