"""deploy, node and keygen."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit

from rot_net.cli import options as shared
from rot_net.cli.options import flag, option
from rot_net.launch.config import RunConfig, seconds
from rot_net.launch.flags import FAULTS, PRIVACY, TALKS, by_node
from rot_net.launch.inputs import Input
from rot_net.model.errors import InputError

LARGEST_SIZED = 1e7  # Past this a max is likely to stand for "no limit", and says nothing of an edge's size.


def deploy(
    given: Input,
    config: RunConfig,
    out: Annotated[Path, option(None, "The folder to write.", "DIR")],
    swarm: Annotated[bool, flag(None, "--swarm", "Write a stack for Docker Swarm, with its keys.")] = False,
    data: Annotated[list[str] | None, option(PRIVACY, "A party's own spreadsheet. Repeatable.", "NODE=FILE")] = None,
    examine: Annotated[
        bool, flag(None, "--examine", "Give the observer the whole topology, to verify and to name liars.")
    ] = False,
) -> None:
    """Write a file for each service, and a Compose file or a Swarm stack that runs them."""
    import shlex

    import numpy as np

    from rot_net.launch.deploy import deploy as write_deployment
    from rot_net.launch.prepare import prepare, service_of
    from rot_net.launch.run import checked, configured
    from rot_net.report.terminal import Progress, show_outcome
    from rot_net.service.hooks import Hooks

    config = config.loaded()
    note = Progress().note
    topology = configured(given.read(note), config, note)
    sheets = by_node(data, "--data", "t3=mine.xlsx")
    if sheets and examine:
        raise InputError("--examine gives the observer all the data, and --data keeps some from it. Choose one.")
    game = topology.game
    if (topology.scenario.has_lies or config.liars) and not (examine or sheets or game.private):
        examine = True
        note("Some service lies, so the observer gets the whole topology, as with --examine.")
    config = replace(config, runtime="containers", watch=True, holds_topology=examine)
    admitted, refusal = checked(game, config, Hooks(on_note=note))
    if refusal:
        show_outcome(refusal)
        raise Exit(1)
    game = admitted.game
    if sheets and not game.minimize:  # The topology's utilities are placeholders, so no size may rest on them.
        game.require_bounds(np.isinf(game.most()))
    if not game.minimize and (sheets or game.most().max(initial=0.0) <= LARGEST_SIZED):  # so that --data can come later
        game = game.for_any_utilities()
    prepared = prepare(replace(topology, game=game), config)
    parts = [service.data for service in prepared.configs.values()]
    files = {service_of(node, "--data", game, parts): Path(file) for node, file in sheets.items()}
    commands = [f"cd {shlex.quote(str(out.resolve()))}", *write_deployment(prepared, out, swarm, files)]
    print(f"Wrote {len(prepared.configs)} services and the observer. To start them:", *commands, sep="\n  ")


def node(
    file: Annotated[Path, Argument(help="A service's file, or the observer's, from `rot-net deploy`.")],
    delay: Annotated[str | None, option(FAULTS, "One way.", "TIME", envvar="ROT_NET_DELAY")] = None,
    jitter: Annotated[str | None, option(FAULTS, "Around the delay.", "TIME", envvar="ROT_NET_JITTER")] = None,
    loss: Annotated[str | None, option(FAULTS, "As in 10%.", "SHARE", envvar="ROT_NET_LOSS")] = None,
    patience: Annotated[
        str | None, option(None, "Silence after which a neighbour is lost.", "TIME", envvar="ROT_NET_PATIENCE")
    ] = None,
    once: Annotated[
        bool, flag(None, "--once", "Exit with the run's status when it ends.", envvar="ROT_NET_ONCE")
    ] = False,
    page_port: Annotated[
        int | None, option(None, "The page's port as seen from outside.", "N", envvar="ROT_NET_PAGE_PORT")
    ] = None,
    method: Annotated[str | None, option(TALKS, "The deployment's own method.", "FILE.py")] = None,
    liar: Annotated[str | None, option(TALKS, "Your own attack, run by this service.", "FILE.py")] = None,
    data: Annotated[Path | None, option(PRIVACY, "This party's utilities or costs, by partner.", "FILE")] = None,
    obey_observer: Annotated[
        bool, flag(PRIVACY, "--obey-observer", "Let the observer order faults and lies, and see the record.")
    ] = False,
    json: shared.Json = False,
    out: shared.Out = None,
) -> None:
    """Run one service, or the observer, from its own file."""
    from rot_net.cli.node import run_observer, run_service
    from rot_net.cli.output import Output
    from rot_net.cli.solving import exit_with
    from rot_net.launch.open_files import ensure_open_files
    from rot_net.methods.registry import find_method
    from rot_net.model.plugin import Plugin
    from rot_net.network.faults import read_changes
    from rot_net.protocol.byzantine.liars import Liar
    from rot_net.report.terminal import Progress
    from rot_net.service.service_file import read_service_file

    own = read_service_file(file, find_method(method) if method else None)
    # A connection takes one file, and the end that dials has a socket of its own for it.
    dialled = sum(bool(contact.address) for contact in own.contacts.values())
    ensure_open_files(len(own.contacts) + dialled, "or deploy with fewer --services")
    faults = RunConfig(delay=delay, jitter=jitter, loss=loss).link_faults
    changes = read_changes(faults, "--")
    longer: dict[str, Any] = {} if patience is None else {"patience": seconds(patience, "--patience")}
    if config := own.config:
        if data:
            from rot_net.files.tables.own_data import with_own_data

            config = replace(
                config, data=with_own_data(config.data, own.partners, own.any_utilities, data, Progress().note)
            )
        elif config.data.role != "attacker" and len(config.data.utility) != len(config.data.node):
            raise InputError(f"{file}: it holds no utilities or costs. Give this party's spreadsheet with --data.")
        config = replace(
            config,
            schedule=replace(config.schedule, defaults=config.schedule.defaults | changes),
            settings=replace(config.settings, **longer),
            liar=Plugin.of(liar.removeprefix(f"{config.data.name}="), Liar, "--liar") if liar else None,
            obeys=obey_observer or (config.watch and not data),
        )
        status = run_service(replace(own, config=config), own.secret(file.parent), once)
    else:
        assert own.network is not None
        if data or liar or obey_observer:
            raise InputError(f"{file}: this is the observer's file, which takes no --data, --liar or --obey-observer.")
        output = Output(json, out)
        output.check()
        network = replace(own.network, settings=replace(own.network.settings, **longer))
        recorded = {"faults": network.options.get("faults", {}) | faults} | longer
        network = replace(network, options=network.options | recorded)
        own = replace(own, network=network, topology=own.topology and str(file.parent / own.topology))
        status = run_observer(own, own.secret(file.parent), once, page_port, output)
    raise exit_with(status) if once else Exit()


def keygen(
    file: Annotated[Path, Argument(help="Where the secret key goes. One that is there already is kept.")],
) -> None:
    """Make a key pair for a service, and print its public key."""
    from rot_net.files.text import make_folder
    from rot_net.network.keys import write_secret

    make_folder(file.parent)
    print(write_secret(file))
