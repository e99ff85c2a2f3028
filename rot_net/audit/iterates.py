"""Data for plots: what `--record` keeps of each round. docs/plots.md describes it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rot_net.audit.records import LoggedRow
from rot_net.audit.tally import Share
from rot_net.jit import Floats
from rot_net.model.game import Layout

MOST_AMOUNTS = 1_000_000  # rounds times edges
MOST_ROUNDS = 20_000


def most_rounds_recorded(edges: int) -> int:
    return min(max(MOST_AMOUNTS // max(edges, 1), 1), MOST_ROUNDS)


class Sample(NamedTuple):
    """One step's state after one round."""

    round: int
    service: str
    share: Share  # a target's amounts or a source's prices; an attacker has neither
    logged: dict[str, float]


class Recorder:
    """Holds the samples of the first rounds until they are taken."""

    def __init__(self, most_rounds: int) -> None:
        self.most_rounds = most_rounds
        self._samples: list[Sample] = []

    def add(self, sample: Sample) -> None:
        self._samples.append(sample)

    def take(self) -> list[Sample]:
        samples = self._samples
        self._samples = []
        return samples


@dataclass(frozen=True, eq=False)
class Iterates:
    """Row k of a matrix is round k + 1, and its columns are the result's edges. NaN stands where a service was gone."""

    amounts: Floats  # what the targets asked for
    prices: Floats  # what the sources charged
    logged: list[LoggedRow]  # what the steps gave to `log`


def gather(samples: Iterable[Sample], layout: Layout, rounds: int) -> Iterates:
    """Up to round `rounds`. Where a round was played twice, the later sample counts."""
    rounds = min(rounds, most_rounds_recorded(layout.edges_played))
    columns = {name: np.full((rounds, layout.edges_played), np.nan) for name in ("amount", "price")}
    logged: dict[tuple[int, str, str], float] = {}
    for sample in samples:
        if 1 <= sample.round <= rounds:
            for name in columns.keys() & sample.share.keys():
                edges, values = sample.share[name]
                columns[name][sample.round - 1, edges] = values
            logged |= {(sample.round, sample.service, name): value for name, value in sample.logged.items()}
    amounts, prices = (column[:, : len(layout.source)].copy() for column in columns.values())
    rows = [
        LoggedRow(round=number, service=service, name=name, value=value)
        for (number, service, name), value in sorted(logged.items())
    ]
    return Iterates(amounts, prices, rows)
