"""The failure detector: a neighbour from which no packet has come for `patience` seconds is taken to be gone.

Idle links send pings, so silence means something.
"""

from collections.abc import Collection

from rot_net.protocol.links.link import Link

DEAF_AFTER = 3  # times the patience
LONGEST_WAIT = 30  # times the patience, with partners that are alive and say nothing new


class FailureDetector:
    def __init__(self, patience: float, grace: float = 0.0) -> None:
        """A neighbour that has never spoken may still be starting, and gets `grace` seconds more, or less."""
        self._patience = patience
        self._grace = grace

    def is_silent(self, link: Link, now: float) -> bool:
        if not link.incarnation:
            return link.activity.heard < now - self._patience - self._grace
        return link.activity.heard < now - self._patience or self._is_deaf(link, now)

    def _is_deaf(self, link: Link, now: float) -> bool:
        """Nothing of ours reaches it. It would normally give us up first, but not if it has already finished."""
        return max(link.activity.reached, link.activity.advanced) < now - DEAF_AFTER * self._patience

    def is_suspect(self, link: Link, now: float) -> bool:
        """Links that broke together do not all run out of patience at the same instant."""
        return link.activity.heard < now - self._patience / 2

    def are_stuck(self, links: Collection[Link], now: float) -> bool:
        """Whether these neighbours have sent packets, but no new message, for far too long."""
        advanced = max((link.activity.advanced for link in links), default=now)
        return now - advanced > LONGEST_WAIT * self._patience + max(self._grace, 0.0)
