"""Starts and kills the processes of services: by forking where that is safe, and else each from scratch.

This file imports nothing heavy, so that a command can start the fork server before its own imports.
"""

import os
import select
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import RawIOBase
from typing import IO, Any, Protocol

CAN_FORK = sys.platform == "linux"  # The system libraries of macOS are not safe in a forked process.
LONGEST_REQUEST = 200  # bytes


def _python(module: str, stdin: Any, *arguments: str) -> "subprocess.Popen[bytes]":
    """A session of its own leaves Ctrl-C to the launcher. On Windows, a process group of its own does."""
    flags = 0
    if sys.platform == "win32":
        flags = subprocess.CREATE_NEW_PROCESS_GROUP
    paths = os.pathsep.join(os.fspath(path) or os.curdir for path in sys.path)
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=stdin,
        stdout=subprocess.DEVNULL,
        bufsize=0,
        start_new_session=True,
        creationflags=flags,
        env=os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
    )


class Child(Protocol):
    """A service's process. It reads its config from `pipe`, and exits when that closes."""

    pid: int
    pipe: IO[bytes] | RawIOBase

    def is_alive(self) -> bool: ...

    def kill(self) -> None:
        """It has ended when this returns."""


class _Spawned:
    def __init__(self, label: str) -> None:
        self._process = _python("rot_net.runtimes.child", subprocess.PIPE, label)
        assert self._process.stdin is not None
        self.pid = self._process.pid
        self.pipe: IO[bytes] | RawIOBase = self._process.stdin

    def is_alive(self) -> bool:
        return self._process.poll() is None

    def kill(self) -> None:
        self._process.kill()
        self._process.wait()
        self.pipe.close()


class _ForkServer:
    """The launcher's end of `runtimes/fork_server.py`."""

    def __init__(self) -> None:
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        self._socket.setblocking(True)  # whatever default timeout the user's program has set
        with theirs:
            theirs.setblocking(True)
            self._process = _python("rot_net.runtimes.fork_server", theirs)

    def ask(self, request: bytes, *pipes: int) -> int:
        """Raises ConnectionError if the server has died."""
        socket.send_fds(self._socket, [request[:LONGEST_REQUEST]], pipes)
        answer = self._socket.recv(LONGEST_REQUEST)
        if not answer:
            raise ConnectionError("the fork server has died")
        return int(answer)

    def close(self) -> None:
        self._socket.close()
        self._process.kill()
        self._process.wait()


class _Forked:
    def __init__(self, label: str, server: _ForkServer) -> None:
        self._server = server
        theirs, ours = os.pipe()
        self.pipe: IO[bytes] | RawIOBase = os.fdopen(ours, "wb", buffering=0)
        try:
            self.pid = server.ask(label.encode(errors="replace") or b"service", theirs)
        except BaseException:
            self.pipe.close()
            raise
        finally:
            os.close(theirs)

    def is_alive(self) -> bool:
        """A pipe reports an error once nobody holds its other end."""
        errors = select.poll()
        errors.register(self.pipe, select.POLLERR)
        return not errors.poll(0)

    def kill(self) -> None:
        with suppress(ConnectionError):  # Then closing the pipe ends it.
            self._server.ask(b"%d" % self.pid)
        self.pipe.close()


_started_early: list[_ForkServer] = []


@contextmanager
def importing_ahead() -> Iterator[None]:
    """Let the fork server of a run that starts in this block do its imports while the launcher does its own."""
    if CAN_FORK:
        _started_early.append(_ForkServer())
    try:
        yield
    finally:
        while _started_early:
            _started_early.pop().close()


class Processes:
    """Starts the processes of one run."""

    def __init__(self) -> None:
        self._server = _started_early.pop() if _started_early else None

    def start(self, name: str) -> Child:
        label = name.replace("\0", "")[:LONGEST_REQUEST]  # It is only for `ps`.
        if CAN_FORK:
            self._server = self._server or _ForkServer()
            with suppress(ConnectionError):  # The run can do without a server that has died.
                return _Forked(label, self._server)
        return _Spawned(label)

    def close(self) -> None:
        """Call it after the children have been killed."""
        if self._server:
            self._server.close()
