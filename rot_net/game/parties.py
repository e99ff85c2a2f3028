"""The splitting method's three parties. Each maps an inbox to an outbox, and takes part in the audit.

A party works only on the edges *in play*. Targets set the others aside at a restart, when their prices
keep them at 0; the audit still prices every edge. Message buffers list the edges in play link by link.

In an audit, sources and attackers `declare` (offers and prices; cuts), targets `settle` on a plan, and
everyone returns its `tally`.
"""

from collections.abc import Callable, Mapping
from itertools import accumulate
from typing import Any

import numpy as np

from rot_net.game import audit, kernels
from rot_net.game.jit import Floats, Index, Ints, Mask, bind
from rot_net.game.parts import Part
from rot_net.game.tally import NEVER, Census, Tally, Verdict

Spans = dict[str, slice]
# What one service knows of an audited plan: named columns, each as (edge numbers, values).
Share = dict[str, tuple[Ints, Floats]]
_NO_SLOTS = np.empty(0, np.int32)


def spans(counts: Mapping[str, int], offset: int = 0) -> Spans:
    ends = list(accumulate(counts.values(), initial=offset))
    return {peer: slice(ends[i], ends[i + 1]) for i, peer in enumerate(counts)}


def joined(pieces: list[Floats]) -> Floats:
    return np.concatenate(pieces) if pieces else np.empty(0)


class Party:
    """What the three roles have in common: the edges in play, the buffers and η."""

    def __init__(self, part: Part) -> None:
        self.part = part
        self.all_spans = spans(part.links)
        self.lost: set[str] = set()
        self.eta = 0.0  # in units of utility: an edge's own η is this over its size
        self.rounds = 0
        self.share: Share = {}
        self.playing: Ints = _NO_SLOTS
        self.order: Index = np.empty(0, np.uint32)  # the nodes with an edge in play, as the kernels list them
        self.spans: Spans = {}  # of the buffers, for each neighbour that is not lost
        self.inbox = self.outbox = np.empty(0)
        self._run: Callable[[int, int], Any] = lambda first, last: None

    def census(self) -> Census:
        return audit.census(self.part)._replace(eta=self.eta, rounds=self.rounds)

    def seat(self, in_play: Mask, eta: float) -> None:
        """Put exactly these edges in play."""
        self.eta = eta
        playing = np.flatnonzero(in_play).astype(np.int32)
        self.node = self.part.node[playing]
        self.playing = playing
        self.spans = self._spans_of(playing, self.all_spans, 0)
        # Neighbouring nodes of one degree go together, so that the kernels' loops are predictable.
        degree = np.bincount(self.node, minlength=len(self.part.nodes)).astype(np.uint32)
        order = np.flatnonzero(degree).astype(np.uint32)
        kind = np.minimum(degree[order], 15) * 2 + self._attacked_nodes()[order]
        self.order = order[np.argsort((order >> 11 << 5 | kind).astype(np.uint16), kind="stable")]
        self.start, self.slot = np.zeros(len(order) + 1, np.uint32), np.empty(len(playing), np.uint32)
        bind(kernels.group, self.part.compiled, self.node, degree, self.order, self.start, self.slot)()
        self.own = np.zeros(len(playing))  # the last step's amounts or cuts, node by node
        self._allocate()
        self._bind()

    def _spans_of(self, chosen: Ints, whole: Spans, offset: int) -> Spans:
        ends = (np.searchsorted(chosen, np.array([0, *(s.stop for s in whole.values())], np.int32)) + offset).tolist()
        return {peer: slice(ends[i], ends[i + 1]) for i, peer in enumerate(whole) if peer not in self.lost}

    def _attacked_nodes(self) -> Mask:
        return np.zeros(len(self.part.nodes), np.bool_)

    def _allocate(self) -> None:
        self.inbox, self.outbox = np.zeros(len(self.playing)), np.zeros(len(self.playing))

    def _bind(self) -> None:
        raise NotImplementedError

    def step(self) -> None:
        self.rounds += 1
        self._run(0, len(self.order))

    def retune(self, eta: float) -> None:
        """Change η, keeping the amounts, prices and cuts that the inbox stands for."""
        middle = 0.5 * (self.inbox + self.outbox)
        away = self.inbox - middle
        amounts = 0 if self.part.role == "attacker" else len(self.playing)
        away[:amounts] *= self.eta / eta
        away[amounts:] *= eta / self.eta
        self.inbox[:], self.outbox[:] = middle + away, middle - away
        self.eta = eta
        self._bind()

    def own_by_link(self) -> Floats:
        out = np.empty(len(self.own))
        out[self.slot] = self.own
        return out


