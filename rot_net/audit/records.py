"""The rows of a result. Each is a dict, as in result.json, whose keys are typed attributes too."""

from inspect import get_annotations
from operator import itemgetter
from typing import Any, ClassVar, dataclass_transform


@dataclass_transform(kw_only_default=True, frozen_default=False)
class Record(dict[str, Any]):
    """A subclass lists its fields as a dataclass does. `row.kind` and `row["kind"]` are then the same."""

    _fields: ClassVar[tuple[str, ...]] = ()
    _defaults: ClassVar[dict[str, Any]] = {}

    def __init_subclass__(cls) -> None:
        own = tuple(get_annotations(cls))
        cls._fields = (*cls._fields, *own)
        cls._defaults = cls._defaults | {name: vars(cls)[name] for name in own if name in vars(cls)}
        for name in own:
            setattr(cls, name, property(itemgetter(name)))

    def __init__(self, **given: Any) -> None:
        values = self._defaults | given
        if values.keys() != set(self._fields):
            raise TypeError(f"{type(self).__name__} has the fields {self._fields}, and was given {tuple(given)}")
        super().__init__((name, values[name]) for name in self._fields)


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
