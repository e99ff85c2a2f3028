"""Spreads independent runs over every core, or over any executor, such as a Dask cluster's."""

import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from importlib import import_module
from itertools import islice
from multiprocessing import Pipe
from queue import Empty, SimpleQueue
from threading import Event, Thread
from typing import Any, TypeVar

from rot_net.jit import cores
from rot_net.model.errors import InputError

Task = TypeVar("Task")
Answer = TypeVar("Answer")
MOST_SUBMITTED = 2048  # tasks that an executor holds at once
MOST_WORKERS_ON_WINDOWS = 60  # It can wait on only 63 handles at once, and the pool has some of its own.
POLL = 0.2  # seconds


def _die_with_parent(pipe: Any) -> None:
    """The pipe closes however the parent ends. Its process id would not tell: on Windows that never changes."""

    def watch() -> None:
        with suppress(EOFError, OSError):
            pipe.recv_bytes()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    Thread(target=watch, daemon=True).start()


@contextmanager
def _on_every_core(tasks: int) -> Iterator[Executor]:
    """Loky's workers, unlike those of multiprocessing, do not run the user's script again."""
    from loky import ProcessPoolExecutor

    workers = max(min(cores(), tasks), 1)
    if sys.platform == "win32":
        workers = min(workers, MOST_WORKERS_ON_WINDOWS)
    theirs, ours = Pipe(duplex=False)
    with theirs, ours:
        executor = ProcessPoolExecutor(workers, initializer=_die_with_parent, initargs=(theirs,))
        try:
            yield executor
        finally:
            executor.shutdown(kill_workers=True)


@contextmanager
def on_dask(address: str) -> Iterator[Executor]:
    """The executor of the Dask cluster whose scheduler has this address."""
    try:
        distributed = import_module("distributed")
    except ImportError as error:
        raise InputError("--scheduler needs Dask. Install it with `pip install 'rot-net[dask]'`.") from error
    try:
        client = distributed.Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f'--scheduler: cannot reach "{address}": {error}. Give the address that `dask scheduler` prints.'
        ) from error
    with client:
        yield client.get_executor(pure=False)


@contextmanager
def _explaining_lost_runs(cancel: Event) -> Iterator[None]:
    """Dask gives a dead worker's task to another, and raises KilledWorker once that task has ended several."""
    distributed = sys.modules.get("distributed")
    deaths = (BrokenExecutor, distributed.KilledWorker) if distributed else (BrokenExecutor,)
    try:
        yield
    except deaths as error:
        if not cancel.is_set():
            raise InputError(
                "a worker's process died, so the study stops. It may have run out of memory, or a method ended it. "
                "Try one such run by itself."
            ) from error
    except CancelledError as error:
        if not cancel.is_set():
            raise InputError(
                "the executor cancelled a run, so the study stops. Its scheduler may have gone. "
                "Check the cluster, and start the study again."
            ) from error


def in_parallel(
    work: Callable[[Task], Answer], tasks: Sequence[Task], cancel: Event, executor: Executor | None = None
) -> Iterator[tuple[int, Answer]]:
    """Each task's index and answer, as soon as it is ready, until `cancel` is set."""
    if not tasks:
        return
    waiting = enumerate(tasks)
    submitted: dict[Future[Answer], int] = {}
    ready = SimpleQueue[Future[Answer]]()
    workers = _on_every_core(len(tasks)) if executor is None else nullcontext(executor)
    with workers as pool, _explaining_lost_runs(cancel):
        try:
            while not cancel.is_set():
                for index, task in islice(waiting, MOST_SUBMITTED - len(submitted)):
                    future = pool.submit(partial(work, task))  # Dask would take a bare argument apart.
                    submitted[future] = index
                    future.add_done_callback(ready.put)
                if not submitted:
                    return
                try:
                    future = ready.get(timeout=POLL)
                except Empty:
                    continue
                yield submitted.pop(future), future.result()
        finally:
            for future in submitted if executor else ():  # The user's executor lives on, and our own is killed.
                future.cancel()
