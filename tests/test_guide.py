"""Every command in the README and the guide runs as it is typed, and prints what the page shows.

A block with a `title` is saved as that file. In a `console` block, each command is followed by its standard output,
where `...` stands for any text.
"""

import os
import re
import shlex
import signal
import subprocess
import sysconfig
from contextlib import ExitStack, suppress

import pytest

from tests.deployments import reserve_port
from tests.helpers import ROOT

GUIDE = sorted((ROOT / "docs/guide").glob("*.md"))
# tests/cli/test_install.py installs the package, and tests/containers/test_compose.py brings the demo up.
TESTED_ELSEWHERE = ("python3 -m venv", ". .venv/bin/activate", "pip install", "docker compose up")
BLOCK = re.compile(r'^```(\w+)(?: title="(.+)")?\n((?s:.*?))^```', re.MULTILINE)
SCRIPTS = sysconfig.get_path("scripts")
# The Makefile's own recipe runs, with the environment that is installed already.
PREAMBLE = f"make() {{ command make -s -C {shlex.quote(str(ROOT))} -o .venv/.base BIN={shlex.quote(SCRIPTS)} $1; }}"


def is_shown_by(printed, shown):
    def tidy(text):
        return "".join(f"{line.rstrip()}\n" for line in text.splitlines())

    pattern = re.escape(tidy(shown)).replace(re.escape("...\n"), ".*").replace(re.escape("..."), "[^\n]*")
    return re.fullmatch(pattern, tidy(printed), re.DOTALL) is not None


def until_solved(command):
    """A run that is watched stays up, so it is stopped once it has printed its result."""
    return f"{command} > watched & until grep -q solved: watched; do kill -0 $!; sleep 0.1; done; kill $!; wait"


def script_of(page):
    """The page as a shell script, and what each of its commands is shown to print, by the file that catches it."""
    lines = [PREAMBLE]
    shown = {}
    for language, title, text in BLOCK.findall(page):
        if title:
            lines.append(f"printf %s {shlex.quote(text)} > {shlex.quote(title)}")
        elif language == "sh":
            typed = [line for line in text.splitlines() if not line.startswith(TESTED_ELSEWHERE)]
            lines += [until_solved(line) if "--watch" in line else line for line in typed]
        else:
            assert language == "console"
            for command, output in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", text, re.MULTILINE):
                if not command.startswith(TESTED_ELSEWHERE):
                    file = f".printed-{len(shown)}"
                    lines.append(f"{{ {command}\n}} > {file}")
                    shown[file] = output
    return "\n".join(lines), shown


def end_group(shell):
    with suppress(ProcessLookupError):
        os.killpg(shell.pid, signal.SIGKILL)


@pytest.mark.slow
@pytest.mark.parametrize("page", [ROOT / "README.md", *GUIDE], ids=lambda page: page.name)
def test_commands_print_what_the_page_shows(page, tmp_path):
    environment = os.environ | {"PATH": f"{SCRIPTS}{os.pathsep}{os.environ['PATH']}"}
    with ExitStack() as stack:
        script, shown = script_of(page.read_text().replace(":7000", f":{reserve_port(stack)}"))
        shell = subprocess.Popen(["bash", "-exc", script], cwd=tmp_path, env=environment, start_new_session=True)
        stack.callback(end_group, shell)
        assert shell.wait(600) == 0
    assert shown
    for file, output in shown.items():
        printed = (tmp_path / file).read_text()
        assert is_shown_by(printed, output), f"The page shows:\n{output}\nThe command printed:\n{printed}"


@pytest.mark.parametrize(
    ("shown", "fits"),
    [("a\nb 1\nc\n", True), ("a\n...\n", True), ("...\nb ...\nc\n", True), ("a\n", False), ("...\nb 2\n...\n", False)],
)
def test_only_dots_stand_for_other_text(shown, fits):
    assert is_shown_by("a\nb 1  \nc\n", shown) == fits


def test_guide_is_five_short_pages():
    assert len(GUIDE) <= 5
    assert sum(len(page.read_text().split()) for page in GUIDE) <= 4000
