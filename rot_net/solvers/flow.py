"""A game with hubs and integer bounds as a minimum-cost flow, for LEMON's network simplex.

LEMON takes capacities as they are, and starts with nothing passing through a hub. Through hubs, that makes it several
times quicker than POT. It counts in integers, so costs are rounded to a fine grid, and the audit judges the answer.
Where a few nodes trade over very long routes, LEMON's capacity scaling takes the simplex's place.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rot_net.jit import Floats, Mask
from rot_net.model.game import Game
from rot_net.model.hubs import with_free_amounts

LARGEST_TOTAL = 2.0**50  # of amounts, so that a float and an int64 both hold any sum of them
LARGEST_PATH_COST = 2.0**56  # after scaling, which leaves room for LEMON's own artificial costs
SCALING_FROM = 2000  # hubs. With fewer the simplex takes a tenth of a second, however long the routes.

Integers = NDArray[np.int64]


class Flow(NamedTuple):
    plan: Floats
    source_prices: Floats
    target_prices: Floats


class _Arcs(NamedTuple):
    tails: Integers
    heads: Integers
    room: Floats
    costs: Floats


def _arcs(game: Game) -> _Arcs:
    """The edges, and then an arc from a spare node to each source and back from each target, for what is over a min."""
    sources = game.sources
    targets = game.targets
    first_target = len(sources.names)
    spare = first_target + len(targets.names)
    room = np.minimum(sources.high[sources.node], targets.high[targets.node])
    if game.capacity is not None:
        room = np.minimum(room, game.capacity)
    room = np.where(np.isfinite(room), room, np.ceil(2 * game.size))  # A best plan stays well below that.
    slack = [np.minimum(side.high, side.totals(room) + 1) - side.low for side in (sources, targets)]
    nodes = np.arange(spare)
    return _Arcs(
        np.concatenate([sources.node, np.full(first_target, spare), nodes[first_target:]]),
        np.concatenate([first_target + targets.node, nodes[:first_target], np.full(len(targets.names), spare)]),
        np.concatenate([room, *slack]),
        np.concatenate([-(sources.utility + targets.utility), np.zeros(spare)]),
    )


def total_depth(game: Game) -> float:
    """The edges from the nearest supply to a hub, summed over the hubs. The simplex's pivots walk about that far."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    assert game.hubs is not None
    count = len(game.sources.names)
    first_hub = game.hubs_in(game.sources).start
    hub = game.targets.node - game.hubs_in(game.targets).start
    edges = np.flatnonzero(hub >= 0)
    ends = game.sources.node[edges], first_hub + hub[edges]
    graph: Any = csr_array((np.ones(len(edges)), ends), shape=(count, count))
    suppliers = np.append(np.arange(first_hub), first_hub + np.flatnonzero(game.hubs.supply))
    depth = dijkstra(graph, indices=suppliers, unweighted=True, min_only=True)
    return float(depth[np.isfinite(depth)].sum())


def _network_simplex(
    supply: Integers, tails: Integers, heads: Integers, room: Integers, costs: Integers
) -> tuple[Integers, Integers]:
    from pylmcf.graph import Graph

    graph = Graph(len(supply), tails, heads)
    graph.set_node_supply(supply)
    graph.set_edge_capacities(room)
    graph.set_edge_costs(costs)
    graph.solve()
    return graph.result(), graph.raw_potentials()


def _capacity_scaling(
    supply: Integers, tails: Integers, heads: Integers, room: Integers, costs: Integers
) -> tuple[Integers, Integers]:
    from pylmcf.pylmcf_cpp import lmcf_capacity_scaling

    flow, potentials = lmcf_capacity_scaling(supply, tails, heads, room, costs, return_potentials=True)
    return flow, potentials


def _has_few_long_routes(game: Game, supply: Floats) -> bool:
    """Capacity scaling searches the whole network about once for each node that sends or receives."""
    ends = len(game.sources.names) + len(game.targets.names) - 2 * game.hub_count
    searched = max(ends, int(np.count_nonzero(supply))) * game.edge_count
    return bool(game.hub_count >= SCALING_FROM and searched < total_depth(game))


