"""Runs a service's scripts. A script is a generator that yields an `Expect` to wait for messages.

It sees no clock, and each kind of message has its own ordered mailbox. So in lockstep its numbers cannot depend
on the network.
"""

from collections import defaultdict, deque
from collections.abc import Generator, Mapping
from typing import Any, NamedTuple, TypeVar

from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.messages import Dispute, Kind

MOST_WAITING = 4096  # messages of one kind from one neighbour
ANY_LENGTH = -1
SELF = ""  # the sender of what one of a service's scripts tells another


class Expect(NamedTuple):
    """Wait for a message of this kind from each of these neighbours, with so many bytes."""

    kind: int
    lengths: Mapping[str, int]
    any_one: bool = False  # the first to come will do


Returned = TypeVar("Returned")
Script = Generator[Expect, dict[str, Payload], Returned]


class Tasks:
    def __init__(self) -> None:
        self._mail: defaultdict[int, dict[str, deque[Payload]]] = defaultdict(dict)
        # For each kind: the script that waits for it, what for, and what it has so far.
        self.waiting: dict[int, tuple[Script[Any], Expect, dict[str, Payload]]] = {}
        self._stopped = False

    def stop(self) -> None:
        self._stopped = True
        self.waiting.clear()

    def missing(self, kind: int) -> list[str]:
        _, expect, got = self.waiting[kind]
        return [peer for peer in expect.lengths if peer not in got]

    def deliver(self, peer: str, kind: int, payload: Payload) -> None:
        waiter = self.waiting.get(kind)
        if waiter and peer not in waiter[2] and (length := waiter[1].lengths.get(peer)) is not None:
            script, expect, got = waiter
            got[peer] = payload if len(payload) == length else _checked(peer, kind, payload, length)
            if len(got) == len(expect.lengths) or expect.any_one:
                del self.waiting[kind]
                self.run(script, got)
        elif not self._stopped:
            box = self._mail[kind].setdefault(peer, deque())
            if len(box) >= (MOST_WAITING if kind == Kind.WAVE else 4):
                raise Dispute(peer, "sent messages that nobody had asked for")
            box.append(payload)

    def run(self, script: Script[Any], got: Any = None) -> None:
        """Until it waits for something that has not come."""
        while not self._stopped:
            try:
                expect = script.send(got)
            except StopIteration:
                return
            got = {}
            if boxes := self._mail.get(expect.kind):
                for peer in [peer for peer in boxes if peer in expect.lengths][: 1 if expect.any_one else None]:
                    got[peer] = _checked(peer, expect.kind, boxes[peer].popleft(), expect.lengths[peer])
                    if not boxes[peer]:
                        del boxes[peer]
            if len(got) < len(expect.lengths) and not (got and expect.any_one) and not self._stopped:
                self.waiting[expect.kind] = script, expect, got
                return


def _checked(peer: str, kind: int, payload: Payload, length: int) -> Payload:
    if length not in (len(payload), ANY_LENGTH):
        raise Dispute(peer, f"sent a {Kind(kind).name.lower()} of {len(payload):,} bytes, where {length:,} were due")
    return payload
