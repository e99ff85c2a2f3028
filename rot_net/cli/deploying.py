"""deploy, draft and keygen."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit

from rot_net.cli.options import flag, option
from rot_net.model.errors import InputError, listing
from rot_net.prepare.config import RunConfig
from rot_net.prepare.flags import PRIVACY, by_node
from rot_net.prepare.inputs import Input

if TYPE_CHECKING:
    from rot_net.files.formats.topology import Topology
    from rot_net.model.game import Game

KEY_LENGTH = 40
_UNPRICED_FLAGS = {
    *("topology", "encoding", "decimal"),
    *("attack", "report_noise", "detection", "false_alarm", "attack_cost", "attack_thresholds", "no_attack"),
}
LARGEST_SIZED = 1e7  # Past this a max is likely to stand for "no limit", and says nothing of an edge's size.


def _read_without_numbers(given: Input, note: Callable[[str], None]) -> "Topology":
    """Its utilities or costs are all 0, whether or not the file has any."""
    import numpy as np

    from rot_net.files.formats.agreement import read_unpriced

    topology = read_unpriced(Path(given.topology), given.reading(note))
    if topology is None:
        topology = given.read(note)
    else:
        for name in given.given().keys() - _UNPRICED_FLAGS:
            raise InputError(f"--{name.replace('_', '-')} is for spreadsheets, and {given.topology} is not one.")
        topology = given.with_attacker(topology)
    game = topology.game
    if game.hubs:
        raise InputError("a hub takes no --data, so hubs go with neither an agreement nor --no-utilities.")
    nothing = np.zeros(game.edge_count)
    sources = replace(game.sources, utility=nothing)
    targets = replace(game.targets, utility=nothing)
    return replace(topology, game=replace(game, sources=sources, targets=targets))


def _sized_for_own_data(asked: "Game", game: "Game", is_withheld: bool) -> "Game":
    """A party may bring its own numbers, now or later, so no edge's size may rest on those of the topology."""
    import numpy as np

    from rot_net.model.hubs import halved

    if game.hubs and game.minimize and game.has_node_curves:
        game = halved(replace(asked, sized_by_bounds=True))
    if game.hubs and is_withheld and not game.minimize:
        raise InputError("--data goes with hubs only in a problem of costs. Put the utilities in the topology.")
    can_gain = game.has_node_curves or not game.minimize
    if can_gain and (is_withheld or game.minimize):
        game.require_bounds(np.isinf(game.most()))
        return game.for_any_utilities()
    has_real_limits = game.most().max(initial=0.0) <= LARGEST_SIZED
    return game.for_any_utilities() if has_real_limits and (can_gain or is_withheld) else game


def _check_updates(topology: "Topology", withheld: str, config: RunConfig) -> None:
    if not topology.scenario.updates:
        return
    if withheld or any(game.private for game in topology.games):
        raise InputError(
            f"the observer makes the updates, and holds every party's numbers for that, so {withheld or 'privacy'} "
            "does not go with them. Separate parties change their own numbers under `rot-net join --follow`."
        )
    if config.allow_shortfall:
        raise InputError("--allow-shortfall does not go with updates in a deployment. Lower the demands yourself.")


def _need_for_topology(topology: "Topology", withheld: str, config: RunConfig) -> str | None:
    """Why the observer is to hold it, though nobody asked."""
    if topology.scenario.updates:
        return "There are updates to make"
    has_liars = topology.scenario.has_lies or config.liars
    return "Some service lies" if has_liars and not withheld and not topology.game.private else None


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
    from rot_net.hooks import Hooks
    from rot_net.model.shortfall import CHOICE_NEEDS_UTILITIES
    from rot_net.prepare.compile import checked
    from rot_net.prepare.services import members_of, prepare, service_of
    from rot_net.report.terminal import ProgressDisplay, show_outcome
    from rot_net.runtimes.run import configured

    config = config.loaded()
    note = ProgressDisplay().note
    topology = configured(_read_without_numbers(given, note) if no_utilities else given.read(note), config, note)
    sheets = by_node(data, "--data", "t3=mine.xlsx")
    withheld = "--no-utilities" if no_utilities else "--data" if sheets else ""
    if withheld and examine:
        raise InputError(f"--examine gives the observer all the data, and {withheld} keeps some from it. Choose one.")
    game = topology.game
    if any(one.whole for one in topology.games):
        note("`whole` has no effect in a deployment, since rounding needs a launcher. The plan may have fractions.")
    _check_updates(topology, withheld, config)
    if not examine and (need := _need_for_topology(topology, withheld, config)):
        examine = True
        note(f"{need}, so the observer gets the whole topology, as with --examine.")
    config = replace(config, runtime="containers", watch=True, holds_topology=examine)
    admitted, refusal = checked(game, config, note)
    if refusal:
        show_outcome(refusal)
        raise Exit(1)
    if admitted.rests_on_utilities:
        raise InputError(
            f"{CHOICE_NEEDS_UTILITIES}. A deployed party may bring others, so lower those demands yourself: "
            "`rot-net solve --allow-shortfall` shows by how much."
        )
    game = _sized_for_own_data(admitted.asked, admitted.game, bool(withheld))
    prepared = prepare(replace(topology, game=game), config, Hooks(on_note=note))
    if admitted.wanted:  # The observer says who went short.
        options = prepared.observer.options | {"wanted": admitted.wanted}
        version = replace(prepared.versions[0], observer=replace(prepared.observer, options=options))
        prepared = replace(prepared, versions=[version])
    parts = [prepared.configs[name].data for name in prepared.observer.neighbours]
    members = members_of(game, parts)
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
    force: Annotated[bool, flag(None, "--force", "Replace files that exist.")] = False,
) -> None:
    """Draft an agreement from a topology, and a blank data sheet for each party."""
    from rot_net.party.draft import draft as write_draft
    from rot_net.report.terminal import ProgressDisplay
    from rot_net.report.words import printable

    note = ProgressDisplay().note
    keys = _keys_by_party(key)
    addresses = by_node(address, "--address", "mill=mill.example:7000")
    if len(keys) + len(addresses) < len(key or ()) + len(address or ()):
        raise InputError("--key or --address names a party twice. Give each party one.")
    topology = _read_without_numbers(given, note)
    if topology.network:
        note("[network] is left out, since an agreement is for a real network.")
    for line in write_draft(topology.game, keys, addresses, out, force):
        print(printable(line))


def keygen(
    file: Annotated[Path, Argument(help="Where the secret key goes. One that is there already is kept.")],
) -> None:
    """Make a key pair for a service, and print its public key."""
    from rot_net.files.text import make_folder
    from rot_net.network.keys import write_secret

    make_folder(file.parent)
    print(write_secret(file))
