"""node and join: the commands with which a party runs its own service."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit

from rot_net.cli import options as shared
from rot_net.cli.options import flag, option
from rot_net.cli.output import Output, note
from rot_net.model.errors import InputError
from rot_net.network.units import duration
from rot_net.prepare.config import RunConfig
from rot_net.prepare.flags import FAULTS, PRIVACY, TALKS

if TYPE_CHECKING:
    from rot_net.party.config import PartyOptions


@dataclass(frozen=True)
class PartyFlags:
    """What `node` and `join` both take."""

    data: Annotated[Path | None, option(None, "This party's utilities or costs, by partner.", "FILE")] = None
    out: Annotated[Path | None, option(None, "Write share.csv, share.xlsx and share.json here.", "DIR")] = None
    json: shared.Json = False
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

    def options(self, once: bool) -> "PartyOptions":
        from rot_net.network.faults import read_changes
        from rot_net.party.config import PartyOptions

        return PartyOptions(
            note=note,
            wait=duration(self.wait, "--wait", bare_seconds=True),
            once=once,
            data=self.data,
            listen=self.listen,
            datagrams=not self.no_datagrams,
            patience=None if self.patience is None else duration(self.patience, "--patience", bare_seconds=True),
            faults=read_changes(self.faults(), "--"),
            noise_folder=self.noise_folder,
        )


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
    from rot_net.party.config import deployed_config
    from rot_net.party.runner import Party
    from rot_net.protocol.byzantine.liars import Liar

    own = read_service_file(file, find_method(method) if method else None)
    options = flags.options(once)
    if config := own.config:
        _say_unused("only the observer serves a page", {"--page-port": page_port})
        if not own.observer:
            _say_unused("its file names no observer", {"--obey-observer": obey_observer})
        config = replace(
            config,
            liar=Plugin.of(liar.removeprefix(f"{config.data.name}="), Liar, "--liar") if liar else None,
            obeys=obey_observer or (config.watch and not flags.data),
        )
        output = OutputOptions(flags.json, flags.out)
        output.check(flags.data)
        status = run_party(Party(deployed_config(replace(own, config=config), file, options), options), output)
    elif flags.data or liar or obey_observer:
        raise InputError(f"{file}: this is the observer's file, which takes no --data, --liar or --obey-observer.")
    else:
        from rot_net.cli.observing import run_observer

        unused: dict[str, object] = {
            "--method": method,
            "--no-datagrams": flags.no_datagrams,
            "--noise-folder": flags.noise_folder,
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
    from rot_net.party.following import FollowingParty
    from rot_net.party.join import JoinOptions
    from rot_net.party.runner import Party
    from rot_net.report.share import version_in

    if not flags.data:
        raise InputError(f"--data is missing. An agreement holds no numbers of {name}'s, so give its spreadsheet.")
    if privacy_limit is not None and not privacy_limit > 0:
        raise InputError(f"--privacy-limit must be a positive number, not {privacy_limit:g}.")
    options = JoinOptions(
        **vars(flags.options(once=not follow)),
        agreement=agreement,
        name=name,
        key=key,
        privacy=privacy,
        sensitivity=sensitivity,
        privacy_limit=privacy_limit,
    )
    if follow:
        party: Party = FollowingParty(options, version_in(flags.out) if flags.out else 0)
    else:
        party = Party(options.with_own_numbers(options.party_config(options.read_agreement(note)), note), options)
    output = OutputOptions(flags.json, flags.out, follow)
    output.check(flags.data)
    raise exit_with(run_party(party, output))
