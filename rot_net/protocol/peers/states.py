"""The states of a service.

    WAITING ──start──▶ NEGOTIATING ──a final verdict, confirmed──▶ FINISHED
                            └──────silence, a dispute, a failure──▶ HALTED

A new epoch takes FINISHED and HALTED back to NEGOTIATING. An order to stop, or an eviction, leads to STOPPED.
"""

from enum import IntEnum, StrEnum


class State(StrEnum):
    WAITING = "waiting"
    NEGOTIATING = "negotiating"
    FINISHED = "finished"  # It has a final verdict.
    HALTED = "halted"  # It, or another service, cannot go on.
    STOPPED = "stopped"  # It was told to.


class Cause(IntEnum):
    """Of a halt."""

    NONE = 0
    SILENCE = 1
    DISPUTE = 2
    FAILURE = 3


ENDED = (State.FINISHED, State.HALTED, State.STOPPED)
DEAF = (State.WAITING, State.STOPPED)
