"""node and join: the commands with which a party runs its own service."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit

from rot_net.cli import options as shared
from rot_net.cli.options import flag, option
from rot_net.model.errors import InputError
from rot_net.network.units import duration
from rot_net.prepare.config import RunConfig
from rot_net.prepare.flags import FAULTS, PRIVACY, TALKS

if TYPE_CHECKING:
    from rot_net.audit.result import Status
    from rot_net.cli.party import Wishes
    from rot_net.deploy.service_file import ServiceFile
    from rot_net.model.settings import Settings
    from rot_net.network.connections import Connections
    from rot_net.network.faults import Changes
    from rot_net.service.config import ServiceConfig

FILES_PER_LINE = 3  # a connection, its socket, and that socket's monitor
# Earlier releases deployed every service with this one, so only its table shows whose a draw in it is.
EARLIER_NOISE_FOLDER = Path("/noise")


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

    def wishes(self, once: bool) -> "Wishes":
        from rot_net.cli.party import Wishes

        return Wishes(duration(self.wait, "--wait", bare_seconds=True), once, json=self.json, out=self.out)

    def faults(self) -> "Changes":
        return RunConfig(delay=self.delay, jitter=self.jitter, loss=self.loss).link_faults

    def settings(self, settings: "Settings") -> "Settings":
        if self.patience is None:
            return settings
        return replace(settings, patience=duration(self.patience, "--patience", bare_seconds=True))

    def config(self, config: "ServiceConfig") -> "ServiceConfig":
        from rot_net.network.faults import read_changes

        schedule = replace(config.schedule, defaults=config.schedule.defaults | read_changes(self.faults(), "--"))
        return replace(config, schedule=schedule, settings=self.settings(config.settings))

    def check_out(self) -> None:
        """Find out now, and not after the run, that the share cannot be saved."""
        from importlib.util import find_spec

        from rot_net.files.staging import staged
        from rot_net.report.share import FILES

        if not self.out:
            return
        if self.data and self.data.resolve() in [(self.out / name).resolve() for name in FILES]:
            raise InputError(f"--out: {self.data} is this party's data, and would be replaced. Give another folder.")
        if not find_spec("openpyxl"):
            raise InputError("--out: share.xlsx needs the package openpyxl, which is not installed here.")
        with staged(self.out):
            pass


def _note(line: str) -> None:
    from rot_net.report.terminal import ProgressDisplay

    ProgressDisplay().note(line)


def _say_unused(why: str, flags: dict[str, object]) -> None:
    for name, given in flags.items():
        if given:
            _note(f"{name} has no effect: {why}.")


def _as_flagged(connections: "Connections", flags: PartyFlags) -> "Connections":
    from rot_net.network.open_files import ensure_open_files

    callers = len(connections.contacts) - len(connections.dials)
    if not callers and not connections.later_contacts:
        _say_unused("no partner dials this party", {"--listen": flags.listen})
    ensure_open_files(callers + FILES_PER_LINE * len(connections.dials), "or deploy with fewer --services")
    listen = flags.listen or connections.listen
    return replace(connections, listen=listen, across_hosts=True, datagrams=not flags.no_datagrams)


def _with_noise_folder(config: "ServiceConfig", given: Path | None) -> "ServiceConfig":
    """A service's noise moves with it to a new folder."""
    from rot_net.service.kept_noise import KeptNoise

    if not config.data.privacy.any():
        _say_unused("this service adds no noise", {"--noise-folder": given})
        return config
    kept, by_file, at_root = (
        KeptNoise(folder, config.data, config.noise_seed)
        for folder in (given or config.noise_folder, config.noise_folder, EARLIER_NOISE_FOLDER)
    )
    if not kept.exists() and (by_file.exists() or (at_root.exists() and at_root.find() is not None)):
        earlier = by_file if by_file.exists() else at_root
        kept.copy_from(earlier)
        _note(f"The noise and the count of ε in {earlier.folder} are kept in {kept.folder} from now on.")
    return replace(config, noise_folder=kept.folder)


def _run_service(own: "ServiceFile", file: Path, flags: PartyFlags, once: bool) -> "Status":
    from rot_net.cli.party import Party
    from rot_net.network.connections import Connections
    from rot_net.service.config import usually_dials

    assert own.config is not None
    config = flags.config(own.config)
    data = config.data
    if own.has_updates and (flags.data or once):
        flag = "--data" if flags.data else "--once"
        raise InputError(f"{file}: the observer will send this service updates, so it takes no {flag}.")
    if flags.data:
        from rot_net.files.tables.own_data import with_own_data
        from rot_net.methods.registry import check_method
        from rot_net.model.features import features_held

        config = replace(config, data=with_own_data(data, own.any_utilities, flags.data, _note))
        check_method(config.method, config.settings, features_held(config.data))
    elif data.role != "attacker" and len(data.utility) != len(data.edges):
        raise InputError(f"{file}: it holds no utilities or costs. Give this party's spreadsheet with --data.")
    flags.check_out()
    party = Party(_with_noise_folder(config, flags.noise_folder), flags.wishes(once))
    connections = Connections(own.secret(file.parent), own.contacts, usually_dials(data), own.listen, str(config.run))
    return party.run(_as_flagged(replace(connections, later_contacts=own.later_contacts), flags), own.observer)


