"""What one more unit of each bound is worth, under the equilibrium attack.

The multipliers that prove a plan best are the potentials of its residual network, and there may be many. One more
unit is worth the least that its node's can be, which is a shortest path. Where the most that it can be is larger,
a unit less costs more than a unit more brings: the price is not unique.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from rot_net.audit import terms
from rot_net.audit.bracket import Answer, Bracket
from rot_net.model.game import Game, Layout
from rot_net.model.jit import Floats, Mask
from rot_net.model.node_data import NodeData
from rot_net.model.reduction import Reduction


class Prices(NamedTuple):
    shadow_prices: dict[str, dict[str, float | None]]  # None where no plan could meet one more unit
    not_unique: dict[str, list[str]]
    binds: dict[str, dict[str, str]]  # "max", "min" or "demand", for each node with a bound that binds
    reduced_costs: Floats


def multipliers(data: NodeData, price: Floats, hint: Floats | None) -> Floats:
    """Each node's θ, at these prices."""
    if data.shaped:
        return terms.going_rates(data, data.utility, price) if hint is None else hint
    best = terms.largest(data, data.utility - price).clip(min=-1e60)
    return np.where(data.low > 0, best, np.maximum(best, 0.0))


def _marginals(bracket: Bracket, answer: Answer, dust: Floats) -> tuple[Floats, Floats]:
    """Per edge, what a little more gains, and what a little less loses."""
    plan = answer.plan
    source = bracket.source
    target = bracket.under(answer)
    threat = bracket.threat
    up = target.utility.copy()
    down = target.utility.copy()
    if threat and not threat.lowers_thresholds:
        # Where no edge repays an attack, the cut on one that is about to is 0 on the way down, and full on the way up.
        edges = threat.edges
        gain = target.felt(plan)[edges] - threat.attack_cost
        poised = (np.abs(gain) <= dust[edges]) & (threat.totals(gain > dust[edges]) == 0)[threat.node]
        down[edges[poised]] = bracket.target.utility[edges[poised]]
        up[edges[poised]] = down[edges[poised]] - np.minimum(threat.limit, np.sqrt(threat.budget)[threat.node])[poised]
    more = plan + dust
    less = np.maximum(plan - dust, 0.0)
    gained = up * target.slopes(more) + source.utility * source.slopes(more)
    return gained, down * target.slopes(less) + source.utility * source.slopes(less)


def find_prices(game: Game, answer: Answer, blur: float) -> Prices:
    """`blur` is the share of an edge's size, or of a bound, by which the plan may be off."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    bracket = Bracket(game)
    plan = answer.plan
    hints = answer.hints or (None, None)
    sides = (bracket.source, bracket.under(answer))
    count = len(game.sources.names)
    totals = [data.totals(plan) for data in sides]
    dust = blur * np.maximum(np.minimum(totals[0][sides[0].node], totals[1][sides[1].node]), 1e-3 * game.size)
    theta = [multipliers(sides[0], -answer.prices, hints[0]), multipliers(sides[1], answer.prices, hints[1])]
    potential = np.concatenate([theta[0], -theta[1], [0.0]])
    root = count + len(game.targets.names)
    source = sides[0].node
    target = count + sides[1].node
    (up, down) = _marginals(bracket, answer, dust)
    full = [
        (total >= data.high * (1 - blur)) | (data.low == data.high) for total, data in zip(totals, sides, strict=True)
    ]
    bare = [(total <= data.low * (1 + blur)) & (data.low > 0) for total, data in zip(totals, sides, strict=True)]
    roomy: Mask = plan < (np.inf if game.capacity is None else game.capacity) - dust
    used = plan > dust

    # An arc from u to v with the weight w says that potential[v] − potential[u] ≤ w.
    arcs = [(source[roomy], target[roomy], -up[roomy]), (target[used], source[used], down[used])]
    for outwards, chosen, first in (
        (True, ~full[0], 0),
        (False, ~bare[0], 0),
        (False, ~full[1], count),
        (True, ~bare[1], count),
    ):
        nodes = first + np.flatnonzero(chosen)
        ends = np.full(len(nodes), root), nodes
        arcs.append((*(ends if outwards else ends[::-1]), np.zeros(len(nodes))))  # type: ignore[arg-type]
    tails, heads, weights = (np.concatenate(column) for column in zip(*arcs, strict=True))
    reduced = np.maximum(weights + potential[tails] - potential[heads], 1e-300)
    graph: Any = csr_array((reduced, (tails, heads)), shape=(root + 1, root + 1))
    highest = potential + dijkstra(graph, indices=[root])[0]
    lowest = potential - dijkstra(graph.T, indices=[root])[0]

    typical = float(np.median(np.abs(up[used]))) if used.any() else 0.0
    sign = -1.0 if game.minimize else 1.0
    noise = max(10 * blur, 1e-9) * (typical or 1.0)
    ranges = (lowest[:count], highest[:count]), (-highest[count:root], -lowest[count:root])
    found = Prices(
        {}, {}, {}, sign * np.where(used & roomy, 0.0, up - theta[0][sides[0].node] - theta[1][sides[1].node]) + 0.0
    )
    for key, data, extremes, at_max, at_min in zip(("sources", "targets"), sides, ranges, full, bare, strict=True):
        least, most = (np.clip(one, np.where(at_min, -np.inf, 0.0), np.where(at_max, np.inf, 0.0)) for one in extremes)
        least[np.abs(least) < 1e-3 * noise] = 0.0
        prices = (sign * least + 0.0).tolist()
        found.shadow_prices[key] = {
            name: one if abs(one) < 1e90 else None for name, one in zip(data.nodes, prices, strict=True)
        }
        found.not_unique[key] = [data.nodes[n] for n in np.flatnonzero((most > least + noise) & (data.high > 0))]
        words = np.where(at_max & at_min, "demand", np.where(at_max, "max", "min")).tolist()
        found.binds[key] = {data.nodes[n]: words[n] for n in np.flatnonzero(at_max | at_min).tolist()}
    return found


class Pricing:
    """Finds the prices when they are first asked for, so that those who want only a plan do not wait."""

    def __init__(
        self, known: Prices | None = None, asked: tuple[Reduction, Answer, float, Layout] | None = None
    ) -> None:
        self._known = known
        self._asked = asked

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Pricing) or self.found is None or other.found is None:
            return isinstance(other, Pricing) and self.found is other.found
        return self.found[:-1] == other.found[:-1] and np.array_equal(self.found[-1], other.found[-1])

    @cached_property
    def found(self) -> Prices | None:
        if self._asked is None:
            return self._known
        reduction, answer, blur, layout = self._asked
        found = find_prices(reduction.game, answer, blur)
        return found._replace(reduced_costs=reduction.restore(found.reduced_costs, layout))
