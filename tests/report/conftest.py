import re
import signal
import subprocess
from contextlib import ExitStack

import pytest

from tests.helpers import COMMAND


@pytest.fixture
def watch():
    """Starts `rot-net run --watch`, and returns the page's address and the token."""
    with ExitStack() as stack:

        def start(*arguments):
            command = [*COMMAND, "run", *map(str, arguments), "--watch"]
            run = stack.enter_context(
                subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
            )
            stack.callback(run.wait, 60)
            stack.callback(run.send_signal, signal.SIGINT)
            return next(
                found for line in run.stderr if (found := re.search(r"(http://\S+) \(API token: (\S+)\)", line))
            ).groups()

        yield start
