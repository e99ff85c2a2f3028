"""With no attacker and linear utilities the game is a minimum-cost flow, which LEMON's network simplex solves exactly.

LEMON counts in 64-bit integers, so amounts and costs are rounded to fine grids, and the audit judges the answer.
Where a few nodes trade over very long routes, LEMON's capacity scaling takes the simplex's place.
HiGHS takes the game as it is, and is there for when LEMON's answer does not pass the audit.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rot_net.audit.bracket import Answer
from rot_net.jit import Floats, Ints, Mask, numba_failure, take
from rot_net.model.feasibility import ROUNDING
from rot_net.model.features import Feature, features_of
from rot_net.model.game import Game, Side
from rot_net.model.hubs import hub_mask, with_free_amounts

SUPPORTS = frozenset({Feature.MINIMUMS, Feature.CAPACITIES, Feature.EDGE_MINIMUMS, Feature.HUBS})
BRIEF = 50_000  # edges that take well under a second
HOPELESS = 1e7  # A cost this many times the usual would leave the others too few digits.
MOST_NODES = 30_000  # With more, Newton's method is quicker.
SCALING_FROM = 2000  # hubs. With fewer the simplex takes a tenth of a second, however long the routes.
LARGEST_SUM = 2.0**60  # of amounts, or of costs along a path, after scaling. LEMON's artificial arcs cost 2^62.
LOPSIDED = 200  # nodes on one side for each on the other
HANDFUL = 4  # nodes
SHORTFALLS = (0.0, 1e-14, 2 * ROUNDING)  # Bounds such as 0.1 + 0.2 and 0.3 leave no plan until the mins give way.

Integers = NDArray[np.int64]


class _Network(NamedTuple):
    supply: Integers  # per node
    tails: Ints
    heads: Ints
    capacity: Integers
    costs: Integers


def applies(game: Game) -> bool:
    return features_of(game) <= SUPPORTS


def is_quickest(game: Game) -> bool:
    """The simplex's time grows with the square of the nodes, and the other methods' with the edges.

    But prices travel only one hub a step in those, so through hubs the simplex wins at any size that we have tried.
    """
    nodes = len(game.sources.names) + len(game.targets.names)
    return game.hubs is not None or nodes <= MOST_NODES or numba_failure() is not None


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


def _network_simplex(network: _Network, pivot_rule: str) -> tuple[Integers, Integers]:
    from pylmcf.graph import Graph

    graph = Graph(len(network.supply), network.tails, network.heads)
    graph.set_node_supply(network.supply)
    graph.set_edge_capacities(network.capacity)
    graph.set_edge_costs(network.costs)
    graph.set_pivot_rule(pivot_rule)
    graph.solve()
    return graph.result(), graph.raw_potentials()


def _capacity_scaling(network: _Network) -> tuple[Integers, Integers]:
    from pylmcf.pylmcf_cpp import lmcf_capacity_scaling

    flow, potentials = lmcf_capacity_scaling(*(column.astype(np.int64) for column in network), return_potentials=True)
    return flow, potentials


def _has_few_long_routes(game: Game, supply: Integers) -> bool:
    """Capacity scaling searches the whole network about once for each node that sends or receives."""
    ends = len(game.sources.names) + len(game.targets.names) - 2 * game.hub_count
    searched = max(ends, int(np.count_nonzero(supply))) * game.edge_count
    return bool(game.hub_count >= SCALING_FROM and searched < total_depth(game))


def _lemon(game: Game, network: _Network) -> tuple[Integers, Integers]:
    """The flows and the potentials. It raises RuntimeError if there is no flow.

    Where a few nodes trade with very many, a pivot moves much of the tree. LEMON is then quicker with every arc
    reversed, and with only a handful of such nodes it pays to choose each pivot with more care.
    """
    supply, tails, heads, capacity, costs = network
    few, many = sorted([len(game.sources.names), len(game.targets.names)])
    lopsided = many > LOPSIDED * few
    sign = -1 if lopsided else 1
    tails, heads = (heads, tails) if lopsided else (tails, heads)
    order = np.argsort(tails.astype(np.int64) * len(supply) + heads, kind="stable")
    order = order[capacity[order] > 0]
    ordered = _Network(sign * supply, tails[order], heads[order], capacity[order], costs[order])
    flow = np.zeros(len(tails), np.int64)
    if _has_few_long_routes(game, supply):
        flow[order], potentials = _capacity_scaling(ordered)
    else:
        pivot_rule = "candidate_list" if lopsided and few <= HANDFUL else "block_search"
        flow[order], potentials = _network_simplex(ordered, pivot_rule)
    return flow, sign * potentials


def _lemon_from_full(game: Game, network: _Network, full: NDArray[np.intp]) -> tuple[Integers, Integers]:
    """The `full` arcs start at their capacity, and are reversed to carry what comes off. It writes over `network`."""
    supply, tails, heads, capacity, costs = network
    np.subtract.at(supply, tails[full], capacity[full])
    np.add.at(supply, heads[full], capacity[full])
    tails[full], heads[full] = heads[full], tails[full]
    costs[full] *= -1
    flow, potentials = _lemon(game, network)
    flow[full] = capacity[full] - flow[full]
    return flow, potentials


def _reach(game: Game, side: Side) -> Floats:
    """Per node, its max. One that no best plan comes near would only cost digits, so it is lowered."""
    return np.clip(2 * side.totals(game.size.astype(np.float64)), side.low, side.high)


def _scale(largest_sum: float) -> float:
    """A power of two, so that integers stay exact."""
    return float(2.0 ** np.floor(np.log2(LARGEST_SUM / max(largest_sum, 1e-200))))


def _rounded(values: Floats, scale: float) -> Integers:
    return np.rint(scale * values).astype(np.int64)


def _worth(game: Game) -> Floats:
    """Of a unit on each edge. That of a closed edge is left out, so that it costs the others no digits."""
    worth = game.sources.utility + game.targets.utility
    return worth if game.capacity is None else np.where(game.capacity > 0, worth, 0.0)


def _arc_costs(game: Game, money: float) -> tuple[Integers, int]:
    """LEMON takes no negative cost. So the edges to a target cost a `toll` more, which its spare arc pays back."""
    costs = _rounded(_worth(game), -money)
    pays = ~hub_mask(game, game.targets)
    tolled = pays[game.targets.node]
    toll = -int(costs.min(where=tolled, initial=0))
    np.add(costs, toll, out=costs, where=tolled)
    return np.concatenate([costs, np.zeros(len(game.sources.names), np.int64), -toll * pays]), toll


def _arc_capacities(game: Game, full_edges: Mask, shortfall: float) -> tuple[Integers, list[Integers], float]:
    """With them come each side's mins, and the scale of both."""
    sides = (game.sources, game.targets)
    reach = [_reach(game, side) for side in sides]
    # An arc that is full takes a price that belongs to its ends. So only a true capacity may bind.
    room = 2 * np.minimum(take(reach[0], game.sources.node), take(reach[1], game.targets.node))
    capacity = np.inf if game.capacity is None else game.capacity
    scale = _scale(reach[0].sum() + reach[1].sum() + np.minimum(room, capacity)[full_edges].sum())
    room = np.minimum(np.maximum(room, 1 / scale), capacity)
    high = [_rounded(one, scale) for one in reach]
    low = [_rounded(side.low * (1 - shortfall), scale) for side in sides]
    for own, other in zip(
        low, reversed(high), strict=True
    ):  # Totals that only rounding keeps apart need no second try.
        own[own.argmax()] -= np.clip(own.sum() - other.sum(), 0, int(ROUNDING * own.max()))
    return np.concatenate([_rounded(room, scale), high[0] - low[0], high[1] - low[1]]), low, scale


