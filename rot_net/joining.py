"""The Python API for one party to an agreement: `join` and `Party`. `rot-net join` is a thin layer over the same."""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from threading import Event as Flag
from typing import Self, TypeVar, Unpack

from rot_net.files.formats.party_file import PartyInput
from rot_net.model.errors import unknown
from rot_net.party.config import Choices, PartyOptions
from rot_net.party.following import FollowingRunner
from rot_net.party.join import JoinOptions
from rot_net.party.runner import Event, FileRefused, Notice, PartyRunner, ShareReady
from rot_net.party.share import Share
from rot_net.prepare.flags import LOG
from rot_net.report.share import ShareFolder, refuse_folder_of_another
from rot_net.service.remote import ATTEND_EVERY, run_loop
from rot_net.service.worker import interruptible_result

File = str | PathLike[str]
Runner = TypeVar("Runner", bound=PartyRunner)


@dataclass(frozen=True)
class Membership:
    """All that one party brings to an agreement."""

    agreement: File
    name: str
    key: File
    data: PartyInput
    choices: Choices
    note: Callable[[str], None] = LOG.info

    @property
    def _file(self) -> Path | None:
        return Path(self.data) if isinstance(self.data, str | PathLike) else None

    def _options(self, once: bool) -> JoinOptions:
        choices = self.choices
        for name in choices.keys() - Choices.__annotations__.keys():
            raise TypeError(unknown("argument", name, Choices.__annotations__))
        return JoinOptions(
            **vars(PartyOptions.of(choices, self.note, once, self._file)),
            agreement=Path(self.agreement),
            name=self.name,
            key=Path(self.key),
            privacy=choices.get("privacy"),
            sensitivity=choices.get("sensitivity"),
            privacy_limit=choices.get("privacy_limit"),
        )

    def once(self) -> PartyRunner:
        options = self._options(once=True)
        folder = ShareFolder.of(self.choices, self._file, follows=False)
        return self._with_own_folder(PartyRunner(options.first_config(self.data), options, folder))

    def following(self) -> FollowingRunner:
        options = self._options(once=False)
        folder = ShareFolder.of(self.choices, self._file, follows=True)
        return self._with_own_folder(FollowingRunner(options, self.data, folder))

    def _with_own_folder(self, runner: Runner) -> Runner:
        out = self.choices.get("out")
        refuse_folder_of_another(None if out is None else Path(out), runner.name)
        return runner


def _run(runner: PartyRunner, on_share: Callable[[Share], None], stop: Flag) -> None:
    """It has a thread and a loop of its own, so a busy caller does not make it look silent."""

    def on_event(event: Event) -> None:
        match event:
            case ShareReady(share):
                on_share(share)
            case FileRefused(reason, in_force):
                LOG.warning(f"{runner.name}: {reason} The last good {in_force} stays in force.")
            case Notice(text):
                (LOG.warning if text.startswith("error:") else LOG.info)(f"{runner.name}: {text}")
            case _:
                LOG.debug(f"{runner.name}: {event}")

    async def until_stopped() -> None:
        running = asyncio.ensure_future(runner.run(on_event))
        while not running.done() and not stop.is_set():
            await asyncio.wait([running], timeout=ATTEND_EVERY)
        running.cancel()
        with suppress(asyncio.CancelledError):
            await running

    run_loop(until_stopped())


def _listed(data: PartyInput) -> PartyInput:
    """Rows are read again for each new agreement, so they must be neither used up nor changed meanwhile."""
    return list(data) if isinstance(data, Iterator) else deepcopy(data)


def join(agreement: File, name: str, *, key: File, data: PartyInput, **choices: Unpack[Choices]) -> Share:
    """Negotiate as one party to an agreement, and return its share. The choices are the flags of `rot-net join`.

    `key` is the file of its secret key. `data` is its own file, the rows of a sheet, the tables of a topology,
    or the function of a CVXPY model.
    """
    runner = Membership(agreement, name, key, _listed(data), choices).once()
    shares: list[Share] = []
    stop = Flag()
    with ThreadPoolExecutor(1) as thread:
        try:
            interruptible_result(thread.submit(_run, runner, shares.append, stop))
        finally:
            stop.set()
    return shares[-1]


class Party:
    """A party that stays up, as under `rot-net join --follow`. It takes the arguments of `join`.

    Enter it with `async with`, and iterate over it with `async for` to get each new share.
    """

    def __init__(self, agreement: File, name: str, *, key: File, data: PartyInput, **choices: Unpack[Choices]) -> None:
        self._runner = Membership(agreement, name, key, _listed(data), choices).following()
        self._stop = Flag()
        self._running: Future[None] | None = None
        self._shares: asyncio.Queue[Share | None] = asyncio.Queue()  # None follows the last.

    async def __aenter__(self) -> Self:
        if self._running:
            raise RuntimeError("a Party can be entered only once.")
        loop = asyncio.get_running_loop()

        def hand_over(share: Share | None) -> None:
            loop.call_soon_threadsafe(self._shares.put_nowait, share)

        thread = ThreadPoolExecutor(1)
        self._running = thread.submit(_run, self._runner, hand_over, self._stop)
        self._running.add_done_callback(lambda _: hand_over(None))
        thread.shutdown(wait=False)
        return self

    async def __aexit__(self, *_: object) -> None:
        assert self._running is not None
        self._stop.set()
        await asyncio.wrap_future(self._running)

    def update(self, data: PartyInput) -> None:
        """Negotiate again with this data. If it is wrong, this raises InputError, and the last good data stays."""
        self._runner.offer(_listed(data))

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Share:
        if self._running is None:
            raise RuntimeError("a Party must first be entered, with `async with`.")
        share = await self._shares.get()
        if share is None:
            self._shares.put_nowait(None)
            self._running.result()
            raise StopAsyncIteration
        return share
