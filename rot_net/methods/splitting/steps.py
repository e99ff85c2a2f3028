"""Douglas–Rachford splitting with Halpern's anchor and restarts: see docs/method.md.

The target holds the state of the iteration. Its buffers list the edges in play, z, and then once more those of
them that are attacked, w. The middle of inbox and outbox is an amount (or a cut), and half their difference a
price (or an amount) scaled by η. Sources and attackers only reflect what they hear.
"""

from typing import Any, NamedTuple

import numpy as np

from rot_net.audit import terms as audit
from rot_net.audit.attack import Attack
from rot_net.audit.threshold_attack import ThresholdAttack
from rot_net.methods.interface import AttackerStep, Method, Restart, SourceStep, Step, TargetStep
from rot_net.methods.splitting import kernels
from rot_net.model.active import ActiveEdges, Weights, common
from rot_net.model.features import Feature
from rot_net.model.jit import Floats, Index, Ints, Sizes, bind, in_pieces, take
from rot_net.model.node_data import NodeData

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
        self.inbox = self.outbox = self.amounts = self._price = _NOTHING
        self._priced: Ints = np.empty(0, np.intp)
        self.run: Any = None  # the kernel, with its arrays

    def node_prices(self) -> Floats:
        price = np.zeros(len(self.data.nodes))
        price[self._priced] = self._price
        return price

    def arrange(self, how: Restart, anchor: Floats, attack_slot: Index) -> None:
        """Lay the edges in play out for the kernel."""
        data = self.data
        active = how.active
        self.active = active
        self.eta = how.eta
        self.inbox = how.inbox
        self.outbox = np.zeros(len(how.inbox))
        self.run = self.amounts = self.sizes = _NOTHING
        columns: list[Any] = [data.utility, *((data.shape, data.threshold, data.capacity) * data.shaped)]
        utility, *curves = active.by_node(*columns)
        low, high, self._price = (take(column, active.order) for column in (data.low, data.high, self.node_prices()))
        self._priced = active.order
        self.amounts = np.zeros(len(active))
        steps = active.sizes(self.size)
        pull = np.empty(0, np.float32)
        if data.role == "target":
            self.sizes = steps
            pull = np.zeros(len(active), np.float32)
            pull[active.hit_slot] = self.PULL / take(self.size, take(active.playing, active.hit_slot))
            steps = steps / (1.0 + steps * pull)
            pull = take(pull, active.slot)
        self.run = bind(
            kernels.trade_shaped if curves else kernels.trade,
            data.compiled,
            *([kernels.Curves(curves[0], curves[1], curves[2], np.empty(len(active)))] if curves else []),
            kernels.Nodes(active.start, low, high, self._price),
            kernels.Edges(active.slot, attack_slot, utility, take(steps, active.slot), pull, self.amounts),
            kernels.Buffers(self.inbox, anchor, self.outbox),
            float(data.attack_cost),
        )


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
        self.arrange(how, how.inbox, np.empty(0, np.uint32))
        if self.data.low.any():  # With too few edges in play to meet its min, a source cuts its price until more come.
            short = audit.room(self.data, how.active.playing) < self.data.low
            self._discount = np.where(short, np.clip(4 * self._discount, how.eta / 8, 1e40), 0.0)

    def step(self, inbox: Floats) -> Floats:
        in_pieces(self.run, self.active.cuts, 1.0 / self.eta, 0.0)
        return self.outbox

    def prices_of(self, offers: Floats) -> Floats:
        """α = η(r − b), on the edges in play."""
        return self.eta * (offers - self.outbox) / self.active.sizes(self.size)

    def offer(self) -> tuple[Floats, Floats]:
        data = self.data
        offers = self.active.by_link(self.amounts)
        # At this price the source is just indifferent to an edge: no higher one is free for it.
        prices = take(self.node_prices() - self._discount, data.node)
        prices -= audit.first_unit(data, data.utility)
        if data.shaped:
            playing = self.active.playing
            bent = np.flatnonzero((offers >= data.capacity[playing]) | ((data.shape[playing] != 0) & (offers > 0)))
            prices[playing[bent]] = self.prices_of(offers)[bent]
        return offers, prices


