"""With no attacker and linear utilities the game is a transport problem, which a simplex solves exactly.

Through hubs LEMON comes first, if the bounds are integers: see flow.py.
Otherwise POT's network simplex does. It knows only exact amounts and no capacities, so the game is put in that form.
HiGHS takes the game as it is, and is there for when POT's answer does not pass the audit.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rot_net.audit.bracket import Answer
from rot_net.jit import Floats, Ints, numba_failure, take
from rot_net.model.features import Feature, features_of
from rot_net.model.game import Game, Side
from rot_net.solvers.flow import through_hubs

SUPPORTS = frozenset({Feature.MINIMUMS, Feature.CAPACITIES, Feature.EDGE_MINIMUMS, Feature.HUBS})
BRIEF = 50_000  # edges that take well under a second
HOPELESS = 1e7  # A cost this many times the usual would leave the others too few digits.
MOST_NODES = 30_000  # With more, in POT's form, Newton's method is quicker.


def applies(game: Game) -> bool:
    return features_of(game) <= SUPPORTS


def is_quickest(game: Game) -> bool:
    """The simplex's time grows with the square of the nodes, and the other methods' with the edges.

    But prices travel only one hub a step in those, so through hubs the simplex wins at any size that we have tried.
    """
    capped = 0 if game.capacity is None else int((game.capacity < game.size).sum())
    nodes = len(game.sources.names) + len(game.targets.names) + 2 * capped
    return game.hubs is not None or nodes <= MOST_NODES or numba_failure() is not None


def _masses(game: Game, side: Side) -> Floats:
    """A max that no best plan comes near would only cost digits."""
    if (side.low == side.high).all() or side.high.max() <= 1000 * float(game.size.max(initial=0.0)):
        return side.high
    return np.clip(2 * np.bincount(side.node, game.size, len(side.names)), side.low, side.high)


class _Transport(NamedTuple):
    """A problem in POT's form: exact supplies and demands, and arcs with no capacity."""

    supply: Floats
    demand: Floats
    tails: NDArray[np.int64]
    heads: NDArray[np.int64]
    costs: Floats


def _emd(problem: _Transport) -> tuple[Floats, Floats, Floats]:
    """The flow on each arc, and the potentials. No two arcs may have the same ends."""
    from ot.lp.emd_wrap import emd_c_sparse

    supply, demand, tails, heads, costs = problem
    unit = 2.0 ** np.ceil(np.log2(supply.sum() or 1.0))  # a power of two, so that integer amounts stay integer
    shift = costs.min()
    arcs = tails.view(np.uint64), heads.view(np.uint64), np.subtract(costs, shift, out=costs)
    rows, columns, flows, _, u, v, _ = emd_c_sparse(supply / unit, demand / unit, *arcs, 2**62)
    keys = tails * len(demand) + heads
    used = rows.astype(np.int64) * len(demand) + columns.astype(np.int64)
    flow = np.zeros(len(keys))
    if len(used):
        order = np.argsort(used)
        # Few arcs are used, and a look at one bit of a hash rules most of the others out.
        seen = np.zeros(1 << (16 * len(used)).bit_length(), np.bool_)
        seen[used & (len(seen) - 1)] = True
        maybe = np.flatnonzero(seen[keys & (len(seen) - 1)])
        place = order[np.searchsorted(used, keys[maybe], sorter=order).clip(max=len(used) - 1)]
        flow[maybe] = np.where(used[place] == keys[maybe], unit * flows[place], 0.0)
    return flow, u + shift, v


def _with_capacities(problem: _Transport, capped: Ints, room: Floats) -> _Transport:
    """Each of these arcs becomes a pair of new nodes, which exchange whatever of its room goes unused."""
    if not len(capped):
        return problem
    new_sources = len(problem.supply) + np.arange(len(capped))
    new_targets = len(problem.demand) + np.arange(len(capped))
    heads = np.concatenate([problem.heads, new_targets, problem.heads[capped]])
    heads[capped] = new_targets
    return _Transport(
        supply=np.concatenate([problem.supply, room]),
        demand=np.concatenate([problem.demand, room]),
        tails=np.concatenate([problem.tails, new_sources, new_sources]),
        heads=heads,
        costs=np.concatenate([problem.costs, np.zeros(2 * len(capped))]),
    )


def _as_transport(game: Game, kept: Ints | slice, parallel: bool) -> _Transport:
    """The kept edges are the first arcs. A spare node on each side takes, at no cost, what the others leave."""
    sources = game.sources
    targets = game.targets
    supply = _masses(game, sources)
    demand = _masses(game, targets)
    spare_source = len(supply)
    spare_target = len(demand)
    source = sources.node[kept]
    target = targets.node[kept]
    loose_sources = np.flatnonzero(sources.low < supply)
    loose_targets = np.flatnonzero(targets.low < demand)
    tails = [source, loose_sources, np.full(len(loose_targets) + 1, spare_source)]
    heads = [target, np.full(len(loose_sources), spare_target), loose_targets, np.array([spare_target])]
    costs = np.zeros(sum(map(len, tails)))
    np.negative(sources.utility[kept] + targets.utility[kept], out=costs[: len(source)])
    problem = _Transport(
        supply=np.append(supply, 2 * demand.sum()),
        demand=np.append(demand, supply.sum() + demand.sum()),
        tails=np.concatenate(tails, dtype=np.int64),
        heads=np.concatenate(heads, dtype=np.int64),
        costs=costs,
    )
    # A node's min is a capacity on its arc to the spare node.
    low = np.concatenate([sources.low[loose_sources], targets.low[loose_targets]])
    mass = np.concatenate([supply[loose_sources], demand[loose_targets]])
    capped = len(source) + np.flatnonzero(low > 0)
    room = (mass - low)[low > 0]
    if game.capacity is not None:  # Parallel edges, as rounding makes, need their pairs whatever their capacity.
        capacity = game.capacity[kept]
        tight = np.flatnonzero(parallel | (capacity < np.minimum(supply[source], demand[target])))
        capped = np.concatenate([tight, capped])
        room = np.concatenate([capacity[tight], room])
    return _with_capacities(problem, capped, room)


