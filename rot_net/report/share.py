"""A party's share as files: share.csv, share.xlsx, share.json and their history. docs/shares.md describes them."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from urllib.parse import quote

import numpy as np

from rot_net.audit.result import Status
from rot_net.files.staging import staged
from rot_net.files.text import as_text, write_file
from rot_net.model.errors import InputError
from rot_net.network.permissions import PRIVATE
from rot_net.party.config import Choices
from rot_net.party.share import Share
from rot_net.party.share_file import ACCEPTED, SHARE, share_in, share_json
from rot_net.report.xlsx import write_sheets

FILES = ("share.csv", "share.xlsx", SHARE)
HISTORY = 100  # past shares that are kept
WITH_PLAN = (Status.SOLVED, Status.ROUNDED)
# These say nothing of the problem, as `infeasible` does.
FAILED = (Status.UNREACHABLE, Status.INTERRUPTED, Status.FAILED, Status.DISPUTED, Status.NOT_CONVERGED)
_IN_HISTORY = re.compile(r"[0-9TZ]+-v\d+-\w+\.json")
COLUMNS = ["source", "target", "amount", "price"]
_SUMMARY = ("party", "status", "reason", "value", "bound", "gap", "version", "date", "fingerprint")
_BILL = ("worth", "payments", "surplus")
MOST_SHEET_ROWS = 1_000_000  # Excel opens little more.


def _csv(share: Share, with_version: bool) -> str:
    lines = [",".join([*COLUMNS, "version"] if with_version else COLUMNS)]
    version = f",{share.version}" if with_version else ""
    for row in share.rows:
        price = "" if row.price is None else repr(row.price)
        lines.append(f"{as_text(row.source)},{as_text(row.target)},{row.amount!r},{price}{version}")
    return "\n".join(lines) + "\n"


def is_csv_of(share: Share, path: Path) -> bool:
    return path.read_bytes() in [_csv(share, with_version).encode() for with_version in (False, True)]


def _sheets(share: Share) -> dict[str, list[list[object]]]:
    rows = [[row[key] for key in COLUMNS] for row in share.rows]
    sheets: dict[str, list[list[object]]] = {}
    for number, first in enumerate(range(0, max(len(rows), 1), MOST_SHEET_ROWS), 1):
        sheets["Share" if number == 1 else f"Share {number}"] = [[*COLUMNS], *rows[first : first + MOST_SHEET_ROWS]]
    for title, listed in (("Shortfall", share.shortfall), ("Conflict", share.conflict)):
        if listed:
            sheets[title] = [[*listed[0]], *([*row.values()] for row in listed)]
    if share.variables:
        values = (
            [name, ", ".join(map(str, index)), float(value)]
            for name, array in share.variables.items()
            for index, value in np.ndenumerate(array)
        )
        sheets["Variables"] = [["name", "index", "value"], *islice(values, MOST_SHEET_ROWS)]
    summary = [[key, getattr(share, key)] for key in (*_SUMMARY, *_BILL)]
    summary += [["absent", name] for name in share.absent]
    return sheets | {"Summary": [*summary, *(["note", note] for note in share.notes)]}


def _mode_of(path: Path) -> int:
    """Prices reveal much of a party's numbers. So a new file is private, and stays as open as its owner has made it."""
    if sys.platform == "win32":  # There every file's mode reads as open to all.
        return PRIVATE
    try:
        return path.stat().st_mode & 0o666
    except OSError:
        return PRIVATE


def _held_by_another(file: Path, party: str) -> str | None:
    """The error, if this file is another party's share."""
    share = share_in(file)
    if share is None or share.party == party:
        return None
    return f"--out: {file} is the share of {share.party}, and not of {party}. Give each party a folder of its own."


