"""The splitting method's parties. Each maps an inbox to an outbox, and takes part in the audit.

A party works only on the edges *in play*. Targets set the others aside at a restart, when their prices
keep them at 0; the audit still prices every edge. Message buffers list the edges in play link by link.

In an audit, targets say what they would `welcome`, sources and attackers `declare` (offers and prices;
cuts), targets `settle` on a plan, and everyone returns its `tally`.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rot_net.audit import terms as audit
from rot_net.audit.tally import NEVER, Census, Tally
from rot_net.methods.splitting import kernels
from rot_net.model.active import ActiveEdges, Spans, spans, spans_within
from rot_net.model.jit import Floats, Index, Ints, Mask, Sizes, bind, in_pieces, take
from rot_net.model.split import NodeData

# What one service knows of an audited plan: named columns, each as (edge numbers, values).
Share = dict[str, tuple[Ints, Floats]]


def joined(pieces: list[Floats]) -> Floats:
    return np.concatenate(pieces) if pieces else np.empty(0)


def _unbound(*_: Any) -> None:
    raise RuntimeError("no edges have been seated")


class Party:
    """What the three roles have in common: the edges in play, the buffers and η."""

    active: ActiveEdges

    def __init__(self, part: NodeData) -> None:
        self.part = part
        self.all_spans = spans(part.links)
        self.lost: set[str] = set()
        self.eta = 0.0  # in units of utility: an edge's own η is this over its size
        self.rounds = 0
        self.share: Share = {}
        self.spans: Spans = {}  # of the buffers, for each neighbour that is not lost
        self.inbox = self.outbox = np.empty(0)
        self.own = np.empty(0)  # the last step's amounts or cuts, node by node
        self._run: Callable[..., None] = _unbound

    def census(self) -> Census:
        return audit.census(self.part)._replace(eta=self.eta, rounds=self.rounds)

    def seat(self, in_play: Mask, eta: float) -> None:
        """Put exactly these edges in play."""
        self.eta, self._run = eta, _unbound  # Dropping the old kernel frees its arrays first.
        self.active = ActiveEdges(self.part, in_play, self._attacked_nodes())
        self.spans = spans_within(self.active.playing, self.all_spans, self.lost)
        self.own = np.zeros(len(self.active))
        self._allocate()
        self._bind()

    def _attacked_nodes(self) -> Mask:
        return np.zeros(len(self.part.nodes), np.bool_)

    def _allocate(self) -> None:
        self.inbox, self.outbox = np.zeros(len(self.active)), np.zeros(len(self.active))

    def _bind(self) -> None:
        raise NotImplementedError

    def step(self) -> None:
        raise NotImplementedError

    def retune(self, eta: float) -> None:
        """Change η, keeping the amounts, prices and cuts that the inbox stands for."""
        middle = 0.5 * (self.inbox + self.outbox)
        away = self.inbox - middle
        amounts = 0 if self.part.role == "attacker" else len(self.active)
        away[:amounts] *= self.eta / eta
        away[amounts:] *= eta / self.eta
        np.add(middle, away, out=self.inbox)
        np.subtract(middle, away, out=self.outbox)
        self.eta = eta


class Trader(Party):
    """A source or a target."""

    PULL = 1.0  # σ/η

    def __init__(self, part: NodeData) -> None:
        super().__init__(part)
        self._price = np.empty(0)  # θ, in the order of the active
        self._priced: Index = np.empty(0, np.uint32)

    @property
    def price(self) -> Floats:
        """θ, for each node."""
        price = np.zeros(len(self.part.nodes))
        price[self._priced] = self._price
        return price

    @property
    def size(self) -> Sizes:
        """What each edge's η is divided by."""
        return self.part.size

    def _bind_trade(self, anchor: Floats, attack_slot: Index) -> None:
        part, active = self.part, self.active
        columns: list[Any] = [
            part.utility,
            self.size,
            *((part.shape, part.threshold, part.capacity) if part.shaped else ()),
        ]
        utility, size, *shaped = active.by_node(*columns)
        low, high, self._price = (
            take(column, active.order, part.compiled) for column in (part.low, part.high, self.price)
        )
        self._priced = active.order
        self._run = bind(
            kernels.trade_shaped if part.shaped else kernels.trade, part.compiled, *shaped, active.start, active.slot,
            attack_slot, low, high, utility, size, self.PULL, float(part.attack_cost), self.inbox, anchor, self.outbox,
            self.own, self._price,
        )  # fmt: skip


class Source(Trader):
    def _bind(self) -> None:
        self._bind_trade(self.inbox, np.empty(0, np.uint32))

    def step(self) -> None:
        self.rounds += 1
        in_pieces(self._run, self.active.cuts, 1.0 / self.eta, 0.0)

    def _prices_of(self, offers: Floats) -> Floats:
        """α = η(r − b), on the edges in play."""
        return self.eta * (offers - self.outbox) / self.size[self.active.playing]

    def declare(self, welcomes: Mapping[str, Floats]) -> dict[str, Floats]:
        """Offers b for the edges in play, then prices α for every edge."""
        part, active, node_price = self.part, self.active, self.price
        offers = active.by_link(self.own)
        # At this price the source is just indifferent to an edge: no higher one is free for it.
        prices = take(node_price, part.node, part.compiled)
        prices -= audit.first_unit(part, part.utility)
        if part.shaped:
            used = np.flatnonzero(offers)
            prices[active.playing[used]] = self._prices_of(offers)[used]
        for peer in self.lost:
            prices[self.all_spans[peer]] = -NEVER
        self._gain = audit.best_gain(part, prices, node_price).total
        audit.redirect(part, active.node, offers, joined([welcomes[peer] for peer in self.spans]))
        offers = audit.fit(part, active.node, offers)
        return {peer: np.concatenate([offers[span], prices[self.all_spans[peer]]]) for peer, span in self.spans.items()}

    def tally(self, plans: Mapping[str, Floats]) -> Tally:
        part, active, plan = self.part, self.active, joined([plans[peer] for peer in self.spans])
        self.share = {"amount": (take(part.edges, active.playing, part.compiled), plan)}
        return audit.plan_terms(part, active.playing, active.node, plan)._replace(bound=self._gain, rounds=self.rounds)


class Attacker(Party):
    def _bind(self) -> None:
        part, active = self.part, self.active
        self._fixed = active.start, active.slot, part.budget[active.order], *active.by_node(part.limit)
        self._run = bind(kernels.attack, part.compiled, *self._fixed, 1.0, self.inbox, self.outbox, self.own)

    def step(self) -> None:
        self.rounds += 1
        in_pieces(self._run, self.active.cuts)

    def declare(self) -> dict[str, Floats]:
        """Cuts u for the edges in play."""
        self._cuts = self.active.by_link(self.own)
        return {peer: self._cuts[span] for peer, span in self.spans.items()}

    def best_response(self, felt: Floats) -> Floats:
        """The worst attack on a plan, given φ(π) on the edges in play."""
        cuts, gain = np.empty(len(felt)), felt - self.part.attack_cost
        in_pieces(bind(kernels.attack, self.part.compiled, *self._fixed, np.inf, gain, gain, cuts), self.active.cuts)
        return self.active.by_link(cuts)

    def tally(self, plans: Mapping[str, Floats]) -> Tally:
        felt, cost = joined([plans[peer] for peer in self.spans]), self.part.attack_cost
        return Tally(
            damage=float((self.best_response(felt) * (felt - cost)).sum()),
            loss=float((self._cuts * felt).sum()),
            bound=cost * float(self._cuts.sum()),
        )
