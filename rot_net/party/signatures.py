"""What parties sign, and how anyone checks it. docs/wire-format.md has the rule."""

import json
from base64 import b64decode, b64encode
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import orjson

from rot_net.model.errors import listing
from rot_net.network.keys import is_signed, sign
from rot_net.party.share import PartnerSignature, Share
from rot_net.party.share_file import Document, share_json, share_of

if TYPE_CHECKING:
    from rot_net.files.formats.agreement import Agreement

_SIGNED_BY_PARTNERS = ("party", "fingerprint", "version", "date", "status", "value", "bound", "gap", "rounds", "absent")


def _canonical(purpose: str, content: Any) -> bytes:
    """The same however a file is laid out, and whether it has 8 or 8.0."""
    as_floats = json.loads(orjson.dumps(content), parse_int=float)
    return json.dumps([purpose, as_floats], sort_keys=True, separators=(",", ":")).encode()


def _is_valid(key: str, message: bytes, signature: Any) -> bool:
    try:
        decoded = b64decode(signature, validate=True)
    except (TypeError, ValueError):
        return False
    return b64encode(decoded).decode() == signature and is_signed(key, message, decoded)


def _own_statement(document: Document) -> bytes:
    return _canonical("rot-net share", {key: value for key, value in document.items() if key != "signature"})


def self_signed(share: Share, seed: bytes | None) -> Share:
    """Its holder signs every field, which covers those that no partner knows."""
    if seed is None:
        return share
    statement = _own_statement(orjson.loads(share_json(share)))
    return replace(share, signature=b64encode(sign(seed, statement)).decode())


class SharedRows:
    """The rows that one party has in common with each of its partners."""

    def __init__(self, agreement: "Agreement", party: str) -> None:
        game = agreement.game
        owners = agreement.owners
        self._agreement = agreement
        self._partner_on: dict[tuple[str, str], str] = {}
        for source, target in zip(game.sources.node.tolist(), game.targets.node.tolist(), strict=True):
            ends = {owners.sources[source], owners.targets[target]}
            if party in ends and len(ends) == 2:
                [self._partner_on[game.sources.names[source], game.targets.names[target]]] = ends - {party}
        self.partners = sorted(set(self._partner_on.values()))

    def of(self, share: Share, partner: str) -> list[list[Any]]:
        rows = [row for row in share.rows if self._partner_on.get((row.source, row.target)) == partner]
        return sorted(([row.source, row.target, row.amount, row.price] for row in rows), key=lambda row: row[:3])

    def statement(self, share: Share, rows: list[list[Any]], signer: str, date: str, holder_signs: bool) -> bytes:
        """What `signer` says on that `date` of a share. Its holder cannot later deny that it signs too."""
        terms = {key: getattr(share, key) for key in _SIGNED_BY_PARTNERS}
        return _canonical("rot-net rows", [terms, rows, signer, date, holder_signs])

    def is_valid(self, share: Share, signed: PartnerSignature, holder_signs: bool) -> bool:
        statement = self.statement(share, self.of(share, signed.party), signed.party, signed.date, holder_signs)
        return _is_valid(self._agreement.parties[signed.party].key, statement, signed.signature)


@dataclass(frozen=True)
class ShareCheck:
    faults: list[str]
    signed_by: list[str]

    @property
    def ok(self) -> bool:
        return not self.faults


def _check_partners(shared: SharedRows, share: Share) -> ShareCheck:
    faults = []
    signed_by = []
    signatures = {signed.party: signed for signed in share.signatures}
    if len(signatures) < len(share.signatures) or signatures.keys() - set(shared.partners):
        faults.append("it has a signature twice, or one that is no partner's")
    for partner in shared.partners:
        rows = shared.of(share, partner)
        if partner in signatures and shared.is_valid(share, signatures[partner], share.signature is not None):
            signed_by.append(partner)
        elif partner in signatures:
            faults.append(f"{partner} did not sign what it says")
        elif partner not in share.absent or any(amount for _, _, amount, _ in rows):
            faults.append(f"it has no signature of {partner}")
    if not signed_by and not faults:
        why = f"it lists all its partners as absent ({listing(shared.partners)})"
        why = why if shared.partners else f"{share.party} has no partners"
        faults.append(f"{why}, so nobody but {share.party} vouches for it")
    return ShareCheck(faults, signed_by)


def _check(agreement: "Agreement", document: Document) -> ShareCheck:
    share = share_of(document)
    if share.party not in agreement.parties:
        return ShareCheck([f"{share.party} is none of the parties {listing(list(agreement.parties))}"], [])
    if share.fingerprint is None:
        return ShareCheck(["it has no fingerprint and no signatures, as a share of an earlier release has none"], [])
    if share.fingerprint != agreement.fingerprint:
        return ShareCheck(["it was not made under this agreement: the fingerprints differ"], [])
    found = _check_partners(SharedRows(agreement, share.party), share)
    key = agreement.parties[share.party].key
    if share.signature is not None and not _is_valid(key, _own_statement(document), share.signature):
        found.faults.append(f"it was changed after {share.party} had written it")
    return found


def check_share(agreement: "Agreement", document: Document) -> ShareCheck:
    """It needs no secret and no network."""
    try:
        return _check(agreement, document)
    except (KeyError, TypeError, ValueError, AttributeError):
        return ShareCheck(["a field is missing, or is not of its usual kind"], [])
