"""What services say to each other, and what an honest one can have said."""

from collections.abc import Collection
from enum import IntEnum
from math import hypot
from struct import Struct, pack
from typing import Any

import numpy as np

from rot_net.audit.tally import SUMS, Census, Tally, Verdict, merged_length
from rot_net.jit import Floats
from rot_net.protocol.links.wire import Payload

LARGEST = 1e80  # of a proposal, an amount or a price, so that products of three are finite
LARGEST_SUM = 1e250
SHORT = 64  # Up to this many numbers, plain Python is quicker than NumPy.
VERDICT_BYTES = 8 * len(Verdict._fields)
WAVE_BYTES = 8 * (2 + merged_length(Census))
TALLY_BYTES = 8 * merged_length(Tally)
ACCEPT_BYTES = VERDICT_BYTES + 8 + 512  # with the longest attachment
TICK_HEADER = 16  # the count of restarts, and the tick's number
RELAXATION = 0.9  # ρ: how far a tick moves the inbox towards its message
_SIGNED = (
    "constant",
    "log_size",
    "log_utility",
    "log_lead",
    "worst",
    "utility",
    "damage",
    "loss",
    "bound",
    "duality",
    "regret",
    "support",
)
SENT_AT = Struct("<d")  # opens each of an agent's messages: the sender's clock


class Kind(IntEnum):
    """Every payload is an array of float64, but for the bits of EDGES, a confirmation and an agent's own bytes."""

    TICK = 1
    WAVE = 2
    VERDICT = 3
    EDGES = 4
    PROPOSAL = 5
    WELCOME = 6  # a target's request, which opens an audit
    DECLARATION = 7
    PLAN = 8
    TALLY = 9
    CUTS = 10  # an attacker's answer: its perturbation
    TERMS = 11  # what an attacker may do
    ACCEPT = 12  # a step of the confirmation
    OWN = 13  # an agent's message, outside the stream
    OWN_RELIABLE = 14
    RESUME = 15  # a step of a confirmation that began in an earlier epoch


# Plain integers compare faster than members of an enum, and these are compared for every message.
TICK = int(Kind.TICK)
VERDICT = int(Kind.VERDICT)
PROPOSAL = int(Kind.PROPOSAL)
CUTS = int(Kind.CUTS)
ACCEPT = int(Kind.ACCEPT)
RESUME = int(Kind.RESUME)
OWN = int(Kind.OWN)
OWN_KINDS = frozenset((OWN, int(Kind.OWN_RELIABLE)))
STEP_KINDS = frozenset((TICK, PROPOSAL, CUTS))  # what a method's steps send
METHOD_KINDS = STEP_KINDS | OWN_KINDS  # The rest are for the election, the audit and its restarts.


class Dispute(Exception):
    """A neighbour sent what no honest one could have. If that was `relayed`, it may only have passed a lie on."""

    def __init__(self, peer: str, what: str, relayed: bool = False) -> None:
        self.peer = peer
        self.what = what
        self.relayed = relayed


def longest_own_payload(edges: int) -> int:
    """The most bytes that an agent may send at once on a link with that many edges."""
    return min(4096 + 16 * edges, 1 << 20)


def longest_payload(edges: int) -> int:
    """The most bytes that a message can hold on a link with that many edges."""
    return max(56 * edges, TALLY_BYTES, WAVE_BYTES, ACCEPT_BYTES)


def packed(numbers: Collection[float]) -> bytes:
    return pack(f"<{len(numbers)}d", *numbers)


def raw(array: Any) -> memoryview:
    return memoryview(array.view(np.uint8))


def within(values: Floats, most: float = LARGEST) -> bool:
    """False for a NaN too."""
    if len(values) <= SHORT:
        return hypot(*values.data) <= most
    return bool(values.max() <= most and values.min() >= -most)


def tame(values: Floats) -> bool:
    """A quicker test than `within`, for a method's own numbers: huge ones that cancel exactly would pass."""
    if len(values) <= SHORT:
        return hypot(*values.data) <= LARGEST
    with np.errstate(all="ignore"):
        return bool(abs(np.add.reduce(values)) <= LARGEST)


def floats(peer: str, payload: Payload, most: float = LARGEST) -> Floats:
    values = np.frombuffer(payload)
    if not within(values, most):
        raise Dispute(peer, "sent a number that is not finite, or is absurdly large")
    return values


def numbers(peer: str, payload: Payload) -> list[float]:
    """A census, a tally or a verdict. Many services have had a hand in those."""
    values = np.frombuffer(payload)
    if not within(values, LARGEST_SUM):
        raise Dispute(peer, "sent figures that are not finite, or are absurdly large", relayed=True)
    return values.tolist()  # type: ignore[no-any-return]


def check_sums(peer: str, kind: type[Census] | type[Tally], merged: list[float]) -> list[float]:
    fields = len(kind._fields)
    sums = SUMS[kind]
    negative = any(value < 0 and name not in _SIGNED for name, value in zip(kind._fields, merged, strict=False))
    if negative or any(abs(rest) > 1e-15 * abs(merged[i % sums]) for i, rest in enumerate(merged[fields:])):
        raise Dispute(peer, f"sent a {kind.__name__.lower()} that nothing adds up to", relayed=True)
    return merged
