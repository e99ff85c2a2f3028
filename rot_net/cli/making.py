"""import, generate and examples."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument

from rot_net.cli import options as shared
from rot_net.cli.options import option
from rot_net.cli.output import note
from rot_net.model.errors import InputError
from rot_net.prepare.inputs import Input

if TYPE_CHECKING:
    from rot_net.files.formats.topology import Topology

TopologyOut = Annotated[Path | None, option(None, "The topology file to write.", "FILE")]


def import_table(given: Input, out: TopologyOut = None, force: shared.Force = False) -> None:
    """Turn a spreadsheet into a topology file, for further editing."""
    topology = given.read(note)
    _save(_toml(out, Path(given.topology).stem), topology, force)


def generate(
    family: Annotated[str, Argument(help="sparse, dense, study, geographic, clustered, capacitated or depots.")],
    edges: Annotated[str, option(None, "About how many, as in 100000 or 1e6.", "N")] = "1000",
    seed: Annotated[int, option(None, "The same seed gives the same file.", "N", min=0)] = 0,
    out: TopologyOut = None,
    force: shared.Force = False,
) -> None:
    """Write a seeded random topology."""
    from rot_net.files.formats.topology import Topology
    from rot_net.model.generate import generate as generate_game
    from rot_net.network.units import count

    game = generate_game(family, int(count(edges, "--edges")), seed)
    _save(_toml(out, family), Topology(game), force)


def _save(path: Path, topology: "Topology", force: bool) -> None:
    """A large topology is several files, which must all be of the same one."""
    from rot_net.files.formats.writer import write_topology
    from rot_net.files.staging import staged
    from rot_net.files.text import refuse_existing

    with staged(path.parent) as stage:
        files = [path.with_name(draft.name) for draft in write_topology(stage.draft / path.name, topology)]
        refuse_existing(files, force)
    print(*files, sep="\n")


def _toml(out: Path | None, stem: str) -> Path:
    """A path with no suffix is taken for a folder."""
    if out is None or not out.suffix or out.is_dir():
        return (out or Path()) / f"{stem}.toml"
    if out.suffix.lower() != ".toml":
        raise InputError(f"--out: a topology is a .toml file, not {out.name}.")
    return out


def examples() -> None:
    """List the installed example topologies."""
    from rot_net.files.formats.topology import examples as installed

    for name, path in installed().items():
        print(f"{name:15}{path.read_text(encoding='utf-8').partition(chr(10))[0].removeprefix('# ')}")
