"""How parties that stay up move to a new agreement together. The old one holds until all of them have saved the new.

A party hears only its partners. So each announces its *reach*: one more than the least of theirs, where a partner that
has not saved the same agreement counts as 0. While some party has not, nobody's reach exceeds its distance from that
party. Once all have, every reach grows past the longest path. Parties that the new agreement leaves out do not count.

A party that has saved the new agreement also follows a partner that has moved on. The old one can then no longer be
negotiated, so nothing is lost by that.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple


class Readiness(NamedTuple):
    fingerprint: str = ""  # of the new agreement that the sender has saved, if it has
    reach: int = 0  # Every party fewer than so many links from the sender has saved it.


class PartnerStatus(NamedTuple):
    readiness: Readiness  # as it last announced
    disagrees: bool  # Its last hello was for another agreement.
    silence: float  # seconds since it was last heard


class Proposal(NamedTuple):
    """A new agreement, as one party sees it."""

    fingerprint: str
    parties: Collection[str]
    still_met: Collection[str]  # partners that it would still be connected to, if only they had moved on


class Stage(Enum):
    STABLE = auto()  # It has saved no new agreement.
    SAVED = auto()  # Its data does not fit the new agreement yet.
    READY = auto()
    DECIDED = auto()  # It stays for one more step, so that its last announcement gets out.
    LEAVING = auto()  # The new agreement leaves it out.


@dataclass(frozen=True)
class Announce:
    readiness: Readiness


@dataclass(frozen=True)
class Commit:
    """Put the new agreement in force."""


@dataclass(frozen=True)
class Withdraw:
    """Its partners have moved on to an agreement without it."""


class Reconfiguration:
    """One party's part, for as long as one agreement is in force."""

    def __init__(self, name: str, full_reach: int, patience: float) -> None:
        """`full_reach` is more than the longest path between two parties."""
        self._name = name
        self._full_reach = full_reach
        self._patience = patience
        self.retract()

    def retract(self) -> None:
        self.stage = Stage.STABLE
        self._proposal = Proposal("", (), ())

    def propose(self, proposal: Proposal) -> None:
        self.stage = Stage.SAVED if self._name in proposal.parties else Stage.LEAVING
        self._proposal = proposal

    def set_data_fits(self, fits: bool) -> None:
        if self.stage not in (Stage.STABLE, Stage.LEAVING):
            self.stage = Stage.READY if fits else Stage.SAVED

    def step(self, partners: Mapping[str, PartnerStatus]) -> list[Announce | Commit | Withdraw]:
        fingerprint = self._proposal.fingerprint
        match self.stage:
            case Stage.READY if self._reach(partners) == self._full_reach or self._has_one_moved_on(partners):
                self.stage = Stage.DECIDED
                return [Announce(Readiness(fingerprint, self._full_reach))]
            case Stage.READY:
                return [Announce(Readiness(fingerprint, self._reach(partners)))]
            case Stage.DECIDED:
                self.retract()
                return [Commit()]
            case Stage.LEAVING if self._has_one_moved_on(partners):
                self.retract()
                return [Withdraw()]
            case _:
                return [Announce(Readiness())]

    def _reach(self, partners: Mapping[str, PartnerStatus]) -> int:
        reaches = [
            max(partner.readiness.reach, 0) if partner.readiness.fingerprint == self._proposal.fingerprint else 0
            for name, partner in partners.items()
            if name in self._proposal.parties
        ]
        return min(1 + min(reaches, default=self._full_reach), self._full_reach)

    def _has_one_moved_on(self, partners: Mapping[str, PartnerStatus]) -> bool:
        """A connection that has only just broken proves nothing, even to a partner that has saved the agreement."""
        return any(
            partner.disagrees
            or partner.readiness == (self._proposal.fingerprint, self._full_reach)
            or (name not in self._proposal.still_met and partner.silence > self._patience)
            for name, partner in partners.items()
        )
