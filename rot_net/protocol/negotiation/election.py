"""Elects the audit's spanning tree, by echo with extinction, and takes the census on the way.

Each service starts a wave, and only the lowest number's comes home. A service passes a better wave on to all but
the neighbour that it came from, and answers that one when all the others have spoken. The answer carries the
census of its subtree. A last wave carries the root's first verdict down. Attackers take no part.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum

from rot_net.audit.tally import Census, Verdict, merge, merged_length
from rot_net.protocol.negotiation.messages import WAVE_BYTES, Dispute, Kind, check_sums, numbers, packed
from rot_net.protocol.negotiation.state_machine import Send
from rot_net.protocol.negotiation.tasks import MOST_WAVES, Expect, Script


class Wave(IntEnum):
    OUT = 0  # away from a candidate root
    BACK = 1  # towards it, with the census of a subtree
    HOME = 2  # down the elected tree, with the first verdict


@dataclass
class Tree:
    root: float
    parent: str | None = None
    children: list[str] = field(default_factory=list)


class Election:
    def __init__(self, tree: Tree, peers: list[str], send: Send) -> None:
        self._tree = tree
        self._peers = peers
        self._send = send
        self._waves_received = Counter[str]()
        self._awaited: set[str] = set()  # neighbours that have not spoken in the present root's wave
        self._censuses: list[list[float]] = []  # one from each child
        self._has_answered = False

    def run(self, own: list[Census]) -> Script[Census | Verdict]:
        """The root ends with the census of all, and the others with its first verdict. Each must then `spread` it."""
        tree = self._tree
        anyone = Expect(Kind.WAVE, dict.fromkeys(self._peers, WAVE_BYTES), any_one=True)
        self._join_wave(tree.root, tree.parent)
        while True:
            if not self._awaited and not self._has_answered:
                self._has_answered = True
                census = merge(own, self._censuses)
                if tree.parent is None:
                    return Census(*census[: len(Census._fields)])
                self._send_wave([tree.parent], Wave.BACK, census)
            [(peer, payload)] = (yield anyone).items()
            root, wave, *values = numbers(peer, payload)
            self._check_turn(peer, wave)
            if wave == Wave.HOME:
                return Verdict(*values[: len(Verdict._fields)])
            if root < tree.root:
                self._join_wave(root, peer)
            elif root == tree.root and peer in self._awaited:
                self._awaited.remove(peer)
                if wave == Wave.BACK:
                    tree.children.append(peer)
                    self._censuses.append(check_sums(peer, Census, values))

    def spread(self, opening: Verdict) -> None:
        self._send_wave(self._tree.children, Wave.HOME, opening)

    def _join_wave(self, root: float, parent: str | None) -> None:
        self._tree.root = root
        self._tree.parent = parent
        self._tree.children = []
        others = [peer for peer in self._peers if peer != parent]
        self._awaited = set(others)
        self._censuses = []
        self._has_answered = False
        self._send_wave(others, Wave.OUT, [])

    def _check_turn(self, peer: str, wave: float) -> None:
        self._waves_received[peer] += 1
        may_come_home = peer == self._tree.parent and self._has_answered
        if self._waves_received[peer] > MOST_WAVES or (wave == Wave.HOME and not may_come_home):
            raise Dispute(peer, "broke the rules of the election")

    def _send_wave(self, peers: Sequence[str], wave: Wave, values: Sequence[float]) -> None:
        padding = [0.0] * (merged_length(Census) - len(values))
        payload = packed([self._tree.root, wave, *values, *padding])
        for peer in peers:
            self._send(peer, Kind.WAVE, payload)
