"""Spreads independent runs over every core."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence
from threading import Event, Thread
from typing import TypeVar

from rot_net.model.jit import cores

Task = TypeVar("Task")
Answer = TypeVar("Answer")


def _die_with_parent() -> None:
    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    Thread(target=watch, daemon=True).start()


def in_parallel(work: Callable[[Task], Answer], tasks: Sequence[Task], cancel: Event) -> Iterator[Answer]:
    """The answers in the order of the tasks, until `cancel` is set."""
    with multiprocessing.get_context("spawn").Pool(max(min(cores(), len(tasks)), 1), _die_with_parent) as pool:
        answers = pool.imap(work, tasks)
        while not cancel.is_set():
            try:
                yield answers.next(timeout=0.2)
            except multiprocessing.TimeoutError:
                continue
            except StopIteration:
                return
