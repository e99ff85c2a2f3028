"""A party's share as files: share.csv, share.xlsx, share.json and their history. docs/shares.md describes them."""

import re
from importlib.util import find_spec
from pathlib import Path

from rot_net.audit.result import Status
from rot_net.files.staging import staged
from rot_net.files.text import PRIVATE, as_text, write_file
from rot_net.model.errors import InputError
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
    summary = [[key, getattr(share, key)] for key in (*_SUMMARY, *_BILL)]
    summary += [["absent", name] for name in share.absent]
    return sheets | {"Summary": [*summary, *(["note", note] for note in share.notes)]}


def _mode_of(path: Path) -> int:
    """Prices reveal much of a party's numbers. So a new file is private, and stays as open as its owner has made it."""
    try:
        return path.stat().st_mode & 0o666
    except OSError:
        return PRIVATE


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
        return list(self._errors.values())

    def save(self, share: Share) -> list[str]:
        """Returns what to say."""
        before = self._share if self._errors else share_in(self.path / SHARE)
        if before and before.status in WITH_PLAN and share.status in FAILED and not self._follows:
            kept = f"{self.path / SHARE} still has the {before.status} plan of {before.date or 'an earlier run'}"
            return [*self.archive(share, share.status), kept]
        said = self.archive(before, before.status) if before and SHARE in self._errors else []
        self._share = share
        self._errors = dict.fromkeys(FILES, "")
        if not find_spec("openpyxl"):
            del self._errors["share.xlsx"]
            said.append("share.xlsx is left out, since the package openpyxl is not installed here")
        return [*said, *self.retry()]

    def retry(self) -> list[str]:
        said = []
        for name, last_error in list(self._errors.items()):
            try:
                self._write(name)
            except (InputError, OSError) as error:  # A workbook is built in the system's temporary folder.
                is_worded = isinstance(error, InputError)
                self._errors[name] = str(error) if is_worded else f"{self.path / name}: cannot write it: {error}."
                said += [] if last_error else [f"error: {self._errors[name]} It will try again."]
            else:
                del self._errors[name]
                said += [f"{self.path / name} is now written"] if last_error else []
        return said

    def _write(self, name: str) -> None:
        share = self._share
        assert share is not None
        path = self.path / name
        if name == "share.csv":
            write_file(path, _csv(share, with_version=self._follows), _mode_of(path))
        elif name == "share.xlsx":
            write_sheets(path, _sheets(share), _mode_of(path))
        else:
            if before := share_in(path):
                self._add_to_history(before, before.status, path.read_bytes())
            write_file(path, share_json(share), _mode_of(path))
            self._tidy_up(share)

    def _history_file(self, share: Share, kind: str) -> Path:
        """The names sort by date. A share of an earlier release has none, and comes first."""
        date = re.sub(r"[^0-9TZ]", "", str(share.date or 0))
        return self.path / "history" / f"{date}-v{int(share.version)}-{kind}.json"

    def _add_to_history(self, share: Share, kind: str, content: bytes) -> None:
        write_file(self._history_file(share, kind), content, PRIVATE)

    def archive(self, share: Share, kind: str) -> list[str]:
        """Keep a share that is not to be share.json."""
        try:
            self._add_to_history(share, kind, share_json(share))
            self._prune()
        except (InputError, OSError) as error:
            return [f"error: {error}"]
        return []

    def _tidy_up(self, share: Share) -> None:
        accepted = share_in(self.path / ACCEPTED)
        if accepted and accepted.date == share.date:
            (self.path / ACCEPTED).unlink()
            self._history_file(accepted, "accepted").unlink(missing_ok=True)
        self._prune()

    def _prune(self) -> None:
        """The newest share with a plan is never lost."""
        files = sorted(file for file in (self.path / "history").glob("*.json") if _IN_HISTORY.fullmatch(file.name))
        present = share_in(self.path / SHARE) if len(files) > self._most_kept else None
        with_plan = [file for file in files if file.stem.endswith(WITH_PLAN)]
        spared = [] if present and present.status in WITH_PLAN else with_plan[-1:]
        for file in files[: max(len(files) - self._most_kept, 0)]:
            if file not in spared:
                file.unlink(missing_ok=True)
