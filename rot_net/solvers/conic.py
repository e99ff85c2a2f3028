"""The central reference: the whole game as one conic program. It shares no numerics with the splitting.

    max over A of u·m  =  min over s ≥ 0 of √κ·‖(m − s)₊‖ + L·s,   with m = φ(π) − c

so the planner's max-min is a maximisation over π, s, y ≥ m − s and r ≥ ‖y‖. A curved utility gets a
variable h ≤ φ(π). The attack is the multiplier of y ≥ m − s.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rot_net.audit.bracket import Answer
from rot_net.model import shapes
from rot_net.model.features import Feature
from rot_net.model.game import Game, Side
from rot_net.model.jit import Floats, Ints

SUPPORTS = frozenset({Feature.MINIMUMS, Feature.CAPACITIES, Feature.UTILITY_CURVES, Feature.ATTACK})
CONE_ORDER = ("zero", "nonnegative", "second_order", "exponential")  # as SCS requires


@dataclass(frozen=True)
class _Block:
    """Rows such that Σ coefficient·x[column] + constant lies in a cone."""

    cone: str
    terms: list[tuple[Any, Any, Any]]  # rows, columns, coefficients
    constant: Floats


class Program:
    """Minimise q·x subject to b − A·x in the cones. Amounts and utilities are scaled to about 1."""

    def __init__(self, game: Game) -> None:
        self.game = game
        curved = game.sources.shape is not None or game.targets.shape is not None
        self._amount = 1.0 if curved else float(np.median(game.size))
        worth = np.abs(game.sources.utility) + np.abs(game.targets.utility)
        self._money = float(np.quantile(worth[worth > 0], 0.25)) if worth.any() else 1.0
        self._costs: list[Floats] = []
        self._blocks: dict[str, _Block] = {}
        self.second_order: list[int] = []
        edges = np.arange(game.edge_count)
        self._variables(np.zeros(game.edge_count))
        self._add("amount", "nonnegative", [(edges, edges, 1.0)], np.zeros(game.edge_count))
        if game.capacity is not None:
            capped = np.flatnonzero(game.capacity <= game.size)
            rows = np.arange(len(capped))
            self._add("capacity", "nonnegative", [(rows, capped, -1.0)], game.capacity[capped] / self._amount)
        self._bounds: dict[str, tuple[Any, float]] = {}
        self._add_side("source", game.sources)
        self._add_attack(self._add_side("target", game.targets))
        self._assemble()

    def _variables(self, cost: Floats) -> Any:
        first = sum(map(len, self._costs))
        self._costs.append(cost)
        return first + np.arange(len(cost))

    def _add(self, name: str, cone: str, terms: list[tuple[Any, Any, Any]], constant: Floats) -> None:
        self._blocks[name] = _Block(cone, terms, constant)

    def _add_side(self, role: str, side: Side) -> Any:
        """Add a side's bounds and utilities. Returns, per edge, the variable that holds φ(π)."""
        # A max that no best plan comes near would only spoil the conditioning.
        reach = np.bincount(side.node, self.game.size, len(side.names))
        high = np.minimum(side.high, 2 * np.maximum(reach, side.low))
        fixed = side.low == high
        linked = reach > 0
        for name, cone, chosen, sign, bound in (
            ("fixed", "zero", fixed, -1.0, high),
            ("max", "nonnegative", ~fixed, -1.0, high),
            ("min", "nonnegative", ~fixed & (side.low > 0), 1.0, side.low),
        ):
            chosen = chosen & linked
            edges = np.flatnonzero(chosen[side.node])
            rows = (np.cumsum(chosen) - 1)[side.node[edges]]
            self._add(f"{role} {name}", cone, [(rows, edges, sign)], -sign * bound[chosen] / self._amount)
            self._bounds[f"{role} {name}"] = chosen, -sign
        felt = np.arange(len(side.node))
        shape = np.zeros(len(felt)) if side.shape is None else side.shape
        self._costs[0] -= np.where(shape == shapes.LINEAR, side.utility, 0.0) / self._money
        for code, (cone, pattern) in shapes.HYPOGRAPHS.items():
            edges = np.flatnonzero(shape == code)
            if side.threshold is None or not len(edges):
                continue
            felt[edges] = self._variables(-side.utility[edges] / self._money)
            terms = []
            constant = np.zeros((len(edges), len(pattern)))
            for offset, (of_height, of_amount, of_threshold, plain) in enumerate(pattern):
                rows = len(pattern) * np.arange(len(edges)) + offset
                terms += [(rows, felt[edges], of_height), (rows, edges, of_amount)]
                constant[:, offset] = of_threshold * side.threshold[edges] + plain
            self._add(f"{role} shape {code}", cone, terms, constant.ravel())
        return felt

    def _add_attack(self, felt: Any) -> None:
        game = self.game
        edges = np.flatnonzero(game.budget[game.targets.node] > 0).astype(np.int32)
        self._attacked = edges = edges[np.argsort(game.targets.node[edges], kind="stable")]
        victims, first, degree = np.unique(game.targets.node[edges], return_index=True, return_counts=True)
        radius = np.sqrt(game.budget[victims])
        limit = game.cut_limit(edges)
        limited = np.flatnonzero(limit < np.repeat(radius, degree))
        excess = self._variables(np.zeros(len(edges)))
        norm = self._variables(radius / self._money)
        slack = self._variables(limit[limited] / self._money)
        rows = np.arange(len(edges))
        groups = np.arange(len(victims))
        terms = [(rows, excess, 1.0), (limited, slack, 1.0), (rows, felt[edges], -1.0)]
        self._add("cut", "nonnegative", terms, np.full(len(edges), game.attack_cost / self._amount))
        self._add("slack", "nonnegative", [(np.arange(len(slack)), slack, 1.0)], np.zeros(len(slack)))
        terms = [(first + groups, norm, 1.0), (rows + np.repeat(groups, degree) + 1, excess, 1.0)]
        self._add("norm", "second_order", terms, np.zeros(len(edges) + len(victims)))
        self.second_order = (degree + 1).tolist()

    def _assemble(self) -> None:
        from scipy.sparse import coo_array, csc_matrix

        self._rows: dict[str, slice] = {}
        self.cone_rows = dict.fromkeys(CONE_ORDER, 0)
        entries = []
        constants = []
        first = 0
        for name, block in sorted(self._blocks.items(), key=lambda item: CONE_ORDER.index(item[1].cone)):
            entries += [(first + rows, columns, np.full(len(rows), -by)) for rows, columns, by in block.terms if by]
            constants.append(block.constant)
            self._rows[name] = slice(first, first + len(block.constant))
            self.cone_rows[block.cone] += len(block.constant)
            first += len(block.constant)
        self.q = np.concatenate(self._costs)
        self.b = np.concatenate(constants)
        rows, columns, values = (np.concatenate(column) for column in zip(*entries, strict=True))
        self.A = csc_matrix(coo_array((values, (rows, columns)), shape=(first, len(self.q))), dtype=np.float64)

    def answer(self, x: Floats, duals: Floats, rounds: int) -> Answer:
        game = self.game
        count = self.game.edge_count
        x = np.nan_to_num(x, posinf=0, neginf=0)
        duals = np.nan_to_num(duals, posinf=0, neginf=0) * self._money
        prices = {"source": np.zeros(len(game.sources.names)), "target": np.zeros(len(game.targets.names))}
        for name, (chosen, sign) in self._bounds.items():
            prices[name.split()[0]][chosen] += sign * duals[self._rows[name]]
        # A source's marginal utility on a curved edge is in the multipliers of its hypograph.
        marginal = game.sources.utility
        if game.sources.shape is not None:
            marginal = np.where(game.sources.shape == shapes.LINEAR, marginal, 0.0)
            for name, rows in self._rows.items():
                if name.startswith("source shape"):
                    marginal -= np.asarray(self.A[rows, :count].T @ duals[rows], np.float64)
        cuts = np.zeros(count)
        cuts[self._attacked] = duals[self._rows["cut"]]
        edge_prices = prices["source"][game.sources.node] - marginal
        return Answer(x[:count] * self._amount, edge_prices, cuts, None, (prices["source"], prices["target"]), rounds)


def clarabel_answer(game: Game, tol: float, rounds: int | None = None, stop: Callable[[], bool] = bool) -> Answer:
    import clarabel
    from scipy.sparse import csc_matrix

    program = Program(game)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    settings.max_iter = min(rounds or 200, 10_000)
    rows = program.cone_rows
    cones = [clarabel.ZeroConeT(rows["zero"]), clarabel.NonnegativeConeT(rows["nonnegative"])]
    cones += [clarabel.SecondOrderConeT(size) for size in program.second_order]
    cones += [clarabel.ExponentialConeT()] * (rows["exponential"] // 3)
    square = csc_matrix((len(program.q), len(program.q)))
    solver = clarabel.DefaultSolver(square, program.q, program.A, program.b, cones, settings)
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
        typical = np.abs(worth[used]).max(initial=0.0)
        kept = np.flatnonzero(used | (worth >= -1e3 * typical)).astype(np.int32) if used.any() else kept
