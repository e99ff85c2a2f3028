"""What services tell the observer and what it tells them, in msgpack."""

from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, NamedTuple

import msgpack
import numpy as np

from rot_net.audit.tally import Verdict
from rot_net.model.game import Layout
from rot_net.protocol.links.wire import VERSION, BadPacket, Payload
from rot_net.protocol.negotiation.audit_log import Entry
from rot_net.protocol.negotiation.state_machine import Event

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
    cause: int = 0  # of a halt
    complaint: str = ""
    evidence: list[dict[str, Any]] = field(default_factory=list)
    stood_in: dict[str, tuple[int, str]] = field(default_factory=dict)  # for which attackers, from when, and why
    told_terms: bool = False  # it has its budget from its attacker
    noisy: int = 0  # how many of its nodes added noise
    record: list[Event] | None = None  # when the observer has asked for it
    obeys: bool = True  # whether it takes orders beyond the word to start
    lied: bool = False  # a scenario or an order has made it lie in this run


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
    lies: list[tuple[float, float, str, float]] = field(default_factory=list)  # likewise: from, until, how, by
    show_record: bool = False
    evicted: list[str] = field(default_factory=list)
    # If it has finished this epoch, it is to give up these partners, which have gone or given it up.
    give_up: tuple[int, list[str]] | None = None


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
        raise BadPacket("other_version", version)
    return item


def _verdict(numbers: Any) -> Verdict:
    verdict = Verdict(*map(float, numbers))
    if not np.isfinite(verdict).all() or verdict.scale <= 0:
        raise ValueError("not a verdict")
    return verdict


def _entry(written: Any, places: dict[str, int]) -> Entry:
    (epoch, count, root), share, verdict, value, bound, partners = written
    for name, (edges, values) in share.items():
        known = name in places and edges.dtype == np.int32 and len(edges) == len(values)
        if not known or not (np.abs(values) < 1e120).all() or ((edges < 0) | (edges >= places[name])).any():
            raise ValueError("not a share")
    return Entry(
        (int(epoch), int(count), int(root)),
        share,
        verdict and _verdict(verdict),
        float(value),
        float(bound),
        list(map(str, partners)),
    )


_MALFORMED = (ValueError, TypeError, KeyError, IndexError, AttributeError, OverflowError)


def read_report(data: Payload, layout: Layout) -> Report:
    places = dict.fromkeys(("amount", "shipped", "price", "cut", "drop"), len(layout.source))
    places |= {"source_price": len(layout.sources), "target_price": len(layout.targets)}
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
            got["latest"] and _entry(got["latest"], places),
            got["entries"] and [_entry(entry, places) for entry in got["entries"]],
            {
                peer: LinkCounts._make([*map(int, counts[:-1]), float(counts[-1])])
                for peer, counts in got["links"].items()
            },
            {peer: dict(faults) for peer, faults in got["faults"].items()},
            bool(got["paused"]),
            {cause: int(count) for cause, count in got["rejected"].items()},
            [dict(row) for row in got["trace"]],
            int(got["cause"]),
            str(got["complaint"]),
            [
                {
                    "kind": "link",
                    "link": list(map(str, row["link"])),
                    "round": int(row["round"]),
                    "what": str(row["what"]),
                    "relayed": bool(row["relayed"]),
                }
                for row in got["evidence"]
            ],
            {str(peer): (int(rounds), str(why)) for peer, (rounds, why) in got["stood_in"].items()},
            bool(got["told_terms"]),
            int(got["noisy"]),
            got["record"] and [tuple(event) for event in got["record"]],
            bool(got["obeys"]),
            bool(got["lied"]),
        )
    except _MALFORMED as error:
        raise BadPacket("malformed") from error


def read_orders(data: Payload) -> Orders:
    try:
        orders = Orders(**unpack(data))
        if orders.seconds is not None and not abs(orders.seconds) < 1e12:
            raise ValueError("not a time")
        return orders
    except _MALFORMED as error:
        raise BadPacket("malformed") from error
