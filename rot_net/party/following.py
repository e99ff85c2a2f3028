"""A party that stays up, and negotiates again when its files change."""

from collections import deque
from collections.abc import Callable, Iterable
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from math import inf
from os import SEEK_END, PathLike
from pathlib import Path

from rot_net.audit.result import Status
from rot_net.files.formats.agreement import files_of
from rot_net.files.formats.party_file import PartyInput
from rot_net.model.errors import InputError
from rot_net.model.node_data import PartyData
from rot_net.model.owners import has_same_limits, tightened
from rot_net.network.connections import Connections
from rot_net.party.config import PartyConfig
from rot_net.party.join import JoinOptions
from rot_net.party.runner import RETRY_EVERY, AgreementInForce, AgreementSaved, FileRefused, PartyRunner, ShareStore
from rot_net.party.share import Share
from rot_net.party.share_file import ACCEPTED, SHARE, share_in
from rot_net.protocol.negotiation.state_machine import Compute
from rot_net.protocol.peers.defender import LAST_EPOCH
from rot_net.protocol.peers.peer import State
from rot_net.protocol.reconfiguration import Announce, Commit, Proposal, Reconfiguration, Stage, Withdraw
from rot_net.service.config import ServiceConfig
from rot_net.service.kept_noise import KeptNoise
from rot_net.service.live import Service, clock
from rot_net.service.reports import Report
from rot_net.service.updates import Revision

QUIET = 0.15  # seconds without a change, after which a save is taken to be complete
QUIET_IF_CUT_SHORT = 5.0

Stamp = tuple[int, int, int, int] | None  # None for a file that is not there


def _stamp(path: Path) -> Stamp:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _ends_its_line(path: Path) -> bool | None:
    """None for a file that is empty, or cannot be read."""
    try:
        with path.open("rb") as file:
            file.seek(-1, SEEK_END)
            return file.read(1) in (b"\n", b"\r")
    except OSError:
        return None


class Saves:
    """Notices a save of some files that are read together, by their sizes and times, which works on any file system.

    Make this before they are first read, so that no save is missed.
    """

    def __init__(self, paths: Iterable[Path], note: Callable[[str], None]) -> None:
        self._note = note
        self._stamps: dict[Path, Stamp] = {}
        self._ended_its_line: dict[Path, bool] = {}  # when it last had any content
        self._complete_at = inf
        self._again_at = inf
        self.watch(paths)

    def watch(self, paths: Iterable[Path]) -> None:
        """These, in place of those before."""
        self._stamps = {path: self._stamps[path] if path in self._stamps else _stamp(path) for path in paths}
        ends = {path: _ends_its_line(path) for path in self._stamps}
        self._ended_its_line = {
            path: self._ended_its_line.get(path, False) if end is None else end for path, end in ends.items()
        }

    @property
    def are_at_rest(self) -> bool:
        """Whether no save is under way. What was read is whole only if this holds afterwards."""
        return self._complete_at == inf and all(_stamp(path) == stamp for path, stamp in self._stamps.items())

    def read_again(self, at: float) -> None:
        """As if a save were complete by then."""
        self._again_at = at

    def is_new(self, now: float) -> bool:
        """True once for each save, when it seems to be complete."""
        stamps = {path: _stamp(path) for path in self._stamps}
        if stamps != self._stamps:
            self._stamps = stamps
            self._complete_at = now + self._quiet_needed()
        if now < (self._again_at if self._complete_at == inf else self._complete_at):
            return False
        self._complete_at = self._again_at = inf
        return True

    def _quiet_needed(self) -> float:
        """A text that stops within its last number would still be valid, so one with no line end gets longer."""
        for path, ended in self._ended_its_line.items():
            if ended and _ends_its_line(path) is False:
                self._note(
                    f"{path} stops within a line, so it may be half written. It is read in {QUIET_IF_CUT_SHORT:g}s."
                )
                return QUIET_IF_CUT_SHORT
        return QUIET