def _min_cost_flow(game: Game, supply: Floats, arcs: _Arcs) -> tuple[Floats, Floats] | None:
    """The flow on each arc, and each node's potential. None if there is no flow."""
    largest = float(np.abs(arcs.costs).max(initial=0.0)) or 1.0
    scale = 2.0 ** np.floor(np.log2(LARGEST_PATH_COST / (largest * len(supply))))
    open_arcs = np.flatnonzero(arcs.room > 0)
    order = open_arcs[np.argsort(arcs.tails[open_arcs] * len(supply) + arcs.heads[open_arcs], kind="stable")]
    room = arcs.room[order].astype(np.int64)
    costs = np.rint(scale * arcs.costs[order]).astype(np.int64)
    solver = _capacity_scaling if _has_few_long_routes(game, supply) else _network_simplex
    try:
        amounts, potentials = solver(supply.astype(np.int64), arcs.tails[order], arcs.heads[order], room, costs)
    except RuntimeError:
        return None
    flow = np.zeros(len(arcs.room))
    flow[order] = amounts
    return flow, (potentials - potentials[-1]) / scale


def _flow_from_full(game: Game, supply: Floats, arcs: _Arcs, full: Mask) -> tuple[Floats, Floats] | None:
    """The `full` arcs start at their room, and are turned round to carry what is taken off that."""
    start = np.where(full, arcs.room, 0.0)
    left = supply - np.bincount(arcs.tails, start, len(supply)) + np.bincount(arcs.heads, start, len(supply))
    tails = np.where(full, arcs.heads, arcs.tails)
    heads = np.where(full, arcs.tails, arcs.heads)
    found = _min_cost_flow(game, left, _Arcs(tails, heads, arcs.room, np.where(full, -arcs.costs, arcs.costs)))
    return found and (np.where(full, start - found[0], found[0]), found[1])


def _joined_halves(game: Game) -> Integers:
    """Each node's place in the flow. A hub with no min or max needs no arc within it, so its halves are one node."""
    assert game.hubs is not None
    first_target = len(game.sources.names)
    node = np.arange(first_target + len(game.targets.names) + 1)
    unbounded = np.flatnonzero(np.isinf(game.hubs.high) & (game.hubs.low == 0))
    node[first_target + game.hubs_in(game.targets).start + unbounded] = game.hubs_in(game.sources).start + unbounded
    return node


def _with_true_bounds(game: Game, flow: Flow) -> Flow:
    """An arc that is full, where its edge's capacity is not, has filled one of its ends. That end takes its price."""
    sources = game.sources
    targets = game.targets
    prices = flow.source_prices[sources.node] + flow.target_prices[targets.node]
    unpriced = np.maximum(sources.utility + targets.utility - prices, 0.0)
    if game.capacity is not None:
        unpriced[flow.plan >= game.capacity] = 0.0
    fills_source = flow.plan >= sources.high[sources.node]
    fills_target = flow.plan >= targets.high[targets.node]
    np.add.at(flow.target_prices, targets.node, np.where(fills_target, unpriced, 0.0))
    np.add.at(flow.source_prices, sources.node, np.where(fills_source & ~fills_target, unpriced, 0.0))
    return flow


def through_hubs(game: Game) -> Flow | None:
    """None unless the game has hubs, and its bounds are integers."""
    if game.free is None:
        return None
    sources = game.sources
    targets = game.targets
    arcs = _arcs(game)
    supply = np.concatenate([sources.low, -targets.low, [targets.low.sum() - sources.low.sum()]])
    amounts = np.concatenate([supply, arcs.room])
    if (amounts != np.floor(amounts)).any() or not np.abs(amounts).sum() < LARGEST_TOTAL or arcs.room.min() < 0:
        return None
    full = arcs.costs < 0  # LEMON is given no negative cost.
    full[: game.edge_count] |= game.free  # A hub starts idle.
    node = _joined_halves(game)
    tails = node[arcs.tails]
    heads = node[arcs.heads]
    joined = _Arcs(tails, heads, np.where(tails == heads, 0.0, arcs.room), arcs.costs)
    found = _flow_from_full(game, np.bincount(node, supply, len(node)).astype(np.float64), joined, full)
    if found is None:
        return None
    plan = with_free_amounts(game, found[0][: game.edge_count])
    potentials = found[1][node]
    first_target = len(sources.names)
    return _with_true_bounds(game, Flow(plan, potentials[:first_target], -potentials[first_target:-1]))
