"""What services tell the observer and what it tells them, in msgpack. msgspec checks each against its types."""

from dataclasses import dataclass, field, fields, is_dataclass
from typing import Annotated, Any, NamedTuple, TypeVar

import msgpack
import msgspec
import numpy as np

from rot_net.audit.iterates import Sample
from rot_net.audit.tally import Share, Verdict
from rot_net.model.game import Layout
from rot_net.network.connections import RealTraffic
from rot_net.protocol.byzantine.recording import Event
from rot_net.protocol.links.wire import VERSION, BadPacket, OtherVersion, Payload, Rejection
from rot_net.protocol.negotiation.audit_log import Entry
from rot_net.protocol.negotiation.shadow_attackers import FailOver
from rot_net.protocol.peers.peer import Cause, State
from rot_net.service.config import FIRST_VERSION

Message = TypeVar("Message")
Seconds = Annotated[float, msgspec.Meta(gt=-1e12, lt=1e12)]
_LARGEST_IN_SHARE = 1e120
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


class Complaint(NamedTuple):
    """What a service says that a neighbour did."""

    against: str
    round: int
    what: str
    relayed: bool


@dataclass(frozen=True)
class Report:
    """How one service stands. It is sent now and then, and at once when there is news."""

    incarnation: int
    generation: int  # how many times the run has been started again
    state: State
    epoch: int = 0
    seconds: float = 0.0  # since the start; once the service has ended, when it did
    address: str = ""  # where it listens
    silent: list[str] = field(default_factory=list)
    verdict: Verdict | None = None  # the final one
    unanswered: list[str] = field(default_factory=list, kw_only=True)  # neighbours that are slow to acknowledge
    judged: list[tuple[float, Verdict]] = field(default_factory=list)  # as the root, since the last report
    latest: Entry | None = None  # for the live page
    entries: list[Entry] | None = None  # its audit log, once it has ended
    links: dict[str, LinkCounts] = field(default_factory=dict)
    faults: dict[str, dict[str, Any]] = field(default_factory=dict)  # in force on its links, for the live page
    paused: bool = False
    rejected: dict[str, int] = field(default_factory=dict)
    trace: list[dict[str, Any]] = field(default_factory=list)
    cause: Cause = Cause.NONE  # of a halt
    complaint: str = ""
    congestion: str = field(default="", kw_only=True)  # names a link that its agent overloads
    evidence: list[Complaint] = field(default_factory=list)
    failed_over: dict[str, FailOver] = field(default_factory=dict)  # by attacker
    told_terms: bool = False  # it has its budget from its attacker
    noisy: int = 0  # how many of its nodes added noise
    record: list[Event] | None = None  # when the observer has asked for it
    real_traffic: RealTraffic | None = None  # from a service on a host of its own
    payload_bytes: int = 0  # of what its method has sent
    obeys: bool = True  # whether it takes orders beyond the word to start
    lied: bool = False  # a scenario or an order has made it lie in this run
    # With `--record`, since the last report:
    samples: list[Sample] = field(default_factory=list)
    bytes_sent: list[tuple[Seconds, int]] = field(default_factory=list)
    version: int = FIRST_VERSION  # of the problem that all this is about


@dataclass(frozen=True)
class Update:
    """One service's part of a new version of the problem."""

    tables: dict[str, Any]  # its data, as in its file
    carries_over: bool = True  # whether it goes on from its amounts and prices


@dataclass(frozen=True)
class Orders:
    """All that the observer wants of one service, so that hearing it twice does no harm."""

    generation: int = 0
    seconds: Seconds | None = None  # since the start; None until everyone is up
    stop: bool = False
    resend: bool = False  # the observer lacks this service's audit log
    dismiss: bool = False
    addresses: dict[str, str] = field(default_factory=dict)
    faults: dict[str, dict[str, Any]] = field(default_factory=dict)  # set from the live page, per neighbour
    lies: list[tuple[float, float, str, float]] = field(default_factory=list)  # likewise: from, until, how, by
    show_record: bool = False
    evicted: list[str] = field(default_factory=list)
    # If it has finished this epoch, it is to give up these partners, which have gone or given it up.
    give_up: tuple[int, list[str]] | None = None
    version: int = FIRST_VERSION  # of the problem that is in force
    update: Update | None = None  # for a service that is part of that version, and does not have it yet


def _plain(item: Any) -> Any:
    if isinstance(item, np.ndarray):
        return msgpack.ExtType(_DTYPES.index(item.dtype.str), item.tobytes())
    if is_dataclass(item):
        return {one.name: getattr(item, one.name) for one in fields(item)}
    raise TypeError(f"cannot pack {type(item)}")


def pack(item: object) -> bytes:
    return msgpack.packb([VERSION, item], default=_plain)


def _array(code: int, raw: bytes) -> Any:
    return np.frombuffer(raw, _DTYPES[code]).copy()


def _unpack(data: Payload, kind: type[Message]) -> Message:
    try:
        version, item = msgpack.unpackb(data, ext_hook=_array)
        if version != VERSION:
            raise OtherVersion(version)
        return msgspec.convert(item, kind)
    except (msgspec.ValidationError, ValueError, TypeError, IndexError) as error:
        raise BadPacket(Rejection.MALFORMED) from error


def _is_sound(verdict: Verdict | None) -> bool:
    return verdict is None or bool(np.isfinite(verdict).all() and verdict.scale > 0)


def _fits(share: Share, layout: Layout) -> bool:
    """Whether each column is a known one, of finite numbers at places that exist."""
    sizes = dict.fromkeys(("amount", "shipped", "price", "cut", "drop"), layout.edges_played)
    sizes |= {"source_price": len(layout.sources), "target_price": len(layout.targets)}
    sizes |= dict.fromkeys(("wanted", "unmet"), 2 * (len(layout.sources) + len(layout.targets)))
    return all(
        name in sizes
        and places.dtype == np.int32
        and len(places) == len(values)
        and ((places >= 0) & (places < sizes[name])).all()
        and (np.abs(values) < _LARGEST_IN_SHARE).all()
        for name, (places, values) in share.items()
    )


def read_report(data: Payload, layout: Layout, version: int = FIRST_VERSION) -> Report:
    """`layout` is that of this version of the problem. Of a report on another, only the traffic is ever read."""
    report = _unpack(data, Report)
    if report.version != version:
        return report
    entries = [entry for entry in (report.latest, *(report.entries or ())) if entry]
    verdicts = [report.verdict, *(verdict for _, verdict in report.judged), *(entry.verdict for entry in entries)]
    shares = [*(entry.share for entry in entries), *(sample.share for sample in report.samples)]
    if not all(map(_is_sound, verdicts)) or not all(_fits(share, layout) for share in shares):
        raise BadPacket(Rejection.MALFORMED)
    return report


def read_orders(data: Payload) -> Orders:
    return _unpack(data, Orders)
