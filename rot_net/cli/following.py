"""`rot-net join --follow`: a party that stays up, and negotiates again when its files change."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from rot_net.audit.result import Status
from rot_net.cli.party import Party, Wishes
from rot_net.files.formats.agreement import Agreement, files_of, read_agreement
from rot_net.files.tables.sheets import split_sheet
from rot_net.files.text import Reading
from rot_net.model.errors import InputError, listing
from rot_net.network.connections import ConnectionManager
from rot_net.network.hello import Readiness
from rot_net.party.join import Member, Seat
from rot_net.party.saves import Saves
from rot_net.party.share import OwnShare
from rot_net.protocol.peers.states import State
from rot_net.protocol.peers.versioned import LAST_EPOCH
from rot_net.report.share import version_in
from rot_net.service.changeover import has_moved_on, readiness
from rot_net.service.config import ServiceConfig
from rot_net.service.kept_noise import KeptNoise
from rot_net.service.live import Service, clock
from rot_net.service.reports import Report
from rot_net.service.updates import Revision

TakeSeat = Callable[[Agreement], Seat]  # as the party's flags ask


class OwnFiles:
    """Make this before the files are first read."""

    def __init__(self, agreement: Path, data: Path, note: Callable[[str], None]) -> None:
        self.agreement_path = agreement
        self.data_path = split_sheet(data)[0]
        self.agreement = Saves(files_of(agreement), note)
        self.data = Saves([self.data_path], note)


class _Saved(NamedTuple):
    """A new agreement that this party has saved, and that is not yet in force."""

    agreement: Agreement
    fingerprint: str
    seat: Seat | None  # None if it leaves this party out
    config: ServiceConfig | None = None  # once the party's data fits it


class StandingParty(Party):
    def __init__(
        self, member: Member, take_seat: TakeSeat, seat: Seat, config: ServiceConfig, wishes: Wishes, files: OwnFiles
    ) -> None:
        """Versions go on from that of the share which an earlier life left."""
        seen = version_in(wishes.out) if wishes.out else 0
        super().__init__(replace(config, first_epoch=seen if seen < LAST_EPOCH // 2 else 0), wishes)
        self._member = member
        self._take_seat = take_seat
        self._seat = seat
        self._files = files
        self._saved: _Saved | None = None
        self._has_a_share = seen > 0
        self._seconds_before = 0.0  # this version began

    # Its versions

    def _on_begun(self, service: Service, report: Report) -> None:
        self._began = clock()
        self._seconds_before = report.seconds
        if report.state is State.NEGOTIATING:
            self.log(f"negotiating version {service.core.version}")

    def _deliver(self, share: OwnShare) -> None:
        notes = share.notes
        if (limit := self._member.limit_at(self._seat)) is not None:
            spent = self._member.noise.spent(self._seat.config.data)
            notes = [*notes, f"it has spent an ε of {spent:g}, of its limit of {limit:g}"]
        self._has_a_share = True
        super()._deliver(replace(share, notes=notes, seconds=max(share.seconds - self._seconds_before, 0.0)))

    def _leave(self) -> None:
        """A version that it has not finished leaves the last share in place."""
        has_finished = self._latest is not None and self._latest[1].state is State.FINISHED
        if has_finished or not self._has_a_share:
            super()._leave()

    def attend(self, service: Service) -> None:
        super().attend(service)
        service.resume()
        if self._files.agreement.is_new(clock()):
            self._read_agreement()
        if self._files.data.is_new(clock()):
            self._read_data(service)
        self._change_over_if_due(service)

    # Its files

    def _report(self, error: InputError, what: str) -> None:
        self.log(f"error: {error} The last good {what} stays in force.")

    def _read_data(self, service: Service) -> None:
        """The sheet may be for the agreement that is in force, for the one that is saved, or for both."""
        saves = self._files.data
        try:
            config = self._member.with_own_numbers(self._seat, self.log)
            if saves.are_at_rest:
                service.reconfigure(Revision(replace(config, first_epoch=service.core.version), carries_over=True))
                saves.watch([self._files.data_path])
                if self._saved:  # Numbers that have now been replaced must not come back with the new agreement.
                    self._saved = self._saved._replace(config=None)
        except InputError as error:
            if not (self._saved and self._saved.seat):
                self._report(error, "data")
        self._fit_data_to_saved()

    def _fit_data_to_saved(self) -> None:
        saved = self._saved
        if saved is None or saved.seat is None:
            return
        try:
            config = self._member.with_own_numbers(saved.seat, lambda _: None)
        except InputError as error:
            self._report(InputError(f"for the new agreement, {error}"), "data" if saved.config else "agreement")
            return
        if self._files.data.are_at_rest:
            self._saved = saved._replace(config=config)
            self.log("the new agreement takes effect when every party has saved it")

    def _read_agreement(self) -> None:
        files = self._files
        self._saved = None
        try:
            agreement = read_agreement(files.agreement_path, Reading(note=self.log))
            saved = self._as_saved(agreement)
        except InputError as error:
            self._report(error, "agreement")
            return
        finally:
            files.agreement.watch(files_of(files.agreement_path))
        if files.agreement.are_at_rest:
            self._saved = saved
            self._fit_data_to_saved()

    def _as_saved(self, agreement: Agreement) -> _Saved | None:
        fingerprint = agreement.fingerprint
        if fingerprint == self._seat.agreement.fingerprint:
            self.log(f"{self._files.agreement_path} means the same as the agreement that is in force")
            return None
        if self._member.name not in agreement.parties:
            self.log("the new agreement leaves this party out. It will leave when its partners have moved on")
            return _Saved(agreement, fingerprint, None)
        seat = self._take_seat(agreement)
        if seat.refusal:
            raise InputError(f"{self._files.agreement_path}: it has no plan. {seat.refusal}")
        return _Saved(agreement, fingerprint, seat)

    # Moving to a new agreement

    def _has_a_partner_moved_on(self, board: ConnectionManager, saved: _Saved) -> bool:
        before = self._seat.agreement.parties
        after = saved.agreement.parties
        new_partners = saved.seat.connections.contacts if saved.seat else {}

        def would_meet(partner: str) -> bool:
            return partner in new_partners and all(before[one] == after[one] for one in (partner, self._member.name))

        patience = self._seat.config.settings.patience
        return any(
            has_moved_on(board, partner, saved.fingerprint, would_meet(partner), patience)
            for partner in self._seat.connections.contacts
        )

    def _change_over_if_due(self, service: Service) -> None:
        saved = self._saved
        board = service.connection_manager
        if saved and saved.seat and saved.config:
            enough = self._seat.config.settings.confirmations
            theirs = {name: board.readiness_of(name) for name in self._seat.connections.contacts}
            own = readiness(saved.fingerprint, theirs, saved.agreement.parties, enough)
            board.announce(own)
            if own.reach >= enough or self._has_a_partner_moved_on(board, saved):
                self._change_over(service, saved.seat, saved.config)
            return
        board.announce(Readiness())
        if saved and saved.seat is None and self._has_a_partner_moved_on(board, saved):
            self._withdraw(service)

    def _change_over(self, service: Service, seat: Seat, config: ServiceConfig) -> None:
        self._saved = None
        before = service.config
        version = service.core.version
        noise = KeptNoise(config.noise_folder, config.data, None) if config.data.privacy.any() else None
        try:
            with noise.undone_on_error() if noise else nullcontext():
                service.reconfigure(Revision(replace(config, first_epoch=version), 0, True, seat.connections))
        except InputError as error:  # It cannot listen at its new address.
            self._report(error, "agreement")
            service.reconfigure(Revision(replace(before, first_epoch=version), 0, True, self._seat.connections))
            return
        self._seat = seat
        self._statuses = {}
        self.log(f"the new agreement is in force, with the partners {listing(list(seat.connections.contacts))}")

    def _withdraw(self, service: Service) -> None:
        """Its last share no longer holds, so an empty one takes its place."""
        reason = "It is no party to the new agreement."
        self._deliver(OwnShare(self._member.name, Status.INTERRUPTED, reason, service.core.version + 1))
        self._dismissed.set()
