"""Finds the folder in which a party to an agreement keeps its noise and its count of ε.

The folder has to outlast a change of key, of agreement and of numbers, and a name such as "mill" is not unique. So
each folder has a `party.json` with the keys and files that the party last joined with, and any one of them finds it.
"""

import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from tempfile import mkdtemp
from typing import NamedTuple

from rot_net.files.formats.agreement import Agreement
from rot_net.files.text import PRIVATE, write_file
from rot_net.model.errors import InputError
from rot_net.model.node_data import PartyData
from rot_net.service.kept_noise import KeptNoise

FORMAT = 1
_PARTY_FILE = "party.json"


class _Identity(NamedTuple):
    name: str
    keys: set[tuple[str, str]]  # its own public key, with each partner's
    data: str
    agreement: str

    def matches(self, other: "_Identity") -> tuple[bool, bool, bool]:
        """The strongest evidence comes first."""
        return bool(self.keys & other.keys), self.data == other.data, self.agreement == other.agreement

    def save(self, folder: Path) -> None:
        party = {"name": self.name, "keys": sorted(self.keys), "data": self.data, "agreement": self.agreement}
        write_file(folder / _PARTY_FILE, json.dumps({"format": FORMAT} | party, indent=2) + "\n", PRIVATE)


def _read_identity(file: Path) -> _Identity:
    try:
        party = json.loads(file.read_bytes())
        if party["format"] != FORMAT:
            raise ValueError(f"it has format {party['format']}, and this release reads format {FORMAT}")
        keys = {(own, partner) for own, partner in party["keys"]}
        return _Identity(party["name"], keys, party["data"], party["agreement"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"{file}: cannot read whose noise this is: {cause}. Delete this one file, and if the noise beside it is "
            "this party's, give that folder with --noise-folder."
        ) from error


def _state_folder() -> Path | None:
    """As in the XDG Base Directory Specification. None for a user with no home."""
    given = Path(os.environ.get("XDG_STATE_HOME", ""))
    base = given if given.is_absolute() else Path(os.path.expanduser("~/.local/state"))  # noqa: PTH111
    return base / "rot-net" / "noise" if base.is_absolute() else None


def _absolute(file: Path) -> str:
    """A link to the file keeps its own name, since it may point to another file at each change."""
    return str(file.parent.resolve() / file.name)


class NoiseFolder:
    """It is chosen when the party first has noise to keep, and is then the same for as long as the party runs."""

    def __init__(
        self, name: str, agreement: Path, data: Path, key: Path, given: Path | None, note: Callable[[str], None]
    ) -> None:
        self.given = given
        self._identity = _Identity(name, set(), _absolute(data), _absolute(agreement))
        self._prefix = re.sub(r"[^a-z0-9]+", "-", name.lower())[:30].strip("-") or "party"
        self._beside_key = key.with_name(f"{key.name}.noise")
        self._note = note
        self._folder: Path | None = None
        self._saved: _Identity | None = None  # in the folder, if that is one of the state folder's

    def path(self, agreement: Agreement, data: PartyData) -> Path:
        """`data` has the party's own numbers."""
        own_key = agreement.parties[data.name].key
        keys = {(own_key, agreement.parties[partner].key) for partner in data.links}
        self._identity = self._identity._replace(keys=self._identity.keys | keys)
        if self._folder is None:
            self._folder = self._choose(data)
        if self._saved and self._saved != self._identity:
            self._identity.save(self._folder)
            self._saved = self._identity
        return self._folder

    def spent(self, data: PartyData) -> float:
        return KeptNoise(self._folder, data, None).spent() if self._folder else 0.0

    def _choose(self, data: PartyData) -> Path:
        if self.given and KeptNoise(self.given, data, None).exists():
            return self.given
        found, saved = self._find()
        if found and saved and not self.given:
            self._saved = saved
            self._identity = self._identity._replace(keys=self._identity.keys | saved.keys)
        folder = self.given or found or self._make()
        kept = KeptNoise(folder, data, None)
        if kept.exists():
            return folder
        if earlier := self._earlier_noise(data, found):
            kept.copy_from(earlier)
            self._note(f"The noise and the count of ε in {earlier.folder} are kept in {folder} from now on.")
        else:
            self._note(f"{data.name} has no noise yet, so its count of ε starts at 0. Both go in {folder}: keep it.")
        return folder

    def _find(self) -> tuple[Path | None, _Identity | None]:
        """The party's own among those in the state folder."""
        state = _state_folder()
        files = sorted(state.glob(f"{self._prefix}-*/{_PARTY_FILE}")) if state and os.access(state, os.R_OK) else []
        parties = {file.parent: _read_identity(file) for file in files}
        own = self._identity
        matches = {folder: own.matches(party) for folder, party in parties.items() if party.name == own.name}
        best = max(matches, key=matches.__getitem__, default=None)
        return (best, parties[best]) if best and any(matches[best]) else (None, None)

    def _make(self) -> Path:
        state = _state_folder()
        cause = "this user has no home folder"
        if state:
            try:
                state.mkdir(mode=0o700, parents=True, exist_ok=True)
                folder = Path(mkdtemp(prefix=f"{self._prefix}-", dir=state))
            except OSError as error:
                cause = f"{state}: {error.strerror}"
            else:
                self._identity.save(folder)
                self._saved = self._identity
                return folder
        try:
            self._beside_key.mkdir(mode=0o700, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"there is no place to keep the noise ({cause}; {self._beside_key}: {error.strerror}). "
                "Give a folder that outlasts a restart with --noise-folder."
            ) from error
        self._note(
            f"The noise has no place of its own ({cause}), so it is kept beside the key. "
            f"With another key, give --noise-folder {self._beside_key}."
        )
        return self._beside_key

    def _earlier_noise(self, data: PartyData, in_state_folder: Path | None) -> KeptNoise | None:
        """Earlier releases kept it beside the key. Beside another key, only its table shows it to be this party's."""
        for folder in (in_state_folder, self._beside_key):
            if folder and (kept := KeptNoise(folder, data, None)).exists():
                return kept
        beside_others = [KeptNoise(folder, data, None) for folder in sorted(self._beside_key.parent.glob("*.noise"))]
        namesakes = [kept for kept in beside_others if kept.exists()]
        if same_table := [kept for kept in namesakes if kept.find() is not None]:
            return max(same_table, key=KeptNoise.spent)
        for kept in namesakes:
            self._note(
                f"{kept.folder} has the noise of a party named {data.name}, with another key and other numbers. "
                "If that was this party, start again with that folder as --noise-folder."
            )
        return None