class Trader(Party):
    """A source or a target."""

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self._price = np.empty(0)

    @property
    def price(self) -> Floats:
        """θ, for each node."""
        price = np.zeros(len(self.part.nodes))
        price[self.order] = self._price
        return price

    def seat(self, in_play: Mask, eta: float) -> None:
        self._last_price = self.price
        super().seat(in_play, eta)

    def _allocate(self) -> None:
        super()._allocate()
        self._price = self._last_price[self.order]

    def _steps(self, size: Floats) -> Floats:
        """η for edges of these sizes."""
        return self.eta / size

    def _bind_trade(self, state: Floats, attack_slot: Index, sigma: Floats) -> None:
        part, edges = self.part, self.playing.take(self.slot)
        shaped = (part.shape[edges], part.threshold[edges], part.capacity[edges]) if part.shaped else ()
        eta = self._steps(part.size.take(edges))
        give = 1.0 / (eta + np.repeat(np.maximum(sigma, 0.0), np.diff(self.start)))
        self._run = bind(
            kernels.trade_shaped if part.shaped else kernels.trade, part.compiled, *shaped, self.start, self.slot,
            attack_slot, part.low[self.order], part.high[self.order], part.utility.take(edges), eta, give, sigma,
            float(part.attack_cost), state, self.outbox, self.own, self._price,
        )  # fmt: skip


class Source(Trader):
    def _bind(self) -> None:
        self._bind_trade(self.inbox, self.slot, np.full(len(self.order), -1.0))

    def _prices_of(self, offers: Floats) -> Floats:
        """α = η(r − b), on the edges in play."""
        return self._steps(self.part.size[self.playing]) * (offers - self.outbox)

    def declare(self) -> dict[str, Floats]:
        """Offers b for the edges in play, then prices α for every edge."""
        part, offers = self.part, self.own_by_link()
        # At this price the source is just indifferent to an edge: no higher one is free for it.
        prices = self.price.take(part.node)
        prices -= audit.first_unit(part, part.utility)
        if part.shaped:
            used = np.flatnonzero(offers)
            prices[self.playing[used]] = self._prices_of(offers)[used]
        offers = audit.fit(part, self.node, offers)
        told = {peer: np.concatenate([offers[span], prices[self.all_spans[peer]]]) for peer, span in self.spans.items()}
        for peer in self.lost:
            prices[self.all_spans[peer]] = -NEVER
        self._gain = audit.best_gain(part, part.utility, np.negative(prices, out=prices), self.price).total
        return told

    def tally(self, plans: Mapping[str, Floats]) -> Tally:
        plan = joined([plans[peer] for peer in self.spans])
        self.share = {"amount": (self.part.edges.take(self.playing), plan)}
        terms = audit.plan_terms(self.part, self.playing, self.node, plan)
        return terms._replace(bound=self._gain, rounds=self.rounds)


