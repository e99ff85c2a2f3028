"""Does a service's long computations on another thread, so that it can tell its partners that it is still there."""

from asyncio import AbstractEventLoop
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from time import monotonic
from weakref import WeakKeyDictionary

from rot_net.protocol.negotiation.state_machine import Computed

KEEP_ALIVE_EVERY = 0.2  # seconds


def interruptible_result(future: Future[Computed]) -> Computed:
    """On Windows, Ctrl-C does not end a wait that has no timeout."""
    while wait([future], KEEP_ALIVE_EVERY).not_done:
        pass
    return future.result()


class Worker:
    """The loop waits for it, so a state machine is never entered twice. That holds up all the loop's services."""

    def __init__(self) -> None:
        self.on_busy: set[Callable[[float], None]] = set()  # Each is told how many more seconds it has been held up.
        self._thread = ThreadPoolExecutor(1)

    def compute(self, work: Callable[[], Computed], /) -> Computed:
        future = self._thread.submit(work)
        told_at = monotonic()
        while wait([future], KEEP_ALIVE_EVERY).not_done:
            seconds = monotonic() - told_at
            told_at += seconds
            for on_busy in list(self.on_busy):
                on_busy(seconds)
        return future.result()


_WORKERS = WeakKeyDictionary[AbstractEventLoop, Worker]()


def worker_of(loop: AbstractEventLoop) -> Worker:
    return _WORKERS.setdefault(loop, Worker())
