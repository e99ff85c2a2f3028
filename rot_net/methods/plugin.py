"""A user's own class, from a file or from Python, in a form that can go to a launcher's child processes."""

import pickle
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from hashlib import sha256
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import Any, Generic, TypeVar

from rot_net.model.errors import InputError

Base = TypeVar("Base")
_PACKAGE = str(Path(__file__).parent.parent)


def users_traceback(error: BaseException) -> str:
    """From the first frame that is not ours."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_code.co_filename.startswith(_PACKAGE):
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames)).rstrip()


@contextmanager
def beside(path: Path) -> Iterator[None]:
    """Meanwhile a user's file may import the files that lie beside it."""
    sys.path.append(str(path.parent))
    try:
        yield
    finally:
        sys.path.remove(str(path.parent))


def module_of(path: Path, source: bytes, place: str = "") -> ModuleType:
    """Runs a user's file. `place` opens the message of an error."""
    module = ModuleType(f"rot_net_plugin_{sha256(source).hexdigest()[:12]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"{place}{path} cannot be loaded.\n{users_traceback(error)}") from error
    return module


def _class_in(path: Path, source: bytes, base: type[Base], flag: str) -> type[Base]:
    with beside(path):
        module = module_of(path, source, f"{flag}: ")
    own = [one for one in vars(module).values() if isinstance(one, type) and one.__module__ == module.__name__]
    found = [one for one in dict.fromkeys(own) if issubclass(one, base) and not set(one.__subclasses__()) & set(own)]
    if len(found) != 1:
        has = ", ".join(one.__name__ for one in found) or "none"
        raise InputError(f"{flag}: {path} must define one subclass of rot_net.{base.__name__}, and it has {has}.")
    return found[0]


@dataclass(frozen=True)
class Plugin(Generic[Base]):
    name: str
    kind: type[Base]
    built_in: bool = False
    file: tuple[Path, bytes, type[Base]] | None = None  # where it came from, what that held, and its base class

    @staticmethod
    def of(choice: str | PathLike[str] | type[Base], base: type[Base], flag: str) -> "Plugin[Base]":
        if isinstance(choice, type) and issubclass(choice, base):
            return Plugin(choice.__name__, choice)
        if not isinstance(choice, str | PathLike):
            raise InputError(f"{flag}: expected a file or a subclass of rot_net.{base.__name__}, not {choice!r}.")
        try:
            return _from_file(Path(choice).resolve(), Path(choice).read_bytes(), base, flag)
        except OSError as error:
            raise InputError(f"{flag}: cannot read {choice}: {error.strerror}.") from error

    def __reduce__(self) -> tuple[Any, ...]:
        if self.file:
            return _from_file, (*self.file, self.name)
        if self.built_in:
            return Plugin, (self.name, self.kind, True)
        import cloudpickle

        try:
            return _from_pickle, (self.name, cloudpickle.dumps(self.kind))
        except (pickle.PicklingError, TypeError, AttributeError, RecursionError) as error:
            raise InputError(
                f"{self.name} cannot be sent to another process: {error}. "
                'Put it in a file, or use the runtime "local" or "virtual".'
            ) from error


def _from_file(path: Path, source: bytes, base: type[Base], flag: str) -> Plugin[Base]:
    return Plugin(path.name, _class_in(path, source, base, flag), file=(path, source, base))


def _from_pickle(name: str, data: bytes) -> Plugin[Any]:
    return Plugin(name, pickle.loads(data))
