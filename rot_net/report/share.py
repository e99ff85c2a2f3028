"""A party's share as files: share.csv, share.xlsx and share.json. docs/parties.md describes them."""

from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import orjson

from rot_net.files.staging import staged
from rot_net.files.text import PRIVATE, as_text, write_file
from rot_net.model.errors import InputError
from rot_net.party.share import Share
from rot_net.report.xlsx import write_sheets

FORMAT = 1
FILES = ("share.csv", "share.xlsx", "share.json")
COLUMNS = ["source", "target", "amount", "price"]
MOST_SHEET_ROWS = 1_000_000  # Excel opens little more.


def share_json(share: Share) -> bytes:
    return orjson.dumps({"format": FORMAT} | vars(share), option=orjson.OPT_APPEND_NEWLINE)


def _csv(share: Share, with_version: bool) -> str:
    lines = [",".join([*COLUMNS, "version"] if with_version else COLUMNS)]
    version = f",{share.version}" if with_version else ""
    for row in share.rows:
        price = "" if row.price is None else repr(row.price)
        lines.append(f"{as_text(row.source)},{as_text(row.target)},{row.amount!r},{price}{version}")
    return "\n".join(lines) + "\n"


def _sheets(share: Share) -> dict[str, list[list[object]]]:
    rows = [[row[key] for key in COLUMNS] for row in share.rows]
    sheets: dict[str, list[list[object]]] = {}
    for number, first in enumerate(range(0, max(len(rows), 1), MOST_SHEET_ROWS), 1):
        sheets["Share" if number == 1 else f"Share {number}"] = [[*COLUMNS], *rows[first : first + MOST_SHEET_ROWS]]
    for title, listed in (("Shortfall", share.shortfall), ("Conflict", share.conflict)):
        if listed:
            sheets[title] = [[*listed[0]], *([*row.values()] for row in listed)]
    summary = [[key, getattr(share, key)] for key in ("party", "status", "reason", "value", "bound", "gap", "version")]
    return sheets | {"Summary": [*summary, *(["note", note] for note in share.notes)]}


def _modes_in(folder: Path) -> dict[str, int]:
    """Prices reveal much of a party's numbers. So a new file is private, and stays as open as its owner has made it."""
    modes = dict.fromkeys(FILES, PRIVATE)
    for name in FILES:
        with suppress(OSError):
            modes[name] = (folder / name).stat().st_mode & 0o666
    return modes


def _write_files(folder: Path, share: Share, modes: dict[str, int], with_version: bool) -> None:
    write_file(folder / "share.csv", _csv(share, with_version), modes["share.csv"])
    write_sheets(folder / "share.xlsx", _sheets(share), modes["share.xlsx"])
    write_file(folder / "share.json", share_json(share), modes["share.json"])


def write_share(folder: Path, share: Share) -> None:
    """The three files replace the earlier ones together."""
    with staged(folder) as stage:
        _write_files(stage.draft, share, _modes_in(folder), with_version=False)


def write_versioned_share(folder: Path, share: Share) -> None:
    """Others may read the files at any time. So each is replaced in one step, and says which version it is of."""
    _write_files(folder, share, _modes_in(folder), with_version=True)


def version_in(folder: Path) -> int:
    """That of the share which is there, or 0."""
    try:
        version = orjson.loads((folder / "share.json").read_bytes())["version"]
    except (OSError, ValueError, KeyError, TypeError):
        return 0
    return version if type(version) is int and version > 0 else 0


def check_folder(folder: Path, data: Path | None) -> None:
    """Find out now, and not after the run, that the share cannot be saved."""
    if data and data.resolve() in [(folder / name).resolve() for name in FILES]:
        raise InputError(f"--out: {data} is this party's data, and would be replaced. Give another folder.")
    if not find_spec("openpyxl"):
        raise InputError("--out: share.xlsx needs the package openpyxl, which is not installed here.")
    with staged(folder):
        pass