def _places(game: Game, joined: bool) -> Ints:
    """Each node's place in the flow. A hub with no min or max needs no arc within it, so its halves may be `joined`."""
    first_target = len(game.sources.names)
    place = np.arange(first_target + len(game.targets.names) + 1, dtype=np.int32)
    if game.hubs and joined:
        unbounded = np.flatnonzero(np.isinf(game.hubs.high) & (game.hubs.low == 0))
        place[first_target + game.hubs_in(game.targets).start + unbounded] = (
            game.hubs_in(game.sources).start + unbounded
        )
    return place


def _min_cost_flow(game: Game, shortfall: float, joined: bool = True) -> Answer | None:
    """None if there is no plan, even with each min lowered by the share `shortfall`.

    The arcs are the edges, and then one from a spare node to each source and back from each target, for what is over
    a min.
    """
    first_target = len(game.sources.names)
    place = _places(game, joined)
    source, target, spare = np.split(place, [first_target, -1])
    tails = np.concatenate([game.sources.node, spare.repeat(len(source)), target])
    heads = np.concatenate([target[game.targets.node], source, spare.repeat(len(target))])
    money = _scale(2 * float(np.abs(_worth(game)).max(initial=0.0)) * len(place))
    costs, toll = _arc_costs(game, money)
    full = costs < 0
    full_edges, full_sources, _ = np.split(full, [game.edge_count, -len(target)])
    full_sources[: first_target - game.hub_count] = toll > 0  # Where edges gain, most sources ship all that they have.
    if game.free is not None:
        full_edges |= game.free  # A hub starts idle.
    capacity, low, scale = _arc_capacities(game, full_edges, shortfall)
    capacity[tails == heads] = 0
    supply = np.zeros(len(place), np.int64)
    np.add.at(supply, place, np.concatenate([low[0], -low[1], [low[1].sum() - low[0].sum()]]))
    try:
        flow, potentials = _lemon_from_full(game, _Network(supply, tails, heads, capacity, costs), np.flatnonzero(full))
    except RuntimeError:
        return None
    plan = with_free_amounts(game, flow[: game.edge_count] / scale)
    if game.hubs and joined and (game.targets.totals(plan) > game.targets.high * (1 + ROUNDING)).any():
        return _min_cost_flow(game, shortfall, joined=False)  # A cycle that breaks even has overfilled a hub.
    potentials -= potentials[spare]
    tolls = toll * ~hub_mask(game, game.targets)
    return _answer(game, plan, potentials[source] / money, (tolls - potentials[target]) / money)