def _run_observer(own: "ServiceFile", file: Path, flags: PartyFlags, once: bool, page_port: int | None) -> "Status":
    from rot_net.cli.observing import run_observer
    from rot_net.cli.output import Output
    from rot_net.network.faults import read_changes
    from rot_net.network.open_files import ensure_open_files

    assert own.network is not None
    ensure_open_files(len(own.contacts) + len(own.later_contacts), "or deploy with fewer --services")
    Output(flags.json, flags.out).check()
    read_changes(flags.faults(), "--")
    # The services get the same flags under Compose, so the result records them.
    settings = flags.settings(own.network.settings)
    options = own.network.options | {"faults": own.network.options.get("faults", {}) | flags.faults()}
    if flags.patience:
        options["patience"] = settings.patience
    own = replace(
        own,
        network=replace(own.network, settings=settings, options=options),
        topology=own.topology and str(file.parent / own.topology),
        listen=flags.listen or own.listen,
    )
    return run_observer(own, own.secret(file.parent), flags.wishes(once), page_port)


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
    from rot_net.cli.solving import exit_with
    from rot_net.deploy.service_file import read_service_file
    from rot_net.methods.plugin import Plugin
    from rot_net.methods.registry import find_method
    from rot_net.protocol.byzantine.liars import Liar

    own = read_service_file(file, find_method(method) if method else None)
    if config := own.config:
        _say_unused("only the observer serves a page", {"--page-port": page_port})
        if not own.observer:
            _say_unused("its file names no observer", {"--obey-observer": obey_observer})
        config = replace(
            config,
            liar=Plugin.of(liar.removeprefix(f"{config.data.name}="), Liar, "--liar") if liar else None,
            obeys=obey_observer or (config.watch and not flags.data),
        )
        status = _run_service(replace(own, config=config), file, flags, once)
    elif flags.data or liar or obey_observer:
        raise InputError(f"{file}: this is the observer's file, which takes no --data, --liar or --obey-observer.")
    else:
        unused: dict[str, object] = {
            "--method": method,
            "--no-datagrams": flags.no_datagrams,
            "--noise-folder": flags.noise_folder,
        }
        _say_unused("the observer does not negotiate", unused)
        status = _run_observer(own, file, flags, once, page_port)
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
    from rot_net.audit.result import Status
    from rot_net.cli.following import OwnFiles, StandingParty
    from rot_net.cli.party import Party, Teller
    from rot_net.cli.solving import exit_with
    from rot_net.files.formats.agreement import Agreement, party_named, read_agreement
    from rot_net.files.text import Reading
    from rot_net.party.join import Member, Seat
    from rot_net.party.noise_folder import NoiseFolder
    from rot_net.party.share import OwnShare

    files = OwnFiles(agreement, flags.data, _note) if follow and flags.data else None
    agreed = read_agreement(agreement, Reading(note=_note))
    name = party_named(name, list(agreed.parties), "--as")
    if not flags.data:
        raise InputError(f"--data is missing. An agreement holds no numbers of {name}'s, so give its spreadsheet.")
    if privacy_limit is not None and not privacy_limit > 0:
        raise InputError(f"--privacy-limit must be a positive number, not {privacy_limit:g}.")
    noise = NoiseFolder(name, agreement, flags.data, key, flags.noise_folder, _note)
    member = Member(name, key, flags.data, noise, privacy, sensitivity, privacy_limit, follow)

    def take_seat(agreed: Agreement) -> Seat:
        seat = member.seat(agreed, _note)
        return replace(seat, config=flags.config(seat.config), connections=_as_flagged(seat.connections, flags))

    seat = take_seat(agreed)
    config = member.with_own_numbers(seat, _note)
    wishes = replace(flags.wishes(once=not follow), outlasts_silence=True, follows=follow)
    flags.check_out()
    if seat.refusal:  # The bounds are common knowledge, so every party finds this by itself.
        Teller(name, wishes).deliver(OwnShare(name, Status.INFEASIBLE, seat.refusal))
        raise exit_with(Status.INFEASIBLE)
    party = StandingParty(member, take_seat, seat, config, wishes, files) if files else Party(config, wishes)
    raise exit_with(party.run(seat.connections, None))
