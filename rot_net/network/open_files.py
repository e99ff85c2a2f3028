"""Each connection takes open files, and a process usually starts with a limit of only 1,024 or 256."""

import sys
from contextlib import suppress

from rot_net.model.errors import InputError

BESIDE_CONNECTIONS = 100  # for Python, the event loop and ZeroMQ itself
SPARE = 1000  # for the page's visitors, and for connections that are being replaced


def ensure_open_files(for_connections: int, way_out: str) -> None:
    """Raise this process's limit, or refuse to start. `way_out` says how the user can do with fewer."""
    if sys.platform == "win32":
        return
    import resource

    needed = for_connections + BESIDE_CONNECTIONS
    wanted = needed + SPARE
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= wanted:
        return
    if hard != resource.RLIM_INFINITY:
        wanted = min(wanted, hard)
    with suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
        soft = wanted
    if soft < needed:
        raise InputError(
            f"this run needs {needed:,} open files, and the limit is {soft:,}. "
            f"Raise it (ulimit -n {needed}), {way_out}."
        )