def _answer(game: Game, plan: Floats, source_prices: Floats, target_prices: Floats) -> Answer:
    def signed(side: Side, prices: Floats) -> Floats:
        """Only a min can make a node's price negative."""
        return np.where(side.low > 0, prices, np.maximum(prices, 0.0))

    hints = signed(game.sources, source_prices), signed(game.targets, target_prices)
    return Answer(plan, take(hints[0], game.sources.node) - game.sources.utility, np.zeros(len(plan)), None, hints)


def _usual_power_of_two(values: NDArray[Any]) -> float:
    return float(2.0 ** np.round(np.log2(np.median(values[values > 0]) if values.any() else 1.0)))


def _highs(game: Game) -> Answer | None:
    from scipy.optimize import linprog
    from scipy.sparse import csr_array, vstack

    most = np.full(game.edge_count, np.inf) if game.capacity is None else game.capacity
    worth = _worth(game)
    unit = _usual_power_of_two(game.size)
    money = _usual_power_of_two(np.abs(worth))
    blocks = []
    limits = []
    for side in (game.sources, game.targets):
        sums = csr_array((np.ones(len(worth)), (side.node, np.arange(len(worth)))), shape=(len(side.names), len(worth)))
        blocks += [sums, -sums]
        limits += [_reach(game, side) / unit, -side.low / unit]
    options: Any = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    bounds = np.stack([0 * worth, most / unit], 1)
    given: Any = {"A_ub": vstack(blocks), "b_ub": np.concatenate(limits), "bounds": bounds}
    with warnings.catch_warnings():  # The audit decides whether the answer is good.
        warnings.simplefilter("ignore")
        found: Any = linprog(-worth / money, **given, options=options)
    if found.x is None:
        return None
    duals = np.split(-money * found.ineqlin.marginals, np.cumsum([len(limit) for limit in limits])[:-1])
    return _answer(game, unit * found.x, duals[0] - duals[1], duals[2] - duals[3])


def _variants(game: Game) -> list[Game]:
    """The game itself comes last. Before it comes one whose hopeless edges are closed, if it has any."""
    loss = -(game.sources.utility + game.targets.utility)
    sample = np.abs(loss[:: max(len(loss) // 200, 1)])
    if not len(loss) or loss.max() <= HOPELESS * sample.min(where=sample > 0, initial=np.inf):
        return [game]
    usual = np.quantile(np.abs(loss[loss != 0]), 0.1, method="lower")
    capacity = np.where(loss > HOPELESS * usual, 0.0, np.inf if game.capacity is None else game.capacity)
    return [replace(game, capacity=capacity), game]


def flows(game: Game, shortfalls: tuple[float, ...] = SHORTFALLS) -> Iterator[Answer]:
    """LEMON's answers, with the likeliest to pass first. Edges may be parallel, but may have no min."""
    for variant in _variants(game):
        for shortfall in shortfalls:
            if found := _min_cost_flow(variant, shortfall):
                yield found
                break


def answers(game: Game, note: Callable[[str], None] = lambda _: None) -> Iterator[tuple[str, Answer]]:
    """Each with its solver's name. Take them until one passes the audit."""
    if game.floor is not None:
        for name, above in answers(game.above_floors(), note):
            yield name, above._replace(plan=above.plan + game.floor)
        return
    note("No attacker: handed over to LEMON's exact solver for flows, and audited its answer.")
    for answer in flows(game):
        yield "simplex", answer
    for variant in _variants(game) if game.edge_count else ():
        if found := _highs(variant):
            yield "highs", found
