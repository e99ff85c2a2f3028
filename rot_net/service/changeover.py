"""How parties that stay up move to a new agreement together. The old one holds until all of them have saved the new.

A party hears only its partners. So each tells them its *reach*: one more than the least of theirs, where a partner that
has not saved the same agreement counts as 0. While some party has not, nobody's reach exceeds its distance from that
party. Once all have, every reach grows past the longest path. Parties that the new agreement leaves out do not count.

The first to move stop telling the rest their reach. So a party that has saved the new agreement also follows a partner
that has moved on. The old one can then no longer be negotiated, so nothing is lost by that.
"""

from collections.abc import Collection, Mapping

from rot_net.network.connections import CONNECTED, ConnectionManager
from rot_net.network.hello import Readiness


def readiness(fingerprint: str, partners: Mapping[str, Readiness], staying: Collection[str], enough: int) -> Readiness:
    """Of a party that has saved this agreement. `enough` is more than the longest path, and no reach exceeds it."""
    reaches = [
        max(theirs.reach, 0) if theirs.fingerprint == fingerprint else 0
        for name, theirs in partners.items()
        if name in staying
    ]
    return Readiness(fingerprint, min(1 + min(reaches, default=enough), enough))


def has_moved_on(board: ConnectionManager, partner: str, fingerprint: str, would_meet: bool, patience: float) -> bool:
    """`would_meet` says whether the two would still be connected if only the partner moved to this agreement.

    One that is merely being restarted has not, unless it had saved the agreement, and so will start with that.
    """
    if board.disagrees(partner):
        return True
    if board.status(partner) == CONNECTED:
        return False
    return board.readiness_of(partner).fingerprint == fingerprint or (
        not would_meet and board.silence_of(partner) > patience
    )
