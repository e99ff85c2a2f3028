"""The entry point of a launcher's process. It reads its config from standard input, and dies when that pipe closes."""

import asyncio
import gc
import os
import pickle
import sys
from contextlib import suppress
from threading import Thread

from rot_net.service.remote import run_loop, serve


def _take_pipe_from_stdin() -> int:
    """On Windows a library that loads inspects standard input, and hangs if another thread is reading from it."""
    pipe = os.dup(sys.stdin.fileno())
    nothing = os.open(os.devnull, os.O_RDONLY)
    os.dup2(nothing, sys.stdin.fileno())
    os.close(nothing)
    return pipe


def _die_with_launcher(pipe: int) -> None:
    """The pipe closes however the launcher ends, SIGKILL included."""
    while os.read(pipe, 1):
        pass
    os._exit(0)


def _wait_in_turn() -> None:
    """Do not take the core at each wake-up. Small services outnumber the cores, and each switch empties the caches."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def main() -> None:
    length = int.from_bytes(sys.stdin.buffer.read(8))
    data = sys.stdin.buffer.read(length)
    if not data or len(data) < length:
        return
    Thread(target=_die_with_launcher, args=(_take_pipe_from_stdin(),), daemon=True).start()
    config, connections, observer = pickle.loads(data)  # from the launcher, through its own pipe
    del data
    if not config.data.compiled:
        _wait_in_turn()
    gc.freeze()  # The collector need not walk the imported modules again.
    run_loop(serve(config, connections, observer, asyncio.Event()))
    os._exit(0)


if __name__ == "__main__":
    main()
