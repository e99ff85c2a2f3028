"""Elects the audit's spanning tree, by echo with extinction, and takes the census on the way.

Each service starts a wave, and only the lowest number's comes home. A service passes a better wave on to all but
the neighbour that it came from, and answers that one when all the others have spoken. The answer carries the
census of its subtree. A last wave carries the root's first verdict down. Attackers take no part.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from rot_net.audit.tally import Census, Verdict, merge, merged_length
from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.messages import WAVE_BYTES, Dispute, Kind, check_sums, numbers, packed
from rot_net.protocol.negotiation.tasks import MOST_WAITING, Expect, Script

_OUT, _BACK, _HOME = range(3)


@dataclass
class Tree:
    root: float
    parent: str | None = None
    children: list[str] = field(default_factory=list)


class Election:
    def __init__(self, tree: Tree, peers: list[str], send: Callable[[str, int, Payload], None]) -> None:
        self.tree = tree
        self.peers = peers
        self._send = send

    def _wave(self, peers: Sequence[str], wave: int, values: Sequence[float]) -> None:
        payload = packed([self.tree.root, wave, *values, *[0.0] * (merged_length(Census) - len(values))])
        for peer in peers:
            self._send(peer, Kind.WAVE, payload)

    def run(self, own: list[Census]) -> Script[Census | Verdict]:
        """The root ends with the census of all, and the others with its first verdict. Each must then `spread` it."""
        tree = self.tree
        anyone = Expect(Kind.WAVE, dict.fromkeys(self.peers, WAVE_BYTES), any_one=True)
        heard = dict.fromkeys(self.peers, 0)
        while True:
            waiting = dict.fromkeys(peer for peer in self.peers if peer != tree.parent)
            counts: list[list[float]] = []
            tree.children = []
            answered = False
            self._wave(list(waiting), _OUT, [])
            while True:
                if not waiting and not answered:
                    answered = True
                    census = merge(own, counts)
                    if tree.parent is None:
                        return Census(*census[: len(Census._fields)])
                    self._wave([tree.parent], _BACK, census)
                [(peer, payload)] = (yield anyone).items()
                root, wave, *values = numbers(peer, payload)
                heard[peer] += 1
                if heard[peer] > MOST_WAITING or (wave == _HOME and (peer != tree.parent or not answered)):
                    raise Dispute(peer, "broke the rules of the election")
                if wave == _HOME:
                    return Verdict(*values[: len(Verdict._fields)])
                if root < tree.root:
                    tree.root = root
                    tree.parent = peer
                    break
                if root == tree.root and peer in waiting:
                    del waiting[peer]
                    if wave == _BACK:
                        tree.children.append(peer)
                        counts.append(check_sums(peer, Census, values))

    def spread(self, opening: Verdict) -> None:
        self._wave(self.tree.children, _HOME, opening)
