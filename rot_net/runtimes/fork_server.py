"""A process that imports a service's code once, and forks for each service. `runtimes/processes.py` starts it.

It does nothing else. So it has no thread, ZeroMQ context, event loop or secret that a child could inherit.
Its standard input is a socket from the launcher. When that closes, it kills its children and exits.
"""

import gc
import os
import signal
import socket
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from rot_net.methods.registry import BUILT_IN, find_method
from rot_net.runtimes import child
from rot_net.runtimes.processes import LONGEST_REQUEST


def _become_service(label: bytes, pipe: int) -> NoReturn:
    try:
        os.dup2(pipe, sys.stdin.fileno())  # This also closes its copy of the launcher's socket.
        os.close(pipe)
        os.setsid()
        with suppress(OSError):
            Path("/proc/self/comm").write_bytes(label)  # what `ps` and `top` show
        if legacy := sys.modules.get("numpy.random"):
            legacy.seed()  # Else all services would draw the same numbers from NumPy's global generator.
        child.main()
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(1)


def _kill(pid: int) -> None:
    """A child is reaped only here, so its id cannot have passed to another process."""
    os.kill(pid, signal.SIGKILL)
    os.waitpid(pid, 0)


def main() -> None:
    """A request with a pipe starts a service on it, and one without kills a service. Each is answered with its id."""
    for name in BUILT_IN:
        find_method(name)
    gc.freeze()  # The collector would otherwise write to the pages that the children share.
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # If the launcher ignores it, children would be reaped unasked.
    launcher = socket.socket(fileno=sys.stdin.fileno())
    children = set[int]()
    with suppress(ConnectionError):
        while True:
            request, pipes, _, _ = socket.recv_fds(launcher, LONGEST_REQUEST, 1)
            if not request:
                break
            if pipes:
                pid = os.fork()
                if not pid:
                    _become_service(request, pipes[0])
                os.close(pipes[0])
                children.add(pid)
            elif (pid := int(request)) in children:
                children.remove(pid)
                _kill(pid)
            launcher.send(b"%d" % pid)
    for pid in children:
        _kill(pid)
    os._exit(0)


if __name__ == "__main__":
    main()
