"""Congestion control for one link: loss that our own sending causes slows us down (RFC 8085, section 3.1).

A queue that overflows drops the packets that come behind many others, and random loss takes any packet alike. So the
receiver reports which packets were lost, and the sender tests whether those had left under a higher load than the
rest. A steady stream has one load, but if it is too fast it loses packets more regularly than chance would. On either
sign the sender cuts its share of the usual rate by half or more, and the share then grows back linearly.

Packets are compared only within a short block. Otherwise spare copies would seem to cause the loss that they answer.
"""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from math import exp, inf, sqrt
from typing import NamedTuple

from rot_net.protocol.links.wire import BLOCK, LossReport

BLOCKS_KEPT = 16
FADING = 0.95  # what is left of the evidence after each further block
SIGNIFICANT = 4.5  # standard deviations
SIGNIFICANT_AGAIN = 2.0  # at a share of 0. The lower it is, the surer we are that the path has a short queue.
LEAST_SHARE = 1 / 32
RECOVERY_ROUND_TRIPS = 400  # for the share to grow from 0 to 1


class Load:
    """A count of the packets that were sent of late, which decays with time."""

    __slots__ = ("_packets", "_time")

    def __init__(self) -> None:
        self._packets = 0.0
        self._time = -inf

    def add_packet(self, now: float, time_constant: float) -> float:
        """Returns the load, with this packet in it."""
        self._packets = 1 + self._packets * exp(min(self._time - now, 0.0) / time_constant)
        self._time = now
        return self._packets


class Statistic(NamedTuple):
    """What one block says for congestion."""

    excess: float  # over what random loss would give
    variance: float  # under random loss


def rank_sum(loads: list[float], lost: int) -> Statistic:
    """Wilcoxon's test: did the lost packets leave under a higher load? `lost` has a bit for each load."""
    ordered = sorted(loads)
    ranks = [bisect_left(ordered, load) + bisect_right(ordered, load) - BLOCK for load in loads]  # with mean 0
    excess = sum(rank for place, rank in enumerate(ranks) if lost >> place & 1)
    losses = lost.bit_count()
    arrivals = BLOCK - losses
    variance = sum(rank**2 for rank in ranks) * losses * arrivals / (BLOCK * (BLOCK - 1))
    # Random losses may come in runs, and a run says less than as many separate losses do.
    runs_of_losses = (lost & ~(lost << 1)).bit_count()
    run_length = max(min(losses, arrivals) / runs_of_losses, 1.0)
    return Statistic(excess, variance * sqrt(run_length))


def alternation(lost: int) -> Statistic:
    """The Wald–Wolfowitz runs test: do losses and arrivals take turns more often than by chance?"""
    changes = ((lost ^ lost >> 1) & ((1 << BLOCK - 1) - 1)).bit_count()
    losses = lost.bit_count()
    expected = 2 * losses * (BLOCK - losses) / BLOCK
    return Statistic(changes - expected, expected * (expected - 1) / (BLOCK - 1))


class Evidence:
    """The sum of a statistic over the recent blocks."""

    __slots__ = ("_excess", "_variance")

    def __init__(self) -> None:
        self._excess = 0.0
        self._variance = 0.0

    def add(self, statistic: Statistic) -> float:
        """Returns the evidence so far, in standard deviations."""
        self._excess = FADING * self._excess + statistic.excess
        self._variance = FADING**2 * self._variance + statistic.variance
        return self._excess / sqrt(self._variance) if self._variance else 0.0


class CongestionControl:
    """The queue may be this link's own, or one that all of the service's links share. So both loads are tested."""

    __slots__ = ("_blocks", "_evidence", "_link_load", "_service_load", "_updated", "share")

    def __init__(self, service_load: Load) -> None:
        self.share = 1.0  # of the spare copies, the window and the ticks that the link would otherwise send
        self._updated = 0.0
        self._link_load = Load()
        self._service_load = service_load
        self._evidence: defaultdict[str, Evidence] = defaultdict(Evidence)
        self._blocks: dict[int, tuple[list[float], list[float]]] = {}  # each packet's link load and service load

    def on_packet_sent(self, serial: int, round_trip: float, now: float) -> None:
        block = serial // BLOCK
        if block not in self._blocks:
            self._blocks[block] = [], []
            if len(self._blocks) > BLOCKS_KEPT:
                del self._blocks[next(iter(self._blocks))]
        link_loads, service_loads = self._blocks[block]
        link_loads.append(self._link_load.add_packet(now, round_trip / 2))
        service_loads.append(self._service_load.add_packet(now, round_trip / 2))

    def on_loss_report(self, report: LossReport, now: float) -> None:
        link_loads, service_loads = self._blocks.pop(report.block, ([], []))
        if len(link_loads) < BLOCK or report.lost.bit_count() in (0, BLOCK):
            return
        evidence = max(
            self._evidence["link"].add(rank_sum(link_loads, report.lost)),
            self._evidence["service"].add(rank_sum(service_loads, report.lost)),
            self._evidence["steady"].add(alternation(report.lost)),
        )
        if evidence > SIGNIFICANT_AGAIN + self.share * (SIGNIFICANT - SIGNIFICANT_AGAIN):
            self._slow_down(1 - report.lost.bit_count() / BLOCK, now)

    def _slow_down(self, delivered: float, now: float) -> None:
        """What was sent before now says nothing of the new rate, so it is forgotten."""
        self.share = max(self.share * min(delivered, 1 / 2), LEAST_SHARE)
        self._updated = now
        self._blocks.clear()
        self._evidence.clear()

    def recover(self, round_trip: float, now: float) -> None:
        """A packet has come. The share does not grow during a silence, which may be congestion too."""
        elapsed = min(max(now - self._updated, 0.0), round_trip)
        self.share = min(self.share + elapsed / (RECOVERY_ROUND_TRIPS * round_trip), 1.0)
        self._updated = now
