"""A party's commit log: accepted.json, and what the steps of a confirmation carry between partners."""

from base64 import b64encode
from collections.abc import Callable
from contextlib import suppress
from dataclasses import astuple, dataclass, replace
from datetime import UTC, datetime
from hashlib import sha256
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import msgspec
import orjson

from rot_net.audit.tally import Verdict
from rot_net.files.text import write_file
from rot_net.model.errors import InputError, listing
from rot_net.model.node_data import PartyData
from rot_net.network.keys import sign
from rot_net.network.permissions import PRIVATE
from rot_net.party.share import PartnerSignature, Share, own_share
from rot_net.party.share_file import ACCEPTED, read_document, share_json, share_of
from rot_net.party.signatures import SharedRows
from rot_net.protocol.negotiation.confirmation import CommitLog, Progress
from rot_net.service.config import FIRST_VERSION
from rot_net.service.core import ServiceCore

if TYPE_CHECKING:
    from rot_net.files.formats.agreement import Agreement


def date_now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _digest(data: PartyData) -> str:
    sides = [astuple(side) for side in data.sides]
    return sha256(
        orjson.dumps(sides, default=lambda one: [*one] if isinstance(one, tuple) else one.tolist())
    ).hexdigest()


class _Attachment(NamedTuple):
    present: bytes  # a bit for each party that the sender knows to have accepted
    lost: bytes  # and for each that one of those has given up
    version: int  # of the sender's share
    date: str  # likewise
    can_sign: bool
    signature: bytes  # for the receiver, once the sender knows that all have accepted


@dataclass
class _State:
    """What accepted.json has beside the share."""

    data: str  # a digest of the party's own numbers
    verdict: Verdict
    steps: int
    epoch: int
    lost: list[str]
    heard: dict[str, _Attachment]


@dataclass(frozen=True)
class Signer:
    """What a party needs in order to accept and sign plans."""

    agreement: "Agreement"
    seed: bytes | None  # None for a key that cannot sign
    folder: Path | None
    note: Callable[[str], None]


