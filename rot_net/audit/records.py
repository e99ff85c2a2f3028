"""The rows of a result. Each is a dict, as in result.json, whose keys are typed attributes too."""

from collections.abc import Mapping, Sequence
from inspect import get_annotations
from operator import itemgetter, methodcaller
from typing import Any, ClassVar, Self, dataclass_transform


@dataclass_transform(kw_only_default=True, frozen_default=False)
class Record(dict[str, Any]):
    """A subclass lists its fields as a dataclass does. `row.kind` and `row["kind"]` are then the same.

    Where a row from a file lacks a key that has a default, the attribute gives the default.
    """

    _fields: ClassVar[tuple[str, ...]] = ()
    _defaults: ClassVar[dict[str, Any]] = {}

    def __init_subclass__(cls) -> None:
        own = tuple(get_annotations(cls))
        cls._fields = (*cls._fields, *own)
        cls._defaults = cls._defaults | {name: vars(cls)[name] for name in own if name in vars(cls)}
        for name in own:
            read = methodcaller("get", name, cls._defaults[name]) if name in cls._defaults else itemgetter(name)
            setattr(cls, name, property(read))

    def __init__(self, **given: Any) -> None:
        values = self._defaults | given
        if values.keys() != set(self._fields):
            raise TypeError(f"{type(self).__name__} has the fields {self._fields}, and was given {tuple(given)}")
        super().__init__((name, values[name]) for name in self._fields)

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> Self:
        """The row with exactly the keys that it has, so that a file of any release opens whole."""
        if isinstance(row, cls):
            return row
        record = cls.__new__(cls)
        record.update(row)
        return record


class PlanRow(Record):
    """An edge that the plan uses."""

    source: str
    target: str
    amount: float


class AttackRow(Record):
    """An edge that the attack perturbs."""

    source: str
    target: str
    shift: float  # what it adds to the utility or cost
    threshold_shift: float = 0.0


class AuditRow(Record):
    """The figures of one audit. They mean what a result's own do."""

    value: float
    bound: float | None
    gap: float | None  # the relative duality gap
    violation: float
    under_attack: float
    without_attack: float
    rounds: int
    seconds: float
    # Only with `--record`:
    bytes: int | None = None  # sent by all services so far
    distance: float | None = None  # Euclidean, from that round's amounts to a best plan
    version: int = 1  # of the problem. The key is there only if the run had an update.


class BoundsRow(Record):
    """A node's bounds, as the live page set them."""

    node: str
    min: float
    max: float | None


class PhaseRow(Record):
    """What came of one version of the problem."""

    version: int  # 1 for the start
    at: float  # seconds from the start of the run
    text: str  # what changed
    status: str  # a result's, or overtaken, or not_reached
    reason: str | None = None
    value: float | None = None
    bound: float | None = None
    rounds: int = 0
    seconds: float = 0.0  # from `at` until it ended
    moved: float | None = None  # Σ |change in amount| since the last phase that had a plan, or else from nothing
    # Which problem it is: the topology after so many of its updates, with these changes on top.
    updates_made: int = 0
    bounds: Sequence[BoundsRow] = ()


class LoggedRow(Record):
    """A number that a step gave to `log`."""

    round: int
    service: str
    name: str
    value: float


class Traffic(Record):
    """Counts of packets."""

    sent: int
    dropped: int
    duplicated: int = 0
    corrupted: int = 0
    bytes: int = 0


class RealLoss(Record):
    """What the real network lost between services on separate hosts. `dropped` counts only the emulator's losses."""

    share: float  # of datagrams and TCP segments together
    datagrams_received: int
    datagrams_lost: int
    tcp_segments: int
    tcp_retransmitted: int


class Messages(Traffic):
    """The traffic of a whole run."""

    payload_bytes: int | None = None  # what the method sent: no header, copy, retransmission or audit
    rejected: dict[str, int] | None = None  # packets that their receiver refused, by cause
    real_loss: RealLoss | None = None


class LinkRow(Traffic):
    """The traffic in one direction of one link. Its keys `from` and `to` are `sender` and `receiver`."""

    received: int
    delay: float | None  # one way, in seconds, as it was observed

    @property
    def sender(self) -> str:
        return str(self["from"])

    @property
    def receiver(self) -> str:
        return str(self["to"])


class ServiceRow(Record):
    name: str
    role: str  # source, target, hub or attacker
    nodes: int  # how many it holds
    holds: dict[str, list[str]] | None = None  # of a party with its own model: its names as sources, and as targets


class EventRow(Record):
    """Something that befell the network."""

    at: float  # seconds from the start
    action: str
    text: str
    until: float | None = None


class ShortfallRow(Record):
    """A target that gets less than it needs, under --allow-shortfall or at a shortage cost."""

    target: str
    wanted: float
    received: float
    shortfall: float


class DetectionRow(Record):
    target: str
    chance: float  # that the best test on its reports catches the attack


class Privacy(Record):
    """What differential privacy was asked for. The last three are known only where the true topology is."""

    private: bool  # False if the noise had a seed
    noisy_nodes: int
    epsilon: float | None = None  # the largest of any party, if the observer was told
    true_value: float | None = None  # the plan's guarantee at the true utilities
    true_optimum: float | None = None
    cost: float | None = None  # the distance between those two


class Rounding(Record):
    """What an integer plan cost."""

    fractional_value: float
    cost: float


class DataEvidence(Record):
    """Proof against a Byzantine node: its own record contradicts its data."""

    kind: str = "data"
    accused: str
    by: str = "observer"
    round: int
    what: str


class LinkEvidence(Record):
    """One service's word against a neighbour. Either end may be the Byzantine one."""

    kind: str = "link"
    link: list[str]  # the service that complains, and the neighbour
    by: str
    round: int
    what: str
    relayed: bool = False  # The neighbour may only have passed a lie on.


class StandIn(Record):
    """A target failed over to its own copy of its attacker's step."""

    target: str
    attacker: str
    round: int
    why: str  # absent, silent, late, restarted or wrong


def evidence_of(row: Mapping[str, Any]) -> DataEvidence | LinkEvidence:
    return LinkEvidence.of(row) if row["kind"] == "link" else DataEvidence.of(row)
