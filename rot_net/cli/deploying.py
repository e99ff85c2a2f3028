"""deploy and keygen."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit

from rot_net.cli.options import flag, option
from rot_net.launch.config import RunConfig
from rot_net.launch.flags import PRIVACY, by_node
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


def keygen(
    file: Annotated[Path, Argument(help="Where the secret key goes. One that is there already is kept.")],
) -> None:
    """Make a key pair for a service, and print its public key."""
    from rot_net.files.text import make_folder
    from rot_net.network.keys import write_secret

    make_folder(file.parent)
    print(write_secret(file))
