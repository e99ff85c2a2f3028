"""What `--record` adds to a networked run: each service counts its bytes over time, and the observer joins it all."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from rot_net.audit.iterates import Sample, gather
from rot_net.audit.records import AuditRow
from rot_net.audit.result import Outcome
from rot_net.service.reports import Report

RESOLUTION = 1e-3  # Packets are counted together if their times differ by less than this share.


class ByteMeter:
    """A service's traffic, as pairs of a time and the bytes that it sent then."""

    def __init__(self) -> None:
        self._sent: list[tuple[float, int]] = []

    def add(self, seconds: float, size: int) -> None:
        if self._sent and seconds <= self._sent[-1][0] * (1 + RESOLUTION):
            seconds, earlier = self._sent.pop()
            size += earlier
        self._sent.append((seconds, size))

    def take(self) -> list[tuple[float, int]]:
        sent = self._sent
        self._sent = []
        return sent


class PlotData:
    """What the observer has been sent."""

    def __init__(self) -> None:
        self._samples: list[Sample] = []
        self._bytes_at = defaultdict[float, int](int)

    def add(self, report: Report) -> None:
        self._samples += report.samples
        for seconds, size in report.bytes_sent:
            self._bytes_at[seconds] += size

    def forget_rounds(self) -> None:
        """They were on the edges of a problem that has now changed."""
        self._samples = []

    def added_to(self, outcome: Outcome) -> Outcome:
        times = np.array(sorted(self._bytes_at))
        totals = np.cumsum([0, *(self._bytes_at[seconds] for seconds in times)])
        history = [
            AuditRow.of(row | {"bytes": int(totals[times.searchsorted(row.seconds, "right")])})
            for row in outcome.history
        ]
        return replace(outcome, history=history, iterates=gather(self._samples, outcome.layout, outcome.rounds))
