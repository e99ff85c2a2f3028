"""Douglas–Rachford splitting with Halpern's anchor and restarts: see docs/method.md.

The target holds the state of the iteration. Its buffers list the active edges, z, and then once more those of
them that are attacked, w. The middle of inbox and outbox is an amount (or a cut), and half their difference a
price (or an amount) scaled by η. Sources and attackers only reflect what they hear.
"""

from typing import Any, NamedTuple

import numpy as np

from rot_net.audit.threshold_attack import ThresholdAttack
from rot_net.jit import Floats, Ints, Sizes, in_pieces, take
from rot_net.methods.interface import AttackerStep, Method, Restart, SourceStep, Step, TargetStep
from rot_net.model.active import ActiveEdges, Weights, common
from rot_net.model.features import GENERAL, Feature
from rot_net.model.local_problem import UNCOUPLED, Coupling, LocalProblem
from rot_net.model.node_data import NodeData
from rot_net.model.prox_kernels import Buffers
from rot_net.model.uncertainty import UncertaintySet

WEIGHTS = -10, 6  # log₂ of the factors on an edge's step
_NOTHING: Floats = np.empty(0)
TICKS_PER_ROUND = 3  # In free pacing it takes several ticks for a proposal to come back.


class Trader(Step):
    """What sources and targets share: the proximal step of each node."""

    PULL = 1.0  # σ, as a share of the η that an edge starts with
    active: ActiveEdges

    def __init__(self, data: NodeData) -> None:
        super().__init__(data)
        self.eta = 0.0  # in units of utility: an edge's own η is this over its size
        self.size: Sizes = data.size
        self.problem = LocalProblem(data)
        self.inbox = _NOTHING
        self.outbox = _NOTHING
        self.amounts = _NOTHING
        self._price = _NOTHING  # the multipliers of the nodes `_priced`
        self._priced: Ints = np.empty(0, np.intp)
        self.run: Any = None  # the proximal operator, tied to its buffers

    def node_prices(self) -> Floats:
        curves = self.data.node_curves
        price = -curves.first_unit if curves else np.zeros(len(self.data.nodes))
        price[self._priced] = self._price
        return price

    def release(self) -> None:
        """Let the old layout go before the new one is made, so that a large service never holds both."""
        self.run = None
        self.amounts = _NOTHING

    def arrange(self, how: Restart, anchor: Floats, steps: Floats, coupling: Coupling = UNCOUPLED) -> None:
        """Tie the proximal operator to a new active set."""
        self.release()
        self.active = how.active
        self.eta = how.eta
        self.inbox = how.inbox
        self.outbox = np.zeros(len(how.inbox))
        buffers = Buffers(self.inbox, anchor, self.outbox)
        self.run, self.amounts, self._price = self.problem.prox(
            how.active, steps, buffers, self.node_prices(), coupling
        )
        self._priced = how.active.order


class Source(Trader, SourceStep):
    def __init__(self, data: NodeData) -> None:
        super().__init__(data)
        self._discount: Floats = np.zeros(len(data.nodes))

    def restart(self, how: Restart) -> None:
        if how.inbox is self.inbox:
            middle = 0.5 * (self.inbox + self.outbox)
            away = (self.inbox - middle) * (self.eta / how.eta)
            self.inbox[:] = middle + away
            self.outbox[:] = middle - away
            self.eta = how.eta
            return
        self.arrange(how, how.inbox, how.active.sizes(self.size))
        if self.data.low.any():  # With too few active edges to meet its min, a source cuts its price until more come.
            short = self.problem.room(how.active.playing) < self.data.low
            self._discount = np.where(short, np.clip(4 * self._discount, how.eta / 8, 1e40), 0.0)

    def step(self, inbox: Floats) -> Floats:
        in_pieces(self.run, self.active.cuts, 1.0 / self.eta, 0.0)
        return self.outbox

    def prices_of(self, offers: Floats) -> Floats:
        """α = η(r − b), on the active edges."""
        return self.eta * (offers - self.outbox) / self.active.sizes(self.size)

    def offer(self) -> tuple[Floats, Floats]:
        data = self.data
        offers = self.active.by_link(self.amounts)
        # At this price the source is just indifferent to an edge: no higher one is free for it.
        prices = take(self.node_prices() - self._discount, data.node)
        prices -= self.problem.first_unit_value()
        if data.shaped:
            playing = self.active.playing
            bent = np.flatnonzero((offers >= data.capacity[playing]) | ((data.shape[playing] != 0) & (offers > 0)))
            prices[playing[bent]] = self.prices_of(offers)[bent]
        return offers, prices


