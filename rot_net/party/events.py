"""What a running party tells whoever started it."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from rot_net.party.share import OwnShare
from rot_net.protocol.peers.peer import State


@dataclass(frozen=True)
class Notice:
    """A remark on a file that it has read, or on an order of the observer's."""

    text: str


@dataclass(frozen=True)
class StateChanged:
    state: State
    epoch: int
    version: int


@dataclass(frozen=True)
class PartnerChanged:
    partner: str
    status: str  # words that follow its name


@dataclass(frozen=True)
class HaltedForSilence:
    """It goes on when the silent party is back."""


@dataclass(frozen=True)
class ShareReady:
    share: OwnShare


@dataclass(frozen=True)
class FileRefused:
    reason: str
    in_force: Literal["data", "agreement"]  # what it keeps the last good one of


@dataclass(frozen=True)
class AgreementSaved:
    path: Path
    outcome: Literal["unchanged", "ready", "left_out"]


@dataclass(frozen=True)
class AgreementInForce:
    partners: tuple[str, ...]


Event = (
    Notice
    | StateChanged
    | PartnerChanged
    | HaltedForSilence
    | ShareReady
    | FileRefused
    | AgreementSaved
    | AgreementInForce
)
