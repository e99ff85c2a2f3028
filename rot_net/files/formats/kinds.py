"""Tells a file's kind from its first lines, where its name does not."""

import re
from pathlib import Path

from rot_net.model.errors import InputError

_HEAD_BYTES = 1 << 20
_DIMACS = re.compile(r"\A(?:\s*c(?:[ \t][^\n]*)?\r?\n)*+\s*p[ \t]+([a-z]+)[ \t]+\d+[ \t]+\d+", re.IGNORECASE)
_OTHER_KINDS = {
    "a linear program in MPS format": r"^ROWS\s*$[\s\S]*^COLUMNS\s*$",
    "a linear program in LP format": r"^[ \t]*(?:m(?:in|ax)(?:imi[sz]e)?:[^\n]*;|m(?:in|ax)(?:imi[sz]e|imum)?\b[^=\n]*$"
    r"[\s\S]{0,100000}?^[ \t]*(?:subject to|such that|s\.?t\.?)\b)",
    "an AMPL or MathProg model or data file": r"^[ \t]*(?:param|set)\b[^\n\"]*(?::=|;)",
    "a GAMS model": r"^[ \t]*solve\s+\w+\s+(?:using|minimizing|maximizing)\b",
    "JSON": r'\A\s*(?:\[\s*)?\{\s*"',
}


def _head(path: Path) -> str:
    try:
        if not path.is_file():  # A pipe can be read only once.
            return ""
        with path.open("rb") as file:
            return file.read(_HEAD_BYTES).decode("utf-8-sig", errors="replace")
    except (OSError, ValueError):
        return ""


def is_dimacs(path: Path) -> bool:
    found = _DIMACS.match(_head(path))
    if found and found[1].lower() != "min":
        raise InputError(
            f'{path}: this is a DIMACS file of the kind "{found[1]}". Only "min", a minimum-cost flow, is read.'
        )
    return bool(found) or path.suffix.lower() == ".min"


def refuse_other_kinds(path: Path) -> None:
    """For a file that could not be read: say so if it is of a kind that is known, and not ours."""
    head = _head(path)
    for kind, pattern in _OTHER_KINDS.items():
        if re.search(pattern, head, re.IGNORECASE | re.MULTILINE):
            raise InputError(
                f"{path}: this is {kind}, which rot-net does not read. Give its costs, supplies and demands as a "
                "table in CSV or XLSX, or its network as a DIMACS minimum-cost flow."
            )
