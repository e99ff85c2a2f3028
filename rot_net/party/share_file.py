"""A share as JSON, which is the form of share.json and of accepted.json."""

import json
from collections import Counter
from dataclasses import fields
from pathlib import Path
from typing import Any

import orjson

from rot_net.audit.records import RealLoss, ShortfallRow
from rot_net.audit.result import Status
from rot_net.files.text import check_format, read_bytes
from rot_net.model.errors import InputError
from rot_net.party.share import ConflictRow, PartnerSignature, Share, ShareRow

FORMAT = 1
SHARE = "share.json"
ACCEPTED = "accepted.json"
_MOST_BYTES = 1 << 30
Document = dict[str, Any]


def share_json(share: Share, **more: Any) -> bytes:
    return orjson.dumps({"format": FORMAT} | vars(share) | more, option=orjson.OPT_APPEND_NEWLINE)


def _refuse_repeated_keys(path: Path, content: bytes) -> None:
    """Readers differ on which of the two counts, so a signature on one would seem to cover the other."""

    def check(pairs: list[tuple[str, Any]]) -> None:
        for key, count in Counter(key for key, _ in pairs).items():
            if count > 1:
                raise InputError(f"{path} does not hold: it was changed, since it has the key {json.dumps(key)} twice.")

    try:
        json.loads(content, object_pairs_hook=check)
    except RecursionError as error:
        raise InputError(f"{path}: this is not a share.") from error


def read_document(path: Path, unique_keys: bool = False) -> Document:
    content = read_bytes(path, _MOST_BYTES)
    try:
        document = orjson.loads(content)
    except orjson.JSONDecodeError as error:
        raise InputError(f"{path}: this is not JSON: {error}.") from error
    if not isinstance(document, dict) or not {"party", "status", "rows"} <= document.keys():
        raise InputError(f"{path}: this is not a share.")
    check_format(document, path, FORMAT)
    if unique_keys:
        _refuse_repeated_keys(path, content)
    return document


def share_of(document: Document) -> Share:
    """Raises KeyError, TypeError or ValueError if it is malformed."""
    given = {field.name: document[field.name] for field in fields(Share) if field.name in document}
    tables = {"rows": ShareRow, "shortfall": ShortfallRow, "conflict": ConflictRow, "signatures": PartnerSignature}
    for key, kind in tables.items():
        given[key] = [kind(**row) for row in given.get(key, [])]
    given["status"] = Status(given["status"])
    given["real_loss"] = given.get("real_loss") and RealLoss.of(given["real_loss"])
    return Share(**given)


def share_in(path: Path) -> Share | None:
    """None if there is none that can be read."""
    try:
        return share_of(read_document(path))
    except (KeyError, TypeError, ValueError):
        return None