class FollowingRunner(PartyRunner):
    def __init__(self, options: JoinOptions, data: PartyInput, store: ShareStore | None = None) -> None:
        """Versions go on from those that an earlier incarnation left in the store."""
        earlier = [share_in(store.path / file) if store else None for file in (SHARE, ACCEPTED)]
        last_version = max(share.version if share and type(share.version) is int else 0 for share in [*earlier, None])
        self._options = options
        self._data = data
        self._offered: deque[PartyInput] = deque(maxlen=1)  # by a program, in place of a save
        self._agreement_saves = Saves(files_of(options.agreement), options.note)
        self._data_saves = Saves(self._data_files(), options.note)
        self._put_in_force(options.party_config(options.read_agreement(options.note)))
        self._own = options.with_data(self._agreed, options.own_data(self._agreed, data, options.note)).service
        service = replace(self._own, first_epoch=last_version if last_version < LAST_EPOCH // 2 else 0)
        super().__init__(replace(self._agreed, service=service), options, store)
        self._negotiated = service.data  # with the saved limits
        self._has_a_share = earlier[0] is not None
        self._last_refusal: FileRefused | None = None
        self._seconds_before = 0.0  # this version began

    def _data_files(self) -> list[Path]:
        return files_of(Path(self._data)) if isinstance(self._data, str | PathLike) else []

    def offer(self, data: PartyInput) -> None:
        """Take this data from now on, or raise InputError. Any thread may call it."""
        errors = []
        for config in filter(None, [self._agreed, self._proposed]):
            try:
                self._options.with_data(config, self._options.own_data(config, data, lambda _: None))
            except InputError as error:
                errors.append(error)
            else:
                self._offered.append(data)
                return
        raise errors[-1]

    def read_files_again(self) -> None:
        self.log("it reads its files again")
        self._agreement_saves.read_again(clock())
        self._data_saves.read_again(clock())

    def _refuse(self, error: InputError, saves: Saves, refusal: FileRefused) -> None:
        """A file that another program holds for a moment will not be saved again, so it is tried until it opens."""
        if isinstance(error.__cause__, OSError):
            saves.read_again(clock() + RETRY_EVERY)
            if refusal == self._last_refusal:
                return
        self._last_refusal = refusal
        self._emit(refusal)

    def _put_in_force(self, agreed: PartyConfig) -> None:
        settings = agreed.service.settings
        self._config = self._agreed = agreed  # without the party's own numbers
        self._proposed: PartyConfig | None = None  # the same for a new agreement that has this party
        self._saved_data: PartyData | None = None  # that could be read, and is not in force
        self._reconfiguration = Reconfiguration(agreed.service.data.name, settings.confirmations, settings.patience)

    def attend(self, service: Service) -> None:
        self._compute: Compute = service.worker.compute
        if self._agreement_saves.is_new(clock()):
            self._read_agreement()
            self._keep_to_saved_limits(service)
        if self._offered:
            self._data = self._offered.pop()
            self._data_saves = Saves(self._data_files(), self.log)
            self._read_data(service)
        elif self._data_saves.is_new(clock()):
            self._read_data(service)
        super().attend(service)
        service.resume()
        for action in self._reconfiguration.step(service.connection_manager.partner_statuses()):
            match action:
                case Announce(readiness):
                    service.connection_manager.announce(readiness)
                case Commit():
                    self._commit(service)
                case Withdraw():  # Its last share no longer holds, so an empty one takes its place.
                    reason = "It is no party to the new agreement."
                    self._deliver(Share(self.name, Status.INTERRUPTED, reason, service.core.version + 1))
                    self._dismissed.set()
        service.start()  # A new incarnation need not wait for the next turn.

    # Its versions

    def _on_begun(self, report: Report) -> None:
        self._began = clock()
        self._last_refusal = None
        self._seconds_before = report.seconds

    def _deliver(self, share: Share) -> None:
        notes = share.notes
        if (limit := self._options.limit_at(self._own.data)) is not None and not self._agreed.refusal:
            spent = self._options.noise.spent(self._own.data)
            notes = [*notes, f"it has spent an ε of {spent:g}, of its limit of {limit:g}"]
        self._has_a_share = True
        super()._deliver(replace(share, notes=notes, seconds=max(share.seconds - self._seconds_before, 0.0)))

    def _hand_over(self, service: Service, report: Report) -> None:
        """Not while a save is still to be read, since the plan may be beyond its limits."""
        is_present = report.incarnation == service.core.peer.incarnation
        if is_present and self._data_saves.are_at_rest and self._agreement_saves.are_at_rest and not self._offered:
            super()._hand_over(service, report)

    def _leave(self) -> None:
        """A version that it has not finished leaves the last share in place."""
        has_finished = self._latest is not None and self._latest[1].state is State.FINISHED
        if has_finished or not self._has_a_share:
            super()._leave()

    def _begin_next_version(self, service: Service, config: ServiceConfig, connections: Connections | None) -> None:
        self._own = config
        self._negotiated = self._within_saved_limits()
        config = replace(config, data=self._negotiated, first_epoch=service.core.version, on_new_core=self._on_new_core)
        service.reconfigure(Revision(config, carries_over=True, connections=connections))

    def _within_saved_limits(self) -> PartyData:
        """A limit holds from when it is saved, though the rest of its file may have to wait."""
        data = self._own.data
        if self._proposed:
            data = tightened(data, self._proposed.service.data, knows_hubs=False)
        return tightened(data, self._saved_data, knows_hubs=True) if self._saved_data else data

    def _keep_to_saved_limits(self, service: Service) -> None:
        """A share that it already has stays, so a save of an agreement alone makes no new version."""
        data = self._within_saved_limits()
        if has_same_limits(data, self._negotiated):
            return
        if self._share is None:
            self._begin_next_version(service, self._own, None)
        else:
            self._negotiated = data
            service.core.use_from_next_epoch(data)

    # Its files

    def _read_own_data(self, config: PartyConfig, note: Callable[[str], None]) -> PartyData:
        """A model can take long to compile."""
        return self._compute(partial(self._options.own_data, config, self._data, note))

    def _with_own_data(self, config: PartyConfig, note: Callable[[str], None]) -> ServiceConfig:
        """Its limits count as saved even if its numbers would spend too much ε."""
        self._saved_data = self._read_own_data(config, note)
        return self._options.with_data(config, self._saved_data).service

    def _read_data(self, service: Service) -> None:
        """It may be for the agreement that is in force, for the one that is saved, or for both."""
        self._data_saves.watch(self._data_files())
        try:
            config = self._with_own_data(self._agreed, self.log)
        except InputError as error:
            config = None
            if not self._proposed:
                self._refuse(error, self._data_saves, FileRefused(str(error), "data"))
        is_whole = config and self._data_saves.are_at_rest
        if is_whole:
            self._saved_data = None
            # Numbers that have now been replaced must not come back with the new agreement.
            self._reconfiguration.set_data_fits(False)
        self._fit_data_to_proposed()
        if config and is_whole:
            self._begin_next_version(service, config, None)
        self._keep_to_saved_limits(service)

    def _fit_data_to_proposed(self) -> None:
        if not self._proposed:
            return
        try:
            config = self._with_own_data(self._proposed, lambda _: None)
        except InputError as error:
            had_data = self._reconfiguration.stage is not Stage.SAVED
            refusal = FileRefused(f"for the new agreement, {error}", "data" if had_data else "agreement")
            self._refuse(error, self._data_saves, refusal)
            return
        if self._data_saves.are_at_rest:
            self._proposed_service = config
            self._reconfiguration.set_data_fits(True)
            self._emit(AgreementSaved(self._options.agreement, "ready"))

    def _read_agreement(self) -> None:
        self._proposed = None
        self._saved_data = None
        with suppress(InputError):  # The data that is saved may still be waiting for its ε.
            self._saved_data = self._read_own_data(self._agreed, lambda _: None)
        self._reconfiguration.retract()
        path = self._options.agreement
        try:
            agreement = self._options.read_agreement(self.log)
            is_new = agreement.fingerprint != self._agreed.connections.fingerprint
            proposed = self._options.party_config(agreement) if is_new and self.name in agreement.parties else None
            if proposed and proposed.refusal:
                raise InputError(f"{path}: it has no plan. {proposed.refusal}")
        except InputError as error:
            self._refuse(error, self._agreement_saves, FileRefused(str(error), "agreement"))
            return
        finally:
            self._agreement_saves.watch(files_of(path))
        if not proposed:
            self._emit(AgreementSaved(path, "left_out" if is_new else "unchanged"))
        if is_new and self._agreement_saves.are_at_rest:
            self._proposed = proposed
            still_met = self._still_met(proposed) if proposed else []
            self._reconfiguration.propose(Proposal(agreement.fingerprint, agreement.parties, still_met))
            self._fit_data_to_proposed()

    def _still_met(self, proposed: PartyConfig) -> list[str]:
        unchanged = {name for name, contact in proposed.parties.items() if self._agreed.parties.get(name) == contact}
        return [name for name in proposed.connections.contacts if {name, self.name} <= unchanged]

    def _commit(self, service: Service) -> None:
        proposed = self._proposed
        assert proposed is not None
        config = self._proposed_service
        before = self._own
        noise = KeptNoise(config.noise_folder, config.data, None) if config.data.privacy.any() else None
        self._proposed = self._saved_data = None
        self._config = proposed  # Its new incarnation signs under this.
        try:
            with noise.undone_on_error() if noise else nullcontext():
                self._begin_next_version(service, config, proposed.connections)
        except InputError as error:  # It cannot listen at its new address.
            self._emit(FileRefused(str(error), "agreement"))
            self._config = self._agreed
            self._begin_next_version(service, before, self._agreed.connections)
            self._put_in_force(self._agreed)
            return
        self._put_in_force(proposed)
        self._statuses = {}
        self._emit(AgreementInForce(tuple(proposed.connections.contacts)))
