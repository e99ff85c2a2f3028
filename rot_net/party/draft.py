"""Drafts an agreement from a topology, and a blank data sheet for each of its parties."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import tomli_w

from rot_net.deploy.writer import slugs
from rot_net.files.formats.agreement import Document, check_address, check_key, party_named, table_rows
from rot_net.files.formats.topology import Topology
from rot_net.files.formats.writer import write_topology
from rot_net.files.staging import staged
from rot_net.files.tables.table import PRICES
from rot_net.files.text import PRIVATE, Reading, as_text, read_toml, refuse_existing, write_file
from rot_net.model.errors import InputError, listing
from rot_net.model.game import Game
from rot_net.model.node_data import PartyData
from rot_net.model.settings import Settings
from rot_net.model.split import node_count, partition
from rot_net.prepare.compatibility import Capability, capabilities_of, check_compatible
from rot_net.prepare.compile import CompiledProblem, CompileOptions, Utilities, compile_problem

AGREEMENT = "agreement.toml"
_HEADING = "# Drafted by `rot-net draft`. It holds no utilities or costs. Every party needs the same agreement.\n"


def _without_prices(game: Game) -> Document:
    """The content of its topology file, with every table inline."""
    with TemporaryDirectory() as folder:
        path = Path(folder) / "topology.toml"
        write_topology(path, Topology(game))
        document = read_toml(path, Reading())
        for name in document.keys() & {"sources", "targets", "hubs", "edges"}:
            table = document[name]
            rows = table_rows(path.parent / table, Reading()) if isinstance(table, str) else table
            document[name] = [{key: row[key] for key in row if key not in PRICES} for row in rows]
    return document


def compile_agreed(game: Game, tol: float, note: Callable[[str], None]) -> CompiledProblem:
    """The game of an agreement, to which each party brings its own utilities or costs."""
    check_compatible({Capability.JOIN, *capabilities_of(game)})
    return compile_problem(game, CompileOptions(tol, utilities=Utilities.WITHHELD), note)


def _party_table(name: str, key: str | None, address: str | None) -> str:
    table = tomli_w.dumps({"parties": {name: {"key": key or ""} | ({"address": address} if address else {})}})
    if not key:
        table = table.replace('key = ""\n', 'key = ""  # what `rot-net keygen` printed for this party\n')
    return table if address else table + '# address = "HOST:PORT"  # only if it can be dialled\n'


def _by_party(given: dict[str, str], parties: list[str], flag: str, check: Callable[[str, str], str]) -> dict[str, str]:
    return {party_named(name, parties, flag): check(value, f"{flag} {name}") for name, value in given.items()}


def _blank_sheet(party: PartyData, minimize: bool) -> str:
    """A party with edges both ways names both ends of each."""
    has_both_ends = len(party.sides) > 1
    rows = [ends for ends in party.edge_names if ends[0] != ends[1]] if has_both_ends else zip(party.partners)
    header = ("source,target" if has_both_ends else "partner") + (",cost" if minimize else ",utility")
    return "".join(f"{line}\n" for line in [header, *(",".join(map(as_text, names)) + "," for names in rows)])


def draft(game: Game, keys: dict[str, str], addresses: dict[str, str], folder: Path, overwrite: bool) -> list[str]:
    """Returns lines that say what was written, and what is left to fill in."""
    document = {"objective": "minimize" if game.minimize else "maximize"} | _without_prices(game)
    if game.constant:
        raise InputError("an agreement cannot have a constant, which is no party's own. Remove it from the topology.")
    played = compile_agreed(game.without_attack(), Settings().tol, lambda _: None).game
    parts = {data.name: data for data in partition(played, node_count(played), names_partners=True)}
    names = list(parts)
    keys = _by_party(keys, names, "--key", check_key)
    addresses = _by_party(addresses, names, "--address", check_address)
    tables = [_party_table(name, keys.get(name), addresses.get(name)) for name in names]
    sheets = {name: f"{slug}.csv" for name, slug in slugs(names).items()}
    files = {AGREEMENT: "\n".join([_HEADING + tomli_w.dumps(document), *tables])}
    files |= {sheets[name]: _blank_sheet(parts[name], game.minimize) for name in names}
    refuse_existing((folder / file for file in files), overwrite)
    with staged(folder) as stage:
        write_file(stage.draft / AGREEMENT, files[AGREEMENT])
        for sheet in sheets.values():  # A sheet keeps its mode when its party fills it in.
            write_file(stage.draft / sheet, files[sheet], PRIVATE)
    lines = [f"Wrote {folder / AGREEMENT}, and a blank data sheet for each party: {listing(list(sheets.values()))}."]
    if game.has_node_curves:
        lines.append("Every party can read the curves in it. To keep one private, move it to that party's sheet.")
    if keyless := [name for name in names if name not in keys]:
        lines.append(f"Still to fill in: a key for {listing(keyless)}.")
    if apart := [name for name in names if name not in addresses and parts[name].links.keys() - addresses.keys()]:
        lines.append(f"Still to fill in: an address at one end of each edge between {listing(apart)}.")
    return lines