class State(NamedTuple):
    """What a target's buffers stand for, whatever the steps are."""

    amounts: Floats
    prices: Floats  # −α
    cuts: Floats  # the perturbation
    attack_prices: Floats  # c − φ(π)


_UNSTARTED = State(_NOTHING, _NOTHING, _NOTHING, _NOTHING)


class Target(Trader, TargetStep):
    def _state(self) -> State:
        count = len(self.active)
        middle = 0.5 * (self.inbox + self.outbox)
        away = self.inbox - middle
        return State(
            middle[:count],
            away[:count] * self.eta / self.sizes,
            middle[count:],
            away[count:] * self._hit_sizes / self.eta,
        )

    def _given_start(self, active: ActiveEdges) -> State:
        data = self.data
        attacked = active.playing[active.hit_slot]
        return State(
            data.start_amounts[active.playing],
            -data.start_prices[active.playing],
            data.start_perturbation[attacked],
            data.attack_cost - data.felt(data.start_amounts)[attacked],
        )

    def _carried_over(self, how: Restart) -> State:
        """Edges that stay keep their state. One that enters starts at 0, at its last price."""
        active = how.active
        if self.data.has_start and not self.eta:
            return self._given_start(active)
        count = len(how.active)
        prices = np.zeros(count) if how.prices is None else -take(how.prices, active.playing)
        state = State(np.zeros(count), prices, np.zeros(len(active.hit)), np.zeros(len(active.hit)))
        if self.eta:
            kept = self._state()
            now, then = common(active.playing, self.active.playing, len(self.size))
            state.amounts[now] = take(kept.amounts, then)
            state.prices[now] = take(kept.prices, then)
            now, then = common(active.hit, self.active.hit, len(self.data.attacked))
            state.cuts[now] = take(kept.cuts, then)
            state.attack_prices[now] = take(kept.attack_prices, then)
        return state

    def _lay_out(self, how: Restart) -> None:
        """New buffers for a new active set. An attacked edge's step is shortened by its pull towards the attacker."""
        active = how.active
        count = len(active)
        self.sent = (_NOTHING, _NOTHING)
        self.sizes = active.sizes(self.size)
        self._hit_sizes = take(self.size, take(active.playing, active.hit_slot))
        np.minimum(self._hit_sizes, np.float64(active.largest_size), out=self._hit_sizes, dtype=np.float64)
        self._anchor = np.zeros(len(how.inbox))
        attack_slot = np.zeros(count, np.uint32)
        attack_slot[active.hit_slot] = np.arange(count, len(how.inbox), dtype=np.uint32)
        pull = np.zeros(count, np.float32)
        pull[active.hit_slot] = self.PULL / self._hit_sizes
        coupling = Coupling(take(attack_slot, active.slot), take(pull, active.slot))
        self.arrange(how, self._anchor, self.sizes / (1.0 + self.sizes * pull), coupling)
        self.sent = (self.outbox[:count], self.outbox[count:])

    def restart(self, how: Restart) -> None:
        count = len(how.active)
        anew = how.inbox is not self.inbox
        if anew:
            self.release()
            self._anchor = _NOTHING
        self._start = _UNSTARTED
        state = self._carried_over(how)
        self._start = state
        if anew:
            self._lay_out(how)
        self.eta = how.eta
        middle = self._anchor
        away = self.inbox
        middle[:count] = state.amounts
        away[:count] = state.prices * self.sizes / how.eta
        middle[count:] = state.cuts
        away[count:] = state.attack_prices * how.eta / self._hit_sizes
        np.subtract(middle, away, out=self.outbox)
        self._anchor[:] = np.add(middle, away, out=self.inbox)
        self._since_anchor = 0
        self._per_round = TICKS_PER_ROUND if how.free else 1

    def step(self, from_sources: Floats, from_attacker: Floats) -> tuple[Floats, Floats]:
        anchoring = self._per_round / (self._since_anchor + self._per_round)
        self._since_anchor += 1
        in_pieces(self.run, self.active.cuts, 1.0 / self.eta, anchoring)
        return self.sent

    def offer(self) -> Floats:
        return self.active.by_link(self.amounts)

    def movement(self) -> tuple[float, float]:
        moved = State(*(now - then for now, then in zip(self._state(), self._start, strict=True)))
        amounts, prices, cuts, attack_prices = moved
        amounts *= amounts / self.sizes
        prices *= prices * self.sizes / self.eta**2
        self._moved = amounts, prices
        return (
            float(amounts.sum() + (attack_prices**2 / self._hit_sizes).sum()),
            float(prices.sum() + (cuts**2 * self._hit_sizes).sum() / self.eta**2),
        )

    def weights(self) -> Weights:
        """Balance each edge's own step: a longer one where its amount moves, a shorter one where only its price does.

        Most edges of a large network have an amount that is fixed by one end. With short steps they no longer soak
        up a source's corrections, which then reach the few edges that can give way.
        """
        amounts, prices = self._moved
        self._moved = (_NOTHING, _NOTHING)
        # An edge that has hardly moved keeps its step.
        floor = self.sizes * (1e-3 * (amounts.sum() + prices.sum()) / (self.sizes.sum() or 1.0)) + 1e-300
        ratio = np.minimum(np.maximum((amounts + floor) / (prices + floor), 2.0**-8), 2.0**8)
        change = np.rint(np.log2(ratio) / 4)
        change += 0 if self.active.weights is None else self.active.weights
        weights: Weights = np.minimum(np.maximum(change, WEIGHTS[0]), WEIGHTS[1]).astype(np.int8)
        return weights


