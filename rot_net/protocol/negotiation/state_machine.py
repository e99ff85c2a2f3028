"""What a service is to its links: events go in and messages come out, with no clock.

The same events give the same messages. So from a record of both, whoever holds the service's data can check it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from rot_net.audit.iterates import Recorder
from rot_net.audit.tally import Verdict
from rot_net.jit import Floats
from rot_net.methods.interface import Method, Step
from rot_net.methods.registry import parameters_of
from rot_net.model.node_data import ROLES, NodeData, PartyData
from rot_net.model.settings import Settings
from rot_net.protocol.links.wire import Payload
from rot_net.protocol.negotiation.guard import call

Send = Callable[[str, int, Payload], None]  # the neighbour, the kind of message and its bytes
AnyStep = TypeVar("AnyStep", bound=Step)
Computed = TypeVar("Computed")


class Compute(Protocol):
    """Does work that may take long, and returns its result. A live service tells its partners meanwhile."""

    def __call__(self, work: Callable[[], Computed], /) -> Computed: ...


def at_once(work: Callable[[], Computed], /) -> Computed:
    return work()


@dataclass(frozen=True)
class Setup:
    """All that a state machine needs beside its data."""

    method: type[Method]
    settings: Settings
    send: Send  # A step writes to its buffer again, so whoever keeps a payload must copy it.
    networked: bool = True  # False if every service is in this thread, where none is Byzantine and none is an attacker
    seed: int = 0
    recorder: Recorder | None = None
    compute: Compute = at_once

    @property
    def free(self) -> bool:
        return self.settings.pacing == "free"

    def new_step(self, kind: type[AnyStep], data: NodeData) -> AnyStep:
        """A step on data that has been lent to it. An attacker's and its victim's copy of it draw the same numbers."""
        step: AnyStep = call(kind.__new__, kind, data)
        step._entropy = (self.seed % 2**64, ROLES.index(data.role), *data.edges[:1].tolist())
        if not hasattr(kind, "parameters"):  # A step may have that name for something of its own.
            step.parameters = parameters_of(self.method, self.settings.parameters)
        call(kind.__init__, step, data)
        return step


class StateMachine:
    def __init__(self, data: PartyData, setup: Setup) -> None:
        self.true_data = data
        self.data = data  # what it acts on, which differs only if it is Byzantine
        self.setup = setup
        self.send = setup.send
        self.verdict: Verdict | None = None  # the final one
        self.links_in_network = 0.0  # 0 until that is known

    @property
    def rounds(self) -> int:
        raise NotImplementedError

    def deliver(self, peer: str, kind: int, payload: Payload) -> None:
        """Take the next message of a neighbour's stream."""
        raise NotImplementedError

    def relax(self, peer: str, share: float, payload: Payload) -> bool:
        """Take a tick of free pacing. Returns whether it counted."""
        raise NotImplementedError

    def act_on(self, utility: Floats) -> None:
        """Use these utilities from now on, in place of the true ones."""
        if not np.array_equal(utility, self.data.utility):
            self.data = self.true_data.with_utility(utility)
            self._on_new_utilities()

    def _on_new_utilities(self) -> None:
        pass
