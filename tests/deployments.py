"""Starts a deployment's services as their owners would: a `rot-net node` for each file, on loopback."""

import re
import signal
import socket
import subprocess
from contextlib import ExitStack, contextmanager

from tests.helpers import COMMAND

ENDING = ": (solved after|disputed|unreachable|not_converged|failed)"


def reserve_port(stack):
    """A socket that is bound but never listens keeps its port for ZeroMQ."""
    holder = stack.enter_context(socket.socket())
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    return holder.getsockname()[1]


def move_to_loopback(file, host, ports):
    text = file.read_text().replace("0.0.0.0:7000", f"{host}:7000").replace("0.0.0.0:8080", "127.0.0.1:0")
    text = re.sub(r"([\w-]+):7000", lambda found: f"127.0.0.1:{ports[found[1]]}", text)
    file.write_text(text.replace("/keys/own/", f"keys/{host}/").replace('"/keys/', '"keys/'))


@contextmanager
def started(folder, flags=None, observer=False):
    """Each service of a deployment for Compose. Yields their processes by host."""
    hosts = [file.stem for file in folder.glob("*.toml") if not file.stem.startswith(("observer", "topology"))]
    with ExitStack() as stack:
        ports = {host: reserve_port(stack) for host in (*hosts, "observer")}
        nodes = {}
        for host in [*hosts, "observer"] if observer else hosts:
            file = folder / f"{host}.toml"
            move_to_loopback(file, host, ports)
            file.write_text(file.read_text().replace('"/topology/', '"'))
            no_delay = [] if host == "observer" else ["--delay", "0", "--jitter", "0"]
            command = [*COMMAND, "node", file, *no_delay, *(flags or {}).get(host, ())]
            errors = subprocess.PIPE if host == "observer" else None
            process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True)
            nodes[host] = stack.enter_context(process)
            stack.callback(process.kill)
        yield nodes


def read_until(stream, pattern):
    """The lines up to the first that matches."""
    text = ""
    for line in stream:
        text += line
        if re.search(pattern, line):
            return text
    raise AssertionError(f"the output ended before {pattern!r}:\n{text}")


def logs_of(nodes):
    """What each source and target says until it has ended."""
    logs = {host: read_until(node.stdout, ENDING) for host, node in nodes.items() if not host.startswith("attacker")}
    for host, node in nodes.items():
        node.send_signal(signal.SIGTERM)
        logs[host] = logs.get(host, "") + node.stdout.read()
        node.wait(60)
    return logs
