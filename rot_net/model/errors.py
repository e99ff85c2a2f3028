"""The error that a user's input causes, and help with wording it."""

from collections.abc import Iterable, Sequence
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


def listing(names: Sequence[str], most: int = 8) -> str:
    """Join names as a sentence would: "a, b and c", or "a, b and 40 more"."""
    shown = [*names[:most], f"{len(names) - most:,} more"] if len(names) > most else list(names)
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
