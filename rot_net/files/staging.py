"""Replaces several files of a folder as one, so that it never holds some from one run and some from another."""

import shutil
import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import mkdtemp

from rot_net.files.text import WriteError, make_folder
from rot_net.model.errors import InputError


@contextmanager
def handling(numbers: Iterable[signal.Signals], handler: Callable[[int, object], None]) -> Iterator[None]:
    """Only the main thread is interrupted by signals, and only it may handle them."""
    with ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                if signal.getsignal(number) is not None:  # Python cannot put back a handler that is not its own.
                    restore.callback(signal.signal, number, signal.signal(number, handler))
        yield


@contextmanager
def _signals_put_off() -> Iterator[None]:
    caught: list[int] = []
    try:
        with handling((signal.SIGINT, signal.SIGTERM), lambda number, _: caught.append(number)):
            yield
    finally:
        for number in caught:
            signal.raise_signal(number)


def _exit(number: int, _: object) -> None:
    raise SystemExit(128 + number)


class Stage:
    """New files are written under `draft`, at the places that they will have in `folder`."""

    def __init__(self, folder: Path, scratch: Path) -> None:
        self.folder = folder
        self.draft = scratch / "new"
        self.outdated: list[Path] = []  # files of an earlier run, which go even if none takes their place
        self._old = scratch / "old"

    def places(self) -> list[Path]:
        """Where the files that have been written will go."""
        return [self.folder / path.relative_to(self.draft) for path in sorted(self.draft.rglob("*")) if path.is_file()]

    def publish(self) -> None:
        """Every old file leaves before any new one comes, so not even a killed process leaves a mixture."""
        places = self.places()
        for place in places:
            if place.is_dir():
                raise InputError(f"{place}: this is a folder, and a file's name is needed.")
        leaving = [place for place in dict.fromkeys([*places, *self.outdated]) if place.is_symlink() or place.is_file()]
        moves = [(place, self._old / place.relative_to(self.folder)) for place in reversed(leaving)]
        moves += [(self.draft / place.relative_to(self.folder), place) for place in places]
        with ExitStack() as undo:
            for origin, destination in moves:
                try:
                    destination.parent.mkdir(parents=True, exist_ok=True)
                    shutil.move(origin, destination)
                except OSError as error:
                    place = destination if destination in places else origin
                    raise InputError(f"{place}: cannot write it: {error.strerror}.") from error
                undo.callback(shutil.move, destination, origin)
            undo.pop_all()


@contextmanager
def staged(folder: Path) -> Iterator[Stage]:
    """The files that are written in the block all appear when it ends. If it fails or is interrupted, none does."""
    make_folder(folder)
    # SIGTERM would otherwise end the process at once, and leave the drafts behind.
    fatal = [signal.SIGTERM] if signal.getsignal(signal.SIGTERM) == signal.SIG_DFL else []
    with handling(fatal, _exit):
        try:
            scratch = Path(mkdtemp(prefix=".rot-net-", suffix=".part", dir=folder))
        except OSError as error:
            raise InputError(f"{folder}: cannot write in this folder: {error.strerror}.") from error
        stage = Stage(folder, scratch)
        try:
            make_folder(stage.draft)
            yield stage
            with _signals_put_off():
                stage.publish()
        except WriteError as error:
            if not error.path.is_relative_to(stage.draft):
                raise
            raise WriteError(folder / error.path.relative_to(stage.draft), error.cause) from error
        finally:
            with _signals_put_off():
                shutil.rmtree(scratch, ignore_errors=True)
