"""The runner of a service's scripts."""

import pytest

from rot_net.protocol.negotiation.messages import Dispute, Kind
from rot_net.protocol.negotiation.tasks import ANY_LENGTH, Expect, Tasks

BOTH = Expect(Kind.PLAN, {"a": 1, "b": 1})


def collecting(results, *expects):
    for expect in expects:
        results.append(dict((yield expect)))


def test_script_goes_on_only_when_every_neighbour_has_spoken():
    tasks, results = Tasks(), []
    tasks.run(collecting(results, BOTH))
    tasks.deliver("b", Kind.PLAN, b"2")
    assert (results, tasks.missing(Kind.PLAN)) == ([], ["a"])
    tasks.deliver("a", Kind.PLAN, b"1")
    assert results == [{"a": b"1", "b": b"2"}]


def test_early_messages_wait_in_order():
    tasks, results = Tasks(), []
    for peer, payload in [("a", b"1"), ("a", b"2"), ("b", b"3")]:
        tasks.deliver(peer, Kind.PLAN, payload)
    tasks.run(collecting(results, BOTH, BOTH))
    tasks.deliver("b", Kind.PLAN, b"4")
    assert results == [{"a": b"1", "b": b"3"}, {"a": b"2", "b": b"4"}]


def test_two_scripts_wait_side_by_side_for_different_kinds():
    tasks, plans, tallies = Tasks(), [], []
    tasks.run(collecting(plans, BOTH))
    tasks.run(collecting(tallies, Expect(Kind.TALLY, {"a": ANY_LENGTH, "b": ANY_LENGTH}, any_one=True)))
    tasks.deliver("a", Kind.TALLY, b"any length")
    assert (plans, tallies) == ([], [{"a": b"any length"}])


@pytest.mark.parametrize("early", [True, False])
def test_message_of_the_wrong_length_is_disputed(early):
    tasks = Tasks()
    steps = [lambda: tasks.run(collecting([], BOTH)), lambda: tasks.deliver("a", Kind.PLAN, b"long")]
    first, second = reversed(steps) if early else steps
    first()
    with pytest.raises(Dispute, match="4 bytes, where 1 were due"):
        second()


def test_stopped_runner_runs_nothing():
    tasks, results = Tasks(), []
    tasks.run(collecting(results, BOTH))
    tasks.stop()
    for peer in "ab":
        tasks.deliver(peer, Kind.PLAN, b"1")
    assert results == []