def refuse_folder_of_another(folder: Path | None, party: str) -> None:
    for name in (SHARE, ACCEPTED):
        if folder and (error := _held_by_another(folder / name, party)):
            raise InputError(error)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Parties end at the same moment, so two could both find a folder free. Not every drive can lock one."""
    with ExitStack() as stack:
        with suppress(OSError):
            if sys.platform == "win32":  # It cannot open a folder, so a file in it is locked.
                import msvcrt

                descriptor = os.open(folder / ".rot-net.lock", os.O_RDWR | os.O_CREAT)
                stack.callback(os.close, descriptor)
                msvcrt.locking(descriptor, msvcrt.LK_LOCK, 1)
                stack.callback(msvcrt.locking, descriptor, msvcrt.LK_UNLCK, 1)
            else:
                import fcntl

                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def _history_name(share: Share, kind: str) -> str:
    """The names sort by date. A share of an earlier release has none, and comes first."""
    date = re.sub(r"[^0-9TZ]", "", str(share.date or 0))
    return f"{date}-v{int(share.version)}-{kind}.json"


class ShareFolder:
    """Others may read its files at any time, or hold them open. So each is replaced by itself, in one step."""

    def __init__(self, path: Path, follows: bool = False, history: int = HISTORY) -> None:
        if type(history) is not int or history < 0:
            raise InputError(f"--history must be a number of shares from 0 up, not {history}.")
        self.path = path
        self._follows = follows  # Each file then says which version it is of.
        self._most_kept = history
        self._share: Share | None = None
        self._errors: dict[str, str] = {}  # for each file that does not yet have that share
        self._folder = path  # where it writes, which is a folder within `path` if another party has taken that
        self._clash: str | None = None  # the error that says so
        self._unarchived: dict[str, bytes] = {}  # past shares that are on no disk yet, by their names

    @staticmethod
    def of(choices: Choices, data: Path | None, follows: bool) -> "ShareFolder | None":
        """The one that a party's flags name, if any."""
        out = choices.get("out")
        history = choices.get("history")
        if out is None:
            if history is not None:
                raise InputError("--history has no effect without --out.")
            return None
        folder = ShareFolder(Path(out), follows, HISTORY if history is None else history)
        folder._check(data)
        return folder

    def _check(self, data: Path | None) -> None:
        """Find out now, and not after the run, that the share cannot be saved."""
        if data and data.resolve() in [(self.path / name).resolve() for name in (*FILES, ACCEPTED)]:
            raise InputError(f"--out: {data} is this party's data, and would be replaced. Give another folder.")
        with staged(self.path):
            pass

    @property
    def unsaved(self) -> list[str]:
        waiting = [f"{self._folder / 'history' / name}: cannot write it." for name in self._unarchived]
        return [*filter(None, [self._clash]), *self._errors.values(), *waiting]

    def save(self, share: Share) -> list[str]:
        """Returns what to say."""
        with suppress(OSError):  # Only a folder that exists can be locked. Writing in it will report any fault.
            self.path.mkdir(parents=True, exist_ok=True)
        with _locked(self.path):
            return [*self._avoid_other_party(share), *self._save(share)]

    def retry(self) -> list[str]:
        with _locked(self.path):
            said = self._avoid_other_party(self._share) if self._share and self._errors else []
            return [*said, *self._write_unarchived(), *self._write_files()]

    def archive(self, share: Share, kind: str) -> list[str]:
        """Keep a share that is not to be share.json."""
        name = _history_name(share, kind)
        content = share_json(share)
        try:
            return [*self._add_to_history(name, content), *self._prune()]
        except InputError as error:
            self._unarchived[name] = content
            said = [f"error: {error} It will try again."]
        if len(self._unarchived) > max(self._most_kept, 1):
            # Those without a plan go first.
            lost = min(self._unarchived, key=lambda name: (Path(name).stem.endswith(WITH_PLAN), name))
            del self._unarchived[lost]
            said.append(f"error: the share {lost} is dropped, since more than --history wait to be written.")
        return said

    def _avoid_other_party(self, share: Share) -> list[str]:
        if self._clash or not (error := _held_by_another(self.path / SHARE, share.party)):
            return []
        self._folder = self.path / f"share-of-{quote(share.party, safe='')}"
        self._clash = f"{error} This party's share goes to {self._folder}."
        self._errors = dict.fromkeys(self._file_names(), "") if self._errors else {}
        return [f"error: {self._clash}"]

    @staticmethod
    def _file_names() -> list[str]:
        return [name for name in FILES if name != "share.xlsx" or find_spec("openpyxl")]

    def _save(self, share: Share) -> list[str]:
        before = self._share if self._errors else share_in(self._folder / SHARE)
        if before and before.status in WITH_PLAN and share.status in FAILED and not self._follows:
            kept = f"{self._folder / SHARE} still has the {before.status} plan of {before.date or 'an earlier run'}"
            return [*self.archive(share, share.status), kept]
        said = self.archive(before, before.status) if before and SHARE in self._errors else []
        self._share = share
        self._errors = dict.fromkeys(self._file_names(), "")
        if "share.xlsx" not in self._errors:
            said.append("share.xlsx is left out, since the package openpyxl is not installed here")
        return [*said, *self._write_files()]

    def _write_files(self) -> list[str]:
        said: list[str] = []
        for name, last_error in list(self._errors.items()):
            path = self._folder / name
            try:
                said += self._write(path)
            except (InputError, OSError) as error:  # A workbook is built in the system's temporary folder.
                is_worded = isinstance(error, InputError)
                self._errors[name] = str(error) if is_worded else f"{path}: cannot write it: {error}."
                said += [] if last_error else [f"error: {self._errors[name]} It will try again."]
            else:
                del self._errors[name]
                said += [f"{path} is now written"] if last_error else []
        return said

    def _write(self, path: Path) -> list[str]:
        share = self._share
        assert share is not None
        if path.name == "share.csv":
            write_file(path, _csv(share, with_version=self._follows), _mode_of(path))
            return []
        if path.name == "share.xlsx":
            write_sheets(path, _sheets(share), _mode_of(path))
            return []
        before = share_in(path)
        said = self._add_to_history(_history_name(before, before.status), path.read_bytes()) if before else []
        write_file(path, share_json(share), _mode_of(path))
        return [*said, *self._remove_accepted(share), *self._prune()]

    def _add_to_history(self, name: str, content: bytes) -> list[str]:
        try:
            write_file(self._folder / "history" / name, content, PRIVATE)
        except InputError as error:
            write_file(self._folder / name, content, PRIVATE)
            return [f"error: {error} That share is kept as {self._folder / name}."]
        return []

    def _write_unarchived(self) -> list[str]:
        said: list[str] = []
        for name, content in list(self._unarchived.items()):
            try:
                said += self._add_to_history(name, content) or [f"{self._folder / 'history' / name} is now written"]
            except InputError:
                return said
            del self._unarchived[name]
        return [*said, *self._prune()] if said else []

    def _past_shares(self) -> list[Path]:
        """The oldest is first. Some are beside the share, if history/ could not be written."""
        files = [*self._folder.glob("*.json"), *self._folder.glob("history/*.json")]
        return sorted((file for file in files if _IN_HISTORY.fullmatch(file.name)), key=lambda file: file.name)

    @staticmethod
    def _remove(files: list[Path]) -> list[str]:
        """A file that is left over holds up nothing."""
        errors = []
        for file in files:
            try:
                file.unlink(missing_ok=True)
            except OSError as error:
                errors.append(f"error: {file}: cannot remove it: {error.strerror}.")
        return errors[:1]

    def _remove_accepted(self, share: Share) -> list[str]:
        accepted = share_in(self.path / ACCEPTED)
        if accepted is None or (accepted.party, accepted.date) != (share.party, share.date):
            return []
        copies = [file for file in self._past_shares() if file.name == _history_name(accepted, "accepted")]
        return self._remove([self.path / ACCEPTED, *copies])

    def _prune(self) -> list[str]:
        """The newest share with a plan is never lost."""
        files = self._past_shares()
        present = share_in(self._folder / SHARE) if len(files) > self._most_kept else None
        with_plan = [file for file in files if file.stem.endswith(WITH_PLAN)]
        spared = [] if present and present.status in WITH_PLAN else with_plan[-1:]
        return self._remove([file for file in files[: max(len(files) - self._most_kept, 0)] if file not in spared])
