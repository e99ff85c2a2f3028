"""Spreads independent runs over every core, or over any executor, such as a Dask cluster's."""

import os
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import contextmanager, nullcontext
from functools import partial
from importlib import import_module
from itertools import islice
from queue import Empty, SimpleQueue
from threading import Event, Thread
from typing import TypeVar

from rot_net.jit import cores
from rot_net.model.errors import InputError

Task = TypeVar("Task")
Answer = TypeVar("Answer")
MOST_SUBMITTED = 2048  # tasks that an executor holds at once
POLL = 0.2  # seconds


def _die_with_parent(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(POLL)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    Thread(target=watch, daemon=True).start()


@contextmanager
def _on_every_core(tasks: int) -> Iterator[Executor]:
    """Loky's workers, unlike those of multiprocessing, do not run the user's script again."""
    from loky import ProcessPoolExecutor

    workers = max(min(cores(), tasks), 1)
    executor = ProcessPoolExecutor(workers, initializer=_die_with_parent, initargs=(os.getpid(),))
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


def in_parallel(
    work: Callable[[Task], Answer], tasks: Sequence[Task], cancel: Event, executor: Executor | None = None
) -> Iterator[tuple[int, Answer]]:
    """Each task's index and answer, as soon as it is ready, until `cancel` is set."""
    if not tasks:
        return
    waiting = enumerate(tasks)
    submitted: dict[Future[Answer], int] = {}
    ready = SimpleQueue[Future[Answer]]()
    with _on_every_core(len(tasks)) if executor is None else nullcontext(executor) as pool:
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
        except BrokenExecutor as error:
            if not cancel.is_set():
                raise InputError(
                    "a worker's process died, so the study stops. It may have run out of memory, or a method ended it. "
                    "Try one such run by itself."
                ) from error
        finally:
            for future in submitted if executor else ():  # The user's executor lives on, and our own is killed.
                future.cancel()
