"""deploy, draft and keygen."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit

from rot_net.cli.options import Force, flag, option
from rot_net.cli.output import note
from rot_net.model.errors import InputError, listing
from rot_net.prepare.config import RunConfig
from rot_net.prepare.flags import PRIVACY, by_node
from rot_net.prepare.inputs import Input

if TYPE_CHECKING:
    from rot_net.files.formats.topology import Topology

KEY_LENGTH = 40
_UNPRICED_FLAGS = {
    *("topology", "encoding", "decimal"),
    *("attack", "report_noise", "detection", "false_alarm", "attack_cost", "attack_thresholds", "no_attack"),
}


def _read_without_numbers(given: Input, keeps_any: bool = False) -> "Topology":
    """Its utilities or costs are all 0, unless the file has some and the caller `keeps_any`."""
    import numpy as np

    from rot_net.files.formats.agreement import read_unpriced

    topology = read_unpriced(Path(given.topology), given.reading(note))
    if topology is None:
        topology = given.read(note)
    else:
        for name in given.given().keys() - _UNPRICED_FLAGS:
            raise InputError(f"--{name.replace('_', '-')} is for spreadsheets, and {given.topology} is not one.")
        topology = given.with_attacker(topology)
    if keeps_any:
        return topology
    game = topology.game
    nothing = np.zeros(game.edge_count)
    sources = replace(game.sources, utility=nothing)
    targets = replace(game.targets, utility=nothing)
    return replace(topology, game=replace(game, sources=sources, targets=targets))


def deploy(
    given: Input,
    config: RunConfig,
    out: Annotated[Path, option(None, "The folder to write.", "DIR")],
    swarm: Annotated[bool, flag(None, "--swarm", "Write a stack for Docker Swarm, with its keys.")] = False,
    data: Annotated[list[str] | None, option(PRIVACY, "A party's own spreadsheet. Repeatable.", "NODE=FILE")] = None,
    no_utilities: Annotated[
        bool, flag(PRIVACY, "--no-utilities", "Write no utilities or costs, so that each party needs --data.")
    ] = False,
    examine: Annotated[
        bool, flag(None, "--examine", "Give the observer the whole topology, to verify and to name liars.")
    ] = False,
) -> None:
    """Write a file for each service, and a Compose file or a Swarm stack that runs them."""
    import shlex

    from rot_net.deploy.writer import deploy as write_deployment
    from rot_net.deploy.writer import prepare_deployment
    from rot_net.prepare.services import members_of, service_of
    from rot_net.report.terminal import show_outcome
    from rot_net.runtimes.run import as_agreed, configured

    config = config.loaded()
    topology = configured(_read_without_numbers(given) if no_utilities else given.read(note), config, note)
    config = as_agreed(topology, config)
    sheets = by_node(data, "--data", "t3=mine.xlsx")
    prepared = prepare_deployment(topology, config, examine, no_utilities or bool(sheets), note)
    if not topology.scenario.updates and (refusal := prepared.versions[0].refusal):
        show_outcome(refusal)
        raise Exit(1)
    parts = list(prepared.versions[0].parts.values())
    members = members_of(topology.game, parts)
    files = {service_of(node, "--data", members): Path(file) for node, file in sheets.items()}
    others = [data.name for data in parts if data.role != "attacker" and data.name not in files]
    starts = write_deployment(prepared, out, swarm, files, no_utilities)
    if others and no_utilities:
        note(f"There are no numbers for {listing(others)}. Each starts only with its own --data.")
    elif others and sheets:
        note(f"The topology's own numbers will be certified for {listing(others)}. --no-utilities leaves them out.")
    commands = [f"cd {shlex.quote(str(out.resolve()))}", *starts]
    print(f"Wrote {len(prepared.configs)} services and the observer. To start them:", *commands, sep="\n  ")


def _keys_by_party(entries: list[str] | None) -> dict[str, str]:
    """A key may itself have an equals sign."""
    keys = {}
    for entry in entries or ():
        name = entry[:-KEY_LENGTH]
        if not name.endswith("="):
            raise InputError(f'--key: cannot read "{entry}". Write NAME=KEY, with what `rot-net keygen` printed.')
        keys[name.removesuffix("=")] = entry[-KEY_LENGTH:]
    return keys


def draft(
    given: Input,
    out: Annotated[Path, option(None, "The folder to write.", "DIR")],
    key: Annotated[list[str] | None, option(None, "A party's public key. Repeatable.", "NAME=KEY")] = None,
    address: Annotated[
        list[str] | None, option(None, "Where a party is dialled. Repeatable.", "NAME=HOST:PORT")
    ] = None,
    force: Force = False,
    private: Annotated[
        bool, flag(None, "--private", "Agree only on the shared edges. Each party's file gets all its own numbers.")
    ] = False,
) -> None:
    """Draft an agreement from a topology, and a file for each party."""
    from rot_net.party.draft import Drafting
    from rot_net.party.draft import draft as write_draft
    from rot_net.report.words import printable

    keys = _keys_by_party(key)
    addresses = by_node(address, "--address", "mill=mill.example:7000")
    if len(keys) + len(addresses) < len(key or ()) + len(address or ()):
        raise InputError("--key or --address names a party twice. Give each party one.")
    topology = _read_without_numbers(given, keeps_any=private)
    if topology.network:
        note("[network] is left out, since an agreement is for a real network.")
    for line in write_draft(topology.game, Drafting(keys, addresses, private), out, force):
        print(printable(line))


def keygen(
    file: Annotated[Path, Argument(help="Where the secret key goes. One that is there already is kept.")],
) -> None:
    """Make a key pair for a service, and print its public key."""
    from rot_net.files.text import make_folder
    from rot_net.network.keys import write_secret

    make_folder(file.parent)
    print(write_secret(file))
