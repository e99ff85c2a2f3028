from itertools import groupby
from random import Random

import numpy as np
import pytest

from rot_net import InputError
from rot_net.files.formats.link_tables import read_link_trace
from rot_net.files.text import Reading
from rot_net.network.faults import Channel, Faults, read_changes

COUNT = 40_000


def send(every=0.001, count=COUNT, **written):
    channel = Channel(Faults(**read_changes(written, "")), Random(1))
    return channel, [channel.carry(125, index * every) for index in range(count)]


def delays(fates):
    return np.array([delay for copies in fates for delay, _ in copies])


@pytest.mark.parametrize(
    ("written", "loss", "burst"),
    [
        ({"loss": "30%"}, 0.3, 1 / 0.7),
        ({"loss": "20%", "burst": 6}, 0.2, 6),
        ({"loss": "90%", "burst": 2}, 0.9, 9),
        ({"gilbert_elliott": {"p": "5%", "r": "20%"}}, 0.2, 5),
    ],
)
def test_loss_rate_and_burst_length_match(written, loss, burst):
    channel, fates = send(**written)
    runs = [len(list(run)) for lost, run in groupby(fates, lambda copies: not copies) if lost]
    assert channel.dropped / COUNT == pytest.approx(loss, abs=0.015)
    assert np.mean(runs) == pytest.approx(burst, rel=0.08)


def test_uniform_delay_fills_its_range():
    seen = delays(send(delay="20ms", jitter="5ms")[1])
    assert np.quantile(seen, [0, 0.25, 0.5, 1]) == pytest.approx([0.015, 0.0175, 0.02, 0.025], abs=1e-4)


def test_normal_delay_has_the_mean_and_deviation():
    seen = delays(send(delay="50ms", jitter="5ms", distribution="normal")[1])
    assert (seen.mean(), seen.std()) == pytest.approx((0.05, 0.005), rel=0.02)
    assert np.mean(abs(seen - 0.05) < 0.005) == pytest.approx(0.683, abs=0.01)


def test_pareto_delay_has_the_mean_and_the_tail_of_netems_table():
    seen = delays(send(delay="50ms", jitter="5ms", distribution="pareto")[1])
    assert seen.mean() == pytest.approx(0.05, rel=0.01)
    expected = 0.05 + 0.005 * (np.array([2, 20]) ** (1 / 3) - 1.5) * 4 / 3
    assert np.quantile(seen, [0.5, 0.95]) == pytest.approx(expected, rel=0.005)
    assert (seen.max(), np.mean(seen == seen.max())) == pytest.approx((0.07, 4.5**-3), rel=0.15)


def test_rate_limit_spaces_packets_and_the_queue_drops_the_rest():
    channel, fates = send(count=5000, rate="250kbit", queue=10)
    arrivals = [index * 0.001 + copies[0][0] for index, copies in enumerate(fates) if copies]
    assert 8 * 125 * len(arrivals) / arrivals[-1] == pytest.approx(250e3, rel=0.01)
    assert delays(fates).max() <= 10 * 0.004 + 1e-9
    assert channel.dropped == pytest.approx(3750, abs=15)


def test_duplication_reordering_and_corruption_match():
    channel, fates = send(delay="10ms", duplicate="10%", reorder="25%", corrupt="5%")
    assert channel.duplicated == sum(len(copies) == 2 for copies in fates) == pytest.approx(0.1 * COUNT, rel=0.05)
    assert channel.corrupted == sum(copies[0][1] >= 0 for copies in fates) == pytest.approx(0.05 * COUNT, rel=0.07)
    assert np.mean(delays(fates) == 0) == pytest.approx(0.25, abs=0.01)


def test_queue_counts_delayed_packets_too():
    channel, _ = send(delay="100ms", queue=20)
    assert channel.dropped / COUNT == pytest.approx(0.8, abs=0.01)


def test_duplicates_take_their_share_of_the_rate_and_the_queue():
    _, fates = send(count=5000, rate="250kbit", queue=10, duplicate="100%")
    assert len(delays(fates)) == pytest.approx(1250, abs=15)
    _, fates = send(every=0.1, count=9, rate="250kbit", duplicate="100%")
    assert delays(fates) == pytest.approx([0.004, 0.008] * 9)


@pytest.mark.parametrize(("rate", "reorders"), [("0", True), ("100mbit", False)])
def test_jitter_reorders_only_without_a_rate(rate, reorders):
    arrivals = delays(send(delay="20ms", jitter="10ms", rate=rate)[1]) + 0.001 * np.arange(COUNT)
    assert (np.diff(arrivals) < 0).any() == reorders


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("time,delay\n0,5ms\n0,9ms\n", "row 3: the times must rise"),
        ("time,delay\n0,5\n", "row 2, delay: 5 has no unit"),
        ("time,dealy\n0,5ms\n", 'Did you mean "delay"'),
        ("time,rate\n0,0\n", "give a loss of 100%"),
        ("delay\n5ms\n", "needs the column time"),
    ],
)
def test_bad_trace_names_its_row(tmp_path, content, said):
    (tmp_path / "link.csv").write_text(content)
    with pytest.raises(InputError, match=said):
        read_link_trace(tmp_path / "link.csv", Reading())


def test_trace_may_have_a_title_and_other_columns(tmp_path):
    (tmp_path / "link.csv").write_text("Drive 3\ntime (s),signal,delay_ms\n0,-70,20\n1,-90,50\n")
    assert read_link_trace(tmp_path / "link.csv", Reading())[1] == {"time": "1s", "delay": "50ms"}
