"""What one more unit of each bound is worth, under the equilibrium attack.

The multipliers that prove a plan best are the potentials of its residual network, and there may be many. One more
unit is worth the least that its node's can be, which is a shortest path. Where the most that it can be is larger,
a unit less costs more than a unit more brings: the price is not unique.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from rot_net.audit.bracket import Answer
from rot_net.jit import Floats, Ints, Mask
from rot_net.model.features import GENERAL, Feature
from rot_net.model.game import Game, Layout
from rot_net.model.local_problem import LocalProblem
from rot_net.model.node_data import NodeData
from rot_net.model.shortest_paths import distances
from rot_net.model.split import LocalProblems
from rot_net.model.start import on_layout

# Against a total the worst attack is seldom unique, and one attack does not give the rate for one more unit.
SUPPORTS = GENERAL - {Feature.SHORTAGE_COSTS, Feature.ATTACK_TOTALS}
MOST_REPAIRS = 100


class Prices(NamedTuple):
    shadow_prices: dict[str, dict[str, float | None]]  # None where no plan could meet one more unit
    not_unique: dict[str, list[str]]
    binds: dict[str, dict[str, str]]  # "max", "min" or "demand", for each node with a bound that binds
    reduced_costs: Floats


class _Nodes(NamedTuple):
    """One side's nodes at the plan."""

    data: NodeData
    multiplier: Floats  # θ, one choice of it
    at_max: Mask
    at_min: Mask

    @staticmethod
    def of(problem: LocalProblem, answer: Answer, hint: Floats | None, blur: float) -> "_Nodes":
        data = problem.data
        total = data.totals(answer.plan)
        return _Nodes(
            data,
            problem.multipliers(answer.prices, hint) + problem.slope_of_totals(answer.plan),
            at_max=(total >= data.high * (1 - blur)) | (data.low == data.high),
            at_min=(total <= data.low * (1 + blur)) & (data.low > 0),
        )


class _Edges(NamedTuple):
    """The edges at the plan."""

    can_rise: Mask
    can_fall: Mask
    gained: Floats  # by a little more
    lost: Floats  # by a little less


def _edges(parties: LocalProblems, answer: Answer, blur: float) -> _Edges:
    game = parties.game
    plan = answer.plan
    sources = parties.sources.data
    targets = parties.targets.data
    shipped = game.shipped(plan)
    smaller_total = np.minimum(sources.totals(shipped)[sources.node], targets.totals(shipped)[targets.node])
    dust = blur * np.maximum(smaller_total, 1e-3 * game.size)
    cuts_rising = answer.cuts.copy()
    cuts_falling = answer.cuts.copy()
    attacker = parties.attacker
    if attacker and not game.lowers_thresholds:
        # With budget left, the cut on an edge that is about to repay one is 0 on the way down, and full on the way up.
        threat = attacker.data
        edges = threat.edges
        gain = parties.targets.curve(plan[edges], edges) - threat.attack_cost
        left = threat.budget - threat.totals(np.where(gain > dust[edges], attacker.limit, 0.0) ** 2)
        poised = (np.abs(gain) <= dust[edges]) & (left > 1e-9 * threat.budget)[threat.node]
        cuts_falling[edges[poised]] = 0.0
        cuts_rising[edges[poised]] = np.minimum(attacker.limit[poised], np.sqrt(left[threat.node[poised]]))

    # A node's curve counts as a utility on each of its edges.
    slopes = [problem.slope_of_totals(plan)[problem.data.node] for problem in (parties.sources, parties.targets)]
    of_totals = game.shipped(slopes[0] + slopes[1])

    def marginal(amounts: Floats, cuts: Floats) -> Floats:
        attacked = parties.targets.perturbed(cuts, answer.drops)
        return attacked.marginal_value(amounts) + parties.sources.marginal_value(amounts) + of_totals

    return _Edges(
        can_rise=plan < (np.inf if game.capacity is None else game.capacity) - dust,
        can_fall=plan > (0.0 if game.floor is None else game.floor) + dust,
        gained=marginal(plan + dust, cuts_rising),
        lost=marginal(np.maximum(plan - dust, 0.0), cuts_falling),
    )


class _Range(NamedTuple):
    least: Floats
    most: Floats


def _repaired(potential: Floats, arcs: tuple[Ints, Ints, Floats], noise: float) -> Floats:
    """Potentials that no arc contradicts by more than `noise`, with the root's at 0.

    A certificate's own may not do: it can lean on an edge's size, which is no bound of the user's. If the passes do
    not settle, the plan is too blurred for better ones.
    """
    tails, heads, weights = arcs
    lowered = potential.copy()
    for _ in range(MOST_REPAIRS):
        allowed = lowered[tails] + weights
        broken = np.flatnonzero(lowered[heads] > allowed + noise)
        if not len(broken):
            return lowered - float(lowered[-1])
        np.minimum.at(lowered, heads[broken], allowed[broken])
    return potential


