"""The target: it holds the state of the iteration, chooses the edges in play, and settles each audit's plan.

Its buffers list the edges in play, z, and then once more those of them that are attacked, w. The middle of
inbox and outbox is an amount (or a cut), and half their difference a price (or an amount) scaled by η.
"""

from collections.abc import Mapping

import numpy as np

from rot_net.audit import terms as audit
from rot_net.audit.tally import NEVER, Tally
from rot_net.methods.splitting.steps import Trader
from rot_net.model.active import spans, spans_within
from rot_net.model.jit import Floats, Ints, Mask, Sizes, bind, in_pieces, take
from rot_net.model.split import NodeData

STRETCH = 1.2  # how much more than it asked for a target with room will welcome


def _carry_over(
    old: Ints, old_inbox: Floats, old_outbox: Floats, rescale: float, new: Ints, inbox: Floats, outbox: Floats
) -> None:
    """Copy the state of the edges that stay in play, under the new η. Both lists are sorted."""
    i = 0
    for e in range(len(new)):
        while i < len(old) and old[i] < new[e]:
            i += 1
        if i < len(old) and old[i] == new[e]:
            middle = 0.5 * (old_inbox[i] + old_outbox[i])
            away = (old_inbox[i] - middle) * rescale
            inbox[e], outbox[e] = middle + away, middle - away


def _movement(
    inbox: Floats, outbox: Floats, anchor: Floats, anchor_middle: Floats, size: Sizes, power: int
) -> tuple[float, float]:
    """Σ size^power·Δ² since the anchor, of the middles and of the half differences."""
    of_middle, of_away = 0.0, 0.0
    for e in range(len(size)):
        middle = 0.5 * (inbox[e] + outbox[e]) - anchor_middle[e]
        away = inbox[e] - anchor[e] - middle
        weight = 1.0 * size[e] if power > 0 else 1.0 / size[e]
        of_middle += weight * middle * middle
        of_away += weight * away * away
    return of_middle, of_away


def _attacked_seats(attacked: Ints, playing: Ints, place: Ints, hit: Ints, hit_slot: Ints) -> int:
    """List which of the attacked edges are in play, and their places among those. `place` comes filled with -1."""
    for e in range(len(playing)):
        place[playing[e]] = e
    count = 0
    for i in range(len(attacked)):
        if attacked[i] >= 0:
            hit[count], hit_slot[count] = i, place[attacked[i]]
            count += place[attacked[i]] >= 0
    return count


