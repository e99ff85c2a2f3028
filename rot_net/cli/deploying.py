"""deploy, node and keygen."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit

from rot_net.cli import options as shared
from rot_net.cli.options import flag, option, seconds


def deploy(
    given: shared.Input, faults: shared.Faults, limits: shared.Limits, services: shared.Services,
    out: Annotated[Path, option(None, "The folder to write.", "DIR")],
    swarm: Annotated[bool, flag(None, "--swarm", "Write a stack for Docker Swarm, with its keys.")] = False,
    method: shared.Method = "splitting", pacing: shared.Pacing = "lockstep",
) -> None:  # fmt: skip
    """Write a file for each service, and a Compose file or a Swarm stack that runs them."""
    import shlex

    from rot_net.launch.deploy import deploy as write_deployment
    from rot_net.launch.prepare import Launch, prepare
    from rot_net.launch.run import admit
    from rot_net.report.terminal import Progress, show_outcome

    settings = limits.settings(method=method, pacing=pacing, on_lost=services.on_lost)
    launch = Launch(
        "containers", services.services, services.seed, patience=seconds(services.patience, "--patience"), watch=True
    )
    topology = given.read(Progress().note)
    admitted = admit(topology.game, limits.allow_shortfall)
    if admitted.refusal:
        show_outcome(admitted.refusal)
        raise Exit(1)
    prepared = prepare(admitted.game, topology.scenario.overridden(faults.changes()), settings, launch)
    commands = [f"cd {shlex.quote(str(out.resolve()))}", *write_deployment(prepared, out, swarm)]
    print(f"Wrote {len(prepared.configs)} services and the observer. To start them:", *commands, sep="\n  ")


def node(
    file: Annotated[Path, Argument(help="A service's file, or the observer's, from `rot-net deploy`.")],
    delay: Annotated[str | None, option(shared.FAULTS, "One way.", "TIME", envvar="ROT_NET_DELAY")] = None,
    jitter: Annotated[str | None, option(shared.FAULTS, "Around the delay.", "TIME", envvar="ROT_NET_JITTER")] = None,
    loss: Annotated[str | None, option(shared.FAULTS, "As in 10%.", "SHARE", envvar="ROT_NET_LOSS")] = None,
    patience: Annotated[
        str | None, option(None, "Silence after which a neighbour is lost.", "TIME", envvar="ROT_NET_PATIENCE")
    ] = None,
    once: Annotated[
        bool, flag(None, "--once", "Exit with the run's status when it ends.", envvar="ROT_NET_ONCE")
    ] = False,
    page_port: Annotated[
        int | None, option(None, "The page's port as seen from outside.", "N", envvar="ROT_NET_PAGE_PORT")
    ] = None,
    json: shared.Json = False,
    out: shared.Out = None,
) -> None:
    """Run one service, or the observer, from its own file."""
    from rot_net.cli.node import run_observer, run_service
    from rot_net.cli.solving import Output, exit_with
    from rot_net.service.service_file import read_node_file

    own, changes = read_node_file(file), shared.Faults(delay=delay, jitter=jitter, loss=loss).changes()
    longer = {} if patience is None else {"patience": seconds(patience, "--patience")}
    if own.brief:
        schedule = replace(own.brief.schedule, defaults=own.brief.schedule.defaults | changes)
        own = replace(own, brief=replace(own.brief, schedule=schedule, settings=replace(own.brief.settings, **longer)))  # type: ignore[arg-type]
        status = run_service(own, own.secret(file.parent), once)
    else:
        assert own.roster is not None
        output = Output(json, out)
        output.check()
        own = replace(own, roster=replace(own.roster, settings=replace(own.roster.settings, **longer)))  # type: ignore[arg-type]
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
