"""Bytes on disk: reading with a limit, decoding whatever the file is in, and writing atomically."""

import codecs
import os
import re
import sys
import time
import tomllib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

from rot_net.model.errors import InputError, unknown
from rot_net.network.permissions import open_with_mode, restrict_acl

MOST_TOML_BYTES = 256 << 20
_PAUSES_WHILE_OPEN = (0.01, 0.03, 0.06)  # seconds. They are short, since a party's loop waits meanwhile.
# Of a Reading, for plain tables only:
LAYOUT_ANSWERS = ("amounts", "capacity_of", "assign", "table", "columns", "ignore_columns", "sum", "empty_cells")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A spreadsheet runs a cell that starts like this as a formula, unless an apostrophe comes first.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


@dataclass(frozen=True)
class Reading:
    """The user's answers to what a file can leave in doubt."""

    encoding: str | None = None
    decimal: str | None = None
    amounts: str | None = None  # where an unlabelled tableau has its supply and demand
    capacity_of: str | None = None  # what an edge list's "capacity" limits
    maximize: bool = False
    note: Callable[[str], None] = lambda _: None  # is told how each file was read
    assign: bool = False  # a bare matrix, of which each row and column is used at most once
    table: int | None = None  # which of a sheet's several tables holds the costs
    columns: Mapping[str, str] = field(default_factory=dict)  # a list's header for each meaning
    ignore_columns: Sequence[str] = ()  # headers
    sum: bool = False  # The rows of one node are added up.
    empty_cells: str | None = None  # whether a node-to-node matrix has a route where a cell may stand for none
    ignore_solver: bool = False
    supplier: str | None = None  # a node on the side of Solver's model that supplies
    # Ranges of cells, as in B2:E4:
    costs: str | None = None
    supply: str | None = None
    demand: str | None = None

    def __post_init__(self) -> None:
        choices = {
            "decimal": ("point", "comma"),
            "amounts": ("first", "last"),
            "capacity_of": ("edges", "sources"),
            "empty_cells": ("open", "closed"),
        }
        for name, known in choices.items():
            if getattr(self, name) not in (None, *known):
                raise InputError(f"--{name.replace('_', '-')}: {unknown('value', getattr(self, name), known)}")

    def overruled(self, why: str, *names: str) -> None:
        """Say of each of these answers, if it was given, that the file leaves it nothing to settle."""
        for name in names:
            if getattr(self, name):
                flag = name.replace("columns", "column").replace("_", "-")
                self.note(f"--{flag} has no effect: {why}.")


def read_bytes(path: Path, most: int) -> bytes:
    try:
        if path.stat().st_size > most:
            raise InputError(f"{path}: the file is larger than the limit of {most >> 20:,} MiB.")
        with path.open("rb") as file:
            return file.read() if path.is_file() else file.read(min(most, MOST_TOML_BYTES))
    except (OSError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path}: cannot read it: {getattr(error, 'strerror', None) or error}.") from error


def decode(data: bytes, place: str, reading: Reading) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), reading.encoding)
    if encoding != reading.encoding:
        reading.overruled(f"{place} begins with a mark that says it is {encoding}", "encoding")
    if encoding is None and (head := data[:2000]).count(0) > len(head) // 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError as error:
        raise InputError(
            f'--encoding: "{encoding}" is not a known encoding. Try cp1252, cp1251 or shift_jis.'
        ) from error
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{place}: the file is not valid {encoding} text.") from error
        reading.note(f"{place}: not UTF-8, so read as Windows-1252. If names look wrong, give --encoding.")
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{place}: this is not a text file. Save it as CSV or XLSX.")
    return text.lstrip("\ufeff").removesuffix("\x1a")


def read_toml(path: Path, reading: Reading) -> dict[str, Any]:
    text = decode(read_bytes(path, MOST_TOML_BYTES), str(path), reading)
    try:
        document = tomllib.loads(re.sub(r"\r\n?", "\n", text))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: this is not valid TOML: {error}.") from error
    if not document:
        raise InputError(f"{path}: the file is empty.")
    return document


def check_format(document: dict[str, Any], place: object, newest: int) -> None:
    found = document.get("format", newest)
    if type(found) is not int or not 1 <= found <= newest:
        raise InputError(
            f"{place}: format {found!r} is not one that this version reads (up to {newest}). Upgrade rot-net."
        )


def as_text(name: str) -> str:
    """A name as a CSV cell that no spreadsheet will run."""
    if _FORMULA.match(name):
        name = "'" + name
    return '"' + name.replace('"', '""') + '"' if re.search(r'[",;\t|\r\n]', name) else name


def from_text(cell: str) -> str:
    """Undo `as_text`'s apostrophe."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


class WriteError(InputError):
    """A file or folder cannot be written. The path is kept apart, so that a draft's can be changed for the user's."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(path, cause)
        self.path = path
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.path}: {self.cause}"


def refuse_existing(files: Iterable[Path], force: bool) -> None:
    for file in files:
        if file.exists() and not force:
            raise InputError(f"{file}: the file exists. Give another --out, or --force to replace it.")


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise WriteError(path, f"cannot make this folder: {error.strerror}.") from error
    if not os.access(path, os.W_OK):
        raise WriteError(path, "cannot write in this folder.")


def make_private_folder(path: Path) -> None:
    """Only its owner can reach the files in it, whatever their own modes are."""
    make_folder(path)
    try:
        path.chmod(0o700)
    except OSError as error:
        raise WriteError(
            path, f"cannot close this folder to other users: {error.strerror}. Use one that you own."
        ) from error
    restrict_acl(path)


def replace_file(draft: Path, path: Path) -> None:
    """Windows cannot replace a file that is open. A reader or a virus scanner soon closes it, so try for a moment."""
    for pause in _PAUSES_WHILE_OPEN if sys.platform == "win32" else ():
        with suppress(PermissionError):
            draft.replace(path)
            return
        time.sleep(pause)
    draft.replace(path)


@contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Write a file that appears whole or not at all. It never has more than `mode`, less the umask."""
    make_folder(path.parent)
    if path.is_dir():
        raise WriteError(path, "this is a folder, and a file's name is needed.")
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        draft.unlink(missing_ok=True)  # One that a killed process left would keep its mode.
        with open(draft, "wb", opener=lambda _, flags: open_with_mode(draft, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        replace_file(draft, path)
    except OSError as error:
        may_be_open = sys.platform == "win32" and isinstance(error, PermissionError)
        hint = " If another program has it open, close it there." if may_be_open else ""
        raise WriteError(path, f"cannot write it: {error.strerror}.{hint}") from error
    finally:
        draft.unlink(missing_ok=True)


def write_file(path: Path, content: str | bytes, mode: int = 0o666) -> None:
    with replacing(path, mode) as file:
        file.write(content.encode() if isinstance(content, str) else content)


def slugs(names: Iterable[str]) -> dict[str, str]:
    """A distinct name for each service, which will do for a host or a file."""
    taken = {"observer", "localhost", "own", "tasks", "topology", "agreement"}
    found = {}
    for name in names:
        base = re.sub(r"[^a-z0-9]+", "-", name.lower())[:30].strip("-")
        slug = base = base if base[:1].isalpha() else f"node-{base}".strip("-")
        number = 1
        while slug in taken:
            number += 1
            slug = f"{base}-{number}"
        taken.add(slug)
        found[name] = slug
    return found