def _signed(side: Side, prices: Floats) -> Floats:
    """Only a min can make a node's price negative."""
    return np.where(side.low > 0, prices, np.maximum(prices, 0.0))


def _network_simplex(game: Game, kept: Ints | slice, parallel: bool) -> Answer:
    sources = game.sources
    targets = game.targets
    problem = _as_transport(game, kept, parallel)
    flow, u, v = _emd(problem)
    plan = np.zeros(game.edge_count)
    plan[kept] = flow[: len(sources.node[kept])]
    # The spare nodes trade with each other, which pins the price of unused room at 0.
    spare_source = len(sources.names)
    spare_target = len(targets.names)
    source_prices = -(u[:spare_source] + v[spare_target])
    target_prices = -(v[:spare_target] + u[spare_source])
    source_prices = _signed(sources, source_prices)
    target_prices = _signed(targets, target_prices)
    empty = problem.supply[:spare_source] == 0
    if empty.any():  # The simplex leaves such a source out. Its price must keep every target away.
        asking = np.zeros(len(empty))
        np.maximum.at(asking, sources.node, sources.utility + targets.utility - target_prices[targets.node])
        source_prices = np.where(empty, asking, source_prices)
    return _answer(game, plan, source_prices, target_prices)


def _usual_power_of_two(values: NDArray[Any]) -> float:
    return float(2.0 ** np.round(np.log2(np.median(values[values > 0]) if values.any() else 1.0)))


def _answer(game: Game, plan: Floats, source_prices: Floats, target_prices: Floats) -> Answer:
    prices = take(source_prices, game.sources.node) - game.sources.utility
    return Answer(plan, prices, np.zeros(len(plan)), None, (source_prices, target_prices))


def _highs(game: Game, kept: Ints | slice) -> Answer | None:
    from scipy.optimize import linprog
    from scipy.sparse import csr_array, vstack

    part = game.on(np.arange(game.edge_count, dtype=np.int32)[kept])
    worth = part.sources.utility + part.targets.utility
    sides = (part.sources, part.targets)
    unit = _usual_power_of_two(game.size)
    money = _usual_power_of_two(np.abs(worth))
    blocks = []
    limits = []
    for side, whole in zip(sides, (game.sources, game.targets), strict=True):
        sums = csr_array((np.ones(len(worth)), (side.node, np.arange(len(worth)))), shape=(len(side.names), len(worth)))
        blocks += [sums, -sums]
        limits += [_masses(game, whole) / unit, -side.low / unit]
    most = np.full(len(worth), np.inf) if part.capacity is None else part.capacity / unit
    options: Any = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    given: Any = {"A_ub": vstack(blocks), "b_ub": np.concatenate(limits), "bounds": np.stack([0 * worth, most], 1)}
    with warnings.catch_warnings():  # The audit decides whether the answer is good.
        warnings.simplefilter("ignore")
        found: Any = linprog(-worth / money, **given, options=options)
    if found.x is None:
        return None
    plan = np.zeros(game.edge_count)
    plan[kept] = unit * found.x
    duals = np.split(-money * found.ineqlin.marginals, np.cumsum([len(limit) for limit in limits])[:-1])
    return _answer(game, plan, duals[0] - duals[1], duals[2] - duals[3])


def answers(
    game: Game, note: Callable[[str], None] = lambda _: None, parallel: bool = False
) -> Iterator[tuple[str, Answer]]:
    """Each with its solver's name. Take them until one passes the audit."""
    if game.floor is not None:
        for name, above in answers(game.above_floors(), note, parallel):
            yield name, above._replace(plan=above.plan + game.floor)
        return
    choices: list[Ints | slice] = [slice(None)]
    loss = -(game.sources.utility + game.targets.utility)
    sample = np.abs(loss[:: max(len(loss) // 200, 1)])
    if len(loss) and loss.max() > HOPELESS * sample.min(where=sample > 0, initial=np.inf):
        usual = np.quantile(np.abs(loss[loss != 0]), 0.1, method="lower")
        choices.insert(0, np.flatnonzero(loss <= HOPELESS * usual).astype(np.int32))
    if found := through_hubs(game):
        note("No attacker: handed over to LEMON's exact solver for flows, and audited its answer.")
        prices = _signed(game.sources, found.source_prices), _signed(game.targets, found.target_prices)
        yield "simplex", _answer(game, found.plan, *prices)
    note("No attacker: handed over to POT's exact network simplex, and audited its answer.")
    for kept in choices:
        yield "simplex", _network_simplex(game, kept, parallel)
    for kept in choices if len(loss) else ():
        if answer := _highs(game, kept):
            yield "highs", answer
