"""How a negotiation is to run. Every service gets the same."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import inf
from typing import Any

from rot_net.model.errors import InputError, check_known

CHOICES = {
    "pacing": ("lockstep", "free"),
    "on_lost": ("unreachable", "replan"),
}


@dataclass(frozen=True)
class Settings:
    method: str = "splitting"  # its name, which never leads to loading code
    pacing: str = "lockstep"
    eta: float | None = None  # the paper's fixed η; the splitting's first η on an edge of typical size
    tol: float = 1e-6  # on the duality gap, and on each minimum
    max_rounds: int | None = None
    audit_every: int | None = None  # rounds; by default the referee decides
    on_lost: str = "unreachable"
    patience: float = 10.0  # seconds of silence after which a neighbour is lost
    confirmations: int = 0  # steps in which services confirm the final verdict; 0 where a launcher verifies it
    parameters: Mapping[str, Any] = field(default_factory=dict)  # those of the method that the user has set

    def __post_init__(self) -> None:
        if not isinstance(self.parameters, Mapping):
            raise InputError(f'parameters must map names to values, as in {{"step": 0.1}}, not {self.parameters!r}.')
        for name, choices in CHOICES.items():
            check_known(name.replace("_", "-"), [getattr(self, name)], choices)
        if not 0 < self.tol < 1:
            raise InputError(f"tol must be above 0 and below 1, not {self.tol:g}.")
        if self.eta is not None and not 1e-30 <= self.eta <= 1e30:
            raise InputError(f"eta must be a positive number, not {self.eta:g}.")
        if self.max_rounds is not None and not 1 <= self.max_rounds <= 10**15:
            raise InputError(f"max-rounds must be at least 1, and at most 10^15, not {self.max_rounds}.")
        if self.audit_every is not None and not (isinstance(self.audit_every, int) and self.audit_every >= 1):
            raise InputError(f"audit-every must be a number of rounds from 1 up, not {self.audit_every}.")
        if not 0 < self.patience < inf:
            raise InputError(f"patience must be above 0 seconds, not {self.patience:g}.")
        if not isinstance(self.confirmations, int) or self.confirmations < 0:
            raise InputError(f"confirmations must be an integer from 0 up, not {self.confirmations}.")
