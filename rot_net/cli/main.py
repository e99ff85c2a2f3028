"""The commands, and how an error reaches the user."""

import io
import signal
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from rot_net import __version__
from rot_net.cli import deploying, making, serving, solving, studying
from rot_net.cli.options import grouped
from rot_net.cli.startup import speed_up_imports
from rot_net.model.errors import InputError


class _PlainHelp:
    """Typer would show a type after --help, as after any switch that has no metavar."""

    def get_help_option(self, ctx: Any) -> Any:
        option = super().get_help_option(ctx)  # type: ignore[misc]
        if option is not None:
            option.metavar = " "
        return option


class _Command(_PlainHelp, TyperCommand):
    pass


class _Group(_PlainHelp, TyperGroup):
    pass


COMMANDS: dict[str, dict[str, Callable[..., None]]] = {
    "Plan": {"run": solving.run, "solve": solving.solve, "verify": solving.verify, "assess": solving.assess},
    "Study": {
        "sweep": studying.sweep,
        "soak": studying.soak,
        "reproduce": studying.reproduce,
        "report": studying.report,
    },
    "Topologies": {"import": making.import_table, "generate": making.generate, "examples": making.examples},
    "Parties": {"keygen": deploying.keygen, "draft": deploying.draft, "join": serving.join},
    "Containers": {"deploy": deploying.deploy, "node": serving.node},
}


def _print_version(asked: bool) -> None:
    if asked:
        print(f"rot-net {__version__}")
        raise typer.Exit


def _top(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", metavar=" ", callback=_print_version, is_eager=True)
    ] = False,
) -> None:
    pass


def _app_of(panels: dict[str, dict[str, Callable[..., None]]]) -> typer.Typer:
    built = typer.Typer(
        cls=_Group,
        callback=_top,
        help="Resilient transport plans, negotiated between services over a slow and lossy network.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for panel, commands in panels.items():
        for name, command in commands.items():
            built.command(name, cls=_Command, rich_help_panel=panel)(grouped(command))
    return built


app = _app_of(COMMANDS)


def _app_for(word: str) -> typer.Typer:
    """Typer prepares every flag of every command before it runs one. So it is given only the one that is named."""
    named = {panel: {word: commands[word]} for panel, commands in COMMANDS.items() if word in commands}
    return _app_of(named) if named else app


def main() -> None:
    command = sys.argv[1] if len(sys.argv) > 1 else ""
    if command == "solve":
        speed_up_imports()
    if command == "join" and hasattr(signal, "SIGHUP"):
        # Until its loop takes the signal, a party is reading its files anyway, and it notices any later save.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # A name must not fail on a narrow code page.
    try:
        _app_for(command)(prog_name="rot-net")
    except InputError as error:
        from rot_net.report.words import printable

        print(
            "error:",
            "\n".join(map(printable, str(error).split("\n"))) if "Traceback" in str(error) else printable(str(error)),
            file=sys.stderr,
        )
        sys.exit(2)