class Attacker(Party):
    def _bind(self) -> None:
        self._run = self._bind_attack(1.0, self.inbox, self.outbox, self.own)

    def _bind_attack(self, most: float, heard: Floats, outbox: Floats, cuts: Floats) -> Callable[[int, int], Any]:
        part = self.part
        limit = part.limit[self.playing[self.slot]]
        return bind(
            kernels.attack,
            part.compiled,
            self.start,
            self.slot,
            part.budget[self.order],
            limit,
            most,
            heard,
            outbox,
            cuts,
        )

    def declare(self) -> dict[str, Floats]:
        """Cuts u for the edges in play."""
        self._cuts = self.own_by_link()
        return {peer: self._cuts[span] for peer, span in self.spans.items()}

    def best_response(self, felt: Floats) -> Floats:
        """The worst attack on a plan, given φ(π) on the edges in play."""
        cuts, out = np.empty(len(felt)), np.empty(len(felt))
        self._bind_attack(np.inf, felt - self.part.attack_cost, out, cuts)(0, len(self.order))
        out[self.slot] = cuts
        return out

    def tally(self, plans: Mapping[str, Floats]) -> Tally:
        felt, cost = joined([plans[peer] for peer in self.spans]), self.part.attack_cost
        return Tally(
            damage=float((self.best_response(felt) * (felt - cost)).sum()),
            loss=float((self._cuts * felt).sum()),
            bound=cost * float(self._cuts.sum()),
        )


