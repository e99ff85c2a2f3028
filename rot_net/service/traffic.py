"""Adds up the services' counts of packets, over all their incarnations.

What `--record` adds to a networked run: each service counts its bytes over time, and the observer joins it all.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from rot_net.audit.iterates import Sample, gather
from rot_net.audit.records import AuditRow, RealLoss
from rot_net.audit.result import Outcome, Row
from rot_net.network.connections import RealTraffic
from rot_net.service.reports import LinkCounts, Report

_SUMMED = ("sent", "dropped", "duplicated", "corrupted", "bytes")


class TrafficCounter:
    """Each service's last report of each of its incarnations. A crash ends one, and so does an update."""

    def __init__(self) -> None:
        self._incarnations: dict[tuple[str, int], Report] = {}  # by name and incarnation
        self._links: dict[tuple[str, str], None] = {}  # an ordered set

    def add_links(self, neighbours: Mapping[str, list[str]]) -> None:
        self._links |= {(name, peer): None for name, peers in neighbours.items() for peer in peers}

    def add(self, name: str, report: Report) -> None:
        self._incarnations[name, report.incarnation] = report

    def link_rows(self) -> list[Row]:
        """A row for each direction of each link."""
        totals: defaultdict[tuple[str, str], LinkCounts] = defaultdict(LinkCounts)
        for (name, _), report in self._incarnations.items():
            for peer, counts in report.links.items():
                before = totals.get((name, peer))
                totals[name, peer] = LinkCounts._make(map(sum, zip(before, counts, strict=True))) if before else counts
        rows = []
        for name, peer in self._links:
            at_sender = totals[name, peer]
            at_receiver = totals[peer, name]
            row: Row = {"from": name, "to": peer} | {key: getattr(at_sender, key) for key in _SUMMED}
            row["received"] = at_receiver.received
            row["delay"] = at_receiver.delay_sum / at_receiver.received if at_receiver.received else None
            rows.append(row)
        return rows

    def message_counts(self, links: list[Row]) -> Row:
        reports = self._incarnations.values()
        rejected = Counter[str]()
        for report in reports:
            rejected.update(report.rejected)
        counts: Row = {key: sum(row[key] for row in links) for key in _SUMMED}
        counts["payload_bytes"] = sum(report.payload_bytes for report in reports)
        counts["rejected"] = dict(sorted(rejected.items()))
        if real := real_loss(report.real_traffic for report in reports):
            counts["real_loss"] = real
        return counts


def real_loss(traffics: Iterable[RealTraffic | None]) -> RealLoss | None:
    """None unless some service was on a host of its own."""
    measured = [traffic for traffic in traffics if traffic]
    if not measured:
        return None
    total = RealTraffic(*map(sum, zip(*measured, strict=True)))
    lost = total.datagrams_lost + total.tcp_retransmitted
    sent = total.datagrams_received + total.datagrams_lost + total.tcp_segments
    return RealLoss(share=lost / max(sent, 1), **total._asdict())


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