class Target(Trader):
    def __init__(self, part: NodeData) -> None:
        super().__init__(part)
        self.all_attack_spans = spans(part.attack_links)
        self.hit: Ints = np.empty(0, np.int32)  # which of part.attacked are in play
        self.steps_per_round = 1  # In free pacing it takes several ticks for a proposal to come back.
        self._playing = self._busy = self.hit  # `busy` edges have an amount or a cut, so they stay in play
        self._gain: audit.Gain | None = None
        self._prices: Floats | None = None
        self._anchor = self._anchor_middle = np.empty(0)
        self._since_anchor = 0
        self._is_victim = np.zeros(len(part.nodes), np.bool_)
        self._is_victim[part.node[part.attacked]] = True

    def choose(self, margin: float) -> Mask:
        """The edges to play until the next restart."""
        part = self.part
        in_play = np.full(len(part.node), margin >= 0)
        if margin < 0:
            in_play[self._playing] = True
        elif margin < NEVER and self._gain is not None:
            in_play = audit.contenders(part, self._gain, margin)
            in_play[self._busy] = True
        if part.lowers_thresholds:
            in_play[part.attacked] = True
        for peer in self.lost & self.all_spans.keys():
            in_play[self.all_spans[peer]] = False
        self._gain = None
        return in_play

    def masks(self, in_play: Mask) -> dict[str, Mask]:
        masks = {peer: in_play[span] for peer, span in self.all_spans.items()}
        attacked = take(in_play, self.part.attacked, self.part.compiled)
        masks |= {peer: attacked[span] for peer, span in self.all_attack_spans.items()}
        return {peer: mask for peer, mask in masks.items() if peer not in self.lost}

    def seat(self, in_play: Mask, eta: float) -> None:
        """Edges that stay keep their state. One that enters starts at 0, at its last price."""
        compiled, rescale = self.part.compiled, (self.eta or eta) / eta
        playing, hit, inbox, outbox = self._playing, self.hit, self.inbox, self.outbox
        super().seat(in_play, eta)
        self._playing, old, new = self.active.playing, len(playing), len(self.active)
        if self._prices is not None:
            self.outbox[:new] = take(self._prices, self._playing, compiled)
            self.outbox[:new] *= take(self.size, self._playing, compiled)
            self.outbox[:new] /= eta
            np.negative(self.outbox, out=self.inbox)
        carry = bind(
            _carry_over, compiled, playing, inbox[:old], outbox[:old], rescale, self._playing, self.inbox, self.outbox
        )
        carry()
        bind(
            _carry_over,
            compiled,
            hit,
            inbox[old:],
            outbox[old:],
            1 / rescale,
            self.hit,
            self.inbox[new:],
            self.outbox[new:],
        )()
        self._anchor_here()

    def retune(self, eta: float) -> None:
        super().retune(eta)
        self._anchor_here()

    def _anchor_here(self) -> None:
        self._anchor[:] = self.inbox
        self._anchor_middle = self.inbox + self.outbox
        self._anchor_middle *= 0.5
        self._since_anchor = 0

    def _attacked_nodes(self) -> Mask:
        return self._is_victim

    def _allocate(self) -> None:
        part, count = self.part, len(self.active)
        attacked = part.attacked.copy()
        for peer in self.lost & self.all_attack_spans.keys():
            attacked[self.all_attack_spans[peer]] = -1
        hit, hit_slot, place = np.empty_like(attacked), np.empty_like(attacked), np.full(len(part.node), -1, np.int32)
        hits = bind(_attacked_seats, part.compiled, attacked, self.active.playing, place, hit, hit_slot)()
        self.hit, self.hit_slot = hit[:hits], hit_slot[:hits]
        self.spans |= spans_within(self.hit, self.all_attack_spans, self.lost, count)
        self._anchor = self._anchor_middle = np.empty(0)
        self.inbox, self.outbox, self._anchor = (np.zeros(count + hits) for _ in range(3))

    def _bind(self) -> None:
        count = len(self.active)
        attack_slot = np.zeros(count, np.uint32)
        attack_slot[self.hit_slot] = np.arange(count, count + len(self.hit), dtype=np.uint32)
        self._bind_trade(self._anchor, take(attack_slot, self.active.slot, self.part.compiled))

    def step(self) -> None:
        anchoring = self.steps_per_round / (self._since_anchor + self.steps_per_round)
        self.rounds += 1
        self._since_anchor += 1
        in_pieces(self._run, self.active.cuts, 1.0 / self.eta, anchoring)

    def welcome(self) -> dict[str, Floats]:
        """What it asks of each source, stretched a little if it has room to spare."""
        part, active = self.part, self.active
        asked = active.by_link(self.own)
        self._asking = asked > 0
        total = audit.totals(part, active.node, asked)
        stretch = np.divide(np.minimum(part.high, STRETCH * total), total, out=np.ones(len(total)), where=total > 0)
        asked *= take(stretch, active.node, part.compiled)
        if part.shaped:
            np.minimum(asked, part.capacity[active.playing], out=asked)
        return {peer: asked[span] for peer, span in self.spans.items() if peer in self.all_spans}

    def declared_lengths(self) -> dict[str, int]:
        extra = self.part.links
        return {peer: span.stop - span.start + extra.get(peer, 0) for peer, span in self.spans.items()}

    def settle(self, declared: Mapping[str, Floats]) -> dict[str, Floats]:
        """Scale the offers down to a plan. Sources get π back, and attackers φ(π)."""
        part, active, count, compiled = self.part, self.active, len(self.active), self.part.compiled
        heard, prices = np.empty(len(self.inbox)), np.empty(len(part.node))
        for peer, span in self.spans.items():
            length = span.stop - span.start
            heard[span] = declared[peer][:length]
            if peer in self.all_spans:
                prices[self.all_spans[peer]] = declared[peer][length:]
        for peer in self.lost & self.all_spans.keys():
            prices[self.all_spans[peer]] = NEVER
        offers, cuts = np.maximum(heard[:count], 0.0, out=heard[:count]), heard[count:].copy()
        busy = (offers > 0) | self._asking
        busy[self.hit_slot[cuts > 0]] = True
        self._busy = active.playing[busy]
        if part.shaped:
            offers = np.minimum(offers, part.capacity[active.playing])
        heard[:count] = audit.fit(part, active.node, offers)
        self._plan, cut_edges = heard[:count], take(part.attacked, self.hit, compiled)
        heard[count:] = audit.heights(part, cut_edges, take(self._plan, self.hit_slot, compiled))
        self._prices, self._cuts = prices, (cut_edges, cuts)
        self.share = {"amount": (take(part.edges, active.playing, compiled), self._plan), "price": (part.edges, prices)}
        if not part.lowers_thresholds:
            self.share["cut"] = take(part.edges, cut_edges, compiled), cuts
        return {peer: heard[span] for peer, span in self.spans.items()}

    def tally(self) -> Tally:
        part, active, count = self.part, self.active, len(self.active)
        assert self._prices is not None
        self._gain = audit.best_gain(part, self._prices, self.price, *self._cuts)
        state, size = (
            (self.inbox, self.outbox, self._anchor, self._anchor_middle),
            take(self.size, active.playing, part.compiled),
        )
        amounts, prices = bind(_movement, part.compiled, *state, size, -1)()
        cuts, felt = bind(_movement, part.compiled, *(one[count:] for one in state), size[self.hit_slot], 1)()
        return audit.plan_terms(part, active.playing, active.node, self._plan)._replace(
            bound=self._gain.total,
            flow=float(self._plan.sum()),
            moved_amount=amounts + felt / self.eta**2,
            moved_price=prices + cuts / self.eta**2,
            playing=count,
            rounds=self.rounds,
        )