class Commitment(CommitLog):
    """The plan that one incarnation of a party has accepted."""

    def __init__(self, core: ServiceCore, signer: Signer) -> None:
        self._core = core
        self._signer = signer
        self._depth = core.config.settings.confirmations
        self._digest = _digest(core.config.data)
        self._shared = SharedRows(signer.agreement, core.config.data.name)
        self._bits = {name: 1 << place for place, name in enumerate(sorted(signer.agreement.parties))}
        self._heard: dict[str, _Attachment] = {}
        self._share: Share | None = None
        self._epoch = 0
        self._is_past_first_step = False  # of any confirmation in this incarnation
        self._trouble: str | None = None
        self.certain: Share | None = None  # the last plan that it has seen all accept
        self.are_partners_certain = False  # They have seen that too, and have signed.
        core.peer.keep_log(self)

    def recover(self) -> Share | None:
        """Go on from accepted.json if that is for the present agreement and data. Returns the plan that it has."""
        if self._signer.folder is None or not (path := self._signer.folder / ACCEPTED).exists():
            return None
        try:
            document = read_document(path)
            share = share_of(document)
            state = msgspec.convert(document["confirmation"], _State)
        except (KeyError, TypeError, ValueError):
            self._signer.note(f"{path} cannot be read, so it negotiates from the start")
            return None
        if (state.data, share.fingerprint) != (self._digest, self._signer.agreement.fingerprint):
            self._signer.note(f"{path} is for other data or another agreement, so it negotiates from the start")
            return share
        self._signer.note(f"it goes on from the plan that it accepted at {share.date}")
        self._share = share
        self._heard = state.heard
        self._epoch = state.epoch
        self.held = Progress(state.verdict, state.steps)
        self.may_be_final = True
        self._core.peer.keep_log(self, state.lost)
        return share

    # What the confirmation asks of it

    def release(self) -> None:
        self.held = None
        self._share = None
        self._heard = {}
        self.may_be_final = self._is_past_first_step

    def record(self, progress: Progress) -> str | None:
        if self._share is None:
            self._share = self._draft(progress.verdict)
        is_certain = self.held is not None and self.held.steps >= self._depth - 1
        if not is_certain:
            self._share = replace(self._share, absent=self._absent())
        if progress.steps in (1, self._depth - 1, self._depth):
            self._write(progress)
        if progress.steps == 1 and self._trouble:
            return self._trouble
        self.held = progress
        if progress.steps > 1:
            self.may_be_final = self._is_past_first_step = True
        if progress.steps >= self._depth - 1:
            self.certain = self.signed()
            self.are_partners_certain = progress.steps >= self._depth
        return None

    def take(self, peer: str, attachment: bytes) -> None:
        with suppress(msgspec.DecodeError):
            heard = msgspec.msgpack.decode(attachment, type=_Attachment)
            if not heard.signature and peer in self._heard:
                heard = heard._replace(signature=self._heard[peer].signature)
            self._heard[peer] = heard

    def has_signature_of(self, peer: str) -> bool:
        return peer in self._heard and bool(self._heard[peer].signature)

    def attachment(self, peer: str) -> bytes:
        assert self._share is not None
        length = (len(self._bits) + 7) // 8 if self._signer.agreement.absent_after else 0
        present, lost = (bits.to_bytes(length) if length else b"" for bits in self._membership())
        can_sign = self._signer.seed is not None
        own = _Attachment(present, lost, self._share.version, self._date, can_sign, self._signature_for(peer))
        return msgspec.msgpack.encode(own)

    # The share

    @property
    def _date(self) -> str:
        assert self._share is not None and self._share.date is not None
        return self._share.date

    def _draft(self, verdict: Verdict) -> Share:
        core = self._core
        report = core.report(core.peer.now)
        core.urgent = True  # Its operator has not had that report.
        self._epoch = core.peer.epoch
        share = own_share(core, replace(report, verdict=verdict))
        return replace(share, date=date_now(), fingerprint=self._signer.agreement.fingerprint)

    def _membership(self) -> tuple[int, int]:
        present = self._bits[self._core.config.data.name]
        lost = sum(self._bits[name] for name in self._core.peer.lost)
        for heard in self._heard.values():
            present |= int.from_bytes(heard.present)
            lost |= int.from_bytes(heard.lost)
        everyone = (1 << len(self._bits)) - 1
        return present & everyone, lost & everyone

    def _absent(self) -> list[str]:
        present, lost = self._membership()
        return [name for name, bit in self._bits.items() if bit & lost & ~present]

    def _write(self, progress: Progress) -> None:
        if self._signer.folder is None:
            return
        assert self._share is not None
        lost = sorted(self._core.peer.lost)
        state = _State(self._digest, progress.verdict, progress.steps, self._epoch, lost, self._heard)
        content = share_json(self._share, confirmation=msgspec.to_builtins(state))
        try:
            write_file(self._signer.folder / ACCEPTED, content, PRIVATE)
        except InputError as error:
            if str(error) != self._trouble:
                self._signer.note(f"error: {error}" + " It accepts no plan until it can." * (progress.steps == 1))
            self._trouble = str(error)
        else:
            self._trouble = None

    def _signature_for(self, peer: str) -> bytes:
        """A partner that does not stay up calls any plan version 1."""
        assert self._share is not None and self.held is not None
        heard = self._heard.get(peer)
        if self._signer.seed is None or heard is None or self.held.steps < self._depth - 1:
            return b""
        if heard.version not in (FIRST_VERSION, self._epoch + 1):
            return b""
        theirs = replace(self._share, party=peer, version=heard.version, date=heard.date)
        rows = self._shared.of(self._share, peer)
        statement = self._shared.statement(theirs, rows, self._share.party, self._date, heard.can_sign)
        return sign(self._signer.seed, statement)

    def signed(self) -> Share | None:
        """The plan that it holds, with its partners' signatures, and a note on any that is missing."""
        share = self._share
        if share is None:
            return None
        can_sign = self._signer.seed is not None
        given = [
            PartnerSignature(party=peer, date=heard.date, signature=b64encode(heard.signature).decode())
            for peer, heard in sorted(self._heard.items())
            if heard.signature
        ]
        valid = [signed for signed in given if self._shared.is_valid(share, signed, can_sign)]
        unable = [peer for peer, heard in sorted(self._heard.items()) if not heard.can_sign]
        excused = {*unable, *share.absent, *(signed.party for signed in valid)}
        missing = [peer for peer in self._shared.partners if peer not in excused]
        unable += [] if can_sign else [share.party]
        notes = [f"it is not signed by {listing(missing)}"] if missing else []
        if unable:
            notes.append(f"the key of {listing(unable)} cannot sign. `rot-net keygen` makes one that can")
        return replace(share, signatures=valid, notes=[*share.notes, *notes])