class Target(Trader):
    """Also holds the state of the iteration: (z, w), and the anchor of Halpern's average."""

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.all_attack_spans = spans(part.attack_links)
        self.hit: Ints = _NO_SLOTS  # which of part.attacked are in play
        self.steps_per_round = 1  # In free pacing it takes several ticks for a proposal to come back.
        self._gain: audit.Gain | None = None
        self._since_anchor = 0

    def restart(self, verdict: Verdict) -> dict[str, Mask]:
        """Anchor at the current values under the verdict's η, and choose the edges in play."""
        part = self.part
        in_play = np.ones(len(part.node), np.bool_)
        if self._gain is not None and verdict.margin < NEVER:
            in_play = audit.contenders(part, self._gain, verdict.margin)
            in_play[self.playing[self._busy]] = True
            if part.lowers_thresholds:
                in_play[part.attacked] = True
        for peer in self.lost & self.all_spans.keys():
            in_play[self.all_spans[peer]] = False

        if self.eta:
            self.retune(verdict.eta)
        before = self.playing, self.hit, self.inbox, self.outbox
        self.seat(in_play, verdict.eta)
        self._carry_over(*before)
        self.anchor_here()
        masks = {peer: in_play[span] for peer, span in self.all_spans.items()}
        masks |= {peer: in_play[part.attacked[span]] for peer, span in self.all_attack_spans.items()}
        return {peer: masks[peer] for peer in self.spans}

    def _carry_over(self, playing: Ints, hit: Ints, inbox: Floats, outbox: Floats) -> None:
        """Keep the state of edges that stay in play. One that enters starts at 0, at its last price."""
        part, count = self.part, len(self.playing)
        if self._gain is not None:
            self.outbox[:count] = self._prices[self.playing] / self._steps(part.size[self.playing])
            self.inbox[:count] = -self.outbox[:count]
        for old, new, universe, old_offset, new_offset in (
            (playing, self.playing, len(part.node), 0, 0),
            (hit, self.hit, len(part.attacked), len(playing), count),
        ):
            place = np.full(universe, -1, np.int32)
            place[old] = np.arange(old_offset, old_offset + len(old), dtype=np.int32)
            place = place[new]
            stays = np.flatnonzero(place >= 0)
            origin = place[stays]
            stays += new_offset
            self.inbox[stays], self.outbox[stays] = inbox[origin], outbox[origin]

    def anchor_here(self) -> None:
        self._anchor[:] = self.inbox
        self._anchor_middle = 0.5 * (self.inbox + self.outbox)
        self._since_anchor = 0

    def _allocate(self) -> None:
        super()._allocate()
        part, count = self.part, len(self.playing)
        place = np.full(len(part.node), -1, np.int32)
        place[self.playing] = np.arange(count, dtype=np.int32)
        place = place[part.attacked]
        for peer in self.lost & self.all_attack_spans.keys():
            place[self.all_attack_spans[peer]] = -1
        self.hit = np.flatnonzero(place >= 0).astype(np.int32)
        self.hit_slot = place[self.hit]  # the same edges' places among those in play
        self.spans |= self._spans_of(self.hit, self.all_attack_spans, count)
        self.inbox, self.outbox, self.state, self._anchor = (np.zeros(count + len(self.hit)) for _ in range(4))
        self._blend = bind(kernels.blend, part.compiled, self.state, self.inbox, self._anchor)

    def _attack_steps(self) -> Floats:
        """σ for each node."""
        return self._steps(self.part.node_size)

    def _bind(self) -> None:
        count = len(self.playing)
        attack_slot = np.zeros(count, np.uint32)
        attack_slot[self.hit_slot] = np.arange(count, count + len(self.hit), dtype=np.uint32)
        self._sigma = np.where(self._attacked_nodes(), self._attack_steps(), -1.0)
        self._bind_trade(self.state, attack_slot.take(self.slot), self._sigma[self.order])

    def _attacked_nodes(self) -> Mask:
        attacked = np.zeros(len(self.part.nodes), np.bool_)
        for peer, span in self.all_attack_spans.items():
            attacked[self.part.node.take(self.part.attacked[span])] = peer not in self.lost
        return attacked

    def step(self) -> None:
        self._blend(self.steps_per_round / (self._since_anchor + self.steps_per_round))
        self._since_anchor += 1
        super().step()

    def declared_lengths(self) -> dict[str, int]:
        extra = self.part.links
        return {peer: span.stop - span.start + extra.get(peer, 0) for peer, span in self.spans.items()}

    def settle(self, declared: Mapping[str, Floats]) -> dict[str, Floats]:
        """Scale the offers down to a plan. Sources get π back, and attackers φ(π)."""
        part, count = self.part, len(self.playing)
        heard, prices = np.empty(len(self.inbox)), np.full(len(part.node), NEVER)
        for peer, span in self.spans.items():
            length = span.stop - span.start
            heard[span] = declared[peer][:length]
            if peer in self.all_spans:
                prices[self.all_spans[peer]] = declared[peer][length:]
        offers, cuts = np.maximum(heard[:count], 0.0), heard[count:]
        if part.shaped:
            offers = np.minimum(offers, part.capacity[self.playing])
        plan = audit.fit(part, self.node, offers)

        weight, cut_edges = part.utility, part.attacked[self.hit]
        if len(cuts):
            weight = weight.copy()
            weight[cut_edges] -= cuts
        self._prices, self._gain = prices, audit.best_gain(part, weight, prices, self.price)
        self._busy = offers + self.own_by_link() > 0
        self._busy[self.hit_slot[cuts > 0]] = True
        self._plan = plan
        self.share = {"amount": (part.edges.take(self.playing), plan), "price": (part.edges, prices)}
        if not part.lowers_thresholds:
            self.share["cut"] = (part.edges[cut_edges], cuts)
        told = np.concatenate([plan, audit.heights(part, cut_edges, plan[self.hit_slot])])
        return {peer: told[span] for peer, span in self.spans.items()}

    def tally(self) -> Tally:
        assert self._gain is not None
        part, count = self.part, len(self.playing)
        size = part.size[self.playing]
        middle = 0.5 * (self.inbox + self.outbox) - self._anchor_middle
        away = (self.inbox - self._anchor) - middle
        moved_amount, moved_price = middle[:count], away[:count]
        sigma = self._sigma.take(self.node.take(self.hit_slot))
        weight = np.divide(1.0, self.eta * sigma, out=np.zeros(len(sigma)), where=sigma > 0)
        return audit.plan_terms(part, self.playing, self.node, self._plan)._replace(
            bound=self._gain.total,
            flow=float(self._plan.sum()),
            moved_amount=float((moved_amount * moved_amount / size).sum() + (away[count:] ** 2 * weight).sum()),
            moved_price=float((moved_price * moved_price / size).sum() + (middle[count:] ** 2 * weight).sum()),
            playing=count,
            rounds=self.rounds,
        )
