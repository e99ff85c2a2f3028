"""Other solvers on the same problems. A peer's time is that of building its input and solving."""

from time import perf_counter
from typing import Any

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import coo_array, csc_matrix, csr_array, vstack

from benchmarks.harness import Figures, peak_memory, process_age
from benchmarks.problems import TOL, game_named
from rot_net.audit.bracket import Answer, Bracket
from rot_net.model.game import Game
from rot_net.model.split import LocalProblems
from rot_net.solvers.conic import Program, clarabel_answer
from rot_net.solvers.solve import allowed

UNITS = 1e4  # The generated numbers have four decimals, so OR-Tools' integers hold them exactly.


def _scs(game: Game, tol: float) -> Answer:
    import scs

    program = Program(game)
    cone = {"z": program.cone_rows["zero"], "l": program.cone_rows["nonnegative"], "q": program.second_order}
    found = scs.solve({"A": program.A, "b": program.b, "c": program.q}, cone, eps_abs=tol, eps_rel=tol, verbose=False)
    return program.answer(found["x"], found["y"], found["info"]["iter"])


def _qoco(game: Game, tol: float) -> Answer:
    import qoco

    program = Program(game)
    solver = qoco.QOCO()
    fixed = program.cone_rows["zero"]
    rows = program.A.tocsr()
    cones = program.second_order
    equal = (csc_matrix(rows[:fixed]), program.b[:fixed]) if fixed else (None, None)
    solver.setup(
        len(program.q),
        len(program.b) - fixed,
        fixed,
        None,
        program.q,
        *equal,
        csc_matrix(rows[fixed:]),
        program.b[fixed:],
        program.cone_rows["nonnegative"],
        len(cones),
        cones,
        abstol=tol,
        reltol=tol,
    )
    found = solver.solve()
    return program.answer(found.x, np.concatenate([found.y[:fixed], found.z]), found.iters)


def conic(solver: str, name: str, own_tol: float) -> Figures:
    """`whole` runs from the start of the process, and so has the imports and the reading. The audit is not timed."""
    run = {"Clarabel": clarabel_answer, "QOCO": _qoco, "SCS": _scs}[solver]
    run(game_named("dense:100"), own_tol)
    game = game_named(name)
    print("go", flush=True)
    started = perf_counter()
    answer = run(game, own_tol)
    figures = {"seconds": perf_counter() - started, "whole": process_age(), "peak": peak_memory()}
    bracket = Bracket(game)
    return figures | {"passed": bracket.judge(allowed(LocalProblems(game), answer)).merit <= TOL}


def _or_tools(game: Game) -> float:
    from ortools.graph.python.min_cost_flow import SimpleMinCostFlow

    sources = game.sources
    targets = game.targets
    solver = SimpleMinCostFlow()
    count = len(sources.names)
    spare = len(sources.names) + len(targets.names)
    # All that the sources have goes to a spare node, straight or through a target's room beyond its min.
    tails = np.concatenate([sources.node, np.arange(spare)])
    heads = np.concatenate([count + targets.node, np.full(spare, spare)])
    room = np.concatenate([game.most(), sources.high - sources.low, targets.high - targets.low])
    cost = np.concatenate([-sources.utility - targets.utility, np.zeros(spare)])
    whole = [
        np.round(UNITS * one).astype(np.int64) for one in (room, cost, np.concatenate([sources.high, -targets.low]))
    ]
    solver.add_arcs_with_capacity_and_unit_cost(tails.astype(np.int32), heads.astype(np.int32), whole[0], whole[1])
    solver.set_nodes_supplies(np.arange(spare + 1, dtype=np.int32), np.append(whole[2], -whole[2].sum()))
    solver.solve()
    return float(solver.flows(np.arange(len(cost))) @ cost / UNITS)


def _highs(game: Game) -> float:
    count = game.edge_count
    blocks = []
    limits = []
    for side in (game.sources, game.targets):
        sums = csr_array((np.ones(count), (side.node, np.arange(count))), shape=(len(side.names), count))
        blocks += [sums, -sums[side.low > 0]]
        limits += [side.high, -side.low[side.low > 0]]
    given: Any = {
        "A_ub": vstack(blocks),
        "b_ub": np.concatenate(limits),
        "bounds": np.stack([np.zeros(count), game.most()], 1),
    }
    found: Any = linprog(-game.sources.utility - game.targets.utility, **given)
    return float(found.fun)


def _pot(game: Game) -> float:
    from ot import emd

    sources = game.sources
    targets = game.targets
    cost = -game.sources.utility - game.targets.utility
    if sources.low.any():  # Both sides are exact, and the matrix is complete.
        return float(emd(sources.high, targets.high, cost.reshape(len(sources.names), -1), 2**60, log=True)[1]["cost"])
    down = len(sources.names)
    across = len(targets.names)
    loose = np.flatnonzero(targets.low == 0)
    rows = np.concatenate([sources.node, np.arange(down + 1), np.full(len(loose), down)])
    columns = np.concatenate([targets.node, np.full(down + 1, across), loose])
    shift = 1 - min(cost.min(), 0)
    total = sources.high.sum() + targets.high.sum()
    costs = coo_array((np.concatenate([cost, np.zeros(len(rows) - len(cost))]) + shift, (rows, columns)))
    masses = np.append(sources.high, targets.high.sum()) / total, np.append(targets.high, sources.high.sum()) / total
    return float(total * (emd(*masses, costs, 2**60, log=True)[1]["cost"] - shift))


def exact(solver: str, name: str, repeats: int) -> Figures:
    run = {"OR-Tools": _or_tools, "HiGHS": _highs, "POT": _pot}[solver]
    run(game_named("dense:100:honest"))
    game = game_named(name)
    times = []
    print("go", flush=True)
    for _ in range(repeats):
        started = perf_counter()
        cost = run(game)
        times.append(perf_counter() - started)
    return {"seconds": min(times), "value": cost if game.minimize else -cost}
