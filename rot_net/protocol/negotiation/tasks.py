"""Runs a service's scripts. A script is a generator that yields an `Expect` to wait for messages.

It sees no clock, and each kind of message has its own ordered mailbox. So in lockstep its numbers cannot depend
on the network.
"""

from collections import defaultdict, deque
from collections.abc import Generator, Mapping
from typing import Any, NamedTuple, TypeVar

from msgspec import Struct

from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.messages import Dispute, Kind

MOST_EARLY = 4  # messages of one kind from one neighbour that no script waits for yet
MOST_WAVES = 4096  # the same for an election, in which a neighbour may pass on many
ANY_LENGTH = -1
SELF = ""  # the sender of what one of a service's scripts tells another


class Expect(NamedTuple):
    """Wait for a message of this kind from each of these neighbours, with so many bytes."""

    kind: int
    lengths: Mapping[str, int]
    any_one: bool = False  # the first to come will do


Returned = TypeVar("Returned")
Script = Generator[Expect, dict[str, Payload], Returned]


class Waiter(Struct):
    """A script that waits, what for, and what it has so far."""

    script: Script[Any]
    expect: Expect
    received: dict[str, Payload]


class Tasks:
    def __init__(self) -> None:
        self.waiting: dict[int, Waiter] = {}  # by kind of message
        self._mail: defaultdict[int, dict[str, deque[Payload]]] = defaultdict(dict)  # by kind, then by sender
        self._stopped = False

    def stop(self) -> None:
        self._stopped = True
        self.waiting.clear()

    def missing(self, kind: int) -> list[str]:
        waiter = self.waiting[kind]
        return [peer for peer in waiter.expect.lengths if peer not in waiter.received]

    def deliver(self, peer: str, kind: int, payload: Payload) -> None:
        """Hand a message to the script that waits for it, or else keep it in the mailbox."""
        waiter = self.waiting.get(kind)
        if waiter is None or peer in waiter.received or peer not in waiter.expect.lengths:
            self._keep(peer, kind, payload)
            return
        lengths = waiter.expect.lengths
        if len(payload) != lengths[peer]:
            _check_length(peer, kind, payload, lengths[peer])
        waiter.received[peer] = payload
        if len(waiter.received) == len(lengths) or waiter.expect.any_one:
            del self.waiting[kind]
            self.run(waiter.script, waiter.received)

    def _keep(self, peer: str, kind: int, payload: Payload) -> None:
        if self._stopped:
            return
        mailbox = self._mail[kind].setdefault(peer, deque())
        if len(mailbox) >= (MOST_WAVES if kind == Kind.WAVE else MOST_EARLY):
            raise Dispute(peer, "sent messages that nobody had asked for")
        mailbox.append(payload)

    def run(self, script: Script[Any], received: Any = None) -> None:
        """Until it waits for something that has not come."""
        while not self._stopped:
            try:
                expect = script.send(received)
            except StopIteration:
                return
            received = self._collect(expect) if self._mail.get(expect.kind) else {}
            has_enough = len(received) == len(expect.lengths) or (received and expect.any_one)
            if not has_enough and not self._stopped:
                self.waiting[expect.kind] = Waiter(script, expect, received)
                return

    def _collect(self, expect: Expect) -> dict[str, Payload]:
        """Take what has come early."""
        mailboxes = self._mail[expect.kind]
        senders = [peer for peer in mailboxes if peer in expect.lengths]
        received = {}
        for peer in senders[:1] if expect.any_one else senders:
            received[peer] = mailboxes[peer].popleft()
            _check_length(peer, expect.kind, received[peer], expect.lengths[peer])
            if not mailboxes[peer]:
                del mailboxes[peer]
        return received


def _check_length(peer: str, kind: int, payload: Payload, length: int) -> None:
    if length not in (len(payload), ANY_LENGTH):
        raise Dispute(peer, f"sent a {Kind(kind).name.lower()} of {len(payload):,} bytes, where {length:,} were due")
