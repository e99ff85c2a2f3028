"""The entry point of a launcher's process. It reads its brief from standard input, and dies when that closes."""

import asyncio
import gc
import os
import sys
from contextlib import suppress
from threading import Thread

from rot_net.network.keys import Contact
from rot_net.protocol.reports import unpack
from rot_net.runtime.remote import run_loop, serve
from rot_net.runtime.service import Wiring
from rot_net.runtime.station import Brief


def _die_with_launcher() -> None:
    """The pipe closes however the launcher ends, SIGKILL included."""
    while os.read(sys.stdin.fileno(), 1):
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
    Thread(target=_die_with_launcher, daemon=True).start()
    plain, wiring, observer = unpack(data)
    del data
    brief = Brief.from_plain(plain)
    if not brief.part.compiled:
        _wait_in_turn()
    gc.freeze()  # The collector need not walk the imported modules again.
    contacts = {name: Contact(**contact) for name, contact in wiring["contacts"].items()}
    run_loop(serve(brief, Wiring(wiring["secret"], contacts), Contact(**observer), asyncio.Event()))
    os._exit(0)


if __name__ == "__main__":
    main()
