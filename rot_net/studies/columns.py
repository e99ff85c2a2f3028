"""The columns of a sweep. Each is either a condition of the run, or its seed, or something that came of it."""

from collections.abc import Iterable

CONDITIONS = ("method", "pacing", "loss", "delay", "jitter")
COLUMNS = (*CONDITIONS, "seed", "status", "seconds", "rounds", "value", "gap", "sent", "dropped", "bytes")
# Earlier releases wrote no payload. A sweep has the others only if it varies the lie, or privacy.
MORE_RESULTS = ("payload_bytes", "accused", "true_value", "neighbour_error")
DETAILS = ("curve", "reason")  # A run has these too, but they are not columns.
CURVE_COLUMNS = ("rounds", "seconds", "bytes", "gap")
RESERVED = (*COLUMNS, *MORE_RESULTS, *DETAILS)


def columns_among(keys: Iterable[str]) -> list[str]:
    """Those of every sweep, and then the others."""
    return [*COLUMNS, *(key for key in keys if key not in COLUMNS and key not in DETAILS)]


def conditions_among(keys: Iterable[str]) -> list[str]:
    """Those of every sweep, and then whatever else was varied."""
    return [*CONDITIONS, *(key for key in keys if key not in RESERVED)]