class Attacker(AttackerStep):
    def __init__(self, data: NodeData) -> None:
        self.data = data
        self.inbox = np.empty(0)

    def restart(self, how: Restart) -> None:
        if how.inbox is not self.inbox:
            self.uncertainty = UncertaintySet(self.data, how.active)
            self.inbox = how.inbox
            self.outbox = np.zeros(len(how.inbox))
            self.cuts = np.zeros(len(how.inbox))
            self._run = self.uncertainty.projector(self.inbox, self.outbox, self.cuts)

    def step(self, inbox: Floats) -> Floats:
        in_pieces(self._run, self.uncertainty.active.cuts)
        return self.outbox

    def offer(self) -> Floats:
        return self.uncertainty.active.by_link(self.cuts)


class ThresholdAttacker(AttackerStep):
    """It maximises G of audit/threshold_attack.py. Its "cuts" are minus the marginal value of G."""

    def __init__(self, data: NodeData) -> None:
        self.data = data
        self._relaxation = ThresholdAttack(data, ActiveEdges(data))
        self._slope = np.zeros(len(data.node))
        self._found = self._relaxation.relax(self._slope)

    def restart(self, how: Restart) -> None:
        self._sigma = how.eta / how.active.sizes(self.data.size)

    def step(self, inbox: Floats) -> Floats:
        self._found = self._relaxation.relax(inbox, self._sigma)
        self._slope = inbox - self._sigma * (self._found.amount - self.data.attack_cost)
        return 2.0 * self._slope - inbox

    def offer(self) -> Floats:
        return self._slope

    def relaxed(self) -> tuple[Floats, Floats, float]:
        # The step's π maximises G(π) + slope·π, so this is the bound's term if the coin were allowed.
        found = self._found
        return found.cut, found.drop, float(found.guarantee.sum() + (self._slope * found.amount).sum())


class Splitting(Method):
    source = Source
    target = Target
    attacker = Attacker
    threshold_attacker = ThresholdAttacker
    supports = tuple(feature for feature in Feature if feature in GENERAL | {Feature.MODELS})
    adapts_eta = True
    sets_aside = True
    free_pacing = True
    takes_start = True
