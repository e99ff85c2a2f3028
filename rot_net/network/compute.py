"""The time that a node's step takes, as a topology sets it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from rot_net.network import units

KEYS = {"compute": "seconds", "compute_jitter": "jitter"}  # a topology's, and the field of `Compute` that each sets


class Compute(NamedTuple):
    seconds: float = 0.0
    jitter: float = 0.0  # the half-width of a uniform spread


def read_compute(table: Mapping[str, Any], place: str) -> dict[str, float]:
    """The fields of `Compute` that the table sets."""
    return {field: units.duration(table[key], place + key) for key, field in KEYS.items() if key in table}
