"""What services tell the observer and what it tells them, in msgpack. None of it steers the negotiation."""

from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, NamedTuple

import msgpack
import numpy as np

from rot_net.audit.tally import Verdict
from rot_net.protocol.audit_log import Entry
from rot_net.protocol.wire import VERSION, BadPacket, Payload

_DTYPES = ("<f8", "<i4", "|i1", "<f4")  # an array's extension code is its place here


class LinkCounts(NamedTuple):
    """One service's counts for one neighbour: outgoing first, then incoming."""

    sent: int = 0
    dropped: int = 0
    duplicated: int = 0
    corrupted: int = 0
    bytes: int = 0
    received: int = 0
    delay_sum: float = 0.0


@dataclass(frozen=True)
class Report:
    incarnation: int
    generation: int  # how many times the run has been started again
    state: str
    epoch: int = 0
    seconds: float = 0.0  # since the start; once the service has ended, when it did
    address: str = ""  # where it listens
    silent: list[str] = field(default_factory=list)
    verdict: Verdict | None = None  # the final one
    judged: list[tuple[float, Verdict]] = field(default_factory=list)  # as the root, since the last report
    latest: Entry | None = None  # for the live page
    entries: list[Entry] | None = None  # its audit_log, once it has ended
    links: dict[str, LinkCounts] = field(default_factory=dict)
    faults: dict[str, dict[str, Any]] = field(default_factory=dict)  # in force on its links, for the live page
    paused: bool = False
    rejected: dict[str, int] = field(default_factory=dict)
    trace: list[dict[str, Any]] = field(default_factory=list)


@dataclass(frozen=True)
class Orders:
    """All that the observer wants of one service, so that hearing it twice does no harm."""

    generation: int = 0
    seconds: float | None = None  # since the start; None until everyone is up
    stop: bool = False
    resend: bool = False  # the observer lacks this service's audit_log
    dismiss: bool = False
    addresses: dict[str, str] = field(default_factory=dict)
    faults: dict[str, dict[str, Any]] = field(default_factory=dict)  # set from the live page, per neighbour


def _plain(item: Any) -> Any:
    if isinstance(item, np.ndarray):
        return msgpack.ExtType(_DTYPES.index(item.dtype.str), item.tobytes())
    if is_dataclass(item):
        return {one.name: getattr(item, one.name) for one in fields(item)}
    raise TypeError(f"cannot pack {type(item)}")


def pack(item: object) -> bytes:
    return msgpack.packb([VERSION, item], default=_plain)


def unpack(data: Payload) -> Any:
    version, item = msgpack.unpackb(data, ext_hook=lambda code, raw: np.frombuffer(raw, _DTYPES[code]).copy())
    if version != VERSION:
        raise BadPacket("other_version")
    return item


def _verdict(numbers: Any) -> Verdict:
    verdict = Verdict(*map(float, numbers))
    if not np.isfinite(verdict).all() or verdict.scale <= 0:
        raise ValueError("not a verdict")
    return verdict


def _entry(written: Any, edge_count: int) -> Entry:
    (epoch, count, root), share, verdict = written
    for name, (edges, values) in share.items():
        known = name in ("amount", "price", "cut", "drop") and edges.dtype == np.int32 and len(edges) == len(values)
        if not known or not np.isfinite(values).all() or ((edges < 0) | (edges >= edge_count)).any():
            raise ValueError("not a share")
    return Entry((int(epoch), int(count), int(root)), share, verdict and _verdict(verdict))


_MALFORMED = (ValueError, TypeError, KeyError, IndexError, AttributeError, OverflowError)


def read_report(data: Payload, edge_count: int) -> Report:
    try:
        got = unpack(data)
        return Report(
            int(got["incarnation"]),
            int(got["generation"]),
            str(got["state"]),
            int(got["epoch"]),
            float(got["seconds"]),
            str(got["address"]),
            [str(name) for name in got["silent"]],
            got["verdict"] and _verdict(got["verdict"]),
            [(float(seconds), _verdict(verdict)) for seconds, verdict in got["judged"]],
            got["latest"] and _entry(got["latest"], edge_count),
            got["entries"] and [_entry(entry, edge_count) for entry in got["entries"]],
            {
                peer: LinkCounts._make([*map(int, counts[:-1]), float(counts[-1])])
                for peer, counts in got["links"].items()
            },
            {peer: dict(faults) for peer, faults in got["faults"].items()},
            bool(got["paused"]),
            {cause: int(count) for cause, count in got["rejected"].items()},
            [dict(row) for row in got["trace"]],
        )
    except _MALFORMED as error:
        raise BadPacket("malformed") from error


def read_orders(data: Payload) -> Orders:
    try:
        return Orders(**unpack(data))
    except _MALFORMED as error:
        raise BadPacket("malformed") from error
