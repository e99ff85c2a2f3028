"""The splitting method's parties. Each maps an inbox to an outbox, and takes part in the audit.

A party works only on the edges *in play*. Targets set the others aside at a restart, when their prices
keep them at 0; the audit still prices every edge. Message buffers list the edges in play link by link.

In an audit, targets say what they would `welcome`, sources and attackers `declare` (offers and prices;
cuts), targets `settle` on a plan, and everyone returns its `tally`.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rot_net.game import audit, kernels
from rot_net.game.jit import Floats, Index, Ints, Mask, Sizes, bind, in_pieces, take
from rot_net.game.parts import Part
from rot_net.game.seats import Seats, Spans, spans, spans_within
from rot_net.game.tally import NEVER, Census, Tally

# What one service knows of an audited plan: named columns, each as (edge numbers, values).
Share = dict[str, tuple[Ints, Floats]]


def joined(pieces: list[Floats]) -> Floats:
    return np.concatenate(pieces) if pieces else np.empty(0)


def _unbound(*_: Any) -> None:
    raise RuntimeError("no edges have been seated")


class Party:
    """What the three roles have in common: the edges in play, the buffers and η."""

    seats: Seats

    def __init__(self, part: Part) -> None:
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
        self.seats = Seats(self.part, in_play, self._attacked_nodes())
        self.spans = spans_within(self.seats.playing, self.all_spans, self.lost)
        self.own = np.zeros(len(self.seats))
        self._allocate()
        self._bind()

    def _attacked_nodes(self) -> Mask:
        return np.zeros(len(self.part.nodes), np.bool_)

    def _allocate(self) -> None:
        self.inbox, self.outbox = np.zeros(len(self.seats)), np.zeros(len(self.seats))

    def _bind(self) -> None:
        raise NotImplementedError

    def step(self) -> None:
        raise NotImplementedError

    def retune(self, eta: float) -> None:
        """Change η, keeping the amounts, prices and cuts that the inbox stands for."""
        middle = 0.5 * (self.inbox + self.outbox)
        away = self.inbox - middle
        amounts = 0 if self.part.role == "attacker" else len(self.seats)
        away[:amounts] *= self.eta / eta
        away[amounts:] *= eta / self.eta
        np.add(middle, away, out=self.inbox)
        np.subtract(middle, away, out=self.outbox)
        self.eta = eta


class Trader(Party):
    """A source or a target."""

    PULL = 1.0  # σ/η

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self._price = np.empty(0)  # θ, in the order of the seats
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
        part, seats = self.part, self.seats
        columns: list[Any] = [
            part.utility,
            self.size,
            *((part.shape, part.threshold, part.capacity) if part.shaped else ()),
        ]
        utility, size, *shaped = seats.by_node(*columns)
        low, high, self._price = (
            take(column, seats.order, part.compiled) for column in (part.low, part.high, self.price)
        )
        self._priced = seats.order
        self._run = bind(
            kernels.trade_shaped if part.shaped else kernels.trade, part.compiled, *shaped, seats.start, seats.slot,
            attack_slot, low, high, utility, size, self.PULL, float(part.attack_cost), self.inbox, anchor, self.outbox,
            self.own, self._price,
        )  # fmt: skip


class Source(Trader):
    def _bind(self) -> None:
        self._bind_trade(self.inbox, np.empty(0, np.uint32))

    def step(self) -> None:
        self.rounds += 1
        in_pieces(self._run, self.seats.cuts, 1.0 / self.eta, 0.0)

    def _prices_of(self, offers: Floats) -> Floats:
        """α = η(r − b), on the edges in play."""
        return self.eta * (offers - self.outbox) / self.size[self.seats.playing]

    def declare(self, welcomes: Mapping[str, Floats]) -> dict[str, Floats]:
        """Offers b for the edges in play, then prices α for every edge."""
        part, seats, node_price = self.part, self.seats, self.price
        offers = seats.by_link(self.own)
        # At this price the source is just indifferent to an edge: no higher one is free for it.
        prices = take(node_price, part.node, part.compiled)
        prices -= audit.first_unit(part, part.utility)
        if part.shaped:
            used = np.flatnonzero(offers)
            prices[seats.playing[used]] = self._prices_of(offers)[used]
        for peer in self.lost:
            prices[self.all_spans[peer]] = -NEVER
        self._gain = audit.best_gain(part, prices, node_price).total
        audit.redirect(part, seats.node, offers, joined([welcomes[peer] for peer in self.spans]))
        offers = audit.fit(part, seats.node, offers)
        return {peer: np.concatenate([offers[span], prices[self.all_spans[peer]]]) for peer, span in self.spans.items()}

    def tally(self, plans: Mapping[str, Floats]) -> Tally:
        part, seats, plan = self.part, self.seats, joined([plans[peer] for peer in self.spans])
        self.share = {"amount": (take(part.edges, seats.playing, part.compiled), plan)}
        return audit.plan_terms(part, seats.playing, seats.node, plan)._replace(bound=self._gain, rounds=self.rounds)


class Attacker(Party):
    def _bind(self) -> None:
        part, seats = self.part, self.seats
        self._fixed = seats.start, seats.slot, part.budget[seats.order], *seats.by_node(part.limit)
        self._run = bind(kernels.attack, part.compiled, *self._fixed, 1.0, self.inbox, self.outbox, self.own)

    def step(self) -> None:
        self.rounds += 1
        in_pieces(self._run, self.seats.cuts)

    def declare(self) -> dict[str, Floats]:
        """Cuts u for the edges in play."""
        self._cuts = self.seats.by_link(self.own)
        return {peer: self._cuts[span] for peer, span in self.spans.items()}

    def best_response(self, felt: Floats) -> Floats:
        """The worst attack on a plan, given φ(π) on the edges in play."""
        cuts, gain = np.empty(len(felt)), felt - self.part.attack_cost
        in_pieces(bind(kernels.attack, self.part.compiled, *self._fixed, np.inf, gain, gain, cuts), self.seats.cuts)
        return self.seats.by_link(cuts)

    def tally(self, plans: Mapping[str, Floats]) -> Tally:
        felt, cost = joined([plans[peer] for peer in self.spans]), self.part.attack_cost
        return Tally(
            damage=float((self.best_response(felt) * (felt - cost)).sum()),
            loss=float((self._cuts * felt).sum()),
            bound=cost * float(self._cuts.sum()),
        )
