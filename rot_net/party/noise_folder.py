"""Finds the folder in which a party keeps its noise and its count of ε.

Under an agreement it has to outlast a change of key, of terms and of numbers, and a name such as "mill" is not unique.
So each folder has a `party.json` with the keys and files that the party last joined with, and any of them finds it.
"""

import json
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from tempfile import mkdtemp
from typing import NamedTuple

from rot_net.files.text import write_file
from rot_net.model.errors import InputError
from rot_net.model.node_data import PartyData
from rot_net.network.keys import Contact
from rot_net.network.permissions import PRIVATE
from rot_net.service.config import ServiceConfig
from rot_net.service.kept_noise import KeptNoise

FORMAT = 1
_PARTY_FILE = "party.json"
# Earlier releases deployed every service with this one, so only its table shows whose a draw in it is.
EARLIER_NOISE_FOLDER = Path("/noise")


class _Identity(NamedTuple):
    name: str
    keys: set[tuple[str, str]]  # its own public key, with each partner's
    data: str
    agreement: str

    def matches(self, other: "_Identity") -> tuple[bool, bool, bool]:
        """The strongest evidence comes first."""
        return bool(self.keys & other.keys), self.data == other.data, self.agreement == other.agreement

    @property
    def prefix(self) -> str:
        """Of its folder's name."""
        return re.sub(r"[^a-z0-9]+", "-", self.name.lower())[:30].strip("-") or "party"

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

    def __init__(self, agreement: Path, data: Path, key: Path, given: Path | None, note: Callable[[str], None]) -> None:
        self._given = given
        self._identity = _Identity("", set(), _absolute(data), _absolute(agreement))
        self._beside_key = key.with_name(f"{key.name}.noise")
        self._note = note
        self._folder: Path | None = None
        self._saved: _Identity | None = None  # in the folder, if that is one of the state folder's

    def path(self, parties: Mapping[str, Contact], data: PartyData) -> Path:
        """`data` has the party's own numbers."""
        keys = {(parties[data.name].key, parties[partner].key) for partner in data.links}
        self._identity = self._identity._replace(name=data.name, keys=self._identity.keys | keys)
        if self._folder is None:
            self._folder = self._choose(data)
        if self._saved and self._saved != self._identity:
            self._identity.save(self._folder)
            self._saved = self._identity
        return self._folder

    def spent(self, data: PartyData) -> float:
        return KeptNoise(self._folder, data, None).spent() if self._folder else 0.0

    def _choose(self, data: PartyData) -> Path:
        if self._given and KeptNoise(self._given, data, None).exists():
            return self._given
        found, saved = self._find()
        if found and saved and not self._given:
            self._saved = saved
            self._identity = self._identity._replace(keys=self._identity.keys | saved.keys)
        folder = self._given or found or self._make()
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
        files = (
            sorted(state.glob(f"{self._identity.prefix}-*/{_PARTY_FILE}"))
            if state and os.access(state, os.R_OK)
            else []
        )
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
                folder = Path(mkdtemp(prefix=f"{self._identity.prefix}-", dir=state))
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


def with_noise_folder(config: ServiceConfig, given: Path | None, note: Callable[[str], None]) -> ServiceConfig:
    """A deployed service's noise moves with it to a new folder."""
    if not config.data.privacy.any():
        if given:
            note("--noise-folder has no effect: this service adds no noise.")
        return config
    kept, by_file, at_root = (
        KeptNoise(folder, config.data, config.noise_seed)
        for folder in (given or config.noise_folder, config.noise_folder, EARLIER_NOISE_FOLDER)
    )
    if not kept.exists() and (by_file.exists() or (at_root.exists() and at_root.find() is not None)):
        earlier = by_file if by_file.exists() else at_root
        kept.copy_from(earlier)
        note(f"The noise and the count of ε in {earlier.folder} are kept in {kept.folder} from now on.")
    return replace(config, noise_folder=kept.folder)
