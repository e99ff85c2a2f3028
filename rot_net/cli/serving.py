"""node and join: the commands with which a party runs its own service."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast
from urllib.parse import unquote

from typer import Argument, Exit

from rot_net.cli import options as shared
from rot_net.cli.options import flag, option
from rot_net.cli.output import Output, note
from rot_net.model.errors import InputError
from rot_net.prepare.config import RunConfig
from rot_net.prepare.flags import FAULTS, PRIVACY, TALKS

if TYPE_CHECKING:
    from rot_net.party.config import Choices


@dataclass(frozen=True)
class PartyFlags:
    """What `node` and `join` both take."""

    data: Annotated[Path | None, option(None, "This party's own numbers: a sheet, or for join a topology.", "FILE")] = (
        None
    )
    out: Annotated[Path | None, option(None, "Write share.csv, share.xlsx and share.json here.", "DIR")] = None
    history: Annotated[int | None, option(None, "Past shares to keep in --out. The default is 100.", "N")] = None
    json: shared.Json = False
    log_format: Annotated[str, option(None, "Of each line of the log.", "text|json")] = "text"
    status_port: Annotated[int | None, option(None, "Serve /health and /metrics on loopback.", "N")] = None
    listen: Annotated[str | None, option(TALKS, "The local address, if partners dial another.", "HOST:PORT")] = None
    wait: Annotated[str, option(TALKS, "For partners that are late.", "TIME", envvar="ROT_NET_WAIT")] = "1h"
    patience: Annotated[
        str | None, option(TALKS, "Silence after which a neighbour is lost.", "TIME", envvar="ROT_NET_PATIENCE")
    ] = None
    no_datagrams: Annotated[
        bool, flag(TALKS, "--no-datagrams", "Use ZeroMQ alone, and no UDP.", envvar="ROT_NET_NO_DATAGRAMS")
    ] = False
    delay: Annotated[str | None, option(FAULTS, "One way.", "TIME", envvar="ROT_NET_DELAY")] = None
    jitter: Annotated[str | None, option(FAULTS, "Around the delay.", "TIME", envvar="ROT_NET_JITTER")] = None
    loss: Annotated[str | None, option(FAULTS, "As in 10%.", "SHARE", envvar="ROT_NET_LOSS")] = None
    noise_folder: Annotated[Path | None, option(PRIVACY, "Keep the noise and the count of ε here.", "DIR")] = None

    def faults(self) -> dict[str, Any]:
        return RunConfig(delay=self.delay, jitter=self.jitter, loss=self.loss).link_faults

    def choices(self) -> "Choices":
        others = ("data", "json", "log_format")
        return cast("Choices", {key: value for key, value in vars(self).items() if key not in others})


def _say_unused(why: str, flags: dict[str, object]) -> None:
    for name, given in flags.items():
        if given:
            note(f"{name} has no effect: {why}.")


def node(
    file: Annotated[Path, Argument(help="A service's file, or the observer's, from `rot-net deploy`.")],
    flags: PartyFlags,
    once: Annotated[
        bool, flag(None, "--once", "Exit with the run's status when it ends.", envvar="ROT_NET_ONCE")
    ] = False,
    page_port: Annotated[
        int | None, option(None, "The page's port as seen from outside.", "N", envvar="ROT_NET_PAGE_PORT")
    ] = None,
    method: Annotated[str | None, option(TALKS, "The deployment's own method.", "FILE.py")] = None,
    liar: Annotated[str | None, option(TALKS, "Your own attack, run by this service.", "FILE.py")] = None,
    link_hook: Annotated[
        list[str] | None, option(TALKS, "Rewrite what goes to that neighbour. Repeatable.", "TO=FILE.py")
    ] = None,
    obey_observer: Annotated[
        bool, flag(PRIVACY, "--obey-observer", "Let the observer order faults and lies, and see the record.")
    ] = False,
) -> None:
    """Run one service, or the observer, from its own file."""
    from rot_net.cli.party import OutputOptions, run_party
    from rot_net.cli.solving import exit_with
    from rot_net.deploy.service_file import read_service_file
    from rot_net.methods.plugin import Plugin
    from rot_net.methods.registry import find_method
    from rot_net.model.errors import check_known
    from rot_net.party.config import PartyOptions, deployed_config
    from rot_net.party.runner import PartyRunner
    from rot_net.prepare.flags import by_node
    from rot_net.protocol.byzantine.liars import Liar
    from rot_net.report.share import ShareFolder, refuse_folder_of_another

    output = OutputOptions(flags.json, flags.log_format)
    with output.reporting_errors(file.stem):
        own = read_service_file(file, find_method(method) if method else None)
        options = PartyOptions.of(flags.choices(), note, once, flags.data)
        if config := own.config:
            _say_unused("only the observer serves a page", {"--page-port": page_port})
            if not own.observer:
                _say_unused("its file names no observer", {"--obey-observer": obey_observer})
            # `deploy` writes each name with percent-encoding, which keeps it text in a Compose file.
            hooks = {unquote(to): path for to, path in by_node(link_hook, "--link-hook", "t1=hook.py").items()}
            check_known("neighbour", hooks, [*own.contacts, *own.later_contacts], "--link-hook")
            config = replace(
                config,
                link_hooks={to: Plugin.of(path, Liar, "--link-hook") for to, path in hooks.items()},
                liar=Plugin.of(liar.removeprefix(f"{config.data.name}="), Liar, "--liar") if liar else None,
                obeys=obey_observer or (config.watch and not flags.data),
            )
            folder = ShareFolder.of(flags.choices(), flags.data, follows=False)
            party = PartyRunner(deployed_config(replace(own, config=config), file, options), options, folder)
            refuse_folder_of_another(flags.out, party.name)
            status = run_party(party, output)
        elif flags.data or liar or link_hook or obey_observer:
            raise InputError(
                f"{file}: this is the observer's file, which takes no --data, --liar, --link-hook or --obey-observer."
            )
        else:
            from rot_net.cli.observing import run_observer

            unused: dict[str, object] = {
                "--method": method,
                "--no-datagrams": flags.no_datagrams,
                "--noise-folder": flags.noise_folder,
                "--history": flags.history is not None,
                "--status-port": flags.status_port is not None,
                "--log-format": flags.log_format != "text",
            }
            _say_unused("the observer does not negotiate", unused)
            status = run_observer(own, file, options, flags.faults(), Output(flags.json, flags.out), page_port)
    raise exit_with(status) if once else Exit()


def join(
    agreement: Annotated[Path, Argument(help="The agreement, which every party has the same.")],
    name: Annotated[str, option(None, "The party that you are.", "NAME", "--as")],
    key: Annotated[Path, option(None, "Your secret key, from `rot-net keygen`.", "FILE")],
    flags: PartyFlags,
    follow: Annotated[bool, flag(None, "--follow", "Stay up, and negotiate again when a file is saved.")] = False,
    privacy: Annotated[float | None, option(PRIVACY, "ε: add noise to your own numbers.", "EPSILON")] = None,
    sensitivity: Annotated[float | None, option(PRIVACY, "The largest change in them to hide.", "RHO")] = None,
    privacy_limit: Annotated[
        float | None, option(PRIVACY, "The most ε to spend on all changes to them together.", "EPSILON")
    ] = None,
) -> None:
    """Negotiate as one party to an agreement, and get your share."""
    from rot_net.cli.party import OutputOptions, run_party
    from rot_net.cli.solving import exit_with
    from rot_net.joining import Membership

    output = OutputOptions(flags.json, flags.log_format, follow)
    with output.reporting_errors(name):
        if not flags.data:
            raise InputError(f"--data is missing. An agreement holds no numbers of {name}'s, so give its own file.")
        choices = flags.choices() | {"privacy": privacy, "sensitivity": sensitivity, "privacy_limit": privacy_limit}
        say = partial(output.say, name) if flags.log_format == "json" else note
        membership = Membership(agreement, name, key, flags.data, choices, say)
        party = membership.following() if follow else membership.once()
        raise exit_with(run_party(party, output))
