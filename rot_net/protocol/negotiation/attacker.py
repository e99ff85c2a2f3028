"""The attacker's step on one link. The attacker's service runs it, and so does its victim, to check it or fail over.

The attacker only answers. It is told its terms, the active set and η by its victim, and has no part in the audit.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from rot_net.audit.referee import LARGEST_ETA, SMALLEST_ETA, SMALLEST_SIZE
from rot_net.audit.tally import Verdict
from rot_net.audit.terms import Attack, AttackOffer
from rot_net.audit.threshold_attack import attack_on
from rot_net.jit import Floats, Mask
from rot_net.methods.interface import Restart, take_logged
from rot_net.model import shapes
from rot_net.model.active import ActiveEdges
from rot_net.model.node_data import NEVER, NodeData, PartyData
from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.guard import call, checked, lend
from rot_net.protocol.negotiation.messages import (
    TICK_HEADER,
    VERDICT_BYTES,
    Dispute,
    Kind,
    floats,
    numbers,
    packed,
    raw,
)
from rot_net.protocol.negotiation.state_machine import Setup, StateMachine

_RESTART_BYTES = 3 * 8
_TERMS = ("edges", "budget", "limit", "utility", "shape", "threshold", "capacity")


def terms_of(threat: NodeData) -> Payload:
    """Per edge that is left: its number, the budget and the limit, and against thresholds all that G needs."""
    columns: list[Any] = [threat.edges, threat.budget[threat.node], *(getattr(threat, key) for key in _TERMS[2:])]
    return raw(np.minimum(np.concatenate(columns, dtype=np.float64), NEVER))


def read_terms(peer: str, payload: Payload, count: int, lowers_thresholds: bool) -> dict[str, Floats]:
    keys = _TERMS if lowers_thresholds else _TERMS[:3]
    if len(payload) != 8 * count * len(keys):
        raise Dispute(peer, "sent terms of the wrong length")
    values = floats(peer, payload, 1e9 * NEVER)
    found = dict(zip(keys, np.where(values >= NEVER, np.inf, values).reshape(len(keys), count), strict=True))
    finite = all(np.isfinite(found[key]).all() for key in found.keys() - {"limit", "capacity"})
    signs = all((found[key] >= 0).all() for key in found.keys() - {"utility"}) and found["budget"].all()
    if not finite or not signs or (found.get("shape", values[:0]) >= len(shapes.NAMES)).any():
        raise Dispute(peer, "sent terms that no attacker can have")
    return found


def with_terms(threat: NodeData, peer: str, payload: Payload) -> NodeData:
    count = len(payload) // (8 * (len(_TERMS) if threat.lowers_thresholds else 3))
    found = read_terms(peer, payload, count, threat.lowers_thresholds)
    left = np.isin(threat.edges, found.pop("edges"))  # Some sources may have been lost.
    if left.sum() != count:
        raise Dispute(peer, "sent terms for edges that it does not have")
    threat = replace(
        threat, links={peer: count}, edges=threat.edges[left], node=threat.node[left], size=threat.size[left]
    )
    budget = np.zeros(len(threat.nodes))
    budget[threat.node] = found.pop("budget")
    shape = {"shape": found.pop("shape").astype(np.int8)} if "shape" in found else {}
    return replace(threat, budget=budget, **found, **shape)  # type: ignore[arg-type]


def restart_message(verdict: Verdict, in_play: Mask | None) -> bytes:
    """η, the largest size, the number of links in the network, and a bit for each edge if they are chosen again."""
    numbers = packed([verdict.eta, verdict.largest_size, verdict.links])
    return numbers + (b"" if in_play is None else np.packbits(in_play).tobytes())


def unpack_bits(bits: Payload, count: int) -> Mask:
    return np.unpackbits(np.frombuffer(bits, np.uint8), count=count).view(np.bool_)


class AttackerPlay:
    active: ActiveEdges
    attack: Attack

    def __init__(self, threat: NodeData, setup: Setup) -> None:
        method = setup.method
        self.threat = threat
        self._free = setup.free
        self.restarts = 0
        kind = method.threshold_attacker if threat.lowers_thresholds and len(threat.node) else None
        kind = kind or method.attacker
        self._step = setup.new_step(kind, lend(threat, kind))

    def restart(self, eta: float, largest_size: float, in_play: Mask | None) -> None:
        if in_play is not None or not self.restarts or largest_size != self.active.largest_size:
            self.active = ActiveEdges(self.threat, in_play, None, largest_size)
            self._steps_active = lend(self.active, type(self._step))
            self.attack, self.inbox = attack_on(self.threat, self.active), np.zeros(len(self.active))
        self.restarts += 1
        call(self._step.restart, Restart(eta, self._steps_active, self.inbox, free=self._free))

    def read_restart(self, peer: str, payload: Payload) -> float:
        """Returns the number of links."""
        count = len(self.threat.node)
        is_whole = len(payload) in (_RESTART_BYTES, _RESTART_BYTES + (count + 7) // 8)
        eta, largest_size, links = floats(peer, payload[:_RESTART_BYTES], NEVER).tolist() if is_whole else (0.0,) * 3
        if not SMALLEST_ETA <= eta <= LARGEST_ETA or largest_size < SMALLEST_SIZE or links < 0:
            raise Dispute(peer, "sent a restart that makes no sense")
        bits = payload[_RESTART_BYTES:]
        self.restart(eta, largest_size, unpack_bits(bits, count) if len(bits) else None)
        return links

    def step(self, heard: Floats) -> Floats:
        self.inbox[:] = heard
        return checked(self._step.step, call(self._step.step, self.inbox), len(heard))

    def take_logged(self) -> dict[str, float]:
        return take_logged(self._step)

    def offer(self) -> tuple[Attack, AttackOffer]:
        cuts = checked(self._step.offer, call(self._step.offer), len(self.inbox), "cuts")
        return self.attack, AttackOffer(cuts.copy(), call(self._step.relaxed))


class AttackerMachine(StateMachine):
    def __init__(self, data: PartyData, setup: Setup) -> None:
        super().__init__(data, setup)
        self._plays: dict[str, AttackerPlay] = {}
        self._rounds: dict[str, int] = {}
        self.verdicts: dict[str, Verdict] = {}  # of the links that have finished

    @property
    def rounds(self) -> int:
        return max(self._rounds.values(), default=0)

    def begin_link(self, peer: str) -> None:
        """This target has started again."""
        self._plays.pop(peer, None)
        self.verdicts.pop(peer, None)

    def deliver(self, peer: str, kind: int, payload: Payload) -> None:
        if peer in self.verdicts:  # What follows was meant for this service before it restarted.
            return
        play = self._plays.get(peer)
        if kind == Kind.TERMS:
            threat = with_terms(self.data.sides[0].threat(peer), peer, payload)
            self._plays[peer] = AttackerPlay(threat, self.setup)
        elif kind == Kind.VERDICT and (verdict := _verdict_in(peer, payload)):
            self.verdicts[peer] = verdict
        elif kind == Kind.EDGES and play:
            self.links_in_network = play.read_restart(peer, payload)
        elif kind == Kind.PROPOSAL and play and play.restarts:
            self.send(peer, Kind.CUTS, self._answer(peer, play, payload))
        else:
            raise Dispute(peer, "sent a message out of turn")

    def relax(self, peer: str, share: float, payload: Payload) -> bool:
        play = self._plays.get(peer)
        if not play or not play.restarts or payload[:8] != packed([play.restarts]) or peer in self.verdicts:
            return False
        header = bytes(payload[:TICK_HEADER])
        self.send(peer, Kind.TICK, header + self._answer(peer, play, payload[TICK_HEADER:]))
        return True

    def finish(self) -> None:
        """Every link has ended. Any target's verdict will do as this service's own."""
        self.verdict = next(iter(self.verdicts.values()), None)

    def _answer(self, peer: str, play: AttackerPlay, payload: Payload) -> memoryview:
        if len(payload) != play.inbox.nbytes:
            raise Dispute(peer, "sent a proposal of the wrong length")
        self._rounds[peer] = self._rounds.get(peer, 0) + 1
        return raw(np.ascontiguousarray(play.step(floats(peer, payload))))


def _verdict_in(peer: str, payload: Payload) -> Verdict | None:
    if len(payload) != VERDICT_BYTES:
        return None
    verdict = Verdict(*numbers(peer, payload))
    return verdict if verdict.scale > 0 else None
