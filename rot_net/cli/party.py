"""What `rot-net node` and `rot-net join` print of a running party's events."""

import asyncio
import json
import logging
import signal
import sys
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, assert_never

from rot_net.audit.result import Status
from rot_net.model.errors import InputError, check_known, listing
from rot_net.party import runner
from rot_net.party.commitment import date_now
from rot_net.party.runner import PartyRunner
from rot_net.party.share import Share
from rot_net.party.share_file import share_json
from rot_net.prepare.flags import LOG
from rot_net.protocol.peers.peer import State
from rot_net.report.words import figure, gap_in_words, printable
from rot_net.service.remote import run_loop

MOST_LINES = 1000  # shipments in the log
_AGREEMENT_SAVED = {
    "unchanged": "{path} means the same as the agreement that is in force",
    "ready": "the new agreement takes effect when every party has saved it",
    "left_out": "the new agreement leaves this party out. It will leave when its partners have moved on",
}


def until_signalled(main: Coroutine[Any, Any, None], on_hangup: Callable[[], None] | None = None) -> None:
    """Run until it returns, or until SIGTERM or Ctrl-C."""

    async def guarded() -> None:
        task = asyncio.ensure_future(main)
        loop = asyncio.get_running_loop()
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(task.cancel))
        if on_hangup and hasattr(signal, "SIGHUP"):
            signal.signal(signal.SIGHUP, lambda *_: loop.call_soon_threadsafe(on_hangup))
        with suppress(asyncio.CancelledError):
            await task

    try:
        run_loop(guarded())
    finally:
        if on_hangup and hasattr(signal, "SIGHUP"):
            signal.signal(signal.SIGHUP, signal.SIG_IGN)  # Its handler needs the loop, which is closed.


def _shipment_lines(share: Share) -> list[str]:
    if not share.rows:
        return []
    least = 1e-6 * max(row.amount for row in share.rows)
    used = [row for row in share.rows if row.amount > least]
    lines = [f"share: {row.source} -> {row.target}: {figure(row.amount, 6)}" for row in used[:MOST_LINES]]
    if len(used) > MOST_LINES:
        lines.append(f"share: and {len(used) - MOST_LINES:,} more shipments. --out writes them all.")
    return lines or ["share: nothing"]


def share_lines(share: Share) -> list[str]:
    if share.gap is None:
        lines = f"{share.status}: {share.reason}".split("\n")
    else:
        gap = gap_in_words(share.value, share.bound, share.gap)
        lines = [f"{share.status} after {share.rounds:,} rounds, with {gap}"]
        lines += [share.reason] if share.reason else []
    lines += [f"absent: {listing(share.absent)}"] if share.absent else []
    lines += [*share.notes, *_shipment_lines(share)]
    lines += [
        f"short: {row.target} lacks {figure(row.shortfall, 6)} of {figure(row.wanted, 6)}" for row in share.shortfall
    ]
    if share.status == Status.SOLVED and share.value is not None:
        lines.append(f"the whole plan has the value {figure(share.value, 7)}")
    if share.real_loss and share.real_loss.share:
        lines.append(f"the real network lost {share.real_loss.share:.1%} of its traffic")
    return lines


def _json_line(name: str, text: str, event: str, **fields: object) -> str:
    return json.dumps({"time": date_now(), "party": name, "event": event, "message": text, **fields})


@dataclass(frozen=True)
class OutputOptions:
    json: bool
    log_format: str = "text"
    follows: bool = False  # There is a share for each version.

    def __post_init__(self) -> None:
        check_known("format", [self.log_format], ("text", "json"), "--log-format")

    def say(self, name: str, text: str, event: str = "Notice", **fields: object) -> None:
        if self.log_format == "json":
            line = _json_line(name, text, event, **fields)
        else:
            line = printable(f"{date_now()} {name}: {text}")
        with suppress(OSError):  # A log on a full disk must not end the negotiation.
            print(line, flush=True, file=sys.stderr if self.json else sys.stdout)

    @contextmanager
    def reporting_errors(self, name: str) -> Iterator[None]:
        """Whoever parses the log must also be able to parse the error that ends it."""
        try:
            yield
        except InputError as error:
            if self.log_format != "json":
                raise
            print(_json_line(name, f"error: {error}", "FatalError"), file=sys.stderr)
            sys.exit(2)

    def show(self, name: str, event: runner.Event) -> None:
        share = event.share if isinstance(event, runner.ShareReady) else None
        fields = {"status": share.status, "version": share.version} if share else {}
        for line in self._lines(event):
            self.say(name, line, type(event).__name__, **fields)
        if self.json and share:
            sys.stdout.buffer.write(share_json(share))
            sys.stdout.flush()

    def _lines(self, event: runner.Event) -> list[str]:
        match event:
            case runner.Notice(text):
                return [text]
            case runner.StateChanged(state, _, version) if self.follows:
                return [f"negotiating version {version}"] if state is State.NEGOTIATING else []
            case runner.StateChanged(state, epoch):
                return [f"{state}, epoch {epoch}"]
            case runner.PartnerChanged(partner, status):
                return [f"{partner} {status}"]
            case runner.HaltedForSilence():
                return ["a party has gone silent. Waiting for it to come back"]
            case runner.ShareReady(share):
                ending, *details = share_lines(share)
                return [f"version {share.version}: {ending}" if self.follows else ending, *details]
            case runner.FileRefused(reason, in_force):
                return [f"error: {reason} The last good {in_force} stays in force."]
            case runner.AgreementSaved(path, outcome):
                return [_AGREEMENT_SAVED[outcome].format(path=path)]
            case runner.AgreementInForce(partners):
                return [f"the new agreement is in force, with the partners {listing(list(partners))}"]
        assert_never(event)


class _Warnings(logging.Handler):
    """Puts the warnings of the layers below into a party's log."""

    def __init__(self, say: Callable[[str], None]) -> None:
        super().__init__(logging.WARNING)
        self._say = say

    def emit(self, record: logging.LogRecord) -> None:
        self._say(record.getMessage())


def run_party(party: PartyRunner, output: OutputOptions) -> Status:
    warnings = _Warnings(partial(output.say, party.name))
    LOG.addHandler(warnings)
    try:
        until_signalled(party.run(partial(output.show, party.name)), party.read_files_again)
    finally:
        LOG.removeHandler(warnings)
    return party.status
