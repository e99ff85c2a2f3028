"""Douglas–Rachford splitting with Halpern's anchor and restarts: see docs/method.md.

The target holds the state of the iteration. Its buffers list the edges in play, z, and then once more those of
them that are attacked, w. The middle of inbox and outbox is an amount (or a cut), and half their difference a
price (or an amount) scaled by η. Sources and attackers only reflect what they hear.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from rot_net.audit import terms as audit
from rot_net.audit.attack import Attack
from rot_net.audit.threshold_attack import ThresholdAttack
from rot_net.methods.interface import AttackerStep, Method, Restart, SourceStep, Step, TargetStep
from rot_net.methods.splitting import kernels
from rot_net.model.active import ActiveEdges
from rot_net.model.jit import Floats, Index, Sizes, bind, in_pieces, take
from rot_net.model.node_data import NodeData

TICKS_PER_ROUND = 3  # In free pacing it takes several ticks for a proposal to come back.


class Trader(Step):
    """What sources and targets share: the proximal step of each node."""

    PULL = 1.0  # σ/η
    active: ActiveEdges

    def __init__(self, data: NodeData) -> None:
        super().__init__(data)
        self.eta = 0.0  # in units of utility: an edge's own η is this over its size
        self.size: Sizes = data.size
        self.inbox = self.outbox = self.amounts = self._price = np.empty(0)
        self._priced: Index = np.empty(0, np.uint32)
        self.run: Callable[..., None]

    def node_prices(self) -> Floats:
        price = np.zeros(len(self.data.nodes))
        price[self._priced] = self._price
        return price

    def arrange(self, how: Restart, anchor: Floats, attack_slot: Index) -> None:
        """Lay the edges in play out for the kernel."""
        data, active = self.data, how.active
        self.active, self.eta, self.inbox, self.outbox = active, how.eta, how.inbox, np.zeros(len(how.inbox))
        columns: list[Any] = [data.utility, self.size, *((data.shape, data.threshold, data.capacity) * data.shaped)]
        utility, size, *curves = active.by_node(*columns)
        low, high, self._price = (take(column, active.order) for column in (data.low, data.high, self.node_prices()))
        self._priced, self.amounts = active.order, np.zeros(len(active))
        self.run = bind(
            kernels.trade_shaped if curves else kernels.trade, data.compiled,
            *([kernels.Curves(*curves)] if curves else []), kernels.Nodes(active.start, low, high, self._price),
            kernels.Edges(active.slot, attack_slot, utility, size, self.amounts),
            kernels.Buffers(self.inbox, anchor, self.outbox), self.PULL, float(data.attack_cost),
        )  # fmt: skip


def retune(inbox: Floats, outbox: Floats, amounts: int, ratio: float) -> None:
    """Multiply η by `ratio`, and keep the amounts, prices and cuts that the buffers stand for."""
    middle = 0.5 * (inbox + outbox)
    away = inbox - middle
    away[:amounts] /= ratio
    away[amounts:] *= ratio
    np.add(middle, away, out=inbox)
    np.subtract(middle, away, out=outbox)


class Source(Trader, SourceStep):
    def restart(self, how: Restart) -> None:
        if how.inbox is self.inbox:
            retune(self.inbox, self.outbox, len(self.inbox), how.eta / self.eta)
            self.eta = how.eta
        else:
            self.arrange(how, how.inbox, np.empty(0, np.uint32))

    def step(self, inbox: Floats) -> Floats:
        in_pieces(self.run, self.active.cuts, 1.0 / self.eta, 0.0)
        return self.outbox

    def prices_of(self, offers: Floats) -> Floats:
        """α = η(r − b), on the edges in play."""
        return self.eta * (offers - self.outbox) / take(self.size, self.active.playing)

    def offer(self) -> tuple[Floats, Floats]:
        data, offers = self.data, self.active.by_link(self.amounts)
        # At this price the source is just indifferent to an edge: no higher one is free for it.
        prices = take(self.node_prices(), data.node)
        prices -= audit.first_unit(data, data.utility)
        if data.shaped:
            used = np.flatnonzero(offers)
            prices[self.active.playing[used]] = self.prices_of(offers)[used]
        return offers, prices


class Target(Trader, TargetStep):
    def restart(self, how: Restart) -> None:
        if how.inbox is self.inbox:
            retune(self.inbox, self.outbox, len(self.active), how.eta / self.eta)
            self.eta = how.eta
        else:
            self._change_edges(how)
        self._anchor[:] = self.inbox
        self._anchor_middle = 0.5 * (self.inbox + self.outbox)
        self._since_anchor, self._per_round = 0, TICKS_PER_ROUND if how.free else 1

    def _change_edges(self, how: Restart) -> None:
        """Edges that stay keep their state. One that enters starts at 0, at its last price."""
        active, count, compiled = how.active, len(how.active), self.data.compiled
        before = (self.active.playing, self.active.hit, self.inbox, self.outbox, self.eta) if self.eta else None
        attack_slot = np.zeros(count, np.uint32)
        attack_slot[active.hit_slot] = np.arange(count, len(how.inbox), dtype=np.uint32)
        self._anchor = np.zeros(len(how.inbox))
        self.arrange(how, self._anchor, take(attack_slot, active.slot))
        self.sent = self.outbox[:count], self.outbox[count:]
        if how.prices is not None:
            self.outbox[:count] = take(how.prices, active.playing) * take(self.size, active.playing) / how.eta
            np.negative(self.outbox, out=self.inbox)
        if before:
            playing, hit, inbox, outbox, eta = before
            old, ratio, carry = len(playing), eta / how.eta, kernels.carry_over
            bind(carry, compiled, playing, inbox[:old], outbox[:old], ratio, active.playing, self.inbox, self.outbox)()
            bind(
                carry, compiled, hit, inbox[old:], outbox[old:], 1 / ratio, active.hit, self.inbox[count:], self.sent[1]
            )()

    def step(self, from_sources: Floats, from_attacker: Floats) -> tuple[Floats, Floats]:
        anchoring = self._per_round / (self._since_anchor + self._per_round)
        self._since_anchor += 1
        in_pieces(self.run, self.active.cuts, 1.0 / self.eta, anchoring)
        return self.sent

    def offer(self) -> Floats:
        return self.active.by_link(self.amounts)

    def movement(self) -> tuple[float, float]:
        active, compiled = self.active, self.data.compiled
        state, size = (self.inbox, self.outbox, self._anchor, self._anchor_middle), take(self.size, active.playing)
        amounts, prices = bind(kernels.movement, compiled, *state, size, -1)()
        cuts, felt = bind(
            kernels.movement, compiled, *(one[len(active) :] for one in state), size[active.hit_slot], 1
        )()
        return amounts + felt / self.eta**2, prices + cuts / self.eta**2


class Attacker(AttackerStep):
    def __init__(self, data: NodeData) -> None:
        self.data, self.inbox = data, np.empty(0)

    def restart(self, how: Restart) -> None:
        if how.inbox is not self.inbox:
            self.attack, self.inbox = Attack(self.data, how.active), how.inbox
            self.outbox, self.cuts = np.zeros(len(how.inbox)), np.zeros(len(how.inbox))
            self._run = self.attack.kernel(1.0, self.inbox, self.outbox, self.cuts)

    def step(self, inbox: Floats) -> Floats:
        in_pieces(self._run, self.attack.active.cuts)
        return self.outbox

    def offer(self) -> Floats:
        return self.attack.active.by_link(self.cuts)


class ThresholdAttacker(AttackerStep):
    """It maximises G of audit/threshold_attack.py. Its "cuts" are minus the marginal value of G."""

    def __init__(self, data: NodeData) -> None:
        self.data, self._relaxation = data, ThresholdAttack(data, ActiveEdges(data))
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
    source, target, attacker, threshold_attacker = Source, Target, Attacker, ThresholdAttacker
    adapts_eta = sets_aside = free_pacing = True
