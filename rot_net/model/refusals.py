"""Why a problem has no plan. Each reason is a record, and `str` words it."""

from dataclasses import dataclass, field

from rot_net.model.errors import listing
from rot_net.model.losses import Losses


@dataclass(frozen=True)
class Refusal:
    """What every reason has."""

    without: Losses | None = field(default=None, kw_only=True)  # It is about the network that these losses left.

    def _opening(self, integer: bool) -> str:
        plan = "whole plan" if integer else "plan"
        return f"No {plan} exists without {self.without}:" if self.without else f"No {plan} exists:"


@dataclass(frozen=True)
class UnmetMinimums(Refusal):
    """The minimums of some nodes add up to more than their partners can trade with them."""

    of_targets: bool  # or else of sources
    nodes: list[str]
    partners: list[str]
    need: float
    available: float
    integer: bool = False  # The figures are those of the bounds rounded inwards.
    may_ship_all: bool = True  # The command has --allow-shortfall.

    def _need(self) -> str:
        needs = "needs" if len(self.nodes) == 1 else "need"
        verb = needs if self.of_targets else "must ship"
        return f"{listing(self.nodes)} {verb} at least {self.need:.10g}"

    def _limit(self) -> str:
        alone = len(self.nodes) == 1
        if not self.partners:
            return "it has no edge" if alone else "they have no edge"
        whose = "its" if alone else "their"
        role, verb = ("sources", "send") if self.of_targets else ("targets", "take")
        return f"{whose} {role} ({listing(self.partners)}) can {verb} at most {self.available:.10g}"

    def __str__(self) -> str:
        parts = [self._opening(self.integer)]
        if self.integer:
            parts.append("in whole units,")
        parts.append(f"{self._need()}, but {self._limit()}.")
        parts.append(f"The shortfall is {self.need - self.available:.10g}.")
        if self.of_targets and not self.integer and not self.without and self.may_ship_all:
            parts.append("To ship all there is, add --allow-shortfall.")
        return " ".join(parts)


@dataclass(frozen=True)
class NoIntegerTotal(Refusal):
    """No integer lies between a node's min and max."""

    node: str
    low: float
    high: float

    def __str__(self) -> str:
        total = f"exactly {self.low:.10g}" if self.low == self.high else f"between {self.low:.10g} and {self.high:.10g}"
        return f"{self._opening(integer=True)} the total of {self.node} must be {total}, which no whole number is."


@dataclass(frozen=True)
class Overloaded(Refusal):
    """What one node must handle is more than its own bounds allow."""

    node: str
    is_hub: bool
    excess: float

    def __str__(self) -> str:
        cause = "its demand and its edges' minimums" if self.is_hub else "the minimums of its edges"
        return f"{self._opening(integer=False)} {self.node} lacks room for {cause}, by {self.excess:.10g}."


@dataclass(frozen=True)
class UnmetInNetwork(Refusal):
    """As `UnmetMinimums`, where hubs or edges' minimums take part. Only the difference then has a meaning."""

    of_targets: bool
    nodes: list[str]
    shortfall: float
    integer: bool = False

    def __str__(self) -> str:
        cause = "too little can reach" if self.of_targets else "too little can be shipped from"
        return (
            f"{self._opening(self.integer)} {cause} {listing(self.nodes)} to meet every demand and min, "
            f"counting those of hubs and edges. The shortfall is {self.shortfall:.10g}."
        )


@dataclass(frozen=True)
class NoIntegerAmount(Refusal):
    """No integer lies between an edge's min and its capacity."""

    edge: str

    def __str__(self) -> str:
        return f"{self._opening(integer=True)} no whole amount {self.edge} is between its min and its capacity."
