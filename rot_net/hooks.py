"""How a caller follows a run, and cuts it short."""

from collections.abc import Callable
from dataclasses import dataclass, field
from threading import Event

from rot_net.audit.result import Outcome, Row
from rot_net.protocol.negotiation.audit_log import Entry


def _ignore(*_: object) -> None:
    pass


@dataclass(frozen=True)
class Hooks:
    cancel: Event = field(default_factory=Event)
    on_note: Callable[[str], None] = _ignore  # a line for the user
    on_audit: Callable[[Row], None] = _ignore  # each row of the history
    on_trace: Callable[[Row], None] | None = None  # each packet
    on_share: Callable[[Entry], None] | None = None  # each service's share of audited plans
    on_phase: Callable[[Outcome], None] = _ignore  # the ending of each version of the problem that has one