class State(NamedTuple):
    """What a target's buffers stand for, whatever the steps are."""

    amounts: Floats
    prices: Floats  # −α
    cuts: Floats
    felt: Floats  # c − φ(π)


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

    def _carried_over(self, how: Restart) -> State:
        """Edges that stay keep their state. One that enters starts at 0, at its last price."""
        active = how.active
        count = len(how.active)
        prices = np.zeros(count) if how.prices is None else -take(how.prices, active.playing)
        self._start = state = State(np.zeros(count), prices, np.zeros(len(active.hit)), np.zeros(len(active.hit)))
        if self.eta:
            kept = self._state()
            for columns, ours, theirs, length in (
                ((0, 1), active.playing, self.active.playing, len(self.size)),
                ((2, 3), active.hit, self.active.hit, len(self.data.attacked)),
            ):
                now, then = common(ours, theirs, length)
                for column in columns:
                    state[column][now] = take(kept[column], then)
        return state

    def restart(self, how: Restart) -> None:
        active = how.active
        count = len(how.active)
        if anew := how.inbox is not self.inbox:
            self.run = self._anchor = self.amounts = _NOTHING  # The old layout goes before the new one is made.
        state = self._carried_over(how)
        if anew:
            attack_slot = np.zeros(count, np.uint32)
            attack_slot[active.hit_slot] = np.arange(count, len(how.inbox), dtype=np.uint32)
            self._anchor = np.zeros(len(how.inbox))
            self.sent = (_NOTHING, _NOTHING)
            self.arrange(how, self._anchor, take(attack_slot, active.slot))
            self._hit_sizes = take(self.size, take(active.playing, active.hit_slot))
            self.sent = self.outbox[:count], self.outbox[count:]
        self.eta = how.eta
        middle = self._anchor
        away = self.inbox
        middle[:count] = state.amounts
        away[:count] = state.prices * self.sizes / how.eta
        middle[count:] = state.cuts
        away[count:] = state.felt * how.eta / self._hit_sizes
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
        amounts, prices, cuts, felt = (now - then for now, then in zip(self._state(), self._start, strict=True))
        amounts *= amounts / self.sizes
        prices *= prices * self.sizes / self.eta**2
        self._moved = amounts, prices
        return (
            float(amounts.sum() + (felt**2 / self._hit_sizes).sum()),
            float(prices.sum() + (cuts**2 * self._hit_sizes).sum() / self.eta**2),
        )

    def weights(self) -> Weights:
        """Balance each edge's own step: a longer one where its amount moves, a shorter one where only its price does.

        Most edges of a large network have an amount that is fixed by one end. With short steps they no longer soak
        up a source's corrections, which then reach the few edges that can give way.
        """
        (amounts, prices) = self._moved
        self._moved = (_NOTHING, _NOTHING)
        # An edge that has hardly moved keeps its step.
        floor = self.sizes * (1e-3 * (amounts.sum() + prices.sum()) / (self.sizes.sum() or 1.0)) + 1e-300
        change = np.rint(np.log2(np.minimum(np.maximum((amounts + floor) / (prices + floor), 2.0**-8), 2.0**8)) / 4)
        change += 0 if self.active.weights is None else self.active.weights
        weights: Weights = np.minimum(np.maximum(change, WEIGHTS[0]), WEIGHTS[1]).astype(np.int8)
        return weights


class Attacker(AttackerStep):
    def __init__(self, data: NodeData) -> None:
        self.data = data
        self.inbox = np.empty(0)

    def restart(self, how: Restart) -> None:
        if how.inbox is not self.inbox:
            self.attack = Attack(self.data, how.active)
            self.inbox = how.inbox
            self.outbox = np.zeros(len(how.inbox))
            self.cuts = np.zeros(len(how.inbox))
            self._run = self.attack.kernel(1.0, self.inbox, self.outbox, self.cuts)

    def step(self, inbox: Floats) -> Floats:
        in_pieces(self._run, self.attack.active.cuts)
        return self.outbox

    def offer(self) -> Floats:
        return self.attack.active.by_link(self.cuts)


class ThresholdAttacker(AttackerStep):
    """It maximises G of audit/threshold_attack.py. Its "cuts" are minus the marginal value of G."""

    def __init__(self, data: NodeData) -> None:
        self.data = data
        self._relaxation = ThresholdAttack(data, ActiveEdges(data))
        self._slope = np.zeros(len(data.node))
        self._found = self._relaxation.relax(self._slope)

    def restart(self, how: Restart) -> None:
        self._sigma = how.eta / self.data.size.astype(np.float64)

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
    supports = (Feature.MINIMUMS, Feature.CAPACITIES, Feature.UTILITY_CURVES, Feature.ATTACK, Feature.THRESHOLD_ATTACK)
    adapts_eta = True
    sets_aside = True
    free_pacing = True