def _multiplier_ranges(sources: _Nodes, targets: _Nodes, edges: _Edges, noise: float) -> tuple[_Range, _Range]:
    """How low and how high each source's and each target's θ can be, by shortest paths in the residual network.

    Its vertices are the sources, then the targets, and then a root whose potential is 0.
    """
    count = len(sources.multiplier)
    root = count + len(targets.multiplier)
    potential = np.concatenate([sources.multiplier, -targets.multiplier, [0.0]])
    source = sources.data.node
    target = count + targets.data.node
    from_root = np.flatnonzero(np.concatenate([~sources.at_max, ~targets.at_min]))
    to_root = np.flatnonzero(np.concatenate([~sources.at_min, ~targets.at_max]))
    # An arc from u to v with the weight w says that potential[v] − potential[u] ≤ w.
    arcs: list[tuple[Ints, Ints, Floats]] = [
        (source[edges.can_rise], target[edges.can_rise], -edges.gained[edges.can_rise]),
        (target[edges.can_fall], source[edges.can_fall], edges.lost[edges.can_fall]),
        (np.full(len(from_root), root), from_root, np.zeros(len(from_root))),
        (to_root, np.full(len(to_root), root), np.zeros(len(to_root))),
    ]
    tails, heads, weights = (np.concatenate(column) for column in zip(*arcs, strict=True))
    potential = _repaired(potential, (tails, heads, weights), noise)
    reduced = np.maximum(weights + potential[tails] - potential[heads], 1e-300)
    highest = potential + distances(tails, heads, reduced, root + 1, root)
    lowest = potential - distances(heads, tails, reduced, root + 1, root)
    return _Range(lowest[:count], highest[:count]), _Range(-highest[count:root], -lowest[count:root])


def _binding(nodes: _Nodes) -> dict[str, str]:
    words = np.where(nodes.at_max & nodes.at_min, "demand", np.where(nodes.at_max, "max", "min")).tolist()
    return {nodes.data.nodes[node]: words[node] for node in np.flatnonzero(nodes.at_max | nodes.at_min).tolist()}


def find_prices(game: Game, answer: Answer, blur: float) -> Prices:
    """`blur` is the share of an edge's size, or of a bound, by which the plan may be off."""
    parties = LocalProblems(game)
    source_hint, target_hint = answer.hints or (None, None)
    sources = _Nodes.of(parties.sources, answer, source_hint, blur)
    targets = _Nodes.of(parties.targets.perturbed(answer.cuts, answer.drops), answer, target_hint, blur)
    edges = _edges(parties, answer, blur)
    sign = -1.0 if game.minimize else 1.0
    forced = edges.gained - sources.multiplier[game.sources.node] - targets.multiplier[game.targets.node]
    found = Prices({}, {}, {}, sign * np.where(edges.can_fall & edges.can_rise, 0.0, forced) + 0.0)
    typical = float(np.median(np.abs(edges.gained[edges.can_fall]))) if edges.can_fall.any() else 0.0
    noise = max(10 * blur, 1e-9) * (typical or 1.0)
    ranges = _multiplier_ranges(sources, targets, edges, noise)
    for role, nodes, extremes in zip(("sources", "targets"), (sources, targets), ranges, strict=True):
        names = nodes.data.nodes
        floor = np.where(nodes.at_min, -np.inf, 0.0)
        ceiling = np.where(nodes.at_max, np.inf, 0.0)
        least = np.clip(extremes.least, floor, ceiling)
        most = np.clip(extremes.most, floor, ceiling)
        least[np.abs(least) < 1e-3 * noise] = 0.0
        prices = zip(names, (sign * least + 0.0).tolist(), strict=True)
        found.shadow_prices[role] = {name: price if abs(price) < 1e90 else None for name, price in prices}
        found.not_unique[role] = [names[n] for n in np.flatnonzero((most > least + noise) & (nodes.data.high > 0))]
        found.binds[role] = _binding(nodes)
    _leave_out(found, set(game.layout.hub_names))
    return found


def _leave_out(found: Prices, hubs: set[str]) -> None:
    """The bounds of a hub's halves are not the user's."""
    for role in found.binds if hubs else ():
        found.shadow_prices[role] = {name: one for name, one in found.shadow_prices[role].items() if name not in hubs}
        found.binds[role] = {name: one for name, one in found.binds[role].items() if name not in hubs}
        found.not_unique[role] = [name for name in found.not_unique[role] if name not in hubs]


class Pricing:
    """Finds the prices when they are first asked for, so that those who want only a plan do not wait."""

    def __init__(self, known: Prices | None = None, asked: tuple[Game, Answer, float, Layout] | None = None) -> None:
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
        game, answer, blur, layout = self._asked
        found = find_prices(game, answer, blur)
        return found._replace(reduced_costs=on_layout(found.reduced_costs, game, layout))
