"""The error that a user's input causes, and help with wording it."""

import shlex
from collections.abc import Collection, Iterable, Sequence
from difflib import get_close_matches
from itertools import islice


class InputError(ValueError):
    """A file, flag or argument is wrong. The message names the place, the cause and the way out."""


def unknown(what: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is no known `what`, and suggest the nearest one."""
    choices = {choice.casefold(): choice for choice in islice(known, 20_000)}
    said = f'unknown {what} "{name}".'
    if nearest := get_close_matches(str(name).casefold(), choices, n=1):
        return f'{said} Did you mean "{choices[nearest[0]]}"?'
    return f"{said} Known: {listing(list(choices.values()), most=16)}." if choices else said


def check_known(what: str, names: Iterable[object], known: Collection[str], place: object = "") -> None:
    """Refuse the first of `names` that is no known `what`."""
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise InputError(f"{place}: {unknown(what, name, known)}" if place else unknown(what, name, known))


def pasteable(flag: str, value: str) -> str:
    """A flag with a user's text, as a shell takes it. Double quotes work on Windows too, where they are safe."""
    text = " ".join(value.split())
    is_plain = not any(special in text for special in '"$`!\\')
    return f'{flag} "{text}"' if is_plain else f"{flag} {shlex.quote(text)}"


def listing(names: Sequence[str], most: int = 8) -> str:
    """Join names as a sentence would: "a, b and c", or "a, b and 40 more"."""
    shown = [*names[:most], f"{len(names) - most:,} more"] if len(names) > most else list(names)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
